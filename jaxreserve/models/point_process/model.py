"""``PointProcess``: fit to a book, then simulate its future."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError, suggestion
from jaxreserve.fitting.book_keys import seeds_for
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

_BLOCK_STREAMS = (Stream.TIMING, Stream.SIZES, Stream.ARRIVALS)  # in the order of the blocks


class _Posterior(NamedTuple):
    """The draws of each block. A book that does not show reporting has no arrivals."""

    timing: Draws
    sizes: Draws
    arrivals: Draws | None = None


class _SampledBlock(NamedTuple):
    """A block, with its posterior draws."""

    block: Block
    draws: Draws


@dataclass(frozen=True, repr=False)
class PointProcessFit(DevelopmentFit):
    """The point process, fitted to a book: posterior draws of every step function."""

    _blocks: list[_SampledBlock]  # timing, sizes and any arrivals

    def intensities(self) -> pd.DataFrame:
        """Tabulate the fitted step functions.

        Returns:
            A row per step function and cell, with the posterior mean and 90% interval of its level. It is the same as
            ``tables["intensities"]``.
        """
        return self.tables["intensities"]

    def _estimates(self) -> list[Draws]:
        return [sampled.draws for sampled in self._blocks]

    def _posterior(self) -> dict[str, tuple[Floats, Iterable[object]]]:
        variables: dict[str, tuple[Floats, Iterable[object]]] = {}
        for block, draws in self._blocks:
            chains, length = draws.log_likelihood.shape
            every_draw = draws.pick(np.arange(chains * length), chains * length)
            for function in functions(block.components, every_draw):
                name = f"{function.component} {function.factor}".strip()
                variables[name] = (function.levels.reshape(chains, length, -1), function.starts)
        return variables


class _Tabulated:
    """A book as the model's three blocks see it."""

    def __init__(self, book: Portfolio, settings: PointProcessSettings) -> None:
        self.book = book
        self.settings = settings
        self.development = develop(book, settings.limit)
        covariates = claim_covariates(book)
        self.timing = tabulate_timing(self.development, covariates, settings)
        self.sizes = tabulate_sizes(self.development, covariates, settings)
        self.warnings = self.development.warnings + self.timing.warnings
        self.blocks = [self.timing.block, self.sizes.block]
        self.arrivals = None
        if shows_reporting(book, self.warnings):
            terms = settings.occurrence_factors
            if terms is None:
                terms = default_terms(book, covariates)
            self.arrivals = tabulate_arrivals(book, covariates, terms, settings)
            self.blocks.append(self.arrivals.block)

    def intensities(self, draws: list[Draws]) -> pd.DataFrame:
        """The table of all step functions, from each block's draws."""
        posterior = _Posterior(*draws)
        tables = [describe(self.timing.components, posterior.timing, True), self._size_intensities(posterior.sizes)]
        if self.arrivals is not None and posterior.arrivals is not None:
            exposure = self.arrivals.occurrence_exposure
            tables.append(describe(self.arrivals.components, posterior.arrivals, True, exposure))
        return pd.concat(tables, ignore_index=True)

    def _size_intensities(self, draws: Draws) -> pd.DataFrame:
        """The size hazards, with their cells' edges in the book's money on either scale."""
        table = describe(self.sizes.components, draws, False)
        if self.sizes.log_scale:
            along_amounts = table["factor"] == ""
            log_edges = table["from"][along_amounts].astype(float)
            table.loc[along_amounts, "from"] = np.exp(log_edges) * self.development.money
        return table

    def fit(self, provenance: Provenance, draws: list[Draws]) -> PointProcessFit:
        """The fit that simulates from each block's draws."""
        posterior = _Posterior(*draws)
        unreported = None
        if self.arrivals is not None and posterior.arrivals is not None:
            unreported = UnreportedClaims(self.arrivals, posterior.arrivals)
        dynamics = Dynamics(
            development=self.development,
            waits=self.timing.waits(posterior.timing),
            sizes=HazardSizes(self.sizes, posterior.sizes, self.development.undated, self.settings.tail_index),
            unreported=unreported,
            horizon_years=self.settings.horizon_years,
        )
        blocks = [_SampledBlock(*pair) for pair in zip(self.blocks, draws, strict=True)]
        return PointProcessFit(self.book, provenance, dynamics, blocks)


class PointProcess(Model):
    """The marked point process of Haastrup and Arjas (1996), sampled by reversible jump.

    Claims occur as a Poisson process, are reported after a delay, and then pay and settle by competing hazards. Every
    intensity, and the hazard of a payment's size, is a product of step functions whose jumps and levels are unknown.
    Claims are independent given those functions. Inflation is not estimated, and case reserves are not used.

    The paper is "Claims reserving in continuous time; a nonparametric Bayesian approach", *ASTIN Bulletin* 26(2).
    ``form="printed"`` gives its own model. The default adds factors for each claim's history and covariates.

    Args:
        **settings: Those of a configuration's ``[point_process]`` section, as ``PointProcessSettings`` lists them.

    Raises:
        InputError: A setting is unknown, or its value is not valid.
    """

    name = "point-process"
    Settings = PointProcessSettings
    settings: PointProcessSettings
    simulates_claims = True

    def require(self, book: Portfolio) -> None:
        """Refuse a book that does not show how single claims develop.

        Args:
            book: The book to be fitted.

        Raises:
            InputError: The book has no claims' histories to learn from, as a triangle has none.
        """
        require_histories(book)

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> PointProcessFit:
        """Sample the posteriors of payment times, payment sizes and arrivals, which are independent, side by side.

        Args:
            book: The book as it was known on its valuation date.
            seed: Decides the chains and, by default, the simulation.
            progress: Show the chains' progress on standard error.

        Returns:
            The fit. Its ``diagnostics`` say whether the chains have converged.

        Raises:
            InputError: ``require`` refuses the book, or a setting names an unknown factor or function.
        """
        fitting = Fitting(self.name, book, self.settings, seeds_for(book, seed), progress)
        tabulated = _Tabulated(book, self.settings)
        blocks = tabulated.blocks
        fitting.warnings += tabulated.warnings
        self._check_prior_names(blocks)

        seeds = [fitting.seeds.words(stream) for stream in _BLOCK_STREAMS]
        numbers = range(len(blocks))
        runs = list(in_threads(lambda number: blocks[number].sample(seeds[number], progress), numbers, len(blocks)))
        for block, run in zip(blocks, runs, strict=True):
            fitting.sampled(block.name, run, run.draws.log_likelihood)

        draws = [run.draws for run in runs]
        provenance = fitting.provenance({"intensities": tabulated.intensities(draws)})
        return tabulated.fit(provenance, draws)

    def restore(self, book: Portfolio, provenance: Provenance, estimates: list[Draws]) -> PointProcessFit:
        """Make a stored fit again, by tabulating its book afresh. No chain is run.

        Args:
            book: The stored book.
            provenance: The stored name, settings, seed, warnings and tables.
            estimates: The stored posterior draws of timing, sizes and any arrivals.

        Returns:
            A fit that simulates what the stored one did.
        """
        return _Tabulated(book, self.settings).fit(provenance, estimates)

    def _check_prior_names(self, blocks: list[Block]) -> None:
        """Refuse a prior for a function that the model lacks on this book."""
        known = ["all"]
        for block in blocks:
            known.extend(block.components.function_names)
        components = [name for name in known if "." not in name]
        for name in self.settings.priors:
            if name not in known:
                raise InputError(
                    f"point_process.priors: this model has no function {name!r}.{suggestion(name, known)} "
                    f"Its components are {', '.join(components)}."
                )
