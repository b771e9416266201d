"""Gives each draw its own estimation error, price path and unreported claims, for the compiled simulator."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.simulation import MUCH_EXTRAPOLATED, Chunk, lane_count, run_calls
from jaxreserve.model_parts.unreported.claims import UnreportedClaims, poisson_cells
from jaxreserve.model_parts.unreported.fit import mostly_unreported
from jaxreserve.models.projection.lanes import Book, Jobs, follow_claims
from jaxreserve.models.projection.outlook import Outlook
from jaxreserve.models.projection.settings import ProjectionSettings
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.reserve.reducers import OPEN, REOPENED, UNREPORTED, by_claim
from jaxreserve.seeds import Seeds, Stream
from samplers.programs import bucket

JOBS_PER_CALL, MOST_DRAWS_PER_CALL = 2**17, 64
PRICE_POINTS, YEARS_PER_PRICE = 401, 0.25
WIDE_RANGE = 2.5  # the 95% point over the 5% point


def _jobs(*values: Any) -> Jobs:
    kinds = [np.int32] * 5 + [np.float64] * 4
    return Jobs._make(own.astype(kind).ravel() for own, kind in zip(np.broadcast_arrays(*values), kinds, strict=True))


def _factors(noise: Floats, loading: Floats) -> Floats:
    """Log-normal, with a mean of 1."""
    return np.exp(noise @ loading - np.sum(loading**2, axis=0) / 2)


class ProjectionSimulator:
    def __init__(
        self,
        outlook: Outlook,
        unreported: UnreportedClaims | None,
        settings: ProjectionSettings,
        collector: Collector,
        seeds: Seeds,
    ) -> None:
        self.outlook, self.unreported, self.settings, self.collector, self.seeds = (
            outlook,
            unreported,
            settings,
            collector,
            seeds,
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
        rng, calls = self.seeds.generator(Stream.CHUNK, first), []
        jobs, counts = self._chunk_jobs(rng, np.arange(first, min(first + self.draws, self.collector.draws)))
        prices = self._prices(rng)
        for start in range(0, max(len(jobs.draw), 1), JOBS_PER_CALL):
            count = min(len(jobs.draw) - start, JOBS_PER_CALL)
            piece = Jobs._make(np.pad(own[start : start + count], (0, JOBS_PER_CALL - count)) for own in jobs)
            calls.append((*self.shared, rng.integers(2**32, size=2, dtype=np.uint32), prices, piece, np.int32(count)))
        return calls, counts

    def schedule(self) -> list[range]:
        """List the chunks, which are all independent."""
        return [range(0, self.collector.draws, self.draws)]

    def chunk(self, first: int) -> Chunk[Array]:
        """Simulate the chunk that starts at this draw. Its sum is what is paid at a greater age than any seen."""
        calls, unreported = self.calls(first)
        totals, too_late = run_calls(follow_claims, (lane_count(),), calls)
        return Chunk(first, totals, unreported, too_late)

    def doubts(self, means: Array, unreported: float) -> list[str]:
        """Warn of a reserve that rests on the tail, or on a few claims."""
        too_late = float(means)
        reserve = self.collector.mean
        warnings = mostly_unreported(self.collector.book, unreported)
        if too_late > MUCH_EXTRAPOLATED * reserve > 0:
            warnings.append(
                f"{too_late / reserve:.0%} of the reserve is paid longer after the report than any claim in the "
                "data has run. It rests on the model's tail (tail_years)."
            )
        low, high = np.quantile(self.collector.totals, [0.05, 0.95])
        if high > max(WIDE_RANGE * low, 0):
            warnings.append(
                "A few claims decide this reserve, or the book shows little of how claims like them end. The outcome "
                "could well be half or twice the mean."
            )
        return warnings
