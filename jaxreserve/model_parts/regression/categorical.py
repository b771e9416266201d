"""Multinomial logit regression in NumPy: its curvature, and Newton's method for the small auxiliary fits.

A matrix is (columns, rows), counts and chances are (classes, rows), and coefficients are (classes, columns).
"""

from typing import Any

import numpy as np
from scipy import linalg, special

from jaxreserve.arrays import Floats

_CELLS_AT_ONCE = 2**21


def chances(coefficients: Floats, x: Floats, offset: Any = 0.0) -> Floats:
    return special.softmax(coefficients @ x + offset, axis=0)


def curvature(x: Floats, totals: Floats, chance: Floats) -> Floats:
    """Minus the log-likelihood's Hessian in the coefficients of the classes that ``chance`` holds."""
    classes, size = len(chance), len(x)
    outer, inner = np.zeros((classes * size, classes * size)), np.zeros((classes * size, size))
    step = _CELLS_AT_ONCE // max(classes * size, 1) + 1
    for first in range(0, x.shape[1], step):
        weighted = x[:, first : first + step] * np.sqrt(totals[first : first + step])
        spread = (chance[:, None, first : first + step] * weighted).reshape(classes * size, weighted.shape[1])
        outer += spread @ spread.T
        inner += spread @ weighted.T
    return linalg.block_diag(*inner.reshape(classes, size, size)) - outer if classes else outer


def gradient(x: Floats, counts: Floats, chance: Floats) -> Floats:
    return ((counts - counts.sum(axis=0) * chance) @ x.T).ravel()


def newton(x: Floats, counts: Floats, precision: Floats, offset: Any = 0.0) -> tuple[Floats, Floats]:
    """The mode under a normal prior with this precision, and the curvature there. No class is a baseline."""

    def log_posterior(flat: Floats) -> float:
        logs = special.log_softmax(flat.reshape(len(counts), -1) @ x + offset, axis=0)
        return float(np.sum(counts * logs) - flat @ precision @ flat / 2)

    flat = np.zeros(len(precision))
    for _ in range(60):
        chance, value = chances(flat.reshape(len(counts), -1), x, offset), log_posterior(flat)
        slope, bend = (
            gradient(x, counts, chance) - precision @ flat,
            curvature(x, counts.sum(axis=0), chance) + precision,
        )
        step = np.linalg.solve(bend, slope)
        if step @ slope < 1e-6:
            break
        while log_posterior(flat + step) < value and np.abs(step).max() > 1e-10:
            step /= 2
        flat = flat + step
    return flat.reshape(len(counts), -1), bend


def logistic(x: Floats, outcome: Any, prior_sd: float = 2.5) -> Floats:
    """The coefficients of a logistic regression, under independent normal priors."""
    counts = np.array([~outcome, outcome], float)
    fitted = newton(x, counts, np.eye(2 * len(x)) * 2 / prior_sd**2)[0]
    return fitted[1] - fitted[0]
