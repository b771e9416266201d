"""``Projection``: fit to a book, then simulate its future."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypedDict

import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.fitting.book_keys import seeds_for
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.fit import ClaimFit
from jaxreserve.fitting.model import Model
from jaxreserve.model_parts.calendar.effects import CalendarEffects, estimate_effects
from jaxreserve.model_parts.calendar.strength import usable_case_reserves
from jaxreserve.model_parts.development.spells import require_histories
from jaxreserve.model_parts.intensities.functions import describe
from jaxreserve.model_parts.regression.terms import Covariates
from jaxreserve.model_parts.states import FEWEST_CLOSINGS, States, in_steps
from jaxreserve.model_parts.unreported.arrivals import Arrivals
from jaxreserve.model_parts.unreported.claims import StoredArrivals, UnreportedClaims
from jaxreserve.model_parts.unreported.fit import at_one_speed, given_arrivals, tables_with_reporting, unreported_from
from jaxreserve.models.projection import doubts, summaries
from jaxreserve.models.projection.futures import futures_of
from jaxreserve.models.projection.histories import Histories
from jaxreserve.models.projection.outlook import Outlook, outlook_of
from jaxreserve.models.projection.settings import ProjectionSettings
from jaxreserve.models.projection.simulation import ProjectionSimulator
from jaxreserve.models.projection.values import fit_values
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.provenance import Provenance
from jaxreserve.seeds import Seeds


class _Stored(TypedDict):
    """What a stored fit holds beside its book."""

    outlook: Outlook
    arrivals: StoredArrivals | None


class _Reported(NamedTuple):
    """What is estimated from the reported claims' histories."""

    outlook: Outlook
    effects: CalendarEffects
    tables: dict[str, pd.DataFrame]


@dataclass(frozen=True, repr=False)
class ProjectionFit(ClaimFit):
    """The projection, fitted to a book.

    Its ``tables`` are ``steps`` (the pace, the price index, and values beside what followed them) and
    ``coefficients``. It also has ``calendar``, ``changes`` and ``inflation`` where those were estimated, and
    ``intensities`` if unreported claims were.
    """

    _settings: ProjectionSettings
    _outlook: Outlook
    _unreported: UnreportedClaims | None

    def _estimates(self) -> _Stored:
        arrivals = None if self._unreported is None else self._unreported.stored
        return {"outlook": self._outlook, "arrivals": arrivals}

    def _simulator(self, collector: Collector, seeds: Seeds) -> ProjectionSimulator:
        return ProjectionSimulator(self._outlook, self._unreported, self._settings, collector, seeds)

    def _rescaled(self, factor: float, model_risk: float) -> "ProjectionFit":
        outlook = self._outlook._replace(money=factor * self._outlook.money)
        return replace(self, _outlook=outlook, _settings=self._settings.model_copy(update={"model_risk": model_risk}))

    def _covers_unreported(self, simulator: object) -> bool:
        return self._settings.ibnr and self.book.source.has_report_dates


