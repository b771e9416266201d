"""Text files of delimited values, packed or not, in any usual encoding."""

import codecs
import csv
import gzip
import io
import itertools
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.csv
from pyarrow.csv import InvalidRow

from jaxreserve.errors import InputError, some
from jaxreserve.reading import limits
from jaxreserve.reading.settings import TableSettings
from jaxreserve.reading.table import HEADER_WITHIN, ROWS_LISTED, Table, find_header, header_score

# UTF-32 comes first, since its mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_GZIP_MARK = b"\x1f\x8b"
_DELIMITERS = ",;\t|"
_BLANKS = " \t\x1a"  # the last is the end-of-file mark of DOS
_FOOTER = re.compile(r'"?\s*((grand|sub)\W?)?total', re.IGNORECASE)

_BLOCK_BYTES = 2**24  # unpacked or parsed at a time
_ENCODING_BYTES = 400  # at the start of a file, whose zeros show UTF-16 without a mark
_TEXT_BYTES = 4096  # at the start of a file, in which text has no zero
_HEADER_BYTES = 2_000_000  # at the start of a file, in which the header is sought
_MOST_ODD_ROWS = 1_000_000  # of another width than the header's, before parsing gives up
_NOTE_CHARACTERS = 60  # of a note below the table, that a warning quotes


class _Header(NamedTuple):
    """The header that one delimiter gives."""

    delimiter: str
    names: list[str]
    rows_above: int
    data_start: int  # the byte at which the data begin

    def row_in_file(self, row: InvalidRow) -> int:
        """Give the number that a spreadsheet would show beside a row of data."""
        return row.number + self.rows_above + 1


def _unpacked(path: Path) -> bytes:
    """Read a file's bytes, unpacked if it is gzipped."""
    raw = path.read_bytes()
    if not raw.startswith(_GZIP_MARK):
        return raw
    # Measured in pieces first, so that a file that unpacks without end takes no memory.
    with gzip.open(io.BytesIO(raw)) as file:
        while file.read(_BLOCK_BYTES):
            limits.check_size(path.name, file.tell(), limits.MAX_BYTES, "bytes unpacked")
    return gzip.decompress(raw)


