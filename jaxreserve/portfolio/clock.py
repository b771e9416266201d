"""The moments at which a book can show that something has happened: days, month ends, evaluations."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxreserve.arrays import Floats
from jaxreserve.portfolio.calendar import Calendar, Times, add_months, month_number, month_start

YEARS_AHEAD = 100  # that a clock runs on past its last observation, which is longer than any claim lives
SHORTEST_MONTH = 28  # days

_FEWEST_STAMPS = 3  # with fewer distinct dates, a pattern among them is chance
_ROUNDING = 1e-9  # days; a time this near the end of a tick lies within it
_SPARE_TICKS = 2  # at each end of a clock, since months differ in length
_SHORTEST_TICK = 0.75  # of the usual one, among uneven evaluations
_SHORTEST_LAST_TICK = 0.4  # likewise, for the tick that must end on the last evaluation


@dataclass(frozen=True)
class Clock:
    """A division of time into ticks, within which a book cannot tell when things happened.

    Tick ``k`` holds what happens after ``ends[k - 1]``, up to and including ``ends[k]``.

    Attributes:
        ends: The end of each tick in days, from before the first occurrence to ``YEARS_AHEAD`` years from now.
        now: The last tick that has been observed.
        regular: Whether past ticks are as long as those to come.
    """

    ends: Times
    now: int
    regular: bool = True

    @property
    def days_per_tick(self) -> float:
        """The mean length of the ticks to come, in days."""
        days_ahead = self.ends[-1] - self.ends[self.now]
        ticks_ahead = len(self.ends) - 1 - self.now
        return float(days_ahead / ticks_ahead)

    def tick(self, times: ArrayLike) -> NDArray[np.int32]:
        """Give the tick that holds each time in days. A time beyond the clock falls in its first or last tick."""
        days = np.asarray(times)
        if self.days_per_tick == 1 and self.regular:  # arithmetic is quicker than a search
            ticks = np.maximum(np.ceil(days - self.ends[0] - _ROUNDING), 0)
        else:
            ticks = np.searchsorted(self.ends, days - _ROUNDING)
        return np.minimum(ticks, len(self.ends) - 1).astype(np.int32)


class Stamping(NamedTuple):
    """Whether dates stand for whole periods, by all being the first, or all the last, day of a month.

    Attributes:
        months: The months in such a period, or 0 if the dates are not of this kind.
        at_start: Whether they are all first days.
    """

    months: int
    at_start: bool


class _Pace(NamedTuple):
    """The length of a tick, in calendar months or in days."""

    step: float
    in_months: bool


def _lattice(calendar: Calendar, anchor: float, pace: _Pace, first: float, until: float) -> Clock:
    """Lay even ticks through ``anchor``, from before ``first`` to far past ``until``."""
    days_per_step = calendar.days_per_year / 12 if pace.in_months else 1
    days_per_tick = pace.step * days_per_step
    days_ahead = until - anchor + YEARS_AHEAD * calendar.days_per_year
    first_tick = np.floor((first - anchor) / days_per_tick) - _SPARE_TICKS
    offsets = np.arange(first_tick, days_ahead / days_per_tick + _SPARE_TICKS) * pace.step
    ends = add_months(anchor, offsets.astype(np.int64)) if pace.in_months else anchor + offsets
    now = int(np.searchsorted(ends, until + _ROUNDING)) - 1
    return Clock(ends, now)


def stamping(calendar: Calendar, times: Times) -> Stamping:
    """Find whether dates, given in days, stand for whole periods of months. Numeric times never do."""
    stamps = np.unique(times)
    if calendar.unit or len(stamps) < _FEWEST_STAMPS:
        return Stamping(months=0, at_start=False)
    months = month_number(stamps)
    at_start = bool((stamps == month_start(months)).all())
    at_end = (stamps == month_start(months + 1) - 1).all()
    if not (at_start or at_end):
        return Stamping(months=0, at_start=False)
    return Stamping(months=int(np.gcd.reduce(np.diff(months))), at_start=at_start)


def clock_of_events(calendar: Calendar, times: Times, first: float, until: float) -> Clock:
    """Make the clock that dated events keep.

    Args:
        calendar: The book's calendar.
        times: When the events happened, in days.
        first: The earliest time that the clock must cover.
        until: The last time that has been observed.

    Returns:
        A daily clock, unless every time is a whole unit, or the first or the last day of a month.
    """
    stamps = np.unique(times)
    if calendar.unit and len(stamps) >= _FEWEST_STAMPS and (stamps % calendar.days_per_unit == 0).all():
        return _lattice(calendar, stamps[-1], _Pace(calendar.days_per_unit, in_months=False), first, until)
    months = stamping(calendar, stamps).months
    if months:
        return _lattice(calendar, stamps[-1], _Pace(months, in_months=True), first, until)
    return _lattice(calendar, until, _Pace(1, in_months=False), first, until)


def _clock_at_pace(calendar: Calendar, evaluations: Times, pace: _Pace, first: float) -> Clock | None:
    """Make an even clock, if each of its ticks among the evaluations ends within a tenth of a tick of one."""
    last = evaluations[-1]
    clock = _lattice(calendar, last, pace, first, last)
    slack = clock.days_per_tick / 10
    inside = np.flatnonzero((clock.ends >= evaluations[0] - slack) & (clock.ends <= last + slack))
    distance = np.abs(clock.ends[inside, None] - evaluations)
    if not (distance.min(axis=1) <= slack).all():
        return None
    clock.ends[inside] = evaluations[distance.argmin(axis=1)]
    return clock


def _uneven_clock(calendar: Calendar, evaluations: Times, pace: _Pace, first: float) -> Clock:
    """Make a clock of the evaluations that come nearest to keeping a pace, with even ticks on either side."""
    last = evaluations[-1]
    before = _lattice(calendar, evaluations[0], pace, first, evaluations[0])
    after = _lattice(calendar, last, pace, first, last)
    kept = [evaluations[0]]
    for evaluation in evaluations[1:-1]:
        clear_of_previous = evaluation - kept[-1] > _SHORTEST_TICK * after.days_per_tick
        clear_of_last = last - evaluation > _SHORTEST_LAST_TICK * after.days_per_tick
        if clear_of_previous and clear_of_last:
            kept.append(evaluation)
    past = np.concatenate([before.ends[: before.now], kept])
    ends = np.append(past, after.ends[after.now :])
    return Clock(ends, now=len(past), regular=False)


def _usual_step(steps: Floats) -> float:
    """Give the median step, weighted by the time that each covers."""
    ascending = np.sort(steps)
    return ascending[np.searchsorted(np.cumsum(ascending), steps.sum() / 2)]


def clock_of_evaluations(calendar: Calendar, evaluations: Times, first: float) -> Clock:
    """Make a clock whose ticks end on a loss run's evaluations.

    Args:
        calendar: The book's calendar.
        evaluations: Two or more times in days, ascending. The last is the clock's ``now``.
        first: The earliest time that the clock must cover.

    Returns:
        The clock. Evaluations that became more frequent are taken at the pace that they all share. If no pace fits,
        the usual one is taken, and the clock is not ``regular``.
    """
    steps = np.diff(evaluations)
    in_months = bool(not calendar.unit and np.median(steps) >= SHORTEST_MONTH)
    if in_months:
        steps = np.maximum(np.round(steps / (calendar.days_per_year / 12)), 1)
    for step in np.unique(steps):
        clock = _clock_at_pace(calendar, evaluations, _Pace(step, in_months), first)
        if clock is not None:
            return clock
    return _uneven_clock(calendar, evaluations, _Pace(_usual_step(steps), in_months), first)
