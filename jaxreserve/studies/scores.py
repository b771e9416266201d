"""How well draws predicted an outcome. Each function takes draws along the first axis."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxreserve.arrays import Floats

_TIE = 1e-9  # of the outcome: sums of the same amounts may differ this much


def crps(draws: Floats, actual: Floats | float) -> Floats:
    """The continuous ranked probability score: E|X - y| - E|X - X'| / 2."""
    weights = (2 * np.arange(len(draws)) + 1 - len(draws)) / len(draws) ** 2
    return np.abs(draws - actual).mean(axis=0) - np.tensordot(weights, np.sort(draws, axis=0), 1)


def pit(draws: Floats, actual: Floats | float, among_ties: ArrayLike = 0.5) -> Floats:
    """The share of draws below the outcome, and this share of those that equal it."""
    tied = np.isclose(draws, actual, rtol=_TIE, atol=0)
    return np.mean((draws < actual) & ~tied, axis=0) + np.asarray(among_ties) * tied.mean(axis=0)


def score(draws: Floats, actual: Floats) -> pd.DataFrame:
    """A row for each column of ``draws``."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    table = {"actual": actual, "mean": draws.mean(axis=0), "q05": low, "q95": high}
    return pd.DataFrame(
        table | {"pit": pit(draws, actual), "crps": crps(draws, actual), "inside": (low <= actual) & (actual <= high)}
    )


def score_claims(claims: pd.DataFrame) -> dict[str, float]:
    """From each claim's ``actual``, ``mean``, ``crps`` and randomised ``pit``."""
    error = claims["mean"] - claims["actual"]
    return {
        "claim_mae": float(error.abs().mean()),
        "claim_rmse": float(np.sqrt((error**2).mean())),
        "claim_crps": float(claims["crps"].mean()),
        "claim_inside": float(claims["pit"].between(0.05, 0.95).mean()),
    }
