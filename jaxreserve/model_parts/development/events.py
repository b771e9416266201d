"""A book's payments and changes of status, merged into at most one event for each claim and tick."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.portfolio.portfolio import Portfolio

_ROUNDING_DUST = 1e-10  # of a claim's gross amounts: what can be left of a payment that a recovery cancels


class Events(NamedTuple):
    """What happened to claims, in order of claim and then of time.

    Attributes:
        claim: The row of the book.
        tick: When it happened.
        amount: The total paid in that tick, at the prices that the model is fitted in.
        spent: The same in the money of its day, to which limits apply.
        closed: Whether the claim was closed at the tick's end.
    """

    claim: Ints
    tick: Ints
    amount: Floats
    spent: Floats
    closed: Bools


def recovered_share(amount: Floats) -> float:
    """Return the total of the negative amounts, as a share of the total of the positive ones."""
    recoveries = -amount[amount < 0].sum()
    return recoveries / amount[amount > 0].sum()


def net_of_recoveries(claim: Ints, amount: Floats) -> Floats:
    """Set each negative amount against the claim's latest earlier payments, and any excess against its next ones.

    Args:
        claim: Each amount's claim.
        amount: Payments and recoveries, in order of time within each claim.

    Returns:
        An amount for each row, of which none is negative.
    """
    rows = np.flatnonzero(np.isin(claim, claim[amount < 0]))
    owner = claim[rows]
    running = pd.Series(amount[rows]).groupby(owner).cumsum()

    # What stays paid of a running total is the least that it ever is from then on.
    backwards = running[::-1].groupby(owner[::-1]).cummin()
    stays_paid = backwards[::-1].clip(lower=0)
    netted = amount.copy()
    netted[rows] = stays_paid - stays_paid.groupby(owner).shift(fill_value=0.0)
    return netted


def gross_events(book: Portfolio) -> Events:
    """List each claim and tick in which the book has a payment or a status. Amounts may be zero or negative."""
    clock = book.clock
    payments = book.tables.payments
    statuses = book.tables.statuses
    if book.source.layout == "claim-list":
        # With no payment dates, a closed claim is taken to have paid everything as it closed.
        is_latest = ~statuses["claim"].duplicated(keep="last")
        statuses = statuses[is_latest & statuses["closed"]]
        payments = statuses.assign(amount=book.paid[statuses["claim"]])
    known = clock.tick(book.tables.claims["known"])
    ticks = len(clock.ends)

    def keys_of(table: pd.DataFrame) -> Ints:
        """Number each row's claim and tick, in a way that sorts by both."""
        claim = table["claim"].to_numpy(np.int64)
        tick = np.clip(clock.tick(table["time"]), known[claim], clock.now)
        return claim * ticks + tick

    payment_keys = keys_of(payments)
    status_keys = keys_of(statuses)
    keys = np.sort(np.append(payment_keys, status_keys), kind="stable")
    keys = keys[np.diff(keys, prepend=-1) != 0]
    claim = keys // ticks
    amount = np.bincount(np.searchsorted(keys, payment_keys), payments["amount"], len(keys))

    # The latest status counts if it is the same claim's. Where there is none, the index -1 reads an appended row.
    latest = np.searchsorted(status_keys, keys, "right") - 1
    is_closing = np.append(statuses["closed"], False)[latest]
    same_claim = np.append(status_keys, -1)[latest] // ticks == claim
    return Events(
        claim=claim.astype(np.int32),
        tick=(keys % ticks).astype(np.int32),
        amount=amount.astype(float),
        spent=amount.astype(float),
        closed=(is_closing & same_claim).astype(bool),
    )


def net_events(gross: Events) -> Events:
    """Set recoveries against payments, and keep the events that still pay something or change the claim's status."""
    amount = net_of_recoveries(gross.claim, gross.amount)
    turnover = np.bincount(gross.claim, np.abs(gross.amount))
    amount[amount < _ROUNDING_DUST * turnover[gross.claim]] = 0.0
    return effective(gross._replace(amount=amount, spent=amount))


def effective(events: Events) -> Events:
    """Keep the events that pay something or change their claim's status."""
    follows_same_claim = np.diff(events.claim, prepend=-1) == 0
    was_closed = np.roll(events.closed, 1) & follows_same_claim
    kept = (events.amount > 0) | (events.closed != was_closed)
    return Events._make(values[kept] for values in events)
