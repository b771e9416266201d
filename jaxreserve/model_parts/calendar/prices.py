"""The level of prices, from the payments of like claims at like stages."""

import numpy as np

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.calendar.amounts import Amounts
from jaxreserve.model_parts.calendar.pace import log_age, years_worked
from jaxreserve.model_parts.regression.terms import SLOPE_SD, Covariates, Terms
from jaxreserve.model_parts.states import States

INFLATION = 0.02  # the prior mean of the long-run yearly rate: the usual target of a central bank
INFLATION_SD = 0.04  # claims inflation of 10% a year is rare, and known


def _stage_terms(states: States, covariates: Covariates, age: Floats, payments: Floats, rows: Ints) -> Terms:
    """The stage of the claim in each paying row. ``payments`` is their number, by row."""
    log_payments_before = np.log1p(states.running(payments) - payments)[rows]
    past_unknown = states.lumped[states.latest(states.first)][rows]
    stage = log_age(states, age[rows])
    closes = ~states.is_open[rows]
    has_paid_before = np.diff(states.claim[rows], prepend=-1) == 0
    wait = log_age(states, np.diff(age[rows], prepend=0.0) * has_paid_before)
    stage_by_number = (stage - stage.mean()) * (log_payments_before - log_payments_before.mean())

    terms = Terms(np.ones(len(rows), bool))
    for name, among in {"closing": closes, "open": ~closes}.items():
        terms.curve(f"age, {name}", stage, among=among)
        terms.curve(f"payments before, {name}", log_payments_before, among=among & ~past_unknown)
        terms.curve(f"wait, {name}", wait, among=among & has_paid_before)
        terms.add(f"age by payments before, {name}", stage_by_number * (among & ~past_unknown), SLOPE_SD)
    terms.add("first", states.first[rows], SLOPE_SD)
    terms.add("was closed", ~(states.was_open | states.first)[rows], SLOPE_SD)
    terms.add("unknown", past_unknown, SLOPE_SD)
    terms.add("payments", np.log(np.maximum(payments[rows], 1)), SLOPE_SD)
    covariates.add_to(terms, states.claim[rows])
    return terms


def _power_of_pace(states: States) -> float:
    """The power of the pace with which a paying step's total grows, in a loss run that does not count payments.

    Where payments are rare, a quicker pace only makes more steps pay. Where they are frequent, it makes each pay more,
    which would pass for higher prices. Their number in a step is taken as Poisson.
    """
    rows = np.flatnonzero(states.was_open & states.is_open)
    paid_before = np.maximum(states.running(states.amount)[rows - 1], 0)
    chance_of_none = (paid_before @ (states.amount[rows] <= 0) + 1) / (paid_before.sum() + 2)
    return float(1 + np.log(chance_of_none) * chance_of_none / (1 - chance_of_none))


def payment_amounts(states: States, covariates: Covariates, pace: Floats) -> Amounts:
    """List each claim's mean payment in each step, with their stage. ``pace`` is by step."""
    rows = np.flatnonzero((states.amount > 0) & ~states.lumped & states.learned)
    step = states.step[rows]
    payments = states.sum_by_row(states.book.tables.payments["amount"] > 0)
    if states.book.evaluations is None:
        amount = states.amount[rows] / payments[rows]
    else:
        # A claim that closes has had half of the step, on average.
        power = _power_of_pace(states) * np.where(states.is_open[rows], 1.0, 0.5)
        amount = states.amount[rows] / pace[step] ** power
    return Amounts(
        log_amount=np.log(amount),
        claim=states.claim[rows],
        period=step - 1,
        kind=(~states.is_open[rows]).astype(np.intp),
        stage=_stage_terms(states, covariates, years_worked(states, pace), payments, rows),
    )
