"""A book by development period: which coverages were active, what each paid, and whether the claim closed.

Periods are calendar periods that end on the valuation date. So none is unfinished, wherever in a year that falls.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.errors import InputError
from jaxreserve.model_parts.ultimates.files import DUST, Files
from jaxreserve.models.activation.settings import Period
from jaxreserve.portfolio.clock import YEARS_AHEAD
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.portfolio.portfolio import Portfolio

NEVER = 10**6  # the development period of an event that has not happened
INSTANT = 1e-6  # days; keeps a time at a period's very end inside that period, in spite of rounding
STABLE_SHARE = 0.95  # of each coverage's activations, which must have come by the default j*
FEWEST_REMAINING = 50  # closed claims that reached the default j* and paid from then on
FEWEST_PERIODS = 2.5  # that a book must span, or else the default period is a shorter one
TICK_TOLERANCE = 0.1  # ticks of the book's clock by which a period may miss a whole number of them
_MONTHS = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}


@dataclass(frozen=True)
class Periods:
    """A book's events, each placed in a development period. A claim's period 1 is the one in which it is reported.

    Attributes:
        files: The claims and their payments.
        name: The length of a period, in words.
        ends: In days. Calendar period ``k`` runs from just after ``ends[k - 1]`` to ``ends[k]``.
        now: The calendar period that ends at the valuation.
        reported: By claim, the calendar period of its report.
        lasted: By claim, the development period of its closing or, if it is open, of the valuation.
        activated: (coverages, claims) The development period in which the coverage became active, or ``NEVER``.
        paid_in: By payment, its development period. One after the closing belongs to the closing's period.
    """

    files: Files
    name: str
    ends: Floats
    now: int
    reported: Ints
    lasted: Ints
    activated: Ints
    paid_in: Ints

    def active(self, period: int) -> Bools:
        """Flag the coverages that are active by this development period, as (coverages, claims)."""
        return self.activated <= period

    def _net(self, payments: Bools) -> Floats:
        """Sum the flagged payments by coverage and claim."""
        ledger = self.files.ledger.where(payments)
        cell = ledger.coverage * len(self.files) + ledger.file
        net = np.bincount(cell, ledger.amount, self.activated.size)
        return net.reshape(self.activated.shape).astype(float)

    def paid(self, period: int, onwards: bool = False) -> Floats:
        """Sum what each coverage paid in a development period.

        Args:
            period: The development period.
            onwards: Whether to include all later periods.

        Returns:
            (coverages, claims) Amounts in the model's unit of money. They are net of the period's recoveries and of
            those that later payments do not cover, and never below zero.
        """
        net = self._net(self.paid_in >= period if onwards else self.paid_in == period)
        if not onwards and (self.files.ledger.amount < 0).any():
            net += np.minimum(self._net(self.paid_in > period), 0)
        return np.where(net > DUST, net, 0.0)

    def start_of(self, period: int) -> Floats:
        """Return the day on which this development period starts, by claim."""
        previous_period = self.reported + period - 2
        return self.ends[np.minimum(previous_period, len(self.ends) - 1)]

    def files_from(self, period: int) -> Files:
        """Return the claims as if each had begun at the start of this development period."""
        return self.files if period == 1 else self.files.since(self.start_of(period))

    def old_enough_for(self, period: int) -> Bools:
        """Flag the claims that were reported early enough to reach this period, whether or not they have closed."""
        return self.now + 1 - self.reported >= period

    def seen(self, period: int) -> Bools:
        """Flag the claims that were open at the period's start, and whose payments in it are known apart."""
        reached = self.lasted >= period
        evaluations = self.files.book.evaluations
        if evaluations is None:
            return reached
        # Period 1 has no earlier payments to be told from, so an evaluation at its end is enough.
        must_be_shown_from = self.start_of(2 if period == 1 else period)
        return reached & (must_be_shown_from >= evaluations[0] - INSTANT)

    def seen_from(self, period: int) -> Bools:
        """Flag the claims whose payments from the period's start on are known, in total."""
        return self.seen(period) | (period == 1)

    @cached_property
    def first_payment(self) -> Ints:
        """The development period of each coverage's first payment, or ``NEVER``, as (coverages, claims)."""
        ledger = self.files.ledger
        paying = ledger.amount > 0
        first = np.full(self.activated.shape, NEVER)
        np.minimum.at(first, (ledger.coverage[paying], ledger.file[paying]), self.paid_in[paying])
        return first

    def default_stabilisation(self) -> int:
        """Choose j*: the first period by which nearly all activations have come, while enough claims reach it."""
        if not self.files.has_histories:
            return 1
        period = self._period_of_last_activations()
        while period > 1 and self._closed_and_paying_from(period) < FEWEST_REMAINING:
            period -= 1
        return period

    def _period_of_last_activations(self) -> int:
        """Find the first period from 2 by which every common coverage has had nearly all of its activations."""
        claims_by_age = np.bincount(self.now + 1 - self.reported)
        followed = np.cumsum(claims_by_age[::-1])[::-1][1:]  # claims that are at least 1, 2, ... periods old
        is_common = (self.activated < NEVER).sum(axis=1) >= FEWEST_REMAINING
        period = 2
        for activated in self.activated[is_common]:
            activations = np.bincount(activated[activated < NEVER], minlength=len(followed) + 1)[1:]
            cumulative_rate = np.cumsum(activations / followed)
            stable = int(np.searchsorted(cumulative_rate, STABLE_SHARE * cumulative_rate[-1])) + 1
            period = max(period, stable)
        return period

    def _closed_and_paying_from(self, period: int) -> int:
        """Count the closed claims that would show a remaining severity, were this period j*."""
        pays = self.paid(period, onwards=True).any(axis=0)
        return int(np.sum(self.seen(period) & ~self.files.is_open & pays))


