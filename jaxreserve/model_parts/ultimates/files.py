"""A book as files, one for each claim or claimant: what each coverage has paid, and how long the file has run."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.errors import InputError, counted, some
from jaxreserve.model_parts.development.events import recovered_share
from jaxreserve.model_parts.development.spells import MATERIAL_RECOVERIES, require_histories
from jaxreserve.model_parts.ultimates.claimants import Division, claim_files, claimant_files
from jaxreserve.model_parts.ultimates.prices import PriceHistory
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.records import stored_as
from jaxreserve.seeds import Fixed

MOST_COVERAGES = 12
DUST = 1e-9  # of the unit of money: what is left of a payment that a recovery cancels
SAME_TIME = 1e-6  # days: two times that are closer differ only by rounding
MOMENT = 1e-3  # days: enough to put one time after another, and too little to change its date
HALF_DAY = 0.5  # a payment or a closing is taken at the middle of its day, and the valuation at the end of its


class Ledger(NamedTuple):
    """Payments and recoveries, a row for each.

    Attributes:
        file: The file that paid.
        coverage: The coverage's number.
        time: When, in days.
        amount: How much, in the files' unit of money and at today's prices. A recovery is negative.
    """

    file: Ints
    coverage: Ints
    time: Floats
    amount: Floats

    def where(self, keep: Bools) -> "Ledger":
        """Select the rows that a mask keeps."""
        return Ledger._make(values[keep] for values in self)


@stored_as("units")
class Units(NamedTuple):
    """What a later view of a book must share with the view that was fitted.

    Attributes:
        coverages: The coverages' names, in order.
        money: The unit of amounts, in the book's money.
    """

    coverages: tuple[str, ...]
    money: float


@dataclass(frozen=True)
class Files:
    """A book's files, in order of their claims. Arrays are by file, and times are in days.

    Attributes:
        book: The book that they were read from.
        coverages: The coverages' names.
        money: The unit of all amounts here, in the book's money: the median total of the claims that have paid.
        claim: The file's row of the book.
        covariates: The book's covariates, with ``occurrence_time`` and, where there are report dates, ``report_delay``.
        report: When the file was reported.
        close: Its last closing, or infinity if it is open.
        start: The report, placed within its period if dates stand for periods.
        life: The days from the start to the closing or, if the file is open, to the valuation.
        ledger: What the files have paid.
        history: The estimated prices, by which the ledger is restated, and the strength of case reserves; or None.
    """

    book: Portfolio
    coverages: tuple[str, ...]
    money: float
    claim: NDArray[np.intp]
    covariates: pd.DataFrame
    report: Floats
    close: Floats
    start: Floats
    life: Floats
    ledger: Ledger
    history: PriceHistory | None = None

    def __len__(self) -> int:
        return len(self.claim)

    @property
    def is_open(self) -> Bools:
        """Whether each file is open at the valuation."""
        return np.isinf(self.close)

    @property
    def has_histories(self) -> bool:
        """Whether payments have dates, which in a claim list they do not."""
        return self.book.source.layout != "claim-list"

    @cached_property
    def paid(self) -> Floats:
        """The totals so far, as (coverages, files): net of recoveries, and never below zero."""
        shape = (len(self.coverages), len(self))
        cell = self.ledger.coverage * len(self) + self.ledger.file
        net = np.bincount(cell, self.ledger.amount, np.prod(shape)).reshape(shape)
        return np.where(net > DUST, net, 0.0)

    @cached_property
    def life_bounds(self) -> tuple[Floats, Floats]:
        """The least and the most that each ``life`` may be. They differ if a closing is known only to a period."""
        closed = ~self.is_open
        close = self.close[closed]
        start = self.start[closed]
        room = _room_in_periods(self.book, close, start)
        shortest = self.life.copy()
        longest = self.life.copy()
        longest[closed] = np.maximum(close - start, 0) + HALF_DAY
        shortest[closed] = longest[closed] - room
        return shortest, longest

    def prices(self, days: Floats) -> Floats:
        """Return the level of prices on these days over today's, which is 1 where it is not estimated."""
        return np.ones(np.shape(days)) if self.history is None else self.history.prices(days)

    def strength(self, days: Floats) -> Floats:
        """Return the strength of case reserves on these days over today's, which is 1 where it is not estimated."""
        return np.ones(np.shape(days)) if self.history is None else self.history.strength(days)

    def subset(self, keep: Bools) -> "Files":
        """Select the files that a mask keeps, with their payments. The book stays whole."""
        ledger = self.ledger.where(keep[self.ledger.file])
        new_number = np.cumsum(keep) - 1
        ledger = ledger._replace(file=new_number[ledger.file])
        covariates = self.covariates[keep].reset_index(drop=True)
        return replace(
            self,
            claim=self.claim[keep],
            covariates=covariates,
            report=self.report[keep],
            close=self.close[keep],
            start=self.start[keep],
            life=self.life[keep],
            ledger=ledger,
        )

    def since(self, time: Floats) -> "Files":
        """Show the files as if each had been reported just after its ``time``, with only what it paid from then on."""
        start = time + 1
        life = np.maximum(self.start + self.life - start, HALF_DAY)
        is_later = self.ledger.time > time[self.ledger.file] + SAME_TIME
        return replace(self, report=time + MOMENT, start=start, life=life, ledger=self.ledger.where(is_later))

    def warnings(self) -> list[str]:
        """Warn of material recoveries, which these models do not predict."""
        recovered = recovered_share(self.ledger.amount)
        if recovered > MATERIAL_RECOVERIES:
            return [
                f"Recoveries are {recovered:.0%} of payments. Ultimates are net of them, but no open claim is "
                "predicted to end below what it has paid."
            ]
        return []


