"""Multinomial logit regression in NumPy: its curvature, and Newton's method for the small auxiliary fits.

A matrix is (columns, rows), counts and chances are (classes, rows), and coefficients are (classes, columns).
"""

import numpy as np
from scipy import linalg, special

from jaxreserve.arrays import Bools, Floats

_CELLS_AT_ONCE = 2**21  # bounds the memory that the curvature takes
_MOST_NEWTON_STEPS = 60
_CONVERGED_DECREMENT = 1e-6  # twice the gain in log density that a full step promises
_SHORTEST_STEP = 1e-10


def chances(coefficients: Floats, x: Floats, offset: Floats | float = 0.0) -> Floats:
    """Return each row's chance of every class. ``offset`` is added to the logits."""
    return special.softmax(coefficients @ x + offset, axis=0)


def curvature(x: Floats, totals: Floats, chance: Floats) -> Floats:
    """Return minus the Hessian of the log-likelihood.

    Args:
        x: The design matrix.
        totals: The number of trials in each row.
        chance: The chances of the classes whose coefficients are free, which may leave out a baseline.

    Returns:
        A square matrix, with the coefficients class after class.
    """
    classes = len(chance)
    columns = len(x)
    size = classes * columns
    across_classes = np.zeros((size, size))
    if not classes:
        return across_classes
    within_class = np.zeros((size, columns))
    rows_at_once = _CELLS_AT_ONCE // max(size, 1) + 1
    for first in range(0, x.shape[1], rows_at_once):
        rows = slice(first, first + rows_at_once)
        weighted = x[:, rows] * np.sqrt(totals[rows])
        by_class = (chance[:, None, rows] * weighted).reshape(size, weighted.shape[1])
        across_classes += by_class @ by_class.T
        within_class += by_class @ weighted.T
    return linalg.block_diag(*within_class.reshape(classes, columns, columns)) - across_classes


def gradient(x: Floats, counts: Floats, chance: Floats) -> Floats:
    """Return the gradient of the log-likelihood, with the coefficients class after class."""
    residuals = counts - counts.sum(axis=0) * chance
    return (residuals @ x.T).ravel()


def newton(x: Floats, counts: Floats, precision: Floats, offset: Floats | float = 0.0) -> tuple[Floats, Floats]:
    """Find the posterior's mode by Newton's method, halving any step that goes downhill. No class is a baseline.

    Args:
        x: The design matrix.
        counts: The outcomes of each class in each row.
        precision: That of the coefficients' normal prior around zero, class after class.
        offset: What is added to the logits.

    Returns:
        The coefficients, and minus the Hessian of the log posterior there.
    """
    classes = len(counts)

    def log_posterior(position: Floats) -> float:
        log_chances = special.log_softmax(position.reshape(classes, -1) @ x + offset, axis=0)
        return float(np.sum(counts * log_chances) - position @ precision @ position / 2)

    position = np.zeros(len(precision))
    for _ in range(_MOST_NEWTON_STEPS):
        chance = chances(position.reshape(classes, -1), x, offset)
        score = gradient(x, counts, chance) - precision @ position
        information = curvature(x, counts.sum(axis=0), chance) + precision
        step = np.linalg.solve(information, score)
        if step @ score < _CONVERGED_DECREMENT:
            break
        value = log_posterior(position)
        while log_posterior(position + step) < value and np.abs(step).max() > _SHORTEST_STEP:
            step /= 2
        position = position + step
    return position.reshape(classes, -1), information


def logistic(x: Floats, outcome: Bools, prior_sd: float = 2.5) -> Floats:
    """Return the coefficients of a logistic regression, at their mode under independent normal priors."""
    counts = np.array([~outcome, outcome], float)
    # A coefficient is the difference of two classes', so each of those has half of its variance.
    precision = np.eye(2 * len(x)) * 2 / prior_sd**2
    (of_failure, of_success), _ = newton(x, counts, precision)
    return of_success - of_failure
