"""What closed claims go on to pay: a hazard by the time since closing, and amounts copied from like claims."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.model_parts.ultimates.files import DUST, Files
from jaxreserve.model_parts.ultimates.precedents import Precedents, like_groups, pick_between, possible_amounts
from jaxreserve.model_parts.ultimates.prices import PricePath
from jaxreserve.reserve.reducers import REOPENED, Payments

FEWEST_EVENTS = 3  # that paid and have closed again: with fewer, closed claims are taken to pay nothing
# The quantiles of the observed waits at which bands end. Late bands each take half of what is left: one long band would
# carry the hazard of its start to its end, where the most claims are waiting.
_BAND_SHARES = (0.2, 0.4, 0.6, *(1 - 0.2 / 2**halvings for halvings in range(8)), 1)
_ROUNDS = 10  # of fitting the bands' hazards and the groups' factors in turn; they settle within a few


class _Sequels(NamedTuple):
    """What followed each claim's first closing. The tick of what has not happened is past the clock's end."""

    closed: Ints  # the tick of that closing
    resumed: Ints  # the first later tick in which the claim paid or reopened
    paid: Floats  # (claims, coverages): what it had paid by the closing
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

    def by_coverage(rows: Bools) -> Floats:
        sums = np.zeros((len(book), len(files.coverages)))
        np.add.at(sums, (payment_claim[rows], ledger.coverage[rows]), ledger.amount[rows])
        return np.where(np.abs(sums) > DUST, sums, 0.0)

    return _Sequels(closed=closed, resumed=resumed, paid=by_coverage(~is_late), amounts=by_coverage(is_late))


def _group_factors(band_events: Floats, group_events: Floats, exposure: Floats) -> Floats:
    """Fit each group's factor on the bands' hazards by maximum likelihood. ``exposure`` is by (group, band)."""
    factors = np.ones(len(group_events))
    for _ in range(_ROUNDS):
        hazard = band_events / (factors @ exposure)
        expected = exposure @ hazard
        factors = np.divide(group_events, expected, out=np.zeros_like(expected), where=expected > 0)
    return factors


class _Events(NamedTuple):
    """Simulated events, in order of their draws."""

    draw: Ints
    member: Ints  # the claim's place among those at risk
    ticks_ahead: Ints  # from the valuation


@dataclass(frozen=True)
class Aftermath:
    """The hazard and the amounts of payments after closing.

    A claim has at most one such event, which stands for all that it pays after its first closing. Its hazard is
    that of the band of time since then, times a factor for its group of like claims.

    Attributes:
        files: The book's files.
        edges: The edges of bands of ticks since the closing. The last is the longest wait seen.
        events: The number of events seen in each band.
        exposure: The ticks that claims were at risk in each band, each claim's times its group's factor.
        precedents: What claims that have closed again paid after their first closings.
        claims: The rows of the claims that are still at risk, the latest closed first.
        waited: The ticks since each of those closed.
        group: The group of each.
        proneness: The factor on the hazard of each.
    """

    files: Files
    edges: Floats
    events: Floats
    exposure: Floats
    precedents: Precedents
    claims: Ints
    waited: Ints
    group: Ints
    proneness: Floats

    @classmethod
    def of(cls, files: Files) -> "Aftermath | None":
        """Learn what follows a closing, or return None if the book shows too little of it."""
        if not files.has_histories:
            return None
        book = files.book
        now = book.clock.now
        never = len(book.clock.ends)
        closed, resumed, paid_by_coverage, amounts = _sequels(files, never)
        paid = np.maximum(paid_by_coverage.sum(axis=1), 0)
        amounts = possible_amounts(amounts, paid)
        has_resumed = resumed < never
        is_precedent = has_resumed & ~book.is_open
        if amounts[is_precedent].any(axis=1).sum() < FEWEST_EVENTS:
            return None

        waits = (resumed - closed)[has_resumed]
        band_ends = np.quantile(waits, _BAND_SHARES, method="higher")
        edges = np.unique(np.append(0, band_ends)).astype(float)
        bands = len(edges) - 1
        events = np.bincount(np.searchsorted(edges, waits) - 1, minlength=bands).astype(float)

        # On average an event comes halfway through its tick.
        watched = np.maximum(np.minimum(resumed, now) - closed, 0) - has_resumed / 2
        ticks_at_risk = np.clip(watched[:, None] - edges[:-1], 0, np.diff(edges))
        group = like_groups(paid_by_coverage, is_precedent)
        groups = group.max() + 1
        by_group = np.column_stack([np.bincount(group, ticks) for ticks in ticks_at_risk.T]).astype(float)
        factors = _group_factors(events, np.bincount(group, has_resumed).astype(float), by_group)
        exposure = factors @ by_group

        hazard_run = ticks_at_risk @ (events / exposure)
        precedents = Precedents.of(group, paid, amounts, hazard_run, is_precedent)
        proneness = (factors * precedents.mean_weights(groups))[group]
        at_risk = np.flatnonzero(~book.is_open & ~has_resumed & (now - closed < edges[-1]))
        at_risk = at_risk[np.argsort(-closed[at_risk], kind="stable")]
        return cls(
            files=files,
            edges=edges,
            events=events,
            exposure=exposure,
            precedents=precedents,
            claims=at_risk,
            waited=now - closed[at_risk],
            group=group[at_risk],
            proneness=proneness[at_risk],
        )

    def _draw_events(self, rng: np.random.Generator, draws: int) -> _Events:
        """Draw by thinning: points fall on claims and bands by hazard, and each claim keeps its first to come."""
        widths = np.diff(self.edges)
        hazard = rng.gamma(self.events, size=(draws, len(widths))) / self.exposure  # from its posterior, by draw
        eligible = np.searchsorted(self.waited, self.edges[1:])  # the claims that have not yet passed each band
        proneness = np.append(0, np.cumsum(self.proneness))[eligible]
        counts = rng.poisson(hazard * widths * proneness)
        cell_of_point = np.repeat(np.arange(counts.size), counts.ravel())
        draw, band = np.unravel_index(cell_of_point, counts.shape)
        member = pick_between(rng, self.proneness, np.zeros_like(band), eligible[band])
        wait = self.edges[band] + widths[band] * rng.random(len(band))

        order = np.argsort(wait, kind="stable")
        to_come = order[wait[order] > self.waited[member[order]]]
        draw_and_member = draw * len(self.claims) + member
        _, soonest = np.unique(draw_and_member[to_come], return_index=True)
        kept = to_come[soonest]
        ticks_ahead = np.ceil(wait[kept] - self.waited[member[kept]]).astype(int)
        return _Events(draw=draw[kept], member=member[kept], ticks_ahead=ticks_ahead)

    def draw(self, rng: np.random.Generator, draws: int, prices: PricePath | None = None) -> Payments:
        """Draw what the book's closed claims go on to pay.

        Args:
            rng: The source of random numbers.
            draws: The number of futures, each with hazards of its own.
            prices: Those of each future, if they are estimated. A net recovery is of past payments, and does not rise.

        Returns:
            A row for each event and each coverage that it pays, in order of draw, in the files' unit of money.
        """
        book = self.files.book
        clock = book.clock
        draw, member, ticks_ahead = self._draw_events(rng, draws)
        claim = self.claims[member]
        paid = book.paid[claim] / self.files.money
        marks = self.precedents.copied(rng, self.group[member], np.maximum(paid, 0))
        tick = np.minimum(clock.now + ticks_ahead, len(clock.ends) - 1)
        days = clock.ends[tick] - book.valuation
        if prices is not None:
            marks = marks * np.where(marks.sum(axis=1) > 0, prices.nearest(draw, days), 1.0)[:, None]
        before = paid[:, None] + np.cumsum(marks, axis=1) - marks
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
