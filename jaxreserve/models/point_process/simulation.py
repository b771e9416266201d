"""Runs the simulator over chunks of draws, on all cores."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxreserve.models.point_process import lanes
from jaxreserve.models.point_process.events import hazards, padded_cuts
from jaxreserve.models.point_process.history import History
from jaxreserve.models.point_process.lanes import Book, Extrapolation, Jobs, Parameters, Shape
from jaxreserve.models.point_process.reopening import Reopenings
from jaxreserve.models.point_process.settings import PointProcessSettings
from jaxreserve.models.point_process.sizes import Sizes
from jaxreserve.models.point_process.spells import Development
from jaxreserve.models.point_process.timing import Timing
from jaxreserve.models.shared.grids import Floats
from jaxreserve.models.shared.posterior import Draws
from jaxreserve.models.shared.unreported import UnreportedClaims
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.collector import Collector
from jaxreserve.reserve.reducers import OPEN, REOPENED, UNREPORTED, by_claim
from samplers.programs import bucket, compiled, cores, in_threads
from samplers.progress import Progress

JOBS_PER_CHUNK = 400_000
MOST_DRAWS_PER_CHUNK = 250
CPU_LANES, GPU_LANES = 1024, 65536


@dataclass(frozen=True)
class Fitted:
    """Everything that simulation needs."""

    book: Portfolio
    settings: PointProcessSettings
    development: Development
    limit: Floats  # by claim, in the model's unit of money
    timing: Timing
    timing_draws: Draws
    sizes: Sizes
    size_draws: Draws
    unreported: UnreportedClaims | None


def _join(parts: list[Jobs]) -> Jobs:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


class Simulator:
    def __init__(self, fitted: Fitted, collector: Collector, seed: int) -> None:
        self.fitted, self.collector, self.seed = fitted, collector, seed
        development, timing, sizes = fitted.development, fitted.timing, fitted.sizes
        self.origin = fitted.book.origin_of(fitted.book.tables.claims["occurrence"])
        self.open_jobs = self._reported(np.flatnonzero(fitted.book.is_open), 0, OPEN, -1.0)
        waited = development.clock.now + 1 - development.current.start
        may_reopen = (development.current.closed & (waited < timing.reopen_within)).any()
        self.reopenings = Reopenings(development, timing) if may_reopen else None

        further = fitted.unreported.expected_count() if fitted.unreported else 0.0
        if self.reopenings:
            further += (
                self.reopenings.bounds(fitted.timing_draws.pick(np.arange(16), 16)).mean(axis=0) @ self.reopenings.sizes
            )
        work = len(self.open_jobs.claim) + further + (len(self.reopenings.sizes) if self.reopenings else 0)
        draws = min(MOST_DRAWS_PER_CHUNK, 2 ** int(np.log2(max(JOBS_PER_CHUNK / (work + 1), 1))))
        self.capacity = 2 ** int(np.ceil(np.log2(max(draws * (1.25 * further + 1) + len(self.open_jobs.claim), 2**15))))
        self.shape = Shape(
            CPU_LANES if jax.default_backend() == "cpu" else GPU_LANES,
            draws,
            tuple(timing.factors.cuts),
            tuple(sizes.factors.cuts),
            sizes.zones,
            sizes.log_scale,
            reopens=timing.reopen_within > 0,
            undated=bool(development.undated.any()),
        )
        self.book, self.reducers = jax.device_put((self._book(), collector.reducers))

    def _book(self) -> Book:
        fitted, settings = self.fitted, self.fitted.settings
        development, timing, sizes, spells = (
            fitted.development,
            fitted.timing,
            fitted.sizes,
            fitted.development.spells,
        )
        days = development.clock.ends - fitted.book.valuation
        width = sizes.components.data.events.shape[-1]
        zones = sizes.components.strata[: sizes.zones]
        cell_numbers = np.concatenate([zone * width + np.arange(len(own.edges)) for zone, own in enumerate(zones)])
        cell = np.searchsorted(np.concatenate([own.edges for own in zones]), sizes.axis(development.undated), "right")
        ages = spells.history.days_since_occurrence(spells.history.start + spells.wait, development.clock.days_per_tick)
        timing_places, size_places = (
            tuple(by_claim(f.place.astype(np.int32)) for f in part.factors.static) for part in (timing, sizes)
        )
        split = coverages(fitted.book)
        horizon = np.searchsorted(days, settings.horizon_years * fitted.book.calendar.days_per_year, "right")
        return Book(
            padded_cuts(timing.factors.cuts),
            padded_cuts(sizes.factors.cuts),
            timing_places,
            size_places,
            limit=by_claim(fitted.limit),
            undated=by_claim(development.undated),
            undated_cell=by_claim(cell_numbers[np.maximum(cell - 1, 0)].astype(np.int32)),
            lead=by_claim(split.lead),
            coverage_shares=split.shares,
            kind_of=sizes.kind_of.ravel(),
            days=np.pad(days, (0, bucket(len(days)) - len(days)), "edge"),
            money=np.float64(development.money),
            largest=np.float64(sizes.largest),
            tail_index=np.float64(settings.tail_index),
            oldest=np.float64(ages[spells.amount > 0].max()),
            days_per_tick=np.float64(development.clock.days_per_tick),
            reopen_within=np.int32(timing.reopen_within),
            horizon=np.int32(horizon),
        )

    def _jobs(self, history: History, *values: Any) -> Jobs:
        """``values`` are the fields after the history, each an array or one value for all."""
        kinds = (bool, np.int32, float, float, np.int32, np.int32, np.float32, *[np.int32] * 6, float)
        count = len(history.start)
        arrays = [
            np.broadcast_to(np.asarray(v, kind), count) for v, kind in zip((*history, *values), kinds, strict=True)
        ]
        return Jobs(History(*arrays[: len(history)]), *arrays[len(history) :])

    def _reported(self, claims: NDArray[np.intp], draw: Any, status: int, threshold: Any) -> Jobs:
        development = self.fitted.development
        history = History(*(values[claims] for values in development.current))
        waited, cell = development.clock.now + 1 - history.start, np.zeros(len(claims), int)
        for number, stratum in enumerate(self.fitted.timing.components.strata):
            cell += (history.stratum == number) * (np.searchsorted(stratum.edges, waited, "right") - 1)
        return self._jobs(history, draw, claims, status, self.origin[claims], waited, cell, threshold)

    def _further_jobs(self, rng: np.random.Generator, numbers: NDArray[np.intp], timing: Draws) -> tuple[Jobs, Any]:
        """Closed claims that may reopen, and unreported claims; and the number of those in each draw."""
        parts, counts = [jax.tree.map(lambda x: x[:0], self.open_jobs)], np.zeros(len(numbers))
        if self.reopenings:
            draw, claims, threshold = self.reopenings.draw(rng, Draws(*(x[: len(numbers)] for x in timing)))
            parts.append(self._reported(claims, draw, REOPENED, threshold))
        if self.fitted.unreported:
            new, clock = (
                self.fitted.unreported.draw(rng, numbers, self.collector.draws),
                self.fitted.development.clock,
            )
            report = np.maximum(clock.tick(new.report), clock.now + 1)
            history = History(False, 0, 0.0, 0.0, report, report, np.round(new.report - new.occurrence))
            parts.append(
                self._jobs(
                    history, new.draw, new.donor, UNREPORTED, self.fitted.book.origin_of(new.occurrence), 0, 0, -1.0
                )
            )
            counts += np.bincount(new.draw, minlength=len(numbers))
        return _join(parts), counts

    def _parameters(self, timing: Draws, size_draws: Draws) -> Parameters:
        sizes = self.fitted.sizes
        strata, width = sizes.components.strata, size_draws.tables.shape[-1]
        ends = [strata[s + 1].edges[0] if (s + 1) % sizes.zones else own.edges[-1] for s, own in enumerate(strata)]
        widths = [
            np.pad(np.diff(own.edges, append=end), (0, width - len(own.edges)))
            for own, end in zip(strata, ends, strict=True)
        ]
        zone_integral = np.sum(size_draws.first_axis[:, :, 0] * widths, axis=-1).reshape(-1, sizes.zones)
        return Parameters(
            hazards(self.fitted.timing.components, timing),
            hazards(sizes.components, size_draws, sizes.zones),
            zone_integral,
        )

    def calls(self, first: int) -> tuple[list[tuple[Any, ...]], NDArray[np.float64]]:
        """The program's arguments for the chunk that starts at this draw, and its counts of unreported claims.

        There is one call, unless the chunk has more jobs than the program has room for.
        """
        total, rng = self.collector.draws, np.random.default_rng((self.seed, 7, first))
        numbers = np.arange(first, first + self.shape.draws)
        timing, sizes = (d.pick(numbers % total, total) for d in (self.fitted.timing_draws, self.fitted.size_draws))
        numbers, parameters = numbers[numbers < total], self._parameters(timing, sizes)
        further, unreported = self._further_jobs(rng, numbers, timing)
        n_open, calls = len(self.open_jobs.claim), []
        room = self.capacity - n_open
        for start in range(0, max(len(further.claim), 1), room):
            piece = jax.tree.map(lambda x, start=start: x[start : start + room], further)
            jobs = jax.tree.map(
                lambda a, b: np.concatenate([a, b, np.zeros(room - len(b), a.dtype)]), self.open_jobs, piece
            )
            counts = np.array([n_open, len(numbers) * (start == 0), len(piece.claim)], np.int32)
            calls.append(
                (rng.integers(2**32, size=2, dtype=np.uint32), self.book, parameters, jobs, counts, self.reducers)
            )
        return calls, unreported

    def run(self, progress: Progress) -> tuple[NDArray[np.float64], Extrapolation, float]:
        """Fill the collector. Returns the unreported claims by draw, means per draw, and compile seconds."""
        program, compile_seconds = compiled(lanes.run_jobs, (self.shape,), *self.calls(0)[0][0])

        def chunk(first: int) -> tuple[int, Any, NDArray[np.float64]]:
            calls, unreported = self.calls(first)
            results = [jax.device_get(program(*arguments)) for arguments in calls]
            return first, jax.tree.map(lambda *x: sum(x[1:], x[0]), *results), unreported

        counts, sums, total = [], np.zeros(3), self.collector.draws
        for first, (totals, extrapolation), unreported in in_threads(chunk, range(0, total, self.shape.draws), cores()):
            self.collector.collect(first, len(unreported), totals)
            counts.append(unreported)
            sums += extrapolation
            progress(first + len(unreported), total)
        return np.concatenate(counts).astype(float), Extrapolation(*(sums / total)), compile_seconds
