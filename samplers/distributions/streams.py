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

Key: TypeAlias = Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SPLIT_DOMAIN = np.uint64(0xD1B54A32D192ED03)  # keeps a key's children apart from its own numbers


def _mix(z: Array) -> Array:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _seed(key: Key) -> Array:
    words = random.key_data(key).astype(jnp.uint64)
    return _mix((words[0] << np.uint64(32)) | words[1])


def fold_in(key: Key, number: Array | int) -> Key:
    """An independent key for each number, or an array of keys for an array of numbers."""
    bits = _mix((_seed(key) ^ _SPLIT_DOMAIN) + _GOLDEN * jnp.asarray(number).astype(jnp.uint64))
    words = jnp.stack([bits >> np.uint64(32), bits], axis=-1).astype(jnp.uint32)
    return random.wrap_key_data(words, impl="threefry2x32")


def split(key: Key, count: int = 2) -> Key:
    return fold_in(key, jnp.arange(count))


def uniform(key: Key, shape: tuple[int, ...] = ()) -> Array:
    """Uniform numbers strictly between 0 and 1."""
    counter = lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)
    mantissa = _mix(_seed(key) + _GOLDEN * (counter + np.uint64(1))) >> np.uint64(12)
    one_to_two = lax.bitcast_convert_type(mantissa | np.uint64(0x3FF0000000000000), jnp.float64)
    return one_to_two - (1 - 2.0**-53)


def normal(key: Key, shape: tuple[int, ...] = ()) -> Array:
    """Standard normal numbers, by the Box-Muller transform."""
    radius, angle = uniform(key, (2, *shape))
    return jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * jnp.pi * angle)
