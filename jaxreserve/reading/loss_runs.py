"""The rows of a loss run, which show each claim at each evaluation, as dated payments and changes of status."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxreserve.arrays import Ints
from jaxreserve.portfolio.calendar import Times
from jaxreserve.reading.closings import status_changes
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.estimates import listed_estimates
from jaxreserve.reading.layouts import Amounts, History, payment_table
from jaxreserve.reading.problems import whole_histories
from jaxreserve.reading.rows import ClaimRows, earliest_by
from jaxreserve.reading.settings import DataSettings


def _dropped_listings(listings: pd.DataFrame) -> pd.DataFrame:
    """Find the coverages and claimants that their claim's next evaluation lacks, dated at that evaluation."""
    visits = listings[["claim", "evaluated"]].drop_duplicates().sort_values(["claim", "evaluated"])
    visits = visits.assign(next_of_claim=visits.groupby("claim")["evaluated"].shift(-1))
    next_of_claim = listings.merge(visits, how="left")["next_of_claim"]
    next_of_key = listings.groupby("key")["evaluated"].shift(-1)
    is_dropped = next_of_claim.notna() & (next_of_claim != next_of_key)
    return listings[is_dropped].assign(evaluated=next_of_claim[is_dropped])


def _cumulative_paid(columns: Columns, rows: ClaimRows, paid: Amounts) -> pd.DataFrame:
    """Tabulate what each coverage of each claimant has paid by each evaluation, in order.

    ``row`` is a row of the file that names it. The amounts are in columns "0", "1" and so on, in the order of ``paid``.
    """
    row = np.arange(len(rows.claim))
    keys = pd.DataFrame({"key": rows.coverage_key(), "evaluated": rows.times["evaluation_date"], "row": row})
    listings = keys.assign(claim=rows.claim).groupby(["key", "evaluated"], as_index=False).first()
    amounts = pd.DataFrame({str(place): amount for place, amount in enumerate(paid.values())})
    totals = amounts.groupby([keys["key"], keys["evaluated"]]).sum(min_count=1)

    # A row that goes missing while its claim is still listed has moved its amount to another row.
    dropped = _dropped_listings(listings)
    columns.warn(
        keys["row"].isin(dropped["row"]).to_numpy(),
        "a coverage or claimant is missing from its claim's next evaluation",
        "What it had paid is taken to have moved to the claim's other rows.",
    )
    stated = listings.assign(**{place: totals[place].to_numpy() for place in amounts})
    emptied = dropped.assign(**dict.fromkeys(amounts, 0.0))
    return pd.concat([stated, emptied]).sort_values(["key", "evaluated"], ignore_index=True)


def _payments(columns: Columns, rows: ClaimRows, paid: Amounts) -> pd.DataFrame:
    """Make payments of the changes in cumulative amounts. A coverage's first listing is one even if it is nil."""
    cumulative = _cumulative_paid(columns, rows, paid)
    key = cumulative["key"]
    keep = ~key.duplicated().to_numpy()
    increments = {}
    for place, name in enumerate(paid):
        running = cumulative[str(place)].groupby(key).ffill().fillna(0.0)  # an empty amount says nothing new
        previous = running.groupby(key).shift(fill_value=0.0)
        increments[name] = (running - previous).to_numpy()
        keep = keep | (increments[name] != 0)
    row = cumulative["row"].to_numpy()
    payers = replace(rows, claim=rows.claim[row], claimant=rows.claimant[row], coverage=rows.coverage[row])
    return payment_table(payers, cumulative["evaluated"].to_numpy(), increments, keep)


def _snapshots(rows: ClaimRows, evaluation: Ints, previous: Times) -> pd.DataFrame:
    """Give each claim's status at each numbered evaluation that lists it, and the time from which that would hold."""
    evaluated = rows.times["evaluation_date"]
    close = rows.times["close_date"]
    closed = close <= evaluated if rows.closed is None else rows.closed
    closed_in_period = closed & (close > previous) & (close <= evaluated)
    time = np.where(closed_in_period, close, evaluated)
    statuses = pd.DataFrame({"claim": rows.claim, "evaluation": evaluation, "closed": closed, "time": time})
    return statuses.groupby(["claim", "evaluation"], as_index=False).agg({"closed": "all", "time": "max"})


def _absences(snapshots: pd.DataFrame, evaluations: Times) -> pd.DataFrame:
    """List the runs of evaluations that leave out a claim that was listed before."""
    next_listing = snapshots.groupby("claim")["evaluation"].shift(-1, fill_value=len(evaluations))
    next_evaluation = snapshots["evaluation"] + 1
    is_gap = next_listing > next_evaluation
    times = np.append(evaluations, np.inf)
    absent_from = times[next_evaluation[is_gap]]
    absent_until = times[next_listing[is_gap]]
    return pd.DataFrame({"claim": snapshots["claim"][is_gap], "time": absent_from, "until": absent_until})


def _reports(columns: Columns, rows: ClaimRows, known: Times, previous: Times) -> Times:
    """Date each claim's report within the period before its first evaluation, and warn of dates that disagree."""
    evaluated = rows.times["evaluation_date"]
    occurrence = rows.times["occurrence_date"]
    report = rows.times["report_date"]
    is_first = evaluated == known[rows.claim]
    first_occurrence = earliest_by(rows.claim, np.where(is_first, occurrence, np.nan))
    is_revised = occurrence != first_occurrence[rows.claim]
    columns.warn(is_revised, "a claim's occurrence_date differs from its first evaluation's", "The first is used.")
    columns.warn(
        report > evaluated, "report_date is after evaluation_date", "The claim counts as reported by that evaluation."
    )
    if columns.has("report_date"):
        columns.warn(
            is_first & (report <= previous),
            "a claim is absent from an evaluation after its report_date",
            "It counts as reported just after that one.",
        )
    within_period = np.minimum(np.maximum(report, previous + 1), evaluated)
    return earliest_by(rows.claim, np.where(is_first, within_period, np.nan))


def loss_run(columns: Columns, rows: ClaimRows, amounts: Amounts, settings: DataSettings) -> History:
    """Read the history of a loss run, whose amounts are cumulative. A claim is known from its first evaluation."""
    whole_histories(columns, rows, settings.problems.late_start)
    evaluated = rows.times["evaluation_date"]
    evaluations, evaluation = np.unique(evaluated, return_inverse=True)
    previous = np.append(-np.inf, evaluations)[evaluation]  # the evaluation before each row's

    payments = _payments(columns, rows, amounts)
    snapshots = _snapshots(rows, evaluation, previous)
    statuses = status_changes(
        claim=snapshots["claim"].to_numpy(), time=snapshots["time"].to_numpy(), closed=snapshots["closed"].to_numpy()
    )
    known = earliest_by(rows.claim, evaluated)
    return History(
        payments=payments,
        statuses=statuses,
        row_time=evaluated,
        report=_reports(columns, rows, known, previous),
        known=known,
        incurred=listed_estimates(columns, rows, evaluated, payments, settings),
        absences=_absences(snapshots, evaluations),
        evaluations=evaluations,
    )
