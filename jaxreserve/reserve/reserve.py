"""``Reserve``: the distribution of what is still to be paid."""

import math
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError, suggestion
from jaxreserve.portfolio.rates import Curve, Rates
from jaxreserve.records import stored_as
from jaxreserve.reserve import figures
from jaxreserve.reserve.basis import Basis
from jaxreserve.reserve.context import Context
from jaxreserve.reserve.statistics import as_json, as_row, tail_mean

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxreserve.report.content import Content

SUMMARY_FORMAT = 1
STATUSES = ("open", "reopened", "ibnr")
_CUBE_AXES = {"origin": 2, "coverage": 3, "period": 4}

Split = Literal["status", "origin", "coverage", "period", "segment"]


@stored_as("provenance")
@dataclass(frozen=True)
class Provenance:
    model: str
    seed: int
    diagnostics: dict[str, Any]
    warnings: list[str]
    seconds: dict[str, float]
    exact_moments: bool = False  # the draws are made to have the model's mean, which then has no Monte Carlo error
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # the model's own, by name
    settings: dict[str, Any] = field(default_factory=dict)  # the model's, as JSON

    def after_simulating(self, seconds: float, compiling: float) -> "Provenance":
        spent = {"simulate": seconds - compiling, "compile": self.seconds.get("compile", 0.0) + compiling}
        return replace(self, seconds=self.seconds | spent)


