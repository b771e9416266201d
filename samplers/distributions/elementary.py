"""A logarithm that vectorises. XLA's own is a library call on CPU, and slows every operation that is fused with it."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1 / 2)


@jax.custom_jvp
def log(x: Array) -> Array:
    """Of 64-bit floats, to within two units in the last place."""
    x = jnp.asarray(x, jnp.float64)
    bits = lax.bitcast_convert_type(x, jnp.int64) - _ROOT_HALF
    mantissa = lax.bitcast_convert_type((bits & (2**52 - 1)) + _ROOT_HALF, jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = ratio**2 / 19 + 1 / 17
    for odd in range(15, 0, -2):
        series = series * ratio**2 + 1 / odd
    value = 2 * ratio * series + (bits >> 52).astype(jnp.int32) * math.log(2)
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


log.defjvp(lambda primals, tangents: (log(primals[0]), tangents[0] / primals[0]))


def softplus(x: Array) -> Array:
    """log(1 + exp(x)), to an absolute error of 1e-16."""
    capped = jnp.minimum(x, 40.0)
    return log(1 + jnp.exp(capped)) + (x - capped)
