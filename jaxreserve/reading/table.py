"""A table as it was saved, which remembers where each of its rows came from."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import counted, some
from jaxreserve.reading.names import KNOWN, is_age, plain

HEADER_WITHIN = 50  # rows from the top
FILE_STRIDE = 2**32  # a row's label is its file's number times this, plus its row in that file


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame  # indexed by label
    name: str
    files: tuple[str, ...] = ()  # if there are several
    joined: pd.Series | None = None  # the label of the row of claims that each payment was joined to
    delimiter: str = ""
    skipped: dict[str, int] = field(default_factory=dict)  # rows that are not data, by kind
    warnings: tuple[str, ...] = ()

    def where(self, labels: NDArray[np.int64]) -> str:
        """These rows, in words."""
        labels = np.unique(labels)
        count = counted(len(labels), "row")
        if self.joined is not None:
            labels = np.union1d(labels, self.joined.reindex(labels[:6]).dropna().to_numpy(np.int64))
        file, row = np.divmod(labels, FILE_STRIDE)
        places = []
        for number in np.unique(file)[:3]:
            own, name = row[file == number], self.files[number] + " " if self.files else ""
            places.append(f"{name}row{'s' * (len(own) > 1)} {some(own[:6].tolist())}")
        return f"{count} ({'; '.join(places)})"

    def without(self, rows: NDArray[np.bool_], kind: str) -> "Table":
        if not rows.any():
            return self
        count = self.skipped.get(kind, 0) + int(rows.sum())
        return replace(self, frame=self.frame[~rows], skipped=self.skipped | {kind: count})

    def without_empty_rows(self) -> "Table":
        empty = self.frame
        for place in range(empty.shape[1]):
            column = empty.iloc[:, place]
            blank = column.str.strip() == "" if isinstance(column.dtype, pd.StringDtype) else False
            empty = empty[column.isna() | blank]
        return self.without(self.frame.index.isin(empty.index), "empty") if len(empty) else self


def header_score(cells: Sequence[Any], wanted: Collection[str]) -> int:
    """How many of these cells name a column that we know, or were told of."""
    names = [str(cell) for cell in cells if str(cell).strip()]
    known = len({plain(name) for name in names} & (KNOWN | set(wanted)))
    starts_with_label = bool(len(cells)) and not is_age(str(cells[0]))
    return known or int(starts_with_label and len(names) > 2 and all(map(is_age, names[1:])))


def find_header(rows: Sequence[Sequence[Any]], wanted: Collection[str], given: int | None) -> int:
    """The header's place among the first rows: the first that names most, among those about as wide as the data."""
    if given:
        return given - 1
    widths = [sum(bool(str(cell).strip()) for cell in row) for row in rows]
    scores = [
        (header_score(row, wanted), 0) if 2 * width > max(widths) else (-1, width)
        for row, width in zip(rows, widths, strict=True)
    ]
    return scores.index(max(scores)) if rows else 0
