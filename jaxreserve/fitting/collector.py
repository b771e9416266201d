"""Sets up the reducers for a simulation, and gathers their chunks into a ``Reserve``."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.errors import InputError
from jaxreserve.fitting.request import Request
from jaxreserve.portfolio.calendar import Times
from jaxreserve.portfolio.clock import YEARS_AHEAD
from jaxreserve.portfolio.covariates import coverages, segment_values
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.context import Context, context, known_amounts
from jaxreserve.reserve.provenance import Provenance
from jaxreserve.reserve.record import STATUSES
from jaxreserve.reserve.reducers import (
    ROUNDING_DAYS,
    SEGMENT_STATUSES,
    SPARE_SLOTS,
    Reducer,
    Totals,
    by_claim,
    claim_slots,
)
from jaxreserve.results.reserve import Reserve

CUBE_CELLS = 16_000_000  # beyond this, months and quarters give way to longer periods
LARGEST_CUBE = 250_000_000  # cells, or 2 GB; a simulation that needs more is refused
CLAIM_DRAWS = 400  # of each open claim, kept for its quantiles
DATED_SEGMENTS = 20  # no more than these are kept by period too
_AXIS_STEP = 16  # origins and periods are padded to a multiple, so that nearby valuation dates share a program


class _Schedule(NamedTuple):
    """The months ahead up to which periods are monthly, quarterly and yearly. One last period takes the rest."""

    monthly: int
    quarterly: int
    yearly: int

    def ends_period(self, month_of_year: Ints, finest: int) -> Bools:
        """Mark the coming months that end a period, if no period may be shorter than ``finest`` months."""
        ahead = np.arange(len(month_of_year))
        ends_month = ahead < self.monthly
        ends_quarter = (ahead < self.quarterly) & (month_of_year % max(finest, 3) == 0)
        ends_year = (ahead < self.yearly) & (month_of_year == 12)
        long_enough = month_of_year % finest == 0
        is_end = ((ends_month | ends_quarter) & long_enough) | ends_year
        is_end[-1] = True
        return is_end


_SCHEDULES = [  # finest first
    _Schedule(60, 120, 360),
    _Schedule(36, 60, 360),
    _Schedule(24, 48, 360),
    _Schedule(12, 36, 240),
    _Schedule(0, 24, 240),
    _Schedule(0, 0, 240),
    _Schedule(0, 0, 96),
]


def period_ends(book: Portfolio, cells_per_period: int, finest: int = 1) -> Times:
    """Divide the future into the finest periods for which the draws fit in memory.

    Args:
        book: The book, for its calendar and valuation date.
        cells_per_period: The numbers that each period adds to the cube, over all draws.
        finest: The fewest months that a period may have.

    Returns:
        The ends of the periods, in the book's days.

    Raises:
        InputError: Even the coarsest periods would take too much memory.
    """
    month_ends, month_of_year = book.calendar.month_ends(book.valuation, 12 * YEARS_AHEAD + 1)
    for schedule in _SCHEDULES:
        is_end = schedule.ends_period(month_of_year, finest)
        # Months are given up readily, but years only as a last resort: present values need them.
        most_cells = CUBE_CELLS if schedule.quarterly else LARGEST_CUBE
        if is_end.sum() * cells_per_period <= most_cells:
            return month_ends[is_end]
    raise InputError("The draws by origin and coverage would not fit in memory. Ask for fewer draws.")


def _padded(size: int) -> int:
    return math.ceil(size / _AXIS_STEP) * _AXIS_STEP


def _slot_of_claim(is_open: Bools, slots: int) -> Ints:
    """Give the open claims the first slots, in order. The others share the spare slots, by the parity of their row."""
    place_among_open = np.cumsum(is_open) - 1
    spare_slot = slots - 1 - np.arange(len(is_open)) % SPARE_SLOTS
    return np.where(is_open, place_among_open, spare_slot).astype(np.int32)


class _CubeShape(NamedTuple):
    """The sizes of a reserve's cube, without padding."""

    draws: int
    statuses: int
    origins: int
    coverages: int
    periods: int


