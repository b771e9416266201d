"""Covariates and their interactions as the columns of a regression, with levels learned from one view of a book.

A covariate is first read as values: standardised numbers, or the codes of levels. A column is a product of slots,
each of which reads one variable's value. A sampler can so impute values, and make the columns again.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Int
from numpy.typing import NDArray

from jaxreserve.arrays import Bools, Floats, Ints, Tensor
from jaxreserve.errors import InputError, counted, some, suggestion
from jaxreserve.portfolio.covariates import MISSING, as_numbers
from jaxreserve.records import stored_as
from samplers.reversible_jump.rows import distinct

FEWEST_IN_LEVEL = 10  # rows, below which a level is pooled with the other rare ones
MOST_LEVELS = 30  # of one category, beside the pooled one
MOST_COLUMNS = 250
OTHER = "(other)"  # the name of the pooled level
_SPAN_TOLERANCE = 1e-9  # in standard deviations, for rounding

# What a slot reads, where that is not the flag of a level.
NUMBER = -1  # the value itself, or zero if it is missing
ONE = -2  # the constant 1
IS_MISSING = -3  # the flag of a missing value

Values = TypeVar("Values", bound=Tensor)


@stored_as("design slots")
class Slots(NamedTuple):
    """The recipe of a design's columns, each of which is the product of its slots.

    Attributes:
        variable: The variable that each slot reads.
        level: The code of the level that it flags, or ``NUMBER``, ``ONE`` or ``IS_MISSING``.
    """

    variable: Int[Tensor, "slots columns"]
    level: Int[Tensor, "slots columns"]


def columns(slots: Slots, values: Values) -> Values:
    """Make the design matrix (columns, rows) from values (variables, rows), in NumPy or in JAX."""
    xp = values.__array_namespace__()
    product = xp.asarray(1.0)
    for variable, level in zip(slots.variable, slots.level[:, :, None], strict=True):
        value = values[variable]
        missing = xp.isnan(value)
        has_level = (value == level) & (level >= 0)
        flag = has_level | (level == ONE) | (missing & (level == IS_MISSING))
        product = product * xp.where((level == NUMBER) & ~missing, value, flag)
    return product


def _as_text(column: pd.Series) -> pd.Series:
    """Read a column as categories, with any numbers spelled in their shortest way."""
    if pd.api.types.is_numeric_dtype(column):
        column = column.map("{:.15g}".format, na_action="ignore")
    return column.astype("category")


class Slot(NamedTuple):
    """One factor of a column: the ``level`` that it reads, its ``label``, and its ``unit`` in the user's terms."""

    level: int
    label: str
    unit: float = 1.0


