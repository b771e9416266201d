"""Finding, deriving and parsing the columns of one table, with errors that name the rows."""

import re
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from jaxreserve.errors import InputError, counted, some, suggestion
from jaxreserve.reading.settings import Derived, TableSettings

_NOT_AVAILABLE = ["NA", "N/A", "#N/A", "NaN", "nan", "NaT", "NULL", "null", "None"]


def plain(name: str) -> str:
    """A column's name without regard to case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def _text(column: pd.Series) -> pd.Series:
    if pd.api.types.is_float_dtype(column) and (column.dropna() % 1 == 0).all() and not column.abs().max() > 2**53:
        column = column.astype("Int64")  # pandas turns a column of whole numbers with a gap into floats
    text = column.astype("str").str.strip()
    return text.mask(text == "")


class Columns:
    """A table's columns by role. It keeps a record of how each was read, and any warnings."""

    def __init__(self, table: pd.DataFrame, name: str, settings: TableSettings, section: str = "data") -> None:
        self.table, self.name, self.settings, self.section = table, name, settings, section
        self.read_as: dict[str, str] = {}
        self.warnings: list[str] = []
        self.used: set[str] = set()
        if table.empty:
            raise InputError(f"{name} has no rows below its header.")

    def __len__(self) -> int:
        return len(self.table)

    def rows(self, where: NDArray[np.bool_]) -> str:
        numbers = np.unique(self.table.index[where])
        return f"{counted(len(numbers), 'row')} (row{'s' * (len(numbers) > 1)} {some(numbers[:6].tolist())})"

    def fail(self, where: NDArray[np.bool_], problem: str, remedy: str) -> NoReturn:
        raise InputError(f"{self.name}: {problem} in {self.rows(where)}.\n{remedy}")

    def refuse(self, where: NDArray[np.bool_], problem: str, remedy: str) -> None:
        if where.any():
            self.fail(where, problem, remedy)

    def warn(self, where: NDArray[np.bool_], problem: str, reading: str) -> None:
        if where.any():
            self.warnings.append(f"{self.name}: {problem} in {self.rows(where)}. {reading}")

    def _matches(self, name: str) -> list[str]:
        names = list(self.table.columns)
        return [n for n in names if n == name] or [n for n in names if plain(n) == plain(name)]

    def has(self, role: str) -> bool:
        return role in self.settings.columns or bool(self._matches(role))

    def _column(self, name: str, role: str) -> pd.Series:
        found = self._matches(name)
        if len(found) > 1:
            raise InputError(f"{self.name}: more than one column is called {name!r} ({some(found)}). Rename one.")
        if not found:
            raise InputError(
                f"{self.name} has no column {name!r}.{suggestion(name, self.table.columns)} "
                f"Its columns are {some(list(self.table.columns), 30)}.\n"
                f'Name the right one with {self.section}.columns.{role} = "...", or remove any rows above the header.'
            )
        self.used.add(found[0])
        return self._blanked(self.table[found[0]], found[0])

    def _blanked(self, column: pd.Series, name: str) -> pd.Series:
        stand_ins = [v for key, values in self.settings.missing.items() if plain(key) == plain(name) for v in values]
        if not stand_ins:
            return column
        text = _text(column)
        numbers = pd.to_numeric(pd.Series(stand_ins, dtype=object), errors="coerce").dropna()
        return text.mask(text.isin([str(v) for v in stand_ins]) | pd.to_numeric(text, errors="coerce").isin(numbers))

    def raw(self, role: str, rule: str | Derived | None = None) -> pd.Series:
        """The column that plays this role, named or derived."""
        rule = rule or self.settings.columns.get(role, role)
        if isinstance(rule, str):
            column = self._column(rule, role)
            self.read_as[role] = repr(column.name)
            return column if plain(rule) == plain(role) else self._blanked(column, role)
        self.read_as[role] = "derived: " + ", ".join(f"{k} = {v}" for k, v in rule if v is not None)
        inputs = [self._column(name, role) for name in rule.inputs]
        if rule.sum:
            terms = np.array([self.parse_numbers(column, str(column.name)) for column in inputs])
            # An empty amount adds nothing, but a time with an empty term is itself unknown.
            total = terms.sum(axis=0) if role.endswith("_date") else np.nansum(terms, axis=0)
            return pd.Series(total, self.table.index)
        if rule.join:
            texts = [_text(column).fillna("") for column in inputs]
            return texts[0].str.cat(texts[1:], sep=rule.separator or "|") if len(texts) > 1 else texts[0]
        if rule.part and rule.separator:
            return (
                _text(inputs[0])
                .str.split(rule.separator, regex=False)
                .str[rule.start : rule.stop]
                .str.join(rule.separator)
            )
        if rule.part:
            return _text(inputs[0]).str.slice(rule.start, rule.stop)
        return pd.Series(self.table.index if rule.row_number else rule.constant, self.table.index)

    def text(self, role: str) -> pd.Series:
        return _text(self.raw(role))

    def category(self, role: str, default: str) -> pd.Categorical:
        if not self.has(role):
            return pd.Categorical.from_codes(np.zeros(len(self), np.int8), [default])
        return pd.Categorical(self.text(role))

    def available(self, column: pd.Series) -> pd.Series:
        """Text without the words that programs write for an empty number or date."""
        text = _text(column)
        return text.mask(text.isin(_NOT_AVAILABLE))

    def number(self, role: str, rule: str | Derived | None = None) -> NDArray[np.float64]:
        """NaN where empty."""
        values = self.parse_numbers(self.raw(role, rule), role)
        self.read_as[role] += ", numbers"
        return values

    def parse_numbers(self, column: pd.Series, role: str) -> NDArray[np.float64]:
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(float, na_value=np.nan)
            self.refuse(np.isinf(values), f"{role} is infinite", "Correct the values.")
            return values
        text = original = self.available(column)
        if self.settings.decimal == ",":
            text = text.str.replace(".", "?", regex=False).str.replace(",", ".", regex=False)
        try:
            values = pa.array(text).cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            values = pd.to_numeric(text, errors="coerce").to_numpy(float)
        bad = ~np.isfinite(values) & text.notna().to_numpy()
        if bad.any():
            self.fail(
                bad,
                f"{role} is not a number, as with {original[bad].iloc[0]!r},",
                "Save numbers without thousands separators, brackets or currency signs. "
                f'For a decimal comma, set {self.section}.decimal = ",".',
            )
        return values

    def require(self, role: str, values: Any) -> None:
        self.refuse(
            np.asarray(pd.isna(values)), f"{role} is empty", "Fill it in, or remove the rows if they are not data."
        )
