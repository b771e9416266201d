"""The moments at which a book can show that something has happened: days, month ends, evaluations."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxreserve.portfolio.calendar import Calendar, Times, add_months, month_number, month_start

YEARS_AHEAD = 100
_FEWEST_STAMPS = 3  # with fewer distinct dates, a pattern among them is chance


@dataclass(frozen=True)
class Clock:
    """Tick ``k`` holds what happens after ``ends[k - 1]``, up to and including ``ends[k]``."""

    ends: Times
    now: int  # the last tick that has been observed

    @property
    def days_per_tick(self) -> float:
        return float((self.ends[-1] - self.ends[self.now]) / (len(self.ends) - 1 - self.now))

    def tick(self, times: ArrayLike) -> NDArray[np.int32]:
        if self.days_per_tick == 1:
            ticks = np.maximum(np.ceil(np.asarray(times) - self.ends[0] - 1e-9), 0)
        else:
            ticks = np.searchsorted(self.ends, np.asarray(times) - 1e-9)
        return np.minimum(ticks, len(self.ends) - 1).astype(np.int32)


def _lattice(calendar: Calendar, anchor: float, step: float, months: bool, first: float, until: float) -> Clock:
    """Ticks every ``step`` days or months through ``anchor``, from before ``first`` to far past ``until``."""
    days = step * (calendar.days_per_year / 12 if months else 1)
    ahead = until - anchor + YEARS_AHEAD * calendar.days_per_year
    steps = np.arange(np.floor((first - anchor) / days) - 2, ahead / days + 2) * step
    ends = add_months(anchor, steps.astype(np.int64)) if months else anchor + steps
    return Clock(ends, int(np.searchsorted(ends, until + 1e-9)) - 1)


def clock_of_events(calendar: Calendar, times: Times, first: float, until: float) -> Clock:
    """Daily, unless every time is a whole unit, or the first or the last day of a month."""
    stamps = np.unique(times)
    if len(stamps) >= _FEWEST_STAMPS and calendar.unit and (stamps % calendar.days_per_unit == 0).all():
        return _lattice(calendar, stamps[-1], calendar.days_per_unit, False, first, until)
    if len(stamps) >= _FEWEST_STAMPS and not calendar.unit:
        months = month_number(stamps)
        if (stamps == month_start(months)).all() or (stamps == month_start(months + 1) - 1).all():
            return _lattice(calendar, stamps[-1], int(np.gcd.reduce(np.diff(months))), True, first, until)
    return _lattice(calendar, until, 1, False, first, until)


def clock_of_evaluations(calendar: Calendar, evaluations: Times, first: float) -> tuple[Clock, bool]:
    """A regular clock that ends on the last evaluation, and whether its every tick ends on one.

    Evaluations that became more frequent are taken at the pace that they all share.
    """
    last, gaps = evaluations[-1], np.diff(evaluations)
    months = not calendar.unit and np.median(gaps) >= 28
    steps = np.maximum(np.round(gaps / (calendar.days_per_year / 12)), 1) if months else gaps
    for step in np.unique(steps):
        clock = _lattice(calendar, last, step, bool(months), first, last)
        slack = clock.days_per_tick / 10
        inside = np.flatnonzero((clock.ends >= evaluations[0] - slack) & (clock.ends <= last + slack))
        nearest = np.abs(clock.ends[inside, None] - evaluations).argmin(axis=1)
        if (np.abs(clock.ends[inside] - evaluations[nearest]) <= slack).all():
            clock.ends[inside] = evaluations[nearest]
            return clock, True
    return _lattice(calendar, last, np.sort(steps)[len(steps) // 2], bool(months), first, last), False
