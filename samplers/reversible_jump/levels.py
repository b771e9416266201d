"""Priors on the levels of a step function. All densities are of log levels."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from samplers.arrays import Numeric
from samplers.distributions import streams
from samplers.kernel import Key
from samplers.reversible_jump.step_function import StepFunction, poisson_terms

MAX_DEGREES = 16  # of freedom in a variance's hyperprior: each takes one more normal number at every step
_BASE_STEP = 4  # the longest step of a log base, in rough standard deviations of its full conditional


class Normal(NamedTuple):
    """A normal prior on a log level. The default is flat.

    Attributes:
        mean: The mean of the log level.
        precision: One over its variance, or zero for a flat prior.
    """

    mean: Numeric = 0.0
    precision: Numeric = 0.0

    def log_kernel(self, level: Array) -> Array:
        """Return the log density at a log level, up to a constant."""
        return (level - self.mean) ** 2 * (-0.5 * self.precision)


class Guide(NamedTuple):
    """A prior's outline, from which proposals are built. A rough one costs speed, never correctness.

    Attributes:
        first: A normal kernel on the first log level.
        coupling: The precision of a step between neighbouring log levels.
        shape: The events that the prior adds to every segment.
        rate: The exposure that the prior adds to every segment.
    """

    first: Normal = Normal()
    coupling: Numeric = 0.0
    shape: Numeric = 0.0
    rate: Numeric = 0.0


class LevelPrior(Protocol):
    """A Markov prior on log levels. It is a pytree, and carries its hyperparameters through the chain.

    Any named tuple with these four methods will do. The densities must work element by element on arrays.
    """

    def log_first(self, level: Array) -> Array:
        """Return the log density of the first log level, up to a constant."""

    def log_next(self, previous: Array, level: Array) -> Array:
        """Return the log density of any other log level, given the one before it.

        It must be normalised, as births and deaths add and drop it.
        """

    def guide(self) -> Guide:
        """Return the outline of the prior that proposals follow."""

    def learn(self, key: Key, function: StepFunction) -> Self:
        """Return the prior after a Gibbs or Metropolis update of its hyperparameters, given the function."""


class Variance(NamedTuple):
    """A variance that is fixed, or is learned under a scaled inverse chi-squared hyperprior.

    Attributes:
        value: The current variance.
        degrees: The hyperprior's degrees of freedom, a whole number up to ``MAX_DEGREES``. Zero fixes the variance.
        scale: The hyperprior's scale, which is a guess at the variance.
    """

    value: Numeric
    degrees: Numeric = 0
    scale: Numeric = 1.0

    def learn(self, key: Key, residuals: Float[Array, "n"], used: Bool[Array, "n"]) -> "Variance":
        """Draw the variance from its full conditional.

        Args:
            key: The random key.
            residuals: Normal variables that have a mean of zero and this variance.
            used: Which of the residuals count. The rest are padding.

        Returns:
            The record with its new ``value``, or with the same one if it is fixed.
        """
        # A chi-squared draw as a sum of squares: far cheaper to compile and run than a gamma draw.
        normals = streams.normal(key, (residuals.size + MAX_DEGREES,))
        counted = jnp.arange(normals.size) < self.degrees + used.sum()
        chi_squared = jnp.sum(jnp.where(counted, normals**2, 0))
        squares = self.degrees * self.scale + jnp.sum(jnp.where(used, residuals**2, 0))
        return self._replace(value=jnp.where(self.degrees > 0, squares / chi_squared, self.value))


class RandomWalk(NamedTuple):
    """A prior under which log levels take independent normal steps, and so stay near their neighbours.

    This is equation (3.8) of Haastrup and Arjas (1996).

    Attributes:
        first: The prior on the first log level.
        step: The variance of the change in log level at a jump, fixed or learned.
    """

    first: Normal
    step: Variance

    def log_first(self, level: Array) -> Array:
        """Return the normal log density of the first log level, up to a constant."""
        return self.first.log_kernel(level)

    def log_next(self, previous: Array, level: Array) -> Array:
        """Return the normal log density of the step from ``previous`` to ``level``."""
        variance = self.step.value
        return -0.5 * ((level - previous) ** 2 / variance + jnp.log(2 * jnp.pi * variance))

    def guide(self) -> Guide:
        """Return the outline for proposals, which is exact for this prior."""
        return Guide(first=self.first, coupling=1 / self.step.value)

    def learn(self, key: Key, function: StepFunction) -> "RandomWalk":
        """Draw the variance of the steps, given the steps that the function takes."""
        steps = jnp.diff(function.log_level)
        return self._replace(step=self.step.learn(key, steps, function.used[1:]))


def _log_gamma(level: Array, shape: Numeric, rate: Numeric) -> Array:
    """The log density of the log of a Gamma(shape, rate) variable."""
    return poisson_terms(level, shape, rate) + shape * jnp.log(rate) - gammaln(shape)


class IndependentGamma(NamedTuple):
    """A prior under which the levels are independent gamma variables, as in Green (1995).

    Attributes:
        shape: The gamma's shape, which acts as events added to every segment.
        rate: Its rate, which acts as exposure added to every segment.
    """

    shape: Numeric
    rate: Numeric

    def log_first(self, level: Array) -> Array:
        """Return the log density of a log level."""
        return _log_gamma(level, self.shape, self.rate)

    def log_next(self, previous: Array, level: Array) -> Array:
        """Return the log density of a log level, which does not depend on the one before it."""
        return self.log_first(level)

    def guide(self) -> Guide:
        """Return the outline for proposals, which is exact for this prior."""
        return Guide(shape=self.shape, rate=self.rate)

    def learn(self, key: Key, function: StepFunction) -> "IndependentGamma":
        """Return the prior as it is, since it has nothing to learn."""
        return self


class GammaAroundBase(NamedTuple):
    """A stationary prior under which each level is a learned base times a gamma variable of mean one.

    This is equation (3.9) of Haastrup and Arjas (1996).

    Attributes:
        shape: The shape of the gamma variables. The larger it is, the closer the levels keep to the base.
        base: The current base, as a level and not its log.
        base_shape: The shape of the base's gamma hyperprior.
        base_rate: The rate of the base's gamma hyperprior.
    """

    shape: Numeric
    base: Numeric
    base_shape: Numeric
    base_rate: Numeric

    def log_first(self, level: Array) -> Array:
        """Return the log density of a log level, given the base."""
        return _log_gamma(level, self.shape, self.shape / self.base)

    def log_next(self, previous: Array, level: Array) -> Array:
        """Return the log density of a log level, which given the base does not depend on the one before it."""
        return self.log_first(level)

    def guide(self) -> Guide:
        """Return the outline for proposals, which is exact given the base."""
        return Guide(shape=self.shape, rate=self.shape / self.base)

    def learn(self, key: Key, function: StepFunction) -> "GammaAroundBase":
        """Update the base by one symmetric Metropolis step in its log, given the function's levels."""
        levels = jnp.where(function.used, jnp.exp(function.log_level), 0)
        total_shape = self.shape * (function.n_jumps + 1)
        scaled_total = self.shape * jnp.sum(levels)

        def log_likelihood(log_base: Array) -> Array:
            return poisson_terms(-log_base, total_shape, scaled_total)

        def log_hyperprior(log_base: Array) -> Array:
            return poisson_terms(log_base, self.base_shape, self.base_rate)

        step_uniform, accept_uniform = streams.uniform(key, (2,))
        old = jnp.log(self.base)
        new = old + _BASE_STEP * (2 * step_uniform - 1) / jnp.sqrt(total_shape + self.base_shape)
        log_likelihood_ratio = log_likelihood(new) - log_likelihood(old)
        log_prior_ratio = log_hyperprior(new) - log_hyperprior(old)
        accepted = jnp.log(accept_uniform) < log_likelihood_ratio + log_prior_ratio
        return self._replace(base=jnp.where(accepted, jnp.exp(new), self.base))


def log_prior(prior: LevelPrior, function: StepFunction) -> Float[Array, ""]:
    """Return the log prior density of all of a function's log levels, given its jumps, up to a constant."""
    levels = function.log_level
    later = prior.log_next(levels[:-1], levels[1:])
    return prior.log_first(levels[0]) + jnp.sum(jnp.where(function.used[1:], later, 0))
