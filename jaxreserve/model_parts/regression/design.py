"""Covariates and their interactions as the columns of a regression, with levels learned from one view of a book."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError, counted, some, suggestion
from jaxreserve.portfolio.covariates import MISSING, as_numbers
from jaxreserve.records import stored_as
from samplers.reversible_jump.rows import distinct

FEWEST_IN_LEVEL, MOST_LEVELS, MOST_COLUMNS = 10, 30, 250
OTHER = "(other)"
NUMBER, ONE, IS_MISSING = -1, -2, -3  # what a slot reads, where that is not a level


@stored_as("design slots")
class Slots(NamedTuple):
    """A column is the product of its slots. Arrays are (slots, columns)."""

    variable: Any
    level: Any


def columns(slots: Slots, values: Any) -> Any:
    """The matrix (columns, rows) for values (variables, rows), in NumPy or in JAX."""
    xp, product = values.__array_namespace__(), 1.0
    for variable, level in zip(slots.variable, slots.level[:, :, None], strict=True):
        own = values[variable]
        missing = xp.isnan(own)
        flag = (own == level) & (level >= 0) | (level == ONE) | (missing & (level == IS_MISSING))
        product = product * xp.where((level == NUMBER) & ~missing, own, flag)
    return product


def _text(column: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        column = column.map("{:.15g}".format, na_action="ignore")
    return column.astype("category")


@stored_as("design variable")
@dataclass(frozen=True)
class Variable:
    name: str
    levels: tuple[str, ...] = ()  # the commonest first; none for a number
    pooled: tuple[str, ...] = ()  # the rare levels that make up OTHER
    centre: float = 0.0
    scale: float = 1.0
    span: tuple[float, float] = (0.0, 0.0)  # of a number, standardised. Effects are not carried beyond it.
    has_missing: bool = False

    @classmethod
    def learn(cls, name: str, column: pd.Series, imputed: bool) -> "Variable":
        if column.dtype == float:
            centre, scale = float(column.mean()), float(np.nan_to_num(column.std())) or 1.0
            span = (float(column.min() - centre) / scale, float(column.max() - centre) / scale)
            return cls(name, (), (), centre, scale, span, bool(column.isna().any()))
        counts = column.value_counts().sort_index().sort_values(ascending=False, kind="stable")
        has_missing = bool(counts.get(MISSING, 0))
        counts = counts[(counts > 0) & ((counts.index != MISSING) | (not imputed))]
        kept = list(counts.index[: int(np.clip((counts >= FEWEST_IN_LEVEL).sum(), 1, MOST_LEVELS))]) or [MISSING]
        rare = tuple(counts.index[len(kept) :])
        return cls(name, (kept[0], *sorted(kept[1:]), *[OTHER][: len(rare)]), rare, has_missing=has_missing)

    def read(self, column: pd.Series, imputed: bool, notes: list[str]) -> Floats:
        """Standardised numbers or the codes of levels, and NaN where missing."""
        if not self.levels:
            numbers = column if column.dtype == float else as_numbers(column.astype("str").where(column.notna()))
            if len(words := column[numbers.isna() & column.notna() & (column.astype("str") != MISSING)].unique()):
                notes.append(f"{self.name} is a number in the fit, so these count as missing: {some(list(words))}.")
            standard = (numbers.to_numpy(float) - self.centre) / self.scale
            if beyond := int(np.sum((standard < self.span[0] - 1e-9) | (standard > self.span[1] + 1e-9))):
                notes.append(
                    f"{self.name} is held within the range that the fit has seen, on {counted(beyond, 'claim')}."
                )
            return np.clip(standard, *self.span)
        text, fallback = _text(column), float(self.levels.index(OTHER)) if self.pooled else 0.0
        codes = {level: float(code) for code, level in enumerate(self.levels)} | dict.fromkeys(self.pooled, fallback)
        codes.setdefault(MISSING, np.nan if imputed else fallback)
        present = text.cat.remove_unused_categories().cat.categories
        if unseen := [level for level in present if level not in codes]:
            notes.append(
                f"The fit has not seen {self.name} = {some(unseen)}. It is read as {self.levels[int(fallback)]} "
                f"on {counted(int(text.isin(unseen).sum()), 'claim')}."
            )
        table = np.array([*(codes.get(level, fallback) for level in text.cat.categories), codes[MISSING]])
        return table[text.cat.codes.to_numpy()]

    def slots(self, imputed: bool, alone: bool) -> list[tuple[int, str, float]]:
        """Each one's level, label and unit."""
        if self.levels:
            return [(code, f"{self.name}={level}", 1.0) for code, level in enumerate(self.levels)][1:]
        flag = [(IS_MISSING, f"{self.name}={MISSING}", 1.0)] if self.has_missing and alone and not imputed else []
        return [(NUMBER, self.name, self.scale), *flag] if self.span[0] < self.span[1] else flag


