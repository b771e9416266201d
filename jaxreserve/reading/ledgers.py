"""Ledgers of payments, which do not list a reported claim until it has paid.

Such a file lacks the newest and the slowest of the reported claims, so its report dates understate how long a claim
takes to appear in it. Its claims are therefore counted from their first payments, which it shows in full.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Bools, Ints
from jaxreserve.errors import InputError, counted
from jaxreserve.portfolio.calendar import Times
from jaxreserve.portfolio.cautions import FEW_CLAIMS
from jaxreserve.portfolio.clock import clock_of_events
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.problems import LeaveOut
from jaxreserve.reading.rows import ROUNDING, ClaimRows, earliest_by

_SURELY_MISSED = 5.0  # claims due to be waiting; a full extract then has none less than once in a hundred
_PERHAPS_MISSED = 3.0  # likewise, once in twenty
_STRAY_SHARE = 0.1  # of the claims due to be waiting, that a ledger may show through rows for an amount of zero
_SHORT_WAIT = 0.1  # the quantile of waits that stands for a waiting period, within which hardly any claim pays


class IsLedger(Exception):
    """A signal that the table is to be read again, as a ledger."""


class Entries(NamedTuple):
    """When claims entered a ledger. Each array has a value for each claim, which is NaN if it has not paid.

    Attributes:
        first_payment: The date or evaluation of its first amount other than zero.
        notified: Its report date, as the rows of that payment give it.
        period_ends: The ends of the periods within which the file cannot tell when a payment was made, or None if
            it dates payments to the day.
    """

    first_payment: Times
    notified: Times
    period_ends: Times | None

    def period(self, times: Times) -> Ints:
        """Number the period, or the day, in which each time falls."""
        if self.period_ends is None:
            return np.ceil(times - ROUNDING).astype(np.int64)
        return np.searchsorted(self.period_ends, times - ROUNDING)

    @property
    def report(self) -> Times:
        """When each claim counts as reported, once all have paid.

        Where only the period of the first payment is known, the report moves on by whole periods. Reports then stay
        as evenly spread as they were, and their mean delay grows by the mean wait. The period's end would add half a
        period to every delay, and so too many claims to the unreported ones.
        """
        ends = self.period_ends
        if ends is None:
            return self.first_payment
        paid_in = self.period(self.first_payment)
        notified_in = np.minimum(self.period(self.notified), paid_in)
        moved = self.notified + (ends[paid_in] - ends[notified_in])
        period_start = np.append(-np.inf, ends)[paid_in] + 1
        moved = np.where(notified_in < paid_in, np.maximum(moved, period_start), moved)
        return np.minimum(moved, self.first_payment)


def _written(rows: ClaimRows) -> Times:
    """Give each row's evaluation or payment date."""
    return rows.times["evaluation_date" if "evaluation_date" in rows.times else "payment_date"]


def _first_payments(group: Ints, rows: ClaimRows, pays: Bools) -> Times:
    """Date the first payment of each claim or claimant."""
    return earliest_by(group, np.where(pays, _written(rows), np.nan))


def _period_ends(rows: ClaimRows, pays: Bools) -> Times | None:
    """Find the evaluations of a loss run, or the ends of the whole periods that dates of payments stand for."""
    written = _written(rows)
    if "evaluation_date" in rows.times:
        return np.unique(written)
    clock = clock_of_events(rows.calendar, written[pays], rows.times["occurrence_date"].min(), rows.last_time)
    return clock.ends if clock.days_per_tick > 1 else None


def entries_of(rows: ClaimRows, pays: Bools) -> Entries:
    """Find when claims first paid, given which rows of transactions or of a loss run have an amount."""
    first_payment = _first_payments(rows.claim, rows, pays)
    is_first = pays & (_written(rows) == first_payment[rows.claim])
    notified = earliest_by(rows.claim, np.where(is_first, rows.times["report_date"], np.nan))
    return Entries(first_payment, notified, _period_ends(rows, pays))


def _due_to_be_waiting(entries: Entries, last_time: float, is_running: bool) -> float:
    """Estimate how many claims a full extract would show before their first payment, from the waits that are seen.

    Each claim adds the chance of a wait longer than the time since its report. A ledger cannot show the reports of
    the last waiting period at all, so in a book that is still running they are taken to have gone on as before.
    """
    has_paid = np.isfinite(entries.first_payment)
    notified = entries.period(entries.notified[has_paid])
    waits = np.sort(entries.period(entries.first_payment[has_paid]) - notified)
    room = entries.period(np.array(last_time)) - notified
    if is_running:
        room = room - max(waits[int(_SHORT_WAIT * len(waits))], 0)
    longer_waits = len(waits) - np.searchsorted(waits, np.maximum(room, 0), "right")
    return float(longer_waits.sum() / len(waits))


