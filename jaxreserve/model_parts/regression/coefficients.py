"""A model's parameters by name, in the user's own units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.regression.design import Design


class Coefficients:
    def __init__(self, chains: int = 1) -> None:
        self.chains = chains
        self.labels: list[tuple[str, str, str]] = []
        self._draws: list[Floats] = []
        self._estimates: list[Floats] = []

    def add(self, part: str, outcome: str, terms: Sequence[str], draws: Floats, estimate: Floats | None = None) -> None:
        """``draws`` are (draws, terms), chain after chain. The estimate is by default their mean."""
        self.labels += [(part, outcome, term) for term in terms]
        self._draws.append(draws)
        self._estimates.append(draws.mean(axis=0) if estimate is None else estimate)

    def regression(
        self, part: str, outcome: str, design: Design, draws: Floats, shift: float = 0.0, estimate: Floats | None = None
    ) -> None:
        """Effects are per unit of each number. The intercept, moved by ``shift``, is at their means."""
        offset = shift * (np.arange(len(design.names)) == 0)
        estimate = None if estimate is None else estimate / design.units + offset
        self.add(part, outcome, design.names, draws / design.units + offset, estimate)

    def by_part(self) -> dict[str, tuple[Floats, list[str]]]:
        """Draws (chains, draws, terms), and the terms' labels."""
        draws = np.concatenate(self._draws, axis=1).reshape(self.chains, -1, len(self.labels))
        labels = pd.DataFrame(self.labels, columns=["part", "outcome", "term"])
        terms = (labels["outcome"] + ": " + labels["term"]).str.removeprefix(": ")
        return {part: (draws[..., own.index], own.tolist()) for part, own in terms.groupby(labels["part"], sort=False)}

    def table(self) -> pd.DataFrame:
        draws = np.concatenate(self._draws, axis=1)
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        table = pd.DataFrame(self.labels, columns=["part", "outcome", "term"])
        return table.assign(estimate=np.concatenate(self._estimates), sd=draws.std(axis=0, ddof=1), q05=low, q95=high)
