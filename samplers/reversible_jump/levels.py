"""Priors on the levels of a step function.

A level is on the scale on which the function is stored: the log of an intensity or of a positive mean, the log odds of
a chance, a normal mean as it is, or a slope of any of these. Under Poisson counts, all densities are of log levels.
"""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from samplers.arrays import Numeric
from samplers.distributions import checks, streams
from samplers.distributions.gamma import chi_squared
from samplers.kernel import Key
from samplers.reversible_jump.step_function import StepFunction, poisson_terms

MAX_DEGREES = 16  # of a hyperprior's degrees of freedom, up to this many whole ones are drawn as squares of normals
_LEAST_CHI_SQUARED = 1e-150  # with a small fraction of a degree a draw can round to zero, and is divided by
_BASE_STEP = 4  # the longest step of a log base, in rough standard deviations of its full conditional


@checks.checked
class Normal(NamedTuple):
    """A normal prior on a log level. The default is flat.

    Attributes:
        mean: The mean of the log level.
        precision: One over its variance, or zero for a flat prior.
    """

    mean: Numeric = 0.0
    precision: Numeric = 0.0

    def check(self) -> None:
        """Check those of the fields that are not traced.

        Raises:
            TypeError: If a field is not made of real numbers.
            ValueError: If the mean is not finite, or the precision is negative or not finite.
        """
        checks.require("Normal's mean", self.mean, checks.FINITE)
        checks.require("Normal's precision", self.precision, checks.NOT_NEGATIVE, "It is one over the variance.")

    def log_kernel(self, level: Array) -> Array:
        """Return the log density at a log level, up to a constant.

        Args:
            level: Log levels, which broadcast against the fields.

        Returns:
            ``-precision * (level - mean) ** 2 / 2`` for each, which is zero under a flat prior.
        """
        return (level - self.mean) ** 2 * (-0.5 * self.precision)


class Guide(NamedTuple):
    """A prior's outline, from which proposals are built. A rough one costs speed, never correctness.

    Attributes:
        first: A normal kernel on the first log level.
        coupling: The precision of a step between neighbouring log levels.
        shape: The events that the prior adds to every segment.
        rate: The exposure that the prior adds to every segment.
        each: A normal kernel on every level, or None. Where it is given, likelihoods other than ``Counts`` follow it
            in place of ``shape`` and ``rate``.
    """

    first: Normal = Normal()
    coupling: Numeric = 0.0
    shape: Numeric = 0.0
    rate: Numeric = 0.0
    each: Normal | None = None

    def on_each_level(self) -> Normal:
        """Return a normal kernel for what the prior says of every level by itself. It is flat if that is nothing.

        Returns:
            ``each`` if it is given. Otherwise, if ``shape`` and ``rate`` are both positive, the normal with the mode
            and curvature of the log of that gamma.
        """
        if self.each is not None:
            return self.each
        is_gamma = jnp.logical_and(self.shape > 0, self.rate > 0)
        mode = jnp.log(jnp.where(is_gamma, self.shape, 1.0) / jnp.where(is_gamma, self.rate, 1.0))
        return Normal(mode, jnp.where(is_gamma, self.shape, 0.0))


class LevelPrior(Protocol):
    """A Markov prior on log levels. It is a pytree, and carries its hyperparameters through the chain.

    Any named tuple with these four methods will do. The densities must work element by element on arrays.
    """

    def log_first(self, level: Array) -> Array:
        """Return the log density of the first log level, up to a constant.

        Args:
            level: Values of the first log level, of any shape.

        Returns:
            A log density for each, in the shape of ``level``.
        """

    def log_next(self, previous: Array, level: Array) -> Array:
        """Return the log density of any other log level, given the one before it.

        It must be normalised, as births and deaths add and drop it.

        Args:
            previous: The log levels of the segments before.
            level: The log levels of the segments that follow them.

        Returns:
            A log density for each pair, in the shape to which the arguments broadcast.
        """

    def guide(self) -> Guide:
        """Return the outline of the prior that proposals follow.

        Returns:
            The outline at the current hyperparameters. A rough one costs speed, never correctness.
        """

    def learn(self, key: Key, function: StepFunction) -> Self:
        """Return the prior after a Gibbs or Metropolis update of its hyperparameters, given the function.

        Args:
            key: The random key.
            function: One chain's current step function, of which only the ``used`` slots count.

        Returns:
            A prior of the same class and shapes. One with nothing to learn returns itself.
        """