def _mostly_close_on_paying(book: Portfolio) -> bool:
    """Tell whether most claims close with their first payment, so that a running ledger may have none open."""
    payments = book.tables.payments
    first_payment = payments[payments["amount"] != 0].groupby("claim")["time"].min()
    first_closing = book.tables.statuses.groupby("claim")["time"].min().reindex(first_payment.index)
    return bool((first_closing <= first_payment).mean() > 0.5)


def recognise(columns: Columns, rows: ClaimRows, pays: Bools, book: Portfolio) -> None:
    """Tell a ledger by its lack of claims that wait for a first payment at the file's last date.

    Args:
        columns: The table, which takes a warning if the evidence falls short.
        rows: Its parsed rows, of transactions or of a loss run.
        pays: Which of them have an amount other than zero.
        book: The book that they make as a full extract.

    Raises:
        IsLedger: The table is a ledger.
    """
    if len(book) < FEW_CLAIMS or not pays.any():
        return
    is_running = bool(book.is_open.any())
    if not (is_running or _mostly_close_on_paying(book)):
        return
    due = _due_to_be_waiting(entries_of(rows, pays), rows.last_time, is_running)
    payments = book.tables.payments
    has_paid = np.bincount(payments["claim"], payments["amount"] != 0, len(book)) > 0
    waiting = int((book.is_open & ~has_paid).sum())
    if due < _PERHAPS_MISSED or waiting > _STRAY_SHARE * due:
        return
    every_claim_is_dated = np.isfinite(earliest_by(rows.claim, _written(rows))).all()
    if due >= _SURELY_MISSED and every_claim_is_dated:
        raise IsLedger
    columns.warnings.append(
        f"{columns.name} has {counted(waiting, 'open claim')} without a payment, where the waits for a first payment "
        f"imply about {due:,.0f}. If it leaves out claims until they pay, the reserve is too low: set "
        "data.payments_only = true. If it lists every reported claim, set it to false."
    )


def require_dated_payments(columns: Columns, rows: ClaimRows) -> None:
    """Refuse to read as a ledger a claim list, or a lone evaluation, since neither says when a claim first paid."""
    evaluated = rows.times.get("evaluation_date")
    if "payment_date" not in rows.times and (evaluated is None or evaluated.min() == evaluated.max()):
        raise InputError(
            f"{columns.name} does not say when each claim first paid, as data.payments_only needs.\n"
            "Give payments with their dates, or several evaluations, or an extract of every reported claim."
        )


def from_first_payments(columns: Columns, rows: ClaimRows, pays: Bools) -> ClaimRows:
    """Make each claim and claimant known from its first payment, and say so.

    Args:
        columns: The table, which takes the warning.
        rows: Its parsed rows, of transactions or of a loss run.
        pays: Which of them have an amount other than zero.

    Returns:
        The rows, with whatever they date before that payment moved up to it.

    Raises:
        LeaveOut: Some rows are of claims that have not paid, or of evaluations before a claim did.
        InputError: No claim has paid.
    """
    if not pays.any():
        raise InputError(f"{columns.name} has no payment, so data.payments_only leaves no claim. Remove the setting.")
    is_loss_run = "evaluation_date" in rows.times
    payer = rows.claim if is_loss_run else np.unique(rows.claimant_key(), return_inverse=True)[1]
    first_payment = _first_payments(payer, rows, pays)[payer]
    is_unpaid = ~(_written(rows) >= first_payment) if is_loss_run else np.isnan(first_payment)
    if is_unpaid.any():
        raise LeaveOut(is_unpaid, "a ledger counts a claim or claimant only from its first payment")
    columns.warnings.append(
        f"{columns.name} is read as a ledger of payments, which lists no claim until it has paid. A claim counts as "
        "reported from its first payment, so the counts of claims and rbns cover only those that have paid, and ibnr "
        "covers all that have not, whether reported or not. If the file lists every reported claim, set "
        "data.payments_only = false."
    )
    if is_loss_run:
        return replace(rows, times=rows.times | {"report_date": entries_of(rows, pays).report[rows.claim]})
    later_roles = [role for role in ("payment_date", "close_date", "reopen_date") if role in rows.times]
    moved = {role: np.maximum(rows.times[role], first_payment) for role in later_roles}
    return replace(rows, times=rows.times | moved | {"report_date": first_payment})
