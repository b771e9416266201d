"""Triangles of any grain, from any book.

Rows are periods of the calendar or fiscal year. Diagonals fall a whole number of periods before the valuation,
so that in mid-period the ages are, say, 6, 18 and 30 months, and the last row is incomplete.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.errors import InputError
from jaxreserve.portfolio.book import Book
from jaxreserve.portfolio.calendar import EPOCH_YEAR, Calendar, Times, month_start
from jaxreserve.portfolio.case_reserves import ROUNDING, case_reserve_changes
from jaxreserve.portfolio.clock import clock_of_events
from jaxreserve.portfolio.covariates import coverages, payment_coverages
from jaxreserve.records import stored_as

Grain = Literal["month", "quarter", "half-year", "year", 1, 2, 3, 4, 6, 12]
"""The length of a triangle's periods, by name or in months."""

Amounts = Literal["paid", "incurred"]
"""The money that a triangle can add up: payments, or those and case reserves."""

Measure = Literal["paid", "incurred", "reported", "closed"]
"""What a triangle adds up: amounts, or numbers of claims."""

MOST_ROWS = 1200  # a century of months; memory grows with the square of this
FEWEST_ORIGINS = 4  # by default, the grain is the coarsest that gives this many

_MONTHS_IN = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}
_GRAINS = (12, 6, 4, 3, 2, 1)  # the months that divide a year, coarsest first
_MEAN_MONTH = 30.4  # days
_SLACK = 5  # days between a diagonal and the evaluation that stands for it
_ROUNDING = 1e-6  # days; an event this soon after a diagonal lies on it
_STAND_IN_YEAR = 2001  # the date given to the first year of numeric times
_FIRST_REAL_YEAR = 1900  # numeric times from here on are taken for calendar years


@stored_as("triangle")
@dataclass(frozen=True)
class Triangle:
    """A cumulative development triangle, with the times that its rows and diagonals stand for.

    Attributes:
        cumulative: The running totals, with NaN where they are unobserved.
        coverages: The name of each layer. It is empty where coverages are added up into one.
        months: The months in a period.
        bounds: Times in days. A row holds what occurred after one bound, up to and including the next.
        diagonals: Times in days, oldest first. The cell of row ``i`` and age ``k`` lies on diagonal ``i + k``.
        year: Each row's place among the book's origin years.
        last_share: The share of the last row's period that has gone by.
    """

    cumulative: Float[np.ndarray, "coverages origins ages"]
    coverages: tuple[str, ...]
    months: int
    bounds: Float[np.ndarray, "origins+1"]
    diagonals: Float[np.ndarray, "origins"]
    year: Int[np.ndarray, "origins"]
    last_share: float


class _Entries(NamedTuple):
    """Everything that adds to a triangle: payments, changes in case reserves, or claims that count as one."""

    claim: Ints
    time: Times
    amount: Floats


def grain_months(grain: Grain) -> int:
    """Give the months in a period of this grain.

    Raises:
        InputError: The grain is not a known name, or a number of months that divides a year.
    """
    months = _MONTHS_IN.get(grain, grain) if isinstance(grain, str) else grain
    if months not in _GRAINS:
        raise InputError(
            f"grain must be month, quarter, half-year, year or a number of months that divides 12, not {grain!r}."
        )
    return int(months)


def default_months(book: Book) -> int:
    """Choose a grain for a book, in months.

    A triangle file keeps its periods. Otherwise it is the coarsest grain that gives ``FEWEST_ORIGINS`` rows, among
    those that the book's evaluations support, or else the finest of them.
    """
    if book.source.grain:
        return book.source.grain
    first_occurrence = book.tables.claims["occurrence"].min()
    first, last = book.calendar.month([first_occurrence, book.observed_until])
    finest = 1
    if book.evaluations is not None:
        longest_gap = np.diff(book.evaluations).max(initial=0)
        finest = max(round(longest_gap / _MEAN_MONTH), 1)
    supported = [months for months in _GRAINS if months % finest == 0] or [12]
    for months in supported:
        if last // months - first // months + 1 >= FEWEST_ORIGINS:
            return months
    return supported[-1]


def finest_months(book: Book) -> int:
    """Give the finest grain that a book supports, in months.

    A triangle file keeps its periods. Otherwise a period holds a whole number of the steps in which occurrences and
    payments are dated, and a loss run has an evaluation on every diagonal. If no grain will do, it is a year.
    """
    if book.source.grain:
        return book.source.grain
    occurrence = book.tables.claims["occurrence"].to_numpy()
    clocks = [clock_of_events(book.calendar, occurrence, occurrence.min(), book.observed_until)]
    if book.evaluations is None:
        clocks.append(book.clock)
    steps = [max(round(clock.days_per_tick / _MEAN_MONTH), 1) for clock in clocks]
    first, last = book.calendar.month([occurrence.min(), book.observed_until])
    for months in reversed(_GRAINS):
        n_rows = last // months - first // months + 1
        if n_rows > MOST_ROWS or any(months % step for step in steps):
            continue
        with suppress(InputError):
            _diagonals(book, months, n_rows)
            return months
    return 12


