"""When claims were open, from the ways in which files of transactions and lists of claims say so."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Ints
from jaxreserve.portfolio.calendar import Times
from jaxreserve.portfolio.tables import sorting, starts_group
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.rows import ClaimRows, earliest_by, latest_by
from jaxreserve.reading.settings import DataSettings


class Spans(NamedTuple):
    """Stretches of time in each of which a row keeps its claim open. Those of one claim may overlap.

    Attributes:
        claim: The claim of each span.
        start: When it starts, in days.
        close: When it ends, or NaN if it has not.
    """

    claim: Ints
    start: Times
    close: Times

    def followed_by(self, more: "Spans") -> "Spans":
        """Append further spans to these."""
        return Spans(
            claim=np.append(self.claim, more.claim),
            start=np.append(self.start, more.start),
            close=np.append(self.close, more.close),
        )


def _next_close(group: Ints, start: Times, closing_group: Ints, close: Times) -> Times:
    """Find, for each start, the first closing from then on in its group, or NaN."""
    starts = pd.DataFrame({"group": group, "time": start}).sort_values("time")
    closings = pd.DataFrame({"group": closing_group, "time": close, "close": close}).dropna().sort_values("time")
    matched = pd.merge_asof(starts, closings, on="time", by="group", direction="forward")
    next_close = np.empty(len(start))
    next_close[starts.index] = matched["close"]
    return next_close


def _closings_by_status(columns: Columns, rows: ClaimRows, closed: Bools, written: Times) -> Times:
    """Date the closings of claims that have only a status.

    A closed row after an open one is a closing. A status that never was open is just the claim's latest.
    """
    claim = rows.claim
    close = rows.times["close_date"]
    is_undated = closed & np.isnan(latest_by(claim, close))[claim]
    first_open = earliest_by(claim, np.where(closed, np.nan, written))
    was_open = written >= first_open[claim]
    reading = "It is taken to close with its last payment."
    columns.warn(is_undated & ~was_open, "a closed claim has no close_date", reading)
    last_closed = latest_by(claim, np.where(closed & ~was_open, written, np.nan))
    inferred = np.where(was_open, written, last_closed[claim])
    return np.where(is_undated, inferred, close)


def _fill_closings(columns: Columns, rows: ClaimRows, written: Times, close: Times, settings: DataSettings) -> Times:
    """Where only the closing row carries the date, let it speak for the rows before it."""
    is_empty = np.isnan(close)
    claim_has_closed = np.isfinite(latest_by(rows.claim, close))[rows.claim]
    if not (is_empty & claim_has_closed).any():
        return close
    coverage = rows.coverage_key()
    claimant = rows.claimant_key()
    of_same_coverage = _next_close(coverage, written, coverage, close)
    of_any_coverage = _next_close(claimant, written, claimant, close)
    if settings.closing is None and np.isfinite(of_same_coverage[is_empty]).any():
        columns.refuse(
            is_empty & np.isnan(of_same_coverage) & np.isfinite(of_any_coverage),
            "it is unclear whether a coverage closed with another of its claim",
            'Set data.closing = "claim" if a closing row closes the whole claim, or "coverage" if only its own.',
        )
    next_close = of_any_coverage if settings.closing == "claim" else of_same_coverage
    return np.where(is_empty, next_close, close)


def _reopenings_by_date(rows: ClaimRows, close: Times) -> Spans:
    """Make a span from each ``reopen_date`` to the claim's next closing."""
    has_reopened = np.isfinite(rows.times["reopen_date"])
    claim = rows.claim[has_reopened]
    reopening = rows.times["reopen_date"][has_reopened]
    return Spans(claim, reopening, _next_close(claim, reopening, rows.claim, close))


