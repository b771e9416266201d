"""A table as it was saved, which remembers where each of its rows came from."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Ints
from jaxreserve.errors import counted, some
from jaxreserve.reading.names import KNOWN, is_age, plain

HEADER_WITHIN = 50  # rows from the top, among which the header is sought
FILE_STRIDE = 2**32  # a row's label is its file's number times this, plus its row in that file
ROWS_LISTED = 6  # one more than a message shows, so that it ends in an ellipsis
_FILES_LISTED = 3  # in a message


@dataclass(frozen=True)
class Table:
    """The cells of a file, a folder or a DataFrame, before any column has a meaning.

    Attributes:
        frame: The rows of data, indexed by their labels as ``FILE_STRIDE`` describes.
        name: What messages call the table.
        files: The name of each file, if there are several.
        joined: Where payments come from a second table, the label of the row of claims that each was joined to.
        delimiter: What separated the cells of a text file, which hints at its decimal mark.
        skipped: The number of rows that are not data, by kind.
        warnings: What loading the table had to assume.
    """

    frame: pd.DataFrame
    name: str
    files: tuple[str, ...] = ()
    joined: pd.Series | None = None
    delimiter: str = ""
    skipped: dict[str, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def where(self, labels: Ints) -> str:
        """Say where the rows with these labels are, as in "2 rows (rows 17, 52)"."""
        labels = np.unique(labels)
        count = counted(len(labels), "row")
        if self.joined is not None:
            claim_labels = self.joined.reindex(labels[:ROWS_LISTED]).dropna()
            labels = np.union1d(labels, claim_labels.to_numpy(np.int64))
        file, row = np.divmod(labels, FILE_STRIDE)
        places = []
        for number in np.unique(file)[:_FILES_LISTED]:
            rows = row[file == number][:ROWS_LISTED].tolist()
            prefix = f"{self.files[number]} " if self.files else ""
            noun = "rows" if len(rows) > 1 else "row"
            places.append(f"{prefix}{noun} {some(rows)}")
        return f"{count} ({'; '.join(places)})"

    def without(self, rows: Bools, kind: str) -> "Table":
        """Drop the marked rows, and count them as skipped rows of this kind."""
        if not rows.any():
            return self
        count = self.skipped.get(kind, 0) + int(rows.sum())
        return replace(self, frame=self.frame[~rows], skipped=self.skipped | {kind: count})

    def without_empty_rows(self) -> "Table":
        """Drop the rows whose every cell is missing or blank."""
        empty_so_far = self.frame
        for place in range(self.frame.shape[1]):
            column = empty_so_far.iloc[:, place]
            is_blank = column.isna()
            if isinstance(column.dtype, pd.StringDtype):
                is_blank = is_blank | (column.str.strip() == "")
            empty_so_far = empty_so_far[is_blank]
        if not len(empty_so_far):
            return self
        return self.without(self.frame.index.isin(empty_so_far.index), "empty")


def header_score(cells: Sequence[str], wanted: Collection[str]) -> int:
    """Score a row as a header.

    Args:
        cells: The row.
        wanted: The plain names of the columns that the settings mention.

    Returns:
        How many cells name a column that is known or wanted. A label followed by ages, as in a wide triangle,
        scores 1.
    """
    names = [cell for cell in cells if cell.strip()]
    recognised = {plain(name) for name in names} & KNOWN.union(wanted)
    if recognised:
        return len(recognised)
    heads_triangle = len(names) > 2 and not is_age(cells[0]) and all(map(is_age, names[1:]))
    return int(heads_triangle)


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str], given: int | None) -> int:
    """Find the header among the first rows of a table.

    Args:
        rows: The first rows.
        wanted: The plain names of the columns that the settings mention.
        given: The header's row by the settings, counted from 1.

    Returns:
        Its place, counted from 0. It is the first row that names most, among those about as wide as the data.
    """
    if given:
        return given - 1
    widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
    scores = []
    for row, width in zip(rows, widths, strict=True):
        is_wide = 2 * width > max(widths)
        scores.append(header_score(row, wanted) if is_wide else -1)
    return scores.index(max(scores)) if rows else 0
