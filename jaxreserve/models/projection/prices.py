"""The level of prices: its past, from the payments of like claims at like stages, and draws of its future."""

from typing import NamedTuple

import numpy as np
import scipy  # its slow parts load on first use

from jaxreserve.arrays import Floats, Ints
from jaxreserve.models.projection.calendar_paths import SLOPE_MEMORY, PathPrior, PathRegression
from jaxreserve.models.projection.pace import log_age
from jaxreserve.models.projection.states import States
from jaxreserve.models.projection.terms import Covariates, Terms
from jaxreserve.records import stored_as

RATE = 0.02  # the prior mean of the yearly rate of inflation
RATE_SD = 0.04  # of its long-run level
RATE_CHANGE_SD = 0.025  # of its change in a year
UNABSORBED = 0.5  # of an error in past prices. The rest is in what open claims have paid too, and cancels.

EFFECT_SD = 1.0  # of the effect of a claim's stage on the log of a payment
BEND_SD = 0.4  # of each change of slope in such an effect
AGE_KNOTS = (0.2, 0.5, 0.8, 0.95)  # the quantiles at which the effect of age may bend
NUMBER_KNOTS = (0.3, 0.6, 0.9)  # likewise, of the number of earlier payments

# Residuals are on a scale between the log and the amount itself: tiny payments say little of prices, and huge ones
# are few.
RESIDUAL_POWER = 0.5
LARGEST_LOG_RESIDUAL = 6.0  # a payment counts as at most about 400 times its fitted size
PRIOR_PAYMENTS = 5  # imaginary payments, which keep a small book's dispersion from being too low
PRIOR_SQUARES = 10  # the sum of their squared residuals
ITERATIONS = 6
JITTER = 1e-14  # on the diagonal of a covariance, so that it has a Cholesky factor


def _wandering(shocks: Floats, years: float) -> Floats:
    """The log level that shocks to the rate add up to. Each acts from the next point on, and fades."""
    memory = np.exp(-years / SLOPE_MEMORY)
    rate = scipy.signal.lfilter([0, 1], [1, -memory], shocks)
    return years * np.cumsum(rate, axis=-1)


@stored_as("projection prices")
class Prices(NamedTuple):
    """The estimated price index, and what it says of the future.

    Attributes:
        levels: By step, the level of prices over that at the valuation.
        rates: The long-run rate and the latest one, yearly and compounded continuously.
        covariance: (3, 3). Of those two, and of how far today's log level is above that of the book's payments.
    """

    levels: Floats
    rates: Floats
    covariance: Floats

    def paths(self, rng: np.random.Generator, draws: int, points: int, years: float) -> Floats:
        """Draw future levels of prices. The rate wanders, and is drawn to its long-run level.

        Args:
            rng: The source of random numbers.
            draws: The number of paths.
            points: The number of points on each, of which the first is the valuation.
            years: The time between points.

        Returns:
            (draws, points). Each point's mean is that of the estimated rates, so that doubt alone adds nothing to a
            reserve.
        """
        years_ahead = years * np.arange(points)
        years_at_latest = SLOPE_MEMORY * -np.expm1(-years_ahead / SLOPE_MEMORY)
        by_rate = np.array([years_ahead - years_at_latest, years_at_latest])
        expected = self.rates @ by_rate

        shock_sd = RATE_CHANGE_SD * np.sqrt(years)
        wandering = _wandering(shock_sd * rng.standard_normal((draws, points)), years)
        response_to_one_shock = _wandering(np.where(years_ahead == 0, shock_sd, 0.0), years)

        # An error in today's level moves every point alike.
        by_estimate = np.vstack([by_rate, np.ones(points)])
        root = np.linalg.cholesky(self.covariance + JITTER * np.eye(len(by_estimate)))
        loading = root.T @ by_estimate
        estimation_error = rng.standard_normal((draws, len(loading))) @ loading

        variance = np.sum(loading**2, axis=0) + np.cumsum(response_to_one_shock**2)
        return np.exp(expected + estimation_error + wandering - variance / 2)


