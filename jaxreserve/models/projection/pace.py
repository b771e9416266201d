"""The pace at which claims are handled, as it has changed over the calendar, and claims' ages in work done."""

import numpy as np

from jaxreserve.arrays import Bools, Floats
from jaxreserve.models.projection.calendar_paths import PathPrior, PathRegression
from jaxreserve.models.projection.states import States
from jaxreserve.models.projection.terms import Covariates, Terms

PACE_TREND_SD = 0.02  # of the log pace's yearly slope in the long run
PACE_CHANGE_SD = 0.02  # of that slope's change in a year
AGE_SLOPE_SD = 1.0  # of the slope of the log hazard of closing on log age
AGE_BEND_SD = 0.5  # of each change in that slope
AGE_KNOTS = (0.2, 0.5, 0.8, 0.95)  # the quantiles of age at which it may change
ROUNDS = 2  # ages depend on the pace, so it is fitted again to the ages that it gives
SCORING_ITERATIONS = 4
LOG_HAZARD_BOUNDS = (-20, 2.5)  # keep the chance of closing in a step away from 0 and 1
EARLIEST_REPORT_YEARS = 200  # before the first step: the pace of step 0 reaches back past any report


def years_worked(states: States, pace: Floats) -> Floats:
    """Return each row's years since the report, counted at the pace of their time. ``pace`` is by step."""
    days_per_year = states.book.calendar.days_per_year
    edges = np.append(states.ends[0] - EARLIEST_REPORT_YEARS * days_per_year, states.ends)
    work_done = np.append(0, np.cumsum(np.diff(edges) * pace)) / days_per_year
    at_report = np.interp(states.report, edges, work_done)
    return np.maximum(work_done[states.step + 1] - at_report, 0.0)


def log_age(states: States, years: Floats) -> Floats:
    """Return the logarithm of an age, with half a step added so that it is finite at the report."""
    return np.log(years + states.years_per_step / 2)


def _fit_closing_hazard(regression: PathRegression, closes: Bools) -> Floats:
    """The most probable parameters, by Fisher scoring with the complementary log-log link of a hazard."""
    precision = regression.precision
    crude_chance = (closes.sum() + 0.5) / (len(closes) + 1)
    parameters = np.zeros(len(precision))
    parameters[0] = np.log(-np.log1p(-crude_chance))
    for _ in range(SCORING_ITERATIONS):
        hazard = np.exp(np.clip(regression.predictor(parameters), *LOG_HAZARD_BOUNDS))
        chance = -np.expm1(-hazard)
        information = regression.information(hazard**2 * (1 - chance) / chance)
        score = regression.score((closes - chance) * hazard / chance)
        parameters += np.linalg.solve(information + precision, score - precision @ parameters)
    return parameters


def fit_pace(states: States, covariates: Covariates) -> Floats:
    """Estimate how fast claims have closed in each step, given their covariates and their age in work done.

    Returns:
        By step, the factor on the hazard of closing. It is 1 in the last step.
    """
    rows = np.flatnonzero(states.was_open & states.learned)
    closes = ~states.is_open[rows]
    prior = PathPrior.of(states, PACE_TREND_SD, PACE_CHANGE_SD)
    pace = np.ones(len(states.ends))
    for _ in range(ROUNDS):
        age_at_start = years_worked(states, pace)[rows - 1]
        terms = Terms(np.ones(len(rows), bool))
        terms.curve("age", log_age(states, age_at_start), AGE_SLOPE_SD, AGE_BEND_SD, AGE_KNOTS)
        covariates.add_to(terms, states.claim[rows])
        regression = PathRegression(terms, states.step[rows], prior)
        pace = np.exp(regression.path(_fit_closing_hazard(regression, closes)))
    return pace
