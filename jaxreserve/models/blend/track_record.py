"""What each member predicts today, and what it would have predicted at earlier dates within the book."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError
from jaxreserve.fitting.fit import Fit
from jaxreserve.fitting.model import Model
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.triangles import finest_months
from jaxreserve.portfolio.windows import Window, windows
from jaxreserve.reserve.record import ReserveRecord

PILOT_DRAWS = 256  # for a member's mean and variance
SPACING = 1 / 8  # of the book's history, between the dates of its back-tests: the third still has most of it


class Forecast(NamedTuple):
    """What a member expects to be paid, in all or within a window.

    Attributes:
        by_origin: The mean, by origin.
        variance: That of the total, by the member's own account.
        estimation_variance: The part of that which comes from its parameters.
    """

    by_origin: Floats
    variance: float
    estimation_variance: float

    @classmethod
    def of(cls, reserve: ReserveRecord) -> "Forecast":
        """Sum up a member's draws."""
        by_origin = reserve.draws("origin").to_numpy()
        variance = float(by_origin.sum(axis=1).var(ddof=1))
        return cls(by_origin.mean(axis=0), variance, max(variance - (reserve.process_variance or 0.0), 0.0))

    @property
    def mean(self) -> float:
        """The mean of the total."""
        return float(self.by_origin.sum())


class Trial(NamedTuple):
    """One back-test.

    Attributes:
        date: The earlier valuation date.
        actual: By origin, what was paid from then to the end of the data.
        predicted: By member, its forecast of that. A member that could not be fitted then has none.
        reserves: By member, its forecast of all that was then outstanding.
    """

    date: str | float
    actual: Floats
    predicted: dict[str, Forecast]
    reserves: dict[str, Forecast]


def beyond_age(book: Portfolio, reserve: ReserveRecord, greatest_age: float) -> Floats:
    """Return, by origin, the mean of a reserve's payments that come more than so many days after the occurrence."""
    origins = len(book.origins)
    if not np.isfinite(greatest_age):
        return np.zeros(origins)
    occurrence = book.tables.claims["occurrence"].to_numpy()
    origin = book.origin_of(occurrence)
    usual_occurrence = np.bincount(origin, occurrence, origins) / np.maximum(np.bincount(origin, minlength=origins), 1)
    years_left = (usual_occurrence + greatest_age - book.valuation) / book.calendar.days_per_year
    by_period = reserve.cube.mean(axis=0).sum(axis=(0, 2))
    ends = np.append(0.0, reserve.context.ends)
    paid_by_then = [
        np.interp(years, ends, np.append(0.0, np.cumsum(amounts)))
        for years, amounts in zip(years_left, by_period, strict=True)
    ]
    return by_period.sum(axis=1) - paid_by_then


def forecasts(book: Portfolio, fits: Mapping[str, Fit], reserves: Mapping[str, ReserveRecord]) -> dict[str, Forecast]:
    """Sum up each member's draws. One that stops at some age, as a triangle does, takes the first member's tail."""
    lead = next(iter(reserves.values()))
    found = {}
    for name, reserve in reserves.items():
        forecast = Forecast.of(reserve)
        found[name] = forecast._replace(by_origin=forecast.by_origin + beyond_age(book, lead, fits[name]._greatest_age))
    return found


def past_windows(book: Portfolio, count: int) -> Iterator[Window]:
    """Yield the windows from up to so many evenly spaced earlier dates to the end of the data, the shortest first."""
    calendar = book.calendar
    history = book.observed_until - book.tables.claims["known"].min()
    grain = finest_months(book)
    months = grain * max(round(SPACING * history / calendar.days_per_year * 12 / grain), 1)
    days = calendar.add_months(book.observed_until, -months * np.arange(1, count + 1))
    if book.evaluations is not None:
        days = book.evaluations[np.abs(book.evaluations - days[:, None]).argmin(axis=1)]
    for day in np.unique(days)[::-1]:
        with suppress(InputError):  # no claim was known by then, or no evaluation is in step with it
            yield from windows(book, [calendar.show(day)], None)


def _actual(window: Window) -> Floats:
    """By origin, what was paid in a window, as it was paid."""
    before = window.before
    paid = Window(before.nominal, window.after.nominal, window.last_day).paid()
    by_origin = paid.groupby("origin")["amount"].sum()
    return by_origin.reindex(before.origins.astype(str), fill_value=0.0).to_numpy()


def trial(window: Window, members: Mapping[str, Model], seed: int) -> Trial | None:
    """Fit the members as they could have been at a window's start. If the first could not, there is no trial."""
    book = window.before
    fits = {}
    reserves = {}
    for name, model in members.items():
        try:
            fits[name] = model._rough_fit(book, seed)
            reserves[name] = fits[name].simulate(PILOT_DRAWS, seed=seed, until=book.calendar.show(window.last_day))
        except InputError:
            if not reserves:
                return None
    in_window = {name: reserve.window for name, reserve in reserves.items() if reserve.window is not None}
    return Trial(
        book.valuation_date, _actual(window), forecasts(book, fits, in_window), forecasts(book, fits, reserves)
    )
