"""Faults of meaning. Each is detected and explained, and ``[data.problems]`` says what to do about it.

Every check takes the user's choice for its fault. With "stop" it raises ``InputError``, with "leave-out" it raises
``LeaveOut``, and with "repair" or "accept" it adds a warning.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Bools, Floats
from jaxreserve.portfolio.calendar import Times
from jaxreserve.portfolio.tables import Layout, sorting
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.rows import ROUNDING, ClaimRows, earliest_by, latest_by

_FEWEST_RISES = 12  # between payments, before rising amounts can be told from chance
_CUMULATIVE_FALLS = 0.03  # the falls, as a share of those rises, that recoveries may account for
_PERIOD_SLACK = 2  # days by which one period between evaluations may be longer than another


class LeaveOut(Exception):
    """A signal that some rows are to go, and the rest be read again.

    Attributes:
        rows: The rows that go.
        reason: Their fault, as a clause.
    """

    def __init__(self, rows: Bools, reason: str) -> None:
        self.rows = rows
        self.reason = reason


class _Fault(NamedTuple):
    """A fault's key in ``[data.problems]``, its wording, and what each choice other than "stop" does."""

    key: str
    problem: str
    effects: dict[str, str]


def _handle(columns: Columns, fault: _Fault, choice: str, where: Bools, claims_of: ClaimRows | None = None) -> bool:
    """Stop, leave rows out, or warn, and tell whether the caller is to repair.

    With ``claims_of``, leaving out takes every row of the marked rows' claims.
    """
    if not where.any():
        return False
    setting = f"data.problems.{fault.key}"
    if choice == "stop":
        choices = "; ".join(f'"{name}": {effect}' for name, effect in fault.effects.items())
        remedy = f"Correct the file or the mapping in data.columns, or set {setting}. {choices}."
        columns.fail(where, fault.problem, remedy)
    if choice == "leave-out":
        leaving = where if claims_of is None else _whole_claims(claims_of, where)
        raise LeaveOut(leaving, fault.problem.rstrip(","))
    columns.warn(where, fault.problem, f'As {setting} is "{choice}", {fault.effects[choice]}.')
    return choice == "repair"


def _whole_claims(rows: ClaimRows, where: Bools) -> Bools:
    """Mark every row of the claims that have a marked row."""
    is_affected = np.bincount(rows.claim, where) > 0
    return is_affected[rows.claim]


def _renamed(rows: ClaimRows, where: Bools, suffix: NDArray[np.str_]) -> ClaimRows:
    """Make new claims of the marked rows, by adding a suffix to the id of each."""
    names = pd.Series(rows.ids[rows.claim])
    names[where] += suffix
    claim, ids = pd.factorize(names)
    return replace(rows, claim=claim, ids=ids)


def listed_claims(columns: Columns, choice: str) -> None:
    """Check that every payment from a second table has joined a claim."""
    joined = columns.table.joined
    if joined is None:
        return
    fault = _Fault("unlisted_claims", "a payment's claim is not listed", {"leave-out": "they are left out"})
    _handle(columns, fault, choice, ~columns.frame.index.isin(joined.index))


def claim_ids(columns: Columns, choice: str) -> pd.Series:
    """Read each row's claim id. A repair names a row that has none after its number."""
    ids = columns.text("claim_id")
    is_empty = ids.isna().to_numpy()
    effects = {"repair": "each such row is a claim of its own", "leave-out": "they are left out"}
    if _handle(columns, _Fault("missing_ids", "claim_id is empty", effects), choice, is_empty):
        ids = ids.copy()
        ids[is_empty] = [f"row {label}" for label in ids.index[is_empty]]
    return ids


def _earlier_roles(role: str) -> tuple[str, ...]:
    """List the dates that a role's may not precede. A loss run may list a claim before its report."""
    if role == "occurrence_date":
        return ()
    if role in ("report_date", "evaluation_date"):
        return ("occurrence_date",)
    return ("occurrence_date", "report_date")


def events_in_order(columns: Columns, rows: ClaimRows, choice: str) -> None:
    """Check that no date is before the occurrence or the report. A repair changes ``rows.times`` in place."""
    effects = {"repair": "the later date moves up to the earlier", "leave-out": "such claims are left out"}
    for role, times in rows.times.items():
        for earlier_role in _earlier_roles(role):
            earlier = rows.times[earlier_role]
            fault = _Fault("out_of_order", f"{role} is before {earlier_role}", effects)
            _handle(columns, fault, choice, times < earlier - ROUNDING, claims_of=rows)
            np.copyto(times, earlier, where=times < earlier)  # also mends what is only rounding


def distinct_claims(columns: Columns, rows: ClaimRows, layout: Layout, choice: str) -> ClaimRows:
    """Check that each id has one occurrence date. A repair returns rows with a claim for each date.

    In a loss run a date may be corrected later, so an id is reused only if that shows within one evaluation.
    """
    occurrence = rows.times["occurrence_date"]
    group = rows.claim
    if layout == "loss-run":
        listings = pd.DataFrame({"claim": rows.claim, "evaluation": rows.times["evaluation_date"]})
        group = listings.groupby(["claim", "evaluation"]).ngroup().to_numpy()
    spread = latest_by(group, occurrence) - earliest_by(group, occurrence)
    differs = (spread > ROUNDING)[group]
    effects = {"repair": "each occurrence date makes a claim of its own", "leave-out": "such ids are left out"}
    fault = _Fault("reused_ids", "one claim_id has several occurrence dates", effects)
    if not _handle(columns, fault, choice, differs, claims_of=rows):
        return rows
    is_reused = _whole_claims(rows, differs)
    codes, days = pd.factorize(occurrence[is_reused])
    suffixes = np.array([f" of {rows.calendar.show(day)}" for day in days])
    return _renamed(rows, is_reused, suffixes[codes])


