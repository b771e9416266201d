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


def actuals_by_status(result, date):
    return result.by_status().query("valuation_date == @date").set_index("status")["actual"].to_dict()


def later_by_status(rows, date, known_from, until=UNTIL):
    """What the rows paid in the window, by a reading of them that owes nothing to the package."""
    status = np.where(known_from > date, "unreported", np.where(rows["close_date"] <= date, "closed", "open"))
    in_window = (rows["occurrence_date"] <= date) & (rows["payment_date"] > date) & (rows["payment_date"] <= until)
    return {name: rows["amount"][in_window & (status == name)].sum() for name in ("open", "closed", "unreported")}


class Flat(jr.Model):
    """Pays 1 on each open claim, 10 on each closed one and 100 on one unreported claim, and as much again too late."""

    name = "flat-by-status"

    def fit(self, book, seed=0, *, progress=False):
        return jr.Fit.from_estimates(book, self, None)

    def payments(self, book, estimates, draws, rng):
        claims = pd.DataFrame({"claim_id": book.tables.claims["claim_id"], "amount": np.where(book.is_open, 1.0, 10.0)})
        if book.source.has_report_dates:
            claims.loc[len(claims)] = ["new", 100.0]
            claims["origin"] = book.origins[-1]
        return claims.merge(pd.DataFrame({"draw": draws}), "cross").merge(pd.DataFrame({"days": [1, 9000]}), "cross")


FEW = ROWS[ROWS["claim_id"].str[-1] == "0"]
# Some closed claims pay again, a year later.
SEQUELS = FEW[FEW["payment_date"] == FEW["close_date"]].iloc[::3]
SEQUELS = SEQUELS.assign(payment_date=SEQUELS["payment_date"] + pd.Timedelta(days=365))
WITH_SEQUELS = pd.concat([FEW, SEQUELS[SEQUELS["payment_date"] <= UNTIL]], ignore_index=True)


def test_each_claim_counts_by_the_status_that_it_had_at_the_valuation():
    result = jr.backtest(WITH_SEQUELS, DATES[0], [Flat(), "mack"], until=UNTIL, draws=4)
    expected = later_by_status(WITH_SEQUELS, DATES[0], WITH_SEQUELS["report_date"])
    assert min(expected.values()) > 0
    assert actuals_by_status(result, DATES[0]) == pytest.approx(expected, abs=0.005)
    assert result.by_status()["actual"].sum() == pytest.approx(result.scores["actual"][0], abs=0.005)
    is_open = jr.read(WITH_SEQUELS).as_of(DATES[0]).is_open
    assert result.by_status()["mean"].tolist() == [is_open.sum(), 10 * (~is_open).sum(), 100]
    flat, mack = result.to_list()
    assert flat["by_status"]["closed"].keys() == flat["by_origin"]["2020"].keys()
    assert mack["by_status"] is None


def test_what_an_open_claim_pays_after_it_closes_stays_with_the_open_claims():
    result = jr.backtest(WITH_SEQUELS, DATES[0], "antonio-plat", until=UNTIL, draws=200)
    means = result.by_status().set_index("status")["mean"]
    assert means["open"] == pytest.approx(result.claims["mean"].sum())
    window = jr.AntonioPlat().fit(jr.read(WITH_SEQUELS).as_of(DATES[0])).simulate(200, until=UNTIL).window
    assert 0 < means["closed"] < 0.9 * window.draws()["reopened"].mean()


def test_closed_claims_that_are_predicted_to_pay_nothing_and_do_so_are_inside():
    final = FEW[~(FEW["payment_date"] > FEW["close_date"])]
    result = jr.backtest(final, DATES[0], "antonio-plat", until=UNTIL, draws=200)
    closed = result.by_status().query("status == 'closed'")
    assert closed[["actual", "mean", "q05", "q95", "inside"]].values.tolist() == [[0, 0, 0, 0, True]]


def test_in_a_ledger_a_claim_is_unreported_until_it_pays():
    ledger = WITH_SEQUELS[WITH_SEQUELS["amount"] > 0]
    result = jr.backtest(jr.read(ledger, payments_only=True), DATES[0], [Flat()], until=UNTIL, draws=4)
    expected = later_by_status(ledger, DATES[0], ledger.groupby("claim_id")["payment_date"].transform("min"))
    assert expected["unreported"] > later_by_status(ledger, DATES[0], ledger["report_date"])["unreported"]
    assert actuals_by_status(result, DATES[0]) == pytest.approx(expected, abs=0.005)


def loss_run(rows, days):
    claims = rows.drop_duplicates("claim_id").drop(columns=["payment_date", "amount"]).set_index("claim_id")
    return pd.concat(
        claims[claims["report_date"] <= day].assign(
            evaluation_date=day, paid=rows["amount"].where(rows["payment_date"] <= day).groupby(rows["claim_id"]).sum()
        )
        for day in days
    )


YEAR_ENDS = pd.date_range("2017-12-31", "2022-12-31", freq="YE")


def test_claims_that_a_model_leaves_out_have_an_actual_and_no_prediction(tmp_path):
    run = loss_run(WITH_SEQUELS, YEAR_ENDS).drop(columns="report_date")
    result = jr.backtest(run, DATES[0], [Flat()], draws=4, out=tmp_path)
    expected = later_by_status(WITH_SEQUELS, DATES[0], WITH_SEQUELS["report_date"], until=YEAR_ENDS[-1])
    assert actuals_by_status(result, DATES[0]) == pytest.approx(expected, abs=0.005)
    (case,) = json.loads((tmp_path / "backtest.json").read_text())
    unreported = case["by_status"]["unreported"]
    assert unreported.pop("actual") > 0
    assert set(unreported.values()) == {None}
    assert case["by_status"]["open"]["inside"] is False
    assert "Open, closed and unreported claims" in (tmp_path / "backtest.html").read_text()


def test_claims_that_leave_a_loss_run_or_return_to_it_are_in_the_actuals():
    run = loss_run(WITH_SEQUELS, YEAR_ENDS).reset_index()
    whole = actuals_by_status(jr.backtest(run, DATES[0], [Flat()], draws=4), DATES[0])
    first = run[(run["evaluation_date"] == "2019-12-31") & (run["close_date"] < "2018-06-30") & (run["paid"] > 0)]
    leaves, returns = first.iloc[0], first.iloc[1]
    has_left = (run["claim_id"] == leaves["claim_id"]) & (run["evaluation_date"] > DATES[0])
    is_away = (run["claim_id"] == returns["claim_id"]) & (run["evaluation_date"] == DATES[0])
    result = jr.backtest(jr.read(run[~has_left & ~is_away], vanished="drop"), DATES[0], [Flat()], draws=4)
    moved = {"closed": whole["closed"] - leaves["paid"], "unreported": whole["unreported"] + returns["paid"]}
    assert actuals_by_status(result, DATES[0]) == pytest.approx(whole | moved, abs=0.005)
    assert result.by_status()["actual"].sum() == pytest.approx(result.scores["actual"][0], abs=0.005)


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
    run = loss_run(ROWS, [*YEAR_ENDS, pd.Timestamp("2023-06-30")])
    assert jr.backtest(run, "2020-12-31", "mack", draws=50).scores["until"][0] == "2022-12-31"
    with pytest.raises(jr.InputError, match="usual steps"):
        jr.backtest(run, "2022-12-31", "mack")
