"""Finding, deriving and parsing the columns of one table, with errors that name the rows."""

import copy
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats
from jaxreserve.errors import InputError, some, suggestion
from jaxreserve.reading.names import USUAL, plain
from jaxreserve.reading.numbers import parse_amounts
from jaxreserve.reading.settings import Derived, TableSettings
from jaxreserve.reading.table import FILE_STRIDE, Table

_NOT_AVAILABLE = ["NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NaT", "NULL", "null", "None"]
_NUMERIC_KINDS = ("floating", "integer", "mixed-integer-float", "decimal")  # as pandas infers them
_LARGEST_EXACT = 2**53  # up to which a float holds every whole number
_COLUMNS_LISTED = 30  # in a message


def _holds_whole_floats(column: pd.Series) -> bool:
    """Tell whether a column is of floats that are all exact whole numbers."""
    if not pd.api.types.is_float_dtype(column):
        return False
    return (column.dropna() % 1 == 0).all() and not column.abs().max() > _LARGEST_EXACT


def _emptied(text: pd.Series, where: pd.Series) -> pd.Series:
    """Make the marked cells missing, without a copy if there are none."""
    return text.mask(where) if where.any() else text


def as_text(column: pd.Series) -> pd.Series:
    """Give a column as stripped text, which is missing where a cell is empty."""
    if _holds_whole_floats(column):
        column = column.astype("Int64")  # pandas turns a column of whole numbers with a gap into floats
    text = column.astype("str").str.strip()
    return _emptied(text, text == "")


def available(column: pd.Series) -> pd.Series:
    """Give a column as text, without the words that programs write for an empty number or date."""
    text = as_text(column)
    return _emptied(text, text.isin(_NOT_AVAILABLE))


def one_spelling(text: pd.Series) -> pd.Categorical:
    """Make a category in which spellings that differ only in case or spacing are one, under the first when sorted."""
    spellings = pd.Categorical(text)
    keys = spellings.categories.astype("str").str.lower()
    keys = keys.str.replace(r"\s+", " ", regex=True)
    kept = np.flatnonzero(~keys.duplicated())
    new_codes = np.append(keys[kept].get_indexer(keys), -1)  # the code -1 of an empty cell stays -1
    return pd.Categorical.from_codes(new_codes[spellings.codes], spellings.categories[kept])


def _joined(columns: list[pd.Series], separator: str) -> pd.Series:
    """Join the texts of columns into one key."""
    first, *others = [as_text(column).fillna("") for column in columns]
    return first.str.cat(others, sep=separator) if others else first


def _part(column: pd.Series, rule: Derived) -> pd.Series:
    """Take some pieces of each text or, without a separator, some characters."""
    text = as_text(column)
    if not rule.separator:
        return text.str.slice(rule.start, rule.stop)
    pieces = text.str.split(rule.separator, regex=False)
    return pieces.str[rule.start : rule.stop].str.join(rule.separator)


