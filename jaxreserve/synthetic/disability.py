"""Disability benefits, paid each month at a fixed rate until the claimant recovers or retires."""

import numpy as np

from jaxreserve.synthetic.book import SyntheticBook
from jaxreserve.synthetic.timeline import VALUATION, claims_on, past_times, payments_on

YEARS = 10  # of cover
WAITING_PERIOD = 1 / 12  # years from the report to the first benefit

_MEDIAN_MONTHS = 5.0  # off work
_SPREAD = 1.25  # of the log of that time, so that the chance of recovering falls as a claim goes on
_YEARS_TO_RETIREMENT = (2, 30)


def disability(claims: int, rng: np.random.Generator) -> SyntheticBook:
    """Draw a book of so many claims, reported or not. A claimant who recovers within the first month gets nothing."""
    occurred = past_times(rng, YEARS, claims)
    reported = occurred + rng.exponential(0.08, claims)
    months_off = rng.lognormal(np.log(_MEDIAN_MONTHS), _SPREAD, claims)
    months_off = np.minimum(months_off, 12 * rng.uniform(*_YEARS_TO_RETIREMENT, claims))
    monthly_benefit = 2000 * rng.lognormal(0, 0.4, claims)

    counts = months_off.astype(int)
    claim = np.repeat(np.arange(claims), counts)
    earlier_benefits = np.arange(len(claim)) - (np.cumsum(counts) - counts)[claim]
    time = reported[claim] + WAITING_PERIOD + earlier_benefits / 12
    table = claims_on(occurred, reported, reported + months_off / 12)
    return SyntheticBook(table, payments_on(claim, time, monthly_benefit[claim]), VALUATION)
