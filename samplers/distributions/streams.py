"""Uniform and normal numbers from a JAX key, by SplitMix64 (Steele, Lea and Flood, 2014).

On CPU each call of JAX's own generator compiles to a loop of its own, and costs about ten times more
per number. These are a few integer operations that fuse into whatever uses them. They need 64-bit mode.
"""

import math
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array

from samplers.distributions import checks

Key: TypeAlias = Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # the generator's increment: 2 ** 64 over the golden ratio
_SPLIT_DOMAIN = np.uint64(0xD1B54A32D192ED03)  # keeps a key's children apart from its own numbers
_BITS_OF_ONE = np.uint64(0x3FF0000000000000)  # the float 1.0, whose mantissa is empty
_SIGN_AND_EXPONENT = np.uint64(12)  # bits of a 64-bit float that are not its mantissa
_WORD = np.uint64(32)  # bits in each of the two words of a JAX key
_WHOLE = checks.Rule("a whole number", lambda x: x % 1 == 0)


def _mix(z: Array) -> Array:
    """SplitMix64's output function, with its published constants."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _seed(key: Key) -> Array:
    """The generator's starting state for a key."""
    checks.require_64_bits()
    words = random.key_data(key).astype(jnp.uint64)
    if words.ndim != 1:
        raise ValueError(f"key must be one key, not an array of shape {words.shape[:-1]}. Map over keys with vmap.")
    return _mix((words[0] << _WORD) | words[1])


def fold_in(key: Key, number: Array | int) -> Key:
    """Derive an independent key for each whole number.

    Args:
        key: The parent key.
        number: A whole number, or an array of them.

    Returns:
        A key, or an array of keys with the shape of ``number``.
    """
    seed = _seed(key)
    checks.require("number", number, _WHOLE)
    counter = jnp.asarray(number).astype(jnp.uint64)
    bits = _mix((seed ^ _SPLIT_DOMAIN) + _GOLDEN * counter)
    words = jnp.stack([bits >> _WORD, bits], axis=-1).astype(jnp.uint32)
    return random.wrap_key_data(words, impl="threefry2x32")


def split(key: Key, count: int = 2) -> Key:
    """Derive an array of ``count`` independent keys. They are those that ``fold_in`` gives for 0, 1, 2 and so on.

    Args:
        key: One parent key.
        count: How many keys to derive.

    Returns:
        Keys, shaped (count,).

    Raises:
        TypeError: If ``count`` is not a whole number.
        ValueError: If ``count`` is negative, or ``key`` is an array of keys.
        RuntimeError: If JAX is not in 64-bit mode.
    """
    checks.require_count("count", count, least=0)
    return fold_in(key, jnp.arange(count))


def uniform(key: Key, shape: tuple[int, ...] = ()) -> Array:
    """Draw an array of uniform numbers strictly between 0 and 1, with 52 random bits each.

    Args:
        key: One random key.
        shape: The shape of the result. By default it is a scalar.

    Returns:
        Independent 64-bit floats of that shape.

    Raises:
        ValueError: If ``key`` is an array of keys.
        RuntimeError: If JAX is not in 64-bit mode.
    """
    seed = _seed(key)
    counter = lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)
    bits = _mix(seed + _GOLDEN * (counter + np.uint64(1)))
    mantissa = bits >> _SIGN_AND_EXPONENT
    one_to_two = lax.bitcast_convert_type(mantissa | _BITS_OF_ONE, jnp.float64)
    return one_to_two - (1 - 2.0**-53)  # half a step short of 1, so that neither end is reached


def normal(key: Key, shape: tuple[int, ...] = ()) -> Array:
    """Draw an array of standard normal numbers, by the Box-Muller transform.

    Args:
        key: One random key.
        shape: The shape of the result. By default it is a scalar.

    Returns:
        Independent 64-bit floats of that shape.

    Raises:
        ValueError: If ``key`` is an array of keys.
        RuntimeError: If JAX is not in 64-bit mode.
    """
    radius_uniform, angle_uniform = uniform(key, (2, *shape))
    radius = jnp.sqrt(-2 * jnp.log(radius_uniform))
    return radius * jnp.cos(2 * jnp.pi * angle_uniform)
