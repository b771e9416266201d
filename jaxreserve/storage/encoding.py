"""Values as a tree of JSON nodes, with their arrays and tables as further members of a zip file."""

import dataclasses
import math
import zipfile
import zlib
from typing import IO, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import feather

from jaxreserve.errors import InputError, Settings
from jaxreserve.records import LABELS, RECORDS

_SMALLEST_SPARSE = 2**16  # bytes; a smaller array is stored whole, however many zeros it has
_TRIAL_BYTES = 2**16  # of an array that are compressed on trial
_WORTH_COMPRESSING = 0.7  # the most that the trial may keep of its size


class Unbuilt(NamedTuple):
    """A record as a file holds it, before its class is looked up.

    Attributes:
        label: What the record is stored as.
        fields: Its values, by the names of its fields without any leading underscore.
    """

    label: str
    fields: dict[str, Any]


def _fields(record: Any) -> dict[str, object]:
    if isinstance(record, Settings):
        return dict(record)
    if dataclasses.is_dataclass(record):
        return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    return record._asdict()


def _cannot_store(what: str) -> InputError:
    return InputError(
        f"{what} cannot be stored. A model's estimates may be numbers, text, arrays of those, Series and DataFrames, "
        "alone or in lists, tuples and dictionaries."
    )


class Encoder:
    """Turns values into nodes, and writes their arrays and tables to an open zip file."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        # A reserve's parts share their tables. Each is held here, so that no other can take its id.
        self._written: dict[int, tuple[object, object]] = {}

    def encode(self, value: object) -> object:
        """Return the node that stands for a value.

        Raises:
            InputError: The value, or a part of it, is of a kind that the format does not have.
        """
        if isinstance(value, np.ndarray | jax.Array | pd.DataFrame):
            return self._once(value)
        if isinstance(value, pd.Series):
            return {"series": self._table(value.to_frame("values")), "name": self.encode(value.name)}
        if isinstance(value, np.generic) and not isinstance(value, str):
            return {"scalar": self.encode(value.item()), "type": value.dtype.name}
        if type(value) in LABELS:
            fields = {name.lstrip("_"): self.encode(field) for name, field in _fields(value).items()}
            return {"record": LABELS[type(value)], "fields": fields}
        if isinstance(value, dict):
            return {"dict": [[self.encode(key), self.encode(entry)] for key, entry in value.items()]}
        if isinstance(value, list | tuple) and type(value) in (list, tuple):
            return {type(value).__name__: [self.encode(entry) for entry in value]}
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        raise _cannot_store(f"A {type(value).__name__}")

    def _once(self, value: np.ndarray | jax.Array | pd.DataFrame) -> object:
        if id(value) not in self._written:
            node = self._table(value) if isinstance(value, pd.DataFrame) else self._array(np.asarray(value))
            self._written[id(value)] = (value, node)
        _, known_node = self._written[id(value)]
        return known_node

    def _member(self, suffix: str, compress: bool) -> tuple[str, IO[bytes]]:
        name = f"{len(self._archive.filelist)}.{suffix}"
        self._archive.compression = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
        return name, self._archive.open(name, "w", force_zip64=True)

    def _array(self, values: np.ndarray) -> dict[str, object]:
        if values.dtype.hasobject:
            if not all(isinstance(entry, str) for entry in values.flat):
                raise _cannot_store("An array of Python objects")
            values = values.astype(str)
        if values.dtype.kind == "f" and values.nbytes > _SMALLEST_SPARSE:
            filled = values != 0
            if 2 * filled.sum() < values.size:  # a cube is mostly zeros, and deflating them is slow
                bits = self._array(np.packbits(filled))
                return {"sparse": list(values.shape), "filled": bits, "values": self._array(values[filled])}
        trial = values.ravel()[: _TRIAL_BYTES // values.itemsize].tobytes()
        shrinks = len(zlib.compress(trial, 1)) < _WORTH_COMPRESSING * len(trial)
        name, file = self._member("npy", compress=shrinks)
        with file:
            np.save(file, values, allow_pickle=False)
        return {"array": name}

    def _table(self, table: pd.DataFrame) -> dict[str, object]:
        if not all(isinstance(name, str) for name in table.columns):
            raise _cannot_store("A DataFrame whose columns are not named by text")
        # Arrow has no column of mixed types, so such a one goes cell by cell.
        mixed = {name: self.encode(column.tolist()) for name, column in table.items() if column.dtype == object}
        typed = table.drop(columns=list(mixed)).reset_index(drop=True)
        numbered = isinstance(table.index, pd.RangeIndex) and table.index.equals(pd.RangeIndex(len(table)))
        index = len(table) if numbered else self.encode(table.index.tolist())
        buffer = pa.BufferOutputStream()
        feather.write_feather(pa.Table.from_pandas(typed, preserve_index=False), buffer, compression="zstd")
        name, file = self._member("arrow", compress=False)
        with file:
            file.write(buffer.getvalue())
        return {"table": name, "index": index, "columns": list(table.columns), "mixed": mixed}


def _read_array(name: str, archive: zipfile.ZipFile) -> np.ndarray:
    with archive.open(name) as file:
        values = np.lib.format.read_array(file, allow_pickle=False)
        file.read()  # to the end, where the checksum is compared
    return values


def _from_sparse(shape: list[int], bits: np.ndarray, nonzero: np.ndarray) -> np.ndarray:
    filled = np.unpackbits(bits, count=math.prod(shape)).view(bool).reshape(shape)
    values = np.zeros(shape, nonzero.dtype)
    values[filled] = nonzero
    return values


def _read_table(
    arrow: bytes, index: int | list[object], columns: list[str], mixed: dict[str, list[object]]
) -> pd.DataFrame:
    labels = pd.RangeIndex(index) if isinstance(index, int) else pd.Index(index)
    table = feather.read_table(pa.BufferReader(arrow)).to_pandas().reindex(range(len(labels)))
    table = table.assign(**{name: pd.Series(cells, dtype=object) for name, cells in mixed.items()})
    return table[columns].set_axis(labels)


def decode(node: object, archive: zipfile.ZipFile) -> Any:
    """Return the value that a node stands for, with each record as ``Unbuilt``.

    Raises:
        ValueError: The node is of no known kind.
    """
    match node:
        case {"array": name}:
            return _read_array(name, archive)
        case {"sparse": shape, "filled": bits, "values": nonzero}:
            return _from_sparse(shape, decode(bits, archive), decode(nonzero, archive))
        case {"table": name, "index": index, "columns": columns, "mixed": mixed}:
            cells = {column: decode(entries, archive) for column, entries in mixed.items()}
            return _read_table(archive.read(name), decode(index, archive), columns, cells)
        case {"series": table, "name": name}:
            return decode(table, archive)["values"].rename(decode(name, archive))
        case {"record": label, "fields": fields}:
            return Unbuilt(label, {name: decode(field, archive) for name, field in fields.items()})
        case {"dict": pairs}:
            return {decode(key, archive): decode(entry, archive) for key, entry in pairs}
        case {"list": entries}:
            return [decode(entry, archive) for entry in entries]
        case {"tuple": entries}:
            return tuple(decode(entry, archive) for entry in entries)
        case {"scalar": value, "type": dtype}:
            return np.dtype(dtype).type(decode(value, archive))
        case {"float": text}:
            return float(text)
        case dict() | list():
            raise ValueError("an unknown kind of value")
    return node


def build(value: object) -> Any:
    """Make every ``Unbuilt`` within a value into the class that has declared its label.

    Raises:
        KeyError: No class has one of the labels.
    """
    if isinstance(value, Unbuilt):
        kind = RECORDS[value.label]
        spelling = {}
        if dataclasses.is_dataclass(kind):
            spelling = {field.name.lstrip("_"): field.name for field in dataclasses.fields(kind)}
        return kind(**{spelling.get(name, name): build(field) for name, field in value.fields.items()})
    if isinstance(value, dict):
        return {key: build(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(build(entry) for entry in value)
    return value
