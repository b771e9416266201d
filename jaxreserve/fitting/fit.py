"""What every model's ``fit`` returns: a ``Fit``, of single claims or of aggregates."""

import html
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Protocol

import jax
import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike

from jaxreserve.arrays import Floats, Ints
from jaxreserve.errors import InputError, Settings, some
from jaxreserve.fitting.aggregates import Forecast, reserve_of
from jaxreserve.fitting.book_keys import seeds_for
from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.given_draws import GivenDraws
from jaxreserve.fitting.payment_tables import TableSimulator
from jaxreserve.fitting.request import Request
from jaxreserve.fitting.simulation import Simulator, drive
from jaxreserve.fitting.tables import checked_tables
from jaxreserve.portfolio.calendar import Moment
from jaxreserve.portfolio.portfolio import Portfolio, require_book
from jaxreserve.portfolio.triangles import Grain
from jaxreserve.reserve.provenance import Diagnostics, Provenance
from jaxreserve.results.reserve import Reserve
from jaxreserve.seeds import Seeds, checked_seed
from jaxreserve.storage.files import save
from samplers.programs import Stopwatch
from samplers.progress import progress_bar

_STATES = {True: "It has converged.", False: "It has not converged.", None: ""}


class Author(Protocol):
    """What a fit needs of the model that made it. Every ``Model`` has it."""

    name: ClassVar[str]
    simulates_claims: ClassVar[bool]

    @property
    def settings(self) -> Settings:
        """The model's settings."""

    def payments(self, book: Portfolio, estimates: Any, draws: Ints, rng: Generator) -> pd.DataFrame:
        """Draw the future payments of single claims."""


def _same(first: object, second: object) -> bool:
    try:
        return first is second or np.array_equal(np.asarray(first), np.asarray(second))
    except (TypeError, ValueError):  # what cannot be compared cannot be vouched for
        return False


def require_remakeable(model: Author, loser: str) -> None:
    """Refuse a model that holds more than its class and settings would give it again.

    Args:
        model: A model that is about to be reduced to its name and settings.
        loser: What would lose the rest, for the message.

    Raises:
        InputError: It has an attribute that a new one with its settings would lack, or have another value of.
    """
    remade = vars(type(model)(**model.settings.model_dump()))
    held = {name: value for name, value in vars(model).items() if name != "settings"}
    lost = [name for name, value in held.items() if name not in remade or not _same(value, remade[name])]
    if lost:
        raise InputError(
            f"{model.name} holds {some(lost)}, which {loser} would lose. Declare options in its class Settings, and "
            "pass what it learns to Fit.from_estimates."
        )


def provenance_of(
    model: Author, seeds: Seeds, warnings: Sequence[str] = (), tables: Mapping[str, pd.DataFrame] | None = None
) -> Provenance:
    """Describe a fit that has no chains, and has not been timed."""
    return Provenance(
        model=model.name,
        seed=seeds.seed,
        diagnostics=Diagnostics(converged=None, max_rhat=None, min_ess=None),
        warnings=[warnings] if isinstance(warnings, str) else list(warnings),
        seconds={},
        tables=checked_tables(model.name, tables),
        settings=model.settings.model_dump(mode="json"),
        book_key=seeds.book_key,
    )


