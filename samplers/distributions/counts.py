"""Poisson draws in full precision, and sums of truncated exponential times."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array

from samplers.arrays import Tensor
from samplers.distributions import checks, streams
from samplers.distributions.streams import Key

_SMALL_RATE = 10.0  # transformed rejection holds from this mean on
_SMALL_TERMS = 48  # leaves out less than 1e-17 of a Poisson(10)
_LEAST_RATE = 1e-6  # per interval; below it times are as good as uniform, and the formula for their mean cancels
_NOT_BELOW_ZERO = checks.Rule("at least 0", lambda x: ~(x < 0))


class _Inversion(NamedTuple):
    """A search along the Poisson probabilities for the one in which a uniform number falls."""

    passed: Array  # how many probabilities the uniform has exceeded
    probability: Array  # the next one
    remainder: Array  # of the uniform


class _Rejection(NamedTuple):
    """Rejection sampling in progress."""

    attempts: Array
    draws: Array
    done: Array


def _by_inversion(key: Key, rate: Array) -> Array:
    """Poisson counts for rates of at most ``_SMALL_RATE``."""

    def add_term(k: Array, search: _Inversion) -> _Inversion:
        return _Inversion(
            passed=search.passed + (search.remainder > search.probability),
            probability=search.probability * rate / (k + 1),
            remainder=search.remainder - search.probability,
        )

    start = _Inversion(jnp.zeros(rate.shape), jnp.exp(-rate), streams.uniform(key, rate.shape))
    return lax.fori_loop(0, _SMALL_TERMS, add_term, start).passed


def _by_rejection(key: Key, rate: Array) -> Array:
    """Algorithm PTRS of Hörmann (1993), with his constants. A rate that is small or not finite comes back as it is."""
    mean = jnp.maximum(rate, _SMALL_RATE)
    log_mean = jnp.log(mean)
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b
    inverse_alpha = 1.1239 + 1.1328 / (b - 3.4)

    def attempt(state: _Rejection) -> _Rejection:
        u, v = streams.uniform(streams.fold_in(key, state.attempts), (2, *rate.shape))
        from_edge = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / from_edge + b) * (u - 0.5) + mean + 0.43)
        log_mass = k * log_mean - mean - gammaln(jnp.maximum(k, 0) + 1)
        log_height = jnp.log(v * inverse_alpha / (a / from_edge**2 + b))
        accepted = (k >= 0) & (log_height <= log_mass)
        return _Rejection(state.attempts + 1, jnp.where(state.done, state.draws, k), state.done | accepted)

    wanted = (rate >= _SMALL_RATE) & jnp.isfinite(rate)
    start = _Rejection(attempts=jnp.int32(0), draws=rate, done=~wanted)
    return lax.while_loop(lambda state: ~state.done.all(), attempt, start).draws


def poisson(key: Key, rate: Array) -> Array:
    """Draw Poisson counts. JAX's own draw rounds its rate to 32 bits, which inflates the variance.

    Small rates are inverted, and large ones use the transformed rejection of Hörmann (1993).

    Args:
        key: The random key.
        rate: The means, in any shape.

    Returns:
        A count for each mean, as a float. A mean that is infinite or NaN comes back as it is.

    Raises:
        ValueError: If a mean is negative. Within a compiled program, its count is NaN.
    """
    small_key, large_key = streams.split(key)
    checks.require("rate", rate, _NOT_BELOW_ZERO)
    rate = jnp.asarray(rate, float)
    rate = jnp.where(rate < 0, jnp.nan, rate)
    small = _by_inversion(small_key, jnp.minimum(rate, _SMALL_RATE))
    large = _by_rejection(large_key, rate)
    return jnp.where(rate < _SMALL_RATE, small, large)


def sum_of_event_times(uniform: Array, rate: Array, count: Tensor) -> Array:
    """Draw the sum of exponential times, each of which is known to fall before 1.

    It is exact for one time. For more it rescales one time to the sum's exact mean and variance, within its range.

    Args:
        uniform: One uniform number for each sum.
        rate: The rate of the exponential times.
        count: How many times each sum has.

    Returns:
        The sums, from 0 to ``count``.
    """
    checks.require_64_bits()
    checks.require("uniform", uniform, checks.CHANCE)
    checks.require("rate", rate, _NOT_BELOW_ZERO)
    checks.require("count", count, checks.NOT_NEGATIVE)
    rate = jnp.maximum(jnp.asarray(rate, float), _LEAST_RATE)
    chance = -jnp.expm1(-rate)
    time = -jnp.log1p(-uniform * chance) / rate
    mean = 1 / rate - (1 - chance) / chance
    return mean * count + jnp.sqrt(count) * (time - mean)
