"""``Copula``: fit to a book, then predict its open claims, now or in a later view."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.model import Model
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.model_parts.ultimates.files import Units, default_terms, read_files, require_files
from jaxreserve.model_parts.ultimates.prediction import Prediction, predict_open
from jaxreserve.model_parts.ultimates.simulation import UltimateFit
from jaxreserve.model_parts.unreported.fit import beside_arrivals, unreported_from
from jaxreserve.models.copula import bayes, hurdle, summaries
from jaxreserve.models.copula.claims import Claims, lists_coverages
from jaxreserve.models.copula.estimation import Estimation, Fitted
from jaxreserve.models.copula.outlook import CopulaOutlook, emit_open
from jaxreserve.models.copula.settings import CopulaSettings
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.provenance import Provenance

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class CopulaFit(UltimateFit):
    _outlook: CopulaOutlook
    _design: Design
    _listed: bool  # only the coverages that a claim lists can pay

    def _coefficients(self) -> Coefficients:
        return summaries.coefficients(self._outlook, self._design)

    def _estimates(self) -> dict[str, Any]:
        own = {"fitted": self._outlook.fitted, "design": self._design, "listed": self._listed}
        return own | {"units": Units(self._files.coverages, self._files.money), "arrivals": self._arrival_draws}

    def predict_open(self, draws: int = 4000, *, seed: int | None = None) -> Prediction:
        """What each open claim has still to pay by coverage, jointly with the days until it settles."""
        return predict_open(self._outlook, emit_open, self._files, self._settings, draws, self._reseeded(seed).seeds)

    def at(self, later: Portfolio) -> "CopulaFit":
        """The same estimates, for a later view of the book. Only the count of unreported claims is fitted anew."""
        if later.calendar != self.book.calendar or later.valuation < self.book.valuation:
            raise InputError(f"This fit is of {self.book.valuation_date}. Give a view of the same book from then on.")
        if later.inflation is not None or self.book.inflation is not None:
            raise InputError("A fit in the money of one date cannot predict another. Fit the later view.")
        require_files(later)
        own, files = self.provenance, read_files(later, like=self._files)
        fitting = Fitting(own.model, later, self._settings, own.seed, False)
        fitting.warnings += [f"The model was fitted at {self.book.valuation_date}.", *own.warnings]
        claims, unreported = beside_arrivals(
            fitting, lambda: Claims.of(files, self._design, self._listed, fitting.warnings)
        )
        found = fitting.provenance(own.tables)
        provenance = replace(own, warnings=found.warnings, seconds=found.seconds)
        outlook = replace(self._outlook, claims=claims)
        return replace(self, book=later, provenance=provenance, _files=files, _outlook=outlook, _unreported=unreported)

    def pit(self, later: Portfolio | None = None, draws: int = 1000) -> pd.DataFrame:
        """Probability integral transforms and their normal scores, a row for each claim and margin.

        They are of the closed claims or, given a ``later`` view, of the open ones that have closed in it.
        """
        if later is None:
            return summaries.closed_transforms(self._outlook)
        files = read_files(later, like=self._files)
        return summaries.later_transforms(self._files, files, self.predict_open(draws), self.provenance.seeds)

    def plot_pit(self, later: Portfolio | None = None, draws: int = 1000) -> "Figure":
        """Figures 1 and 2: a histogram of ``pit`` and a plot of the normal scores, for each margin."""
        from jaxreserve.report.model_plots import transforms  # slow to import

        return transforms(self.pit(later, draws))


def _estimate(estimation: Estimation) -> Fitted:
    outcomes = estimation.outcomes()
    own, paying = outcomes.hurdle, hurdle.fit(outcomes)
    estimation.fitting.maximised("whether coverages pay", paying.converged)
    estimation.run_stages(own, paying.mode.reshape(own.prior.sd.shape))
    root = estimation.refine(own, paying.mode.reshape(own.prior.sd.shape))
    if estimation.settings.method == "bayes":
        return bayes.sample_posterior(estimation, own, paying, root)
    return estimation.normal_fit(own, paying, root)


class Copula(Model):
    """Turcotte and Shi's Gaussian copula of a claim's ultimates and its settlement time.

    Keywords are the settings of a configuration's ``[copula]`` section. ``open_claims="truncation"`` with
    ``parameter_risk=False`` gives the paper's own fit and rule.
    """

    name = "copula"
    Settings = CopulaSettings
    settings: CopulaSettings
    simulates_claims = True

    def require(self, book: Portfolio) -> None:
        require_files(book)

    def restore(self, book: Portfolio, provenance: Provenance, estimates: dict[str, Any]) -> CopulaFit:
        files, design, listed = read_files(book, like=estimates["units"]), estimates["design"], estimates["listed"]
        outlook = CopulaOutlook(self.settings, Claims.of(files, design, listed, []), estimates["fitted"])
        unreported = unreported_from(book, estimates["arrivals"])
        return CopulaFit(book, provenance, files, self.settings, outlook, unreported, design, listed)

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> CopulaFit:
        require_files(book)
        settings = self.settings
        fitting, files = Fitting(self.name, book, settings, seed, progress), read_files(book)
        terms = default_terms(files) if settings.covariates is None else settings.covariates
        design = Design.learn(files.covariates, [*terms, *settings.interactions], "copula.covariates")
        fitting.warnings += files.warnings() + design.notes(files.covariates)
        listed = lists_coverages(files) if settings.triggered == "auto" else settings.triggered == "listed"
        estimation = Estimation(Claims.of(files, design, listed, fitting.warnings), settings, fitting)
        fitted, unreported = beside_arrivals(fitting, lambda: _estimate(estimation))
        outlook = CopulaOutlook(settings, estimation.claims, fitted)
        transforms = summaries.closed_transforms(outlook)
        fitting.warnings += summaries.misfit_of_long_claims(files, transforms)
        tables = {
            "families": estimation.family_table,
            "coefficients": summaries.coefficients(outlook, design).table(),
            "pit": summaries.condensed(transforms),
        }
        return CopulaFit(book, fitting.provenance(tables), files, settings, outlook, unreported, design, listed)
