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
from jaxreserve.model_parts.calendar.effects import CalendarEffects
from jaxreserve.model_parts.calendar.histories import estimate_futures, steps_with_history
from jaxreserve.model_parts.calendar.paths import Futures
from jaxreserve.model_parts.calendar.strength import usable_case_reserves
from jaxreserve.model_parts.development.fit import DevelopmentFit
from jaxreserve.model_parts.development.landmarks import Landmarks
from jaxreserve.model_parts.development.simulation import Dynamics, Reserved
from jaxreserve.model_parts.development.size_check import check_sizes
from jaxreserve.model_parts.development.spells import develop, require_histories
from jaxreserve.model_parts.development.waits import AtRisk
from jaxreserve.model_parts.intensities.functions import describe, functions
from jaxreserve.model_parts.intensities.posterior import Block, Draws
from jaxreserve.model_parts.regression.terms import Covariates
from jaxreserve.model_parts.states import States
from jaxreserve.model_parts.unreported.arrivals import Arrivals, at_speed, tabulate_arrivals
from jaxreserve.model_parts.unreported.claims import UnreportedClaims
from jaxreserve.model_parts.unreported.fit import at_one_speed, at_sampled_speed, shows_reporting, tables_with_reporting
from jaxreserve.model_parts.unreported.occurrence import default_terms
from jaxreserve.model_parts.unreported.speed import ReportingSpeed
from jaxreserve.models.point_process.claims import ClaimBlocks, given_case_reserves
from jaxreserve.models.point_process.settings import PointProcessSettings
from jaxreserve.portfolio.covariates import claim_covariates
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.records import stored_as
from jaxreserve.reserve.provenance import Provenance
from jaxreserve.seeds import Stream
from samplers import Samples
from samplers.programs import in_threads


@stored_as("point process estimates")
class _Estimates(NamedTuple):
    """What a stored fit holds beside its book. One that has no more than the first three holds a list of them.

    Attributes:
        timing: The posterior of the hazards of a claim's next event.
        sizes: That of the hazards of a payment's size.
        arrivals: That of occurrence and reporting, or None for a book that does not show reporting.
        reserved_timing: That of timing given a case reserve, or None if case reserves are not used.
        reserved_sizes: Likewise that of sizes.
        futures: The functions of the calendar, or None if none is estimated.
        reporting: The speed of reporting, or None if it is taken to be constant.
    """

    timing: Draws
    sizes: Draws
    arrivals: Draws | None = None
    reserved_timing: Draws | None = None
    reserved_sizes: Draws | None = None
    futures: Futures | None = None
    reporting: ReportingSpeed | None = None


# The stream of each block, by its field of ``_Estimates``.
_STREAMS = {
    "timing": Stream.TIMING,
    "sizes": Stream.SIZES,
    "arrivals": Stream.ARRIVALS,
    "reserved_timing": Stream.RESERVED_TIMING,
    "reserved_sizes": Stream.RESERVED_SIZES,
}


@dataclass(frozen=True, repr=False)
class PointProcessFit(DevelopmentFit):
    """The point process, fitted to a book: posterior draws of every step function.

    Its ``tables`` have ``intensities`` and, where functions of the calendar are estimated, ``calendar``, ``inflation``
    and any likely ``changes``.
    """

    _blocks: dict[str, Block]  # by their fields of the estimates
    _sampled: _Estimates

    def intensities(self) -> pd.DataFrame:
        """Tabulate the fitted step functions.

        Returns:
            A row per step function and cell, with the posterior mean and 90% interval of its level. It is the same as
            ``tables["intensities"]``.
        """
        return self.tables["intensities"]

    def _estimates(self) -> _Estimates | list[Draws]:
        sampled = self._sampled
        if sampled.reserved_timing is None and sampled.futures is None and sampled.reporting is None:
            return [getattr(sampled, field) for field in self._blocks]
        return sampled

    def _posterior(self) -> dict[str, tuple[Floats, Iterable[object]]]:
        variables: dict[str, tuple[Floats, Iterable[object]]] = {}
        for field, block in self._blocks.items():
            draws = getattr(self._sampled, field)
            chains, length = draws.log_likelihood.shape
            every_draw = draws.pick(np.arange(chains * length), chains * length)
            for function in functions(block.components, every_draw):
                name = f"{function.component} {function.factor}".strip()
                variables[name] = (function.levels.reshape(chains, length, -1), function.starts)
        return variables


