"""From a table and its settings to a ``Portfolio``."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError, some, suggestion
from jaxreserve.portfolio.calendar import Calendar
from jaxreserve.portfolio.portfolio import Layout, Portfolio, Source, Tables
from jaxreserve.reading import layouts, triangle_files
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.exposure import read_exposure
from jaxreserve.reading.files import from_frame, read_file
from jaxreserve.reading.rows import ClaimRows, read_rows
from jaxreserve.reading.settings import DataSettings

ROLES = [
    "claim_id",
    "claimant_id",
    "coverage",
    "occurrence_date",
    "report_date",
    "close_date",
    "reopen_date",
    "payment_date",
    "evaluation_date",
    "amount",
    "paid",
    "incurred",
    "status",
    "limit",
]
_READERS = {"transactions": layouts.transactions, "claim-list": layouts.claim_list, "loss-run": layouts.loss_run}


def _layout(columns: Columns, settings: DataSettings) -> Layout:
    if settings.layout:
        return settings.layout
    if triangle_files.is_triangle(columns):
        return "triangle"
    if columns.has("evaluation_date"):
        return "loss-run"
    if columns.has("payment_date") or (columns.has("amount") and not (columns.has("paid") or settings.paid)):
        return "transactions"
    return "claim-list"


def _check_names(settings: DataSettings) -> list[str]:
    """The covariates."""
    covariates = list(dict.fromkeys([*settings.covariates, *settings.categorical]))
    for role in settings.columns:
        if role not in (*ROLES, *triangle_files.ROLES) and role not in covariates:
            raise InputError(
                f"data.columns.{role} is neither a role nor in data.covariates.{suggestion(role, ROLES)} "
                f"The roles are {', '.join(ROLES)}."
            )
    for name in covariates:
        if name in (*ROLES, "start", "end", "exposure") and name != "coverage":
            raise InputError(f"data.covariates: the name {name!r} is taken. Give the column another in data.columns.")
    return [name for name in covariates if name != "coverage"]


def _tables(columns: Columns, rows: ClaimRows, history: layouts.History, covariates: list[str]) -> Tables:
    order = np.lexsort((history.row_time, rows.claim))
    is_first = np.diff(rows.claim[order], prepend=-1) != 0
    first = order[is_first]
    limit = np.full(len(first), np.nan)
    if columns.has("limit"):
        limits = columns.number("limit")
        columns.refuse(limits <= 0, "limit is not positive", "Leave it empty where there is no limit.")
        limit = limits[first]
    occurrence = rows.times["occurrence_date"][first]
    coverage = rows.coverage[first]
    if not coverage.categories.equals(history.payments["coverage"].cat.categories):
        coverage = pd.Categorical.from_codes(np.full(len(first), -1), history.payments["coverage"].cat.categories)
    claims = pd.DataFrame(
        {
            "claim_id": rows.ids,
            "occurrence": occurrence,
            "report": np.maximum(history.report, occurrence),
            "known": history.known,
            "coverage": coverage,
            "limit": np.nan_to_num(limit, nan=np.inf),
        }
    )
    values, changes = pd.DataFrame(index=pd.RangeIndex(len(columns))), is_first.copy()
    for name in covariates:
        text = columns.available(columns.raw(name))
        if columns.settings.decimal == ",":
            text = text.str.replace(r"^(-?\d+),(\d+)$", r"\1.\2", regex=True)
        values[name] = pd.Categorical(text)
        columns.read_as[name] += ", a covariate"
        changes |= np.diff(values[name].cat.codes.to_numpy()[order], prepend=-2) != 0
    claim = rows.claim[order[changes]]
    times = np.where(is_first[changes], history.known[claim], history.row_time[order[changes]])
    tables = Tables(
        claims,
        history.payments.sort_values("amount", kind="stable"),  # sums then round alike in any order of rows
        history.statuses,
        history.incurred,
        history.absences,
        pd.DataFrame({"claim": claim, "time": times}),
        values.iloc[order[changes]],
    )
    # An order that owes nothing to the file's own, or to anything that happens later.
    return tables.select(claims.sort_values(["occurrence", "report", "claim_id"]).index.to_numpy())


def read_portfolio(table: Path | pd.DataFrame, settings: DataSettings) -> Portfolio:
    covariates = _check_names(settings)
    if isinstance(table, pd.DataFrame):
        columns = Columns(from_frame(table), "the table", settings)
    else:
        columns = Columns(read_file(table, settings.encoding), table.name, settings)
    layout, calendar = _layout(columns, settings), Calendar(settings.time_unit, settings.year_end)
    if settings.time_unit and settings.year_end != 12:
        raise InputError("data.year_end needs dates. With numeric times, years are counted from zero.")
    if layout == "triangle":
        return triangle_files.read_triangle(columns, settings)
    rows = read_rows(columns, settings, layout, calendar)
    history = _READERS[layout](columns, rows, settings)
    tables = _tables(columns, rows, history, covariates)
    if unused := [role for role in settings.columns if role not in columns.read_as]:
        raise InputError(
            f"{columns.name} is read as {layout}, which has no use for data.columns.{unused[0]}. "
            "Remove it, or set data.layout."
        )
    if ignored := [name for name in columns.table.columns if name not in columns.used]:
        columns.read_as["(not used)"] = some([repr(name) for name in ignored], 60)
    source = Source(
        columns.name,
        layout,
        calendar,
        rows.last_time,
        has_report_dates=columns.has("report_date"),
        categorical=tuple(settings.categorical),
        paid_at_close=settings.paid_at_close,
        drop_vanished=settings.vanished == "drop",
        columns=columns.read_as,
        warnings=tuple(columns.warnings),
    )
    exposure = None
    if settings.exposure:
        exposure, record = read_exposure(settings.exposure, covariates, calendar)
        source = replace(source, columns=source.columns | {f"exposure.{k}": v for k, v in record.read_as.items()})
    return Portfolio(tables, source, rows.last_time, history.evaluations, exposure)
