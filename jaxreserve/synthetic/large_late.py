"""A motor book in which large claims settle late.

A hidden size sets how long a claim runs and how many payments it takes, so the open claims are the large
ones. No model here describes it exactly. It has nil claims, recoveries and payments after closing.
"""

import numpy as np
import pandas as pd

from jaxreserve.synthetic.book import SyntheticBook, dates

START, VALUATION, DAYS = "2015-01-01", "2024-12-31", 3653


def large_late(claims: int, rng: np.random.Generator) -> SyntheticBook:
    occurred = DAYS * np.log1p(rng.random(claims) * 0.3) / np.log(1.3)  # the book grows by 30%
    injury = rng.random(claims) < 0.25
    reported = occurred + rng.lognormal(np.where(injury, 3.2, 1.8), 1.25)
    size = rng.lognormal(np.where(injury, 8.8, 7.5), np.where(injury, 1.25, 1.0))
    relative = size / 2500
    duration = rng.gamma(2.5, 1 / 2.5, claims) * 142 * relative**0.5
    counts = np.where(rng.random(claims) < 0.08, 0, 1 + rng.poisson(1.6 * np.log1p(relative)))

    claim = np.repeat(np.arange(claims), counts)
    is_last = np.diff(claim, append=claims) != 0
    weight = rng.gamma(2.0, 1.0, len(claim)) * np.where(is_last, 2.0, 1.0)
    amount = size[claim] * weight / np.bincount(claim, weight, claims)[claim]
    on_closing = is_last & (rng.random(len(claim)) < 0.7)
    when = reported[claim] + duration[claim] * np.where(on_closing, 1.0, rng.random(len(claim)))

    closed = reported + duration
    again = np.flatnonzero((counts > 0) & (rng.random(claims) < 0.025))
    share = rng.uniform(0.03, 0.3, len(again)) * np.where(rng.random(len(again)) < 0.25, -1, 1)
    payments = {
        "claim": np.append(claim, again),
        "payment_date": dates(START, np.append(when, closed[again] + 1 + rng.exponential(90, len(again)))),
        "amount": np.append(amount, share * size[again]).round(2),
    }
    table = {
        "occurrence_date": dates(START, occurred),
        "report_date": dates(START, reported),
        "close_date": dates(START, closed),
        "coverage": pd.Categorical.from_codes(injury.astype(int), ["damage", "injury"]),
    }
    return SyntheticBook(pd.DataFrame(table), pd.DataFrame(payments), VALUATION)
