"""Estimates the speed of reporting: a regression sums up the evidence, and reversible jump finds the changes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.calendar.changes import ChangePrior, SampledFunction
from jaxreserve.model_parts.calendar.evidence import Evidence
from jaxreserve.model_parts.calendar.function import CalendarFunction
from jaxreserve.model_parts.unreported.arrivals import Arrivals
from jaxreserve.model_parts.unreported.report_counts import ReportCounts, count_reports
from jaxreserve.model_parts.unreported.speed import ReportingSpeed
from jaxreserve.model_parts.unreported.speed_regression import DelayRegression, Step, progress_grid

_MOST_ROUNDS = 20  # of Fisher scoring, which usually settles in about five
_SETTLED = 0.02  # the largest move of any logarithm, in a round that ends the scoring
_LONGEST_MOVE = 1.0  # of any logarithm in one round, beyond which the linear approximation is not trusted
_FEW_CLAIMS = 0.01  # unreported in a bucket: the ratio of two smaller numbers means nothing


class SampledSpeed(NamedTuple):
    """The speed of reporting, with the chains that gave it."""

    speed: ReportingSpeed
    chains: SampledFunction


@dataclass(frozen=True)
class _Scoring:
    """The regressions of all delays, at some coefficients and log speeds."""

    table: ReportCounts
    regressions: list[DelayRegression]
    by_occurrence: bool
    coefficients: list[Floats]
    log_speed: Floats

    @cached_property
    def steps(self) -> list[Step]:
        progress = self.table.ticks_at_each_speed(self.by_occurrence) * np.exp(self.log_speed)
        pairs = zip(self.regressions, self.coefficients, strict=True)
        return [regression.step(own, progress) for regression, own in pairs]

    @property
    def log_marginal(self) -> float:
        return sum(step.log_marginal for step in self.steps)

    @property
    def evidence(self) -> Evidence:
        """That of the log speeds. Counts that vary more than Poisson's, as reports in batches do, say so much less."""
        dispersion = sum(step.misfit for step in self.steps) / sum(step.poisson_misfit for step in self.steps)
        information = np.sum([step.evidence.information for step in self.steps], axis=0) / max(dispersion, 1)
        score = np.sum([step.evidence.score for step in self.steps], axis=0) / max(dispersion, 1)
        return Evidence(information, score).around(-self.log_speed).without_level()

    def centred(self, log_speed: Floats) -> Floats:
        """Make the book's mean speed the unit, along a last axis, so that the hazards need hardly move."""
        weights = self.table.claims_by_period
        return log_speed - (log_speed @ weights)[..., None] / weights.sum()

    def settled(self, prior: ChangePrior | None) -> "_Scoring":
        """Score until nothing moves. Without a prior the speeds stay as they are."""
        scoring = self
        for _ in range(_MOST_ROUNDS):
            wanted = scoring.log_speed if prior is None else self.centred(prior.smoothed(scoring.evidence))
            of_speed = wanted - scoring.log_speed
            changes = [step.change + step.per_level @ of_speed for step in scoring.steps]
            largest = np.abs(np.concatenate([of_speed, *changes])).max()
            if largest < _SETTLED:
                break
            share = min(_LONGEST_MOVE / largest, 1.0)
            coefficients = [own + share * change for own, change in zip(scoring.coefficients, changes, strict=True)]
            scoring = replace(scoring, coefficients=coefficients, log_speed=scoring.log_speed + share * of_speed)
        return scoring

    def coefficients_at(self, log_speed: Floats) -> list[Floats]:
        """The best coefficients at other log speeds, which lie along a last axis, to first order."""
        moved = log_speed - self.log_speed
        pairs = zip(self.coefficients, self.steps, strict=True)
        return [own + moved @ step.per_level.T for own, step in pairs]

    def unreported(self, log_speed: Floats) -> Floats:
        """(draws, rows): the unreported claims at each draw's speeds, with the volumes and hazards that suit them."""
        waits = self.table.ticks_at_each_speed(self.by_occurrence)[self.table.last_cells]
        progress = np.exp(log_speed) @ waits.T
        pairs = zip(self.regressions, self.coefficients_at(log_speed), strict=True)
        return np.sum([regression.unreported(own, progress) for regression, own in pairs], axis=0)


def _likeliest(table: ReportCounts, prior: ChangePrior, years_per_tick: float) -> _Scoring:
    """Fit a speed that acts by calendar date and one that acts by date of occurrence, and keep the better."""
    regressions = [DelayRegression(table, number, years_per_tick) for number in range(len(table.counts))]
    starts = [regression.start for regression in regressions]
    steady = _Scoring(table, regressions, False, starts, np.zeros(len(prior.times))).settled(None)
    fits = [steady.settled(prior), replace(steady, by_occurrence=True).settled(prior)]
    return max(fits, key=lambda fit: fit.log_marginal)


def _speed(fit: _Scoring, function: CalendarFunction, times: Floats, bucket_times: Floats) -> ReportingSpeed:
    """Fit the volumes and hazards again at the posterior's mean, and find what each draw would make of them."""
    draws = fit.centred(function.log_levels(times))
    estimate = draws.mean(axis=0)
    fit = replace(fit, coefficients=fit.coefficients_at(estimate), log_speed=estimate).settled(None)
    factors = (fit.unreported(draws) + _FEW_CLAIMS) / (fit.unreported(estimate[None]) + _FEW_CLAIMS)
    row = np.minimum(np.searchsorted(fit.table.occurred, bucket_times), factors.shape[1] - 1)
    pairs = zip(fit.regressions, fit.coefficients, strict=True)
    return ReportingSpeed(
        function=function,
        by_occurrence=fit.by_occurrence,
        edges=fit.table.edges,
        level=np.exp(estimate - estimate[-1]),
        grid=progress_grid(fit.table) / np.exp(estimate[-1]),
        integrated_hazard=np.array([regression.integrated_hazard(own) for regression, own in pairs]),
        count_factors=factors[:, row].astype(np.float32),
        errors=draws[:, -1] - estimate[-1],
    )


def sample_speed(arrivals: Arrivals, seed: tuple[int, ...]) -> SampledSpeed | None:
    """Sample the speed of reporting as a function of the calendar.

    Args:
        arrivals: The book's occurrences and reports, as they were dated.
        seed: The words of the chains' random stream.

    Returns:
        The posterior, or None if the book spans too few periods to show a change.
    """
    table = count_reports(arrivals)
    if table is None:
        return None
    prior = ChangePrior(table.edges * arrivals.years_per_tick)
    fit = _likeliest(table, prior, arrivals.years_per_tick)
    chains = prior.sample(fit.evidence, seed, arrivals.components.settings.max_steps)
    bucket_times = arrivals.buckets[:-1] - (arrivals.clock.now + 1.0)
    return SampledSpeed(_speed(fit, chains.function, prior.times, bucket_times), chains)
