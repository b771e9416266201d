"""Solves for values that agree with what followed them, and says how uncertain the solution is.

The method is temporal-difference learning (Sutton, 1988, *Machine Learning* 3), with a log link. A state with features
``x`` has the value ``exp(coefficients @ x)``. A step's *residual* is its payments, plus the value at its end, less the
value at its start. The coefficients solve

    sum over steps of (eligibility * residual) / dispersion = prior precision * (coefficients - prior mean).

A step's *eligibility* is the weighted features of the state in which it began, plus fading shares of those of the
claim's earlier states. Without those shares, and with a fixed value at the end, this is a Tweedie regression.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.model_parts.regression.terms import Terms
from jaxreserve.model_parts.states import TINY

VARIANCE_POWER = 1.5  # an outcome's variance goes as this power of its mean
WEIGHT_FLOOR = 0.01  # of the first guess: added to a value in its weight, so that tiny values do not decide the fit
LONGEST_TRACE = 12  # earlier steps that a residual can correct, which keeps the trace sparse

# Newton's full step can leap to where values only feed on each other. So it foresees only this share of the change in
# the values at the steps' ends, and stops short.
FORESIGHT = 0.75
LARGEST_MOVE = 1.0  # of any log value in one iteration
FULL_ITERATIONS = 12  # later ones hold the dispersion and shrink as one over their number, lest the search circle
MOST_ITERATIONS = 80
TOLERANCE = 2e-3  # the search has settled when it would move the values by less than this share of their total

DISPERSION_PRIOR_CLAIMS = 20  # imaginary claims with a typical error, so that a small book is not fitted too closely

TAIL_DOUBT = 0.7  # the standard deviation of the log of a tail's anchor
MOST_FEEDBACK = 0.85  # of an error in the values on themselves, as far as their dispersion and covariance go


class Outcome(NamedTuple):
    """What followed each step's starting state, under trial values.

    Attributes:
        target: By step, its payments plus the value at its end.
        fitted_part: By step, the part of that which is the fitted value of an open state, and so moves with the
            coefficients.
    """

    target: Floats
    fitted_part: Floats


class Equations(NamedTuple):
    """One equation for each past step: the value at its start should be the mean of its outcome.

    Attributes:
        terms: The features of every state that is to have a value, and the priors of their coefficients.
        start_state: By step, the state in which it began, as a column of ``terms.matrix``.
        end_state: By step, the state in which it ended. Any state will do where the outcome has no fitted part.
        claim: By step, its claim. Different claims are taken to be independent.
        outcome: Gives the steps' outcomes from trial values of all the states.
        anchored_part: By step, the part of the value at its end that comes from the tail's anchor.
        first_guess: A value for all states, at which the search starts and the intercept's prior is centred.
        ceiling: The most that a state can be worth.
    """

    terms: Terms
    start_state: Ints
    end_state: Ints
    claim: Ints
    outcome: Callable[[Floats], Outcome]
    anchored_part: Floats
    first_guess: float
    ceiling: float


class Estimate(NamedTuple):
    """A fitted log-linear function, with the states that it values.

    Attributes:
        names: The terms, of which the first is the intercept.
        matrix: The states' features, as (terms, states).
        coefficients: By term, its effect on the log value.
        ceiling: The most that a state can be worth.
        root: (terms, terms), such that ``root @ root.T`` is the covariance of the coefficients.
        converged: Whether the search settled.
    """

    names: list[str]
    matrix: Floats
    coefficients: Floats
    ceiling: float
    root: Floats
    converged: bool

    @property
    def values(self) -> Floats:
        """By state, its fitted value. It is worked out afresh at each use."""
        return _values(self.coefficients, self.matrix, self.ceiling)


class _Linearised(NamedTuple):
    """The equations near some trial coefficients."""

    value: Floats  # by step: at its start
    weight: Floats  # by step
    residual: Floats  # by step
    eligibility: Floats  # (steps, terms)
    direct: Floats  # (terms, terms): how the score falls as the coefficients raise the values at the steps' starts
    carried: Floats  # (terms, terms): how it rises as they raise the values at the steps' ends


def _values(coefficients: Floats, matrix: Floats, ceiling: float) -> Floats:
    """The log link, under the ceiling."""
    return np.exp(np.minimum(coefficients @ matrix, np.log(ceiling)))


def trace_matrix(continues_a_spell: Bools, carry: float) -> sparse.csr_array:
    """Say which states are corrected by each step's residual, and how much.

    Args:
        continues_a_spell: By step, whether the step before it is of the same claim, which stayed open between them.
        carry: The factor by which the weight falls for each step back.

    Returns:
        (steps, steps). Row ``i`` has ``carry ** k`` in column ``i - k``, back to the start of its spell.
    """
    count = len(continues_a_spell)
    step = np.arange(count)
    spell_start = np.maximum.accumulate(np.where(continues_a_spell, 0, step))
    entries = np.minimum(step - spell_start, LONGEST_TRACE) + 1
    row_starts = np.append(0, np.cumsum(entries))
    steps_back = np.arange(entries.sum()) - np.repeat(row_starts[:-1], entries)
    columns = np.repeat(step, entries) - steps_back
    return sparse.csr_array((carry**steps_back, columns, row_starts), (count, count))


def _linearise(
    equations: Equations, trace: sparse.csr_array, values: Floats, start_features: Floats, matrix: Floats
) -> _Linearised:
    """Work out the residuals and slopes at these values. ``matrix`` has the features of all states."""
    value = values[equations.start_state]
    outcome = equations.outcome(values)
    residual = outcome.target - value  # the temporal difference

    # Quasi-likelihood weights, for a log link and a variance of value ** VARIANCE_POWER.
    weight = (value + WEIGHT_FLOOR * equations.first_guess) ** (1 - VARIANCE_POWER)
    eligibility = trace @ (start_features * weight).T

    # Under a log link, the derivative of a value is its features times itself.
    direct = eligibility.T @ (start_features * value).T
    carried = eligibility.T @ (matrix[:, equations.end_state] * outcome.fitted_part).T
    return _Linearised(
        value=value, weight=weight, residual=residual, eligibility=eligibility, direct=direct, carried=carried
    )


def _dispersion(at: _Linearised, claim: Ints) -> float:
    """The variance of the intercept's score over its slope. A claim's steps are added first, being dependent."""
    claim_scores = np.bincount(claim, at.eligibility[:, 0] * at.residual)
    typical_score = at.weight @ at.value**2 / at.value.sum()
    variance = claim_scores @ claim_scores + DISPERSION_PRIOR_CLAIMS * typical_score**2
    direct = at.direct[0, 0]
    net_slope = direct - at.carried[0, 0]
    return variance / max(net_slope, (1 - MOST_FEEDBACK) * direct)


def _score_errors(at: _Linearised, claim: Ints, anchored_part: Floats) -> Floats:
    """(terms, claims + 1): independent errors in the score. Each claim gives one, and so does the choice of tail."""
    of_claims = np.array([np.bincount(claim, of_term * at.residual) for of_term in at.eligibility.T])
    of_tail = TAIL_DOUBT * anchored_part @ at.eligibility
    return np.column_stack([of_claims, of_tail])


def _covariance_root(at: _Linearised, score_errors: Floats, dispersion: float, precision: Floats) -> Floats:
    """A root of the coefficients' robust (sandwich) covariance. In no direction is it wider than the prior."""
    direct_inverse = np.linalg.inv(at.direct / dispersion + np.diag(precision))

    # An error in the values at the steps' ends passes to those at their starts, and so on round. Near a feedback of 1
    # that would have no bound, so it is capped.
    feedback = direct_inverse @ (at.carried / dispersion)
    strongest = np.abs(np.linalg.eigvals(feedback)).max()
    feedback *= MOST_FEEDBACK / max(strongest, MOST_FEEDBACK)

    # In units of the prior's standard deviations, where the prior's own variance is 1 in every direction.
    prior_sd = precision[:, None] ** -0.5
    bread = np.linalg.solve(np.eye(len(precision)) - feedback, direct_inverse) / prior_sd
    errors = score_errors / dispersion
    meat = errors @ errors.T + np.diag(precision)
    variances, axes = np.linalg.eigh(bread @ meat @ bread.T)
    sd_along_axes = np.sqrt(np.clip(variances, 0, 1))
    return prior_sd * (axes * sd_along_axes @ axes.T)


