"""``PointProcess``: fit to a book, then simulate its future."""

import time
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxreserve.errors import InputError, counted, suggestion
from jaxreserve.models.point_process.lanes import Extrapolation
from jaxreserve.models.point_process.settings import PointProcessSettings
from jaxreserve.models.point_process.simulation import Fitted, Simulator
from jaxreserve.models.point_process.sizes import tabulate_sizes
from jaxreserve.models.point_process.spells import Development, develop
from jaxreserve.models.point_process.timing import tabulate_timing
from jaxreserve.models.shared.arrivals import Arrivals, tabulate_arrivals
from jaxreserve.models.shared.components import Components
from jaxreserve.models.shared.grids import Floats
from jaxreserve.models.shared.occurrence import default_terms
from jaxreserve.models.shared.posterior import Draws, describe, sampler_warnings
from jaxreserve.models.shared.unreported import UnreportedClaims
from jaxreserve.portfolio.calendar import Moment
from jaxreserve.portfolio.covariates import claim_covariates
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.collector import Collector
from jaxreserve.reserve.reserve import Provenance, Reserve
from samplers.programs import in_threads
from samplers.progress import progress_bar

NAME = "point-process"
MUCH_EXTRAPOLATED = 1 / 3  # of the reserve
MANY_UNFINISHED = 0.01  # of the open claims


@dataclass(frozen=True, repr=False)
class PointProcessFit:
    """The posterior of a point process on one view of a book."""

    _fitted: Fitted
    _parts: list[tuple[Components, Draws]]
    seed: int
    diagnostics: dict[str, Any]
    warnings: list[str]
    seconds: dict[str, float]

    def __repr__(self) -> str:
        return f"<{NAME} fit at {self._fitted.book.valuation_date}: {self.diagnostics}>"

    def intensities(self) -> pd.DataFrame:
        """A row per step function and cell, with the posterior mean and 90% interval of its level."""
        fitted, tables = self._fitted, []
        for components, draws in self._parts:
            table = describe(components, draws)
            own = table["factor"] == ""
            if components is fitted.sizes.components and fitted.sizes.log_scale:
                table.loc[own, "from"] = np.exp(table["from"][own].astype(float)) * fitted.development.money
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def simulate(
        self,
        draws: int = 4000,
        *,
        seed: int | None = None,
        until: Moment | None = None,
        layer: tuple[float, float] | None = None,
        segment: str | None = None,
        progress: bool = False,
    ) -> Reserve:
        """Draw the book's future, each time with parameters of its own.

        Args:
            seed: By default, the fit's.
            until: Also keep the payments up to this date, as ``reserve.window``.
            layer: (retention, limit) per claim. Also keep what it pays, as ``reserve.ceded``.
            segment: A covariate to keep totals by.
        """
        start, fitted = time.perf_counter(), self._fitted
        seed = self.seed if seed is None else _checked(seed)
        collector = Collector(fitted.book, draws, until, layer, segment)
        with jax.enable_x64(), progress_bar("Simulating" if progress else None) as show:
            counts, extrapolation, compiling = Simulator(fitted, collector, seed).run(show)
        seconds = self.seconds | {"simulate": time.perf_counter() - start - compiling}
        seconds["compile"] += compiling
        warnings = [*fitted.book.warnings, *self.warnings, *self._extrapolation_warnings(extrapolation, collector.mean)]
        has_ibnr = fitted.book.source.has_report_dates
        return collector.reserve(
            Provenance(NAME, seed, self.diagnostics, warnings, seconds), counts if has_ibnr else None
        )

    def _extrapolation_warnings(self, extrapolation: Extrapolation, reserve: float) -> list[str]:
        found, fitted = [], self._fitted
        reasons = {
            "payments larger than any in the data": extrapolation.too_large,
            "payments made longer after occurrence than any in the data": extrapolation.too_late,
        }
        for reason, amount in reasons.items():
            if amount > MUCH_EXTRAPOLATED * reserve:
                found.append(f"{amount / reserve:.0%} of the reserve is in {reason}. It rests on the model's tail.")
        if extrapolation.unfinished > MANY_UNFINISHED * max(fitted.book.is_open.sum(), 10):
            found.append(
                f"On average {extrapolation.unfinished:,.1f} claims are still open after "
                f"{fitted.settings.horizon_years:g} years, where the simulation stops (horizon_years)."
            )
        return found


