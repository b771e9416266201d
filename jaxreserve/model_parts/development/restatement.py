"""A book's past as it would have been at today's prices and today's pace of settlement.

The pace is taken out of the dates as prices are out of the amounts: time is counted back from the valuation in ticks of
work, each as much as a tick does today. A factor on the hazards would not do on a loss run, where a claim may pay in
every tick whatever the pace, and it is the amounts in a tick that change. Moving the events keeps each claim's total
and its life in work, on any clock.
"""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.calendar.effects import CalendarEffects, years_before_end
from jaxreserve.model_parts.calendar.function import CalendarFunction
from jaxreserve.model_parts.development.events import Events, effective
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.seeds import Fixed


def over_today(function: CalendarFunction | None, book: Portfolio, days: Floats) -> Floats:
    """Return a function's estimate on some days, over that at the end of the last tick, where a simulation starts."""
    if function is None:
        return np.ones(len(days))
    today = book.clock.ends[book.clock.now]
    levels = function.levels(years_before_end(book, np.append(days, today)))
    return levels[:-1] / levels[-1]


class Restatement(NamedTuple):
    """What the calendar has done in each tick up to the valuation.

    Attributes:
        prices: By tick, the level of prices over today's.
        work_since: By tick, the ticks of work from its end to the valuation.
        rounding: By claim, a uniform number that rounds its times to whole ticks without bias.
    """

    prices: Floats
    work_since: Floats
    rounding: Floats

    @classmethod
    def of(cls, book: Portfolio, effects: CalendarEffects) -> "Restatement":
        """Read the estimates at the middle of each tick. With no functions, nothing is restated."""
        clock = book.clock
        middles = clock.ends[: clock.now + 1] - clock.days_per_tick / 2
        work_done = np.cumsum(over_today(effects.pace, book, middles))
        return cls(
            prices=over_today(effects.prices, book, middles),
            work_since=work_done[-1] - work_done,
            rounding=Fixed.WORK_TICKS.generator().random(len(book)),
        )

    def tick(self, claim: Ints | slice, tick: Ints | int) -> Ints:
        """Return the ticks of work in which these claims' past ticks end. The valuation keeps its own."""
        now = len(self.work_since) - 1
        return now - (self.work_since[tick] + self.rounding[claim]).astype(np.int32)

    def events(self, net: Events) -> Events:
        """Restate events that are net of recoveries, and merge those of a claim that come to share a tick."""
        tick = self.tick(net.claim, net.tick)
        is_first = (np.diff(net.claim, prepend=-1) != 0) | (tick != np.roll(tick, 1))
        is_last = np.roll(is_first, -1)
        merged = np.cumsum(is_first) - 1
        restated = Events(
            claim=net.claim[is_last],
            tick=tick[is_last],
            amount=np.bincount(merged, net.amount / self.prices[net.tick]).astype(float),
            spent=np.bincount(merged, net.spent).astype(float),
            closed=net.closed[is_last],
        )
        return effective(restated)
