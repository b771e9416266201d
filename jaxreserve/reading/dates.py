"""The ways in which a column of texts can be dates."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Times, month_number, month_start

_ISO = "%Y-%m-%d"
_QUARTER = "%Y Q %m"  # strftime has no code for a quarter, so its number is read as a month's
_SERIAL = "serial"  # the format of a spreadsheet's numbered days
_SERIAL_OF_1970 = 25569  # the number that spreadsheets give to 1 January 1970
_SERIAL_DIGITS = 5  # before the fraction that is the time of day

_TIME_OF_DAY = r"[ T:]\s*\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([AaPp][Mm])?(Z| ?UTC|[+-]\d\d:?\d\d)?$"
_NO_DATE = (
    r"(?i)[01]?|2958465|(9999|2999|1900|1899|0001|0000)( ?(0?[01]|12|3[01]|99|jan|dec)){0,2}"
    r"|((0?[01]|12|3[01]|99|jan|dec) ){2}(9999|2999|1900|1899|0001|0000)"
)

# What the texts of each format look like, once their separators have become single spaces.
_NUMERIC_DAYS = {
    "%Y %m %d": r"\d{4} \d\d? \d\d?",
    "%d %m %Y": r"\d\d? \d\d? \d{4}",
    "%m %d %Y": r"\d\d? \d\d? \d{4}",
    "%d %m %y": r"\d\d? \d\d? \d\d",
    "%m %d %y": r"\d\d? \d\d? \d\d",
    "%y %m %d": r"\d\d \d\d \d\d",
}
_DAYS_WITH_NAMES = {
    "%d %b %Y": r"\d\d? [A-Za-z]{3} \d{4}",
    "%d %b %y": r"\d\d? [A-Za-z]{3} \d\d",
    "%b %d %Y": r"[A-Za-z]{3} \d\d? \d{4}",
    "%b %d %y": r"[A-Za-z]{3} \d\d? \d\d",
    "%Y %b %d": r"\d{4} [A-Za-z]{3} \d\d?",
}
_UNSEPARATED_DAYS = {"%Y%m%d": r"\d{8}", _SERIAL: r"[1-7]\d{4}( \d+)?"}
_PERIODS = {
    "%Y %m": r"\d{4} \d\d?",
    "%m %Y": r"\d\d? \d{4}",
    "%b %Y": r"[A-Za-z]{3} \d{4}",
    "%b %y": r"[A-Za-z]{3} \d\d",
    "%Y%m": r"(19|20)\d{4}",
    _QUARTER: r"\d{4} Q [1-4]",
    "%Y": r"\d{4}",
}
_PATTERNS = _NUMERIC_DAYS | _DAYS_WITH_NAMES | _UNSEPARATED_DAYS | _PERIODS


class Reading(NamedTuple):
    """One way to read a column's distinct texts.

    Attributes:
        format: A ``strftime`` format, or "serial" for a spreadsheet's numbers.
        days: Each text in days since 1970, with NaN where the format fails. A month or a year stands at its end.
        months: The months that each date spans, which is 0 for a day.
    """

    format: str
    days: Times
    months: int

    @property
    def order(self) -> str:
        """The order of day, month and year, such as "dmy", which columns of one file can be expected to share."""
        return "".join(re.findall("%([dmy])", self.format.lower()))

    def shown(self, example: str) -> str:
        """Write the format as a ``date_format`` for texts with the separator of this one."""
        separator = re.search(r"[-/.]", example)
        return self.format.replace(" ", separator[0]) if separator else self.format


def _words(texts: pd.Series) -> pd.Series:
    """Remove times of day and ordinal endings, shorten month names, and turn punctuation into single spaces."""
    words = texts.str.replace(_TIME_OF_DAY, "", regex=True)
    words = words.str.replace(r"(?i)(\d)(st|nd|rd|th)\b", r"\1", regex=True)
    words = words.str.replace(r"([A-Za-z]{1,3})[A-Za-z]*", r" \1 ", regex=True)
    return words.str.replace(r"[-/.,\s]+", " ", regex=True).str.strip()


def stands_for_no_date(texts: pd.Series) -> pd.Series:
    """Mark the dates that systems write for "not closed", such as 9999-12-31 and 1900-01-01."""
    suspects = texts[~texts.str.fullmatch(r"20\d\d-\d\d-\d\d")]  # for speed
    return _words(suspects).str.fullmatch(_NO_DATE).reindex(texts.index, fill_value=False)


def _read(texts: pd.Series, date_format: str, months: int) -> Reading:
    """Apply one format, whose dates each span so many months."""
    if date_format == _SERIAL:
        serial = pd.to_numeric(texts.str.slice(0, _SERIAL_DIGITS), errors="coerce").to_numpy(float)
        return Reading(date_format, serial - _SERIAL_OF_1970, months)
    dates = pd.to_datetime(texts, format=date_format, errors="coerce").dt.tz_localize(None)
    whole_days = dates.to_numpy().astype("datetime64[D]").astype(np.int64)
    days = np.where(dates.isna(), 0, whole_days).astype(float)
    if months:
        first_month = month_number(days)
        if months == 3:  # the quarter's number was read as a month's
            first_month = first_month + 2 * (first_month % 12)
        days = month_start(first_month + months) - 1
    return Reading(date_format, np.where(dates.isna(), np.nan, days), months)


def readings(texts: pd.Series) -> list[Reading]:
    """Read texts in every known format that looks like any of them or, if none does, as dates that all fail."""
    filled = texts.dropna()
    if len(filled) and filled.str.fullmatch(r"\d{4}-\d\d-\d\d").all():  # no other format could fit
        return [_read(texts, _ISO, months=0)._replace(format="%Y %m %d")]
    words = _words(texts)
    possible = []
    for date_format, pattern in _PATTERNS.items():
        fitting = words.where(words.str.fullmatch(pattern))
        if date_format == "%y %m %d":  # with slashes or dots, a short year comes last
            fitting = fitting.where(texts.str.contains("-", regex=False))
        if date_format == "%Y %m":  # 2015.5 is a number of years, not May
            fitting = fitting.mask(texts.str.fullmatch(r"\d{4}[.,]\d"))
        if fitting.notna().any():
            months = 3 if date_format == _QUARTER else _months_spanned(date_format)
            possible.append(_read(fitting, date_format, months))
    return possible or [Reading(_ISO, np.full(len(texts), np.nan), months=0)]


def _months_spanned(date_format: str) -> int:
    """Tell whether a format gives a day, a month or only a year."""
    if re.search("%[dj]|serial", date_format):
        return 0
    return 1 if re.search("%[mbB]", date_format) else 12


def reading_in(texts: pd.Series, date_format: str) -> Reading:
    """Read texts in the user's format. Times of day are dropped unless it has them.

    Raises:
        InputError: The format is not one.
    """
    if "%H" not in date_format and "%I" not in date_format:
        texts = texts.str.replace(_TIME_OF_DAY, "", regex=True)
    try:
        return _read(texts, date_format, _months_spanned(date_format))
    except (ValueError, re.error) as error:
        raise InputError(f'data.date_format: {error}. Write it like "%d/%m/%Y".') from None