def check_level_prior(prior: object) -> None:
    """Raise a TypeError unless this has the methods of ``LevelPrior``, and check the values of a built-in prior.

    Args:
        prior: What was given as the prior on levels.

    Raises:
        TypeError: If it lacks one of the four methods, or a field of a built-in prior is of the wrong kind.
        ValueError: If a field of a built-in prior is out of range.
    """
    if not all(hasattr(prior, method) for method in ("log_first", "log_next", "guide", "learn")):
        raise TypeError(
            f"The prior on levels cannot be a {type(prior).__name__}. Use RandomWalk, IndependentNormal, "
            "IndependentGamma, GammaAroundBase, or a named tuple with the methods of LevelPrior."
        )
    if isinstance(prior, RandomWalk | IndependentNormal | IndependentGamma | GammaAroundBase):
        prior.check()


@checks.checked
@checks.learns("value")
class Variance(NamedTuple):
    """A variance that is fixed, or is learned under a scaled inverse chi-squared hyperprior.

    Attributes:
        value: The current variance.
        degrees: The hyperprior's degrees of freedom, whole or not. Zero fixes the variance.
        scale: The hyperprior's scale, which is a guess at the variance.
    """

    value: Numeric
    degrees: Numeric = 0
    scale: Numeric = 1.0

    def check(self) -> None:
        """Check those of the fields that are not traced.

        Raises:
            TypeError: If a field is not made of real numbers.
            ValueError: If the value is not positive, the degrees are negative, or the scale of a learned variance is
                not positive, or if one of those is not finite.
        """
        checks.require("Variance's value", self.value, checks.POSITIVE)
        checks.require("Variance's degrees", self.degrees, checks.NOT_NEGATIVE, "Zero fixes the variance.")
        if checks.is_known(self.degrees):
            fixed = np.asarray(self.degrees) == 0
            positive_if_used = checks.Rule(checks.POSITIVE.wanted, lambda x: fixed | checks.POSITIVE.holds(x))
            checks.require("Variance's scale", self.scale, positive_if_used, "It is a guess at the variance.")

    def _with_draw(self, squares: Array, draw: Array) -> "Variance":
        """The record after a draw, given the residuals' sum of squares and a chi-squared on all the degrees."""
        variance = (self.degrees * self.scale + squares) / jnp.maximum(draw, _LEAST_CHI_SQUARED)
        return self._replace(value=jnp.where(self.degrees == 0, self.value, variance))

    def learn_from_squares(self, key: Key, squares: Float[Array, ""], count: Array) -> "Variance":
        """Do as ``learn`` does, given only the sum of squares of the residuals and their number.

        Args:
            key: The random key.
            squares: The sum of squares of normal residuals that have a mean of zero and this variance.
            count: How many residuals are in that sum.

        Returns:
            The record with its new ``value``, or with the same one if it is fixed.
        """
        return self._with_draw(squares, chi_squared(key, self.degrees + count))

    def learn(self, key: Key, residuals: Float[Array, "n"], used: Bool[Array, "n"]) -> "Variance":
        """Draw the variance from its full conditional.

        Args:
            key: The random key.
            residuals: Normal variables that have a mean of zero and this variance.
            used: Which of the residuals count. The rest are padding.

        Returns:
            The record with its new ``value``, or with the same one if it is fixed.
        """
        # A sum of squares is far cheaper than a gamma draw, which is left with only the degrees that it cannot cover.
        whole_degrees = jnp.minimum(jnp.floor(self.degrees), MAX_DEGREES)
        normals = streams.normal(key, (residuals.size + MAX_DEGREES,))
        counted = jnp.arange(normals.size) < whole_degrees + used.sum()
        draw = jnp.sum(jnp.where(counted, normals**2, 0)) + chi_squared(key, self.degrees - whole_degrees)
        return self._with_draw(jnp.sum(jnp.where(used, residuals**2, 0)), draw)


