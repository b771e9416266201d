"""The ``[data]`` section of a configuration."""

import datetime
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from jaxreserve.errors import Settings
from jaxreserve.portfolio.calendar import TimeUnit
from jaxreserve.portfolio.tables import Layout


class Derived(Settings):
    """A column made from others, without evaluating code. Give exactly one of the first five keys.

    Attributes:
        sum: Columns to add. An empty amount adds nothing, and an empty time makes the sum empty.
        join: Columns whose texts make one key.
        part: A column of which to take some pieces or characters.
        constant: One value for all rows.
        row_number: Whether the value is the row's number.
        separator: What stands between joined values, or between the pieces of a part.
        start: The first of the part's pieces or, with no separator, characters, counted from 0.
        stop: The first that is not taken.
    """

    sum: list[str] | None = Field(None, min_length=1)
    join: list[str] | None = Field(None, min_length=1)
    part: str | None = None
    constant: str | float | datetime.date | None = None
    row_number: bool | None = None
    separator: str | None = Field(None, min_length=1)
    start: int | None = None
    stop: int | None = None

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        """Refuse a column that has no rule, or several."""
        rules = (self.sum, self.join, self.part, self.constant, self.row_number or None)
        if len([rule for rule in rules if rule is not None]) != 1:
            raise ValueError("give exactly one of sum, join, part, constant and row_number")
        return self

    @property
    def inputs(self) -> list[str]:
        """The columns that the rule reads."""
        if self.part:
            return [self.part]
        return self.sum or self.join or []


class TableSettings(Settings):
    """Where a table is, and how to read its cells.

    Attributes:
        path: The file, or a folder of loss runs.
        table: From Python, a DataFrame in place of the path.
        sheet: The sheet of a workbook, where several could hold the table.
        header_row: The row that names the columns, counted from 1.
        columns: For each role or covariate, a column's name or a derived column.
        date_format: A ``strftime`` format, where the dates leave it open.
        decimal: The decimal mark, where the amounts leave it open.
        encoding: The code page of a text file.
        missing: By column, values that stand for "empty".
    """

    path: Path | None = None
    table: Any = None  # pydantic has no schema for a DataFrame
    sheet: str | None = None
    header_row: int | None = Field(None, ge=1, le=10_000)
    columns: dict[str, str | Derived] = {}
    date_format: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: dict[str, list[str | float]] = {}

    @property
    def named_columns(self) -> list[str]:
        """The columns that have been given a use."""
        return _names(self.columns)


def _names(rules: dict[str, str | Derived]) -> list[str]:
    """List the columns that rules use up. One that is only joined or cut is still free to play a role."""
    names = []
    for rule in rules.values():
        if isinstance(rule, str):
            names.append(rule)
        elif rule.sum:
            names.extend(rule.sum)
    return names


class Problems(Settings):
    """What to do about each fault of meaning.

    Attributes:
        cumulative: A claim's payments nearly always rise, as running totals do.
        repeated: A row equals another, which by default is accepted with a warning; or a claim has two rows in a
            list or an evaluation, which by default stops the reading.
        missing_ids: A row has no claim id.
        reused_ids: One id has several occurrence dates.
        out_of_order: A date is before the occurrence or the report.
        late_start: A loss run begins over a period after a claim's report.
        only_closed: No claim is open.
        unlisted_claims: A payment's claim is not in the table of claims.
    """

    cumulative: Literal["stop", "repair", "accept"] = "stop"
    repeated: Literal["stop", "repair", "leave-out", "accept"] | None = None
    missing_ids: Literal["stop", "repair", "leave-out"] = "stop"
    reused_ids: Literal["stop", "repair", "leave-out"] = "stop"
    out_of_order: Literal["stop", "repair", "leave-out"] = "stop"
    late_start: Literal["stop", "repair", "leave-out"] = "repair"
    only_closed: Literal["stop", "accept"] = "accept"
    unlisted_claims: Literal["stop", "leave-out"] = "stop"


class StatusWords(Settings):
    """Words of a status column, beyond the usual ones.

    Attributes:
        open: Those that mean open.
        closed: Those that mean closed.
    """

    open: list[str] = []
    closed: list[str] = []


class DataSettings(TableSettings):
    """How to read a book of claims: its table, and what the rows mean.

    Attributes:
        layout: What one row is. By default it is recognised from the columns.
        time_unit: What one stands for, if times are plain numbers.
        paid: In a claim list or loss run, the paid column of each coverage.
        status: More words for open and closed.
        covariates: Columns that describe a claim.
        categorical: Covariates that are categories although they look like numbers.
        exposure: A table of exposure.
        payments: A second table, of payments, where the first has a row for each claim.
        estimates: A table of dated case estimates, to go with a file of transactions.
        extract_date: When the file was made. By default, its last date.
        year_end: The last month of the fiscal year.
        cumulative: Whether a triangle's values are running totals. By default their rises and falls tell.
        closing: Whether a closing row closes its whole claim, or only its coverage.
        paid_at_close: Whether claims in a list may be taken to pay everything on closing.
        payments_only: Whether the file is a ledger, which lists no claim until it has paid. Claims then count as
            reported from their first payments. By default the data tell.
        vanished: What to do with claims that a loss run stops listing.
        problems: What to do about each fault of meaning.
    """

    layout: Layout | None = None
    time_unit: TimeUnit | None = None
    paid: dict[str, str | Derived] = {}
    status: StatusWords = StatusWords()
    covariates: list[str] = []
    categorical: list[str] = []
    exposure: TableSettings | None = None
    payments: TableSettings | None = None
    estimates: TableSettings | None = None
    extract_date: str | float | datetime.date | None = None
    year_end: int = Field(12, ge=1, le=12)
    cumulative: bool | None = None
    closing: Literal["claim", "coverage"] | None = None
    paid_at_close: bool = False
    payments_only: bool | None = None
    vanished: Literal["carry", "drop"] = "carry"
    problems: Problems = Problems()

    @property
    def named_columns(self) -> list[str]:
        """The columns that have been given a use, as a role, a coverage's paid amount or a covariate."""
        return [*_names(self.columns), *_names(self.paid), *self.covariates, *self.categorical]

    @property
    def covariate_names(self) -> list[str]:
        """The covariates of either kind, each once, without ``coverage``, which is read as a role."""
        names = dict.fromkeys([*self.covariates, *self.categorical])
        return [name for name in names if name != "coverage"]
