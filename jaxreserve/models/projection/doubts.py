"""What in a book the projection must not take at face value."""

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.errors import counted, some
from jaxreserve.models.projection.histories import Histories
from jaxreserve.models.projection.outlook import beyond_experience
from jaxreserve.models.projection.states import DUST, States
from jaxreserve.portfolio.portfolio import Portfolio

MANY_DROPPED = 0.05  # of the claims: with more left out as vanished, periods cannot be compared
MANY_SILENT = 0.15  # of the open claims: more silent ones earn a warning
FEW_SILENT = 10  # claims, which never do
FEW_RESERVED = 0.6  # of the earlier share of open claims with a case reserve: below this, case reserves are set aside
MUCH_BEYOND = 0.1  # of the case reserves: a greater part beyond all experience earns a warning


def shows_calendar(book: Portfolio, warnings: list[str]) -> bool:
    """Say whether one period can be compared with another. If not, add a warning that says why."""
    if not book.clock.regular:
        cause = f"Evaluations are unevenly spaced, and are fitted as if {book.clock.days_per_tick:.0f} days apart."
    elif len(book) < (1 - MANY_DROPPED) * len(book.ledger.claims):
        cause = "Many claims are left out as vanished, and those that stay may not be like them."
    else:
        return True
    warnings.append(f"{cause} That can bias the reserve, and neither inflation nor pace is estimated.")
    return False


def usable_case_reserves(states: States, warnings: list[str]) -> Floats | None:
    """Return the case reserves by row; or None if there are none or, with a warning, if the latest are missing."""
    case = states.case_reserve()
    if case is None:
        return None
    reserved_now = case[states.is_open & (states.step == states.now)] > DUST
    reserved_before = case[states.is_open & (states.step < states.now)] > DUST
    if len(reserved_now) and reserved_now.mean() < FEW_RESERVED * reserved_before.mean():
        warnings.append(
            f"Only {reserved_now.mean():.0%} of open claims have a case reserve, against {reserved_before.mean():.0%} "
            "at earlier evaluations, so case reserves are not used. Check the last evaluation's incurred amounts."
        )
        return None
    return case


def odd_claims(states: States, histories: Histories) -> list[str]:
    """Word warnings that name open claims which seem finished, or whose case reserve is beyond all experience."""
    book = states.book
    claim_ids = book.tables.claims["claim_id"]
    warnings = []

    silent = book.is_open & (histories.silence(states)[states.last_rows] > 0)
    if silent.sum() > max(MANY_SILENT * book.is_open.sum(), FEW_SILENT):
        warnings.append(
            f"{counted(int(silent.sum()), 'open claim')} ({some(claim_ids[silent].tolist())}) have gone so long "
            "without a payment that such claims hardly ever pay. If they are finished, give their closing dates."
        )

    if histories.case is not None:
        excess = beyond_experience(states, histories)
        open_case = histories.case[states.last_rows][book.is_open]
        if excess.sum() > MUCH_BEYOND * np.nansum(np.abs(open_case)):
            warnings.append(
                f"The case reserve of {some(claim_ids[excess > 0].tolist())} is above the most that any claim has "
                "paid. The book cannot show how such a claim ends, so at least that excess is taken at its word."
            )
    return warnings
