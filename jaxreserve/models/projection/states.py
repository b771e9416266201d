"""A book in steps of equal length: a row for each claim and step in which it was open, or did anything."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.seeds import Fixed

Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

STEPS_IN_A_LIFE, FEWEST_STEPS, MOST_STEPS = 4, 12, 120
MOST_LEARNED = 100_000  # claims whose histories are fitted; a larger book has an even sample of them
DUST = 1e-9  # of the unit of money


@dataclass(frozen=True)
class States:
    """Step ``k`` runs from just after ``ends[k - 1]`` to ``ends[k]``. Rows are in order of claim and step."""

    book: Portfolio
    ends: Floats
    money: float  # the unit of amounts
    claim: Indices
    step: Indices
    is_open: Flags  # at the step's end
    of_payment: Indices  # each payment's row

    @property
    def now(self) -> int:
        return len(self.ends) - 1

    @cached_property
    def step_days(self) -> float:
        return float(np.median(np.diff(self.ends)))

    @property
    def years_per_step(self) -> float:
        return self.step_days / self.book.calendar.days_per_year

    @cached_property
    def first(self) -> Flags:
        return np.diff(self.claim, prepend=-1) != 0

    @cached_property
    def last(self) -> Indices:
        """Each claim's last row, which holds its state at the valuation."""
        return np.flatnonzero(np.append(self.first[1:], True))

    @cached_property
    def report(self) -> Floats:
        return self.book.tables.claims["report"].to_numpy()[self.claim]

    @cached_property
    def lumped(self) -> Flags:
        """A loss run's first evaluation shows an older claim's whole past as one amount."""
        evaluations = self.book.evaluations
        if evaluations is None:
            return np.zeros(len(self.claim), bool)
        start = self.ends[self.step - 1]
        return self.first & (start < evaluations[0] - 1e-6) & (self.report <= start)

    @cached_property
    def learned(self) -> Flags:
        return (Fixed.SUBSAMPLE.generator().random(len(self.book)) * len(self.book) < MOST_LEARNED)[self.claim]

    @cached_property
    def was_open(self) -> Flags:
        """At the step's start."""
        return np.roll(self.is_open, 1) & ~self.first

    @cached_property
    def amount(self) -> Floats:
        amount = np.bincount(self.of_payment, self.book.tables.payments["amount"], len(self.claim)) / self.money
        return np.where(np.abs(amount) > DUST, amount, 0.0)

    def step_of(self, times: Floats) -> Indices:
        return _step_of(self.ends, times)

    def running(self, values: NDArray[np.number]) -> Floats:
        """Sums within each claim, up to and including each row."""
        return pd.Series(values).groupby(self.claim).cumsum().to_numpy()

    def latest(self, among: Flags) -> Indices:
        """For each row, its claim's latest so far among these; or its first."""
        return np.maximum.accumulate(np.where(among | self.first, np.arange(len(among)), 0))

    def case_reserve(self) -> Floats | None:
        """At each step's end, from the latest estimate that is not blank; NaN where there is none."""
        book, estimates = self.book, self.book.tables.incurred.dropna()
        if not len(estimates):
            return None
        wanted, span = self.claim * len(self.ends) + self.step, len(self.ends)
        keys = estimates["claim"].to_numpy(np.intp) * span + _step_of(self.ends, estimates["time"].to_numpy())
        found = np.searchsorted(keys, wanted, "right") - 1
        incurred = np.where(
            (found >= 0) & (keys[found] // span == self.claim), estimates["amount"].to_numpy()[found], np.nan
        )
        paid = np.bincount(self.of_payment, book.nominal.tables.payments["amount"], len(self.claim))
        case = (incurred - self.running(paid)) / self.money
        if book.inflation is None:
            return case
        return case * book.inflation.to_valuation(self.ends, book.valuation, book.calendar)[self.step]


def _step_of(ends: Floats, times: Floats) -> Indices:
    return np.clip(np.searchsorted(ends, times - 1e-6), 1, len(ends) - 1)


def _step_ends(book: Portfolio, months: float | None) -> Floats:
    """By default a few to a claim's usual life. They end on the book's own ticks, the last at the valuation."""
    clock, claims, statuses = book.clock, book.tables.claims, book.tables.statuses
    report, closed = claims["report"].to_numpy(), np.full(len(book), book.observed_until)
    closings = statuses[statuses["closed"]]
    np.minimum.at(closed, closings["claim"].to_numpy(), closings["time"].to_numpy())
    span = book.observed_until - np.quantile(report, 0.002)
    # Weighted towards the claims that hold the money, which run longest.
    life = np.average(closed - report, weights=np.sqrt(np.abs(book.paid)) + 1e-300)
    days = np.clip(life / STEPS_IN_A_LIFE, span / MOST_STEPS, span / FEWEST_STEPS)
    days = days if months is None else months * book.calendar.days_per_year / 12
    stride = max(round(days / clock.days_per_tick), 1)
    ticks = np.arange(clock.now, int(clock.tick(claims["known"].min())) - 2 * stride, -stride)[::-1]
    return np.where(ticks >= 0, clock.ends[np.maximum(ticks, 0)], clock.ends[0] + ticks * clock.days_per_tick)


def in_steps(book: Portfolio, months: float | None = None) -> States:
    tables, ends = book.tables, _step_ends(book, months)
    span, known = len(ends), _step_of(ends, tables.claims["known"].to_numpy())

    def keys(table: pd.DataFrame) -> Indices:
        claim = table["claim"].to_numpy(np.intp)
        return claim * span + np.maximum(_step_of(ends, table["time"].to_numpy()), known[claim])

    paying, changing, arriving = keys(tables.payments), keys(tables.statuses), np.arange(len(book)) * span + known
    events = np.unique(np.concatenate([paying[tables.payments["amount"] != 0], changing, arriving]))
    status = np.searchsorted(changing, events, "right") - 1
    closed = np.append(tables.statuses["closed"], False)[status] & (
        np.append(changing, -1)[status] // span == events // span
    )
    following = np.minimum(np.append(events[1:], len(book) * span), (events // span + 1) * span)
    lengths = np.where(closed, 1, following - events)
    rows = np.repeat(events - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
    claim, step = np.divmod(rows, span)
    money = float(np.mean(book.paid[book.paid > 0]))
    return States(
        book, ends, money, claim, step, np.repeat(~closed, lengths), np.searchsorted(rows, paying, "right") - 1
    )
