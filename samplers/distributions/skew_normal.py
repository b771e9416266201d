"""The skew normal of Fernández and Steel (1998), standardised to a mean of 0 and a variance of 1.

``skew`` is their xi: the right half is a normal stretched by it, and the left half one shrunk by it.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from samplers.distributions import normal
from samplers.distributions.elementary import log


def _shift_and_spread(skew: Array) -> tuple[Array, Array]:
    spread = jnp.sqrt((1 - 2 / math.pi) * (skew**2 + skew**-2) + 4 / math.pi - 1)
    return (skew - 1 / skew) * math.sqrt(2 / math.pi), spread


def distance(x: Array, skew: Array) -> Array:
    """From the mode, in standard deviations of the half that ``x`` is in."""
    shift, spread = _shift_and_spread(skew)
    raw = x * spread + shift
    return raw * jnp.where(raw > 0, 1 / skew, skew)


def half_mass(right: Array, skew: Array) -> Array:
    """Twice the mass of that half."""
    return jnp.where(right, 2 / (1 + skew**-2), 2 / (1 + skew**2))


def _half(x: Array, skew: Array) -> tuple[Array, Array, Array]:
    """Whether ``x`` is right of the mode, how far it is out in that half's normal, and twice that half's mass."""
    signed = distance(x, skew)
    return signed > 0, jnp.abs(signed), half_mass(signed > 0, skew)


def log_height(skew: Array) -> Array:
    """Of the density at its mode, over the standard normal's."""
    return lax.optimization_barrier(log(2 * _shift_and_spread(skew)[1] / (skew + 1 / skew)))


def log_density(x: Array, skew: Array) -> Array:
    return normal.log_density(distance(x, skew)) + log_height(skew)


def smaller_tail(x: Array, skew: Array) -> tuple[Array, Array]:
    """The smaller of the two tails at ``x``, and whether that is the upper one."""
    right, far_out, mass = _half(x, skew)
    outer = mass * normal.tail(far_out)
    return jnp.where(outer > 0.5, 1 - outer, outer), right ^ (outer > 0.5)


def log_survival(x: Array, skew: Array) -> Array:
    right, far_out, mass = _half(x, skew)
    log_outer = log(mass) + normal.log_tail(far_out)
    return jnp.where(right, log_outer, log(1 - jnp.exp(jnp.where(right, -1.0, log_outer))))


def quantile(tail: Array, upper: Array | bool, skew: Array) -> Array:
    """The point with this much above it, or below it. Small tails keep their precision."""
    shift, spread = _shift_and_spread(skew)
    right_mass = 1 / (1 + skew**-2)
    right = jnp.where(upper, tail < right_mass, tail > 1 - right_mass)
    outer = jnp.where(right == upper, tail, 1 - tail)
    depth = -normal.upper_quantile(outer * jnp.where(right, 0.5 / right_mass, 0.5 / (1 - right_mass)))
    return (depth * jnp.where(right, -skew, 1 / skew) - shift) / spread


def above(uniform: Array, bound: Array, skew: Array) -> Array:
    """A draw truncated from below, however far out the bound lies."""
    (right, far_out, _), (shift, spread) = _half(bound, skew), _shift_and_spread(skew)
    tail, upper = smaller_tail(bound, skew)
    near = quantile(uniform * jnp.where(upper, tail, 1 - tail), True, skew)
    far = (jnp.sqrt(far_out**2 - 2 * log(uniform) * (1 - 1 / (far_out**2 + 3))) * skew - shift) / spread
    return jnp.maximum(jnp.where(right & (far_out > 30), far, near), bound)
