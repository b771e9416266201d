"""The time of the test bed's books: years from the end of their common valuation date, negative in the past."""

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats, Ints
from jaxreserve.synthetic.book import Dates, dates
from jaxreserve.synthetic.draws import CENT

VALUATION = "2024-12-31"
YEAR = 365.25  # days


def dated(years: Floats) -> Dates:
    """Give the dates of times, so that zero still falls on the valuation date."""
    return dates(VALUATION, 1 + years * YEAR - 1e-9)


def past_times(rng: np.random.Generator, years: int, count: int) -> Floats:
    """Draw times evenly from so many whole calendar years, of which the last ends with the valuation."""
    start = np.datetime64(VALUATION, "Y") - years + 1
    days = (np.datetime64(VALUATION) - start).astype(int) + 1
    return -days / YEAR * rng.uniform(0, 1 - 1e-9, count)


def claims_on(occurred: Floats, reported: Floats, closed: Floats) -> pd.DataFrame:
    """Make the three date columns of ``SyntheticBook.claims`` from times."""
    times = {"occurrence_date": occurred, "report_date": reported, "close_date": closed}
    return pd.DataFrame({name: dated(years) for name, years in times.items()})


def payments_on(claim: Ints, time: Floats, amount: Floats) -> pd.DataFrame:
    """Make ``SyntheticBook.payments``, with each amount rounded to at least a cent."""
    magnitude = np.maximum(np.abs(amount), CENT).round(2)
    return pd.DataFrame({"claim": claim, "payment_date": dated(time), "amount": np.sign(amount) * magnitude})