def _encoding(raw: bytes, given: str | None) -> str | None:
    """Tell the encoding by a byte order mark, or else the settings, or else the zero bytes of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    start = raw[:_ENCODING_BYTES]
    if given is not None or start.count(0) <= len(start) / 4:
        return given
    zeros_come_second = start[1::2].count(0) > start[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def _from_windows_1252(raw: bytes) -> bytes:
    """Recode as UTF-8. The few bytes that the code page leaves undefined become the characters of their number."""
    letters = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
    text, _ = codecs.charmap_decode(raw.removeprefix(codecs.BOM_UTF8), "strict", letters)
    return text.encode()


def _as_utf8(raw: bytes, name: str, given: str | None, warnings: list[str]) -> bytes:
    """Recode a file as UTF-8 without a mark, and add to ``warnings`` if its encoding is a guess."""
    encoding = _encoding(raw, given)
    if encoding is None and raw.isascii():
        return raw
    try:
        return raw.decode(encoding or "utf-8").encode().removeprefix(codecs.BOM_UTF8)
    except LookupError:
        raise InputError(f'data.encoding: {encoding!r} is not an encoding. Try "cp1252" or "utf-8".') from None
    except UnicodeError as error:
        row = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
    if encoding:
        raise InputError(f"{name}: row {row} is not {encoding} text. Set data.encoding to the file's own.")
    # Digits and delimiters are the same in every Windows code page, and different names stay different.
    warnings.append(
        f"{name}: row {row} is not UTF-8, so it is read as Windows-1252. If names look wrong, set data.encoding."
    )
    return _from_windows_1252(raw)


def _header_with(delimiter: str, lines: list[bytes], wanted: Collection[str], given: int | None) -> _Header:
    """Find the header, supposing that this is the delimiter."""
    texts = (line.decode(errors="ignore") for line in lines)
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    rows = []
    last_lines = []  # a quoted value may take a row over several lines
    for row in itertools.islice(reader, max(HEADER_WITHIN, given or 0)):
        rows.append(row)
        last_lines.append(reader.line_num)
    place = find_header(rows, wanted, given)
    if place >= len(rows):
        return _Header(delimiter, names=[], rows_above=place, data_start=0)
    data_start = sum(map(len, lines[: last_lines[place]]))
    return _Header(delimiter, names=rows[place], rows_above=place, data_start=data_start)


def _best_header(raw: bytes, wanted: Collection[str], given: int | None) -> _Header:
    """Choose the delimiter that splits the header at all, then names most columns, then gives most."""

    def merit(header: _Header) -> tuple[bool, int, int]:
        width = len(header.names)
        return width > 1, header_score(header.names, wanted), width

    lines = raw[:_HEADER_BYTES].splitlines(keepends=True)
    headers = [_header_with(delimiter, lines, wanted, given) for delimiter in _DELIMITERS]
    return max(headers, key=merit)


def _parse(data: pa.Buffer, header: _Header) -> tuple[pa.Table, list[InvalidRow]]:
    """Parse the rows that are as wide as the header, and list the others."""
    places = [str(place) for place in range(len(header.names))]
    odd_rows: list[InvalidRow] = []

    def note_odd_row(row: InvalidRow) -> str:
        odd_rows.append(row)
        return "skip" if len(odd_rows) < _MOST_ODD_ROWS else "error"

    def attempt(handler: Callable[[InvalidRow], str] | None) -> pa.Table:
        reading = pyarrow.csv.ReadOptions(column_names=places, use_threads=handler is None, block_size=_BLOCK_BYTES)
        parsing = pyarrow.csv.ParseOptions(
            delimiter=header.delimiter, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=handler
        )
        as_text = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(places, pa.large_string()), check_utf8=False)
        return pyarrow.csv.read_csv(pa.BufferReader(data), reading, parsing, as_text)

    try:
        return attempt(None), odd_rows
    except pa.ArrowInvalid:  # again on one thread, where an odd row comes with its number
        return attempt(note_odd_row), odd_rows


def _notes_below(frame: pd.DataFrame, odd_rows: list[InvalidRow], header: _Header) -> list[InvalidRow]:
    """Pick the odd rows that are one cell or a total, and come after the last row of data."""
    notes = [row for row in odd_rows if row.actual_columns == 1 or _FOOTER.match(row.text)]
    if not notes:
        return []
    last_data_row = frame.index[frame.iloc[:, 0] != ""].max()
    return [row for row in notes if header.row_in_file(row) > last_data_row]


def _refuse_ragged_rows(name: str, ragged: list[InvalidRow], header: _Header) -> None:
    """Refuse rows of data that are not as wide as the header."""
    if not ragged:
        return
    numbers = [header.row_in_file(row) for row in ragged[:ROWS_LISTED]]
    raise InputError(
        f"{name}: the header names {len(header.names)} columns, but row {numbers[0]} has "
        f"{ragged[0].actual_columns} (rows {some(numbers)}).\n"
        f"A value that holds {header.delimiter!r} must be in quotes. "
        f"If row {header.rows_above + 1} is not the header, set data.header_row."
    )


def read_delimited(path: Path, settings: TableSettings, wanted: Collection[str]) -> Table:
    """Read a text file of delimited values.

    Args:
        path: The file.
        settings: Its encoding and header row, if the user gave them.
        wanted: The plain names of the columns that the settings mention, which help to find the header.

    Returns:
        Every cell as text. Rows are numbered as a spreadsheet would show them.

    Raises:
        InputError: The file is not text, has no header, or has rows of another width than its header.
    """
    name = path.name
    warnings: list[str] = []
    raw = _as_utf8(_unpacked(path), name, settings.encoding, warnings)
    if 0 in raw[:_TEXT_BYTES]:
        raise InputError(f"{name} holds zero bytes, so it is not text. Save it as CSV, Parquet or a workbook.")
    try:
        header = _best_header(raw, wanted, settings.header_row)
        if not "".join(header.names).strip():
            raise InputError(f"{name} is empty, or has no header that names its columns.")
        limits.check_size(name, len(header.names), limits.MAX_COLUMNS, "columns")
        # The parser needs at least one line, and an end to the last.
        if header.data_start >= len(raw) or not raw.endswith((b"\n", b"\r")):
            raw += b"\n"
        cells, odd_rows = _parse(pa.py_buffer(raw)[header.data_start :], header)
    except (pa.ArrowInvalid, csv.Error) as error:
        raise InputError(f"{name} cannot be read as CSV: {error}. Look for a quote that never closes.") from None
    frame = cells.to_pandas().set_axis(header.names, axis="columns")
    all_numbers = pd.RangeIndex(1, len(frame) + len(odd_rows) + 1)
    frame.index = all_numbers.difference([row.number for row in odd_rows]) + header.rows_above + 1

    written = [row for row in odd_rows if row.text.strip(_BLANKS + header.delimiter)]
    notes = _notes_below(frame, written, header)
    _refuse_ragged_rows(name, [row for row in written if row not in notes], header)
    if notes:
        quoted = [repr(row.text[:_NOTE_CHARACTERS]) for row in notes]
        warnings.append(f"{name}: text below the table is not read: {some(quoted)}.")
    skipped = {"title": header.rows_above, "empty": len(odd_rows) - len(written), "note": len(notes)}
    return Table(frame, name, delimiter=header.delimiter, skipped=skipped, warnings=tuple(warnings))
