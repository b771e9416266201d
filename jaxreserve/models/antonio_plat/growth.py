"""How the payments of open claims grow with age, across the late periods that are too thin to have means of their own.

Claims that stay open longest are the dearest. A pooled group's mean is mostly that of its first period, and its future
payments come mostly in later ones. So within a group the mean is in proportion to a power of one plus the age in years.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxreserve.arrays import Floats, Ints
from jaxreserve.models.antonio_plat.cells import FEWEST_PAYMENTS, PERIODS, Groups, are_of_open_claims

POWER_SD = 1.0  # of the prior around no growth: a power of 1 makes payments about proportional to age
LARGEST_POWER = 10.0  # either way, in the search

_LEAST_INFORMATION = 1e-9  # of the total paid: with less, the payments are all of one age


class Growth(NamedTuple):
    """The fitted growth.

    Attributes:
        log_age: By cell, what the power multiplies. It stops rising at the oldest age at which an open claim has
            paid, and is 0 for the payments of closed claims.
        power: Its estimate.
        error: The standard error of that.
    """

    log_age: Floats
    power: float
    error: float


def _fit_power(line: Ints, log_age: Floats, amount: Floats, claim: Ints) -> tuple[float, float]:
    """Estimate the power and its error, weighing payments by their size. Each line has a level of its own."""
    _, line = np.unique(line, return_inverse=True)
    paid = np.bincount(line, amount)

    def fitted_and_centred(power: float) -> tuple[Floats, Floats]:
        """Each payment's mean; and its log age, less the average of its line's money."""
        growth = np.exp(power * log_age)
        fitted = growth * (paid / np.bincount(line, growth))[line]
        return fitted, log_age - (np.bincount(line, fitted * log_age) / paid)[line]

    def score(power: float) -> float:
        return float(amount @ fitted_and_centred(power)[1])

    least = _LEAST_INFORMATION * amount.sum()
    if score(-LARGEST_POWER) <= least or score(LARGEST_POWER) >= -least:
        return 0.0, POWER_SD
    power = brentq(score, -LARGEST_POWER, LARGEST_POWER)
    fitted, centred = fitted_and_centred(power)
    by_claim = np.bincount(claim, (amount - fitted) * centred)
    variance = (by_claim @ by_claim) / (fitted @ centred**2) ** 2

    credibility = POWER_SD**2 / (POWER_SD**2 + variance)
    return credibility * power, float(np.sqrt(credibility * variance))


def fit_growth(groups: Groups, years_per_period: float) -> Growth:
    """Fit one power to the payments of open claims, in all coverages.

    The first period is left out. It holds the claims that settle at once, which say nothing of those that go on.

    Args:
        groups: The book's payments.
        years_per_period: The length of a development period.
    """
    cells = np.arange(len(groups.of_cell))
    line, period = np.divmod(groups.cell, PERIODS)  # a line is a coverage and a kind
    ages = (cells % PERIODS + 0.5) * years_per_period
    is_open = are_of_open_claims(groups.cell)
    oldest = (period[is_open].max(initial=0) + 0.5) * years_per_period
    log_age = np.log1p(np.minimum(ages, oldest)) * are_of_open_claims(cells)

    used = is_open & (period > 0)
    if used.sum() < FEWEST_PAYMENTS:
        return Growth(log_age, 0.0, POWER_SD)
    return Growth(log_age, *_fit_power(line[used], log_age[groups.cell[used]], groups.amount[used], groups.claim[used]))
