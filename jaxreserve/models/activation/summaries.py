"""Every regression's coefficients by name, and the patterns that they expect."""

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.model_parts.regression import categorical, severity
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.model_parts.regression.estimates import Estimate
from jaxreserve.model_parts.ultimates import closing
from jaxreserve.models.activation.fitted import Regression
from jaxreserve.models.activation.outlook import ActivationOutlook
from jaxreserve.models.activation.patterns import pattern_names
from jaxreserve.models.activation.regressions import MOST_WITH_EFFECTS, pattern_coefficients

SHOWN_DRAWS = 1000  # of a likelihood fit's normal draws, from which intervals are taken
AVERAGED_CLAIMS = 50_000  # at most, over which the chances of the first patterns are averaged


def _thinned(estimate: Estimate, count: int) -> Estimate:
    """Keep so many evenly spaced draws."""
    kept = np.arange(count) * len(estimate.draws) // count
    return estimate._replace(draws=estimate.draws[kept])


class _Listing:
    """Adds each kind of regression to a table of coefficients."""

    def __init__(self, table: Coefficients, outlook: ActivationOutlook, design: Design) -> None:
        self.table = table
        self.design = design
        self.columns = len(design.names)
        self.fitted = outlook.fitted
        self.coverages = outlook.periods.files.coverages
        self.log_unit = np.log(outlook.periods.files.money)

    def add_early(self, regression: Regression, estimate: Estimate) -> None:
        """Add a regression before j*, or an activation in it."""
        part = f"{regression.part}, period {regression.period}"
        if regression.part == "pattern":
            self._add_patterns(part, regression.period, estimate)
        elif regression.part == "severity":
            self._add_severity(part, regression, estimate)
        elif regression.part == "closing":
            extras = [f"{name} {state}" for state in ("is active", "paid") for name in self.coverages]
            self._add_logistic(part, "", estimate, extras)
        else:
            extras = ["newly active"] if regression.part == "payment" and regression.period > 1 else []
            self._add_logistic(part, self.coverages[regression.coverage], estimate, extras)

    def add_remainder(self, stabilisation: int, estimate: Estimate) -> None:
        """Add the regressions from j* on."""
        model = self.fitted.model
        draws = model.split(estimate.draws, self.columns)
        best = model.split(estimate.best, self.columns)

        def of_coverage(best: Tensor, draws: Tensor, coverage: int) -> Estimate:
            return Estimate(np.asarray(best[coverage]), np.asarray(draws[:, coverage]), estimate.is_mode)

        for coverage, name in enumerate(self.coverages):
            extras = ["newly active", "not active"] if model.late[coverage] else ["newly active"]
            paying = of_coverage(best.paying, draws.paying, coverage)
            self._add_logistic(f"payment, from period {stabilisation}", name, paying, extras)
            amounts = of_coverage(best.severities, draws.severities, coverage)
            regression = Regression("severity", stabilisation, coverage)
            self._add_severity(f"severity, from period {stabilisation}", regression, amounts)
        flags = [f"active {name}" for name in self.coverages]
        of_life = np.asarray(draws.closing)
        closing.describe(self.table, self.design, self.coverages, of_life, flags, model.entry, model.bend)

    def _add_logistic(self, part: str, outcome: str, estimate: Estimate, extras: list[str]) -> None:
        """Add the design's coefficients, and then those of as many further columns as are named."""
        of_design = slice(self.columns)
        of_extras = slice(self.columns, self.columns + len(extras))
        draws = estimate.draws
        self.table.regression(part, outcome, self.design, draws[:, of_design], estimate=estimate.best[of_design])
        self.table.add(part, outcome, extras, draws[:, of_extras], estimate.best[of_extras])

    def _add_severity(self, part: str, regression: Regression, estimate: Estimate) -> None:
        """Add a severity's coefficients and shapes, in the book's money."""
        name = self.coverages[regression.coverage]
        family = self.fitted.families[regression.key]
        severity.describe(self.table, part, name, self.design, family, estimate.draws, estimate.mode, self.log_unit)

    def _add_patterns(self, part: str, period: int, estimate: Estimate) -> None:
        """Add every pattern but the baseline, and those that no claim can start with in period 1."""
        masks = self.fitted.masks
        assert masks is not None
        assert self.fitted.barred is not None
        names = pattern_names(self.coverages, masks)
        draws = pattern_coefficients(estimate.draws, len(names), self.columns)
        best = pattern_coefficients(estimate.best, len(names), self.columns)
        is_barred_at_first = self.fitted.barred[0, :, -1] != 0
        for number, name in enumerate(names[1:], 1):
            if period == 1 and is_barred_at_first[number]:
                continue
            if number <= MOST_WITH_EFFECTS:
                self.table.regression(part, name, self.design, draws[:, number], estimate=best[number])
            else:
                self.table.add(part, name, self.design.names[:1], draws[:, number, :1], best[number, :1])


def coefficients(outlook: ActivationOutlook, design: Design) -> Coefficients:
    """Name the parameters of every regression.

    Args:
        outlook: The fit and its book.
        design: What the columns of the design matrix stand for.

    Returns:
        The estimates, each with the same number of draws.
    """
    fitted = outlook.fitted
    chains = 1
    count = SHOWN_DRAWS
    if outlook.settings.method == "bayes":
        chains = outlook.settings.chains
        count = min(len(estimate.draws) for estimate in (fitted.remainder, *fitted.estimates.values()))
    listing = _Listing(Coefficients(chains), outlook, design)
    for key, estimate in fitted.estimates.items():
        listing.add_early(Regression(*key), _thinned(estimate, count))
    remainder = _thinned(fitted.remainder, count)
    if fitted.shifts is not None:
        variant = np.arange(count) % len(fitted.shifts)
        remainder = remainder._replace(draws=remainder.draws + fitted.shifts[variant])
    listing.add_remainder(outlook.stabilisation, remainder)
    return listing.table


def first_patterns(outlook: ActivationOutlook, names: pd.Series) -> Floats:
    """Return the number of claims that the fit expects with each of these named patterns in their first period."""
    fitted = outlook.fitted
    coverages = outlook.periods.files.coverages
    claims = len(outlook.row)
    stride = claims // AVERAGED_CLAIMS + 1
    x = outlook.x[:, outlook.row[::stride]]
    masks = fitted.masks
    if masks is None:
        masks = np.unique(outlook.periods.active(1), axis=1)
        activations = [fitted.estimates["activation", 1, coverage] for coverage in range(len(coverages))]
        log_odds = np.array([estimate.best @ x for estimate in activations])
        chances = np.exp(masks.T @ log_odds - np.logaddexp(0, log_odds).sum(axis=0))
    else:
        assert fitted.barred is not None
        count = masks.shape[1]
        best = fitted.estimates["pattern", 1, 0].best if count > 1 else np.zeros(0)
        barred_to_new_claims = fitted.barred[0][:, -1:]
        chances = categorical.chances(pattern_coefficients(best, count, len(x)), x, barred_to_new_claims)
    expected = dict(zip(pattern_names(coverages, masks), chances.mean(axis=1) * claims, strict=True))
    return names.map(expected).fillna(0.0).to_numpy()
