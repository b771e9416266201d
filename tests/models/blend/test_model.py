"""The blend is the default, keeps every output of the projection, and is scored only on what it could have known."""

import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.config import load_config
from jaxreserve.synthetic.markets import Market
from jaxreserve.synthetic.scenarios import synthetic_book

VALUATION = "2024-12-31"
DRAWS = 256
MADE = synthetic_book("reopenings", 2000, 0)
ROWS = MADE.transactions(with_future=True)
BOOK = jr.read(ROWS).as_of(VALUATION)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("run")


@pytest.fixture(scope="module")
def reserve(folder):
    return jr.run(ROWS, valuation_date=VALUATION, draws=DRAWS, out=folder)


def test_the_default_gives_every_part_and_comes_back_from_its_file(reserve, folder):
    summary = reserve.summary()
    assert (reserve.to_dict()["model"], reserve.diagnostics["converged"], reserve.warnings) == ("blend", True, [])
    assert summary["q05"]["total"] < MADE.outcome()["total"] < summary["q95"]["total"]
    # A few dozen unreported claims can hold one very large one, so their range is set against the generator's mean.
    expected = synthetic_book("reopenings", 200_000, 0).outcome()["ibnr"] / 100
    assert summary["q05"]["ibnr"] < expected < summary["q95"]["ibnr"]
    assert summary["mean"]["reopened"] > 0
    assert reserve.claims["mean"].sum() >= 0.9 * (summary["mean"]["rbns"] - summary["mean"]["reopened"])
    assert {"inflation", "steps", "coefficients", "intensities", "convergence", "traces"} < set(reserve.tables)
    assert len(reserve.tables["convergence"]) == 4  # prices, pace, the speed of reporting, and occurrence with delay
    assert np.array_equal(jr.load(folder / "fit.zip").simulate(DRAWS).cube, reserve.cube)
    assert "track record" in (folder / "report.html").read_text()


def test_the_reserve_is_the_weighted_mean_of_its_members(reserve):
    members = reserve.tables["members"].set_index("member")
    ladder = jr.Mack(grain="month").fit(BOOK).simulate(DRAWS).summary()["mean"]["total"]
    assert members["reserve"]["paid chain ladder"] == pytest.approx(ladder)
    total = reserve.summary().loc["total"]
    assert total["mean"] == pytest.approx(members["reserve"] @ members["weight"], abs=total["mcse"])


def test_the_track_record_is_what_a_back_test_gives(reserve):
    record = reserve.tables["track_record"].query("member == 'paid chain ladder'")
    assert list(record["valuation_date"]) == ["2021-12-31", "2022-12-31", "2023-12-31"]
    scores = jr.backtest(BOOK, record["valuation_date"], [jr.Mack(grain="month")], draws=DRAWS).scores
    assert record[["predicted", "actual"]].to_numpy() == pytest.approx(scores[["mean", "actual"]].to_numpy())


def test_the_future_changes_no_draw_and_units_only_scale_them(reserve):
    rows = MADE.transactions()
    scaled = jr.run(rows.assign(amount=1024 * rows["amount"]), valuation_date=VALUATION, draws=DRAWS)
    assert scaled.cube == pytest.approx(1024 * reserve.cube)


def test_a_member_that_has_always_been_right_takes_weight_from_one_that_has_not():
    """The outside model knows the future. The projection is given a limit that claims do not have."""

    @jr.register
    class Seer(jr.Model):
        name = "seer"

        def fit(self, book, seed=0, *, progress=False):
            later = ROWS[
                (ROWS["payment_date"] > book.valuation_date) & (ROWS["occurrence_date"] <= book.valuation_date)
            ]
            by_year = later.groupby(later["payment_date"].dt.year)["amount"].sum()
            draws = np.zeros((2, len(book.origins), len(by_year)))
            draws[:, -1] = by_year
            return jr.Fit.from_draws(book, self, draws)

    model = jr.Blend(members=["seer"], settings={"projection": {"limit": 100_000}})
    reserve = model.fit(BOOK).simulate(DRAWS, layer=(20_000, np.inf))
    members = reserve.tables["members"].set_index("member")
    assert members["past_error"]["seer"] == pytest.approx(0, abs=1e-6)
    assert members["weight"]["seer"] > 1.5 * members["prior_weight"]["seer"]
    total = reserve.summary().loc["total"]
    assert total["mean"] == pytest.approx(members["reserve"] @ members["weight"], abs=total["mcse"])
    assert total["mean"] > members["reserve"]["projection"] + total["mcse"]
    assert reserve.ceded.cube + reserve.net.cube == pytest.approx(reserve.cube)


def test_incurred_chain_ladder_joins_only_where_case_reserves_can_be_used():
    runs = synthetic_book("stronger-reserves", 1500, 0).extract()
    members = jr.Blend(backtests=0).fit(jr.read(runs)).tables["members"].set_index("member")
    assert members["reserve"]["incurred chain ladder"] > 1.2 * members["reserve"]["projection"]
    assert members["weight"]["incurred chain ladder"] < 0.1

    blank = runs.assign(incurred=runs["incurred"].mask(runs["evaluation_date"] == VALUATION, runs["paid"]))
    assert "incurred chain ladder" not in jr.Blend(backtests=0).fit(jr.read(blank)).tables["members"]["member"].values


def test_model_risk_is_a_share_of_the_reserve_even_where_much_is_to_be_recovered():
    made = Market(life=0.25, spread=0.5, recovering=1.0)(6000, np.random.default_rng(0))
    book = jr.read(made.extract())
    draws, without = (
        jr.Blend(backtests=0, model_risk=risk).fit(book).simulate(4 * DRAWS).draws() for risk in (0.4, 0.0)
    )
    assert draws["reopened"].mean() < -0.5 * draws["total"].mean()
    added_variance = draws["total"].var() - without["total"].var()
    assert np.sqrt(added_variance) / draws["total"].mean() == pytest.approx(0.42, abs=0.07)


def test_without_unreported_claims_it_is_the_projection_alone():
    blend = jr.Blend(settings={"projection": {"ibnr": False}}).fit(BOOK).simulate(DRAWS)
    assert np.array_equal(blend.cube, jr.Projection(ibnr=False).fit(BOOK).simulate(DRAWS).cube)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"members": ["point-proces"]}, "Did you mean 'point-process'"),
        ({"members": ["blend"]}, "member of itself"),
        ({"settings": {"odp": {"grain": 3}}}, "'odp' is not a member"),
        ({"settings": {"projection": {"tail_year": 3}}}, "tail_years"),
    ],
)
def test_a_wrong_member_or_setting_is_named_before_any_work(settings, message):
    with pytest.raises(jr.InputError, match=message):
        jr.Blend(**settings)


def test_settings_for_one_model_or_a_book_without_histories_choose_another_default():
    def default(rows, **settings):
        config = load_config(rows, settings)
        return config.model_for(config.read())[0].name

    rows = MADE.transactions()
    totals = {"close_date": pd.NamedAgg("close_date", "first"), "paid": pd.NamedAgg("amount", "sum")}
    listed = rows.groupby(["claim_id", "occurrence_date", "report_date"], as_index=False).agg(**totals)
    assert default(rows) == default(rows, blend={"backtests": 1}, projection={"tail_years": 1}) == "blend"
    assert default(rows, projection={"tail_years": 1}) == default(rows, model="projection") == "projection"
    assert {default(rows, point_process={"form": "printed"}), default(listed), default(rows[:30])} == {"point-process"}
    with pytest.raises(jr.InputError, match="no payment dates"):
        jr.Blend().fit(jr.read(listed))
