"""Poisson draws in full precision, and sums of truncated exponential times."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array

from samplers.distributions import streams
from samplers.kernel import Key

_SMALL_RATE = 10.0
_SMALL_TERMS = 48  # leaves out less than 1e-17 of a Poisson(10)


def poisson(key: Key, rate: Array) -> Array:
    """Poisson counts, as floats. JAX's own draw rounds its rate to 32 bits, which inflates the variance.

    Small rates are inverted; large ones use the transformed rejection of Hörmann (1993).
    """
    small_key, large_key = streams.split(key)
    small = jnp.minimum(rate, _SMALL_RATE)

    def add_term(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, term, left = carry
        return count + (left > term), term * small / (k + 1), left - term

    start = (jnp.zeros(rate.shape), jnp.exp(-small), streams.uniform(small_key, rate.shape))
    inverted = lax.fori_loop(0, _SMALL_TERMS, add_term, start)[0]

    large = jnp.maximum(rate, _SMALL_RATE)
    b = 0.931 + 2.53 * jnp.sqrt(large)
    a = -0.059 + 0.02483 * b
    log_large, scale = jnp.log(large), 1.1239 + 1.1328 / (b - 3.4)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, count, done = carry
        u, v = streams.uniform(streams.fold_in(large_key, number), (2, *rate.shape))
        edge = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + large + 0.43)
        log_mass = k * log_large - large - gammaln(jnp.maximum(k, 0) + 1)
        accept = (k >= 0) & (jnp.log(v * scale / (a / edge**2 + b)) <= log_mass)
        return number + 1, jnp.where(done, count, k), done | accept

    settled = ~((rate >= _SMALL_RATE) & jnp.isfinite(rate))
    rejected = lax.while_loop(lambda carry: ~carry[2].all(), attempt, (jnp.int32(0), rate, settled))[1]
    return jnp.where(rate < _SMALL_RATE, inverted, rejected)


def sum_of_event_times(uniform: Array, rate: Array, count: Array) -> Array:
    """The sum of ``count`` exponential times, each known to fall before 1.

    Exact for one time. For more it rescales one time to the sum's exact mean and variance, within its range.
    """
    rate = jnp.maximum(rate, 1e-6)
    chance = -jnp.expm1(-rate)
    time = -jnp.log1p(-uniform * chance) / rate
    mean = 1 / rate - (1 - chance) / chance
    return count * mean + jnp.sqrt(count) * (time - mean)
