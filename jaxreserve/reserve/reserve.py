"""``Reserve``: the distribution of what is still to be paid."""

import math
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError
from jaxreserve.reserve.statistics import as_json, as_row

SUMMARY_FORMAT = 1
STATUSES = ("open", "reopened", "ibnr")
_CUBE_AXES = {"origin": 2, "coverage": 3, "period": 4}

Split = Literal["status", "origin", "coverage", "period", "segment"]


@dataclass(frozen=True)
class Provenance:
    model: str
    seed: int
    diagnostics: dict[str, Any]
    warnings: list[str]
    seconds: dict[str, float]
    exact_moments: bool = False  # the draws are made to have the model's mean, which then has no Monte Carlo error
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # the model's own, by name

    def after_simulating(self, seconds: float, compiling: float) -> "Provenance":
        spent = {"simulate": seconds - compiling, "compile": self.seconds.get("compile", 0.0) + compiling}
        return replace(self, seconds=self.seconds | spent)


@dataclass(frozen=True, eq=False, repr=False)
class Reserve:
    """Draws of future payments. Each has parameters and a future of its own."""

    _provenance: Provenance
    _book: dict[str, Any]  # as Portfolio.check gives it
    _labels: dict[str, tuple[Any, ...]]
    # draw x status x origin x coverage x payment period. The statuses are open, reopened and unreported, or
    # just one where the model knows no claims; so are the coverages where it does not split them.
    cube: NDArray[np.float64]
    claims: pd.DataFrame | None = None  # a row per open claim
    ibnr_count: NDArray[np.float64] | None = None  # by draw; None where unreported claims are not modelled
    _segments: NDArray[np.float64] | None = None
    _claim_draws: NDArray[np.float32] | None = None  # a subsample of the draws x open claims
    window: "Reserve | None" = None  # the payments up to `simulate`'s `until`
    ceded: "Reserve | None" = None  # the payments within `simulate`'s `layer`

    @property
    def warnings(self) -> list[str]:
        return self._provenance.warnings

    @property
    def diagnostics(self) -> dict[str, Any]:
        return self._provenance.diagnostics

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The model's own results, such as its coefficients, by name."""
        return {name: table.copy() for name, table in self._provenance.tables.items()}

    @property
    def coverages(self) -> tuple[str, ...]:
        """Empty where the model does not split the reserve by coverage."""
        return self._labels["coverage"]

    def __repr__(self) -> str:
        total = as_row(self.draws()["total"].to_numpy())
        return (
            f"<Reserve at {self._book['valuation_date']}: {total['mean']:,.0f} "
            f"(90% from {total['q05']:,.0f} to {total['q95']:,.0f}), {len(self.warnings)} warnings>"
        )

    def draws(self, by: Split = "status") -> pd.DataFrame:
        """A row per draw.

        By status, ``total`` is ``rbns`` plus ``ibnr``, and ``reopened`` is a part of ``rbns``. A period is
        labelled by its end.
        """
        if by == "status" and self.cube.shape[1] == 1:
            table = pd.DataFrame({"total": self.cube.sum(axis=(1, 2, 3, 4))})
        elif by == "coverage" and not self._labels[by]:
            raise InputError("This reserve is not split by coverage. Set by_coverage = true for the model.")
        elif by == "status":
            still_open, reopened, ibnr = self.cube.sum(axis=(2, 3, 4)).T
            lines = {"total": still_open + reopened + ibnr, "rbns": still_open + reopened, "reopened": reopened}
            table = pd.DataFrame(lines if self.ibnr_count is None else lines | {"ibnr": ibnr})
        elif by in _CUBE_AXES:
            others = tuple(axis for axis in range(1, 5) if axis != _CUBE_AXES[by])
            table = pd.DataFrame(self.cube.sum(axis=others), columns=list(self._labels[by]))
        elif by == "segment" and self._labels[by]:
            table = pd.DataFrame(self._segments, columns=list(self._labels[by]))
        else:
            raise InputError(
                f"Cannot split by {by!r}. Choose status, origin, coverage, period or, "
                "after simulate(segment=...), segment."
            )
        return table.rename_axis(index="draw", columns=by)

    def summary(self, by: Split = "status") -> pd.DataFrame:
        """Mean, standard deviation, Monte Carlo error, quantiles and TVaR, with a row for each part."""
        rows = {
            label: as_row(column.to_numpy(), self._provenance.exact_moments) for label, column in self.draws(by).items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(by)

    def to_dict(self) -> dict[str, Any]:
        """What ``summary.json`` holds."""

        def figures(by: Split) -> dict[str, Any]:
            return {
                str(label): as_json(column.to_numpy(), provenance.exact_moments)
                for label, column in self.draws(by).items()
            }

        provenance = self._provenance
        return {
            "format": SUMMARY_FORMAT,
            "model": provenance.model,
            "valuation_date": self._book["valuation_date"],
            "seed": provenance.seed,
            "draws": len(self.cube),
            "claims": self._book["claims"],
            "paid_to_date": self._book["paid_to_date"],
            "reserve": dict.fromkeys(["total", "rbns", "ibnr", "reopened"]) | figures("status"),
            "ibnr_count": None if self.ibnr_count is None else as_json(self.ibnr_count),
            "by_origin": figures("origin"),
            "by_coverage": figures("coverage") if self._labels["coverage"] else None,
            "diagnostics": {k: None if v == math.inf else v for k, v in provenance.diagnostics.items()},
            "warnings": list(provenance.warnings),
            "seconds": {name: provenance.seconds.get(name) for name in ("read", "compile", "fit", "simulate")},
        }

    def report(self, path: str | PathLike[str]) -> None:
        """Write one HTML page that works offline."""
        from jaxreserve.report.page import render  # the report reads a Reserve, and is slow to import

        Path(path).write_text(render(self), encoding="utf-8")
