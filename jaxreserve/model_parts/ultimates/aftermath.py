"""What closed claims go on to pay: a hazard by the time since closing, and amounts drawn from the book's own."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.intensities.grids import ticks_waited
from jaxreserve.model_parts.ultimates.files import DUST, Files
from jaxreserve.reserve.reducers import REOPENED, Payments

FEWEST_EVENTS = 3  # that paid and have closed again: with fewer, closed claims are taken to pay nothing
_BAND_SHARES = (0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 1)  # the quantiles of the observed waits at which bands end


class _Sequels(NamedTuple):
    """What followed each claim's first closing. The tick of what has not happened is past the clock's end."""

    closed: Ints  # the tick of that closing
    resumed: Ints  # the first later tick in which the claim paid or reopened
    amounts: Floats  # (claims, coverages): all that it paid after the closing


def _sequels(files: Files, never: int) -> _Sequels:
    """Follow each claim beyond its first closing."""
    book = files.book
    clock = book.clock
    statuses = book.tables.statuses
    status_claim = statuses["claim"].to_numpy()
    status_tick = np.minimum(clock.tick(statuses["time"]), clock.now)
    is_closing = statuses["closed"].to_numpy()
    closed = np.full(len(book), never)
    np.minimum.at(closed, status_claim[is_closing], status_tick[is_closing])
    if book.evaluations is not None:  # a loss run shows nothing before its first evaluation
        closed = np.maximum(closed, clock.tick(book.evaluations[0]))

    ledger = files.ledger
    payment_claim = files.claim[ledger.file]
    payment_tick = np.minimum(clock.tick(ledger.time), clock.now)
    is_late = (payment_tick > closed[payment_claim]) & (ledger.amount != 0)
    is_reopening = ~is_closing & (status_tick > closed[status_claim])
    resumed = np.full(len(book), never)
    np.minimum.at(resumed, payment_claim[is_late], payment_tick[is_late])
    np.minimum.at(resumed, status_claim[is_reopening], status_tick[is_reopening])

    amounts = np.zeros((len(book), len(files.coverages)))
    np.add.at(amounts, (payment_claim[is_late], ledger.coverage[is_late]), ledger.amount[is_late])
    return _Sequels(closed=closed, resumed=resumed, amounts=amounts)


class _Events(NamedTuple):
    """Simulated events, in order of their draws."""

    draw: Ints
    claim: Ints
    ticks_ahead: Ints  # from the valuation


@dataclass(frozen=True)
class Aftermath:
    """The hazard and the amounts of payments after closing.

    A claim has at most one such event, which stands for all that it pays after its first closing.

    Attributes:
        files: The book's files.
        edges: The edges of bands of ticks since the closing. The last is the longest wait seen.
        events: The number of events seen in each band.
        exposure: The ticks that claims were at risk in each band.
        marks: What claims that have closed again paid after their first closings, as (events, coverages).
        claims: The rows of the claims that are still at risk, the latest closed first.
        waited: The ticks since each of those closed.
    """

    files: Files
    edges: Floats
    events: Floats
    exposure: Floats
    marks: Floats
    claims: Ints
    waited: Ints

    @classmethod
    def of(cls, files: Files) -> "Aftermath | None":
        """Learn what follows a closing, or return None if the book shows too little of it."""
        if not files.has_histories:
            return None
        book = files.book
        now = book.clock.now
        never = len(book.clock.ends)
        closed, resumed, amounts = _sequels(files, never)
        has_resumed = resumed < never
        marks = amounts[has_resumed & ~book.is_open]
        if (np.abs(marks) > DUST).any(axis=1).sum() < FEWEST_EVENTS:
            return None

        waits = (resumed - closed)[has_resumed]
        band_ends = np.quantile(waits, _BAND_SHARES, method="higher")
        edges = np.unique(np.append(0, band_ends)).astype(float)
        bands = len(edges) - 1
        events = np.bincount(np.searchsorted(edges, waits) - 1, minlength=bands)

        # On average an event comes halfway through its tick.
        watched = (np.minimum(resumed, now) - closed)[closed < never]
        lengths, counts = np.unique(watched, return_counts=True)
        exposure = counts @ ticks_waited(edges, lengths)[:, :bands] - events / 2

        at_risk = np.flatnonzero(~book.is_open & ~has_resumed & (now - closed < edges[-1]))
        at_risk = at_risk[np.argsort(-closed[at_risk], kind="stable")]
        return cls(
            files=files,
            edges=edges,
            events=events.astype(float),
            exposure=exposure,
            marks=marks,
            claims=at_risk,
            waited=now - closed[at_risk],
        )

    def _draw_events(self, rng: np.random.Generator, draws: int) -> _Events:
        """Draw by thinning: points fall evenly on claims and bands, and each claim keeps its first to come."""
        widths = np.diff(self.edges)
        hazard = rng.gamma(self.events, size=(draws, len(widths))) / self.exposure  # from its posterior, by draw
        eligible = np.searchsorted(self.waited, self.edges[1:])  # the claims that have not yet passed each band
        counts = rng.poisson(hazard * widths * eligible)
        cell_of_point = np.repeat(np.arange(counts.size), counts.ravel())
        draw, band = np.unravel_index(cell_of_point, counts.shape)
        member = rng.integers(eligible[band])
        wait = self.edges[band] + widths[band] * rng.random(len(band))

        order = np.argsort(wait, kind="stable")
        to_come = order[wait[order] > self.waited[member[order]]]
        draw_and_member = draw * len(self.claims) + member
        _, soonest = np.unique(draw_and_member[to_come], return_index=True)
        kept = to_come[soonest]
        ticks_ahead = np.ceil(wait[kept] - self.waited[member[kept]]).astype(int)
        return _Events(draw=draw[kept], claim=self.claims[member[kept]], ticks_ahead=ticks_ahead)

    def draw(self, rng: np.random.Generator, draws: int) -> Payments:
        """Draw what the book's closed claims go on to pay.

        Args:
            rng: The source of random numbers.
            draws: The number of futures, each with hazards of its own.

        Returns:
            A row for each event and each coverage that it pays, in order of draw, in the files' unit of money.
        """
        book = self.files.book
        clock = book.clock
        draw, claim, ticks_ahead = self._draw_events(rng, draws)
        marks = self.marks[rng.integers(len(self.marks), size=len(claim))]
        before = book.paid[claim, None] / self.files.money + np.cumsum(marks, axis=1) - marks
        tick = np.minimum(clock.now + ticks_ahead, len(clock.ends) - 1)
        days = clock.ends[tick] - book.valuation
        origin = book.origin_of(book.tables.claims["occurrence"].to_numpy()[claim])

        event, coverage = np.nonzero(marks)

        def label(by_event: Ints) -> Ints:
            return by_event[event].astype(np.int32)

        status = np.full(len(event), REOPENED, np.int32)
        amount = marks[event, coverage]
        paid_before = before[event, coverage]
        return Payments(
            draw=label(draw),
            claim=label(claim),
            status=status,
            origin=label(origin),
            coverage=coverage.astype(np.int32),
            days=days[event],
            amount=amount,
            paid_before=paid_before,
        )
