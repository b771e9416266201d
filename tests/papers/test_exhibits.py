import io
import re
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxreserve as jr
from jaxreserve import cli
from jaxreserve.models.multilevel.settings import CorrelationPrior, MultilevelSettings
from jaxreserve.papers import plots, run_off
from jaxreserve.papers.catalogue import PAPERS
from jaxreserve.papers.claimant_files import ClaimantFiles
from jaxreserve.papers.cote_genest_stephens import between_prior, within_prior
from jaxreserve.papers.description import covariate_levels
from jaxreserve.papers.exhibit import Exhibit, Exhibits
from jaxreserve.papers.haastrup_arjas import size_chances
from jaxreserve.papers.job import load_plan
from jaxreserve.papers.michaelides_pigeon_cossette import under_coverage
from jaxreserve.papers.study import Study, window_to
from jaxreserve.synthetic.scenarios import synthetic_book

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "storage" / "format-3"
VALUATION = "2018-12-31"  # of the stored fits
LATER = "2020-12-31"
SECTIONS = {
    "point-process": "Haastrup",
    "multilevel": "Cote",
    "activation": "Michaelides",
    "copula": "Turcotte",
}
FIVE_CLAIMS = """claim_id,occurrence_date,report_date,close_date,payment_date,coverage,amount,gravity
a,2020-01-01,2020-01-02,2020-12-01,2020-02-01,medical,200,minor
a,2020-01-01,2020-01-02,2020-12-01,2020-08-01,income,1000,minor
b,2020-01-01,2020-01-02,2020-06-01,2020-03-01,medical,800,minor
b,2020-01-01,2020-01-02,2020-06-01,2020-03-01,income,50,minor
c,2020-06-01,2020-06-02,2020-07-01,,,,major
d,2021-02-01,2021-02-02,,2021-03-01,medical,3200,minor
e,2021-05-01,2021-05-02,,,,,
"""


@cache
def stored(model):
    return jr.load(STORED / f"{model}-fit.zip")


@pytest.fixture(scope="module")
def rows():
    """The extract behind the stored fits, with its later years."""
    return synthetic_book("large-late", 400, 0).transactions()


@pytest.fixture(scope="module")
def later(rows):
    return jr.read(rows).as_of(LATER)


@pytest.fixture(scope="module")
def five_claims():
    return jr.read(pd.read_csv(io.StringIO(FIVE_CLAIMS)), covariates=["gravity"])


def entries(model, later=None):
    fit = stored(model)
    window = None if later is None else window_to(fit.book, later)
    paper = PAPERS[model](Study(fit, window, draws=50, refit=False, progress=False))
    return {entry.number: entry.make for entry in paper.entries()}


def test_the_manual_lists_every_exhibit_of_each_paper():
    sections = (ROOT / "docs" / "exhibits.md").read_text().split("\n## ")
    for model, author in SECTIONS.items():
        (section,) = (text for text in sections if text.startswith(author))
        exhibits_table, _ = section.split("| Option |")
        cells = re.findall(r"^\| ([^|]+) \|", exhibits_table, re.MULTILINE)[1:]
        assert ", ".join(cells).split(", ") == list(entries(model))


def test_each_paper_has_a_valid_configuration():
    plans = [load_plan(path, {"synthetic.claims": 77}) for path in (ROOT / "configs" / "papers").glob("*.toml")]
    assert {plan.config.model for plan in plans} == set(SECTIONS)
    assert {plan.synthetic.claims for plan in plans} == {77}


def test_files_are_described_as_they_would_be_by_hand(five_claims):
    files = ClaimantFiles(five_claims, MultilevelSettings(threshold=100))
    types = files.types().table
    assert dict(zip(types["type"], types["files"], strict=True)) == {"none": 2, "medical": 2, "medical + income": 1}
    assert files.by_year().table.to_numpy().tolist() == [["closed", 2020, 3], ["open", 2021, 2]]
    medical = files.log_amounts().table.set_index("coverage").loc["medical"]
    assert (medical["files"], medical["mean"], medical["sd"]) == pytest.approx((3, np.log(800), np.log(4)))

    # After a quarter, a and b have paid only medical. After two, a alone is open, and its income is still to come.
    by_quarter = files.final_types_by_quarter().table.sort_values(["quarter", "final_type"])
    assert by_quarter[["quarter", "final_type", "share"]].to_numpy().tolist() == [
        [1, "medical", 0.5],
        [1, "medical + income", 0.5],
        [2, "medical + income", 1.0],
    ]
    levels = covariate_levels(five_claims)
    assert dict(zip(levels["level"], levels["share"], strict=True)) == {"minor": 0.6, "major": 0.2, "(missing)": 0.2}


