"""The three stages of section 3.3. Each can be traced whole, start and climb together, and so mapped over books.

Stage 1 fits the settlement time's margin. Stage 2 fits each coverage's margin, with its correlation with the time.
Stage 3 fits each pair of coverages' correlation, given the time.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.regression.severity import Prior, first_guess
from jaxreserve.model_parts.ultimates.life_spline import SPREAD_TERMS
from jaxreserve.models.copula.likelihood import Parameters, Rows, Sample, correlation_matrix, marginals
from samplers.distributions import normal
from samplers.distributions.copulas import bivariate_log_density
from samplers.distributions.families import SHAPES
from samplers.distributions.orthants import log_orthant
from samplers.distributions.tables import take
from samplers.optimize import Summit, climb

TOLERANCE = 0.01  # the slope, along axes of about one standard error, at which a climb ends
EVALUATIONS = 300  # of the log posterior in one climb, at most
_SHRINKAGE = 0.99  # of a starting correlation, which keeps its z finite
_COUPLING = 0.9  # damps the starting curvature between a margin's spread and its correlation, to keep it definite
_TINY = 1e-9  # keeps a sample with no claims from dividing by zero


class Scores(NamedTuple):
    """The normal scores of a sample's claims. Those of several coordinates are stacked along a first axis.

    Attributes:
        exact: Of the exact rows' values.
        censored: Of the censored rows' bounds, or None if the sample has no such rows.
    """

    exact: Float[Array, "*coordinates exact"]
    censored: Float[Array, "*coordinates censored"] | None


def scores(margin: Float[Array, "columns+shapes"], sample: Sample) -> Scores:
    """Compute the scores of a sample that has one coordinate, under these parameters of its margin."""
    tables, predictor = sample.form.tabulate(margin[None], sample.x)

    def scores_of(rows: Rows) -> Array:
        return marginals(tables, predictor.of_rows(rows), rows).score[0]

    return Scores(scores_of(sample.exact), None if sample.censored is None else scores_of(sample.censored))


def _weights(rows: Rows) -> Tensor:
    """Weigh only the claims that have every coordinate."""
    return rows.weight * rows.present.all(axis=0)


def _pair_matrix(correlation: Array) -> Array:
    """Make a 2 x 2 correlation matrix."""
    return correlation + (1 - correlation) * np.eye(2)


def _margin_log_posterior(position: Array, data: tuple[Sample, Scores | None]) -> Array:
    """Evaluate stage 1 without the time's scores. With them it is stage 2, whose last parameter is Fisher's z."""
    sample, time = data
    form = sample.form
    margin = position[None] if time is None else position[None, :-1]
    tables, predictor = form.tabulate(margin, sample.x)
    value = form.prior.log_density(margin)
    correlation = jnp.tanh(form.time_switch * position[-1])  # in stage 2 only

    exact = marginals(tables, predictor.of_rows(sample.exact), sample.exact)
    terms = exact.log_density[0]
    if time is not None:
        terms += bivariate_log_density(time.exact, exact.score[0], correlation)
        value -= (position[-1] / form.dependence_sd) ** 2 / 2

    censored = sample.censored
    if censored is not None:
        bound = marginals(tables, predictor.of_rows(censored), censored).score[0]
        if time is None or time.censored is None:
            log_survival = normal.log_tail(bound)
        else:
            log_survival = log_orthant(jnp.stack([bound, time.censored]), _pair_matrix(correlation))
        value += log_survival @ _weights(censored)
    return value + terms @ _weights(sample.exact)


def _starting_correlation(sample: Sample, coefficients: Tensor, time: Scores, count: Array) -> Array:
    """Correlate a coverage's least-squares residuals with the time's scores, over ``count`` claims."""
    rows = sample.exact
    weight = _weights(rows)
    residual = rows.log_value[0] - (coefficients @ sample.x)[rows.row]
    residual = residual - weight @ residual / count
    time_score = time.exact - weight @ time.exact / count
    product = weight @ (residual * time_score)
    spreads = jnp.sqrt((weight @ residual**2 + _TINY) * (weight @ time_score**2 + 1))
    return product * (sample.form.time_switch * _SHRINKAGE) / spreads


def _curvature_given_time(sample: Sample, curvature: Tensor, r: Array, count: Array) -> Array:
    """Extend a margin's curvature to its correlation ``r`` with the time, as for a bivariate normal."""
    form = sample.form
    columns = len(sample.x)
    gain_of_coefficients = jnp.full(columns, 1 / (1 - r**2))
    gain_of_shapes = jnp.full(SHAPES, (1 - r**2 / 2) / (1 - r**2))
    gain = jnp.concatenate([gain_of_coefficients, gain_of_shapes])
    of_prior = jnp.diag(form.prior.sd[0] ** -2.0)
    of_margin = (curvature - of_prior) * jnp.sqrt(jnp.outer(gain, gain)) + of_prior
    of_correlation = form.time_switch * count * (1 + r**2) + form.dependence_sd**-2
    extended = jnp.pad(of_margin, (0, 1)).at[-1, -1].set(of_correlation)
    spread = columns  # the place of the first shape
    return extended.at[[spread, -1], [-1, spread]].set(-_COUPLING * count * r)


