"""Any file, folder or DataFrame as a table. A file's kind is told by its first bytes, not its name."""

import re
import zlib
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from jaxreserve.errors import InputError
from jaxreserve.reading import limits
from jaxreserve.reading.delimited import read_delimited
from jaxreserve.reading.names import CLAIM_ROLES, USUAL, plain
from jaxreserve.reading.settings import TableSettings
from jaxreserve.reading.table import FILE_STRIDE, Table
from jaxreserve.reading.workbooks import read_workbook

_PARQUET_MARK = b"PAR1"
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip archive, and the container of old Excel files
_TABLE_ENDINGS = {".csv", ".tsv", ".txt", ".gz", ".parquet", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
_HIDDEN_PREFIXES = (".", "~$")  # the second is that of Excel's lock files
# A year, and then either a quarter, or a month and perhaps a day.
_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)(?:[-_. ]?[Qq]([1-4])|[-_. ]?(\d\d)(?:[-_. ]?(\d\d))?)?(?!\d)")


def _from_frame(frame: pd.DataFrame, name: str, first_row: int) -> Table:
    """Make a table of a DataFrame. A named index becomes a column."""
    named_levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    if named_levels:
        frame = frame.reset_index(named_levels)
    frame = frame.reset_index(drop=True)
    limits.check_size(name, frame.shape[1], limits.MAX_COLUMNS, "columns")
    frame.index += first_row
    column_names = [str(column) for column in frame.columns]
    return Table(frame.set_axis(column_names, axis="columns"), name)


def _decimals_as_floats(cells: pa.Table) -> pa.Table:
    """Turn columns of exact decimals, which pandas would hold as objects, into floats."""
    fields = [field.with_type(pa.float64()) if pa.types.is_decimal(field.type) else field for field in cells.schema]
    return cells.cast(pa.schema(fields, cells.schema.metadata))


def _read_parquet(path: Path) -> Table:
    """Read a Parquet file, unless its metadata show that it is too large."""
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            metadata = file.metadata
            unpacked = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
            limits.check_size(path.name, unpacked, limits.MAX_BYTES, "bytes unpacked")
            limits.check_size(path.name, metadata.num_rows * metadata.num_columns, limits.MAX_CELLS, "cells")
            cells = file.read()
        return _from_frame(_decimals_as_floats(cells).to_pandas(), path.name, first_row=1)
    except pa.ArrowException as error:
        raise InputError(f"{path.name} cannot be read as Parquet: {error}. Export it again.") from None


def _read_file(path: Path, settings: TableSettings) -> Table:
    """Read one file of any kind."""
    wanted = {plain(name) for name in settings.named_columns}
    try:
        limits.check_size(path.name, path.stat().st_size, limits.MAX_BYTES, "bytes")
        with path.open("rb") as file:
            mark = file.read(len(_PARQUET_MARK))
        if mark == _PARQUET_MARK:
            return _read_parquet(path)
        if mark in _WORKBOOK_MARKS:
            return read_workbook(path, settings, wanted)
        return read_delimited(path, settings, wanted)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}. Check the path and the file.") from None


def _date_in_name(path: Path) -> pd.Timestamp:
    """Read the day, or the end of the month, quarter or year, that a file's name gives."""
    matches = _DATE_IN_NAME.findall(path.name)
    if len(matches) == 1:
        year, quarter, month, day = matches[0]
        period = f"{year}Q{quarter}" if quarter else "-".join(filter(None, [year, month, day]))
        # Other digits may be a day and month that come first, in an order that nothing shows.
        if not re.search(r"\d\d?[-_. ]" + year, path.name):
            with suppress(ValueError):
                return pd.Period(period).end_time.normalize()
    raise InputError(
        f"{path.name} has no evaluation_date column, and its name gives no date. Name it like run-2024-12-31.csv."
    )


def _role_in_loss_run(name: str) -> str:
    """Give the role that a plain name usually has in a loss run, which has no ``amount``, or else the name itself."""
    roles = (role for role in CLAIM_ROLES if role != "amount" and name in USUAL[role])
    return next(roles, name)


