"""From a table and its settings to a ``Portfolio``."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError, some, suggestion
from jaxreserve.portfolio.calendar import Calendar
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.tables import AMOUNT_LEFT_OUT, Layout, Source
from jaxreserve.reading import ledgers, problems
from jaxreserve.reading.assembly import assemble
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.exposure import read_exposure
from jaxreserve.reading.facts import build_tables
from jaxreserve.reading.layouts import Amounts, has_amount, read_amounts, row_totals
from jaxreserve.reading.names import CLAIM_ROLES, TRIANGLE_ROLES
from jaxreserve.reading.problems import LeaveOut
from jaxreserve.reading.rows import ClaimRows, read_rows
from jaxreserve.reading.settings import DataSettings
from jaxreserve.reading.table import FILE_STRIDE, Table
from jaxreserve.reading.triangle_files import is_triangle, read_triangle

_EXPOSURE_COLUMNS = ("start", "end", "exposure")  # which stand beside covariates in ``Portfolio.exposure``
_UNUSED_LISTED = 60  # columns, in the record of how a table was read


def layout_of(columns: Columns, settings: DataSettings) -> Layout:
    """Give the layout that the settings name, or else the one that the table's columns show."""
    if settings.layout:
        return settings.layout
    if is_triangle(columns):
        return "triangle"
    if columns.has("evaluation_date"):
        return "loss-run"
    has_totals = columns.has("paid") or settings.paid
    if columns.has("payment_date") or (columns.has("amount") and not has_totals):
        return "transactions"
    return "claim-list"


def _check_settings(settings: DataSettings) -> None:
    """Refuse a column without a use, a covariate whose name is taken, and a fiscal year without dates."""
    covariates = settings.covariate_names
    for role in settings.columns:
        if role not in (*CLAIM_ROLES, *TRIANGLE_ROLES, *covariates):
            raise InputError(
                f"data.columns.{role} is neither a role nor in data.covariates.{suggestion(role, CLAIM_ROLES)} "
                f"The roles are {', '.join(CLAIM_ROLES)}."
            )
    for name in covariates:
        # The reserve that was set at a claim's report is a fair covariate, and is then not read as a role.
        if name in (*CLAIM_ROLES, *_EXPOSURE_COLUMNS) and name != "case_reserve":
            raise InputError(f"data.covariates: the name {name!r} is taken. Give the column another in data.columns.")
    if settings.time_unit and settings.year_end != 12:
        raise InputError("data.year_end needs dates. With numeric times, years are counted from zero.")


def _sound_rows(columns: Columns, settings: DataSettings, layout: Layout, amounts: Amounts) -> ClaimRows:
    """Parse the rows, and deal with the faults of meaning that all layouts can have."""
    calendar = Calendar(settings.time_unit, settings.year_end)
    choices = settings.problems
    problems.listed_claims(columns, choices.unlisted_claims)
    claim_ids = problems.claim_ids(columns, choices.missing_ids)
    rows = read_rows(columns, claim_ids, settings, layout, calendar)
    problems.events_in_order(columns, rows, choices.out_of_order)
    rows = problems.distinct_claims(columns, rows, layout, choices.reused_ids)
    return problems.single_rows(columns, rows, layout, row_totals(amounts), choices.repeated)


def _account_for_columns(columns: Columns, layout: Layout) -> None:
    """Refuse a setting for a column that was never read, and record the columns that were ignored."""
    for role in columns.settings.columns:
        if role not in columns.read_as:
            raise InputError(
                f"{columns.name} is read as {layout}, which has no use for data.columns.{role}. "
                "Remove it, or set data.layout."
            )
    ignored = columns.unused()
    if ignored:
        columns.read_as["(not used)"] = some(ignored, _UNUSED_LISTED)


def _exposure(columns: Columns, settings: DataSettings, calendar: Calendar) -> pd.DataFrame | None:
    """Read any table of exposure, and add the record of it to that of the claims."""
    if settings.exposure is None:
        return None
    exposure, record = read_exposure(settings.exposure, settings.covariate_names, calendar)
    columns.read_as |= {f"exposure.{role}": reading for role, reading in record.read_as.items()}
    columns.warnings += record.warnings
    return exposure


