"""A book as spells: the waits between a claim's report, its payments, its closings and the valuation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError, counted
from jaxreserve.fitting.fit import require_book
from jaxreserve.model_parts.development.history import NO_PAYMENT, PAY_AND_CLOSE, PAY_AND_OPEN, History
from jaxreserve.portfolio.clock import Clock
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.portfolio.portfolio import Portfolio

MATERIAL_RECOVERIES = 0.02


@dataclass(frozen=True)
class Spells:
    claim: NDArray[np.int32]
    history: History  # as each spell began
    wait: NDArray[np.int32]  # whole ticks without an event
    risk: NDArray[np.int8]  # of the event that ended it, or -1 if the valuation did
    amount: Floats

    def where(self, keep: NDArray[np.bool_]) -> "Spells":
        return Spells(self.claim[keep], self.history.at(keep), self.wait[keep], self.risk[keep], self.amount[keep])


@dataclass(frozen=True)
class Development:
    clock: Clock
    money: float  # the unit of amounts
    spells: Spells
    current: History  # by claim, at the valuation
    undated: Floats  # by claim: what an open claim of a claim list has paid, at times unknown
    limit: Floats  # by claim
    warnings: list[str]

    @cached_property
    def waited(self) -> NDArray[np.int32]:
        """By claim, the ticks that have passed since its last event."""
        return self.clock.now + 1 - self.current.start


def require_histories(book: Portfolio) -> None:
    """Refuse a book that cannot show how claims develop."""
    require_book(book)
    name, date = book.source.name, book.valuation_date
    if book.source.layout == "triangle":
        raise InputError(f"{name} is a triangle, and this model needs claims. Choose mack or odp.")
    if book.evaluations is not None and len(book.evaluations) < 2:
        raise InputError(
            f"{name} has one evaluation by {date}, which shows no development.\n"
            'Choose a later valuation date, or read one evaluation with data.layout = "claim-list".'
        )
    paid = book.paid[~book.is_open] if book.source.layout == "claim-list" else book.paid
    if not (closed := book.tables.statuses["closed"].any()) or not (paid > 0).any():
        raise InputError(
            f"{name} has no {'payment' if closed else 'closed claim'} by {date}, so nothing shows what claims cost.\n"
            "Choose a later valuation date, or check how the columns were read with jaxreserve check."
        )


def _clock(book: Portfolio, warnings: list[str]) -> Clock:
    if not book.clock.regular:
        warnings.append(
            f"Evaluations are unevenly spaced, and are fitted as if {book.clock.days_per_tick:.0f} days apart. "
            "That can bias the reserve: compare it with one at an evaluation that is in step with the earlier ones."
        )
    return book.clock


def net_of_recoveries(claim: NDArray[np.integer], amount: Floats) -> Floats:
    """Set each negative amount against the claim's latest earlier payments; any excess against the next."""
    rows = np.flatnonzero(np.isin(claim, claim[amount < 0]))
    running = pd.Series(amount[rows]).groupby(claim[rows]).cumsum()
    kept = running[::-1].groupby(claim[rows][::-1]).cummin()[::-1].clip(lower=0)
    netted = amount.copy()
    netted[rows] = kept - kept.groupby(claim[rows]).shift(fill_value=0.0)
    return netted


