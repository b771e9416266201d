"""What the calendar does to all claims at once: the pace at which they are handled, and the level of prices."""

from typing import Any, NamedTuple

import numpy as np
import scipy  # its slow parts load on first use
from scipy import linalg, sparse

from jaxreserve.arrays import Floats
from jaxreserve.models.projection.states import States
from jaxreserve.models.projection.terms import Covariates, Terms
from jaxreserve.records import stored_as

PACE_TREND_SD, PACE_CHANGE_SD = 0.02, 0.02  # of the log pace's yearly slope, and of that slope's change in a year
RATE, RATE_SD, RATE_CHANGE_SD = 0.02, 0.04, 0.025  # likewise of log prices
RATE_MEMORY = 3.0  # years, in which a rate's distance from its long-run level falls to 1 / e
PRICE_POWER = 0.5
UNABSORBED = 0.5  # of an error in past prices. The rest is in what open claims have paid too, and cancels.


def _path_prior(states: States, trend_sd: float, change_sd: float) -> tuple[Floats, Floats]:
    """The covariance of the yearly slopes between steps, and the map from those to levels that end at zero."""
    years, count = states.years_per_step, states.now
    apart = np.abs(np.arange(count)[:, None] - np.arange(count)) * years
    covariance = trend_sd**2 + change_sd**2 * RATE_MEMORY / 2 * np.exp(-apart / RATE_MEMORY)
    return covariance, np.where(np.arange(count) >= np.arange(count + 1)[:, None], -years, 0.0)


