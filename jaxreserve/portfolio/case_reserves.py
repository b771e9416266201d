"""The history of a book's case reserves, from its estimates, payments and closings."""

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.portfolio.book import Book

ROUNDING = 1e-10  # of the largest amount: a smaller case reserve is what adding and subtracting left over


def case_reserve_changes(book: Book) -> pd.DataFrame:
    """List every change in a claim's case reserve, in the money of its day.

    An open claim's case reserve is its latest estimate less what it has paid, and never negative. A claim that is
    closed, or has had no estimate yet, has none. An estimate that was left empty says nothing new.

    Args:
        book: A view of the book.

    Returns:
        ``claim``, ``time`` and ``amount``, which is the change, in order of claim and time.

    Raises:
        InputError: The book has no case reserves, or has them for only one date.
    """
    name = book.source.name
    tables = book.nominal.tables
    estimates = tables.incurred.dropna().rename(columns={"amount": "estimate"})
    if book.source.layout == "claim-list" and len(estimates):
        raise InputError(
            f"{name} lists claims with their case reserves on one date, so it shows no development of incurred "
            "amounts. Use paid amounts, or a loss run with several evaluations."
        )
    payments = tables.payments[["claim", "time", "amount"]]
    statuses = tables.statuses[["claim", "time", "closed"]].astype({"closed": float})
    events = pd.concat([payments, statuses, estimates], ignore_index=True)
    events = events.sort_values(["claim", "time"], kind="stable", ignore_index=True)

    claim = events["claim"]
    paid = events["amount"].fillna(0.0).groupby(claim).cumsum()
    latest = events[["estimate", "closed"]].groupby(claim).ffill()
    unpaid = latest["estimate"] - paid
    is_held = (latest["closed"] != 1) & (unpaid > ROUNDING * np.abs(paid))
    held = events[["claim", "time"]].assign(amount=unpaid.where(is_held, 0.0))
    held = held.drop_duplicates(["claim", "time"], keep="last")
    if not held["amount"].any():
        raise InputError(
            f"{name} has no case reserves by {book.calendar.show(book.valuation)}, so it has no incurred amounts. "
            "Use paid amounts, or name the column of estimates in data.columns.incurred or data.columns.case_reserve."
        )
    change = held["amount"] - held.groupby("claim")["amount"].shift(fill_value=0.0)
    return held.assign(amount=change)[change != 0]
