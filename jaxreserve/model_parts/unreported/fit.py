"""Fits occurrence and reporting beside a model that has no unreported claims of its own."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxreserve.errors import Settings
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.settings import ClaimSettings
from jaxreserve.model_parts.calendar.changes import ROUGH_DRAWS
from jaxreserve.model_parts.calendar.effects import CalendarEffects
from jaxreserve.model_parts.calendar.summaries import calendar_tables
from jaxreserve.model_parts.intensities.settings import StepSettings
from jaxreserve.model_parts.regression.terms import Covariates
from jaxreserve.model_parts.unreported.arrivals import Arrivals, at_speed, tabulate_arrivals
from jaxreserve.model_parts.unreported.claims import RestatedDraws, StoredArrivals, UnreportedClaims
from jaxreserve.model_parts.unreported.occurrence import default_terms
from jaxreserve.model_parts.unreported.speed_sampling import sample_speed
from jaxreserve.portfolio.covariates import claim_covariates
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.seeds import Stream
from samplers.programs import in_threads

SUSPECT_SPEED_UP = 5.0  # a greater one more likely comes from how reports are dated than from how they are made

Estimates = TypeVar("Estimates")


def shows_reporting(book: Portfolio, warnings: list[str]) -> bool:
    """Say whether a book has a reporting delay to fit. If it has none, append the reason to ``warnings``."""
    claims = book.tables.claims
    if not book.source.has_report_dates:
        warnings.append("The book has no report dates, so the reserve leaves out unreported claims, and ibnr is null.")
        return False
    if (claims["report"] == claims["occurrence"]).all():
        warnings.append("Every claim is reported on the day that it occurs, so none is taken to be unreported.")
        return False
    return True


def mostly_unreported(book: Portfolio, unreported: float) -> list[str]:
    """Warn if the mean number of unreported claims is above that of the reported ones."""
    if unreported <= len(book):
        return []
    return ["More claims are unreported than reported: the book is too young to show its reporting delay."]


def _tabulated(book: Portfolio, max_steps: int = 0, rough: bool = False) -> Arrivals:
    """A donor lends the other covariates, so occurrence needs only those that split exposure or the delay."""
    covariates = claim_covariates(book)
    in_exposure = () if book.exposure is None else book.exposure.columns
    needed = covariates[[name for name in covariates if name == "coverage" or name in in_exposure]]
    steps = StepSettings(max_steps=max(max_steps, StepSettings().max_steps))  # they are cheap, so are never cut short
    if rough:
        steps = StepSettings(warmup=2 * ROUGH_DRAWS, samples=ROUGH_DRAWS, max_steps=0)
    return tabulate_arrivals(book, covariates, default_terms(book, needed), steps)


def at_sampled_speed(fitting: Fitting[Settings], arrivals: Arrivals) -> Arrivals:
    """Sample the speed of reporting, record how its chains went, and restate the delays at today's speed."""
    sampled = sample_speed(arrivals, fitting.seeds.words(Stream.REPORTING))
    if sampled is None:
        return arrivals
    fitting.sampled("the speed of reporting", sampled.chains.run, sampled.chains.log_likelihood)
    speed_up = 1 / sampled.speed.level.min()
    if speed_up > SUSPECT_SPEED_UP:
        fitting.warnings.append(
            f"Claims are now reported {speed_up:.0f} times as fast as they once were, so few are taken to be "
            "unreported. If recent report dates only repeat the dates of occurrence, that is too few: give the true "
            "dates, or set estimate_reporting_speed = false."
        )
    return at_speed(arrivals, sampled.speed)


def at_one_speed(covariates: Covariates, arrivals: Arrivals | None) -> Covariates:
    """Restate the covariate of delay, so that a change in the speed of reporting says nothing of claims' sizes."""
    if arrivals is None or arrivals.speed is None:
        return covariates
    days = np.expm1(covariates.log_delay)
    return covariates._replace(log_delay=np.log1p(days * arrivals.speed_of_claim))


def tables_with_reporting(
    book: Portfolio, unreported: UnreportedClaims | Arrivals | None, effects: CalendarEffects | None = None
) -> dict[str, pd.DataFrame]:
    """Tabulate the speed of reporting, if it was estimated, together with a model's own functions of the calendar."""
    speed = None if unreported is None else unreported.speed
    functions = {} if effects is None else effects._asdict()
    return calendar_tables(book, functions | {"reporting": None if speed is None else speed.function})


def unreported_from(book: Portfolio, stored: StoredArrivals | None) -> UnreportedClaims | None:
    """Make a stored fit's unreported claims again, from its book and its draws, if it has any."""
    if stored is None:
        return None
    if isinstance(stored, RestatedDraws):
        return UnreportedClaims(at_speed(_tabulated(book), stored.speed), stored.draws)
    return UnreportedClaims(_tabulated(book), stored)


def _arrivals(fitting: Fitting[ClaimSettings]) -> Arrivals | None:
    if not fitting.settings.ibnr:
        fitting.warnings.append("The reserve leaves out unreported claims (ibnr = false).")
        return None
    if not shows_reporting(fitting.book, fitting.warnings):
        return None
    arrivals = _tabulated(fitting.book, fitting.settings.max_steps, fitting.rough)
    return at_sampled_speed(fitting, arrivals) if fitting.settings.estimate_reporting_speed else arrivals


def given_arrivals(
    fitting: Fitting[ClaimSettings], estimate: Callable[[Arrivals | None], Estimates]
) -> tuple[Estimates, UnreportedClaims | None]:
    """Sample the speed of reporting. Then run a model's own estimation, and meanwhile sample occurrence and delay.

    Args:
        fitting: The fit in progress, which takes the warnings and diagnostics.
        estimate: The model's estimation. It is given the restated arrivals, for ``at_one_speed``.

    Returns:
        What ``estimate`` gave, and the unreported claims. Those are None if the settings or the book rule them out.
    """
    arrivals = _arrivals(fitting)
    earlier = len(fitting.warnings)
    tasks: list[Callable[[], Any]] = [
        lambda: estimate(arrivals),
        lambda: arrivals and arrivals.block.sample(fitting.seeds.words(Stream.ARRIVALS), fitting.progress),
    ]
    estimates, run = in_threads(lambda task: task(), tasks, workers=2)
    # The estimation's threads add their warnings in any order.
    fitting.warnings[earlier:] = sorted(fitting.warnings[earlier:])
    if arrivals is None:
        return estimates, None
    fitting.sampled("occurrence and reporting", run, run.draws.log_likelihood)
    return estimates, UnreportedClaims(arrivals, run.draws)


def beside_arrivals(
    fitting: Fitting[ClaimSettings], estimate: Callable[[], Estimates]
) -> tuple[Estimates, UnreportedClaims | None]:
    """Do as ``given_arrivals`` does, for an estimation that takes claims' delays as they were dated."""
    return given_arrivals(fitting, lambda _: estimate())
