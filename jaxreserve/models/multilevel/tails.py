"""Table 3: pairwise t copulas fitted to the ranks of closed files' residuals, to choose the degrees of freedom."""

import itertools

import numpy as np
import pandas as pd
import scipy  # its slow parts load on first use
from numpy.typing import NDArray
from scipy import optimize, special

from jaxreserve.arrays import Floats
from jaxreserve.seeds import Fixed

GRID = np.array([3, 4, 5, 6, 7, 8, 10, 13, 17, 22, 30, 50], float)
SHOWN, USUAL = (7, 10, 13), 10.0
FEWEST_PAIRS, MOST_PAIRS = 100, 5000


def tail_dependence(correlation: float, degrees: float) -> float:
    return float(2 * scipy.stats.t.sf(np.sqrt((degrees + 1) * (1 - correlation) / (1 + correlation)), degrees + 1))


def _fit(ranks: NDArray[np.intp], degrees: float) -> tuple[float, float]:
    """The correlation and the log pseudo-likelihood at its maximum."""
    a, b = special.stdtrit(degrees, np.arange(1, ranks.shape[1] + 1) / (ranks.shape[1] + 1))[ranks]
    margins = scipy.stats.t.logpdf([a, b], degrees).sum()

    def loss(r: float) -> float:
        squares = (a**2 - 2 * r * a * b + b**2) / (1 - r**2)
        return len(a) * np.log(2 * np.pi * np.sqrt(1 - r**2)) + (degrees / 2 + 1) * np.log1p(squares / degrees).sum()

    found = optimize.minimize_scalar(loss, bounds=(-0.99, 0.99), method="bounded")
    return float(found.x), float(-found.fun - margins)


def pairwise_fits(
    names: tuple[str, ...], x: Floats, log_amount: Floats, present: NDArray[np.bool_]
) -> tuple[pd.DataFrame, float]:
    """A row per pair of coverages, and the degrees of freedom that suit them all best.

    A log-normal prior around the paper's 10 decides where the pairs say little.
    """
    residuals = np.zeros_like(log_amount)
    for residual, y, own in zip(residuals, log_amount, present, strict=True):
        fitted = np.linalg.solve(x[:, own] @ x[:, own].T + 1e-6 * np.eye(len(x)), x[:, own] @ y[own])
        residual[:] = y - fitted @ x
    rows, pooled, rng = [], -(np.log(GRID / USUAL) ** 2), Fixed.SUBSAMPLE.generator()
    for pair in map(list, itertools.combinations(range(len(names)), 2)):
        both = np.flatnonzero(present[pair].all(axis=0))
        if len(both) < FEWEST_PAIRS:
            continue
        # Ties are broken by the order, which must not be the same for both.
        sample = residuals[pair][:, both[:: len(both) // MOST_PAIRS + 1]]
        ranks = np.argsort(np.argsort(np.round(sample, 8) + 1e-10 * rng.random(sample.shape)))
        correlations, values = np.array([_fit(ranks, degrees) for degrees in GRID]).T
        best, pooled = values.argmax(), pooled + values
        row = {"pair": " and ".join(names[k] for k in pair), "files": len(both), "degrees_of_freedom": GRID[best]}
        row |= {"correlation": correlations[best], "tail_dependence": tail_dependence(correlations[best], GRID[best])}
        rows.append(row | {f"tail_dependence_at_{d}": tail_dependence(correlations[d == GRID][0], d) for d in SHOWN})
    return pd.DataFrame(rows), float(GRID[pooled.argmax()])
