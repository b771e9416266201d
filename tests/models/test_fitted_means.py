"""The check of fitted means, as the point process and the activation model make it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxreserve as jr
from jaxreserve.model_parts.regression.severity import mean_amounts
from samplers.distributions.families import FAMILIES, natural

CLAIMS = 3000
SHORT = {"chains": 2, "warmup": 50, "samples": 50, "max_steps": 0}


def book_of(amount_of):
    """Claims of six years that pay once, as they close. ``amount_of`` takes a generator, and their lives in years."""
    rng = np.random.default_rng(0)
    report = rng.uniform(0, 6, CLAIMS)
    life = rng.exponential(1.0, CLAIMS)
    times = {"occurrence_date": report, "report_date": report, "close_date": report + life}
    dates = {
        name: pd.Timestamp("2015-01-01") + pd.to_timedelta((365 * years).round(), "D") for name, years in times.items()
    }
    rows = pd.DataFrame({"claim_id": range(CLAIMS), "amount": amount_of(rng, life), "coverage": "injury"} | dates)
    return jr.read(rows.assign(payment_date=rows["close_date"])).as_of("2020-12-31")


def misfits(fit):
    return [warning for warning in fit.warnings if "fitted mean" in warning]


@pytest.mark.slow
@pytest.mark.parametrize("power", [0, 2])
def test_the_printed_point_process_says_so_if_sizes_grow_with_age(power):
    book = book_of(lambda rng, life: (1 + life) ** power * rng.gamma(2, 500, CLAIMS))
    fit = jr.PointProcess(form="printed", **SHORT).fit(book)
    table = fit.tables["fitted-means"].set_index("group")
    assert table["fitted"].to_numpy() == pytest.approx(book.paid[~book.is_open].mean(), rel=0.05)
    assert bool(misfits(fit)) == table["far"]["payments in year 3"] == (power > 0)


@pytest.mark.slow
@pytest.mark.parametrize("tiny_share", [0.0, 0.2])
def test_the_activation_model_names_a_severity_whose_family_has_the_wrong_mean(tiny_share):
    book = book_of(lambda rng, _: np.where(rng.random(CLAIMS) < tiny_share, 10.0, rng.lognormal(8, 0.8, CLAIMS)))
    fit = jr.Activation(family="log-normal", stabilisation=2, ibnr=False, estimate_inflation=False).fit(book)
    (row,) = fit.tables["fitted-means"].itertuples()
    assert row.observed == pytest.approx((1 - tiny_share) * np.exp(8.32), rel=0.1)
    assert [f"for {row.group} it is" in warning for warning in misfits(fit)] == [True] * (tiny_share > 0)
    assert row.group == "injury in period 1"


@pytest.mark.parametrize("family", FAMILIES)
def test_the_mean_of_a_regression_is_that_of_its_family(family):
    free = np.array([-0.9, 0.3, 0.6])
    shapes, shift = natural(family, free)
    first = next(iter(shapes.values()))
    unscaled = {
        "log-normal": lambda: stats.lognorm.mean(first),
        "gamma": lambda: 1.0,
        "pareto": lambda: stats.lomax.mean(first),
        "weibull": lambda: stats.weibull_min.mean(first),
        "log-logistic": lambda: stats.fisk.mean(first),
        "gb2": lambda: stats.betaprime(shapes["p"], shapes["q"]).expect(lambda value: value ** (1 / first)),
    }[family]()
    means = mean_amounts(family, np.append([1.0, 2.0], free), np.array([[1.0, 1.0], [0.0, 1.0]]))
    assert means == pytest.approx(unscaled * np.exp(shift + np.array([1.0, 3.0])))