@stored_as("design")
@dataclass(frozen=True)
class Design:
    variables: tuple[Variable, ...]
    slots: Slots
    names: tuple[str, ...]
    units: Floats  # a coefficient over its unit is the effect of the user's own unit
    imputed: bool  # missing values are left for a sampler to fill; otherwise they have effects of their own

    @classmethod
    def learn(cls, frame: pd.DataFrame, terms: list[str], section: str, imputed: bool = False) -> "Design":
        """A term is a covariate, or several joined by colons. An interaction brings its main effects with it."""
        parts = [(term,) if term in frame else tuple(term.split(":")) for term in terms]
        names = list(dict.fromkeys(name for part in parts for name in part))
        for name in names:
            if name not in frame:
                raise InputError(
                    f"{section}: {name!r} is not a covariate.{suggestion(name, frame)} List it in data.covariates."
                )
        variables = tuple(Variable.learn(name, frame[name], imputed) for name in names)
        parts = list(dict.fromkeys([*((name,) for name in names), *parts]))
        width = max(map(len, parts), default=1)
        variable, level, labels, units = [[0] * width], [[ONE] * width], ["(intercept)"], [1.0]
        for part in parts:
            numbers, rest = [names.index(name) for name in part], width - len(part)
            for cell in itertools.product(*(variables[n].slots(imputed, len(part) == 1) for n in numbers)):
                variable.append(numbers + [0] * rest)
                level.append([slot[0] for slot in cell] + [ONE] * rest)
                labels.append(":".join(slot[1] for slot in cell))
                units.append(float(np.prod([slot[2] for slot in cell])))
        if len(labels) > MOST_COLUMNS:
            raise InputError(
                f"{section}: these make {len(labels):,} columns, and {MOST_COLUMNS} is the most. "
                "Name fewer covariates or interactions, or group their levels."
            )
        slots = Slots(np.array(variable, np.int32).T, np.array(level, np.int32).T)
        return cls(variables, slots, tuple(labels), np.array(units), imputed)

    def values(self, frame: pd.DataFrame, notes: list[str]) -> Floats:
        """(variables, rows). Anything that the fit has not seen is told of in ``notes``."""
        for variable in self.variables:
            if variable.name not in frame:
                raise InputError(f"The fit needs the covariate {variable.name!r}. Add it, empty if it is unknown.")
        rows = [variable.read(frame[variable.name], self.imputed, notes) for variable in self.variables]
        return np.array(rows or [np.zeros(len(frame))])

    def collapsed(self, frame: pd.DataFrame, notes: list[str]) -> tuple[Floats, NDArray[np.intp]]:
        """The matrix (columns, distinct rows), and each row's place in it."""
        values = self.values(frame, notes)
        example, row = distinct([pd.factorize(own, use_na_sentinel=False)[0] for own in values])
        return columns(self.slots, values[:, example]).astype(float), row

    def unseen_when_closed(self, x: Floats, row: NDArray[np.intp], is_open: NDArray[np.bool_]) -> list[str]:
        """A warning of columns that only open claims have."""
        among_closed, among_open = (x[:, np.unique(row[own])].any(axis=1) for own in (~is_open, is_open))
        names = list(np.array(self.names)[among_open & ~among_closed])
        return [f"No closed claim has {some(names)}, so its effect on what claims cost is mostly unknown."] * bool(
            names
        )

    def notes(self, frame: pd.DataFrame) -> list[str]:
        """What was done about missing values and rare levels."""
        found, shares = [], []
        for own in self.variables:
            if own.has_missing:
                shares.append(f"{own.name} {(frame[own.name].isna() | frame[own.name].isin([MISSING])).mean():.1%}")
            if own.pooled:
                found.append(f"{own.name} has {counted(len(own.pooled), 'rare level')}, pooled: {some(own.pooled)}.")
        treatment = "They are imputed, as missing at random" if self.imputed else "They have effects of their own"
        return [f"Covariates are missing ({', '.join(shares)}). {treatment}."] * bool(shares) + found
