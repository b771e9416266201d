"""The point process with the calendar and case reserves, and on books that cannot show them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.synthetic.scenarios import synthetic_book

QUICK = {"chains": 2, "warmup": 60, "samples": 60, "max_steps": 0}
DRAWS = 256
MADE = synthetic_book("stronger-reserves", 3000, 1)


@pytest.fixture(scope="module")
def fit():
    return jr.PointProcess(**QUICK).fit(jr.read(MADE.extract()))


@pytest.fixture(scope="module")
def reserve(fit):
    return fit.simulate(DRAWS)


def simulated_with(fit, **changes):
    return replace(fit, _dynamics=replace(fit._dynamics, **changes)).simulate(DRAWS)


def test_the_printed_form_leaves_out_the_calendar_and_case_reserves():
    switches = ("estimate_inflation", "estimate_pace", "case_reserves")
    assert all(getattr(jr.PointProcess().settings, name) for name in switches)
    assert not any(getattr(jr.PointProcess(form="printed").settings, name) for name in switches)
    assert jr.PointProcess(form="printed", estimate_pace=True).settings.estimate_pace


@pytest.mark.slow
def test_case_reserves_sharpen_claims_means_and_leave_the_total_right(fit, reserve):
    settled = jr.read(MADE.extract(with_future=True))
    ultimate = pd.Series(settled.paid, settled.tables.claims["claim_id"].to_numpy())

    def error(claims):
        return np.abs(claims["paid_to_date"] + claims["mean"] - ultimate[claims["claim_id"]].to_numpy()).sum()

    assert error(reserve.claims) < 0.75 * error(simulated_with(fit, reserved=None).claims)
    assert reserve.summary()["mean"]["rbns"] == pytest.approx(MADE.outcome()["rbns"], rel=0.12)


@pytest.mark.slow
def test_the_calendar_is_tabulated_and_diagnosed(fit):
    assert {"prices", "pace", "strength"} <= set(fit.tables["calendar"]["function"])
    assert "strength" in set(fit.tables["changes"]["function"])
    assert len(fit.tables["inflation"]) == 2
    diagnosed = set(fit.tables["convergence"].iloc[:, 0])
    assert {"prices", "the pace of settlement", "case reserves", "payment sizes given case reserves"} <= diagnosed


@pytest.mark.slow
def test_a_stored_fit_simulates_the_same_draws(fit, reserve, tmp_path):
    fit.save(tmp_path / "fit.zip")
    assert np.array_equal(jr.load(tmp_path / "fit.zip").simulate(DRAWS).cube, reserve.cube)


@pytest.mark.slow
def test_future_inflation_raises_a_payment_by_its_date(fit):
    flat, rising = (simulated_with(fit, future_inflation=rate).draws("period").sum() for rate in (0.0, 0.2))
    months = np.array([3, 15, 27])  # a loss run pays at evaluations, and at the prices of the quarter before
    assert (rising / flat).to_numpy()[months - 1] == pytest.approx(1.2 ** ((months - 1.5) / 12), rel=0.005)


@pytest.mark.slow
def test_neither_the_unit_of_money_nor_later_case_reserves_change_a_draw(reserve):
    rows = MADE.extract(with_future=True)
    rows.loc[rows["evaluation_date"] > MADE.valuation_date, "incurred"] *= 3
    rows[["paid", "incurred"]] *= 1000
    book = jr.read(rows.sample(frac=1, random_state=0)).as_of(MADE.valuation_date)
    scaled = jr.PointProcess(**QUICK).fit(book).simulate(DRAWS)
    assert scaled.draws().to_numpy() == pytest.approx(1000 * reserve.draws().to_numpy(), rel=1e-5)


@pytest.mark.slow
def test_a_limit_holds_in_the_money_of_the_day(fit):
    development = fit._dynamics.development
    limit = 1.01 * fit.book.paid.max()
    limited = replace(development, limit=np.full(len(fit.book), limit / development.money))
    claims = simulated_with(fit, development=limited, future_inflation=0.9).claims
    assert (claims["paid_to_date"] + claims["q95"]).max() == pytest.approx(limit)


@pytest.mark.long
def test_a_late_shock_to_prices_is_followed():
    made = synthetic_book("price-shock", 3000, 2)
    book = jr.read(made.extract())
    followed, ignored = (
        jr.PointProcess(**QUICK, estimate_inflation=wanted).fit(book).simulate(DRAWS).summary()["mean"]["rbns"]
        for wanted in (True, False)
    )
    assert followed == pytest.approx(made.outcome()["rbns"], rel=0.12)
    assert ignored < 0.85 * followed


@pytest.mark.long
def test_a_book_that_is_given_its_inflation_keeps_the_other_functions():
    fit = jr.PointProcess(**QUICK, future_inflation=0.05).fit(jr.read(MADE.extract()).with_inflation(0.0))
    assert set(fit.tables["calendar"]["function"]) - {"reporting"} == {"pace", "strength"}
    assert any("future_inflation is not used" in warning for warning in fit.warnings)
    assert fit.simulate(DRAWS).summary()["mean"]["rbns"] == pytest.approx(MADE.outcome()["rbns"], rel=0.12)


@pytest.mark.long
@pytest.mark.parametrize(("claims", "has_prices"), [(15, False), (80, True)])
def test_a_small_book_is_fitted_without_what_it_cannot_show(claims, has_prices):
    fit = jr.PointProcess(**QUICK).fit(jr.read(synthetic_book("stronger-reserves", claims, 0).extract()))
    assert ("inflation" in fit.tables) == has_prices
    assert not fit.intensities()["component"].str.startswith("reserved_").any()
    assert any("Case reserves are not used" in warning for warning in fit.warnings)
    assert 0 < fit.simulate(DRAWS).summary()["mean"]["total"] < np.inf
