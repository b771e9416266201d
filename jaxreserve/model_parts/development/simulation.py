"""Gives each chunk of draws its parameters and its claims, for the compiled simulator to develop."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np
from numpy.typing import NDArray

from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.simulation import MUCH_EXTRAPOLATED, Chunk, lane_count, run_calls
from jaxreserve.model_parts.development.history import History
from jaxreserve.model_parts.development.lanes import Book, Extrapolation, Jobs, Shape, SizeRule, run_jobs
from jaxreserve.model_parts.development.reopening import Reopenings
from jaxreserve.model_parts.development.spells import Development
from jaxreserve.model_parts.development.waits import Waits
from jaxreserve.model_parts.intensities.posterior import Draws
from jaxreserve.model_parts.unreported.claims import UnreportedModel
from jaxreserve.model_parts.unreported.fit import mostly_unreported
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.reserve.reducers import OPEN, REOPENED, UNREPORTED, by_claim
from jaxreserve.seeds import Seeds, Stream

JOBS_PER_CHUNK = 400_000
MOST_DRAWS_PER_CHUNK = 128
MANY_UNFINISHED = 0.01  # of the open claims


class SizeModel(Protocol):
    @property
    def rule(self) -> SizeRule: ...

    def parameters(self, numbers: NDArray[np.integer], out_of: int) -> Any:
        """What the rule needs for these draws."""


@dataclass(frozen=True)
class Dynamics:
    """Everything that simulation needs of a model."""

    development: Development
    waits: Waits
    sizes: SizeModel
    unreported: UnreportedModel | None
    horizon_years: float


def _jobs(history: History, *values: Any) -> Jobs:
    """``values`` are the fields after the history, each an array or one value for all."""
    kinds = (bool, np.int32, float, float, np.int32, np.int32, np.float32, *[np.int32] * 6, float)
    pairs = zip((*history, *values), kinds, strict=True)
    arrays = [np.broadcast_to(np.asarray(value, kind), len(history.start)) for value, kind in pairs]
    return Jobs(History(*arrays[: len(history)]), *arrays[len(history) :])


class DevelopmentSimulator:
    def __init__(self, dynamics: Dynamics, collector: Collector, seeds: Seeds) -> None:
        self.dynamics, self.collector, self.seeds = dynamics, collector, seeds
        book, development, waits = collector.book, dynamics.development, dynamics.waits
        self.origin = book.origin_of(book.tables.claims["occurrence"])
        self.open_jobs = self._reported(np.flatnonzero(book.is_open), 0, OPEN, -1.0)
        may_reopen = np.flatnonzero(development.current.closed & (development.waited < waits.reopen_within))
        self.reopenings = Reopenings(development, waits, may_reopen) if len(may_reopen) else None

        n_open, further = len(self.open_jobs.claim), dynamics.unreported.expected_count() if dynamics.unreported else 0
        further += self.reopenings.expected_count() if self.reopenings else 0
        work = n_open + further + (len(self.reopenings.sizes) if self.reopenings else 0)
        draws = min(MOST_DRAWS_PER_CHUNK, 2 ** int(np.log2(max(JOBS_PER_CHUNK / (work + 1), 1))))
        self.capacity = 2 ** int(np.ceil(np.log2(max(draws * (1.25 * further + 1) + n_open, 2**16))))
        self.shape = Shape(lane_count(), draws, waits.reopen_within > 0)
        self.shared = jax.device_put((self._book(), waits.rule, dynamics.sizes.rule, collector.reducers))

    def _book(self) -> Book:
        book, development = self.collector.book, self.dynamics.development
        spells, clock, split = development.spells, development.clock, coverages(book)
        days = clock.ends - book.valuation
        ages = spells.history.days_since_occurrence(spells.history.start + spells.wait, clock.days_per_tick)
        return Book(
            limit=by_claim(development.limit),
            undated=by_claim(development.undated) if development.undated.any() else None,
            lead=by_claim(split.lead),
            coverage_shares=split.shares,
            days=by_claim(days),
            money=np.float64(development.money),
            largest=spells.amount.max(),
            oldest=np.float64(ages[spells.amount > 0].max()),
            days_per_tick=np.float64(clock.days_per_tick),
            reopen_within=np.int32(self.dynamics.waits.reopen_within),
            horizon=np.int32(np.searchsorted(days, self.dynamics.horizon_years * book.calendar.days_per_year, "right")),
        )

    def _reported(self, claims: NDArray[np.intp], draw: Any, status: int, threshold: Any) -> Jobs:
        development = self.dynamics.development
        history, waited = development.current.at(claims), development.waited[claims]
        cells = [np.searchsorted(edges, waited, "right") - 1 for edges in self.dynamics.waits.edges]
        cell = np.choose(history.stratum, cells)
        return _jobs(history, draw, claims, status, self.origin[claims], waited, cell, threshold)

    def _further_jobs(self, rng: np.random.Generator, numbers: NDArray[np.intp], timing: Draws) -> tuple[Jobs, Any]:
        """Closed claims that may reopen, and unreported claims; and the number of those in each draw."""
        parts, counts = [jax.tree.map(lambda x: x[:0], self.open_jobs)], np.zeros(len(numbers))
        if self.reopenings:
            draw, claims, threshold = self.reopenings.draw(rng, Draws(*(x[: len(numbers)] for x in timing)))
            parts.append(self._reported(claims, draw, REOPENED, threshold))
        if self.dynamics.unreported:
            new = self.dynamics.unreported.draw(rng, numbers, self.collector.draws)
            clock, origin = self.dynamics.development.clock, self.collector.book.origin_of(new.occurrence)
            report = np.maximum(clock.tick(new.report), clock.now + 1)
            history = History(False, 0, 0.0, 0.0, report, report, np.round(new.report - new.occurrence))
            parts.append(_jobs(history, new.draw, new.donor, UNREPORTED, origin, 0, 0, -1.0))
            counts += np.bincount(new.draw, minlength=len(numbers))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts), counts

    def calls(self, first: int) -> tuple[list[tuple[Any, ...]], NDArray[np.float64]]:
        """The program's arguments for the chunk that starts at this draw, and its counts of unreported claims.

        There is one call, unless the chunk has more jobs than the program has room for.
        """
        total, rng, waits = self.collector.draws, self.seeds.generator(Stream.CHUNK, first), self.dynamics.waits
        numbers = np.arange(first, first + self.shape.draws)
        timing = waits.draws.pick(numbers % total, total)
        parameters = waits.parameters(timing), self.dynamics.sizes.parameters(numbers % total, total)
        further, unreported = self._further_jobs(rng, numbers[numbers < total], timing)
        n_open, calls = len(self.open_jobs.claim), []
        room = self.capacity - n_open

        def padded(shared: NDArray[Any], own: NDArray[Any]) -> NDArray[Any]:
            return np.concatenate([shared, own, np.zeros(room - len(own), shared.dtype)])

        for start in range(0, max(len(further.claim), 1), room):
            piece = jax.tree.map(lambda x, start=start: x[start : start + room], further)
            counts = np.array([n_open, len(unreported) * (start == 0), len(piece.claim)], np.int32)
            seed = rng.integers(2**32, size=2, dtype=np.uint32)
            calls.append((*self.shared, seed, parameters, jax.tree.map(padded, self.open_jobs, piece), counts))
        return calls, unreported

    def schedule(self) -> list[range]:
        """List the chunks, which are all independent."""
        return [range(0, self.collector.draws, self.shape.draws)]

    def chunk(self, first: int) -> Chunk[Extrapolation]:
        """Simulate the chunk that starts at this draw."""
        calls, unreported = self.calls(first)
        totals, extrapolation = run_calls(run_jobs, (self.shape,), calls)
        return Chunk(first, totals, unreported, extrapolation)

    def doubts(self, means: Extrapolation, unreported: float) -> list[str]:
        """Warn of a reserve that rests on the model's tail, or on a horizon that cuts claims short."""
        book = self.collector.book
        reserve = self.collector.mean
        warnings = []
        reasons = {
            "payments larger than any in the data": means.too_large,
            "payments made longer after occurrence than any in the data": means.too_late,
        }
        for reason, amount in reasons.items():
            if amount > MUCH_EXTRAPOLATED * reserve:
                warnings.append(f"{amount / reserve:.0%} of the reserve is in {reason}. It rests on the model's tail.")
        warnings += mostly_unreported(book, unreported)
        if means.unfinished > MANY_UNFINISHED * max(book.is_open.sum(), 10):
            warnings.append(
                f"On average {means.unfinished:,.1f} claims are still open after "
                f"{self.dynamics.horizon_years:g} years, where the simulation stops (horizon_years)."
            )
        return warnings
