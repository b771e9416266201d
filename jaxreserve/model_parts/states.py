"""A book in steps of equal length: a row for each claim and step in which it was open, or did anything.

Tables are matched to rows by a *key*, ``claim * number of steps + step``, which sorts as the rows do.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.seeds import Fixed

STEPS_IN_A_LIFE = 4  # by default, in the usual time from a claim's report to its closing
FEWEST_STEPS = 12  # by default, in the book's span, so that a book of slow claims still shows some development
MOST_STEPS = 120  # likewise, so that a book of quick claims stays small
EARLY_REPORTS = 0.002  # the share of reports that is left out of the book's span, lest a stray date stretch it
MOST_LEARNED = 100_000  # claims whose histories are fitted; a larger book has an even sample of them
FEWEST_CLOSINGS = 20  # of claims that were seen open before; as many must be seen from their report
DUST = 1e-9  # of the unit of money: a smaller amount is rounding error
TINY = 1e-300  # keeps a divisor or a weight from being exactly zero
_SAME_MOMENT = 1e-6  # days within which two times count as equal


@dataclass(frozen=True)
class States:
    """The claims' histories, step by step. Rows are in order of claim and step.

    An open claim has a row in every step, so the row after an open one is the same claim's next step, unless the
    valuation has been reached. A closed claim has a row only in a step in which it pays, recovers or reopens.

    Attributes:
        book: The book that was cut into steps.
        ends: By step, its last day. Step ``k`` runs from just after ``ends[k - 1]`` to ``ends[k]``.
        money: The unit of all amounts: the mean paid on claims that have paid anything.
        claim: By row, its claim's place in the book.
        step: By row, its step, from 1.
        is_open: By row, whether the claim is open at the step's end.
        of_payment: By payment of the book, its row.
    """

    book: Portfolio
    ends: Floats
    money: float
    claim: Ints
    step: Ints
    is_open: Bools
    of_payment: Ints

    @property
    def now(self) -> int:
        """The step that ends at the valuation."""
        return len(self.ends) - 1

    @cached_property
    def step_days(self) -> float:
        """The usual length of a step, in days."""
        return float(np.median(np.diff(self.ends)))

    @property
    def years_per_step(self) -> float:
        """The usual length of a step, in years."""
        return self.step_days / self.book.calendar.days_per_year

    @cached_property
    def first(self) -> Bools:
        """By row, whether it is the one in which its claim became known."""
        return np.diff(self.claim, prepend=-1) != 0

    @cached_property
    def first_rows(self) -> Ints:
        """By claim, the row in which it became known."""
        return np.flatnonzero(self.first)

    @cached_property
    def last_rows(self) -> Ints:
        """By claim, its last row, which holds its state at the valuation."""
        return np.flatnonzero(np.append(self.first[1:], True))

    @cached_property
    def report(self) -> Floats:
        """By row, the day of its claim's report."""
        return self.book.tables.claims["report"].to_numpy()[self.claim]

    @cached_property
    def lumped(self) -> Bools:
        """By row, whether it is a loss run's first evaluation of an older claim, whose whole past is one amount."""
        evaluations = self.book.evaluations
        if evaluations is None:
            return np.zeros(len(self.claim), bool)
        step_start = self.ends[self.step - 1]
        starts_before_evaluations = step_start < evaluations[0] - _SAME_MOMENT
        return self.first & starts_before_evaluations & (self.report <= step_start)

    @cached_property
    def learned(self) -> Bools:
        """By row, whether its claim is in the sample whose histories are fitted."""
        claims = len(self.book)
        uniform = Fixed.SUBSAMPLE.generator().random(claims)
        in_sample = uniform * claims < MOST_LEARNED
        return in_sample[self.claim]

    @cached_property
    def learned_from_report(self) -> Bools:
        """By claim, whether it is in that sample and was seen from its report, and so shows what a new claim does."""
        return (self.learned & ~self.lumped)[self.first_rows]

    @cached_property
    def was_open(self) -> Bools:
        """By row, whether the claim was open at the step's start."""
        return np.roll(self.is_open, 1) & ~self.first

    @cached_property
    def amount(self) -> Floats:
        """By row, the step's payments less its recoveries, in units of ``money``."""
        amount = self.sum_by_row(self.book.tables.payments["amount"]) / self.money
        return np.where(np.abs(amount) > DUST, amount, 0.0)

    @property
    def shows_development(self) -> bool:
        """Whether enough claims are seen from their report, and seen open and then closed, and open claims pay."""
        closings = np.sum(self.was_open & ~self.is_open)
        seen_from_report = np.sum(self.first & ~self.lumped)
        paid_while_open = self.amount[self.was_open].sum()
        return bool(min(closings, seen_from_report) >= FEWEST_CLOSINGS and paid_while_open > 0)

    def step_of(self, times: Floats) -> Ints:
        """Return the step in which each of these days falls."""
        return _step_of(self.ends, times)

    def sum_by_row(self, by_payment: Floats | Bools) -> Floats:
        """Add up a figure of each of the book's payments, within the row of that payment."""
        return np.bincount(self.of_payment, by_payment, len(self.claim)).astype(float, copy=False)

    def running(self, by_row: Floats) -> Floats:
        """Add up a figure within each claim, up to and including each row."""
        return pd.Series(by_row).groupby(self.claim).cumsum().to_numpy()

    def latest(self, among: Bools) -> Ints:
        """Return, for each row, its claim's latest row so far among these; or its first, if there is none yet."""
        candidates = np.where(among | self.first, np.arange(len(among)), 0)
        return np.maximum.accumulate(candidates)

    def case_reserve(self) -> Floats | None:
        """Work out the case reserve at each step's end, from the latest estimate that is not blank.

        Returns:
            By row, incurred less paid in units of ``money``, or NaN where the claim has had no estimate yet. None if
            the book has no estimates at all.
        """
        book = self.book
        estimates = book.tables.incurred.dropna()
        if not len(estimates):
            return None
        # Estimates are in the money of their own day, so the payments that come off them must be too.
        paid = self.running(self.sum_by_row(book.nominal.tables.payments["amount"]))
        case = (self._latest_incurred(estimates) - paid) / self.money
        if book.inflation is None:
            return case
        to_valuation = book.inflation.to_valuation(self.ends, book.valuation, book.calendar)
        return case * to_valuation[self.step]

    def _latest_incurred(self, estimates: pd.DataFrame) -> Floats:
        """By row, its claim's latest estimate by the step's end, or NaN."""
        steps = len(self.ends)
        estimate_step = self.step_of(estimates["time"].to_numpy())
        estimate_keys = estimates["claim"].to_numpy(np.intp) * steps + estimate_step
        latest = np.searchsorted(estimate_keys, self.claim * steps + self.step, "right") - 1
        of_same_claim = (latest >= 0) & (estimate_keys[latest] // steps == self.claim)
        return np.where(of_same_claim, estimates["amount"].to_numpy()[latest], np.nan)


def _step_of(ends: Floats, times: Floats) -> Ints:
    """The step of each time. A step includes its end."""
    return np.clip(np.searchsorted(ends, times - _SAME_MOMENT), 1, len(ends) - 1)


def _default_step_days(book: Portfolio, longest: float) -> float:
    """A few steps to a claim's usual life, or the longest that is wanted, within bounds on their number."""
    report = book.tables.claims["report"].to_numpy()
    statuses = book.tables.statuses
    closings = statuses[statuses["closed"]]
    first_closed = np.full(len(book), book.observed_until)
    np.minimum.at(first_closed, closings["claim"].to_numpy(), closings["time"].to_numpy())

    # Weighted towards the claims that hold the money, which run longest.
    weight = np.sqrt(np.abs(book.paid)) + TINY
    usual_life = np.average(first_closed - report, weights=weight)
    span = book.observed_until - np.quantile(report, EARLY_REPORTS)
    return np.clip(min(usual_life / STEPS_IN_A_LIFE, longest), span / MOST_STEPS, span / FEWEST_STEPS)


def _step_ends(book: Portfolio, months: float | None, longest_months: float) -> Floats:
    """The days on which steps end. They are the book's own ticks, and the last is the valuation."""
    clock = book.clock
    month = book.calendar.days_per_year / 12
    days = _default_step_days(book, longest_months * month) if months is None else months * month
    ticks_per_step = max(round(days / clock.days_per_tick), 1)
    first_tick = int(clock.tick(book.tables.claims["known"].min()))
    ticks = np.arange(clock.now, first_tick - 2 * ticks_per_step, -ticks_per_step)[::-1]
    before_the_clock = clock.ends[0] + ticks * clock.days_per_tick
    return np.where(ticks >= 0, clock.ends[np.maximum(ticks, 0)], before_the_clock)


def _closed_after(event_keys: Ints, status_keys: Ints, status_closed: Bools, steps: int) -> Bools:
    """Whether each event leaves its claim closed. A claim with no change of status yet is open."""
    latest = np.searchsorted(status_keys, event_keys, "right") - 1
    # An event before all changes gets the index -1, and so the entries that are appended here.
    closed = np.append(status_closed, False)[latest]
    claim_of_status = np.append(status_keys, -1)[latest] // steps
    return closed & (claim_of_status == event_keys // steps)


def in_steps(book: Portfolio, months: float | None = None, longest_months: float = np.inf) -> States:
    """Cut a book's histories into steps.

    Args:
        book: A book with dates of payments, or a loss run.
        months: The length of a step, which is rounded to the book's ticks. By default it is taken from the data.
        longest_months: The most that a step which is taken from the data should be.

    Returns:
        The rows, which hold every payment and end in each claim's state at the valuation.
    """
    tables = book.tables
    ends = _step_ends(book, months, longest_months)
    steps = len(ends)
    entry_step = _step_of(ends, tables.claims["known"].to_numpy())

    def keys_of(table: pd.DataFrame) -> Ints:
        claim = table["claim"].to_numpy(np.intp)
        step = _step_of(ends, table["time"].to_numpy())
        return claim * steps + np.maximum(step, entry_step[claim])

    payment_keys = keys_of(tables.payments)
    status_keys = keys_of(tables.statuses)
    entry_keys = np.arange(len(book)) * steps + entry_step
    has_amount = tables.payments["amount"] != 0
    event_keys = np.unique(np.concatenate([payment_keys[has_amount], status_keys, entry_keys]))
    closed = _closed_after(event_keys, status_keys, tables.statuses["closed"], steps)

    # An event that leaves its claim open also gives a row to each step until the claim's next event, or the valuation.
    next_event = np.append(event_keys[1:], len(book) * steps)
    next_claim = (event_keys // steps + 1) * steps
    row_counts = np.where(closed, 1, np.minimum(next_event, next_claim) - event_keys)
    rows_before = np.cumsum(row_counts) - row_counts
    row_keys = np.repeat(event_keys - rows_before, row_counts) + np.arange(row_counts.sum())
    claim, step = np.divmod(row_keys, steps)
    return States(
        book=book,
        ends=ends,
        money=float(np.mean(book.paid[book.paid > 0])),
        claim=claim,
        step=step,
        is_open=np.repeat(~closed, row_counts),
        of_payment=np.searchsorted(row_keys, payment_keys, "right") - 1,
    )
