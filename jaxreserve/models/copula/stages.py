"""The three stages of section 3.3. Each can be traced whole, start and climb together, and so mapped over books."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxreserve.model_parts.regression.severity import Prior, first_guess
from jaxreserve.models.copula.likelihood import Parameters, Rows, Sample, correlation_matrix, scores_and_densities
from samplers.distributions import normal
from samplers.distributions.copulas import bivariate_log_density
from samplers.distributions.families import SHAPES
from samplers.distributions.orthants import log_orthant
from samplers.optimize import Summit, climb

TOLERANCE, EVALUATIONS = 0.01, 300


class Scores(NamedTuple):
    exact: Any
    censored: Any


def scores(margin: Array, sample: Sample) -> Scores:
    """Of a sample with one coordinate."""
    tables, predictor = sample.form.tabulate(margin[None], sample.x)
    parts = (sample.exact, sample.censored)
    return Scores(
        *(
            own and scores_and_densities(tables, predictor.at(own.row), own.log_value, own.present)[0][0]
            for own in parts
        )
    )


def _weights(rows: Rows) -> Array:
    return rows.weight * rows.present.all(axis=0)


def margin_log_posterior(position: Array, data: tuple[Sample, Scores | None]) -> Array:
    """Stage 1 without the time's scores. With them stage 2, whose last parameter is the correlation's z."""
    (sample, time), form = data, data[0].form
    margin = position[None] if time is None else position[None, :-1]
    (tables, predictor), value = form.tabulate(margin, sample.x), form.prior.log_density(margin)
    exact, censored, correlation = sample.exact, sample.censored, jnp.tanh(form.switches[0] * position[-1])
    score, terms = (
        own[0] for own in scores_and_densities(tables, predictor.at(exact.row), exact.log_value, exact.present)
    )
    if time is not None:
        terms += bivariate_log_density(time.exact, score, correlation)
        value -= (position[-1] / form.dependence_sd) ** 2 / 2
    if censored is not None:
        bound = scores_and_densities(tables, predictor.at(censored.row), censored.log_value, censored.present)[0][0]
        matrix = correlation + (1 - correlation) * np.eye(2)
        tails = normal.log_tail(bound) if time is None else log_orthant(jnp.stack([bound, time.censored]), matrix)
        value += tails @ _weights(censored)
    return value + terms @ _weights(exact)


def _start(sample: Sample, time: Scores | None) -> tuple[Array, Array]:
    """Least squares on the exact rows, and the curvature that normal margins would have."""
    form, x, rows = sample.form, sample.x, sample.exact
    weight, y, prior = _weights(rows), rows.log_value[0], Prior(form.prior.centre[0], form.prior.sd[0])

    def by_row(values: Array | float) -> Array:
        return jnp.zeros(x.shape[1]).at[rows.row].add(weight * values, mode="promise_in_bounds")

    gram, size = x * by_row(1.0) @ x.T, len(x)
    position, curvature = first_guess(form.families[0], gram, x @ by_row(y), weight @ y**2, prior)
    if time is not None:
        count, residual = gram[0, 0] + 1e-9, y - (position[:size] @ x)[rows.row]
        residual, other = (own - weight @ own / count for own in (residual, time.exact))
        r = (
            form.switches[0]
            * 0.99
            * (weight @ (residual * other))
            / jnp.sqrt((weight @ residual**2 + 1e-9) * (weight @ other**2 + 1))
        )
        stretch = jnp.concatenate([jnp.full(size, 1 / (1 - r**2)), jnp.full(SHAPES, (1 - r**2 / 2) / (1 - r**2))])
        own = jnp.diag(prior.sd**-2.0)
        curvature = jnp.pad((curvature - own) * jnp.sqrt(jnp.outer(stretch, stretch)) + own, (0, 1))
        curvature = curvature.at[-1, -1].set(form.switches[0] * count * (1 + r**2) + form.dependence_sd**-2)
        curvature = curvature.at[[size, -1], [-1, size]].set(-0.9 * count * r)
        position = jnp.append(position, jnp.arctanh(r))
    if form.in_shape is not None:
        position = jnp.where(
            form.in_shape[0] & (np.arange(len(position)) > 0) & (np.arange(len(position)) < size), 0.0, position
        )
    return position, jnp.linalg.inv(jnp.linalg.cholesky(curvature)).T


def fit_margin(
    sample: Sample, time: Scores | None, start: Array | None = None, most: Any = EVALUATIONS
) -> tuple[Summit, Array]:
    """The top, and the axes along which its slopes are taken. A start that is NaN is none."""
    guess, axes = _start(sample, time)
    start = guess if start is None else jnp.where(jnp.isnan(start), guess, start)
    return climb(margin_log_posterior, start, axes, (sample, time), most, TOLERANCE), axes


def pair_log_posterior(position: Array, data: Any) -> Array:
    """Stage 3 for one pair. Given the time its exact rows are bivariate normal, so three sums stand for them."""
    (count, squares, product), with_time, bounds, weight, sd = data
    r = jnp.tanh(position[0])
    value = (
        -count * jnp.log(1 - r**2) / 2
        - (r**2 * squares - 2 * r * product) / (2 * (1 - r**2))
        - (position[0] / sd) ** 2 / 2
    )
    if bounds is None:
        return value
    return value + log_orthant(bounds, correlation_matrix(with_time, r + (1 - r) * np.eye(2))) @ weight


def fit_pair(sample: Sample, own: Scores, with_time: Array) -> Summit:
    """For a sample of two coverages and the time, with their scores. The position is the partial correlation's z."""
    weight, r = _weights(sample.exact), jnp.tanh(with_time)[:, None]
    first, second = (own.exact[:2] - r * own.exact[2]) * lax.rsqrt(1 - r**2)
    sums = (weight.sum(), weight @ (first**2 + second**2), weight @ (first * second))
    start, sd = 2 * sums[2] / (sums[1] + 1), sample.form.dependence_sd
    data = (sums, r[:, 0], own.censored, sample.censored and _weights(sample.censored), sd)
    scale = lax.rsqrt(sums[0] * (1 + start**2) + sd**-2)
    return climb(pair_log_posterior, jnp.arctanh(start)[None], scale[None, None], data, EVALUATIONS, TOLERANCE)


