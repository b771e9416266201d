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

from jaxreserve.arrays import Floats
from jaxreserve.models.projection.afterlife import Afterlife
from jaxreserve.models.projection.features import TREND, Histories, new_terms, open_terms
from jaxreserve.models.projection.states import Flags, Indices, States
from jaxreserve.models.projection.terms import Covariates, Terms

# The share of a later surprise that is laid at an earlier state's door, for each step between them. The first is the
# more accurate. With the second, values lean least on each other, so it serves where they would grow without end.
CARRIES = (0.8, 1.0)
POWER = 1.5  # an outcome's variance goes as this power of its mean
TAIL_POWER = 3  # see `_tail`
LONGEST_LIFE, LIFE_ENDINGS = 10.0, 200  # see `_life`; years, and claims
MOST_RUNOFF, RUNOFF_CLOSINGS = 2.0, 50  # see `_runoff`
TAIL_DOUBT = 0.7  # the standard deviation of the log of a tail's anchor
MOST_FEEDBACK = 0.85  # of an error in the values on themselves, as far as their covariance goes
FORESIGHT, MOST_ITERATIONS = 0.75, 80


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
    anchored: Floats,
) -> tuple[Estimate, bool]:
    """Newton's method on the estimating equations. ``trace`` spreads each step's surprise over earlier states.

    ``anchored`` is, for each step, the part of the value at its end that comes from the tail's anchor.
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
        position = position + change * min(1.0, 1.0 / max(moved.max(), 1e-300)) * min(1.0, 12 / (number + 1))
        if converged := bool(number >= 4 and moved @ values < 2e-3 * values.sum()):
            break
    # Claims are independent, and each one's luck has pulled on the coefficients. So has the choice of the tail.
    pulls = np.column_stack(
        [np.array([np.bincount(claim, own * surprise) for own in traces.T]), TAIL_DOUBT * anchored @ traces]
    )
    root = _covariance_root(direct / dispersion, carried / dispersion, pulls / dispersion, precision)
    return Estimate(terms.names, matrix, position, ceiling, root), converged


def _covariance_root(direct: Floats, carried: Floats, pulls: Floats, precision: Floats) -> Floats:
    """The sandwich of the equations. In no direction is it wider than the prior."""
    inverse, sd = np.linalg.inv(direct + np.diag(precision)), precision[:, None] ** -0.5
    feedback = inverse @ carried
    feedback *= MOST_FEEDBACK / max(np.abs(np.linalg.eigvals(feedback)).max(), MOST_FEEDBACK)
    inverse = np.linalg.solve(np.eye(len(sd)) - feedback, inverse) / sd
    spreads, axes = np.linalg.eigh(inverse @ (pulls @ pulls.T + np.diag(precision)) @ inverse.T)
    return sd * (axes * np.sqrt(np.clip(spreads, 0, 1)) @ axes.T)


def _runoff(paid: Floats, promised: Floats, closings: int) -> float:
    """What old claims paid over what an anchor promised for them. It is held near 1 where few have closed."""
    ratio = paid.sum() / promised.sum() if promised.sum() > 0 else MOST_RUNOFF
    return float(np.clip(ratio, 1 / MOST_RUNOFF, MOST_RUNOFF) ** (closings / (closings + RUNOFF_CLOSINGS)))


def _life(states: States, known: Histories, old: Indices, silent: Flags) -> float:
    """The years for which claims go on from these rows. One that falls silent has ended with its last payment.

    The oldest outlast the others, so only the greatest ages count, down to where enough claims have ended.
    """
    latest = states.latest(known.amount > 0)
    ended = ~states.is_open | np.isin(latest, latest[silent])
    endings = np.sort(known.age[old[ended[old + 1] & ~ended[old]]])
    since = endings[-LIFE_ENDINGS] if len(endings) >= LIFE_ENDINGS else 0.0
    weight = np.sqrt(known.paid[old]) * (known.age[old] >= since) * ~ended[old] + 1e-9
    return float(min(states.years_per_step / (np.average(ended[old + 1], weights=weight) + 1e-9), LONGEST_LIFE))


def _tail(states: States, known: Histories, rows: Indices, following: Indices, years: float) -> tuple[Floats, Floats]:
    """For these open rows, the share of the value that is replaced by an anchor; and that anchor.

    Near the greatest age in the data, nothing later is left to hold a value in place. There it gives way to the case
    reserve; or without one, to the claim's rate of paying so far, for as long as old claims go on. So it does
    for a claim that has fallen silent, whose rate then fades. Either anchor is scaled by how it has fared on old
    claims, since handlers may reserve low, and the last payment may be the largest.
    """
    silence, step = known.silence(states), states.years_per_step
    before = following[silence[following - 1] == 0] - 1
    old = before[known.age[before] >= np.quantile(known.age[before], 0.75)]
    closes, life = ~states.is_open[old + 1], _life(states, known, old, silence > 0)
    rate = known.paid / (known.age + step / 2)
    anchor = (
        rate[rows] * life * np.exp(-4 * silence[rows]) * _runoff(known.outgo[old + 1], rate[old] * step, closes.sum())
    )
    if known.case is not None:
        left = np.where(closes, 0.0, known.case[old + 1])
        held = (known.case[old] > 0) & ~np.isnan(left)
        runoff = _runoff(known.outgo[old + 1][held], (known.case[old] - left)[held], closes[held].sum())
        anchor = np.where(known.case[rows] > 0, runoff * known.case[rows], anchor)
    nearness = np.minimum(known.age[rows] / known.age[following].max(), 1) ** TAIL_POWER + np.minimum(silence[rows], 1)
    return -np.expm1(-step / years * nearness), anchor


def _traces(continues: Flags, carry: float) -> sparse.csr_array:
    """Row ``i`` weighs the steps before it in the same spell."""
    number = np.arange(len(continues))
    depth = np.minimum(number - np.maximum.accumulate(np.where(continues, 0, number)), 12) + 1
    back = np.arange(depth.sum()) - np.repeat(np.cumsum(depth) - depth, depth)
    columns, starts = np.repeat(number, depth) - back, np.append(0, np.cumsum(depth))
    return sparse.csr_array((carry**back, columns, starts), (len(number),) * 2)


def fit_values(states: States, known: Histories, covariates: Covariates, tail_years: float) -> Values:
    rows = np.flatnonzero(states.is_open & (states.learned | (states.step == states.now)))
    afterlife, has_next = Afterlife.of(states, known.paid), states.step[rows] < states.now
    used, following = np.flatnonzero(has_next), rows[has_next] + 1
    place, (given_up, anchor) = np.minimum(used + 1, len(rows) - 1), _tail(states, known, rows, following, tail_years)

    def after(values: Floats) -> Floats:
        result = np.zeros(len(states.claim))
        result[rows] = values + given_up * (anchor - values)
        return result + afterlife.size * (afterlife.weight @ (known.outgo + result)[afterlife.rows])

    def outcome(values: Floats) -> tuple[Floats, Floats, Indices]:
        onward = (values * (1 - given_up))[place] * states.is_open[following]
        return (known.outgo + after(values))[following], onward, place

    start = max(known.outgo[following].sum(), 1e-3) / (np.sum(~states.is_open[following]) + 1)
    # No state is worth more than twice the largest claim that the book knows of.
    ceiling = 2 * float(np.max(known.paid + (0 if known.case is None else np.fmax(known.case, 0))))
    terms = open_terms(states, known, covariates, rows, has_next)
    anchored = (given_up * anchor)[place] * states.is_open[following]
    for carry in CARRIES:
        trace = _traces(states.was_open[rows[used]], carry)
        found, converged = _solve(terms, used, states.claim[following], outcome, trace, start, ceiling, anchored)
        if converged:
            break

    firsts, later = np.flatnonzero(states.first), after(found.values)
    entered = (states.learned & ~states.lumped)[firsts]
    seen, worth = np.flatnonzero(entered), (known.outgo + later)[firsts[entered]]
    terms, alone = new_terms(states, covariates, entered), _traces(np.zeros(len(seen), bool), 0.0)
    new, _ = _solve(
        terms, seen, seen, lambda _: (worth, 0 * worth, seen), alone, max(worth.mean(), 1e-3), ceiling, 0 * worth
    )
    return Values(rows, found, new, afterlife, later, converged)