@checks.checked
class RandomWalk(NamedTuple):
    """A prior under which log levels take independent normal steps, and so stay near their neighbours.

    This is equation (3.8) of Haastrup and Arjas (1996).

    Attributes:
        first: The prior on the first log level.
        step: The variance of the change in log level at a jump, fixed or learned.
    """

    first: Normal
    step: Variance

    def check(self) -> None:
        """Check the kinds of the fields, and those of their values that are not traced.

        Raises:
            TypeError: If ``first`` has no method ``log_kernel``, as a ``Normal`` has, or ``step`` has no method
                ``learn``, as a ``Variance`` has.
            ValueError: If the ``Normal`` or the ``Variance`` fails its own check.
        """
        if not hasattr(self.first, "log_kernel"):
            raise TypeError(f"RandomWalk's first must be a Normal(mean, precision), not {self.first!r}.")
        if not hasattr(self.step, "learn"):
            raise TypeError(f"RandomWalk's step must be a Variance, such as Variance(0.5), not {self.step!r}.")
        for part in self:
            if isinstance(part, Normal | Variance):
                part.check()

    def log_first(self, level: Array) -> Array:
        """Return the normal log density of the first log level, up to a constant.

        Args:
            level: Values of the first log level, of any shape.

        Returns:
            The log kernel of ``first`` at each, which is zero if that prior is flat.
        """
        return self.first.log_kernel(level)

    def log_next(self, previous: Array, level: Array) -> Array:
        """Return the normal log density of the step from ``previous`` to ``level``.

        Args:
            previous: The log levels before the jumps.
            level: The log levels after them.

        Returns:
            Normalised log densities at the current variance of a step, in the shape to which the arguments broadcast.
        """
        variance = self.step.value
        return -0.5 * ((level - previous) ** 2 / variance + jnp.log(2 * jnp.pi * variance))

    def guide(self) -> Guide:
        """Return the outline for proposals, which is exact for this prior.

        Returns:
            A guide with this prior's ``first``, and one over the current variance of a step as its ``coupling``.
        """
        return Guide(first=self.first, coupling=1 / self.step.value)

    def learn(self, key: Key, function: StepFunction) -> "RandomWalk":
        """Draw the variance of the steps, given the steps that the function takes.

        Args:
            key: The random key.
            function: One chain's current step function. Its padding does not count.

        Returns:
            The prior with a new ``step.value``, or with the same one if the variance is fixed.
        """
        steps = jnp.diff(function.log_level)
        return self._replace(step=self.step.learn(key, steps, function.used[1:]))


@checks.checked
class IndependentNormal(NamedTuple):
    """A prior under which the levels are independent normal variables.

    Attributes:
        mean: Their mean.
        precision: One over their variance. It cannot be zero: a flat prior would decide the number of jumps.
    """

    mean: Numeric
    precision: Numeric

    def check(self) -> None:
        """Check those of the fields that are not traced.

        Raises:
            TypeError: If a field is not made of real numbers.
            ValueError: If the mean is not finite, or the precision is not positive and finite.
        """
        checks.require("IndependentNormal's mean", self.mean, checks.FINITE)
        checks.require("IndependentNormal's precision", self.precision, checks.POSITIVE, "It is one over the variance.")

    def log_first(self, level: Array) -> Array:
        """Return the log density of a level.

        Args:
            level: Levels of any shape, on the scale on which the function is stored.

        Returns:
            Normalised normal log densities, in the shape of ``level``.
        """
        return 0.5 * (jnp.log(self.precision / (2 * jnp.pi)) - self.precision * (level - self.mean) ** 2)

    def log_next(self, previous: Array, level: Array) -> Array:
        """Return the log density of a level, which does not depend on the one before it.

        Args:
            previous: The levels before, which are ignored.
            level: Levels of any shape, on the scale on which the function is stored.

        Returns:
            Normalised normal log densities, in the shape of ``level``.
        """
        return self.log_first(level)

    def guide(self) -> Guide:
        """Return the outline for proposals. For ``Counts``, it is the gamma with the same mode and curvature.

        Returns:
            A guide whose ``each`` is this normal, whose ``shape`` is the precision, and whose ``rate`` is ``precision *
            exp(-mean)``.
        """
        rate = self.precision * jnp.exp(-self.mean)
        return Guide(shape=self.precision, rate=rate, each=Normal(self.mean, self.precision))

    def learn(self, key: Key, function: StepFunction) -> "IndependentNormal":
        """Return the prior as it is, since it has nothing to learn.

        Args:
            key: The random key, which is not used.
            function: The current step function, which is not read.

        Returns:
            This same prior.
        """
        return self


def _log_gamma(level: Array, shape: Numeric, rate: Numeric) -> Array:
    """The log density of the log of a Gamma(shape, rate) variable."""
    return poisson_terms(level, shape, rate) + shape * jnp.log(rate) - gammaln(shape)


