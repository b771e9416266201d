"""Books whose reporting changes speed in a known way, so that the expected number of unreported claims is known."""

import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.calendar.changes import sample_function
from jaxreserve.model_parts.calendar.evidence import Evidence
from jaxreserve.model_parts.calendar.prior import ChangePrior
from jaxreserve.model_parts.intensities.settings import StepSettings
from jaxreserve.model_parts.regression.terms import Covariates
from jaxreserve.model_parts.unreported.arrivals import at_speed, tabulate_arrivals
from jaxreserve.model_parts.unreported.claims import UnreportedClaims
from jaxreserve.model_parts.unreported.fit import at_one_speed, at_sampled_speed
from jaxreserve.model_parts.unreported.speed_sampling import sample_speed
from jaxreserve.portfolio.covariates import claim_covariates
from jaxreserve.seeds import Seeds
from jaxreserve.synthetic.scenarios import synthetic_book

YEAR = 365.25
YEARS = 6
CLAIMS = 20_000
USUAL_DELAY = 90 / YEAR
LAWS = {  # each has a mean of 1
    "exponential": lambda rng, count: rng.exponential(1, count),
    "gamma": lambda rng, count: rng.gamma(3, 1 / 3, count),
    "log-normal": lambda rng, count: rng.lognormal(-0.5, 1, count),
}


def times(speed=1.0, law="exponential", by_occurrence=True, mean=USUAL_DELAY, since=-2.0, claims=CLAIMS):
    """Occurrences and reports, in years from the valuation, of a book whose speed goes from 1 to ``speed``."""
    rng = np.random.default_rng(0)
    occurred = -YEARS * rng.random(claims)
    delay = mean * LAWS[law](rng, claims)
    if by_occurrence:
        return occurred, occurred + delay / np.where(occurred > since, speed, 1)
    before = np.clip(since - occurred, 0, delay)
    return occurred, occurred + before + (delay - before) / speed


def book_of(occurred, reported, grain="D", **columns):
    def dated(years):
        days = pd.Timestamp("2025-01-01") + pd.to_timedelta(np.floor(years * YEAR), "D")
        return days.to_period(grain).end_time.normalize()

    rows = pd.DataFrame({"occurrence_date": dated(occurred), "report_date": dated(reported), **columns})
    rows = rows.assign(claim_id=rows.index, close_date=pd.NaT, paid=0.0)
    return jr.read(rows[reported < 0]).as_of("2024-12-31")


def restated(book):
    covariates = claim_covariates(book)
    arrivals = tabulate_arrivals(book, covariates, list(covariates), StepSettings())
    sampled = sample_speed(arrivals, (0,))
    assert sampled.chains.run.diagnostics.converged
    return at_speed(arrivals, sampled.speed)


def speed_over(arrivals, years_ago=4.0):
    return 1 / arrivals.speed.function.levels(np.array([-years_ago]))[0]


def unreported_claims(arrivals, draws=200):
    unreported = UnreportedClaims(arrivals, arrivals.block.sample((0,), False).draws)
    return unreported.draw(np.random.default_rng(0), np.arange(draws), draws)


@pytest.mark.parametrize("speed", [0.5, 1.0, 2.0])
def test_the_unreported_claims_are_those_of_todays_speed(speed):
    """An exponential delay has no memory, so both their number and their wait are known."""
    book = book_of(*times(speed))
    new = unreported_claims(restated(book))
    mean_delay = USUAL_DELAY / speed
    expected = CLAIMS / YEARS * mean_delay * -np.expm1(-2 / mean_delay)  # next to none are left from before the change
    assert len(new.draw) / 200 == pytest.approx(expected, rel=0.1)
    assert new.report.min() > book.valuation
    assert np.median(new.report - book.valuation) == pytest.approx(np.log(2) * mean_delay * YEAR, rel=0.1)


@pytest.mark.parametrize(
    ("law", "speed", "grain"), [("gamma", 0.5, "D"), ("log-normal", 2.0, "D"), ("gamma", 2.0, "M")]
)
def test_the_speed_stretches_time_whatever_the_law_of_delay(law, speed, grain):
    assert speed_over(restated(book_of(*times(speed, law), grain))) == pytest.approx(speed, rel=0.1)


@pytest.mark.parametrize("by_occurrence", [False, True])
def test_long_delays_show_whether_a_change_went_by_calendar_date_or_by_occurrence(by_occurrence):
    arrivals = restated(book_of(*times(2.0, "gamma", by_occurrence, mean=1.2)))
    assert arrivals.speed.by_occurrence == by_occurrence
    assert speed_over(arrivals) == pytest.approx(2.0, rel=0.1)


def test_restating_yearly_dates_at_a_steady_speed_keeps_the_share_reported_in_the_first_year():
    occurred, reported = times()
    arrivals = restated(book_of(occurred, reported, "Y"))
    same_year = (np.floor(occurred) == np.floor(reported))[reported < 0]
    assert np.mean(arrivals.delay_of_claim == 0) == pytest.approx(same_year.mean(), abs=0.02)


def test_a_fall_in_volume_is_not_a_change_of_speed():
    occurred, reported = times()
    kept = (occurred < -0.5) | (np.arange(CLAIMS) % 2 == 0)
    assert speed_over(restated(book_of(occurred[kept], reported[kept]))) == pytest.approx(1, abs=0.1)


