"""Monthly rates of occurrence, and a Weibull reporting delay with free masses on its first days."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import approx_fprime, minimize

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.unreported.arrivals import arrival_clock
from jaxreserve.model_parts.unreported.claims import Donors, Unreported, poisson_cells
from jaxreserve.models.antonio_plat.pooling import pool
from jaxreserve.portfolio.clock import Clock
from jaxreserve.portfolio.portfolio import Portfolio

FEWEST_IN_A_MONTH = 10  # months with fewer reports are pooled, or their rate would rest on next to nothing
MONTH_MARGIN = 0.1  # of a month, so that ticks of about a month are not rounded down into the one before
PRIOR_SD = 3.0  # on the log hazards: it keeps a day without reports finite
SHAPE_PRIOR_SD = 1.0  # on the Weibull's log shape
SEARCH_TOLERANCE = 1e-7  # of the gradient for each claim, at which the search stops
LARGEST_GRADIENT = 1e-4  # likewise, at which it can still be said to have converged
DIFFERENCE_STEP = 1e-4  # in the parameters, for the curvature
TRIAL_DRAWS = 64  # from which the expected number of unreported claims is taken
_TINY = 1e-300  # keeps a logarithm finite

# The places of the Weibull's parameters, after the log hazards of the first ticks.
_LOG_LEVEL = -2
_LOG_SHAPE = -1


@dataclass(frozen=True)
class _DelayLaw:
    """The delay's integrated hazard, in ticks. Parameters lie along the last axis, after any axis of draws."""

    masses: int  # the first ticks, which each have a hazard of their own
    typical: float  # the delay at which the Weibull's integral is its level

    def _weibull(self, parameters: Floats, ticks: Floats) -> Floats:
        """The Weibull's own integral, from zero."""
        level = np.exp(parameters[..., _LOG_LEVEL, None])
        shape = np.exp(parameters[..., _LOG_SHAPE, None])
        return level * (ticks / self.typical) ** shape

    def _weibull_over_masses(self, parameters: Floats) -> Floats:
        """The part of that which the first ticks' own hazards replace."""
        return self._weibull(parameters, np.array([float(self.masses)]))

    def integral(self, parameters: Floats, ticks: Ints) -> Floats:
        """The integrated hazard over each of these numbers of ticks."""
        running = np.cumsum(np.exp(parameters[..., : self.masses]), axis=-1)
        none_yet = np.zeros((*running.shape[:-1], 1))
        early = np.concatenate([none_yet, running], axis=-1)[..., np.minimum(ticks, self.masses)]
        later = self._weibull(parameters, np.maximum(ticks, self.masses).astype(float))
        return early + later - self._weibull_over_masses(parameters)

    def invert(self, parameters: Floats, draw: Ints, target: Floats) -> Floats:
        """The delay at which each claim's integral reaches its target, under the parameters of its draw."""
        early = self.integral(parameters, np.arange(self.masses + 1))[draw]
        over_masses = early[:, -1]
        early_delay = np.sum(early[:, 1:] <= target[:, None], axis=1)

        weibull_target = np.maximum(target - over_masses, 0) + self._weibull_over_masses(parameters)[draw, 0]
        level = np.exp(parameters[draw, _LOG_LEVEL])
        inverse_shape = np.exp(-parameters[draw, _LOG_SHAPE])
        late_delay = self.typical * (weibull_target / level) ** inverse_shape
        return np.where(target < over_masses, early_delay, np.maximum(late_delay, self.masses))


class _Occurrences(NamedTuple):
    """The ticks in which claims may have occurred, and the months that share a rate."""

    ticks: Ints
    watched: Ints  # by tick: the ticks in which its claims could have been reported so far
    month: Ints  # by tick: its pooled month, numbered from the last
    reports: Ints  # by pooled month: its claims that have been reported


class _Likelihood(NamedTuple):
    """The delays that have been seen, each truncated at the valuation."""

    law: _DelayLaw
    occurrences: _Occurrences
    delays: Ints  # the distinct ones
    counts: Ints  # of each
    prior_mean: Floats

    def loss(self, parameters: Floats) -> float:
        """Minus the log of likelihood times prior, with each month's rate at its best."""
        before = self.law.integral(parameters, self.delays)
        after = self.law.integral(parameters, self.delays + 1)
        log_chance = np.log(-np.expm1(before - after) + _TINY) - before

        chance_reported = -np.expm1(-self.law.integral(parameters, self.occurrences.watched))
        exposure = np.bincount(self.occurrences.month, chance_reported)
        log_likelihood = self.counts @ log_chance - self.occurrences.reports @ np.log(exposure + _TINY)

        prior_sd = np.full(len(parameters), PRIOR_SD)
        prior_sd[_LOG_SHAPE] = SHAPE_PRIOR_SD
        penalty = 0.5 * np.sum(((parameters - self.prior_mean) / prior_sd) ** 2)
        return float(penalty - log_likelihood)


class _Maximum(NamedTuple):
    """The best parameters, and a root of their covariance."""

    parameters: Floats
    root: Floats
    converged: bool


class _Expected(NamedTuple):
    """What some draws of the parameters say of the claims that are still unreported."""

    parameters: Floats  # (draws, parameters)
    survived: Floats  # (draws, ticks): the integrated hazard that a claim of that tick has gone through unreported
    claims: Floats  # (draws, ticks): the expected number