def require_files(book: Portfolio) -> None:
    """Refuse a book to which no model of ultimates can be fitted.

    Raises:
        InputError: It cannot show how claims develop, has no closed claim that paid, or has too many coverages.
    """
    require_histories(book)
    if not (book.paid[~book.is_open] > 0).any():
        raise InputError(
            f"{book.source.name} has no closed claim that paid by {book.valuation_date}, so nothing shows what claims "
            "cost.\nChoose a later valuation date."
        )
    count = len(coverages(book).names)
    if count > MOST_COVERAGES:
        raise InputError(
            f"{book.source.name} has {count} coverages, and this model takes up to {MOST_COVERAGES}.\n"
            "Group them, or choose point-process."
        )


def _room_in_periods(book: Portfolio, times: Floats, earliest: Floats | float) -> Floats:
    """Count the days by which each date may have been earlier. The arguments are those of ``within_periods``."""
    clock = book.clock
    tick = np.clip(clock.tick(times), 1, None)
    at_period_end = np.abs(clock.ends[tick] - times) < SAME_TIME
    if clock.days_per_tick <= 1 or 2 * at_period_end.sum() <= len(times):
        return np.zeros(len(times))
    soonest = np.maximum(clock.ends[tick - 1], earliest)
    return at_period_end * (times - np.minimum(soonest, times))


def within_periods(book: Portfolio, times: Floats, earliest: Floats | float, stream: Fixed) -> Floats:
    """Place each date that stands for a month, or for the span between two evaluations, at random within it.

    Args:
        book: The book whose clock has the periods.
        times: Dates in days. They are taken to stand for periods if more than half of them are at a period's end.
        earliest: For each, a time before which it cannot have been.
        stream: The random numbers to use, which are the same for every seed.

    Returns:
        The times, with those at a period's end moved back.
    """
    return times - _room_in_periods(book, times, earliest) * stream.generator().random(len(times))


def _with_built_in_covariates(book: Portfolio, division: Division) -> pd.DataFrame:
    """Add the occurrence in years and the log of 1 plus the days to report, unless the book has those names."""
    occurrence = book.tables.claims["occurrence"].to_numpy()[division.claim]
    built_in = {"occurrence_time": occurrence / book.calendar.days_per_year}
    if book.source.has_report_dates:
        delay = np.round(np.maximum(division.report - occurrence, 0))
        built_in["report_delay"] = np.log1p(delay)
    added = {name: values for name, values in built_in.items() if name not in division.covariates}
    return division.covariates.assign(**added)