def _diagonals(book: Book, months: int, count: int) -> Times:
    """Give the times of the last ``count`` diagonals, each moved to the evaluation that stands for it."""
    ends = book.calendar.add_months(book.observed_until, months * np.arange(1 - count, 1))
    if book.evaluations is None:
        return ends
    distance = np.abs(ends[:, None] - book.evaluations)
    nearest = book.evaluations[distance.argmin(axis=1)]
    is_evaluated = np.abs(nearest - ends) <= _SLACK
    # Before the first evaluation nothing can be known. After it, a missing one would pass for a quiet period.
    missing = ends[~is_evaluated & (ends > book.evaluations[0])]
    if len(missing):
        raise InputError(
            f"{book.source.name} has no evaluation on {book.calendar.show(missing[-1])}, which a triangle with "
            f"periods of {months} months needs at this valuation date. "
            "Choose a grain that the evaluations support, or value it at one that is in step with the earlier ones."
        )
    return np.where(is_evaluated, nearest, ends)


def _entries(book: Book, measure: Measure) -> _Entries:
    """List what adds to a triangle of this measure. A reopening takes one from the closed claims."""
    if measure in ("paid", "incurred"):
        payments = book.tables.payments
        return _Entries(payments["claim"].to_numpy(), payments["time"].to_numpy(), payments["amount"].to_numpy())
    if measure not in ("reported", "closed") or book.source.layout == "triangle":
        raise InputError(
            f"There is no triangle of {measure!r}. A book of claims has paid, incurred, reported and closed."
        )
    known = book.tables.claims["known"].to_numpy()
    if measure == "reported":
        return _Entries(np.arange(len(book)), known, np.ones(len(book)))
    statuses = book.tables.statuses
    claim = statuses["claim"].to_numpy()
    time = np.maximum(statuses["time"].to_numpy(), known[claim])
    return _Entries(claim, time, np.where(statuses["closed"], 1.0, -1.0))


def _entry_coverages(book: Book, measure: Measure, entries: _Entries) -> Ints:
    """Give each entry's place among the book's coverages."""
    if measure in ("paid", "incurred"):
        return payment_coverages(book)
    return _claim_coverages(book, "they cannot be counted")[entries.claim]


def _claim_coverages(book: Book, what_fails: str) -> Ints:
    """Give each claim's place among the book's coverages, if it has only one."""
    split = coverages(book)
    if not split.one_per_claim:
        raise InputError(f"Claims in this book pay under several coverages, so {what_fails} by coverage.")
    return split.lead.astype(np.intp)


def _running_totals(entries: _Entries, layer: Ints, n_layers: int, claim_row: Ints, diagonals: Times) -> Floats:
    """Add entries into a square for each layer, and accumulate along ages."""
    size = len(diagonals)
    row = claim_row[entries.claim]
    age = np.maximum(np.searchsorted(diagonals, entries.time - _ROUNDING) - row, 0)
    cell = (layer * size + row) * size + age
    increments = np.bincount(cell, entries.amount, n_layers * size * size)
    return increments.reshape(n_layers, size, size).cumsum(axis=2, dtype=float)


def _case_reserves(book: Book, by_coverage: bool, claim_row: Ints, diagonals: Times) -> Floats:
    """Add up the case reserves that stood on each diagonal, as a square for each layer.

    They are NaN before the book's first estimate. With inflation, each is restated from the money of its diagonal.
    """
    changes = case_reserve_changes(book)
    entries = _Entries(changes["claim"].to_numpy(), changes["time"].to_numpy(), changes["amount"].to_numpy())
    layer: Ints = np.zeros(1, np.intp)
    n_layers = 1
    if by_coverage:
        layer = _claim_coverages(book, "their case reserves cannot be split")[entries.claim]
        n_layers = len(coverages(book).names)
    held = _running_totals(entries, layer, n_layers, claim_row, diagonals)
    held[held < ROUNDING * held.max()] = 0

    is_estimated = diagonals >= book.tables.incurred.dropna()["time"].min() - _ROUNDING
    worth = np.where(is_estimated, 1.0, np.nan)
    if book.inflation is not None:
        worth[is_estimated] = book.inflation.to_valuation(diagonals[is_estimated], book.valuation, book.calendar)
    size = len(diagonals)
    diagonal = np.add.outer(np.arange(size), np.arange(size))
    return held * worth[np.minimum(diagonal, size - 1)]


def _unobserved_cells(book: Book, bounds: Times, diagonals: Times) -> Bools:
    """Mark the cells of the square that lie in the future, or that the file does not show."""
    size = len(diagonals)
    diagonal = np.add.outer(np.arange(size), np.arange(size))
    unobserved = diagonal >= size
    if book.evaluations is not None:
        unobserved |= diagonal < np.searchsorted(diagonals, book.evaluations[0])
    if book.source.oldest_age is not None:  # a triangle file may stop following its older rows
        month_seen = book.calendar.month(diagonals)[np.minimum(diagonal, size - 1)]
        last_month_of_row = book.calendar.month(bounds[1:])
        unobserved |= month_seen - last_month_of_row[:, None] > book.source.oldest_age
    return unobserved


