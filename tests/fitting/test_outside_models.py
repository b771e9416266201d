"""A model written outside the package gets runs, back-tests, batches, reports and stored runs."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreserve as jr
from jaxreserve.models.built_in import BUILT_IN
from jaxreserve.models.registry import MODELS
from jaxreserve.synthetic.scenarios import synthetic_book

ROWS = synthetic_book("large-late", 600, 0).transactions()
BOOK = jr.read(ROWS).as_of("2024-12-31")
TOTALS = np.linspace(1e5, 2e5, 100)
SMALL = jr.read(
    pd.DataFrame(
        [
            ("A", "2022-03-01", "2022-03-05", "2022-04-01", 80.0, None, "north"),
            ("B", "2023-02-01", "2023-02-03", "2023-03-01", 10.0, "2023-03-01", "south"),
            ("C", "2023-05-01", "2023-05-02", "2023-12-31", 0.0, None, "south"),
        ],
        columns=["claim_id", "occurrence_date", "report_date", "payment_date", "amount", "close_date", "region"],
    ),
    covariates=["region"],
)
# Out of the order of their dates, on which a layer depends.
PAYMENTS = pd.DataFrame(
    [
        ("A", 400.0, 200.0, None, None),
        ("A", 10.0, 50.0, None, None),
        ("B", 20.0, 7.0, None, None),
        ("new", 30.0, 60.0, 2023, "C"),
        ("new", 500.0, 60.0, 2023, "C"),
    ],
    columns=["claim_id", "days", "amount", "origin", "like"],
)


class Guess(jr.Model):
    name = "guess"

    def fit(self, book, seed=0, *, progress=False):
        return jr.Fit.from_draws(book, self, TOTALS)


class Listed(jr.Model):
    name = "listed-payments"

    class Settings(jr.Model.Settings):
        scale: float = 1.0

    def fit(self, book, seed=0, *, progress=False):
        return jr.Fit.from_estimates(book, self, {"table": PAYMENTS}, seed=seed)

    def payments(self, book, estimates, draws, rng):
        table = estimates["table"].merge(pd.DataFrame({"draw": draws}), how="cross")
        return table.assign(amount=table["amount"] * self.settings.scale)


class Noisy(jr.Model):
    name = "noisy"

    def fit(self, book, seed=0, *, progress=False):
        return jr.Fit.from_estimates(book, self, None)

    def payments(self, book, estimates, draws, rng):
        rows = pd.MultiIndex.from_product([draws, book.tables.claims["claim_id"][book.is_open]])
        table = rows.to_frame(index=False, name=["draw", "claim_id"])
        return table.assign(days=rng.exponential(300, len(table)), amount=rng.exponential(1000, len(table)))


@pytest.fixture(autouse=True)
def registered(_own_registry):
    for model in (Guess, Listed, Noisy):
        jr.register(model)


def test_totals_are_enough_for_a_run_its_report_and_its_stored_files(tmp_path, monkeypatch):
    reserve = jr.run(ROWS, model="guess", draws=100, seed=5, discount=0.02, out=tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert reserve.draws()["total"].to_numpy() == pytest.approx(TOTALS)
    assert (summary["model"], summary["seed"], summary["reserve"]["ibnr"], summary["risk"]) == ("guess", 5, None, None)
    assert "gives totals only" in (tmp_path / "report.html").read_text()
    monkeypatch.delitem(MODELS._models, "guess")
    assert jr.load(tmp_path).to_dict() == reserve.to_dict()
    assert np.array_equal(jr.load(tmp_path / "fit.zip").simulate(100).cube, reserve.cube)


def test_totals_are_spread_as_chain_ladder_spreads_its_own():
    ladder = jr.Mack().fit(BOOK).simulate(50, until="2026-06-30")
    given = jr.Fit.from_draws(BOOK, Guess(), ladder.draws()["total"]).simulate(50, until="2026-06-30")
    for by in ("origin", "period"):
        assert given.summary(by)["mean"].to_numpy() == pytest.approx(ladder.summary(by)["mean"].to_numpy(), abs=1e-6)
    assert given.window.cube.sum() == pytest.approx(ladder.window.cube.sum())


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 12]), st.integers(1, 30), st.sampled_from([2, 3]))
def test_draws_by_origin_and_period_keep_their_sums(seed, months, periods, axes):
    draws = np.random.default_rng(seed).normal(5, 10, (6, len(BOOK.origins), periods))
    given = draws if axes == 3 else draws.sum(axis=2)
    reserve = jr.Fit.from_draws(BOOK, Guess(), given, months=months).simulate(6, until="2025-12-31")
    assert reserve.draws("origin").to_numpy() == pytest.approx(draws.sum(axis=2))
    if axes == 3:
        assert reserve.window.draws("origin").to_numpy() == pytest.approx(draws[..., : 12 // months].sum(axis=2))


def test_a_book_with_no_development_keeps_the_totals():
    book = SMALL.as_of("2022-04-15")
    assert jr.Fit.from_draws(book, Guess(), TOTALS).simulate(100).draws()["total"].to_numpy() == pytest.approx(TOTALS)


def test_too_few_draws_are_repeated_with_a_warning_and_too_many_are_thinned_evenly():
    fit = Guess().fit(BOOK)
    more, fewer = fit.simulate(400), fit.simulate(20)
    assert more.summary().loc["total", "mean"] == pytest.approx(TOTALS.mean())
    assert any("repeated" in warning for warning in more.warnings)
    assert fewer.draws()["total"].to_numpy() == pytest.approx(TOTALS[2::5])


@pytest.mark.parametrize(
    ("draws", "message"),
    [([1.0], "shape"), (np.ones((5, 2)), "origins"), ([1.0, np.nan], "not finite"), (["a", "b"], "numbers")],
)
def test_draws_that_cannot_be_a_reserve_are_refused(draws, message):
    with pytest.raises(jr.InputError, match=message):
        jr.Fit.from_draws(BOOK, Guess(), draws)


def test_outside_models_are_back_tested_and_batched(tmp_path):
    scores = jr.backtest(ROWS, "2021-12-31", ["guess", Noisy()], draws=100).scores.set_index("model")
    assert scores["error"].isna().all()
    assert 0 < scores.loc["guess", "mean"] <= TOTALS.mean()
    assert scores.loc["noisy", "claim_mae"] > 0
    table = jr.batch(books={"book": ROWS}, models=["guess", Noisy()], seeds=[1, 2], draws=100, out=tmp_path)
    table = table.set_index(["model", "seed"])
    assert table.loc[("guess", 1), "mean"] == pytest.approx(TOTALS.mean())
    alone = jr.run(ROWS, model="noisy", seed=2, draws=100).summary().loc["total", "mean"]
    assert table.loc[("noisy", 1), "mean"] != table.loc[("noisy", 2), "mean"] == pytest.approx(alone)


def test_listed_payments_give_the_layer_window_segments_and_claims_worked_by_hand():
    reserve = Listed().fit(SMALL).simulate(70, until="2024-12-31", layer=(100, 150), segment="region")
    assert reserve.draws().drop_duplicates().to_dict("records") == [
        {"total": 377, "rbns": 257, "reopened": 7, "ibnr": 120}
    ]
    assert (reserve.ibnr_count == 1).all()
    assert reserve.claims.set_index("claim_id")["mean"].to_dict() == {"A": 250, "C": 0}
    assert reserve.draws("origin").mean().to_dict() == {"2022": 250, "2023": 127}
    assert reserve.draws("segment").mean().to_dict() == {"north": 250, "south": 127}
    assert reserve.window.draws()["total"].mean() == 50 + 7 + 60
    assert reserve.ceded.cash_flows()["mean"].to_dict() == {"2024": 30, "2025": 120 + 20}


def test_a_fit_of_estimates_is_stored_with_its_settings_and_needs_its_model(tmp_path, monkeypatch):
    Listed(scale=2).fit(SMALL).save(tmp_path / "fit.zip")
    assert jr.load(tmp_path / "fit.zip").simulate(2).draws()["total"].tolist() == [754, 754]
    monkeypatch.delitem(MODELS._models, "listed-payments")
    with pytest.raises(jr.InputError, match="not registered here"):
        jr.load(tmp_path / "fit.zip")
    with pytest.raises(jr.InputError, match="cannot be stored"):
        jr.Fit.from_estimates(SMALL, Listed(), {"rule": len}).save(tmp_path / "other.zip")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop(columns="origin"), "name claims that the book lacks"),
        (lambda table: table.assign(origin=1990), "origin 1990"),
        (lambda table: table.assign(like="Z"), "like Z"),
        (lambda table: table.assign(coverage="hail"), "coverage hail"),
        (lambda table: table.assign(days=0.0), "on or before the valuation"),
        (lambda table: table.assign(days=pd.Timedelta(days=3)), "not plain numbers"),
        (lambda table: table.assign(amount=np.inf), "not finite"),
        (lambda table: table.assign(draw=table["draw"] + 1), "not asked for"),
        (lambda table: table.rename(columns={"days": "date"}), "have the columns"),
        (lambda table: table.to_dict("list"), "Return a DataFrame"),
    ],
)
def test_a_wrong_table_of_payments_is_refused(change, message):
    class Wrong(Listed):
        def payments(self, *arguments):
            return change(super().payments(*arguments))

    with pytest.raises(jr.InputError, match=message):
        Wrong().fit(SMALL).simulate(2)


def test_what_a_model_cannot_give_is_refused_or_null():
    with pytest.raises(jr.InputError, match="knows no single claims"):
        jr.run(ROWS, model="guess", layer={"retention": 100})
    with pytest.raises(jr.InputError, match=r"listed_payments\.scal is not a setting"):
        jr.run(ROWS, model="listed-payments", listed_payments={"scal": 2})
    reserve = Noisy().fit(BOOK).simulate(10)
    assert reserve.to_dict()["reserve"]["ibnr"] is None
    assert any("no unreported claims" in warning for warning in reserve.warnings)


def test_a_batch_refuses_a_model_that_it_could_not_make_again():
    stateful = Guess()
    stateful.factor = 2
    with pytest.raises(jr.InputError, match="which a run or a batch would lose"):
        jr.batch(books={"book": ROWS}, models=[stateful])
    with pytest.raises(jr.InputError, match="not registered"):
        jr.batch(books={"book": ROWS}, models=[type("Other", (Guess,), {})()])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Guess(), "Only a subclass"),
        (type("Nameless", (jr.Model,), {}), "needs a name"),
        (type("Idle", (jr.Model,), {"name": "idle"}), "no method fit"),
        (type("Plain", (Guess,), {"name": "plain", "Settings": object}), "must be declared"),
        (type("Needy", (Guess,), {"name": "needy", "__init__": lambda self, load: None}), "without arguments"),
        (type("Usurper", (Guess,), {"name": "point_process"}), "is taken"),
    ],
)
def test_only_a_whole_model_with_a_free_name_is_registered(model, message):
    with pytest.raises(jr.InputError, match=message):
        jr.register(model)


def test_labelled_draws_go_to_the_origins_that_they_name():
    draws = pd.DataFrame({2023: [1.0, 3.0], 2022: [10.0, 30.0]})
    reserve = jr.Fit.from_draws(SMALL, Guess(), draws).simulate(2)
    assert reserve.draws("origin").mean().to_dict() == pytest.approx({"2022": 20, "2023": 2})
    with pytest.raises(jr.InputError, match="a column for each origin"):
        jr.Fit.from_draws(SMALL, Guess(), draws.rename(columns={2023: 2021}))


def test_a_models_tables_keep_their_labels_and_can_be_written(tmp_path):
    table = pd.DataFrame({0: pd.period_range("2020", periods=2, freq="Y"), 1: pd.cut([1, 9], 2)}, ["young", "old"])
    jr.Fit.from_draws(BOOK, Guess(), TOTALS, tables={"bands": table}).simulate(10).write(tmp_path)
    assert jr.load(tmp_path).tables["bands"].iloc[1].tolist() == ["old", "2021", "(5.0, 9.0]"]
    for tables in ({"../bands": table}, [table]):
        with pytest.raises(jr.InputError, match=r"25 letters|by name"):
            jr.Fit.from_draws(BOOK, Guess(), TOTALS, tables=tables)


def test_a_model_that_changes_its_book_leaves_its_rivals_alone():
    class Meddler(Guess):
        def fit(self, book, seed=0, *, progress=False):
            book.tables.payments["amount"] *= 2
            return super().fit(book)

    beside, alone = (jr.backtest(BOOK, "2021-12-31", models, draws=50) for models in ([Meddler(), "mack"], ["mack"]))
    assert beside.scores["mean"].iloc[1] == alone.scores["mean"].iloc[0]


def test_state_that_a_stored_fit_would_lose_is_refused_and_pandas_estimates_are_kept(tmp_path):
    estimates = {
        "ids": SMALL.tables.claims["claim_id"].to_numpy(),
        "rates": pd.Series([0.1, 0.2], ["a", "b"], name="r"),
    }
    model = Listed()
    jr.Fit.from_estimates(SMALL, model, estimates).save(tmp_path / "fit.zip")
    kept = jr.load(tmp_path / "fit.zip")._estimates()
    assert kept["ids"].tolist() == ["A", "B", "C"]
    pd.testing.assert_series_equal(kept["rates"], estimates["rates"])
    model.learned = 5
    with pytest.raises(jr.InputError, match="holds learned, which a stored fit would lose"):
        model.fit(SMALL).save(tmp_path / "fit.zip")


def test_a_run_takes_a_model_with_its_settings():
    by_object = jr.run(ROWS, model=jr.Mack(tail=1.2), draws=10)
    assert np.array_equal(by_object.cube, jr.run(ROWS, model="mack", mack={"tail": 1.2}, draws=10).cube)


def test_the_built_in_models_have_the_same_interface():
    assert all(issubclass(model, jr.Model) and MODELS[model.name] is model for model in BUILT_IN)
    assert isinstance(jr.Mack().fit(BOOK), jr.Fit)


def test_the_command_line_finds_an_installed_model_beside_a_broken_one(tmp_path):
    (tmp_path / "my_models.py").write_text(
        "import jaxreserve as jr\n"
        "@jr.register\n"
        "class Guess(jr.Model):\n"
        "    name = 'guess'\n"
        "    def fit(self, book, seed=0, *, progress=False):\n"
        "        return jr.Fit.from_draws(book, self, [1000.0, 3000.0])\n"
    )
    (info := tmp_path / "my_models-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: my-models\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[jaxreserve.models]\nguess = my_models:Guess\nlost = nowhere:Lost\n")
    ROWS.to_csv(tmp_path / "claims.csv", index=False)
    path = os.pathsep.join([str(tmp_path), str(Path(jr.__file__).parents[1])])
    done = subprocess.run(
        [sys.executable, "-m", "jaxreserve", "run", "claims.csv", "--model", "guess", "--json"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        check=True,
    )
    assert json.loads(done.stdout)["reserve"]["total"]["mean"] == pytest.approx(2000)
    assert "The installed model lost" in done.stderr
