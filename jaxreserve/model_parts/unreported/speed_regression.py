"""A Poisson regression of the counts of reports, in which the speed of reporting stretches time.

A cell expects ``exposure * volume * (S(progress at its start) - S(progress at its end))`` claims, where ``S`` is the
chance of being unreported. The log volume is a random walk, and the log hazard is a line in log progress that may bend.
Each distribution of delays has both of its own, so a change in the mix of coverages is not a change of speed. All share
the *log levels*: by period, the log speed, and then what shifts have added to the log volume.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.calendar.evidence import Evidence
from jaxreserve.model_parts.intensities.grids import TAIL_EVENTS
from jaxreserve.model_parts.regression.terms import INTERCEPT_SD
from jaxreserve.model_parts.unreported.report_counts import ReportCounts
from jaxreserve.model_parts.unreported.speed import HALF_TICK

VOLUME_SDS = 0.1 * 2.0 ** np.arange(7)  # tried for the yearly step of the log volume: from a calm book's to a storm's
RESTLESS_POWER = 2.0  # the prior chance of each of those falls as this power of it
VOLUME_TREND_SD = 0.2  # of the steady yearly growth of a book, which may be either way
KNOT_GROWTH = 1.5  # each knot of the log hazard is this many times as late as the one before
HAZARD_STEP_SD = 0.5  # of the log hazard, from one knot to the next
STRAY_CLAIMS = 1e-3  # that any cell expects beyond the model, so that one wrong date cannot move the speed
_FIRST_KNOT = 0.25  # of the first band
_GRID_POINTS = 120  # on which the hazard is integrated
_LONGEST_PROGRESS = 100  # times the length of the data: the grid's end


def progress_grid(table: ReportCounts) -> Floats:
    """Choose the amounts of progress between which a hazard is taken to be constant."""
    return np.append(0, np.geomspace(HALF_TICK / 8, -_LONGEST_PROGRESS * table.edges[0], _GRID_POINTS))


class Step(NamedTuple):
    """One step of Fisher scoring, from some coefficients and log levels.

    Attributes:
        evidence: What the counts say of a change in the log levels, with the coefficients integrated out.
        change: The best change in the coefficients, if the log levels stay.
        per_level: (coefficients, log levels). How that moves with each.
        log_marginal: The log likelihood of the log levels, with the coefficients integrated out.
        has_calm_volume: Whether the least of ``VOLUME_SDS`` was taken.
        misfit: Pearson's statistic, in which cells that expect few claims count for less.
        poisson_misfit: Its mean, if the counts are Poisson.
    """

    evidence: Evidence
    change: Floats
    per_level: Floats
    log_marginal: float
    has_calm_volume: bool
    misfit: float
    poisson_misfit: float


class _Solved(NamedTuple):
    """The coefficients' normal posterior under one prior of the volume."""

    log_marginal: float  # relative to the likelihood at the present coefficients
    root: Floats  # Cholesky's, of the precision
    change: Floats


class _Prior(NamedTuple):
    """A normal prior of the coefficients, around zero."""

    precision: Floats
    log_weight: float  # its own prior chance, times its density's constant


def _walk_precision(of_steps: Floats) -> Floats:
    """The precision of a walk whose steps have this covariance, and whose level is all but free."""
    differences = np.diff(np.eye(len(of_steps) + 1), axis=0)
    precision = differences.T @ np.linalg.solve(of_steps, differences)
    precision[0, 0] += INTERCEPT_SD**-2
    return precision


def _prior(volume_sd: float, years_apart: Floats, knots: int) -> _Prior:
    of_volume = np.diag(volume_sd**2 * years_apart) + VOLUME_TREND_SD**2 * np.outer(years_apart, years_apart)
    of_hazard = HAZARD_STEP_SD**2 * np.eye(knots - 1)
    precision = linalg.block_diag(_walk_precision(of_volume), _walk_precision(of_hazard))
    return _Prior(precision, np.linalg.slogdet(precision)[1] / 2 - RESTLESS_POWER * np.log(volume_sd))


def _solve(prior: _Prior, coefficients: Floats, information: Floats, score: Floats) -> _Solved:
    pull = prior.precision @ coefficients
    root = np.linalg.cholesky(information + prior.precision).astype(float)
    change = linalg.cho_solve((root, True), score - pull)
    log_peak = ((score - pull) @ change - pull @ coefficients) / 2
    return _Solved(log_peak + prior.log_weight - np.log(np.diag(root)).sum(), root, change)


