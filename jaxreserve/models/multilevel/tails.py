"""Table 3: pairwise t copulas fitted to the ranks of closed files' residuals, to choose the degrees of freedom."""

import itertools

import numpy as np
import pandas as pd
import scipy  # its slow parts load on first use
from scipy import optimize, special

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.seeds import Fixed

GRID = np.array([3, 4, 5, 6, 7, 8, 10, 13, 17, 22, 30, 50], float)  # the degrees of freedom that are tried
SHOWN = (7, 10, 13)  # those at which the table gives every pair's tail dependence
USUAL = 10.0  # the paper's choice, and the centre of the prior
FEWEST_PAIRS = 100  # files that have both amounts, below which a pair of coverages is not fitted
MOST_PAIRS = 5000  # above which an even sample of them is
_RIDGE = 1e-6  # keeps least squares solvable where a column is empty


def tail_dependence(correlation: float, degrees: float) -> float:
    """Return a t copula's coefficient of tail dependence: the limiting chance of one extreme, given the other."""
    distance = np.sqrt((degrees + 1) * (1 - correlation) / (1 + correlation))
    return float(2 * scipy.stats.t.sf(distance, degrees + 1))


def _fit(ranks: Ints, degrees: float) -> tuple[float, float]:
    """Return the correlation that best fits ranks of shape (2, files), and its log pseudo-likelihood."""
    count = ranks.shape[1]
    a, b = special.stdtrit(degrees, np.arange(1, count + 1) / (count + 1))[ranks]
    of_margins = scipy.stats.t.logpdf([a, b], degrees).sum()

    def loss(r: float) -> float:
        squares = (a**2 - 2 * r * a * b + b**2) / (1 - r**2)
        log_normaliser = np.log(2 * np.pi * np.sqrt(1 - r**2))
        return count * log_normaliser + (degrees / 2 + 1) * np.log1p(squares / degrees).sum()

    minimum = optimize.minimize_scalar(loss, bounds=(-0.99, 0.99), method="bounded")
    return float(minimum.x), float(-minimum.fun - of_margins)


def _residuals(x: Floats, log_amount: Floats, present: Bools) -> Floats:
    """Regress each coverage's log amounts by least squares, among the files that have one."""
    residuals = np.zeros_like(log_amount)
    for coverage, pays in enumerate(present):
        y = log_amount[coverage]
        gram = x[:, pays] @ x[:, pays].T + _RIDGE * np.eye(len(x))
        coefficients = np.linalg.solve(gram, x[:, pays] @ y[pays])
        residuals[coverage] = y - coefficients @ x
    return residuals


def _ranks(rng: np.random.Generator, residuals: Floats) -> Ints:
    """Rank each row. Ties are broken at random, because breaking both rows' by their order would correlate them."""
    jittered = np.round(residuals, 8) + 1e-10 * rng.random(residuals.shape)
    return np.argsort(np.argsort(jittered))


def pairwise_fits(names: tuple[str, ...], x: Floats, log_amount: Floats, present: Bools) -> tuple[pd.DataFrame, float]:
    """Fit a t copula to each pair of coverages.

    Args:
        names: The coverages.
        x: The closed files' design matrix, of shape (columns, files).
        log_amount: Their log amounts, of shape (coverages, files).
        present: Which of those they have.

    Returns:
        A row for each pair, and the degrees of freedom that suit them all best. A log-normal prior around the
        paper's 10 decides where the pairs say little.
    """
    residuals = _residuals(x, log_amount, present)
    rng = Fixed.SUBSAMPLE.generator()
    log_posterior = -(np.log(GRID / USUAL) ** 2)
    rows = []
    for j, k in itertools.combinations(range(len(names)), 2):
        both = np.flatnonzero(present[j] & present[k])
        if len(both) < FEWEST_PAIRS:
            continue
        sampled = both[:: len(both) // MOST_PAIRS + 1]
        ranks = _ranks(rng, residuals[[j, k]][:, sampled])
        correlations, log_likelihoods = np.array([_fit(ranks, degrees) for degrees in GRID]).T
        log_posterior = log_posterior + log_likelihoods
        best = log_likelihoods.argmax()
        row = {
            "pair": f"{names[j]} and {names[k]}",
            "files": len(both),
            "degrees_of_freedom": GRID[best],
            "correlation": correlations[best],
            "tail_dependence": tail_dependence(correlations[best], GRID[best]),
        }
        for degrees in SHOWN:
            row[f"tail_dependence_at_{degrees}"] = tail_dependence(correlations[degrees == GRID][0], degrees)
        rows.append(row)
    return pd.DataFrame(rows), float(GRID[log_posterior.argmax()])
