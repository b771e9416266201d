"""Every regression's coefficients by name, and the patterns that they expect."""

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.regression import categorical, severity
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.model_parts.regression.estimates import Estimate
from jaxreserve.model_parts.ultimates import closing
from jaxreserve.models.activation.description import pattern_names
from jaxreserve.models.activation.outlook import ActivationOutlook
from jaxreserve.models.activation.regressions import MOST_WITH_EFFECTS, pattern_coefficients

SHOWN_DRAWS = 1000


def coefficients(outlook: ActivationOutlook, design: Design) -> Coefficients:
    fitted, files, size, last = outlook.fitted, outlook.periods.files, len(design.names), outlook.last
    bayes, names = outlook.settings.method == "bayes", files.coverages
    table, count = Coefficients(outlook.settings.chains if bayes else 1), SHOWN_DRAWS
    if bayes:
        count = min(len(own.draws) for own in (fitted.remainder, *fitted.estimates.values()))

    def thinned(own: Estimate) -> Estimate:
        return own._replace(draws=own.draws[np.arange(count) * len(own.draws) // count])

    def logistic(part: str, outcome: str, own: Estimate, extras: list[str]) -> None:
        table.regression(part, outcome, design, own.draws[:, :size], estimate=own.best[:size])
        table.add(part, outcome, extras, own.draws[:, size : size + len(extras)], own.best[size : size + len(extras)])

    def amounts(part: str, period: int, k: int, own: Estimate) -> None:
        family = fitted.families["severity", period, k]
        severity.describe(table, part, names[k], design, family, own.draws, own.mode, np.log(files.money))

    for (kind, period, k), found in fitted.estimates.items():
        own, part = thinned(found), f"{kind}, period {period}"
        if kind == "pattern":
            assert fitted.masks is not None and fitted.barred is not None
            draws, best = (
                pattern_coefficients(values, fitted.masks.shape[1], size) for values in (own.draws, own.best)
            )
            reached = (fitted.barred[period - 1] == 0)[:, -1] | (period > 1)
            for number, label in list(enumerate(pattern_names(names, fitted.masks)))[1:]:
                if reached[number] and number <= MOST_WITH_EFFECTS:
                    table.regression(part, label, design, draws[:, number], estimate=best[number])
                elif reached[number]:
                    table.add(part, label, design.names[:1], draws[:, number, :1], best[number, :1])
        elif kind == "severity":
            amounts(part, period, k, own)
        elif kind == "closing":
            logistic(part, "", own, [f"{name} {state}" for state in ("is active", "paid") for name in names])
        else:
            logistic(part, names[k], own, ["newly active"] * (kind == "payment" and period > 1))
    own = thinned(fitted.remainder)
    draws, best = (fitted.model.split(values, size) for values in (own.draws, own.best))
    for k, name in enumerate(names):
        extras = ["newly active", "not active"][: 1 + int(fitted.model.late[k])]
        logistic(f"payment, from period {last}", name, Estimate(best[0][k], draws[0][:, k], own.is_mode), extras)
        amounts(f"severity, from period {last}", last, k, Estimate(best[1][k], draws[1][:, k], own.is_mode))
    closing.describe(table, design, names, draws[2], [f"active {name}" for name in names], fitted.model.entry)
    return table


def first_patterns(outlook: ActivationOutlook, names: pd.Series) -> Floats:
    """The number of claims that the fit expects with each of these patterns in their first period."""
    fitted, coverages, stride = outlook.fitted, outlook.periods.files.coverages, len(outlook.row) // 50_000 + 1
    x, masks = outlook.x[:, outlook.row[::stride]], fitted.masks
    if masks is None:
        masks = np.unique(outlook.periods.active(1), axis=1)
        odds = np.array([fitted.estimates["activation", 1, k].best @ x for k in range(len(coverages))])
        chances = np.exp(masks.T @ odds - np.logaddexp(0, odds).sum(axis=0))
    else:
        assert fitted.barred is not None
        best = fitted.estimates["pattern", 1, 0].best if masks.shape[1] > 1 else np.zeros(0)
        chances = categorical.chances(pattern_coefficients(best, masks.shape[1], len(x)), x, fitted.barred[0][:, -1:])
    expected = dict(zip(pattern_names(coverages, masks), chances.mean(axis=1) * len(outlook.row), strict=True))
    return names.map(expected).fillna(0.0).to_numpy()