def _default_months(book: Portfolio, span: float) -> int:
    """Choose the longest usual period that fits the book's span in days, rounded up to whole ticks of its clock."""
    month = book.calendar.days_per_year / 12
    longest = next((months for months in (12, 6, 3) if span >= FEWEST_PERIODS * months * month), 1)
    months_per_tick = max(round(book.clock.days_per_tick / month), 1)
    return -(-longest // months_per_tick) * months_per_tick


def _name_of(months: int) -> str:
    """Word a period of so many months."""
    names = {length: word for word, length in _MONTHS.items()}
    return names.get(months, f"{months} months")


def _on_ticks(book: Portfolio, ends: Floats, days: float, name: str) -> Floats:
    """Move the ends of periods of so many days onto the nearest dates on which the book shows payments."""
    clock = book.clock
    tick = clock.days_per_tick
    ticks_per_period = days / tick
    if clock.regular and abs(ticks_per_period - max(round(ticks_per_period), 1)) > TICK_TOLERANCE:
        raise InputError(
            f"{book.source.name} shows payments only every {tick:.0f} days, which does not divide a period of one "
            f"{name}.\nSet period to a multiple of that, in months, or leave it out."
        )
    nearest = clock.ends[clock.tick(ends - tick / 2)]
    return np.where(np.abs(nearest - ends) <= tick / 2, nearest, ends)


def _period_ends(files: Files, period: Period | None) -> tuple[str, Floats]:
    """Name the period, and list the ends of calendar periods from before the first report to far in the future."""
    book = files.book
    month = book.calendar.days_per_year / 12
    span = book.observed_until - files.report.min()

    def periods_from_now(days: float) -> Ints:
        return np.arange(-int(span / days) - 3, YEARS_AHEAD * 12 * month / days + 2, dtype=np.int64)

    if period is None:
        period = _default_months(book, span)
    if period == "week":
        name = "week"
        days = 7.0
        ends = book.observed_until + days * periods_from_now(days)
    else:
        months = _MONTHS[period] if isinstance(period, str) else period
        name = _name_of(months)
        days = months * month
        ends = book.calendar.add_months(book.observed_until, months * periods_from_now(days))
    if book.clock.days_per_tick > 1 and files.has_histories:
        ends = _on_ticks(book, ends, days, name)
    return name, ends


def by_period(files: Files, period: Period | None) -> Periods:
    """Place a book's reports, activations, payments and closings in periods.

    A coverage is active from its first row, even one with no amount.

    Args:
        files: The claims and their payments.
        period: The setting of that name.

    Returns:
        The book by development period.

    Raises:
        InputError: The book shows payments at intervals that do not divide the period.
    """
    book = files.book
    ledger = files.ledger
    name, ends = _period_ends(files, period)
    now = int(np.searchsorted(ends, book.observed_until - INSTANT))

    def calendar_period(times: Floats) -> Ints:
        return np.minimum(np.searchsorted(ends, times - INSTANT), now)

    reported = calendar_period(files.report)
    lasted = np.maximum(calendar_period(files.close) - reported + 1, 1)

    def development_period(claim: Ints, times: Floats) -> Ints:
        return np.clip(calendar_period(times) - reported[claim] + 1, 1, lasted[claim])

    paid_in = development_period(ledger.file, ledger.time)
    split = coverages(book)
    activated = np.full(files.paid.shape, NEVER if files.has_histories or split.one_per_claim else 1)
    np.minimum.at(activated, (ledger.coverage, ledger.file), paid_in)

    listings = book.tables.listings
    if len(listings):
        coverage = pd.Index(files.coverages).get_indexer(listings["coverage"].astype("str"))
        claim = listings["claim"].to_numpy()
        listed_in = development_period(claim, listings["time"].to_numpy())
        known = coverage >= 0
        np.minimum.at(activated, (coverage[known], claim[known]), listed_in[known])

    # A claim's only coverage is active from its report.
    if split.one_per_claim:
        activated[split.lead, np.arange(len(files))] = 1
    elif len(files.coverages) == 1:
        activated[0] = 1
    return Periods(
        files=files,
        name=name,
        ends=ends,
        now=now,
        reported=reported,
        lasted=lasted,
        activated=activated,
        paid_in=paid_in,
    )
