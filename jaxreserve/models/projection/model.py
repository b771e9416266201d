"""``Projection``: fit to a book, then simulate its future."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.fitting.collector import Collector, Request
from jaxreserve.fitting.fit import Fit, checked_seed
from jaxreserve.fitting.log import Fitting, unreported_from
from jaxreserve.model_parts.development.fit import MUCH_EXTRAPOLATED, mostly_unreported
from jaxreserve.model_parts.development.spells import require_histories
from jaxreserve.model_parts.intensities.functions import describe
from jaxreserve.model_parts.unreported.claims import UnreportedClaims
from jaxreserve.models.projection import doubts, summaries
from jaxreserve.models.projection.calendar_effects import fit_pace, fit_prices, worked
from jaxreserve.models.projection.features import Histories
from jaxreserve.models.projection.outlook import Outlook, outlook_of
from jaxreserve.models.projection.settings import ProjectionSettings
from jaxreserve.models.projection.simulation import Simulator
from jaxreserve.models.projection.states import States, in_steps
from jaxreserve.models.projection.terms import Covariates
from jaxreserve.models.projection.values import fit_values
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.reserve import Provenance, Reserve
from samplers.programs import Stopwatch
from samplers.progress import progress_bar

FEWEST_CLOSINGS = 20  # of claims that were seen open before
WIDE_RANGE = 2.5  # the 95% point over the 5% point


@dataclass(frozen=True, repr=False)
class ProjectionFit(Fit):
    _settings: ProjectionSettings
    _outlook: Outlook
    _unreported: UnreportedClaims | None

    def _estimates(self) -> dict[str, Any]:
        return {"outlook": self._outlook.stored(), "arrivals": self._unreported and self._unreported.draws}

    def _simulate(self, request: Request, provenance: Provenance, progress: bool) -> Reserve:
        watch, collector = Stopwatch(), Collector(self._book, request)
        with jax.enable_x64(), progress_bar("Simulating" if progress else None) as show:
            counts, late = Simulator(self._outlook, self._unreported, self._settings, collector, provenance.seed).run(
                show
            )
        found, (low, high) = mostly_unreported(self._book, counts.mean()), np.quantile(collector.totals, [0.05, 0.95])
        if late > MUCH_EXTRAPOLATED * collector.mean > 0:
            found.append(
                f"{late / collector.mean:.0%} of the reserve is paid longer after the report than any claim in the "
                "data has run. It rests on the model's tail (tail_years)."
            )
        if high > max(WIDE_RANGE * low, 0):
            found.append(
                "A few claims decide this reserve, or the book shows little of how claims like them end. The outcome "
                "could well be half or twice the mean."
            )
        provenance = replace(provenance, warnings=provenance.warnings + found)
        known = self._settings.ibnr and self._book.source.has_report_dates
        spent = provenance.after_simulating(watch.running + watch.compiling, watch.compiling)
        return collector.reserve(spent, counts if known else None)


class Projection:
    """Each claim's outstanding amount, from how claims in like states went on, with inflation and pace estimated.

    Keywords are the settings of a configuration's ``[projection]`` section.
    """

    name = "projection"
    takes_triangles = False

    def __init__(self, **settings: Any) -> None:
        self._settings = ProjectionSettings.parse(settings, self.name)

    def _states(self, book: Portfolio) -> States:
        require_histories(book)
        if book.source.layout == "claim-list":
            raise InputError(
                f"{book.source.name} has no payment dates, so it does not show how open claims go on.\n"
                "Choose point-process."
            )
        states = in_steps(book, self._settings.step_months)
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
        book, settings, level = states.book, self._settings, np.ones(len(states.ends))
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
        fitting, states = Fitting(self.name, book, self._settings, checked_seed(seed), progress), self._states(book)
        (outlook, tables), unreported = fitting.beside_arrivals(lambda: self._estimate(states, fitting))
        if unreported:
            own = unreported.arrivals
            tables["intensities"] = describe(own.components, unreported.draws, True, own.occurrence_exposure)
        return ProjectionFit(book, fitting.provenance(tables), self._settings, outlook, unreported)

    def _restore(self, book: Portfolio, provenance: Provenance, estimates: dict[str, Any]) -> ProjectionFit:
        outlook, unreported = Outlook.restored(estimates["outlook"]), unreported_from(book, estimates["arrivals"])
        return ProjectionFit(book, provenance, self._settings, outlook, unreported)