def _reopenings_by_status(rows: ClaimRows, closed: Bools, written: Times, spans: Spans) -> Spans:
    """Reopen each claim whose latest row says open though it has closed: with its next payment, or else lately."""
    is_latest = written == latest_by(rows.claim, written)[rows.claim]
    says_open = np.bincount(rows.claim, is_latest & ~closed) > 0
    says_closed = np.bincount(rows.claim, is_latest & closed) > 0
    has_open_span = np.bincount(spans.claim, np.isnan(spans.close)) > 0
    reopened = np.flatnonzero(says_open & ~says_closed & ~has_open_span)
    last_close = latest_by(spans.claim, spans.close)[spans.claim]
    later_starts = np.where(spans.start > last_close, spans.start, np.nan)
    next_payment = earliest_by(spans.claim, later_starts)[reopened]
    return Spans(reopened, start=np.nan_to_num(next_payment, nan=rows.last_time), close=np.full(len(reopened), np.nan))


def _starts(rows: ClaimRows, written: Times) -> Times:
    """Start each row's span. A claimant keeps its claim open from its report, and not only from its first payment."""
    if len(rows.claimant.categories) < 2:
        return written
    _, claimant = np.unique(rows.claimant_key(), return_inverse=True)
    is_first = written == earliest_by(claimant, written)[claimant]
    return np.where(is_first, np.fmin(rows.times["report_date"], written), written)


def open_spans(columns: Columns, rows: ClaimRows, written: Times, settings: DataSettings) -> Spans:
    """Find when the rows of a file of transactions keep their claims open.

    Args:
        columns: The table, which takes any warnings.
        rows: Its parsed rows.
        written: Each row's payment date, or else its report date.
        settings: The ``[data]`` section.

    Returns:
        A span for each row, and one for each reopening that a date or a status shows.

    Raises:
        InputError: It is unclear whether a closing row closes its claim or only its coverage.
    """
    close = rows.times["close_date"]
    if rows.closed is not None:
        close = _closings_by_status(columns, rows, rows.closed, written)
    close = _fill_closings(columns, rows, written, close, settings)
    spans = Spans(rows.claim, _starts(rows, written), close)
    if "reopen_date" in rows.times:
        spans = spans.followed_by(_reopenings_by_date(rows, close))
    if rows.closed is not None:
        spans = spans.followed_by(_reopenings_by_status(rows, rows.closed, written, spans))
    return spans


def status_changes(claim: Ints, time: Times, closed: Bools) -> pd.DataFrame:
    """Keep those of the statuses, sorted by claim and time, that differ from the one before. A claim starts open."""
    was_closed = np.roll(closed, 1) & ~starts_group(claim)
    statuses = pd.DataFrame({"claim": claim, "time": time, "closed": closed})
    return statuses[closed != was_closed]


def _merged(spans: Spans) -> Spans:
    """Make one span, from the earliest start, of neighbours that have one claim and one closing."""
    start = np.fmin(spans.start, spans.close)  # a payment after closing keeps nothing open
    is_open = np.isnan(spans.close)
    same_close = (np.diff(spans.close) == 0) | (is_open[1:] & is_open[:-1])
    continues = (np.diff(spans.claim) == 0) & same_close
    first = np.flatnonzero(np.append(True, ~continues))
    return Spans(spans.claim[first], np.minimum.reduceat(start, first), spans.close[first])


def statuses_of(spans: Spans) -> pd.DataFrame:
    """List closings and reopenings, as ``Tables.statuses`` holds them. A claim closes when no span keeps it open."""
    spans = _merged(spans)
    has_end = np.isfinite(spans.close)
    claim = np.append(spans.claim, spans.claim[has_end])
    time = np.append(spans.start, spans.close[has_end])
    step = np.full(len(claim), -1, np.int8)  # in the number of open spans: down at an end, and up at a start
    step[: len(spans.start)] = 1
    order = sorting(claim, time)
    claim = claim[order]
    time = time[order]
    step = step[order]

    n_open = np.cumsum(step, dtype=np.int32)
    first_event = np.searchsorted(claim, np.arange(claim[-1] + 1))
    left_by_earlier_claims = (n_open - step)[first_event]
    n_open -= left_by_earlier_claims[claim]
    ends_moment = np.append((np.diff(claim) != 0) | (np.diff(time) != 0), True)
    return status_changes(claim[ends_moment], time[ends_moment], n_open[ends_moment] == 0)
