"""Normal vectors that lie above bounds: the log of the chance, and exact draws. Vectors are (dimension, rows).

Both use the separation of variables of Genz (1992) under the minimax tilting of Botev (2017), which keeps the
integrand nearly constant however far out the bounds lie. A coordinate without a bound has ``UNBOUNDED``.
"""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its slow parts load on first use
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from samplers.arrays import Tensor
from samplers.distributions import checks, normal, streams
from samplers.distributions.elementary import log
from samplers.distributions.matrices import invert, times, total
from samplers.distributions.streams import Key
from samplers.distributions.tables import take

UNBOUNDED = -12.0  # standard deviations: the chance of falling below it is 2e-33

_HERMITE_NODES = {1: (14,), 2: (8, 6), 3: (6, 4, 4)}  # by the dimensions integrated; beyond, Sobol points
_SOBOL_POINTS = 256
_NEWTON_STEPS_TO_INTEGRATE = 4  # any tilt gives the right integral, so a rough one will do
_NEWTON_STEPS_TO_DRAW = 12  # rejection is exact only at the saddle point
_MOST_ATTEMPTS = 10_000  # of rejection, so that the loop ends; a row that is still not accepted is NaN
_MOST_EXCESS = 0.5  # of a log weight over its supposed greatest; beyond, Newton's method has missed the saddle point
_BATCH_ROWS = 256  # integrated together in four dimensions or more
_LEAST_VARIANCE = 1e-10  # keeps the Cholesky factor of a nearly singular matrix finite
_LEAST_HAZARD_SLOPE = 1e-12  # Newton's method divides by it, and it vanishes for a bound far below zero
_LARGEST_EXPONENT = 600.0  # its exponential is still finite


def _checked_bounds(bounds: Float[Array, "k rows"], correlation: Float[Array, "k k"]) -> Float[Array, "k rows"]:
    """Check the arguments, and put ``UNBOUNDED`` for a bound of minus infinity."""
    checks.require_64_bits()
    if np.ndim(bounds) != 2:
        raise ValueError(f"bounds must have a column for each vector, but has the shape {np.shape(bounds)}.")
    checks.require("bounds", bounds, checks.LOG_TERM)
    checks.require_correlation("correlation", correlation, len(bounds))
    return jnp.where(bounds == -jnp.inf, UNBOUNDED, jnp.asarray(bounds, float))


def _hazard(x: Array) -> Array:
    """The standard normal's density over its tail, which is also its mean above ``x``."""
    return jnp.exp(normal.log_density(x) - normal.log_tail(x))


def _descending(bounds: Float[Array, "k rows"]) -> tuple[Int[Array, "k rows"], Int[Array, "k rows"]]:
    """Each coordinate's rank, from the highest bound down with ties in order, and the coordinate of each rank."""
    number = np.arange(len(bounds), dtype=np.int32)[:, None]
    higher = bounds[:, None] > bounds
    tied_and_earlier = (bounds[:, None] == bounds) & (number[:, None] < number)
    rank = total((higher | tied_and_earlier).astype(jnp.int32))
    has_rank = rank[:, None] == number
    return rank, lax.optimization_barrier(total(has_rank * number[:, None]))


def _cholesky(matrices: Float[Array, "k k rows"]) -> Float[Array, "k k rows"]:
    """Each matrix's lower triangular factor."""
    size = len(matrices)
    number = np.arange(size, dtype=np.int32)[:, None]

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        variance = jnp.maximum(rest[k, k], _LEAST_VARIANCE)
        column = jnp.where(number >= k, rest[k] * lax.rsqrt(variance), 0.0)
        return rest - column[:, None] * column, column

    _, columns = lax.scan(eliminate, matrices, jnp.arange(size))
    return columns.swapaxes(0, 1)


def _saddle_point(coupling: Float[Array, "k k rows"], bounds: Float[Array, "k rows"], iterations: int) -> Array:
    """Solve ``saddle + coupling @ hazard(saddle) = bounds``, the condition for a minimax tilt, by Newton's method."""
    identity = np.eye(len(bounds))[:, :, None]

    def newton(_: Array, saddle: Array) -> Array:
        hazard = lax.optimization_barrier(_hazard(saddle))
        residual = saddle + times(coupling, hazard) - bounds
        hazard_slope = jnp.clip(hazard * (hazard - saddle), _LEAST_HAZARD_SLOPE, 1)
        # The Jacobian is not symmetric, but Woodbury's identity gives its inverse from a matrix that is.
        inverse, _ = invert(coupling + identity / hazard_slope)
        return saddle - residual + times(coupling, times(inverse, residual))

    return lax.fori_loop(0, iterations, newton, bounds)


