"""Dates and numeric times. One format is settled for the whole table, and then parsed strictly."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Calendar, Times
from jaxreserve.reading.columns import Columns

_ISO = "%Y-%m-%d"
_FORMATS = [_ISO, "%Y/%m/%d", "%Y%m%d", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"]
_FORMATS += [order.replace(" ", mark) for mark in "/-." for order in ("%d %m %Y", "%m %d %Y")]
_TIME_OF_DAY = re.compile(r"[ T]\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([AaPp][Mm])?(Z| ?UTC|[+-]\d\d:?\d\d)?$")
_YEARS = (1901, 2149)
MAX_SPAN_YEARS = 150


@dataclass(frozen=True)
class _Distinct:
    """A column as its distinct texts, which are far fewer than its rows."""

    codes: NDArray[np.intp]  # -1 where empty
    texts: pd.Series
    is_iso: bool  # a column of date objects, which no format applies to

    def parse(self, date_format: str) -> Times:
        date_format, texts = _ISO if self.is_iso else date_format, self.texts
        if "%H" not in date_format and "%I" not in date_format:
            texts = texts.str.replace(_TIME_OF_DAY, "", regex=True)
        if date_format == "%Y%m%d":
            texts = texts.where(texts.str.len() == 8)
        try:
            dates = pd.to_datetime(texts, format=date_format, errors="coerce").dt.tz_localize(None)
        except (ValueError, re.error) as error:
            raise InputError(f'data.date_format: {error}. Write it like "%d/%m/%Y".') from None
        return np.where(dates.isna(), np.nan, dates.to_numpy().astype("datetime64[D]").astype(np.int64))

    def spread(self, values: NDArray[np.generic], empty: float | bool) -> NDArray[np.generic]:
        return np.append(values, empty)[self.codes]


def _distinct(columns: Columns, role: str) -> _Distinct:
    column = columns.raw(role)
    codes, values = pd.factorize(column)
    texts = columns.available(pd.Series(values))
    codes = np.where(np.append(texts.isna(), True)[codes], -1, codes)
    return _Distinct(codes, texts, pd.api.types.infer_dtype(values) in ("datetime64", "datetime", "date"))


def _settle_format(columns: Columns, distinct: dict[str, _Distinct]) -> str:
    """The format that reads the most values. Day or month first must follow from the values themselves."""
    parsed = {f: {role: column.parse(f) for role, column in distinct.items()} for f in _FORMATS}
    read = {f: sum(int(np.isfinite(days).sum()) for days in parsed[f].values()) for f in _FORMATS}
    best = [f for f in _FORMATS if read[f] == max(read.values())]
    first, second = parsed[best[0]], parsed[best[-1]]
    if all(np.array_equal(first[role], second[role], equal_nan=True) for role in distinct):
        return best[0]

    def in_order(date_format: str) -> bool:
        times = [column.spread(parsed[date_format][role], np.nan) for role, column in distinct.items()]
        return not any((later < times[0]).any() for later in times[1:])  # type: ignore[operator]

    orderly = [f for f in best if in_order(f)]
    if len(orderly) == 1:
        return orderly[0]
    example = next(text for column in distinct.values() for text in column.texts.dropna())
    raise InputError(
        f"{columns.name}: dates such as {example!r} can be read in more than one way.\n"
        f'Set {columns.section}.date_format = "{best[0]}" or "{best[-1]}".'
    )


def read_times(columns: Columns, roles: list[str], calendar: Calendar) -> dict[str, Times]:
    """Days, NaN where empty, for each of these roles that the table has. The first role is the earliest."""
    roles = [roles[0], *filter(columns.has, roles[1:])]
    if calendar.unit:
        times = {role: columns.number(role) * calendar.days_per_unit for role in roles}
        middle = np.nanmedian(np.nan_to_num(times[roles[0]]))
        for role in roles:
            columns.read_as[role] += f" of {calendar.unit}s"
            columns.refuse(
                np.abs(times[role] - middle) > MAX_SPAN_YEARS * calendar.days_per_year,
                f"{role} is more than {MAX_SPAN_YEARS} years from most of the book",
                "Correct the values, or data.time_unit.",
            )
        return times
    distinct = {role: _distinct(columns, role) for role in roles}
    date_format = columns.settings.date_format or _settle_format(columns, distinct)
    times = {}
    for role, column in distinct.items():
        days = column.parse(date_format)
        _refuse_bad_dates(columns, role, column, days, date_format)
        times[role] = column.spread(days, np.nan).astype(float)
        columns.read_as[role] += ", dates" + ("" if column.is_iso else f" as {date_format}")
    return times


def _refuse_bad_dates(columns: Columns, role: str, column: _Distinct, days: Times, date_format: str) -> None:
    section, unread = columns.section, np.isnan(days) & column.texts.notna().to_numpy()
    if unread.any():
        example = column.texts[unread].iloc[0]
        remedy = f'Correct them, or give the file\'s format, such as {section}.date_format = "%d/%m/%y".'
        if re.fullmatch(r"-?\d*[.,]?\d+", example):
            remedy = (
                'If times are plain numbers, set data.time_unit to "day", "week", "month", "quarter" or "year". '
                "If they are a spreadsheet's serial numbers, save them as dates."
            )
        problem = f"{role} is not a date of the form {date_format}, as with {example!r},"
        columns.fail(column.spread(unread, False).astype(bool), problem, remedy)
    year = Calendar().year(np.nan_to_num(days))
    unlikely = (year < _YEARS[0]) | (year > _YEARS[1])
    if unlikely.any():
        example = column.texts[unlikely].iloc[0]
        columns.fail(
            column.spread(unlikely, False).astype(bool),
            f"{role} is not between {_YEARS[0]} and {_YEARS[1]}, as with {example!r},",
            f'Correct them. If the value stands for "no date", set {section}.missing.{role} = ["{example}"].',
        )