def _checked(seed: int) -> int:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0, not {seed!r}.")
    return int(seed)


class PointProcess:
    """Haastrup and Arjas (1996), sampled by reversible jump.

    Keywords are the settings of a configuration's ``[point_process]`` section. ``form="printed"`` gives the
    paper's own model.
    """

    def __init__(self, **settings: Any) -> None:
        self.settings = PointProcessSettings.parse(settings, "point_process")

    def __repr__(self) -> str:
        return f"PointProcess(form={self.settings.form!r})"

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> PointProcessFit:
        start, settings, seed = time.perf_counter(), self.settings, _checked(seed)
        development, covariates = develop(book), claim_covariates(book)
        warnings = list(development.warnings)
        limit = self._limit(book, development, warnings)
        # A claim that has exhausted its limit cannot pay, and says nothing about those that can.
        spells = development.spells
        if (spent := spells.history.paid >= limit[spells.claim] * (1 - 1e-9)).any():
            development = replace(development, spells=spells.where(~spent))
        timing = tabulate_timing(development, covariates, settings)
        sizes = tabulate_sizes(development, covariates, limit, settings)
        arrivals = self._arrivals(book, covariates, warnings)
        blocks = [part.block for part in (timing, sizes, arrivals) if part]
        parts = [block.components for block in blocks]
        self._check_prior_names(parts)

        runs = list(in_threads(lambda n: blocks[n].sample((seed, n), progress), range(len(blocks)), len(blocks)))
        draws = [run.draws for run in runs]
        unreported = UnreportedClaims(arrivals, draws[2]) if arrivals else None
        fitted = Fitted(book, settings, development, limit, timing, draws[0], sizes, draws[1], unreported)

        warnings += timing.warnings
        for block, run in zip(blocks, runs, strict=True):
            warnings += sampler_warnings(block.name, run)
        if unreported and unreported.expected_count() > len(book):
            warnings.append(
                "More claims are unreported than reported: the book is too young to show its reporting delay."
            )
        checks = [run.diagnostics for run in runs if run.diagnostics]
        diagnostics = {
            "converged": all(check.converged for check in checks),
            "max_rhat": max(check.max_rhat for check in checks),
            "min_ess": min(check.min_ess for check in checks),
        }
        compiling = max(run.compile_seconds for run in runs)  # the blocks compile side by side
        seconds = {"compile": compiling, "fit": time.perf_counter() - start - compiling}
        return PointProcessFit(fitted, list(zip(parts, draws, strict=True)), seed, diagnostics, warnings, seconds)

    def _limit(self, book: Portfolio, development: Development, warnings: list[str]) -> Floats:
        limit = np.minimum(book.tables.claims["limit"].to_numpy(), self.settings.limit or np.inf)
        if over := int((book.paid > limit * (1 + 1e-9)).sum()):
            warnings.append(f"The limit is already exceeded on {counted(over, 'claim')}, which will pay nothing more.")
        return limit / development.money

    def _arrivals(self, book: Portfolio, covariates: pd.DataFrame, warnings: list[str]) -> Arrivals | None:
        if not book.source.has_report_dates:
            warnings.append(
                "The book has no report dates, so the reserve leaves out unreported claims, and ibnr is null."
            )
            return None
        claims = book.tables.claims
        if (claims["report"] == claims["occurrence"]).all():
            warnings.append("Every claim is reported on the day that it occurs, so none is taken to be unreported.")
            return None
        terms = self.settings.occurrence_factors
        if terms is None:
            terms = default_terms(book, covariates, cross=True)
        return tabulate_arrivals(book, covariates, terms, self.settings)

    def _check_prior_names(self, parts: list[Components]) -> None:
        known = ["all", *(name for part in parts for name in part.function_names)]
        for name in self.settings.priors:
            if name not in known:
                raise InputError(
                    f"point_process.priors: this model has no function {name!r}.{suggestion(name, known)} "
                    f"Its components are {', '.join(n for n in known if '.' not in n)}."
                )