def _with_path(terms: Terms, step: Any, levels: Floats, weight: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """The curvature and score of a regression on the terms and a path's slopes."""
    x, by_step = (
        terms.matrix,
        sparse.csr_array((np.ones(len(step)), (step, np.arange(len(step)))), (len(levels), len(step))),
    )
    cross = levels.T @ (by_step @ (x * weight).T)
    curvature = np.block([[x * weight @ x.T, cross.T], [cross, levels.T * (by_step @ weight) @ levels]])
    return curvature, np.append(x @ residual, levels.T @ (by_step @ residual))


def worked(states: States, pace: Floats) -> Floats:
    """Each row's years since the report, counted at the pace of their time."""
    years = states.book.calendar.days_per_year
    edges = np.append(states.ends[0] - 200 * years, states.ends)
    done = np.append(0, np.cumsum(np.diff(edges) * pace)) / years
    return np.maximum(done[states.step + 1] - np.interp(states.report, edges, done), 0.0)


def log_age(states: States, age: Floats) -> Floats:
    return np.log(age + states.years_per_step / 2)


def fit_pace(states: States, covariates: Covariates) -> Floats:
    """By step, how fast claims close, given their age in work done. It is 1 in the last step."""
    rows, pace = np.flatnonzero(states.was_open & states.learned), np.ones(len(states.ends))
    closes, step, claim = ~states.is_open[rows], states.step[rows], states.claim[rows]
    prior, levels = _path_prior(states, PACE_TREND_SD, PACE_CHANGE_SD)
    for _ in range(2):
        terms = Terms(np.ones(len(rows), bool))
        terms.curve("age", log_age(states, worked(states, pace)[rows - 1]), 1.0, 0.5, (0.2, 0.5, 0.8, 0.95))
        covariates.add_to(terms, claim)
        x, precision = terms.matrix, linalg.block_diag(np.diag(terms.precision), np.linalg.inv(prior))
        position = np.zeros(len(precision))
        position[0] = np.log(-np.log1p(-(closes.sum() + 0.5) / (len(rows) + 1)))
        for _ in range(4):  # Fisher scoring, with the complementary log-log link of a hazard
            hazard = np.exp(np.clip(position[: len(x)] @ x + (levels @ position[len(x) :])[step], -20, 2.5))
            chance = -np.expm1(-hazard)
            weight, residual = hazard**2 * (1 - chance) / chance, (closes - chance) * hazard / chance
            curvature, score = _with_path(terms, step, levels, weight, residual)
            position += np.linalg.solve(curvature + precision, score - precision @ position)
        pace = np.exp(levels @ position[len(x) :])
    return pace


@stored_as("projection prices")
class Prices(NamedTuple):
    levels: Floats  # by step; 1 at the valuation
    rates: Floats  # yearly and compounded continuously: the long-run one, and the latest
    covariance: Floats  # of those two, and of how far today's log level is above that of the book's payments

    def paths(self, rng: np.random.Generator, draws: int, points: int, years: float) -> Floats:
        """(draws, points) future levels, this many years apart. The rate wanders, and is drawn to its long-run level.

        Each point's mean is that of the estimated rates, so that doubt alone adds nothing to a reserve.
        """
        ahead, memory = years * np.arange(points), np.exp(-years / RATE_MEMORY)
        fading = RATE_MEMORY * -np.expm1(-ahead / RATE_MEMORY)
        slopes = np.array([ahead - fading, fading, ahead**0])
        effects = np.linalg.cholesky(self.covariance + 1e-14 * np.eye(3)).T @ slopes
        shocks = RATE_CHANGE_SD * np.sqrt(years) * rng.standard_normal((draws, points))
        wandering, response = (
            years * np.cumsum(scipy.signal.lfilter([0, 1], [1, -memory], own), axis=-1)
            for own in (shocks, RATE_CHANGE_SD * np.sqrt(years) * (ahead == 0))
        )
        variance = np.sum(effects**2, axis=0) + np.cumsum(response**2)
        return np.exp(self.rates @ slopes[:2] + rng.standard_normal((draws, 3)) @ effects + wandering - variance / 2)


def fit_prices(states: States, covariates: Covariates, age: Floats, pace: Floats) -> Prices:
    """From payments of like claims at like stages. No column is an amount, which would hold past inflation itself."""
    payments = np.bincount(states.of_payment, states.book.tables.payments["amount"] > 0, len(states.claim))
    rows = np.flatnonzero((states.amount > 0) & ~states.lumped & states.learned)
    terms, closes, step = Terms(np.ones(len(rows), bool)), ~states.is_open[rows], states.step[rows]
    before, stage = np.log1p(states.running(payments) - payments)[rows], log_age(states, age[rows])
    unknown = states.lumped[states.latest(states.first)][rows]
    for name, among in (("closing", closes), ("open", ~closes)):
        terms.curve(f"age, {name}", stage, 1.0, 0.4, (0.2, 0.5, 0.8, 0.95), among)
        terms.curve(f"payments before, {name}", before, 1.0, 0.4, (0.3, 0.6, 0.9), among & ~unknown)
    flags = {"closes": closes, "first": states.first[rows], "was closed": ~(states.was_open | states.first)[rows]}
    terms.several(
        [*flags, "unknown", "payments"],
        np.array([*flags.values(), unknown, np.log(np.maximum(payments[rows], 1))]),
        1.0,
    )
    covariates.add_to(terms, states.claim[rows])

    prior, levels = _path_prior(states, RATE_SD, RATE_CHANGE_SD)
    x, precision = terms.matrix, linalg.block_diag(np.diag(terms.precision), np.linalg.inv(prior))
    amount = states.amount[rows] / pace[step] ** (states.book.evaluations is not None)
    centre = np.append(np.zeros(len(x)), np.full(len(prior), RATE))
    position, dispersion = centre + np.log(np.median(amount)) * (np.arange(len(centre)) == 0), 1.0
    for _ in range(6):
        # A power between the log and the amount itself: tiny payments say little of prices, and huge ones are few.
        fitted = position[: len(x)] @ x + (levels @ position[len(x) :])[step]
        residual = np.expm1(PRICE_POWER * np.minimum(np.log(amount) - fitted, 6.0)) / PRICE_POWER
        dispersion = (np.sum(np.bincount(states.claim[rows], residual) ** 2) + 10) / (len(rows) + 5)
        curvature, score = _with_path(terms, step, levels, np.ones(len(rows)), residual)
        curvature = curvature / dispersion + precision
        position = position + np.linalg.solve(curvature, score / dispersion - precision @ (position - centre))

    slopes, spread = position[len(x) :], np.linalg.inv(curvature)[len(x) :, len(x) :]
    lasting = RATE_SD**2 * np.linalg.solve(prior, np.ones(len(prior)))
    recency = np.bincount(step, minlength=len(levels)) / len(step)
    views = np.array([lasting, np.arange(len(prior)) == len(prior) - 1, -UNABSORBED * recency @ levels])
    covariance = views @ spread @ views.T
    covariance[0, 0] += RATE_SD**2 * (1 - lasting.sum())
    rates = RATE + views[:2] @ (slopes - RATE)
    return Prices(np.exp(levels @ slopes - rates[1] * states.years_per_step / 2), rates, covariance)
