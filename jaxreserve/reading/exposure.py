"""The exposure table: an amount for each period and, optionally, each combination of covariates."""

from typing import NamedTuple

import pandas as pd

from jaxreserve.portfolio.calendar import EPOCH_YEAR, Calendar, Times
from jaxreserve.reading.assembly import without_totals
from jaxreserve.reading.columns import Columns, available
from jaxreserve.reading.files import load_table
from jaxreserve.reading.settings import TableSettings
from jaxreserve.reading.times import read_times

_SECTION = "data.exposure"
_FIRST_YEAR = 1850  # outside these, a number is not taken for a calendar year
_LAST_YEAR = 2150
_INSTANT = 1e-6  # days


class _Periods(NamedTuple):
    """What each row covers: the time after ``start``, up to and including ``end``."""

    start: Times
    end: Times


def _whole_years(columns: Columns, calendar: Calendar) -> _Periods:
    """Read periods from a column of years, numbered as the book's origins are."""
    year = columns.number("year")
    columns.require("year", year)
    is_wrong = year % 1 != 0
    if not calendar.unit:
        is_wrong |= (year < _FIRST_YEAR) | (year > _LAST_YEAR)
    columns.refuse(is_wrong, "year is not a year", "Correct it, or give start_date and end_date instead.")
    if not calendar.unit:
        first_month = (year - EPOCH_YEAR) * 12
        return _Periods(calendar.month_end(first_month - 1), calendar.month_end(first_month + 11))
    # A number of years is its own year, which so includes its start. Other units count years from 1.
    days_per_year = calendar.days_per_year
    start = year * days_per_year - _INSTANT if calendar.unit == "year" else (year - 1) * days_per_year
    return _Periods(start, start + days_per_year)


def _dated_periods(columns: Columns, calendar: Calendar) -> _Periods:
    """Read periods from their first and last dates."""
    days, months_spanned = read_times(columns, ["start_date", "end_date"], calendar)
    if "end_date" not in days:
        columns.raw("end_date")  # raises, with the columns that the table does have
    for role, values in days.items():
        columns.require(role, values)
    start = days["start_date"]
    if months_spanned["start_date"]:  # a month or year, which stands at its end
        start = calendar.month_end(calendar.month(start) - months_spanned["start_date"])
    elif not calendar.unit:  # the first day is covered too
        start = start - 1
    end = days["end_date"]
    columns.refuse(end <= start, "a period ends before it starts", "Correct the dates.")
    return _Periods(start, end)


def read_exposure(settings: TableSettings, covariates: list[str], calendar: Calendar) -> tuple[pd.DataFrame, Columns]:
    """Read a table of exposure.

    Args:
        settings: The ``[data.exposure]`` section.
        covariates: The book's covariates. Those that the table has, and ``coverage``, split the exposure.
        calendar: The book's calendar.

    Returns:
        The table as ``Portfolio.exposure`` holds it, and the record of how it was read.

    Raises:
        InputError: A period or an amount is missing or impossible.
    """
    table = without_totals(load_table(settings, _SECTION), settings, _SECTION, ("start_date", "year"))
    columns = Columns(table, settings, _SECTION)
    is_yearly = columns.has("year") and not columns.has("start_date")
    periods = _whole_years(columns, calendar) if is_yearly else _dated_periods(columns, calendar)
    exposure = columns.number("exposure")
    columns.require("exposure", exposure)
    columns.refuse(exposure < 0, "exposure is negative", "Net cancellations against the exposure that they cancel.")
    splitting = filter(columns.has, [*covariates, "coverage"])
    splits = {name: available(columns.raw(name)).to_numpy() for name in splitting}
    return pd.DataFrame({"start": periods.start, "end": periods.end, "exposure": exposure, **splits}), columns
