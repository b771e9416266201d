"""A delimited file or a DataFrame, as a table whose index is the row number that its user sees."""

import codecs
import csv
import gzip
import zlib
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from jaxreserve.errors import InputError, some

_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
_NOT_TEXT = {b"PK\x03\x04": "a workbook or a zip archive", b"\xd0\xcf\x11\xe0": "a workbook", b"PAR1": "Parquet"}
_DELIMITERS = ",;\t|"


def _utf8(path: Path, encoding: str | None) -> bytes:
    try:
        raw = path.read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}. Check the path and the file.") from None
    if raw[:4] in _NOT_TEXT:
        raise InputError(f"{path.name} is {_NOT_TEXT[raw[:4]]}, not text. Save the table as CSV.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding or "utf-8")
    try:
        if encoding != "utf-8" or not raw.isascii():
            raw = raw.decode(encoding).encode()
    except LookupError:
        raise InputError(f'data.encoding: {encoding!r} is not an encoding. Try "cp1252" or "utf-8".') from None
    except UnicodeDecodeError as error:
        row = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path.name}: row {row} is not {encoding} text.\n"
            'Set data.encoding to the file\'s own; Excel on Western Windows writes "cp1252".'
        ) from None
    if b"\0" in raw[:4096]:
        raise InputError(f'{path.name} is not UTF-8 text. If it is UTF-16, set data.encoding = "utf-16-le".')
    return raw.removeprefix(codecs.BOM_UTF8)


def read_file(path: Path, encoding: str | None) -> pd.DataFrame:
    """Every cell as text. The header is row 1, as in a spreadsheet."""
    raw = _utf8(path, encoding)
    header = raw[:1_000_000].split(b"\n", 1)[0].split(b"\r", 1)[0].decode(errors="ignore")
    if not header.strip():
        raise InputError(f"{path.name}: the first row is empty. It must name the columns.")
    delimiter = max(_DELIMITERS, key=header.count)
    ragged: list[pyarrow.csv.InvalidRow] = []

    def note_ragged(row: pyarrow.csv.InvalidRow) -> str:
        if row.text.strip(f" \t\x1a{delimiter}"):
            ragged.append(row)
        else:
            blank.append(row.number)
        return "skip"

    blank: list[int] = []
    try:
        names = next(csv.reader([header], delimiter=delimiter))
        places = [str(place) for place in range(len(names))]
        table = pyarrow.csv.read_csv(
            pa.BufferReader(raw if raw.endswith((b"\n", b"\r")) else raw + b"\n"),
            # One thread, or a ragged row comes without its number.
            pyarrow.csv.ReadOptions(column_names=places, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=note_ragged
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(places, pa.large_string()), check_utf8=False),
        )
    except (pa.ArrowInvalid, csv.Error) as error:
        raise InputError(f"{path.name} cannot be read as CSV: {error}. Look for a quote that never closes.") from None
    if ragged:
        raise InputError(
            f"{path.name}: the first row names {len(names)} columns, but row {ragged[0].number} has "
            f"{ragged[0].actual_columns} (rows {some([row.number for row in ragged])}).\n"
            f"The first row must be the header, and a value that holds {delimiter!r} must be in quotes."
        )
    frame = table.to_pandas().set_axis(names, axis="columns")
    frame.index = pd.RangeIndex(1, len(frame) + len(blank) + 1).difference(blank)
    return _without_empty_rows(frame.iloc[1:])


def from_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Rows count from 0, as ``iloc`` does. A named index becomes a column."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    return _without_empty_rows(frame.set_axis([str(name) for name in frame.columns], axis="columns"))


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    empty = frame
    for place in range(frame.shape[1]):
        column = empty.iloc[:, place]
        blank = column.str.strip() == "" if isinstance(column.dtype, pd.StringDtype) else False
        empty = empty[column.isna() | blank]
    return frame.drop(empty.index) if len(empty) else frame
