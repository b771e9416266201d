"""The pace at which claims are settled, from their hazard of closing, and claims' ages in work done."""

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.calendar.evidence import ROUNDS, Evidence, Scoring, in_period
from jaxreserve.model_parts.calendar.prior import ChangePrior
from jaxreserve.model_parts.regression.terms import Covariates, Terms
from jaxreserve.model_parts.states import States

_LOG_HAZARD_BOUNDS = (-20, 2.5)  # keep the chance of closing in a step away from 0 and 1


def years_worked(states: States, pace: Floats) -> Floats:
    """Return each row's years since the report, counted at the pace of their time.

    ``pace`` is by step, and that of step 0 reaches back to the first report.
    """
    edges = np.append(min(states.report.min(), states.ends[0]) - 1, states.ends)
    work_done = np.append(0, np.cumsum(np.diff(edges) * pace)) / states.book.calendar.days_per_year
    at_report = np.interp(states.report, edges, work_done)
    return np.maximum(work_done[states.step + 1] - at_report, 0.0)


def log_age(states: States, years: Floats) -> Floats:
    """Return the logarithm of an age, with half a step added so that it is finite at the report."""
    return np.log(years + states.years_per_step / 2)


def by_step(by_period: Floats) -> Floats:
    """Extend figures of the periods, which are the steps from 1, back to step 0."""
    return np.append(by_period[0], by_period)


def pace_evidence(states: States, covariates: Covariates, prior: ChangePrior) -> Evidence:
    """Sum up what closings say of the pace.

    The hazard of closing in a step is the pace times a function of the claim's covariates and its age in work done.
    Ages depend on the pace, so they are worked out again in each round.
    """
    rows = np.flatnonzero(states.was_open & states.learned)
    closes = ~states.is_open[rows]
    by_level = in_period(states.step[rows] - 1, states.now)
    crude_chance = (closes.sum() + 0.5) / (len(closes) + 1)
    log_hazard = np.full(len(rows), np.log(-np.log1p(-crude_chance)))
    log_pace = np.zeros(states.now)
    for _ in range(ROUNDS):
        age_at_start = years_worked(states, by_step(np.exp(log_pace)))[rows - 1]
        terms = Terms(np.ones(len(rows), bool))
        terms.curve("age", log_age(states, age_at_start))
        covariates.add_to(terms, states.claim[rows])
        matrix = terms.matrix

        # Fisher scoring, with the complementary log-log link of a hazard.
        hazard = np.exp(log_hazard)
        chance = -np.expm1(-hazard)
        slope = hazard * (1 - chance)
        working = log_hazard + (closes - chance) / slope
        scoring = Scoring(matrix, terms.precision, by_level, slope * hazard / chance, working)
        log_pace = prior.smoothed(scoring.evidence)
        log_hazard = np.clip(scoring.coefficients(log_pace) @ matrix + by_level @ log_pace, *_LOG_HAZARD_BOUNDS)
    return scoring.evidence
