"""The standard normal's tail, and truncated draws that hold however far out the bound lies."""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy import special

from samplers.distributions import checks, streams
from samplers.distributions.elementary import log
from samplers.distributions.tables import Cubic

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_FURTHEST = 36.0  # a small share of the tail beyond this is still a 64-bit float
_FAR = 25.0  # from here on, the tail's asymptotic series is good to 1e-14
_SMALLEST_TAIL = 1e-305  # near the smallest 64-bit float that has full precision
_DEEPEST = 38.0  # the quantile's table ends at this sqrt(-2 log tail), just past that of the smallest tail
_NODES = 4097  # in the quantile's table
_LARGEST_BOUND = 1e150  # stands in for infinity, and has a finite square


def log_density(x: Array) -> Array:
    """Return the log of the standard normal density.

    Args:
        x: Points of any shape.

    Returns:
        The log densities, constant included, in the same shape.
    """
    return -(x**2) / 2 - LOG_ROOT_TWO_PI


def tail(x: Array) -> Array:
    """Return the upper tail, P(Z > x).

    Args:
        x: Points of any shape, in standard deviations.

    Returns:
        The probabilities, in the same shape. Small ones keep their relative precision.
    """
    return lax.erfc(jnp.asarray(x, float) * math.sqrt(0.5)) / 2


@cache
def _score_of_depth() -> Cubic:
    """The upper quantile as a function of its tail's depth, sqrt(-2 log tail), in which it is nearly linear."""
    depth_of_half = math.sqrt(2 * math.log(2))
    depth = np.linspace(depth_of_half, _DEEPEST, _NODES)
    score = -special.ndtri_exp(-(depth**2) / 2)
    slope = depth * np.exp((score**2 - depth**2) / 2 + LOG_ROOT_TWO_PI)
    return Cubic.through(depth[0], depth[1] - depth[0], score, slope)


def upper_quantile(tail: Array) -> Array:
    """Return the point that has this probability above it, to 1e-9.

    It reads a table in sqrt(-2 log tail), which is three times as fast as ``ndtri``.
    """
    checks.require("tail", tail, checks.CHANCE)
    tail = jnp.asarray(tail, float)
    smaller = jnp.maximum(jnp.minimum(tail, 1 - tail), _SMALLEST_TAIL)
    depth = jnp.sqrt(-2 * log(smaller))
    magnitude = _score_of_depth()(depth)
    return jnp.where(tail > 0.5, -magnitude, magnitude)


def draw(key: streams.Key, shape: tuple[int, ...]) -> Array:
    """Draw an array of standard normal numbers, by inversion of one uniform number each.

    Args:
        key: One random key.
        shape: The shape of the result.

    Returns:
        Independent 64-bit floats of that shape.

    Raises:
        ValueError: If ``key`` is an array of keys.
        RuntimeError: If JAX is not in 64-bit mode.
    """
    return upper_quantile(streams.uniform(key, shape))


def _mills_series(x: Array) -> Array:
    """The tail over the density, times x, by its asymptotic series."""
    r = 1 / x**2
    return 1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r))))


def log_tail(x: Array) -> Array:
    """Return log P(Z > x). It and its gradient stay finite long after the tail itself has rounded to zero.

    Args:
        x: Points of any shape, in standard deviations.

    Returns:
        The log probabilities, in the same shape. Beyond 25 they come from an asymptotic series.

    Raises:
        RuntimeError: If JAX is not in 64-bit mode.
    """
    x = jnp.asarray(x, float)
    is_far = x > _FAR
    # Each branch gets a harmless argument where it is not used, since `where` does not hide a NaN from a gradient.
    far = jnp.maximum(x, _FAR)
    near = jnp.where(is_far, 0.0, x)
    factor = jnp.where(is_far, _mills_series(far) / far, tail(near))
    return log(factor) + jnp.where(is_far, log_density(far), 0.0)


def above(uniform: Array, bound: Array) -> Array:
    """Draw standard normal numbers that are truncated from below, by inversion.

    Args:
        uniform: The share of the tail above ``bound`` that is to lie beyond the draw.
        bound: The lower bound, which may be a thousand standard deviations out.

    Returns:
        The draws, in the shape to which the arguments broadcast.
    """
    checks.require("uniform", uniform, checks.CHANCE)
    bound = jnp.asarray(bound, float)
    tail_beyond = uniform * tail(jnp.minimum(bound, _FURTHEST))
    # A look-up keeps whatever is fused with it from vectorising.
    near_draw = lax.optimization_barrier(upper_quantile(tail_beyond))

    # Far out the tail is Rayleigh's, but for the factor 1 / x; one step corrects for that.
    far_bound = jnp.maximum(bound, _FURTHEST)
    log_share = lax.optimization_barrier(log(uniform))
    rayleigh_square = far_bound**2 - 2 * log_share
    far_draw = jnp.sqrt(rayleigh_square + 4 * log_share / (rayleigh_square + far_bound**2 + 4))
    return jnp.where(bound > _FURTHEST, far_draw, jnp.maximum(near_draw, bound))


def between(uniform: Array, low: Array, high: Array) -> Array:
    """Draw standard normal numbers that are truncated on both sides, by inversion.

    Args:
        uniform: One uniform number for each draw.
        low: The lower bound.
        high: The upper bound, which may be infinite.

    Returns:
        The draws, in the shape to which the arguments broadcast.
    """
    checks.require_64_bits()
    checks.require("uniform", uniform, checks.CHANCE)
    if checks.is_known((low, high)):
        checks.require("low", low, checks.Rule("at most high", lambda x: x <= np.asarray(high)))
    high = jnp.asarray(high, float)

    # Work on the side of zero where the tail is exact.
    mirrored = low + high < 0
    inner = jnp.where(mirrored, -high, low)
    outer = jnp.where(mirrored, -low, high)
    share_beyond = jnp.exp(log_tail(jnp.minimum(outer, _LARGEST_BOUND)) - log_tail(inner))
    share = share_beyond + (1 - share_beyond) * uniform
    drawn = jnp.minimum(above(share, inner), outer)
    return jnp.where(mirrored, -drawn, drawn)