def three_stages(sample: Sample) -> tuple[Parameters, Array]:
    """The paper's estimator, pairwise in its last stage; and the steepest slope that any stage was left with."""
    sample = jax.tree.map(jnp.asarray, sample)
    count, tops = len(sample.form.families) - 1, []
    tops.append(fit_margin(sample.only(np.array([count])), None)[0])
    time = scores(tops[0].position, sample.only(np.array([count])))

    def second(coverage: Array) -> tuple[Summit, Scores]:
        top = fit_margin(sample.only(coverage[None]), time)[0]
        return top, scores(top.position[:-1], sample.only(coverage[None]))

    top, theirs = lax.map(second, jnp.arange(count))
    every, with_time = (
        jax.tree.map(lambda a, b: jnp.vstack([a, b]), theirs, time),
        sample.form.switches[0] * top.position[:, -1],
    )
    partial, triples = jnp.eye(count), np.array([(*pair, count) for pair in itertools.combinations(range(count), 2)])
    if count > 1:
        tops.append(
            lax.map(
                lambda own: fit_pair(sample.only(own), jax.tree.map(lambda z: z[own], every), with_time[own[:2]]),
                triples,
            )
        )
        upper = (
            jnp.zeros((count, count))
            .at[triples[:, 0], triples[:, 1]]
            .set(jnp.tanh(sample.form.switches[1] * tops[1].position[:, 0]))
        )
        partial += upper + upper.T
    steepest = jnp.max(jnp.array([jnp.abs(own.slope).max() for own in (top, *tops)]))
    return Parameters(jnp.vstack([top.position[:, :-1], tops[0].position]), with_time, partial), steepest
