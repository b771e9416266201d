"""Counts of reports by time of occurrence and band of delay, from which the speed of reporting is estimated."""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.calendar.prior import MOST_RIVALLED_PERIODS
from jaxreserve.model_parts.states import EARLY_REPORTS
from jaxreserve.model_parts.unreported.arrivals import CALENDAR_POWER, Arrivals
from jaxreserve.model_parts.unreported.speed import HALF_TICK, period_of

# The first band, as a share of the mean delay. Whether a claim takes one day or three says little of the late claims
# that make up the reserve, so it is not allowed to count.
FIRST_BAND = 0.25
BAND_GROWTH = 1.2  # each later band ends this many times as late as the one before
FEWEST_PERIODS = 3  # with fewer, a change of speed cannot be told from the shape of the delay


class ReportCounts(NamedTuple):
    """A triangle of counts, whose rows are buckets of occurrence. Times are in ticks from the end of the data.

    Its cells are listed row by row, and each begins where the one before it in its row ends.

    Attributes:
        edges: Where the periods of the speed begin, and the last ends.
        occurred: By row, the time of its middle.
        exposure: (delays, rows). The exposure to occurrence.
        row: By cell, its row.
        until: By cell, the ticks from occurrence to its end. A row's last cell ends with the data.
        counts: (delays, cells). The claims that were reported.
    """

    edges: Floats
    occurred: Floats
    exposure: Floats
    row: Ints
    until: Floats
    counts: Floats

    @property
    def periods(self) -> int:
        """Their number."""
        return len(self.edges) - 1

    @property
    def period(self) -> Ints:
        """By row, its period."""
        return period_of(self.edges, self.occurred)

    @property
    def last_cells(self) -> Ints:
        """By row, its last cell."""
        return np.cumsum(np.bincount(self.row)) - 1

    @property
    def claims_by_period(self) -> Floats:
        """The reported claims that occurred in each period."""
        return np.bincount(self.period[self.row], self.counts.sum(axis=0), self.periods).astype(float)

    def ticks_at_each_speed(self, by_occurrence: bool) -> Floats:
        """Return (cells, periods): how much of the wait up to each cell's end passes at each period's speed."""
        if by_occurrence:
            return np.eye(self.periods)[self.period[self.row]] * self.until[:, None]
        return np.diff(np.clip(self.edges - self.occurred[self.row, None], 0, self.until[:, None]), axis=1)


def _period_edges(bounds: Ints) -> Floats:
    """Choose among the buckets' bounds, so that periods narrow towards the end of the data."""
    wanted = bounds[0] * np.linspace(0, 1, MOST_RIVALLED_PERIODS + 1) ** CALENDAR_POWER
    nearest = np.abs(bounds - wanted[:, None]).argmin(axis=1)
    return np.unique(bounds[nearest]).astype(float)


def _band_ends(delay: Ints, span: int) -> Ints:
    """The least delay, in ticks, that is beyond each band."""
    first = max(FIRST_BAND * delay.mean(), 1.0)
    powers = np.arange(np.log(span / first) / np.log(BAND_GROWTH))
    return np.unique(np.round(first * BAND_GROWTH**powers)).astype(int)


def count_reports(arrivals: Arrivals) -> ReportCounts | None:
    """Tabulate a book's reports, or return None if it spans too few periods to show a change of speed.

    Claims that occurred before the first reports are left out. An extract may begin at some date of report, and it
    then holds only the slow ones among them.
    """
    end = arrivals.clock.now + 1
    occurred = -arrivals.elapsed
    first_reports = np.quantile(occurred + arrivals.delay_of_claim, EARLY_REPORTS, method="lower")
    kept = np.flatnonzero((arrivals.buckets - end >= first_reports) & (arrivals.buckets <= end))
    bounds = arrivals.buckets[kept] - end
    claims = np.flatnonzero((occurred >= bounds[0]) & (occurred < 0)) if len(bounds) > FEWEST_PERIODS else kept[:0]
    if not len(claims):
        return None
    middle = (bounds[:-1] + bounds[1:]) / 2
    delay = arrivals.delay_of_claim[claims]

    # A row has the bands that all its claims have had time for, and one more cell up to the end of the data.
    band_ends = _band_ends(delay, -bounds[0])
    whole_bands = np.searchsorted(band_ends, 1 - bounds[1:])
    row = np.repeat(np.arange(len(middle)), whole_bands + 1)
    first_cell = np.searchsorted(row, np.arange(len(middle)))
    band = np.arange(len(row)) - first_cell[row]
    until = np.where(band < whole_bands[row], np.append(band_ends, 0)[band] - HALF_TICK, -middle[row])

    claim_row = np.searchsorted(bounds, occurred[claims], "right") - 1
    claim_band = np.minimum(np.searchsorted(band_ends, delay, "right"), whole_bands[claim_row])
    has_delay = np.eye(len(arrivals.components.strata) - 1)[arrivals.delay_of_group]
    place = arrivals.delay_number[claims] * len(row) + first_cell[claim_row] + claim_band
    counts = np.bincount(place, minlength=has_delay.shape[1] * len(row)).reshape(-1, len(row))
    exposure = has_delay.T @ arrivals.groups.exposure[:, kept[:-1]]
    return ReportCounts(_period_edges(bounds), middle, exposure, row, until, counts.astype(float))
