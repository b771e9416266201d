"""The value of a state: what a claim in it has still to pay, on average, at today's prices and before recoveries.

An open claim's value is a log-linear function of what is known about it (``features``). For every past step,

    value at the step's start = expected (payments in the step + value at the step's end).

Chain ladder solves the same equation, with age and paid as all that is known. Solving it over all past steps uses
open claims as far as they have gone, as well as closed ones, and needs no model of how a claim's history unfolds; so
no payment can feed on itself. This module sets the equation up, and ``temporal_difference`` solves it.

The value at a step's end depends on where the step leaves the claim:

- Open: the fitted value of its new state. At the greatest ages, a share of that gives way to an anchor (``tail``).
- Closed: what closed claims of its size have gone on to pay, reopenings included (``afterlife``).

A claim that is being reported has a value too, which serves for unreported claims. It is an ordinary regression of
the first step's payments, plus the value at that step's end, on the reporting delay and covariates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.model_parts.regression.terms import Covariates, Terms
from jaxreserve.model_parts.states import DUST, States
from jaxreserve.models.projection.afterlife import Afterlife
from jaxreserve.models.projection.features import new_terms, open_terms
from jaxreserve.models.projection.histories import Histories
from jaxreserve.models.projection.tail import Tail, fit_tail
from jaxreserve.models.projection.temporal_difference import Equations, Estimate, Outcome, solve, trace_matrix

# A state's value is also corrected by the errors of its claim's later steps, with a weight that is multiplied by one
# of these at each step (Sutton's lambda). They are tried in turn. The first is the more accurate. With the second,
# values lean least on each other, so it serves where they would grow without end.
CARRIES = (0.8, 1.0)
CEILING = 2  # no state is worth more than this many times the largest claim that the book knows of


@dataclass(frozen=True)
class Values:
    """What every state is worth, in units of ``States.money``.

    Attributes:
        rows: The rows that have a fitted value: the open ones that are learned from, and those at the valuation.
        open: The regression for open claims, with a value for each of ``rows``.
        new: The regression for claims as they are reported, with a value for each claim.
        afterlife: What closed claims go on to do.
        at_end: By row of the states, the claim's value at the step's end, with the tail and the afterlife.
    """

    rows: Ints
    open: Estimate
    new: Estimate
    afterlife: Afterlife
    at_end: Floats


class _PastSteps(NamedTuple):
    """The steps that began with an open claim, and have been seen to their end. Each gives one equation.

    Attributes:
        start_state: The place, among the open rows, of the state in which the step began.
        end_state: Likewise of the state in which it ended. It means nothing where the claim closed.
        row: The step's own row of the states, which holds its payments.
        stays_open: Whether the claim was still open at the step's end.
    """

    start_state: Ints
    end_state: Ints
    row: Ints
    stays_open: Bools


@dataclass(frozen=True)
class _RollForward:
    """The right-hand side of the equation: what followed each state, given trial values for the open rows."""

    outgo: Floats  # by row: the step's payments
    open_rows: Ints
    steps: _PastSteps
    tail: Tail
    afterlife: Afterlife

    def value_at_end(self, open_values: Floats) -> Floats:
        """By row, what the claim is worth at the step's end."""
        if_open = np.zeros(len(self.outgo))
        if_open[self.open_rows] = open_values + self.tail.share * (self.tail.anchor - open_values)

        # An event after closing costs its payments and, if it reopens the claim, the value of that open claim.
        event_cost = (self.outgo + if_open)[self.afterlife.rows]
        return if_open + self.afterlife.on_closing(event_cost)

    def outcome(self, open_values: Floats) -> Outcome:
        """By past step, its payments plus the value at its end."""
        target = (self.outgo + self.value_at_end(open_values))[self.steps.row]
        fitted_part = self.carried_into(open_values * (1 - self.tail.share))
        return Outcome(target, fitted_part)

    def carried_into(self, by_open_row: Floats) -> Floats:
        """By past step, this figure of the open state in which it ended; or zero, if the claim closed."""
        return by_open_row[self.steps.end_state] * self.steps.stays_open


