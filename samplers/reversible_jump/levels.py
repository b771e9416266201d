"""Priors on the levels of a step function. All densities are of log levels."""

from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from samplers.distributions import streams
from samplers.kernel import Key
from samplers.reversible_jump.step_function import StepFunction, poisson_terms

MAX_DEGREES = 16  # of freedom in a variance's hyperprior


class Normal(NamedTuple):
    """A normal distribution. No precision makes it flat."""

    mean: Any = 0.0
    precision: Any = 0.0

    def log_kernel(self, level: Array) -> Array:
        return -0.5 * self.precision * (level - self.mean) ** 2


class Guide(NamedTuple):
    """A prior's outline, from which proposals are built. A rough one costs speed, never correctness."""

    first: Normal = Normal()  # on the first level
    coupling: Any = 0.0  # the precision of a step between neighbours
    shape: Any = 0.0  # events and exposure that the prior adds to every segment
    rate: Any = 0.0


class LevelPrior(Protocol):
    """A Markov prior on levels. It is a pytree, and carries its hyperparameters through the chain."""

    def log_first(self, level: Array) -> Array:
        """The first level's log density, up to a constant."""

    def log_next(self, previous: Array, level: Array) -> Array:
        """Any other level's log density. It must be normalised, as births and deaths add and drop it."""

    def guide(self) -> Guide: ...

    def learn(self, key: Key, function: StepFunction) -> Self:
        """A Gibbs or Metropolis update of the hyperparameters."""


class Variance(NamedTuple):
    """A variance, with a scaled inverse chi-squared hyperprior or, with no degrees of freedom, fixed."""

    value: Any
    degrees: Any = 0  # a whole number up to MAX_DEGREES
    scale: Any = 1.0

    def learn(self, key: Key, residuals: Array, used: Array) -> "Variance":
        # A chi-squared draw as a sum of squares: far cheaper to compile and run than a gamma draw.
        normals = streams.normal(key, (residuals.size + MAX_DEGREES,))
        chi_squared = jnp.sum(jnp.where(jnp.arange(normals.size) < self.degrees + used.sum(), normals**2, 0))
        squares = self.degrees * self.scale + jnp.sum(jnp.where(used, residuals**2, 0))
        return self._replace(value=jnp.where(self.degrees > 0, squares / chi_squared, self.value))


class RandomWalk(NamedTuple):
    """Log levels that take normal steps: Haastrup and Arjas (1996), equation (3.8)."""

    first: Normal
    step: Variance

    def log_first(self, level: Array) -> Array:
        return self.first.log_kernel(level)

    def log_next(self, previous: Array, level: Array) -> Array:
        return -0.5 * ((level - previous) ** 2 / self.step.value + jnp.log(2 * jnp.pi * self.step.value))

    def guide(self) -> Guide:
        return Guide(self.first, 1 / self.step.value)

    def learn(self, key: Key, function: StepFunction) -> "RandomWalk":
        return self._replace(step=self.step.learn(key, jnp.diff(function.log_level), function.used[1:]))


def _log_gamma(level: Array, shape: Any, rate: Any) -> Array:
    return poisson_terms(level, shape, rate) + shape * jnp.log(rate) - gammaln(shape)


class IndependentGamma(NamedTuple):
    """Independent Gamma(shape, rate) levels, as in Green (1995)."""

    shape: Any
    rate: Any

    def log_first(self, level: Array) -> Array:
        return _log_gamma(level, self.shape, self.rate)

    def log_next(self, previous: Array, level: Array) -> Array:
        return self.log_first(level)

    def guide(self) -> Guide:
        return Guide(shape=self.shape, rate=self.rate)

    def learn(self, key: Key, function: StepFunction) -> "IndependentGamma":
        return self


class GammaAroundBase(NamedTuple):
    """Levels that vary around a learned base: Haastrup and Arjas (1996), equation (3.9).

    Each level is the base times a gamma variable of mean one. The base is Gamma(base_shape, base_rate).
    """

    shape: Any
    base: Any
    base_shape: Any
    base_rate: Any

    def log_first(self, level: Array) -> Array:
        return _log_gamma(level, self.shape, self.shape / self.base)

    def log_next(self, previous: Array, level: Array) -> Array:
        return self.log_first(level)

    def guide(self) -> Guide:
        return Guide(shape=self.shape, rate=self.shape / self.base)

    def learn(self, key: Key, function: StepFunction) -> "GammaAroundBase":
        count = self.shape * (function.n_jumps + 1)
        total = self.shape * jnp.sum(jnp.where(function.used, jnp.exp(function.log_level), 0))

        def log_density(log_base: Array) -> Array:
            return poisson_terms(log_base, self.base_shape, self.base_rate) + poisson_terms(-log_base, count, total)

        move, accept = streams.uniform(key, (2,))
        old = jnp.log(self.base)
        new = old + 4 * (2 * move - 1) / jnp.sqrt(count + self.base_shape)
        accepted = jnp.log(accept) < log_density(new) - log_density(old)
        return self._replace(base=jnp.where(accepted, jnp.exp(new), self.base))


def log_prior(prior: LevelPrior, function: StepFunction) -> Array:
    levels = function.log_level
    later = prior.log_next(levels[:-1], levels[1:])
    return prior.log_first(levels[0]) + jnp.sum(jnp.where(function.used[1:], later, 0))
