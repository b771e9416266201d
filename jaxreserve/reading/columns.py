"""Finding, deriving and parsing the columns of one table, with errors that name the rows."""

import copy
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError, some, suggestion
from jaxreserve.reading.names import USUAL, plain
from jaxreserve.reading.numbers import parse_amounts
from jaxreserve.reading.settings import Derived, TableSettings
from jaxreserve.reading.table import FILE_STRIDE, Table

_NOT_AVAILABLE = ["NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NaT", "NULL", "null", "None"]


def as_text(column: pd.Series) -> pd.Series:
    """Stripped, and missing where empty."""
    if pd.api.types.is_float_dtype(column) and (column.dropna() % 1 == 0).all() and not column.abs().max() > 2**53:
        column = column.astype("Int64")  # pandas turns a column of whole numbers with a gap into floats
    text = column.astype("str").str.strip()
    return text.mask(empty) if (empty := text == "").any() else text


def available(column: pd.Series) -> pd.Series:
    """Text without the words that programs write for an empty number or date."""
    text = as_text(column)
    return text.mask(words) if (words := text.isin(_NOT_AVAILABLE)).any() else text


class Columns:
    """A table's columns by role. It keeps a record of how each was read, and any warnings."""

    def __init__(self, table: Table, settings: TableSettings, section: str = "data") -> None:
        self.table, self.frame, self.name = table, table.frame, table.name
        self.settings, self.section = settings, section
        self.read_as: dict[str, str] = {}
        self.warnings = list(table.warnings)
        self.used: set[str] = set()
        if self.frame.empty:
            raise InputError(f"{self.name} has no rows of data below its header.")

    def __len__(self) -> int:
        return len(self.frame)

    def describe(self, where: NDArray[np.bool_], problem: str) -> str:
        return f"{self.name}: {problem} in {self.table.where(self.frame.index[where].to_numpy())}."

    def fail(self, where: NDArray[np.bool_], problem: str, remedy: str) -> NoReturn:
        raise InputError(f"{self.describe(where, problem)}\n{remedy}")

    def refuse(self, where: NDArray[np.bool_], problem: str, remedy: str) -> None:
        if where.any():
            self.fail(where, problem, remedy)

    def warn(self, where: NDArray[np.bool_], problem: str, reading: str) -> None:
        if where.any():
            self.warnings.append(f"{self.describe(where, problem)} {reading}")

    def quiet(self) -> "Columns":
        """For a second reading of the same rows, whose faults the first has told of."""
        again = copy.copy(self)
        again.read_as, again.warnings = dict(self.read_as), []
        return again

    def require(self, role: str, values: Any) -> None:
        self.refuse(
            np.asarray(pd.isna(values)), f"{role} is empty", "Fill it in, or remove the rows if they are not data."
        )

    def _called(self, name: str) -> list[str]:
        names = list(self.frame.columns)
        return [own for own in names if own == name] or [own for own in names if plain(own) == plain(name)]

    def candidates(self, role: str) -> list[str]:
        """The columns with one of this role's usual names, less those that the settings give another use."""
        usual = USUAL.get(role, {plain(role)}) - ({plain(name) for name in self.settings.named_columns} - {plain(role)})
        found = [name for name in self.frame.columns if plain(name) in usual]
        # Beside a column of payments, "paid" is a claim's total.
        return [name for name in found if plain(name) not in USUAL["paid"]] or found if role == "amount" else found

    def has(self, role: str) -> bool:
        return role in self.settings.columns or bool(self.candidates(role))

    def _column(self, role: str, name: str | None) -> pd.Series:
        found, remedy = self.candidates(role) if name is None else self._called(name), f"{self.section}.columns.{role}"
        if len(set(found)) < len(found):
            raise InputError(f"{self.name}: more than one column is called {found[0]!r}. Rename one.")
        if len(found) > 1 and not all(self.frame[own].equals(self.frame[found[0]]) for own in found):
            raise InputError(
                f'{self.name}: {role} could be {" or ".join(map(repr, found))}.\nChoose with {remedy} = "{found[0]}".'
            )
        if not found:
            raise InputError(
                f"{self.name} has no column {name or role!r}.{suggestion(name or role, self.frame.columns)} "
                f"Its columns are {some(list(self.frame.columns), 30)}.\n"
                f'Name the right one with {remedy} = "...", or the row of the header with {self.section}.header_row.'
            )
        self.used.add(found[0])
        return self._blanked(self.frame[found[0]], {plain(found[0]), plain(role)})

    def _blanked(self, column: pd.Series, names: set[str]) -> pd.Series:
        stand_ins = [value for key, values in self.settings.missing.items() if plain(key) in names for value in values]
        if not stand_ins:
            return column
        text, numbers = as_text(column), pd.to_numeric(pd.Series(stand_ins, dtype=object), errors="coerce").dropna()
        return column.mask(text.isin(map(str, stand_ins)) | pd.to_numeric(text, errors="coerce").isin(numbers))

    def raw(self, role: str, rule: str | Derived | None = None) -> pd.Series:
        """The column that plays this role: named, recognised or derived."""
        rule = rule or self.settings.columns.get(role)
        if not isinstance(rule, Derived):
            column = self._column(role, rule)
            self.read_as[role] = repr(column.name)
            return column
        self.read_as[role] = "derived: " + ", ".join(f"{key} = {value}" for key, value in rule if value is not None)
        inputs = [self._column(role, name) for name in rule.inputs]
        if rule.sum:
            is_time = role.endswith("_date")
            terms = np.array([self.parse_numbers(column, str(column.name), is_time) for column in inputs])
            # An empty amount adds nothing, but a time with an empty term is itself unknown.
            return pd.Series(terms.sum(axis=0) if is_time else np.nansum(terms, axis=0), self.frame.index)
        if rule.join:
            texts = [as_text(column).fillna("") for column in inputs]
            return texts[0].str.cat(texts[1:], sep=rule.separator or "|") if len(texts) > 1 else texts[0]
        if rule.part and rule.separator:
            pieces = as_text(inputs[0]).str.split(rule.separator, regex=False)
            return pieces.str[rule.start : rule.stop].str.join(rule.separator)
        if rule.part:
            return as_text(inputs[0]).str.slice(rule.start, rule.stop)
        return pd.Series(self.frame.index % FILE_STRIDE if rule.row_number else rule.constant, self.frame.index)

    def text(self, role: str) -> pd.Series:
        return as_text(self.raw(role))

    def category(self, role: str, default: str) -> pd.Categorical:
        """Spellings that differ only in case or spacing are one level, under the first in sorted order."""
        if not self.has(role):
            return pd.Categorical.from_codes(np.zeros(len(self), np.int8), [default])
        return one_spelling(self.text(role))

    def number(self, role: str, rule: str | Derived | None = None) -> NDArray[np.float64]:
        """NaN where empty."""
        values = self.parse_numbers(self.raw(role, rule), role, role.endswith("_date"))
        self.read_as[role] += ", numbers"
        return values

    def parse_numbers(self, column: pd.Series, role: str, is_time: bool = False) -> NDArray[np.float64]:
        if pd.api.types.infer_dtype(column) in ("floating", "integer", "mixed-integer-float", "decimal"):
            values = column.to_numpy(float, na_value=np.nan)
            self.refuse(np.isinf(values), f"{role} is infinite", "Correct the values.")
            return values
        text, setting = available(column), f"{self.section}.decimal"
        decimal = self.settings.decimal or (".,"[bool(text.str.contains(",", regex=False).any())] if is_time else None)
        values, doubt = parse_amounts(text, decimal, self.table.delimiter)
        bad = ~np.isfinite(values) & text.notna().to_numpy()
        if bad.any():
            remedy = f"Correct them. A column has one decimal mark, which {setting} can set."
            self.fail(bad, f"{role} is not a number, as with {text[bad].iloc[0]!r},", remedy)
        if doubt:
            remedy = "Convert them to one." if "currencies" in doubt else f'Set {setting} = "." or ",".'
            raise InputError(f"{self.name}: in {role}, {doubt}.\n{remedy}")
        return values


def one_spelling(text: pd.Series) -> pd.Categorical:
    levels = pd.Categorical(text)
    keys = levels.categories.astype("str").str.lower().str.replace(r"\s+", " ", regex=True)
    first = np.flatnonzero(~keys.duplicated())
    codes = np.append(keys[first].get_indexer(keys), -1)[levels.codes]
    return pd.Categorical.from_codes(codes, levels.categories[first])
