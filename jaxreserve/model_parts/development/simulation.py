"""Gives each chunk of draws its parameters and its claims, for the compiled simulator to develop."""

from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike, DTypeLike

from jaxreserve.arrays import Floats, Ints
from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.simulation import MUCH_EXTRAPOLATED, Chunk, lane_count, run_calls
from jaxreserve.model_parts.calendar.paths import Futures
from jaxreserve.model_parts.development.calendars import CalendarDraws, Calendars
from jaxreserve.model_parts.development.history import History
from jaxreserve.model_parts.development.inputs import NOT_DRAWN, Book, JobCounts, Jobs, Parameters, Shape, SizeRule
from jaxreserve.model_parts.development.lanes import Extrapolation, run_jobs
from jaxreserve.model_parts.development.reopening import Reopenings
from jaxreserve.model_parts.development.spells import Development
from jaxreserve.model_parts.development.waits import Waits
from jaxreserve.model_parts.intensities.posterior import Draws
from jaxreserve.model_parts.unreported.claims import Unreported, UnreportedModel
from jaxreserve.model_parts.unreported.fit import mostly_unreported
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.reserve.reducers import OPEN, REOPENED, UNREPORTED, by_claim
from jaxreserve.seeds import Seeds, Stream

JOBS_PER_CHUNK = 400_000  # the work that a chunk aims at, in claims times draws
MOST_DRAWS_PER_CHUNK = 128
MANY_UNFINISHED = 0.01  # the share of the open claims, still open at the horizon, that earns a warning
_FEW_OPEN_CLAIMS = 10  # for that warning, a book with fewer counts as having this many
_LEAST_CAPACITY = 2**16  # jobs, so that small books share a program
_HEADROOM = 1.25  # room for further jobs, as a multiple of their expected number

# Jobs always have these types, so that all of them fit one program.
_HISTORY_TYPES: dict[str, DTypeLike] = {
    "closed": bool,
    "count": np.int32,
    "paid": float,
    "last": float,
    "start": np.int32,
    "report": np.int32,
    "report_delay": np.float32,
    "spent": float,
    "case": float,
}


class SizeModel(Protocol):
    """A model's fitted distribution of the sizes of payments."""

    @property
    def rule(self) -> SizeRule:
        """The part that is the same in every draw, for the compiled simulator."""

    def parameters(self, numbers: Ints, out_of: int) -> PyTree:
        """Return what the rule needs for the draws with these numbers, out of so many in all."""


@dataclass(frozen=True)
class Reserved:
    """The open claims that have case reserves, and the hazards that were fitted given those.

    Attributes:
        claims: Their rows of the book.
        history: Their states at the valuation.
        waits: When such a claim's next event comes. The same kinds of event are possible as for any claim.
        sizes: What the event pays.
    """

    claims: Ints
    history: History
    waits: Waits
    sizes: SizeModel


@dataclass(frozen=True)
class Dynamics:
    """Everything that simulation needs of a model.

    Attributes:
        development: The book's spells, and each claim's state at the valuation.
        waits: When a claim's next event comes, and which it is.
        sizes: What an event pays.
        unreported: Draws the unreported claims, or None if there are to be none.
        horizon_years: How long after the valuation the simulation stops.
        futures: The functions of the calendar by which the development was restated, or None.
        future_inflation: A yearly rate for the mean of prices to follow, in place of the estimated ones.
        reserved: The open claims that do not go by ``waits`` and ``sizes``, if there are any.
    """

    development: Development
    waits: Waits
    sizes: SizeModel
    unreported: UnreportedModel | None
    horizon_years: float
    futures: Futures | None = None
    future_inflation: float | None = None
    reserved: Reserved | None = None


