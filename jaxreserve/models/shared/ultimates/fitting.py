"""What a fit of ultimates does around its own estimation: unreported claims, diagnostics and timings."""

from collections.abc import Callable
from typing import Any, TypeVar

import pandas as pd

from jaxreserve.models.shared.arrivals import tabulate_arrivals
from jaxreserve.models.shared.development.fit import shows_reporting
from jaxreserve.models.shared.occurrence import default_terms
from jaxreserve.models.shared.posterior import sampler_warnings
from jaxreserve.models.shared.settings import StepSettings
from jaxreserve.models.shared.ultimates.settings import UltimateSettings
from jaxreserve.models.shared.unreported import UnreportedClaims
from jaxreserve.portfolio.covariates import claim_covariates
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.reserve import Provenance
from samplers import Diagnostics, Samples
from samplers.programs import Stopwatch, in_threads

T = TypeVar("T")


class Fitting:
    """The record of one fit, as it goes."""

    def __init__(self, model: str, book: Portfolio, settings: UltimateSettings, seed: int, progress: bool) -> None:
        self.model, self.book, self.settings, self.seed, self.progress = model, book, settings, seed, progress
        self.warnings: list[str] = []
        self._checks: list[Diagnostics] = []
        self._found_modes, self._watch = True, Stopwatch()

    def chain_options(self, name: str, number: int) -> dict[str, Any]:
        """Arguments of ``sample``."""
        own, label = self.settings, f"Sampling {name}" if self.progress else None
        lengths = {"warmup": own.warmup, "draws": own.samples, "max_steps": own.max_steps}
        return lengths | {"seed": (self.seed, number), "progress": label}

    def sampled(self, name: str, run: Samples) -> None:
        self.warnings += sampler_warnings(name, run)
        self._checks += [run.diagnostics] if run.diagnostics else []

    def maximised(self, name: str, converged: bool) -> None:
        if not converged:
            self._found_modes = False
            self.warnings.append(f"The likelihood of {name} has no clear maximum. Use fewer covariates.")

    def _arrivals(self, warnings: list[str]) -> tuple[UnreportedClaims, Samples] | None:
        book = self.book
        if not self.settings.ibnr:
            warnings.append("The reserve leaves out unreported claims (ibnr = false).")
        if not self.settings.ibnr or not shows_reporting(book, warnings):
            return None
        # A donor lends the other covariates, so occurrence needs only those that split exposure or the delay.
        covariates, exposure = claim_covariates(book), () if book.exposure is None else book.exposure
        needed = covariates[[name for name in covariates if name == "coverage" or name in exposure]]
        arrivals = tabulate_arrivals(book, covariates, default_terms(book, needed), StepSettings())
        run = arrivals.block.sample((self.seed, 2), self.progress)
        return UnreportedClaims(arrivals, run.draws), run

    def beside_arrivals(self, estimate: Callable[[], T]) -> tuple[T, UnreportedClaims | None]:
        """Run ``estimate``, and meanwhile sample occurrence and reporting, which are independent of it."""
        warnings: list[str] = []
        tasks: list[Callable[[], Any]] = [estimate, lambda: self._arrivals(warnings)]
        result, arrivals = in_threads(lambda task: task(), tasks, 2)
        self.warnings += warnings
        if arrivals:
            self.sampled("occurrence and reporting", arrivals[1])
        return result, arrivals[0] if arrivals else None

    def provenance(self, tables: dict[str, pd.DataFrame]) -> Provenance:
        checks = self._checks
        diagnostics = {
            "converged": self._found_modes and all(check.converged for check in checks),
            "max_rhat": max((check.max_rhat for check in checks), default=None),
            "min_ess": min((check.min_ess for check in checks), default=None),
        }
        seconds = {"compile": self._watch.compiling, "fit": self._watch.running}
        return Provenance(
            self.model, self.seed, diagnostics, list(dict.fromkeys(self.warnings)), seconds, tables=tables
        )
