"""The rules for every model, on a book where large claims settle late."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.request import Request
from jaxreserve.fitting.simulation import drive
from jaxreserve.model_parts.development.inputs import Event
from jaxreserve.model_parts.development.simulation import DevelopmentSimulator
from jaxreserve.seeds import Seeds
from jaxreserve.synthetic.scenarios import synthetic_book

MADE = synthetic_book("large-late", 12_000, 1)
VALUATION, QUICK, DRAWS = "2022-06-17", {"warmup": 50, "samples": 100, "max_steps": 0}, 400
ROWS = MADE.transactions(with_future=True)


def reserve_of(rows, date=VALUATION, **settings):
    return jr.PointProcess(**QUICK, **settings).fit(jr.read(rows).as_of(date)).simulate(DRAWS)


@pytest.fixture(scope="module")
def fit():
    return jr.PointProcess(**QUICK).fit(jr.read(ROWS).as_of(VALUATION))


@pytest.fixture(scope="module")
def reserve(fit):
    return fit.simulate(DRAWS)


def test_changing_anything_after_the_valuation_changes_no_draw(reserve):
    rows, rng = ROWS.copy(), np.random.default_rng(0)
    later = rows["payment_date"] > VALUATION
    rows.loc[later, "amount"] *= rng.choice([-3.0, 10.0], later.sum())
    rows.loc[later, "payment_date"] += pd.Timedelta(days=100)
    rows.loc[rows["close_date"] > VALUATION, "close_date"] = pd.NaT
    rows["coverage"] = rows["coverage"].astype(str).mask(rows["report_date"] > VALUATION, "a new coverage")
    rows.loc[rows["report_date"] > VALUATION, "occurrence_date"] = pd.Timestamp("2001-01-01")
    changed = reserve_of(rows.sample(frac=1, random_state=0))
    assert np.array_equal(changed.cube, reserve.cube)
    assert changed.claims.equals(reserve.claims)


def test_amounts_times_a_thousand_give_a_reserve_times_a_thousand(reserve):
    scaled = reserve_of(ROWS.assign(amount=ROWS["amount"] * 1000))
    assert scaled.draws().to_numpy() == pytest.approx(1000 * reserve.draws().to_numpy(), rel=1e-5)


@pytest.mark.slow
def test_history_factors_find_what_the_printed_form_misses(reserve):
    actual = ROWS["amount"][(ROWS["payment_date"] > VALUATION) & (ROWS["occurrence_date"] <= VALUATION)].sum()
    total, printed = (r.summary().loc["total"] for r in (reserve, reserve_of(ROWS, form="printed")))
    assert abs(total["mean"] - actual) < 2.5 * total["sd"] < 0.35 * actual
    assert printed["q995"] < 0.8 * actual


def medians_above(fit, floor):
    """Return the spells that paid, and for each the median payment above a floor, in one draw of the parameters."""
    development = fit._dynamics.development
    spells = development.spells.where(development.spells.amount > 0)
    floors = np.full(len(fit.book), floor / development.money)
    sizes = replace(fit._dynamics.sizes, undated=floors)
    draw = np.zeros_like(spells.claim)
    event = Event(draw, spells.claim, spells.history, spells.wait, spells.risk, floors[spells.claim])
    with jax.enable_x64():
        drawn = jax.jit(sizes.rule.draw)(sizes.parameters(np.arange(1), DRAWS), event, np.full(len(draw), 0.5))
    return spells, np.asarray(drawn) * development.money


def test_within_the_tail_only_a_claims_amounts_decide_a_payment(fit):
    table = fit.intensities().query("component == 'size_tail'")
    assert set(table["factor"]) == {"", "mean_payment"}
    start = table.query("factor == ''")["from"].min()
    spells, amounts = medians_above(fit, 1.001 * start)
    first_payments = amounts[spells.history.count == 0]  # of every coverage, delay, wait and kind
    assert first_payments.min() > start
    assert first_payments == pytest.approx(first_payments[0])


def test_the_last_ratio_is_cut_where_the_settings_say(fit):
    cuts = fit.intensities().query("component == 'pay_later' and factor == 'last_ratio'")["from"].to_numpy(float)
    assert cuts[1:5] == pytest.approx([0.11, 0.33, 3, 9], rel=0.03)


@pytest.mark.long
def test_claims_that_end_in_a_large_settlement_are_not_overstated():
    books = [synthetic_book("long-tail", 3000, seed) for seed in (0, 1)]
    fits = [jr.PointProcess(**QUICK, chains=2).fit(jr.read(made.extract())) for made in books]
    predicted = sum(fit.simulate(DRAWS).summary()["mean"]["total"] for fit in fits)
    assert predicted == pytest.approx(sum(made.outcome()["total"] for made in books), rel=0.1)


@pytest.mark.long
def test_a_book_seen_at_snapshots_gives_about_the_daily_reserve():
    claims = ROWS.drop_duplicates("claim_id").drop(columns=["payment_date", "amount"]).set_index("claim_id")
    snapshots = [
        claims[claims["report_date"] <= date].assign(
            evaluation_date=date,
            paid=ROWS["amount"].where(ROWS["payment_date"] <= date).groupby(ROWS["claim_id"]).sum(),
        )
        for date in pd.date_range("2015-03-31", "2022-06-30", freq="QE")
    ]
    quarterly, daily = (reserve_of(rows, "2022-06-30").summary()["mean"] for rows in (pd.concat(snapshots), ROWS))
    assert quarterly["total"] == pytest.approx(daily["total"], rel=0.1)


def test_every_split_adds_up_to_the_total(reserve):
    total = reserve.draws()["total"].to_numpy()
    for by in ("origin", "coverage", "period"):
        assert reserve.draws(by).sum(axis=1).to_numpy() == pytest.approx(total)
    still_open, reopened, _ = reserve.cube.sum(axis=(2, 3, 4)).mean(axis=0)
    assert still_open < reserve.claims["mean"].sum() < still_open + reopened


def test_the_seed_decides_the_draws(fit, reserve):
    assert np.array_equal(fit.simulate(DRAWS).cube, reserve.cube)
    assert (fit.simulate(DRAWS, seed=1).draws()["total"] != reserve.draws()["total"]).all()


def test_a_chunk_too_large_for_one_call_loses_no_claim(fit, reserve):
    collector = Collector(fit.book, Request(DRAWS))
    with jax.enable_x64():
        simulator = DevelopmentSimulator(fit._dynamics, collector, Seeds(0))
        simulator.capacity = 2048
        assert len(simulator.calls(0)[0]) > 2
        drive(simulator, collector, lambda done, total: None)
    total = reserve.summary().loc["total"]
    assert abs(collector.mean - total["mean"]) < 4 * np.sqrt(2) * total["mcse"]


def test_no_claim_pays_beyond_its_limit():
    limit = 20_000
    rows = ROWS[ROWS["amount"].fillna(0) >= 0]
    running = rows["amount"].groupby(rows["claim_id"]).cumsum().clip(upper=limit)
    rows = rows.assign(amount=running - running.groupby(rows["claim_id"]).shift(fill_value=0), limit=limit)
    limited = (
        jr.PointProcess(**QUICK).fit(jr.read(rows).as_of(VALUATION)).simulate(DRAWS, layer=(limit * 1.000001, np.inf))
    )
    assert limited.ceded.cube.sum() == 0
    assert (limited.claims["paid_to_date"] + limited.claims["q95"]).max() == pytest.approx(limit)
    actual = rows["amount"][(rows["payment_date"] > VALUATION) & (rows["occurrence_date"] <= VALUATION)].sum()
    assert limited.summary()["mean"]["total"] == pytest.approx(actual, rel=0.15)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"from": "printed"}, "point_process.from is not a setting. Did you mean 'form'"),
        ({"size_factors": ["claim_ages"]}, "Did you mean 'claim_age'"),
        ({"occurrence_factors": ["region"]}, "'region' is not a covariate"),
        ({"priors": {"pay_latter": {"step_variance": 0.1}}}, "Did you mean 'pay_later'"),
        ({"tail_index": 1.0}, "tail_index"),
        ({"ratio_cuts": [0.0, 3.0]}, "ratio_cuts"),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(jr.InputError, match=message):
        reserve_of(ROWS, **settings)
