"""A logarithm that vectorises. XLA's own is a library call on CPU, and slows every operation that is fused with it."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from samplers.arrays import Numeric
from samplers.distributions import checks

_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1 / 2)
_MANTISSA_BITS = 52
_SOFTPLUS_LINEAR = 40.0  # beyond this, softplus(x) is x in 64 bits


@jax.custom_jvp
def log(x: Numeric) -> Array:
    """Return the natural logarithm of 64-bit floats, to within two units in the last place.

    Args:
        x: A number, or an array of any shape.

    Returns:
        The logarithms, in the same shape. Zero gives minus infinity, and a negative number gives NaN.

    Raises:
        RuntimeError: If JAX is not in 64-bit mode.
    """
    checks.require_64_bits()
    x = jnp.asarray(x, jnp.float64)

    # Write x as mantissa * 2 ** exponent, with the mantissa between sqrt(1 / 2) and sqrt(2).
    bits = lax.bitcast_convert_type(x, jnp.int64) - _ROOT_HALF
    mantissa = lax.bitcast_convert_type((bits & (2**_MANTISSA_BITS - 1)) + _ROOT_HALF, jnp.float64)
    exponent = (bits >> _MANTISSA_BITS).astype(jnp.int32)

    # log(mantissa) = 2 artanh(ratio) = 2 ratio (1 + ratio ** 2 / 3 + ratio ** 4 / 5 + ...), by Horner's rule.
    ratio = (mantissa - 1) / (mantissa + 1)
    series = ratio**2 / 19 + 1 / 17
    for odd in range(15, 0, -2):
        series = series * ratio**2 + 1 / odd
    value = 2 * ratio * series + exponent * math.log(2)

    if_positive = jnp.where(x < jnp.inf, value, x)
    otherwise = jnp.where(x == 0, -jnp.inf, jnp.nan)
    return jnp.where(x > 0, if_positive, otherwise)


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Operations on bits have no derivative, so it is given."""
    (x,) = primals
    (x_tangent,) = tangents
    return log(x), x_tangent / x


def softplus(x: Numeric) -> Array:
    """Return ``log(1 + exp(x))``, to an absolute error of 1e-16.

    Args:
        x: A number, or an array of any shape.

    Returns:
        The values, in the same shape. They do not overflow for large ``x``.

    Raises:
        RuntimeError: If JAX is not in 64-bit mode.
    """
    capped = jnp.minimum(x, _SOFTPLUS_LINEAR)
    return log(1 + jnp.exp(capped)) + (x - capped)
