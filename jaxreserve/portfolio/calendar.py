"""Time. Inside the package it is always days: since 1970 for dates, since zero for plain numbers."""

import datetime
import math
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxreserve.errors import InputError
from jaxreserve.records import stored_as

TimeUnit = Literal["day", "week", "month", "quarter", "year"]
Moment = str | float | datetime.date | np.datetime64
Times = NDArray[np.float64]

# With 30-day months, whole months, quarters and years are whole days.
_DAYS_IN = {"day": 1, "week": 7, "month": 30, "quarter": 90, "year": 360}


def month_number(days: ArrayLike) -> NDArray[np.int64]:
    """Months since January 1970."""
    return np.floor(np.asarray(days)).astype(np.int64).astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def month_start(months: ArrayLike) -> Times:
    return np.asarray(months, np.int64).astype("datetime64[M]").astype("datetime64[D]").astype(float)


def add_months(day: float, months: ArrayLike) -> Times:
    """The same day of other months. A month's end stays a month's end."""
    month = month_number(day)
    target = month + np.asarray(months)
    offset = 31 if day == month_start(month + 1) - 1 else day - month_start(month)
    return np.minimum(month_start(target) + offset, month_start(target + 1) - 1)


@stored_as("calendar")
@dataclass(frozen=True)
class Calendar:
    unit: TimeUnit | None = None  # None for dates
    year_end: int = 12  # the last month of the year, which is named for the year in which it ends

    @property
    def days_per_unit(self) -> int:
        return _DAYS_IN[self.unit or "day"]

    @property
    def days_per_year(self) -> float:
        return 360.0 if self.days_per_unit >= 30 else 365.25

    def days(self, moment: Moment) -> float:
        """A user's date or number, in days."""
        if self.unit:
            try:
                number = float(moment)  # type: ignore[arg-type]
            except (TypeError, ValueError):
                number = math.nan
            if not math.isfinite(number):
                raise InputError(f"Times in this book are numbers of {self.unit}s: give a number, not {moment}.")
            return number * self.days_per_unit
        text = str(moment)
        try:
            if re.match(r"\d{4}-\d\d-\d\d($|[ T])", text):
                return float(np.datetime64(text[:10], "D").astype(np.int64))
        except ValueError:
            pass
        raise InputError(f"{text!r} is not a date. Write it as year-month-day, such as 2024-12-31.")

    def show(self, days: float) -> str | float:
        """An ISO date, or the user's own number."""
        if not self.unit:
            return str(np.datetime64(math.floor(days), "D"))
        number = float(days) / self.days_per_unit
        return int(number) if number.is_integer() else number

    def year(self, days: ArrayLike) -> NDArray[np.int64]:
        """Calendar or fiscal years. Numbers of years are their own year; other units count years from 1."""
        if not self.unit:
            return self.month(days) // 12 + 1970
        years = np.asarray(days) / self.days_per_year
        return (np.floor(years) if self.unit == "year" else np.ceil(years) + (years == 0)).astype(np.int64)

    def month(self, days: ArrayLike) -> NDArray[np.int64]:
        """Months, numbered so that each year starts at a multiple of 12. A numeric month includes its end."""
        if not self.unit:
            return month_number(days) + 12 - self.year_end
        months = np.asarray(days) * 12 / self.days_per_year
        return (np.ceil(months - 1e-9) - 1 + ((months == 0) & (self.unit != "year"))).astype(np.int64)

    def month_end(self, month: ArrayLike) -> Times:
        following = np.asarray(month) + 1
        return following * self.days_per_year / 12 if self.unit else month_start(following - 12 + self.year_end) - 1

    def add_months(self, day: float, months: ArrayLike) -> Times:
        return day + np.asarray(months) * self.days_per_year / 12 if self.unit else add_months(day, months)

    def month_ends(self, after: float, count: int) -> tuple[Times, NDArray[np.int64]]:
        """The ends of the next ``count`` months, and how many months of its year each completes."""
        months = self.month(after + (1e-3 if self.unit else 1)) + np.arange(count)
        return self.month_end(months), months % 12 + 1
