"""How well draws predicted an outcome. Each function takes draws along the first axis."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxreserve.arrays import Floats

INTERVAL = (0.05, 0.95)  # the quantiles that bound the 90% interval
SCORES = ("actual", "mean", "q05", "q95", "pit", "crps", "inside")  # the columns that ``score`` gives
_TIE = 1e-9  # of the outcome: sums of the same amounts may differ this much


def crps(draws: Floats, actual: Floats | float) -> Floats:
    """Find the continuous ranked probability score, E|X - y| - E|X - X'| / 2, of draws X for an outcome y.

    Args:
        draws: Of shape (draws, ...).
        actual: The outcome of each quantity that was drawn.

    Returns:
        Each quantity's score, in the quantity's own unit. Lower is better.
    """
    count = len(draws)
    mean_error = np.abs(draws - actual).mean(axis=0)
    # The draw of rank i is the larger in i pairs and the smaller in count - 1 - i, so a sort sums over all pairs.
    weights = (2 * np.arange(count) + 1 - count) / count**2
    half_mean_gap = np.tensordot(weights, np.sort(draws, axis=0), 1)
    return mean_error - half_mean_gap


def pit(draws: Floats, actual: Floats | float, among_ties: ArrayLike = 0.5) -> Floats:
    """Find the probability integral transform of an outcome: the share of the draws that lie below it.

    Args:
        draws: Of shape (draws, ...).
        actual: The outcome of each quantity that was drawn.
        among_ties: The share of the draws that equal the outcome to count as below it.

    Returns:
        A share for each quantity.
    """
    tied = np.isclose(draws, actual, rtol=_TIE, atol=0)
    below = (draws < actual) & ~tied
    return np.mean(below, axis=0) + np.asarray(among_ties) * tied.mean(axis=0)


def score(draws: Floats, actual: Floats) -> pd.DataFrame:
    """Score the predictions of several quantities.

    Args:
        draws: Of shape (draws, quantities).
        actual: The outcome of each quantity.

    Returns:
        A row for each, with ``actual``, ``mean``, ``q05``, ``q95``, ``pit``, ``crps`` and ``inside``.
    """
    low, high = np.quantile(draws, INTERVAL, axis=0)
    table = pd.DataFrame({"actual": actual, "mean": draws.mean(axis=0), "q05": low, "q95": high})
    table["pit"] = pit(draws, actual)
    table["crps"] = crps(draws, actual)
    table["inside"] = (low <= actual) & (actual <= high)
    return table


def score_claims(claims: pd.DataFrame) -> dict[str, float]:
    """Average the scores of single claims.

    Args:
        claims: A row per claim, with its ``actual``, ``mean``, ``crps``, and ``pit`` with ties broken at random.

    Returns:
        The mean absolute error, the root mean squared error, the mean CRPS, and the share inside their 90% intervals.
    """
    error = claims["mean"] - claims["actual"]
    inside = claims["pit"].between(*INTERVAL)
    return {
        "claim_mae": float(error.abs().mean()),
        "claim_rmse": float(np.sqrt((error**2).mean())),
        "claim_crps": float(claims["crps"].mean()),
        "claim_inside": float(inside.mean()),
    }
