"""The stored format: a zip file with a JSON manifest, NumPy arrays and Arrow tables. Nothing in it is code."""

import dataclasses
import json
import math
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import feather

from jaxreserve.errors import InputError, Settings
from jaxreserve.records import LABELS, RECORDS
from jaxreserve.reserve.context import versions

FORMAT = 2
MANIFEST = "jaxreserve.json"
_SAMPLE = 2**16  # bytes of an array that are tried, to see if it is worth compressing


class _Writer:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.seen: dict[int, tuple[Any, Any]] = {}

    def _member(self, suffix: str, compress: bool) -> tuple[str, IO[bytes]]:
        name = f"{len(self.archive.filelist)}.{suffix}"
        self.archive.compression = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
        return name, self.archive.open(name, "w", force_zip64=True)

    def _array(self, values: Any) -> dict[str, Any]:
        if values.dtype.kind == "f" and values.nbytes > _SAMPLE and 2 * (filled := values != 0).sum() < values.size:
            parts = {"filled": self._array(np.packbits(filled)), "values": self._array(values[filled])}
            return {"sparse": list(values.shape)} | parts  # a cube is mostly zeros, and deflating them is slow
        sample = values.ravel()[: _SAMPLE // values.itemsize].tobytes()
        name, file = self._member("npy", len(zlib.compress(sample, 1)) < 0.7 * len(sample))
        with file:
            np.save(file, values, allow_pickle=False)
        return {"array": name}

    def _table(self, table: pd.DataFrame) -> dict[str, Any]:
        # Arrow has no column of mixed types, so such a one goes cell by cell.
        mixed = {name: self.encode(column.tolist()) for name, column in table.items() if column.dtype == object}
        plain = pa.Table.from_pandas(table.drop(columns=list(mixed)).reset_index(drop=True), preserve_index=False)
        numbered = isinstance(table.index, pd.RangeIndex) and table.index.equals(pd.RangeIndex(len(table)))
        index, buffer = len(table) if numbered else self.encode(table.index.tolist()), pa.BufferOutputStream()
        feather.write_feather(plain, buffer, compression="zstd")
        name, file = self._member("arrow", False)
        with file:
            file.write(buffer.getvalue())
        return {"table": name, "index": index, "columns": list(table.columns), "mixed": mixed}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | pd.DataFrame):
            if id(value) not in self.seen:  # a reserve's parts share their tables
                self.seen[id(value)] = (
                    value,
                    self._array(value) if isinstance(value, np.ndarray) else self._table(value),
                )
            return self.seen[id(value)][1]
        if isinstance(value, np.generic) and not isinstance(value, str):
            return {"scalar": self.encode(value.item()), "type": value.dtype.name}
        if type(value) in LABELS:
            fields = (
                dict(value) if isinstance(value, Settings) else value._asdict() if hasattr(value, "_asdict") else None
            )
            fields = (
                {own.name: getattr(value, own.name) for own in dataclasses.fields(value)} if fields is None else fields
            )
            return {
                "record": LABELS[type(value)],
                "fields": {name.lstrip("_"): self.encode(own) for name, own in fields.items()},
            }
        if isinstance(value, dict):
            return {"dict": [[self.encode(key), self.encode(own)] for key, own in value.items()]}
        if type(value) in (list, tuple):
            return {type(value).__name__: [self.encode(own) for own in value]}
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        raise TypeError(f"A {type(value).__name__} cannot be stored")


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    match node:
        case {"array": name}:
            with archive.open(name) as file:
                values = np.lib.format.read_array(file, allow_pickle=False)
                file.read()  # to the end, where the checksum is compared
            return values
        case {"sparse": shape, "filled": bits, "values": nonzero}:
            filled = np.unpackbits(_decode(bits, archive), count=math.prod(shape)).view(bool).reshape(shape)
            nonzero = _decode(nonzero, archive)
            values = np.zeros(shape, nonzero.dtype)
            values[filled] = nonzero
            return values
        case {"table": name, "index": index, "columns": columns, "mixed": mixed}:
            labels = pd.RangeIndex(index) if isinstance(index, int) else pd.Index(_decode(index, archive))
            table = feather.read_table(pa.BufferReader(archive.read(name))).to_pandas().reindex(range(len(labels)))
            return table.assign(
                **{own: pd.Series(_decode(cells, archive), dtype=object) for own, cells in mixed.items()}
            )[columns].set_axis(labels)
        case {"record": name, "fields": fields}:
            kind = RECORDS[name]
            spelled = (
                {own.name.lstrip("_"): own.name for own in dataclasses.fields(kind)}
                if dataclasses.is_dataclass(kind)
                else {}
            )
            return kind(**{spelled.get(key, key): _decode(own, archive) for key, own in fields.items()})
        case {"dict": pairs}:
            return {_decode(key, archive): _decode(own, archive) for key, own in pairs}
        case {"list": items}:
            return [_decode(own, archive) for own in items]
        case {"tuple": items}:
            return tuple(_decode(own, archive) for own in items)
        case {"scalar": value, "type": name}:
            return np.dtype(name).type(_decode(value, archive))
        case {"float": text}:
            return float(text)
        case dict() | list():
            raise ValueError("an unknown kind of value")
    return node


def write_archive(path: Path, kind: str, content: Any) -> None:
    with zipfile.ZipFile(path, "w", compresslevel=1) as archive:
        manifest = {"format": FORMAT, "kind": kind, "versions": versions(), "content": _Writer(archive).encode(content)}
        archive.writestr(MANIFEST, json.dumps(manifest, allow_nan=False), zipfile.ZIP_DEFLATED)


def is_archive(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return MANIFEST in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(
        f"{path} is damaged, or is not a stored fit or reserve ({type(error).__name__}: {error}).\n"
        "Restore it from a copy, or run again."
    )


def read_archive(path: Path) -> tuple[str, Any]:
    """Its kind and its content."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            manifest = json.loads(archive.read(MANIFEST))
            if manifest["format"] <= FORMAT:
                return manifest["kind"], _decode(manifest["content"], archive)
    except Exception as error:  # a damaged file can fail in any of the libraries that read it
        raise damaged(path, error) from None
    raise InputError(
        f"{path} has format {manifest['format']}, from a newer jaxreserve; this one reads up to format {FORMAT}.\n"
        "Upgrade jaxreserve to open it."
    )
