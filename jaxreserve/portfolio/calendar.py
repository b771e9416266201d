"""Time. Inside the package it is always days: since 1970 for dates, since zero for plain numbers."""

import datetime
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxreserve.errors import InputError
from jaxreserve.records import stored_as

TimeUnit = Literal["day", "week", "month", "quarter", "year"]
"""What one stands for, in a file whose times are plain numbers."""

Moment = str | float | datetime.date | np.datetime64
"""A time as a user gives it: a date, an ISO text, or a number of the book's units."""

Times = NDArray[np.float64]
"""Times in days."""

EPOCH_YEAR = 1970  # day 0 and month 0 of dates fall at its start

# With 30-day months, whole months, quarters and years are whole days.
_DAYS_IN = {"day": 1, "week": 7, "month": 30, "quarter": 90, "year": 360}
_MEAN_YEAR = 365.25  # days
_LONGEST_MONTH = 31  # days
_MONTH_ROUNDING = 1e-9  # months; rounding must not carry the end of a numeric month into the next
_INSTANT = 1e-3  # days; a step that leaves the end of a numeric month
_ISO_DATE = r"\d{4}-\d\d-\d\d($|[ T])"


def month_number(days: ArrayLike) -> NDArray[np.int64]:
    """Give the calendar month of each date in days, counted from January 1970."""
    whole_days = np.floor(np.asarray(days)).astype(np.int64)
    dates = whole_days.astype("datetime64[D]")
    return dates.astype("datetime64[M]").astype(np.int64)


def month_start(months: ArrayLike) -> Times:
    """Give the first day of each calendar month, where months are counted from January 1970."""
    calendar_months = np.asarray(months, np.int64).astype("datetime64[M]")
    return calendar_months.astype("datetime64[D]").astype(float)


def _last_day(months: NDArray[np.int64]) -> Times:
    """Give the last day of each calendar month."""
    return month_start(months + 1) - 1


def add_months(day: float, months: ArrayLike) -> Times:
    """Move a date by whole months. A month's end stays a month's end.

    Args:
        day: A date, in days since 1970.
        months: How many months later, or earlier if negative.

    Returns:
        The same day of each of those months, or its last day if the month is too short.
    """
    month = month_number(day)
    target = month + np.asarray(months)
    day_of_month = _LONGEST_MONTH if day == _last_day(month) else day - month_start(month)
    return np.minimum(month_start(target) + day_of_month, _last_day(target))


@stored_as("calendar")
@dataclass(frozen=True)
class Calendar:
    """The translation between the days that models work in and the dates, or plain numbers, that the user wrote.

    A date is a whole number of days since 1 January 1970, and stands for the end of that day. A plain number is
    multiplied by ``days_per_unit``, and may give a fraction of a day. Models should turn days into years with
    ``days_per_year``, and never with a constant.

    Attributes:
        unit: What one stands for where times are plain numbers, and None where they are dates.
        year_end: The last month of the year, from 1 to 12. A fiscal year is named for the year in which it ends.
    """

    unit: TimeUnit | None = None
    year_end: int = 12

    @property
    def days_per_unit(self) -> int:
        """The days in one of the user's units: 1 for dates, 30 for a month, 90 for a quarter and 360 for a year."""
        return _DAYS_IN[self.unit or "day"]

    @property
    def days_per_year(self) -> float:
        """The days in a year: 360 where times are numbers of months, quarters or years, and otherwise 365.25."""
        if self.days_per_unit >= _DAYS_IN["month"]:
            return float(_DAYS_IN["year"])
        return _MEAN_YEAR

    def days(self, moment: Moment) -> float:
        """Turn a user's date or number into days.

        Args:
            moment: A date or its ISO text, whose time of day is dropped. Where times are numbers, a number of units.

        Returns:
            Days since 1970 for a date, and since zero for a number.

        Raises:
            InputError: The moment is not of the kind that this book's times are.
        """
        if self.unit:
            try:
                number = float(moment)  # type: ignore[arg-type]
            except (TypeError, ValueError):
                number = math.nan
            if not math.isfinite(number):
                raise InputError(f"Times in this book are numbers of {self.unit}s: give a number, not {moment}.")
            return number * self.days_per_unit
        text = str(moment)
        if re.match(_ISO_DATE, text):
            with suppress(ValueError):
                date = np.datetime64(text[:10], "D")
                return float(date.astype(np.int64))
        raise InputError(f"{text!r} is not a date. Write it as year-month-day, such as 2024-12-31.")

    def show(self, days: float) -> str | float:
        """Turn a time in days back into an ISO date, or into a number of the user's units.

        Args:
            days: One time, in days since 1970 for dates and since zero for numbers.

        Returns:
            A text such as ``"2024-12-31"``, without any fraction of a day. Where times are numbers, a number of units,
            which is an integer if it is whole.
        """
        if not self.unit:
            return str(np.datetime64(math.floor(days), "D"))
        number = float(days) / self.days_per_unit
        return int(number) if number.is_integer() else number

    def year(self, days: ArrayLike) -> NDArray[np.int64]:
        """Give the year in which each time falls.

        Args:
            days: Times in days, of any shape.

        Returns:
            Calendar or fiscal years, such as 2024. Numbers of years are their own year. Other units count years
            from 1, and each year includes its end.
        """
        if not self.unit:
            return self.month(days) // 12 + EPOCH_YEAR
        years = np.asarray(days) / self.days_per_year
        if self.unit == "year":
            return np.floor(years).astype(np.int64)
        at_zero = years == 0  # belongs to the first year
        return (np.ceil(years) + at_zero).astype(np.int64)

    def month(self, days: ArrayLike) -> NDArray[np.int64]:
        """Give the month in which each time falls.

        Args:
            days: Times in days, of any shape.

        Returns:
            Months, numbered so that each calendar or fiscal year starts at a multiple of 12. A numeric month
            includes its end.
        """
        if not self.unit:
            return month_number(days) + 12 - self.year_end
        elapsed = np.asarray(days) * 12 / self.days_per_year
        month = np.ceil(elapsed - _MONTH_ROUNDING) - 1
        if self.unit != "year":
            month = month + (elapsed == 0)  # time zero belongs to the first month
        return month.astype(np.int64)

    def month_end(self, month: ArrayLike) -> Times:
        """Give the last time, in days, of months that are numbered as ``month`` numbers them.

        Args:
            month: Numbers of months, of any shape, with each calendar or fiscal year starting at a multiple of 12.

        Returns:
            Times in days, in the same shape. For dates, each is the last day of its month.
        """
        following = np.asarray(month) + 1
        if self.unit:
            return following * self.days_per_year / 12
        return month_start(following - 12 + self.year_end) - 1

    def add_months(self, day: float, months: ArrayLike) -> Times:
        """Move a time by whole months. A month's end stays a month's end.

        Args:
            day: A time in days.
            months: How many months later, or earlier if negative.

        Returns:
            Times in days, in the shape of ``months``.
        """
        if self.unit:
            return day + np.asarray(months) * self.days_per_year / 12
        return add_months(day, months)

    def month_ends(self, after: float, count: int) -> tuple[Times, NDArray[np.int64]]:
        """List the ends of the coming months.

        Args:
            after: A time in days. A month that ends on it is not among those to come.
            count: How many months to list.

        Returns:
            The end of each month in days, and how many months of its year it completes, from 1 to 12.
        """
        next_moment = after + (_INSTANT if self.unit else 1)
        months = self.month(next_moment) + np.arange(count)
        return self.month_end(months), months % 12 + 1
