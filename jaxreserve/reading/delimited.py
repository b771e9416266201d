"""Text files of delimited values, packed or not, in any usual encoding."""

import codecs
import csv
import gzip
import io
import itertools
import re
from collections.abc import Callable, Collection
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from jaxreserve.errors import InputError, some
from jaxreserve.reading import limits
from jaxreserve.reading.settings import TableSettings
from jaxreserve.reading.table import HEADER_WITHIN, Table, find_header, header_score

_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
_DELIMITERS = ",;\t|"
_FOOTER = re.compile(r'"?\s*((grand|sub)\W?)?total', re.IGNORECASE)


def _unpacked(path: Path) -> bytes:
    raw = path.read_bytes()
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    # Measured in pieces first, so that a file that unpacks without end takes no memory.
    with gzip.open(io.BytesIO(raw)) as file:
        while file.read(2**24):
            limits.check_size(path.name, file.tell(), limits.MAX_BYTES, "bytes unpacked")
    return gzip.decompress(raw)


def _utf8(raw: bytes, name: str, given: str | None, warnings: list[str]) -> bytes:
    encoding = next((own for mark, own in _MARKS if raw.startswith(mark)), given)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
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
    letters = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
    return codecs.charmap_decode(raw.removeprefix(codecs.BOM_UTF8), "strict", letters)[0].encode()


def _header(raw: bytes, wanted: Collection[str], given: int | None) -> tuple[str, list[str], int, int]:
    """The delimiter, the names, the header's place among the rows, and the byte at which the data begin."""
    lines, options = raw[:2_000_000].splitlines(keepends=True), []
    for delimiter in _DELIMITERS:
        reader = csv.reader(
            (line.decode(errors="ignore") for line in lines), delimiter=delimiter, skipinitialspace=True
        )
        rows = [(row, reader.line_num) for row in itertools.islice(reader, max(HEADER_WITHIN, given or 0))]
        place = find_header([row for row, _ in rows], wanted, given)
        names, used = rows[place] if place < len(rows) else ([], 0)
        options.append(
            (
                (len(names) > 1, header_score(names, wanted), len(names)),
                (delimiter, names, place, sum(map(len, lines[:used]))),
            )
        )
    return max(options, key=lambda option: option[0])[1]


def _parse(data: pa.Buffer, width: int, delimiter: str) -> tuple[pa.Table, list[pyarrow.csv.InvalidRow]]:
    """The rows of this width, and the others."""
    places = [str(place) for place in range(width)]
    odd: list[pyarrow.csv.InvalidRow] = []

    def note(row: pyarrow.csv.InvalidRow) -> str:
        odd.append(row)
        return "skip" if len(odd) < 1_000_000 else "error"

    def attempt(handler: Callable[[pyarrow.csv.InvalidRow], str] | None) -> pa.Table:
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=places, use_threads=handler is None, block_size=2**24),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=handler
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(places, pa.large_string()), check_utf8=False),
        )

    try:
        return attempt(None), odd
    except pa.ArrowInvalid:  # again on one thread, where an odd row comes with its number
        return attempt(note), odd


def read_delimited(path: Path, settings: TableSettings, wanted: Collection[str]) -> Table:
    """Every cell as text. Rows are numbered as a spreadsheet would show them."""
    warnings: list[str] = []
    raw = _utf8(_unpacked(path), path.name, settings.encoding, warnings)
    if 0 in raw[:4096]:
        raise InputError(f"{path.name} holds zero bytes, so it is not text. Save it as CSV, Parquet or a workbook.")
    try:
        delimiter, names, above, start = _header(raw, wanted, settings.header_row)
        if not "".join(names).strip():
            raise InputError(f"{path.name} is empty, or has no header that names its columns.")
        limits.check_size(path.name, len(names), limits.MAX_COLUMNS, "columns")
        raw += b"" if raw.endswith((b"\n", b"\r")) and start < len(raw) else b"\n"
        cells, odd = _parse(pa.py_buffer(raw)[start:], len(names), delimiter)
    except (pa.ArrowInvalid, csv.Error) as error:
        raise InputError(f"{path.name} cannot be read as CSV: {error}. Look for a quote that never closes.") from None
    frame = cells.to_pandas().set_axis(names, axis="columns")
    frame.index = pd.RangeIndex(1, len(frame) + len(odd) + 1).difference([row.number for row in odd]) + above + 1

    written = [row for row in odd if row.text.strip(f" \t\x1a{delimiter}")]
    notes = [row for row in written if row.actual_columns == 1 or _FOOTER.match(row.text)]
    last = frame.index[frame.iloc[:, 0] != ""].max() if notes else 0
    notes = [row for row in notes if row.number + above + 1 > last]
    if ragged := [row for row in written if row not in notes]:
        raise InputError(
            f"{path.name}: the header names {len(names)} columns, but row {ragged[0].number + above + 1} has "
            f"{ragged[0].actual_columns} (rows {some([row.number + above + 1 for row in ragged[:6]])}).\n"
            f"A value that holds {delimiter!r} must be in quotes. "
            f"If row {above + 1} is not the header, set data.header_row."
        )
    if notes:
        warnings.append(
            f"{path.name}: text below the table is not read: {some([repr(row.text[:60]) for row in notes])}."
        )
    skipped = {"title": above, "empty": len(odd) - len(written), "note": len(notes)}
    return Table(frame, path.name, delimiter=delimiter, skipped=skipped, warnings=tuple(warnings))
