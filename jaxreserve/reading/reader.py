"""From a table and its settings to a ``Portfolio``."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError, some, suggestion
from jaxreserve.portfolio.calendar import Calendar, Times
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.tables import Layout, Source, Tables, sorting
from jaxreserve.reading import layouts, limits, problems, triangle_files
from jaxreserve.reading.assembly import assemble
from jaxreserve.reading.claimants import with_claimants
from jaxreserve.reading.columns import Columns, available, one_spelling
from jaxreserve.reading.exposure import read_exposure
from jaxreserve.reading.names import CLAIM_ROLES, TRIANGLE_ROLES
from jaxreserve.reading.problems import LeaveOut
from jaxreserve.reading.rows import ClaimRows, read_rows
from jaxreserve.reading.settings import DataSettings
from jaxreserve.reading.table import FILE_STRIDE

_READERS = {"transactions": layouts.transactions, "claim-list": layouts.claim_list, "loss-run": layouts.loss_run}


def layout_of(columns: Columns, settings: DataSettings) -> Layout:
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
        if role not in (*CLAIM_ROLES, *TRIANGLE_ROLES) and role not in covariates:
            raise InputError(
                f"data.columns.{role} is neither a role nor in data.covariates.{suggestion(role, CLAIM_ROLES)} "
                f"The roles are {', '.join(CLAIM_ROLES)}."
            )
    for name in covariates:
        if name in (*CLAIM_ROLES, "start", "end", "exposure") and name != "coverage":
            raise InputError(f"data.covariates: the name {name!r} is taken. Give the column another in data.columns.")
    return [name for name in covariates if name != "coverage"]


def _tables(
    columns: Columns, rows: ClaimRows, amounts: layouts.Amounts, settings: DataSettings, layout: Layout
) -> tuple[Tables, Times | None]:
    """The facts, and a loss run's evaluations."""
    history, covariates = _READERS[layout](columns, rows, amounts, settings), _check_names(settings)
    order = sorting(rows.claim, history.row_time)
    is_first = np.diff(rows.claim[order], prepend=-1) != 0
    first = order[is_first]
    limit = np.full(len(first), np.nan)
    if columns.has("limit"):
        stated = columns.number("limit")
        columns.refuse(stated <= 0, "limit is not positive", "Leave it empty where there is no limit.")
        limit = stated[first]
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
        text = available(columns.raw(name))
        if columns.settings.decimal == "," or columns.table.delimiter == ";":
            text = text.str.replace(r"^(-?\d+),(\d+)$", r"\1.\2", regex=True)
        values[name] = one_spelling(text)
        levels = values[name].cat.categories
        if len(levels) > limits.MAX_LEVELS and pd.to_numeric(levels, errors="coerce").isna().any():
            limits.check_size(
                f"{columns.name}: {name}", len(levels), limits.MAX_LEVELS, "levels", "Group them, or drop it."
            )
        columns.read_as[name] += ", a covariate"
        changes |= np.diff(values[name].cat.codes.to_numpy()[order], prepend=-2) != 0
    claim = rows.claim[order[changes]]
    times = np.where(is_first[changes], history.known[claim], history.row_time[order[changes]])
    tables = Tables(
        claims,
        history.payments,
        history.statuses,
        history.incurred,
        history.absences,
        pd.DataFrame({"claim": claim, "time": times}),
        values.iloc[order[changes]],
        history.listings,
    )
    tables = with_claimants(
        tables, rows, history, values, lambda own: _READERS[layout](columns.quiet(), own, amounts, settings)
    )
    # An order that owes nothing to the file's own, or to anything that happens later.
    return tables.select(claims.sort_values(["occurrence", "report", "claim_id"]).index.to_numpy()), history.evaluations


