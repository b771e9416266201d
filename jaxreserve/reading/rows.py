"""What every layout shares: each row's claim, dates, coverage and status, checked."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Calendar, Times
from jaxreserve.portfolio.covariates import MISSING
from jaxreserve.portfolio.portfolio import ALL_COVERAGES, Layout
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.settings import DataSettings
from jaxreserve.reading.times import read_times

_OPEN = ["open", "o", "reopened", "reopen", "re-opened", "re-open", "r", "pending"]
_CLOSED = ["closed", "c", "reclosed", "re-closed", "settled", "final", "finalised", "finalized", "f"]
_DATES = {"transactions": ["payment_date", "reopen_date"], "claim-list": [], "loss-run": ["evaluation_date"]}
_ROUNDING = 1e-6  # of a day: numeric times that are sums agree only this far


@dataclass(frozen=True)
class ClaimRows:
    """Arrays with one value per row of the table."""

    ids: pd.Index  # by claim
    claim: NDArray[np.intp]
    claimant: pd.Categorical
    coverage: pd.Categorical
    times: dict[str, Times]  # by role; NaN where empty. There is always a report_date and a close_date.
    closed: NDArray[np.bool_] | None  # by the status column, if there is one
    last_time: float

    def group(self, by_coverage: bool = True) -> NDArray[np.int64]:
        """A number for each claim, claimant and, optionally, coverage."""
        key = self.claim.astype(np.int64) * (len(self.claimant.categories) + 1) + self.claimant.codes + 1
        return key * len(self.coverage.categories) + self.coverage.codes if by_coverage else key


def _status(columns: Columns, settings: DataSettings, close: Times) -> NDArray[np.bool_]:
    meaning = dict.fromkeys(_OPEN, False) | dict.fromkeys(_CLOSED, True)
    meaning |= {word.lower(): False for word in settings.status.open}
    meaning |= {word.lower(): True for word in settings.status.closed}
    text = columns.text("status")
    lower = text.str.lower()
    unknown = (text.notna() & ~lower.isin(list(meaning))).to_numpy()
    if unknown.any():
        word = text[unknown].iloc[0]
        remedy = f'Say what it means: data.status.open = ["{word}"] or data.status.closed = ["{word}"].'
        columns.fail(unknown, f"status is not a known word, as with {word!r},", remedy)
    columns.read_as["status"] += ", open or closed"
    return np.where(text.isna(), np.isfinite(close), lower.isin([w for w, closed in meaning.items() if closed]))


def _check_order(columns: Columns, times: dict[str, Times], calendar: Calendar) -> None:
    remedy = "Correct the dates, or the mapping in data.columns."
    if not calendar.unit:
        remedy += ' If day and month are swapped, set data.date_format, such as "%d/%m/%Y".'
    for role, values in times.items():
        for earlier in (
            ["occurrence_date"] if role in ("report_date", "evaluation_date") else ["occurrence_date", "report_date"]
        ):
            if earlier in times and role != "occurrence_date":
                columns.refuse(values < times[earlier] - _ROUNDING, f"{role} is before {earlier}", remedy)
                np.copyto(values, times[earlier], where=values < times[earlier])


def _coverage(columns: Columns, claim: NDArray[np.intp], written: Times | None) -> pd.Categorical:
    coverage = columns.category("coverage", ALL_COVERAGES)
    if not coverage.isna().any():
        return coverage
    order = np.argsort(np.nan_to_num(claim if written is None else written, nan=-np.inf), kind="stable")
    filled = pd.Series(coverage).iloc[order].groupby(claim[order]).ffill().sort_index()
    columns.warn(coverage.isna(), "coverage is empty", f"It is that of the claim's earlier row, or else {MISSING}.")
    return filled.cat.set_categories(sorted({*coverage.categories, MISSING})).fillna(MISSING).array


def read_rows(columns: Columns, settings: DataSettings, layout: Layout, calendar: Calendar) -> ClaimRows:
    text = columns.text("claim_id")
    times = read_times(columns, ["occurrence_date", "report_date", "close_date", *_DATES[layout]], calendar)
    columns.require("claim_id", text)
    for role in ("occurrence_date", "report_date", "evaluation_date"):
        if role in times:
            columns.require(role, times[role])
    if not (columns.has("close_date") or columns.has("status")):
        raise InputError(
            f"{columns.name} does not say which claims are closed: it has neither close_date nor status.\n"
            'Name one with data.columns.close_date = "..." or data.columns.status = "...".'
        )
    _check_order(columns, times, calendar)
    last_time: float = max(np.nanmax(values, initial=-np.inf) for values in times.values())
    if layout == "loss-run":
        last_time = times["evaluation_date"].max()
    elif settings.extract_date is not None:
        last_time = calendar.days(settings.extract_date)
        for role, values in times.items():
            columns.refuse(values > last_time, f"{role} is after data.extract_date", "Correct one or the other.")
    times.setdefault("report_date", times["occurrence_date"])
    close = times.setdefault("close_date", np.full(len(columns), np.nan))
    if "payment_date" in times:
        np.copyto(close, times["payment_date"], where=np.abs(close - times["payment_date"]) < _ROUNDING)

    claim, ids = pd.factorize(text)
    coverage = _coverage(columns, claim, times.get("payment_date", times.get("evaluation_date")))
    closed = _status(columns, settings, close) if columns.has("status") else None
    return ClaimRows(ids, claim, columns.category("claimant_id", ""), coverage, times, closed, float(last_time))


def by_claim(ufunc: np.ufunc, claim: NDArray[np.integer], values: Times) -> Times:
    """``np.fmin`` or ``np.fmax`` over each claim's rows."""
    result = np.full(int(claim.max()) + 1, np.nan)
    ufunc.at(result, claim, values)
    return result


def refuse_reused_ids(columns: Columns, rows: ClaimRows) -> None:
    occurrence = rows.times["occurrence_date"]
    differs = by_claim(np.fmax, rows.claim, occurrence) - by_claim(np.fmin, rows.claim, occurrence) > _ROUNDING
    columns.refuse(
        differs[rows.claim],
        "one claim_id has several occurrence dates",
        "Correct them. If different claims share an id, make a longer one: "
        'data.columns.claim_id = { join = ["claim_id", "occurrence_date"] }.',
    )
