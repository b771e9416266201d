"""When the claims of a transactions file were open, from the ways in which such files say so."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.portfolio.calendar import Times
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.rows import ClaimRows, by_claim
from jaxreserve.reading.settings import DataSettings

Spans = tuple[NDArray[np.intp], Times, Times]  # a claim, and from when to when a row keeps it open; NaN for no end


def _next_close(group: NDArray[np.integer], start: Times, closing_group: NDArray[np.integer], close: Times) -> Times:
    """For each start, the first closing from then on in its group."""
    asks = pd.DataFrame({"group": group, "time": start}).sort_values("time")
    closings = pd.DataFrame({"group": closing_group, "time": close, "close": close}).dropna().sort_values("time")
    found = np.empty(len(start))
    found[asks.index] = pd.merge_asof(asks, closings, on="time", by="group", direction="forward")["close"]
    return found


def _closings_by_status(columns: Columns, rows: ClaimRows, closed: NDArray[np.bool_], written: Times) -> Times:
    """A closed row after an open one is a closing. A status that never was open is just the claim's latest."""
    claim, close = rows.claim, rows.times["close_date"]
    undated = closed & np.isnan(by_claim(np.fmax, claim, close))[claim]
    was_open = written >= by_claim(np.fmin, claim, np.where(closed, np.nan, written))[claim]
    columns.warn(undated & ~was_open, "a closed claim has no close_date", "It is taken to close with its last payment.")
    last_closed = by_claim(np.fmax, claim, np.where(closed & ~was_open, written, np.nan))[claim]
    return np.where(undated, np.where(was_open, written, last_closed), close)


def _fill_closings(columns: Columns, rows: ClaimRows, written: Times, close: Times, settings: DataSettings) -> Times:
    """Where only the closing row carries the date, it speaks for the rows before it."""
    empty = np.isnan(close)
    if not (empty & np.isfinite(by_claim(np.fmax, rows.claim, close))[rows.claim]).any():
        return close
    own, any_coverage = (_next_close(group, written, group, close) for group in (rows.group(), rows.group(False)))
    if settings.closing is None and np.isfinite(own[empty]).any():
        columns.refuse(
            empty & np.isnan(own) & np.isfinite(any_coverage),
            "it is unclear whether a coverage closed with another of its claim",
            'Set data.closing = "claim" if a closing row closes the whole claim, or "coverage" if only its own.',
        )
    return np.where(empty, any_coverage if settings.closing == "claim" else own, close)


def _reopened_by_status(rows: ClaimRows, closed: NDArray[np.bool_], written: Times, spans: Spans) -> Spans:
    """A claim whose latest row says open, yet has closed, reopened with its next payment, or else lately."""
    claim, start, close = spans
    latest = written == by_claim(np.fmax, rows.claim, written)[rows.claim]
    says_open = (np.bincount(rows.claim, latest & ~closed) > 0) & (np.bincount(rows.claim, latest & closed) == 0)
    reopened = np.flatnonzero(says_open & (np.bincount(claim, np.isnan(close)) == 0))
    after = np.where(start > by_claim(np.fmax, claim, close)[claim], start, np.nan)
    when = np.nan_to_num(by_claim(np.fmin, claim, after)[reopened], nan=rows.last_time)
    return np.append(claim, reopened), np.append(start, when), np.append(close, when * np.nan)


def _from_report(rows: ClaimRows, written: Times) -> Times:
    """A claimant keeps its claim open from its own report, and not only from its first payment."""
    if len(rows.claimant.categories) < 2:
        return written
    group = np.unique(rows.group(by_coverage=False), return_inverse=True)[1]
    return np.where(
        written == by_claim(np.fmin, group, written)[group], np.fmin(rows.times["report_date"], written), written
    )


def open_spans(columns: Columns, rows: ClaimRows, written: Times, settings: DataSettings) -> Spans:
    """``written`` is each row's payment date, or else its report date."""
    claim, close = rows.claim, rows.times["close_date"]
    if rows.closed is not None:
        close = _closings_by_status(columns, rows, rows.closed, written)
    close = _fill_closings(columns, rows, written, close, settings)
    spans = claim, _from_report(rows, written), close
    if "reopen_date" in rows.times:
        again = np.flatnonzero(np.isfinite(rows.times["reopen_date"]))
        reopen = rows.times["reopen_date"][again]
        closes_again = _next_close(claim[again], reopen, claim, close)
        spans = np.append(claim, claim[again]), np.append(spans[1], reopen), np.append(close, closes_again)
    return spans if rows.closed is None else _reopened_by_status(rows, rows.closed, written, spans)