def _exact_copies(columns: Columns, amount: Floats, written: Times, occurrence: Times) -> Bools:
    """Mark the rows that repeat an earlier one in every cell."""
    # Equal rows have equal mixtures of their numbers; only those few are then compared in full.
    mixture = np.nan_to_num(amount) + np.pi * np.nan_to_num(written) + np.e * 1e5 * occurrence
    ordered = np.sort(mixture)
    repeated_mixtures = ordered[1:][np.diff(ordered) == 0]
    is_suspect = pd.Series(mixture).isin(repeated_mixtures).to_numpy()
    is_copy = np.zeros(len(amount), bool)
    is_copy[is_suspect] = columns.frame[is_suspect].astype("str").duplicated().to_numpy()
    return is_copy


def _split_second_rows(rows: ClaimRows, listings: pd.DataFrame, amount: Floats) -> ClaimRows:
    """Make separate claims of rows that share a listing. The largest keeps the id, so evaluations match by size."""
    amounts = listings.assign(amount=np.nan_to_num(amount)).groupby(["key", "written"])["amount"]
    rank = amounts.rank(method="first", ascending=False).to_numpy(int)
    is_further = rank > 1
    return _renamed(rows, is_further, np.char.add(" no. ", rank[is_further].astype(str)))


def single_rows(columns: Columns, rows: ClaimRows, layout: Layout, amount: Floats, choice: str | None) -> ClaimRows:
    """Check for claims that have two rows in a list or an evaluation, or else for rows that repeat in every cell.

    Without a choice, the first fault stops the reading and the second is accepted. A repair of the first returns
    rows with separate claims, and one of the second leaves the copies out.
    """
    dated_by = "payment_date" if layout == "transactions" else "evaluation_date"
    written = rows.times.get(dated_by, np.zeros(len(amount)))
    if layout != "transactions":
        listings = pd.DataFrame({"key": rows.coverage_key(), "written": written})
        is_second = listings.duplicated().to_numpy()
        if is_second.any():
            problem = "a claim has a second row, and no claimant_id or coverage to tell it apart,"
            effects = {
                "accept": "their amounts are added",
                "repair": "they are separate claims",
                "leave-out": "later rows are left out",
            }
            if _handle(columns, _Fault("repeated", problem, effects), choice or "stop", is_second):
                return _split_second_rows(rows, listings, amount)
            return rows

    is_copy = _exact_copies(columns, amount, written, rows.times["occurrence_date"])
    problem = f"a row repeats an earlier one, for {np.nansum(amount[is_copy]):,.2f} in all,"
    effects = {"accept": "both count", "repair": "the copies are left out", "leave-out": "the copies are left out"}
    if choice == "repair":
        choice = "leave-out"
    _handle(columns, _Fault("repeated", problem, effects), choice or "accept", is_copy)
    return rows


def _look_cumulative(changes: Floats) -> bool:
    """Tell whether amounts nearly always rise from one payment to the next, as running totals do."""
    rises = int((changes > 0).sum())
    falls = int((changes < 0).sum())
    return rises >= max(_FEWEST_RISES, len(changes) / 2) and falls <= _CUMULATIVE_FALLS * rises


def as_payments(columns: Columns, rows: ClaimRows, amount: Floats, choice: str) -> Floats:
    """Check that amounts are payments, and not running totals. A repair returns their changes, however they look."""
    if choice == "accept":
        return amount
    paid_on = rows.times["payment_date"]
    key = rows.coverage_key()
    order = np.flatnonzero(np.isfinite(paid_on) & np.isfinite(amount))
    order = order[sorting(key[order], paid_on[order])]
    follows_another = np.diff(key[order]) == 0
    changes = np.diff(amount[order])[follows_another]
    if choice != "repair" and not _look_cumulative(changes):
        return amount
    later_rows = order[1:][follows_another]
    is_later = np.zeros(len(amount), bool)
    is_later[later_rows] = True
    effects = {"repair": "each payment is the change from the one before", "accept": "they are payments as they stand"}
    _handle(columns, _Fault("cumulative", "amounts look like running totals, not payments,", effects), choice, is_later)
    repaired = amount.copy()
    repaired[later_rows] = changes
    return repaired


def whole_histories(columns: Columns, rows: ClaimRows, choice: str) -> None:
    """Check that a loss run starts within a period of each claim's report.

    It shows nothing of what a claim did before its first evaluation, nor the claims that were gone by then.
    """
    evaluated = rows.times["evaluation_date"]
    evaluations = np.unique(evaluated)
    if len(evaluations) < 2:
        return
    first_period_start = evaluations[0] - np.diff(evaluations).max() - _PERIOD_SLACK
    starts_late = (rows.times["report_date"] < first_period_start) & (evaluated == evaluations[0])
    effects = {"repair": "they are followed from the first evaluation on", "leave-out": "such claims are left out"}
    fault = _Fault("late_start", "the loss run starts more than one period after a claim's report", effects)
    _handle(columns, fault, choice, starts_late, claims_of=rows)
