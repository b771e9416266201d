import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve import cli
from jaxreserve.batching.books import Shelf
from jaxreserve.batching.plan import plan
from jaxreserve.batching.settings import load_batch
from jaxreserve.config import load_config
from jaxreserve.models.registry import MODELS

FIGURES = {"mean", "sd", "mcse", "quantiles", "tvar"}


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def call(line):
        monkeypatch.setattr(sys, "argv", ["jaxreserve", *line.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.mark.slow
def test_a_simulated_file_is_checked_and_run(command):
    assert command("simulate dental --claims 700 --seed 3 --out book.csv")[0] == 0
    code, out, _ = command("check book.csv --valuation-date 1986-06-15 --json")
    facts, rows = json.loads(out), pd.read_csv("book.csv")
    assert code == 0
    assert rows["claim_id"].nunique() == 700
    assert facts["paid_to_date"] == pytest.approx(rows["amount"][rows["payment_date"] <= "1986-06-15"].sum(), abs=0.005)
    assert sum(facts["paid_by_origin"].values()) == pytest.approx(facts["paid_to_date"])
    assert facts == jr.check("book.csv", valuation_date="1986-06-15")
    assert "occurrence_date" in command("check book.csv")[1]

    options = "--set point_process.form=printed --set point_process.level_prior=around-base --draws 300 --seed 4"
    code, out, _ = command(f"run book.csv --valuation-date 1986-06-15 {options} --out result --json")
    summary = json.loads(out)
    assert code == 0
    assert summary == json.loads(Path("result/summary.json").read_text())
    assert (summary["format"], summary["model"], summary["seed"]) == (1, "point-process", 4)
    assert all(summary[key] == facts[key] for key in ("valuation_date", "claims", "paid_to_date"))
    for figures in (
        *summary["reserve"].values(),
        summary["ibnr_count"],
        *summary["by_origin"].values(),
        summary["by_coverage"]["all"],
    ):
        assert set(figures) == FIGURES
        assert list(figures["quantiles"]) == ["0.05", "0.5", "0.75", "0.95", "0.995"]
    assert set(summary["diagnostics"]) == {"converged", "max_rhat", "min_ess"}
    assert all(summary["seconds"][stage] >= 0 for stage in ("read", "compile", "fit", "simulate"))
    assert len(pd.read_csv("result/claims.csv")) == facts["claims"]["open"]
    assert f"{summary['reserve']['total']['mean']:,.0f}" in Path("result/report.html").read_text()

    settings = {"form": "printed", "level_prior": "around-base"}
    same = jr.run("book.csv", valuation_date="1986-06-15", draws=300, seed=4, point_process=settings)
    assert same.to_dict()["reserve"] == summary["reserve"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run absent.csv", "Cannot read absent.csv"),
        ("run bad.csv --json", "row 2"),
        ("check bad.toml", "not valid TOML"),
        ("run claims.csv --model point_proces", "Did you mean 'point-process'"),
        ("run claims.csv --valuation-date 2001-01-01", "no claim is known"),
        ("run claims.csv --valuation-date 31/12/2020", "year-month-day"),
        ("run claims.csv --draws 0", "draws"),
        ("run claims.csv --set seeds=1", "Did you mean 'seed'"),
        ("run claims.csv --set seed", "key=value"),
        ("run claims.csv --set tail_years=1", "as in projection.tail_years"),
        ("run claims.csv --set books=1", "use jaxreserve batch"),
        ("run claims.csv --set projecton.ibnr=false", "Did you mean 'projection'"),
        ("run claims.csv --set inflation.future=0.04", "set projection.future_inflation"),
        ("run claims.csv --out .", "would be replaced"),
        ("simulate dentist --out x.csv", "Did you mean 'dental'"),
    ],
)
def test_bad_input_exits_with_two_and_a_message(command, line, message):
    header = "claim_id,occurrence_date,report_date,close_date,paid\n"
    Path("claims.csv").write_text(header + "a,2020-01-01,2020-01-02,2020-01-03,5\n")
    Path("bad.csv").write_text(header + "a,2020-01-05,2020-01-02,,5\n")
    Path("bad.toml").write_text("[data\n")
    code, out, err = command(line)
    assert (code, out) == (2, "")
    assert message in err


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[1] / "configs").glob("*.toml")), ids=lambda p: p.name)
def test_every_shipped_configuration_is_valid(path):
    config = load_config(path, {})
    assert config.data.path.is_absolute()


def test_the_version_is_printed_and_a_model_asks_for_a_book(command):
    code, out, _ = command("--version")
    assert (code, "jaxreserve" in out, "jax " in out) == (0, True, True)
    for model in MODELS.values():
        with pytest.raises(jr.InputError, match="takes a book, not a str"):
            model().fit("claims.csv")


def test_the_shipped_batch_is_valid():
    settings = load_batch(Path(__file__).parents[1] / "configs" / "batches" / "inflation.toml", {})
    assert len(plan(settings, Shelf())) == 60


def test_importing_changes_no_setting_makes_no_array_and_needs_no_other_sampler():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxreserve.cli, samplers.reversible_jump;"
        "assert before.items() <= jax.config.values.items(); assert not jax.live_arrays();"
        "assert 'numpyro' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_triangle_runs_and_is_back_tested(command):
    rows = [
        {age: 100 * (1 + row / 7) * (age + 1) ** 0.5 + (row * age) % 3 for age in range(7 - row)} for row in range(7)
    ]
    pd.DataFrame(rows, index=pd.RangeIndex(2015, 2022, name="origin")).to_csv("paid.csv")
    code, out, _ = command("run paid.csv")
    summary = json.loads(Path("runs/paid/summary.json").read_text())
    assert (code, summary["model"], summary["reserve"]["ibnr"]) == (0, "mack", None)
    assert f"{summary['reserve']['total']['mean']:,.2f}" in out

    code, out, err = command(
        "backtest paid.csv --valuation-date 2019-12-31 2020-12-31 --model mack --model antonio-plat --json"
    )
    assert code == 0
    assert [(row["model"], row["until"], row["mean"] is None) for row in json.loads(out)] == [
        ("mack", "2021-12-31", False),
        ("antonio-plat", "2021-12-31", True),
    ] * 2
    assert "is a triangle" in err
    assert json.loads(out) == json.loads(Path("runs/paid/backtest.json").read_text())
    assert "best first" in command("backtest paid.csv --valuation-date 2019-12-31")[1]
    assert pd.read_csv("runs/paid/backtest-ranking.csv")["model"].sort_values().tolist() == ["mack", "odp"]
    assert command("backtest paid.csv --valuation-date 2019-12-31 --model point-process")[0] == 2
