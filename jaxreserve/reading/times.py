"""Dates and numeric times. A format is settled for each whole column, and then applied strictly."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Calendar, Times
from jaxreserve.reading import dates, limits
from jaxreserve.reading.columns import Columns, available
from jaxreserve.reading.dates import Reading

_MAY_BE_UNSET = ("close_date", "reopen_date", "payment_date")


@dataclass(frozen=True)
class _Column:
    """A column as its distinct texts, which are far fewer than its rows, and the readings that fit most of them."""

    codes: NDArray[np.intp]  # -1 where empty
    texts: pd.Series
    readings: list[Reading]

    def rows(self, values: NDArray[np.generic], empty: float | bool) -> NDArray[np.generic]:
        return np.append(values, empty)[self.codes]

    @property
    def example(self) -> str:
        return next(iter(self.texts.dropna()), "")

    @property
    def is_clear(self) -> bool:
        return all(np.array_equal(own.days, self.readings[0].days, equal_nan=True) for own in self.readings)


def _column(columns: Columns, role: str) -> _Column:
    codes, values = pd.factorize(columns.raw(role))
    texts = available(pd.Series(values))
    if role in _MAY_BE_UNSET:
        texts = texts.mask(dates.stands_for_no_date(texts))
    found = dates.readings(texts)
    read = [int(np.isfinite(own.days).sum()) for own in found]
    best = [own for own, count in zip(found, read, strict=True) if count == max(read)]
    column = _Column(codes, texts, best)
    if date_format := columns.settings.date_format:
        given = dates.reading_in(texts, date_format)
        # A column in ISO form, as real dates in a workbook are, needs no format.
        if np.isfinite(given.days).any() or not (best[0].order == "ymd" and column.is_clear):
            return _Column(codes, texts, [given])
    return column


def _settle(columns: Columns, found: dict[str, _Column]) -> dict[str, Reading]:
    """Day or month first follows from a column's own values, else from other columns', else from their order."""
    unclear = [column for column in found.values() if not column.is_clear]
    if not unclear:
        return {role: column.readings[0] for role, column in found.items()}
    orders = [r.order for r in unclear[0].readings if all(r.order in [o.order for o in c.readings] for c in unclear)]
    shown = {c.readings[0].order for c in found.values() if len(c.readings) == 1} - {"ymd"}
    orders = [order for order in orders if order in shown] or orders

    def choice(order: str) -> dict[str, Reading]:
        return {role: next((r for r in c.readings if r.order == order), c.readings[0]) for role, c in found.items()}

    def in_order(order: str) -> bool:
        times = {role: found[role].rows(reading.days, np.nan).astype(float) for role, reading in choice(order).items()}
        first, *others = times
        pairs = [(first, role) for role in others] + [("report_date", role) for role in _MAY_BE_UNSET]
        return not any((times[late] < times[early]).any() for early, late in pairs if early in times and late in times)

    orders = orders if len(orders) == 1 else list(filter(in_order, orders))
    if len(orders) == 1:
        return choice(orders[0])
    formats = " or ".join(f'"{own.shown(unclear[0].example)}"' for own in unclear[0].readings)
    raise InputError(
        f"{columns.name}: dates such as {unclear[0].example!r} can be read in more than one way.\n"
        f"Set {columns.section}.date_format = {formats}."
    )


def _refuse_bad_dates(columns: Columns, role: str, column: _Column, reading: Reading) -> None:
    section, unread = columns.section, np.isnan(reading.days) & column.texts.notna().to_numpy()
    if unread.any():
        example = column.texts[unread].iloc[0]
        remedy = f'Correct them: a column has one format, which {section}.date_format can give, such as "%d/%m/%y".'
        if re.fullmatch(r"-?\d*[.,]?\d+", example):
            remedy = 'If times are plain numbers, set data.time_unit to "day", "week", "month", "quarter" or "year".'
        problem = f"{role} is not a date of the form {reading.shown(column.example)}, as with {example!r},"
        columns.fail(column.rows(unread, False).astype(bool), problem, remedy)
    year = Calendar().year(np.nan_to_num(reading.days))
    unlikely = (year < limits.YEARS[0]) | (year > limits.YEARS[1])
    if unlikely.any():
        example = column.texts[unlikely].iloc[0]
        columns.fail(
            column.rows(unlikely, False).astype(bool),
            f"{role} is not between {limits.YEARS[0]} and {limits.YEARS[1]}, as with {example!r},",
            f'Correct them. If the value stands for "no date", set {section}.missing.{role} = ["{example}"].',
        )


def _refuse_stray_times(columns: Columns, times: dict[str, Times], distinct: Times, calendar: Calendar) -> None:
    """A mistyped year would become the valuation date, or stretch every table."""
    ordered, year = np.unique(distinct[np.isfinite(distinct)]), calendar.days_per_year
    if not len(ordered):
        return
    middle = ordered[len(ordered) // 2]
    gaps = np.flatnonzero((np.diff(ordered) > limits.MAX_GAP_YEARS * year) & (ordered[:-1] >= middle))
    latest = min(ordered[gaps[0]] if len(gaps) else np.inf, middle + limits.MAX_SPAN_YEARS * year)
    for role, values in times.items():
        stray = (values > latest) | (values < min(ordered[-1], latest) - limits.MAX_SPAN_YEARS * year)
        if stray.any():
            problem = f"{role} lies decades from the rest of the book, as with {calendar.show(values[stray][0])},"
            columns.fail(
                stray, problem, f'Correct them, or list a value that stands for "no date" in {columns.section}.missing.'
            )


def read_times(columns: Columns, roles: list[str], calendar: Calendar) -> tuple[dict[str, Times], dict[str, int]]:
    """For each of these roles that the table has: days, NaN where empty; and the months that one of its dates spans.

    The first role is the earliest, and must be there.
    """
    roles = [roles[0], *filter(columns.has, roles[1:])]
    if calendar.unit:
        times = {role: columns.number(role) * calendar.days_per_unit for role in roles}
        for role in roles:
            columns.read_as[role] += f" of {calendar.unit}s"
        _refuse_stray_times(columns, times, np.concatenate([pd.unique(np.round(t)) for t in times.values()]), calendar)
        return times, dict.fromkeys(roles, 0)
    found = {role: _column(columns, role) for role in roles}
    chosen = _settle(columns, found)
    for role, reading in chosen.items():
        _refuse_bad_dates(columns, role, found[role], reading)
        if reading.months == 12:  # a bare year is the book's own, which may be fiscal
            chosen[role] = reading._replace(
                days=np.where(
                    np.isnan(reading.days), np.nan, calendar.month_end(Calendar().month(np.nan_to_num(reading.days)))
                )
            )
        columns.read_as[role] += f", dates as {reading.shown(found[role].example)}"
    times = {role: found[role].rows(reading.days, np.nan).astype(float) for role, reading in chosen.items()}
    _refuse_stray_times(columns, times, np.concatenate([reading.days for reading in chosen.values()]), calendar)
    return times, {role: reading.months for role, reading in chosen.items() if np.isfinite(reading.days).any()}