def test_a_file_that_has_long_paid_nothing_is_likelier_to_be_finished():
    book = jr.read(synthetic_book("accident-benefits", 600, 0).transactions())
    table = ClaimantFiles(book, MultilevelSettings()).fixed_chances().table
    assert table.set_index(["model", "term"]).loc[("no further payment", "quarters without payment"), "coefficient"] > 0


def test_one_coverage_is_taken_as_a_book_of_its_own(five_claims):
    income = under_coverage(five_claims, "income")
    assert income.tables.claims["claim_id"].tolist() == ["a", "b"]
    assert income.paid.tolist() == [1000, 50]
    assert under_coverage(five_claims.with_inflation(0.1), "income").paid.sum() > 1050 * 1.05


def test_a_step_hazard_gives_the_chances_of_its_law():
    starts = np.array([0.0, 1.0, 3.0, 7.0])
    exponential = -np.diff(stats.expon(scale=2).sf([*starts, np.inf]))
    assert size_chances(np.full((2, 4), 0.5), np.diff(starts))[1] == pytest.approx(exponential)
    assert size_chances(np.array([0, np.log(2), 9]), np.ones(2)) == pytest.approx([0, 0.5, 0.5])


def test_the_priors_of_the_correlations_are_the_models():
    # With one more degree of freedom than coverages, an inverse-Wishart matrix has uniform correlations.
    draws = within_prior(CorrelationPrior(centre=0, weight=1), 4, np.random.default_rng(0))
    assert stats.kstest(draws, stats.uniform(-1, 2).cdf).pvalue > 0.01
    for most_claimants, lowest in ((2, -1), (5, -0.25)):
        prior = between_prior(CorrelationPrior(), most_claimants)
        assert prior["value"].min() == pytest.approx(lowest, abs=0.01)
        assert np.trapezoid(prior["density"], prior["value"]) == pytest.approx(1, abs=0.005)


def test_the_events_are_those_that_the_point_process_was_fitted_to():
    fit = stored("point-process")
    counts = entries("point-process")["Section 4.1"]().table.set_index(["state", "event"])["events"]
    fitted = fit.intensities().query("factor == ''").groupby("component")["events"].sum()
    for state, suffix in (("open, before any payment", "first"), ("open, after a payment", "later")):
        for event, name in (("pays", "pay"), ("settles", "settle"), ("settles with a payment", "settle_pay")):
            assert counts.get((state, event), 0) == fitted.get(f"{name}_{suffix}", 0)


def test_descriptive_tables_agree_with_the_extract(rows, later):
    known = rows[rows["report_date"] <= VALUATION]
    claims = known.drop_duplicates("claim_id").set_index("claim_id")
    paid = known["amount"].where(known["payment_date"] <= VALUATION).groupby(known["claim_id"]).sum()
    days = (claims["close_date"].fillna(VALUATION).clip(upper=VALUATION) - claims["report_date"]).dt.days
    coverage = claims["coverage"].mode()[0]
    has_it = claims.index[claims["coverage"] == coverage]

    copula = entries("copula")
    assert copula["Table 1"]().table.iloc[0].tolist() == [coverage, len(has_it), len(has_it) / len(claims)]
    means = copula["Table 2"]().table.set_index("variable")["mean"]
    assert means[["settlement time", coverage]].tolist() == pytest.approx([days.mean(), paid[has_it].mean()])
    ranks = copula["Table 3"]().table.set_index("second").loc[coverage]
    assert ranks["spearman_rho"] == pytest.approx(stats.spearmanr(days[has_it], paid[has_it])[0], abs=0.005)

    occurred = rows.query("occurrence_date <= @VALUATION and report_date <= @LATER").drop_duplicates("claim_id")
    in_one_year = (occurred["report_date"].dt.year == 2018) & (occurred["close_date"].dt.year == 2019)
    years = entries("activation", later)["Table 11"]().table.set_index("reported")
    assert years.loc["2018", "2019"] == pytest.approx(100 * in_one_year.mean(), abs=0.005)


def test_the_run_off_is_what_the_extract_paid_afterwards(rows, later):
    window = window_to(stored("copula").book, later)
    reserve = jr.load(STORED / "point-process-reserve.zip")
    reserve = replace(reserve, window=reserve)
    paid = rows.query("occurrence_date <= @VALUATION and @VALUATION < payment_date <= @LATER")
    reported = paid[paid["report_date"] <= VALUATION]

    table = run_off.by_status(reserve, window).summary("claims", {}).set_index("claims")
    assert table.loc[["RBNS", "total"], "observed"].tolist() == pytest.approx(
        [reported["amount"].sum(), paid["amount"].sum()]
    )
    assert table.loc["total", "share_of_draws_below"] == reserve.confidence_level(paid["amount"].sum())
    draws, _, observed = run_off.of_reported(reserve, window)
    assert draws[run_off.ALL_COVERAGES].to_numpy() == pytest.approx(reserve.draws()["rbns"].to_numpy())
    for coverage, amount in reported.groupby("coverage")["amount"].sum().items():
        assert observed[coverage] == pytest.approx(amount)


