import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreserve as jr
from benchmarks.panel import CASES, CONFIGS
from jaxreserve.studies.scores import crps, pit
from jaxreserve.synthetic.scenarios import synthetic_book

ROWS = synthetic_book("large-late", 6000, 3).transactions()
DATES, UNTIL = ["2020-12-31", "2021-08-17"], "2023-03-10"
PANEL = {  # paid later; then yearly and finest chain ladder over it
    "splice-1": [(239_589_223, 1.19, 1.01), (243_605_595, 1.04, 0.95)],
    "splice-2": [(306_940_030, 1.23, 1.03), (325_138_999, 1.06, 0.94)],
    "splice-5": [(401_345_955, 1.39, 1.16), (476_090_725, 1.32, 1.16)],
    "lossrx": [(13_244_825, 0.71, 0.90), (12_823_540, 0.71, 0.75), (11_226_141, 0.73, 0.71)],
    "lossdb": [(4_997_956, 0.71, 0.71), (2_702_540, 1.22, 1.22)],
}


class Broken:
    name = "broken"

    def fit(self, book, seed, progress):
        raise ZeroDivisionError("no luck")


@pytest.fixture(scope="module")
def result():
    return jr.backtest(ROWS, DATES, [Broken(), "mack", jr.AntonioPlat(), "odp"], until=UNTIL, draws=500)


def test_the_actual_is_what_the_window_shows_on_claims_that_had_occurred(result):
    for date in DATES:
        paid = ROWS[(ROWS["occurrence_date"] <= date) & (ROWS["payment_date"] > date) & (ROWS["payment_date"] <= UNTIL)]
        assert result.scores[result.scores["valuation_date"] == date]["actual"].to_numpy() == pytest.approx(
            paid["amount"].sum()
        )
        own = result.details.query("model == 'antonio-plat' and valuation_date == @date").set_index(["by", "label"])[
            "actual"
        ]
        for by, key in (
            ("origin", paid["occurrence_date"].dt.year),
            ("period", paid["payment_date"].dt.year),
            ("coverage", paid["coverage"]),
        ):
            assert own[by][own[by] != 0].to_dict() == pytest.approx(
                paid["amount"].groupby(key.astype(str)).sum().to_dict()
            )
        claims = result.claims[result.claims["valuation_date"] == date].set_index("claim_id")["actual"]
        assert claims.to_numpy() == pytest.approx(
            paid.groupby("claim_id")["amount"].sum().reindex(claims.index, fill_value=0)
        )


def test_predictions_are_cut_to_the_window_and_add_up(result):
    scores = result.scores.set_index(["model", "valuation_date"])
    parts = result.details.groupby(["model", "valuation_date", "by"])["mean"].sum()
    assert parts.to_numpy() == pytest.approx(scores["mean"].reindex(parts.droplevel("by").index).to_numpy())
    whole = jr.Mack().fit(jr.read(ROWS).as_of(DATES[0])).simulate().summary("period")["mean"]
    assert scores["mean"]["mack", DATES[0]] == pytest.approx(whole.iloc[:2].sum() + whole.iloc[2] * 69 / 365)


def test_a_failure_is_a_row_that_says_why_and_ranks_last(result):
    failed = result.scores[result.scores["error"].notna()]
    assert failed[["model", "error"]].values.tolist() == [["broken", "ZeroDivisionError: no luck"]] * 2
    ranking = result.ranking()
    assert ranking.index[-1] == "broken"
    assert ranking["relative_crps"][:-1].is_monotonic_increasing
    rows = json.loads(json.dumps(result.to_list(), allow_nan=False))
    assert len(rows) == 8
    assert rows[0]["mean"] is None
    assert {"model", "valuation_date", "until", "actual", "mean", "q05", "q95", "pit", "crps"} < set(rows[1])


def test_only_models_of_claims_are_scored_claim_by_claim(result):
    assert result.scores.dropna(subset="claim_mae")["model"].unique().tolist() == ["antonio-plat"]
    tenths = result.calibration().loc["antonio-plat"]
    assert len(tenths) == 10
    assert tenths["actual"].iloc[-3:].mean() > tenths["actual"].iloc[:3].mean()


def test_a_further_date_reuses_the_compiled_programs(result):
    later = result.scores[(result.scores["valuation_date"] == DATES[1]) & result.scores["error"].isna()]
    assert [seconds["compile"] for seconds in later["seconds"]] == [0, 0, 0]


@pytest.mark.parametrize(
    ("dates", "until", "message"),
    [
        ([], None, "needs a past date"),
        (["2024-12-31"], None, "Nothing is observed"),
        (DATES, "2030-01-01", "cannot show"),
    ],
)
def test_a_window_that_the_file_does_not_observe_is_refused(dates, until, message):
    with pytest.raises(jr.InputError, match=message):
        jr.backtest(ROWS, dates, "mack", until=until)


@given(st.lists(st.integers(0, 20), min_size=1, max_size=30), st.integers(-5, 25))
def test_scores_equal_their_definitions(values, actual):
    draws, points = np.array(values, float), np.arange(-5, 25)
    squares = (np.mean(draws[:, None] <= points, axis=0) - (actual <= points)) ** 2
    assert crps(draws, actual) == pytest.approx(squares.sum())
    assert [pit(draws, actual, 0), pit(draws, actual, 1)] == pytest.approx(
        [np.mean(draws < actual), np.mean(draws <= actual)]
    )


@pytest.mark.parametrize("name", PANEL)
def test_the_public_panel_is_reproduced(public_data, name):
    config = CONFIGS / f"{name}.toml"
    yearly, finest = (jr.backtest(config, CASES[name], model, draws=50).scores for model in ([jr.Mack()], "mack"))
    found = pd.DataFrame([yearly["actual"].round(), *((s["mean"] / s["actual"]).round(2) for s in (yearly, finest))])
    assert [tuple(case) for case in found.T.to_numpy()] == PANEL[name]


def test_dates_that_stand_for_whole_years_give_the_window_its_whole_last_year():
    stamped = ROWS.assign(**{c: ROWS[c].dt.to_period("Y").dt.start_time for c in ROWS.select_dtypes("datetime")})
    daily, yearly = (jr.backtest(rows, "2023-12-31", "mack", draws=50).scores for rows in (ROWS, stamped))
    assert yearly["actual"][0] == pytest.approx(daily["actual"][0])
    assert yearly["mean"][0] == pytest.approx(daily["mean"][0], rel=0.01)


def test_the_window_of_a_loss_run_ends_on_an_evaluation_in_step():
    days = [*pd.date_range("2017-12-31", "2022-12-31", freq="YE"), pd.Timestamp("2023-06-30")]
    claims = ROWS.drop_duplicates("claim_id").drop(columns=["payment_date", "amount"]).set_index("claim_id")
    run = pd.concat(
        claims[claims["report_date"] <= day].assign(
            evaluation_date=day, paid=ROWS["amount"].where(ROWS["payment_date"] <= day).groupby(ROWS["claim_id"]).sum()
        )
        for day in days
    )
    assert jr.backtest(run, "2020-12-31", "mack", draws=50).scores["until"][0] == "2022-12-31"
    with pytest.raises(jr.InputError, match="usual steps"):
        jr.backtest(run, "2022-12-31", "mack")
