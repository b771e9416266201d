"""Quarterly loss runs whose case reserves change in strength.

No size is fixed when a claim is reported. What it can be expected to cost moves with each quarter's news, and its
handler follows that with an error, at reviews that come now and then.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxreserve.synthetic.book import SyntheticBook
from jaxreserve.synthetic.timeline import VALUATION, claims_on, dated, past_times, payments_on

YEARS = 8  # of cover
USUAL_STRENGTH = 0.8  # the mean case reserve over what is expected to be paid

_QUARTER = 0.25  # years
_LONGEST_LIFE = 60  # quarters
_NEWS_SD = 0.22  # of a quarter's change in the log of the expected outstanding
_HANDLER_SD = 0.35  # of the log error of a review
_REVIEW_CHANCE = 0.6  # in a quarter
_PAYMENT_CHANCE = 0.4  # of an interim payment in a quarter
_CLOSING_CHANCES = (0.08, 0.14, 0.18)  # in the first quarter, the second, and any later one


@dataclass(frozen=True)
class CaseEstimates:
    """A generator of books, to be called with a number of claims and a NumPy generator.

    Attributes:
        change: The start and the end of a change of practice, in years from the valuation.
        factor: What it multiplies the strength of case reserves by.
    """

    change: tuple[float, float]
    factor: float

    def __call__(self, claims: int, rng: np.random.Generator) -> SyntheticBook:
        """Draw a book of so many claims, reported or not."""
        occurred = past_times(rng, YEARS, claims)
        reported = occurred + rng.lognormal(np.log(0.06), 1.0, claims)
        closed = np.zeros(claims)
        outstanding = 12_000 * rng.lognormal(0, 1.0, claims)
        paid = np.zeros(claims)
        payments = []
        estimates = []

        claim = np.arange(claims)  # those still open
        for age in range(_LONGEST_LIFE):
            count = len(claim)
            start = reported[claim] + age * _QUARTER
            strength = USUAL_STRENGTH * self.factor ** np.interp(start, self.change, [0, 1])
            case = strength * outstanding[claim] * rng.lognormal(-(_HANDLER_SD**2) / 2, _HANDLER_SD, count)
            is_reviewed = (age == 0) | (rng.random(count) < _REVIEW_CHANCE)
            review = pd.DataFrame({"claim": claim, "date": dated(start), "incurred": (paid[claim] + case).round(-1)})
            estimates.append(review[is_reviewed])

            outstanding[claim] *= rng.lognormal(-(_NEWS_SD**2) / 2, _NEWS_SD, count)
            closing_chance = _CLOSING_CHANCES[min(age, len(_CLOSING_CHANCES) - 1)]
            closes = (rng.random(count) < closing_chance) | (age == _LONGEST_LIFE - 1)
            interim_share = (rng.random(count) < _PAYMENT_CHANCE) * rng.beta(1.5, 10, count)
            amount = outstanding[claim] * np.where(closes, 1.0, interim_share)
            time = start + _QUARTER * rng.uniform(0.02, 0.98, count)
            pays = amount > 0
            payments.append(payments_on(claim[pays], time[pays], amount[pays]))
            paid[claim] += amount
            outstanding[claim] -= amount
            closed[claim] = time
            claim = claim[~closes]

        return SyntheticBook(
            claims_on(occurred, reported, closed),
            pd.concat(payments, ignore_index=True),
            VALUATION,
            estimates=pd.concat(estimates, ignore_index=True),
            evaluations="QE",
        )
