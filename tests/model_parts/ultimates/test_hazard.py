"""The closing hazard finds a known step function, from exact closings and from yearly loss runs."""

import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.ultimates.files import read_files
from jaxreserve.model_parts.ultimates.hazard import Baseline
from jaxreserve.model_parts.ultimates.hazard_sampling import sample_hazard
from jaxreserve.seeds import Seeds

TRUTH = Baseline(np.array([0.0, 365]), np.log([1 / 200, 1 / 900]))
EFFECT = -0.6
YEAR_ENDS = pd.date_range("2015-12-31", "2022-12-31", freq="YE")


def claims():
    rng = np.random.default_rng(0)
    slow = rng.random(4000) < 0.3
    life = TRUTH.life(rng.exponential(size=4000) * np.exp(-EFFECT * slow))
    report = pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(0, 2922, 4000), "D")
    close = report + pd.to_timedelta(life.astype(int), "D")
    return pd.DataFrame(
        {"claim_id": np.arange(4000), "occurrence_date": report, "close_date": close, "slow": 1.0 * slow}
    )


def exact():
    rows = claims()
    rows = rows.assign(paid=1.0, close_date=rows["close_date"].where(rows["close_date"] <= YEAR_ENDS[-1]))
    return jr.read(rows, covariates=["slow"], extract_date="2022-12-31")


def yearly():
    rows = claims().merge(pd.DataFrame({"evaluation_date": YEAR_ENDS}), "cross")
    rows = rows[rows["occurrence_date"] <= rows["evaluation_date"]]
    status = np.where(rows.pop("close_date") <= rows["evaluation_date"], "closed", "open")
    return jr.read(rows.assign(status=status, paid=1.0, report_date=rows["occurrence_date"]), covariates=["slow"])


@pytest.mark.parametrize("read", [exact, yearly])
def test_the_hazard_and_its_effects_are_found(read):
    book = read()
    files = read_files(book)
    shortest, longest = files.life_bounds
    assert ((shortest <= files.life) & (files.life <= longest)).all()
    assert (np.median(longest - shortest) > 100) == (read is yearly)

    fitting = Fitting("copula", book, jr.Copula().settings, Seeds(0), False)
    x = np.array([np.ones(len(files)), files.covariates["slow"].astype(float)])
    hazard = sample_hazard(fitting, files, x, np.ones(2))
    assert fitting.warnings == []
    assert abs(hazard.effects[:, 1].mean() - EFFECT) < 3 * hazard.effects[:, 1].std() < 0.15

    ages = np.array([120.0, 730, 2000])
    draws = zip(hazard.effects[:, 0], *hazard.baseline, strict=True)
    cumulative = np.array([np.exp(intercept) * Baseline(*baseline).cumulative(ages) for intercept, *baseline in draws])
    assert (np.abs(cumulative.mean(axis=0) - TRUTH.cumulative(ages)) < 3 * cumulative.std(axis=0)).all()
    assert (cumulative.std(axis=0) < 0.06 * TRUTH.cumulative(ages)).all()