def _ledger(book: Portfolio, file_of_payment: Ints, units: Files | Units) -> Ledger:
    """Read the book's payments in these units, and refuse any under another coverage."""
    payments = book.tables.payments
    labels = payments["coverage"].cat
    coverage = pd.Index(units.coverages).get_indexer(labels.categories)[labels.codes]
    amount = payments["amount"].to_numpy()
    unseen = (coverage < 0) & (amount != 0)
    if unseen.any():
        names = list(payments["coverage"][unseen].unique())
        raise InputError(
            f"{book.source.name} has {counted(int(unseen.sum()), 'payment')} under a coverage that the fit has not "
            f"seen ({some(names)}). Fit the model again."
        )
    time = payments["time"].to_numpy()
    ledger = Ledger(file=file_of_payment.astype(np.intp), coverage=coverage, time=time, amount=amount / units.money)
    return ledger.where(coverage >= 0)


def _at_todays_prices(book: Portfolio, ledger: Ledger, coverages: int, history: PriceHistory) -> Ledger:
    """Restate each payment by the prices of its period, and each recovery as the payments that it undoes.

    At the prices of its own day, a recovery of all that was paid would leave something over.
    """
    prices = history.prices(ledger.time - (book.clock.days_per_tick - 1) / 2)
    cell = ledger.file * coverages + ledger.coverage
    payments = np.maximum(ledger.amount, 0)
    nominal = np.bincount(cell, payments)[cell]
    restated = np.bincount(cell, payments / prices)[cell]
    undoes_payments = (ledger.amount < 0) & (restated > 0)
    prices = np.divide(nominal, restated, out=prices, where=undoes_payments)
    return ledger._replace(amount=ledger.amount / prices)


def _lives(book: Portfolio, start: Floats, close: Floats) -> Floats:
    """Count the days from each start to the middle of the closing's day, or else to the end of the valuation's."""
    life = np.maximum(book.observed_until - start, 0) + 1
    closed = np.isfinite(close)
    end = within_periods(book, close[closed], start[closed], Fixed.CLOSING_DATES)
    life[closed] = np.maximum(end - start[closed], 0) + HALF_DAY
    return life


def read_files(
    book: Portfolio, by_claimant: bool = False, like: Files | Units | None = None, history: PriceHistory | None = None
) -> Files:
    """Read a book as files.

    Args:
        book: The claims, as they were known at the valuation.
        by_claimant: Make a file of each claimant, where the book has them, and not of each claim.
        like: An earlier view, whose coverages and unit of money are kept.
        history: The prices by which to restate payments. By default they are those of ``like``, if it has any.

    Returns:
        The files, in order of their claims.

    Raises:
        InputError: The book has a payment under a coverage that ``like`` lacks.
    """
    has_claimants = len(book.tables.claimants) > 0
    division = claimant_files(book) if by_claimant and has_claimants else claim_files(book)
    units = like
    if units is None:
        median_total = float(np.median(book.paid[book.paid > 0]))
        units = Units(coverages(book).names, median_total)
    covariates = _with_built_in_covariates(book, division)
    ledger = _ledger(book, division.file_of_payment, units)
    if history is None and isinstance(like, Files):
        history = like.history
    if history is not None:
        ledger = _at_todays_prices(book, ledger, len(units.coverages), history)
    start = within_periods(book, division.report, -np.inf, Fixed.REPORT_DATES)
    return Files(
        book=book,
        coverages=units.coverages,
        money=units.money,
        claim=division.claim,
        covariates=covariates,
        report=division.report,
        close=division.close,
        start=start,
        life=_lives(book, start, division.close),
        ledger=ledger,
        history=history,
    )


def default_terms(files: Files) -> list[str]:
    """Name every covariate of the book, with coverage where each claim has one, and the reporting delay."""
    return [name for name in files.covariates if name != "occurrence_time" or name in files.book.tables.covariates]
