"""What in a book the projection must not take at face value."""

import numpy as np

from jaxreserve.errors import counted, some
from jaxreserve.model_parts.states import States
from jaxreserve.models.projection.histories import Histories
from jaxreserve.models.projection.outlook import beyond_experience

MANY_SILENT = 0.15  # of the open claims: more silent ones earn a warning
FEW_SILENT = 10  # claims, which never do
MUCH_BEYOND = 0.1  # of the case reserves: a greater part beyond all experience earns a warning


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
