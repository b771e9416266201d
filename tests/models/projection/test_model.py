"""The projection finds known answers, and keeps the rules of every model."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreserve as jr
from jaxreserve.model_parts import states
from jaxreserve.models.projection import lanes, temporal_difference, values
from jaxreserve.models.projection.alias import alias_table
from jaxreserve.models.projection.donors import Donors, Steps
from jaxreserve.models.projection.smooth_prices import SmoothPrices
from jaxreserve.synthetic.markets import TEST_BED, Market
from jaxreserve.synthetic.scenarios import synthetic_book

VALUATION, DRAWS = "2024-12-31", 256
MADE = synthetic_book("reopenings", 2000, 0)
ROWS = MADE.transactions(with_future=True)


def fitted(rows, **settings):
    return jr.Projection(**{"ibnr": False} | settings).fit(jr.read(rows).as_of(VALUATION))


def open_value(fit):
    return fit._outlook.value[fit.book.is_open].sum() * fit._outlook.money


def test_a_book_without_memory_gets_the_value_that_it_must_have():
    """Each month a claim pays its own fixed amount, and then closes with a chance of 1 in 8: it is worth 8 of them."""
    rng, count = np.random.default_rng(0), 6000
    start, months, size = rng.integers(0, 120, count), rng.geometric(1 / 8, count), rng.lognormal(5, 1, count)
    claim = np.repeat(np.arange(count), months)
    month = start[claim] + 1 + np.arange(len(claim)) - (np.cumsum(months) - months)[claim]
    rows = pd.DataFrame({"claim_id": claim, "occurrence_date": start[claim], "close_date": (start + months)[claim]})
    book = jr.read(rows.assign(payment_date=month, amount=size[claim]), time_unit="month").as_of(119)
    reserve = jr.Projection().fit(book).simulate(DRAWS)
    claims = reserve.claims[reserve.claims["paid_to_date"] > 0]
    exact = 8 * size[claims["claim_id"].astype(int)]
    assert claims["mean"].sum() == pytest.approx(exact.sum(), rel=0.06)
    assert np.corrcoef(np.log(claims["mean"]), np.log(exact))[0, 1] > 0.97
    assert reserve.cash_flows()["cumulative_share"].iloc[1] == pytest.approx(1 - (7 / 8) ** 13, abs=0.05)


def test_the_simulation_has_the_fitted_values_as_its_mean():
    fit = fitted(ROWS.assign(amount=ROWS["amount"].abs()), estimate_inflation=False)
    reserve = fit.simulate(20 * DRAWS)
    claims = reserve.claims
    assert abs(claims["mean"].sum() - open_value(fit)) < 4 * reserve.summary()["mcse"]["total"]
    assert np.corrcoef(claims["mean"], fit._outlook.value[fit.book.is_open])[0, 1] > 0.99


@given(st.lists(st.sampled_from([0.0, 1.0, 2.0]) | st.floats(1e-3, 50), min_size=1, max_size=30).filter(any))
def test_an_alias_table_picks_in_proportion_to_the_weights(weights):
    weights = np.array(weights) / np.mean(weights)
    stay, alias = alias_table(weights)
    assert stay == pytest.approx(np.clip(stay, 0, 1), abs=1e-12)
    assert stay + np.bincount(alias, 1 - stay, len(stay)) == pytest.approx(weights, abs=1e-12)


def test_a_value_beyond_its_donors_keeps_the_mean_of_what_it_pays_and_keeps_and_gains_little():
    pays, keeps, count = np.array([0.0, 0.5, 0.1, 0.0]), np.array([2.4, 1.0, 0.0, 0.0]), 10**6
    parts = (np.array([0]), np.array([4]), Steps(pays, keeps, *[None] * 6), np.array([10.0]), pays + keeps)
    donors, uniform = Donors(*parts, *alias_table(pays + keeps)), np.random.default_rng(0).random((2, count))
    for worth, most in ((2.0, 2 * 2.4), (10.0, 10 * 2.4), (20.0, 30), (1000.0, 1010)):
        with jax.enable_x64():
            pick = jax.jit(lanes._donor_for)
            chosen, value = jax.device_get(pick(donors, np.zeros(count, int), np.full(count, worth), *uniform))
        outcome = value * np.array([pays[chosen], keeps[chosen]])
        assert outcome.mean(axis=1) == pytest.approx([0.15 * worth, 0.85 * worth], rel=0.01)
        assert outcome.sum(axis=0).max() <= most


def test_future_inflation_can_be_set_while_the_past_is_estimated():
    level, rising = (fitted(ROWS, future_inflation=rate) for rate in (0.0, 0.1))
    assert open_value(level) == open_value(rising) == open_value(fitted(ROWS))
    assert 1.05 < rising.simulate(DRAWS).cube.sum() / level.simulate(DRAWS).cube.sum() < 1.25
    assert "is not used" in " ".join(fitted(ROWS, future_inflation=0.1, estimate_inflation=False).warnings)


@pytest.mark.parametrize(("rate", "speed"), [(0.0, 1.0), (0.08, 1.0), (0.0, 1.5)])
def test_inflation_and_pace_are_found_and_told_apart(rate, speed):
    made = Market(inflation=((-20, rate),), speed=tuple((year - 4, speed ** (year / 3)) for year in (1, 2, 3)))(
        12_000, np.random.default_rng(1)
    )
    tables = fitted(made.transactions()).tables
    steps = tables["steps"].set_index(pd.to_datetime(tables["steps"]["step_end"]))
    assert steps["price_index"].asof("2019-12-31") == pytest.approx((1 + rate) ** -5, rel=0.08)
    assert steps["pace"].asof("2019-12-31") == pytest.approx(1 / speed, rel=0.08)


def test_in_an_older_fit_doubt_about_prices_widens_the_range_and_leaves_the_mean():
    prices = SmoothPrices(np.ones(1), np.array([0.03, 0.03]), np.diag([1e-4, 4e-4, 4e-4]))
    paths = prices.paths(np.random.default_rng(0), 40_000, 41, 0.25)
    assert paths.mean(axis=0) == pytest.approx(np.exp(0.03 * 0.25 * np.arange(41)), rel=0.005)
    assert np.all(np.diff(np.log(paths).std(axis=0)) > 0)


def test_case_reserves_sharpen_the_claims_values():
    made = synthetic_book("case-reserves", 3000, 0)
    later = made.payments[made.payments["payment_date"] > VALUATION].groupby("claim")["amount"].sum()

    def error(**settings):
        claims = fitted(made.extract(), **settings).simulate(DRAWS).claims
        return (claims["mean"] - (claims["claim_id"].str[1:].astype(int) - 1).map(later).fillna(0)).abs().mean()

    assert error() < 0.9 * error(case_reserves=False)


def test_future_payments_do_not_change_the_draws_and_units_only_scale_them():
    cube = fitted(ROWS).simulate(DRAWS).cube
    assert np.array_equal(fitted(MADE.transactions()).simulate(DRAWS).cube, cube)
    assert fitted(ROWS.assign(amount=1024 * ROWS["amount"])).simulate(DRAWS).cube == pytest.approx(1024 * cube)


def test_given_inflation_replaces_the_estimate_and_a_limit_holds():
    book = jr.read(ROWS).as_of(VALUATION)
    fits = [jr.Projection(ibnr=False).fit(book.with_inflation(0.0, future)) for future in (0.0, 0.1)]
    level, rising = (fit.simulate(DRAWS) for fit in fits)
    assert "inflation" not in fits[0].tables
    assert rising.cube.sum() == pytest.approx((level.cube * 1.1**level.context.middles).sum(), rel=0.01)
    claims = fitted(ROWS, limit=20_000).simulate(DRAWS).claims
    assert (claims["q95"] + claims["paid_to_date"].clip(upper=20_000)).max() == pytest.approx(20_000)


def test_a_loss_run_and_a_sample_of_claims_give_about_the_value_of_the_whole_ledger(monkeypatch):
    made = TEST_BED["yearly"](10_000, np.random.default_rng(0))
    whole, runs = open_value(fitted(made.transactions())), made.extract()
    assert open_value(fitted(runs)) == pytest.approx(whole, rel=0.1)
    assert open_value(fitted(runs[runs["evaluation_date"] > "2020"])) == pytest.approx(whole, rel=0.12)
    monkeypatch.setattr(states, "MOST_LEARNED", 5000)
    assert whole != open_value(fitted(made.transactions())) == pytest.approx(whole, rel=0.12)


def test_claims_that_pay_under_several_coverages_are_split_as_they_go_on_to_pay():
    made = synthetic_book("accident-benefits", 8000, 0)
    fit = jr.Projection(ibnr=False).fit(jr.read(made.transactions()).as_of(made.valuation_date))
    means, actual = fit.simulate(DRAWS).summary("coverage")["mean"], made.outcome_by_coverage()
    assert (means / means.sum() - actual / actual.sum()).abs().max() < 0.05


@given(st.integers(0, 10**6), st.sampled_from([None, 1.0, 12.0]))
def test_steps_hold_every_payment_and_end_in_the_books_own_state(seed, months):
    book = jr.read(synthetic_book("reopenings", 40, seed).transactions())
    own = states.in_steps(book, months)
    assert own.money * np.bincount(own.claim, own.amount) == pytest.approx(book.paid)
    assert np.array_equal(own.is_open[own.last_rows], book.is_open)
    assert (own.step[own.last_rows][book.is_open] == own.now).all()
    assert (np.diff(own.step)[own.was_open[1:]] == 1).all()


def total_of(rows, **settings):
    reserve = fitted(rows, **settings).simulate(DRAWS)
    return reserve.summary()["mean"]["total"], " ".join(reserve.warnings)


def test_large_recoveries_are_predicted_and_do_not_blow_up():
    rows = synthetic_book("hidden-size", 3000, 1).transactions(with_future=True)
    chosen = rows["claim_id"].str[-2:] < "15"
    rows["close_date"] += pd.to_timedelta(200 * chosen, "D")
    back = (
        rows[chosen]
        .groupby("claim_id", as_index=False)
        .agg(dict.fromkeys(rows.columns[1:], "first") | {"amount": "sum"})
    )
    rows = pd.concat(
        [rows, back.assign(amount=-0.8 * back["amount"], payment_date=back["close_date"])], ignore_index=True
    )
    actual = rows["amount"][(rows["payment_date"] > VALUATION) & (rows["report_date"] <= VALUATION)].sum()
    assert total_of(rows)[0] == pytest.approx(actual, rel=0.3)


def test_claims_that_nobody_closed_are_named_and_add_little():
    rows = synthetic_book("hidden-size", 3000, 1).transactions()
    total, warnings = total_of(rows.assign(close_date=rows["close_date"].mask(rows["claim_id"].str[-1] == "0")))
    assert total == pytest.approx(total_of(rows)[0], rel=0.15)
    assert "give their closing dates" in warnings


def test_case_reserves_that_go_missing_or_pass_all_experience_are_told_of():
    runs = synthetic_book("case-reserves", 2000, 0).extract()
    last = runs["evaluation_date"] == VALUATION
    total, warnings = total_of(runs.assign(incurred=runs["incurred"].mask(last, runs["paid"])))
    assert total == total_of(runs, case_reserves=False)[0]
    assert "case reserves are not used" in warnings
    one = runs.index[last & runs["close_date"].isna()][0]
    total, warnings = total_of(runs.assign(incurred=runs["incurred"].mask(runs.index == one, 1e8)))
    assert total > 0.7e8
    assert runs["claim_id"][one] in warnings


def test_a_loss_run_that_starts_late_expects_as_much_of_its_closed_claims():
    runs = Market(life=0.8, reopening=0.15, evaluations="YE")(8000, np.random.default_rng(0)).extract()
    whole, late = (fitted(own) for own in (runs, runs[runs["evaluation_date"] > "2023"]))
    whole, late = (own._outlook.value[~own.book.is_open].sum() for own in (whole, late))
    assert late == pytest.approx(whole, rel=0.25)


def test_values_that_do_not_settle_are_solved_again_with_no_fading(monkeypatch):
    def settling_only_without_fading(equations, trace):
        return temporal_difference.solve(equations, trace)._replace(converged=bool((trace.data == 1).all()))

    with monkeypatch.context() as patch:
        patch.setattr(values, "solve", settling_only_without_fading)
        solved_again = fitted(ROWS)
    assert solved_again.diagnostics["converged"]
    assert open_value(solved_again) != open_value(fitted(ROWS))
    monkeypatch.setattr(values, "CARRIES", (1.0,))
    assert open_value(solved_again) == open_value(fitted(ROWS))


def test_values_that_never_settle_are_told_of(monkeypatch):
    monkeypatch.setattr(temporal_difference, "MOST_ITERATIONS", 2)
    fit = fitted(ROWS)
    assert not fit.diagnostics["converged"]
    assert "did not settle" in " ".join(fit.warnings)


def test_annuities_that_outlast_the_data_get_their_value():
    made = synthetic_book("annuities", 60_000, 0)
    assert open_value(fitted(made.transactions())) == pytest.approx(made.outcome()["rbns"], rel=0.06)


def test_a_small_book_is_warned_of():
    assert "half or twice" in " ".join(
        fitted(synthetic_book("hidden-size", 150, 0).transactions()).simulate(DRAWS).warnings
    )