@dataclass(frozen=True, repr=False)
class Fit(ABC):
    """A model fitted to a book, ready to simulate its future.

    A model of your own makes one with ``from_draws`` or ``from_estimates``.

    Attributes:
        book: The book that was fitted.
    """

    book: Portfolio
    provenance: Provenance

    @staticmethod
    def from_draws(
        book: Portfolio,
        model: Author,
        draws: ArrayLike,
        *,
        months: Grain = 12,
        seed: int = 0,
        warnings: Sequence[str] = (),
        tables: Mapping[str, pd.DataFrame] | None = None,
    ) -> "Fit":
        """Make a fit from ready-made draws of all that is still to be paid.

        ``simulate`` takes evenly spaced ones of these, and repeats them if it is asked for more. Amounts without
        origins or dates are spread as chain ladder's reserve is, and a warning says so.

        Args:
            book: The book that was fitted.
            model: The model that made the draws.
            draws: Amounts in the book's money, as (draws,), (draws, origins) or (draws, origins, periods). The origins
                are ``book.origins``. The first period begins at the valuation date or, in a loss run, at the last
                evaluation by then.
            months: The length of a period: 1, 2, 3, 4, 6 or 12.
            seed: The seed to record. ``run``, ``backtest`` and ``batch`` record their own.
            warnings: Reasons not to trust the fit, as sentences for the user.
            tables: The model's own results by name, for the report and the workbook.

        Returns:
            A fit whose reserve has no figures by claim, and so takes no layer or segment.

        Raises:
            InputError: The draws have the wrong shape, or are not all finite.
        """
        require_book(book)
        given = GivenDraws.checked(book, model.name, draws, months)
        provenance = provenance_of(model, seeds_for(book, seed), warnings, tables)
        provenance.warnings.extend(given.caveats(model.name))
        return DrawsFit(book, provenance, given)

    @staticmethod
    def from_estimates(
        book: Portfolio,
        model: Author,
        estimates: object,
        *,
        seed: int = 0,
        warnings: Sequence[str] = (),
        tables: Mapping[str, pd.DataFrame] | None = None,
    ) -> "Fit":
        """Make a fit that simulates single claims, by calling the model's ``payments``.

        Args:
            book: The book that was fitted.
            model: A model that has the method ``payments``.
            estimates: Whatever that method needs. To be stored, it must be made of numbers, text, arrays and
                DataFrames, alone or in lists, tuples and dictionaries.
            seed: The seed of the simulation. ``run``, ``backtest`` and ``batch`` put in their own.
            warnings: Reasons not to trust the fit, as sentences for the user.
            tables: The model's own results by name, for the report and the workbook.

        Returns:
            A fit whose reserve has figures by claim, and takes a window, a layer and a segment.

        Raises:
            InputError: The model has no ``payments``, or the book is a triangle.
        """
        require_book(book)
        if not model.simulates_claims:
            raise InputError(f"{model.name} has no method payments. Write one, or use Fit.from_draws.")
        if book.source.layout == "triangle":
            raise InputError(f"{book.source.name} is a triangle, and {model.name} needs claims. Choose mack or odp.")
        return EstimatesFit(book, provenance_of(model, seeds_for(book, seed), warnings, tables), model, estimates)

    @property
    def diagnostics(self) -> Diagnostics:
        """The fit's ``converged``, ``max_rhat`` and ``min_ess``. What the model cannot give is None."""
        return self.provenance.diagnostics

    @property
    def warnings(self) -> list[str]:
        """Reasons not to trust this fit, as sentences."""
        return self.provenance.warnings

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The model's own results, such as its coefficients, by name. They are copies."""
        return {name: table.copy() for name, table in self.provenance.tables.items()}

    def __repr__(self) -> str:
        return f"<{self.provenance.model} fit at {self.book.valuation_date}, {len(self.warnings)} warnings>"

    def _repr_html_(self) -> str:
        state = _STATES[self.diagnostics["converged"]]
        tables = ", ".join(self.provenance.tables) or "none"
        lines = [f"{repr(self)[1:-1]}. {state} Its tables: {tables}.", *self.warnings]
        return "".join(f"<p>{html.escape(line)}</p>" for line in lines)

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
            draws: The number of futures, from 2.
            seed: By default, the fit's.
            until: Also keep the payments up to this date, as ``reserve.window``.
            layer: (retention, limit) per claim. Also keep what it pays, as ``reserve.ceded``, and the rest, as
                ``reserve.net``.
            segment: A covariate to keep totals by.
            progress: Show a progress bar on standard error.

        Returns:
            The distribution of what is still to be paid.

        Raises:
            InputError: An argument is not valid, or a model that knows no claims is asked for a layer or a segment.
        """
        warnings = [*self.book.warnings, *self.warnings]
        provenance = replace(self._reseeded(seed), warnings=warnings)
        return self._simulate(Request(draws, until, layer, segment), provenance, progress)

    def save(self, path: str | PathLike[str]) -> None:
        """Store the fit in one file with its whole book, for ``jaxreserve.load``.

        Args:
            path: The file to write. It replaces only a stored fit or reserve.

        Raises:
            InputError: The path is a folder or some other file, or the model's estimates cannot be stored.
        """
        content = {"provenance": self.provenance, "book": self.book, "estimates": self._estimates()}
        save(Path(path), "fit", content)

    def to_arviz(self) -> Any:
        """Export the posterior draws. It needs the ``arviz`` extra.

        Returns:
            ArviZ's container, with a labelled variable for each function or part of the model.

        Raises:
            InputError: The model has no posterior, or ArviZ is not installed.
        """
        variables = {re.sub(r"\W+", "_", name): variable for name, variable in self._posterior().items()}
        if not variables:
            raise InputError(f"{self.provenance.model} has no posterior to export.")
        try:
            import arviz  # an optional extra
        except ImportError:
            raise InputError("ArviZ is not installed. Install it with: pip install 'jaxreserve[arviz]'") from None
        posterior = {name: draws for name, (draws, _) in variables.items()}
        coords = {f"{name}_term": list(terms) for name, (_, terms) in variables.items()}
        dims = {name: [f"{name}_term"] for name in variables}
        groups = posterior if arviz.__version__.startswith("0.") else {"posterior": posterior}
        return arviz.from_dict(groups, coords=coords, dims=dims)

    @property
    def _greatest_age(self) -> float:
        """The days from the start of an origin period beyond which the fit allows for no development."""
        return math.inf

    def _reseeded(self, seed: int | None) -> Provenance:
        return self.provenance if seed is None else replace(self.provenance, seed=checked_seed(seed))

    def _posterior(self) -> Mapping[str, tuple[Floats, Iterable[object]]]:
        """By name: draws (chains, draws, terms), and the terms' labels."""
        return {}

    def _estimates(self) -> object:
        """What the model's ``restore`` needs beside the book: nothing, where fitting again is quick and exact."""
        return None

    @abstractmethod
    def _simulate(self, request: Request, provenance: Provenance, progress: bool) -> Reserve: ...


