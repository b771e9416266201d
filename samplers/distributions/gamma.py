"""Gamma draws, by the rejection method of Marsaglia and Tsang (2000)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from samplers.distributions import streams
from samplers.kernel import Key


def _attempt(key: Key, shape: Array) -> Array:
    """For shapes of at least 1. NaN where rejected, which is under one time in twenty."""
    normal_key, uniform_key = streams.split(key)
    d, z = shape - 1 / 3, lax.optimization_barrier(streams.normal(normal_key, shape.shape))
    cube = (1 + z / jnp.sqrt(9 * d)) ** 3
    accepted = jnp.log(streams.uniform(uniform_key, shape.shape)) < z**2 / 2 + d * (1 - cube + jnp.log(cube))
    return jnp.where(accepted, d * cube, jnp.nan)


def gamma(key: Key, shape: Array) -> Array:
    """Draws of unit scale; zero for a shape of zero. Only the few that are rejected are tried again."""
    first_key, again_key, boost_key = streams.split(key, 3)
    flat = jnp.ravel(shape)
    raised = jnp.where(jnp.isfinite(flat) & (flat >= 0), flat + (flat < 1), 1.0)

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, values = carry
        (waiting,) = jnp.nonzero(jnp.isnan(values), size=flat.size // 16 + 1, fill_value=flat.size)
        tries = _attempt(streams.fold_in(again_key, number), jnp.tile(raised.at[waiting].get(mode="clip"), (4, 1)))
        first = jnp.take_along_axis(tries, jnp.argmax(~jnp.isnan(tries), axis=0)[None], axis=0)[0]
        return number + 1, values.at[waiting].set(first, mode="drop")

    _, values = lax.while_loop(
        lambda carry: jnp.isnan(carry[1]).any(), retry, (jnp.int32(0), _attempt(first_key, raised))
    )
    boost = jnp.exp(jnp.log(streams.uniform(boost_key, flat.shape)) / flat)
    return jnp.where(flat >= 1, values + 0 * flat, jnp.where(flat >= 0, values * boost, jnp.nan)).reshape(shape.shape)
