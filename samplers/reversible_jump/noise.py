"""A positive parameter of a likelihood that is learned, such as a gamma's shape."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from samplers.arrays import Numeric
from samplers.distributions import checks, streams
from samplers.kernel import Key
from samplers.reversible_jump.levels import Variance

_STEPS = 6  # Metropolis steps in one update, from the scale of the prior down to that of well-informed data
_STEP_IN_SDS = 2.4  # the best length of a random-walk step in one dimension


class _Walk(NamedTuple):
    """The log of the parameter, and its log posterior density."""

    position: Float[Array, ""]
    log_density: Float[Array, ""]


@checks.checked
@checks.learns("value")
class LogNormal(NamedTuple):
    """A positive parameter that is learned under a log-normal prior.

    Attributes:
        value: The current value.
        median: The prior's median.
        spread: The prior's standard deviation of the parameter's log.
    """

    value: Numeric
    median: Numeric
    spread: Numeric = 2.0

    def check(self) -> None:
        """Check those of the fields that are not traced.

        Raises:
            TypeError: If a field is not made of real numbers.
            ValueError: If the value, the median or the spread is not positive and finite.
        """
        for name, value in self._asdict().items():
            checks.require(f"LogNormal's {name}", value, checks.POSITIVE)

    def learn(self, key: Key, log_likelihood: Callable[[Array], Array], observations: Array) -> "LogNormal":
        """Update the parameter by random-walk Metropolis steps in its log, of several lengths.

        Args:
            key: The random key.
            log_likelihood: The log likelihood of a value of the parameter.
            observations: How many observations that has, which sets the shortest step.
        """
        step_key, accept_key = streams.split(key)
        narrowest = jnp.minimum(self.spread, 1 / jnp.sqrt(observations + 1.0))
        lengths = _STEP_IN_SDS * self.spread * (narrowest / self.spread) ** jnp.linspace(0, 1, _STEPS)
        steps = lengths * streams.normal(step_key, (_STEPS,))
        log_uniforms = jnp.log(streams.uniform(accept_key, (_STEPS,)))

        def at(position: Array) -> _Walk:
            log_prior = -0.5 * ((position - jnp.log(self.median)) / self.spread) ** 2
            return _Walk(position, log_likelihood(jnp.exp(position)) + log_prior)

        def step(number: Array, current: _Walk) -> _Walk:
            proposed = at(current.position + steps[number])
            accepted = log_uniforms[number] < proposed.log_density - current.log_density
            return _Walk(*jnp.where(accepted, jnp.array(proposed), jnp.array(current)))

        end = lax.fori_loop(0, _STEPS, step, at(jnp.log(self.value)))
        return self._replace(value=jnp.exp(end.position))


Noise: TypeAlias = Variance | LogNormal
"""A likelihood's learned parameter, with its prior."""