class _Tally:
    """One reducer's results over all draws, without their padding."""

    def __init__(self, reducer: Reducer, shape: _CubeShape, n_open: int) -> None:
        self.reducer = reducer
        self.shape = shape
        self.n_open = n_open
        self.cube = np.zeros(shape)
        n_segments, segment_periods = reducer.segments
        self.segments = np.zeros((shape.draws, SEGMENT_STATUSES, n_segments, min(segment_periods, shape.periods)))
        self.contrast = np.zeros(shape.draws)  # the claims' totals, summed with alternate signs

        self.open_total = np.zeros(shape.draws)
        self.claim_sums = np.zeros(n_open)
        self.claim_squares = np.zeros(n_open)
        self.stride = math.ceil(shape.draws / CLAIM_DRAWS)  # one draw in so many is kept claim by claim
        self.subsample = np.zeros((math.ceil(shape.draws / self.stride), n_open), np.float32)

    def collect(self, first: int, count: int, totals: Totals) -> None:
        """Take in the first ``count`` draws of a chunk's totals, as the draws from ``first`` on."""
        reducer = self.reducer
        shape = self.shape
        draws = slice(first, first + count)
        cube = totals.cube.reshape(-1, *reducer.cube_shape)
        self.cube[draws] = cube[:count, :, : shape.origins, :, : shape.periods]
        if self.segments.size:
            segments = totals.segments.reshape(-1, SEGMENT_STATUSES, *reducer.segments)
            self.segments[draws] = segments[:count, ..., : shape.periods]

        by_slot = np.asarray(totals.claims).reshape(-1, reducer.slots)[:count]
        # Given the parameters, claims are independent. So with alternate signs their process variances still add up,
        # while what the parameters do to them all cancels.
        self.contrast[draws] = by_slot[:, ::2].sum(axis=1) - by_slot[:, 1::2].sum(axis=1)
        self._collect_open_claims(np.arange(first, first + count), by_slot[:, : self.n_open])

    def _collect_open_claims(self, draws: Ints, amounts: Floats) -> None:
        """Add amounts by (draw, open claim) to the claims' moments, and keep the draws that are in the subsample."""
        self.open_total[draws] = amounts.sum(axis=1)
        self.claim_sums += amounts.sum(axis=0)
        self.claim_squares += np.einsum("dc,dc->c", amounts, amounts)
        kept = draws % self.stride == 0
        self.subsample[draws[kept] // self.stride] = amounts[kept]

    def claim_figures(self) -> dict[str, Floats]:
        """Give each open claim's mean and deviation over all draws, and its quantiles over the subsample."""
        draws = self.shape.draws
        mean = self.claim_sums / draws
        squared_deviations = np.maximum(self.claim_squares - draws * mean**2, 0)
        sd = np.sqrt(squared_deviations / (draws - 1))
        quantiles = np.quantile(self.subsample, [0.05, 0.5, 0.95], axis=0)
        low, median, high = quantiles.astype(float).reshape(3, -1)
        return {"mean": mean, "sd": sd, "q05": low, "q50": median, "q95": high}


class Collector:
    """Holds the draws of one simulation of single claims, as its chunks arrive.

    Attributes:
        book: The book that was fitted.
        draws: The number of draws in all.
        coverages: The names along the cube's axis of coverages.
        segments: Each claim's segment, as a categorical. None if no segments were asked for.
        layer: The retention and limit that were asked for, or None.
        period_ends: The ends of the cube's periods, in the book's days.
        reducers: What a simulator must add every payment to: one for the whole reserve, then one for the window and
            one for the layer if those were asked for.
    """

    def __init__(self, book: Portfolio, request: Request, names: tuple[str, ...] = ()) -> None:
        """Choose the periods, and make room for the draws.

        Args:
            book: The book that was fitted.
            request: The number of draws, and any window, layer and segment.
            names: The model's coverages. By default they are the book's.

        Raises:
            InputError: The draws would not fit in memory, or the window or the segment is not valid for this book.
        """
        self.book = book
        self.draws = int(request.draws)
        self.coverages = names or coverages(book).names
        self.segments = None if request.segment is None else segment_values(book, request.segment)
        self.layer = request.layer
        self.period_ends = period_ends(book, self._cells_per_period())

        shape = _CubeShape(
            draws=self.draws,
            statuses=len(STATUSES),
            origins=len(book.origins),
            coverages=len(self.coverages),
            periods=len(self.period_ends),
        )
        n_open = int(book.is_open.sum())
        whole = self._whole_reducer(shape, n_open)
        reducers = {"whole": whole}
        window_end = request.window_end(book)
        if window_end is not None:
            reducers["window"] = replace(whole, until=np.float64(window_end - book.valuation))
        if self.layer is not None:
            reducers["ceded"] = replace(whole, layer=np.array(self.layer, float))
        self.reducers = tuple(reducers.values())

        self._reduced_parts = tuple(reducers)
        self._tallies = {part: _Tally(reducer, shape, n_open) for part, reducer in reducers.items()}
        if self.layer is not None:
            self._tallies["net"] = _Tally(whole, shape, n_open)  # it is the whole less the ceded, and needs no reducer

    @property
    def _n_segments(self) -> int:
        return 0 if self.segments is None else len(self.segments.cat.categories)

    @property
    def _dates_segments(self) -> bool:
        return 0 < self._n_segments <= DATED_SEGMENTS

    def _cells_per_period(self) -> int:
        """What one period adds to the cube or to the segments, whichever is the larger."""
        cells = len(STATUSES) * len(self.book.origins) * len(self.coverages)
        if self._dates_segments:
            cells = max(cells, SEGMENT_STATUSES * self._n_segments)
        return self.draws * cells

    def _whole_reducer(self, shape: _CubeShape, n_open: int) -> Reducer:
        """Make the reducer that keeps every payment."""
        book = self.book
        days = np.arange(366 * YEARS_AHEAD)
        last_days = np.ceil(self.period_ends[:-1] - book.valuation - ROUNDING_DAYS)
        period_of_day = np.searchsorted(last_days, days).astype(np.int32)
        growth = None
        if book.inflation is not None:
            growth = book.inflation.future.growth(days / book.calendar.days_per_year)

        periods = _padded(shape.periods)
        segment_periods = periods if self._dates_segments else 1
        segment = None
        if self.segments is not None:
            segment = by_claim(self.segments.cat.codes.to_numpy(np.int32))
        slots = claim_slots(n_open)
        return Reducer(
            cube_shape=(shape.statuses, _padded(shape.origins), shape.coverages, periods),
            slots=slots,
            segments=(self._n_segments, segment_periods),
            period_of_day=period_of_day,
            slot=by_claim(_slot_of_claim(book.is_open, slots)),
            segment=segment,
            growth=growth,
        )

    def collect(self, first: int, count: int, totals: tuple[Totals, ...]) -> None:
        """Take in one chunk of draws.

        Args:
            first: The number of the chunk's first draw.
            count: How many of its draws are wanted. Any more are padding.
            totals: What each of ``reducers`` has summed, as NumPy arrays.
        """
        by_part = dict(zip(self._reduced_parts, totals, strict=True))
        if self.layer is not None:
            by_part["net"] = Totals(*map(np.subtract, by_part["whole"], by_part["ceded"]))
        for part, tally in self._tallies.items():
            tally.collect(first, count, by_part[part])

    @property
    def totals(self) -> Floats:
        """The whole reserve in each draw. A draw that is not collected yet has zero."""
        return self._tallies["whole"].cube.reshape(self.draws, -1).sum(axis=1)

    @property
    def mean(self) -> float:
        """The mean of the whole reserve, once every draw is collected."""
        return float(self._tallies["whole"].cube.sum() / self.draws)

    def _open_claims(self) -> pd.DataFrame:
        """What the book knows of each open claim."""
        book = self.book
        claims = book.tables.claims[book.is_open]
        table = {
            "claim_id": claims["claim_id"].to_numpy(),
            "origin": book.calendar.year(claims["occurrence"]),
            "paid_to_date": book.nominal.paid[book.is_open],
        }
        if len(book.tables.incurred):
            table["case_reserve"] = book.case_reserve[book.is_open]
        return pd.DataFrame(table)

    def _contexts(self) -> dict[str, Context]:
        """The context of each part. What is paid already is divided between ceded and net, as the future is."""
        whole = context(self.book, self.coverages, self.period_ends, self.segments, self.layer)
        contexts = {"whole": whole, "window": whole.for_part()}
        if self.layer is not None:
            codes = None if self.segments is None else self.segments.cat.codes.to_numpy()
            ceded = known_amounts(self.book, whole.labels, codes, self.layer)
            net = {by: whole.known[by] - ceded[by] for by in ceded}
            contexts["ceded"] = whole.for_part(ceded, part="ceded")
            contexts["net"] = whole.for_part(net, part="net")
        return contexts

    def reserve(self, provenance: Provenance, ibnr_count: Floats | None) -> Reserve:
        """Make the reserve, once every draw is collected.

        Args:
            provenance: The fit's, with what the simulation adds to it.
            ibnr_count: The number of unreported claims in each draw. None where the model cannot give them.

        Returns:
            The whole reserve, with its window and its ceded and net parts if those were asked for.
        """
        open_claims = self._open_claims()
        contexts = self._contexts()
        parts = {}
        for part, tally in self._tallies.items():
            claims = open_claims.assign(**tally.claim_figures())
            parts[part] = Reserve(
                provenance=provenance,
                context=contexts[part],
                cube=tally.cube,
                claims=claims,
                ibnr_count=ibnr_count,
                segments=None if self.segments is None else tally.segments,
                claim_draws=tally.subsample,
                process_variance=float(tally.contrast.var(ddof=1)),
                open_total=tally.open_total,
            )
        return replace(parts["whole"], window=parts.get("window"), ceded=parts.get("ceded"), net=parts.get("net"))
