"""A book like the Danish dental claims of Haastrup and Arjas (1996), by the figures of their sections 4.1 and 5.

Waits and sizes ignore a claim's history, as in the paper's model. Amounts are in kroner.
"""

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.synthetic.book import SyntheticBook, claim_dates, dates

START = "1982-01-01"
VALUATION = "1987-12-31"

_YEARS = range(1982, 1988)
_LEAP_YEAR = 1984
_BAD_YEAR = 1984  # which has a fifth more claims
_PAPER_POLICY_YEARS = 434_000
_PAPER_CLAIMS = 2806

# The kinds of event, and the paper's counts of each.
_SETTLE = 0
_SETTLE_AND_PAY = 1
_PAY = 2
_FIRST_EVENTS = np.array([9, 1295, 1376])
_LATER_EVENTS = np.array([242, 643, 404])

_FEES = [178.0, 185.0, 186.0, 189.0]  # for a standard examination
_FEE_SHARE = 0.19  # of first payments that do not settle


def _exposure(claims: int) -> tuple[pd.DataFrame, Floats]:
    """Tabulate policy years by year, sex and age, and give the relative number of claims expected on each row."""
    cells = pd.MultiIndex.from_product([_YEARS, ["female", "male"], range(1, 81)], names=["year", "sex", "age"])
    table = cells.to_frame(index=False)
    age_profile = np.exp(-(((table["age"] - 35) / 32) ** 2))
    insured = age_profile * 1.04 ** (table["year"] - _YEARS.start)
    policy_years = insured / insured.sum() * claims * _PAPER_POLICY_YEARS / _PAPER_CLAIMS

    # Boys around fifteen claim most, and girls of that age least.
    youth = np.exp(-(((table["age"] - 15) / 11) ** 2))
    rate_by_person = 1 + youth * np.where(table["sex"] == "male", 1.3, -0.35)
    rate = rate_by_person * np.where(table["year"] == _BAD_YEAR, 1.2, 1.0)
    return table.assign(exposure=policy_years.round(3)), (insured * rate).to_numpy()


def _waits(rng: np.random.Generator, event: Ints, is_first: bool) -> Floats:
    """Draw the days until each event. After a payment, settling without another takes longest."""
    if is_first:
        return rng.lognormal(3.5, 1.0, len(event))
    scale = np.where(event == _SETTLE, 900, 270)
    return 1 + rng.weibull(0.72, len(event)) * scale


def _sizes(rng: np.random.Generator, settles: Bools, is_first: bool) -> Floats:
    """Draw the costs of examinations and operations, with a fixed fee for many first examinations."""
    count = len(settles)
    operation_share = np.where(settles, 0.78, 0.19) if is_first else np.where(settles, 0.85, 0.36)
    is_operation = rng.random(count) < operation_share
    operation = rng.lognormal(8.3, 0.72, count)
    examination = rng.lognormal(5.5, 0.55, count)
    size = np.where(is_operation, operation, examination)
    is_fee = is_first & ~settles & (rng.random(count) < _FEE_SHARE)
    return np.where(is_fee, rng.choice(_FEES, count), size).round(2)


def _develop(rng: np.random.Generator, reported: Floats) -> tuple[pd.DataFrame, Floats]:
    """Run claims from event to event until all have settled, and give their payments and days of settlement."""
    last_event = reported.copy()
    open_claims = np.arange(len(reported))
    payments: list[pd.DataFrame] = []
    while len(open_claims):
        is_first = not payments
        counts = _FIRST_EVENTS if is_first else _LATER_EVENTS
        event = rng.choice(len(counts), len(open_claims), p=counts / counts.sum())
        last_event[open_claims] += _waits(rng, event, is_first)
        amount = _sizes(rng, event == _SETTLE_AND_PAY, is_first)
        paid_on = dates(START, last_event[open_claims])
        events = pd.DataFrame({"claim": open_claims, "payment_date": paid_on, "amount": amount})
        payments.append(events[event != _SETTLE])
        open_claims = open_claims[event == _PAY]
    return pd.concat(payments, ignore_index=True), last_event


def dental(claims: int, rng: np.random.Generator) -> SyntheticBook:
    """Draw a book of so many claims, reported or not, with the sex and age of each insured, and their exposure."""
    exposure, expected = _exposure(claims)
    insured = exposure.iloc[rng.choice(len(exposure), claims, p=expected / expected.sum())]
    new_year = pd.to_datetime(insured["year"].astype("str"), format="%Y")
    year_start = (new_year - pd.Timestamp(START)).dt.days.to_numpy()
    year_length = np.where(insured["year"] == _LEAP_YEAR, 366, 365)
    occurred = year_start + rng.random(claims) * year_length
    reported = occurred + rng.lognormal(2.5, 1.4, claims)
    payments, closed = _develop(rng, reported)
    table = claim_dates(START, occurred, reported, closed)
    table = table.assign(sex=insured["sex"].to_numpy(), age=insured["age"].to_numpy())
    return SyntheticBook(table, payments, VALUATION, covariates=("sex", "age"), exposure=exposure)
