"""A book like the Danish dental claims of Haastrup and Arjas (1996), by the figures of their sections 4.1 and 5.

Waits and sizes ignore a claim's history, as in the paper's model.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.synthetic.book import SyntheticBook, dates

START, VALUATION, DAYS = "1982-01-01", "1987-12-31", 2191
_FIRST_EVENTS, _LATER_EVENTS = (np.array([9, 1295, 1376]), np.array([242, 643, 404]))  # settle, settle and pay, pay
_FEES = [178.0, 185.0, 186.0, 189.0]


def _exposure(claims: int) -> tuple[pd.DataFrame, NDArray[np.float64]]:
    """Policy years by year, sex and age, and the expected claims on them."""
    table = pd.MultiIndex.from_product(
        [range(1982, 1988), ["female", "male"], range(1, 81)], names=["year", "sex", "age"]
    ).to_frame(index=False)
    years = np.exp(-(((table["age"] - 35) / 32) ** 2)) * 1.04 ** (table["year"] - 1982)
    young = np.exp(-(((table["age"] - 15) / 11) ** 2))
    rate = (1 + young * np.where(table["sex"] == "male", 1.3, -0.35)) * np.where(table["year"] == 1984, 1.2, 1.0)
    return table.assign(exposure=(years / years.sum() * claims * 434_000 / 2806).round(3)), (years * rate).to_numpy()


def _sizes(rng: np.random.Generator, settles: NDArray[np.bool_], first: bool) -> NDArray[np.float64]:
    """Examinations and operations, with a fixed fee for many first examinations."""
    count = len(settles)
    operation = rng.random(count) < np.where(settles, 0.78 if first else 0.85, 0.19 if first else 0.36)
    size = np.where(operation, rng.lognormal(8.3, 0.72, count), rng.lognormal(5.5, 0.55, count))
    return np.where(first & ~settles & (rng.random(count) < 0.19), rng.choice(_FEES, count), size).round(2)


def dental(claims: int, rng: np.random.Generator) -> SyntheticBook:
    exposure, expected = _exposure(claims)
    insured = exposure.iloc[rng.choice(len(exposure), claims, p=expected / expected.sum())]
    year_start = (pd.to_datetime(insured["year"].astype("str"), format="%Y") - pd.Timestamp(START)).dt.days.to_numpy()
    occurred = year_start + rng.random(claims) * np.where(insured["year"] == 1984, 366, 365)
    reported = occurred + rng.lognormal(2.5, 1.4, claims)

    now, live, first, payments = reported.copy(), np.arange(claims), True, []
    while len(live):
        counts = _FIRST_EVENTS if first else _LATER_EVENTS
        event = rng.choice(3, len(live), p=counts / counts.sum())
        wait = (
            rng.lognormal(3.5, 1.0, len(live))
            if first
            else 1 + rng.weibull(0.72, len(live)) * np.where(event == 0, 900, 270)
        )
        now[live] += wait
        paid = pd.DataFrame(
            {"claim": live, "payment_date": dates(START, now[live]), "amount": _sizes(rng, event == 1, first)}
        )
        payments.append(paid[event > 0])
        live, first = live[event == 2], False
    table = {
        "occurrence_date": dates(START, occurred),
        "report_date": dates(START, reported),
        "close_date": dates(START, now),
    }
    table |= {"sex": insured["sex"].to_numpy(), "age": insured["age"].to_numpy()}
    return SyntheticBook(
        pd.DataFrame(table), pd.concat(payments, ignore_index=True), VALUATION, ("sex", "age"), exposure
    )
