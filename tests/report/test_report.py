"""The page, the workbook and the CSV files: what they hold, and that users' text does nothing in them."""

import base64
import hashlib
import re
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxreserve as jr
from jaxreserve.synthetic.scenarios import synthetic_book

NASTY = ["<script>alert(1)</script>", "=1+1", "$\\frac{$ 保険", '@SUM(A1)"><img src=x>']
KEPT = Path(__file__).parents[1] / "storage" / "format-1"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("run"), synthetic_book("large-late", 1500, 0).transactions()
    largest = rows[rows["close_date"].isna() & (rows["coverage"] == "injury")]["claim_id"].unique()
    names = [*NASTY, *(f"<script>{number}" for number in range(4, len(largest)))]
    rows["claim_id"] = rows["claim_id"].replace(dict(zip(largest, names, strict=True)))
    rows["coverage"] = rows["coverage"].cat.rename_categories(NASTY[:2])
    rows["<b>region"] = rows["claim_id"].str.len().eq(8).map({True: NASTY[2], False: NASTY[3]})
    rows.to_csv(folder / "book.csv", index=False)
    options = {
        "segment": "<b>region",
        "layer": {"retention": 5000},
        "discount": 0.03,
        "booked": 3e5,
        "data": {"covariates": ["<b>region"]},
    }
    reserve = jr.run(folder / "book.csv", model="antonio-plat", draws=200, out=folder / "out", **options)
    return reserve, folder / "out"


def test_the_page_has_its_parts_in_order_and_needs_nothing_else(run):
    reserve, out = run
    page, total = (out / "report.html").read_text(), reserve.summary().loc["total", "mean"]
    ladder = jr.run(out.parent / "book.csv", model="mack", draws=50).summary().loc["total", "mean"]
    digest = hashlib.sha256((out.parent / "book.csv").read_bytes()).hexdigest()
    parts = [
        f"{total:,.0f}",
        "90% interval",
        f"{ladder:,.0f}",
        "Distribution",
        "Parameter and process",
        "By origin",
        "Cash flows",
    ]
    parts += ["drive the reserve", "Observed against fitted", "Convergence", "Reconciliation", digest, "version of jax"]
    places = [page.index(part) for part in parts]
    assert places == sorted(places)
    assert all(source.startswith("data:") for source in re.findall(r'<[^>]*(?:src|href)="([^"]*)', page))


def test_users_text_stays_text_in_the_page_and_its_pictures(run):
    reserve, out = run
    page = (out / "report.html").read_text()
    pictures = [base64.b64decode(own).decode() for own in re.findall(r"base64,([^\"]*)", page)]
    assert "&lt;script&gt;alert(1)" in page
    assert any("&lt;script&gt;" in own for own in pictures)
    for text in (page, reserve._repr_html_(), *pictures):
        assert not re.search("<script|<b>|<img src=x", text)


def test_the_workbook_and_csv_files_hold_the_same_tables_and_no_formula(run):
    _, out = run
    sheets = pd.read_excel(out / "report.xlsx", sheet_name=None, engine="calamine")
    assert set(sheets) == {"claims", *(path.stem for path in (out / "tables").iterdir())}
    assert set(NASTY) <= set(sheets["claims"]["claim_id"])
    for name in ("by-origin", "by-segment", "cash-flows", "statement"):
        table = pd.read_csv(out / "tables" / f"{name}.csv")
        pd.testing.assert_frame_equal(
            table.select_dtypes(float), sheets[name][table.select_dtypes(float).columns].astype(float)
        )
    with zipfile.ZipFile(out / "report.xlsx") as book:
        assert not any(b"<f>" in book.read(name) or b"<hyperlink" in book.read(name) for name in book.namelist())
    for path in out.rglob("*.csv"):
        assert not pd.read_csv(path, dtype=str).stack().str.match(r"[=@+]", na=False).any()


@pytest.mark.parametrize(
    ("model", "names"),
    [
        ("point-process", ["intensities", "convergence", "largest-claims"]),
        ("multilevel", ["coefficients", "types"]),
        ("activation", ["patterns"]),
        ("copula", ["correlations", "pit"]),
        ("odp", ["distribution", "origins", "cash-flows", "development"]),
    ],
)
def test_each_models_pictures_are_figures_that_a_notebook_shows(model, names):
    reserve = jr.load(KEPT / f"{model}-reserve.zip")
    for name in names:
        assert isinstance(reserve.plot(name), Figure)
    assert reserve.plot(names[0])._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(jr.InputError, match="Did you mean 'origins'"):
        reserve.plot("origin")


def test_a_back_test_has_its_own_report_and_a_comparison_by_coverage(run):
    _, out = run
    models = {NASTY[0]: jr.Mack(by_coverage=True), "claims": jr.AntonioPlat(), "fails": jr.Mack(factors={99: 1.1})}
    result = jr.backtest(out.parent / "book.csv", "2021-12-31", models, draws=200, out=out)
    page, table = (out / "backtest.html").read_text(), result.comparison()
    assert "<script" not in page
    assert page.count("<img") == 4
    assert "Failed: fails at 2021-12-31" in page
    assert table[["coverage", "figure"]].to_numpy().tolist() == [
        [c, f] for c in (*NASTY[:2], "total") for f in ("mean", "VaR 95%")
    ]
    means = table[table["figure"] == "mean"][["actual", NASTY[0], "claims"]]
    assert means.iloc[:2].sum().to_numpy() == pytest.approx(means.iloc[2].to_numpy())
    assert (out / "report.html").exists()