def _past_steps(states: States, open_rows: Ints) -> _PastSteps:
    """Pair each open row before the valuation with the row after it, which is the same claim's next step."""
    start_state = np.flatnonzero(states.step[open_rows] < states.now)
    row = open_rows[start_state] + 1
    end_state = np.minimum(start_state + 1, len(open_rows) - 1)
    return _PastSteps(start_state=start_state, end_state=end_state, row=row, stays_open=states.is_open[row])


def _ceiling(histories: Histories) -> float:
    """The most that any state can be worth. A claim's size is its paid, plus any case reserve."""
    size = histories.paid
    if histories.case is not None:
        size = size + np.fmax(histories.case, 0)
    return CEILING * float(np.max(size))


def _fit_open_claims(states: States, histories: Histories, terms: Terms, roll_forward: _RollForward) -> Estimate:
    """Find the values of open states that agree with what followed them."""
    open_rows = roll_forward.open_rows
    steps = roll_forward.steps
    tail = roll_forward.tail

    # The search starts with every claim at the payments per closing, which is right if the past says nothing.
    payments = max(roll_forward.outgo[steps.row].sum(), DUST)
    closings = np.sum(~steps.stays_open)
    equations = Equations(
        terms=terms,
        start_state=steps.start_state,
        end_state=steps.end_state,
        claim=states.claim[steps.row],
        outcome=roll_forward.outcome,
        anchored_part=roll_forward.carried_into(tail.share * tail.anchor),
        first_guess=payments / (closings + 1),
        ceiling=_ceiling(histories),
    )

    continues_a_spell = states.was_open[open_rows[steps.start_state]]
    for carry in CARRIES:
        estimate = solve(equations, trace_matrix(continues_a_spell, carry))
        if estimate.converged:
            break
    return estimate


def _regress(terms: Terms, state: Ints, claim: Ints, target: Floats, histories: Histories) -> Estimate:
    """Solve the same equations for a target that is already known, so that no value leans on another."""
    nothing = np.zeros(len(state))
    equations = Equations(
        terms=terms,
        start_state=state,
        end_state=state,
        claim=claim,
        outcome=lambda _: Outcome(target=target, fitted_part=nothing),
        anchored_part=nothing,
        first_guess=max(target.mean(), DUST),
        ceiling=_ceiling(histories),
    )
    each_alone = trace_matrix(np.zeros(len(state), bool), carry=0.0)
    return solve(equations, each_alone)


def _fit_new_claims(states: States, histories: Histories, covariates: Covariates, value_at_end: Floats) -> Estimate:
    """Regress what a claim turned out to be worth in its first step on what was known at its report."""
    claims = np.flatnonzero(states.learned_from_report)
    worth = (histories.outgo + value_at_end)[states.first_rows[claims]]
    terms = new_terms(covariates, sample=states.learned_from_report)
    return _regress(terms, claims, claims, worth, histories)


def fit_values(states: States, histories: Histories, covariates: Covariates, tail_years: float) -> Values:
    """Estimate what open, closed and newly reported claims have still to pay.

    Args:
        states: The book in steps.
        histories: What was known of each claim at each step's end.
        covariates: The claims' fixed characteristics.
        tail_years: How slowly a value gives way to its anchor, as for ``fit_tail``.

    Returns:
        The values. If the open claims' equations found no solution, ``open.converged`` is false.
    """
    at_valuation = states.step == states.now
    open_rows = np.flatnonzero(states.is_open & (states.learned | at_valuation))
    steps = _past_steps(states, open_rows)
    afterlife = Afterlife.of(states, histories.paid)
    terms = open_terms(states, histories, covariates, open_rows, sample=states.step[open_rows] < states.now)
    next_payment = _regress(terms, steps.start_state, states.claim[steps.row], histories.outgo[steps.row], histories)
    tail = fit_tail(states, histories, open_rows, next_payment.values, tail_years)
    roll_forward = _RollForward(outgo=histories.outgo, open_rows=open_rows, steps=steps, tail=tail, afterlife=afterlife)

    open_claims = _fit_open_claims(states, histories, terms, roll_forward)
    value_at_end = roll_forward.value_at_end(open_claims.values)
    new_claims = _fit_new_claims(states, histories, covariates, value_at_end)
    return Values(rows=open_rows, open=open_claims, new=new_claims, afterlife=afterlife, at_end=value_at_end)
