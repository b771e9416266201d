"""The facts that a ``Portfolio`` holds, and the record of how they were read."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.portfolio.calendar import Calendar, Times
from jaxreserve.records import stored_as

Layout = Literal["transactions", "claim-list", "loss-run", "triangle"]
"""What one row of a file is: a payment, a claim, a claim at an evaluation, or part of a triangle."""

ALL_COVERAGES = "all"  # the one coverage of a book that names none
AMOUNT_LEFT_OUT = "amount left out"  # the column of ``Source.left_out`` that holds each row's money


def starts_group(group: Ints) -> Bools:
    """Mark the first of each run of equal group numbers, none of which is negative."""
    return np.diff(group, prepend=-1) != 0


def sorting(claim: Ints, time: Times, amount: Floats | None = None) -> NDArray[np.intp]:
    """Order rows by claim, time and amount, so that sums round alike in any order of a file's rows.

    Files are mostly in order within a claim, so one quick sort is followed by a full one of the few that are not.

    Args:
        claim: Each row's claim.
        time: Each row's time.
        amount: Each row's amount, if ties in time are to be broken.

    Returns:
        The positions of the rows in sorted order. Rows that tie keep the order that they had.
    """
    order = np.argsort(claim, kind="stable")
    time_step = np.diff(time[order])
    is_inverted = time_step < 0
    keys = [time, claim]  # the last key leads
    if amount is not None:
        is_inverted |= (time_step == 0) & (np.diff(amount[order]) < 0)
        keys = [amount, time, claim]
    sorted_claim = claim[order]
    unsorted_claims = sorted_claim[1:][is_inverted & (np.diff(sorted_claim) == 0)]
    places = np.flatnonzero(np.isin(sorted_claim, unsorted_claims))
    rows = order[places]
    order[places] = rows[np.lexsort([key[rows] for key in keys])]
    return order


def empty_table(*columns: str) -> pd.DataFrame:
    """Make a table of events without rows, which has ``claim``, ``time`` and these further columns of floats."""
    further_columns = dict.fromkeys(columns, np.zeros(0))
    return pd.DataFrame({"claim": np.zeros(0, np.int32), "time": np.zeros(0), **further_columns})


class _Selection(NamedTuple):
    """Part of a table of events, and where its rows stood in the whole."""

    table: pd.DataFrame
    rows: NDArray[np.intp]


def _select_events(table: pd.DataFrame, new_number: Ints, until: float) -> _Selection:
    """Keep the events up to a time of the claims whose new number is not -1, renumbered and sorted."""
    claim = new_number[table["claim"].to_numpy()]
    time = table["time"].to_numpy()
    rows = np.flatnonzero((claim >= 0) & (time <= until))
    amount = table["amount"].to_numpy()[rows] if "amount" in table else None
    rows = rows[sorting(claim[rows], time[rows], amount)]
    selected = table.iloc[rows].assign(claim=claim[rows])
    return _Selection(selected.reset_index(drop=True), rows)


@stored_as("tables")
@dataclass(frozen=True, eq=False)
class Tables:
    """The facts of a book, as pandas tables that are the same for every layout of file.

    Times are floats in days, as ``Calendar`` counts them. Amounts are in the file's own currency. In every table of
    events, ``claim`` is the position of a row of ``claims``, ``time`` is when the event happened or became known, and
    rows are sorted by claim and then time. Views share their tables, so never change one in place.

    A book that was read from a triangle has one stand-in claim for each origin and coverage, and no statuses.

    Attributes:
        claims: A row for each reported claim, in order of occurrence, report and id. ``claim_id`` is its text in the
            file. ``occurrence`` and ``report`` are times, and are equal if the file has no report dates. ``known``
            is when the book first shows the claim: its report or, in a loss run, its first evaluation. ``coverage``
            is the category on its earliest row, and is empty where the file has a paid column for each coverage.
            ``limit`` is the most that it can pay, and is infinite if there is none. In a ledger of payments,
            ``report`` and ``known`` go by the first payment, and ``notified`` is the report date in the file, or
            the occurrence if it has none.
        payments: ``claim``, ``time``, ``amount``, and the categories ``coverage`` and ``claimant``. A negative amount
            is a recovery, and an amount of zero shows that a coverage is active. A payment may follow a closing. In
            a loss run it is the change in paid at an evaluation. In a claim list it is the claim's total, on its
            closing date or, if it is open, on the extract's date.
        statuses: ``claim``, ``time`` and ``closed``, which is true for a closing and false for a reopening. A claim
            starts open, so one that has never closed has no row.
        incurred: ``claim``, ``time`` and ``amount``, which is the case estimate with what has been paid included, or
            NaN where it was left empty. There are no rows if the file has no estimates.
        absences: ``claim``, ``time`` and ``until``. A loss run leaves the claim out from the evaluation at ``time``,
            and lists it again at ``until``, which is infinite if it never does. ``until`` may lie after the
            valuation, so a model must not learn from it.
        covariate_times: ``claim`` and ``time``, for when each row of ``covariates`` became known. A claim has a row
            from when it is known, and another at each change.
        covariates: A column of text for each covariate, row for row with ``covariate_times``.
            ``jaxreserve.portfolio.covariates.claim_covariates`` gives them typed, with a row for each claim.
        listings: ``claim``, ``time`` and ``coverage``, for coverages that are named on rows without a payment. The
            time is the row's report date.
        claimants: ``claim``, ``time``, ``claimant`` and ``report``, with a row for each claimant from when it is
            known. This table and the next two are empty unless some claim has several claimants.
        claimant_covariates: The covariates of each claimant as first recorded, row for row with ``claimants``.
        claimant_statuses: ``claim``, ``time``, ``claimant`` and ``closed``: as ``statuses``, for each claimant.
    """

    claims: pd.DataFrame
    payments: pd.DataFrame
    statuses: pd.DataFrame
    incurred: pd.DataFrame
    absences: pd.DataFrame
    covariate_times: pd.DataFrame
    covariates: pd.DataFrame
    listings: pd.DataFrame = field(default_factory=lambda: empty_table("coverage"))
    claimants: pd.DataFrame = field(default_factory=lambda: empty_table("claimant", "report"))
    claimant_covariates: pd.DataFrame = field(default_factory=pd.DataFrame)
    claimant_statuses: pd.DataFrame = field(default_factory=lambda: empty_table("claimant", "closed"))

    def select(self, claims: NDArray[np.intp], until: float = np.inf) -> "Tables":
        """Keep some claims, with what was known of them by a time.

        Args:
            claims: Distinct positions in ``self.claims``, in the order that they are to have.
            until: The last time, in days, whose events are kept.

        Returns:
            Tables in which those claims are numbered from 0.
        """
        new_number = np.full(len(self.claims), -1, np.int32)
        new_number[claims] = np.arange(len(claims))

        def events(table: pd.DataFrame) -> pd.DataFrame:
            return _select_events(table, new_number, until).table

        covariate_times = _select_events(self.covariate_times, new_number, until)
        covariates = self.covariates.iloc[covariate_times.rows].reset_index(drop=True)
        claimants = _select_events(self.claimants, new_number, until)
        claimant_covariates = self.claimant_covariates.iloc[claimants.rows].reset_index(drop=True)
        selected_claims = self.claims.iloc[claims].reset_index(drop=True)
        return Tables(
            claims=selected_claims,
            payments=events(self.payments),
            statuses=events(self.statuses),
            incurred=events(self.incurred),
            absences=events(self.absences),
            covariate_times=covariate_times.table,
            covariates=covariates,
            listings=events(self.listings),
            claimants=claimants.table,
            claimant_covariates=claimant_covariates,
            claimant_statuses=events(self.claimant_statuses),
        )


@stored_as("source")
@dataclass(frozen=True)
class Source:
    """The record of how a book was read. It describes the whole file, and is the same in every view.

    Attributes:
        name: What messages call the file.
        layout: What one row of the file was.
        calendar: How its times map to days.
        last_time: The extract's date, in days.
        has_report_dates: Whether the file says when claims were reported, as predicting unreported ones needs.
        categorical: The covariates that are categories though they look like numbers.
        paid_at_close: Whether the claims of a list may be taken to pay everything on closing.
        drop_vanished: Whether claims that a loss run stops listing are left out, and not carried forward.
        columns: For each role or covariate, which column played it and how that was read.
        warnings: What reading had to assume.
        rows: How many of the file's rows were used, and how many others there were of each kind.
        money_used: The money in the rows used, as it stands there.
        money_read: What was paid by the file's last date, as read.
        left_out: The rows that were left out, with the file, row, reason and amount of each.
        grain: The months in a period of a triangle file.
        oldest_age: The most months past the end of its period for which a triangle file follows an origin.
        hashes: The SHA-256 of each file, by name.
        settings: The ``[data]`` section, as JSON.
        payments_only: Whether the file is read as a ledger, in which a claim's first payment stands for its report.
    """

    name: str
    layout: Layout
    calendar: Calendar
    last_time: float
    has_report_dates: bool = True
    categorical: tuple[str, ...] = ()
    paid_at_close: bool = False
    drop_vanished: bool = False
    columns: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    rows: dict[str, int] = field(default_factory=dict)
    money_used: float = 0.0
    money_read: float = 0.0
    left_out: pd.DataFrame = field(default_factory=pd.DataFrame)
    grain: int | None = None
    oldest_age: int | None = None
    hashes: dict[str, str] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    payments_only: bool = False