class Columns:
    """A table's columns by role, with a record of how each was read.

    The methods that tell of a fault take ``where``, which marks the rows that have it, and ``problem``, a clause that
    can be followed by "in 3 rows".

    Attributes:
        table: The table.
        frame: Its cells.
        name: What messages call it.
        settings: How to read it.
        section: The section of the configuration that holds those settings.
        read_as: For each role that has been read, which column played it and how that was parsed.
        warnings: Those of the table, and those that reading has added.
        used: The columns that have been read.
    """

    def __init__(self, table: Table, settings: TableSettings, section: str = "data") -> None:
        self.table = table
        self.frame = table.frame
        self.name = table.name
        self.settings = settings
        self.section = section
        self.read_as: dict[str, str] = {}
        self.warnings = list(table.warnings)
        self.used: set[str] = set()
        if self.frame.empty:
            raise InputError(f"{self.name} has no rows of data below its header.")

    def __len__(self) -> int:
        return len(self.frame)

    def _describe(self, where: Bools, problem: str) -> str:
        """Word a problem with its file and rows."""
        labels = self.frame.index[where].to_numpy()
        return f"{self.name}: {problem} in {self.table.where(labels)}."

    def fail(self, where: Bools, problem: str, remedy: str) -> NoReturn:
        """Raise an ``InputError`` that names the marked rows, and ends with the remedy."""
        raise InputError(f"{self._describe(where, problem)}\n{remedy}")

    def refuse(self, where: Bools, problem: str, remedy: str) -> None:
        """Raise as ``fail`` does, if any row is marked."""
        if where.any():
            self.fail(where, problem, remedy)

    def warn(self, where: Bools, problem: str, reading: str) -> None:
        """Add a warning if any row is marked. ``reading`` says how such rows are taken."""
        if where.any():
            self.warnings.append(f"{self._describe(where, problem)} {reading}")

    def require(self, role: str, values: Floats | pd.Series | pd.Categorical) -> None:
        """Refuse the rows in which the values of a role are empty."""
        is_empty = np.asarray(pd.isna(values))
        self.refuse(is_empty, f"{role} is empty", "Fill it in, or remove the rows if they are not data.")

    def quiet(self) -> "Columns":
        """Make a copy for a second reading of the same rows, whose faults the first has told of."""
        again = copy.copy(self)
        again.read_as = dict(self.read_as)
        again.warnings = []
        return again

    def unused(self) -> list[str]:
        """List the columns that nothing has read, each in quotes for a message."""
        return [repr(name) for name in self.frame.columns if name not in self.used]

    def candidates(self, role: str) -> list[str]:
        """List the columns with one of this role's usual names, less those that the settings give another use."""
        taken = {plain(name) for name in self.settings.named_columns} - {plain(role)}
        usual = USUAL.get(role, {plain(role)}) - taken
        names = [name for name in self.frame.columns if plain(name) in usual]
        if role != "amount":
            return names
        # Beside a column of payments, "paid" is a claim's total.
        return [name for name in names if plain(name) not in USUAL["paid"]] or names

    def has(self, role: str) -> bool:
        """Tell whether the settings give this role a column, or one is recognised."""
        return role in self.settings.columns or bool(self.candidates(role))

    def has_saved(self, role: str) -> bool:
        """Tell whether a column plays this role as it was saved, and is not derived."""
        return self.has(role) and not isinstance(self.settings.columns.get(role), Derived)

    def _called(self, wanted: str) -> list[str]:
        """List the columns with exactly this name, or else with the same plain name."""
        exact = [name for name in self.frame.columns if name == wanted]
        return exact or [name for name in self.frame.columns if plain(name) == plain(wanted)]

    def _column(self, role: str, name: str | None) -> pd.Series:
        """Take the one column with this name or, without a name, the one that is recognised for the role."""
        matches = self.candidates(role) if name is None else self._called(name)
        setting = f"{self.section}.columns.{role}"
        if not matches:
            sought = name or role
            names = list(self.frame.columns)
            raise InputError(
                f"{self.name} has no column {sought!r}.{suggestion(sought, names)} "
                f"Its columns are {some(names, _COLUMNS_LISTED)}.\n"
                f'Name the right one with {setting} = "...", or the row of the header with {self.section}.header_row.'
            )
        first, *others = matches
        if len(set(matches)) < len(matches):
            raise InputError(f"{self.name}: more than one column is called {first!r}. Rename one.")
        column = self.frame[first]
        if not all(self.frame[other].equals(column) for other in others):
            choices = " or ".join(map(repr, matches))
            raise InputError(f'{self.name}: {role} could be {choices}.\nChoose with {setting} = "{first}".')
        self.used.add(first)
        return self._blanked(column, {plain(first), plain(role)})

    def _blanked(self, column: pd.Series, names: set[str]) -> pd.Series:
        """Empty the cells that the setting ``missing`` lists under any of these plain names, as text or as numbers."""
        stand_ins = [value for key, values in self.settings.missing.items() if plain(key) in names for value in values]
        if not stand_ins:
            return column
        text = as_text(column)
        numeric_stand_ins = pd.to_numeric(pd.Series(stand_ins, dtype=object), errors="coerce").dropna()
        same_text = text.isin(map(str, stand_ins))
        same_number = pd.to_numeric(text, errors="coerce").isin(numeric_stand_ins)
        return column.mask(same_text | same_number)

    def _derive(self, role: str, rule: Derived) -> pd.Series:
        """Make a column from others."""
        inputs = [self._column(role, name) for name in rule.inputs]
        index = self.frame.index
        if rule.sum:
            is_time = role.endswith("_date")
            terms = np.array([self._parse_numbers(column, str(column.name), is_time) for column in inputs])
            # An empty amount adds nothing, but a time with an empty term is itself unknown.
            total = terms.sum(axis=0) if is_time else np.nansum(terms, axis=0)
            return pd.Series(total, index)
        if rule.join:
            return _joined(inputs, rule.separator or "|")
        if rule.part:
            return _part(inputs[0], rule)
        if rule.row_number:
            return pd.Series(index % FILE_STRIDE, index)
        return pd.Series(rule.constant, index)

    def raw(self, role: str, rule: str | Derived | None = None) -> pd.Series:
        """Give the column that plays a role, whether it is named, recognised or derived.

        Args:
            role: The role or covariate.
            rule: A column's name or a derived column, in place of what the settings say.

        Returns:
            The cells, unparsed, and missing where the setting ``missing`` says so.

        Raises:
            InputError: No column plays the role, or several unequal ones could.
        """
        rule = rule or self.settings.columns.get(role)
        if isinstance(rule, Derived):
            terms = [f"{key} = {value}" for key, value in rule if value is not None]
            self.read_as[role] = "derived: " + ", ".join(terms)
            return self._derive(role, rule)
        column = self._column(role, rule)
        self.read_as[role] = repr(column.name)
        return column

    def text(self, role: str) -> pd.Series:
        """Give a role's column as stripped text, which is missing where a cell is empty."""
        return as_text(self.raw(role))

    def category(self, role: str, default: str) -> pd.Categorical:
        """Give a role's column as ``one_spelling`` does or, if there is no such column, ``default`` in every row."""
        if not self.has(role):
            return pd.Categorical.from_codes(np.zeros(len(self), np.int8), [default])
        return one_spelling(self.text(role))

    def number(self, role: str, rule: str | Derived | None = None) -> Floats:
        """Give a role's column as numbers.

        Args:
            role: The role.
            rule: A column's name or a derived column, in place of what the settings say.

        Returns:
            A finite number for each row, or NaN where the cell is empty.

        Raises:
            InputError: A cell is not a number, or the column's decimal mark or currency is in doubt.
        """
        values = self._parse_numbers(self.raw(role, rule), role, is_time=role.endswith("_date"))
        self.read_as[role] += ", numbers"
        return values

    def _parse_numbers(self, column: pd.Series, role: str, is_time: bool) -> Floats:
        """Read cells as numbers, or refuse them."""
        if pd.api.types.infer_dtype(column) in _NUMERIC_KINDS:
            values = column.to_numpy(float, na_value=np.nan)
            self.refuse(np.isinf(values), f"{role} is infinite", "Correct the values.")
            return values
        text = available(column)
        decimal = self.settings.decimal
        if is_time and not decimal:  # times are not written with thousands separators
            decimal = "," if text.str.contains(",", regex=False).any() else "."
        values, doubt = parse_amounts(text, decimal, self.table.delimiter)
        setting = f"{self.section}.decimal"
        unread = ~np.isfinite(values) & text.notna().to_numpy()
        if unread.any():
            remedy = f"Correct them. A column has one decimal mark, which {setting} can set."
            self.fail(unread, f"{role} is not a number, as with {text[unread].iloc[0]!r},", remedy)
        if doubt:
            remedy = "Convert them to one." if "currencies" in doubt else f'Set {setting} = "." or ",".'
            raise InputError(f"{self.name}: in {role}, {doubt}.\n{remedy}")
        return values