@stored_as("design variable")
@dataclass(frozen=True)
class Variable:
    """A covariate as the fit has seen it.

    Attributes:
        name: Its column in the book.
        levels: A category's levels, with the commonest first as the baseline. A number has none.
        pooled: The rare levels that make up ``OTHER``.
        centre: A number's mean.
        scale: Its standard deviation.
        span: Its lowest and highest standardised values. Effects are not carried beyond them.
        has_missing: Whether any value was missing.
    """

    name: str
    levels: tuple[str, ...] = ()
    pooled: tuple[str, ...] = ()
    centre: float = 0.0
    scale: float = 1.0
    span: tuple[float, float] = (0.0, 0.0)
    has_missing: bool = False

    @classmethod
    def learn(cls, name: str, column: pd.Series, imputed: bool) -> "Variable":
        """Learn a number's scale, or a category's levels. If missing values are ``imputed``, they are no level."""
        if column.dtype == float:
            centre = float(column.mean())
            scale = float(np.nan_to_num(column.std())) or 1.0
            span = (float(column.min() - centre) / scale, float(column.max() - centre) / scale)
            return cls(name, centre=centre, scale=scale, span=span, has_missing=bool(column.isna().any()))
        counts = column.value_counts().sort_index().sort_values(ascending=False, kind="stable")
        has_missing = bool(counts.get(MISSING, 0))
        counts = counts[counts > 0]
        if imputed:
            counts = counts[counts.index != MISSING]
        common_count = int(np.clip((counts >= FEWEST_IN_LEVEL).sum(), 1, MOST_LEVELS))
        baseline, *others = list(counts.index[:common_count]) or [MISSING]
        rare = tuple(counts.index[common_count:])
        levels = [baseline, *sorted(others)]
        if rare:
            levels.append(OTHER)
        return cls(name, levels=tuple(levels), pooled=rare, has_missing=has_missing)

    def read(self, column: pd.Series, imputed: bool, notes: list[str]) -> Floats:
        """Read a column as standardised numbers or the codes of levels.

        Args:
            column: The covariate, in the fitted book or in another.
            imputed: Whether a missing category is left as NaN. A missing number always is.
            notes: Takes a sentence about anything that the fit has not seen.
        """
        return self._codes(column, imputed, notes) if self.levels else self._standardised(column, notes)

    def _standardised(self, column: pd.Series, notes: list[str]) -> Floats:
        """Read a number, held within the span that the fit has seen."""
        numbers = column if column.dtype == float else as_numbers(column.astype("str").where(column.notna()))
        is_word = numbers.isna() & column.notna() & (column.astype("str") != MISSING)
        words = list(column[is_word].unique())
        if words:
            notes.append(f"{self.name} is a number in the fit, so these count as missing: {some(words)}.")
        standard = (numbers.to_numpy(float) - self.centre) / self.scale
        low, high = self.span
        beyond = int(np.sum((standard < low - _SPAN_TOLERANCE) | (standard > high + _SPAN_TOLERANCE)))
        if beyond:
            notes.append(f"{self.name} is held within the range that the fit has seen, on {counted(beyond, 'claim')}.")
        return np.clip(standard, low, high)

    def _codes(self, column: pd.Series, imputed: bool, notes: list[str]) -> Floats:
        """Read a category. An unseen level counts as the pooled one if there is one, and else as the baseline."""
        text = _as_text(column)
        fallback = self.levels.index(OTHER) if self.pooled else 0
        codes: dict[str, float] = {level: code for code, level in enumerate(self.levels)}
        codes |= dict.fromkeys(self.pooled, fallback)
        codes.setdefault(MISSING, np.nan if imputed else fallback)
        present = text.cat.remove_unused_categories().cat.categories
        unseen = [level for level in present if level not in codes]
        if unseen:
            notes.append(
                f"The fit has not seen {self.name} = {some(unseen)}. It is read as {self.levels[fallback]} "
                f"on {counted(int(text.isin(unseen).sum()), 'claim')}."
            )
        by_category = [codes.get(level, fallback) for level in text.cat.categories]
        table = np.array([*by_category, codes[MISSING]], float)  # pandas gives an empty cell the code -1
        return table[text.cat.codes.to_numpy()]

    def slots(self, imputed: bool, alone: bool) -> list[Slot]:
        """List the slots that this variable offers to a term.

        A category has one for each level but the baseline, and a number that varies has one. A number that stands
        ``alone`` in its term also flags its missing values, unless those are ``imputed``.
        """
        if self.levels:
            return [Slot(code, f"{self.name}={level}") for code, level in enumerate(self.levels[1:], 1)]
        slots = []
        low, high = self.span
        if low < high:
            slots.append(Slot(NUMBER, self.name, self.scale))
        if self.has_missing and alone and not imputed:
            slots.append(Slot(IS_MISSING, f"{self.name}={MISSING}"))
        return slots


class _Column(NamedTuple):
    """The variables of one column, and the slot that it takes from each."""

    variables: list[int]
    slots: tuple[Slot, ...]


def _recipe(design_columns: list[_Column], width: int) -> Slots:
    """Tabulate the columns' slots, with constant ones to make up the longest term's width."""
    variable = np.zeros((len(design_columns), width), np.int32)
    level = np.full((len(design_columns), width), ONE, np.int32)
    for number, column in enumerate(design_columns):
        used = len(column.slots)
        variable[number, :used] = column.variables
        level[number, :used] = [slot.level for slot in column.slots]
    return Slots(variable.T, level.T)


