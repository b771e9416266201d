"""``AntonioPlat``: the fit that joins the hazards of events to the payments and the reporting."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxreserve.fitting.book_keys import seeds_for
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.fitted_means import check_means
from jaxreserve.fitting.model import Model
from jaxreserve.model_parts.calendar.effects import CalendarEffects
from jaxreserve.model_parts.calendar.histories import estimate_futures, steps_with_history
from jaxreserve.model_parts.calendar.paths import Futures
from jaxreserve.model_parts.calendar.summaries import calendar_tables
from jaxreserve.model_parts.development.fit import DevelopmentFit
from jaxreserve.model_parts.development.simulation import Dynamics
from jaxreserve.model_parts.development.spells import Development, develop, require_histories
from jaxreserve.model_parts.development.waits import AtRisk
from jaxreserve.model_parts.regression.terms import Covariates
from jaxreserve.model_parts.unreported.fit import shows_reporting
from jaxreserve.models.antonio_plat.cells import group_payments
from jaxreserve.models.antonio_plat.events import fit_waits
from jaxreserve.models.antonio_plat.families import FAMILIES
from jaxreserve.models.antonio_plat.growth import fit_growth
from jaxreserve.models.antonio_plat.payments import Payments
from jaxreserve.models.antonio_plat.printed_payments import LogNormalPayments
from jaxreserve.models.antonio_plat.reporting import Reporting
from jaxreserve.models.antonio_plat.settings import AntonioPlatSettings
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.provenance import Provenance
from jaxreserve.seeds import Stream

PARAMETER_DRAWS = 4000  # as many as a simulation takes by default; a larger one repeats them


@dataclass(frozen=True, repr=False)
class AntonioPlatFit(DevelopmentFit):
    """The model, fitted to a book. It stores only the calendar, since the rest is quickly fitted again."""

    def _estimates(self) -> Futures | None:
        return self._dynamics.futures


def _estimate_calendar(fitting: Fitting[AntonioPlatSettings]) -> Futures | None:
    """Sample prices and the pace, if the settings ask for them and the book has the history to show them."""
    settings = fitting.settings
    book = fitting.book
    states = steps_with_history(book) if settings.estimate_inflation or settings.estimate_pace else None
    futures = None
    if states is not None:
        futures = estimate_futures(fitting, states, Covariates.of(book, None, [], warnings=[]), settings)
    if settings.future_inflation is not None and (futures is None or futures.effects.prices is None):
        fitting.warnings.append("future_inflation is not used, because past inflation is not estimated.")
    return futures


def _fit_payments(
    fitting: Fitting[AntonioPlatSettings], development: Development, rng: np.random.Generator
) -> tuple[Payments | LogNormalPayments, dict[str, pd.DataFrame]]:
    """Fit the sizes of payments in the form that the settings name, check their means, and tabulate both."""
    settings = fitting.settings
    is_printed = settings.form == "printed"
    groups = group_payments(development, coverages(fitting.book), settings.period_days, by_kind=not is_printed)
    payments: Payments | LogNormalPayments
    tables = {}
    if is_printed:
        payments = LogNormalPayments(groups, PARAMETER_DRAWS, rng)
    else:
        families = list(FAMILIES) if settings.family == "auto" else [settings.family]
        growth = fit_growth(groups, settings.period_days / fitting.book.calendar.days_per_year)
        payments = Payments(groups, growth, families, development.money, PARAMETER_DRAWS, rng)
        tables["families"] = payments.families

    labels = pd.Categorical.from_codes(groups.group, pd.Index(groups.names))
    remedy = 'With form = "extended", each group has the mean that it paid.' if is_printed else ""
    observed = groups.amount * development.money
    fitted = payments.fitted * development.money
    return payments, tables | check_means(labels, observed, fitted, fitting.warnings, remedy)


class AntonioPlat(Model):
    """A parametric marked point process, fitted by likelihood, after Antonio and Plat (2014).

    Claims occur at a rate for each month, and are reported after a Weibull delay with free chances on its first days.
    They then pay and settle by hazards that are constant on bands of time since the report. Payments are independent,
    with a distribution for each coverage, kind of payment and development period. Covariates and exposure are not used.
    The book is first restated at today's prices and pace of settlement, which are estimated as ``Projection`` does.

    ``form="printed"`` has no calendar, and fits log-normals to all kinds of payment together. A fit's ``tables`` have
    ``fitted-means`` and, in the extended form, ``families`` and those of the calendar.

    The paper is "Micro-level stochastic loss reserving for general insurance", *Scandinavian Actuarial Journal*. This
    is our own reading of its model, and has not been checked against its text.

    Args:
        **settings: Those of a configuration's ``[antonio_plat]`` section, as ``AntonioPlatSettings`` lists them.

    Raises:
        InputError: A setting is unknown, or its value is not valid.
    """

    name = "antonio-plat"
    Settings = AntonioPlatSettings
    settings: AntonioPlatSettings
    simulates_claims = True

    def require(self, book: Portfolio) -> None:
        """Refuse a book that does not show how single claims develop.

        Args:
            book: The book to be fitted.

        Raises:
            InputError: The book has no claims' histories to learn from, as a triangle has none.
        """
        require_histories(book)

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> AntonioPlatFit:
        """Estimate each part of the model, and draw its parameters around the estimates.

        Args:
            book: The book as it was known on its valuation date.
            seed: Decides the draws of the parameters and the calendar and, by default, the simulation.
            progress: It has no effect, since the only chains, which are the calendar's, are short.

        Returns:
            The fit. It has not converged if the likelihood of the reporting delay has no clear maximum, or the
            calendar's chains disagree.

        Raises:
            InputError: ``require`` refuses the book.
        """
        fitting = Fitting(self.name, book, self.settings, seeds_for(book, seed), progress=False)
        require_histories(book)
        return self._fit(fitting, _estimate_calendar(fitting))

    def restore(self, book: Portfolio, provenance: Provenance, estimates: Futures | None) -> AntonioPlatFit:
        """Make a stored fit again, by fitting with the random numbers that it took.

        Args:
            book: The stored book.
            provenance: The stored name, settings, seed and warnings.
            estimates: The functions of the calendar, if any were estimated. The rest is quick and exact to fit.

        Returns:
            A fit that simulates what the stored one did.
        """
        fitting = Fitting(self.name, book, self.settings, provenance.seeds, progress=False)
        return replace(self._fit(fitting, estimates), provenance=provenance)

    def _fit(self, fitting: Fitting[AntonioPlatSettings], futures: Futures | None) -> AntonioPlatFit:
        """Fit the book as it would have been at today's prices and pace."""
        settings = self.settings
        book = fitting.book
        effects = CalendarEffects() if futures is None else futures.effects
        development = develop(book, settings.limit, effects)
        at_risk = AtRisk.of(development.spells)
        fitting.warnings += development.warnings + at_risk.warnings

        rng = fitting.seeds.generator(Stream.PARAMETERS)
        waits = fit_waits(development, at_risk, settings.bands, PARAMETER_DRAWS, rng)
        payments, tables = _fit_payments(fitting, development, rng)
        reporting = None
        if shows_reporting(book, fitting.warnings):
            reporting = Reporting(book, settings.mass_days, PARAMETER_DRAWS, rng)
            if not reporting.converged:
                fitting.unsettled(
                    "The likelihood of the reporting delay has no clear maximum, so the unreported claims are doubtful."
                )
        dynamics = Dynamics(
            development=development,
            waits=waits,
            sizes=payments,
            unreported=reporting,
            horizon_years=settings.horizon_years,
            futures=futures,
            future_inflation=settings.future_inflation,
        )
        tables |= calendar_tables(book, effects._asdict())
        return AntonioPlatFit(book, fitting.provenance(tables), dynamics)
