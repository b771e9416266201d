"""Functions of the calendar: their paths by hand, their futures by simulation, and the changes that sampling finds."""

import numpy as np
import pytest
from scipy import integrate, stats

from jaxreserve.model_parts.calendar.changes import sample_function
from jaxreserve.model_parts.calendar.evidence import Evidence
from jaxreserve.model_parts.calendar.function import (
    BEND_MEMORY,
    BEND_SD,
    SHIFT_SD,
    YEARS_PER_CHANGE,
    CalendarFunction,
    Future,
    response,
)
from jaxreserve.model_parts.calendar.prior import ChangePrior

# The first draw has no change, the second a shift, and the third a shift and two bends.
FUNCTION = CalendarFunction(
    drift=np.array([0.01, 0.04, -0.02]),
    start=np.array([[-1.0, -2.0, -3.0], [-2.0, -1.0, -1.0], [-4.0, -3.0, -0.5]]),
    is_bend=np.array([[False, True, False], [False, True, True], [True, False, True]]),
    size=np.array([[0.0, 0.0, 0.0], [1.5, 0.0, 0.0], [1.0, -0.5, 2.0]]),
    years=6.0,
)
AHEAD = np.arange(21) / 2
DRAWS = 60_000


def rate(time, draw):
    """The yearly rate of one draw, apart from its shifts."""
    since = time - FUNCTION.start[draw]
    fading = FUNCTION.is_bend[draw] * (since > 0) * np.exp(-since / BEND_MEMORY)
    return FUNCTION.drift[draw] + BEND_SD * FUNCTION.size[draw] @ fading


def assert_has_mean(draws, expected):
    assert (np.abs(draws.mean(axis=0) - expected) <= 4 * stats.sem(draws) + 1e-12).all()


@pytest.mark.parametrize("draw", range(3))
def test_a_log_level_is_the_integral_of_its_rate_and_its_shifts(draw):
    times = np.array([-6.0, -3.0, -2.5, -2.0, -0.25, 0.0, 4.0])
    shifts = SHIFT_SD * FUNCTION.size[draw] * ~FUNCTION.is_bend[draw]
    smooth = [integrate.quad(rate, 0, time, (draw,), points=FUNCTION.start[draw])[0] for time in times]
    expected = smooth - (times[:, None] <= FUNCTION.start[draw]) @ shifts
    assert FUNCTION.log_levels(times)[draw] == pytest.approx(expected)
    assert FUNCTION.latest_rate[draw] == pytest.approx(rate(0.0, draw))


def test_a_draw_in_which_the_past_was_lower_has_a_higher_level_today():
    function = FUNCTION._replace(size=np.zeros((3, 3)))
    errors = function.level_errors(np.array([-4.0, -1.0]), np.array([1.0, 2.0]))
    assert errors == pytest.approx(2 * (function.drift - function.drift.mean()))


@pytest.mark.parametrize(("draw", "seen"), [(0, 0), (2, 3)])
def test_new_changes_have_a_mean_of_one_and_come_at_the_rate_that_the_draw_has_shown(draw, seen):
    factors = FUNCTION.new_changes(np.random.default_rng(0), np.full(DRAWS, draw), AHEAD)
    assert_has_mean(factors, 1.0)

    # A change is a surprise of either sign, so the log of the factor has the variance of a compound Poisson sum.
    exposure = YEARS_PER_CHANGE + FUNCTION.years
    changes_a_step = (1 + seen) / exposure * AHEAD[1]
    squares = (response(AHEAD, False) ** 2 + response(AHEAD, True) ** 2) / 2
    assert np.log(factors).var(axis=0) == pytest.approx(changes_a_step * np.cumsum(squares), rel=0.08)


