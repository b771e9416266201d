"""Mack and the bootstrap, against published figures, chainladder-python and sums done by hand."""

from pathlib import Path

import chainladder as cl
import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.models.baselines.odp import pearson
from jaxreserve.synthetic.scenarios import synthetic_book

pytestmark = pytest.mark.filterwarnings("ignore:::chainladder", "ignore::RuntimeWarning")
MODELS = [jr.Mack, jr.OverdispersedPoisson]
ROWS = synthetic_book("large-late", 20_000, 2).transactions(with_future=True)


def classic(name):
    return pd.read_csv(Path(cl.__file__).parent / "utils" / "data" / f"{name}.csv")


def wide(*rows, **settings):
    cells = pd.DataFrame([dict(enumerate(row)) for row in rows]).rename(columns=lambda age: str(age + 1))
    return jr.read(cells.set_axis(pd.RangeIndex(2020, 2020 + len(rows), name="origin")), cumulative=True, **settings)


def total(model, book, draws=2000):
    return model.fit(book).simulate(draws).summary().loc["total"]


def peer_of(frame, **options):
    return cl.Triangle(frame, "origin", "development", [frame.columns[2]], cumulative=True, **options)


def peer_mack(triangle):
    return cl.MackChainladder().fit(cl.Development(sigma_interpolation="mack").fit_transform(triangle))


@pytest.fixture(scope="module")
def book():
    return jr.read(ROWS)


@pytest.mark.parametrize(
    ("name", "reserve", "error", "bootstrap"),
    [("genins", 18_680_855.61, 2_447_094.86, [18_862_000, 2_991_000]), ("raa", 52_135.23, 26_909.01, [53_900, 18_990])],
)
def test_the_published_figures_come_out(name, reserve, error, bootstrap):
    triangle = jr.read(classic(name))
    assert total(jr.Mack(), triangle)[["mean", "sd"]].tolist() == pytest.approx([reserve, error], abs=0.005)
    assert total(jr.OverdispersedPoisson(), triangle, 50_000)[["mean", "sd"]].tolist() == pytest.approx(
        bootstrap, rel=0.02
    )


def test_the_scale_of_genins_is_the_published_one():
    assert pearson(jr.Mack().fit(jr.read(classic("genins")))._ladders[0])[2] == pytest.approx(52_602, abs=1)


def test_macks_total_is_log_normal_and_its_origins_have_their_own_errors():
    reserve, peer = (
        jr.Mack().fit(jr.read(classic("raa"))).simulate(),
        peer_mack(peer_of(classic("raa"))).summary_.to_frame(),
    )
    by_origin = reserve.summary("origin")
    assert by_origin["mean"].to_numpy() == pytest.approx(peer["IBNR"].fillna(0).to_numpy())
    assert by_origin["sd"].to_numpy() == pytest.approx(peer["Mack Std Err"].fillna(0).to_numpy())
    variance = np.log1p((26_909.01 / 52_135.23) ** 2)
    assert reserve.summary()["q95"]["total"] == pytest.approx(
        52_135.23 * np.exp(1.6449 * variance**0.5 - variance / 2), rel=0.003
    )
    summary = reserve.to_dict()
    assert [
        summary["reserve"]["rbns"],
        summary["reserve"]["ibnr"],
        summary["ibnr_count"],
        summary["claims"]["open"],
    ] == [None] * 4


@pytest.mark.parametrize(
    ("grain", "date"), [("year", "2023-12-31"), ("quarter", "2017-09-30"), ("month", "2016-02-29")]
)
def test_chainladder_python_agrees_on_triangles_built_from_claims(book, grain, date):
    view = book.as_of(date)
    paid = ROWS[ROWS["payment_date"] <= date]
    theirs = cl.Triangle(paid, "occurrence_date", "payment_date", ["amount"], cumulative=False)
    theirs = theirs.grain(f"O{grain[0].upper()}D{grain[0].upper()}").incr_to_cum()
    ours = peer_of(view.triangle(grain=grain))
    assert np.nan_to_num(ours.values) == pytest.approx(np.nan_to_num(theirs.values))
    if grain != "month":  # months have zeros, which it takes for missing
        peer = peer_mack(ours)
        expected = [peer.ibnr_.sum(), peer.total_mack_std_err_.iloc[0, 0]]
        assert total(jr.Mack(grain=grain), view)[["mean", "sd"]].tolist() == pytest.approx(expected)


def test_counts_and_coverages_come_out_as_triangles(book):
    view = book.as_of("2020-12-31")
    latest = {
        measure: peer_of(view.triangle(measure, by_coverage=True), index=["coverage"])
        .latest_diagonal.sum("origin")
        .values.ravel()
        for measure in ("paid", "reported", "closed")
    }
    known = ROWS[ROWS["report_date"] <= "2020-12-31"].drop_duplicates("claim_id")
    assert latest["reported"].tolist() == known.groupby("coverage").size().tolist()
    assert latest["closed"].tolist() == known[known["close_date"] <= "2020-12-31"].groupby("coverage").size().tolist()
    assert latest["paid"].sum() == pytest.approx(view.paid_to_date)
    assert view.triangle(cumulative=False)["value"].sum() == pytest.approx(view.paid_to_date)


