"""Gives each draw its own estimation error, price path and unreported claims, for the compiled simulator."""

import jax
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxreserve.arrays import Floats, Ints
from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.simulation import MUCH_EXTRAPOLATED, Chunk, lane_count, run_calls
from jaxreserve.model_parts.calendar.effects import CalendarEffects
from jaxreserve.model_parts.calendar.paths import Futures, Paths
from jaxreserve.model_parts.unreported.claims import Unreported, UnreportedClaims, poisson_cells
from jaxreserve.model_parts.unreported.fit import mostly_unreported
from jaxreserve.models.projection.lanes import Book, Calendars, Jobs, follow_claims
from jaxreserve.models.projection.outlook import Outlook
from jaxreserve.models.projection.settings import ProjectionSettings
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.reducers import OPEN, REOPENED, UNREPORTED, by_claim
from jaxreserve.seeds import Seeds, Stream
from samplers.programs import bucket

JOBS_PER_CALL = 2**17  # claims in one call of the program, which is compiled for this many
USUAL_FILL = 0.9  # of a call, at most, that a chunk's expected jobs take, so that a second call is seldom needed
MOST_DRAWS_PER_CHUNK = 64
FEWEST_PADDED_DONORS = 2**16  # tables of donors are padded to at least this, so that most books share a program
MOST_PADDED_DONORS = 2**31
YEARS_PER_POINT = 0.25  # between the points of a draw's paths
PATH_POINTS = 401  # enough for the longest horizon, of 100 years
WIDE_RANGE = 2.5  # the 95% point over the 5% point, beyond which the reserve gets a warning

_WHOLE_FIELDS = ("draw", "claim", "status", "origin", "cell")  # of ``Jobs``; the others are floats


def _jobs(**fields: Ints | Floats | float) -> Jobs:
    """Make flat jobs, of the types that the program takes, from fields that broadcast together."""
    flat = {}
    for name, values in zip(fields, np.broadcast_arrays(*fields.values()), strict=True):
        dtype = np.int32 if name in _WHOLE_FIELDS else np.float64
        flat[name] = values.astype(dtype).ravel()
    return Jobs(**flat)


def _lognormal_factors(noise: Floats, loading: Floats) -> Floats:
    """Factors with a mean of 1, from each draw's standard normal numbers and their effects on the logarithm."""
    variance = np.sum(loading**2, axis=0)
    return np.exp(noise @ loading - variance / 2)


def _gamma_factors(noise: Floats, loading: Floats) -> Floats:
    """Likewise gamma factors, as a rate has that is known from a few events. ``loading`` is their relative error."""
    error = np.linalg.norm(loading)
    if error == 0:
        return np.ones(len(noise))
    return error**2 * special.gammaincinv(error**-2, special.ndtr(noise @ loading / error))


def _pad_to(table: np.ndarray, length: int) -> np.ndarray:
    """Lengthen the first axis with zeros."""
    other_axes = [(0, 0)] * (table.ndim - 1)
    return np.pad(table, [(0, length - len(table)), *other_axes])


def _pad_donors(table: np.ndarray) -> np.ndarray:
    """Pad one of the donors' tables to a length that other books share."""
    return _pad_to(table, bucket(len(table), FEWEST_PADDED_DONORS, MOST_PADDED_DONORS))


def _book_for_lanes(book: Portfolio, outlook: Outlook, settings: ProjectionSettings) -> Book:
    """What the program needs of the book."""
    split = coverages(book)
    coverage = split.lead * np.int32(split.one_per_claim)  # zero where payments take their donors' coverages
    limit = np.minimum(book.tables.claims["limit"].to_numpy(), settings.limit or np.inf)
    days_per_year = book.calendar.days_per_year
    return Book(
        limit=by_claim(limit),
        coverage=by_claim(coverage),
        horizon=np.array(settings.horizon_years * days_per_year, float),
        oldest=np.array(outlook.oldest, float),
        days_per_point=np.array(YEARS_PER_POINT * days_per_year, float),
    )


