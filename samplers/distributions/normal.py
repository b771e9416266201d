"""The standard normal's tail, and truncated draws that hold however far out the bound lies."""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy import special

from samplers.distributions import streams
from samplers.distributions.elementary import log
from samplers.distributions.tables import Cubic

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_FURTHEST = 36.0  # a small share of the tail beyond this is still a 64-bit float
_FAR = 25.0  # from here on, the tail's asymptotic series is good to 1e-14


def log_density(x: Array) -> Array:
    return -(x**2) / 2 - LOG_ROOT_TWO_PI


def tail(x: Array) -> Array:
    """P(Z > x)"""
    return lax.erfc(x * math.sqrt(0.5)) / 2


@cache
def _score_of_depth() -> Cubic:
    depth = np.linspace(math.sqrt(2 * math.log(2)), 38.0, 4097)
    score = -special.ndtri_exp(-(depth**2) / 2)
    return Cubic.through(
        depth[0], depth[1] - depth[0], score, depth * np.exp((score**2 - depth**2) / 2 + LOG_ROOT_TWO_PI)
    )


def upper_quantile(tail: Array) -> Array:
    """The point with this much above it, to 1e-9. A table in sqrt(-2 log tail) is three times as fast as ndtri."""
    smaller = jnp.maximum(jnp.minimum(tail, 1 - tail), 1e-305)
    size = _score_of_depth()(jnp.sqrt(-2 * log(smaller)))
    return jnp.where(tail > 0.5, -size, size)


def draw(key: streams.Key, shape: tuple[int, ...]) -> Array:
    return upper_quantile(streams.uniform(key, shape))


def _mills_series(x: Array) -> Array:
    """The tail over the density, times x."""
    r = 1 / x**2
    return 1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r))))


def log_tail(x: Array) -> Array:
    far, is_far = jnp.maximum(x, _FAR), x > _FAR
    inner = jnp.where(is_far, _mills_series(far) / far, tail(jnp.where(is_far, 0.0, x)))
    return log(inner) + jnp.where(is_far, log_density(far), 0.0)


def above(uniform: Array, bound: Array) -> Array:
    """The point beyond which lies the share ``uniform`` of the tail above ``bound``: a draw from that tail."""
    # A look-up keeps whatever is fused with it from vectorising.
    near = lax.optimization_barrier(upper_quantile(uniform * tail(jnp.minimum(bound, _FURTHEST))))
    far = jnp.maximum(bound, _FURTHEST)
    # Far out the tail is Rayleigh's, but for the factor 1 / x; one step corrects for that.
    log_share = lax.optimization_barrier(log(uniform))
    squared = far**2 - 2 * log_share
    return jnp.where(
        bound > _FURTHEST, jnp.sqrt(squared + 4 * log_share / (squared + far**2 + 4)), jnp.maximum(near, bound)
    )


def between(uniform: Array, low: Array, high: Array) -> Array:
    """A draw between two bounds, made on the side of zero where the tail is exact."""
    flip = low + high < 0
    low, high = jnp.where(flip, -high, low), jnp.where(flip, -low, high)
    beyond = jnp.exp(log_tail(jnp.minimum(high, 1e150)) - log_tail(low))
    draw = jnp.minimum(above(beyond + (1 - beyond) * uniform, low), high)
    return jnp.where(flip, -draw, draw)