def _with_spline_in_design(sample: Sample) -> Sample:
    """Give each exact row a row of the design to itself, which ends with any spline of its time.

    The columns of the spread are blank, since least squares cannot fit them.
    """
    rows = sample.exact
    if rows.life_columns is None:
        return sample
    x = jnp.concatenate([take(sample.x, rows.row), jnp.asarray(rows.life_columns).at[-SPREAD_TERMS:].set(0)])
    return sample._replace(x=x, exact=rows._replace(row=jnp.arange(len(rows.row))))


def _start(sample: Sample, time: Scores | None) -> tuple[Array, Array]:
    """Start by least squares on the exact rows, with axes from the curvature that normal margins would have."""
    covariates = len(sample.x)
    sample = _with_spline_in_design(sample)
    form = sample.form
    x = sample.x
    columns = len(x)
    weight = _weights(sample.exact)
    log_value = sample.exact.log_value[0]

    def summed_by_row(values: Tensor | float) -> Array:
        return jnp.zeros(x.shape[1]).at[sample.exact.row].add(weight * values, mode="promise_in_bounds")

    prior = Prior(form.prior.centre[0], form.prior.sd[0])
    gram = x * summed_by_row(1.0) @ x.T
    position, curvature = first_guess(
        form.families[0], gram, x @ summed_by_row(log_value), weight @ log_value**2, prior
    )
    if sample.exact.life_columns is not None:
        of_spread = sample.exact.life_columns[-SPREAD_TERMS:]
        places = slice(columns - SPREAD_TERMS, columns)
        curvature = jnp.asarray(curvature).at[places, places].add(2 * of_spread * weight @ of_spread.T)
    if time is not None:
        count = gram[0, 0] + _TINY
        correlation = _starting_correlation(sample, position[:columns], time, count)
        curvature = _curvature_given_time(sample, curvature, correlation, count)
        position = jnp.append(position, jnp.arctanh(correlation))
    if form.in_shape is not None:
        # Least squares estimates effects on the location, which say nothing of effects on a shape.
        place = np.arange(len(position))
        is_effect = (place > 0) & (place < covariates)
        position = jnp.where(form.in_shape[0] & is_effect, 0.0, position)
    return jnp.asarray(position), jnp.linalg.inv(jnp.linalg.cholesky(curvature)).T


class MarginFit(NamedTuple):
    """The result of stage 1 or 2.

    Attributes:
        summit: Where the climb ended.
        axes: The directions, as columns, along which its slopes are taken.
    """

    summit: Summit
    axes: Float[Array, "parameters parameters"]


def fit_margin(
    sample: Sample, time: Scores | None, start: Array | None = None, most: int | Array = EVALUATIONS
) -> MarginFit:
    """Run stage 1 or 2.

    Args:
        sample: With one coordinate.
        time: The settlement time's scores for stage 2, or None for stage 1.
        start: The margin's parameters and then, in stage 2, its correlation's z. None or NaN starts from a guess.
        most: The most evaluations of the log posterior.

    Returns:
        The mode, laid out like ``start``.
    """
    guess, axes = _start(sample, time)
    position = guess if start is None else jnp.where(jnp.isnan(start), guess, start)
    return MarginFit(climb(_margin_log_posterior, position, axes, (sample, time), most, TOLERANCE), axes)


class _Pair(NamedTuple):
    """The data of stage 3. Given the time, exact rows are bivariate normal, so three sums stand for them."""

    claims: Float[Tensor, ""]  # the exact rows' total weight
    squares: Float[Tensor, ""]  # of both coverages' scores, standardised given the time
    product: Float[Tensor, ""]  # of the same
    with_time: Float[Array, "2"]  # each coverage's correlation with the time
    bounds: Float[Array, "3 censored"] | None  # the censored rows' scores
    weight: Float[Tensor, "censored"] | None
    prior_sd: float | Float[Array, ""]


