"""``Reserve``: the distribution of what is still to be paid, with its tables, report and files."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError, suggestion
from jaxreserve.records import stored_as
from jaxreserve.report import page
from jaxreserve.report.content import Content
from jaxreserve.report.tables import write_workbook
from jaxreserve.reserve import figures
from jaxreserve.reserve.record import ReserveRecord
from jaxreserve.reserve.statistics import as_row, tail_mean
from jaxreserve.reserve.summary import summary_of
from jaxreserve.results.run_folder import write_run
from jaxreserve.storage.files import save
from jaxreserve.storage.folder import write_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@stored_as("reserve")
@dataclass(frozen=True, eq=False, repr=False)
class Reserve(ReserveRecord):
    """Draws of a book's future payments. Each has parameters and a future of its own.

    Get one from ``Fit.simulate``, ``run`` or ``load``. Amounts are in the book's own money.

    Attributes:
        cube: Payments by (draw, status, origin, coverage, period). ``draws`` gives its sums with their labels.
        claims: A row per open claim, with the mean, deviation and quantiles of what it has still to pay. None for a
            model that knows no claims.
        ibnr_count: The number of unreported claims in each draw. None where they are not modelled.
        window: The reserve of the payments up to ``simulate``'s ``until``, if that was given.
        ceded: The reserve of the payments within ``simulate``'s ``layer``, if that was given.
        net: The reserve of the payments outside that layer.
    """

    def __repr__(self) -> str:
        total = as_row(self._total)
        return (
            f"<Reserve at {self.context.facts['valuation_date']}: {total['mean']:,.0f} "
            f"(90% from {total['q05']:,.0f} to {total['q95']:,.0f}), {len(self.warnings)} warnings>"
        )

    def _repr_html_(self) -> str:
        return page.in_notebook(self)

    @property
    def _total(self) -> Floats:
        return self.draws()["total"].to_numpy()

    def position(self, by: Literal["origin", "coverage", "segment"] = "origin") -> pd.DataFrame:
        """State the reserve beside what is paid.

        Args:
            by: What the rows are. The last row is the total.

        Returns:
            Paid, case reserves, RBNS, IBNR, reserve and ultimate, as far as there are those, and the reserve's spread.

        Raises:
            InputError: The reserve is not kept by that split.
        """
        return figures.position(self, by)

    def cash_flows(self, by: Literal["year", "period"] = "year") -> pd.DataFrame:
        """Tabulate when the reserve is paid.

        Args:
            by: Calendar years, or the cube's own periods, which are months at first and grow longer.

        Returns:
            A row for each, with the mean, deviation and quantiles of its payments, and their cumulative share.

        Raises:
            InputError: ``by`` is neither.
        """
        return figures.cash_flows(self, by)

    def risk_split(self) -> pd.DataFrame:
        """Divide the total's variance between parameter risk and process risk.

        Returns:
            The rows ``parameter``, ``process`` and ``total``, each with its ``sd`` and ``share_of_variance``.

        Raises:
            InputError: The reserve is discounted, or its model does not tell the two risks apart.
        """
        return figures.risk_split(self)

    def largest_claims(self, count: int = 15) -> pd.DataFrame:
        """List the open claims with the largest means.

        Args:
            count: How many to list.

        Returns:
            Their rows of ``claims``, with each one's share of the reserve.

        Raises:
            InputError: The reserve has no figures by claim.
        """
        return figures.largest_claims(self, count)

    def value_at_risk(self, level: float) -> float:
        """Find the amount that the total stays under with a given chance.

        Args:
            level: That chance, such as 0.995.

        Returns:
            The quantile of the total.

        Raises:
            InputError: The level is not between 0 and 1.
        """
        return float(np.quantile(self._total, figures.checked_level(level)))

    def tail_value_at_risk(self, level: float) -> float:
        """Find the mean of the worst outcomes.

        Args:
            level: The share of outcomes that are left out, such as 0.99.

        Returns:
            The mean of the total over the worst ``1 - level`` of the draws.

        Raises:
            InputError: The level is not between 0 and 1.
        """
        return tail_mean(self._total, figures.checked_level(level))

    def risk_adjustment(self, level: float) -> float:
        """Find IFRS 17's risk adjustment, by the confidence-level method.

        Args:
            level: The confidence level, such as 0.75.

        Returns:
            The value at risk less the mean.

        Raises:
            InputError: The level is not between 0 and 1.
        """
        return self.value_at_risk(level) - float(self._total.mean())

    def confidence_level(self, booked: float) -> float:
        """Find the chance that a booked reserve suffices.

        Args:
            booked: The amount that is held.

        Returns:
            The share of draws whose total is no greater.
        """
        return float(np.mean(self._total <= booked))

    def statement(self) -> pd.DataFrame:
        """State the reserve on the basis that ``with_basis`` set.

        Returns:
            A row for each of gross, ceded and net, nominal and discounted, as far as there are those. Each has the
            figures of ``summary``, the risk adjustment, and the confidence of any booked figure.
        """
        return figures.statement(self)

    def to_dict(self) -> dict[str, Any]:
        """Summarise the reserve in plain values.

        Returns:
            What ``summary.json`` holds. What the model cannot give is None.
        """
        return summary_of(self)

    def plot(self, name: str = "distribution") -> "Figure":
        """Draw one of the report's pictures.

        Args:
            name: Which one, such as ``distribution``, ``origins``, ``cash-flows`` or ``largest-claims``.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: This reserve has no such picture. The message lists those that it has.
        """
        pictures = Content(self).pictures
        if name not in pictures:
            raise InputError(
                f"There is no picture {name!r}.{suggestion(name, pictures)} Choose from {', '.join(pictures)}."
            )
        return pictures[name]()

    def report(self, path: str | PathLike[str]) -> None:
        """Write the report, as one HTML page that works offline.

        Args:
            path: The file to write. An earlier one is replaced only once the new one is whole.

        Raises:
            InputError: The file cannot be written.
        """
        text = page.render(Content(self))
        write_file(Path(path), lambda unfinished: unfinished.write_text(text, encoding="utf-8"))

    def to_excel(self, path: str | PathLike[str]) -> None:
        """Write the report's tables, and every open claim, as a workbook.

        Args:
            path: The file to write. An earlier one is replaced only once the new one is whole.

        Raises:
            InputError: The file cannot be written.
        """
        sheets = dict(Content(self).tables)
        if self.claims is not None:
            sheets["claims"] = self.claims
        write_file(Path(path), lambda unfinished: write_workbook(sheets, unfinished))

    def write(self, folder: str | PathLike[str]) -> None:
        """Write what ``jaxreserve run`` does, but for the fit: summary, report, workbook, CSV and stored reserve.

        Args:
            folder: Where to write. Files that jaxreserve did not write are left alone.

        Raises:
            InputError: The folder cannot be written to, holds another run's fit, or has a foreign file in the way.
        """
        write_run(Path(folder), self, None)

    def save(self, path: str | PathLike[str]) -> None:
        """Store the reserve in one file, for ``jaxreserve.load``.

        Args:
            path: The file to write. It replaces only a stored fit or reserve.

        Raises:
            InputError: The path is a folder or some other file, or cannot be written.
        """
        save(Path(path), "reserve", self)
