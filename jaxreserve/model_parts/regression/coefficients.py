"""A model's parameters by name, in the units of the user."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.regression.design import Design

_LABEL_COLUMNS = ["part", "outcome", "term"]


class Coefficients:
    """Collects the draws of a model's parameters, each under a part of the model, an outcome and a term.

    Attributes:
        chains: The number of chains that the draws come from.
        labels: The part, outcome and term of each parameter so far.
    """

    def __init__(self, chains: int = 1) -> None:
        self.chains = chains
        self.labels: list[tuple[str, str, str]] = []
        self._draws: list[Floats] = []
        self._estimates: list[Floats] = []

    def add(self, part: str, outcome: str, terms: Sequence[str], draws: Floats, estimate: Floats | None = None) -> None:
        """Add parameters as they are.

        Args:
            part: The part of the model, such as ``"log amount"``.
            outcome: What that part explains, such as a coverage.
            terms: The parameters' names.
            draws: Shape (draws, terms), chain after chain.
            estimate: The value to report for each term. By default it is the mean of the draws.
        """
        self.labels += [(part, outcome, term) for term in terms]
        self._draws.append(draws)
        self._estimates.append(draws.mean(axis=0) if estimate is None else estimate)

    def regression(
        self, part: str, outcome: str, design: Design, draws: Floats, shift: float = 0.0, estimate: Floats | None = None
    ) -> None:
        """Add a regression on standardised covariates, restated per unit of each number.

        The intercept, moved by ``shift``, stays at the numbers' means. The terms are the columns of ``design``, and
        the other arguments are those of ``add``. A column that the regression does not use, whose every draw is exactly
        zero, is left out.
        """
        offset = np.zeros(len(design.names))
        offset[0] = shift
        used = np.any(draws != 0, axis=0)
        used[0] = True
        terms = list(itertools.compress(design.names, used))
        if estimate is not None:
            estimate = (estimate / design.units + offset)[used]
        self.add(part, outcome, terms, (draws / design.units + offset)[:, used], estimate)

    def by_part(self) -> dict[str, tuple[Floats, list[str]]]:
        """Return each part's draws, of shape (chains, draws, terms), and the labels of its terms."""
        draws = np.concatenate(self._draws, axis=1).reshape(self.chains, -1, len(self.labels))
        labels = pd.DataFrame(self.labels, columns=_LABEL_COLUMNS)
        names = (labels["outcome"] + ": " + labels["term"]).str.removeprefix(": ")
        parts = names.groupby(labels["part"], sort=False)
        return {part: (draws[..., terms.index], terms.tolist()) for part, terms in parts}

    def table(self) -> pd.DataFrame:
        """Return a row for each parameter, with its estimate, standard deviation and 90% interval."""
        draws = np.concatenate(self._draws, axis=1)
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        table = pd.DataFrame(self.labels, columns=_LABEL_COLUMNS)
        return table.assign(estimate=np.concatenate(self._estimates), sd=draws.std(axis=0, ddof=1), q05=low, q95=high)
