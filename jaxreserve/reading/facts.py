"""From parsed rows of any layout to the ``Tables`` of a book, with its covariates and claimants."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats, Ints
from jaxreserve.portfolio.calendar import Times
from jaxreserve.portfolio.tables import Layout, Tables, sorting, starts_group
from jaxreserve.reading import ledgers, limits
from jaxreserve.reading.columns import Columns, available, one_spelling
from jaxreserve.reading.estimates import transaction_estimates
from jaxreserve.reading.layouts import Amounts, History, claim_list, has_amount, transactions
from jaxreserve.reading.loss_runs import loss_run
from jaxreserve.reading.rows import ClaimRows
from jaxreserve.reading.settings import DataSettings

_READERS = {"transactions": transactions, "claim-list": claim_list, "loss-run": loss_run}


def _policy_limits(columns: Columns, first_rows: Ints) -> Floats:
    """Read each claim's limit from its first row. It is infinite where there is none."""
    if not columns.has("limit"):
        return np.full(len(first_rows), np.inf)
    stated = columns.number("limit")
    columns.refuse(stated <= 0, "limit is not positive", "Leave it empty where there is no limit.")
    return np.nan_to_num(stated[first_rows], nan=np.inf)


def _claims(columns: Columns, rows: ClaimRows, history: History, first_rows: Ints) -> pd.DataFrame:
    """Describe each claim by its earliest row."""
    occurrence = rows.times["occurrence_date"][first_rows]
    coverage = rows.coverage[first_rows]
    paid_coverages = history.payments["coverage"].cat.categories
    if not coverage.categories.equals(paid_coverages):  # each coverage has a paid column, so no claim has just one
        coverage = pd.Categorical.from_codes(np.full(len(first_rows), -1), paid_coverages)
    return pd.DataFrame(
        {
            "claim_id": rows.ids,
            "occurrence": occurrence,
            "report": np.maximum(history.report, occurrence),
            "known": history.known,
            "coverage": coverage,
            "limit": _policy_limits(columns, first_rows),
        }
    )


def _covariate(columns: Columns, name: str) -> pd.Categorical:
    """Read a covariate as levels of text, with decimal commas as points. Only a view decides if it is numeric."""
    text = available(columns.raw(name))
    if columns.settings.decimal == "," or columns.table.delimiter == ";":
        text = text.str.replace(r"^(-?\d+),(\d+)$", r"\1.\2", regex=True)
    values = one_spelling(text)
    levels = values.categories
    if len(levels) > limits.MAX_LEVELS and pd.to_numeric(levels, errors="coerce").isna().any():
        limits.check_size(
            f"{columns.name}: {name}", len(levels), limits.MAX_LEVELS, "levels", "Group them, or drop it."
        )
    columns.read_as[name] += ", a covariate"
    return values


def _covariate_changes(
    rows: ClaimRows, history: History, covariates: pd.DataFrame, order: Ints
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the times and values of each claim's first covariates and of each change. ``order`` is by claim and time."""
    is_first = starts_group(rows.claim[order])
    is_new = is_first.copy()
    for _, values in covariates.items():
        is_new[1:] |= np.diff(values.cat.codes.to_numpy()[order]) != 0
    new_rows = order[is_new]
    claim = rows.claim[new_rows]
    time = np.where(is_first[is_new], history.known[claim], history.row_time[new_rows])
    return pd.DataFrame({"claim": claim, "time": time}), covariates.iloc[new_rows]


def _with_claimants(
    tables: Tables, rows: ClaimRows, row_time: Times, covariates: pd.DataFrame, read: Callable[[ClaimRows], History]
) -> Tables:
    """Add each claimant's report, covariates and closings, if some claim has several.

    ``read`` is the layout's reader. It is run again, with each claimant in the place of a claim.
    """
    n_names = len(rows.claimant.categories) + int(rows.claimant.isna().any())
    if n_names < 2:
        return tables
    _, example_rows, claimant_of_row = np.unique(rows.claimant_key(), return_index=True, return_inverse=True)
    if len(example_rows) == len(rows.ids):
        return tables
    history = read(replace(rows, claim=claimant_of_row))
    claim = rows.claim[example_rows]
    name = rows.claimant[example_rows]
    claimants = pd.DataFrame({"claim": claim, "time": history.known, "claimant": name, "report": history.report})
    order = sorting(claimant_of_row, row_time)
    first_rows = order[starts_group(claimant_of_row[order])]
    claimant = history.statuses["claim"].to_numpy()
    statuses = history.statuses.assign(claim=claim[claimant], claimant=name[claimant])
    return replace(
        tables, claimants=claimants, claimant_covariates=covariates.iloc[first_rows], claimant_statuses=statuses
    )


def build_tables(
    columns: Columns, rows: ClaimRows, amounts: Amounts, settings: DataSettings, layout: Layout
) -> tuple[Tables, Times | None]:
    """Turn sound rows into the facts of a book.

    Args:
        columns: The table, from which limits, covariates and case estimates are still to be read.
        rows: Its parsed rows.
        amounts: Their money.
        settings: The ``[data]`` section.
        layout: What one row is. It is not a triangle.

    Returns:
        The tables and, for a loss run, its evaluations.

    Raises:
        LeaveOut: The table is read as a ledger, and some of its claims have not paid.
    """
    read = _READERS[layout]
    as_saved = rows
    if settings.payments_only:
        ledgers.require_dated_payments(columns, rows)
        rows = ledgers.from_first_payments(columns, rows, has_amount(amounts))
    history = read(columns, rows, amounts, settings)
    if layout == "transactions":
        incurred = transaction_estimates(columns, as_saved, history.payments, history.statuses, settings)
        history = replace(history, incurred=incurred)
    # A claim takes its covariates from its first row, and its claimants often share a date.
    order = sorting(rows.claim, history.row_time, rows.claimant.codes.astype(float))
    if settings.payments_only:  # several claimants and coverages often enter a ledger on one day
        order = np.lexsort((rows.coverage_key(), history.row_time, rows.claim))
    claims = _claims(columns, rows, history, first_rows=order[starts_group(rows.claim[order])])
    if settings.payments_only:
        entries = ledgers.entries_of(as_saved, has_amount(amounts))
        claims = claims.assign(report=np.maximum(entries.report, claims["occurrence"]), notified=entries.notified)
    covariates = pd.DataFrame(index=pd.RangeIndex(len(columns)))
    for name in settings.covariate_names:
        covariates[name] = _covariate(columns, name)
    covariate_times, covariate_values = _covariate_changes(rows, history, covariates, order)
    tables = Tables(
        claims=claims,
        payments=history.payments,
        statuses=history.statuses,
        incurred=history.incurred,
        absences=history.absences,
        covariate_times=covariate_times,
        covariates=covariate_values,
        listings=history.listings,
    )

    def read_again(claimant_rows: ClaimRows) -> History:
        return read(columns.quiet(), claimant_rows, amounts, settings)

    tables = _with_claimants(tables, rows, history.row_time, covariates, read_again)
    # An order that owes nothing to the file's own, or to anything that happens later.
    claim_order = claims.sort_values(["occurrence", "report", "claim_id"]).index.to_numpy()
    return tables.select(claim_order), history.evaluations
