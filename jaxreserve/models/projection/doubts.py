"""What in a book the projection must not take at face value."""

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.errors import counted, some
from jaxreserve.models.projection.features import Histories
from jaxreserve.models.projection.outlook import beyond_experience
from jaxreserve.models.projection.states import DUST, States
from jaxreserve.portfolio.portfolio import Portfolio

MANY_DROPPED, MANY_SILENT = 0.05, 0.15  # of the claims; and of the open ones
FEW_RESERVED = 0.6  # of the share of open claims that used to have a case reserve
MUCH_BEYOND = 0.1  # of the case reserves


def shows_calendar(book: Portfolio, warnings: list[str]) -> bool:
    """Whether one period can be compared with another. If not, a warning says why."""
    if not book.clock.regular:
        cause = f"Evaluations are unevenly spaced, and are fitted as if {book.clock.days_per_tick:.0f} days apart."
    elif len(book) < (1 - MANY_DROPPED) * len(book.ledger.claims):
        cause = "Many claims are left out as vanished, and those that stay may not be like them."
    else:
        return True
    warnings.append(f"{cause} That can bias the reserve, and neither inflation nor pace is estimated.")
    return False


def usable_case_reserves(states: States, warnings: list[str]) -> Floats | None:
    case = states.case_reserve()
    if case is None:
        return None
    now, before = (case[states.is_open & own] > DUST for own in (states.step == states.now, states.step < states.now))
    if len(now) and now.mean() < FEW_RESERVED * before.mean():
        warnings.append(
            f"Only {now.mean():.0%} of open claims have a case reserve, against {before.mean():.0%} at earlier "
            "evaluations, so case reserves are not used. Check the last evaluation's incurred amounts."
        )
        return None
    return case


def odd_claims(states: States, known: Histories) -> list[str]:
    book, found, excess = states.book, [], beyond_experience(states, known)
    ids, silent = book.tables.claims["claim_id"], book.is_open & (known.silence(states)[states.last] > 0)
    if silent.sum() > max(MANY_SILENT * book.is_open.sum(), 10):
        found.append(
            f"{counted(int(silent.sum()), 'open claim')} ({some(ids[silent].tolist())}) have gone so long without a "
            "payment that such claims hardly ever pay. If they are finished, give their closing dates."
        )
    if known.case is not None and excess.sum() > MUCH_BEYOND * np.nansum(np.abs(known.case[states.last][book.is_open])):
        found.append(
            f"The case reserve of {some(ids[excess > 0].tolist())} is above the most that any claim has paid. "
            "The book cannot show how such a claim ends, so at least that excess is taken at its word."
        )
    return found
