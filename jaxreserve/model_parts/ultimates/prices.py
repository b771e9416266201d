"""Estimated inflation: a model of ultimates is fitted at today's prices, and each draw pays at prices of its own."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxreserve.arrays import Floats, Ints, Tensor
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.calendar.effects import CalendarEffects
from jaxreserve.model_parts.calendar.function import CalendarFunction
from jaxreserve.model_parts.calendar.histories import estimate_futures, steps_with_history
from jaxreserve.model_parts.calendar.paths import Futures, Paths
from jaxreserve.model_parts.regression.terms import Covariates
from jaxreserve.model_parts.ultimates.settings import UltimateSettings
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.records import stored_as
from jaxreserve.reserve.reducers import OPEN
from samplers.distributions.tables import take

_POINTS_IN_A_YEAR = 4  # of a path, which is straight between them
_YEARS = 60  # that a path spans; after them, prices stay where they are


@stored_as("price history")
class PriceHistory(NamedTuple):
    """Prices and the strength of case reserves over the calendar, as one fit estimated them.

    Attributes:
        futures: The functions' draws. Either function may be None, and then stands for a constant.
        today: The day at which both are 1: the end of the data that were fitted.
        days_per_year: In the book's calendar.
    """

    futures: Futures
    today: float
    days_per_year: float

    def _estimate(self, function: CalendarFunction | None, days: Floats) -> Floats:
        if function is None:
            return np.ones(np.shape(days))
        distinct, place = np.unique(np.ceil(days - self.today), return_inverse=True)
        return function.levels(distinct / self.days_per_year)[place]

    def prices(self, days: Floats) -> Floats:
        """Return the level of prices on these days, over today's."""
        return self._estimate(self.futures.effects.prices, days)

    def strength(self, days: Floats) -> Floats:
        """Return the strength of case reserves on these days, over today's."""
        return self._estimate(self.futures.effects.strength, days)


class _Choices(NamedTuple):
    estimate_inflation: bool
    case_reserves: bool
    max_steps: int
    estimate_pace: bool = True  # on a loss run, faster settlement would otherwise read as higher prices


def estimate_history(fitting: Fitting[UltimateSettings]) -> PriceHistory | None:
    """Sample the functions of the calendar that the settings ask for.

    Args:
        fitting: The fit in progress, which takes the chains' diagnostics and any warnings.

    Returns:
        The functions, or None if neither is wanted or the book has too little history to show them.
    """
    book = fitting.book
    settings = fitting.settings
    choices = _Choices(
        estimate_inflation=settings.estimates_inflation and book.inflation is None,
        case_reserves=settings.uses_case_reserves and bool((book.case_reserve > 0).any()),
        max_steps=settings.max_steps,
    )
    states = steps_with_history(book) if choices.estimate_inflation or choices.case_reserves else None
    futures = None
    if states is not None:
        futures = estimate_futures(fitting, states, Covariates.of(book, None, [], warnings=[]), choices)
    if settings.future_inflation is not None and (futures is None or futures.effects.prices is None):
        fitting.warnings.append("future_inflation is not used, because past inflation is not estimated.")
    if futures is None:
        return None
    without_pace = futures._replace(effects=futures.effects._replace(pace=None), pace_errors=0.0)
    return PriceHistory(without_pace, float(book.observed_until), float(book.calendar.days_per_year))


def effects_of(history: PriceHistory | None) -> CalendarEffects | None:
    """Return a history's functions, for the fit's tables."""
    return None if history is None else history.futures.effects


class PricePath(NamedTuple):
    """The future prices of a draw. On the host, every array leads with the draw.

    Attributes:
        levels: Prices over those at which the model was fitted, at evenly spaced points from the date of that fit.
        point_at_valuation: Where the valuation lies among those points.
        points_per_day: The inverse of their spacing.
        open_factor: A further factor on open claims, for the doubt about the strength of their case reserves.
    """

    levels: Float[Tensor, "*draws points"]
    point_at_valuation: Float[Tensor, "*draws"]
    points_per_day: Float[Tensor, "*draws"]
    open_factor: Float[Tensor, "*draws"]

    def factors(self, status: int, days: Float[Tensor, "..."]) -> Float[Array, "..."]:
        """Return what one draw multiplies amounts by, so many days after the valuation, in a line of the reserve."""
        last = len(self.levels) - 1
        point = jnp.clip(self.point_at_valuation + days * self.points_per_day, 0, last)
        before = jnp.minimum(point.astype(jnp.int32), last - 1)
        low = take(self.levels, before)
        levels = low + (point - before) * (take(self.levels, before + 1) - low)
        return levels * self.open_factor if status == OPEN else levels

    def nearest(self, draw: Ints, days: Floats) -> Floats:
        """On the host, return the level at the point that is nearest to each day, in each one's draw."""
        levels = np.asarray(self.levels)
        point = np.asarray(self.point_at_valuation[draw] + days * self.points_per_day[draw])
        return levels[draw, np.clip(point.round(), 0, levels.shape[1] - 1).astype(int)]


class PricePaths:
    """Draws the prices of one simulation.

    Args:
        history: What the fit estimated.
        book: The book to be simulated, which may be a later view than the one that was fitted.
        future_inflation: A yearly rate for the mean path, in place of the estimated one.
        draws: The number of draws in all.
    """

    def __init__(self, history: PriceHistory, book: Portfolio, future_inflation: float | None, draws: int) -> None:
        years = np.arange(_YEARS * _POINTS_IN_A_YEAR + 1) / _POINTS_IN_A_YEAR
        self._paths = Paths(history.futures, years, draws, future_inflation)
        self._points_per_day = _POINTS_IN_A_YEAR / history.days_per_year
        self._point_at_valuation = (book.valuation - history.today) * self._points_per_day

    def draw(self, rng: np.random.Generator, numbers: Ints) -> PricePath:
        """Return a path for each of the draws with these numbers."""
        _, levels = self._paths.by_work_done(rng, numbers)
        return PricePath(
            levels=levels,
            point_at_valuation=np.full(len(numbers), self._point_at_valuation),
            points_per_day=np.full(len(numbers), self._points_per_day),
            open_factor=self._paths.strength_factors(numbers),
        )
