"""Faults of meaning. Each is detected and explained, and ``[data.problems]`` says what to do about it."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.portfolio.calendar import Times
from jaxreserve.portfolio.tables import Layout, sorting
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.rows import ROUNDING, ClaimRows, by_claim
from jaxreserve.reading.settings import Problems

_FEWEST_STEPS = 12  # between payments, before rising amounts can be told from chance
_CUMULATIVE_FALLS = 0.03  # the share of those steps that recoveries may account for


class LeaveOut(Exception):
    """These rows are to go, and the rest be read again."""

    def __init__(self, rows: NDArray[np.bool_], reason: str) -> None:
        self.rows, self.reason = rows, reason


def handle(
    columns: Columns,
    key: str,
    choice: str,
    where: NDArray[np.bool_],
    problem: str,
    options: dict[str, str],
    leaving: NDArray[np.bool_] | None = None,
) -> bool:
    """Stop, leave rows out, or warn. True if the caller is to repair. ``options`` says what each choice does."""
    if not where.any():
        return False
    if choice == "stop":
        choices = "; ".join(f'"{name}": {effect}' for name, effect in options.items())
        columns.fail(
            where, problem, f"Correct the file or the mapping in data.columns, or set data.problems.{key}. {choices}."
        )
    if choice == "leave-out":
        raise LeaveOut(where if leaving is None else leaving, problem)
    columns.warn(where, problem, f'As data.problems.{key} is "{choice}", {options[choice]}.')
    return choice == "repair"


def _whole_claims(rows: ClaimRows, where: NDArray[np.bool_]) -> NDArray[np.bool_] | None:
    return (np.bincount(rows.claim, where) > 0)[rows.claim] if where.any() else None


def _renamed(rows: ClaimRows, where: NDArray[np.bool_], suffix: NDArray[np.str_]) -> ClaimRows:
    names = pd.Series(rows.ids[rows.claim])
    names[where] += suffix
    claim, ids = pd.factorize(names)
    return replace(rows, claim=claim, ids=ids)


def claim_ids(columns: Columns, choice: str) -> pd.Series:
    text = columns.text("claim_id")
    empty, options = (
        text.isna().to_numpy(),
        {"repair": "each such row is a claim of its own", "leave-out": "they are left out"},
    )
    if handle(columns, "missing_ids", choice, empty, "claim_id is empty", options):
        text = text.copy()
        text[empty] = [f"row {label}" for label in text.index[empty]]
    return text


def events_in_order(columns: Columns, rows: ClaimRows, choice: str) -> None:
    times = rows.times
    options = {"repair": "the later date moves up to the earlier", "leave-out": "such claims are left out"}
    for role, values in times.items():
        for earlier in ("occurrence_date", "report_date"):
            if role not in (earlier, "occurrence_date") and (role, earlier) != ("evaluation_date", "report_date"):
                early = values < times[earlier] - ROUNDING
                handle(
                    columns,
                    "out_of_order",
                    choice,
                    early,
                    f"{role} is before {earlier}",
                    options,
                    _whole_claims(rows, early),
                )
                np.copyto(values, times[earlier], where=values < times[earlier])


def distinct_claims(columns: Columns, rows: ClaimRows, layout: Layout, choice: str) -> ClaimRows:
    """In a loss run a date may be corrected later, so an id is reused only if that shows within one evaluation."""
    occurrence, group = rows.times["occurrence_date"], rows.claim
    if layout == "loss-run":
        group = (
            pd.DataFrame({"claim": group, "seen": rows.times["evaluation_date"]})
            .groupby(["claim", "seen"])
            .ngroup()
            .to_numpy()
        )
    differs = (by_claim(np.fmax, group, occurrence) - by_claim(np.fmin, group, occurrence) > ROUNDING)[group]
    options = {"repair": "each occurrence date makes a claim of its own", "leave-out": "such ids are left out"}
    reused = _whole_claims(rows, differs)
    if handle(columns, "reused_ids", choice, differs, "one claim_id has several occurrence dates", options, reused):
        codes, days = pd.factorize(occurrence[reused])
        return _renamed(rows, np.asarray(reused), np.array([f" of {rows.calendar.show(day)}" for day in days])[codes])
    return rows


def single_rows(columns: Columns, rows: ClaimRows, layout: Layout, amount: Times, choice: str | None) -> ClaimRows:
    """Rows that repeat another in every cell and, in a list or loss run, claims that have two rows."""
    when = rows.times.get("payment_date" if layout == "transactions" else "evaluation_date", np.zeros(len(amount)))
    # Equal rows have equal mixtures of their numbers; only those few are then compared in full.
    mixture = np.nan_to_num(amount) + np.pi * np.nan_to_num(when) + np.e * 1e5 * rows.times["occurrence_date"]
    ordered = np.sort(mixture)
    alike, copies = pd.Series(mixture).isin(ordered[1:][np.diff(ordered) == 0]).to_numpy(), np.zeros(len(amount), bool)
    copies[alike] = columns.frame[alike].astype("str").duplicated().to_numpy()
    key = pd.DataFrame({"group": rows.group(), "when": when})
    twice = np.zeros_like(copies) if layout == "transactions" else key.duplicated().to_numpy()

    options = {"accept": "both count", "repair": "the copies are left out", "leave-out": "the copies are left out"}
    if not twice.any():
        problem = f"a row repeats an earlier one, for {np.nansum(amount[copies]):,.2f} in all,"
        handle(columns, "repeated", "leave-out" if choice == "repair" else choice or "accept", copies, problem, options)
        return rows
    options = {
        "accept": "their amounts are added",
        "repair": "they are separate claims",
        "leave-out": "later rows are left out",
    }
    problem = "a claim has a second row, and no claimant_id or coverage to tell it apart,"
    if not handle(columns, "repeated", choice or "stop", twice, problem, options):
        return rows
    rank = (
        key.assign(amount=np.nan_to_num(amount))
        .groupby(["group", "when"])["amount"]
        .rank(method="first", ascending=False)
        .to_numpy(int)
    )
    return _renamed(rows, rank > 1, np.char.add(" no. ", rank[rank > 1].astype(str)))


def as_payments(columns: Columns, rows: ClaimRows, amount: Times, choice: str) -> Times:
    """Amounts that nearly always rise from one payment to the next are running totals."""
    paid_on, group = rows.times["payment_date"], rows.group()
    order = np.flatnonzero(np.isfinite(paid_on) & np.isfinite(amount))
    order = order[sorting(group[order], paid_on[order])]
    same = np.diff(group[order]) == 0
    change = np.diff(amount[order])[same]
    rises, falls = int((change > 0).sum()), int((change < 0).sum())
    suspect, later = (
        rises >= max(_FEWEST_STEPS, len(change) / 2) and falls <= _CUMULATIVE_FALLS * rises,
        order[1:][same],
    )
    if choice == "accept" or not (suspect or choice == "repair"):
        return amount
    where = np.zeros(len(amount), bool)
    where[later] = True
    options = {"repair": "each payment is the change from the one before", "accept": "they are payments as they stand"}
    handle(columns, "cumulative", choice, where, "amounts look like running totals, not payments,", options)
    repaired = amount.copy()
    repaired[later] = change
    return repaired


def whole_histories(columns: Columns, rows: ClaimRows, problems: Problems) -> None:
    """A loss run shows nothing of what a claim did before its first evaluation, nor the claims gone by then."""
    evaluations = np.unique(rows.times["evaluation_date"])
    if len(evaluations) > 1:
        early = rows.times["report_date"] < evaluations[0] - np.diff(evaluations).max() - 2
        first = early & (rows.times["evaluation_date"] == evaluations[0])
        options = {"repair": "they are followed from the first evaluation on", "leave-out": "such claims are left out"}
        problem = "the loss run starts more than one period after a claim's report"
        handle(columns, "late_start", problems.late_start, first, problem, options, _whole_claims(rows, first))
