"""Short-tailed property claims, whose reserve is largely for claims that are not yet reported.

A claim's cost has nothing to do with its delay or its life. It is declined, or paid at once in cash, or repaired with a
deposit and a balance.
"""

from dataclasses import dataclass

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.synthetic.book import SyntheticBook
from jaxreserve.synthetic.timeline import VALUATION, YEAR, claims_on, past_times, payments_on

YEARS = 6  # of cover
USUAL_DELAY = 90 / YEAR  # the mean time to a report
DELAY_CHANGE_TIME = -2.0

_DECLINED = 0.1  # of claims
_REPAIRED = 0.5  # of the others
_LONGEST_DELAY = 50.0  # years; no claim takes so long


@dataclass(frozen=True)
class PropertyDamage:
    """A generator of books, to be called with a number of claims and a NumPy generator.

    Times are in years from the valuation.

    Attributes:
        delay_shape: The shape of the gamma law of reporting delays.
        later_delay: The mean delay of claims that occur in the last two years, over that of earlier ones.
        intake: Pairs of a time and the speed, from then, at which all waiting claims move towards their report.
        price_shock: The start and the end of a time in which prices rise, and the factor by which they do.
        repair_time: The mean time from a repair's deposit to its balance.
    """

    delay_shape: float = 1.0
    later_delay: float = 1.0
    intake: tuple[tuple[float, float], ...] = ()
    price_shock: tuple[float, float, float] = (0.0, 1.0, 1.0)
    repair_time: float = 0.3

    def _reported(self, rng: np.random.Generator, occurred: Floats) -> Floats:
        mean_delay = USUAL_DELAY * np.where(occurred > DELAY_CHANGE_TIME, self.later_delay, 1.0)
        delay = mean_delay * rng.gamma(self.delay_shape, 1 / self.delay_shape, len(occurred))
        times = np.array([-YEARS - 1, *(start for start, _ in self.intake), _LONGEST_DELAY])
        speeds = np.array([1.0, *(speed for _, speed in self.intake)])
        progress = np.append(0, np.cumsum(np.diff(times) * speeds))
        return np.interp(np.interp(occurred, times, progress) + delay, progress, times)

    def __call__(self, claims: int, rng: np.random.Generator) -> SyntheticBook:
        """Draw a book of so many claims, reported or not."""
        occurred = past_times(rng, YEARS, claims)
        reported = self._reported(rng, occurred)
        decided = reported + rng.gamma(2.0, 0.06, claims)
        is_accepted = rng.random(claims) > _DECLINED
        is_repaired = is_accepted & (rng.random(claims) < _REPAIRED)
        closed = decided + is_repaired * rng.gamma(2.0, self.repair_time / 2, claims)
        cost = 3000 * rng.lognormal(0, 0.8, claims)
        first_share = np.where(is_repaired, rng.beta(4, 6, claims), 1.0)

        claim = np.append(np.flatnonzero(is_accepted), np.flatnonzero(is_repaired))
        time = np.append(decided[is_accepted], closed[is_repaired])
        amount = np.append((cost * first_share)[is_accepted], (cost * (1 - first_share))[is_repaired])
        start, end, rise = self.price_shock
        prices = rise ** np.interp(time, [start, end], [0, 1])
        payments = payments_on(claim, time, amount * prices)
        return SyntheticBook(claims_on(occurred, reported, closed), payments, VALUATION)
