"""Columns of a regression, each with the spread of its prior."""

from typing import Any, NamedTuple

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.errors import some
from jaxreserve.model_parts.regression.design import Design, Variable
from jaxreserve.portfolio.covariates import claim_covariates
from jaxreserve.portfolio.portfolio import Portfolio

WIDE, COVARIATE_SD = 10.0, 0.2
MOST_COLUMNS = 120  # of covariates, by default


class Terms:
    """Columns are centred on the ``sample`` rows, and held within what those have shown."""

    def __init__(self, sample: Any) -> None:
        self._sample, self._columns = sample, [np.ones(len(sample))]
        self.names, self._sd, self._centre = ["(intercept)"], [WIDE], [0.0]

    def add(self, name: str, values: Any, sd: float, centre: float = 0.0) -> None:
        """A column that does not vary is left out."""
        seen = np.asarray(values, float)[self._sample]
        if len(seen) and seen.max() > seen.min() + 1e-9:
            self._columns.append(np.clip(values, seen.min(), seen.max()) - seen.mean())
            self.names.append(name)
            self._sd.append(sd)
            self._centre.append(centre)

    def curve(
        self, name: str, values: Floats, sd: float, bend: float, shares: Any, among: Any = True, centre: float = 0.0
    ) -> None:
        """A line that may bend at these quantiles. Outside ``among`` it is zero."""
        seen = values[self._sample & among]
        if not len(seen):
            return
        values = np.clip(values, np.quantile(seen, 0.005), seen.max())
        self.add(name, (values - np.median(seen)) * among, sd, centre)
        for share, knot in zip(shares, np.quantile(seen, shares), strict=True):
            side = np.maximum(values - knot, 0) if share >= 0.5 else np.minimum(values - knot, 0)
            self.add(f"{name}, {'above' if share >= 0.5 else 'below'} its {share:.0%} point", side * among, bend)

    def several(self, names: Any, matrix: Floats, sd: float) -> None:
        for name, values in zip(names, matrix, strict=True):
            self.add(name, values, sd)

    @property
    def matrix(self) -> Floats:
        """(columns, rows)"""
        return np.array(self._columns)

    @property
    def precision(self) -> Floats:
        return np.array(self._sd) ** -2.0

    @property
    def centre(self) -> Floats:
        return np.array(self._centre)


class Covariates(NamedTuple):
    names: tuple[str, ...]
    matrix: Floats  # (columns, distinct rows)
    row: Any  # by claim
    log_delay: Floats

    @classmethod
    def of(cls, book: Portfolio, names: list[str] | None, interactions: list[str], warnings: list[str]) -> "Covariates":
        """Missing values have effects of their own, and rare levels are pooled."""
        frame, claims = claim_covariates(book), book.tables.claims
        if names is None:
            widths = {name: len(Variable.learn(name, own, False).slots(False, True)) for name, own in frame.items()}
            narrow = sorted(widths, key=widths.__getitem__)
            left_out = narrow[
                int(np.searchsorted(np.cumsum([widths[name] for name in narrow]), MOST_COLUMNS, "right")) :
            ]
            if left_out:
                warnings.append(
                    f"There are too many covariates and levels to use all, so these are left out: {some(left_out)}. "
                    "Choose among them in projection.covariates."
                )
            names = [name for name in widths if name not in left_out]
        design = Design.learn(frame, [*names, *interactions], "projection.covariates")
        matrix, row = design.collapsed(frame, warnings)
        delay = np.maximum((claims["report"] - claims["occurrence"]).to_numpy(), 0)
        return cls(design.names[1:], matrix[1:], row, np.log1p(delay))

    def add_to(self, terms: Terms, claim: Any) -> None:
        for name, values in zip(self.names, self.matrix, strict=True):
            terms.add(name, values[self.row[claim]], COVARIATE_SD * (3 if name.startswith("coverage=") else 1))
        terms.add("log report delay", self.log_delay[claim], COVARIATE_SD)
