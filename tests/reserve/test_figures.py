"""Tables add up across every split; discounting, inflation and the layer match cases worked out here."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreserve as jr
from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.request import Request
from jaxreserve.model_parts.ultimates.timing import Places, paid_before
from jaxreserve.portfolio.rates import Curve
from jaxreserve.reserve.provenance import Provenance
from jaxreserve.reserve.reducers import OPEN, UNREPORTED, Payments
from jaxreserve.synthetic.scenarios import synthetic_book
from samplers.programs import call

# Times are in months, so a year is 360 days and the valuation is at month 24.
ROWS = pd.DataFrame(
    [("a", 1, None, 12, 80.0, 400.0), ("b", 13, 18, 18, 500.0, 500.0), ("c", 14, None, 24, 10.0, 30.0)],
    columns=["claim_id", "occurrence_date", "close_date", "payment_date", "amount", "incurred"],
)
BOOK = jr.read(ROWS.drop(columns="incurred"), time_unit="month")


def add(reducers, payments, draws):
    return tuple(reducer.add(reducer.start(len(draws)), payments) for reducer in reducers)


def reserve_of(columns, draws, book=BOOK, **request):
    """From payments' draws, claims, statuses, days, amounts and what was paid before."""
    draw, claim, status, *rest = (np.asarray(own) for own in columns)
    collector = Collector(book, Request(draws, **request))
    payments = Payments(draw, claim, status, np.minimum(claim, 1), 0 * claim, *(own * 1.0 for own in rest))
    collector.collect(0, draws, jax.device_get(call(add, collector.reducers, payments, np.zeros(draws))))
    return collector.reserve(Provenance("made-up", 0, {"converged": None}, [], {}), np.zeros(draws))


TWO = list(zip((0, 0, OPEN, 165, 100, 80), (0, 0, OPEN, 1095, 200, 180), (1, 2, UNREPORTED, 345, 300, 0), strict=True))


def test_present_values_at_a_rate_and_on_a_curve():
    reserve = reserve_of(TWO, 2)
    assert reserve.discounted(0.05).draws()["total"].tolist() == pytest.approx(
        [100 / 1.05 ** (165 / 360) + 200 / 1.05 ** (1095 / 360), 300 / 1.05 ** (345 / 360)]
    )
    # Flat at 2% up to one year, and then on the line to 6% at five.
    on_curve = reserve.discounted({1: 0.02, 5: 0.06}).draws()["total"][0]
    assert on_curve == pytest.approx(100 / 1.02 ** (165 / 360) + 200 / (1.01 + 0.01 * 1095 / 360) ** (1095 / 360))
    assert reserve.cash_flows()["mean"].to_dict() == {"3": 200, "4": 0, "5": 0, "6": 100}
    for rates, message in ((3, "Write 3% as 0.03"), ({-1: 0.1}, "terms are years"), ({"soon": 0.1}, "must be numbers")):
        with pytest.raises(jr.InputError, match=message):
            reserve.discounted(rates)
    with pytest.raises(jr.InputError, match="discounted already"):
        reserve.discounted(0.05).discounted(0.05)


@given(st.floats(-0.05, 0.5), st.floats(0, 60), st.floats(0, 60))
def test_a_flat_rate_compounds(rate, first, second):
    growth = Curve.of(rate, "discount").growth(np.array([first, second, first + second]))
    assert growth[2] == pytest.approx(growth[0] * growth[1])


def test_a_layer_counts_what_is_paid_and_gross_is_ceded_plus_net():
    reserve = reserve_of(TWO, 2, layer=(150, 200))
    # Claim a goes from 80 to 380, of which 150 to 350 is ceded. The unreported claim cedes 300 less 150.
    assert reserve.ceded.draws()["total"].tolist() == [200, 150]
    assert reserve.net.draws()["total"].tolist() == [100, 150]
    assert reserve.ceded.cash_flows()["mean"].tolist() == [(30 + 150) / 2, 0, 0, 170 / 2]
    assert reserve.ceded.position()["paid"].tolist() == [0, 200, 200]
    assert reserve.net.position()["paid"].tolist() == [80, 310, 390]
    assert reserve.net.claims["mean"].tolist() == [50, 0]
    statement = reserve.with_basis(discount=0.1).statement()["mean"]
    assert statement["gross"].to_numpy() == pytest.approx((statement["ceded"] + statement["net"]).to_numpy())


