"""Compares the mean that a model has fitted to each group of amounts with the mean that was observed.

A likelihood weighs every amount alike, and a reserve weighs the large ones most. So a family can fit most amounts well,
and still have several times their mean.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxreserve.arrays import Floats
from jaxreserve.errors import counted

FITTED_MEANS = "fitted-means"  # the table's name among a fit's tables
MATERIAL_RATIO = 1.25  # of the larger mean to the smaller
NOISE_ERRORS = 3.0  # standard errors that chance can put between the two
MATERIAL_SHARE = 0.02  # of the total of all groups, that a group must hold as fitted or as observed
FEWEST_AMOUNTS = 30  # in a group: the scatter of fewer says too little about the error of their mean
_GROUPS_NAMED = 3  # in the warning


def compare_means(groups: ArrayLike, observed: ArrayLike, fitted: ArrayLike) -> pd.DataFrame:
    """Tabulate each group's observed and fitted means, and judge whether they are far apart.

    Args:
        groups: For each amount, the name of its group as a message would give it, such as ``"injury in period 2"``. A
            ``pd.Categorical`` sets the order of the rows, which is otherwise alphabetical.
        observed: The amounts, in the book's money. Each must be complete, and not the first part of a larger one.
        fitted: The model's mean for each amount, given all that selected it for this comparison. It may be infinite.

    Returns:
        A row for each ``group``, with its number of ``amounts``, its ``observed`` and ``fitted`` means, their ``ratio``
        of fitted to observed, the ``standard_error`` of the observed mean, its ``share`` of the observed total, and
        whether it is ``far``.
    """
    labels = pd.Categorical(groups).remove_unused_categories()
    group = labels.codes
    amounts = np.asarray(observed, float)
    means = np.asarray(fitted, float)
    count = np.bincount(group)
    observed_total = np.bincount(group, amounts)
    fitted_total = np.bincount(group, means)

    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = fitted_total / observed_total
        error_of_total = _error_of_total(group, amounts, means / ratio[group])
        share = observed_total / observed_total.sum()

        # A skewed sample that lacks its rare large amounts has both a low mean and a low scatter. So the relative error
        # is applied to the larger of the two means.
        gap = 1 - np.minimum(ratio, 1 / ratio)
        beyond_noise = (gap > NOISE_ERRORS * error_of_total / observed_total) & (count >= FEWEST_AMOUNTS)
        is_material = (gap > 1 - 1 / MATERIAL_RATIO) & (share * np.maximum(ratio, 1) >= MATERIAL_SHARE)
    return pd.DataFrame(
        {
            "group": labels.categories.astype("str"),
            "amounts": count,
            "observed": observed_total / count,
            "fitted": fitted_total / count,
            "ratio": ratio,
            "standard_error": error_of_total / count,
            "share": share,
            "far": beyond_noise & is_material,
        }
    )


def _error_of_total(group: np.ndarray, amounts: Floats, rescaled: Floats) -> Floats:
    """The standard error of each group's total, from the scatter about fitted means that were rescaled to match it."""
    group_mean = np.bincount(group, amounts) / np.bincount(group)
    centre = np.where(np.isfinite(rescaled), rescaled, group_mean[group])
    return np.sqrt(np.bincount(group, (amounts - centre) ** 2))


def _misfit(group: str, ratio: float, observed: float) -> str:
    """Describe one group for the warning."""
    size = f"{ratio:,.2f} times" if np.isfinite(ratio) else "infinite, against"
    money = f"{observed:,.0f}" if observed >= 100 else f"{observed:.3g}"
    return f"for {group} it is {size} the observed {money}"


def check_means(
    groups: ArrayLike, observed: ArrayLike, fitted: ArrayLike, warnings: list[str], remedy: str = ""
) -> dict[str, pd.DataFrame]:
    """Warn of the groups whose fitted mean is far from their observed one.

    Args:
        groups: As for ``compare_means``.
        observed: Likewise.
        fitted: Likewise.
        warnings: Takes one warning, if any group is far. It names those that are out by the most money.
        remedy: A sentence to end it, which says what to change in the model.

    Returns:
        The comparison under its name, to join to the fit's tables; or nothing, if there are no amounts.
    """
    if not np.size(observed):
        return {}
    table = compare_means(groups, observed, fitted)
    far = table[table["far"]]
    if len(far):
        excess = (far["fitted"] - far["observed"]) * far["amounts"]
        worst = far.loc[excess.abs().nlargest(_GROUPS_NAMED).index]
        misfits = "; ".join(map(_misfit, worst["group"], worst["ratio"], worst["observed"]))
        warnings.append(
            f"The fitted mean is far from the observed mean in {counted(len(far), 'group')} of payments: {misfits}. "
            f'The reserve is likely to be out in the same way: see the table "{FITTED_MEANS}". {remedy}'.rstrip()
        )
    return {FITTED_MEANS: table}