def _evaluation_frame(path: Path, table: Table, spelling: dict[str, str], settings: TableSettings) -> pd.DataFrame:
    """Give one file of a folder the column names of the files before it, and an evaluation date.

    ``spelling`` holds the first name seen for each role or plain name, and gains those that this file brings.
    """
    plain_names = [plain(name) for name in table.frame.columns]
    roles = [_role_in_loss_run(name) for name in plain_names]
    shared_names = []
    for name, plain_name, role in zip(table.frame.columns, plain_names, roles, strict=True):
        key = role if roles.count(role) == 1 else plain_name
        shared_names.append(spelling.setdefault(key, name))
    is_named = [bool(name) for name in plain_names]
    frame = table.frame.set_axis(shared_names, axis="columns").loc[:, is_named]
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{path.name}: more than one column is called {repeated!r}. Rename one.")
    if "evaluation_date" not in roles and "evaluation_date" not in settings.columns:
        frame[spelling.setdefault("evaluation_date", "evaluation_date")] = _date_in_name(path)
    return frame


def _stack_evaluations(folder: Path, tables: dict[Path, Table], settings: TableSettings) -> pd.DataFrame:
    """Stack the files of a folder, each of which must have every column that has a use."""
    spelling: dict[str, str] = {}
    frames = []
    for number, (path, table) in enumerate(tables.items()):
        frame = _evaluation_frame(path, table, spelling, settings)
        frames.append(frame.set_axis(frame.index + number * FILE_STRIDE))
    wanted = {plain(name) for name in settings.named_columns}
    needed_roles = set(CLAIM_ROLES) - {"case_reserve"}  # which some evaluations may lack, unless it is named
    essential = {name for key, name in spelling.items() if key in needed_roles or plain(name) in wanted}
    for path, frame in zip(tables, frames, strict=True):
        lacking = sorted(essential - set(frame.columns))
        if lacking:
            raise InputError(
                f"{path.name} has no column {lacking[0]!r}, which other files in {folder.name} have. Add or rename it."
            )
    return pd.concat(frames)


def _read_folder(folder: Path, settings: TableSettings) -> Table:
    """Read a loss run that has a file for each evaluation."""
    entries = [path for path in sorted(folder.iterdir()) if not path.name.startswith(_HIDDEN_PREFIXES)]
    paths = [path for path in entries if path.suffix.lower() in _TABLE_ENDINGS and path.is_file()]
    if not paths:
        raise InputError(
            f"The folder {folder} holds no CSV, Parquet or Excel file. Give a file, or a folder of loss runs."
        )
    tables = {path: _read_file(path, settings).without_empty_rows() for path in paths}
    frame = _stack_evaluations(folder, tables, settings)
    warnings = [warning for table in tables.values() for warning in table.warnings]
    warnings += [f"{path.name} is not a table, and is not read." for path in entries if path not in tables]
    skipped = sum((Counter(table.skipped) for table in tables.values()), Counter())
    return Table(
        frame,
        folder.name,
        files=tuple(table.name for table in tables.values()),
        delimiter=tables[paths[0]].delimiter,
        skipped=dict(skipped),
        warnings=tuple(warnings),
    )


def load_table(settings: TableSettings, section: str) -> Table:
    """Load the file, folder or DataFrame that the settings name.

    Args:
        settings: Where the table is.
        section: The section of the configuration that holds those settings, for messages.

    Returns:
        The table without its empty rows. A DataFrame's rows count from 0, as ``iloc`` does.

    Raises:
        InputError: No table is named, or it cannot be read.
    """
    if isinstance(settings.table, pd.DataFrame):
        name = "the table" if section == "data" else f"the {section.removeprefix('data.')} table"
        return _from_frame(settings.table, name, first_row=0).without_empty_rows()
    path = settings.path
    if path is None:
        raise InputError(f'No file is named. Set {section}.path = "...".')
    table = _read_folder(path, settings) if path.is_dir() else _read_file(path, settings)
    return replace(table.without_empty_rows(), name=table.name or str(path))
