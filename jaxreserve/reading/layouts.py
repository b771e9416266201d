"""Each layout's rows, as dated payments and changes of status."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Times
from jaxreserve.portfolio.tables import empty_table, sorting
from jaxreserve.reading.closings import open_spans
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.problems import as_payments, whole_histories
from jaxreserve.reading.rows import ClaimRows, by_claim
from jaxreserve.reading.settings import DataSettings

Amounts = dict[str | None, Times]  # by coverage, or under None where a column gives each row's coverage


@dataclass(frozen=True)
class History:
    payments: pd.DataFrame
    statuses: pd.DataFrame
    row_time: Times  # by row: when it was written
    report: Times  # by claim
    known: Times  # by claim
    incurred: pd.DataFrame = field(default_factory=lambda: empty_table("amount"))
    absences: pd.DataFrame = field(default_factory=lambda: empty_table("until"))
    evaluations: Times | None = None
    listings: pd.DataFrame = field(default_factory=lambda: empty_table("coverage"))


def _changes(claim: NDArray[np.integer], time: Times, closed: NDArray[np.bool_]) -> pd.DataFrame:
    """Of statuses sorted by claim and time, those that differ from the one before. A claim starts open."""
    before = np.roll(closed, 1) & (np.diff(claim, prepend=-1) == 0)
    return pd.DataFrame({"claim": claim, "time": time, "closed": closed})[closed != before]


def _statuses(claim: NDArray[np.integer], start: Times, close: Times) -> pd.DataFrame:
    """Each row keeps its claim open from ``start`` to ``close``. A claim closes when no row keeps it open."""
    start = np.fmin(start, close)
    # Neighbouring rows with one closing are one span, from the earliest start.
    same = (np.diff(claim) == 0) & ((np.diff(close) == 0) | (np.isnan(close[1:]) & np.isnan(close[:-1])))
    first = np.flatnonzero(np.append(True, ~same))
    claim, start, close = claim[first], np.minimum.reduceat(start, first), close[first]
    ends = np.isfinite(close)
    claim, time = np.append(claim, claim[ends]), np.append(start, close[ends])
    step = np.append(np.ones(len(start), np.int8), np.full(ends.sum(), -1, np.int8))
    order = sorting(claim, time)
    claim, time, step = claim[order], time[order], step[order]
    keeping = np.cumsum(step, dtype=np.int32)
    keeping -= (keeping - step)[np.searchsorted(claim, np.arange(claim[-1] + 1))][claim]
    last = np.append((np.diff(claim) != 0) | (np.diff(time) != 0), True)
    return _changes(claim[last], time[last], keeping[last] == 0)


def _payments(rows: ClaimRows, time: Times, amounts: Amounts, keep: NDArray[np.bool_]) -> pd.DataFrame:
    parts = []
    for name, amount in amounts.items():
        coverage = rows.coverage
        if name is not None:
            coverage = pd.Categorical.from_codes(np.full(len(amount), list(amounts).index(name)), list(amounts))
        table = {"claim": rows.claim, "time": time, "amount": amount, "coverage": coverage, "claimant": rows.claimant}
        parts.append(pd.DataFrame(table)[keep if name is None else keep & (amount != 0)])
    return pd.concat(parts, ignore_index=True)


def read_amounts(columns: Columns, settings: DataSettings, layout: str) -> Amounts:
    if layout == "transactions":
        return {None: columns.number("amount")}
    if not settings.paid:
        paid = columns.number("paid")
        columns.warn(np.isnan(paid), "paid is empty", "It counts as nothing further paid.")
        return {None: paid}
    if "coverage" in settings.columns:
        raise InputError("Give either data.paid, a paid column per coverage, or data.columns.coverage: not both.")
    return {name: columns.number(f"paid.{name}", rule) for name, rule in settings.paid.items()}


def _incurred(columns: Columns, rows: ClaimRows, time: Times) -> pd.DataFrame:
    if not columns.has("incurred"):
        return empty_table("amount")
    table = pd.DataFrame({"claim": rows.claim, "time": time, "amount": columns.number("incurred")})
    return table.groupby(["claim", "time"], as_index=False)["amount"].sum(min_count=1)


def transactions(columns: Columns, rows: ClaimRows, amounts: Amounts, settings: DataSettings) -> History:
    amount = as_payments(columns, rows, amounts[None], settings.problems.cumulative)
    paid_on, report = rows.times["payment_date"], rows.times["report_date"]
    columns.warn(np.isnan(amount) & np.isfinite(paid_on), "a payment_date has no amount", "It counts as nothing paid.")
    amount = np.nan_to_num(amount)
    columns.refuse(np.isnan(paid_on) & (amount != 0), "an amount has no payment_date", "Fill in the dates.")
    written, first_report = np.where(np.isnan(paid_on), report, paid_on), by_claim(np.fmin, rows.claim, report)
    payments = _payments(rows, paid_on, {None: amount}, np.isfinite(paid_on))
    statuses = _statuses(*open_spans(columns, rows, written, settings))
    listings = pd.DataFrame({"claim": rows.claim, "time": report, "coverage": rows.coverage})[np.isnan(paid_on)]
    return History(payments, statuses, written, first_report, first_report, listings=listings)


def claim_list(columns: Columns, rows: ClaimRows, amounts: Amounts, settings: DataSettings) -> History:
    close, report = rows.times["close_date"], rows.times["report_date"]
    if rows.closed is not None:
        undated = rows.closed & np.isnan(close)
        if undated.any() and not columns.has("close_date"):
            columns.fail(
                undated, "a claim is closed, but there is no close_date,", 'Set data.columns.close_date = "...".'
            )
        columns.warn(undated, "a closed claim has no close_date", "It is taken to close on the day it was reported.")
        close = np.where(rows.closed, np.where(undated, report, close), np.nan)
    time = np.nan_to_num(close, nan=rows.last_time)
    amounts = {name: np.nan_to_num(paid) for name, paid in amounts.items()}
    first_report = by_claim(np.fmin, rows.claim, report)
    return History(
        _payments(rows, time, amounts, np.ones(len(time), bool)),
        _statuses(rows.claim, report, close),
        report,
        first_report,
        first_report,
        _incurred(columns, rows, np.full(len(time), rows.last_time)),
    )


def loss_run(columns: Columns, rows: ClaimRows, amounts: Amounts, settings: DataSettings) -> History:
    whole_histories(columns, rows, settings.problems)
    seen, close, claim = rows.times["evaluation_date"], rows.times["close_date"], rows.claim
    evaluations, number = np.unique(seen, return_inverse=True)
    previous = np.append(-np.inf, evaluations)[number]

    payments = _increments(columns, rows, amounts)

    closed = close <= seen if rows.closed is None else rows.closed
    changed_on = np.where(closed & (close > previous) & (close <= seen), close, seen)
    table = pd.DataFrame({"claim": claim, "number": number, "closed": closed, "time": changed_on})
    snapshots = table.groupby(["claim", "number"], as_index=False).agg({"closed": "all", "time": "max"})
    following = snapshots.groupby("claim")["number"].shift(-1, fill_value=len(evaluations))
    gaps = snapshots.assign(following=following)[following > snapshots["number"] + 1]
    bounds = np.append(evaluations, np.inf)
    absences = pd.DataFrame(
        {"claim": gaps["claim"], "time": bounds[gaps["number"] + 1], "until": bounds[gaps["following"]]}
    )

    known = by_claim(np.fmin, claim, seen)
    first, occurrence, report = seen == known[claim], rows.times["occurrence_date"], rows.times["report_date"]
    revised = occurrence != by_claim(np.fmin, claim, np.where(first, occurrence, np.nan))[claim]
    columns.warn(revised, "a claim's occurrence_date differs from its first evaluation's", "The first is used.")
    columns.warn(
        report > seen, "report_date is after evaluation_date", "The claim counts as reported by that evaluation."
    )
    if columns.has("report_date"):
        late = first & (report <= previous)
        columns.warn(
            late,
            "a claim is absent from an evaluation after its report_date",
            "It counts as reported just after that one.",
        )
    report = np.where(first, np.minimum(np.maximum(report, previous + 1), seen), np.nan)
    return History(
        payments,
        _changes(*(snapshots[name].to_numpy() for name in ("claim", "time", "closed"))),
        seen,
        by_claim(np.fmin, claim, report),
        known,
        _incurred(columns, rows, seen),
        absences,
        evaluations,
    )


def _increments(columns: Columns, rows: ClaimRows, paid: Amounts) -> pd.DataFrame:
    """Payments, as the changes in each claimant's and coverage's cumulative amounts."""
    amounts = pd.DataFrame(dict(enumerate(paid.values())))
    key = pd.DataFrame({"group": rows.group(), "seen": rows.times["evaluation_date"], "row": np.arange(len(amounts))})
    listed = key.assign(claim=rows.claim).groupby(["group", "seen"], as_index=False).first()
    totals = amounts.groupby([key["group"], key["seen"]]).sum(min_count=1)

    # A row that goes missing while its claim is still listed has moved its amount to another row.
    visits = listed[["claim", "seen"]].drop_duplicates().sort_values(["claim", "seen"])
    following = listed.merge(visits.assign(following=visits.groupby("claim")["seen"].shift(-1)), how="left")
    gone = following["following"].notna() & (following["following"] != listed.groupby("group")["seen"].shift(-1))
    columns.warn(
        key["row"].isin(following["row"][gone]).to_numpy(),
        "a coverage or claimant is missing from its claim's next evaluation",
        "What it had paid is taken to have moved to the claim's other rows.",
    )
    emptied = following[gone].assign(seen=following["following"][gone], **{str(n): 0.0 for n in amounts})
    table = pd.concat([listed.assign(**{str(n): totals[n].to_numpy() for n in amounts}), emptied])
    table = table.sort_values(["group", "seen"], ignore_index=True)

    increments, keep = {}, ~table["group"].duplicated().to_numpy()
    for number, name in enumerate(paid):
        running = table.groupby("group")[str(number)].ffill().fillna(0.0)  # an empty amount says nothing new
        increments[name] = (running - running.groupby(table["group"]).shift(fill_value=0.0)).to_numpy()
        keep = keep | (increments[name] != 0)
    row = table["row"].to_numpy()
    theirs = replace(rows, claim=rows.claim[row], claimant=rows.claimant[row], coverage=rows.coverage[row])
    return _payments(theirs, table["seen"].to_numpy(), increments, keep)
