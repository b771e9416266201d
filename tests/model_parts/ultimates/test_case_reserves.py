"""Case reserves are read as they stood, and their regression finds its generator from closed files alone."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxreserve as jr
from jaxreserve.model_parts.ultimates import case_reserves
from jaxreserve.model_parts.ultimates.case_reserves import UNKNOWN, Standing
from jaxreserve.model_parts.ultimates.files import read_files
from samplers.programs import call


def test_a_case_reserve_is_the_latest_estimate_less_what_was_paid_by_then():
    columns = ["claim_id", "evaluation_date", "paid", "incurred", "status"]
    rows = [
        ("A", "2020-12-31", 10, 100, "open"),
        ("A", "2021-12-31", 40, None, "open"),
        ("A", "2022-12-31", 120, 110, "open"),
        ("B", "2020-12-31", 0, None, "open"),
        ("B", "2021-12-31", 5, 25, "open"),
        ("B", "2022-12-31", 20, 20, "closed"),
    ]
    files = read_files(jr.read(pd.DataFrame(rows, columns=columns).assign(occurrence_date="2020-03-01")))
    found = case_reserves.case_reserves_at(files, np.repeat([0, 1], 3), np.tile(files.book.evaluations, 2))
    assert np.where(found == UNKNOWN, np.nan, found * files.money) == pytest.approx(
        [90, 60, 0, np.nan, 20, 0], nan_ok=True
    )


def drawn(rng, count):
    outstanding = rng.lognormal(0, 1.5, count) * (rng.random(count) < 0.85)
    age = rng.uniform(10, 900, count)
    standing = Standing(
        outstanding, rng.lognormal(0, 1, count), age, age + rng.exponential(200 * (1 + outstanding) ** 0.5)
    )
    centre = np.where(outstanding > 0, 0.2 + 0.8 * np.log(outstanding + (outstanding == 0)), -1.5)
    chance_of_none = special.expit(-2.5 + 2 * (outstanding == 0))
    reserve = np.exp(centre + 0.6 * rng.standard_t(5, count)) * (rng.random(count) > chance_of_none)
    of_amount = np.log1p(-chance_of_none) + stats.t.logpdf(np.log(reserve + (reserve == 0)), 5, centre, 0.6)
    return reserve, standing, np.where(reserve > 0, of_amount - stats.t.logpdf(0, 5), np.log(chance_of_none))


def test_the_density_is_found_from_the_quicker_files_and_its_variants_span_its_error():
    rng = np.random.default_rng(0)
    reserve, standing, _ = drawn(rng, 8000)
    closed = np.flatnonzero(standing.life < 800)
    seen = Standing._make(values[closed] for values in standing)
    cases = case_reserves.regress_case_reserves(reserve[closed], seen, closed, 8000)

    reserve, standing, truth = drawn(rng, 2000)
    found = np.array([call(case_reserves.Cases.log_density, cases.fits(fit), reserve, standing) for fit in range(17)])
    error = np.sqrt(np.mean((found[0] - truth) ** 2))
    assert error < 0.15
    assert 0.5 < np.sqrt(np.mean((found[1:] - found[0]) ** 2)) / error < 2
    assert not call(case_reserves.Cases.log_density, cases.fits(0), np.full(2000, UNKNOWN), standing).any()


def test_a_few_case_reserves_are_not_used():
    reserve, standing, _ = drawn(np.random.default_rng(0), 25)
    assert case_reserves.regress_case_reserves(reserve, standing, np.arange(25), 25) is None
