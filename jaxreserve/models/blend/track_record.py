"""What each member predicts today, and what it would have predicted at earlier dates within the book."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxreserve.errors import InputError
from jaxreserve.fitting.model import Model
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.triangles import finest_months
from jaxreserve.portfolio.windows import Window, windows
from jaxreserve.reserve.record import ReserveRecord

PILOT_DRAWS = 256  # for a member's mean and variance
SPACING = 1 / 8  # of the book's history, between the dates of its back-tests: the third still has most of it


class Forecast(NamedTuple):
    """What a member expects to be paid, in all or within a window, and its own standard deviation of that."""

    mean: float
    sd: float

    @classmethod
    def of(cls, reserve: ReserveRecord) -> "Forecast":
        """Sum up a member's draws."""
        totals = reserve.draws()["total"]
        return cls(float(totals.mean()), float(totals.std()))


class Trial(NamedTuple):
    """One back-test.

    Attributes:
        date: The earlier valuation date.
        actual: What was paid from then to the end of the data, on claims that had occurred by then.
        predicted: By member, its forecast of that. A member that could not be fitted then has none.
    """

    date: str | float
    actual: float
    predicted: dict[str, Forecast]


def share_beyond(book: Portfolio, reserve: ReserveRecord, greatest_age: float) -> float:
    """Return the share of a reserve's mean that is paid more than so many days after its claims occurred."""
    origins = len(book.origins)
    occurrence = book.tables.claims["occurrence"].to_numpy()
    origin = book.origin_of(occurrence)
    usual_occurrence = np.bincount(origin, occurrence, origins) / np.maximum(np.bincount(origin, minlength=origins), 1)
    years_left = (usual_occurrence + greatest_age - book.valuation) / book.calendar.days_per_year
    by_period = np.abs(reserve.cube.mean(axis=0).sum(axis=(0, 2)))
    is_beyond = reserve.context.middles > years_left[:, None]
    return float(by_period[is_beyond].sum() / (by_period.sum() or 1.0))


def past_windows(book: Portfolio, count: int) -> Iterator[Window]:
    """Yield the windows from up to so many evenly spaced earlier dates to the end of the data, the longest first."""
    calendar = book.calendar
    history = book.observed_until - book.tables.claims["known"].min()
    grain = finest_months(book)
    months = grain * max(round(SPACING * history / calendar.days_per_year * 12 / grain), 1)
    days = calendar.add_months(book.observed_until, -months * np.arange(1, count + 1))
    if book.evaluations is not None:
        days = book.evaluations[np.abs(book.evaluations - days[:, None]).argmin(axis=1)]
    for day in np.unique(days):
        with suppress(InputError):  # no claim was known by then, or no evaluation is in step with it
            yield from windows(book, [calendar.show(day)], None)


def trial(window: Window, members: Mapping[str, Model], seed: int) -> Trial | None:
    """Fit the members as they could have been at a window's start.

    Returns:
        Their forecasts beside what followed. None if the first member could not be fitted then, or if it or the book
        has nothing paid in the window, so that there is no ratio to take.
    """
    book = window.before
    predicted = {}
    for name, model in members.items():
        with suppress(InputError):
            fit = model._rough_fit(book, seed)
            in_window = fit.simulate(PILOT_DRAWS, seed=seed, until=book.calendar.show(window.last_day)).window
            assert in_window is not None
            predicted[name] = Forecast.of(in_window)
        if not predicted:
            return None
    as_paid = Window(book.nominal, window.after.nominal, window.last_day)
    actual = float(as_paid.paid()["amount"].sum())
    first = next(iter(predicted.values()))
    return Trial(book.valuation_date, actual, predicted) if min(actual, first.mean) > 0 else None
