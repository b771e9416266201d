"""The projection finds the right reserve on large books whose mechanisms it was not built around."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jaxreserve as jr
from jaxreserve.synthetic.markets import TEST_BED, Market
from jaxreserve.synthetic.scenarios import synthetic_book

DRAWS = 256


def reported_over_actual(made, **settings):
    reserve = jr.Projection(ibnr=False, **settings).fit(jr.read(made.extract())).simulate(DRAWS)
    return reserve.summary()["mean"]["total"] / made.outcome()["rbns"], reserve.tables


def test_data_outweigh_the_anchor_where_the_settlement_comes_last():
    ratios = [reported_over_actual(synthetic_book("long-tail", 20_000, seed))[0] for seed in range(4)]
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)


def test_a_late_price_shock_is_dated_and_followed():
    ratio, tables = reported_over_actual(synthetic_book("price-shock", 20_000, 0))
    change = tables["changes"].query("function == 'prices'").iloc[0]
    assert "2024-05" < change["likeliest"] < "2024-10"
    assert ratio == pytest.approx(1, abs=0.06)


def test_stronger_case_reserves_do_not_pass_for_dearer_claims():
    ratio, tables = reported_over_actual(synthetic_book("stronger-reserves", 10_000, 0))
    strength = tables["calendar"].query("function == 'strength' and date < '2023'")["level"].iloc[-1]
    assert strength == pytest.approx(1 / 1.5, rel=0.1)
    assert ratio == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("evaluations", ["YE", "QE"])
def test_a_quicker_pace_does_not_pass_for_deflation_in_a_loss_run(evaluations):
    made = replace(TEST_BED["speed-up"], evaluations=evaluations)(15_000, np.random.default_rng(1))
    prices = jr.Projection(ibnr=False).fit(jr.read(made.extract())).tables["calendar"].query("function == 'prices'")
    assert prices.query("date < '2020-07'")["level"].iloc[-1] == pytest.approx(1, abs=0.1)


def test_recoveries_after_closing_keep_their_mean():
    made = Market(life=0.3, spread=0.8, recovering=0.5)(20_000, np.random.default_rng(0))
    later = made.payments[made.payments["payment_date"] > made.valuation_date]
    is_reported = (made.claims["report_date"] <= made.valuation_date).to_numpy()
    recovered = later["amount"][(later["amount"] < 0) & is_reported[later["claim"]]].sum()
    reserve = jr.Projection(ibnr=False).fit(jr.read(made.extract())).simulate(DRAWS)
    assert reserve.summary()["mean"]["reopened"] == pytest.approx(recovered, rel=0.12)


def test_no_draw_of_a_real_loss_run_recovers_more_than_was_paid(public_data):
    settings = {"ibnr": False, "estimate_inflation": False}  # a long claim on a steep path of prices has no bound
    reserve = jr.run(Path(__file__).parents[3] / "configs" / "lossrx.toml", projection=settings)
    draws = reserve.draws()
    assert draws["total"].min() > 0
    assert draws["reopened"].min() > -0.05 * reserve.to_dict()["paid_to_date"]
    assert draws["reopened"].max() < reserve.to_dict()["paid_to_date"]