def test_a_change_in_the_mix_of_coverages_is_not_a_change_of_speed():
    occurred, reported = times()
    is_slow = np.random.default_rng(1).random(CLAIMS) < np.where(occurred > -2, 0.8, 0.2)
    reported = occurred + (reported - occurred) * np.where(is_slow, 2, 0.5)
    book = book_of(occurred, reported, coverage=np.where(is_slow, "injury", "damage"))
    assert speed_over(restated(book)) == pytest.approx(1, abs=0.1)


def test_an_extract_that_begins_at_a_date_of_report_shows_no_change():
    occurred, reported = times(mean=0.5)
    kept = reported > -4
    assert speed_over(restated(book_of(occurred[kept], reported[kept])), 3.5) == pytest.approx(1, abs=0.1)


def test_draws_take_speed_and_volume_in_turn_where_the_data_show_only_their_product():
    prior = ChangePrior(np.linspace(-6, 0, 25), scale=2.0, has_rival=True)
    both = np.hstack([np.eye(24), np.eye(24)])
    seen = np.where(np.arange(24) >= 22, -0.5, 0.0)
    sampled = sample_function(prior, Evidence(both.T @ both / 0.02**2, both.T @ seen / 0.02**2), (0,), 8000, 250)
    of_speed = -sampled.function.log_levels(np.array([-0.7]))[:, 0]
    of_volume = sampled.rival[:, -1] - sampled.rival[:, 21]
    assert np.std(of_speed + of_volume) < 0.03
    assert np.mean(of_speed < -0.4) == pytest.approx(0.5, abs=0.15)
    assert np.mean(of_volume < -0.4) == pytest.approx(0.5, abs=0.15)


def test_a_draw_with_slower_reporting_has_more_unreported_claims():
    arrivals = restated(book_of(*times(0.5, claims=6000)))
    counts = np.bincount(unreported_claims(arrivals, 500).draw)
    assert np.corrcoef(arrivals.speed.errors, counts)[0, 1] < -0.4


def test_a_change_of_speed_changes_neither_the_covariate_of_delay_nor_the_donors():
    book = book_of(*times(2.0))
    arrivals = restated(book)
    age = (book.valuation - book.tables.claims["occurrence"].to_numpy()) / YEAR
    is_early = age > 2
    log_delay = at_one_speed(Covariates.of(book, None, [], []), arrivals).log_delay
    assert log_delay[~is_early & (age > 0.7)].mean() == pytest.approx(log_delay[is_early].mean(), abs=0.1)

    # By their dated delays, early donors would be as quick as late ones.
    donor = unreported_claims(arrivals, 50).donor
    delay = (book.tables.claims["report"] - book.tables.claims["occurrence"]).to_numpy()[donor]
    assert np.median(delay[is_early[donor]]) > 1.7 * np.median(delay[~is_early[donor]])


def test_a_book_of_two_periods_has_no_speed():
    occurred, reported = times()
    recent = occurred > -2
    rows = pd.DataFrame({"occurrence_date": 3 + np.floor(occurred), "report_date": 3 + np.floor(reported)})
    rows = rows.assign(claim_id=rows.index, close_date=np.nan, paid=0.0)[recent & (reported < 0)]
    book = jr.read(rows, time_unit="day").as_of(2)
    assert sample_speed(tabulate_arrivals(book, claim_covariates(book), [], StepSettings()), (0,)) is None


@pytest.mark.parametrize(
    "model",
    [jr.Projection, pytest.param(jr.PointProcess, marks=pytest.mark.slow)],
    ids=lambda model: model.name,
)
def test_a_model_follows_faster_reporting_says_when_it_began_and_stores_it(model, tmp_path):
    drawn = synthetic_book("faster-reporting", 3000, 0)
    book = jr.read(drawn.extract()).as_of(drawn.valuation_date)
    fit = model().fit(book)
    reserve = fit.simulate(200)
    assert reserve.ibnr_count.mean() == pytest.approx(3000 / YEARS * USUAL_DELAY / 2, rel=0.2)
    assert "the speed of reporting" in set(fit.tables["convergence"]["block"])
    change = fit.tables["changes"].set_index("function").loc["reporting"]
    assert "2022-09-01" < change["likeliest"] < "2023-05-01"

    fit.save(tmp_path / "fit.jaxreserve")
    assert np.array_equal(jr.load(tmp_path / "fit.jaxreserve").simulate(200).cube, reserve.cube)


def test_report_dates_that_come_to_repeat_the_dates_of_occurrence_get_a_warning():
    def warnings(speed):
        book = book_of(*times(speed, claims=3000))
        fitting = Fitting("test", book, StepSettings(), Seeds(0), False)
        at_sampled_speed(fitting, tabulate_arrivals(book, claim_covariates(book), [], StepSettings()))
        return " ".join(fitting.warnings)

    assert "only repeat the dates of occurrence" in warnings(1e6)
    assert not warnings(2.0)


def test_the_speed_can_be_taken_as_constant():
    drawn = synthetic_book("faster-reporting", 3000, 0)
    fit = jr.Projection(estimate_reporting_speed=False).fit(jr.read(drawn.extract()).as_of(drawn.valuation_date))
    assert "reporting" not in set(fit.tables["calendar"]["function"])
    assert not jr.PointProcess(form="printed").settings.estimate_reporting_speed
