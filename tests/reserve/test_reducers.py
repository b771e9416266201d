"""The shared reducers, fed payments whose sums can be done by hand."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreserve as jr
from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.request import Request
from jaxreserve.reserve.provenance import Provenance
from jaxreserve.reserve.reducers import OPEN, REOPENED, UNREPORTED, Payments
from jaxreserve.reserve.statistics import monte_carlo_error, tail_mean

ROWS = pd.DataFrame(
    {
        "claim_id": ["=1+1", "shut", "<script>"],
        "occurrence_date": ["2022-05-01", "2023-01-01", "2023-02-01"],
        "report_date": "2023-03-01",
        "close_date": [None, "2023-04-01", None],
        "paid": [80.0, 10.0, 0.0],
        "region": ["north", "south", "south"],
    }
)
PAYMENTS = [  # draw, claim, status, origin, coverage, days, amount, paid before
    (0, 0, OPEN, 0, 0, 16.0, 50.0, 80.0),
    (0, 0, OPEN, 0, 0, 17.0, 200.0, 130.0),
    (1, 1, REOPENED, 1, 0, 400.0, 7.0, 10.0),
    (1, 2, UNREPORTED, 1, 0, 30000.0, 120.0, 0.0),
]


@pytest.fixture(scope="module")
def reserve():
    book = jr.read(ROWS, covariates=["region"]).as_of("2023-12-15")
    collector = Collector(book, Request(2, until="2023-12-31", layer=(100, 150), segment="region"))
    with jax.enable_x64():
        payments = Payments(*map(np.array, zip(*PAYMENTS, strict=True)))
        totals = tuple(jax.jit(lambda r, p: r.add(r.start(2), p))(reducer, payments) for reducer in collector.reducers)
    collector.collect(0, 2, jax.device_get(totals))
    diagnostics = {"converged": True, "max_rhat": 1.0, "min_ess": 500.0}
    return collector.reserve(Provenance("made-up", 0, diagnostics, ["<b>careful</b>"], {}), np.array([0.0, 1.0]))


def test_payments_are_summed_by_every_split(reserve):
    assert reserve.draws().to_dict("list") == {
        "total": [250, 127],
        "rbns": [250, 7],
        "reopened": [0, 7],
        "ibnr": [0, 120],
    }
    assert reserve.draws("origin").to_dict("list") == {"2022": [250, 0], "2023": [0, 127]}
    assert reserve.draws("segment").to_dict("list") == {"north": [250, 0], "south": [0, 127]}
    by_period = reserve.draws("period").sum()
    assert by_period[by_period > 0].to_dict() == {
        "2023-12-31": 50,
        "2024-01-31": 200,
        "2025-01-31": 7,
        "2123-12-31": 120,
    }


def test_open_claims_get_their_own_moments(reserve):
    assert reserve.claims[["claim_id", "paid_to_date", "mean"]].values.tolist() == [
        ["=1+1", 80, 125],
        ["<script>", 0, 0],
    ]
    assert reserve.claims["sd"][0] == pytest.approx(np.std([250, 0], ddof=1))


def test_the_window_ends_on_its_day_and_the_layer_counts_what_is_already_paid(reserve):
    assert reserve.window.draws()["total"].tolist() == [50, 0]
    assert reserve.ceded.draws()["total"].tolist() == [150, 20]


def test_users_text_stays_text(reserve, tmp_path):
    from jaxreserve.report.tables import write_csv

    reserve.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert "<b>careful" not in page
    write_csv(reserve.claims, tmp_path / "claims.csv")
    assert pd.read_csv(tmp_path / "claims.csv")["claim_id"].tolist() == ["'=1+1", "<script>"]


@given(st.lists(st.floats(0, 1e9), min_size=2, max_size=300), st.floats(0.5, 0.995))
def test_the_tail_mean_is_the_least_of_its_defining_bounds(values, level):
    draws = np.array(values)
    bounds = [x + np.maximum(draws - x, 0).mean() / (1 - level) for x in draws]
    assert tail_mean(draws, level) == pytest.approx(min(bounds), rel=1e-9, abs=1e-9)


def test_the_monte_carlo_error_allows_for_neighbours_that_are_alike():
    draws = np.repeat(np.random.default_rng(0).normal(size=1000), 10)
    assert monte_carlo_error(draws) == pytest.approx(1000**-0.5, rel=0.2)
