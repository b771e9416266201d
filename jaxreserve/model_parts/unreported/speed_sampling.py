"""Estimates the speed of reporting: a regression sums up the evidence, and reversible jump finds the changes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.calendar.changes import DRAWS, SampledFunction, sample_function
from jaxreserve.model_parts.calendar.evidence import Evidence
from jaxreserve.model_parts.calendar.function import CalendarFunction
from jaxreserve.model_parts.calendar.prior import ChangePrior
from jaxreserve.model_parts.unreported.arrivals import Arrivals
from jaxreserve.model_parts.unreported.report_counts import ReportCounts, count_reports
from jaxreserve.model_parts.unreported.speed import ReportingSpeed
from jaxreserve.model_parts.unreported.speed_regression import DelayRegression, Step, progress_grid

CHANGE_SCALE = 2.0  # over the changes of prices: a new way to report can halve the delay, and a lost client the volume
DRIFT_SD = 0.01  # of the speed's steady yearly rate: only today's level matters, and bends can follow a trend
CLEAR_LEAD = 1.0  # in log likelihood. Without it, the speed goes by occurrence, which admits more doubt of late claims.
_MOST_ROUNDS = 10  # of Fisher scoring, which usually settles in about five
_SETTLED = 0.02  # the largest move of any logarithm, in a round that ends the scoring
_LONGEST_MOVE = 1.0  # of any logarithm in one round, beyond which the linear approximation is not trusted
_FEW_CLAIMS = 0.01  # unreported in a bucket: the ratio of two smaller numbers means nothing


class SampledSpeed(NamedTuple):
    """The speed of reporting, with the chains that gave it."""

    speed: ReportingSpeed
    chains: SampledFunction


@dataclass(frozen=True)
class _Scoring:
    """The regressions of all delays, at some coefficients and log levels: by period, speeds and then volumes."""

    table: ReportCounts
    regressions: list[DelayRegression]
    coefficients: list[Floats]
    log_levels: Floats
    by_occurrence: bool = False
    calm_volume: bool = False

    @cached_property
    def steps(self) -> list[Step]:
        log_speed, log_volume = np.split(self.log_levels, 2)
        progress = self.table.ticks_at_each_speed(self.by_occurrence) * np.exp(log_speed)
        pairs = zip(self.regressions, self.coefficients, strict=True)
        return [
            regression.step(coefficients, progress, log_volume, self.calm_volume) for regression, coefficients in pairs
        ]

    @cached_property
    def evidence(self) -> Evidence:
        """That of the log levels. Counts that vary more than Poisson's, as reports in batches do, say so much less."""
        information = np.sum([step.evidence.information for step in self.steps], axis=0)
        score = np.sum([step.evidence.score for step in self.steps], axis=0)

        # The misfit that free log levels would remove is left out, or a change that is not yet fitted would hide
        # itself.
        inverse = np.linalg.inv(information + np.eye(len(score)))
        misfit = sum(step.misfit for step in self.steps) - score @ inverse @ score
        freedom = sum(step.poisson_misfit for step in self.steps) - np.sum(inverse * information)
        dispersion = max(misfit / max(freedom, 1), 1)
        return Evidence(information / dispersion, score / dispersion).around(-self.log_levels)

    def log_marginal(self, prior: ChangePrior) -> float:
        """About the log likelihood of the counts, with the log levels integrated out as well as the coefficients."""
        evidence = self.evidence
        at_present = (evidence.score - evidence.information @ self.log_levels / 2) @ self.log_levels
        given_levels = sum(step.log_marginal for step in self.steps)
        return given_levels + prior.approximation(evidence).log_marginal - float(at_present)

    def centred(self, log_levels: Floats) -> Floats:
        """Make the book's mean speed and volume the units, so that the coefficients need hardly move."""
        weights = self.table.claims_by_period / self.table.counts.sum()
        halves = np.split(log_levels, 2, axis=-1)
        return np.concatenate([half - (half @ weights)[..., None] for half in halves], axis=-1)

    def settled(self, prior: ChangePrior | None) -> "_Scoring":
        """Score until nothing moves. Without a prior the log levels stay as they are."""
        scoring = self
        for _ in range(_MOST_ROUNDS):
            of_levels = np.zeros(len(self.log_levels))
            if prior is not None:
                of_levels = self.centred(prior.approximation(scoring.evidence).log_levels) - scoring.log_levels
            changes = [step.change + step.per_level @ of_levels for step in scoring.steps]
            largest = np.abs(np.concatenate([of_levels, *changes])).max()
            if largest < _SETTLED:
                break
            share = min(_LONGEST_MOVE / largest, 1.0)
            coefficients = [
                coefficients + share * change
                for coefficients, change in zip(scoring.coefficients, changes, strict=True)
            ]
            scoring = replace(scoring, coefficients=coefficients, log_levels=scoring.log_levels + share * of_levels)
        return scoring

    def coefficients_at(self, log_levels: Floats) -> list[Floats]:
        """The best coefficients at other log levels, which lie along a last axis, to first order."""
        moved = log_levels - self.log_levels
        return [
            coefficients + moved @ step.per_level.T
            for coefficients, step in zip(self.coefficients, self.steps, strict=True)
        ]

    def unreported(self, log_levels: Floats) -> Floats:
        """(draws, rows): the unreported claims at each draw's log levels, with the coefficients that suit them."""
        log_speed, log_volume = np.split(log_levels, 2, axis=1)
        waits = self.table.ticks_at_each_speed(self.by_occurrence)[self.table.last_cells]
        progress = np.exp(log_speed) @ waits.T
        pairs = zip(self.regressions, self.coefficients_at(log_levels), strict=True)
        unshifted = np.sum(
            [regression.unreported(coefficients, progress) for regression, coefficients in pairs], axis=0
        )
        return unshifted * np.exp(log_volume[:, self.table.period])


