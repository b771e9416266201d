"""Triangles of any grain, from any book.

Rows are periods of the calendar or fiscal year. Diagonals fall a whole number of periods before the valuation,
so that in mid-period the ages are, say, 6, 18 and 30 months, and the last row is incomplete.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Times, month_start
from jaxreserve.portfolio.clock import clock_of_events
from jaxreserve.portfolio.covariates import coverages, payment_coverages
from jaxreserve.records import stored_as

if TYPE_CHECKING:
    from jaxreserve.portfolio.portfolio import Portfolio

Grain = Literal["month", "quarter", "half-year", "year", 1, 2, 3, 4, 6, 12]
Measure = Literal["paid", "reported", "closed"]
_MONTHS = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}
_SLACK = 5  # days between a diagonal and the evaluation that stands for it
MOST_ROWS = 1200
FEWEST_ORIGINS = 4  # by default, the grain is the coarsest that gives this many


@stored_as("triangle")
@dataclass(frozen=True)
class Triangle:
    cumulative: NDArray[np.float64]  # (coverages, origins, ages); NaN where unobserved
    coverages: tuple[str, ...]  # empty where they are added up
    months: int  # in a period
    bounds: Times  # (origins + 1,) a row holds what occurred after one, up to and including the next
    diagonals: Times  # (origins,) oldest first: cell (i, k) lies on diagonal i + k
    year: NDArray[np.int64]  # by row: its place among the book's origins
    last_share: float  # of the last row's period, that has gone by


def grain_months(grain: Grain) -> int:
    months = _MONTHS.get(grain, grain) if isinstance(grain, str) else grain
    if months not in (1, 2, 3, 4, 6, 12):
        raise InputError(
            f"grain must be month, quarter, half-year, year or a number of months that divides 12, not {grain!r}."
        )
    return int(months)


def default_months(book: "Portfolio") -> int:
    if book.source.grain:
        return book.source.grain
    first, last = book.calendar.month([book.tables.claims["occurrence"].min(), book.observed_until])
    finest = 1 if book.evaluations is None else round(np.diff(book.evaluations).max(initial=0) / 30.4)
    options = [months for months in (12, 6, 4, 3, 2, 1) if months % max(finest, 1) == 0] or [12]
    return next((m for m in options if last // m - first // m + 1 >= FEWEST_ORIGINS), options[-1])


def _diagonals(book: "Portfolio", months: int, count: int) -> Times:
    ends = book.calendar.add_months(book.observed_until, months * np.arange(1 - count, 1))
    if book.evaluations is None:
        return ends
    nearest = book.evaluations[np.abs(ends[:, None] - book.evaluations).argmin(axis=1)]
    shown = np.abs(nearest - ends) <= _SLACK
    # Before the first evaluation nothing can be known. After it, a missing one would pass for a quiet period.
    missing = ~shown & (ends > book.evaluations[0])
    if missing.any():
        raise InputError(
            f"{book.source.name} has no evaluation on {book.calendar.show(ends[missing][-1])}, which a triangle with "
            f"periods of {months} months needs at this valuation date. "
            "Choose a grain that the evaluations support, or value it at one that is in step with the earlier ones."
        )
    return np.where(shown, nearest, ends)


def _entries(book: "Portfolio", measure: Measure) -> tuple[NDArray[np.integer], Times, NDArray[np.float64]]:
    """The claim, time and amount of everything that adds to the triangle."""
    tables = book.tables
    known = tables.claims["known"].to_numpy()
    if measure == "paid":
        return tuple(tables.payments[name].to_numpy() for name in ("claim", "time", "amount"))
    if measure not in ("reported", "closed") or book.source.layout == "triangle":
        raise InputError(f"There is no triangle of {measure!r}. A book of claims has paid, reported and closed.")
    if measure == "reported":
        return np.arange(len(book)), known, np.ones(len(book))
    claim = tables.statuses["claim"].to_numpy()
    return (
        claim,
        np.maximum(tables.statuses["time"].to_numpy(), known[claim]),
        np.where(tables.statuses["closed"], 1.0, -1.0),
    )


def _coverage(
    book: "Portfolio", measure: Measure, claim: NDArray[np.integer]
) -> tuple[NDArray[np.intp], tuple[str, ...]]:
    split = coverages(book)
    if measure == "paid":
        return payment_coverages(book), split.names
    if not split.one_per_claim:
        raise InputError("Claims in this book pay under several coverages, so they cannot be counted by coverage.")
    return split.lead[claim].astype(np.intp), split.names


def build_triangle(book: "Portfolio", months: int, measure: Measure = "paid", by_coverage: bool = False) -> Triangle:
    calendar, occurrence = book.calendar, book.tables.claims["occurrence"].to_numpy()
    if book.source.grain and months % book.source.grain:
        raise InputError(
            f"{book.source.name} has periods of {book.source.grain} months. Choose a multiple as the grain."
        )
    period, last = calendar.month(occurrence) // months, int(calendar.month(book.observed_until)) // months
    first = int(period.min())
    count, row = last - first + 1, period - first
    if count > MOST_ROWS:
        raise InputError(f"A triangle of {count:,} rows is too large. Choose a coarser grain.")
    bounds, diagonals = calendar.month_end(np.arange(first, last + 2) * months - 1), _diagonals(book, months, count)

    claim, time, amount = _entries(book, measure)
    coverage, names = _coverage(book, measure, claim) if by_coverage else (np.zeros(1, np.intp), ())
    layers = max(len(names), 1)
    age = np.maximum(np.searchsorted(diagonals, time - 1e-6) - row[claim], 0)
    cells = np.bincount((coverage * count + row[claim]) * count + age, amount, layers * count * count)
    cumulative = cells.reshape(layers, count, count).cumsum(axis=2, dtype=float)
    diagonal = np.add.outer(np.arange(count), np.arange(count))
    earliest = 0 if book.evaluations is None else np.searchsorted(diagonals, book.evaluations[0])
    cumulative[:, (diagonal >= count) | (diagonal < earliest)] = np.nan
    if book.source.oldest_age is not None:  # a triangle file may stop following its older rows
        beyond = calendar.month(diagonals)[np.minimum(diagonal, count - 1)] - calendar.month(bounds[1:])[:, None]
        cumulative[:, beyond > book.source.oldest_age] = np.nan
    ages = 1 + int(np.flatnonzero(np.isfinite(cumulative[0]).any(axis=0)).max(initial=0))

    claims_in_row = np.bincount(row, minlength=count)
    typical = np.where(claims_in_row, np.bincount(row, occurrence, count) / np.maximum(claims_in_row, 1), bounds[1:])
    # Counted in ticks, since a book whose dates are all the first of a month has had the whole of that month.
    ticks = clock_of_events(calendar, occurrence, bounds[0], book.valuation).ends
    start, now, end = np.searchsorted(ticks, [bounds[-2], min(book.valuation, bounds[-1]), bounds[-1]], "right")
    share = (now - start) / max(end - start, 1)
    if book.source.layout == "triangle":
        share = min((book.valuation - bounds[-2]) / (bounds[-1] - bounds[-2]), 1.0)
    return Triangle(cumulative[..., :ages], names, months, bounds, diagonals, book.origin_of(typical), float(share))


def as_frame(book: "Portfolio", triangle: Triangle, cumulative: bool) -> pd.DataFrame:
    values = triangle.cumulative
    coverage, row, age = np.nonzero(np.isfinite(values))
    if not cumulative:
        values = np.diff(np.nan_to_num(values), axis=2, prepend=0)
    origin, development = triangle.bounds[row] + 1, triangle.diagonals[row + age]
    if book.calendar.unit:  # other tools take dates, so the first year of numeric times becomes 2001
        months = book.calendar.month([origin, development])
        months += (2001 - 1970 - months.min() // 12) * 12 if months.min() < 1900 * 12 else -1969 * 12
        origin, development = month_start(months[0]), month_start(months[1] + 1) - 1
    table = pd.DataFrame({"origin": origin, "development": development}).apply(pd.to_datetime, unit="D")
    table["value"] = values[coverage, row, age]
    return table.assign(coverage=np.array(triangle.coverages)[coverage]) if triangle.coverages else table
