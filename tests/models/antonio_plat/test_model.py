"""On a book drawn from the model itself, where the expected future follows from a recursion."""

import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.synthetic.book import dates

DAYS, PER_DAY, BAND, LONGEST = 1096, 30, 91, 6000
CHANCES = np.array([[0.002, 0.012, 0.02], [0.001, 0.003, 0.006]])  # a day, by band of age: settle, settle and pay, pay
LOG_MEANS, LOG_SD = np.array([6.0, 7.0]), 0.8  # in the first development year, and later
AT_ONCE, SCALE, SHAPE = 0.2, 40.0, 0.7


@pytest.fixture(scope="module")
def made():
    rng = np.random.default_rng(0)
    occurred = np.repeat(np.arange(DAYS), rng.poisson(PER_DAY, DAYS))
    reported = occurred + np.floor(SCALE * rng.weibull(SHAPE, len(occurred))) * (rng.random(len(occurred)) > AT_ONCE)
    closed, payments = np.full(len(occurred), np.nan), []
    for day in range(DAYS):
        live = np.flatnonzero((reported <= day) & np.isnan(closed))
        risk = (rng.random((len(live), 1)) > CHANCES[(day - reported[live] >= BAND) * 1].cumsum(axis=1)).sum(axis=1)
        closed[live[risk < 2]], paying = day, live[(risk == 1) | (risk == 2)]
        amount = rng.lognormal(LOG_MEANS[(day - occurred[paying] > 365) * 1], LOG_SD)
        payments.append(
            pd.DataFrame({"claim_id": paying, "payment_date": dates("2020-01-01", day + 0 * paying), "amount": amount})
        )
    times = {"occurrence_date": occurred, "report_date": reported, "close_date": closed}
    claims = pd.DataFrame({name: dates("2020-01-01", days * 1.0) for name, days in times.items()})[reported < DAYS]
    rows = claims.rename_axis("claim_id").reset_index().merge(pd.concat(payments), how="left")
    still_open = np.isnan(closed) & (reported < DAYS)
    return rows, DAYS - reported[still_open], DAYS - occurred[still_open]


@pytest.fixture(scope="module")
def reserve(made):
    return jr.AntonioPlat(bands=[BAND]).fit(jr.read(made[0])).simulate(1000)


def test_open_claims_get_their_expected_payments(made, reserve):
    _, age, since_occurrence = made
    expected, still_open = 0.0, np.ones(len(age))
    for day in range(LONGEST):
        chances = CHANCES[(age + day >= BAND) * 1]
        mean = np.exp(LOG_MEANS[(since_occurrence + day > 365) * 1] + LOG_SD**2 / 2)
        expected += still_open @ (chances[:, 1:].sum(axis=1) * mean)
        still_open = still_open * (1 - chances[:, :2].sum(axis=1))
    assert reserve.summary()["mean"]["rbns"] == pytest.approx(expected, rel=0.04)
    assert reserve.diagnostics["converged"]
    assert not any("fitted mean" in warning for warning in reserve.warnings)


def test_unreported_claims_are_counted_with_parameter_risk(reserve):
    expected = PER_DAY * (1 - AT_ONCE) * np.exp(-((np.arange(1, DAYS + 1) / SCALE) ** SHAPE)).sum()
    counts = reserve.ibnr_count
    assert abs(counts.mean() - expected) < 3 * np.sqrt(counts.var() - counts.mean())
    assert 1.3 * counts.mean() < counts.var() < (0.06 * expected) ** 2


def test_units_do_not_matter(made, reserve):
    scaled = jr.AntonioPlat(bands=[BAND]).fit(jr.read(made[0].assign(amount=made[0]["amount"] * 1000))).simulate(1000)
    assert scaled.draws().to_numpy() == pytest.approx(1000 * reserve.draws().to_numpy())
