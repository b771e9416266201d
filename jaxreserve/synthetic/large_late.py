"""A motor book in which large claims settle late.

A hidden size sets how long a claim runs and how many payments it takes, so the open claims are the large
ones. No model here describes it exactly. It has nil claims, recoveries and payments after closing.
"""

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats, Ints
from jaxreserve.synthetic.book import SyntheticBook, claim_dates, dates

START = "2015-01-01"
VALUATION = "2024-12-31"
DAYS = 3653  # from the start to the end of the valuation date

_GROWTH = 0.3  # in the rate of claims, over the whole time
_INJURY_SHARE = 0.25  # of claims
_TYPICAL_SIZE = 2500
_TYPICAL_LIFE = 142  # days, on average, for a claim of that size
_LIFE_SHAPE = 2.5  # of the gamma law of lives
_NIL_SHARE = 0.08  # of claims
_PAID_ON_CLOSING = 0.7  # the share of last payments that fall on the closing day
_LATE_SHARE = 0.025  # of paying claims, that have one more transaction after closing
_RECOVERY_SHARE = 0.25  # of those transactions
_LATE_WAIT = 90  # days, on average, from closing to such a transaction


def _payment_table(claim: Ints, day: Floats, amount: Floats) -> pd.DataFrame:
    """Date and round payments."""
    return pd.DataFrame({"claim": claim, "payment_date": dates(START, day), "amount": amount.round(2)})


def _instalments(rng: np.random.Generator, counts: Ints, size: Floats, reported: Floats, life: Floats) -> pd.DataFrame:
    """Divide each claim's size among its payments, of which the last weighs double."""
    n_claims = len(counts)
    claim = np.repeat(np.arange(n_claims), counts)
    is_last = np.diff(claim, append=n_claims) != 0
    weight = rng.gamma(2.0, 1.0, len(claim)) * np.where(is_last, 2.0, 1.0)
    amount = size[claim] * weight / np.bincount(claim, weight, n_claims)[claim]
    on_closing = is_last & (rng.random(len(claim)) < _PAID_ON_CLOSING)
    stage = np.where(on_closing, 1.0, rng.random(len(claim)))
    return _payment_table(claim, reported[claim] + life[claim] * stage, amount)


def _after_closing(rng: np.random.Generator, counts: Ints, size: Floats, closed: Floats) -> pd.DataFrame:
    """Let a few claims pay or recover a further share of their size after they close."""
    claim = np.flatnonzero((counts > 0) & (rng.random(len(counts)) < _LATE_SHARE))
    share = rng.uniform(0.03, 0.3, len(claim))
    sign = np.where(rng.random(len(claim)) < _RECOVERY_SHARE, -1, 1)
    day = closed[claim] + 1 + rng.exponential(_LATE_WAIT, len(claim))
    return _payment_table(claim, day, share * sign * size[claim])


def large_late(claims: int, rng: np.random.Generator) -> SyntheticBook:
    """Draw a book of so many claims, reported or not. Injuries are larger than damage, and are reported later."""
    occurred = DAYS * np.log1p(rng.random(claims) * _GROWTH) / np.log(1 + _GROWTH)
    is_injury = rng.random(claims) < _INJURY_SHARE
    reported = occurred + rng.lognormal(np.where(is_injury, 3.2, 1.8), 1.25)
    size = rng.lognormal(np.where(is_injury, 8.8, 7.5), np.where(is_injury, 1.25, 1.0))
    relative_size = size / _TYPICAL_SIZE
    life = rng.gamma(_LIFE_SHAPE, 1 / _LIFE_SHAPE, claims) * _TYPICAL_LIFE * relative_size**0.5
    closed = reported + life
    is_nil = rng.random(claims) < _NIL_SHARE
    counts = np.where(is_nil, 0, 1 + rng.poisson(1.6 * np.log1p(relative_size)))

    instalments = _instalments(rng, counts, size, reported, life)
    late_payments = _after_closing(rng, counts, size, closed)
    payments = pd.concat([instalments, late_payments], ignore_index=True)
    coverage = pd.Categorical.from_codes(is_injury.astype(int), ["damage", "injury"])
    table = claim_dates(START, occurred, reported, closed).assign(coverage=coverage)
    return SyntheticBook(table, payments, VALUATION)