@dataclass(frozen=True, repr=False)
class ClaimFit(Fit):
    """A fit that simulates single claims. A subclass gives its simulator, and the one driver does the rest."""

    @abstractmethod
    def _simulator(self, collector: Collector, seeds: Seeds) -> Simulator[Any]: ...

    @abstractmethod
    def _covers_unreported(self, simulator: Simulator[Any]) -> bool:
        """Whether the reserve speaks for unreported claims. If it does not, its ``ibnr`` is null rather than 0."""

    def _rescaled(self, factor: float, model_risk: float) -> "ClaimFit":
        """The same fit with every claim's future cost so many times as great, and with this ``model_risk``."""
        raise NotImplementedError(f"{self.provenance.model} cannot lead a blend")

    def _coverage_names(self) -> tuple[str, ...]:
        """Empty, where they are the book's own."""
        return ()

    def _simulate(self, request: Request, provenance: Provenance, progress: bool) -> Reserve:
        watch = Stopwatch()
        collector = Collector(self.book, request, self._coverage_names())
        with jax.enable_x64(), progress_bar("Simulating" if progress else None) as show:
            simulator = self._simulator(collector, provenance.seeds)
            simulated = drive(simulator, collector, show)
        provenance = provenance.after_simulating(simulated.warnings, watch.running, watch.compiling)
        return collector.reserve(provenance, simulated.unreported if self._covers_unreported(simulator) else None)


@dataclass(frozen=True, repr=False)
class AggregateFit(Fit):
    """A fit that knows no single claims. A subclass gives its draws by origin and period."""

    @abstractmethod
    def _forecast(self, draws: int, seeds: Seeds, warnings: list[str]) -> Forecast:
        """It appends any doubts to ``warnings``."""

    def _simulate(self, request: Request, provenance: Provenance, progress: bool) -> Reserve:
        request.check(self.book, provenance.model, simulates_claims=False)
        until = request.window_end(self.book)
        watch = Stopwatch()
        warnings: list[str] = []
        forecast = self._forecast(request.draws, provenance.seeds, warnings)
        provenance = provenance.after_simulating(warnings, watch.running, watch.compiling)
        return reserve_of(self.book, forecast, until, provenance)


@dataclass(frozen=True, repr=False)
class DrawsFit(AggregateFit):
    """What ``Fit.from_draws`` makes."""

    _given: GivenDraws

    def _estimates(self) -> GivenDraws:
        return self._given

    def _forecast(self, draws: int, seeds: Seeds, warnings: list[str]) -> Forecast:
        given = len(self._given.amounts)
        if given < draws:
            warnings.append(f"{self.provenance.model} made {given:,} draws, which are repeated to give {draws:,}.")
        return self._given.forecast(self.book, draws)


@dataclass(frozen=True, repr=False)
class EstimatesFit(ClaimFit):
    """What ``Fit.from_estimates`` makes."""

    _model: Author
    _values: object

    def _estimates(self) -> object:
        require_remakeable(self._model, "a stored fit")
        return self._values

    def _simulator(self, collector: Collector, seeds: Seeds) -> TableSimulator:
        draw_payments = partial(self._model.payments, self.book, self._values)
        return TableSimulator(self._model.name, draw_payments, collector, seeds)

    def _covers_unreported(self, simulator: Simulator[None]) -> bool:
        return isinstance(simulator, TableSimulator) and simulator.has_unreported
