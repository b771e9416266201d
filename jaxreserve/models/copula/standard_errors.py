"""The covariance of stage-wise estimates: the sandwich of their stacked scores (Godambe, 1960).

A later stage inherits the error of the earlier ones through the products of its own scores with theirs.
Parameters are in the order: margins, each coverage's z with the time, and each pair's partial z.

Here a score is the gradient of a claim's log likelihood. It is built from slopes along a few local directions for each
margin, since a claim's score for a coefficient is such a slope times its covariate.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxreserve.arrays import Floats, Ints, Tensor
from jaxreserve.model_parts.ultimates.life_spline import LOCATION_TERMS, SPREAD_TERMS
from jaxreserve.models.copula.likelihood import Parameters, Sample, correlation_matrix
from samplers.constraints import pieces
from samplers.distributions.families import SHAPES
from samplers.optimize import inverse_root
from samplers.programs import call, cores, in_threads

LEAST_INFORMATION = 0.1  # that open claims leave in any direction, as a share of what complete ones would have
_BATCHES = 16  # in which single-precision scores are multiplied in double precision, to save memory

# A margin's local directions: its location, its stretch, and then its shapes.
_LOCATION = 0
_STRETCH = 1
_FIRST_SHAPE = 2
_LOCAL = _FIRST_SHAPE + SHAPES


class Stage(NamedTuple):
    """One set of estimating equations.

    Attributes:
        coordinates: Those that its likelihood has. The time is last.
        estimated: The places, in ``stacked``, of the parameters that it estimates.
        sample: Its data, with all coordinates.
        curvature: In those parameters, with imputed claims taken as known; or None to take it from the scores.
    """

    coordinates: tuple[int, ...]
    estimated: Ints
    sample: Sample
    curvature: Floats | None


def stacked(parameters: Parameters) -> Floats:
    """Lay out the parameters as one vector, with each partial correlation as its own Fisher's z."""
    pairs = np.triu_indices(len(parameters.partial), 1)
    return np.concatenate([parameters.margins.ravel(), parameters.with_time, np.arctanh(parameters.partial[pairs])])


def unstacked(positions: Float[Tensor, "*draws parameters"], like: Parameters) -> Parameters:
    """Undo ``stacked``, for the shapes of ``like``. The partial correlations need not form a valid matrix."""
    xp = positions.__array_namespace__()
    coverages = len(like.with_time)
    pairs = coverages * (coverages - 1) // 2
    margins, with_time, z = pieces(positions, like.margins.shape, (coverages,), (pairs,))

    # Each cell of the matrix looks up its entry, and the diagonal takes the leading 1.
    entries = xp.concat([xp.ones((*z.shape[:-1], 1)), xp.tanh(z)], axis=-1)
    place = np.zeros((coverages, coverages), int)
    place[np.triu_indices(coverages, 1)] = 1 + np.arange(pairs)
    return Parameters(margins, with_time, entries[..., place + place.T])


def involved(parameters: Parameters, coordinates: tuple[int, ...]) -> Ints:
    """Find the places, in ``stacked``, of all parameters in the likelihood of these coordinates. The time is last."""
    coverages = coordinates[:-1]
    width = parameters.margins.shape[1]
    first_with_time = parameters.margins.size
    first_pair = first_with_time + len(parameters.with_time)
    all_pairs = list(itertools.combinations(range(len(parameters.with_time)), 2))
    margins = (np.array(coordinates)[:, None] * width + np.arange(width)).ravel()
    with_time = first_with_time + np.array(coverages)
    pairs = [first_pair + all_pairs.index(pair) for pair in itertools.combinations(coverages, 2)]
    return np.concatenate([margins, with_time, pairs]).astype(np.intp)


