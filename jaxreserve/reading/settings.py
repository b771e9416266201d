"""The ``[data]`` section of a configuration."""

import datetime
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from jaxreserve.errors import Settings
from jaxreserve.portfolio.calendar import TimeUnit
from jaxreserve.portfolio.tables import Layout


class Derived(Settings):
    """A column made from others, without evaluating code. Give exactly one of the first five keys."""

    sum: list[str] | None = Field(None, min_length=1)
    join: list[str] | None = Field(None, min_length=1)
    part: str | None = None
    constant: str | float | datetime.date | None = None
    row_number: bool | None = None
    separator: str | None = Field(None, min_length=1)  # between joined values; or between the pieces of a part
    start: int | None = None  # the part's pieces or, with no separator, characters: from 0, `stop` excluded
    stop: int | None = None

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        rules = (self.sum, self.join, self.part, self.constant, self.row_number or None)
        if len([rule for rule in rules if rule is not None]) != 1:
            raise ValueError("give exactly one of sum, join, part, constant and row_number")
        return self

    @property
    def inputs(self) -> list[str]:
        return self.sum or self.join or ([self.part] if self.part else [])


class TableSettings(Settings):
    path: Path | None = None
    table: Any = None  # from Python, a DataFrame in place of the path
    sheet: str | None = None
    header_row: int | None = Field(None, ge=1, le=10_000)
    columns: dict[str, str | Derived] = {}
    date_format: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: dict[str, list[str | float]] = {}  # by column: values that stand for "empty"

    @property
    def named_columns(self) -> list[str]:
        """The columns that have been given a use."""
        return _names(self.columns)


def _names(rules: dict[str, str | Derived]) -> list[str]:
    return [name for rule in rules.values() for name in ([rule] if isinstance(rule, str) else rule.sum or [])]


class Problems(Settings):
    """What to do about each fault of meaning."""

    cumulative: Literal["stop", "repair", "accept"] = "stop"
    repeated: Literal["stop", "repair", "leave-out", "accept"] | None = None
    missing_ids: Literal["stop", "repair", "leave-out"] = "stop"
    reused_ids: Literal["stop", "repair", "leave-out"] = "stop"
    out_of_order: Literal["stop", "repair", "leave-out"] = "stop"
    late_start: Literal["stop", "repair", "leave-out"] = "repair"
    only_closed: Literal["stop", "accept"] = "accept"
    unlisted_claims: Literal["stop", "leave-out"] = "stop"


class StatusWords(Settings):
    open: list[str] = []
    closed: list[str] = []


class DataSettings(TableSettings):
    layout: Layout | None = None
    time_unit: TimeUnit | None = None
    paid: dict[str, str | Derived] = {}  # coverage -> its paid column
    status: StatusWords = StatusWords()
    covariates: list[str] = []
    categorical: list[str] = []
    exposure: TableSettings | None = None
    payments: TableSettings | None = None
    extract_date: str | float | datetime.date | None = None
    year_end: int = Field(12, ge=1, le=12)
    cumulative: bool | None = None  # for a triangle
    closing: Literal["claim", "coverage"] | None = None
    paid_at_close: bool = False
    vanished: Literal["carry", "drop"] = "carry"
    problems: Problems = Problems()

    @property
    def named_columns(self) -> list[str]:
        return [*_names(self.columns), *_names(self.paid), *self.covariates, *self.categorical]
