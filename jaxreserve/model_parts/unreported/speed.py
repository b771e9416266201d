"""The speed of reporting, and delays restated at today's speed.

A claim is reported once it has made enough *progress*, which is time multiplied by the speed. How much is enough has
one distribution for all years. Times here are in ticks from the end of the data, and so are negative in the past. A
claim is taken to occur in the middle of its tick.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.calendar.function import CalendarFunction
from jaxreserve.records import stored_as

HALF_TICK = 0.5
_FOR_EVER = 1e7  # ticks, for which the first and the last period's speeds go on
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # the fractions of its multiples spread evenly, however few are taken


def period_of(edges: Floats, times: Floats) -> Ints:
    """Return the period of each time. One that is outside them all takes the nearest."""
    return np.searchsorted(edges[1:-1], times, "right")


def _on_clock(progress: Floats) -> Floats:
    """Count from the start of the tick of occurrence, as the sweep does, and not from its middle."""
    return np.minimum(2 * progress, progress + HALF_TICK)


def _even_shares(elapsed: Ints, delay: Ints) -> Floats:
    """Give each claim a number between 0 and 1, so that those of like claims spread evenly."""
    shares = np.empty(len(delay))
    shares[np.lexsort([elapsed, delay])] = (np.arange(1, len(delay) + 1) * _GOLDEN_RATIO) % 1
    return shares


@stored_as("reporting speed")
class ReportingSpeed(NamedTuple):
    """The posterior of the speed of reporting, with what is needed to restate a book at its estimate.

    Its methods take ``elapsed``, the ticks from the start of a claim's tick of occurrence to the end of the data.

    Attributes:
        function: The draws of the speed. Higher is faster.
        by_occurrence: Whether a claim keeps the speed of the day on which it occurred. Otherwise all waiting claims
            move at the speed of the day.
        edges: Where the periods begin, and the last ends.
        level: By period, the estimate, which is 1 in the last.
        grid: Amounts of progress, ascending from zero.
        integrated_hazard: (delays, grid). That of a report, which places claims within their ticks.
        count_factors: (draws, buckets). A draw's unreported claims, over those at the estimate.
        errors: By draw, how far today's log speed is above the estimate.
    """

    function: CalendarFunction
    by_occurrence: bool
    edges: Floats
    level: Floats
    grid: Floats
    integrated_hazard: Floats
    count_factors: Floats
    errors: Floats

    def _progress(self, elapsed: Floats | Ints, ticks: Floats) -> Floats:
        """The progress that claims make in so many ticks from their occurrence."""
        occurred = HALF_TICK - elapsed.astype(float)
        if self.by_occurrence:
            return ticks * self.level[period_of(self.edges, occurred)]
        edges = np.concatenate([[-_FOR_EVER], self.edges[1:-1], [_FOR_EVER]])
        running = np.append(0, np.cumsum(np.diff(edges) * self.level))
        return np.interp(occurred + ticks, edges, running) - np.interp(occurred, edges, running)

    def waited(self, elapsed: Floats | Ints) -> Floats:
        """Restate how long unreported claims have waited, in ticks at today's speed."""
        return _on_clock(self._progress(elapsed, np.maximum(elapsed - HALF_TICK, 0)))

    def mean_during(self, elapsed: Ints, delay: Ints) -> Floats:
        """Return the mean speed at which each claim moved to its report, so many ticks after its occurrence."""
        ticks = delay.astype(float) + HALF_TICK
        return self._progress(elapsed, ticks) / ticks

    def to_come(self, elapsed: Ints) -> Floats:
        """Return the speed, over today's, at which unreported claims go on."""
        if self.by_occurrence:
            return self.level[period_of(self.edges, HALF_TICK - elapsed.astype(float))]
        return np.ones(len(elapsed))

    def restated(self, elapsed: Ints, delay: Ints, delay_number: Ints) -> NDArray[np.int32]:
        """Restate reported claims' delays, in whole ticks at today's speed.

        A restated tick may straddle two of today's. Its claims are shared between them as the fitted hazard has it,
        which matters when ticks are as long as delays are.

        Args:
            elapsed: By claim, the ticks since its occurrence.
            delay: Its delay, in ticks.
            delay_number: Which distribution of delays it follows.
        """
        least = self._progress(elapsed, np.maximum(delay - HALF_TICK, 0))
        most = self._progress(elapsed, delay.astype(float) + HALF_TICK)
        progress = np.empty(len(delay))
        for number, integral in enumerate(self.integrated_hazard):
            claims = np.flatnonzero(delay_number == number)
            start = np.interp(least[claims], self.grid, integral)
            chance_within = -np.expm1(start - np.interp(most[claims], self.grid, integral))
            share = _even_shares(elapsed[claims], delay[claims])
            progress[claims] = np.interp(start - np.log1p(-share * chance_within), integral, self.grid)
        return _on_clock(np.clip(progress, least, most)).astype(np.int32)