class ProjectionSimulator:
    """Draws the future of a projection's claims, a chunk of draws at a time."""

    def __init__(
        self,
        outlook: Outlook,
        unreported: UnreportedClaims | None,
        settings: ProjectionSettings,
        collector: Collector,
        seeds: Seeds,
    ) -> None:
        """Put what all chunks share on the device.

        Args:
            outlook: The fitted values and donors.
            unreported: The source of unreported claims, or None if they are left out.
            settings: The model's.
            collector: Says what to sum, and for how many draws.
            seeds: The source of every chunk's random numbers.
        """
        self._outlook = outlook
        self._unreported = unreported
        self._model_risk = settings.model_risk
        self._collector = collector
        self._seeds = seeds
        futures = outlook.futures or Futures(CalendarEffects(), 0.0, 0.0, 0.0)
        times = YEARS_PER_POINT * np.arange(PATH_POINTS, dtype=np.float64)
        self._paths = Paths(futures, times, collector.draws, settings.future_inflation)

        book = collector.book
        claims = book.tables.claims
        self._origin = book.origin_of(claims["occurrence"])
        self._report = claims["report"].to_numpy() - book.valuation
        self._last_seen = book.observed_until - book.valuation  # negative where a loss run ends before the valuation
        self._open = np.flatnonzero(book.is_open)
        self._closed = np.flatnonzero(~book.is_open & (outlook.value > 0))
        self._running_events = np.cumsum(outlook.value[self._closed])
        self._draws_per_chunk = self._chunk_size()

        donors = jax.tree.map(_pad_donors, outlook.donors)
        self._shared = jax.device_put((_book_for_lanes(book, outlook, settings), donors, collector.reducers))

    def schedule(self) -> list[range]:
        """List the chunks, which are all independent."""
        return [range(0, self._collector.draws, self._draws_per_chunk)]

    def chunk(self, first: int) -> Chunk[Array]:
        """Simulate the chunk that starts at this draw. Its sum is what is paid at a greater age than any seen."""
        rng = self._seeds.generator(Stream.CHUNK, first)
        draws = np.arange(first, min(first + self._draws_per_chunk, self._collector.draws))
        jobs, unreported = self._chunk_jobs(rng, draws)
        calendars = self._calendar(rng, first)
        totals, paid_late = run_calls(follow_claims, (lane_count(),), self._calls(rng, jobs, calendars))
        return Chunk(first, totals, unreported, paid_late)

    def doubts(self, means: Array, unreported: float) -> list[str]:
        """Warn of a reserve that rests on unreported claims, on the tail, or on a few claims."""
        paid_late = float(means)
        reserve = self._collector.mean
        warnings = mostly_unreported(self._collector.book, unreported)
        if paid_late > MUCH_EXTRAPOLATED * reserve > 0:
            warnings.append(
                f"{paid_late / reserve:.0%} of the reserve is paid longer after the report than any claim in the "
                "data has run. It rests on the model's tail (tail_years)."
            )
        low, high = np.quantile(self._collector.totals, [0.05, 0.95])
        if high > max(WIDE_RANGE * low, 0):
            warnings.append(
                "A few claims decide this reserve, or the book shows little of how claims like them end. The outcome "
                "could well be half or twice the mean."
            )
        return warnings

    def _chunk_size(self) -> int:
        """The greatest power of two of draws whose jobs usually fit in one call."""
        jobs_per_draw = len(self._open) + self._outlook.value[self._closed].sum()
        if self._unreported is not None:
            jobs_per_draw += self._unreported.expected_count()
        draws_that_fit = USUAL_FILL * JOBS_PER_CALL / (jobs_per_draw + 1)
        return int(np.clip(2 ** np.floor(np.log2(draws_that_fit)), 1, MOST_DRAWS_PER_CHUNK))

    def _calendar(self, rng: np.random.Generator, first: int) -> Calendars:
        """The chunk's paths. The risk that the model is wrong is one more factor on its prices."""
        outlook = self._outlook
        count = self._draws_per_chunk
        noise = rng.standard_normal((count, 1))
        level = outlook.money * _lognormal_factors(noise, np.array([[self._model_risk]]))
        years, prices = self._paths.by_work_done(rng, np.arange(first, first + count) % self._collector.draws)
        if outlook.prices is not None:
            prices = outlook.prices.paths(rng, count, PATH_POINTS, YEARS_PER_POINT)
        delay = (years - YEARS_PER_POINT * np.arange(PATH_POINTS)) * self._collector.book.calendar.days_per_year
        return Calendars(prices=level * prices, delay=delay)

    def _chunk_jobs(self, rng: np.random.Generator, draws: Ints) -> tuple[Jobs, Floats]:
        """All the claims to follow in these draws, and the number of unreported ones in each."""
        noise = rng.standard_normal((len(draws), len(self._outlook.new_loading)))
        parts = [self._open_jobs(noise, draws)]
        if len(self._closed):
            parts.append(self._closed_jobs(rng, noise))
        unreported_counts = np.zeros(len(draws))
        if self._unreported is not None:
            new_claims = self._unreported.draw(rng, draws, self._collector.draws)
            parts.append(self._unreported_jobs(new_claims, noise))
            unreported_counts += np.bincount(new_claims.draw, minlength=len(draws))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts), unreported_counts

    def _reported_jobs(self, draw: Ints, claim: Ints, status: int, value: Floats | float, days: Floats | float) -> Jobs:
        """Jobs for these claims of the book."""
        return _jobs(
            draw=draw,
            claim=claim,
            status=status,
            origin=self._origin[claim],
            cell=self._outlook.cell[claim],
            value=value,
            days=days,
            report=self._report[claim],
            paid=self._collector.book.paid[claim],
        )

    def _open_jobs(self, noise: Floats, draws: Ints) -> Jobs:
        """Every open claim, in every draw."""
        value = self._outlook.value[self._open] * _lognormal_factors(noise, self._outlook.loading)
        value *= self._paths.open_factors(draws)[:, None]
        draw = np.arange(len(noise))[:, None]
        return self._reported_jobs(draw, self._open, OPEN, value, self._last_seen)

    def _closed_jobs(self, rng: np.random.Generator, noise: Floats) -> Jobs:
        """A Poisson number of events, on closed claims that are picked by how many each expects."""
        outlook = self._outlook
        expected = self._running_events[-1]
        (draw,) = poisson_cells(rng, expected * _gamma_factors(noise, outlook.closed_loading))
        claim = self._closed[np.searchsorted(self._running_events, expected * rng.random(len(draw)))]

        # A claim's events make one job, which knows all that it has paid and recovered.
        claims = len(outlook.cell)
        pairs, first, events = np.unique(draw * claims + claim, return_index=True, return_counts=True)
        in_order = np.argsort(first)
        draw, claim = np.divmod(pairs[in_order], claims)

        # A donor's wait runs from the closing.
        closing_day = self._last_seen - outlook.donors.steps_closed(outlook.cell[claim]) * outlook.step_days
        return self._reported_jobs(draw, claim, REOPENED, events[in_order].astype(float), closing_day)

    def _unreported_jobs(self, new_claims: Unreported, noise: Floats) -> Jobs:
        """Unreported claims, each valued as the reported one that it is like, and followed from its report."""
        outlook = self._outlook
        book = self._collector.book
        error = _lognormal_factors(noise, outlook.new_loading)
        report = new_claims.report - book.valuation
        return _jobs(
            draw=new_claims.draw,
            claim=new_claims.donor,
            status=UNREPORTED,
            origin=book.origin_of(new_claims.occurrence),
            cell=outlook.new_cell[new_claims.donor],
            value=outlook.new_value[new_claims.donor] * error[new_claims.draw],
            days=report,
            report=report,
            paid=0.0,
        )

    def _calls(self, rng: np.random.Generator, jobs: Jobs, calendars: Calendars) -> list[tuple[object, ...]]:
        """The program's arguments for each call that these jobs need. Even a chunk with no jobs makes one."""
        calls = []
        total = len(jobs.draw)
        for start in range(0, max(total, 1), JOBS_PER_CALL):
            count = min(total - start, JOBS_PER_CALL)
            padded = Jobs._make(_pad_to(np.asarray(field[start : start + count]), JOBS_PER_CALL) for field in jobs)
            seed = rng.integers(2**32, size=2, dtype=np.uint32)
            calls.append((*self._shared, seed, calendars, padded, np.int32(count)))
        return calls
