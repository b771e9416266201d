"""What all the regressions of one fit share: the claims that they see, and the choice of a severity's family."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.errors import some
from jaxreserve.model_parts.regression import severity
from jaxreserve.model_parts.regression.selection import Part, Selection
from jaxreserve.model_parts.regression.severity import FEW_AMOUNTS
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.models.activation import regressions
from jaxreserve.models.activation.fitted import PARTS_BY_COVERAGE, Regression
from jaxreserve.models.activation.periods import NEVER, Periods
from jaxreserve.models.activation.settings import SEVERITIES, ActivationSettings
from samplers.distributions.families import FAMILIES
from samplers.optimize import Laplace


def parts_of(coverages: tuple[str, ...], independent: bool) -> list[Part]:
    """List the parts whose covariates can be chosen. Each has the same ones in every period."""
    parts: list[Part] = []
    for name in ("activation" if independent else "pattern", "payment", "severity", "closing", "life"):
        parts += [(name, coverage) for coverage in coverages] if name in PARTS_BY_COVERAGE else [(name,)]
    return parts


@dataclass(frozen=True)
class Observations:
    """A book as the regressions see it.

    Attributes:
        periods: The book by development period.
        stabilisation: j*.
        x: The design matrix, as (columns, distinct rows).
        row: Each claim's place in ``x``.
        selection: The columns of ``x`` that each part of the model uses.
        settings: The model's.
    """

    periods: Periods
    stabilisation: int
    x: Floats
    row: Ints
    selection: Selection
    settings: ActivationSettings

    @property
    def files(self) -> Files:
        """The claims and their payments."""
        return self.periods.files

    @cached_property
    def counted(self) -> Bools:
        """Whether each claim enters the likelihood. The paper's rule leaves out open ones."""
        return ~self.files.is_open | (self.settings.open_claims != "settled-only")

    def seen(self, period: int) -> Bools:
        """Flag the claims that enter this period's regressions."""
        return self.periods.seen(period) & self.counted

    def active(self, period: int) -> Bools:
        """Flag the coverages that count as active by this period, as (coverages, claims).

        The paper's rule has no activation after j*, so under it any later one is counted at j*.
        """
        takes_later_ones = period == self.stabilisation and self.settings.open_claims != "paid-share"
        return self.periods.active(NEVER - 1 if takes_later_ones else period)

    def newly_active(self, period: int) -> Bools:
        """Flag the coverages that became active in this period. None does in the first, where all would."""
        return self.active(period) & ~self.active(period - 1) & (period > 1)

    def columns_of(self, regression: Regression) -> Bools:
        """Flag the columns of the design matrix that a regression uses."""
        if regression.part in PARTS_BY_COVERAGE:
            return self.selection.mask(regression.part, self.files.coverages[regression.coverage])
        return self.selection.mask(regression.part)

    def x_of(self, regression: Regression) -> Floats:
        """Return the design matrix, with zeros in the columns that a regression does not use."""
        used = self.columns_of(regression)
        return self.x if used.all() else self.x * used[:, None]

    def parameters_of(self, regression: Regression, count: int) -> Bools:
        """Flag those of a regression's ``count`` parameters that it uses. The design's coefficients come first."""
        used = self.columns_of(regression)
        return np.append(used, np.ones(count - len(used), bool))

    def fit_bernoulli(
        self, regression: Regression, among: Bools, extras: Bools, outcome: Bools
    ) -> tuple[Laplace, regressions.Bernoulli]:
        """Call ``regressions.fit_bernoulli`` for the claims flagged ``among``. All arguments run over every claim."""
        coefficient_sd = self.settings.coefficient_sd
        x = self.x_of(regression)
        return regressions.fit_bernoulli(x, self.row[among], extras[:, among], outcome[among], coefficient_sd)

    def label(self, regression: Regression) -> str:
        """Name a regression for a message, as in "the severity of injury from period 2"."""
        part, period, coverage = regression
        whose = f" of {self.files.coverages[coverage]}" if part in PARTS_BY_COVERAGE else ""
        preposition = "from" if part == "severity" and period == self.stabilisation else "in"
        return f"the {part}{whose} {preposition} period {period}"


class FamilyChoices:
    """Chooses the family of each severity, and keeps a record of the choices.

    Attributes:
        chosen: The name of the family of each severity so far.
    """

    def __init__(self, observations: Observations, model_name: str, warnings: list[str]) -> None:
        """Read the ``family`` setting of the model with this name. Doubts are added to ``warnings``."""
        self._observations = observations
        self._warnings = warnings
        self._wanted = severity.wanted_families(
            observations.settings.family, observations.files.coverages, SEVERITIES, f"{model_name}.family"
        )
        self._tables: dict[Regression, pd.DataFrame] = {}
        self._with_few_amounts: list[Regression] = []
        self.chosen: dict[Regression, str] = {}

    def choose(
        self, regression: Regression, among: Bools, amounts: Floats, unfinished: int = 0
    ) -> tuple[Laplace, regressions.Severity]:
        """Choose one severity's family. Few amounts get a log-normal near the coverage's usual amount.

        Args:
            regression: Which severity it is.
            among: By claim, whether its amount is used.
            amounts: By claim, in the model's unit of money.
            unfinished: The number of open claims that will later add to the amounts, and so loosen the prior.

        Returns:
            The chosen family's rough fit, and the data for ``severity_log_posterior``.
        """
        observations = self._observations
        settings = observations.settings
        columns = len(observations.x)
        count = int(among.sum())
        paid = observations.files.paid[regression.coverage]
        typical = float(np.log(paid[paid > 0]).mean()) if paid.any() else 0.0
        prior = severity.severity_prior(columns, count + unfinished, settings.coefficient_sd, typical)

        families = self._wanted[regression.coverage]
        if count < FEW_AMOUNTS:
            families = ("log-normal",)
            self._with_few_amounts.append(regression)
        x = observations.x_of(regression)[:, observations.row[among]]
        log_unit = np.log(observations.files.money)
        comparison = regressions.compare_families(x, np.log(amounts[among]), families, prior, log_unit)
        label = observations.label(regression)
        coefficients = int(observations.columns_of(regression).sum())
        best, table = severity.choose_family(
            comparison.candidates, coefficients, count, settings.criterion, label, self._warnings
        )
        self._tables[regression] = table
        self.chosen[regression] = best.family
        code = np.array(FAMILIES.index(best.family), np.int32)
        return comparison.modes[best.family], regressions.Severity(comparison.rows, code, prior)

    def warn_of_few_amounts(self) -> None:
        """Add one warning for all the severities that had too few amounts to choose by, if there are any."""
        labels = [self._observations.label(regression) for regression in sorted(self._with_few_amounts)]
        if labels:
            self._warnings.append(
                f"Fewer than {FEW_AMOUNTS} amounts show {some(labels, 4)}. "
                "Each gets a log-normal with little effect of covariates."
            )

    def table(self) -> pd.DataFrame:
        """Tabulate every family that was tried, by period and coverage, as in Table 13."""
        coverages = self._observations.files.coverages
        tables = [
            self._tables[regression].assign(coverage=coverages[regression.coverage], period=regression.period)
            for regression in sorted(self._tables)
        ]
        return pd.concat(tables, ignore_index=True).set_index(["coverage", "period"]).reset_index()
