"""A book by development period: which coverages were active, what each paid, and whether the claim closed.

Periods are calendar periods that end on the valuation date. So none is unfinished, wherever in a year that falls.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError
from jaxreserve.model_parts.ultimates.files import DUST, Files
from jaxreserve.models.activation.settings import Period
from jaxreserve.portfolio.clock import YEARS_AHEAD
from jaxreserve.portfolio.covariates import coverages

NEVER = 10**6
STABLE_SHARE = 0.95  # of each coverage's activations, by j*
FEWEST_REMAINING = 50  # closed claims that reached j* and paid from then on
_MONTHS = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}


@dataclass(frozen=True)
class Periods:
    """Calendar period ``k`` runs from just after ``ends[k - 1]`` to ``ends[k]``. Development periods count from 1."""

    files: Files
    name: str
    ends: Floats
    now: int  # the calendar period that ends at the valuation
    reported: NDArray[np.intp]  # by claim: its calendar period
    lasted: NDArray[np.intp]  # the development period of its closing or, if open, of the valuation
    activated: NDArray[np.intp]  # (coverages, claims): the development period, or NEVER
    paid_in: NDArray[np.intp]  # by payment. One after the closing belongs to the closing's period.

    def active(self, period: int) -> NDArray[np.bool_]:
        return self.activated <= period

    def _net(self, among: NDArray[np.bool_]) -> Floats:
        ledger, shape = self.files.ledger.where(among), self.activated.shape
        net = np.bincount(ledger.coverage * shape[1] + ledger.file, ledger.amount, np.prod(shape))
        return net.reshape(shape).astype(float)

    def paid(self, period: int, onwards: bool = False) -> Floats:
        """Net of the period's recoveries and of those that later payments do not cover, and never below zero."""
        net = self._net(self.paid_in >= period if onwards else self.paid_in == period)
        if not onwards and (self.files.ledger.amount < 0).any():
            net += np.minimum(self._net(self.paid_in > period), 0)
        return np.where(net > DUST, net, 0.0)

    def start_of(self, period: int) -> Floats:
        return self.ends[np.minimum(self.reported + period - 2, len(self.ends) - 1)]

    def seen(self, period: int) -> NDArray[np.bool_]:
        """Claims that were open at the period's start, and whose payments in it are known apart from earlier ones."""
        evaluations = self.files.book.evaluations
        if evaluations is None:
            return self.lasted >= period
        shown = self.start_of(period + (period == 1)) >= evaluations[0] - 1e-6
        return (self.lasted >= period) & shown

    def seen_from(self, period: int) -> NDArray[np.bool_]:
        """Those whose payments from the period's start on are known, in total."""
        return self.seen(period) | (period == 1)

    @cached_property
    def first_payment(self) -> NDArray[np.intp]:
        ledger, first = self.files.ledger, np.full(self.activated.shape, NEVER)
        paying = ledger.amount > 0
        np.minimum.at(first, (ledger.coverage[paying], ledger.file[paying]), self.paid_in[paying])
        return first

    def default_stabilisation(self) -> int:
        """The first period by which nearly all activations have happened, while enough claims reach it to fit."""
        if not self.files.has_histories:
            return 1
        followed = np.cumsum(np.bincount(self.now + 1 - self.reported)[::-1])[::-1][1:]  # claims that are this old
        period, closed = 2, ~self.files.is_open
        for own in self.activated[(self.activated < NEVER).sum(axis=1) >= FEWEST_REMAINING]:
            rates = np.cumsum(np.bincount(own[own < NEVER], minlength=len(followed) + 1)[1:] / followed)
            period = max(period, int(np.searchsorted(rates, STABLE_SHARE * rates[-1])) + 1)
        while (
            period > 1 and np.sum(self.seen(period) & closed & self.paid(period, True).any(axis=0)) < FEWEST_REMAINING
        ):
            period -= 1
        return period


def _period_ends(files: Files, period: Period | None) -> tuple[str, Floats]:
    book, clock = files.book, files.book.clock
    until, month = book.observed_until, book.calendar.days_per_year / 12
    span, tick = until - files.report.min(), clock.days_per_tick
    if period is None:
        wish = next((months for months in (12, 6, 3) if span >= 2.5 * months * month), 1)
        step = max(round(tick / month), 1)
        period = -(-wish // step) * step
    months = None if period == "week" else _MONTHS.get(str(period)) or int(period)
    days = months * month if months else 7.0
    steps = np.arange(-int(span / days) - 3, YEARS_AHEAD * 12 * month / days + 2, dtype=np.int64)
    ends = book.calendar.add_months(until, months * steps) if months else until + days * steps
    name = next(
        (word for word, length in _MONTHS.items() if length == months), f"{months} months" if months else "week"
    )
    if tick > 1 and files.has_histories:
        if clock.regular and abs(days / tick - max(round(days / tick), 1)) > 0.1:
            raise InputError(
                f"{book.source.name} shows payments only every {tick:.0f} days, which does not divide a period of one "
                f"{name}.\nSet period to a multiple of that, in months, or leave it out."
            )
        nearest = clock.ends[clock.tick(ends - tick / 2)]
        ends = np.where(np.abs(nearest - ends) <= tick / 2, nearest, ends)
    return name, ends


def by_period(files: Files, period: Period | None) -> Periods:
    (name, ends), book, ledger = _period_ends(files, period), files.book, files.ledger
    now = int(np.searchsorted(ends, book.observed_until - 1e-6))

    def calendar_period(times: Floats) -> NDArray[np.intp]:
        return np.minimum(np.searchsorted(ends, times - 1e-6), now)

    reported = calendar_period(files.report)
    lasted = np.maximum(calendar_period(files.close) - reported + 1, 1)

    def development(claim: NDArray[np.integer], times: Floats) -> NDArray[np.intp]:
        return np.clip(calendar_period(times) - reported[claim] + 1, 1, lasted[claim])

    paid_in, split = development(ledger.file, ledger.time), coverages(book)
    activated = np.full(files.paid.shape, NEVER if files.has_histories or split.one_per_claim else 1)
    np.minimum.at(activated, (ledger.coverage, ledger.file), paid_in)
    if len(listings := book.tables.listings):
        coverage, claim = (
            pd.Index(files.coverages).get_indexer(listings["coverage"].astype("str")),
            listings["claim"].to_numpy(),
        )
        known = coverage >= 0
        np.minimum.at(
            activated, (coverage[known], claim[known]), development(claim, listings["time"].to_numpy())[known]
        )
    if split.one_per_claim or len(files.coverages) == 1:
        activated[split.lead * split.one_per_claim, np.arange(len(files))] = 1
    return Periods(files, name, ends, now, reported, lasted, activated, paid_in)
