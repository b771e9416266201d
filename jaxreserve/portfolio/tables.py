"""The facts that a ``Portfolio`` holds, and the record of how they were read."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.portfolio.calendar import Calendar, Times
from jaxreserve.records import stored_as

Layout = Literal["transactions", "claim-list", "loss-run", "triangle"]
ALL_COVERAGES = "all"  # the one coverage of a book that names none


def sorting(claim: NDArray[np.integer], time: Times, amount: Times | None = None) -> NDArray[np.intp]:
    """By claim, time and amount: sums then round alike in any order of a file's rows.

    Files are mostly in order within a claim, so one quick sort is followed by a full one of the few that are not.
    """
    order = np.argsort(claim, kind="stable")
    step = np.diff(time[order])
    wrong = (step < 0) | (False if amount is None else (step == 0) & (np.diff(amount[order]) < 0))
    own = claim[order]
    again = np.flatnonzero(np.isin(own, own[1:][wrong & (np.diff(own) == 0)]))
    rows = order[again]
    order[again] = rows[np.lexsort([key[rows] for key in (amount, time, claim) if key is not None])]
    return order


def empty_table(*columns: str) -> pd.DataFrame:
    return pd.DataFrame({"claim": np.zeros(0, np.int32), "time": np.zeros(0), **dict.fromkeys(columns, np.zeros(0))})


@stored_as("tables")
@dataclass(frozen=True, eq=False)
class Tables:
    """The facts. Times are in days. ``claim`` is a row of ``claims``; every table is sorted by claim and time."""

    claims: pd.DataFrame  # claim_id, occurrence, report, known (when the book first shows it), coverage, limit
    payments: pd.DataFrame  # claim, time, amount, coverage, claimant; a zero amount shows a coverage is active
    statuses: pd.DataFrame  # claim, time, closed: a row per closing or reopening
    incurred: pd.DataFrame  # claim, time, amount: the case estimate, paid included
    absences: pd.DataFrame  # claim, time, until: evaluations from which a loss run leaves the claim out
    covariate_times: pd.DataFrame  # claim, time: when each row of `covariates` became known
    covariates: pd.DataFrame  # as text
    listings: pd.DataFrame = field(default_factory=lambda: empty_table("coverage"))  # named on rows without a payment
    # These three are empty unless some claim has several claimants.
    claimants: pd.DataFrame = field(default_factory=lambda: empty_table("claimant", "report"))  # time: when known
    claimant_covariates: pd.DataFrame = field(default_factory=pd.DataFrame)  # as first recorded
    claimant_statuses: pd.DataFrame = field(default_factory=lambda: empty_table("claimant", "closed"))

    def select(self, claims: NDArray[np.intp], until: float = np.inf) -> "Tables":
        """These claims, in this order, with what was known of them by ``until``."""
        position = np.full(len(self.claims), -1, np.int32)
        position[claims] = np.arange(len(claims))

        def cut(table: pd.DataFrame) -> tuple[pd.DataFrame, NDArray[np.intp]]:
            claim, time = position[table["claim"].to_numpy()], table["time"].to_numpy()
            rows = np.flatnonzero((claim >= 0) & (time <= until))
            rows = rows[
                sorting(claim[rows], time[rows], table["amount"].to_numpy()[rows] if "amount" in table else None)
            ]
            return table.iloc[rows].assign(claim=claim[rows]).reset_index(drop=True), rows

        (times, rows), (claimants, theirs) = cut(self.covariate_times), cut(self.claimants)
        return Tables(
            self.claims.iloc[claims].reset_index(drop=True),
            payments=cut(self.payments)[0],
            statuses=cut(self.statuses)[0],
            incurred=cut(self.incurred)[0],
            absences=cut(self.absences)[0],
            covariate_times=times,
            covariates=self.covariates.iloc[rows].reset_index(drop=True),
            listings=cut(self.listings)[0],
            claimants=claimants,
            claimant_covariates=self.claimant_covariates.iloc[theirs].reset_index(drop=True),
            claimant_statuses=cut(self.claimant_statuses)[0],
        )


@stored_as("source")
@dataclass(frozen=True)
class Source:
    """How the book was read."""

    name: str
    layout: Layout
    calendar: Calendar
    last_time: float  # the extract's date
    has_report_dates: bool = True
    categorical: tuple[str, ...] = ()  # covariates that are categories though they look like numbers
    paid_at_close: bool = False
    drop_vanished: bool = False
    columns: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    rows: dict[str, int] = field(default_factory=dict)  # of the file: those used, and the others by kind
    money_used: float = 0.0  # in the rows used, as it stands there
    money_read: float = 0.0  # paid by the file's last date, as read
    left_out: pd.DataFrame = field(default_factory=pd.DataFrame)
    grain: int | None = None  # months in a period of a triangle file
    oldest_age: int | None = None  # and the most months past the end of its period that it follows an origin
    hashes: dict[str, str] = field(default_factory=dict)  # SHA-256, by file
    settings: dict[str, Any] = field(default_factory=dict)  # the [data] section, as JSON
