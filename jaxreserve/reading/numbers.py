"""Amounts as people write them. The decimal mark is settled for a whole column, never cell by cell."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

_CURRENCY = r"[A-Z]{0,2}\$|[€£¥₹₩₽₪₺]|\b(?:USD|EUR|GBP|CHF|JPY|CAD|AUD|NZD|DKK|SEK|NOK|PLN|ZAR|INR|CNY|BRL)|kr\.?|zł"
_SPACES = "[\\s\u00a0\u202f\u2009'\u2019]"
_DASHES = "[\u2212\u2013\u2014]"


class Numbers(NamedTuple):
    values: NDArray[np.float64]  # NaN where empty or unreadable
    doubt: str = ""  # why they cannot be trusted


def _cast(text: pd.Series) -> NDArray[np.float64]:
    return pa.array(text).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _pattern(decimal: str) -> str:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}|[1-9]\d{{0,2}}(?: \d{{3}})+"
    return rf"(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"


def _either_way(example: str) -> str:
    return f"amounts such as {example!r} could have a decimal mark or a thousands separator"


def parse_amounts(text: pd.Series, decimal: str | None, delimiter: str) -> Numbers:
    """``text`` is stripped, and missing where empty."""
    if decimal != ",":
        try:
            values = _cast(text)
            # Dots may all be thousands separators, unless some number shows otherwise.
            if decimal or not np.nanmax(np.abs(values), initial=0) < 1000:
                return Numbers(values)
        except pa.ArrowInvalid:
            pass
    codes, distinct = pd.factorize(text)
    cells = pd.Series(distinct, dtype="str")
    signs = cells[cells.str.contains(_CURRENCY)].str.replace(rf"^.*?({_CURRENCY}).*$", r"\1", regex=True).unique()
    cells = cells.str.replace(_CURRENCY, "", regex=True).str.replace(_DASHES, "-", regex=True)
    cells = cells.str.replace(_SPACES + "+", " ", regex=True).str.strip().str.replace(r"^-+$", "0", regex=True)
    negative = cells.str.fullmatch(r"\([^-+]*\)|-[^-+(].*|[^-+(][^-]*-").to_numpy(bool)
    digits = cells.str.replace(r"^\((.*)\)$|^[-+](.*)$|^(.*)-$", r"\1\2\3", regex=True).str.strip()

    fits = {mark: digits.str.fullmatch(_pattern(mark)).to_numpy(bool) for mark in ".,"}
    mark, doubt = decimal or max(".,", key=lambda own: fits[own].sum()), ""
    if not decimal and fits["."].sum() == fits[","].sum():
        # A lone comma before three digits is taken for thousands, except where semicolons suggest decimal commas.
        unclear = digits.str.contains(r"[.,]" if delimiter == ";" else r"\.").to_numpy(bool) & fits["."] & fits[","]
        doubt = _either_way(distinct[unclear][0]) if unclear.any() else ""
    if len(signs) > 1:
        doubt = f"amounts are in several currencies ({', '.join(signs)})"
    digits = digits.where(fits[mark]).str.replace("[ ,]" if mark == "." else "[ .]", "", regex=True)
    values = _cast(digits.str.replace(",", ".", regex=False)) * np.where(negative, -1, 1)
    return Numbers(np.append(values, np.nan)[codes], doubt)