def test_past_payments_are_restated_and_future_ones_inflated():
    book = BOOK.with_inflation(0.1, 0.2)
    assert book.paid == pytest.approx([88, 500 * 1.1**0.5, 10])
    assert book.paid_to_date == book.check()["paid_to_date"] == 590
    assert book.as_of(18).paid[0] == pytest.approx(80 * 1.1**0.5)
    reserve = reserve_of(TWO, 2, book)
    assert reserve.draws()["total"][1] == pytest.approx(300 * 1.2 ** (345 / 360))
    assert reserve.position()["paid"].tolist() == [80, 510, 590]
    index = {0: 100, 12: 110, 18: 121, 24: 133.1, 36: 1e6}  # a level after the valuation is not used
    assert BOOK.with_inflation(index, 0.0).paid == pytest.approx([80 * 1.21, 550, 10])
    for arguments, message in (((index,), "Give inflation.future"), (({0: 100, 6: 101}, 0.0), "Add the missing dates")):
        with pytest.raises(jr.InputError, match=message):
            BOOK.with_inflation(*arguments)


def test_the_risk_adjustment_and_a_booked_reserves_confidence():
    draws = np.arange(101)
    reserve = reserve_of((draws, 0 * draws, 0 * draws, 0 * draws + 9, draws, 0 * draws), 101)
    assert (reserve.value_at_risk(0.75), reserve.risk_adjustment(0.75)) == (75, 25)
    assert reserve.confidence_level(89.5) == 90 / 101
    assert reserve.tail_value_at_risk(1 - 2 / 101) == pytest.approx(99.5)
    row = reserve.with_basis(confidence=0.9, booked=89.5).to_dict()["statement"][0]
    assert (row["risk_adjustment"], row["confidence_of_booked"]) == pytest.approx((40, 90 / 101))
    with pytest.raises(jr.InputError, match="between 0 and 1"):
        reserve.risk_adjustment(75)


MADE = synthetic_book("large-late", 4000, 0).transactions()


def test_parameter_and_process_risk_are_told_apart():
    """Each of 200 claims pays a shared level, with a spread of 0.1, plus noise of its own with a spread of 2."""
    book, rng = jr.read(MADE), np.random.default_rng(0)
    draw, claim = np.repeat(np.arange(3000), 200), np.tile(np.arange(len(book) - 200, len(book)), 3000)
    amount = rng.normal(10, 0.1, 3000)[draw] + rng.normal(0, 2, len(draw))
    split = reserve_of((draw, claim, 1 - book.is_open[claim], 0 * draw + 9, amount, 0 * draw), 3000, book).risk_split()
    assert split["sd"].tolist() == pytest.approx([20, 2 * 200**0.5, 1200**0.5], rel=0.1)


def test_chain_ladders_risks_are_macks_published_ones(public_data):
    book = jr.read(public_data / "classics" / "genins.csv")
    assert jr.Mack().fit(book).simulate(100).risk_split()["sd"].tolist() == pytest.approx(
        [1_568_532, 1_878_292, 2_447_095], abs=1
    )
    process = jr.OverdispersedPoisson().fit(book).simulate(100).risk_split().loc["process", "sd"]
    assert process == pytest.approx(np.sqrt(52_602 * 18_680_856), rel=1e-4)


