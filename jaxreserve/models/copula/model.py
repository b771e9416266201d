"""``Copula``: fit to a book, then predict its open claims, now or in a later view."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.fitting.book_keys import seeds_for
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.model import Model
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.model_parts.ultimates.files import Units, read_files, require_files
from jaxreserve.model_parts.ultimates.fit import UltimateFit
from jaxreserve.model_parts.ultimates.prediction import Prediction, predict_open
from jaxreserve.model_parts.ultimates.prices import effects_of, estimate_history
from jaxreserve.model_parts.ultimates.shares import fit_shares
from jaxreserve.model_parts.unreported.fit import beside_arrivals, tables_with_reporting, unreported_from
from jaxreserve.models.copula import bayes, refinement, summaries
from jaxreserve.models.copula.claims import Claims, lists_coverages
from jaxreserve.models.copula.estimation import Estimation
from jaxreserve.models.copula.fitted import Fitted
from jaxreserve.models.copula.means import fitted_means
from jaxreserve.models.copula.outlook import CopulaOutlook, emit_open
from jaxreserve.models.copula.priors import select_covariates
from jaxreserve.models.copula.settings import CopulaSettings
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.provenance import Provenance

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class CopulaFit(UltimateFit):
    """A fit of ``Copula``, from which to simulate the reserve or predict single open claims.

    Its ``tables`` are ``"families"`` (AIC and BIC of each margin), ``"coefficients"`` (with errors that allow for the
    stages), ``"pit"`` (a digest of the closed claims' transforms), ``"fitted-means"`` and, where it was chosen, the
    ``"closing-hazard"``.
    """

    _outlook: CopulaOutlook
    _design: Design
    _listed: bool  # only the coverages that a claim lists can pay

    def _coefficients(self) -> Coefficients:
        return summaries.coefficients(self._outlook, self._design)

    def _estimates(self) -> dict[str, object]:
        return {
            "fitted": self._outlook.fitted,
            "design": self._design,
            "listed": self._listed,
            "units": Units(self._files.coverages, self._files.money),
            "history": self._files.history,
            "arrivals": self._arrival_draws,
        }

    def predict_open(self, draws: int = 4000, *, seed: int | None = None) -> Prediction:
        """Draw what each open claim has still to pay by coverage, jointly with the days until it settles.

        Args:
            draws: The number of draws for each claim.
            seed: Decides the random numbers. By default it is the fit's.

        Returns:
            The open claims' predictive distributions, in the book's money and in days from the valuation.
        """
        return predict_open(self._outlook, emit_open, self._files, self._settings, draws, self._reseeded(seed).seeds)

    def at(self, later: Portfolio) -> "CopulaFit":
        """Apply the same estimates to a later view of the book.

        Only the count of unreported claims is fitted anew. The pattern of payments is taken from the later view.

        Args:
            later: The same book, as it was known on this fit's valuation date or after.

        Returns:
            A fit that predicts the later view's claims, and warns of when it was fitted.

        Raises:
            InputError: The view is earlier or has another calendar, either book is adjusted for inflation, or the
                view cannot feed the model.
        """
        if later.calendar != self.book.calendar or later.valuation < self.book.valuation:
            raise InputError(f"This fit is of {self.book.valuation_date}. Give a view of the same book from then on.")
        if later.inflation is not None or self.book.inflation is not None:
            raise InputError("A fit in the money of one date cannot predict another. Fit the later view.")
        require_files(later)
        files = read_files(later, like=self._files)
        original = self.provenance
        fitting = Fitting(original.model, later, self._settings, seeds_for(later, original.seed), False)
        fitting.warnings += [f"The model was fitted at {self.book.valuation_date}.", *original.warnings]
        shares = self._outlook.fitted.shares
        claims, unreported = beside_arrivals(
            fitting, lambda: Claims.of(files, self._design, self._listed, shares, fitting.warnings)
        )
        refit = fitting.provenance(original.tables)
        provenance = replace(original, warnings=refit.warnings, seconds=refit.seconds, book_key=refit.book_key)
        outlook = replace(self._outlook, claims=claims)
        return replace(self, book=later, provenance=provenance, _files=files, _outlook=outlook, _unreported=unreported)

    def pit(self, later: Portfolio | None = None, draws: int = 1000) -> pd.DataFrame:
        """Compute probability integral transforms, which are uniform if the model is right.

        Args:
            later: A later view of the book, to transform the open claims that have closed in it. Without one, the
                closed claims are transformed.
            draws: The number of draws among which each later outcome is ranked.

        Returns:
            A row for each claim and margin, with the columns ``claim_id``, ``margin``, ``pit`` and ``normal_score``.

        Raises:
            InputError: None of the open claims has closed in the later view.
        """
        if later is None:
            return summaries.closed_transforms(self._outlook)
        files = read_files(later, like=self._files)
        return summaries.later_transforms(self._files, files, self.predict_open(draws), self.provenance.seeds)

    def plot_pit(self, later: Portfolio | None = None, draws: int = 1000) -> "Figure":
        """Plot the transforms, as in the paper's Figures 1 and 2.

        Args:
            later: As for ``pit``.
            draws: As for ``pit``.

        Returns:
            A Matplotlib figure with a histogram of the transforms and a plot of their normal scores, for each margin.

        Raises:
            InputError: None of the open claims has closed in the later view.
        """
        from jaxreserve.report.model_plots import transforms  # Matplotlib would slow every start-up

        return transforms(self.pit(later, draws))


def _estimate(estimation: Estimation) -> Fitted:
    """Run the stages, refine them, and draw the parameters by the method in the settings."""
    estimation.run()
    root = refinement.refine(estimation)
    if estimation.settings.method == "bayes":
        fitted = bayes.sample_posterior(estimation, root)
    else:
        fitted = refinement.normal_fit(estimation, root)
    return fitted.with_means() if estimation.shares else fitted


class Copula(Model):
    """The model of Turcotte and Shi, *Individual loss reserving for multi-coverage insurance*.

    A Gaussian copula joins a claim's settlement time and the ultimates of the coverages that it has triggered. Each
    margin is a regression, and a hurdle gives the chance that a triggered coverage pays nothing. A copula has one
    strength for short claims and long ones, so by default a spline of the time moves each amount's margin too.

    ``open_claims="truncation"`` with ``parameter_risk=False`` gives the paper's own fit and rule.

    Args:
        **settings: Those of a configuration's ``[copula]`` section. ``CopulaSettings`` lists them.

    Raises:
        InputError: A setting is unknown, or its value is not valid.
    """

    name = "copula"
    Settings = CopulaSettings
    settings: CopulaSettings
    simulates_claims = True

    def require(self, book: Portfolio) -> None:
        """Refuse a book that the model cannot fit.

        Args:
            book: The book to be fitted.

        Raises:
            InputError: The book does not show single claims as a model of ultimates needs them.
        """
        require_files(book)

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> CopulaFit:
        """Fit the hurdle, the margins and the copula and, unless ``ibnr`` is off, the arrival of unreported claims.

        Args:
            book: The book as it was known on its valuation date.
            seed: Decides every random number of the fit.
            progress: Show progress bars on standard error.

        Returns:
            The fit, with its tables and warnings.

        Raises:
            InputError: The book cannot feed this model, or a setting names a covariate or coverage that it lacks.
        """
        require_files(book)
        settings = self.settings
        fitting = Fitting(self.name, book, settings, seeds_for(book, seed), progress)
        files = read_files(book, history=estimate_history(fitting))
        selection = select_covariates(files, settings)
        design = selection.design
        fitting.warnings += files.warnings() + design.notes(files.covariates)
        listed = lists_coverages(files) if settings.triggered == "auto" else settings.triggered == "listed"
        shares = fit_shares(files, case_reserves=settings.case_reserves) if settings.uses_paid_share else None
        claims = Claims.of(files, design, listed, shares, fitting.warnings)
        fitting.warnings += shares.notes(files, settings.case_reserves) if shares else []

        estimation = Estimation(claims, selection, settings, fitting)
        fitted, unreported = beside_arrivals(fitting, lambda: _estimate(estimation))
        outlook = CopulaOutlook(settings, claims, fitted)

        transforms = summaries.closed_transforms(outlook)
        fitting.warnings += summaries.misfit_of_long_claims(files, transforms)
        tables = {
            "families": estimation.family_table,
            "coefficients": summaries.coefficients(outlook, design).table(),
            "pit": summaries.condensed(transforms),
        }
        tables |= fitted_means(outlook, fitting.warnings)
        if fitted.baseline is not None:
            tables["closing-hazard"] = fitted.baseline.table(files.life.max())
        tables |= tables_with_reporting(book, unreported, effects_of(files.history))
        return CopulaFit(book, fitting.provenance(tables), files, settings, outlook, unreported, design, listed)

    def restore(self, book: Portfolio, provenance: Provenance, estimates: dict[str, Any]) -> CopulaFit:
        """Make a stored fit again, without fitting.

        Args:
            book: The stored book.
            provenance: The stored name, settings, seed, warnings and tables.
            estimates: What the fit stored of itself.

        Returns:
            A fit that simulates what the stored one did.
        """
        design = estimates["design"]
        listed = estimates["listed"]
        files = read_files(book, like=estimates["units"], history=estimates.get("history"))
        fitted = estimates["fitted"]
        outlook = CopulaOutlook(self.settings, Claims.of(files, design, listed, fitted.shares, []), fitted)
        unreported = unreported_from(book, estimates["arrivals"])
        return CopulaFit(book, provenance, files, self.settings, outlook, unreported, design, listed)
