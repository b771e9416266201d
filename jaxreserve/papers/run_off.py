"""Draws of what is still to be paid, beside what a later view shows was paid."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.papers.study import claim_ids
from jaxreserve.portfolio.windows import Window
from jaxreserve.reserve.reducers import UNREPORTED
from jaxreserve.results.reserve import Reserve

ALL_COVERAGES = "all coverages"
OBSERVED_SO_FAR = (
    "What is observed was paid by the end of the later view, so it falls short of the outcome while claims are open."
)
LIKE_FOR_LIKE = 'The columns that end in "by then" set it against the payments predicted up to that date.'


class RunOff(NamedTuple):
    """A reserve in parts. The last two fields are None without a later view.

    Attributes:
        draws: A row for each draw, and a column for each part.
        by_then: The same for the payments up to the later view.
        observed: What each part has paid by the later view.
    """

    draws: pd.DataFrame
    by_then: pd.DataFrame | None = None
    observed: pd.Series | None = None

    def summary(self, part: str, levels: Mapping[str, float]) -> pd.DataFrame:
        """Tabulate each part's mean, spread and quantiles, and where what was observed falls among its draws.

        Args:
            part: The heading of the column that names the parts.
            levels: The quantiles, by their headings.
        """
        draws = self.draws
        table = pd.DataFrame({"mean": draws.mean()} | {name: draws.quantile(level) for name, level in levels.items()})
        table["coefficient_of_variation"] = draws.std() / draws.mean()
        if self.observed is not None and self.by_then is not None:
            table["observed"] = self.observed
            table["share_of_draws_below"] = (draws < self.observed).mean()
            table["mean_by_then"] = self.by_then.mean()
            table["share_below_by_then"] = (self.by_then < self.observed).mean()
        return table.rename_axis(part).reset_index()


def by_coverage(cube: Floats, coverages: tuple[str, ...]) -> pd.DataFrame:
    """Sum some statuses of a reserve's cube by coverage, where there are several, and in all."""
    amounts = cube.sum(axis=(1, 2, 4))
    parts = dict(zip(coverages, amounts.T, strict=True)) if len(coverages) > 1 else {}
    return pd.DataFrame(parts | {ALL_COVERAGES: amounts.sum(axis=1)})


def _paid_on_reported(window: Window) -> pd.DataFrame:
    """List the window's payments on the claims that were known at its start."""
    paid = window.paid()
    return paid[paid["claim_id"].isin(claim_ids(window.before))]


def totals_by_coverage(payments: pd.DataFrame, parts: pd.Index) -> pd.Series:
    """Sum payments under each of the parts that ``by_coverage`` names."""
    totals = payments["amount"].groupby(payments["coverage"].astype("str")).sum()
    totals[ALL_COVERAGES] = payments["amount"].sum()
    return totals.reindex(parts, fill_value=0.0)


def of_reported(reserve: Reserve, window: Window | None) -> RunOff:
    """Divide the reserve of reported claims by coverage."""
    draws = by_coverage(reserve.cube[:, :UNREPORTED], reserve.coverages)
    if window is None or reserve.window is None:
        return RunOff(draws)
    by_then = by_coverage(reserve.window.cube[:, :UNREPORTED], reserve.coverages)
    return RunOff(draws, by_then, totals_by_coverage(_paid_on_reported(window), draws.columns))


def by_status(reserve: Reserve, window: Window | None) -> RunOff:
    """Divide a reserve into that of unreported claims, where it has one, that of reported claims, and their total."""
    names = {"rbns": "RBNS"} if reserve.ibnr_count is None else {"ibnr": "IBNR", "rbns": "RBNS", "total": "total"}

    def parts(reserve: Reserve) -> pd.DataFrame:
        return reserve.draws()[list(names)].rename(columns=names)

    if window is None or reserve.window is None:
        return RunOff(parts(reserve))
    total = window.paid()["amount"].sum()
    reported = _paid_on_reported(window)["amount"].sum()
    observed = pd.Series({"IBNR": total - reported, "RBNS": reported, "total": total})
    return RunOff(parts(reserve), parts(reserve.window), observed[list(names.values())])


def stacked(draws: Mapping[str, pd.DataFrame], observed: pd.Series | None) -> pd.DataFrame:
    """Lay out the draws of one or more models for ``plots.distributions``.

    Args:
        draws: By the model's label, a table with a column for each part.
        observed: What was observed of each part, if anything was.

    Returns:
        A row for each ``part``, ``model`` and draw, with its ``value`` and what was ``observed``.
    """
    tables = [
        pd.DataFrame({"part": part, "model": model, "value": values})
        for model, table in draws.items()
        for part, values in table.items()
    ]
    table = pd.concat(tables, ignore_index=True)
    return table.assign(observed=float("nan") if observed is None else table["part"].map(observed))
