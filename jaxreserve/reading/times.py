"""Dates and numeric times. A format is settled for each whole column, and then applied strictly."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Bools
from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Calendar, Times
from jaxreserve.reading import dates, limits
from jaxreserve.reading.columns import Columns, available
from jaxreserve.reading.dates import Reading

_MAY_BE_UNSET = ("close_date", "reopen_date", "payment_date")


class TimeColumns(NamedTuple):
    """The columns of times that a table has, by role.

    Attributes:
        days: Each row's time in days, with NaN where it is empty. A month or a year stands at its end.
        months_spanned: The months that one of the column's dates spans, which is 0 for a day or a number. A column
            of dates that is wholly empty has no entry.
    """

    days: dict[str, Times]
    months_spanned: dict[str, int]


@dataclass(frozen=True)
class _DateColumn:
    """A column as its distinct texts, which are far fewer than its rows, and the readings that fit most of them."""

    codes: NDArray[np.intp]  # each row's place among the texts; -1 where empty, which picks an appended value
    texts: pd.Series
    readings: list[Reading]

    def days_by_row(self, reading: Reading) -> Times:
        """Give each row's date under a reading."""
        return np.append(reading.days, np.nan)[self.codes]

    def rows_with(self, marked_texts: Bools) -> Bools:
        """Mark the rows that hold a marked text."""
        return np.append(marked_texts, False)[self.codes]

    def reading_with(self, order: str) -> Reading:
        """Give the reading with this order of day, month and year, or else the first."""
        matching = (reading for reading in self.readings if reading.order == order)
        return next(matching, self.readings[0])

    @property
    def orders(self) -> list[str]:
        """The order of day, month and year in each reading."""
        return [reading.order for reading in self.readings]

    @property
    def example(self) -> str:
        """The first text, for a message."""
        return next(iter(self.texts.dropna()), "")

    @property
    def is_clear(self) -> bool:
        """Whether all readings give the same dates."""
        first = self.readings[0]
        return all(np.array_equal(reading.days, first.days, equal_nan=True) for reading in self.readings)


def _date_column(columns: Columns, role: str) -> _DateColumn:
    """Find the readings of a role's column: the user's format, or else the known ones that read most texts."""
    codes, distinct = pd.factorize(columns.raw(role))
    texts = available(pd.Series(distinct))
    if role in _MAY_BE_UNSET:
        texts = texts.mask(dates.stands_for_no_date(texts))
    readings = dates.readings(texts)
    n_read = [int(np.isfinite(reading.days).sum()) for reading in readings]
    best = [reading for reading, count in zip(readings, n_read, strict=True) if count == max(n_read)]
    column = _DateColumn(codes, texts, best)
    if not columns.settings.date_format:
        return column
    given = dates.reading_in(texts, columns.settings.date_format)
    # A column in ISO form, as real dates in a workbook are, needs no format.
    is_iso = best[0].order == "ymd" and column.is_clear
    if is_iso and not np.isfinite(given.days).any():
        return column
    return replace(column, readings=[given])


def _keeps_events_in_order(by_role: dict[str, _DateColumn], order: str) -> bool:
    """Tell whether, read in this order, nothing precedes the first role and no payment or closing its report."""
    days = {role: column.days_by_row(column.reading_with(order)) for role, column in by_role.items()}
    first, *others = days
    pairs = [(first, role) for role in others]
    if "report_date" in days:
        pairs += [("report_date", role) for role in _MAY_BE_UNSET if role in days]
    return not any((days[later] < days[earlier]).any() for earlier, later in pairs)


def _settle_readings(columns: Columns, by_role: dict[str, _DateColumn]) -> dict[str, Reading]:
    """Settle whether day or month is first: by a column's values, else other columns', else the order of events."""
    unclear = [column for column in by_role.values() if not column.is_clear]
    if not unclear:
        return {role: column.readings[0] for role, column in by_role.items()}
    first_unclear = unclear[0]
    orders = [order for order in first_unclear.orders if all(order in column.orders for column in unclear)]
    # ISO dates say nothing of how the file writes its others.
    certain_orders = {column.orders[0] for column in by_role.values() if len(column.readings) == 1} - {"ymd"}
    orders = [order for order in orders if order in certain_orders] or orders
    if len(orders) > 1:
        orders = [order for order in orders if _keeps_events_in_order(by_role, order)]
    if len(orders) == 1:
        return {role: column.reading_with(orders[0]) for role, column in by_role.items()}
    example = first_unclear.example
    formats = " or ".join(f'"{reading.shown(example)}"' for reading in first_unclear.readings)
    raise InputError(
        f"{columns.name}: dates such as {example!r} can be read in more than one way.\n"
        f"Set {columns.section}.date_format = {formats}."
    )


