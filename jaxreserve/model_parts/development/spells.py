"""A book as spells: the waits between a claim's report, its payments, its closings and the valuation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool
from numpy.typing import ArrayLike

from jaxreserve.arrays import Floats, Ints, Tensor
from jaxreserve.errors import InputError, counted
from jaxreserve.model_parts.calendar.effects import CalendarEffects
from jaxreserve.model_parts.development.events import Events, gross_events, net_events, recovered_share
from jaxreserve.model_parts.development.history import NO_PAYMENT, PAY_AND_CLOSE, PAY_AND_OPEN, History
from jaxreserve.model_parts.development.restatement import Restatement
from jaxreserve.portfolio.clock import Clock
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.portfolio.portfolio import Portfolio, require_book

CENSORED = -1  # in place of a risk, for a spell that the valuation ended
MATERIAL_RECOVERIES = 0.02  # the share of payments from which recoveries earn a warning
_LIMIT_TOLERANCE = 1e-9  # relative: a total this near its limit is at it, but for rounding


@dataclass(frozen=True)
class Spells:
    """Waits for a claim's next event, in order of claim and then of time.

    Attributes:
        claim: The row of the book.
        history: The claim's state as the spell began.
        wait: The whole ticks that passed without an event.
        risk: The kind of event that ended the spell, or ``CENSORED`` (-1) if the valuation did.
        amount: What that event paid, in the model's unit of money; otherwise 0.
        spent: The same in the money of its day.
        entry: The ticks of the wait that had passed before the spell came into view, or None if all are seen whole.
    """

    claim: Ints
    history: History
    wait: Ints
    risk: Ints
    amount: Floats
    spent: Floats
    entry: Ints | None = None

    def where(self, keep: Bool[Tensor, "spells"] | Ints) -> "Spells":
        """Select spells, by a mask or by their numbers."""
        return Spells(
            claim=self.claim[keep],
            history=self.history.at(keep),
            wait=self.wait[keep],
            risk=self.risk[keep],
            amount=self.amount[keep],
            spent=self.spent[keep],
            entry=None if self.entry is None else self.entry[keep],
        )


@dataclass(frozen=True)
class Development:
    """How a book's claims have developed up to the valuation.

    Attributes:
        clock: The book's ticks.
        money: The unit of all amounts here: the median payment, in the book's money.
        restatement: How the past was brought to today's prices and pace.
        spells: The waits that show how claims develop.
        current: Each claim's state at the valuation.
        undated: By claim, what an open claim of a claim list has paid at times unknown; otherwise 0.
        limit: The most that each claim can pay, or infinity.
        warnings: Sentences for the user.
    """

    clock: Clock
    money: float
    restatement: Restatement
    spells: Spells
    current: History
    undated: Floats
    limit: Floats
    warnings: list[str]

    @cached_property
    def waited(self) -> Ints:
        """By claim, the ticks that have passed since its last event."""
        return self.clock.now + 1 - np.asarray(self.current.start)


def require_histories(book: Portfolio) -> None:
    """Refuse a book that cannot show how claims develop.

    Raises:
        InputError: It is a triangle, has a single evaluation, or has no closed claim or no payment.
    """
    require_book(book)
    name = book.source.name
    date = book.valuation_date
    if book.source.layout == "triangle":
        raise InputError(f"{name} is a triangle, and this model needs claims. Choose mack or odp.")
    if book.evaluations is not None and len(book.evaluations) < 2:
        raise InputError(
            f"{name} has one evaluation by {date}, which shows no development.\n"
            'Choose a later valuation date, or read one evaluation with data.layout = "claim-list".'
        )
    paid = book.paid[~book.is_open] if book.source.layout == "claim-list" else book.paid
    any_closed = book.tables.statuses["closed"].any()
    if not any_closed or not (paid > 0).any():
        missing = "payment" if any_closed else "closed claim"
        raise InputError(
            f"{name} has no {missing} by {date}, so nothing shows what claims cost.\n"
            "Choose a later valuation date, or check how the columns were read with jaxreserve check."
        )


def develop(
    book: Portfolio,
    limit: float | None = None,
    effects: CalendarEffects | None = None,
    reporting_speed: Floats | float = 1.0,
) -> Development:
    """Turn a book into spells.

    Args:
        book: The claims, as they were known at the valuation.
        limit: The most that any claim can pay, in the book's money. It holds beside any limit that the book gives.
        effects: The prices and the pace to take out of the past, if any.
        reporting_speed: By claim, the factor that restates its reporting delay at today's speed.

    Returns:
        The spells to fit, and the state from which each claim goes on.

    Raises:
        InputError: The book cannot show how claims develop.
    """
    require_histories(book)
    warnings = _layout_warnings(book)
    events = gross_events(book)
    warnings += _recovery_warnings(events)
    restatement = Restatement.of(book, effects or CalendarEffects())
    events = restatement.events(net_events(events))
    money = float(np.median(events.amount[events.amount > 0]))
    events = events._replace(amount=events.amount / money, spent=events.spent / money)

    spells = _spells(book, events, restatement, reporting_speed)
    current = spells.history.at(spells.risk == CENSORED)
    if book.evaluations is not None:
        # A loss run shows nothing of a claim before its first evaluation but the total.
        first_seen = restatement.tick(spells.claim, book.clock.tick(book.evaluations[0]))
        spells = spells.where(spells.history.start >= first_seen)

    # A claim that has exhausted its limit cannot pay, and says nothing about those that can.
    limits = np.minimum(book.tables.claims["limit"].to_numpy(), limit or np.inf) / money
    exhausted = spells.history.spent >= limits[spells.claim] * (1 - _LIMIT_TOLERANCE)
    if exhausted.any():
        spells = spells.where(~exhausted)

    undated = _undated(book) / money
    warnings += _paid_warnings(book.paid / money, undated, limits)
    return Development(
        clock=book.clock,
        money=money,
        restatement=restatement,
        spells=spells,
        current=current,
        undated=undated,
        limit=limits,
        warnings=warnings,
    )


def _spells(book: Portfolio, events: Events, restatement: Restatement, reporting_speed: Floats | float) -> Spells:
    """Cut every claim's time since its report at its events. Its last spell is censored."""
    # A claim with n events has n + 1 spells; event e ends spell e + claim[e], and begins the next.
    spell_counts = np.bincount(events.claim, minlength=len(book)) + 1
    claim = np.repeat(np.arange(len(book), dtype=np.int32), spell_counts)
    ended = np.arange(len(events.claim)) + events.claim
    report = np.minimum(book.clock.tick(book.tables.claims["report"]), book.clock.now)
    history = _histories(book, events, restatement.tick(slice(None), report), claim, begun=ended + 1)
    speed = np.broadcast_to(reporting_speed, len(book))[claim]
    history = history._replace(report_delay=np.round(history.report_delay * speed).astype(np.float32))

    end = np.full(len(claim), book.clock.now + 1, np.int32)
    end[ended] = events.tick
    amount = np.zeros(len(claim))
    amount[ended] = events.amount
    spent = np.zeros(len(claim))
    spent[ended] = events.spent
    risk = np.full(len(claim), CENSORED, np.int8)
    risk_if_paid = np.where(events.closed, PAY_AND_CLOSE, PAY_AND_OPEN)
    risk[ended] = np.where(events.amount == 0, NO_PAYMENT, risk_if_paid)
    wait = end - np.asarray(history.start)
    return Spells(claim=claim, history=history, wait=wait, risk=risk, amount=amount, spent=spent)


