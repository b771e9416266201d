"""Proposals for log levels, from a segment's events over its exposure and from the levels of its neighbours.

They do not depend on the levels that they replace. Their noise is logistic: its tails are heavier than
any target's, so that a level left far from its mode by another block cannot get stuck there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from samplers.arrays import Numeric

MAX_NEWTON_RISE = 1.0  # in log level: from below, a Newton step on an exponential overshoots
_NEWTON_STEPS = 2
_LOGISTIC_SCALE = 0.585  # the closest logistic to a standard normal
_EXTRA_EVENTS = 0.5  # keep the rough level of a segment with no events above zero
_LEAST_PRECISION = 1e-300  # gives two flat kernels a mean of zero, and not NaN


def noise(uniform: Array) -> Array:
    """Turn uniform numbers into logistic noise that is close to standard normal.

    Args:
        uniform: Numbers strictly between 0 and 1, of any shape.

    Returns:
        Logistic numbers with a mean of zero and a scale of 0.585, in the same shape.
    """
    return _LOGISTIC_SCALE * jnp.log(uniform / (1 - uniform))


class NoiseDensity(NamedTuple):
    """A density written as ``exp(exponent) * factor``, so that several can share one logarithm."""

    exponent: Array
    factor: Array


def noise_density(z: Array) -> NoiseDensity:
    """Return the density of ``noise`` at ``z``.

    Args:
        z: Values of the noise, of any shape.

    Returns:
        The normalised density at each, as an exponent and a factor of that shape.
    """
    distance = jnp.abs(z) / _LOGISTIC_SCALE
    factor = 1 / (_LOGISTIC_SCALE * (1 + jnp.exp(-distance)) ** 2)
    return NoiseDensity(-distance, factor)


class Conditional(NamedTuple):
    """The outline of a log level's full conditional: a Poisson likelihood times a normal kernel.

    Attributes:
        events: The segment's events, with any that its prior adds.
        exposure: The segment's exposure, with any that its prior adds.
        mean: The mean of the normal kernel.
        precision: Its precision, which is zero where it is flat.
    """

    events: Array
    exposure: Array
    mean: Array
    precision: Array


def rough_level(conditional: Conditional) -> Array:
    """Return events over exposure, with the normal kernel counted as a few events at its mean.

    Args:
        conditional: The outline of each level's full conditional.

    Returns:
        A level for each, and not its log. Half an event is added, so that a segment with none stays above zero.
    """
    prior_events = conditional.precision + _EXTRA_EVENTS
    prior_exposure = jnp.where(conditional.precision > 0, prior_events * jnp.exp(-conditional.mean), 0.0)
    return (conditional.events + prior_events) / (conditional.exposure + prior_exposure)


def _normal_approximation(conditional: Conditional) -> tuple[Array, Array]:
    """The mean and precision of a normal near the conditional, by Newton's method."""
    mean = jnp.log(rough_level(conditional))
    for _ in range(_NEWTON_STEPS):
        expected = conditional.exposure * jnp.exp(mean)
        precision = expected + conditional.precision
        gradient = conditional.events - expected + conditional.precision * (conditional.mean - mean)
        mean += jnp.minimum(gradient / precision, MAX_NEWTON_RISE)
    return mean, precision


def independence_step(level: Array, conditional: Conditional, uniform: Array) -> tuple[Array, Array]:
    """Propose log levels from an approximation to their full conditionals.

    Args:
        level: The current log levels, which enter only the ratio.
        conditional: The outline of each level's full conditional.
        uniform: One uniform number for each level.

    Returns:
        The proposed log levels, and ``log q(current) - log q(proposed)`` for each.
    """
    mean, precision = _normal_approximation(conditional)
    root_precision = jnp.sqrt(precision)
    z = noise(uniform)
    old = noise_density((level - mean) * root_precision)
    new = noise_density(z)
    log_proposal_ratio = old.exponent - new.exponent + jnp.log(old.factor / new.factor)
    return mean + z / root_precision, log_proposal_ratio


def combine(mean_a: Array, precision_a: Array, mean_b: Numeric, precision_b: Numeric) -> tuple[Array, Array]:
    """Return the mean and precision of a product of two normal kernels, either of which may be flat.

    Args:
        mean_a: The mean of the first kernel.
        precision_a: Its precision, which is zero where it is flat.
        mean_b: The mean of the second kernel.
        precision_b: Its precision, likewise.

    Returns:
        The mean weighted by precision, and the sum of the precisions. Two flat kernels give zero for both.
    """
    precision = precision_a + precision_b
    weighted_sum = precision_a * mean_a + precision_b * mean_b
    return weighted_sum / jnp.maximum(precision, _LEAST_PRECISION), precision
