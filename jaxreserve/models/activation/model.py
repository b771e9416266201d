"""``Activation`` and its baseline ``Independence``: describe a book, fit to it, and simulate its reserve."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.model import Model
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.model_parts.ultimates.files import default_terms, read_files, require_files
from jaxreserve.model_parts.ultimates.simulation import UltimateFit
from jaxreserve.model_parts.unreported.fit import beside_arrivals, unreported_from
from jaxreserve.models.activation import description, summaries
from jaxreserve.models.activation.estimation import Estimation
from jaxreserve.models.activation.outlook import ActivationOutlook
from jaxreserve.models.activation.periods import Periods, by_period
from jaxreserve.models.activation.settings import ActivationSettings
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.provenance import Provenance


@dataclass(frozen=True, repr=False)
class ActivationFit(UltimateFit):
    _outlook: ActivationOutlook
    _design: Design

    def _coefficients(self) -> Coefficients:
        return summaries.coefficients(self._outlook, self._design)

    def _estimates(self) -> dict[str, Any]:
        own = self._outlook
        return {
            "fitted": own.fitted,
            "stabilisation": own.last,
            "design": self._design,
            "arrivals": self._arrival_draws,
        }


class Activation(Model):
    """Michaelides, Pigeon and Cossette (2022).

    Keywords are the settings of a configuration's ``[activation]`` section. ``open_claims="settled-only"`` with
    ``parameter_risk=False`` gives the paper's own fit.
    """

    name = "activation"
    Settings = ActivationSettings
    settings: ActivationSettings
    simulates_claims = True

    def require(self, book: Portfolio) -> None:
        require_files(book)

    def _periods(self, book: Portfolio) -> tuple[Periods, int]:
        require_files(book)
        periods = by_period(read_files(book), self.settings.period)
        last = self.settings.stabilisation or periods.default_stabilisation()
        if last > 1 and not periods.files.has_histories:
            raise InputError(f"{book.source.name} has no payment dates, so {self.name}.stabilisation can only be 1.")
        if not (periods.seen_from(last) & ~periods.files.is_open).any():
            raise InputError(
                f"{book.source.name} has no closed claim that was followed into development period {last}.\n"
                f"Lower {self.name}.stabilisation, or choose a later valuation date."
            )
        return periods, last

    def describe(self, book: Portfolio) -> dict[str, pd.DataFrame]:
        """The paper's descriptive tables, by name. Nothing is fitted."""
        return description.describe(*self._periods(book))

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> ActivationFit:
        settings = self.settings
        fitting, (periods, last) = Fitting(self.name, book, settings, seed, progress), self._periods(book)
        files = periods.files
        terms = default_terms(files) if settings.covariates is None else settings.covariates
        known = files.covariates[~files.is_open] if settings.open_claims == "settled-only" else files.covariates
        design = Design.learn(known, [*terms, *settings.interactions], f"{self.name}.covariates")
        fitting.warnings += files.warnings() + design.notes(files.covariates)
        x, row = design.collapsed(files.covariates, fitting.warnings)
        fitting.warnings += design.unseen_when_closed(x, row, files.is_open)
        estimation = Estimation(periods, last, x, row, settings, fitting)
        fitted, unreported = beside_arrivals(fitting, lambda: estimation.fit(isinstance(self, Independence)))
        outlook = ActivationOutlook(settings, periods, last, x, row, fitted)
        tables = {"families": fitted.family_table, "coefficients": summaries.coefficients(outlook, design).table()}
        tables = description.describe(periods, last) | tables
        tables["patterns"]["predicted"] = summaries.first_patterns(outlook, tables["patterns"]["pattern"])
        return ActivationFit(book, fitting.provenance(tables), files, settings, outlook, unreported, design)

    def restore(self, book: Portfolio, provenance: Provenance, estimates: dict[str, Any]) -> ActivationFit:
        settings, design = self.settings, estimates["design"]
        periods, unreported = by_period(read_files(book), settings.period), unreported_from(book, estimates["arrivals"])
        x, row = design.collapsed(periods.files.covariates, [])
        outlook = ActivationOutlook(settings, periods, estimates["stabilisation"], x, row, estimates["fitted"])
        return ActivationFit(book, provenance, periods.files, settings, outlook, unreported, design)


class Independence(Activation):
    """The same model with a Bernoulli activation for each coverage, as in section 3.3.2.

    Keywords are the settings of a configuration's ``[independence]`` section.
    """

    name = "independence"