def solve(equations: Equations, trace: sparse.csr_array) -> Estimate:
    """Solve the equations by a damped Newton's method.

    Args:
        equations: The steps, and what followed each.
        trace: How each step's residual is spread over earlier states, from ``trace_matrix``.

    Returns:
        The coefficients and their uncertainty. If the search did not settle, they are those at which it stopped.
    """
    matrix = equations.terms.matrix
    start_features = matrix[:, equations.start_state]
    _, claim = np.unique(equations.claim, return_inverse=True)
    precision = equations.terms.precision
    prior_mean = equations.terms.prior_mean
    prior_mean[0] += np.log(equations.first_guess)

    coefficients = prior_mean
    for iteration in range(1, MOST_ITERATIONS + 1):
        values = _values(coefficients, matrix, equations.ceiling)
        at = _linearise(equations, trace, values, start_features, matrix)
        if iteration <= FULL_ITERATIONS:
            dispersion = _dispersion(at, claim)

        score = at.eligibility.T @ at.residual / dispersion - precision * (coefficients - prior_mean)
        slope = (at.direct - FORESIGHT * at.carried) / dispersion + np.diag(precision)
        change = np.linalg.solve(slope, score)

        log_value_moves = np.abs(change @ matrix)
        shortening = min(1.0, LARGEST_MOVE / max(log_value_moves.max(), TINY))
        damping = min(1.0, FULL_ITERATIONS / iteration)
        coefficients = coefficients + change * shortening * damping

        converged = bool(log_value_moves @ values < TOLERANCE * values.sum())
        if converged:
            break

    score_errors = _score_errors(at, claim, equations.anchored_part)
    return Estimate(
        names=equations.terms.names,
        matrix=matrix,
        coefficients=coefficients,
        ceiling=equations.ceiling,
        root=_covariance_root(at, score_errors, dispersion, precision),
        converged=converged,
    )
