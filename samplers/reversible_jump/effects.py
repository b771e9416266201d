"""A factor on categories, which have no order to jump along: normal effects with a learned spread."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from samplers.arrays import Tensor
from samplers.distributions import checks, streams
from samplers.kernel import Key
from samplers.reversible_jump import proposals
from samplers.reversible_jump.levels import Normal, Variance
from samplers.reversible_jump.step_function import poisson_terms

_STEPS = 2  # Metropolis-Hastings steps for each level in one update


@checks.checked
class Effects(NamedTuple):
    """The effects of one category's levels.

    Attributes:
        value: Each level's log multiplier. Under the prior they are independent normals centred on zero.
        spread: Their variance.
    """

    value: Float[Tensor, "levels"]
    spread: Variance

    def check(self) -> None:
        """Raise an error unless the effects are finite, and their spread is a sound ``Variance``."""
        checks.require("Effects' value", self.value, checks.FINITE)
        checks.require_kind("Effects' spread", self.spread, Variance, "Write Variance(value) for a fixed one.")
        self.spread.check()


def _update_log_rates(key: Key, log_rate: Array, conditional: proposals.Conditional) -> Array:
    """Independence steps on every level's log rate, whose full conditional is exactly ``conditional``."""
    prior = Normal(conditional.mean, conditional.precision)

    def log_likelihood(log_rate: Array) -> Array:
        return poisson_terms(log_rate, conditional.events, conditional.exposure)

    def step(current: Array, uniforms: Array) -> tuple[Array, None]:
        proposal_uniform, accept_uniform = uniforms
        proposed, log_proposal_ratio = proposals.independence_step(current, conditional, proposal_uniform)
        log_likelihood_ratio = log_likelihood(proposed) - log_likelihood(current)
        log_prior_ratio = prior.log_kernel(proposed) - prior.log_kernel(current)
        accepted = jnp.log(accept_uniform) < log_likelihood_ratio + log_prior_ratio + log_proposal_ratio
        return jnp.where(accepted, proposed, current), None

    log_rate, _ = lax.scan(step, log_rate, streams.uniform(key, (_STEPS, 2, log_rate.size)))
    return log_rate


def update_effects(
    key: Key,
    effects: Effects,
    intercept: Float[Array, ""],
    intercept_prior: Normal,
    events: Float[Array, "levels"],
    exposure: Float[Array, "levels"],
) -> tuple[Effects, Float[Array, ""]]:
    """Update each level's whole log rate, and then the intercept and the spread that the levels share.

    Levels with no exposure are integrated out of the last two updates, and drawn afresh from their prior.

    Args:
        key: The random key.
        effects: The current effects.
        intercept: The current intercept. A level's log rate is the intercept plus its effect.
        intercept_prior: The intercept's prior.
        events: The events at each level.
        exposure: The exposure at each level, times every other factor of the intensity.

    Returns:
        The new effects and the new intercept.

    Raises:
        ValueError: If events or exposure are negative, or are not one for each level.
    """
    for name, values in {"events": events, "exposure": exposure}.items():
        checks.require_shape(name, values, np.shape(effects.value), "one for each level")
        checks.require(name, values, checks.NOT_NEGATIVE)
    rate_key, intercept_key, spread_key, unexposed_key = streams.split(key, 4)
    exposed = exposure > 0
    precision = jnp.asarray(1 / effects.spread.value)
    conditional = proposals.Conditional(events, exposure, mean=intercept, precision=precision)
    log_rate = _update_log_rates(rate_key, intercept + effects.value, conditional)

    count = exposed.sum()
    average = jnp.sum(jnp.where(exposed, log_rate, 0)) / jnp.maximum(count, 1)
    intercept_mean, intercept_precision = proposals.combine(
        average, count * precision, intercept_prior.mean, intercept_prior.precision
    )
    intercept = intercept_mean + streams.normal(intercept_key) / jnp.sqrt(intercept_precision)

    deviation = log_rate - intercept
    spread = effects.spread.learn(spread_key, deviation, exposed)
    from_prior = streams.normal(unexposed_key, events.shape) * jnp.sqrt(spread.value)
    return Effects(jnp.where(exposed, deviation, from_prior), spread), intercept
