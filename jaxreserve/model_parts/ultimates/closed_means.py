"""Sets the means that a model of ultimates has fitted to closed files beside what those cost."""

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats
from jaxreserve.fitting.fitted_means import check_means
from jaxreserve.model_parts.ultimates.files import Files

# A mean over a normal score is taken on this grid, with these weights.
SCORES = np.linspace(-6, 6, 49)
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()

_LONG = 0.9  # the quantile of closed files' lives from which they count as long, and so as most like the open ones
_BANDS = (0.0, 0.25, 0.5, 0.7, 0.85, 0.93, 0.98, 1.0)  # quantiles of those lives, between which means are tabulated


def _cost_by_life(files: Files, fitted: Floats, compared: Bools) -> pd.DataFrame:
    """Tabulate the observed and the fitted mean amount by coverage and band of life."""
    coverage, file = np.nonzero(compared)
    life = files.life[file]
    band = np.searchsorted(np.quantile(life, _BANDS[1:-1]), life)
    amounts = pd.DataFrame(
        {
            "coverage": np.array(files.coverages)[coverage],
            "band": band,
            "days": life,
            "observed": files.money * files.paid[compared],
            "fitted": files.money * fitted[compared],
        }
    )
    by_band = amounts.groupby(["coverage", "band"])
    return by_band.mean().assign(amounts=by_band.size()).reset_index().drop(columns="band")


def check_closed_means(
    files: Files, fitted: Floats, compared: Bools, by_life: bool, warnings: list[str]
) -> dict[str, pd.DataFrame]:
    """Compare the means of each coverage, and warn of those that are far apart.

    Args:
        files: The book's files.
        fitted: The mean of each ultimate, given that it is positive, as (coverages, files) in the files' unit.
        compared: Flags those to compare, in the same shape. They must be closed, and have paid.
        by_life: Whether the means are given the lives, so that long files can be a group of their own.
        warnings: Takes any warning.

    Returns:
        The table of ``check_means`` and, if ``by_life``, the finer ``cost-by-life``.
    """
    coverage, file = np.nonzero(compared)
    labels = [f"{name} on closed claims" for name in files.coverages]
    group = coverage
    if by_life:
        days = np.quantile(files.life[~files.is_open], _LONG)
        labels = [f"{label} that ran {how} {days:,.0f} days" for label in labels for how in ("up to", "over")]
        group = 2 * coverage + (files.life[file] > days)
    observed = files.money * files.paid[compared]
    remedy = "Try other covariates or another family, and back-test the model."
    tables = check_means(
        pd.Categorical.from_codes(group, labels), observed, files.money * fitted[compared], warnings, remedy
    )
    if by_life:
        tables["cost-by-life"] = _cost_by_life(files, fitted, compared)
    return tables
