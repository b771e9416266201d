"""The figures that describe a set of draws."""

import math

import numpy as np

from jaxreserve.arrays import Floats

QUANTILES = {"q05": 0.05, "q50": 0.5, "q75": 0.75, "q95": 0.95, "q995": 0.995}
TVAR_LEVEL = 0.99  # of the tail value at risk that every table gives


def tail_mean(draws: Floats, level: float) -> float:
    """Return the mean of the worst ``1 - level`` of the draws, counting the draw at the boundary in part."""
    draws_in_tail = len(draws) * (1 - level)
    worst_first = np.sort(draws)[::-1]
    weights = np.clip(draws_in_tail - np.arange(len(draws)), 0, 1)
    return float(worst_first @ weights / draws_in_tail)


def monte_carlo_error(draws: Floats) -> float:
    """Estimate the standard error of the draws' mean.

    Neighbouring draws have neighbouring parameters, so they are not independent, and the error is found from the means
    of consecutive batches. It is never taken to be less than that of independent draws.
    """
    batches = max(math.isqrt(len(draws)), 2)
    batch_size = len(draws) // batches
    batch_means = draws[: batch_size * batches].reshape(batches, -1).mean(axis=1)
    from_batches = batch_means.std(ddof=1) / math.sqrt(batches)
    if_independent = draws.std(ddof=1) / math.sqrt(len(draws))
    return float(max(from_batches, if_independent))


def as_row(draws: Floats, exact: bool = False) -> dict[str, float]:
    """Describe draws as one row of a table.

    Args:
        draws: One amount or count for each draw.
        exact: The draws were made to have the model's mean, which then has no Monte Carlo error.

    Returns:
        The ``mean``, ``sd``, Monte Carlo error (``mcse``), the quantiles of ``QUANTILES``, and ``tvar99``.
    """
    quantiles = np.quantile(draws, list(QUANTILES.values()))
    row = {"mean": float(draws.mean()), "sd": float(draws.std(ddof=1))}
    row["mcse"] = 0.0 if exact else monte_carlo_error(draws)
    row.update(zip(QUANTILES, quantiles.tolist(), strict=True))
    row["tvar99"] = tail_mean(draws, TVAR_LEVEL)
    return row


def as_json(draws: Floats, exact: bool = False) -> dict[str, object]:
    """Give the figures of ``as_row`` as ``summary.json`` holds them, with quantiles and TVaR under their levels."""
    row = as_row(draws, exact)
    quantiles = {str(level): row[name] for name, level in QUANTILES.items()}
    tvar = {str(TVAR_LEVEL): row["tvar99"]}
    return {"mean": row["mean"], "sd": row["sd"], "mcse": row["mcse"], "quantiles": quantiles, "tvar": tvar}
