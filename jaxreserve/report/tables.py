"""Tables as plain values, and as files that are safe to open in a spreadsheet."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter
from xlsxwriter.format import Format
from xlsxwriter.worksheet import Worksheet

_SHEET_ROWS = 1_048_575  # the most that Excel takes below the header
_SHEET_NAME_LENGTH = 27  # Excel takes 31 characters, and a long table's further sheets need a number too
_FIGURE_WIDTH = 14  # characters, of a column that is not text
_WIDEST_TEXT = 100  # characters
_MEASURED_ROWS = 200  # the first so many rows decide the width of a column of text
_AMOUNTS_FROM = 100  # a column whose median size is this much is formatted as money
_TEXT_FORMAT = "@"  # Excel's name for it
_WORKBOOK_OPTIONS = {
    "strings_to_formulas": False,
    "strings_to_urls": False,
    "strings_to_numbers": False,
    "in_memory": True,
}
_SHARES = ("confidence_of_booked", "absolute_error", "relative_crps", "inside", "claim_inside", "past_error")
_OFTEN_SHARES = ("chance", "change_chance", "weight", "prior_weight")  # a model of the user's may mean otherwise


def as_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Give a table's rows as dictionaries that JSON can hold, with None for what is missing."""
    return table.astype(object).where(table.notna(), None).to_dict("records")


def record_table(entries: Mapping[str, object]) -> pd.DataFrame:
    """Tabulate where a result came from, as an ``item`` and the text of its ``value``. A value of None has no row."""
    rows = [(name, str(value)) for name, value in entries.items() if value is not None]
    return pd.DataFrame(rows, columns=["item", "value"])


def holds_shares(name: str, column: pd.Series) -> bool:
    """Say whether a column of figures holds shares, which are shown as percentages."""
    if name in _OFTEN_SHARES:
        return bool(column.dropna().between(0, 1).all())
    return "share" in name or name in _SHARES


def _defused(column: pd.Series) -> pd.Series:
    """Put an apostrophe before any text that starts like a formula, unless it is only a negative number."""
    text = column.astype("str")
    starts_formula = text.str.match(r"[=+\-@\t\r]", na=False)
    is_number = text.str.fullmatch(r"-[\d.,]+", na=False)
    return text.mask(starts_formula & ~is_number, "'" + text)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table without its index. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.copy()
    for name, column in table.items():
        if not pd.api.types.is_numeric_dtype(column):
            safe[name] = _defused(column)
    safe.columns = [f"'{name}" if str(name).startswith(("=", "+", "-", "@")) else name for name in safe.columns]
    safe.to_csv(path, index=False)


def _number_format(name: str, column: pd.Series) -> str:
    """Choose Excel's format for a column."""
    if not pd.api.types.is_float_dtype(column):
        may_hold_numbers = pd.api.types.is_numeric_dtype(column) or column.dtype == object
        return "General" if may_hold_numbers else _TEXT_FORMAT
    if holds_shares(name, column):
        return "0.0%"
    return "#,##0.00" if column.abs().median() >= _AMOUNTS_FROM else "General"


def _width(name: str, column: pd.Series, number_format: str) -> float:
    """Choose a column's width in characters, with one to spare on each side."""
    longest = _FIGURE_WIDTH
    if number_format == _TEXT_FORMAT and len(column):
        lengths = column.head(_MEASURED_ROWS).astype("str").str.len()
        longest = np.nan_to_num(lengths.max())
    return min(max(len(name), longest), _WIDEST_TEXT) + 2


def _write_cells(sheet: Worksheet, place: int, column: pd.Series) -> None:
    """Write a column below its header. Missing values stay blank, and infinities, which Excel lacks, are text."""
    write = sheet.write_number if column.dtype.kind in "fi" else sheet.write
    known = column.notna().to_numpy()
    rows = np.flatnonzero(known) + 1
    for row, value in zip(rows.tolist(), column[known].tolist(), strict=True):
        if isinstance(value, str) or value in (np.inf, -np.inf):
            sheet.write_string(row, place, str(value))
        else:
            write(row, place, value)


class _SheetWriter:
    """Adds sheets to a workbook, with one format for all the columns that are shown alike."""

    def __init__(self, workbook: xlsxwriter.Workbook) -> None:
        self._workbook = workbook
        self._header = workbook.add_format({"bold": True, "bottom": 1})
        self._formats: dict[str, Format] = {}

    def add(self, name: str, table: pd.DataFrame) -> None:
        """Write a table that fits on one sheet."""
        sheet = self._workbook.add_worksheet(name)
        sheet.freeze_panes(1, 0)
        for place, (label, column) in enumerate(table.items()):
            heading = str(label)
            number_format = _number_format(heading, column)
            if number_format not in self._formats:
                self._formats[number_format] = self._workbook.add_format({"num_format": number_format})
            sheet.set_column(place, place, _width(heading, column, number_format), self._formats[number_format])
            sheet.write_string(0, place, heading, self._header)
            _write_cells(sheet, place, column)


def write_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """Write tables as an Excel workbook. Text is written as text, whatever it looks like.

    Args:
        tables: By the name of the sheet. A table that is too long for one goes on in further, numbered sheets.
        path: The file to write.
    """
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, _WORKBOOK_OPTIONS) as workbook:
        sheets = _SheetWriter(workbook)
        for name, table in tables.items():
            first_rows = range(0, max(len(table), 1), _SHEET_ROWS)
            for number, first in enumerate(first_rows, 1):
                suffix = f" {number}" if number > 1 else ""
                sheets.add(name[:_SHEET_NAME_LENGTH] + suffix, table.iloc[first : first + _SHEET_ROWS])
    path.write_bytes(content.getvalue())