def test_tables_add_up_across_every_split():
    rows = MADE.assign(region=MADE["claim_id"].str[-1].astype(int) % 3)
    runs = [
        rows[rows["report_date"] <= day]
        .assign(paid=lambda t, day=day: t["amount"].where(t["payment_date"] <= day), evaluation_date=day)
        .groupby(
            ["claim_id", "occurrence_date", "report_date", "coverage", "region", "evaluation_date"],
            observed=True,
            as_index=False,
        )
        .agg(
            paid=("paid", "sum"),
            incurred=("amount", "sum"),
            close_date=("close_date", lambda own, day=day: own.where(own <= day).max()),
        )
        for day in pd.to_datetime(["2015-12-31", "2016-12-31", "2017-12-31", "2018-12-31"])
    ]
    book = jr.read(pd.concat(runs), categorical=["region"])
    gross = jr.AntonioPlat().fit(book).simulate(200, layer=(5000, 20_000), segment="region")
    case = gross.claims["case_reserve"].sum()
    assert case > 0
    assert gross.position().loc["total", ["paid", "case_reserve"]].tolist() == pytest.approx([book.paid_to_date, case])
    for reserve in (gross, gross.ceded, gross.net, gross.discounted(0.04), gross.discounted(0.04).net):
        status, whole = reserve.summary()["mean"], reserve.position().loc["total"]
        assert whole[["rbns", "ibnr", "reserve"]].tolist() == pytest.approx(status[["rbns", "ibnr", "total"]].tolist())
        for by in ("origin", "coverage", "segment"):
            table = reserve.position(by).loc[:, : "ultimate" if "paid" in whole else "reserve"]
            assert table.iloc[:-1].sum().to_numpy() == pytest.approx(whole[table.columns].to_numpy())
            assert (table["rbns"] + table["ibnr"]).to_numpy() == pytest.approx(table["reserve"].to_numpy())
        assert [reserve.cash_flows(by)["mean"].sum() for by in ("year", "period")] == pytest.approx(
            [status["total"]] * 2
        )
    # An open claim's mean also counts what it pays after it closes and reopens; a closed claim has no row.
    rbns, reopened = gross.summary()["mean"][["rbns", "reopened"]]
    assert rbns - reopened < gross.claims["mean"].sum() < rbns
    np.testing.assert_allclose(gross.ceded.cube + gross.net.cube, gross.cube, atol=1e-6)


def test_inflation_that_the_user_gives_undoes_the_inflation_in_the_data():
    years = (MADE["payment_date"] - pd.Timestamp("2024-12-31")).dt.days / 365.25
    plain = jr.Mack().fit(jr.read(MADE)).simulate(100)
    inflated = jr.run(
        MADE.assign(amount=MADE["amount"] * 1.08**years), model="mack", draws=100, inflation={"past": 0.08}
    )
    assert inflated.discounted(0.08).summary()["mean"]["total"] == pytest.approx(plain.summary()["mean"]["total"])


def test_a_layer_under_inflation_is_in_the_money_of_the_valuation():
    reserve = reserve_of(TWO, 2, BOOK.with_inflation(0.1, 0.0), layer=(84, np.inf))
    assert reserve.ceded.position()["paid"]["1"] == pytest.approx(80 * (88 - 84) / 88)
    assert reserve.net.with_basis(booked=1).discounted(0.1).statement().index.tolist() == [("net", "present value")]


def test_a_files_payments_use_up_a_layer_in_order_of_date():
    places = Places(None, None, None, None, np.array([5.0, 5.0]), np.array([0, 0]))
    amounts, days = np.array([[1.0, 100], [10, 1000]]), np.array([[9.0, 3], [2, 3]])
    assert call(paid_before, places, amounts, days).tolist() == [[15, 16], [5, 116]]


def test_whole_years_name_the_cash_flows_that_follow_them():
    rows = pd.DataFrame([(o, d, 10.0 * d) for o in range(1, 6) for d in range(1, 7 - o)])
    book = jr.read(rows.set_axis(["origin", "development", "value"], axis=1))
    assert jr.Mack().fit(book).simulate(10).cash_flows()["mean"].to_dict() == pytest.approx(
        {"6": 40, "7": 30, "8": 20, "9": 10}
    )
