"""Each draw's own prices and pace, which turn an event at today's prices and pace into a dated payment."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxreserve.arrays import Ints, Tensor
from jaxreserve.model_parts.calendar.paths import Futures, Paths
from jaxreserve.model_parts.development.hazards import columns, entry
from jaxreserve.portfolio.clock import YEARS_AHEAD
from jaxreserve.portfolio.portfolio import Portfolio

_POINTS_PER_YEAR = 4  # of a path, which is straight between them
_TIMES = np.arange(YEARS_AHEAD * _POINTS_PER_YEAR + 1) / _POINTS_PER_YEAR


class Calendars(NamedTuple):
    """The paths of a chunk's draws, at points that are evenly spaced in work done.

    Attributes:
        paths: Side by side, the ticks of the calendar that have passed at each point, and prices then over today's.
        case_factor: What multiplies today's case reserves, for the doubt about their strength.
        ticks_per_point: The ticks of work between two points.
        first: The first tick after the valuation.
    """

    paths: Float[Tensor, "draws points 2"]
    case_factor: Float[Tensor, "draws"]
    ticks_per_point: Float[Array, ""] | np.float64
    first: Int[Array, ""] | np.int32

    def at(
        self, draw: Int[Array, "lanes"], tick: Int[Array, "lanes"], uniform: Float[Array, "lanes"]
    ) -> tuple[Int[Array, "lanes"], Float[Array, "lanes"]]:
        """Date and price some events.

        Args:
            draw: The draw of each, within the chunk.
            tick: Its tick of work.
            uniform: A random number, which places it within that tick.

        Returns:
            The tick of the calendar in which each falls, and the level of prices at its moment.
        """
        last_point = self.paths.shape[1] - 1
        place = jnp.clip((tick - self.first + uniform) / self.ticks_per_point, 0, last_point)
        point = jnp.minimum(place.astype(jnp.int32), last_point - 1)
        before = entry(self.paths, draw, point)
        after = entry(self.paths, draw, point + 1)
        ticks_passed, prices = columns(before + (place - point)[:, None] * (after - before))
        return self.first + ticks_passed.astype(jnp.int32), prices


class CalendarDraws:
    """Draws the calendars of one simulation.

    Args:
        book: The book that was fitted.
        futures: The functions of the calendar.
        draws: The number of draws in all.
        future_inflation: A yearly rate for the mean of prices to follow, in place of the estimated ones.
    """

    def __init__(self, book: Portfolio, futures: Futures, draws: int, future_inflation: float | None) -> None:
        self._paths = Paths(futures, _TIMES, draws, future_inflation)
        self._ticks_per_year = book.calendar.days_per_year / book.clock.days_per_tick
        self._first = book.clock.now + 1

    def draw(self, rng: np.random.Generator, numbers: Ints) -> Calendars:
        """Return the paths of the draws with these numbers."""
        years, prices = self._paths.by_work_done(rng, numbers)
        return Calendars(
            paths=np.stack([years * self._ticks_per_year, prices], axis=-1),
            case_factor=self._paths.strength_factors(numbers),
            ticks_per_point=np.float64(self._ticks_per_year / _POINTS_PER_YEAR),
            first=np.int32(self._first),
        )
