"""Amounts as people write them. The decimal mark is settled for a whole column, never cell by cell."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxreserve.arrays import Bools, Floats

_CURRENCY = r"[A-Z]{0,2}\$|[€£¥₹₩₽₪₺]|\b(?:USD|EUR|GBP|CHF|JPY|CAD|AUD|NZD|DKK|SEK|NOK|PLN|ZAR|INR|CNY|BRL)|kr\.?|zł"
_SPACES = "[\\s\u00a0\u202f\u2009'\u2019]+"  # with the apostrophes that group thousands in Switzerland
_DASHES = "[\u2212\u2013\u2014]"
_NEGATIVE = r"\([^-+]*\)|-[^-+(].*|[^-+(][^-]*-"  # (1200), -1200 or 1200-
_SIGNED = r"^\((.*)\)$|^[-+](.*)$|^(.*)-$"  # one of the three groups holds the digits


class Numbers(NamedTuple):
    """A column of amounts.

    Attributes:
        values: The amounts, with NaN where a cell is empty or unreadable.
        doubt: Why they cannot be trusted, if they cannot.
    """

    values: Floats
    doubt: str = ""


def _cast(text: pd.Series) -> Floats:
    """Read numbers in the form that programs write them, or raise ``ArrowInvalid``."""
    return pa.array(text).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _plain_numbers(text: pd.Series, decimal: str | None) -> Floats | None:
    """Read a column the quick way, if it needs no cleaning and its dots are surely decimal marks."""
    if decimal == ",":
        return None
    try:
        values = _cast(text)
    except pa.ArrowInvalid:
        return None
    # Dots may all be thousands separators, unless some number shows otherwise.
    if not decimal and np.nanmax(np.abs(values), initial=0) < 1000:
        return None
    return values


def _fits(digits: pd.Series, decimal: str) -> Bools:
    """Mark the texts that are unsigned numbers with this decimal mark. Groups may be of two digits, as in India."""
    point = r"\." if decimal == "." else ","
    group = "," if decimal == "." else r"\."
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}|[1-9]\d{{0,2}}(?: \d{{3}})+"
    number = rf"(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"
    return digits.str.fullmatch(number).to_numpy(bool)


def _currencies(cells: pd.Series) -> list[str]:
    """List the distinct currency signs, taking the first of each cell."""
    with_sign = cells[cells.str.contains(_CURRENCY)]
    return list(with_sign.str.replace(rf"^.*?({_CURRENCY}).*$", r"\1", regex=True).unique())


def _tidied(cells: pd.Series) -> pd.Series:
    """Remove currency signs, leave one kind of dash and of space, and read a lone dash as nil."""
    cells = cells.str.replace(_CURRENCY, "", regex=True)
    cells = cells.str.replace(_DASHES, "-", regex=True)
    cells = cells.str.replace(_SPACES, " ", regex=True).str.strip()
    return cells.str.replace(r"^-+$", "0", regex=True)


def parse_amounts(text: pd.Series, decimal: str | None, delimiter: str) -> Numbers:
    """Read a column of amounts, with any usual grouping, sign and currency.

    Args:
        text: The cells, stripped, and missing where empty.
        decimal: The decimal mark. If None, it is the one that fits more of the distinct cells.
        delimiter: What separated the file's cells.

    Returns:
        The amounts, with a doubt if the mark could be either or there are several currencies.
    """
    values = _plain_numbers(text, decimal)
    if values is not None:
        return Numbers(values)
    codes, distinct = pd.factorize(text)
    cells = pd.Series(distinct, dtype="str")
    currencies = _currencies(cells)
    cells = _tidied(cells)
    is_negative = cells.str.fullmatch(_NEGATIVE).to_numpy(bool)
    digits = cells.str.replace(_SIGNED, r"\1\2\3", regex=True).str.strip()

    fits_point = _fits(digits, ".")
    fits_comma = _fits(digits, ",")
    doubt = ""
    if not decimal and fits_point.sum() == fits_comma.sum():
        # A lone comma before three digits is taken for thousands, except where semicolons suggest decimal commas.
        doubtful_mark = r"[.,]" if delimiter == ";" else r"\."
        is_unclear = digits.str.contains(doubtful_mark).to_numpy(bool) & fits_point & fits_comma
        if is_unclear.any():
            doubt = f"amounts such as {distinct[is_unclear][0]!r} could have a decimal mark or a thousands separator"
    if len(currencies) > 1:
        doubt = f"amounts are in several currencies ({', '.join(currencies)})"

    has_decimal_comma = decimal == "," if decimal else fits_comma.sum() > fits_point.sum()
    if has_decimal_comma:
        digits = digits.where(fits_comma).str.replace("[ .]", "", regex=True)
        digits = digits.str.replace(",", ".", regex=False)
    else:
        digits = digits.where(fits_point).str.replace("[ ,]", "", regex=True)
    values = _cast(digits) * np.where(is_negative, -1, 1)
    # An empty cell has the code -1, which picks the appended NaN.
    return Numbers(np.append(values, np.nan)[codes], doubt)
