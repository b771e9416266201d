"""Divides a window's payments, real and predicted, by the status that their claims had at the valuation."""

import numpy as np
import pandas as pd

from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.record import ReserveRecord

STATUSES_AT_VALUATION = ("open", "closed", "unreported")
_ROUNDING = 1e-9  # of a sum: adding the same amounts in another order may change it this much


def paid_by_status(book: Portfolio, paid: pd.DataFrame) -> pd.Series:
    """Add up what was really paid.

    A claim is unreported if the models could not see it. So is one that a ledger of payments did not list yet, or that
    a loss run first showed at a later evaluation, whatever its date of report.

    Args:
        book: The book as it was known at the valuation.
        paid: The window's payments, each with its ``claim_id`` and ``amount``.

    Returns:
        An amount for each of the three statuses. Every payment counts in one of them.
    """
    ids = book.tables.claims["claim_id"]
    was_open = paid["claim_id"].isin(ids[book.is_open])
    was_known = paid["claim_id"].isin(ids)
    status = np.select([was_open, was_known], ["open", "closed"], "unreported")
    return paid["amount"].groupby(status).sum().reindex(STATUSES_AT_VALUATION, fill_value=0.0)


def draws_by_status(predicted: ReserveRecord) -> pd.DataFrame | None:
    """Divide each draw of a reserve in the same way.

    The reserve's own line ``reopened`` will not do for closed claims, since it also holds what open claims pay after a
    closing that is still to come.

    Args:
        predicted: The reserve of the window.

    Returns:
        A row per draw, and a column for each status that the model speaks for. None if it knows no claims.
    """
    if predicted.open_total is None:
        return None
    lines = predicted.draws()
    closed = lines["rbns"] - predicted.open_total
    is_nothing = closed.abs() <= _ROUNDING * lines["rbns"].abs()
    draws = pd.DataFrame({"open": predicted.open_total, "closed": closed.mask(is_nothing, 0.0)})
    if "ibnr" in lines:
        draws["unreported"] = lines["ibnr"]
    return draws
