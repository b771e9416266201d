"""The record of a reserve's draws, from which every figure, page and file is made."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError
from jaxreserve.portfolio.rates import Curve, Rates
from jaxreserve.reserve.basis import Basis
from jaxreserve.reserve.context import Context
from jaxreserve.reserve.provenance import Diagnostics, Provenance
from jaxreserve.reserve.statistics import as_row

STATUSES = ("open", "reopened", "ibnr")
_CUBE_AXES = {"origin": 2, "coverage": 3, "period": 4}

Split = Literal["status", "origin", "coverage", "period", "segment"]


@dataclass(frozen=True, eq=False, repr=False)
class ReserveRecord:
    """Draws of future payments, in the book's money. Each has parameters and a future of its own.

    Attributes:
        provenance: The model, settings and seed that made the draws.
        context: The labels of the cube's axes, and what is kept of the book.
        cube: Payments by (draw, status, origin, coverage, period). The statuses are open, reopened and unreported, or
            just one where the model knows no claims. There is one coverage where the model does not split them.
        claims: A row per open claim, with the mean, deviation and quantiles of what it has still to pay.
        ibnr_count: The number of unreported claims in each draw. None where they are not modelled.
        segments: Payments by (draw, reported or not, segment, period). Very many segments have all periods as one.
        claim_draws: A subsample of the draws, as (draws, open claims).
        process_variance: The part of the total's variance that would remain if the parameters were known.
        window: The payments up to ``simulate``'s ``until``.
        ceded: The payments within ``simulate``'s ``layer``.
        net: The payments outside that layer.
        basis: How the reserve is to be stated.
        open_total: What the claims that are open at the valuation pay in each draw, before and after they close.
    """

    provenance: Provenance
    context: Context
    cube: Floats
    claims: pd.DataFrame | None = None
    ibnr_count: Floats | None = None
    segments: Floats | None = None
    claim_draws: NDArray[np.float32] | None = None
    process_variance: float | None = None
    window: Self | None = None
    ceded: Self | None = None
    net: Self | None = None
    basis: Basis = field(default_factory=Basis)
    open_total: Floats | None = None

    @property
    def warnings(self) -> list[str]:
        """Reasons not to trust this reserve, as sentences."""
        return self.provenance.warnings

    @property
    def diagnostics(self) -> Diagnostics:
        """The fit's ``converged``, ``max_rhat`` and ``min_ess``. What the model cannot give is None."""
        return self.provenance.diagnostics

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The model's own results, such as its coefficients, by name. They are copies."""
        return {name: table.copy() for name, table in self.provenance.tables.items()}

    @property
    def coverages(self) -> tuple[str, ...]:
        """The names of the coverages. Empty where the model does not split the reserve by coverage."""
        return self.context.labels["coverage"]

    def draws(self, by: Split = "status") -> pd.DataFrame:
        """Tabulate the draws.

        Args:
            by: What the columns are. By status, ``total`` is ``rbns`` plus ``ibnr``, and ``reopened`` is a part of
                ``rbns``. A period is labelled by its end.

        Returns:
            A row per draw, in the book's money.

        Raises:
            InputError: The reserve is not kept by that split.
        """
        labels = self.context.labels
        if by == "status":
            table = self._draws_by_status()
        elif by == "coverage" and not labels[by]:
            raise InputError("This reserve is not split by coverage. Set by_coverage = true for the model.")
        elif by in _CUBE_AXES:
            other_axes = tuple(axis for axis in range(1, self.cube.ndim) if axis != _CUBE_AXES[by])
            table = pd.DataFrame(self.cube.sum(axis=other_axes), columns=list(labels[by]))
        elif by == "segment" and self.segments is not None:
            table = pd.DataFrame(self.segments.sum(axis=(1, 3)), columns=list(labels[by]))
        elif by == "segment" and labels[by]:
            raise InputError("So many segments are not kept by period, and cannot be discounted. Choose a coarser one.")
        else:
            raise InputError(
                f"Cannot split by {by!r}. Choose status, origin, coverage, period or, "
                "after simulate(segment=...), segment."
            )
        return table.rename_axis(index="draw", columns=by)

    def _draws_by_status(self) -> pd.DataFrame:
        if self.cube.shape[1] == 1:
            return pd.DataFrame({"total": self.cube.sum(axis=(1, 2, 3, 4))})
        still_open, reopened, unreported = self.cube.sum(axis=(2, 3, 4)).T
        reported = still_open + reopened
        lines = {"total": reported + unreported, "rbns": reported, "reopened": reopened}
        if self.ibnr_count is not None:
            lines["ibnr"] = unreported
        return pd.DataFrame(lines)

    def summary(self, by: Split = "status") -> pd.DataFrame:
        """Describe the draws.

        Args:
            by: What the rows are, as for ``draws``.

        Returns:
            Each part's ``mean``, ``sd``, Monte Carlo error (``mcse``), quantiles (``q05`` to ``q995``) and ``tvar99``.

        Raises:
            InputError: The reserve is not kept by that split.
        """
        exact = self.provenance.exact_moments
        rows = {label: as_row(column.to_numpy(), exact) for label, column in self.draws(by).items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(by)

    def discounted(self, rates: Rates) -> Self:
        """Take present values. Each period's payments count from its middle.

        Args:
            rates: One yearly rate, such as 0.03, or spot rates by term in years.

        Returns:
            A reserve of the same draws, without figures by claim.

        Raises:
            InputError: The rates are not valid, or the reserve is discounted already.
        """
        curve = self._discount_curve(rates)
        factors = 1 / curve.growth(self.context.middles)
        segments = None
        if self.segments is not None and self.segments.shape[-1] == len(factors):
            segments = self.segments * factors
        return type(self)(
            provenance=self.provenance,
            context=self.context.for_part(discounted=str(curve)),
            cube=self.cube * factors,
            ibnr_count=self.ibnr_count,
            segments=segments,
            window=self.window.discounted(rates) if self.window else None,
            ceded=self.ceded.discounted(rates) if self.ceded else None,
            net=self.net.discounted(rates) if self.net else None,
            basis=self.basis.changed(discount=None),
        )

    def with_basis(self, **basis: Any) -> Self:
        """Choose how the reserve's statement and files present it.

        Args:
            **basis: Any of ``discount`` (a yearly rate, or spot rates by term), ``confidence`` (of the risk
                adjustment) and ``booked`` (an amount to find the confidence of).

        Returns:
            A reserve of the same draws.

        Raises:
            InputError: A value is not valid, or a discounted reserve is given a discount.
        """
        if isinstance(basis.get("discount"), pd.Series):
            basis["discount"] = basis["discount"].to_dict()
        if basis.get("discount") is not None:
            self._discount_curve(basis["discount"])
        return replace(
            self,
            basis=self.basis.changed(**basis),
            window=self.window.with_basis(**basis) if self.window else None,
            ceded=self.ceded.with_basis(**basis) if self.ceded else None,
            net=self.net.with_basis(**basis) if self.net else None,
        )

    def _discount_curve(self, rates: Rates) -> Curve:
        curve = Curve.of(rates, "discount")
        if self.context.record.get("discounted"):
            raise InputError("This reserve is discounted already. Start from the nominal one.")
        return curve
