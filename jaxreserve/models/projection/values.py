"""The value of a state: what a claim in it has still to pay, on average, at today's prices.

It must equal the next step's payments plus the value of the state that follows. Solving that over all past steps
uses open claims as well as closed ones, and needs no model of how a claim's history unfolds; so no payment can feed
on itself. The method is temporal-difference learning (Sutton, 1988), with a log link.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxreserve.models.projection.features import TREND, Histories, new_terms, open_terms
from jaxreserve.models.projection.states import Flags, Indices, States
from jaxreserve.models.projection.terms import Covariates, Terms
from jaxreserve.models.shared.grids import Floats

CARRY = 0.8  # the share of a later surprise that is laid at an earlier state's door, for each step between them
POWER = 1.5  # an outcome's variance goes as this power of its mean
SIZE_POWER = 0.7  # a closed claim's chance of paying again goes as this power of what it has paid
LEAST_EXPOSURE = 0.25  # of all closed claims: an event later than most have been watched counts as one among these
TAIL_DOUBT = 1.0  # the standard deviation of the tail's discount, as a share of it
FORESIGHT, MOST_ITERATIONS = 0.75, 80


class Afterlife(NamedTuple):
    """What closed claims go on to do. A claim's chance of each event is its size times that event's weight."""

    rows: Indices  # of the events
    lag: Indices  # steps since the closing
    weight: Floats  # for a claim that has just closed
    quiet: Floats  # by lag: the share of claims that have had no event
    size: Floats  # by row

    @classmethod
    def of(cls, states: States, known: Histories) -> "Afterlife":
        size = (known.paid + 0.02) ** SIZE_POWER
        closed = np.flatnonzero(~states.is_open & states.learned)
        following = np.minimum(closed + 1, len(size) - 1)
        again = (following > closed) & ~states.first[following]
        watched = np.where(again, states.step[following], states.now) - states.step[closed]
        exposed, events = (np.bincount(watched, own, len(states.ends)) for own in (size[closed], again * size[closed]))
        exposed = np.maximum(np.cumsum(exposed[::-1])[::-1], LEAST_EXPOSURE * size[closed].sum())
        quiet = np.cumprod(1 - np.minimum(events / exposed, 0.9))
        lag = watched[again]
        return cls(following[again], lag, quiet[lag - 1] / exposed[lag], quiet, size)


class Estimate(NamedTuple):
    names: list[str]
    matrix: Floats
    coefficients: Floats
    ceiling: float
    root: Floats  # of the coefficients' covariance

    @property
    def values(self) -> Floats:
        return np.minimum(np.exp(np.minimum(self.coefficients @ self.matrix, 50.0)), self.ceiling)

    def at_valuation(self) -> "Estimate":
        """With no time left for the trend."""
        is_trend = np.array([name == TREND for name in self.names])[:, None]
        return self._replace(matrix=np.where(is_trend, self.matrix.min(axis=1, keepdims=True), self.matrix))


@dataclass(frozen=True)
class Values:
    rows: Indices  # the open ones that are learned from, and those at the valuation
    open: Estimate  # by those
    new: Estimate  # by claim
    afterlife: Afterlife
    after: Floats  # by row: the value at its end
    converged: bool


Outcome = Callable[[Floats], tuple[Floats, Floats, Indices]]
"""From the values: each step's payments plus its value at the end, the part of that which is open, and its place."""