class DelayRegression:
    """The regression of one distribution of delays.

    Its coefficients are the log volume of each row, and then the log hazard at each knot.

    Attributes:
        start: Crude coefficients, to begin from.
    """

    def __init__(self, table: ReportCounts, number: int, years_per_tick: float) -> None:
        """Lay out the regression of the delay that has this ``number`` in the table."""
        self._table = table
        self._counts = table.counts[number]
        self._rows = len(table.occurred)
        self._follows = np.diff(table.row, prepend=-1) == 0
        self._grid = progress_grid(table)
        self._basis = self._hats()

        # Volume is relative to the crude rate, so that its prior holds in any unit of exposure.
        exposure = table.exposure[number]
        self._crude_claims = exposure * (self._counts.sum() + 0.5) / (exposure.sum() or 1.0)
        self.start = np.append(np.zeros(self._rows), self._crude_log_hazard())
        years_apart = np.diff(table.occurred) * years_per_tick
        self._priors = [_prior(sd, years_apart, self._basis.shape[1]) for sd in VOLUME_SDS]

    def _hats(self) -> Floats:
        """(stretches of the grid, knots): the weights that interpolate the log hazard. It is flat beyond the knots."""
        until = self._table.until
        longest_first = np.argsort(-until, kind="stable")
        in_tail = int(np.searchsorted(np.cumsum(self._counts[longest_first]), TAIL_EVENTS))
        # As in the sweep, the last hazard is learned from delays that many claims had time for.
        last = min(until[longest_first[min(in_tail, len(until) - 1)]], -self._table.edges[0] / 2)
        first = max(_FIRST_KNOT * until[0], HALF_TICK)
        log_knots = np.arange(np.log(first), float(np.log(max(last, first))) + 1e-9, np.log(KNOT_GROWTH))
        log_middle = np.log((self._grid[:-1] + self._grid[1:]) / 2)
        return np.column_stack([np.interp(log_middle, log_knots, hat) for hat in np.eye(len(log_knots))])

    def _crude_log_hazard(self) -> Floats:
        """Reports over the time waited near each knot, as if no claim were unreported."""
        until = self._table.until
        start = self._at_start(until)
        waiting = self._counts @ np.clip((until[:, None] - self._grid) / (until - start)[:, None], 0, 1)
        reports = -np.diff(waiting) @ self._basis
        waited = (np.diff(self._grid) * (waiting[:-1] + waiting[1:]) / 2) @ self._basis
        return np.log((reports + 0.5) / (waited + until[0]))

    def _at_start(self, at_end: Floats) -> Floats:
        """Turn what has built up by each cell's end, on the first axis, into what had by its start."""
        return (np.roll(at_end, 1, axis=0).T * self._follows).T

    def _hazard(self, coefficients: Floats) -> Floats:
        return np.exp(coefficients[..., self._rows :] @ self._basis.T)

    def integrated_hazard(self, coefficients: Floats) -> Floats:
        """Return the integral of the hazard up to each point of the grid, on a last axis."""
        running = np.cumsum(self._hazard(coefficients) * np.diff(self._grid), axis=-1)
        return np.insert(running, 0, 0.0, axis=-1)

    def unreported(self, coefficients: Floats, progress: Floats) -> Floats:
        """Return (draws, rows): the expected unreported claims, given each draw's coefficients and rows' progress."""
        integrals = self.integrated_hazard(coefficients)
        pairs = zip(progress, integrals, strict=True)
        reached = np.array([np.interp(made, self._grid, integral) for made, integral in pairs])
        return self._crude_claims * np.exp(coefficients[:, : self._rows] - reached)

    def _expected(self, coefficients: Floats, progress_by_period: Floats, log_volume: Floats) -> tuple[Floats, Floats]:
        """The claims in each cell, and (cells, log hazards and then log levels) their derivatives."""
        progress = progress_by_period.sum(axis=1)
        stretch = np.searchsorted(self._grid[1:-1], progress)
        hazard = self._hazard(coefficients)
        by_knot = hazard[:, None] * self._basis  # the hats add up to 1, so these add up to the hazard
        whole_stretches = by_knot * np.diff(self._grid)[:, None]
        before = np.cumsum(whole_stretches, axis=0) - whole_stretches
        integral_by_knot = before[stretch] + by_knot[stretch] * (progress - self._grid[stretch])[:, None]

        reported_share = -np.expm1(-integral_by_knot.sum(axis=1))
        of_integral = np.hstack([integral_by_knot, hazard[stretch, None] * progress_by_period])
        of_share = (1 - reported_share)[:, None] * of_integral
        table = self._table
        claims = (self._crude_claims * np.exp(coefficients[: self._rows] + log_volume[table.period]))[table.row]
        expected = claims * (reported_share - self._at_start(reported_share))
        of_volume = expected[:, None] * np.eye(table.periods)[table.period[table.row]]
        return expected, np.hstack([claims[:, None] * (of_share - self._at_start(of_share)), of_volume])

    def step(self, coefficients: Floats, progress_by_period: Floats, log_volume: Floats, calm_volume: bool) -> Step:
        """Linearise the regression.

        Args:
            coefficients: Where to do so.
            progress_by_period: (cells, periods). The progress that is made in each period, up to each cell's end.
            log_volume: By period, what shifts have added to it.
            calm_volume: Take the least of ``VOLUME_SDS``, and not the one under which the counts are likeliest.
        """
        modelled, derivatives = self._expected(coefficients, progress_by_period, log_volume)
        expected = modelled + STRAY_CLAIMS
        residual = self._counts - expected
        first_cells = np.flatnonzero(~self._follows)

        # A row's volume acts on its own cells alone, so its products are sums within the row.
        weighted = derivatives / expected[:, None]
        of_volumes = np.diag(np.add.reduceat(modelled**2 / expected, first_cells))
        mixed = np.add.reduceat(modelled[:, None] * weighted, first_cells)
        information = np.block([[of_volumes, mixed], [mixed.T, derivatives.T @ weighted]])
        score = np.append(np.add.reduceat(residual * modelled / expected, first_cells), residual @ weighted)

        terms = slice(len(coefficients))
        levels = slice(len(coefficients), None)
        priors = self._priors[:1] if calm_volume else self._priors
        solutions = [_solve(prior, coefficients, information[terms, terms], score[terms]) for prior in priors]
        solved = max(solutions, key=lambda solution: solution.log_marginal)
        cross = information[levels, terms]
        per_level = -linalg.cho_solve((solved.root, True), cross.T)
        return Step(
            evidence=Evidence(information[levels, levels] + cross @ per_level, score[levels] - cross @ solved.change),
            change=solved.change,
            per_level=per_level,
            log_marginal=self._counts @ np.log(expected) - expected.sum() + solved.log_marginal,
            has_calm_volume=solved is solutions[0],
            misfit=np.sum(residual**2 / (expected + 1)),
            poisson_misfit=np.sum(expected / (expected + 1)),
        )
