"""A model's own tables, in the form that the report, the workbook and the store can all hold."""

import re
from collections.abc import Mapping

import pandas as pd

from jaxreserve.errors import InputError

_NAME = re.compile(r"\w[\w -]{0,24}")  # it also names a file, and after "model-" a sheet, which takes 31 characters


def _plain_column(column: pd.Series) -> pd.Series:
    """Numbers and flags as they are, and anything else, such as periods or intervals, as text."""
    return column if pd.api.types.is_numeric_dtype(column) else column.astype("str")


def _plain_table(table: pd.DataFrame) -> pd.DataFrame:
    """With its labels as columns, since the report shows no index, and with columns named by text."""
    headings = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in table.columns]
    table = table.set_axis(headings, axis="columns")
    is_numbered = table.index.name is None and table.index.equals(pd.RangeIndex(len(table)))
    table = table.reset_index(drop=is_numbered, allow_duplicates=True)
    if table.columns.has_duplicates:
        raise InputError(f"A model's table has the columns {', '.join(map(str, table))}. Give each a name of its own.")
    return pd.DataFrame({str(name): _plain_column(column) for name, column in table.items()})


def checked_tables(model: str, tables: Mapping[str, pd.DataFrame] | None) -> dict[str, pd.DataFrame]:
    """Take plain copies of the tables that a model hands over.

    Args:
        model: The model's name, for messages.
        tables: DataFrames by name, or None.

    Raises:
        InputError: They are not DataFrames by name, or a name could not be that of a file or a sheet.
    """
    if tables is None:
        return {}
    if not isinstance(tables, Mapping) or not all(isinstance(t, pd.DataFrame | pd.Series) for t in tables.values()):
        raise InputError(f'The tables of {model} must be DataFrames by name, as in tables={{"factors": factors}}.')
    for name in tables:
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise InputError(f"{model} has a table called {name!r}. Use up to 25 letters, digits, spaces and hyphens.")
    return {name: _plain_table(pd.DataFrame(table)) for name, table in tables.items()}
