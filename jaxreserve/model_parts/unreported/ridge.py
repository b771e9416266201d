"""A proposal along the one direction that reports leave almost free.

Reported claims show the shape of the delay within the window of the data, but hardly what share is reported
within it at all: fewer reported, out of more occurring, fits as well. Imputation crawls along this ridge, so
a Metropolis step on the observed likelihood jumps along it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from samplers.reversible_jump.step_function import StepFunction, running_sum, take


class RidgeMove(NamedTuple):
    """A hazard that has been moved along the ridge.

    Attributes:
        log_level: Its new log levels.
        log_share_ratio: The log of the new share that is reported within the window, over the old.
        log_jacobian: That of the map from the old log levels to the new.
    """

    log_level: Float[Array, "levels"]
    log_share_ratio: Float[Array, ""]
    log_jacobian: Float[Array, ""]


def _log_volume(increments: Array, integral: Array, used: Array) -> Array:
    """Return the log volume of log levels per unit of the coordinates in which the move is a plain shift.

    Those are the shares reported by each jump over the share in the window, and the logit of that share.
    """
    log_reported = jnp.log(-jnp.expm1(-integral[-1]))
    by_level = log_reported + integral - jnp.log(increments)
    return jnp.sum(jnp.where(used, by_level, 0.0)) - integral[-1]


def along_ridge(hazard: StepFunction, ticks: Float[Array, "cells"], step: Float[Array, ""]) -> RidgeMove:
    """Change the share that is reported within a window, and keep the shape of the delay inside it.

    Args:
        hazard: The hazard of report, per tick.
        ticks: How much of the window lies in each cell.
        step: What to add to the logit of the share.
    """
    used = hazard.used
    width = jnp.where(used, jnp.diff(take(running_sum(ticks), hazard.edges)), 1.0)
    increments = jnp.where(used, jnp.exp(hazard.log_level) * width, 0.0)
    integral = running_sum(increments)[1:]
    log_reported = jnp.log(-jnp.expm1(-integral[-1]))
    new_logit = log_reported + integral[-1] + step
    log_share_ratio = jax.nn.log_sigmoid(new_logit) - log_reported

    # What is unreported at a jump is reported either later in the window, or beyond it.
    later_in_window = jnp.exp(-integral) * -jnp.expm1(integral - integral[-1])
    new_integral = -jnp.log(later_in_window * jnp.exp(log_share_ratio) + jax.nn.sigmoid(-new_logit))
    new_increments = jnp.diff(new_integral, prepend=0.0)
    return RidgeMove(
        log_level=jnp.where(used, jnp.log(new_increments / width), hazard.log_level),
        log_share_ratio=log_share_ratio,
        log_jacobian=_log_volume(new_increments, new_integral, used) - _log_volume(increments, integral, used),
    )
