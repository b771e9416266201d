"""Proposals for log levels, from a segment's own events over exposure and its neighbours' pull.

They do not depend on the levels that they replace. Their noise is logistic: its tails are heavier than
any target's, so that a level left far from its mode by another block cannot get stuck there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

_LOGISTIC_SCALE = 0.585  # the closest logistic to a standard normal


def noise(uniform: Array) -> Array:
    return _LOGISTIC_SCALE * jnp.log(uniform / (1 - uniform))


def noise_density(z: Array) -> tuple[Array, Array]:
    """The density as ``exp(first) * second``, so that several can share one logarithm."""
    size = jnp.abs(z) / _LOGISTIC_SCALE
    return -size, 1 / (_LOGISTIC_SCALE * (1 + jnp.exp(-size)) ** 2)


class Pull(NamedTuple):
    """What acts on one log level: events and exposure, and a normal kernel from its prior."""

    events: Array
    exposure: Array
    mean: Array
    precision: Array


def rough_level(events: Array, exposure: Array, mean: Array, precision: Array) -> Array:
    """Events over exposure, with a normal kernel counted as a few events at its mean."""
    weight = precision + 0.5
    return (events + weight) / (exposure + jnp.where(precision > 0, weight * jnp.exp(-mean), 0.0))


def approximate(pull: Pull) -> tuple[Array, Array]:
    """The mean and precision of a normal approximation, by two Newton steps."""
    mean = jnp.log(rough_level(*pull))
    for _ in range(2):
        expected = pull.exposure * jnp.exp(mean)
        precision = expected + pull.precision
        mean += jnp.minimum((pull.events - expected + pull.precision * (pull.mean - mean)) / precision, 1.0)
    return mean, precision


def independence_step(level: Array, pull: Pull, uniform: Array) -> tuple[Array, Array]:
    """A proposal from the approximation of ``pull``, and its log proposal ratio."""
    mean, precision = approximate(pull)
    root, z = jnp.sqrt(precision), noise(uniform)
    old, new = noise_density((level - mean) * root), noise_density(z)
    return mean + z / root, old[0] - new[0] + jnp.log(old[1] / new[1])


def combine(mean_a: Array, precision_a: Array, mean_b: Array, precision_b: Array) -> tuple[Array, Array]:
    """The mean and precision of a product of two normal kernels, either of which may be flat."""
    precision = precision_a + precision_b
    return (precision_a * mean_a + precision_b * mean_b) / jnp.maximum(precision, 1e-300), precision
