"""Normal vectors that lie above bounds: the log of the chance, and exact draws. Vectors are (dimension, rows).

Both use the separation of variables of Genz (1992) under the minimax tilting of Botev (2017), which keeps the
integrand nearly constant however far out the bounds lie. A coordinate without a bound has ``UNBOUNDED``.
"""

import itertools
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its slow parts load on first use
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array
from scipy import special

from samplers.distributions import normal, streams
from samplers.distributions.elementary import log
from samplers.distributions.matrices import invert, times, total
from samplers.distributions.tables import take
from samplers.kernel import Key

UNBOUNDED = -12.0
_HERMITE_NODES = {1: (14,), 2: (8, 6), 3: (6, 4, 4)}  # by the dimensions integrated; beyond, Sobol points
_SOBOL_POINTS = 256


def _hazard(x: Array) -> Array:
    return jnp.exp(normal.log_density(x) - normal.log_tail(x))


class _Tilted(NamedTuple):
    """In the order of their bounds, coordinate k is above its own if ``x[k] + sum(slopes[k] * x) > bounds[k]``."""

    rank: Array
    scales: Array
    slopes: Array  # strictly lower triangular
    bounds: Array
    tilt: Array
    saddle: Array  # of the standardised bounds

    @classmethod
    def of(cls, bounds: Array, correlation: Array, iterations: int) -> "_Tilted":
        size, number = len(bounds), np.arange(len(bounds), dtype=np.int32)[:, None]
        ahead = (bounds[:, None] > bounds) | ((bounds[:, None] == bounds) & (number[:, None] < number))
        rank = total(ahead.astype(jnp.int32))
        order = lax.optimization_barrier(total((rank[:, None] == number) * number[:, None]))
        matrix = take(correlation.ravel(), order[:, None] * size + order)

        def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
            column = jnp.where(number >= k, rest[k] * lax.rsqrt(jnp.maximum(rest[k, k], 1e-10)), 0.0)
            return rest - column[:, None] * column, column

        factor = lax.scan(eliminate, matrix, jnp.arange(size))[1].swapaxes(0, 1)
        scales, identity = jnp.stack([factor[k, k] for k in range(size)]), np.eye(size)[:, :, None]
        slopes, bounds = factor / scales[:, None] - identity, jnp.take_along_axis(bounds, order, axis=0) / scales
        coupling, target, fixed = lax.stop_gradient((matrix / (scales[:, None] * scales) - identity, bounds, slopes))

        def newton(_: Array, saddle: Array) -> Array:
            hazard = lax.optimization_barrier(_hazard(saddle))
            miss, bend = saddle + times(coupling, hazard) - target, jnp.clip(hazard * (hazard - saddle), 1e-12, 1)
            return saddle - miss + times(coupling, times(invert(coupling + identity / bend)[0], miss))

        saddle = lax.fori_loop(0, iterations, newton, target)
        return cls(rank, scales, slopes, bounds, times(fixed.swapaxes(0, 1), _hazard(saddle)), saddle)

    def log_weights(self, uniforms: list[Any]) -> tuple[Array, list[Array]]:
        """Of draws made from the tilted proposal, one coordinate for each of ``uniforms``; and those draws."""
        weight, draws = jnp.zeros(()), list[Array]()
        for k, tilt in enumerate(self.tilt):
            bound = lax.optimization_barrier(
                self.bounds[k] - tilt - sum(self.slopes[k, j] * x for j, x in enumerate(draws))
            )
            weight += normal.log_tail(bound)
            if k < len(uniforms):
                draws.append(lax.optimization_barrier(tilt + normal.above(uniforms[k], bound)))
                weight += tilt * (tilt / 2 - draws[-1])
        return lax.optimization_barrier(weight), draws


@cache
def _rule(dimensions: int) -> tuple[list[Any], Any]:
    """Points in the unit cube, as arrays that broadcast against each other and the rows; and their weights."""
    if dimensions not in _HERMITE_NODES:
        points = scipy.stats.qmc.Sobol(dimensions, seed=0).random(_SOBOL_POINTS)
        return list(points.T[:, :, None]), np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS)
    rules = [np.polynomial.hermite_e.hermegauss(count) for count in _HERMITE_NODES[dimensions]]
    nodes, weights = (np.meshgrid(*own, indexing="ij", sparse=True) for own in zip(*rules, strict=True))
    product = np.prod(np.broadcast_arrays(*weights), axis=0).ravel()
    return [special.ndtr(own)[..., None] for own in nodes], product / product.sum()


