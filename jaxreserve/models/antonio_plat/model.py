"""``AntonioPlat``: the fit that joins the hazards of events to the payments and the reporting."""

from dataclasses import replace
from typing import Annotated

from pydantic import Field

from jaxreserve.errors import Settings
from jaxreserve.fitting.book_keys import seeds_for
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.model import Model
from jaxreserve.model_parts.development.fit import DevelopmentFit
from jaxreserve.model_parts.development.simulation import Dynamics
from jaxreserve.model_parts.development.spells import develop, require_histories
from jaxreserve.model_parts.development.waits import AtRisk
from jaxreserve.model_parts.unreported.fit import shows_reporting
from jaxreserve.models.antonio_plat.events import fit_waits
from jaxreserve.models.antonio_plat.payments import LogNormalPayments
from jaxreserve.models.antonio_plat.reporting import Reporting
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.provenance import Provenance
from jaxreserve.seeds import Seeds, Stream

PARAMETER_DRAWS = 4000  # as many as a simulation takes by default; a larger one repeats them


class AntonioPlatSettings(Settings):
    """The ``[antonio_plat]`` section of a configuration.

    Attributes:
        bands: The days since the report at which the hazards of events may change.
        mass_days: The first days of the reporting delay, each of which has a chance of its own.
        period_days: The days in a development period. Each period since occurrence has its own payment sizes.
        limit: The most that one claim can pay, in the book's money.
        horizon_years: The years after the valuation at which the simulation stops.
    """

    bands: list[Annotated[float, Field(gt=0)]] = Field([30, 91, 182, 365, 548, 730, 1095, 1460, 1825], max_length=31)
    mass_days: int = Field(9, ge=0, le=31)
    period_days: float = Field(365.25, gt=0)
    limit: float | None = Field(None, gt=0)
    horizon_years: float = Field(60.0, gt=0, le=100)


class AntonioPlat(Model):
    """A parametric marked point process, fitted by likelihood, after Antonio and Plat (2014).

    Claims occur at a rate for each month, and are reported after a Weibull delay with free chances on its first days.
    They then pay and settle by hazards that are constant on bands of time since the report. Payments are independent
    and log-normal, by coverage and development period. Covariates and exposure are not used.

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

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> DevelopmentFit:
        """Estimate each part of the model, and draw its parameters around the estimates.

        Args:
            book: The book as it was known on its valuation date.
            seed: Decides the draws of the parameters and, by default, the simulation.
            progress: It has no effect, since there are no chains to wait for.

        Returns:
            The fit. It has not converged if the likelihood of the reporting delay has no clear maximum.

        Raises:
            InputError: ``require`` refuses the book.
        """
        return self._fit(book, seeds_for(book, seed))

    def restore(self, book: Portfolio, provenance: Provenance, estimates: None) -> DevelopmentFit:
        """Make a stored fit again, by fitting with the random numbers that it took.

        Args:
            book: The stored book.
            provenance: The stored name, settings, seed and warnings.
            estimates: Nothing, since fitting is quick and exact.

        Returns:
            A fit that simulates what the stored one did.
        """
        return replace(self._fit(book, provenance.seeds), provenance=provenance)

    def _fit(self, book: Portfolio, seeds: Seeds) -> DevelopmentFit:
        settings = self.settings
        fitting = Fitting(self.name, book, settings, seeds, progress=False)
        development = develop(book, settings.limit)
        at_risk = AtRisk.of(development.spells)
        fitting.warnings += development.warnings + at_risk.warnings

        rng = fitting.seeds.generator(Stream.PARAMETERS)
        waits = fit_waits(development, at_risk, settings.bands, PARAMETER_DRAWS, rng)
        payments = LogNormalPayments(development, coverages(book), settings.period_days, PARAMETER_DRAWS, rng)
        fitting.warnings += payments.warnings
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
        )
        return DevelopmentFit(book, fitting.provenance({}), dynamics)
