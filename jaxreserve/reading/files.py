"""Any file, folder or DataFrame as a table. A file's kind is told by its first bytes, not its name."""

import re
import zlib
from collections import Counter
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

_TABLE_ENDINGS = {".csv", ".tsv", ".txt", ".gz", ".parquet", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)(?:[-_. ]?[Qq]([1-4])|[-_. ]?(\d\d)(?:[-_. ]?(\d\d))?)?(?!\d)")


def _from_frame(frame: pd.DataFrame, name: str, first_row: int) -> Table:
    """A named index becomes a column."""
    named = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    limits.check_size(name, frame.shape[1], limits.MAX_COLUMNS, "columns")
    frame.index += first_row
    return Table(frame.set_axis([str(column) for column in frame.columns], axis="columns"), name)


def _read_parquet(path: Path) -> Table:
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            about = file.metadata
            unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
            limits.check_size(path.name, unpacked, limits.MAX_BYTES, "bytes unpacked")
            limits.check_size(path.name, about.num_rows * about.num_columns, limits.MAX_CELLS, "cells")
            cells = file.read()
        fields = [f.with_type(pa.float64()) if pa.types.is_decimal(f.type) else f for f in cells.schema]
        return _from_frame(cells.cast(pa.schema(fields, cells.schema.metadata)).to_pandas(), path.name, 1)
    except pa.ArrowException as error:
        raise InputError(f"{path.name} cannot be read as Parquet: {error}. Export it again.") from None


def _read_file(path: Path, settings: TableSettings) -> Table:
    wanted = {plain(name) for name in settings.named_columns}
    try:
        limits.check_size(path.name, path.stat().st_size, limits.MAX_BYTES, "bytes")
        with path.open("rb") as file:
            start = file.read(4)
        if start == b"PAR1":
            return _read_parquet(path)
        return (read_workbook if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0") else read_delimited)(
            path, settings, wanted
        )
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}. Check the path and the file.") from None


def _date_in_name(path: Path) -> pd.Timestamp:
    """The day, or the end of the month, quarter or year, that a file's name gives."""
    found = _DATE_IN_NAME.findall(path.name)
    try:
        # Other digits may be a day and month that come first, in an order that nothing shows.
        if len(found) == 1 and not re.search(r"\d\d?[-_. ]" + found[0][0], path.name):
            year, quarter, month, day = found[0]
            return pd.Period(
                f"{year}Q{quarter}" if quarter else "-".join(filter(None, [year, month, day]))
            ).end_time.normalize()
    except ValueError:
        pass
    raise InputError(
        f"{path.name} has no evaluation_date column, and its name gives no date. Name it like run-2024-12-31.csv."
    )


def _read_folder(folder: Path, settings: TableSettings) -> Table:
    """A loss run, with a file for each evaluation."""
    entries = [path for path in sorted(folder.iterdir()) if not path.name.startswith((".", "~$"))]
    paths = [path for path in entries if path.suffix.lower() in _TABLE_ENDINGS and path.is_file()]
    if not paths:
        raise InputError(
            f"The folder {folder} holds no CSV, Parquet or Excel file. Give a file, or a folder of loss runs."
        )
    tables, frames = [_read_file(path, settings).without_empty_rows() for path in paths], []
    spelling: dict[str, str] = {}
    for number, (path, table) in enumerate(zip(paths, tables, strict=True)):
        names = [plain(name) for name in table.frame.columns]
        roles = [
            next((role for role in CLAIM_ROLES if role != "amount" and name in USUAL[role]), name) for name in names
        ]
        # A column keeps the name that it has in the first file, though later files may spell it otherwise.
        keys = [role if roles.count(role) == 1 else name for role, name in zip(roles, names, strict=True)]
        frame = table.frame.set_axis(
            [spelling.setdefault(k, n) for k, n in zip(keys, table.frame.columns, strict=True)], axis="columns"
        )
        frame = frame.loc[:, [bool(name) for name in names]]
        if frame.columns.has_duplicates:
            twice = frame.columns[frame.columns.duplicated()][0]
            raise InputError(f"{path.name}: more than one column is called {twice!r}. Rename one.")
        if "evaluation_date" not in roles and "evaluation_date" not in settings.columns:
            frame[spelling.setdefault("evaluation_date", "evaluation_date")] = _date_in_name(path)
        frames.append(frame.set_axis(frame.index + number * FILE_STRIDE))
    essential = {spelling[role] for role in CLAIM_ROLES if role in spelling} | {
        n for n in spelling.values() if plain(n) in map(plain, settings.named_columns)
    }
    for path, frame in zip(paths, frames, strict=True):
        if lacking := sorted(essential - set(frame.columns)):
            raise InputError(
                f"{path.name} has no column {lacking[0]!r}, which other files in {folder.name} have. Add or rename it."
            )
    warnings = [warning for table in tables for warning in table.warnings]
    warnings += [f"{path.name} is not a table, and is not read." for path in entries if path not in paths]
    skipped = sum((Counter(table.skipped) for table in tables), Counter())
    files = tuple(table.name for table in tables)
    return Table(pd.concat(frames), folder.name, files, None, tables[0].delimiter, dict(skipped), tuple(warnings))


def load_table(settings: TableSettings, section: str) -> Table:
    """A DataFrame's rows count from 0, as ``iloc`` does."""
    if isinstance(settings.table, pd.DataFrame):
        name = "the table" if section == "data" else f"the {section.removeprefix('data.')} table"
        return _from_frame(settings.table, name, 0).without_empty_rows()
    if settings.path is None:
        raise InputError(f'No file is named. Set {section}.path = "...".')
    table = _read_folder(settings.path, settings) if settings.path.is_dir() else _read_file(settings.path, settings)
    return replace(table.without_empty_rows(), name=table.name or str(settings.path))
