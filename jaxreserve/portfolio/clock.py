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
    regular: bool = True  # past ticks are as long as those to come

    @property
    def days_per_tick(self) -> float:
        return float((self.ends[-1] - self.ends[self.now]) / (len(self.ends) - 1 - self.now))

    def tick(self, times: ArrayLike) -> NDArray[np.int32]:
        if self.days_per_tick == 1 and self.regular:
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
    if months := stamping(calendar, stamps)[0]:
        return _lattice(calendar, stamps[-1], months, True, first, until)
    return _lattice(calendar, until, 1, False, first, until)


def stamping(calendar: Calendar, times: Times) -> tuple[int, bool]:
    """The months between dates that are all the first, or all the last, of a month, else 0; and if the first."""
    stamps = np.unique(times)
    if calendar.unit or len(stamps) < _FEWEST_STAMPS:
        return 0, False
    months = month_number(stamps)
    starts = bool((stamps == month_start(months)).all())
    stamped = starts or (stamps == month_start(months + 1) - 1).all()
    return int(np.gcd.reduce(np.diff(months))) if stamped else 0, starts


def clock_of_evaluations(calendar: Calendar, evaluations: Times, first: float) -> Clock:
    """A clock whose ticks end on evaluations, up to the last.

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
            return clock
    # No pace fits. Take the usual one, by time covered, and the evaluations that come nearest to keeping it.
    step = np.sort(steps)[np.searchsorted(np.cumsum(np.sort(steps)), steps.sum() / 2)]
    before, after = (_lattice(calendar, anchor, step, bool(months), first, anchor) for anchor in (evaluations[0], last))
    kept = [evaluations[0]]
    for evaluation in evaluations[1:-1]:
        if evaluation - kept[-1] > 0.75 * after.days_per_tick and last - evaluation > 0.4 * after.days_per_tick:
            kept.append(evaluation)
    past = np.concatenate([before.ends[: before.now], kept])
    return Clock(np.append(past, after.ends[after.now :]), len(past), regular=False)
