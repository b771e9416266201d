"""The covariance of stage-wise estimates: the sandwich of their stacked scores (Godambe, 1960).

A later stage inherits the error of the earlier ones through the products of its own scores with theirs.
Parameters are in the order: margins, each coverage's z with the time, and each pair's partial z.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.models.copula.likelihood import Parameters, Sample, correlation_matrix
from samplers.constraints import pieces
from samplers.distributions.families import SHAPES
from samplers.optimize import inverse_root
from samplers.programs import call, cores, in_threads

LEAST_INFORMATION = 0.1  # that open claims leave in any direction, as a share of what complete ones would have
_LOCAL = 2 + SHAPES  # a margin's own directions: its location, its stretch and its shapes


class Stage(NamedTuple):
    coordinates: tuple[int, ...]  # that its likelihood has; the time is last
    own: NDArray[np.intp]  # the parameters that it estimates
    sample: Sample
    curvature: Floats | None  # in those, with imputed claims taken as known; None to take it from the scores


def stacked(parameters: Parameters) -> Floats:
    pairs = np.triu_indices(len(parameters.partial), 1)
    return np.concatenate([parameters.margins.ravel(), parameters.with_time, np.arctanh(parameters.partial[pairs])])


def unstacked(positions: Any, like: Parameters) -> Parameters:
    """The partial correlations need not form a valid matrix."""
    count, xp = len(like.with_time), positions.__array_namespace__()
    margins, with_time, z = pieces(positions, like.margins.shape, (count,), (count * (count - 1) // 2,))
    place = np.zeros((count, count), int)
    place[np.triu_indices(count, 1)] = 1 + np.arange(z.shape[-1])
    return Parameters(
        margins, with_time, xp.concat([xp.ones((*z.shape[:-1], 1)), xp.tanh(z)], axis=-1)[..., place + place.T]
    )


def involved(parameters: Parameters, coordinates: tuple[int, ...]) -> NDArray[np.intp]:
    (size, width), count = parameters.margins.shape, len(parameters.with_time)
    pairs = list(itertools.combinations(range(count), 2))
    own_pairs = [size * width + count + pairs.index(pair) for pair in itertools.combinations(coordinates[:-1], 2)]
    margins = (np.array(coordinates)[:, None] * width + np.arange(width)).ravel()
    return np.concatenate([margins, size * width + np.array(coordinates[:-1]), own_pairs]).astype(np.intp)


def _row_slopes(parameters: Parameters, sample: Sample, directions: Array) -> Array:
    """Of each row's term, along each direction. A row's score for a coefficient is such a slope times its covariate."""
    margins, local = parameters.margins, parameters._replace(margins=jnp.zeros((len(parameters.margins), _LOCAL)))
    pairs = np.triu_indices(len(parameters.partial), 1)
    origin = jnp.concatenate([local.margins.ravel(), parameters.with_time, jnp.arctanh(parameters.partial[pairs])])

    def terms(position: Array) -> Array:
        own = unstacked(position, local)
        tables, predictor = sample.form.tabulate(margins.at[:, -SHAPES:].add(own.margins[:, 2:]), sample.x)
        stretch = None if predictor.log_stretch is None else predictor.log_stretch + own.margins[:, 1:2]
        predictor = predictor._replace(location=predictor.location + own.margins[:, :1], log_stretch=stretch)
        correlation = (
            correlation_matrix(jnp.tanh(own.with_time), own.partial) if len(own.with_time) else jnp.ones((1, 1))
        )
        return jnp.concatenate(sample.terms(tables, predictor, correlation))

    return lax.map(lambda direction: jax.jvp(terms, (origin,), (direction,))[1], directions)


def _row_scores(parameters: Parameters, stage: Stage) -> tuple[Floats, Any]:
    """The slopes of its rows, and a function that makes scores of slopes, given their rows of the matrix."""
    coordinates, sample, size = np.array(stage.coordinates), stage.sample, len(stage.coordinates)
    coverages = coordinates[:-1]
    own = Parameters(
        parameters.margins[coordinates],
        parameters.with_time[coverages],
        parameters.partial[np.ix_(coverages, coverages)],
    )
    count = size * _LOCAL + size * (size - 1) // 2
    in_shape = np.zeros(size, bool) if sample.form.in_shape is None else sample.form.in_shape[coordinates]
    needed = np.ones(count, bool)
    needed[1 : size * _LOCAL : _LOCAL] = sample.form.in_shape is not None
    found = call(_row_slopes, own, sample.only(coordinates), np.eye(count)[needed])
    slopes = np.zeros((count, found.shape[1]))
    slopes[needed] = found

    def scores(values: Floats, row: NDArray[np.intp]) -> Floats:
        x, parts = sample.x[1:, row], []
        for local, stretches in zip(values[: size * _LOCAL].reshape(size, _LOCAL, -1), in_shape, strict=True):
            parts += [local[:1], local[int(stretches)] * x, local[2:]]
        return np.vstack([*parts, values[size * _LOCAL :]])

    return slopes, scores


def covariance_root(
    parameters: Parameters, stages: list[Stage], closed: int, unfinished: int, fixed: NDArray[np.intp]
) -> Floats:
    """A stage's rows are ``closed`` claims, then one or more copies of ``unfinished`` ones. ``fixed`` get no error."""
    form, size = stages[0].sample.form, len(stacked(parameters))
    prior = np.append(form.prior.sd.ravel(), np.full(size - parameters.margins.size, form.dependence_sd)) ** -2.0
    own_scores, bread = np.zeros((size, closed + unfinished), np.float32), np.diag(prior)

    def add(stage: Stage) -> None:
        (slopes, scores), where = _row_scores(parameters, stage), involved(parameters, stage.coordinates)
        parts = (stage.sample.exact, stage.sample.censored)
        row, copies = (
            np.concatenate([own.row for own in parts if own]),
            slopes[:, closed:].reshape(len(slopes), -1, unfinished),
        )
        by_claim = scores(np.hstack([slopes[:, :closed], copies.sum(axis=1)]), row[: closed + unfinished])
        mine = np.array([list(where).index(own) for own in stage.own])
        own_scores[stage.own] = by_claim[mine]
        bread[np.ix_(stage.own, where)] += by_claim[mine] @ by_claim.T
        if stage.curvature is not None:
            count, root = copies.shape[1], inverse_root(stage.curvature)
            spread = (
                root
                @ scores((copies - copies.mean(axis=1, keepdims=True)).reshape(len(slopes), -1), row[closed:])[mine]
            )
            values, vectors = np.linalg.eigh(np.eye(len(mine)) - spread @ spread.T * count**2 / max(count - 1, 1))
            observed = np.linalg.solve(root, vectors * np.sqrt(np.maximum(values, LEAST_INFORMATION)))
            bread[np.ix_(stage.own, stage.own)] = observed @ observed.T

    list(in_threads(add, stages, cores()))
    meat = sum(part.astype(float) @ part.T.astype(float) for part in np.array_split(own_scores, 16, axis=1)) + np.diag(
        prior
    )
    free, root = np.ix_(*[np.setdiff1d(np.arange(size), fixed)] * 2), np.zeros((size, size))
    root[free] = np.linalg.solve(bread[free], np.linalg.cholesky(meat[free]))
    return root