class Projection(Model):
    """The model that values each claim by what claims in like states went on to pay.

    It assumes that a claim's outstanding amount depends on its past only through its present state: age, paid,
    payments, case reserve, coverages and covariates. Prices, the pace of settlement, the strength of case reserves
    and the speed of reporting serve all claims, and change over the calendar. Values are fitted by temporal-difference
    learning (Sutton, 1988), and a simulated claim copies each of its steps from a past claim like it. The model as a
    whole is from no paper.

    Args:
        **settings: Those of a configuration's ``[projection]`` section, as ``ProjectionSettings`` lists them.

    Raises:
        InputError: A setting is unknown, or its value is not valid.
    """

    name = "projection"
    Settings = ProjectionSettings
    settings: ProjectionSettings
    simulates_claims = True
    takes_claim_lists = False

    def require(self, book: Portfolio) -> None:
        """Refuse a book that does not show how open claims go on.

        Args:
            book: The book to be fitted.

        Raises:
            InputError: It is a triangle or a claim list. Or it has under 20 claims seen from their report, under 20
                seen open and then closed, or no payments on open claims.
        """
        self._states(book)

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> ProjectionFit:
        """Estimate the pace, prices and claims' values, and sample the arrival of unreported claims.

        Args:
            book: The book as it was known on its valuation date.
            seed: Decides the chains and, by default, the simulation.
            progress: Show the progress of the chains for unreported claims on standard error.

        Returns:
            The fit. It has converged if the values' equations and all the chains have.

        Raises:
            InputError: ``require`` refuses the book, or a setting names a covariate that it lacks.
        """
        fitting = Fitting(self.name, book, self.settings, seeds_for(book, seed), progress)
        states = self._states(book)
        reported, unreported = given_arrivals(fitting, partial(self._fit_reported, states, fitting))
        tables = tables_with_reporting(book, unreported, reported.effects) | reported.tables
        if unreported is not None:
            arrivals = unreported.arrivals
            tables["intensities"] = describe(arrivals.components, unreported.draws, True, arrivals.occurrence_exposure)
        return ProjectionFit(book, fitting.provenance(tables), self.settings, reported.outlook, unreported)

    def _rough_fit(self, book: Portfolio, seed: int) -> ProjectionFit:
        fitting = Fitting(self.name, book, self.settings, seeds_for(book, seed), progress=False, rough=True)
        reported, unreported = given_arrivals(fitting, partial(self._fit_reported, self._states(book), fitting))
        return ProjectionFit(book, fitting.provenance({}), self.settings, reported.outlook, unreported)

    def restore(self, book: Portfolio, provenance: Provenance, estimates: _Stored) -> ProjectionFit:
        """Make a stored fit again, without estimating anything.

        Args:
            book: The stored book.
            provenance: The stored name, settings, seed, warnings and tables.
            estimates: The stored outlook, and any posterior draws of the arrivals.

        Returns:
            A fit that simulates what the stored one did.
        """
        unreported = unreported_from(book, estimates["arrivals"])
        return ProjectionFit(book, provenance, self.settings, estimates["outlook"], unreported)

    def _states(self, book: Portfolio) -> States:
        """Cut the book into steps, if it has enough history."""
        require_histories(book)
        if book.source.layout == "claim-list":
            raise InputError(
                f"{book.source.name} has no payment dates, so it does not show how open claims go on.\n"
                "Choose point-process."
            )
        states = in_steps(book, self.settings.step_months)
        if not states.shows_development:
            raise InputError(
                f"{book.source.name} shows too little history by {book.valuation_date}. This model needs "
                f"{FEWEST_CLOSINGS} claims seen from their report, as many seen open and then closed, and payments on "
                "open claims.\nChoose a later valuation date, or point-process."
            )
        return states

    def _fit_reported(
        self, states: States, fitting: Fitting[ProjectionSettings], arrivals: Arrivals | None
    ) -> _Reported:
        """Take the calendar's effects out of the histories, and then value the claims."""
        book = states.book
        settings = self.settings
        covariates = Covariates.of(book, settings.covariates, settings.interactions, fitting.warnings)
        covariates = at_one_speed(covariates, arrivals)
        effects = estimate_effects(fitting, covariates, settings)
        case = usable_case_reserves(states, fitting.warnings) if settings.case_reserves else None
        histories = Histories.of(states, effects, case)
        fitting.warnings += doubts.odd_claims(states, histories)

        fit_to = partial(fit_values, states, covariates=covariates, tail_years=settings.tail_years)
        values = fit_to(histories)
        if not values.open.converged:
            fitting.unsettled(
                "The open claims' values did not settle, and may be far too high. Compare them with point-process."
            )
        if settings.future_inflation is not None and effects.prices is None:
            fitting.warnings.append("future_inflation is not used, because past inflation is not estimated.")
        futures = futures_of(states, histories, values, effects, fit_to)
        outlook = outlook_of(states, histories, covariates, values, futures)
        return _Reported(outlook, effects, summaries.tables(states, histories, values, effects.prices is not None))
