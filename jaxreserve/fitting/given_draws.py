"""Draws that a model hands over ready made: totals, or amounts by origin and period."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxreserve.arrays import Floats
from jaxreserve.chain_ladder.factors import ChainLadderSettings, fit_ladder
from jaxreserve.errors import InputError, some
from jaxreserve.fitting.aggregates import Forecast, Outcomes
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.triangles import Grain, grain_months
from jaxreserve.records import stored_as
from jaxreserve.reserve.context import paid_triangle


class _Pattern(NamedTuple):
    """How chain ladder's reserve divides, as weights (origins, periods) that are never negative."""

    weights: Floats
    start: float  # of the first period, in the book's days
    months: int


def _pattern(book: Portfolio) -> _Pattern:
    """Without development to learn from, there is one year, with no weight."""
    triangle = paid_triangle(book)
    if triangle is None:
        return _Pattern(np.zeros((len(book.origins), 1)), book.observed_until, 12)
    ladder = fit_ladder(triangle.cumulative[0], triangle.last_share, triangle.months, ChainLadderSettings(), "", [])
    weights = np.zeros((len(book.origins), len(ladder.factors)))
    np.add.at(weights, (triangle.year[:, None], ladder.period), np.maximum(ladder.future, 0))
    return _Pattern(weights, triangle.diagonals[-1], triangle.months)


def _spread(draws: Floats, weights: Floats) -> Outcomes:
    """Totals over all cells, or each origin's amount over its own. What has no weight falls in the first period."""
    weights = weights.copy()
    if draws.ndim == 1:
        weights[-1, 0] += not weights.any()
        year, period = np.nonzero(weights)
        return Outcomes(draws[:, None], np.zeros_like(year), year, period, weights[year, period] / weights.sum())
    weights[:, 0] += ~weights.any(axis=1)
    year, period = np.nonzero(weights)
    return Outcomes(draws, year, year, period, weights[year, period] / weights.sum(axis=1)[year])


def _cell_by_cell(draws: Floats) -> Outcomes:
    count, origins, periods = draws.shape
    cell = np.arange(origins * periods)
    year, period = np.divmod(cell, periods)
    return Outcomes(draws.reshape(count, -1), cell, year, period, np.ones(len(cell)))


def _in_order_of_origins(book: Portfolio, model: str, draws: pd.DataFrame) -> pd.DataFrame:
    """Columns that have labels must be labelled by the book's origins, in any order."""
    if draws.columns.equals(pd.RangeIndex(len(draws.columns))):
        return draws
    labels = [str(label) for label in draws.columns]
    origins = [str(origin) for origin in book.origins]
    if sorted(labels) != sorted(origins):
        raise InputError(
            f"The draws of {model} have the columns {some(labels)}, and the book's origins are {some(origins)}. "
            "Give a column for each origin, or totals as one array."
        )
    return draws.set_axis(labels, axis="columns")[origins]


@stored_as("given draws")
class GivenDraws(NamedTuple):
    """A model's draws of what is still to be paid.

    Attributes:
        amounts: As (draws,), (draws, origins) or (draws, origins, periods).
        months: The length of a period.
    """

    amounts: Floats
    months: int

    @classmethod
    def checked(cls, book: Portfolio, model: str, draws: ArrayLike, months: Grain) -> Self:
        """Take a copy of a model's draws, as ``Fit.from_draws`` describes them.

        Raises:
            InputError: They have the wrong shape, or are not all finite numbers.
        """
        if isinstance(draws, pd.DataFrame):
            draws = _in_order_of_origins(book, model, draws)
        try:
            amounts = np.array(draws, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"The draws of {model} are not an array of numbers ({error}).") from None
        origins = book.origins
        has_shape = 1 <= amounts.ndim <= 3 and amounts.shape[1:2] in [(), (len(origins),)]
        if not has_shape or len(amounts) < 2 or not amounts.size:
            raise InputError(
                f"The draws of {model} have the shape {amounts.shape}. Give at least two, as (draws,), "
                f"(draws, origins) or (draws, origins, periods). The book has {len(origins)} origins, "
                f"{origins[0]} to {origins[-1]}."
            )
        if not np.isfinite(amounts).all():
            raise InputError(f"Some of the draws of {model} are not finite. Give 0 for a cell that pays nothing.")
        return cls(amounts, grain_months(months))

    def caveats(self, model: str) -> list[str]:
        """Say what the reserve will show that the model itself did not give."""
        if self.amounts.ndim == 1:
            return [f"{model} gives totals only. They are spread by origin and period as chain ladder's reserve is."]
        if self.amounts.ndim == 2:
            return [f"{model} gives no dates. Each origin is spread over periods as chain ladder's reserve is."]
        return []

    def forecast(self, book: Portfolio, draws: int) -> Forecast:
        """Lay out so many draws, evenly spaced among those given. If more are asked for, each is repeated."""
        middles = (2 * np.arange(draws) + 1) * len(self.amounts) // (2 * draws)
        amounts = self.amounts[middles]
        if amounts.ndim == 3:
            outcomes = _cell_by_cell(amounts)
            layout = _Pattern(amounts[0], book.observed_until, self.months)
        else:
            layout = _pattern(book)
            outcomes = _spread(amounts, layout.weights)
        periods = layout.weights.shape[1]
        edges = book.calendar.add_months(layout.start, layout.months * np.arange(periods + 1))
        names = coverages(book).names
        return Forecast([outcomes], names if len(names) == 1 else (), edges, layout.months)
