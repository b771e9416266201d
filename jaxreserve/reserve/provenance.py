"""Where a fit or a reserve came from, and how far it can be trusted."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, TypedDict

import pandas as pd

from jaxreserve.records import stored_as
from jaxreserve.seeds import Seeds


class Diagnostics(TypedDict):
    """How a fit's chains went. What a model cannot give is None.

    Attributes:
        converged: Whether every block of chains converged, and every likelihood had a clear maximum.
        max_rhat: The largest R-hat of any monitored quantity.
        min_ess: The smallest effective sample size of any.
    """

    converged: bool | None
    max_rhat: float | None
    min_ess: float | None


@stored_as("provenance")
@dataclass(frozen=True)
class Provenance:
    """The model, settings and seed behind some draws, with what the fit has to say of itself.

    Attributes:
        model: The model's registered name.
        seed: The user's seed.
        diagnostics: How the chains went.
        warnings: Reasons not to trust the result, as sentences for the user.
        seconds: Time spent, by stage: ``read``, ``compile``, ``fit`` and ``simulate``.
        exact_moments: The draws are made to have the model's mean, which then has no Monte Carlo error.
        tables: The model's own results, by name.
        settings: The model's settings, as JSON.
        book_key: What joins the seed, so that different books take different random numbers.
    """

    model: str
    seed: int
    diagnostics: Diagnostics
    warnings: list[str]
    seconds: dict[str, float]
    exact_moments: bool = False
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    book_key: int | None = None

    @property
    def seeds(self) -> Seeds:
        """The source of the run's random numbers."""
        return Seeds(self.seed, self.book_key)

    def after_simulating(self, warnings: list[str], running: float, compiling: float) -> Self:
        """Add what a simulation has to say, and the seconds that it spent running and compiling."""
        spent = {"simulate": running, "compile": self.seconds.get("compile", 0.0) + compiling}
        return replace(self, warnings=self.warnings + warnings, seconds=self.seconds | spent)