def _solve(
    terms: Terms,
    used: Indices,
    claim: Indices,
    outcome: Outcome,
    trace: sparse.csr_array,
    start: float,
    ceiling: float,
    fading: Floats,
) -> tuple[Estimate, bool]:
    """Newton's method on the estimating equations. ``trace`` spreads each step's surprise over earlier states.

    ``fading`` is, for each step, the log of what the tail's discount takes from the value at its end.
    """
    matrix, precision, claim = terms.matrix, terms.precision, np.unique(claim, return_inverse=True)[1]
    x, centre = matrix[:, used], terms.centre + np.log(start) * (np.arange(len(matrix)) == 0)
    position, converged, dispersion = centre.copy(), False, 0.0
    for number in range(MOST_ITERATIONS):
        values = np.minimum(np.exp(np.minimum(position @ matrix, 50.0)), ceiling)
        own, (target, onward, to) = values[used], outcome(values)
        care = (own + 0.01 * start) ** (1 - POWER)
        traces, surprise = trace @ (x * care).T, target - own
        direct, carried = traces.T @ (x * own).T, traces.T @ (matrix[:, to] * onward).T
        if number < 8:  # then it is held, or the equations would keep moving
            luck, typical = np.bincount(claim, traces[:, 0] * surprise), care @ own**2 / own.sum()
            dispersion = (luck @ luck + 20 * typical**2) / max(direct[0, 0] - carried[0, 0], 0.05 * direct[0, 0])
        # Newton's full step can leap to where values only feed on each other. This one stops short.
        slope = (direct - FORESIGHT * carried) / dispersion + np.diag(precision)
        change = np.linalg.solve(slope, traces.T @ surprise / dispersion - precision * (position - centre))
        moved = np.abs(change @ matrix)
        position = position + change * min(1.0, 1.0 / max(moved.max(), 1e-300)) * (1.0 if number < 12 else 0.6)
        if converged := bool(number >= 4 and moved @ values < 1e-3 * values.sum()):
            break
    inverse = np.linalg.inv((direct - 0.97 * carried) / dispersion + np.diag(precision))
    # Claims are independent, and each one's luck has pulled on the coefficients. So have the prior's centre,
    # and the choice of the tail.
    pulls = np.array([np.bincount(claim, own * surprise) for own in traces.T]) / dispersion
    pulls = np.column_stack([pulls, TAIL_DOUBT * traces.T @ (onward * fading) / dispersion])
    spreads, axes = np.linalg.eigh(inverse @ (pulls @ pulls.T + np.diag(precision)) @ inverse.T)
    return Estimate(terms.names, matrix, position, ceiling, axes * np.sqrt(np.abs(spreads)) @ axes.T), converged


def _traces(continues: Flags) -> sparse.csr_array:
    """Row ``i`` weighs the steps before it in the same spell."""
    number = np.arange(len(continues))
    depth = np.minimum(number - np.maximum.accumulate(np.where(continues, 0, number)), 12) + 1
    back = np.arange(depth.sum()) - np.repeat(np.cumsum(depth) - depth, depth)
    columns, starts = np.repeat(number, depth) - back, np.append(0, np.cumsum(depth))
    return sparse.csr_array((CARRY**back, columns, starts), (len(number),) * 2)


def fit_values(states: States, known: Histories, covariates: Covariates, tail_years: float) -> Values:
    """Where old claims hardly ever close, the equations alone would let them pay for ever. ``tail_years`` ends that."""
    rows = np.flatnonzero(states.is_open & (states.learned | (states.step == states.now)))
    afterlife, has_next = Afterlife.of(states, known), states.step[rows] < states.now
    used, following = np.flatnonzero(has_next), rows[has_next] + 1
    oldest, place = np.quantile(known.age[following], 0.99), np.minimum(used + 1, len(rows) - 1)
    kept = np.exp(-states.years_per_step / tail_years * np.clip(2 * known.age[rows] / oldest - 1, 0, 1))

    def after(values: Floats) -> Floats:
        result, events = np.zeros(len(states.claim)), afterlife.rows
        result[rows] = values * kept
        # An event may end in another closing, and so on: the value of that is a geometric series.
        again = min(float(afterlife.weight @ (afterlife.size * ~states.is_open)[events]), 0.9)
        rate = afterlife.weight @ (known.amount + result)[events] / (1 - again)
        return np.where(states.is_open, result, rate * afterlife.size)

    def outcome(values: Floats) -> tuple[Floats, Floats, Indices]:
        later = after(values)[following]
        return known.amount[following] + later, later * states.is_open[following], place

    start = max(known.amount[following].sum(), 1e-3) / (np.sum(~states.is_open[following]) + 1)
    # No state is worth more than twice the largest claim that the book knows of.
    ceiling = 2 * float(np.max(known.paid + (0 if known.case is None else np.fmax(known.case, 0))))
    terms = open_terms(states, known, covariates, rows, has_next)
    trace = _traces(states.was_open[rows[used]])
    found, converged = _solve(terms, used, states.claim[following], outcome, trace, start, ceiling, np.log(kept[place]))

    firsts, later = np.flatnonzero(states.first), after(found.values)
    entered = (states.learned & ~states.lumped)[firsts]
    seen, worth = np.flatnonzero(entered), (known.amount + later)[firsts[entered]]
    terms, alone = new_terms(states, covariates, entered), _traces(np.zeros(len(seen), bool))
    new, _ = _solve(
        terms, seen, seen, lambda _: (worth, 0 * worth, seen), alone, max(worth.mean(), 1e-3), ceiling, 0 * worth
    )
    return Values(rows, found, new, afterlife, later, converged)