def _pair_log_posterior(position: Array, pair: _Pair) -> Array:
    """Evaluate stage 3 for one pair, at Fisher's z of its partial correlation."""
    r = jnp.tanh(position[0])
    of_determinant = -pair.claims * jnp.log(1 - r**2) / 2
    quadratic_form = (r**2 * pair.squares - 2 * r * pair.product) / (2 * (1 - r**2))
    prior_penalty = (position[0] / pair.prior_sd) ** 2 / 2
    value = of_determinant - quadratic_form - prior_penalty
    if pair.bounds is None or pair.weight is None:
        return value
    correlation = jnp.asarray(correlation_matrix(pair.with_time, _pair_matrix(r)))
    return value + log_orthant(pair.bounds, correlation) @ pair.weight


def fit_pair(sample: Sample, scores: Scores, with_time: Float[Array, "2"]) -> Summit:
    """Run stage 3 for one pair of coverages.

    Args:
        sample: With the two coverages and then the time.
        scores: Of those three coordinates.
        with_time: Fisher's z of each coverage's correlation with the time.

    Returns:
        The mode, whose position is the z of the pair's correlation given the time.
    """
    weight = _weights(sample.exact)
    r = jnp.tanh(with_time)[:, None]
    first, second = (scores.exact[:2] - r * scores.exact[2]) * lax.rsqrt(1 - r**2)
    squares = weight @ (first**2 + second**2)
    product = weight @ (first * second)
    pair = _Pair(
        claims=weight.sum(),
        squares=squares,
        product=product,
        with_time=r[:, 0],
        bounds=scores.censored,
        weight=None if sample.censored is None else _weights(sample.censored),
        prior_sd=sample.form.dependence_sd,
    )
    guess = 2 * pair.product / (pair.squares + 1)
    standard_error = lax.rsqrt(pair.claims * (1 + guess**2) + pair.prior_sd**-2)
    start = jnp.arctanh(guess)[None]
    return climb(_pair_log_posterior, start, standard_error[None, None], pair, EVALUATIONS, TOLERANCE)


def _fit_all_pairs(sample: Sample, all_scores: Scores, with_time: Array) -> tuple[Array, Summit]:
    """Run stage 3 for every pair, giving the partial correlation matrix and each climb's end."""
    coverages = len(with_time)
    time = coverages
    triples = np.array([(*pair, time) for pair in itertools.combinations(range(coverages), 2)])

    def fit_triple(triple: Array) -> Summit:
        triple_scores = jax.tree.map(lambda values: values[triple], all_scores)
        return fit_pair(sample.only(triple), triple_scores, with_time[triple[:2]])

    summits = lax.map(fit_triple, triples)
    correlations = jnp.tanh(sample.form.coverage_switch * summits.position[:, 0])
    upper = jnp.zeros((coverages, coverages)).at[triples[:, 0], triples[:, 1]].set(correlations)
    return jnp.eye(coverages) + (upper + upper.T), summits


def three_stages(sample: Sample) -> tuple[Parameters, Float[Array, ""]]:
    """Run the paper's estimator, pairwise in its last stage, as one program.

    Args:
        sample: With all coordinates, and the families already chosen.

    Returns:
        The estimates, and the steepest slope that any stage was left with.
    """
    sample = jax.tree.map(jnp.asarray, sample)
    coverages = len(sample.form.families) - 1
    of_time = sample.only(np.array([coverages]))
    time_summit = fit_margin(of_time, None).summit
    time_scores = scores(time_summit.position, of_time)

    def second_stage(coverage: Array) -> tuple[Summit, Scores]:
        of_coverage = sample.only(coverage[None])
        summit = fit_margin(of_coverage, time_scores).summit
        return summit, scores(summit.position[:-1], of_coverage)

    coverage_summits, coverage_scores = lax.map(second_stage, jnp.arange(coverages))
    with_time = sample.form.time_switch * coverage_summits.position[:, -1]
    summits = [coverage_summits, time_summit]

    partial = jnp.eye(coverages)
    if coverages > 1:
        all_scores = jax.tree.map(lambda *parts: jnp.vstack(parts), coverage_scores, time_scores)
        partial, pair_summits = _fit_all_pairs(sample, all_scores, with_time)
        summits.append(pair_summits)

    margins = jnp.vstack([coverage_summits.position[:, :-1], time_summit.position])
    steepest = jnp.max(jnp.array([jnp.abs(summit.slope).max() for summit in summits]))
    return Parameters(margins, with_time, partial), steepest
