"""``PointProcess``: fit to a book, then simulate its future."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError, suggestion
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.model import Model
from jaxreserve.model_parts.development.fit import DevelopmentFit
from jaxreserve.model_parts.development.simulation import Dynamics
from jaxreserve.model_parts.development.spells import develop, require_histories
from jaxreserve.model_parts.intensities.functions import describe, functions
from jaxreserve.model_parts.intensities.posterior import Block, Draws
from jaxreserve.model_parts.unreported.arrivals import tabulate_arrivals
from jaxreserve.model_parts.unreported.claims import UnreportedClaims
from jaxreserve.model_parts.unreported.fit import shows_reporting
from jaxreserve.model_parts.unreported.occurrence import default_terms
from jaxreserve.models.point_process.settings import PointProcessSettings
from jaxreserve.models.point_process.size_draws import HazardSizes
from jaxreserve.models.point_process.sizes import tabulate_sizes
from jaxreserve.models.point_process.timing import tabulate_timing
from jaxreserve.portfolio.covariates import claim_covariates
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.provenance import Provenance
from jaxreserve.seeds import Stream
from samplers.programs import in_threads


@dataclass(frozen=True, repr=False)
class PointProcessFit(DevelopmentFit):
    _blocks: list[tuple[Block, Draws]]  # timing, sizes and any arrivals

    def intensities(self) -> pd.DataFrame:
        """A row per step function and cell, with the posterior mean and 90% interval of its level."""
        return self.tables["intensities"]

    def _estimates(self) -> list[Draws]:
        return [draws for _, draws in self._blocks]

    def _posterior(self) -> dict[str, tuple[Any, Any]]:
        variables = {}
        for block, draws in self._blocks:
            shape = draws.log_likelihood.shape
            for own in functions(block.components, draws.pick(np.arange(shape[0] * shape[1]), shape[0] * shape[1])):
                variables[f"{own.component} {own.factor}".strip()] = (own.levels.reshape(*shape, -1), own.starts)
        return variables


class _Tabulated:
    """A book as the model's three blocks see it."""

    def __init__(self, book: Portfolio, settings: PointProcessSettings) -> None:
        self.book, self.settings = book, settings
        self.development, covariates = develop(book, settings.limit), claim_covariates(book)
        self.timing = tabulate_timing(self.development, covariates, settings)
        self.sizes = tabulate_sizes(self.development, covariates, settings)
        self.warnings, self.arrivals = self.development.warnings + self.timing.warnings, None
        if shows_reporting(book, self.warnings):
            terms = settings.occurrence_factors
            terms = default_terms(book, covariates) if terms is None else terms
            self.arrivals = tabulate_arrivals(book, covariates, terms, settings)
        self.blocks = [part.block for part in (self.timing, self.sizes, self.arrivals) if part]

    def intensities(self, draws: list[Draws]) -> pd.DataFrame:
        sizes = describe(self.sizes.components, draws[1], False)
        if self.sizes.log_scale:
            own = sizes["factor"] == ""
            sizes.loc[own, "from"] = np.exp(sizes["from"][own].astype(float)) * self.development.money
        tables = [describe(self.timing.components, draws[0], True), sizes]
        if self.arrivals:
            tables.append(describe(self.arrivals.components, draws[2], True, self.arrivals.occurrence_exposure))
        return pd.concat(tables, ignore_index=True)

    def fit(self, provenance: Provenance, draws: list[Draws]) -> PointProcessFit:
        dynamics = Dynamics(
            self.development,
            self.timing.waits(draws[0]),
            HazardSizes(self.sizes, draws[1], self.development.undated, self.settings.tail_index),
            UnreportedClaims(self.arrivals, draws[2]) if self.arrivals else None,
            self.settings.horizon_years,
        )
        return PointProcessFit(self.book, provenance, dynamics, list(zip(self.blocks, draws, strict=True)))


class PointProcess(Model):
    """Haastrup and Arjas (1996), sampled by reversible jump.

    Keywords are the settings of a configuration's ``[point_process]`` section. ``form="printed"`` gives the
    paper's own model.
    """

    name = "point-process"
    Settings = PointProcessSettings
    settings: PointProcessSettings
    simulates_claims = True

    def require(self, book: Portfolio) -> None:
        require_histories(book)

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> PointProcessFit:
        fitting = Fitting(self.name, book, self.settings, seed, progress)
        own = _Tabulated(book, self.settings)
        blocks = own.blocks
        fitting.warnings += own.warnings
        self._check_prior_names(blocks)
        seeds = [fitting.seeds.words(stream) for stream in (Stream.TIMING, Stream.SIZES, Stream.ARRIVALS)]
        runs = list(in_threads(lambda n: blocks[n].sample(seeds[n], progress), range(len(blocks)), len(blocks)))
        for block, run in zip(blocks, runs, strict=True):
            fitting.sampled(block.name, run, run.draws.log_likelihood)
        draws = [run.draws for run in runs]
        return own.fit(fitting.provenance({"intensities": own.intensities(draws)}), draws)

    def restore(self, book: Portfolio, provenance: Provenance, estimates: list[Draws]) -> PointProcessFit:
        return _Tabulated(book, self.settings).fit(provenance, estimates)

    def _check_prior_names(self, blocks: list[Block]) -> None:
        known = ["all", *(name for block in blocks for name in block.components.function_names)]
        for name in self.settings.priors:
            if name not in known:
                raise InputError(
                    f"point_process.priors: this model has no function {name!r}.{suggestion(name, known)} "
                    f"Its components are {', '.join(n for n in known if '.' not in n)}."
                )
