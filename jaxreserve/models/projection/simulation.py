"""Gives each draw its own estimation error, price path and unreported claims, and runs the simulator on all cores."""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.fitting.collector import Collector
from jaxreserve.model_parts.development.simulation import CPU_LANES, GPU_LANES
from jaxreserve.model_parts.unreported.claims import UnreportedClaims, poisson_cells
from jaxreserve.models.projection.lanes import Book, Jobs, follow_claims
from jaxreserve.models.projection.outlook import Outlook
from jaxreserve.models.projection.settings import ProjectionSettings
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.reserve.reducers import OPEN, REOPENED, UNREPORTED, by_claim
from samplers.devices import on_cpu
from samplers.programs import bucket, compiled, cores, in_threads
from samplers.progress import Progress

JOBS_PER_CALL, MOST_DRAWS_PER_CALL = 2**17, 64
PRICE_POINTS, YEARS_PER_PRICE = 401, 0.25


def _jobs(*values: Any) -> Jobs:
    kinds = [np.int32] * 5 + [np.float64] * 4
    return Jobs._make(own.astype(kind).ravel() for own, kind in zip(np.broadcast_arrays(*values), kinds, strict=True))


def _factors(noise: Floats, loading: Floats) -> Floats:
    """Log-normal, with a mean of 1."""
    return np.exp(noise @ loading - np.sum(loading**2, axis=0) / 2)


class Simulator:
    def __init__(
        self,
        outlook: Outlook,
        unreported: UnreportedClaims | None,
        settings: ProjectionSettings,
        collector: Collector,
        seed: int,
    ) -> None:
        self.outlook, self.unreported, self.settings, self.collector, self.seed = (
            outlook,
            unreported,
            settings,
            collector,
            seed,
        )
        book, split = collector.book, coverages(collector.book)
        claims, years = book.tables.claims, book.calendar.days_per_year
        self.origin, self.report = book.origin_of(claims["occurrence"]), claims["report"].to_numpy() - book.valuation
        self.open, self.closed = np.flatnonzero(book.is_open), np.flatnonzero(~book.is_open & (outlook.value > 0))
        self.chances = np.cumsum(outlook.value[self.closed])
        work = len(self.open) + outlook.value[self.closed].sum() + (unreported.expected_count() if unreported else 0)
        self.draws = int(np.clip(2 ** np.floor(np.log2(0.9 * JOBS_PER_CALL / (work + 1))), 1, MOST_DRAWS_PER_CALL))

        def padded(values: NDArray[Any]) -> NDArray[Any]:
            return np.pad(values, [(0, bucket(len(values), 2**16, 2**31) - len(values))] + [(0, 0)] * (values.ndim - 1))

        own = Book(
            by_claim(np.minimum(claims["limit"].to_numpy(), settings.limit or np.inf)),
            by_claim(split.lead * np.int32(split.one_per_claim)),
            *np.array([settings.horizon_years * years, outlook.oldest, YEARS_PER_PRICE * years]),
        )
        self.shared = jax.device_put((own, jax.tree.map(padded, outlook.donors), collector.reducers))

    def _prices(self, rng: np.random.Generator) -> Floats:
        """(draws, points): money for each unit of value. The risk that the model is wrong is one more factor."""
        outlook, risk = self.outlook, np.array([[self.settings.model_risk]])
        level = outlook.money * _factors(rng.standard_normal((self.draws, 1)), risk)
        if outlook.prices is None:
            return np.tile(level, PRICE_POINTS)
        return level * outlook.prices.paths(rng, self.draws, PRICE_POINTS, YEARS_PER_PRICE)

    def _chunk_jobs(self, rng: np.random.Generator, numbers: NDArray[np.intp]) -> tuple[Jobs, Floats]:
        """And the number of unreported claims in each draw."""
        outlook, book, counts = self.outlook, self.collector.book, np.zeros(len(numbers))
        noise, now = rng.standard_normal((len(numbers), len(outlook.new_loading))), book.observed_until - book.valuation

        def reported(draw: Any, claim: Any, status: int, value: Any, days: Any) -> Jobs:
            labels = (draw, claim, status, self.origin[claim], outlook.cell[claim])
            return _jobs(*labels, value, days, self.report[claim], book.paid[claim])

        value = outlook.value[self.open] * _factors(noise, outlook.loading)
        parts = [reported(np.arange(len(numbers))[:, None], self.open, OPEN, value, now)]
        if len(self.closed):
            (draw,) = poisson_cells(rng, self.chances[-1] * _factors(noise, outlook.closed_loading))
            claim = self.closed[np.searchsorted(self.chances, self.chances[-1] * rng.random(len(draw)))]
            parts.append(reported(draw, claim, REOPENED, 1.0, now - outlook.cell[claim] * outlook.step_days))
        if self.unreported:
            new = self.unreported.draw(rng, numbers, self.collector.draws)
            value, report = (
                outlook.new_value[new.donor] * _factors(noise, outlook.new_loading)[new.draw],
                new.report - book.valuation,
            )
            labels = (new.draw, new.donor, UNREPORTED, book.origin_of(new.occurrence), outlook.new_cell[new.donor])
            parts.append(_jobs(*labels, value, report, report, 0.0))
            counts += np.bincount(new.draw, minlength=len(numbers))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts), counts

    def calls(self, first: int) -> tuple[list[tuple[Any, ...]], Floats]:
        """The program's arguments for the chunk that starts at this draw, and its counts of unreported claims."""
        rng, calls = np.random.default_rng((self.seed, 7, first)), []
        jobs, counts = self._chunk_jobs(rng, np.arange(first, min(first + self.draws, self.collector.draws)))
        prices = self._prices(rng)
        for start in range(0, max(len(jobs.draw), 1), JOBS_PER_CALL):
            count = min(len(jobs.draw) - start, JOBS_PER_CALL)
            piece = Jobs._make(np.pad(own[start : start + count], (0, JOBS_PER_CALL - count)) for own in jobs)
            calls.append((*self.shared, rng.integers(2**32, size=2, dtype=np.uint32), prices, piece, np.int32(count)))
        return calls, counts

    def run(self, progress: Progress) -> tuple[Floats, float]:
        """Fill the collector. Returns the unreported claims by draw, and the mean paid later than any in the data."""
        width, total, counts, late = CPU_LANES if on_cpu() else GPU_LANES, self.collector.draws, [], 0.0

        def chunk(first: int) -> tuple[int, Any, Floats]:
            calls, unreported = self.calls(first)
            results = [jax.device_get(compiled(follow_claims, (width,), *own)[0](*own)) for own in calls]
            return first, jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *results), unreported

        for first, (totals, too_late), unreported in in_threads(chunk, range(0, total, self.draws), cores()):
            self.collector.collect(first, len(unreported), totals)
            counts.append(unreported)
            late += too_late
            progress(first + len(unreported), total)
        return np.concatenate(counts), late / total
