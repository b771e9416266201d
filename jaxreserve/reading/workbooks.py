"""Sheets of Excel and OpenDocument workbooks."""

import datetime
import zipfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from jaxreserve.errors import InputError, some, suggestion
from jaxreserve.reading import limits
from jaxreserve.reading.settings import TableSettings
from jaxreserve.reading.table import HEADER_WITHIN, Table, find_header, header_score

_SHEETS_LISTED = 20  # in a message
_CONVINCING_SCORE = 2  # known columns in a header; a sheet of notes may name one by chance


class _Candidate(NamedTuple):
    """A filled sheet, with the row that is most like a header."""

    name: str
    sheet: CalamineSheet
    header: list[str]
    rows_above: int
    score: int


def _text(cell: object) -> str:
    """Write a cell as text, and a whole number without a decimal point."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)


def _is_number(cell: object) -> bool:
    """Tell whether a cell holds a number, which true and false are not."""
    return isinstance(cell, float | int) and not isinstance(cell, bool)


def _column(cells: Sequence[object]) -> pd.Series:
    """Type a column. Numbers stay numbers, which no decimal mark can make ambiguous, and dates stay dates."""
    filled = [cell for cell in cells if cell != ""]
    all_numbers = all(map(_is_number, filled))
    if all_numbers or all(isinstance(cell, datetime.date) for cell in filled):
        values = [None if cell == "" else cell for cell in cells]
        return pd.Series(values, dtype=float if all_numbers else object)
    return pd.Series([_text(cell) for cell in cells], dtype="str")


def _open(path: Path) -> CalamineWorkbook:
    """Open a workbook, unless it would unpack to too much."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        limits.check_size(path.name, unpacked, limits.MAX_BYTES, "bytes unpacked")
    with path.open("rb") as file:
        return CalamineWorkbook.from_filelike(file)


def _candidates(
    workbook: CalamineWorkbook, file_name: str, settings: TableSettings, wanted: Collection[str]
) -> list[_Candidate]:
    """Find the header of the sheet that the settings name, or else of every filled sheet."""
    names = workbook.sheet_names
    if settings.sheet is not None:
        if settings.sheet not in names:
            raise InputError(
                f"{file_name} has no sheet {settings.sheet!r}.{suggestion(settings.sheet, names)} "
                f"Its sheets are {some(names, _SHEETS_LISTED)}."
            )
        names = [settings.sheet]
    rows_searched = max(HEADER_WITHIN, settings.header_row or 0)
    candidates = []
    for name in names:
        sheet = workbook.get_sheet_by_name(name)
        if sheet.end is None:
            continue
        last_row, last_column = sheet.end
        n_cells = (last_row + 1) * (last_column + 1)
        limits.check_size(f"{file_name}, sheet {name},", n_cells, limits.MAX_CELLS, "cells")
        top_rows = [list(map(_text, row)) for row in sheet.to_python(skip_empty_area=False, nrows=rows_searched)]
        place = min(find_header(top_rows, wanted, settings.header_row), len(top_rows) - 1)
        header = top_rows[place]
        candidates.append(_Candidate(name, sheet, header, rows_above=place, score=header_score(header, wanted)))
    return candidates


def _choose(candidates: list[_Candidate], file_name: str) -> _Candidate:
    """Take the one sheet whose header is convincing, or else recognised at all, or else the only one."""
    convincing = [candidate for candidate in candidates if candidate.score >= _CONVINCING_SCORE]
    recognised = [candidate for candidate in candidates if candidate.score]
    likely = convincing or recognised or candidates
    if len(likely) == 1:
        return likely[0]
    names = some([candidate.name for candidate in likely], _SHEETS_LISTED)
    problem = f"several sheets that could hold the table ({names})" if likely else "no filled sheet"
    raise InputError(f'{file_name} has {problem}. Name the sheet with data.sheet = "...".')


def read_workbook(path: Path, settings: TableSettings, wanted: Collection[str]) -> Table:
    """Read the sheet that the settings name, or else the only one whose header is recognised.

    Args:
        path: The workbook.
        settings: Its sheet and header row, if the user gave them.
        wanted: The plain names of the columns that the settings mention, which help to find the header.

    Returns:
        Columns of numbers, of dates or of text. Rows are numbered as in the sheet.

    Raises:
        InputError: The file is not a workbook, is too large, or leaves it unclear which sheet is meant.
    """
    try:
        workbook = _open(path)
        candidates = _candidates(workbook, path.name, settings, wanted)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path.name} cannot be read as a workbook: {error}. If it is an archive, unpack it."
        ) from None
    chosen = _choose(candidates, path.name)
    width = len(chosen.header)
    limits.check_size(path.name, width, limits.MAX_COLUMNS, "columns")
    header_row = chosen.rows_above + 1
    rows = chosen.sheet.to_python(skip_empty_area=False)[header_row:]
    columns = {place: _column([row[place] for row in rows]) for place in range(width)}
    frame = pd.DataFrame(columns).set_axis(chosen.header, axis="columns")
    frame.index += header_row + 1
    name = path.name if len(workbook.sheet_names) == 1 else f"{path.name} ({chosen.name})"
    return Table(frame, name, skipped={"title": chosen.rows_above})
