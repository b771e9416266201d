"""``PointProcess``: fit to a book, then simulate its future."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError, suggestion
from jaxreserve.models.point_process.settings import PointProcessSettings
from jaxreserve.models.point_process.size_draws import HazardSizes
from jaxreserve.models.point_process.sizes import tabulate_sizes
from jaxreserve.models.point_process.timing import tabulate_timing
from jaxreserve.models.shared.arrivals import tabulate_arrivals
from jaxreserve.models.shared.development.fit import DevelopmentFit, shows_reporting
from jaxreserve.models.shared.development.simulation import Dynamics
from jaxreserve.models.shared.development.spells import develop, require_histories
from jaxreserve.models.shared.fit import checked_seed
from jaxreserve.models.shared.occurrence import default_terms
from jaxreserve.models.shared.posterior import Block, Draws, describe, sampler_warnings
from jaxreserve.models.shared.unreported import UnreportedClaims
from jaxreserve.portfolio.covariates import claim_covariates
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.reserve import Provenance
from samplers.programs import in_threads


@dataclass(frozen=True, repr=False)
class PointProcessFit(DevelopmentFit):
    _blocks: list[tuple[Block, Draws]]  # timing, sizes and any arrivals
    _log_sizes: bool

    def intensities(self) -> pd.DataFrame:
        """A row per step function and cell, with the posterior mean and 90% interval of its level."""
        tables = [describe(block.components, draws) for block, draws in self._blocks]
        if self._log_sizes:
            sizes, own = tables[1], tables[1]["factor"] == ""
            sizes.loc[own, "from"] = np.exp(sizes["from"][own].astype(float)) * self._dynamics.development.money
        return pd.concat(tables, ignore_index=True)


class PointProcess:
    """Haastrup and Arjas (1996), sampled by reversible jump.

    Keywords are the settings of a configuration's ``[point_process]`` section. ``form="printed"`` gives the
    paper's own model.
    """

    name = "point-process"
    takes_triangles = False
    require = staticmethod(require_histories)

    def __init__(self, **settings: Any) -> None:
        self._settings = PointProcessSettings.parse(settings, "point_process")

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> PointProcessFit:
        start, settings, seed = time.perf_counter(), self._settings, checked_seed(seed)
        development, covariates = develop(book, settings.limit), claim_covariates(book)
        timing = tabulate_timing(development, covariates, settings)
        sizes = tabulate_sizes(development, covariates, settings)
        warnings, arrivals = development.warnings + timing.warnings, None
        if shows_reporting(book, warnings):
            terms = settings.occurrence_factors
            terms = default_terms(book, covariates) if terms is None else terms
            arrivals = tabulate_arrivals(book, covariates, terms, settings)
        blocks = [part.block for part in (timing, sizes, arrivals) if part]
        self._check_prior_names(blocks)

        runs = list(in_threads(lambda n: blocks[n].sample((seed, n), progress), range(len(blocks)), len(blocks)))
        draws = [run.draws for run in runs]
        dynamics = Dynamics(
            development,
            timing.waits(draws[0]),
            HazardSizes(sizes, draws[1], development.undated, settings.tail_index),
            UnreportedClaims(arrivals, draws[2]) if arrivals else None,
            settings.horizon_years,
        )
        for block, run in zip(blocks, runs, strict=True):
            warnings += sampler_warnings(block.name, run)
        checks = [run.diagnostics for run in runs if run.diagnostics]
        diagnostics = {
            "converged": all(check.converged for check in checks),
            "max_rhat": max(check.max_rhat for check in checks),
            "min_ess": min(check.min_ess for check in checks),
        }
        compiling = max(run.compile_seconds for run in runs)  # the blocks compile side by side
        seconds = {"compile": compiling, "fit": time.perf_counter() - start - compiling}
        provenance = Provenance(self.name, seed, diagnostics, warnings, seconds)
        return PointProcessFit(book, provenance, dynamics, list(zip(blocks, draws, strict=True)), sizes.log_scale)

    def _check_prior_names(self, blocks: list[Block]) -> None:
        known = ["all", *(name for block in blocks for name in block.components.function_names)]
        for name in self._settings.priors:
            if name not in known:
                raise InputError(
                    f"point_process.priors: this model has no function {name!r}.{suggestion(name, known)} "
                    f"Its components are {', '.join(n for n in known if '.' not in n)}."
                )
