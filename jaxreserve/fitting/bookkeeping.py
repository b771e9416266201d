"""The record of one fit as it goes: its warnings, how its chains went, and its time."""

from typing import Generic, TypedDict, TypeVar

import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.errors import Settings
from jaxreserve.fitting.convergence import Convergence, sampler_warnings
from jaxreserve.fitting.settings import RegressionSettings
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.provenance import Provenance
from jaxreserve.seeds import Seeds
from samplers import Samples
from samplers.programs import Stopwatch

ModelSettings = TypeVar("ModelSettings", bound=Settings, covariant=True)


class ChainOptions(TypedDict):
    """The keywords of the engine's ``sample`` that a model's settings and seed decide."""

    warmup: int
    draws: int
    max_steps: int
    seed: tuple[int, ...]
    progress: str | None
    stream: int
    warn: bool


class Fitting(Generic[ModelSettings]):
    """One fit in progress. A model makes it first, passes it to its parts, and takes the provenance from it last.

    Attributes:
        model: The model's name.
        book: The book that is fitted.
        settings: The model's settings.
        seeds: The source of the fit's random numbers.
        progress: Whether to show progress bars.
        rough: Whether only a mean and a variance are wanted, so that chains may be short and need not converge.
        warnings: Reasons not to trust the fit, to which any part may append.
    """

    def __init__(
        self, model: str, book: Portfolio, settings: ModelSettings, seeds: Seeds, progress: bool, rough: bool = False
    ) -> None:
        self.model = model
        self.book = book
        self.settings = settings
        self.seeds = seeds
        self.progress = progress
        self.rough = rough
        self.warnings: list[str] = []
        self._convergence = Convergence()
        self._settled = True
        self._watch = Stopwatch()

    def chain_options(self: "Fitting[RegressionSettings]", name: str, stream: int) -> ChainOptions:
        """Return the keywords of ``sample`` for one block, given its name for the user and its stream."""
        return ChainOptions(
            warmup=self.settings.warmup,
            draws=self.settings.samples,
            max_steps=self.settings.max_steps,
            seed=self.seeds.words(stream),
            progress=f"Sampling {name}" if self.progress else None,
            stream=0,  # or the random numbers would depend on the starts, and so on the unit of money
            warn=False,  # ``sampled`` words the warnings
        )

    def sampled(self, name: str, run: Samples, log_density: Floats) -> None:
        """Record a block's chains, with their log density as (chains, draws), and warn of any trouble."""
        self.warnings += sampler_warnings(name, run)
        self._convergence.add(name, run, log_density)

    def unsettled(self, warning: str) -> None:
        """Record that some estimate did not converge."""
        self._settled = False
        self.warnings.append(warning)

    def maximised(self, name: str, converged: bool) -> None:
        """Record whether the likelihood of a named part reached a maximum."""
        if not converged:
            self.unsettled(f"The likelihood of {name} has no clear maximum. Use fewer covariates.")

    def provenance(self, tables: dict[str, pd.DataFrame]) -> Provenance:
        """Describe the finished fit, with the model's own tables and those of its chains."""
        diagnostics = self._convergence.diagnostics
        diagnostics["converged"] = diagnostics["converged"] and self._settled
        return Provenance(
            model=self.model,
            seed=self.seeds.seed,
            diagnostics=diagnostics,
            warnings=list(dict.fromkeys(self.warnings)),
            seconds={"compile": self._watch.compiling, "fit": self._watch.running},
            tables=tables | self._convergence.tables,
            settings=self.settings.model_dump(mode="json"),
            book_key=self.seeds.book_key,
        )
