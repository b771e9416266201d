"""``Projection``: fit to a book, then simulate its future."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.fit import ClaimFit
from jaxreserve.fitting.model import Model
from jaxreserve.model_parts.development.spells import require_histories
from jaxreserve.model_parts.intensities.functions import describe
from jaxreserve.model_parts.unreported.claims import UnreportedClaims
from jaxreserve.model_parts.unreported.fit import beside_arrivals, unreported_from
from jaxreserve.models.projection import doubts, summaries
from jaxreserve.models.projection.calendar_effects import fit_pace, fit_prices, worked
from jaxreserve.models.projection.features import Histories
from jaxreserve.models.projection.outlook import Outlook, outlook_of
from jaxreserve.models.projection.settings import ProjectionSettings
from jaxreserve.models.projection.simulation import ProjectionSimulator
from jaxreserve.models.projection.states import States, in_steps
from jaxreserve.models.projection.terms import Covariates
from jaxreserve.models.projection.values import fit_values
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.provenance import Provenance
from jaxreserve.seeds import Seeds

FEWEST_CLOSINGS = 20  # of claims that were seen open before


@dataclass(frozen=True, repr=False)
class ProjectionFit(ClaimFit):
    _settings: ProjectionSettings
    _outlook: Outlook
    _unreported: UnreportedClaims | None

    def _estimates(self) -> dict[str, Any]:
        return {"outlook": self._outlook, "arrivals": self._unreported and self._unreported.draws}

    def _simulator(self, collector: Collector, seeds: Seeds) -> ProjectionSimulator:
        return ProjectionSimulator(self._outlook, self._unreported, self._settings, collector, seeds)

    def _covers_unreported(self, simulator: object) -> bool:
        return self._settings.ibnr and self.book.source.has_report_dates


class Projection(Model):
    """Each claim's outstanding amount, from how claims in like states went on, with inflation and pace estimated.

    Keywords are the settings of a configuration's ``[projection]`` section.
    """

    name = "projection"
    Settings = ProjectionSettings
    settings: ProjectionSettings
    simulates_claims = True
    takes_claim_lists = False

    def _states(self, book: Portfolio) -> States:
        require_histories(book)
        if book.source.layout == "claim-list":
            raise InputError(
                f"{book.source.name} has no payment dates, so it does not show how open claims go on.\n"
                "Choose point-process."
            )
        states = in_steps(book, self.settings.step_months)
        closings, entries = np.sum(states.was_open & ~states.is_open), np.sum(states.first & ~states.lumped)
        if min(closings, entries) < FEWEST_CLOSINGS or states.amount[states.was_open].sum() <= 0:
            raise InputError(
                f"{book.source.name} shows too little history by {book.valuation_date}. This model needs "
                f"{FEWEST_CLOSINGS} claims seen from their report, as many seen open and then closed, and payments on "
                "open claims.\nChoose a later valuation date, or point-process."
            )
        return states

    def require(self, book: Portfolio) -> None:
        self._states(book)

    def _estimate(
        self, states: States, fitting: Fitting[ProjectionSettings]
    ) -> tuple[Outlook, dict[str, pd.DataFrame]]:
        book, settings, level = states.book, self.settings, np.ones(len(states.ends))
        covariates = Covariates.of(book, settings.covariates, settings.interactions, fitting.warnings)
        comparable = doubts.shows_calendar(book, fitting.warnings)
        pace = fit_pace(states, covariates) if comparable and settings.estimate_pace else level
        age, estimated = worked(states, pace), comparable and settings.estimate_inflation and book.inflation is None
        prices = fit_prices(states, covariates, age, pace) if estimated else None
        case = doubts.usable_case_reserves(states, fitting.warnings) if settings.case_reserves else None
        known = Histories.of(states, prices.levels if prices else level, age, case)
        fitting.warnings += doubts.odd_claims(states, known)
        values = fit_values(states, known, covariates, settings.tail_years)
        if not values.converged:
            fitting.unsettled(
                "The open claims' values did not settle, and may be far too high. Compare them with point-process."
            )
        ahead = prices
        if prices and settings.future_inflation is not None:
            ahead = prices._replace(rates=np.full(2, np.log1p(settings.future_inflation)))
        elif settings.future_inflation is not None:
            fitting.warnings.append("future_inflation is not used, because past inflation is not estimated.")
        outlook = outlook_of(states, known, covariates, values, pace, ahead)
        return outlook, summaries.tables(states, known, values, pace, prices)

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> ProjectionFit:
        fitting, states = Fitting(self.name, book, self.settings, seed, progress), self._states(book)
        (outlook, tables), unreported = beside_arrivals(fitting, lambda: self._estimate(states, fitting))
        if unreported:
            own = unreported.arrivals
            tables["intensities"] = describe(own.components, unreported.draws, True, own.occurrence_exposure)
        return ProjectionFit(book, fitting.provenance(tables), self.settings, outlook, unreported)

    def restore(self, book: Portfolio, provenance: Provenance, estimates: dict[str, Any]) -> ProjectionFit:
        outlook, unreported = estimates["outlook"], unreported_from(book, estimates["arrivals"])
        return ProjectionFit(book, provenance, self.settings, outlook, unreported)