@stored_as("reserve")
@dataclass(frozen=True, eq=False, repr=False)
class Reserve:
    """Draws of future payments. Each has parameters and a future of its own."""

    _provenance: Provenance
    _context: Context
    # draw x status x origin x coverage x payment period. The statuses are open, reopened and unreported, or
    # just one where the model knows no claims; so are the coverages where it does not split them.
    cube: NDArray[np.float64]
    claims: pd.DataFrame | None = None  # a row per open claim
    ibnr_count: NDArray[np.float64] | None = None  # by draw; None where unreported claims are not modelled
    _segments: NDArray[np.float64] | None = None  # draw x reported or not x segment x period, or all periods as one
    _claim_draws: NDArray[np.float32] | None = None  # a subsample of the draws x open claims
    _process_variance: float | None = None
    window: "Reserve | None" = None  # the payments up to `simulate`'s `until`
    ceded: "Reserve | None" = None  # the payments within `simulate`'s `layer`
    net: "Reserve | None" = None  # and those outside it
    _basis: Basis = field(default_factory=Basis)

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
        return self._context.labels["coverage"]

    def __repr__(self) -> str:
        total = as_row(self._total)
        return (
            f"<Reserve at {self._context.facts['valuation_date']}: {total['mean']:,.0f} "
            f"(90% from {total['q05']:,.0f} to {total['q95']:,.0f}), {len(self.warnings)} warnings>"
        )

    def _repr_html_(self) -> str:
        from jaxreserve.report.page import in_notebook

        return in_notebook(self)

    @property
    def _total(self) -> NDArray[np.float64]:
        return self.draws()["total"].to_numpy()

    @property
    def _parts(self) -> dict[str, "Reserve | None"]:
        return {"window": self.window, "ceded": self.ceded, "net": self.net}

    def draws(self, by: Split = "status") -> pd.DataFrame:
        """A row per draw.

        By status, ``total`` is ``rbns`` plus ``ibnr``, and ``reopened`` is a part of ``rbns``. A period is
        labelled by its end.
        """
        labels = self._context.labels
        if by == "status" and self.cube.shape[1] == 1:
            table = pd.DataFrame({"total": self.cube.sum(axis=(1, 2, 3, 4))})
        elif by == "coverage" and not labels[by]:
            raise InputError("This reserve is not split by coverage. Set by_coverage = true for the model.")
        elif by == "status":
            still_open, reopened, ibnr = self.cube.sum(axis=(2, 3, 4)).T
            lines = {"total": still_open + reopened + ibnr, "rbns": still_open + reopened, "reopened": reopened}
            table = pd.DataFrame(lines if self.ibnr_count is None else lines | {"ibnr": ibnr})
        elif by in _CUBE_AXES:
            others = tuple(axis for axis in range(1, 5) if axis != _CUBE_AXES[by])
            table = pd.DataFrame(self.cube.sum(axis=others), columns=list(labels[by]))
        elif by == "segment" and self._segments is not None:
            table = pd.DataFrame(self._segments.sum(axis=(1, 3)), columns=list(labels[by]))
        elif by == "segment" and labels[by]:
            raise InputError("So many segments are not kept by period, and cannot be discounted. Choose a coarser one.")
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

    def position(self, by: Literal["origin", "coverage", "segment"] = "origin") -> pd.DataFrame:
        """Paid, case reserves, RBNS, IBNR and ultimate, with the reserve's spread. The last row is the total."""
        return figures.position(self, by)

    def cash_flows(self, by: Literal["year", "period"] = "year") -> pd.DataFrame:
        """Future payments with their bands, by calendar year or by the cube's own periods."""
        return figures.cash_flows(self, by)

    def risk_split(self) -> pd.DataFrame:
        """The total's parameter risk and process risk."""
        return figures.risk_split(self)

    def largest_claims(self, count: int = 15) -> pd.DataFrame:
        """The open claims with the largest means, and their shares of the reserve."""
        return figures.largest_claims(self, count)

    def value_at_risk(self, level: float) -> float:
        return float(np.quantile(self._total, figures.checked_level(level)))

    def tail_value_at_risk(self, level: float) -> float:
        return tail_mean(self._total, figures.checked_level(level))

    def risk_adjustment(self, level: float) -> float:
        """IFRS 17's, by the confidence-level method: the value at risk less the mean."""
        return self.value_at_risk(level) - float(self._total.mean())

    def confidence_level(self, booked: float) -> float:
        """The chance that a booked reserve suffices."""
        return float(np.mean(self._total <= booked))

    def discounted(self, rates: Rates) -> "Reserve":
        """Present values at one yearly rate, or at spot rates by term in years. Each period is taken at its middle."""
        curve, context = Curve.of(rates, "discount"), self._context
        if context.record.get("discounted"):
            raise InputError("This reserve is discounted already. Start from the nominal one.")
        factors, segments = 1 / curve.growth(context.middles), self._segments
        parts: Any = {name: own and own.discounted(rates) for name, own in self._parts.items()}
        return Reserve(
            self._provenance,
            context.for_part(discounted=str(curve)),
            self.cube * factors,
            ibnr_count=self.ibnr_count,
            _segments=segments * factors if segments is not None and segments.shape[-1] == len(factors) else None,
            _basis=self._basis.changed(discount=None),
            **parts,
        )

    def with_basis(self, **basis: Any) -> "Reserve":
        """The same draws, with the ``discount``, ``confidence`` and ``booked`` that its statement and files use."""
        if isinstance(basis.get("discount"), pd.Series):
            basis["discount"] = basis["discount"].to_dict()
        if basis.get("discount") is not None:
            Curve.of(basis["discount"], "discount")
            if self._context.record.get("discounted"):
                raise InputError("This reserve is discounted already. Start from the nominal one.")
        parts: Any = {name: own and own.with_basis(**basis) for name, own in self._parts.items()}
        return replace(self, _basis=self._basis.changed(**basis), **parts)

    def statement(self) -> pd.DataFrame:
        """Gross, ceded and net, nominal and discounted, with the risk adjustment and a booked figure's confidence."""
        return figures.statement(self)

    def to_dict(self) -> dict[str, Any]:
        """What ``summary.json`` holds."""

        def split(by: Split) -> dict[str, Any]:
            return {
                str(label): as_json(column.to_numpy(), provenance.exact_moments)
                for label, column in self.draws(by).items()
            }

        provenance, facts, statement = self._provenance, self._context.facts, self.statement().reset_index()
        risk = None if self._process_variance is None else self.risk_split()["sd"].drop("total").to_dict()
        return {
            "format": SUMMARY_FORMAT,
            "model": provenance.model,
            "valuation_date": facts["valuation_date"],
            "seed": provenance.seed,
            "draws": len(self.cube),
            "claims": facts["claims"],
            "paid_to_date": facts["paid_to_date"],
            "reserve": dict.fromkeys(["total", "rbns", "ibnr", "reopened"]) | split("status"),
            "ibnr_count": None if self.ibnr_count is None else as_json(self.ibnr_count),
            "by_origin": split("origin"),
            "by_coverage": split("coverage") if self.coverages else None,
            "by_segment": None if self._segments is None else split("segment"),
            "risk": risk,
            "basis": self._basis.model_dump(mode="json"),
            "statement": statement.astype(object).where(statement.notna(), None).to_dict("records"),
            "diagnostics": {k: None if v == math.inf else v for k, v in provenance.diagnostics.items()},
            "warnings": list(provenance.warnings),
            "seconds": {name: provenance.seconds.get(name) for name in ("read", "compile", "fit", "simulate")},
        }

    # The report and the store both read a Reserve, so they are imported only when used.

    def _content(self) -> "Content":
        from jaxreserve.report.content import Content

        return Content(self)

    def plot(self, name: str = "distribution") -> "Figure":
        """One of the report's pictures, as a matplotlib figure."""
        pictures = self._content().pictures
        if name not in pictures:
            raise InputError(
                f"There is no picture {name!r}.{suggestion(name, pictures)} Choose from {', '.join(pictures)}."
            )
        return pictures[name]()

    def report(self, path: str | PathLike[str]) -> None:
        """Write one HTML page that works offline."""
        from jaxreserve.report.page import render
        from jaxreserve.storage.folder import write_file

        write_file(Path(path), lambda own: own.write_text(render(self._content()), encoding="utf-8"))

    def to_excel(self, path: str | PathLike[str]) -> None:
        """Write the report's tables, and every open claim, as a workbook."""
        from jaxreserve.report.tables import write_workbook
        from jaxreserve.storage.folder import write_file

        tables = self._content().tables | ({} if self.claims is None else {"claims": self.claims})
        write_file(Path(path), lambda own: write_workbook(tables, own))

    def write(self, folder: str | PathLike[str]) -> None:
        """Write what ``jaxreserve run`` does, but for the fit: summary, report, workbook, CSV and stored reserve."""
        from jaxreserve.results.outputs import write_run

        write_run(Path(folder), self, None)

    def save(self, path: str | PathLike[str]) -> None:
        """Store it in one file, for ``jaxreserve.load``."""
        from jaxreserve.storage.runs import save

        save(self, path)