def _source(columns: Columns, settings: DataSettings, layout: Layout, rows: ClaimRows, amounts: Amounts) -> Source:
    """Record how a table of claims was read."""
    # A loss run's amounts are cumulative, so its money is that of its last evaluation.
    is_counted = rows.times["evaluation_date"] == rows.last_time if layout == "loss-run" else True
    money_used = float(sum(np.nansum(values, where=is_counted) for values in amounts.values()))
    row_counts = {"used": len(columns), **columns.table.skipped}
    return Source(
        name=columns.name,
        layout=layout,
        calendar=rows.calendar,
        last_time=rows.last_time,
        has_report_dates=columns.has("report_date") or bool(settings.payments_only),
        payments_only=bool(settings.payments_only),
        categorical=tuple(settings.categorical),
        paid_at_close=settings.paid_at_close,
        drop_vanished=settings.vanished == "drop",
        columns=columns.read_as,
        warnings=tuple(columns.warnings),
        rows=row_counts,
        money_used=money_used,
    )


def _read_claims(columns: Columns, settings: DataSettings, layout: Layout, amounts: Amounts) -> Portfolio:
    """Read a table of claims, or raise ``LeaveOut`` or ``IsLedger`` if it must be read again."""
    rows = _sound_rows(columns, settings, layout, amounts)
    tables, evaluations = build_tables(columns, rows, amounts, settings, layout)
    _account_for_columns(columns, layout)
    exposure = _exposure(columns, settings, rows.calendar)
    source = _source(columns, settings, layout, rows, amounts)
    book = Portfolio(ledger=tables, source=source, valuation=rows.last_time, evaluations=evaluations, exposure=exposure)
    if settings.payments_only is None and layout != "claim-list":
        ledgers.recognise(columns, rows, has_amount(amounts), book)
        book = replace(book, source=replace(source, warnings=tuple(columns.warnings)))
    if settings.problems.only_closed == "stop" and not book.is_open.any():
        raise InputError(
            f"{columns.name} holds only closed claims, which leaves out the slow and large ones.\n"
            'Extract the open claims too, or set data.problems.only_closed = "accept".'
        )
    return book


def _set_aside(table: Table, leaving: LeaveOut, amounts: Amounts) -> tuple[Table, pd.DataFrame]:
    """Split a table into what remains, with a warning, and the rows that go, each after its place, fault and amount."""
    cells = table.frame[leaving.rows]
    labels = cells.index.to_numpy()
    file, row = np.divmod(labels, FILE_STRIDE)
    file_names = np.array(table.files or [table.name])
    amount = row_totals(amounts)[leaving.rows]
    about = {"file": file_names[file], "row": row, "reason": leaving.reason, AMOUNT_LEFT_OUT: amount}
    has_free_name = ~cells.columns.duplicated() & ~cells.columns.isin(about)
    left_out = pd.concat([pd.DataFrame(about, cells.index), cells.loc[:, has_free_name]], axis=1)

    total = left_out[AMOUNT_LEFT_OUT].sum()
    warning = f"{table.name}: left out {table.where(labels)}, with amounts of {total:,.2f}, because {leaving.reason}."
    remaining = replace(table.without(leaving.rows, "left out"), warnings=(*table.warnings, warning))
    return remaining, left_out


def _reconciled(book: Portfolio, left_out: list[pd.DataFrame]) -> Portfolio:
    """Complete a book's record with its money as read, and the rows that were left out."""
    rows = pd.concat(left_out, ignore_index=True) if left_out else pd.DataFrame({AMOUNT_LEFT_OUT: []})
    source = replace(book.source, money_read=book.paid_to_date, left_out=rows)
    return replace(book, source=source)


def read_portfolio(settings: DataSettings) -> Portfolio:
    """Read a book of claims, or a triangle.

    Whenever a fault makes rows leave, the rest are read again from the start, as if the file had never held them.
    So is a table that turns out to be a ledger of payments.

    Args:
        settings: The ``[data]`` section, which names the file, folder or DataFrame.

    Returns:
        The book at the extract's date.

    Raises:
        InputError: The table or the settings cannot be used.
    """
    _check_settings(settings)
    table, settings = assemble(settings)
    left_out: list[pd.DataFrame] = []
    while True:
        columns = Columns(table, settings)
        layout = layout_of(columns, settings)
        if settings.estimates is not None and layout != "transactions":
            raise InputError(f"{columns.name} is read as {layout}, and data.estimates goes only with transactions.")
        if layout == "triangle":
            return _reconciled(read_triangle(columns, settings), left_out)
        for role in ("claim_id", "occurrence_date"):
            columns.raw(role)  # their absence says more than that of an amount
        amounts = read_amounts(columns, settings, layout)
        try:
            return _reconciled(_read_claims(columns, settings, layout, amounts), left_out)
        except LeaveOut as leaving:
            table, rows = _set_aside(table, leaving, amounts)
            left_out.append(rows)
        except ledgers.IsLedger:
            settings = settings.model_copy(update={"payments_only": True})