def _row_slopes(parameters: Parameters, sample: Sample, directions: Array) -> Float[Array, "directions rows"]:
    """Differentiate each row's term along these combinations of the local directions and the correlations."""
    margins = jnp.asarray(parameters.margins)
    local = parameters._replace(margins=jnp.zeros((len(margins), _LOCAL)))
    pairs = np.triu_indices(len(parameters.partial), 1)
    origin = jnp.concatenate([local.margins.ravel(), parameters.with_time, jnp.arctanh(parameters.partial[pairs])])

    def terms(position: Array) -> Array:
        moves, with_time, partial = unstacked(position, local)
        reshaped = margins.at[:, -SHAPES:].add(moves[:, _FIRST_SHAPE:])
        tables, predictor = sample.form.tabulate(reshaped, sample.x)
        if predictor.log_stretch is not None:
            predictor = predictor._replace(log_stretch=predictor.log_stretch + moves[:, _STRETCH, None])
        predictor = predictor._replace(location=predictor.location + moves[:, _LOCATION, None])
        correlation = correlation_matrix(jnp.tanh(with_time), partial) if len(with_time) else jnp.ones((1, 1))
        return jnp.concatenate(sample.terms(tables, predictor, correlation))

    def slopes_along(direction: Array) -> Array:
        _, slopes = jax.jvp(terms, (origin,), (direction,))
        return slopes

    return lax.map(slopes_along, directions)


def _stage_slopes(parameters: Parameters, stage: Stage) -> Floats:
    """Differentiate each row of a stage along its margins' local directions, and then its correlations."""
    coordinates = np.array(stage.coordinates)
    coverages = coordinates[:-1]
    of_stage = Parameters(
        margins=parameters.margins[coordinates],
        with_time=parameters.with_time[coverages],
        partial=parameters.partial[np.ix_(coverages, coverages)],
    )
    size = len(coordinates)
    directions = size * _LOCAL + size * (size - 1) // 2
    needed = np.ones(directions, bool)
    if stage.sample.form.in_shape is None and stage.sample.form.spline is None:
        needed[_STRETCH : size * _LOCAL : _LOCAL] = False
    needed_slopes = call(_row_slopes, of_stage, stage.sample.only(coordinates), np.eye(directions)[needed])
    slopes = np.zeros((directions, needed_slopes.shape[1]))
    slopes[needed] = needed_slopes
    return slopes


def _with_spline_slopes(stage: Stage, slopes: Floats) -> Floats:
    """Follow each margin's slopes by its scores for any spline of the time, which differs between a claim's copies."""
    sample = stage.sample
    if sample.form.spline is None:
        return slopes
    life_columns = np.hstack(
        [np.asarray(rows.life_columns) for rows in (sample.exact, sample.censored) if rows is not None]
    )
    *by_margin, of_correlations = np.split(slopes, _LOCAL * np.arange(1, len(stage.coordinates) + 1))
    of_location, of_spread = np.split(life_columns, [LOCATION_TERMS])
    extended = [np.vstack([local, local[_LOCATION] * of_location, -local[_STRETCH] * of_spread]) for local in by_margin]
    return np.vstack([*extended, of_correlations])


def _scores(stage: Stage, slopes: Floats, row: Ints) -> Floats:
    """Turn slopes into scores for the parameters ``involved`` in a stage, given their rows of the design matrix."""
    in_shape = stage.sample.form.in_shape
    covariates = stage.sample.x[1:, row]
    spline = stage.sample.form.spline
    width = _LOCAL + (0 if spline is None else LOCATION_TERMS + SPREAD_TERMS)
    of_margins, of_correlations = np.split(slopes, [len(stage.coordinates) * width])
    by_margin = of_margins.reshape(len(stage.coordinates), width, -1)
    parts = []
    for coordinate, local in zip(stage.coordinates, by_margin, strict=True):
        covariates_act_on = _STRETCH if in_shape is not None and in_shape[coordinate] else _LOCATION
        of_intercept = local[_LOCATION]
        parts += [of_intercept, local[covariates_act_on] * covariates, local[_LOCAL:], local[_FIRST_SHAPE:_LOCAL]]
    return np.vstack([*parts, of_correlations])