def _arrivals(book: Portfolio, settings: PointProcessSettings, warnings: list[str]) -> Arrivals | None:
    """Tabulate occurrences and reports as they were dated, if the book shows them."""
    if not shows_reporting(book, warnings):
        return None
    covariates = claim_covariates(book)
    terms = settings.occurrence_factors
    if terms is None:
        terms = default_terms(book, covariates)
    return tabulate_arrivals(book, covariates, terms, settings)


class _Tabulated:
    """A book as the model's blocks see it. It is given ``states``, the book in steps, if case reserves are wanted."""

    def __init__(
        self,
        book: Portfolio,
        settings: PointProcessSettings,
        futures: Futures | None,
        states: States | None,
        arrivals: Arrivals | None,
    ) -> None:
        self.book = book
        self.settings = settings
        self.effects = CalendarEffects() if futures is None else futures.effects
        reporting_speed = 1.0 if arrivals is None else arrivals.speed_of_claim
        self.development = develop(book, settings.limit, self.effects, reporting_speed)
        covariates = claim_covariates(book)
        at_risk = AtRisk.of(self.development.spells)
        self.warnings = self.development.warnings + at_risk.warnings
        self.any_claim = ClaimBlocks(self.development, at_risk, covariates, settings)
        self.blocks = dict(zip(("timing", "sizes"), self.any_claim.blocks, strict=True))

        self.arrivals = arrivals
        if arrivals is not None:
            self.blocks["arrivals"] = arrivals.block

        self.reserved = None
        case = None if states is None else usable_case_reserves(states, self.warnings)
        if states is not None and case is not None:
            self.landmarks = Landmarks.of(states, case, self.development, self.effects)
            given_case = given_case_reserves(at_risk, self.landmarks, self.warnings)
            if given_case is not None:
                self.reserved = ClaimBlocks(self.development, given_case, covariates, settings)
                self.blocks.update(zip(("reserved_timing", "reserved_sizes"), self.reserved.blocks, strict=True))

    def intensities(self, estimates: _Estimates) -> pd.DataFrame:
        """The table of all step functions, from each block's draws."""
        tables = self.any_claim.intensities(estimates.timing, estimates.sizes)
        if self.arrivals is not None and estimates.arrivals is not None:
            exposure = self.arrivals.occurrence_exposure
            tables.append(describe(self.arrivals.components, estimates.arrivals, True, exposure))
        if self.reserved and estimates.reserved_timing and estimates.reserved_sizes:
            tables += self.reserved.intensities(estimates.reserved_timing, estimates.reserved_sizes)
        return pd.concat(tables, ignore_index=True)

    def fitted_means(self, fitting: Fitting[PointProcessSettings], estimates: _Estimates) -> dict[str, pd.DataFrame]:
        """The table that compares fitted and observed sizes. The fit takes a warning if they are far apart."""
        parts = [(self.any_claim.spells, self.any_claim.sizes(estimates.sizes))]
        if self.reserved and estimates.reserved_sizes:
            parts.append((self.reserved.spells, self.reserved.sizes(estimates.reserved_sizes)))
        return check_sizes(fitting, self.development, parts, "Sizes may depend on something that size_factors lacks.")

    def _reserved_claims(self, estimates: _Estimates) -> Reserved | None:
        """The open claims that go by their case reserves, with their hazards."""
        if not (self.reserved and estimates.reserved_timing and estimates.reserved_sizes):
            return None
        claims, history = self.landmarks.today(self.development.current)
        waits = self.reserved.waits(estimates.reserved_timing)
        return Reserved(claims, history, waits, self.reserved.sizes(estimates.reserved_sizes))

    def fit(self, provenance: Provenance, estimates: _Estimates) -> PointProcessFit:
        """The fit that simulates from each block's draws."""
        unreported = None
        if self.arrivals is not None and estimates.arrivals is not None:
            unreported = UnreportedClaims(self.arrivals, estimates.arrivals)
        dynamics = Dynamics(
            development=self.development,
            waits=self.any_claim.waits(estimates.timing),
            sizes=self.any_claim.sizes(estimates.sizes),
            unreported=unreported,
            horizon_years=self.settings.horizon_years,
            futures=estimates.futures,
            future_inflation=self.settings.future_inflation,
            reserved=self._reserved_claims(estimates),
        )
        return PointProcessFit(self.book, provenance, dynamics, self.blocks, estimates)


