"""What every layout shares: each row's claim, dates, coverage and status."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Calendar, Times
from jaxreserve.portfolio.covariates import MISSING
from jaxreserve.portfolio.tables import ALL_COVERAGES, Layout
from jaxreserve.reading import limits
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.names import plain
from jaxreserve.reading.settings import DataSettings, StatusWords
from jaxreserve.reading.times import TimeColumns, read_times

ROUNDING = 1e-6  # of a day: numeric times that are sums agree only this far

_OPEN_WORDS = "o op opn open opened active outstanding pending inprogress r ro re reo reop reopen reopened"
_CLOSED_WORDS = (
    "c cl cls clsd close closed rc reclosed s settled f fin final finalised finalized "
    "cwp cwop cnp closedwithpayment closedwithoutpayment closednopayment"
)
# The dates that a layout has beside occurrence, report and closing. It cannot do without the first.
_FURTHER_DATES = {"transactions": ["payment_date", "reopen_date"], "claim-list": [], "loss-run": ["evaluation_date"]}


@dataclass(frozen=True)
class ClaimRows:
    """The parsed rows of a table of claims. Each array has a value for each row.

    Attributes:
        ids: The id of each claim, in order of first appearance.
        claim: Each row's place among the ids.
        claimant: Each row's claimant, which is one empty level if the table names none.
        coverage: Each row's coverage.
        times: By role, times in days with NaN where empty. There is always a ``report_date`` and a ``close_date``.
        closed: Whether the status column says closed, or None if there is no such column.
        last_time: The extract's date, in days.
        calendar: The book's calendar.
    """

    ids: pd.Index
    claim: NDArray[np.intp]
    claimant: pd.Categorical
    coverage: pd.Categorical
    times: dict[str, Times]
    closed: Bools | None
    last_time: float
    calendar: Calendar

    def claimant_key(self) -> NDArray[np.int64]:
        """Give each row a number that only the rows of the same claim and claimant share."""
        n_codes = len(self.claimant.categories) + 1  # an empty claimant has the code -1
        return self.claim.astype(np.int64) * n_codes + self.claimant.codes + 1

    def coverage_key(self) -> NDArray[np.int64]:
        """Give each row a number that only the rows of the same claim, claimant and coverage share."""
        return self.claimant_key() * len(self.coverage.categories) + self.coverage.codes


def _reduce_by(ufunc: np.ufunc, group: Ints, values: Floats) -> Floats:
    """Reduce the values of each group."""
    reduced = np.full(int(group.max()) + 1, np.nan)
    ufunc.at(reduced, group, values)
    return reduced


def earliest_by(group: Ints, times: Times) -> Times:
    """Give the earliest time of each group, such as a claim, numbered from 0. It is NaN if all its times are."""
    return _reduce_by(np.fmin, group, times)


def latest_by(group: Ints, times: Times) -> Times:
    """Give the latest time of each group, such as a claim, numbered from 0. It is NaN if all its times are."""
    return _reduce_by(np.fmax, group, times)


def _says_closed(columns: Columns, more_words: StatusWords, close: Times) -> Bools:
    """Read the status column. A row with an empty status is closed if it has a closing date."""
    means_closed = dict.fromkeys(_OPEN_WORDS.split(), False)
    means_closed |= dict.fromkeys(_CLOSED_WORDS.split(), True)
    means_closed |= dict.fromkeys(map(plain, more_words.open), False)
    means_closed |= dict.fromkeys(map(plain, more_words.closed), True)
    codes, words = pd.factorize(columns.text("status"))
    meanings = [means_closed.get(plain(word), np.nan) for word in words]
    closed = np.array([*meanings, False], float)[codes]  # an empty cell has the code -1
    is_unknown = np.isnan(closed)
    if is_unknown.any():
        word = words[codes[is_unknown][0]]
        remedy = f"Say what it means: data.status.open = [{word!r}] or data.status.closed = [{word!r}]."
        columns.fail(is_unknown, f"status is not a known word, as with {word!r},", remedy)
    columns.read_as["status"] += ", open or closed"
    return np.where(codes < 0, np.isfinite(close), closed == 1)


def _coverage(columns: Columns, claim: Ints, written: Times | None) -> pd.Categorical:
    """Read each row's coverage. An empty one is that of the claim's row before, in the order of ``written``."""
    coverage = columns.category("coverage", ALL_COVERAGES)
    n_coverages = len(coverage.categories)
    limits.check_size(columns.name, n_coverages, limits.MAX_COVERAGES, "coverages", "Check data.columns.coverage.")
    is_empty = coverage.isna()
    if not is_empty.any():
        return coverage
    if written is None:
        order = np.argsort(claim, kind="stable")
    else:
        order = np.argsort(np.nan_to_num(written, nan=-np.inf), kind="stable")
        is_empty = is_empty & ~np.isnan(written)  # a claim that has paid nothing may have none
    columns.warn(is_empty, "coverage is empty", f"It is that of the claim's earlier row, or else {MISSING}.")
    filled = pd.Series(coverage).iloc[order].groupby(claim[order]).ffill().sort_index()
    levels = sorted({*coverage.categories, MISSING})
    return filled.cat.set_categories(levels).fillna(MISSING).array


def _place_within_periods(columns: Columns, time_columns: TimeColumns, calendar: Calendar) -> None:
    """Move reports and occurrences that give only a period from its end, where they would follow finer later dates.

    A report goes to the start of its period, and an occurrence midway to its report: payments must not place
    either, or they would change earlier views.
    """
    times, months_spanned = time_columns
    for role in ("report_date", "occurrence_date"):
        not_later = (role, "occurrence_date", "evaluation_date")
        later_spans = [months for other, months in months_spanned.items() if other not in not_later]
        span = months_spanned.get(role, 0)
        if span <= min(later_spans, default=12):
            continue
        placed = calendar.month_end(calendar.month(times[role]) - span) + 1
        if role == "report_date" and not months_spanned["occurrence_date"]:
            placed = np.maximum(placed, times["occurrence_date"])
        if role == "occurrence_date" and "report_date" in times:
            latest = np.minimum(times[role], times["report_date"])
            placed = np.maximum(np.floor((placed + latest) / 2), placed)
        times[role] = placed
        columns.warnings.append(
            f"{columns.name}: {role} gives only periods of {span} months, while later dates are finer. "
            "It is placed within its period, so delays and the unreported claims are rough."
        )


def _require_dates(columns: Columns, times: dict[str, Times], layout: Layout) -> None:
    """Refuse a table that lacks a date that its layout needs, or any way to tell which claims are closed."""
    further_dates = _FURTHER_DATES[layout]
    if further_dates and further_dates[0] not in times:
        columns.raw(further_dates[0])  # raises, with the columns that the table does have
    for role in ("occurrence_date", "report_date", "evaluation_date"):
        if role in times:
            columns.require(role, times[role])
    if not (columns.has("close_date") or columns.has("status")):
        raise InputError(
            f"{columns.name} does not say which claims are closed: it has neither close_date nor status.\n"
            'Name one with data.columns.close_date = "..." or data.columns.status = "...". '
            'If the file has neither, data.columns.status = { constant = "open" } is enough for mack and odp.'
        )


def _extract_time(columns: Columns, times: dict[str, Times], settings: DataSettings, calendar: Calendar) -> float:
    """Give the extract's date: a loss run's last evaluation, or else the setting, or else the last date of any kind."""
    if "evaluation_date" in times:
        return float(times["evaluation_date"].max())
    if settings.extract_date is None:
        return float(max(np.nanmax(values, initial=-np.inf) for values in times.values()))
    extract_time = calendar.days(settings.extract_date)
    for role, values in times.items():
        columns.refuse(values > extract_time, f"{role} is after data.extract_date", "Correct one or the other.")
    return extract_time


def read_rows(
    columns: Columns, claim_ids: pd.Series, settings: DataSettings, layout: Layout, calendar: Calendar
) -> ClaimRows:
    """Parse the dates, claimants, coverages and statuses of a table of claims.

    Args:
        columns: The table.
        claim_ids: Each row's claim id, of which none is empty.
        settings: The ``[data]`` section.
        layout: What one row is. It is not a triangle.
        calendar: The book's calendar.

    Returns:
        The rows. Without a column of report dates, each claim is reported as it occurs.

    Raises:
        InputError: A needed column or value is missing or unreadable.
    """
    roles = ["occurrence_date", "report_date", "close_date", *_FURTHER_DATES[layout]]
    time_columns = read_times(columns, roles, calendar)
    times = time_columns.days
    _require_dates(columns, times, layout)
    claim, ids = pd.factorize(claim_ids)
    _place_within_periods(columns, time_columns, calendar)
    last_time = _extract_time(columns, times, settings, calendar)
    times.setdefault("report_date", times["occurrence_date"])
    close = times.setdefault("close_date", np.full(len(columns), np.nan))
    if "payment_date" in times:  # rounding must not put a closing payment after its closing
        np.copyto(close, times["payment_date"], where=np.abs(close - times["payment_date"]) < ROUNDING)

    written = times.get("payment_date", times.get("evaluation_date"))
    coverage = _coverage(columns, claim, written)
    closed = _says_closed(columns, settings.status, close) if columns.has("status") else None
    return ClaimRows(
        ids=ids,
        claim=claim,
        claimant=columns.category("claimant_id", ""),
        coverage=coverage,
        times=times,
        closed=closed,
        last_time=last_time,
        calendar=calendar,
    )