def _set_aside(columns: Columns, leaving: LeaveOut, amounts: layouts.Amounts) -> pd.DataFrame:
    """The rows as they were saved, after where each came from, why it goes and its amount."""
    table, frame = columns.table, columns.frame[leaving.rows]
    file, row = np.divmod(frame.index.to_numpy(), FILE_STRIDE)
    about = {"file": np.array(table.files or [table.name])[file], "row": row, "reason": leaving.reason.rstrip(",")}
    about["amount left out"] = np.nansum(list(amounts.values()), axis=0)[leaving.rows]
    return pd.concat(
        [pd.DataFrame(about, frame.index), frame.loc[:, ~frame.columns.duplicated() & ~frame.columns.isin(about)]],
        axis=1,
    )


def _read_claims(columns: Columns, settings: DataSettings, layout: Layout, amounts: layouts.Amounts) -> Portfolio:
    calendar, choices = Calendar(settings.time_unit, settings.year_end), settings.problems
    if columns.table.joined is not None:
        unlisted, options = ~columns.frame.index.isin(columns.table.joined.index), {"leave-out": "they are left out"}
        problems.handle(
            columns, "unlisted_claims", choices.unlisted_claims, unlisted, "a payment's claim is not listed", options
        )
    rows = read_rows(columns, problems.claim_ids(columns, choices.missing_ids), settings, layout, calendar)
    problems.events_in_order(columns, rows, choices.out_of_order)
    rows = problems.distinct_claims(columns, rows, layout, choices.reused_ids)
    rows = problems.single_rows(columns, rows, layout, np.nansum(list(amounts.values()), axis=0), choices.repeated)
    tables, evaluations = _tables(columns, rows, amounts, settings, layout)
    if unused := [role for role in settings.columns if role not in columns.read_as]:
        raise InputError(
            f"{columns.name} is read as {layout}, which has no use for data.columns.{unused[0]}. "
            "Remove it, or set data.layout."
        )
    if ignored := [name for name in columns.frame.columns if name not in columns.used]:
        columns.read_as["(not used)"] = some([repr(name) for name in ignored], 60)
    exposure = None
    if settings.exposure:
        exposure, record = read_exposure(settings.exposure, _check_names(settings), calendar)
        columns.read_as |= {f"exposure.{role}": reading for role, reading in record.read_as.items()}
        columns.warnings += record.warnings
    # A loss run's amounts are cumulative, so its money is that of its last evaluation.
    counts = rows.times["evaluation_date"] == rows.last_time if layout == "loss-run" else True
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
        rows={"used": len(columns), **columns.table.skipped},
        money_used=float(sum(np.nansum(values, where=counts) for values in amounts.values())),
    )
    book = Portfolio(tables, source, rows.last_time, evaluations, exposure)
    if choices.only_closed == "stop" and not book.is_open.any():
        raise InputError(
            f"{columns.name} holds only closed claims, which leaves out the slow and large ones.\n"
            'Extract the open claims too, or set data.problems.only_closed = "accept".'
        )
    return book


def read_portfolio(settings: DataSettings) -> Portfolio:
    _check_names(settings)
    if settings.time_unit and settings.year_end != 12:
        raise InputError("data.year_end needs dates. With numeric times, years are counted from zero.")
    table, settings = assemble(settings)
    left_out = []
    while True:
        columns = Columns(table, settings)
        layout = layout_of(columns, settings)
        if layout == "triangle":
            book = triangle_files.read_triangle(columns, settings)
            break
        for role in ("claim_id", "occurrence_date"):
            columns.raw(role)  # their absence says more than that of an amount
        amounts = layouts.read_amounts(columns, settings, layout)
        try:
            book = _read_claims(columns, settings, layout, amounts)
            break
        except LeaveOut as leaving:
            left_out.append(_set_aside(columns, leaving, amounts))
            total = left_out[-1]["amount left out"].sum()
            where = table.where(table.frame.index[leaving.rows].to_numpy())
            note = (
                f"{table.name}: left out {where}, with amounts of {total:,.2f}, because {leaving.reason.rstrip(',')}."
            )
            table = replace(table.without(leaving.rows, "left out"), warnings=(*table.warnings, note))
    rows = pd.concat(left_out, ignore_index=True) if left_out else pd.DataFrame({"amount left out": []})
    return replace(book, source=replace(book.source, money_read=book.paid_to_date, left_out=rows))
