"""A proposal along the one direction that reports leave almost free.

Reported claims show the shape of the delay within the window of the data, but hardly what share is reported
within it at all: fewer reported, out of more occurring, fits as well. Imputation crawls along this ridge, so
a Metropolis step on the observed likelihood jumps along it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from samplers.reversible_jump.step_function import StepFunction, running_sum, take


def _log_volume(steps: Array, integral: Array, used: Array) -> Array:
    """Log levels per unit of (the shares reported by each jump over the share in the window, that share's logit)."""
    log_reported = jnp.log(-jnp.expm1(-integral[-1]))
    return jnp.sum(jnp.where(used, log_reported + integral - jnp.log(steps), 0.0)) - integral[-1]


def along_ridge(
    hazard: StepFunction, ticks: Float[Array, "cells"], step: Float[Array, ""]
) -> tuple[Float[Array, "levels"], Array, Array]:
    """Add ``step`` to the logit of the share reported within a window, and keep the shape inside it.

    ``ticks`` is how much of the window lies in each cell. Returns the new log levels, the log of the new share
    over the old, and the log Jacobian.
    """
    used = hazard.used
    width = jnp.where(used, jnp.diff(take(running_sum(ticks), hazard.edges)), 1.0)
    steps = jnp.where(used, jnp.exp(hazard.log_level) * width, 0.0)
    integral = running_sum(steps)[1:]
    log_reported = jnp.log(-jnp.expm1(-integral[-1]))
    logit = log_reported + integral[-1] + step
    log_ratio = jax.nn.log_sigmoid(logit) - log_reported
    still_to_report = jnp.exp(-integral) * -jnp.expm1(integral - integral[-1])
    new_integral = -jnp.log(still_to_report * jnp.exp(log_ratio) + jax.nn.sigmoid(-logit))
    new_steps = jnp.diff(new_integral, prepend=0.0)
    levels = jnp.where(used, jnp.log(new_steps / width), hazard.log_level)
    return levels, log_ratio, _log_volume(new_steps, new_integral, used) - _log_volume(steps, integral, used)
