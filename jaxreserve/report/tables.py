"""Tables as files that are safe to open in a spreadsheet."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter

_SHEET_ROWS = 1_048_575  # below the header
_SHARES = ("confidence_of_booked", "absolute_error", "relative_crps", "inside", "claim_inside")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.copy()
    for name, column in table.items():
        if not pd.api.types.is_numeric_dtype(column):
            text = column.astype("str")
            safe[name] = text.mask(
                text.str.match(r"[=+\-@\t\r]", na=False) & ~text.str.fullmatch(r"-[\d.,]+", na=False), "'" + text
            )
    safe.columns = [f"'{name}" if str(name).startswith(tuple("=+-@")) else name for name in safe.columns]
    safe.to_csv(path, index=False)


def _write_cells(sheet: Any, number: int, column: pd.Series) -> None:
    write, known = sheet.write_number if column.dtype.kind in "fi" else sheet.write, column.notna().to_numpy()
    for row, value in zip((np.flatnonzero(known) + 1).tolist(), column[known].tolist(), strict=True):
        if isinstance(value, str) or value in (np.inf, -np.inf):
            sheet.write_string(row, number, str(value))
        else:
            write(row, number, value)


def write_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """A sheet for each table. Text is written as text, whatever it looks like."""
    options = {"strings_to_formulas": False, "strings_to_urls": False, "strings_to_numbers": False, "in_memory": True}
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, options) as book:
        bold, formats = book.add_format({"bold": True, "bottom": 1}), {}
        for name, table in tables.items():
            for first in range(0, max(len(table), 1), _SHEET_ROWS):
                sheet = book.add_worksheet(name[:27] + (f" {first // _SHEET_ROWS + 1}" if first else ""))
                sheet.freeze_panes(1, 0)
                for number, (label, column) in enumerate(table.iloc[first : first + _SHEET_ROWS].items()):
                    form = _number_format(str(label), column)
                    if form not in formats:
                        formats[form] = book.add_format({"num_format": form})
                    longest = column.head(200).astype("str").str.len().max() if form == "@" and len(column) else 14
                    sheet.set_column(
                        number, number, min(max(len(str(label)), np.nan_to_num(longest)), 100) + 2, formats[form]
                    )
                    sheet.write_string(0, number, str(label), bold)
                    _write_cells(sheet, number, column)
    path.write_bytes(content.getvalue())


def is_share(name: str) -> bool:
    return "share" in name or name in _SHARES


def _number_format(name: str, column: pd.Series) -> str:
    if not pd.api.types.is_float_dtype(column):
        return "General" if pd.api.types.is_numeric_dtype(column) or column.dtype == object else "@"
    return "0.0%" if is_share(name) else "#,##0.00" if column.abs().median() >= 100 else "General"
