"""What every model's ``fit`` returns."""

import html
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.fitting.collector import Request
from jaxreserve.portfolio.calendar import Moment
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.reserve import Provenance, Reserve

NO_CHAINS = {"converged": None, "max_rhat": None, "min_ess": None}


def require_book(book: Any) -> None:
    if not isinstance(book, Portfolio):
        raise InputError(f"A model takes a book, not a {type(book).__name__}. Make one with jaxreserve.read(...).")


def checked_seed(seed: int) -> int:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0, not {seed!r}.")
    return int(seed)


@dataclass(frozen=True, repr=False)
class Fit(ABC):
    _book: Portfolio
    _provenance: Provenance

    @property
    def diagnostics(self) -> dict[str, Any]:
        return self._provenance.diagnostics

    @property
    def warnings(self) -> list[str]:
        return self._provenance.warnings

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The model's own results, such as its coefficients, by name."""
        return {name: table.copy() for name, table in self._provenance.tables.items()}

    def __repr__(self) -> str:
        return f"<{self._provenance.model} fit at {self._book.valuation_date}, {len(self.warnings)} warnings>"

    def _seed(self, seed: int | None) -> int:
        return self._provenance.seed if seed is None else checked_seed(seed)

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
        provenance = replace(
            self._provenance,
            seed=self._seed(seed),
            warnings=[*self._book.warnings, *self.warnings],
        )
        return self._simulate(Request(draws, until, layer, segment), provenance, progress)

    def save(self, path: str | PathLike[str]) -> None:
        """Store it in one file with its book, for ``jaxreserve.load``."""
        from jaxreserve.storage.runs import save  # the store knows every model

        save(self, path)

    def to_arviz(self) -> Any:
        """The posterior draws, as ArviZ holds them. It needs the ``arviz`` extra."""
        variables = self._posterior()
        if not variables:
            raise InputError(f"{self._provenance.model} has no posterior to export.")
        try:
            import arviz
        except ImportError:
            raise InputError("ArviZ is not installed. Install it with: pip install 'jaxreserve[arviz]'") from None
        names = {name: re.sub(r"\W+", "_", name) for name in variables}
        posterior = {names[name]: draws for name, (draws, _) in variables.items()}
        coords = {f"{names[name]}_term": list(labels) for name, (_, labels) in variables.items()}
        labelled = {"coords": coords, "dims": {own: [f"{own}_term"] for own in posterior}}
        return arviz.from_dict(
            posterior if arviz.__version__.startswith("0.") else {"posterior": posterior}, **labelled
        )

    def _posterior(self) -> dict[str, tuple[Any, Any]]:
        """By name: draws (chains, draws, terms), and the terms' labels."""
        return {}

    def _estimates(self) -> Any:
        """What the model's ``_restore`` needs beside the book: nothing, where fitting again is quick and exact."""
        return None

    def _repr_html_(self) -> str:
        state = {True: "It has converged.", False: "It has not converged.", None: ""}[self.diagnostics["converged"]]
        lines = [
            repr(self)[1:-1] + f". {state} Its tables: {', '.join(self._provenance.tables) or 'none'}.",
            *self.warnings,
        ]
        return "".join(f"<p>{html.escape(line)}</p>" for line in lines)

    @abstractmethod
    def _simulate(self, request: Request, provenance: Provenance, progress: bool) -> Reserve: ...