def test_a_fiscal_year_is_a_calendar_year_moved(book):
    monthly = ROWS.assign(**{name: ROWS[name] + pd.offsets.MonthEnd(0) for name in ROWS.select_dtypes("datetime")})
    moved = monthly.assign(**{name: monthly[name] - pd.offsets.MonthEnd(6) for name in ROWS.select_dtypes("datetime")})
    fiscal = jr.Mack().fit(jr.read(moved, year_end=6).as_of("2022-06-30")).simulate().summary("origin")
    pd.testing.assert_frame_equal(
        fiscal, jr.Mack().fit(jr.read(monthly).as_of("2022-12-31")).simulate().summary("origin")
    )


@pytest.mark.parametrize("model", MODELS)
def test_in_mid_period_claims_that_have_yet_to_occur_are_left_out(model):
    """One claim a day pays 1 a month later and 1 a year later, so 30 + 365 is always outstanding."""
    days = pd.date_range("2015-01-01", "2022-12-31")
    rows = pd.DataFrame(
        {
            "claim_id": days.astype(str),
            "occurrence_date": days,
            "close_date": days + pd.Timedelta(days=365),
            "amount": 1.0,
        }
    )
    book = jr.read(pd.concat([rows.assign(payment_date=days + pd.Timedelta(days=delay)) for delay in (30, 365)]))
    assert total(model(), book.as_of("2021-05-17"))["mean"] == pytest.approx(395, rel=0.01)


@pytest.mark.parametrize("model", MODELS)
def test_coverages_are_projected_apart_and_add_up(book, model):
    reserve = model(by_coverage=True).fit(book.as_of("2023-12-31")).simulate()
    alone = total(model(), jr.read(ROWS[ROWS["coverage"] == "injury"]).as_of("2023-12-31"), 4000)
    assert reserve.summary("coverage")["mean"]["injury"] == pytest.approx(alone["mean"], abs=6 * alone["mcse"] + 1e-6)
    assert reserve.draws("coverage").sum(axis=1).to_numpy() == pytest.approx(reserve.draws()["total"].to_numpy())
    assert model().fit(book.as_of("2023-12-31")).simulate(10).to_dict()["by_coverage"] is None


def test_zeros_count_and_an_origin_with_nothing_paid_is_named():
    book = wide([0, 50, 40, 44], [100, 150, 160], [100, 100], [0])
    assert jr.Mack().fit(book).factors()["used"].tolist() == pytest.approx([300 / 200, 200 / 200, 1.1])
    for model in MODELS:
        reserve = model().fit(book).simulate()
        assert np.isfinite(reserve.cube).all()
        assert any("2023-12-31" in warning for warning in reserve.warnings)
    assert total(jr.Mack(), book)["mean"] == pytest.approx(26)


@pytest.mark.parametrize("model", MODELS)
def test_selected_factors_a_tail_and_a_triangle_that_is_not_square(model):
    book = wide([100, 200, 220], [100, 201, 221], [100, 199, 219], [100, 200], [100])
    assert total(model(), book)["mean"] == pytest.approx(20 + 120, rel=0.01)
    reserve = model(factors={1: 3.0}, tail=1.1, tail_years=2).fit(book).simulate(until="2025-06-30")
    assert reserve.summary("origin")["mean"].tolist() == pytest.approx([22, 22.1, 21.9, 42, 263], rel=0.01)
    first_year = 660 * (1.1**0.5 - 1) + 20 + 200
    assert reserve.summary("period")["mean"]["2025-12-31"] == pytest.approx(first_year, rel=0.01)
    assert reserve.window.summary()["mean"]["total"] == pytest.approx(first_year * 181 / 365, rel=0.01)


def test_a_fitted_tail_continues_the_decay():
    row = 100 * np.cumprod([1, *(1 + 0.5 ** np.arange(1, 40))])
    fit = jr.Mack(tail="fit").fit(wide(*(list(row[:length]) for length in (4, 3, 2, 1))))
    assert fit.factors()["used"].prod() == pytest.approx(row[-1] / 100)


def test_the_bootstrap_compiles_once_for_several_dates_and_ignores_units_and_the_future(book):
    model = jr.OverdispersedPoisson()
    first = model.fit(book.as_of("2021-12-31")).simulate(500)
    assert model.fit(book.as_of("2023-12-31")).simulate(900).to_dict()["seconds"]["compile"] == 0
    changed = ROWS.assign(amount=ROWS["amount"] * np.where(ROWS["payment_date"] > "2021-12-31", -7, 1000))
    assert np.allclose(model.fit(jr.read(changed).as_of("2021-12-31")).simulate(500).cube, 1000 * first.cube, atol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda book: jr.PointProcess().fit(book), "is a triangle.*mack or odp"),
        (lambda book: jr.Mack(grain="quarter").fit(book), "periods of 12 months"),
        (lambda book: jr.Mack(factors={5: 1.1}).fit(book), "no step 5"),
        (lambda book: jr.Mack().fit(book).simulate(layer=(1, 2)), "no single claims"),
        (lambda book: jr.OverdispersedPoisson().fit(book).simulate(), "too few cells"),
    ],
)
def test_what_a_triangle_cannot_give_is_refused(make, message):
    with pytest.raises(jr.InputError, match=message):
        make(wide([1, 2], [1]))


def test_a_bootstrap_that_divides_by_next_to_nothing_says_so():
    book = wide([30, 900, 1000, 1300, 1310], [60, 300, 1200, 1210], [10, 700, 750], [90, 500], [80])
    assert any("next to nothing" in warning for warning in jr.OverdispersedPoisson().fit(book).simulate().warnings)
    assert not any("next to nothing" in warning for warning in jr.Mack().fit(book).simulate().warnings)
