"""``Backtest``: the scores of models fitted at past dates, with their pictures and report."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from jaxreserve.errors import InputError, suggestion
from jaxreserve.storage.folder import write_file
from jaxreserve.studies import page
from jaxreserve.studies.record import BacktestRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(BacktestRecord):
    """How well some models, fitted at past dates, predicted what was paid afterwards.

    Get one from ``jaxreserve.backtest``. It displays itself as its ``ranking``. Amounts are in the book's own money,
    and cover the window from each valuation date to ``until``.

    Attributes:
        scores: A row for each ``model`` and ``valuation_date``. It has the ``actual``; the predicted ``mean``, ``q05``
            and ``q95``; the scores ``pit``, ``crps`` and ``inside``; those of single open claims, ``claim_mae``,
            ``claim_rmse``, ``claim_crps`` and ``claim_inside``; and ``converged``, ``seconds``, ``warnings`` and any
            ``error``.
        details: The actual, prediction and scores of each origin, coverage and calendar year of payment within those,
            and of the claims that were open, closed and unreported at the valuation. ``by`` is ``origin``,
            ``coverage``, ``period`` or ``status``, and ``label`` says which one.
        claims: A row for each model, date and open claim, where the model predicts single claims.
    """

    def __repr__(self) -> str:
        return self.ranking().round(3).to_string()

    def _repr_html_(self) -> str:
        return self.ranking().round(3).to_html()

    def plot(self, name: str = "ratios") -> "Figure":
        """Draw one of the report's pictures.

        Args:
            name: ``ratios`` for each case's prediction over its actual, ``origins`` for both by origin,
                ``statuses`` for both by claims' status at the valuation, or ``claims`` for the calibration of open
                claims.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: This back-test has no such picture. The message lists those that it has.
        """
        pictures = page.pictures(self)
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
        write_file(Path(path), lambda unfinished: unfinished.write_text(page.render(self), encoding="utf-8"))