def _integrated(bounds: Array, correlation: Array) -> Array:
    points, weights = _rule(len(bounds) - 1)
    logs = _Tilted.of(bounds, correlation, 4).log_weights(points)[0].reshape(len(weights), -1)
    # The tilted integrand is nearly constant, so its heaviest point can stand for its top.
    top = lax.stop_gradient(logs[weights.argmax()])
    return top + log(weights @ lax.optimization_barrier(jnp.exp(jnp.minimum(logs - top, 600.0))))


def _given(bounds: Array, correlation: Array, known: tuple[int, ...]) -> Array:
    """The log of the density of these coordinates at their bounds, times the chance that the rest are above theirs."""
    log_density, rest = jnp.zeros(()), [k for k in range(len(bounds)) if k not in known]
    for k in known:
        variance = correlation[k, k]
        log_density += normal.log_density(bounds[k] * lax.rsqrt(variance)) - jnp.log(variance) / 2
        gain = correlation[k] / variance
        bounds, correlation = bounds - gain[:, None] * bounds[k], correlation - jnp.outer(gain, correlation[k])
    if not rest:
        return log_density
    sd = jnp.sqrt(jnp.diag(correlation)[np.array(rest)])
    return log_density + log_orthant(
        bounds[np.array(rest)] / sd[:, None], correlation[np.ix_(rest, rest)] / jnp.outer(sd, sd)
    )


@jax.custom_jvp
def _small(bounds: Array, correlation: Array) -> Array:
    return _integrated(bounds, correlation)


def _small_and_change(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """In two or three dimensions the derivatives are closed forms or smaller orthants (Plackett, 1954)."""
    value, size = _integrated(*primals), len(primals[0])
    change = jnp.zeros_like(value)
    for k in range(size) if not isinstance(tangents[0], SymbolicZero) else ():
        change -= lax.optimization_barrier(jnp.exp(_given(primals[0], primals[1], (k,)) - value)) * tangents[0][k]
    for j, k in itertools.combinations(range(size), 2) if not isinstance(tangents[1], SymbolicZero) else ():
        slope = lax.optimization_barrier(jnp.exp(_given(primals[0], primals[1], (j, k)) - value))
        change += slope * (tangents[1][j, k] + tangents[1][k, j]) / 2
    return value, change


_small.defjvp(_small_and_change, symbolic_zeros=True)


def log_orthant(bounds: Array, correlation: Array) -> Array:
    """log P(Z > bounds) by row, for one correlation matrix. It is differentiable in both."""
    if len(bounds) == 1:
        return normal.log_tail(bounds[0])
    if len(bounds) <= 3:
        return _small(bounds, correlation)
    if bounds.shape[1] <= 256:
        return _integrated(bounds, correlation)
    # In batches, which are worked out again for the gradient: points times rows would not fit in memory.
    batches = jnp.pad(bounds, ((0, 0), (0, -bounds.shape[1] % 256))).reshape(len(bounds), -1, 256).swapaxes(0, 1)
    return lax.map(jax.checkpoint(lambda own: _integrated(own, correlation)), batches).ravel()[: bounds.shape[1]]


def draw_above(key: Key, bounds: Array, correlation: Array) -> Array:
    """Exact draws, by rejection from the tilted proposal."""
    own, size = _Tilted.of(bounds, correlation, 12), len(bounds)
    hazard = _hazard(own.saddle)
    ceiling = total(normal.log_tail(own.saddle) - own.tilt * (own.tilt / 2 + hazard))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, kept, done = carry
        uniforms = streams.uniform(streams.fold_in(key, number), (size + 1, bounds.shape[1]))
        weight, draws = own.log_weights(list(uniforms[:-1]))
        return number + 1, jnp.where(done, kept, jnp.stack(draws)), done | ~(log(uniforms[-1]) > weight - ceiling)

    start = (jnp.int32(0), jnp.zeros(bounds.shape), jnp.zeros(bounds.shape[1], bool))
    draws = lax.while_loop(lambda carry: ~carry[2].all() & (carry[0] < 1000), attempt, start)[1]
    return jnp.take_along_axis(own.scales * (draws + times(own.slopes, draws)), own.rank, axis=0)
