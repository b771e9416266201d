"""Gamma draws, by the rejection method of Marsaglia and Tsang (2000)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from samplers.arrays import Tensor
from samplers.distributions import streams
from samplers.distributions.streams import Key

_DRAWS_PER_RETRY = 16  # a round has room to retry one draw in this many, which is more than are rejected on average
_TRIES_PER_RETRY = 4  # so that one round is nearly always enough


class _Retries(NamedTuple):
    """The rounds of retries so far, and the draws, which are NaN where every attempt was rejected."""

    rounds: Int[Array, ""]
    draws: Float[Array, "..."]


def _attempt(key: Key, shape: Array) -> Array:
    """One attempt for each shape of at least 1. It is NaN where rejected, which is under one time in twenty."""
    normal_key, uniform_key = streams.split(key)
    d = shape - 1 / 3
    z = lax.optimization_barrier(streams.normal(normal_key, shape.shape))
    cube = (1 + z / jnp.sqrt(9 * d)) ** 3
    log_uniform = jnp.log(streams.uniform(uniform_key, shape.shape))
    log_acceptance = z**2 / 2 + d * (1 - cube + jnp.log(cube))
    return jnp.where(log_uniform < log_acceptance, d * cube, jnp.nan)


def _until_accepted(first_key: Key, retry_key: Key, shape: Float[Array, "n"]) -> Float[Array, "n"]:
    """Draws for shapes of at least 1. Only the few that are rejected are tried again."""
    room = shape.size // _DRAWS_PER_RETRY + 1

    def retry(state: _Retries) -> _Retries:
        (waiting,) = jnp.nonzero(jnp.isnan(state.draws), size=room, fill_value=shape.size)
        shapes = jnp.tile(shape.at[waiting].get(mode="clip"), (_TRIES_PER_RETRY, 1))
        tries = _attempt(streams.fold_in(retry_key, state.rounds), shapes)
        first_accepted = jnp.argmax(~jnp.isnan(tries), axis=0)
        redrawn = jnp.take_along_axis(tries, first_accepted[None], axis=0)[0]
        return _Retries(state.rounds + 1, state.draws.at[waiting].set(redrawn, mode="drop"))

    start = _Retries(jnp.int32(0), _attempt(first_key, shape))
    return lax.while_loop(lambda state: jnp.isnan(state.draws).any(), retry, start).draws


def chi_squared(key: Key, degrees: Float[Tensor, ""]) -> Float[Array, ""]:
    """Draw one chi-squared variable. It compiles to less than ``gamma``, and does no work for zero degrees.

    Args:
        key: The random key.
        degrees: The degrees of freedom, whole or not.

    Returns:
        The draw. It is zero for zero degrees, and NaN for degrees that are negative or not finite.
    """
    shape = jnp.asarray(degrees, float) / 2
    wanted = (shape > 0) & jnp.isfinite(shape)

    def attempt(state: _Retries) -> _Retries:
        attempt_key, shrink_key = streams.split(streams.fold_in(key, state.rounds))
        shrink = jnp.exp(jnp.log(streams.uniform(shrink_key)) / shape)
        return _Retries(state.rounds + 1, 2 * _attempt(attempt_key, shape + 1) * shrink)

    start = _Retries(jnp.int32(0), jnp.where(shape == 0, 0.0, jnp.nan))
    return lax.while_loop(lambda state: wanted & jnp.isnan(state.draws), attempt, start).draws


def gamma(key: Key, shape: Array) -> Array:
    """Draw gamma variables of unit scale.

    Args:
        key: The random key.
        shape: An array of shape parameters.

    Returns:
        A draw for each. It is zero for a shape of zero, and NaN for one that is negative or not finite.
    """
    first_key, retry_key, shrink_key = streams.split(key, 3)
    shape = jnp.asarray(shape, float)
    flat = jnp.ravel(shape)
    valid = jnp.isfinite(flat) & (flat >= 0)

    # For a shape below 1, Gamma(shape) is Gamma(shape + 1) times uniform ** (1 / shape).
    raised = jnp.where(flat < 1, flat + 1, flat)
    draws = _until_accepted(first_key, retry_key, jnp.where(valid, raised, 1.0))
    shrink = jnp.exp(jnp.log(streams.uniform(shrink_key, flat.shape)) / flat)
    draws = jnp.where(flat >= 1, draws, draws * shrink)
    return jnp.where(valid, draws, jnp.nan).reshape(shape.shape)