def _histories(book: Portfolio, events: Events, report: Ints, claim: Ints, begun: Ints) -> History:
    """Find each spell's first state, from claims' reports, spells' claims and the spell that each event begins."""
    claims = book.tables.claims
    report_delay = np.round(claims["report"] - claims["occurrence"]).to_numpy(np.float32)

    def by_spell(after_event: np.ndarray, at_report: ArrayLike) -> np.ndarray:
        """Merge a value for each claim's first spell with the values that its events leave."""
        initial = np.broadcast_to(np.asarray(at_report, after_event.dtype), len(book))
        values = initial[claim]
        values[begun] = after_event
        return values

    pays = events.amount > 0
    payments = {"paid": events.amount, "count": pays.astype(np.int32), "last": np.where(pays, events.amount, np.nan)}
    by_claim = pd.DataFrame(payments).assign(spent=events.spent).groupby(events.claim)
    count = by_spell(by_claim["count"].cumsum().to_numpy(np.int32), at_report=0)
    paid = by_spell(by_claim["paid"].cumsum().to_numpy(), at_report=0.0)
    last = by_spell(by_claim["last"].ffill().fillna(0.0).to_numpy(), at_report=0.0)
    return History(
        closed=by_spell(events.closed, at_report=False),
        count=count,
        paid=paid,
        last=last,
        start=by_spell(events.tick + 1, at_report=report),
        report=report[claim],
        report_delay=report_delay[claim],
        spent=by_spell(by_claim["spent"].cumsum().to_numpy(), at_report=0.0),
    )


def _undated(book: Portfolio) -> Floats:
    """Return what each claim has paid outside its events, which only an open claim of a claim list has."""
    if book.source.layout != "claim-list":
        return np.zeros(len(book))
    return np.where(book.is_open, np.maximum(book.paid, 0), 0.0)


def _layout_warnings(book: Portfolio) -> list[str]:
    """Warn of evaluations and coverages that spells cannot represent."""
    warnings = []
    if not book.clock.regular:
        warnings.append(
            f"Evaluations are unevenly spaced, and are fitted as if {book.clock.days_per_tick:.0f} days apart. "
            "That can bias the reserve: compare it with one at an evaluation that is in step with the earlier ones."
        )
    split = coverages(book)
    if len(split.names) > 1 and not split.one_per_claim:
        warnings.append(
            "Claims have several coverages, or none until they pay, so coverage is not a factor. "
            "Future payments are divided among coverages as past ones were."
        )
    return warnings


def _recovery_warnings(gross: Events) -> list[str]:
    """Warn of material recoveries."""
    recovered = recovered_share(gross.amount)
    if recovered > MATERIAL_RECOVERIES:
        return [
            f"Recoveries are {recovered:.0%} of payments. They are set against earlier payments; recoveries still "
            "to come on what is already paid are not predicted."
        ]
    return []


def _paid_warnings(paid: Floats, undated: Floats, limits: Floats) -> list[str]:
    """Warn of amounts paid that have no dates, or that pass their limits. All are by claim."""
    warnings = []
    if undated.any():
        warnings.append(
            "A claim list has no payment dates. Each open claim's total is drawn above what it has paid, which "
            "overstates the reserve where claims pay gradually."
        )
    exceeded = int((paid > limits * (1 + _LIMIT_TOLERANCE)).sum())
    if exceeded:
        warnings.append(f"The limit is already exceeded on {counted(exceeded, 'claim')}, which will pay nothing more.")
    return warnings