def test_users_text_stays_text_in_every_file(tmp_path):
    text = "=<script>$x^$"
    table = pd.DataFrame({"level": [text, "_b"], "share": [0.25, 0.75]})
    figure = Exhibit("Figure 1", "Levels", table, text, lambda table: plots.bars(table, "level", "share", "level"))
    made = {"Table 1": Exhibit("Table 1", "Levels", table, text), "Figure 1": figure}
    (tmp_path / "notes.txt").write_text("mine")
    Exhibits("A and B", {"Table 2": text}, [text], made, {"input": text}).write(tmp_path)

    page = (tmp_path / "exhibits.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert "25.0%" in page
    assert pd.read_csv(tmp_path / "table-1.csv")["level"][0] == "'" + text
    assert len(figure.plot().legends[0].texts) == 2
    assert (tmp_path / "figure-1.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_bad_input_is_refused_with_the_remedy(five_claims, later, tmp_path):
    fit = stored("copula")
    dental = ROOT / "configs" / "papers" / "haastrup-arjas.toml"
    (tmp_path / "exhibits.html").write_text("mine")
    for arguments, settings, message in [
        ((stored("mack"),), {}, "mack is not the model of a paper"),
        ((fit, five_claims), {}, "a later view of the same book"),
        ((fit, fit.book), {}, "Nothing is observed after"),
        ((fit, later), {"draws": 1}, "draws must be"),
        ((fit,), {"model": "copula"}, "takes no model"),
        ((fit,), {"out": tmp_path}, "is not the output of an earlier run"),
        (("claims.csv",), {}, "Exhibits need a model"),
        ((dental,), {"data": {"path": "claims.csv"}}, "both a file and a synthetic book"),
        ((dental,), {"synthetic": {"scenario": "dentl"}}, "no scenario"),
    ]:
        with pytest.raises(jr.InputError, match=message):
            jr.exhibits(*arguments, **settings)
    with pytest.raises(jr.InputError, match="Only jaxreserve exhibits"):
        jr.run(dental)
    with pytest.raises(jr.InputError, match="Give a later view"):
        entries("copula")["Table 7"]()


@pytest.mark.slow
def test_matplotlib_does_not_load_at_start_up():
    code = "import sys, jaxreserve.cli; assert 'matplotlib' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
def test_one_command_recovers_the_design_of_the_dental_book(tmp_path):
    config = ROOT / "configs" / "papers" / "haastrup-arjas.toml"
    cli.app(["exhibits", str(config), "--draws", "500", "--out", str(tmp_path)], standalone_mode=False)
    assert len(list(tmp_path.glob("figure-*.png"))) == 4

    # Boys of fifteen claim 3.5 times as often as girls, and adults alike. 1984 has a fifth more claims.
    arrivals = pd.read_csv(tmp_path / "figure-3.csv")

    def level(function, at, curve=None):
        cells = arrivals[(arrivals["function"] == function) & (arrivals["from"] <= at) & (at < arrivals["to"])]
        return cells["mean"][cells["curve"] == curve].item() if curve else cells["mean"].item()

    ratios = [level("occurrence by age", age, "male") / level("occurrence by age", age, "female") for age in (15, 50)]
    assert ratios == pytest.approx([3.5, 1.0], rel=0.25)
    assert level("occurrence over time", -3.5) / level("occurrence over time", -1.5) == pytest.approx(1.2, abs=0.1)

    liabilities = pd.read_csv(tmp_path / "table-2.csv").set_index("claims")
    assert 0.01 < liabilities.loc["total", "share_below_by_then"] < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("model", SECTIONS)
def test_a_stored_fit_gives_each_exhibit_or_the_reason(model, later, tmp_path):
    made = jr.exhibits(stored(model), later, draws=50, refit=False, out=tmp_path)
    assert {*made, *made.missing} == set(entries(model))
    assert len(made) > len(made.missing)
    assert len(list(tmp_path.glob("*.png"))) == sum(exhibit.is_figure for exhibit in made.values())
    if model == "multilevel":
        unseen = ~later.tables.claims["claim_id"].isin(stored(model).book.tables.claims["claim_id"])
        costs = made["Figure 10"].table.groupby("part")
        assert costs["observed"].first()["all claims"] == pytest.approx(later.paid[unseen].sum())
        means = costs["value"].mean()
        assert means["open claims"] + means["closed claims"] == pytest.approx(means["all claims"])
