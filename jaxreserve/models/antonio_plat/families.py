"""Families of payment sizes with a mean of 1, and their fit by likelihood with the mean held at the one observed.

Left free, a likelihood gives a payment of 1 as much say as one of a million. A log-normal then answers tiny payments
with vast ones, and the family that fits best can have several times the mean that was paid. Even with
the mean held, tiny payments would set the weight of the tail. So of those it is used only that they were small.

Each family has one parameter, a *spread* that rises with its scatter. A *ratio* is a payment over its group's mean.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special
from scipy.optimize import minimize_scalar

from jaxreserve.arrays import Floats

LEAST_SPREAD = 1e-3  # for a group whose payments are all equal
SMALL_RATIO = 0.1  # below which a payment counts only as small: all those hold under a tenth of the money
LOG_SPREAD_SD = 1.0  # of a prior around a spread of 1, which matters only to a handful of payments
BIN_WIDTH = 0.01  # of log ratios: those in one bin are fitted at their mean, so that a large book costs no more
SEARCH_TOLERANCE = 1e-8  # in the log spread
_TINY = 1e-300  # keeps a logarithm finite


class Family(Protocol):
    """Distributions with a mean of 1, which differ in their spread."""

    most_spread: float

    def log_density(self, log_ratio: Floats, spread: float) -> Floats:
        """Return the log density of log ratios."""

    def chance_below(self, ratio: float, spread: float) -> float:
        """Return the distribution function at a ratio."""

    def log_quantile(self, score: Floats, spread: float) -> Floats:
        """Return the log ratios that have the same tails as these standard normal scores."""


class _LogNormal:
    """The spread is the standard deviation of the logarithm."""

    most_spread = 4.0

    def log_density(self, log_ratio: Floats, spread: float) -> Floats:
        score = log_ratio / spread + spread / 2
        return -(score**2) / 2 - np.log(spread * np.sqrt(2 * np.pi))

    def chance_below(self, ratio: float, spread: float) -> float:
        return float(special.ndtr(np.log(ratio) / spread + spread / 2))

    def log_quantile(self, score: Floats, spread: float) -> Floats:
        return spread * score - spread**2 / 2


class _Gamma:
    """The spread is the coefficient of variation."""

    most_spread = 20.0

    def log_density(self, log_ratio: Floats, spread: float) -> Floats:
        shape = spread**-2
        log_standard = log_ratio + np.log(shape)
        return shape * log_standard - np.exp(log_standard) - special.gammaln(shape)

    def chance_below(self, ratio: float, spread: float) -> float:
        shape = spread**-2
        return float(special.gammainc(shape, shape * ratio))

    def log_quantile(self, score: Floats, spread: float) -> Floats:
        shape = spread**-2
        from_below = special.gammaincinv(shape, special.ndtr(score))
        from_above = special.gammainccinv(shape, special.ndtr(-score))
        return np.log(np.where(score < 0, from_below, from_above) / shape + _TINY)


class _Weibull:
    """The spread is the inverse of the shape."""

    most_spread = 5.0

    def log_density(self, log_ratio: Floats, spread: float) -> Floats:
        log_hazard = (log_ratio + special.gammaln(1 + spread)) / spread  # integrated
        return log_hazard - np.exp(np.minimum(log_hazard, -np.log(_TINY) / 2)) - np.log(spread)

    def chance_below(self, ratio: float, spread: float) -> float:
        hazard = (ratio * special.gamma(1 + spread)) ** (1 / spread)
        return float(-np.expm1(-hazard))

    def log_quantile(self, score: Floats, spread: float) -> Floats:
        hazard = -special.log_ndtr(-score)
        return spread * np.log(hazard) - special.gammaln(1 + spread)


class _Pareto:
    """Of the second kind, which starts at zero. The spread is the inverse of the index."""

    most_spread = 0.5  # beyond which there is no variance, and a mean of draws hardly settles

    def log_density(self, log_ratio: Floats, spread: float) -> Floats:
        index = 1 / spread
        log_standard = log_ratio - np.log(index - 1)
        return np.log(index) + log_standard - (index + 1) * np.logaddexp(0, log_standard)

    def chance_below(self, ratio: float, spread: float) -> float:
        index = 1 / spread
        return float(-np.expm1(-index * np.log1p(ratio / (index - 1))))

    def log_quantile(self, score: Floats, spread: float) -> Floats:
        hazard = -special.log_ndtr(-score)
        return np.log(np.expm1(spread * hazard) * (1 / spread - 1))


FAMILIES: dict[str, Family] = {
    "log-normal": _LogNormal(),
    "gamma": _Gamma(),
    "weibull": _Weibull(),
    "pareto": _Pareto(),
}


class Candidate(NamedTuple):
    """One family's fit to a group of payments.

    Attributes:
        family: Its name.
        spread: Its parameter.
        log_likelihood: That of the payments, in the unit that they were given in.
    """

    family: str
    spread: float
    log_likelihood: float


def fit_families(amounts: Floats, families: Sequence[str]) -> list[Candidate]:
    """Fit each family's spread by likelihood, with its mean held at the mean of the amounts.

    Args:
        amounts: One group's payments, all positive.
        families: The names of those to fit.

    Returns:
        The fits, in the same order. Each has two parameters, so their likelihoods can be compared as they are.
    """
    is_small = amounts < SMALL_RATIO * amounts.mean()
    small_count = is_small.sum()
    log_ratio = np.log(amounts[~is_small] / amounts.mean())
    _, bins, counts = np.unique(np.round(log_ratio / BIN_WIDTH), return_inverse=True, return_counts=True)
    binned = np.bincount(bins, log_ratio) / counts
    log_jacobian = -np.log(amounts[~is_small]).sum()

    def fit(name: str) -> Candidate:
        family = FAMILIES[name]

        def log_likelihood(log_spread: float) -> float:
            spread = np.exp(log_spread)
            of_small = small_count * np.log(family.chance_below(SMALL_RATIO, spread) + _TINY)
            return float(of_small + counts @ family.log_density(binned, spread))

        search = minimize_scalar(
            lambda log_spread: (log_spread / LOG_SPREAD_SD) ** 2 / 2 - log_likelihood(log_spread),
            bounds=np.log([LEAST_SPREAD, family.most_spread]),
            method="bounded",
            options={"xatol": SEARCH_TOLERANCE},
        )
        return Candidate(name, float(np.exp(search.x)), log_likelihood(search.x) + log_jacobian)

    return [fit(name) for name in families]
