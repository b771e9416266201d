"""What every layout shares: each row's claim, dates, coverage and status."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Calendar, Times
from jaxreserve.portfolio.covariates import MISSING
from jaxreserve.portfolio.tables import ALL_COVERAGES, Layout
from jaxreserve.reading import limits
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.names import plain
from jaxreserve.reading.settings import DataSettings
from jaxreserve.reading.times import read_times

_OPEN = "o op opn open opened active outstanding pending inprogress r ro re reo reop reopen reopened"
_CLOSED = (
    "c cl cls clsd close closed rc reclosed s settled f fin final finalised finalized "
    "cwp cwop cnp closedwithpayment closedwithoutpayment closednopayment"
)
_DATES = {"transactions": ["payment_date", "reopen_date"], "claim-list": [], "loss-run": ["evaluation_date"]}
ROUNDING = 1e-6  # of a day: numeric times that are sums agree only this far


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
    calendar: Calendar

    def group(self, by_coverage: bool = True) -> NDArray[np.int64]:
        """A number for each claim, claimant and, optionally, coverage."""
        key = self.claim.astype(np.int64) * (len(self.claimant.categories) + 1) + self.claimant.codes + 1
        return key * len(self.coverage.categories) + self.coverage.codes if by_coverage else key


def by_claim(ufunc: np.ufunc, claim: NDArray[np.integer], values: Times) -> Times:
    """``np.fmin`` or ``np.fmax`` over each claim's rows."""
    result = np.full(int(claim.max()) + 1, np.nan)
    ufunc.at(result, claim, values)
    return result


def _status(columns: Columns, settings: DataSettings, close: Times) -> NDArray[np.bool_]:
    meaning = dict.fromkeys(_OPEN.split(), 0.0) | dict.fromkeys(_CLOSED.split(), 1.0)
    meaning |= dict.fromkeys(map(plain, settings.status.open), 0.0) | dict.fromkeys(
        map(plain, settings.status.closed), 1.0
    )
    codes, words = pd.factorize(columns.text("status"))
    closed = np.array([*(meaning.get(plain(word), np.nan) for word in words), 0.0])[codes]
    if (unknown := np.isnan(closed)).any():
        word = words[codes[unknown][0]]
        remedy = f"Say what it means: data.status.open = [{word!r}] or data.status.closed = [{word!r}]."
        columns.fail(unknown, f"status is not a known word, as with {word!r},", remedy)
    columns.read_as["status"] += ", open or closed"
    return np.where(codes < 0, np.isfinite(close), closed == 1)


def _coverage(columns: Columns, claim: NDArray[np.intp], written: Times | None) -> pd.Categorical:
    coverage = columns.category("coverage", ALL_COVERAGES)
    limits.check_size(
        columns.name, len(coverage.categories), limits.MAX_COVERAGES, "coverages", "Check data.columns.coverage."
    )
    if not coverage.isna().any():
        return coverage
    order = np.argsort(np.nan_to_num(claim if written is None else written, nan=-np.inf), kind="stable")
    filled = pd.Series(coverage).iloc[order].groupby(claim[order]).ffill().sort_index()
    expected = np.isnan(written) if written is not None else False  # a claim that has paid nothing may have none
    columns.warn(
        coverage.isna() & ~np.asarray(expected),
        "coverage is empty",
        f"It is that of the claim's earlier row, or else {MISSING}.",
    )
    return filled.cat.set_categories(sorted({*coverage.categories, MISSING})).fillna(MISSING).array


def _place_within_periods(columns: Columns, times: dict[str, Times], spans: dict[str, int], calendar: Calendar) -> None:
    """A month or year stands at its end. That would put it after finer dates that follow it, so it is moved.

    A report goes to the start of its period, and an occurrence midway to its report: payments must not place
    either, or they would change earlier views.
    """
    for role in ("report_date", "occurrence_date"):
        later = [own for own in spans if own not in (role, "occurrence_date", "evaluation_date")]
        if spans.get(role, 0) > min((spans[own] for own in later), default=12):
            start = calendar.month_end(calendar.month(times[role]) - spans[role]) + 1
            if role == "report_date" and not spans["occurrence_date"]:
                start = np.maximum(start, times["occurrence_date"])
            end = (
                np.minimum(times[role], times["report_date"])
                if role != "report_date" and "report_date" in times
                else start
            )
            times[role] = np.maximum(np.floor((start + end) / 2), start)
            columns.warnings.append(
                f"{columns.name}: {role} gives only periods of {spans[role]} months, while later dates are finer. "
                "It is placed within its period, so delays and the unreported claims are rough."
            )


def read_rows(
    columns: Columns, text: pd.Series, settings: DataSettings, layout: Layout, calendar: Calendar
) -> ClaimRows:
    """``text`` is each row's claim_id."""
    times, spans = read_times(columns, ["occurrence_date", "report_date", "close_date", *_DATES[layout]], calendar)
    for role in _DATES[layout][:1]:
        if role not in times:
            columns.raw(role)  # raises, with the columns that the table does have
    for role in ("occurrence_date", "report_date", "evaluation_date"):
        if role in times:
            columns.require(role, times[role])
    if not (columns.has("close_date") or columns.has("status")):
        raise InputError(
            f"{columns.name} does not say which claims are closed: it has neither close_date nor status.\n"
            'Name one with data.columns.close_date = "..." or data.columns.status = "...".'
        )
    claim, ids = pd.factorize(text)
    _place_within_periods(columns, times, spans, calendar)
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
        np.copyto(close, times["payment_date"], where=np.abs(close - times["payment_date"]) < ROUNDING)

    coverage = _coverage(columns, claim, times.get("payment_date", times.get("evaluation_date")))
    closed = _status(columns, settings, close) if columns.has("status") else None
    return ClaimRows(
        ids, claim, columns.category("claimant_id", ""), coverage, times, closed, float(last_time), calendar
    )
