"""The skew normal of Fernández and Steel (1998), standardised to a mean of 0 and a variance of 1.

``skew`` is their xi: the right half is a normal stretched by it, and the left half one shrunk by it.
It is positive, and 1 gives the standard normal.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from samplers.distributions import checks, normal
from samplers.distributions.elementary import log

_FAR = 30.0  # standard deviations of the right half; beyond, a share of the tail is close to rounding to zero


class _Half(NamedTuple):
    """Where a point lies among the two half-normals."""

    is_right: Array  # of the mode
    distance: Array  # from the mode, in that half's standard deviations, without a sign
    mass: Array  # twice that half's probability


def _raw_moments(skew: Array) -> tuple[Array, Array]:
    """The mean and standard deviation before standardising, when the mode is at zero."""
    checks.require("skew", skew, checks.POSITIVE, "A skew of 1 gives the normal.")
    mean = (skew - 1 / skew) * math.sqrt(2 / math.pi)
    variance = (1 - 2 / math.pi) * (skew**2 + skew**-2) + 4 / math.pi - 1
    return mean, jnp.sqrt(jnp.where(skew > 0, variance, jnp.nan))


def distance(x: Array, skew: Array) -> Array:
    """Return the signed distance of ``x`` from the mode, in standard deviations of the half that it is in.

    Args:
        x: Points on the standardised scale.
        skew: The skew, which broadcasts against ``x``.

    Returns:
        The distances, which are positive to the right of the mode, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If a skew that is not traced is not positive and finite.
    """
    mean, sd = _raw_moments(skew)
    raw = x * sd + mean
    return raw * jnp.where(raw > 0, 1 / skew, skew)


def half_mass(right: Array, skew: Array) -> Array:
    """Return twice the probability of the right half, or of the left half where ``right`` is false.

    Args:
        right: Whether each half is the one to the right of the mode.
        skew: The skew, which broadcasts against ``right``.

    Returns:
        Numbers between 0 and 2, which are 1 at a skew of 1.
    """
    return jnp.where(right, 2 / (1 + skew**-2), 2 / (1 + skew**2))


def _half(x: Array, skew: Array) -> _Half:
    """Find the half in which each point lies."""
    signed = distance(x, skew)
    is_right = signed > 0
    return _Half(is_right, jnp.abs(signed), half_mass(is_right, skew))


def log_height(skew: Array) -> Array:
    """Return the log of the density at the mode, over the standard normal's density at zero.

    Args:
        skew: Skews of any shape.

    Returns:
        The log ratios, in the same shape. A skew of 1 gives zero.

    Raises:
        ValueError: If a skew that is not traced is not positive and finite.
    """
    _, sd = _raw_moments(skew)
    return lax.optimization_barrier(log(2 * sd / (skew + 1 / skew)))


def log_density(x: Array, skew: Array) -> Array:
    """Return the log density at ``x``.

    Args:
        x: Points on the standardised scale.
        skew: The skew, which broadcasts against ``x``.

    Returns:
        Normalised log densities, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If a skew that is not traced is not positive and finite.
    """
    return normal.log_density(distance(x, skew)) + log_height(skew)


def smaller_tail(x: Array, skew: Array) -> tuple[Array, Array]:
    """Return the smaller of the two tails at ``x``, and whether that is the upper one.

    Args:
        x: Points on the standardised scale.
        skew: The skew, which broadcasts against ``x``.

    Returns:
        Probabilities of at most a half, and flags that are true where they lie above ``x``.

    Raises:
        ValueError: If a skew that is not traced is not positive and finite.
    """
    half = _half(x, skew)
    away_from_mode = half.mass * normal.tail(half.distance)
    is_larger = away_from_mode > 0.5
    return jnp.where(is_larger, 1 - away_from_mode, away_from_mode), half.is_right ^ is_larger


def log_survival(x: Array, skew: Array) -> Array:
    """Return the log of the probability above ``x``, which stays finite far into the upper tail.

    Args:
        x: Points on the standardised scale.
        skew: The skew, which broadcasts against ``x``.

    Returns:
        The log probabilities, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If a skew that is not traced is not positive and finite.
    """
    half = _half(x, skew)
    log_away_from_mode = log(half.mass) + normal.log_tail(half.distance)
    # On the right, the unused branch gets a harmless value, so that its gradient is finite.
    log_below = jnp.where(half.is_right, -1.0, log_away_from_mode)
    return jnp.where(half.is_right, log_away_from_mode, log(1 - jnp.exp(log_below)))


def quantile(tail: Array, upper: Array | bool, skew: Array) -> Array:
    """Return the point that has a given tail. Small tails keep their precision on either side.

    Args:
        tail: The probability beyond the point.
        upper: Whether that probability lies above the point, and not below it.
        skew: The skew.
    """
    mean, sd = _raw_moments(skew)
    checks.require("tail", tail, checks.CHANCE)
    right_mass = 1 / (1 + skew**-2)
    is_right = jnp.where(upper, tail < right_mass, tail > 1 - right_mass)
    away_from_mode = jnp.where(is_right == upper, tail, 1 - tail)
    normal_tail = away_from_mode * jnp.where(is_right, 0.5 / right_mass, 0.5 / (1 - right_mass))
    lower_score = -normal.upper_quantile(normal_tail)
    raw = lower_score * jnp.where(is_right, -skew, 1 / skew)
    return (raw - mean) / sd


def above(uniform: Array, bound: Array, skew: Array) -> Array:
    """Draw numbers that are truncated from below, however far out the bound lies.

    Args:
        uniform: The share of the tail above ``bound`` that is to lie beyond the draw.
        bound: The lower bound.
        skew: The skew.

    Returns:
        The draws, in the shape to which the arguments broadcast.
    """
    checks.require("uniform", uniform, checks.CHANCE)
    half = _half(bound, skew)
    mean, sd = _raw_moments(skew)
    tail, upper = smaller_tail(bound, skew)
    survival = jnp.where(upper, tail, 1 - tail)
    near_draw = quantile(uniform * survival, True, skew)

    # Far out the tail is Rayleigh's, with a correction for its factor 1 / x.
    correction = 1 - 1 / (half.distance**2 + 3)
    far_distance = jnp.sqrt(half.distance**2 - 2 * log(uniform) * correction)
    far_draw = (far_distance * skew - mean) / sd
    is_far = half.is_right & (half.distance > _FAR)
    return jnp.maximum(jnp.where(is_far, far_draw, near_draw), bound)