def _events(book: Portfolio, clock: Clock) -> tuple[NDArray[np.int32], NDArray[np.int32], Floats, NDArray[np.bool_]]:
    """For each claim and tick in which anything happened: the amount paid, and whether it ended closed."""
    payments, statuses = book.tables.payments, book.tables.statuses
    if book.source.layout == "claim-list":
        statuses = statuses[~statuses["claim"].duplicated(keep="last") & statuses["closed"]]
        payments = statuses.assign(amount=book.paid[statuses["claim"]])
    known, span = clock.tick(book.tables.claims["known"]), len(clock.ends)

    def keys(table: pd.DataFrame) -> NDArray[np.int64]:
        claim = table["claim"].to_numpy(np.int64)
        return claim * span + np.clip(clock.tick(table["time"]), known[claim], clock.now)

    paying, changing = keys(payments), keys(statuses)
    key = np.sort(np.append(paying, changing), kind="stable")
    key = key[np.diff(key, prepend=-1) != 0]
    amount = np.bincount(np.searchsorted(key, paying), payments["amount"], len(key)).astype(float)
    latest = np.searchsorted(changing, key, "right") - 1
    closed = np.append(statuses["closed"], False)[latest] & (np.append(changing, -1)[latest] // span == key // span)
    return (key // span).astype(np.int32), (key % span).astype(np.int32), amount, closed.astype(bool)


def develop(book: Portfolio, limit: float | None = None) -> Development:
    """``limit`` holds for every claim, beside any that the book gives it."""
    require_histories(book)
    warnings: list[str] = []
    clock, claims = _clock(book, warnings), book.tables.claims
    split = coverages(book)
    if len(split.names) > 1 and not split.one_per_claim:
        warnings.append(
            "Claims have several coverages, or none until they pay, so coverage is not a factor. "
            "Future payments are divided among coverages as past ones were."
        )
    claim, tick, gross, closed = _events(book, clock)
    amount = net_of_recoveries(claim, gross)
    recovered = -gross[gross < 0].sum() / gross[gross > 0].sum()
    if recovered > MATERIAL_RECOVERIES:
        warnings.append(
            f"Recoveries are {recovered:.0%} of payments. They are set against earlier payments; recoveries still "
            "to come on what is already paid are not predicted."
        )
    # A payment that a recovery cancels can leave rounding dust behind.
    amount[amount < 1e-10 * np.bincount(claim, np.abs(gross))[claim]] = 0.0
    money = float(np.median(amount[amount > 0]))
    real = (amount > 0) | (closed != (np.roll(closed, 1) & (np.diff(claim, prepend=-1) == 0)))
    claim, tick, amount, closed = claim[real], tick[real], amount[real] / money, closed[real]

    # A claim with n events has n + 1 spells; event e ends spell e + claim[e], and begins the next.
    owner = np.repeat(np.arange(len(book), dtype=np.int32), np.bincount(claim, minlength=len(book)) + 1)
    ended = np.arange(len(claim)) + claim
    report = np.minimum(clock.tick(claims["report"]), clock.now)

    def after_events(values: NDArray, at_report: NDArray | float) -> NDArray:
        spread = np.broadcast_to(np.asarray(at_report, values.dtype), len(book))[owner]
        spread[ended + 1] = values
        return spread

    by_claim = pd.DataFrame(
        {"paid": amount, "count": (amount > 0).astype(np.int32), "last": np.where(amount > 0, amount, np.nan)}
    ).groupby(claim)
    history = History(
        closed=after_events(closed, False),
        count=after_events(by_claim["count"].cumsum().to_numpy(np.int32), 0),
        paid=after_events(by_claim["paid"].cumsum().to_numpy(), 0.0),
        last=after_events(by_claim["last"].ffill().fillna(0.0).to_numpy(), 0.0),
        start=after_events(tick + 1, report),
        report=report[owner],
        report_delay=np.round(claims["report"] - claims["occurrence"]).to_numpy(np.float32)[owner],
    )
    end, risk, paid = (
        np.full(len(owner), clock.now + 1, np.int32),
        np.full(len(owner), -1, np.int8),
        np.zeros(len(owner)),
    )
    end[ended], paid[ended] = tick, amount
    risk[ended] = np.where(amount == 0, NO_PAYMENT, np.where(closed, PAY_AND_CLOSE, PAY_AND_OPEN))
    current = history.at(risk < 0)

    # A loss run shows nothing of a claim before its first evaluation but the total.
    spells = Spells(owner, history, end - history.start, risk, paid)
    if book.evaluations is not None:
        spells = spells.where(history.start >= clock.tick(book.evaluations[0]))
    undated = np.maximum(book.paid, 0) / money * (book.is_open & (book.source.layout == "claim-list"))
    if undated.any():
        warnings.append(
            "A claim list has no payment dates. Each open claim's total is drawn above what it has paid, which "
            "overstates the reserve where claims pay gradually."
        )
    limits = np.minimum(claims["limit"].to_numpy(), limit or np.inf) / money
    if over := int((book.paid / money > limits * (1 + 1e-9)).sum()):
        warnings.append(f"The limit is already exceeded on {counted(over, 'claim')}, which will pay nothing more.")
    # A claim that has exhausted its limit cannot pay, and says nothing about those that can.
    if (spent := spells.history.paid >= limits[spells.claim] * (1 - 1e-9)).any():
        spells = spells.where(~spent)
    return Development(clock, money, spells, current, undated, limits, warnings)
