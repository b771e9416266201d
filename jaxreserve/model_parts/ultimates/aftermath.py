"""What closed claims go on to pay: a hazard by the time since closing, and amounts drawn from the book's own."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.intensities.grids import ticks_waited
from jaxreserve.model_parts.ultimates.files import DUST, Files
from jaxreserve.reserve.reducers import REOPENED, Payments

FEWEST_EVENTS = 3


@dataclass(frozen=True)
class Aftermath:
    """A claim has at most one such event, which stands for all that it pays after its first closing."""

    files: Files
    edges: Floats  # of bands of ticks since the closing; the last ends the longest wait seen
    events: Floats  # by band
    exposure: Floats
    marks: Floats  # (events, coverages)
    claims: NDArray[np.intp]  # those still at risk, the latest closed first
    waited: NDArray[np.int64]

    @classmethod
    def of(cls, files: Files) -> "Aftermath | None":
        book, clock, ledger = files.book, files.book.clock, files.ledger
        statuses, never = book.tables.statuses, len(clock.ends)
        whose, tick = statuses["claim"].to_numpy(), np.minimum(clock.tick(statuses["time"]), clock.now)
        closed, again, closings = np.full(len(book), never), np.full(len(book), never), statuses["closed"].to_numpy()
        np.minimum.at(closed, whose[closings], tick[closings])
        if book.evaluations is not None:
            closed = np.maximum(closed, clock.tick(book.evaluations[0]))
        claim, paid_at = files.claim[ledger.file], np.minimum(clock.tick(ledger.time), clock.now)
        later, reopens = (paid_at > closed[claim]) & (ledger.amount != 0), ~closings & (tick > closed[whose])
        np.minimum.at(again, np.append(claim[later], whose[reopens]), np.append(paid_at[later], tick[reopens]))
        finished = (again < never) & ~book.is_open
        marks = np.zeros((len(book), len(files.coverages)))
        np.add.at(marks, (claim[later], ledger.coverage[later]), ledger.amount[later])
        if not files.has_histories or (np.abs(marks[finished]) > DUST).any(axis=1).sum() < FEWEST_EVENTS:
            return None

        waits, watched = (again - closed)[again < never], (np.minimum(again, clock.now) - closed)[closed < never]
        edges = np.unique(np.append(0, np.quantile(waits, [0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 1], method="higher"))) * 1.0
        events = np.bincount(np.searchsorted(edges, waits) - 1, minlength=len(edges) - 1)
        lengths, counts = np.unique(watched, return_counts=True)
        at_risk = np.flatnonzero(~book.is_open & (again == never) & (clock.now - closed < edges[-1]))
        at_risk = at_risk[np.argsort(-closed[at_risk], kind="stable")]
        exposure = counts @ ticks_waited(edges, lengths)[:, : len(events)] - events / 2
        return cls(files, edges, events.astype(float), exposure, marks[finished], at_risk, clock.now - closed[at_risk])

    def draw(self, rng: np.random.Generator, draws: int) -> Payments:
        """By thinning: points fall evenly on claims and bands, and stay if they are the claim's first from now."""
        book, widths = self.files.book, np.diff(self.edges)
        hazard = rng.gamma(self.events, size=(draws, len(widths))) / self.exposure
        eligible = np.searchsorted(self.waited, self.edges[1:])
        points = rng.poisson(hazard * widths * eligible)
        draw, band = np.unravel_index(np.repeat(np.arange(points.size), points.ravel()), points.shape)
        member, wait = rng.integers(eligible[band]), self.edges[band] + widths[band] * rng.random(len(band))
        order = np.argsort(wait, kind="stable")
        order = order[wait[order] > self.waited[member[order]]]
        first = order[np.unique((draw * len(self.claims) + member)[order], return_index=True)[1]]
        claim, ahead = self.claims[member[first]], np.ceil(wait - self.waited[member]).astype(int)[first]
        marks = self.marks[rng.integers(len(self.marks), size=len(claim))]
        before = book.paid[claim, None] / self.files.money + np.cumsum(marks, axis=1) - marks
        row, coverage = np.nonzero(marks)
        days = book.clock.ends[np.minimum(book.clock.now + ahead, len(book.clock.ends) - 1)] - book.valuation
        origin = book.origin_of(book.tables.claims["occurrence"].to_numpy()[claim])
        labels = (draw[first][row], claim[row], np.full(len(row), REOPENED), origin[row], coverage)
        figures = (days[row], marks[row, coverage], before[row, coverage])
        return Payments._make([*(own.astype(np.int32) for own in labels), *figures])
