"""What the origin and development labels of a triangle file mean, as months of the book's calendar."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import EPOCH_YEAR, Calendar
from jaxreserve.reading import limits
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.settings import DataSettings
from jaxreserve.reading.times import read_times

Months = NDArray[np.int64]
"""Months, numbered as ``Calendar.month`` numbers them."""

# A whole number may end in ".0", as it does when a column was saved as floats.
_YEAR = r"(\d{4})(?:\.0)?"
_NUMBER = r"\d+(?:\.0)?"
_SMALL_NUMBER = r"\d{1,3}(?:\.0)?"
_FISCAL_YEAR = r"^(\d{4}) ?[/-] ?(?:\d\d)?(\d\d)$"  # 2008/09 or 2008-2009
_LABEL_BY_MONTHS = {12: _YEAR, 3: r"(\d{4})[ -]?[Qq]([1-4])", 1: r"(\d{4})[-/M](\d\d?)"}


@dataclass(frozen=True)
class Placement:
    """Where the cells of a triangle file lie in time.

    Attributes:
        calendar: The book's calendar, which is numeric if origins are numbered.
        grain: The months in an origin period.
        origin: The first month of each cell's origin period.
        diagonal: The month at whose end each cell was valued.
    """

    calendar: Calendar
    grain: int
    origin: Months
    diagonal: Months


class _Periods(NamedTuple):
    """The first month of each labelled period, and the months in one; or else each date's month, and None."""

    start: Months
    length: int | None


def _labelled_periods(columns: Columns, role: str, labels: pd.Series, length: int, calendar: Calendar) -> _Periods:
    """Read labels of years, quarters or months."""
    parts = labels.str.extract(_LABEL_BY_MONTHS[length]).astype(int).to_numpy()
    year = parts[:, 0]
    start = (year - EPOCH_YEAR) * 12
    is_unlikely = (year < limits.FIRST_YEAR) | (year > limits.LAST_YEAR)
    if length < 12:  # a year is named for the year in which it ends, but a quarter or month is the calendar's
        number = parts[:, 1]
        is_unlikely |= (number < 1) | (number > 12)
        start += (number - 1) * length + 12 - calendar.year_end
    columns.refuse(is_unlikely, f"{role} is not a likely period", "Correct the values.")
    return _Periods(start, length)


def _periods(columns: Columns, role: str, calendar: Calendar) -> _Periods:
    """Read a column of fiscal years, years, quarters or months, or else of dates."""
    labels = columns.text(role)
    columns.require(role, labels)
    first_year, second_year = labels.str.extract(_FISCAL_YEAR).astype(float).to_numpy().T
    if labels.nunique() > 1 and ((first_year + 1) % 100 == second_year).all():
        year = first_year.astype(np.int64) + 1
        return _Periods((year - EPOCH_YEAR) * 12, length=12)
    for length, pattern in _LABEL_BY_MONTHS.items():
        fits = labels.str.fullmatch(pattern).to_numpy(bool)
        if fits.all():
            return _labelled_periods(columns, role, labels, length, calendar)
        if fits.mean() > 0.5:
            problem = f"{role} is not a period like the others, as with {labels[~fits].iloc[0]!r},"
            columns.fail(~fits, problem, "Correct it, or remove the row if it is a total.")
    days = read_times(columns, [role], calendar).days[role]
    return _Periods(calendar.month(days), length=None)


def _dated_origins(columns: Columns, calendar: Calendar) -> tuple[Months, int]:
    """Give the first month of each origin, and the grain. Dates show the grain by the steps between them."""
    month, grain = _periods(columns, "origin", calendar)
    if grain is None:
        grain = int(np.gcd.reduce([12, *np.diff(np.unique(month))]))
        place_in_period = month % grain
        if len(set(place_in_period)) == 1 and place_in_period[0] not in (0, grain - 1):
            raise InputError(
                f"{columns.name}: its periods do not start with the year. "
                "Set data.year_end to the last month of its year."
            )
    return month // grain * grain, grain


def _numbered_diagonals(age: Months, origin: Months, grain: int, calendar: Calendar) -> tuple[Months, str]:
    """Give the month of each cell's valuation from a number, and say what the numbers were taken for."""
    # Numbered periods can be calendar periods too: each row then starts at its own origin.
    first_ages = pd.Series(age).groupby(origin).min()
    starts_at_origin = (first_ages - 1) * grain == first_ages.index
    if calendar.unit and len(first_ages) > 1 and starts_at_origin.all():
        return age * grain - 1, "calendar periods"
    if np.gcd.reduce(np.diff(np.unique(age))) > 1:
        return origin - 1 + age, "ages in months"
    counted_from = min(age.min(), 1)
    periods_elapsed = age + 1 - counted_from
    return origin - 1 + periods_elapsed * grain, f"periods counted from {counted_from}"


def place_cells(columns: Columns, settings: DataSettings) -> Placement:
    """Read the origin and development of each cell of a long triangle.

    Args:
        columns: The table, whose record gains how each label was read.
        settings: The ``[data]`` section.

    Returns:
        Each cell's origin period and diagonal.

    Raises:
        InputError: A label is empty or is not a period, or the periods do not fit the year.
    """
    origins = columns.text("origin")
    ages = columns.text("development")
    columns.require("origin", origins)
    columns.require("development", ages)
    if origins.str.fullmatch(_SMALL_NUMBER).all():
        if settings.time_unit in ("day", "week"):
            raise InputError('data.time_unit: the periods of a triangle are "month", "quarter" or "year".')
        calendar = Calendar(settings.time_unit or "year")
        grain = calendar.days_per_unit // Calendar("month").days_per_unit
        origin = (origins.astype(float).to_numpy(np.int64) - 1) * grain
    else:
        calendar = Calendar(year_end=settings.year_end)
        origin, grain = _dated_origins(columns, calendar)

    are_years_or_dates = ages.str.fullmatch(rf"{_YEAR}|\d{{8}}").all()
    if ages.str.fullmatch(_NUMBER).all() and not are_years_or_dates:
        diagonal, meaning = _numbered_diagonals(ages.astype(float).to_numpy(np.int64), origin, grain, calendar)
    else:
        valuations = _periods(columns, "development", calendar)
        diagonal = valuations.start + (valuations.length or 1) - 1
        meaning = "dates of valuation"
    columns.read_as["development"] += f", {meaning}"
    columns.read_as["origin"] += f", periods of {grain} months"
    return Placement(calendar=calendar, grain=grain, origin=origin, diagonal=diagonal)
