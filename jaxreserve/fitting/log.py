"""What a fit of ultimates does around its own estimation: unreported claims, diagnostics and timings."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.fitting.convergence import Convergence
from jaxreserve.fitting.settings import ClaimSettings, StepSettings
from jaxreserve.model_parts.development.fit import shows_reporting
from jaxreserve.model_parts.intensities.posterior import Draws, sampler_warnings
from jaxreserve.model_parts.ultimates.settings import UltimateSettings
from jaxreserve.model_parts.unreported.arrivals import Arrivals, tabulate_arrivals
from jaxreserve.model_parts.unreported.claims import UnreportedClaims
from jaxreserve.model_parts.unreported.occurrence import default_terms
from jaxreserve.portfolio.covariates import claim_covariates
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.reserve import Provenance
from samplers import Samples
from samplers.programs import Stopwatch, in_threads

T = TypeVar("T")
S = TypeVar("S", bound=ClaimSettings)


def _tabulated_arrivals(book: Portfolio, max_steps: int = 0) -> Arrivals:
    """A donor lends the other covariates, so occurrence needs only those that split exposure or the delay."""
    covariates, exposure = claim_covariates(book), () if book.exposure is None else book.exposure
    needed = covariates[[name for name in covariates if name == "coverage" or name in exposure]]
    steps = StepSettings(max_steps=max(max_steps, StepSettings().max_steps))  # they are cheap, so are never cut short
    return tabulate_arrivals(book, covariates, default_terms(book, needed), steps)


def unreported_from(book: Portfolio, draws: Draws | None) -> UnreportedClaims | None:
    return None if draws is None else UnreportedClaims(_tabulated_arrivals(book), draws)


class Fitting(Generic[S]):
    """The record of one fit, as it goes."""

    def __init__(self, model: str, book: Portfolio, settings: S, seed: int, progress: bool) -> None:
        self.model, self.book, self.settings, self.seed, self.progress = model, book, settings, seed, progress
        self.warnings: list[str] = []
        self._convergence, self._found_modes, self._watch = Convergence(), True, Stopwatch()

    def chain_options(self: "Fitting[UltimateSettings]", name: str, number: int) -> dict[str, Any]:
        """Arguments of ``sample``."""
        own, label = self.settings, f"Sampling {name}" if self.progress else None
        lengths = {"warmup": own.warmup, "draws": own.samples, "max_steps": own.max_steps}
        return lengths | {"seed": (self.seed, number), "progress": label}

    def sampled(self, name: str, run: Samples, log_density: Floats) -> None:
        self.warnings += sampler_warnings(name, run)
        self._convergence.add(name, run, log_density)

    def unsettled(self, warning: str) -> None:
        self._found_modes = False
        self.warnings.append(warning)

    def maximised(self, name: str, converged: bool) -> None:
        if not converged:
            self.unsettled(f"The likelihood of {name} has no clear maximum. Use fewer covariates.")

    def _arrivals(self, warnings: list[str]) -> tuple[UnreportedClaims, Samples] | None:
        if not self.settings.ibnr:
            warnings.append("The reserve leaves out unreported claims (ibnr = false).")
        if not self.settings.ibnr or not shows_reporting(self.book, warnings):
            return None
        arrivals = _tabulated_arrivals(self.book, self.settings.max_steps)
        run = arrivals.block.sample((self.seed, 2), self.progress)
        return UnreportedClaims(arrivals, run.draws), run

    def beside_arrivals(self, estimate: Callable[[], T]) -> tuple[T, UnreportedClaims | None]:
        """Run ``estimate``, and meanwhile sample occurrence and reporting, which are independent of it."""
        warnings, known = list[str](), len(self.warnings)
        tasks: list[Callable[[], Any]] = [estimate, lambda: self._arrivals(warnings)]
        result, arrivals = in_threads(lambda task: task(), tasks, 2)
        self.warnings[known:] = [*sorted(self.warnings[known:]), *warnings]  # threads add theirs in any order
        if arrivals:
            self.sampled("occurrence and reporting", arrivals[1], arrivals[1].draws.log_likelihood)
        return result, arrivals[0] if arrivals else None

    def provenance(self, tables: dict[str, pd.DataFrame]) -> Provenance:
        diagnostics, warnings = self._convergence.diagnostics, list(dict.fromkeys(self.warnings))
        diagnostics["converged"] &= self._found_modes
        seconds, settings = (
            {"compile": self._watch.compiling, "fit": self._watch.running},
            self.settings.model_dump(mode="json"),
        )
        return Provenance(
            self.model, self.seed, diagnostics, warnings, seconds, False, tables | self._convergence.tables, settings
        )