@pytest.mark.parametrize("given_rate", [None, 0.05])
def test_the_mean_of_future_paths_is_the_estimate_whatever_the_doubt(given_rate):
    future = Future(FUNCTION, AHEAD, errors=np.array([0.3, -0.1, -0.2]), rate=given_rate)
    paths = future.paths(np.random.default_rng(0), np.arange(DRAWS), DRAWS)
    rounds = paths.reshape(-1, 3, len(AHEAD))
    assert_has_mean(rounds.mean(axis=1), FUNCTION.levels(AHEAD) if given_rate is None else np.exp(given_rate * AHEAD))
    assert rounds[0, 0, 0] / rounds[0, 1, 0] == pytest.approx(np.exp(0.4))


def test_a_simulation_takes_stored_draws_evenly():
    function = FUNCTION._replace(drift=np.zeros(12))
    assert function.pick(np.arange(4), 4).tolist() == [0, 3, 6, 9]
    assert np.bincount(function.pick(np.arange(36), 36)).tolist() == [3] * 12


PRIOR = ChangePrior(np.linspace(-8, 0, 33))


def posterior(log_levels, sd, seed=0, prior=PRIOR):
    """The function that is sampled from these log levels, seen with errors and without their overall level."""
    observed = np.random.default_rng(seed).normal(3.0 + log_levels, sd)
    evidence = Evidence(np.eye(len(observed)) / sd**2, observed / sd**2).without_level()
    sampled = sample_function(prior, evidence, (seed,), max_steps=4000)
    assert sampled.run.diagnostics.converged
    return sampled.function


def chance_of_change(function, first, last, is_bend):
    is_such = (
        (function.size != 0) & (function.is_bend == is_bend) & (function.start >= first) & (function.start <= last)
    )
    return is_such.any(axis=1).mean()


def test_a_planted_shift_is_found_with_its_date_and_size():
    function = posterior(0.3 * (PRIOR.times > -2.5), sd=0.03)
    assert chance_of_change(function, -2.5, -2.5, is_bend=False) > 0.95
    assert np.diff(np.log(function.levels(np.array([-2.6, -2.4])))) == pytest.approx(0.3, abs=0.05)


def test_a_planted_bend_is_found_with_the_rate_that_it_leaves():
    function = posterior(2 * response(PRIOR.times + 3, True), sd=0.02)
    assert chance_of_change(function, -3.5, -2.5, is_bend=True) > 0.9
    assert function.latest_rate.mean() == pytest.approx(2 * BEND_SD * np.exp(-3 / BEND_MEMORY), abs=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_steady_drift_shows_no_change(seed):
    function = posterior(0.02 * PRIOR.times, sd=0.03, seed=seed)
    for first in PRIOR.edges[1:-4]:  # a shift at the very start could not be seen
        assert sum(chance_of_change(function, first, first + 0.75, is_bend) for is_bend in (False, True)) < 0.5
    assert function.log_levels(np.array([-7.9])).mean() == pytest.approx(-0.02 * 7.9, abs=0.06)


def test_seasons_are_not_taken_for_changes():
    function = posterior(0.15 * np.tile([1, -1, 0, 0], 8), sd=0.01)
    assert np.count_nonzero(function.size, axis=1).mean() < 1.6  # which the prior expects


def test_without_evidence_the_changes_are_those_of_the_prior():
    function = posterior(np.zeros(32), sd=1e4)
    counts = np.count_nonzero(function.size, axis=1)
    assert counts.mean() == pytest.approx(PRIOR.years / YEARS_PER_CHANGE, rel=0.25)
    assert function.start[function.size != 0].mean() == pytest.approx(PRIOR.edges[:-1].mean(), abs=0.35)
    assert function.is_bend[function.size != 0].mean() == pytest.approx(0.5, abs=0.07)


def test_among_very_many_periods_a_late_shift_is_still_dated_exactly():
    prior = ChangePrior(np.linspace(-30, 0, 121))
    function = posterior(-0.3 * (prior.times > -0.75), sd=0.03, prior=prior)
    assert chance_of_change(function, -0.75, -0.75, is_bend=False) > 0.95
