"""The strength of case reserves: what handlers hold for like claims at like stages, at today's prices."""

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.calendar.amounts import Amounts
from jaxreserve.model_parts.calendar.pace import log_age, years_worked
from jaxreserve.model_parts.regression.terms import SLOPE_SD, Covariates, Terms
from jaxreserve.model_parts.states import DUST, States

FEW_RESERVED = 0.6  # of the earlier share of open claims with a case reserve: below this, case reserves are set aside


def usable_case_reserves(states: States, warnings: list[str]) -> Floats | None:
    """Return the case reserves by row; or None if there are none or, with a warning, if the latest are missing."""
    case = states.case_reserve()
    if case is None:
        return None
    reserved_now = case[states.is_open & (states.step == states.now)] > DUST
    reserved_before = case[states.is_open & (states.step < states.now)] > DUST
    if not reserved_before.any():
        return None
    if len(reserved_now) and reserved_now.mean() < FEW_RESERVED * reserved_before.mean():
        warnings.append(
            f"Only {reserved_now.mean():.0%} of open claims have a case reserve, against {reserved_before.mean():.0%} "
            "at earlier evaluations, so case reserves are not used. Check the last evaluation's incurred amounts."
        )
        return None
    return case


def case_amounts(states: States, covariates: Covariates, case: Floats, pace: Floats, prices: Floats) -> Amounts:
    """List the open claims' case reserves at each step's end, with their stage.

    Args:
        states: The book in steps.
        covariates: The claims' fixed characteristics.
        case: By row, the case reserve.
        pace: By step, the pace of settlement.
        prices: By step, the level of prices at its end.
    """
    rows = np.flatnonzero(states.is_open & (case > DUST) & states.learned)
    step = states.step[rows]
    terms = Terms(np.ones(len(rows), bool))
    terms.curve("age", log_age(states, years_worked(states, pace)[rows]))
    terms.add("past unknown", states.lumped[rows], SLOPE_SD)
    covariates.add_to(terms, states.claim[rows])
    return Amounts(
        log_amount=np.log(case[rows] / prices[step]),
        claim=states.claim[rows],
        period=step - 1,
        kind=(states.amount[rows] > 0).astype(np.intp),
        stage=terms,
    )