def _observed_information(curvature: Floats, deviations: Floats, copies: int) -> Floats:
    """Take the variance of open claims' scores from the complete data's curvature: Louis (1982).

    ``deviations`` are the scores of each copy about its claim's mean. Each carries the weight 1 / ``copies``.
    """
    root = inverse_root(curvature)
    standardised = root @ deviations
    share_missing = standardised @ standardised.T * copies**2 / max(copies - 1, 1)
    values, vectors = np.linalg.eigh(np.eye(len(curvature)) - share_missing)
    observed = np.linalg.solve(root, vectors * np.sqrt(np.maximum(values, LEAST_INFORMATION)))
    return observed @ observed.T


def _within_prior(root: Floats, prior_sd: Floats) -> Floats:
    """Leave no direction less certain than its prior. A sandwich can, where open claims hold nearly all the data."""
    axes, lengths, _ = np.linalg.svd(root / prior_sd[:, None])
    shrinkage = axes / np.maximum(lengths, 1) @ axes.T
    return prior_sd[:, None] * (shrinkage @ (root / prior_sd[:, None]))


def covariance_root(parameters: Parameters, stages: list[Stage], closed: int, unfinished: int, fixed: Ints) -> Floats:
    """Estimate the covariance of parameters that solve these stages' equations.

    Args:
        parameters: The estimates.
        stages: No two estimate the same parameter. The rows of each are the closed claims, and then one or more copies
            of the open ones.
        closed: The number of closed claims, with padding.
        unfinished: The number of open claims, with padding.
        fixed: The places of parameters that are switched off, and so get no error.

    Returns:
        A square root of the covariance, in the order of ``stacked``.
    """
    form = stages[0].sample.form
    size = len(stacked(parameters))
    prior_sd = np.append(form.prior.sd.ravel(), np.full(size - parameters.margins.size, form.dependence_sd))
    prior_precision = prior_sd**-2.0
    claim_scores = np.zeros((size, closed + unfinished), np.float32)  # each parameter's, in the stage that estimates it
    bread = np.diag(prior_precision)

    def add_stage(stage: Stage) -> None:
        """Fill the rows of the stage's own parameters, which no other thread writes."""
        samples = (stage.sample.exact, stage.sample.censored)
        row = np.concatenate([rows.row for rows in samples if rows is not None])
        slopes = _with_spline_slopes(stage, _stage_slopes(parameters, stage))
        by_copy = slopes[:, closed:].reshape(len(slopes), -1, unfinished)
        scores = _scores(stage, np.hstack([slopes[:, :closed], by_copy.sum(axis=1)]), row[: closed + unfinished])

        places = involved(parameters, stage.coordinates)
        estimated = np.array([list(places).index(place) for place in stage.estimated])
        claim_scores[stage.estimated] = scores[estimated]
        bread[np.ix_(stage.estimated, places)] += scores[estimated] @ scores.T
        if stage.curvature is not None:
            centred = (by_copy - by_copy.mean(axis=1, keepdims=True)).reshape(len(slopes), -1)
            deviations = _scores(stage, centred, row[closed:])[estimated]
            information = _observed_information(stage.curvature, deviations, copies=by_copy.shape[1])
            bread[np.ix_(stage.estimated, stage.estimated)] = information

    list(in_threads(add_stage, stages, cores()))
    batches = np.array_split(claim_scores, _BATCHES, axis=1)
    meat = sum(batch.astype(float) @ batch.T.astype(float) for batch in batches) + np.diag(prior_precision)

    free = np.setdiff1d(np.arange(size), fixed)
    among_free = np.ix_(free, free)
    root = np.zeros((size, size))
    root[among_free] = np.linalg.solve(bread[among_free], np.linalg.cholesky(meat[among_free]))
    return root if form.spline is None else _within_prior(root, prior_sd)
