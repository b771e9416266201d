"""``Activation`` and its baseline ``Independence``: describe a book, fit to it, and simulate its reserve."""

from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.fitting.book_keys import seeds_for
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.model import Model
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.model_parts.regression.selection import Selection
from jaxreserve.model_parts.ultimates.files import Files, default_terms, read_files, require_files
from jaxreserve.model_parts.ultimates.fit import UltimateFit
from jaxreserve.model_parts.ultimates.prices import PriceHistory, effects_of, estimate_history
from jaxreserve.model_parts.unreported.fit import beside_arrivals, tables_with_reporting, unreported_from
from jaxreserve.models.activation import description, summaries
from jaxreserve.models.activation.estimation import Estimation
from jaxreserve.models.activation.observations import Observations, parts_of
from jaxreserve.models.activation.outlook import ActivationOutlook
from jaxreserve.models.activation.periods import Periods, by_period
from jaxreserve.models.activation.settings import ActivationSettings
from jaxreserve.models.activation.severity_check import check_severities
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.provenance import Provenance


@dataclass(frozen=True, repr=False)
class ActivationFit(UltimateFit):
    """A fit of ``Activation`` or ``Independence``, from which to simulate the reserve.

    Its ``tables`` are those of ``Activation.describe``, with ``"families"`` (AIC and BIC, as in Table 13) and
    ``"coefficients"``. The table of patterns gains the number of claims that the fit expects with each.
    """

    _outlook: ActivationOutlook
    _design: Design

    def _coefficients(self) -> Coefficients:
        return summaries.coefficients(self._outlook, self._design)

    def _estimates(self) -> dict[str, object]:
        return {
            "fitted": self._outlook.fitted,
            "stabilisation": self._outlook.stabilisation,
            "design": self._design,
            "history": self._files.history,
            "arrivals": self._arrival_draws,
        }