@checks.checked
class IndependentGamma(NamedTuple):
    """A prior under which the levels are independent gamma variables, as in Green (1995).

    Attributes:
        shape: The gamma's shape, which acts as events added to every segment.
        rate: Its rate, which acts as exposure added to every segment.
    """

    shape: Numeric
    rate: Numeric

    def check(self) -> None:
        """Check those of the fields that are not traced.

        Raises:
            TypeError: If a field is not made of real numbers.
            ValueError: If the shape or the rate is not positive and finite.
        """
        checks.require("IndependentGamma's shape", self.shape, checks.POSITIVE)
        checks.require("IndependentGamma's rate", self.rate, checks.POSITIVE)

    def log_first(self, level: Array) -> Array:
        """Return the log density of a log level.

        Args:
            level: Log levels of any shape.

        Returns:
            Normalised log densities of the log of a Gamma(shape, rate) variable, Jacobian included, in the shape of
            ``level``.
        """
        return _log_gamma(level, self.shape, self.rate)

    def log_next(self, previous: Array, level: Array) -> Array:
        """Return the log density of a log level, which does not depend on the one before it.

        Args:
            previous: The log levels before, which are ignored.
            level: Log levels of any shape.

        Returns:
            What ``log_first`` gives for ``level``.
        """
        return self.log_first(level)

    def guide(self) -> Guide:
        """Return the outline for proposals, which is exact for this prior.

        Returns:
            A guide that adds ``shape`` events and ``rate`` exposure to every segment.
        """
        return Guide(shape=self.shape, rate=self.rate)

    def learn(self, key: Key, function: StepFunction) -> "IndependentGamma":
        """Return the prior as it is, since it has nothing to learn.

        Args:
            key: The random key, which is not used.
            function: The current step function, which is not read.

        Returns:
            This same prior.
        """
        return self


@checks.checked
@checks.learns("base")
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

    def check(self) -> None:
        """Check those of the fields that are not traced.

        Raises:
            TypeError: If a field is not made of real numbers.
            ValueError: If a field is not finite, ``shape`` or ``base`` is not positive, or ``base_shape`` or
                ``base_rate`` is negative.
        """
        checks.require("GammaAroundBase's shape", self.shape, checks.POSITIVE)
        checks.require("GammaAroundBase's base", self.base, checks.POSITIVE, "It is a level, and not its log.")
        checks.require("GammaAroundBase's base_shape", self.base_shape, checks.NOT_NEGATIVE)
        checks.require("GammaAroundBase's base_rate", self.base_rate, checks.NOT_NEGATIVE)

    def log_first(self, level: Array) -> Array:
        """Return the log density of a log level, given the base.

        Args:
            level: Log levels of any shape.

        Returns:
            Normalised log densities of the log of a Gamma(shape, shape / base) variable, Jacobian included, in the
            shape of ``level``.
        """
        return _log_gamma(level, self.shape, self.shape / self.base)

    def log_next(self, previous: Array, level: Array) -> Array:
        """Return the log density of a log level, which given the base does not depend on the one before it.

        Args:
            previous: The log levels before, which are ignored.
            level: Log levels of any shape.

        Returns:
            What ``log_first`` gives for ``level``.
        """
        return self.log_first(level)

    def guide(self) -> Guide:
        """Return the outline for proposals, which is exact given the base.

        Returns:
            A guide that adds ``shape`` events and ``shape / base`` exposure to every segment.
        """
        return Guide(shape=self.shape, rate=self.shape / self.base)

    def learn(self, key: Key, function: StepFunction) -> "GammaAroundBase":
        """Update the base by one symmetric Metropolis step in its log, given the function's levels.

        Args:
            key: The random key.
            function: One chain's current step function. Its padding does not count.

        Returns:
            The prior with the proposed ``base`` if that was accepted, and otherwise with the same one.
        """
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
    """Return the log prior density of all of a function's log levels, given its jumps, up to a constant.

    Args:
        prior: The prior on levels, at its current hyperparameters.
        function: One chain's step function. Its padding does not count.

    Returns:
        A scalar, which is the first level's term plus a term for each level that follows a jump.
    """
    levels = function.log_level
    later = prior.log_next(levels[:-1], levels[1:])
    return prior.log_first(levels[0]) + jnp.sum(jnp.where(function.used[1:], later, 0))
