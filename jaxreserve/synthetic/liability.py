"""Long-tailed liability, in which size drives a claim's life and the largest payment comes almost last.

The laws and their parameters are those that Avanzi, Taylor, Wang and Wong (2021) publish for SynthETIC, in "SynthETIC:
an individual insurance claim simulator with feature control", *Insurance: Mathematics and Economics* 100. Times are in
quarters from the first day of cover, as there.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from jaxreserve.arrays import Floats, Ints
from jaxreserve.synthetic.book import SyntheticBook
from jaxreserve.synthetic.timeline import VALUATION, claims_on, past_times, payments_on

QUARTERS = 40  # of cover
REFERENCE_SIZE = 200_000  # the published sizes are all multiples of this one

_LEAST_SIZE = 30
_SETTLED_PAYMENTS = 4  # the fewest of a claim whose last payment but one is its settlement
_WEIBULL_SHAPES = {0.2: 5.797, 0.35: 3.129, 0.6: 1.717, 0.7: 1.451}  # by coefficient of variation


def _weibull(rng: np.random.Generator, mean: Floats | float, variation: float, count: int) -> Floats:
    shape = _WEIBULL_SHAPES[variation]
    return mean * rng.weibull(shape, count) / special.gamma(1 + 1 / shape)


def _beta(rng: np.random.Generator, mean: Floats, variation: float) -> Floats:
    concentration = (1 - mean) / (mean * variation**2) - 1
    return rng.beta(mean * concentration, (1 - mean) * concentration)


def _sizes(rng: np.random.Generator, count: int) -> Floats:
    """The fifth root of a size is normal, above a least size."""
    below_least = special.ndtr((_LEAST_SIZE**0.2 - 9.5) / 3)
    return (9.5 + 3 * special.ndtri(rng.uniform(below_least, 1, count))) ** 5


def _payment_counts(rng: np.random.Generator, relative_size: Floats) -> Ints:
    uniform = rng.random(len(relative_size))
    mean_if_large = np.clip(_SETTLED_PAYMENTS + np.log(relative_size / 0.075), _SETTLED_PAYMENTS, 8)
    if_large = _SETTLED_PAYMENTS - 1 + rng.geometric(1 / (mean_if_large - _SETTLED_PAYMENTS + 1))
    is_small = relative_size <= 0.0375
    is_middling = relative_size <= 0.075
    return np.select([is_small, is_middling], [1 + (uniform < 1 / 2), 2 + (uniform < 2 / 3)], if_large)


def _shares(rng: np.random.Generator, relative_size: Floats, counts: Ints, claim: Ints, from_end: Ints) -> Floats:
    """Each payment's share of its claim. Where there is a settlement, it and a small last payment take most."""
    is_settled = counts >= _SETTLED_PAYMENTS
    mean_of_last_two = np.clip(0.75 + 0.04 * np.log(relative_size / 0.1), 0.5, 0.95)
    of_earlier = np.where(is_settled, _beta(rng, 1 - mean_of_last_two, 0.2), 1.0)
    settlement_part = _beta(rng, np.full(len(counts), 0.9), 0.03)

    is_earlier = ~is_settled[claim] | (from_end > 2)
    weight = rng.gamma(0.1**-2, size=len(claim)) * is_earlier
    earlier = of_earlier[claim] * weight / np.bincount(claim, weight)[claim]
    part = np.where(from_end == 2, settlement_part[claim], 1 - settlement_part[claim])
    return np.where(is_earlier, earlier, (1 - of_earlier[claim]) * part)


def _stages(rng: np.random.Generator, mean_life: Floats, counts: Ints, claim: Ints, from_end: Ints) -> Floats:
    """The share of its claim's life at which each payment falls. A settlement is followed within about a quarter."""
    follows_settlement = (counts[claim] >= _SETTLED_PAYMENTS) & (from_end == 1)
    usual_wait = _weibull(rng, (mean_life / counts)[claim], 0.35, len(claim))
    wait = np.where(follows_settlement, _weibull(rng, 1.0, 0.2, len(claim)), usual_wait)
    waited = pd.Series(wait).groupby(claim).cumsum().to_numpy()
    return np.where(from_end == 1, 1.0, waited / np.bincount(claim, wait)[claim])


@dataclass(frozen=True)
class Liability:
    """A generator of books, to be called with a number of claims and a NumPy generator.

    Attributes:
        changing: Whether the book has the paper's changes over time. Prices then rise by 2% a year, and by up to 30%
            more for small claims. Settlement speeds up, and a reform half-way makes small claims cheaper and quicker.
    """

    changing: bool = False

    def _mean_life(self, relative_size: Floats, occurred: Floats) -> Floats:
        life = np.clip(6 + 4 * np.log(relative_size / 0.1), 1, 25)
        if not self.changing:
            return life
        is_reformed = (relative_size < 0.1) & (occurred > QUARTERS / 2)
        if_reformed = np.minimum(0.85, 0.65 + 0.02 * (occurred - QUARTERS / 2))
        return life * np.where(is_reformed, if_reformed, np.maximum(0.85, 1 - 0.0075 * occurred))

    def _prices(self, relative_size: Floats, occurred: Floats, paid: Floats) -> Floats:
        """The factor on each payment, from its claim's size and occurrence and its own time."""
        if not self.changing:
            return np.ones(len(paid))
        superimposed = (1.3**0.25 - 1) * np.maximum(1 - relative_size, 0)
        reform = 1 - 0.4 * np.maximum(1 - relative_size / 0.25, 0) * (occurred > QUARTERS / 2)
        # The paper's triangle ends after forty quarters of development, and its inflation with it.
        priced_at = np.minimum(paid, occurred + QUARTERS)
        return reform * (1.02**0.25 * (1 + superimposed)) ** priced_at

    def __call__(self, claims: int, rng: np.random.Generator) -> SyntheticBook:
        """Draw a book of so many claims, reported or not."""
        occurred = QUARTERS + 4 * past_times(rng, QUARTERS // 4, claims)
        relative_size = _sizes(rng, claims) / REFERENCE_SIZE
        mean_delay = np.clip(2 - np.log(relative_size / 0.5) / 3, 1, 3)
        reported = occurred + _weibull(rng, mean_delay, 0.7, claims)
        mean_life = self._mean_life(relative_size, occurred)
        life = _weibull(rng, mean_life, 0.6, claims)

        counts = _payment_counts(rng, relative_size)
        claim = np.repeat(np.arange(claims), counts)
        from_end = np.cumsum(counts)[claim] - np.arange(len(claim))
        paid = reported[claim] + life[claim] * _stages(rng, mean_life, counts, claim, from_end)
        amount = REFERENCE_SIZE * relative_size[claim] * _shares(rng, relative_size, counts, claim, from_end)
        amount *= self._prices(relative_size[claim], occurred[claim], paid)

        def in_years(quarters: Floats) -> Floats:
            return (quarters - QUARTERS) / 4

        table = claims_on(in_years(occurred), in_years(reported), in_years(reported + life))
        return SyntheticBook(table, payments_on(claim, in_years(paid), amount), VALUATION)