def _likeliest(table: ReportCounts, prior: ChangePrior, years_per_tick: float) -> _Scoring:
    """Fit a speed that acts by calendar date and one that acts by date of occurrence, and keep the better."""
    regressions = [DelayRegression(table, number, years_per_tick) for number in range(len(table.counts))]
    starts = [regression.start for regression in regressions]
    steady = _Scoring(table, regressions, starts, np.zeros(2 * table.periods)).settled(None)
    beginnings = [steady]
    if not all(step.has_calm_volume for step in steady.steps):
        # A restless volume may only be standing in for a change, which it would then go on hiding.
        beginnings.append(replace(steady, calm_volume=True))
    beginnings += [replace(beginning, by_occurrence=True) for beginning in beginnings]
    fits = [beginning.settled(prior) for beginning in beginnings]
    return max(fits, key=lambda fit: fit.log_marginal(prior) + CLEAR_LEAD * fit.by_occurrence)


def _speed(fit: _Scoring, function: CalendarFunction, draws: Floats, bucket_times: Floats) -> ReportingSpeed:
    """Fit the coefficients again at the mean of the ``draws`` of log levels, and find what each draw makes of them."""
    table = fit.table
    estimate = draws.mean(axis=0)
    fit = replace(fit, coefficients=fit.coefficients_at(estimate), log_levels=estimate).settled(None)
    factors = (fit.unreported(draws) + _FEW_CLAIMS) / (fit.unreported(estimate[None]) + _FEW_CLAIMS)
    row = np.minimum(np.searchsorted(table.occurred, bucket_times), len(table.occurred) - 1)
    today = table.periods - 1
    pairs = zip(fit.regressions, fit.coefficients, strict=True)
    return ReportingSpeed(
        function=function,
        by_occurrence=fit.by_occurrence,
        edges=table.edges,
        level=np.exp(estimate[: table.periods] - estimate[today]),
        grid=progress_grid(table) / np.exp(estimate[today]),
        integrated_hazard=np.array([regression.integrated_hazard(coefficients) for regression, coefficients in pairs]),
        count_factors=factors[:, row].astype(np.float32),
        errors=draws[:, today] - estimate[today],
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
    prior = ChangePrior(table.edges * arrivals.years_per_tick, drift_sd=DRIFT_SD, scale=CHANGE_SCALE, has_rival=True)
    fit = _likeliest(table, prior, arrivals.years_per_tick)
    settings = arrivals.components.settings
    chains = sample_function(prior, fit.evidence, seed, settings.max_steps, min(settings.samples, DRAWS))
    draws = fit.centred(np.hstack([chains.function.log_levels(prior.times), chains.rival]))
    bucket_times = arrivals.buckets[:-1].astype(float) - (arrivals.clock.now + 1)
    return SampledSpeed(_speed(fit, chains.function, draws, bucket_times), chains)