def _stage_terms(states: States, covariates: Covariates, age: Floats, rows: Ints) -> Terms:
    """The stage of the claim in each paying row. No column is an amount, which would hold past inflation itself."""
    payments = states.sum_by_row(states.book.tables.payments["amount"] > 0)
    log_payments_before = np.log1p(states.running(payments) - payments)[rows]
    past_unknown = states.lumped[states.latest(states.first)][rows]
    stage = log_age(states, age[rows])
    closes = ~states.is_open[rows]

    terms = Terms(np.ones(len(rows), bool))
    for name, among in {"closing": closes, "open": ~closes}.items():
        terms.curve(f"age, {name}", stage, EFFECT_SD, BEND_SD, AGE_KNOTS, among)
        counted = among & ~past_unknown
        terms.curve(f"payments before, {name}", log_payments_before, EFFECT_SD, BEND_SD, NUMBER_KNOTS, counted)
    terms.add("closes", closes, EFFECT_SD)
    terms.add("first", states.first[rows], EFFECT_SD)
    terms.add("was closed", ~(states.was_open | states.first)[rows], EFFECT_SD)
    terms.add("unknown", past_unknown, EFFECT_SD)
    terms.add("payments", np.log(np.maximum(payments[rows], 1)), EFFECT_SD)
    covariates.add_to(terms, states.claim[rows])
    return terms


class _Slopes(NamedTuple):
    """The posterior of the yearly rates of inflation between past steps."""

    mean: Floats
    covariance: Floats


def _fit_slopes(regression: PathRegression, amount: Floats, claim: Ints) -> _Slopes:
    """Regress payments on their stage and the path of prices, with a dispersion that is clustered by claim."""
    precision = regression.precision
    prior_mean = np.zeros(len(precision))
    prior_mean[regression.slopes] = RATE
    parameters = prior_mean.copy()
    parameters[0] = np.log(np.median(amount))

    log_amount = np.log(amount)
    information = regression.information(np.ones(len(amount)))
    for _ in range(ITERATIONS):
        log_ratio = np.minimum(log_amount - regression.predictor(parameters), LARGEST_LOG_RESIDUAL)
        residual = np.expm1(RESIDUAL_POWER * log_ratio) / RESIDUAL_POWER
        squares = np.sum(np.bincount(claim, residual) ** 2)
        dispersion = (squares + PRIOR_SQUARES) / (len(amount) + PRIOR_PAYMENTS)
        curvature = information / dispersion + precision
        score = regression.score(residual) / dispersion - precision @ (parameters - prior_mean)
        parameters = parameters + np.linalg.solve(curvature, score)

    slopes = regression.slopes
    return _Slopes(mean=parameters[slopes], covariance=np.linalg.inv(curvature)[slopes, slopes])


def _summarise(slopes: _Slopes, prior: PathPrior, payment_step: Ints, years_per_step: float) -> Prices:
    """Reduce the slopes to the index, and to the three figures that the future needs. Each is linear in them."""
    count = len(slopes.mean)
    to_long_run = RATE_SD**2 * np.linalg.solve(prior.covariance, np.ones(count))
    to_latest = np.arange(count) == count - 1
    share_of_payments = np.bincount(payment_step, minlength=len(prior.to_levels)) / len(payment_step)
    to_level_today = -UNABSORBED * share_of_payments @ prior.to_levels

    to_figures = np.array([to_long_run, to_latest, to_level_today])
    covariance = to_figures @ slopes.covariance @ to_figures.T
    covariance[0, 0] += RATE_SD**2 * (1 - to_long_run.sum())  # what even exact slopes leave open about the long run
    rates = RATE + np.array([to_long_run, to_latest]) @ (slopes.mean - RATE)

    # The last step's payments were made half a step before the valuation, on average.
    _, latest_rate = rates
    log_levels = prior.to_levels @ slopes.mean - latest_rate * years_per_step / 2
    return Prices(levels=np.exp(log_levels), rates=rates, covariance=covariance)


def fit_prices(states: States, covariates: Covariates, age: Floats, pace: Floats) -> Prices:
    """Estimate inflation from the payments of like claims at like stages.

    Args:
        states: The book in steps.
        covariates: The claims' fixed characteristics.
        age: By row, the years of work since the report.
        pace: By step, the speed at which claims were handled.

    Returns:
        The past index, and the rates for the future.
    """
    rows = np.flatnonzero((states.amount > 0) & ~states.lumped & states.learned)
    step = states.step[rows]
    amount = states.amount[rows]
    if states.book.evaluations is not None:
        # A loss run does not count a step's payments, so a quicker pace would pass for higher prices.
        amount = amount / pace[step]
    prior = PathPrior.of(states, RATE_SD, RATE_CHANGE_SD)
    regression = PathRegression(_stage_terms(states, covariates, age, rows), step, prior)
    slopes = _fit_slopes(regression, amount, states.claim[rows])
    return _summarise(slopes, prior, step, states.years_per_step)