@stored_as("design")
@dataclass(frozen=True)
class Design:
    """The columns of a regression, of which the first is the intercept.

    Attributes:
        variables: The covariates that they read.
        slots: How each is made from those.
        names: Their labels.
        units: A coefficient over its column's unit is the effect of one of the user's units.
        imputed: Whether missing values are left for a sampler to fill. Otherwise they have effects.
    """

    variables: tuple[Variable, ...]
    slots: Slots
    names: tuple[str, ...]
    units: Floats
    imputed: bool

    @classmethod
    def learn(cls, frame: pd.DataFrame, terms: list[str], section: str, imputed: bool = False) -> "Design":
        """Learn a design from the covariates that are known at the valuation.

        Args:
            frame: A column for each covariate.
            terms: Each is a covariate, or several joined by colons. An interaction brings its main effects with it.
            section: The setting that gave the terms, for messages.
            imputed: Whether a sampler will fill in missing values.

        Raises:
            InputError: A term names no covariate, or there are too many columns.
        """
        products = [(term,) if term in frame else tuple(term.split(":")) for term in terms]
        names = list(dict.fromkeys(itertools.chain.from_iterable(products)))
        for name in names:
            if name not in frame:
                raise InputError(
                    f"{section}: {name!r} is not a covariate.{suggestion(name, frame)} List it in data.covariates."
                )
        variables = tuple(Variable.learn(name, frame[name], imputed) for name in names)
        main_effects = [(name,) for name in names]
        products = list(dict.fromkeys([*main_effects, *products]))

        design_columns = [_Column([0], (Slot(ONE, "(intercept)"),))]
        for product in products:
            numbers = [names.index(name) for name in product]
            choices = [variables[number].slots(imputed, alone=len(product) == 1) for number in numbers]
            design_columns += [_Column(numbers, slots) for slots in itertools.product(*choices)]
        if len(design_columns) > MOST_COLUMNS:
            raise InputError(
                f"{section}: these make {len(design_columns):,} columns, and {MOST_COLUMNS} is the most. "
                "Name fewer covariates or interactions, or group their levels."
            )
        labels = tuple(":".join(slot.label for slot in column.slots) for column in design_columns)
        units = np.array([np.prod([slot.unit for slot in column.slots]) for column in design_columns])
        width = max(map(len, products), default=1)
        return cls(variables, _recipe(design_columns, width), labels, units, imputed)

    def values(self, frame: pd.DataFrame, notes: list[str]) -> Floats:
        """Read some rows' covariates.

        Args:
            frame: A column for each covariate.
            notes: Takes a sentence about anything that the fit has not seen.

        Returns:
            Shape (variables, rows). A design without variables gives one row of zeros, for the intercept to read.

        Raises:
            InputError: A covariate is absent.
        """
        for variable in self.variables:
            if variable.name not in frame:
                raise InputError(f"The fit needs the covariate {variable.name!r}. Add it, empty if it is unknown.")
        if not self.variables:
            return np.zeros((1, len(frame)))
        return np.array([variable.read(frame[variable.name], self.imputed, notes) for variable in self.variables])

    def collapsed(self, frame: pd.DataFrame, notes: list[str]) -> tuple[Floats, NDArray[np.intp]]:
        """Return the matrix (columns, distinct rows), and each row's place in it. The arguments are as ``values``."""
        values = self.values(frame, notes)
        codes = [pd.factorize(variable, use_na_sentinel=False)[0] for variable in values]
        example, row = distinct(codes)
        return columns(self.slots, values[:, example]).astype(float), row

    def unseen_when_closed(self, x: Floats, row: Ints, is_open: Bools) -> list[str]:
        """Warn of any columns that only open claims have. ``x`` and ``row`` are as ``collapsed`` gives them."""
        among_closed = x[:, np.unique(row[~is_open])].any(axis=1)
        among_open = x[:, np.unique(row[is_open])].any(axis=1)
        names = list(np.array(self.names)[among_open & ~among_closed])
        if not names:
            return []
        return [f"No closed claim has {some(names)}, so its effect on what claims cost is mostly unknown."]

    def notes(self, frame: pd.DataFrame) -> list[str]:
        """Tell the user what was done about the missing values and rare levels of the fitted ``frame``."""
        notes = []
        missing_shares = []
        for variable in self.variables:
            name = variable.name
            if variable.has_missing:
                share = (frame[name].isna() | frame[name].isin([MISSING])).mean()
                missing_shares.append(f"{name} {share:.1%}")
            if variable.pooled:
                rare = counted(len(variable.pooled), "rare level")
                notes.append(f"{name} has {rare}, pooled: {some(variable.pooled)}.")
        if missing_shares:
            treatment = "They are imputed, as missing at random" if self.imputed else "They have effects of their own"
            notes.insert(0, f"Covariates are missing ({', '.join(missing_shares)}). {treatment}.")
        return notes