class _Tilted(NamedTuple):
    """The problem in independent standard normals x, with the shift of their means that is the proposal.

    In descending order of the bounds, coordinate k is above its bound if ``x[k] + sum(slopes[k] * x) > bounds[k]``.
    """

    rank: Int[Array, "k rows"]  # each original coordinate's place in that order
    scales: Float[Array, "k rows"]  # the diagonal of the Cholesky factor
    slopes: Float[Array, "k k rows"]  # strictly lower triangular
    bounds: Float[Array, "k rows"]
    tilt: Float[Array, "k rows"]
    saddle: Float[Array, "k rows"]  # the standardised bounds at the saddle point

    @classmethod
    def of(cls, bounds: Array, correlation: Array, iterations: int) -> "_Tilted":
        """Order and separate the variables, and find the tilt in this many Newton steps."""
        size = len(bounds)
        rank, order = _descending(bounds)
        ordered = take(correlation.ravel(), order[:, None] * size + order)
        factor = _cholesky(ordered)
        scales = jnp.stack([factor[k, k] for k in range(size)])
        identity = np.eye(size)[:, :, None]
        slopes = factor / scales[:, None] - identity
        scaled_bounds = jnp.take_along_axis(bounds, order, axis=0) / scales

        # The integral does not depend on the tilt, so no gradient need pass through it.
        coupling = lax.stop_gradient(ordered / (scales[:, None] * scales) - identity)
        saddle = _saddle_point(coupling, lax.stop_gradient(scaled_bounds), iterations)
        tilt = times(lax.stop_gradient(slopes).swapaxes(0, 1), _hazard(saddle))
        return cls(rank=rank, scales=scales, slopes=slopes, bounds=scaled_bounds, tilt=tilt, saddle=saddle)

    def propose(self, uniforms: Sequence[Tensor]) -> tuple[Array, list[Array]]:
        """Draw one coordinate for each of ``uniforms``. Give the log importance weight, and those draws."""
        log_weight = jnp.zeros(())
        draws: list[Array] = []
        for k, tilt in enumerate(self.tilt):
            from_earlier = sum(self.slopes[k, j] * draw for j, draw in enumerate(draws))
            bound = lax.optimization_barrier(self.bounds[k] - tilt - from_earlier)
            log_weight += normal.log_tail(bound)
            if k < len(uniforms):
                draw = lax.optimization_barrier(tilt + normal.above(jnp.asarray(uniforms[k]), bound))
                log_weight += tilt * (tilt / 2 - draw)
                draws.append(draw)
        return lax.optimization_barrier(log_weight), draws