class PointProcess(Model):
    """The marked point process of Haastrup and Arjas (1996), sampled by reversible jump.

    Claims occur as a Poisson process, are reported after a delay, and then pay and settle by competing hazards. Every
    intensity, and the hazard of a payment's size, is a product of step functions whose jumps and levels are unknown.
    Claims are independent given those functions.

    The paper is "Claims reserving in continuous time; a nonparametric Bayesian approach", *ASTIN Bulletin* 26(2).
    ``form="printed"`` gives its own model. The default adds factors for each claim's history, covariates and
    case reserve, and is fitted at today's prices and pace of settlement, which it estimates as ``Projection`` does.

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
        """Sample the calendar, and then the independent posteriors of payment times, sizes and arrivals side by side.

        Args:
            book: The book as it was known on its valuation date.
            seed: Decides the chains and, by default, the simulation.
            progress: Show the chains' progress on standard error.

        Returns:
            The fit. Its ``diagnostics`` say whether the chains have converged.

        Raises:
            InputError: ``require`` refuses the book, or a setting names an unknown factor or function.
        """
        settings = self.settings
        fitting = Fitting(self.name, book, settings, seeds_for(book, seed), progress)
        require_histories(book)
        arrivals = _arrivals(book, settings, fitting.warnings)
        if arrivals is not None and settings.estimate_reporting_speed:
            arrivals = at_sampled_speed(fitting, arrivals)
        needs_steps = settings.estimate_inflation or settings.estimate_pace or settings.case_reserves
        states = steps_with_history(book) if needs_steps else None
        futures = None
        if states is not None:
            covariates = Covariates.of(book, None, [], warnings=[])  # the hazards have them all, whatever is left out
            futures = estimate_futures(fitting, states, at_one_speed(covariates, arrivals), settings)
        tabulated = _Tabulated(book, settings, futures, states if settings.case_reserves else None, arrivals)
        blocks = tabulated.blocks
        fitting.warnings += tabulated.warnings
        if settings.case_reserves and states is None and (book.case_reserve[book.is_open] > 0).any():
            fitting.warnings.append("Case reserves are not used: the book shows too little of what follows them.")
        if settings.future_inflation is not None and tabulated.effects.prices is None:
            fitting.warnings.append("future_inflation is not used, because past inflation is not estimated.")
        self._check_prior_names(blocks.values())

        def sample(field: str) -> Samples:
            return blocks[field].sample(fitting.seeds.words(_STREAMS[field]), progress)

        runs = dict(zip(blocks, in_threads(sample, list(blocks), len(blocks)), strict=True))
        for field, run in runs.items():
            fitting.sampled(blocks[field].name, run, run.draws.log_likelihood)

        draws = {field: run.draws for field, run in runs.items()}
        estimates = _Estimates(**draws, futures=futures, reporting=None if arrivals is None else arrivals.speed)
        tables = tables_with_reporting(book, arrivals, tabulated.effects)
        tables["intensities"] = tabulated.intensities(estimates)
        tables |= tabulated.fitted_means(fitting, estimates)
        return tabulated.fit(fitting.provenance(tables), estimates)

    def restore(self, book: Portfolio, provenance: Provenance, estimates: _Estimates | list[Draws]) -> PointProcessFit:
        """Make a stored fit again, by tabulating its book afresh. No chain is run.

        Args:
            book: The stored book.
            provenance: The stored name, settings, seed, warnings and tables.
            estimates: The stored posterior draws. Only the parts that they have are restored, whatever the settings.

        Returns:
            A fit that simulates what the stored one did.
        """
        if isinstance(estimates, list):
            estimates = _Estimates(*estimates)  # type: ignore[arg-type]
        states = None if estimates.reserved_timing is None else steps_with_history(book)
        arrivals = _arrivals(book, self.settings, warnings=[])
        if arrivals is not None:
            arrivals = at_speed(arrivals, estimates.reporting)
        return _Tabulated(book, self.settings, estimates.futures, states, arrivals).fit(provenance, estimates)

    def _check_prior_names(self, blocks: Iterable[Block]) -> None:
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