class Activation(Model):
    """The activation-patterns model of Michaelides, Pigeon and Cossette (2022).

    In each development period before j*, an open claim draws a pattern of active coverages, which can only grow; then
    whether each active coverage pays, and how much; and then whether it closes. In j* it draws its last pattern, and
    one remaining severity for each coverage. Coverages depend on one another through the pattern.

    ``open_claims="settled-only"`` with ``parameter_risk=False`` gives the paper's own fit.

    Args:
        **settings: Those of a configuration's ``[activation]`` section. ``ActivationSettings`` lists them.

    Raises:
        InputError: A setting is unknown, or its value is not valid.
    """

    name = "activation"
    Settings = ActivationSettings
    settings: ActivationSettings
    simulates_claims = True
    _activates_independently: ClassVar[bool] = False

    def require(self, book: Portfolio) -> None:
        """Refuse a book that the model cannot fit.

        Args:
            book: The book to be fitted.

        Raises:
            InputError: The book does not show single claims as a model of ultimates needs them.
        """
        require_files(book)

    def _periods(self, book: Portfolio, history: PriceHistory | None = None) -> tuple[Periods, int]:
        """Tabulate a book by development period, and settle on a j* that it can support."""
        periods = by_period(read_files(book, history=history), self.settings.period)
        stabilisation = self.settings.stabilisation or periods.default_stabilisation()
        if stabilisation > 1 and not periods.files.has_histories:
            raise InputError(f"{book.source.name} has no payment dates, so {self.name}.stabilisation can only be 1.")
        if not (periods.seen_from(stabilisation) & ~periods.files.is_open).any():
            raise InputError(
                f"{book.source.name} has no closed claim that was followed into development period {stabilisation}.\n"
                f"Lower {self.name}.stabilisation, or choose a later valuation date."
            )
        return periods, stabilisation

    def _selection(self, files: Files) -> Selection:
        """Learn the design matrix's columns from the claims that will be fitted, and which of them each part uses."""
        settings = self.settings
        terms = default_terms(files) if settings.covariates is None else settings.covariates
        covariates = files.covariates
        if settings.open_claims == "settled-only":
            covariates = covariates[~files.is_open]
        parts = parts_of(files.coverages, self._activates_independently)
        return Selection.learn(
            covariates, [*terms, *settings.interactions], settings.covariates_by_part, parts, self.name
        )

    def describe(self, book: Portfolio) -> dict[str, pd.DataFrame]:
        """Make the paper's descriptive tables. Nothing is fitted.

        Args:
            book: The book as it was known on its valuation date.

        Returns:
            The tables by name: ``"periods"``, ``"open-claims"``, ``"coverages"``, ``"patterns"``,
            ``"activation-delays"``, ``"payment-delays"``, ``"payment-chances"`` and ``"independence-tests"``. One with
            no rows is left out.

        Raises:
            InputError: The book cannot feed this model, or cannot support its period or j*.
        """
        require_files(book)
        periods, stabilisation = self._periods(book)
        return description.describe(periods, stabilisation)

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> ActivationFit:
        """Fit every period's regressions and, unless ``ibnr`` is off, the arrival of unreported claims.

        Args:
            book: The book as it was known on its valuation date.
            seed: Decides every random number of the fit.
            progress: Show progress bars on standard error.

        Returns:
            The fit, with its tables and warnings.

        Raises:
            InputError: The book cannot feed this model or support its period or j*, or a setting names a covariate,
                coverage or part that there is not.
        """
        settings = self.settings
        fitting = Fitting(self.name, book, settings, seeds_for(book, seed), progress)
        require_files(book)
        periods, stabilisation = self._periods(book, estimate_history(fitting))
        files = periods.files
        selection = self._selection(files)
        design = selection.design
        fitting.warnings += files.warnings() + design.notes(files.covariates)
        x, row = design.collapsed(files.covariates, fitting.warnings)
        fitting.warnings += design.unseen_when_closed(x, row, files.is_open)

        observations = Observations(periods, stabilisation, x, row, selection, settings)
        estimation = Estimation(observations, fitting)
        fitted, unreported = beside_arrivals(fitting, lambda: estimation.fit(self._activates_independently))
        outlook = ActivationOutlook(settings, periods, stabilisation, x, row, fitted)

        tables = description.describe(periods, stabilisation) | tables_with_reporting(
            book, unreported, effects_of(files.history)
        )
        tables["families"] = fitted.family_table
        tables |= check_severities(observations, fitted, fitting.warnings)
        tables["coefficients"] = summaries.coefficients(outlook, design).table()
        patterns = tables["patterns"]
        patterns["predicted"] = summaries.first_patterns(outlook, patterns["pattern"])
        return ActivationFit(book, fitting.provenance(tables), files, settings, outlook, unreported, design)

    def restore(self, book: Portfolio, provenance: Provenance, estimates: dict[str, Any]) -> ActivationFit:
        """Make a stored fit again, without fitting.

        Args:
            book: The stored book.
            provenance: The stored name, settings, seed, warnings and tables.
            estimates: What the fit stored of itself.

        Returns:
            A fit that simulates what the stored one did.
        """
        settings = self.settings
        design = estimates["design"]
        periods = by_period(read_files(book, history=estimates.get("history")), settings.period)
        unreported = unreported_from(book, estimates["arrivals"])
        x, row = design.collapsed(periods.files.covariates, [])
        outlook = ActivationOutlook(settings, periods, estimates["stabilisation"], x, row, estimates["fitted"])
        return ActivationFit(book, provenance, periods.files, settings, outlook, unreported, design)


class Independence(Activation):
    """The baseline of the paper's section 3.3.2: ``Activation`` with a Bernoulli activation for each coverage.

    Args:
        **settings: Those of a configuration's ``[independence]`` section, which are the same as ``Activation``'s.

    Raises:
        InputError: A setting is unknown, or its value is not valid.
    """

    name = "independence"
    _activates_independently = True
