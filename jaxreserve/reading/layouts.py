"""The rows of transactions and of claim lists, as dated payments and changes of status."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats
from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Times
from jaxreserve.portfolio.tables import Layout, empty_table
from jaxreserve.reading.closings import Spans, open_spans, statuses_of
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.estimates import has_estimate, listed_estimates
from jaxreserve.reading.problems import as_payments
from jaxreserve.reading.rows import ClaimRows, earliest_by
from jaxreserve.reading.settings import DataSettings

Amounts = dict[str | None, Floats]
"""Each row's amount, NaN where empty: by coverage, or under None where a column gives each row's coverage."""


@dataclass(frozen=True)
class History:
    """The dated events that a layout's rows show. Its tables have the columns of those in ``Tables``, unsorted.

    Attributes:
        payments: Payments and recoveries.
        statuses: Closings and reopenings.
        row_time: When each row was written, in days.
        report: When each claim was reported.
        known: When the book first shows each claim.
        incurred: Case estimates.
        absences: The times for which a loss run leaves claims out.
        evaluations: A loss run's evaluations, ascending.
        listings: Coverages that are named on rows without a payment.
    """

    payments: pd.DataFrame
    statuses: pd.DataFrame
    row_time: Times
    report: Times
    known: Times
    incurred: pd.DataFrame = field(default_factory=lambda: empty_table("amount"))
    absences: pd.DataFrame = field(default_factory=lambda: empty_table("until"))
    evaluations: Times | None = None
    listings: pd.DataFrame = field(default_factory=lambda: empty_table("coverage"))


def read_amounts(columns: Columns, settings: DataSettings, layout: Layout) -> Amounts:
    """Read each row's money: a payment in a file of transactions, and otherwise what has been paid so far.

    Raises:
        InputError: An amount is unreadable, or the settings give coverages in two ways.
    """
    if layout == "transactions":
        return {None: columns.number("amount")}
    if not settings.paid:
        paid = columns.number("paid")
        columns.warn(np.isnan(paid), "paid is empty", "It counts as nothing further paid.")
        return {None: paid}
    if "coverage" in settings.columns:
        raise InputError("Give either data.paid, a paid column per coverage, or data.columns.coverage: not both.")
    return {name: columns.number(f"paid.{name}", rule) for name, rule in settings.paid.items()}


def row_totals(amounts: Amounts) -> Floats:
    """Add up each row's amounts over coverages, with empty ones as nothing."""
    return np.nansum(list(amounts.values()), axis=0)


def has_amount(amounts: Amounts) -> Bools:
    """Mark the rows with an amount other than zero under any coverage."""
    return np.any([np.nan_to_num(amount) != 0 for amount in amounts.values()], axis=0)


def payment_table(rows: ClaimRows, time: Times, amounts: Amounts, keep: Bools) -> pd.DataFrame:
    """Make payments of the rows to keep. Where each coverage has a column, its zeros are not payments."""
    parts = []
    for code, (name, amount) in enumerate(amounts.items()):
        coverage = rows.coverage
        is_payment = keep
        if name is not None:
            coverage = pd.Categorical.from_codes(np.full(len(amount), code), list(amounts))
            is_payment = keep & (amount != 0)
        cells = {"claim": rows.claim, "time": time, "amount": amount, "coverage": coverage, "claimant": rows.claimant}
        parts.append(pd.DataFrame(cells)[is_payment])
    return pd.concat(parts, ignore_index=True)


def transactions(columns: Columns, rows: ClaimRows, amounts: Amounts, settings: DataSettings) -> History:
    """Read the history of a table with a row for each payment, and one for each claim that has none."""
    amount = as_payments(columns, rows, amounts[None], settings.problems.cumulative)
    paid_on = rows.times["payment_date"]
    is_dated = np.isfinite(paid_on)
    lacks_amount = np.isnan(amount) & is_dated & ~has_estimate(columns)
    columns.warn(lacks_amount, "a payment_date has no amount", "It counts as nothing paid.")
    amount = np.nan_to_num(amount)
    columns.refuse(~is_dated & (amount != 0), "an amount has no payment_date", "Fill in the dates.")

    report = rows.times["report_date"]
    written = np.where(is_dated, paid_on, report)
    first_report = earliest_by(rows.claim, report)
    payments = payment_table(rows, paid_on, {None: amount}, keep=is_dated)
    statuses = statuses_of(open_spans(columns, rows, written, settings))
    listings = pd.DataFrame({"claim": rows.claim, "time": report, "coverage": rows.coverage})[~is_dated]
    return History(payments, statuses, row_time=written, report=first_report, known=first_report, listings=listings)


def _listed_closings(columns: Columns, rows: ClaimRows) -> Times:
    """Date the closing of each row of a list. A status overrules a closing date."""
    close = rows.times["close_date"]
    if rows.closed is None:
        return close
    is_undated = rows.closed & np.isnan(close)
    if not columns.has("close_date"):
        remedy = 'Set data.columns.close_date = "...".'
        columns.refuse(is_undated, "a claim is closed, but there is no close_date,", remedy)
    columns.warn(is_undated, "a closed claim has no close_date", "It is taken to close on the day it was reported.")
    close = np.where(is_undated, rows.times["report_date"], close)
    return np.where(rows.closed, close, np.nan)


def claim_list(columns: Columns, rows: ClaimRows, amounts: Amounts, settings: DataSettings) -> History:
    """Read the history of a list of claims. Each pays its total on closing or, if open, on the extract's date."""
    report = rows.times["report_date"]
    close = _listed_closings(columns, rows)
    paid_on = np.nan_to_num(close, nan=rows.last_time)
    amounts = {name: np.nan_to_num(paid) for name, paid in amounts.items()}
    first_report = earliest_by(rows.claim, report)
    payments = payment_table(rows, paid_on, amounts, keep=np.ones(len(paid_on), bool))
    statuses = statuses_of(Spans(rows.claim, report, close))
    incurred = listed_estimates(columns, rows, np.full(len(paid_on), rows.last_time), payments, settings)
    return History(payments, statuses, row_time=report, report=first_report, known=first_report, incurred=incurred)