def _refuse_bad_dates(columns: Columns, role: str, column: _DateColumn, reading: Reading) -> None:
    """Refuse texts that the column's format does not read, and dates in unlikely years."""
    section = columns.section
    unread = np.isnan(reading.days) & column.texts.notna().to_numpy()
    if unread.any():
        example = column.texts[unread].iloc[0]
        remedy = f'Correct them: a column has one format, which {section}.date_format can give, such as "%d/%m/%y".'
        if re.fullmatch(r"-?\d*[.,]?\d+", example):
            remedy = 'If times are plain numbers, set data.time_unit to "day", "week", "month", "quarter" or "year".'
        problem = f"{role} is not a date of the form {reading.shown(column.example)}, as with {example!r},"
        columns.fail(column.rows_with(unread), problem, remedy)
    year = Calendar().year(np.nan_to_num(reading.days))
    unlikely = (year < limits.FIRST_YEAR) | (year > limits.LAST_YEAR)
    if unlikely.any():
        example = column.texts[unlikely].iloc[0]
        problem = f"{role} is not between {limits.FIRST_YEAR} and {limits.LAST_YEAR}, as with {example!r},"
        remedy = f'Correct them. If the value stands for "no date", set {section}.missing.{role} = ["{example}"].'
        columns.fail(column.rows_with(unlikely), problem, remedy)


def _refuse_stray_times(columns: Columns, days: dict[str, Times], distinct: Times, calendar: Calendar) -> None:
    """Refuse times far from the rest, since a mistyped year would become the valuation date, or stretch every table."""
    ordered = np.unique(distinct[np.isfinite(distinct)])
    if not len(ordered):
        return
    longest_gap = limits.MAX_GAP_YEARS * calendar.days_per_year
    longest_span = limits.MAX_SPAN_YEARS * calendar.days_per_year
    later_half = ordered[len(ordered) // 2 :]
    before_gaps = later_half[:-1][np.diff(later_half) > longest_gap]
    latest = before_gaps.min(initial=later_half[0] + longest_span)
    earliest = min(ordered[-1], latest) - longest_span
    remedy = f'Correct them, or list a value that stands for "no date" in {columns.section}.missing.'
    for role, values in days.items():
        stray = (values > latest) | (values < earliest)
        if stray.any():
            example = calendar.show(values[stray][0])
            columns.fail(stray, f"{role} lies decades from the rest of the book, as with {example},", remedy)


def _at_fiscal_year_end(reading: Reading, calendar: Calendar) -> Reading:
    """Move bare years from the end of December to the end of the book's year of that name."""
    last_month = Calendar().month(np.nan_to_num(reading.days))
    days = np.where(np.isnan(reading.days), np.nan, calendar.month_end(last_month))
    return reading._replace(days=days)


def _read_numeric_times(columns: Columns, roles: list[str], calendar: Calendar) -> TimeColumns:
    """Read columns of plain numbers of the calendar's unit."""
    days = {role: columns.number(role) * calendar.days_per_unit for role in roles}
    for role in roles:
        columns.read_as[role] += f" of {calendar.unit}s"
    distinct = np.concatenate([pd.unique(np.round(values)) for values in days.values()])
    _refuse_stray_times(columns, days, distinct, calendar)
    return TimeColumns(days, dict.fromkeys(roles, 0))


def _read_dates(columns: Columns, roles: list[str], calendar: Calendar) -> TimeColumns:
    """Read columns of dates."""
    by_role = {role: _date_column(columns, role) for role in roles}
    readings = _settle_readings(columns, by_role)
    for role, reading in readings.items():
        _refuse_bad_dates(columns, role, by_role[role], reading)
        if reading.months == 12:
            readings[role] = _at_fiscal_year_end(reading, calendar)
        columns.read_as[role] += f", dates as {reading.shown(by_role[role].example)}"
    days = {role: by_role[role].days_by_row(reading) for role, reading in readings.items()}
    distinct = np.concatenate([reading.days for reading in readings.values()])
    _refuse_stray_times(columns, days, distinct, calendar)
    months_spanned = {role: reading.months for role, reading in readings.items() if np.isfinite(reading.days).any()}
    return TimeColumns(days, months_spanned)


def read_times(columns: Columns, roles: list[str], calendar: Calendar) -> TimeColumns:
    """Read a table's columns of times together, since each helps to settle the format of the others.

    Args:
        columns: The table.
        roles: The roles to read. The first is the earliest event, and must be there. Others may be absent.
        calendar: Whether times are dates or plain numbers, and when the year ends.

    Returns:
        The times of each role that the table has.

    Raises:
        InputError: A time is unreadable or unlikely, or dates can be read in more than one way.
    """
    first, *others = roles
    present = [first, *filter(columns.has, others)]
    if calendar.unit:
        return _read_numeric_times(columns, present, calendar)
    return _read_dates(columns, present, calendar)
