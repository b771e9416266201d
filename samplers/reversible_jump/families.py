"""The built-in likelihoods: normal, Poisson, binomial, negative binomial and gamma.

In all of them, observations are an array with a number for each cell, or with a row of several for each cell, and NaN
marks one that is missing. Or they are a flat list, with ``cell`` for each one's cell and ``cells`` for the size of the
grid. Every other array is one number, one for each row, or one for each observation.

Data that are computed within a sweep cannot raise an error. If they break a rule, the function becomes NaN.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln, xlogy
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from samplers.arrays import Floats, Numeric, Tensor
from samplers.distributions import checks
from samplers.kernel import Key
from samplers.reversible_jump.levels import Variance
from samplers.reversible_jump.likelihood import BuiltIn
from samplers.reversible_jump.noise import LogNormal, Noise
from samplers.reversible_jump.step_function import poisson_terms
from samplers.reversible_jump.sufficient import Family, Quadratic

_COUNT = checks.Rule("a whole number from 0", lambda x: (x >= 0) & (x % 1 == 0))
_EXTRA_EVENTS = 0.5  # keep the rough level of a segment with no events finite
_MEDIAN_CHI_SQUARED = 0.455  # with one degree of freedom
_VARIANCE_DEGREES = 1.0  # the default prior on a normal variance is worth one observation
_SIZE_MEDIAN = 10.0  # of the default prior on a negative binomial's size: a 30% spread between cells' rates
_SIZE_SPREAD = 2.5  # in the log of that size, which reaches from very clumped counts to nearly Poisson ones


def _ratio(total: Array, size: Array) -> Array:
    """A total over its size, or 1 where there is nothing."""
    return jnp.where(size > 0, total / jnp.where(size > 0, size, 1.0), 1.0)


def _log_rate(events: Array, exposure: Array) -> Array:
    """A finite log of events over exposure."""
    return jnp.log(_ratio(events + _EXTRA_EVENTS, exposure))


def _none_without(exposure: Tensor) -> checks.Rule:
    """The rule that events need exposure."""
    return checks.Rule("zero where there is no exposure", lambda x: (x == 0) | (exposure > 0))


def _rough_variance(likelihood: "NormalLikelihood | GammaLikelihood", values: Floats) -> float:
    """The variance at weight 1, from the median second difference, which neither jumps nor trends disturb much."""
    weights = np.broadcast_to(likelihood.weights, values.shape)
    order = slice(None) if likelihood.cell is None else np.argsort(likelihood.cell, kind="stable")
    kept = (~np.isnan(values) & (weights > 0))[order]
    series = values[order][kept]
    if series.size < 3:
        raise ValueError(f"{series.size} observations are too few to choose a prior on the noise. Pass one as noise.")
    squares = np.diff(series, 2) ** 2 / np.convolve(1 / weights[order][kept], [1, 4, 1], "valid")
    return float(np.median(squares) / _MEDIAN_CHI_SQUARED or squares.mean() or series.var() or 1.0)


class NormalLikelihood(BuiltIn):
    """Normal observations, whose mean is the level and whose variance is ``variance / weights``.

    Args:
        values: The observations: a number or a row for each cell, with NaN where one is missing.
        variance: The known variance, common or by observation. By default one common variance is learned, under a
            ``Variance`` or a ``LogNormal``.
        weights: Each observation's relative precision, such as the number of values that it is the mean of. One
            of weight zero is missing.
        cell: Each row's cell, if there is not one row for each cell.
        cells: The number of cells, with ``cell``.

    Raises:
        ValueError: If a value is infinite, a variance not positive or a weight negative, or the shapes do not agree.
    """

    variance: Tensor | None
    weights: Tensor

    level_is_log = False
    _observed = ("values", checks.FINITE)
    _rules = {"variance": checks.POSITIVE, "weights": checks.NOT_NEGATIVE}
    _learnable = "variance"
    _noise_kinds = (Variance, LogNormal)

    def __init__(
        self,
        values: ArrayLike,
        *,
        variance: ArrayLike | None = None,
        weights: ArrayLike = 1.0,
        cell: ArrayLike | None = None,
        cells: int | None = None,
    ) -> None:
        self._store(values, cell, cells, variance=variance, weights=weights)

    def _present(self) -> Bool[Array, "rows ..."]:
        return super()._present() & (self.weights > 0)

    def _log_density(self, level: Array, noise: Numeric | None) -> Array:
        precision = self.weights / self._parameter(noise)
        return 0.5 * (jnp.log(precision / (2 * jnp.pi)) - precision * (self.observed - level) ** 2)

    def family(self, noise: Numeric | None) -> Family:
        """Return the weighted sums. A learned variance stays outside them, so that all chains can share them.

        Args:
            noise: The current variance if it is learned. Otherwise it is ignored.

        Returns:
            A quadratic family. A cell's ``size`` is the sum of its weights, each divided by its variance if that is
            known. Its ``total`` is the sum, so weighted, of its observations less the weighted mean of all cells.

        Raises:
            ValueError: If the variance is learned and ``noise`` is None.
        """
        weights = self.weights if self.variance is None else self.weights / self.variance
        precision = 1 / self._parameter(noise) if self.variance is None else 1.0
        size = self._sum(weights)
        centre = _ratio(jnp.sum(self._sum(weights * self.observed)), jnp.sum(size))

        def log_terms(level: Array, total: Array, size: Array) -> Array:
            offset = level - centre
            return precision * offset * (total - size * offset / 2)

        def rough_level(total: Array, size: Array) -> Array:
            return centre + _ratio(total, size)

        total = self._sum(weights * (self.observed - centre))
        return Family(total, size, log_terms, rough_level, Quadratic(centre, precision))

    def default_noise(self) -> Noise | None:
        """Return a variance whose prior is worth one observation, at the scatter between neighbours.

        Returns:
            A ``Variance`` with one degree of freedom, whose value and scale come from the observations' second
            differences. It is None if the variance is known.

        Raises:
            ValueError: If the variance is learned from fewer than three observations.
        """
        if self.variance is not None:
            return None
        variance = _rough_variance(self, np.asarray(self.observed))
        return Variance(variance, _VARIANCE_DEGREES, variance)

    def learn(self, key: Key, noise: Noise, values: Float[Array, "cells"]) -> Noise:
        """Update the variance: under a ``Variance``, by a draw from its full conditional.

        Args:
            key: The random key.
            noise: The current variance with its prior. Under a ``LogNormal`` it takes Metropolis steps.
            values: The mean in each cell, shaped (cells,).

        Returns:
            A record of the same kind, with its new ``value``.
        """
        if not isinstance(noise, Variance):
            return super().learn(key, noise, values)
        level = jnp.expand_dims(self._by_row(values), range(1, self.observed.ndim))
        squares = jnp.sum(self._sum(self.weights * (self.observed - level) ** 2))
        return noise.learn_from_squares(key, squares, self.observations())

    def means(self, values: Floats) -> Floats:
        """Return the values as they are.

        Args:
            values: Levels of any shape, which for normal data are means already.

        Returns:
            The same array, in the units of the observations.
        """
        return values


class PoissonLikelihood(BuiltIn):
    """Poisson counts, whose mean is their exposure times the exponential of the level.

    Args:
        events: The counts: a number or a row for each cell, with NaN where one is missing.
        exposure: Each count's exposure.
        cell: Each row's cell, if there is not one row for each cell.
        cells: The number of cells, with ``cell``.

    Raises:
        ValueError: If a count is negative, not whole or without exposure, or the shapes do not agree.
    """

    exposure: Tensor

    _observed = ("events", _COUNT)
    _rules = {"exposure": checks.NOT_NEGATIVE}

    def __init__(
        self, events: ArrayLike, exposure: ArrayLike = 1.0, *, cell: ArrayLike | None = None, cells: int | None = None
    ) -> None:
        self._store(events, cell, cells, exposure=exposure)

    def _joint_rule(self) -> checks.Rule:
        return _none_without(self.exposure)

    def _log_density(self, level: Array, noise: Numeric | None) -> Array:
        constant = xlogy(self.observed, self.exposure) - gammaln(self.observed + 1)
        return poisson_terms(level, self.observed, self.exposure) + constant

    def family(self, noise: Numeric | None) -> Family:
        """Return each cell's events and exposure.

        Args:
            noise: It is ignored, as there is no parameter to learn.

        Returns:
            A family whose ``total`` is the events and whose ``size`` is the exposure, both shaped (cells,). Missing
            counts add to neither.
        """
        return Family(self._sum(self.observed), self._sum(self.exposure), poisson_terms, _log_rate)


def _binomial_terms(log_odds: Array, successes: Numeric, trials: Numeric) -> Array:
    """The log likelihood of successes in trials, without the binomial coefficient."""
    return successes * log_odds - trials * jax.nn.softplus(log_odds)


class BinomialLikelihood(BuiltIn):
    """Successes in trials, whose log odds are the level.

    Args:
        successes: The counts: a number or a row for each cell, with NaN where one is missing.
        trials: The number of trials behind each count, which is 1 for outcomes of yes or no.
        cell: Each row's cell, if there is not one row for each cell.
        cells: The number of cells, with ``cell``.

    Raises:
        ValueError: If a count is negative, not whole or more than its trials, or the shapes do not agree.
    """

    trials: Tensor

    level_is_log = False
    _observed = ("successes", _COUNT)
    _rules = {"trials": _COUNT}

    def __init__(
        self, successes: ArrayLike, trials: ArrayLike, *, cell: ArrayLike | None = None, cells: int | None = None
    ) -> None:
        self._store(successes, cell, cells, trials=trials)

    def _joint_rule(self) -> checks.Rule:
        return checks.Rule("at most trials", lambda x: x <= self.trials)

    def _log_density(self, level: Array, noise: Numeric | None) -> Array:
        failures = self.trials - self.observed
        log_choices = gammaln(self.trials + 1) - gammaln(self.observed + 1) - gammaln(failures + 1)
        return _binomial_terms(level, self.observed, self.trials) + log_choices

    def family(self, noise: Numeric | None) -> Family:
        """Return each cell's successes and trials.

        Args:
            noise: It is ignored, as there is no parameter to learn.

        Returns:
            A family whose ``total`` is the successes and whose ``size`` is the trials, both shaped (cells,). Missing
            counts add to neither.
        """

        def rough_level(successes: Array, trials: Array) -> Array:
            return _log_rate(successes, trials - successes + _EXTRA_EVENTS)

        return Family(self._sum(self.observed), self._sum(self.trials), _binomial_terms, rough_level)

    def means(self, values: Floats) -> Floats:
        """Turn log odds into chances.

        Args:
            values: Log odds of any shape, on the host.

        Returns:
            The chances of success in one trial, from 0 to 1, in the same shape.
        """
        return np.exp(-np.logaddexp(0, -values))


class NegativeBinomialLikelihood(BuiltIn):
    """Counts whose mean is their exposure times the exponential of the level, with variance ``mean + mean**2 / size``.

    With one size and no exposure, moves read running sums. Otherwise there are no sufficient statistics, and each move
    reads every observation.

    Args:
        events: The counts: a number or a row for each cell, with NaN where one is missing.
        exposure: Each count's exposure, if it is not 1.
        size: The known size, which is one over the dispersion. By default it is learned, under a ``LogNormal``.
        cell: Each row's cell, if there is not one row for each cell.
        cells: The number of cells, with ``cell``.

    Raises:
        ValueError: If a count is negative, not whole or without exposure, a size is not positive, or the shapes do
            not agree.
    """

    exposure: Tensor | None
    size: Tensor | None

    _observed = ("events", _COUNT)
    _rules = {"exposure": checks.NOT_NEGATIVE, "size": checks.POSITIVE}
    _learnable = "size"

    def __init__(
        self,
        events: ArrayLike,
        *,
        exposure: ArrayLike | None = None,
        size: ArrayLike | None = None,
        cell: ArrayLike | None = None,
        cells: int | None = None,
    ) -> None:
        self._store(events, cell, cells, exposure=exposure, size=size)

    def _joint_rule(self) -> checks.Rule | None:
        return None if self.exposure is None else _none_without(self.exposure)

    def _present(self) -> Bool[Array, "rows ..."]:
        return super()._present() & (True if self.exposure is None else self.exposure > 0)

    def _log_density(self, level: Array, noise: Numeric | None) -> Array:
        size = self._parameter(noise)
        log_odds = level + jnp.log((1.0 if self.exposure is None else self.exposure) / size)
        log_choices = -betaln(size, self.observed + 1) - jnp.log(size + self.observed)
        return _binomial_terms(log_odds, self.observed, self.observed + size) + log_choices

    def family(self, noise: Numeric | None) -> Family | None:
        """Return each cell's events and number of counts, where those are sufficient.

        Args:
            noise: The current size if it is learned. Otherwise it is ignored.

        Returns:
            A family whose ``total`` is the events and whose ``size`` is the number of counts, both shaped (cells,). It
            is None if the likelihood was given an exposure, or an array of sizes.

        Raises:
            ValueError: If the size is learned and ``noise`` is None.
        """
        size = self._parameter(noise)
        if self.exposure is not None or size.ndim:
            return None

        def log_terms(level: Array, events: Array, counts: Array) -> Array:
            return _binomial_terms(level - jnp.log(size), events, events + size * counts)

        return Family(self._sum(self.observed), self._sum(1.0), log_terms, _log_rate)

    def guesses(self, noise: Numeric | None) -> Float[Array, "cells"]:
        """Return the log of each cell's events over its exposure.

        Args:
            noise: It is ignored, as the guesses do not depend on the size.

        Returns:
            Log rates, shaped (cells,). Half an event is added to keep each finite, and a cell without exposure has
            zero.
        """
        return _log_rate(self._sum(self.observed), self._sum(1.0 if self.exposure is None else self.exposure))

    def default_noise(self) -> Noise | None:
        """Return a size whose prior reaches from very clumped counts to nearly Poisson ones.

        Returns:
            A ``LogNormal`` that starts at its median of 10 and has a spread of 2.5, or None if the size is known.
        """
        return LogNormal(_SIZE_MEDIAN, _SIZE_MEDIAN, _SIZE_SPREAD) if self.size is None else None


class GammaLikelihood(BuiltIn):
    """Positive observations, whose mean is the exponential of the level and whose shape is ``shape * weights``.

    Args:
        values: The observations: a number or a row for each cell, with NaN where one is missing.
        shape: The known shape, which is one over the squared coefficient of variation. By default it is learned,
            under a ``LogNormal``.
        weights: The number of values that each observation is the mean of. One of weight zero is missing.
        cell: Each row's cell, if there is not one row for each cell.
        cells: The number of cells, with ``cell``.

    Raises:
        ValueError: If a value or a shape is not positive, a weight is negative, or the shapes of arrays do not agree.
    """

    shape: Tensor | None
    weights: Tensor

    _observed = ("values", checks.POSITIVE)
    _rules = {"shape": checks.POSITIVE, "weights": checks.NOT_NEGATIVE}
    _learnable = "shape"

    def __init__(
        self,
        values: ArrayLike,
        *,
        shape: ArrayLike | None = None,
        weights: ArrayLike = 1.0,
        cell: ArrayLike | None = None,
        cells: int | None = None,
    ) -> None:
        self._store(values, cell, cells, shape=shape, weights=weights)

    def _present(self) -> Bool[Array, "rows ..."]:
        return super()._present() & (self.weights > 0)

    def _log_density(self, level: Array, noise: Numeric | None) -> Array:
        shape = self._parameter(noise) * self.weights
        log_value = jnp.log(self.observed)
        return poisson_terms(log_value - level, shape, shape) + shape * jnp.log(shape) - gammaln(shape) - log_value

    def family(self, noise: Numeric | None) -> Family:
        """Return the weighted sums. A learned shape stays outside them, so that all chains can share them.

        Args:
            noise: The current shape if it is learned. Otherwise it is ignored.

        Returns:
            A family whose ``total`` is each cell's weighted sum of observations, and whose ``size`` is its sum of
            weights. A known shape multiplies the weights.

        Raises:
            ValueError: If the shape is learned and ``noise`` is None.
        """
        weights = self.weights if self.shape is None else self.weights * self.shape
        shape = self._parameter(noise) if self.shape is None else 1.0

        def log_terms(level: Array, total: Array, size: Array) -> Array:
            # The level of a slot without data may be anything, and its exponential must not overflow.
            return shape * poisson_terms(jnp.where(size > 0, -level, 0.0), size, jnp.maximum(total, 0.0))

        def rough_level(total: Array, size: Array) -> Array:
            return jnp.log(_ratio(total, jnp.where(total > 0, size, 0.0)))

        return Family(self._sum(weights * self.observed), self._sum(weights), log_terms, rough_level)

    def default_noise(self) -> Noise | None:
        """Return a shape with a wide prior, about what the scatter between neighbours suggests.

        Returns:
            A ``LogNormal`` whose value and median are one over a rough variance of the observations' logs, or None if
            the shape is known.

        Raises:
            ValueError: If the shape is learned from fewer than three observations.
        """
        if self.shape is not None:
            return None
        shape = 1 / _rough_variance(self, np.log(self.observed))
        return LogNormal(shape, shape)
