"""The figures that describe a set of draws."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

QUANTILES = {"q05": 0.05, "q50": 0.5, "q75": 0.75, "q95": 0.95, "q995": 0.995}
TVAR_LEVEL = 0.99


def tail_mean(draws: NDArray[np.float64], level: float) -> float:
    """The mean of the worst ``1 - level`` of outcomes, counting the draw at the boundary in part."""
    tail = len(draws) * (1 - level)
    return float(np.sort(draws)[::-1] @ np.clip(tail - np.arange(len(draws)), 0, 1) / tail)


def monte_carlo_error(draws: NDArray[np.float64]) -> float:
    """Of the mean, by batch means: neighbouring draws have neighbouring parameters."""
    batches = max(math.isqrt(len(draws)), 2)
    means = draws[: len(draws) // batches * batches].reshape(batches, -1).mean(axis=1)
    return float(max(means.std(ddof=1) / math.sqrt(batches), draws.std(ddof=1) / math.sqrt(len(draws))))


def as_row(draws: NDArray[np.float64], exact: bool = False) -> dict[str, float]:
    quantiles = dict(zip(QUANTILES, np.quantile(draws, list(QUANTILES.values())).tolist(), strict=True))
    spread = {
        "mean": float(draws.mean()),
        "sd": float(draws.std(ddof=1)),
        "mcse": 0.0 if exact else monte_carlo_error(draws),
    }
    return spread | quantiles | {"tvar99": tail_mean(draws, TVAR_LEVEL)}


def as_json(draws: NDArray[np.float64], exact: bool = False) -> dict[str, Any]:
    row = as_row(draws, exact)
    return {
        **{name: row[name] for name in ("mean", "sd", "mcse")},
        "quantiles": {str(level): row[name] for name, level in QUANTILES.items()},
        "tvar": {str(TVAR_LEVEL): row["tvar99"]},
    }
