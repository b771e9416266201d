"""Fit and simulation together, on books whose expected future is known."""

import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.synthetic.scenarios import synthetic_book

QUICK = {"warmup": 100, "samples": 200, "max_steps": 0}
# By month and state (new, paying, closed): the chances of no payment but a change, pay and close, pay and stay open.
CHANCES = np.array([[0.08, 0.20, 0.60], [0.04, 0.10, 0.30], [0.02, 0.05, 0.03]])
MEAN_SIZE = np.array([[0, 300, 100], [0, 900, 400], [0, 250, 150]])
NEXT_STATE = np.array([[2, 2, 1], [2, 2, 1], [1, 2, 1]])
MONTHS, PER_MONTH, REPORT_CHANCE, REOPEN_WITHIN = 24, 2500, 0.5, 3


def markov_book(rng):
    occurred = np.repeat(np.arange(1, MONTHS + 1), rng.poisson(PER_MONTH, MONTHS))
    reported = occurred + rng.geometric(REPORT_CHANCE, len(occurred)) - 1
    state, shut_for, paid, snapshots = (
        np.zeros(len(occurred), int),
        np.zeros(len(occurred), int),
        np.zeros(len(occurred)),
        [],
    )
    for month in range(1, MONTHS + 1):
        risk = (rng.random(len(state))[:, None] > CHANCES[state].cumsum(axis=1)).sum(axis=1)
        moves = (reported <= month) & (risk < 3) & (shut_for < REOPEN_WITHIN)
        paid[moves] += rng.exponential(MEAN_SIZE[state[moves], risk[moves]])
        following = NEXT_STATE[state[moves], risk[moves]]
        state[moves] = np.where((following == 1) & (paid[moves] == 0), 0, following)
        shut_for = np.where(moves | (state < 2), 0, shut_for + 1)
        columns = {
            "claim_id": np.arange(len(state)),
            "occurrence_date": occurred,
            "report_date": reported,
            "paid": paid.copy(),
        }
        status = pd.Categorical.from_codes((state == 2) * 1, ["open", "closed"])
        snapshots.append(pd.DataFrame(columns | {"evaluation_date": month, "status": status})[reported <= month])
    known = reported <= MONTHS
    return pd.concat(snapshots), state[known], shut_for[known], paid[known] > 0


def expected_to_come(months):
    """For an open claim and for a closed one, by whether it has paid and how long it has been closed."""
    if_open, if_closed = np.zeros(2), np.zeros((2, REOPEN_WITHIN + 1))
    for _ in range(months):
        paying = np.array([if_closed[1, 0], if_open[1]]) + MEAN_SIZE[:, 1:]
        gain = (CHANCES[:, 1:] * paying).sum(axis=1)
        stay = 1 - CHANCES.sum(axis=1)
        closed = gain[2] + CHANCES[2, 0] * if_open[:, None] + stay[2] * if_closed[:, 1:]
        if_open, if_closed = (
            gain[:2] + CHANCES[:2, 0] * if_closed[:, 0] + stay[:2] * if_open,
            np.pad(closed, ((0, 0), (0, 1))),
        )
    return if_open, if_closed


@pytest.mark.slow
def test_monthly_snapshots_with_likely_events_give_the_exact_expectation():
    """A new claim has an event in 88% of months, which a fit and a simulation on different clocks would make 59%."""
    rows, state, shut_for, has_paid = markov_book(np.random.default_rng(0))
    fit = jr.PointProcess(form="printed", **QUICK).fit(jr.read(rows, time_unit="month"))
    reserve = fit.simulate(400, until=MONTHS + 1)

    def rbns(months):
        if_open, if_closed = expected_to_come(months)
        return np.where(
            state < 2, if_open[has_paid * 1], if_closed[has_paid * 1, np.minimum(shut_for, REOPEN_WITHIN)]
        ).sum()

    unreported = PER_MONTH * (1 - REPORT_CHANCE) / REPORT_CHANCE
    means = reserve.summary()["mean"]
    assert means["rbns"] == pytest.approx(rbns(500), rel=0.02)
    assert reserve.window.summary()["mean"]["rbns"] == pytest.approx(rbns(1), rel=0.02)
    assert reserve.ibnr_count.mean() == pytest.approx(unreported, rel=0.04)
    assert means["ibnr"] / reserve.ibnr_count.mean() == pytest.approx(expected_to_come(500)[0][0], rel=0.02)
    assert reserve.claims["mean"].sum() == pytest.approx(
        expected_to_come(500)[0][has_paid[state < 2] * 1].sum(), rel=0.02
    )


def test_an_open_claim_of_a_list_pays_only_what_exceeds_its_paid():
    """Exponential totals have no memory, so every open claim has the mean still to pay."""
    rng, count = np.random.default_rng(1), 20_000
    occurred = rng.uniform(0, 60, count)
    close = occurred + rng.exponential(4, count)
    rows = pd.DataFrame(
        {"claim_id": range(count), "occurrence_date": occurred, "close_date": np.where(close < 60, close, np.nan)}
    )
    book = jr.read(
        rows.assign(paid=rng.exponential(np.where(close < 60, 1000, 800))), time_unit="month", extract_date=60
    )
    reserve = jr.PointProcess(**QUICK).fit(book).simulate(400)
    claims = reserve.claims[reserve.claims["paid_to_date"] < 2000]
    for part in (claims[claims["paid_to_date"] < 500], claims[claims["paid_to_date"] >= 500]):
        assert part["mean"].mean() == pytest.approx(1000, rel=0.04)
    summary = reserve.to_dict()
    assert summary["reserve"]["ibnr"] is None
    assert summary["ibnr_count"] is None
    assert any("no report dates" in warning for warning in summary["warnings"])


@pytest.mark.long
def test_the_printed_form_has_the_papers_components_and_finds_the_dental_future():
    made = synthetic_book("dental", 2806, 0)
    book = jr.read(made.transactions(), covariates=["sex", "age"], exposure=made.exposure).as_of(made.valuation_date)
    fit = jr.PointProcess(form="printed").fit(book)
    assert fit.diagnostics["converged"]
    table = fit.intensities()
    functions = set(zip(table["component"], table["factor"], strict=True)) - {("occurrence", "sex")}
    assert len(functions) == 14
    male, female = (table[table["factor"] == f"age:{sex}"]["mean"].to_numpy() for sex in ("male", "female"))
    assert male[2] / male[-3] > 1.5 > 1 > female[2] / female[-3]
    reserve = fit.simulate(1000)
    for name, row in reserve.summary().drop("reopened").iterrows():
        assert abs(row["mean"] - made.outcome()[name]) < 3 * row["sd"]
    assert reserve.summary()["sd"]["rbns"] / reserve.summary()["mean"]["rbns"] < 0.12