def _occurrences(book: Portfolio, clock: Clock, occurred: Ints) -> _Occurrences:
    """Group the ticks into months that are counted back from the valuation, and pool the thin ones."""
    first_tick = occurred.min()
    ticks = np.arange(first_tick, np.searchsorted(clock.ends, book.valuation + 1e-9))
    watched = np.maximum(clock.now + 1 - ticks, 0)
    days_ago = np.maximum(watched - 1, 0) * clock.days_per_tick
    months_ago = (days_ago * 12 / book.calendar.days_per_year + MONTH_MARGIN).astype(int)
    month = months_ago[0] - months_ago

    place = occurred - first_tick
    reports = np.bincount(month[place], minlength=month[-1] + 1)
    pooled_month = pool(reports, FEWEST_IN_A_MONTH)[month]
    return _Occurrences(ticks=ticks, watched=watched, month=pooled_month, reports=np.bincount(pooled_month[place]))


def _maximise(likelihood: _Likelihood, claims: int) -> _Maximum:
    """Find the mode, and the normal approximation there. In no direction is that wider than the prior."""
    search = minimize(
        lambda parameters: likelihood.loss(parameters) / claims,
        likelihood.prior_mean,
        method="BFGS",
        jac="3-point",
        options={"gtol": SEARCH_TOLERANCE},
    )

    def gradient(parameters: Floats) -> Floats:
        return approx_fprime(parameters, likelihood.loss, DIFFERENCE_STEP)

    hessian = approx_fprime(search.x, gradient, DIFFERENCE_STEP)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    converged = bool(curvatures.min() > 0 and np.abs(search.jac).max() < LARGEST_GRADIENT)
    root = axes / np.sqrt(np.maximum(curvatures, PRIOR_SD**-2))
    return _Maximum(parameters=search.x, root=root, converged=converged)


class Reporting:
    """The fitted occurrence and reporting delay, from which the simulator takes its unreported claims.

    Attributes:
        converged: Whether the likelihood of the delay has a clear maximum.
    """

    def __init__(self, book: Portfolio, mass_days: int, draws: int, rng: np.random.Generator) -> None:
        """Fit the delay, allowing for its truncation, and draw its parameters and each month's rate.

        Args:
            book: A book that shows its claims' reporting.
            mass_days: The first days of the delay, whose ticks each have a hazard of their own.
            draws: The number of draws of the parameters.
            rng: Their source.
        """
        clock = arrival_clock(book)
        claims = book.tables.claims
        occurred = clock.tick(claims["occurrence"])
        delay = clock.tick(claims["report"]) - occurred
        self._tick_ends = clock.ends
        self._donors = Donors(np.zeros(len(book), np.intp), delay, 1)
        self._occurrences = _occurrences(book, clock, occurred)

        # The longest delays are always left for the Weibull.
        masses = int(min(np.ceil(mass_days / clock.days_per_tick), max(delay.max() - 1, 0)))
        self._law = _DelayLaw(masses, typical=float(delay[delay >= masses].mean() + 1))
        crude_log_hazard = -np.log(delay.mean() + 1)
        prior_mean = np.append(np.full(masses, crude_log_hazard), [0.0, 0.0])
        delays, counts = np.unique(delay, return_counts=True)
        likelihood = _Likelihood(self._law, self._occurrences, delays, counts, prior_mean)
        maximum = _maximise(likelihood, len(book))

        self.converged = maximum.converged
        noise = rng.standard_normal((draws, len(prior_mean)))
        self._parameters = maximum.parameters + noise @ maximum.root.T
        # Given the delay, a month's rate is gamma: this over the month's exposure.
        reports = self._occurrences.reports
        self._expected_reports = rng.gamma(reports, size=(draws, len(reports)))

    def expected_count(self) -> float:
        """Return about how many unreported claims a draw has, on average."""
        expected = self._expected(np.arange(TRIAL_DRAWS), TRIAL_DRAWS)
        return float(expected.claims.sum() / TRIAL_DRAWS)

    def draw(self, rng: np.random.Generator, numbers: Ints, out_of: int) -> Unreported:
        """Draw the claims that have occurred and are not yet reported.

        Args:
            rng: The source of random numbers.
            numbers: The draws that are wanted.
            out_of: The number of draws in the whole simulation.

        Returns:
            An entry for each such claim, whose ``draw`` is a place in ``numbers``.
        """
        expected = self._expected(numbers, out_of)
        draw, place = poisson_cells(rng, expected.claims)
        target = expected.survived[draw, place] + rng.standard_exponential(len(draw))
        occurred = self._occurrences.ticks[place]
        shortest = self._occurrences.watched[place]
        longest = len(self._tick_ends) - 1 - occurred
        delay = np.clip(self._law.invert(expected.parameters, draw, target), shortest, longest).astype(np.int64)
        return Unreported(
            draw=draw,
            occurrence=self._tick_ends[occurred],
            report=self._tick_ends[occurred + delay],
            donor=self._donors.draw(rng, np.zeros_like(draw), delay),
        )

    def _expected(self, numbers: Ints, out_of: int) -> _Expected:
        """The unreported claims that these draws expect."""
        picked = numbers * len(self._parameters) // out_of
        parameters = self._parameters[picked]
        month = self._occurrences.month
        survived = self._law.integral(parameters, self._occurrences.watched)
        month_starts = np.flatnonzero(np.diff(month, prepend=-1))
        exposure = np.add.reduceat(-np.expm1(-survived), month_starts, axis=1)
        rate = self._expected_reports[picked] / exposure[:, ::-1]  # months are numbered from the last
        return _Expected(parameters=parameters, survived=survived, claims=rate[:, month] * np.exp(-survived))
