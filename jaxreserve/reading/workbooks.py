"""Sheets of Excel and OpenDocument workbooks."""

import datetime
import zipfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from jaxreserve.errors import InputError, some, suggestion
from jaxreserve.reading import limits
from jaxreserve.reading.settings import TableSettings
from jaxreserve.reading.table import HEADER_WITHIN, Table, find_header, header_score


def _text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _column(cells: Sequence[Any]) -> pd.Series:
    """Numbers stay numbers, which no decimal mark can make ambiguous; dates become ISO text."""
    filled = [cell for cell in cells if cell != ""]
    if all(isinstance(cell, float | int) and not isinstance(cell, bool) for cell in filled):
        return pd.Series([None if cell == "" else cell for cell in cells], dtype=float)
    if all(isinstance(cell, datetime.date) for cell in filled):
        return pd.Series([None if cell == "" else cell for cell in cells], dtype=object)
    return pd.Series([_text(cell) for cell in cells], dtype="str")


def read_workbook(path: Path, settings: TableSettings, wanted: Collection[str]) -> Table:
    """The sheet that the settings name, or else the only one whose header is recognised."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                limits.check_size(
                    path.name, sum(i.file_size for i in archive.infolist()), limits.MAX_BYTES, "bytes unpacked"
                )
        with path.open("rb") as file:
            workbook = CalamineWorkbook.from_filelike(file)
        names = workbook.sheet_names
        if settings.sheet is not None and settings.sheet not in names:
            raise InputError(
                f"{path.name} has no sheet {settings.sheet!r}.{suggestion(settings.sheet, names)} "
                f"Its sheets are {some(names, 20)}."
            )
        sheets = {}
        for name in names if settings.sheet is None else [settings.sheet]:
            sheet = workbook.get_sheet_by_name(name)
            height, width = (end + 1 for end in sheet.end or (-1, -1))
            limits.check_size(f"{path.name}, sheet {name},", height * width, limits.MAX_CELLS, "cells")
            if height:
                top = [
                    list(map(_text, row))
                    for row in sheet.to_python(
                        skip_empty_area=False, nrows=max(HEADER_WITHIN, settings.header_row or 0)
                    )
                ]
                place = min(find_header(top, wanted, settings.header_row), len(top) - 1)
                sheets[name] = (header_score(top[place], wanted), top[place], place, sheet)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path.name} cannot be read as a workbook: {error}. If it is an archive, unpack it."
        ) from None
    likely = (
        [name for name, sheet in sheets.items() if sheet[0] >= 2]
        or [n for n, s in sheets.items() if s[0]]
        or list(sheets)
    )
    if len(likely) != 1:
        found = f"several sheets that could hold the table ({some(likely, 20)})" if likely else "no filled sheet"
        raise InputError(f'{path.name} has {found}. Name the sheet with data.sheet = "...".')
    _, header, place, sheet = sheets[likely[0]]
    limits.check_size(path.name, len(header), limits.MAX_COLUMNS, "columns")
    rows = sheet.to_python(skip_empty_area=False)[place + 1 :]
    frame = pd.DataFrame({n: _column([row[n] for row in rows]) for n in range(len(header))}).set_axis(
        header, axis="columns"
    )
    frame.index += place + 2
    return Table(frame, path.name if len(names) == 1 else f"{path.name} ({likely[0]})", skipped={"title": place})