def _jobs(history: History, threshold: ArrayLike, **labels: ArrayLike) -> Jobs:
    """Make jobs of the program's types. ``labels`` are the whole-number fields: arrays, or one value for all."""

    def column(values: ArrayLike, dtype: DTypeLike) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, dtype), len(history.start))

    given = {name: values for name, values in history._asdict().items() if values is not None}
    states = {name: column(values, _HISTORY_TYPES[name]) for name, values in given.items()}
    columns = {name: column(values, np.int32) for name, values in labels.items()}
    return Jobs(history=History(**states), threshold=column(threshold, float), **columns)


def _rows(jobs: Jobs, start: int, stop: int) -> Jobs:
    """Slice some jobs out."""
    return jax.tree.map(lambda values: values[start:stop], jobs)


class DevelopmentSimulator:
    """Simulates a book's open, closed and unreported claims, event by event.

    Args:
        dynamics: The fitted model.
        collector: Says which book, how many draws and which totals.
        seeds: The source of each chunk's random numbers.

    Attributes:
        shape: The sizes that the program is compiled for.
        capacity: The number of jobs that one call of the program has room for.
    """

    def __init__(self, dynamics: Dynamics, collector: Collector, seeds: Seeds) -> None:
        self._dynamics = dynamics
        self._collector = collector
        self._seeds = seeds
        book = collector.book
        self._origin = book.origin_of(book.tables.claims["occurrence"])
        reserved = dynamics.reserved
        open_claims = np.flatnonzero(book.is_open)
        if reserved is not None:
            open_claims = np.setdiff1d(open_claims, reserved.claims)
        self._open_jobs = self._reported_jobs(open_claims, draw=0, status=OPEN, threshold=NOT_DRAWN)
        self._reopenings = self._find_reopenings()

        draws, self.capacity = self._chunk_size()
        waits = dynamics.waits
        self.shape = Shape(lanes=lane_count(), draws=draws, reopens=waits.reopen_within > 0)
        self._shared = jax.device_put((self._book(), waits.rule, dynamics.sizes.rule, collector.reducers))
        if reserved is not None:
            jobs = self._jobs_from(reserved.history, reserved.waits, reserved.claims, 0, OPEN, NOT_DRAWN)
            padded = jax.tree.map(lambda values: np.pad(values, (0, self.capacity - len(values))), jobs)
            self._reserved = jax.device_put((reserved.waits.rule, reserved.sizes.rule, padded))
        self._calendars = None
        if dynamics.futures is not None:
            self._calendars = CalendarDraws(book, dynamics.futures, collector.draws, dynamics.future_inflation)

    def _find_reopenings(self) -> Reopenings | None:
        """Group the closed claims that can still have an event, if there are any."""
        development = self._dynamics.development
        waits = self._dynamics.waits
        recent = development.waited < waits.reopen_within
        claims = np.flatnonzero(development.current.closed & recent)
        return Reopenings(development, waits, claims) if len(claims) else None

    def _chunk_size(self) -> tuple[int, int]:
        """Choose a chunk's draws and its room for jobs. Both are powers of two, so that like books share a program."""
        open_claims = int(self._collector.book.is_open.sum())
        further = 0.0
        groups = 0
        if self._dynamics.unreported:
            further += self._dynamics.unreported.expected_count()
        if self._reopenings:
            further += self._reopenings.expected_count()
            groups = len(self._reopenings.sizes)

        work_per_draw = open_claims + further + groups
        affordable = max(JOBS_PER_CHUNK / (work_per_draw + 1), 1)
        draws = min(MOST_DRAWS_PER_CHUNK, 2 ** int(np.log2(affordable)))
        needed = max(draws * (_HEADROOM * further + 1) + open_claims, _LEAST_CAPACITY)
        return draws, 2 ** int(np.ceil(np.log2(needed)))

    def _book(self) -> Book:
        """Gather what the program needs to know of the book."""
        book = self._collector.book
        development = self._dynamics.development
        spells = development.spells
        clock = development.clock
        split = coverages(book)

        days = clock.ends - book.valuation
        horizon_days = self._dynamics.horizon_years * book.calendar.days_per_year
        horizon = np.int32(np.searchsorted(days, horizon_days, "right"))
        ages = spells.history.days_since_occurrence(spells.history.start + spells.wait, clock.days_per_tick)
        oldest = np.float64(ages[spells.amount > 0].max())
        undated = by_claim(development.undated) if development.undated.any() else None
        reopen_within = np.int32(self._dynamics.waits.reopen_within)
        return Book(
            limit=by_claim(development.limit),
            undated=undated,
            lead=by_claim(split.lead),
            coverage_shares=split.shares,
            days=by_claim(days),
            money=np.float64(development.money),
            largest=spells.amount.max(),
            oldest=oldest,
            days_per_tick=np.float64(clock.days_per_tick),
            reopen_within=reopen_within,
            horizon=horizon,
        )

    def _reported_jobs(self, claims: Ints, draw: Ints | int, status: int, threshold: Floats | float) -> Jobs:
        """Make jobs that carry these claims on from their states at the valuation."""
        history = self._dynamics.development.current.at(claims)
        return self._jobs_from(history, self._dynamics.waits, claims, draw, status, threshold)

    def _jobs_from(
        self, history: History, waits: Waits, claims: Ints, draw: Ints | int, status: int, threshold: Floats | float
    ) -> Jobs:
        """Make jobs of reported claims that are in these states, on the clocks of these hazards."""
        waited = self._dynamics.development.waited[claims]
        cell_by_stratum = [np.searchsorted(edges, waited, "right") - 1 for edges in waits.edges]
        cell = np.choose(history.stratum, cell_by_stratum)
        origin = self._origin[claims]
        return _jobs(
            history, threshold, draw=draw, claim=claims, status=status, origin=origin, waited=waited, waited_cell=cell
        )

    def _unreported_jobs(self, claims: Unreported) -> Jobs:
        """Make jobs that start these claims at their reports."""
        clock = self._dynamics.development.clock
        report = np.maximum(clock.tick(claims.report), clock.now + 1)
        nothing = np.zeros(len(report))
        history = History(
            closed=nothing,
            count=nothing,
            paid=nothing,
            last=nothing,
            start=report,
            report=report,
            report_delay=np.round(claims.report - claims.occurrence),
            spent=nothing,
        )
        origin = self._collector.book.origin_of(claims.occurrence)
        return _jobs(
            history,
            NOT_DRAWN,
            draw=claims.draw,
            claim=claims.donor,
            status=UNREPORTED,
            origin=origin,
            waited=0,
            waited_cell=0,
        )

    def _further_jobs(self, rng: np.random.Generator, numbers: Ints, timing: Draws) -> tuple[Jobs, Floats]:
        """Draw the closed claims that may reopen and the unreported claims, and count the latter in each draw."""
        parts = [_rows(self._open_jobs, 0, 0)]  # empty, for when there are no others
        unreported_counts = np.zeros(len(numbers))
        if self._reopenings:
            timing = jax.tree.map(lambda values: values[: len(numbers)], timing)
            candidates = self._reopenings.draw(rng, timing)
            parts.append(self._reported_jobs(candidates.claim, candidates.draw, REOPENED, candidates.threshold))
        if self._dynamics.unreported:
            unreported = self._dynamics.unreported.draw(rng, numbers, self._collector.draws)
            parts.append(self._unreported_jobs(unreported))
            unreported_counts += np.bincount(unreported.draw, minlength=len(numbers))
        jobs = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
        return jobs, unreported_counts

    def _after_open_jobs(self, further: Jobs) -> Jobs:
        """Put further jobs behind the open claims, and pad them to the program's capacity."""

        def joined(of_open: np.ndarray, of_further: np.ndarray) -> np.ndarray:
            padding = np.zeros(self.capacity - len(of_open) - len(of_further), of_open.dtype)
            return np.concatenate([of_open, of_further, padding])

        return jax.tree.map(joined, self._open_jobs, further)

    def _parameters(self, model: Dynamics | Reserved, numbers: Ints, calendars: Calendars | None) -> Parameters:
        """Lay out a model's parameters for the draws with these numbers."""
        all_draws = self._collector.draws
        timing = model.waits.draws.pick(numbers, all_draws)
        return Parameters(model.waits.parameters(timing), model.sizes.parameters(numbers, all_draws), calendars)

    def _reserved_call(
        self, reserved: Reserved, rng: np.random.Generator, parameters: Parameters, draws: int
    ) -> tuple[object, ...]:
        """Prepare the call that develops the claims with case reserves, in so many draws."""
        book, _, _, reducers = self._shared
        waits, sizes, jobs = self._reserved
        counts = JobCounts(open_claims=np.int32(len(reserved.claims)), draws=np.int32(draws), further=np.int32(0))
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        return (book, waits, sizes, reducers, seed, parameters, jobs, counts)

    def calls(self, first: int) -> tuple[list[tuple[object, ...]], Floats]:
        """Prepare a chunk. It takes one call of the program, unless it has more jobs than there is room for.

        Claims with case reserves take one more, which has the same calendars.

        Args:
            first: The number of the chunk's first draw.

        Returns:
            The arguments of ``run_jobs`` after the shape, for each call; and each draw's number of unreported claims.
        """
        all_draws = self._collector.draws
        waits = self._dynamics.waits
        rng = self._seeds.generator(Stream.CHUNK, first)

        # The last chunk may run past the end. Its spare draws get parameters, to keep the shapes, but no jobs.
        numbers = np.arange(first, first + self.shape.draws)
        wrapped = numbers % all_draws
        calendars = None if self._calendars is None else self._calendars.draw(rng, wrapped)
        parameters = self._parameters(self._dynamics, wrapped, calendars)
        timing = waits.draws.pick(wrapped, all_draws)
        further, unreported = self._further_jobs(rng, numbers[numbers < all_draws], timing)

        open_claims = len(self._open_jobs.claim)
        room = self.capacity - open_claims
        calls = []
        for start in range(0, max(len(further.claim), 1), room):
            piece = _rows(further, start, start + room)
            open_draws = len(unreported) if start == 0 else 0  # only the first call develops the open claims
            counts = JobCounts(np.int32(open_claims), np.int32(open_draws), np.int32(len(piece.claim)))
            seed = rng.integers(2**32, size=2, dtype=np.uint32)
            calls.append((*self._shared, seed, parameters, self._after_open_jobs(piece), counts))

        reserved = self._dynamics.reserved
        if reserved is not None:
            parameters = self._parameters(reserved, wrapped, calendars)
            calls.append(self._reserved_call(reserved, rng, parameters, len(unreported)))
        return calls, unreported

    def schedule(self) -> list[range]:
        """List the chunks, which are all independent."""
        return [range(0, self._collector.draws, self.shape.draws)]

    def chunk(self, first: int) -> Chunk[Extrapolation]:
        """Simulate the chunk that starts at this draw."""
        calls, unreported = self.calls(first)
        totals, extrapolation = run_calls(run_jobs, (self.shape,), calls)
        return Chunk(first, totals, unreported, extrapolation)

    def doubts(self, means: Extrapolation, unreported: float) -> list[str]:
        """Warn of a reserve that rests on the model's tail, or on a horizon that cuts claims short."""
        book = self._collector.book
        reserve = self._collector.mean
        warnings = []
        reasons = {
            "payments larger than any in the data": means.too_large,
            "payments made longer after occurrence than any in the data": means.too_late,
        }
        for reason, amount in reasons.items():
            if amount > MUCH_EXTRAPOLATED * reserve:
                warnings.append(f"{amount / reserve:.0%} of the reserve is in {reason}. It rests on the model's tail.")
        warnings += mostly_unreported(book, unreported)
        if means.unfinished > MANY_UNFINISHED * max(book.is_open.sum(), _FEW_OPEN_CLAIMS):
            warnings.append(
                f"On average {means.unfinished:,.1f} claims are still open after "
                f"{self._dynamics.horizon_years:g} years, where the simulation stops (horizon_years)."
            )
        return warnings
