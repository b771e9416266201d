"""A factor on categories, which have no order to jump along: normal effects with a learned spread."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from samplers.distributions import streams
from samplers.kernel import Key
from samplers.reversible_jump import proposals
from samplers.reversible_jump.levels import Normal, Variance
from samplers.reversible_jump.step_function import poisson_terms


class Effects(NamedTuple):
    value: Any  # (levels,) log multipliers, independent and centred on 0
    spread: Variance


def update_effects(
    key: Key, effects: Effects, intercept: Array, intercept_prior: Normal, events: Array, exposure: Array
) -> tuple[Effects, Array]:
    """Each level's whole log rate, and then the intercept and the spread that they share.

    Levels with no exposure are integrated out of the last two, and drawn afresh.
    """
    keys = streams.split(key, 4)
    seen, precision = exposure > 0, 1 / effects.spread.value
    pull = proposals.Pull(events, exposure, intercept, precision)
    around = Normal(intercept, precision)

    def log_target(level: Array) -> Array:
        return poisson_terms(level, events, exposure) + around.log_kernel(level)

    def step(level: Array, uniform: Array) -> tuple[Array, None]:
        proposed, log_proposal_ratio = proposals.independence_step(level, pull, uniform[0])
        accept = jnp.log(uniform[1]) < log_target(proposed) - log_target(level) + log_proposal_ratio
        return jnp.where(accept, proposed, level), None

    level, _ = lax.scan(step, intercept + effects.value, streams.uniform(keys[0], (2, 2, events.size)))
    count = seen.sum()
    average = jnp.sum(jnp.where(seen, level, 0)) / jnp.maximum(count, 1)
    mean, total_precision = proposals.combine(average, count * precision, *intercept_prior)
    intercept = mean + streams.normal(keys[1]) / jnp.sqrt(total_precision)
    spread = effects.spread.learn(keys[2], level - intercept, seen)
    fresh = streams.normal(keys[3], events.shape) * jnp.sqrt(spread.value)
    return Effects(jnp.where(seen, level - intercept, fresh), spread), intercept
