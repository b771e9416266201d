"""Compares each severity's fitted mean with the amounts that it was fitted to."""

import numpy as np
import pandas as pd

from jaxreserve.fitting.fitted_means import check_means
from jaxreserve.model_parts.regression.severity import mean_amounts
from jaxreserve.models.activation.fitted import Fitted, Regression
from jaxreserve.models.activation.observations import Observations


def check_severities(observations: Observations, fitted: Fitted, warnings: list[str]) -> dict[str, pd.DataFrame]:
    """Check the severities of each coverage and period before j*.

    Those from j* on are left out. Their amounts are complete only for closed claims, which are the cheaper ones.

    Args:
        observations: The book as the regressions saw it.
        fitted: The estimates.
        warnings: Takes a warning if a fitted mean is far from the observed one.

    Returns:
        The table of fitted means under its name, if any period comes before j*.
    """
    names = []
    observed = []
    means = []
    for period in range(1, observations.stabilisation):
        for coverage, amounts in enumerate(observations.periods.paid(period)):
            regression = Regression("severity", period, coverage)
            among = (amounts > 0) & observations.seen(period)
            position = fitted.estimates[regression.key].best
            by_row = mean_amounts(fitted.families[regression.key], position, observations.x_of(regression))
            names.append(f"{observations.files.coverages[coverage]} in period {period}")
            observed.append(amounts[among])
            means.append(by_row[observations.row[among]])
    if not names:
        return {}

    group = np.repeat(np.arange(len(names)), [len(amounts) for amounts in observed])
    groups = pd.Categorical.from_codes(group, pd.Index(names))
    money = observations.files.money
    remedy = 'With family = "gamma", a severity keeps close to the mean that was paid.'
    return check_means(groups, np.concatenate(observed) * money, np.concatenate(means) * money, warnings, remedy)
