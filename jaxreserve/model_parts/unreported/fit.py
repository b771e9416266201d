"""Fits occurrence and reporting beside a model that has no unreported claims of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.settings import ClaimSettings
from jaxreserve.model_parts.intensities.posterior import Draws
from jaxreserve.model_parts.intensities.settings import StepSettings
from jaxreserve.model_parts.unreported.arrivals import Arrivals, tabulate_arrivals
from jaxreserve.model_parts.unreported.claims import UnreportedClaims
from jaxreserve.model_parts.unreported.occurrence import default_terms
from jaxreserve.portfolio.covariates import claim_covariates
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.seeds import Stream
from samplers import Samples
from samplers.programs import in_threads

Estimates = TypeVar("Estimates")


class _Sampled(NamedTuple):
    arrivals: Arrivals
    run: Samples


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


def _tabulated(book: Portfolio, max_steps: int = 0) -> Arrivals:
    """A donor lends the other covariates, so occurrence needs only those that split exposure or the delay."""
    covariates = claim_covariates(book)
    in_exposure = () if book.exposure is None else book.exposure.columns
    needed = covariates[[name for name in covariates if name == "coverage" or name in in_exposure]]
    steps = StepSettings(max_steps=max(max_steps, StepSettings().max_steps))  # they are cheap, so are never cut short
    return tabulate_arrivals(book, covariates, default_terms(book, needed), steps)


def unreported_from(book: Portfolio, draws: Draws | None) -> UnreportedClaims | None:
    """Make a stored fit's unreported claims again, from its book and its draws, if it has any."""
    return None if draws is None else UnreportedClaims(_tabulated(book), draws)


def _sample(fitting: Fitting[ClaimSettings], warnings: list[str]) -> _Sampled | None:
    if not fitting.settings.ibnr:
        warnings.append("The reserve leaves out unreported claims (ibnr = false).")
        return None
    if not shows_reporting(fitting.book, warnings):
        return None
    arrivals = _tabulated(fitting.book, fitting.settings.max_steps)
    return _Sampled(arrivals, arrivals.block.sample(fitting.seeds.words(Stream.ARRIVALS), fitting.progress))


def beside_arrivals(
    fitting: Fitting[ClaimSettings], estimate: Callable[[], Estimates]
) -> tuple[Estimates, UnreportedClaims | None]:
    """Run a model's own estimation, and meanwhile sample occurrence and reporting, which are independent of it.

    Args:
        fitting: The fit in progress, which takes the warnings and diagnostics.
        estimate: The model's estimation.

    Returns:
        What ``estimate`` gave, and the unreported claims. Those are None if the settings or the book rule them out.
    """
    earlier = len(fitting.warnings)
    arrival_warnings: list[str] = []
    tasks: list[Callable[[], Any]] = [estimate, lambda: _sample(fitting, arrival_warnings)]
    estimates, sampled = in_threads(lambda task: task(), tasks, workers=2)
    # The estimation's threads add their warnings in any order.
    fitting.warnings[earlier:] = sorted(fitting.warnings[earlier:]) + arrival_warnings
    if sampled is None:
        return estimates, None
    fitting.sampled("occurrence and reporting", sampled.run, sampled.run.draws.log_likelihood)
    return estimates, UnreportedClaims(sampled.arrivals, sampled.run.draws)
