"""The ways in which a column of texts can be dates."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Times, month_number, month_start

ISO, SERIAL = "%Y-%m-%d", "serial"
_TIME_OF_DAY = r"[ T:]\s*\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([AaPp][Mm])?(Z| ?UTC|[+-]\d\d:?\d\d)?$"
_DAY, _SHORT, _LONG, _NAME = r"\d\d?", r"\d\d", r"\d{4}", "[A-Za-z]{3}"
# Formats of texts whose separators have become single spaces: what such a text looks like, and the months it spans.
_FORMATS = {
    "%Y %m %d": (f"{_LONG} {_DAY} {_DAY}", 0),
    "%d %m %Y": (f"{_DAY} {_DAY} {_LONG}", 0),
    "%m %d %Y": (f"{_DAY} {_DAY} {_LONG}", 0),
    "%d %m %y": (f"{_DAY} {_DAY} {_SHORT}", 0),
    "%m %d %y": (f"{_DAY} {_DAY} {_SHORT}", 0),
    "%y %m %d": (f"{_SHORT} {_SHORT} {_SHORT}", 0),
    "%d %b %Y": (f"{_DAY} {_NAME} {_LONG}", 0),
    "%d %b %y": (f"{_DAY} {_NAME} {_SHORT}", 0),
    "%b %d %Y": (f"{_NAME} {_DAY} {_LONG}", 0),
    "%b %d %y": (f"{_NAME} {_DAY} {_SHORT}", 0),
    "%Y %b %d": (f"{_LONG} {_NAME} {_DAY}", 0),
    "%Y%m%d": (r"\d{8}", 0),
    SERIAL: (r"[1-7]\d{4}( \d+)?", 0),
    "%Y %m": (f"{_LONG} {_DAY}", 1),
    "%m %Y": (f"{_DAY} {_LONG}", 1),
    "%b %Y": (f"{_NAME} {_LONG}", 1),
    "%b %y": (f"{_NAME} {_SHORT}", 1),
    "%Y%m": (r"(19|20)\d{4}", 1),
    "%Y Q %m": (f"{_LONG} Q [1-4]", 3),
    "%Y": (_LONG, 12),
}
_NO_DATE = (
    r"(?i)[01]?|2958465|(9999|2999|1900|1899|0001|0000)( ?(0?[01]|12|3[01]|99|jan|dec)){0,2}"
    r"|((0?[01]|12|3[01]|99|jan|dec) ){2}(9999|2999|1900|1899|0001|0000)"
)


class Reading(NamedTuple):
    """One way to read a column's distinct texts."""

    format: str
    days: Times  # NaN where it fails. A month or a year stands at its end.
    months: int  # that each date spans; 0 for a day

    @property
    def order(self) -> str:
        """Of day, month and year, which columns of one file can be expected to share."""
        return "".join(re.findall("%([dmy])", self.format.lower()))

    def shown(self, example: str) -> str:
        """As a ``date_format`` for texts like this one."""
        mark = re.search(r"[-/.]", example)
        return self.format.replace(" ", mark[0]) if mark else self.format


def _words(texts: pd.Series) -> pd.Series:
    """Without times of day, ordinals or punctuation, and with short month names."""
    words = texts.str.replace(_TIME_OF_DAY, "", regex=True).str.replace(r"(?i)(\d)(st|nd|rd|th)\b", r"\1", regex=True)
    words = words.str.replace(r"([A-Za-z]{1,3})[A-Za-z]*", r" \1 ", regex=True)
    return words.str.replace(r"[-/.,\s]+", " ", regex=True).str.strip()


def stands_for_no_date(texts: pd.Series) -> pd.Series:
    """The dates that systems write for "not closed"."""
    suspects = ~texts.str.fullmatch(r"20\d\d-\d\d-\d\d")  # for speed
    return _words(texts[suspects]).str.fullmatch(_NO_DATE).reindex(texts.index, fill_value=False)


def _days(texts: pd.Series, date_format: str, months: int) -> Times:
    if date_format == SERIAL:
        return pd.to_numeric(texts.str.slice(0, 5), errors="coerce").to_numpy(float) - 25569
    dates = pd.to_datetime(texts, format=date_format, errors="coerce").dt.tz_localize(None)
    days = np.where(dates.isna(), 0, dates.to_numpy().astype("datetime64[D]").astype(np.int64)).astype(float)
    month = month_number(days)
    if months == 3:  # the quarter was read as a month
        month = month + 2 * (month % 12)
    return np.where(dates.isna(), np.nan, month_start(month + months) - 1 if months else days)


def readings(texts: pd.Series) -> list[Reading]:
    """Every known format that reads any of these texts."""
    if texts.notna().any() and texts.dropna().str.fullmatch(r"\d{4}-\d\d-\d\d").all():  # no other format could fit
        return [Reading("%Y %m %d", _days(texts, ISO, 0), 0)]
    words, found = _words(texts), []
    for date_format, (pattern, months) in _FORMATS.items():
        like = words.where(words.str.fullmatch(pattern))
        if date_format == "%y %m %d":  # with slashes or dots, a short year comes last
            like = like.where(texts.str.contains("-", regex=False))
        if date_format == "%Y %m":  # 2015.5 is a number of years, not May
            like = like.mask(texts.str.fullmatch(r"\d{4}[.,]\d"))
        if like.notna().any():
            found.append(Reading(date_format, _days(like, date_format, months), months))
    return found or [Reading(ISO, np.full(len(texts), np.nan), 0)]


def reading_in(texts: pd.Series, date_format: str) -> Reading:
    """By the user's own format."""
    if "%H" not in date_format and "%I" not in date_format:
        texts = texts.str.replace(_TIME_OF_DAY, "", regex=True)
    months = 0 if re.search("%[dj]|serial", date_format) else 1 if re.search("%[mbB]", date_format) else 12
    try:
        return Reading(date_format, _days(texts, date_format, months), months)
    except (ValueError, re.error) as error:
        raise InputError(f'data.date_format: {error}. Write it like "%d/%m/%Y".') from None
