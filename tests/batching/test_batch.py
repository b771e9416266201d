"""A batch gives each run what it would have given alone, and loses nothing."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreserve as jr
from jaxreserve import cli
from jaxreserve.batching.books import Shelf
from jaxreserve.batching.plan import plan
from jaxreserve.batching.settings import load_batch
from jaxreserve.synthetic.scenarios import synthetic_book, write_table
from samplers import pool

ROWS = synthetic_book("large-late", 800, 0).transactions()
SHORT = {"chains": 2, "warmup": 25, "samples": 50, "max_steps": 0}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table(ROWS.assign(region=np.where(ROWS["claim_id"].str[-1] < "4", "=north", "south")), Path("books/a.csv"))
    write_table(synthetic_book("large-late", 700, 1).transactions(), Path("books/b.csv"))
    return tmp_path


def command(monkeypatch, capsys, line):
    monkeypatch.setattr(sys, "argv", ["jaxreserve", *line.split()])
    with pytest.raises(SystemExit) as stop:
        cli.main()
    return stop.value.code, *capsys.readouterr()


def test_every_combination_is_run_as_it_would_be_alone_and_stored(folder, monkeypatch, capsys):
    Path("study.toml").write_text(
        'books = ["books/*.csv"]\nvaluation_dates = [2022-12-31, "2023-12-31"]\nseeds = { count = 2 }\ndraws = 50\n'
        'models = ["mack", { name = "quarterly", model = "mack", grain = "quarter" }]\n[mack]\ntail = 1.05\n'
    )
    code, out, _ = command(monkeypatch, capsys, "batch study.toml --json")
    table = pd.read_csv("runs/study/batch.csv")
    assert (code, len(table), table["error"].count()) == (0, 16, 0)
    assert [row["q95"] for row in json.loads(out)] == pytest.approx(table["q95"].tolist())
    row = table.query("book == 'b' and valuation_date == '2022-12-31' and model == 'quarterly' and seed == 1").iloc[0]
    alone = jr.run(
        "books/b.csv", model="mack", valuation_date="2022-12-31", seed=1, draws=50, mack={"grain": 3, "tail": 1.05}
    )
    assert row["q95"] == pytest.approx(alone.summary()["q95"]["total"])
    assert np.array_equal(jr.load(Path("runs/study", row["run"])).cube, alone.cube)
    assert command(monkeypatch, capsys, f"report runs/study/{row['run']}")[0] == 0
    assert "16 of 16 runs" in command(monkeypatch, capsys, "batch study.toml")[2]


def test_a_bad_book_fails_alone_with_its_reason_and_is_run_once_mended(folder):
    Path("books/c.csv").write_text("claim_id,occurrence_date,report_date,close_date,paid\na,2020-01-05,2020-01-02,,5\n")
    Path("books/d.toml").write_text("[data\n")
    settings = {"books": ["books/*", "absent.csv"], "models": "mack", "draws": 20, "out": "out"}
    table = jr.batch(**settings).set_index("book")
    assert table["mean"].notna().tolist() == [True, True, False, False, False]
    for book, reason in (("c", "row 2"), ("d", "not valid TOML"), ("absent", "Cannot read")):
        assert reason in table["error"][book]
    Path("books/c.csv").write_bytes(Path("books/b.csv").read_bytes())
    write_table(ROWS.assign(amount=2 * ROWS["amount"]), Path("books/a.csv"))
    again = jr.batch(**settings).set_index("book")
    assert again["mean"][["a", "c"]].tolist() == pytest.approx([2 * table["mean"]["a"], table["mean"]["b"]])
    assert again["run"]["b"] == table["run"]["b"]


def test_segments_are_books_of_their_own_and_their_names_stay_text(folder):
    table = jr.batch(books={"path": "books/a.csv", "segments": "region"}, models="mack", draws=20, out="out")
    north = ROWS[ROWS["claim_id"].str[-1] < "4"]
    assert table["segment"].tolist() == ["=north", "south"]
    assert table["paid_to_date"].sum() == pytest.approx(ROWS["amount"].sum())
    assert table["mean"][0] == pytest.approx(
        jr.run(north, model="mack", valuation_date="2024-12-31").summary()["mean"].iloc[0]
    )
    assert ",=north" not in Path("out/batch.csv").read_text()


def test_a_changed_file_is_a_new_run_though_a_side_file_has_its_name(folder):
    def name():
        book = {"path": "books/a.csv", "data": {"exposure": "Q4 [final]/a.csv"}}
        return plan(load_batch(None, {"books": book}), Shelf())[0].name

    names = set()
    for path, rows in (("Q4 [final]/a.csv", 5), ("Q4 [final]/a.csv", 6), ("books/a.csv", 7)):
        write_table(ROWS[:rows], Path(path))
        names.add(name())
    assert len(names) == 3
    assert [run.book.name for run in plan(load_batch(None, {"books": "Q4 [final]/*.csv"}), Shelf())] == ["a"]


def test_the_batch_has_the_last_word_over_a_books_own_configuration(folder):
    Path("own.toml").write_text('models = ["odp"]\nvaluation_dates = [2020-12-31]\n[data]\npath = "books/a.csv"\n')
    (own,), (ours,) = (
        plan(load_batch(None, {"books": "own.toml"} | keys), Shelf())
        for keys in ({}, {"model": "mack", "valuation_date": "2022-12-31"})
    )
    assert [(run.label, run.labels["valuation_date"]) for run in (own, ours)] == [
        ("odp", "2020-12-31"),
        ("mack", "2022-12-31"),
    ]


def test_books_and_models_can_be_objects():
    books = {"frame": ROWS, "view": jr.read(ROWS).as_of("2020-12-31"), "made": {"scenario": "dental", "claims": 500}}
    table = jr.batch(books=books, models={"mine": jr.Mack(tail=1.1)}, draws=50)
    assert table["book"].tolist() == ["frame", "view", "made-0"]
    assert table["mean"][1] == pytest.approx(
        jr.Mack(tail=1.1).fit(books["view"]).simulate(50).summary()["mean"].iloc[0]
    )
    assert table["actual"][2] == synthetic_book("dental", 500, 0).outcome()["total"]


@given(st.permutations(range(4)), st.permutations(["mack", "odp"]), st.integers(1, 4))
def test_a_run_keeps_its_identity_in_any_order_and_company(seeds, models, kept):
    def names(seeds, models):
        settings = load_batch(None, {"books": {"scenario": "dental", "seeds": seeds}, "models": models})
        return {(run.book.name, run.label): run.name for run in plan(settings, Shelf())}

    whole = names(range(4), ["mack", "odp"])
    assert names(seeds[:kept], models).items() <= whole.items()
    assert len(set(whole.values())) == 8


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "has no books"),
        ({"books": "books/*.xlsx"}, "No file matches"),
        ({"books": ["books/a.csv"] * 2}, "Several books are called a"),
        ({"books": {"scenario": "dentl"}}, "Did you mean 'dental'"),
        ({"books": {"path": "books/a.csv", "segment": "region"}}, "books.1.segment is not a setting"),
        ({"books": "books/a.csv", "models": ["mak"]}, "Did you mean 'mack'"),
        ({"books": "books/a.csv", "models": [{"model": "mack", "grian": 3}]}, "Did you mean 'grain'"),
        ({"books": "books/a.csv", "data": {"path": "books/b.csv"}}, "would replace the books"),
        ({"books": "books/a.csv", "seeds": [-1]}, "seeds"),
        ({"books": "books/a.csv", "drawz": 5}, "Did you mean 'draws'"),
        ({"books": "books/a.csv", "sheduler": "x"}, "Did you mean 'scheduler'"),
        ({"books": "books/a.csv", "segments": "coverage"}, "belongs to an entry of books"),
        ({"books": {"path": "books/a.csv", "models": ["mack"]}}, "Move it to the top"),
        ({"books": "books/a.csv", "out": "books/a.csv"}, "is a file"),
        ({"books": "books/a.csv", "device": "tpu"}, "device"),
    ],
)
def test_a_wrong_setting_is_named_before_any_work(folder, settings, message):
    with pytest.raises(jr.InputError, match=message):
        jr.batch(**settings)


def test_a_killed_batch_resumes_without_redoing_what_it_finished(folder):
    Path("study.toml").write_text(
        'books = [{ scenario = "dental", seeds = { count = 16 } }]\nmodels = ["mack"]\ndraws = 50\n'
    )
    with subprocess.Popen([sys.executable, "-m", "jaxreserve", "batch", "study.toml", "--out", "out"]) as process:
        while process.poll() is None and len(list(folder.glob("out/runs/*"))) < 3:
            time.sleep(0.01)
        process.kill()
    finished = {path: path.stat().st_mtime_ns for path in folder.glob("out/runs/*/reserve.zip")}
    assert process.returncode == -signal.SIGKILL
    assert 3 <= len(finished) < 16
    table = jr.batch("study.toml", out="out")
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    pd.testing.assert_frame_equal(table.drop(columns="run"), jr.batch("study.toml").drop(columns="run"))
    assert sorted(path.name for path in Path("out").glob("[a-z]*")) == ["batch.csv", "runs"]


def test_a_batch_killed_as_a_run_appears_clears_that_runs_work_and_no_other(folder):
    settings = {"books": "books/a.csv", "models": "mack", "draws": 20, "out": "out"}
    script = (
        "import os, pathlib, signal, jaxreserve\n"
        "rename = pathlib.Path.rename\n"
        "pathlib.Path.rename = lambda *paths: (rename(*paths), os.kill(os.getpid(), signal.SIGKILL))\n"
        f"jaxreserve.batch(**{settings})"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == -signal.SIGKILL
    assert [path.name for path in folder.glob("out/runs/*")] == [path.name for path in folder.glob("out/unfinished/*")]
    Path("out/unfinished/another-run").mkdir()
    assert jr.batch(**settings)["mean"].notna().all()
    assert [path.name for path in folder.glob("out/unfinished/*")] == ["another-run"]


@pytest.mark.parametrize(
    ("model", "settings", "scenario"),
    [
        ("point-process", {"form": "printed"}, "gradual-gamma"),
        pytest.param("multilevel", {"ibnr": False}, "large-late", marks=pytest.mark.long),
        pytest.param("activation", {"ibnr": False, "method": "bayes"}, "large-late", marks=pytest.mark.long),
        pytest.param("copula", {"ibnr": False, "method": "bayes"}, "large-late", marks=pytest.mark.long),
    ],
)
@pytest.mark.slow
def test_sampling_books_together_gives_the_reserve_of_each_alone(model, settings, scenario, monkeypatch):
    together, run = [], pool.Pool._run
    monkeypatch.setattr(
        pool.Pool, "_run", lambda own, queue, calls: together.append(len(calls)) or run(own, queue, calls)
    )
    monkeypatch.setattr(pool, "_SETTLING", 5.0)  # however slow the machine, both books are waited for
    monkeypatch.setattr(pool, "_PATIENCE", 60.0)
    monkeypatch.setattr(pool, "CPU_LANES", 2)
    rows = synthetic_book(scenario, 600, 0).transactions()
    rows = rows.assign(report_date=rows["occurrence_date"])  # so that there are no arrivals to compile
    books, section = {"first": rows, "second": rows.assign(amount=rows["amount"] ** 0.9)}, {model: SHORT | settings}
    table = jr.batch(books=books, models=model, draws=100, **section)
    assert max(together) == 2
    alone = jr.run(books["second"], model=model, draws=100, **section).summary().loc["total"]
    assert table.loc[1, ["mean", "q95"]].tolist() == pytest.approx(alone[["mean", "q95"]].tolist(), rel=1e-5)