def _origin_years(book: Book, occurrence: Times, claim_row: Ints, bounds: Times) -> Ints:
    """Place each row among the origin years by its mean time of occurrence or, if it has no claims, by its end."""
    n_rows = len(bounds) - 1
    n_claims = np.bincount(claim_row, minlength=n_rows)
    mean_occurrence = np.bincount(claim_row, occurrence, n_rows) / np.maximum(n_claims, 1)
    return book.origin_of(np.where(n_claims, mean_occurrence, bounds[1:]))


def _last_share(book: Book, occurrence: Times, bounds: Times) -> float:
    """Give the share of the last row's period that has gone by at the valuation."""
    start, end = bounds[-2:]
    if book.source.layout == "triangle":
        return float(min((book.valuation - start) / (end - start), 1.0))
    # Counted in ticks, since a book whose dates are all the first of a month has had the whole of that month.
    ticks = clock_of_events(book.calendar, occurrence, bounds[0], book.valuation).ends
    start_tick, now_tick, end_tick = np.searchsorted(ticks, [start, min(book.valuation, end), end], "right")
    return float((now_tick - start_tick) / max(end_tick - start_tick, 1))


def build_triangle(book: Book, months: int, measure: Measure = "paid", by_coverage: bool = False) -> Triangle:
    """Add a book up into a cumulative triangle.

    Args:
        book: A view of the book.
        months: The months in a period, which must divide 12.
        measure: Amounts ``"paid"`` or ``"incurred"``, or numbers of claims ``"reported"`` or ``"closed"``.
        by_coverage: Whether each coverage has a layer to itself.

    Returns:
        The triangle, up to the oldest age that is observed.

    Raises:
        InputError: The book cannot give this measure or this grain, or there would be over ``MOST_ROWS`` rows.
    """
    calendar = book.calendar
    if book.source.grain and months % book.source.grain:
        raise InputError(
            f"{book.source.name} has periods of {book.source.grain} months. Choose a multiple as the grain."
        )
    occurrence = book.tables.claims["occurrence"].to_numpy()
    period = calendar.month(occurrence) // months
    first_period = int(period.min())
    last_period = int(calendar.month(book.observed_until)) // months
    n_rows = last_period - first_period + 1
    if n_rows > MOST_ROWS:
        raise InputError(f"A triangle of {n_rows:,} rows is too large. Choose a coarser grain.")
    claim_row = period - first_period
    bounds = calendar.month_end(np.arange(first_period, last_period + 2) * months - 1)
    diagonals = _diagonals(book, months, n_rows)

    entries = _entries(book, measure)
    names = coverages(book).names if by_coverage else ()
    layer = _entry_coverages(book, measure, entries) if by_coverage else np.zeros(1, np.intp)
    cumulative = _running_totals(entries, layer, max(len(names), 1), claim_row, diagonals)
    if measure == "incurred":
        cumulative += _case_reserves(book, by_coverage, claim_row, diagonals)
    cumulative[:, _unobserved_cells(book, bounds, diagonals)] = np.nan
    observed_ages = np.flatnonzero(np.isfinite(cumulative[0]).any(axis=0))
    n_ages = 1 + int(observed_ages.max(initial=0))
    return Triangle(
        cumulative=cumulative[..., :n_ages],
        coverages=names,
        months=months,
        bounds=bounds,
        diagonals=diagonals,
        year=_origin_years(book, occurrence, claim_row, bounds),
        last_share=_last_share(book, occurrence, bounds),
    )


def _stand_in_dates(calendar: Calendar, origin: Times, development: Times) -> tuple[Times, Times]:
    """Turn numeric times into the dates that other tools take. Unless they are calendar years, they start in 2001."""
    months = calendar.month([origin, development])
    if months.min() < _FIRST_REAL_YEAR * 12:
        years_later = _STAND_IN_YEAR - EPOCH_YEAR - months.min() // 12
    else:
        years_later = 1 - EPOCH_YEAR  # a numeric year is named for its end
    origin_month, development_month = months + years_later * 12
    return month_start(origin_month), month_start(development_month + 1) - 1


def as_frame(book: Book, triangle: Triangle, cumulative: bool) -> pd.DataFrame:
    """Lay a triangle out with a row for each observed cell.

    Args:
        book: The book that the triangle was built from.
        triangle: The triangle.
        cumulative: Whether to give running totals, and not increments.

    Returns:
        The dates ``origin`` and ``development``, ``value`` and, if the triangle has layers, ``coverage``.
    """
    values = triangle.cumulative
    layer, row, age = np.nonzero(np.isfinite(values))
    if not cumulative:
        values = np.diff(np.nan_to_num(values), axis=2, prepend=0)
    origin = triangle.bounds[row] + 1
    development = triangle.diagonals[row + age]
    if book.calendar.unit:
        origin, development = _stand_in_dates(book.calendar, origin, development)
    table = pd.DataFrame({"origin": origin, "development": development}).apply(pd.to_datetime, unit="D")
    table["value"] = values[layer, row, age]
    if triangle.coverages:
        table["coverage"] = np.array(triangle.coverages)[layer]
    return table