@cache
def _rule(dimensions: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Points in the unit cube, as arrays that broadcast against each other and the rows; and their weights."""
    if dimensions not in _HERMITE_NODES:
        points = scipy.stats.qmc.Sobol(dimensions, seed=0).random(_SOBOL_POINTS)
        return list(points.T[:, :, None]), np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS)
    rules = [np.polynomial.hermite_e.hermegauss(count) for count in _HERMITE_NODES[dimensions]]
    nodes_by_axis, weights_by_axis = zip(*rules, strict=True)
    nodes = np.meshgrid(*nodes_by_axis, indexing="ij", sparse=True)
    weights = np.prod(np.meshgrid(*weights_by_axis, indexing="ij"), axis=0).ravel()
    return [special.ndtr(axis)[..., None] for axis in nodes], weights / weights.sum()


def _integrated(bounds: Array, correlation: Array) -> Array:
    """The log orthant probability by quadrature. The last coordinate is integrated exactly."""
    points, weights = _rule(len(bounds) - 1)
    log_integrand, _ = _Tilted.of(bounds, correlation, _NEWTON_STEPS_TO_INTEGRATE).propose(points)
    log_integrand = log_integrand.reshape(len(weights), -1)
    # The tilted integrand is nearly constant, so its heaviest point can stand for its top.
    top = lax.stop_gradient(log_integrand[weights.argmax()])
    relative = jnp.exp(jnp.minimum(log_integrand - top, _LARGEST_EXPONENT))
    return top + log(weights @ lax.optimization_barrier(relative))


def _log_face(bounds: Array, correlation: Array, known: tuple[int, ...]) -> Array:
    """The log of the density of these coordinates at their bounds, times the chance that the rest are above theirs."""
    log_density = jnp.zeros(())
    covariance = correlation
    for k in known:
        variance = covariance[k, k]
        log_density += normal.log_density(bounds[k] * lax.rsqrt(variance)) - jnp.log(variance) / 2
        gain = covariance[k] / variance
        bounds = bounds - gain[:, None] * bounds[k]
        covariance = covariance - jnp.outer(gain, covariance[k])
    rest = np.array([k for k in range(len(bounds)) if k not in known])
    if not rest.size:
        return log_density
    sd = jnp.sqrt(jnp.diag(covariance)[rest])
    rest_bounds = bounds[rest] / sd[:, None]
    rest_correlation = covariance[np.ix_(rest, rest)] / jnp.outer(sd, sd)
    return log_density + log_orthant(rest_bounds, rest_correlation)


@jax.custom_jvp
def _small_orthant(bounds: Array, correlation: Array) -> Array:
    """The log orthant probability in two or three dimensions, where its derivatives have forms of their own."""
    return _integrated(bounds, correlation)


def _small_orthant_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The derivatives are closed forms or smaller orthants (Plackett, 1954)."""
    bounds, correlation = primals
    bounds_tangent, correlation_tangent = tangents
    coordinates = range(len(bounds))
    log_chance = _integrated(bounds, correlation)

    def slope(*known: int) -> Array:
        return lax.optimization_barrier(jnp.exp(_log_face(bounds, correlation, known) - log_chance))

    tangent = jnp.zeros_like(log_chance)
    if not isinstance(bounds_tangent, SymbolicZero):
        for k in coordinates:
            tangent -= slope(k) * bounds_tangent[k]
    if not isinstance(correlation_tangent, SymbolicZero):
        for j, k in itertools.combinations(coordinates, 2):
            tangent += slope(j, k) * (correlation_tangent[j, k] + correlation_tangent[k, j]) / 2
    return log_chance, tangent


_small_orthant.defjvp(_small_orthant_jvp, symbolic_zeros=True)


def log_orthant(bounds: Float[Array, "k rows"], correlation: Float[Array, "k k"]) -> Float[Array, "rows"]:
    """Return log P(Z > bounds) for a standard normal vector Z. It is differentiable in both arguments.

    Args:
        bounds: The lower bounds of each row, with ``UNBOUNDED`` for a coordinate that has none.
        correlation: The correlation matrix, which all rows share.

    Returns:
        The log probabilities. Their error is about 1e-4 in two dimensions, and grows to about 1e-2 in seven.

    Raises:
        ValueError: If the shapes do not agree, a bound is NaN or plus infinity, or the matrix is no correlation matrix.
    """
    bounds = _checked_bounds(bounds, correlation)
    size, rows = bounds.shape
    if size == 1:
        return normal.log_tail(bounds[0])
    if size <= 3:
        return _small_orthant(bounds, correlation)
    if rows <= _BATCH_ROWS:
        return _integrated(bounds, correlation)

    # In batches, which are worked out again for the gradient: points times rows would not fit in memory.
    padded = jnp.pad(bounds, ((0, 0), (0, -rows % _BATCH_ROWS)))
    batches = padded.reshape(size, -1, _BATCH_ROWS).swapaxes(0, 1)
    integrate = jax.checkpoint(lambda batch: _integrated(batch, correlation))
    return lax.map(integrate, batches).ravel()[:rows]


class _Rejection(NamedTuple):
    """Rejection sampling in progress."""

    attempts: Int[Array, ""]
    draws: Float[Array, "k rows"]
    done: Bool[Array, "rows"]


def draw_above(key: Key, bounds: Float[Array, "k rows"], correlation: Float[Array, "k k"]) -> Float[Array, "k rows"]:
    """Draw standard normal vectors that lie above their bounds, exactly, by rejection from the tilted proposal.

    Args:
        key: The random key.
        bounds: The lower bounds of each row, with ``UNBOUNDED`` for a coordinate that has none.
        correlation: The correlation matrix before truncation, which all rows share.

    Returns:
        One vector for each row. Within a compiled program, it is NaN if rejection found no exact draw.

    Raises:
        ValueError: If the shapes do not agree, a bound is NaN or plus infinity, the matrix is no correlation matrix,
            or rejection found no exact draw for some row.
    """
    bounds = _checked_bounds(bounds, correlation)
    size, rows = bounds.shape
    tilted = _Tilted.of(bounds, correlation, _NEWTON_STEPS_TO_DRAW)
    # The log weight is greatest at the saddle point.
    hazard = _hazard(tilted.saddle)
    ceiling = total(normal.log_tail(tilted.saddle) - tilted.tilt * (tilted.tilt / 2 + hazard))

    def attempt(state: _Rejection) -> _Rejection:
        uniforms = streams.uniform(streams.fold_in(key, state.attempts), (size + 1, rows))
        log_weight, proposed = tilted.propose(list(uniforms[:-1]))
        rejected = log(uniforms[-1]) > log_weight - ceiling  # false for a NaN, which would never be accepted
        trusted = jnp.where(log_weight - ceiling > _MOST_EXCESS, jnp.nan, jnp.stack(proposed))
        draws = jnp.where(state.done, state.draws, trusted)
        return _Rejection(state.attempts + 1, draws, state.done | ~rejected)

    def unfinished(state: _Rejection) -> Array:
        return ~state.done.all() & (state.attempts < _MOST_ATTEMPTS)

    start = _Rejection(attempts=jnp.int32(0), draws=jnp.zeros(bounds.shape), done=jnp.zeros(rows, bool))
    end = lax.while_loop(unfinished, attempt, start)
    separated = jnp.where(end.done, end.draws, jnp.nan)
    if checks.is_known(separated) and np.isnan(separated).any():
        row = np.isnan(separated).any(axis=0).argmax()
        raise ValueError(
            f"Rejection found no exact draw above the bounds of row {row}. "
            "The correlation matrix may be nearly singular: shrink it towards the identity."
        )
    correlated = tilted.scales * (separated + times(tilted.slopes, separated))
    return jnp.take_along_axis(correlated, tilted.rank, axis=0)
