"""Each draw's own paths of prices and of the pace, for any model that is fitted at today's prices and pace."""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.calendar.effects import CalendarEffects
from jaxreserve.model_parts.calendar.function import CalendarFunction, Future
from jaxreserve.model_parts.states import TINY, States
from jaxreserve.records import stored_as


@stored_as("calendar futures")
class Futures(NamedTuple):
    """The functions of the calendar, with what each of their stored draws implies for today.

    Attributes:
        effects: The functions.
        price_errors: By stored draw, what its own past prices add to the log of every value.
        pace_errors: Likewise what its own past pace adds to the log of today's.
        strength_errors: Likewise what its own past strength of case reserves adds to the log of an open claim's value,
            or of its case reserve in a model that reads that as it simulates.
        open_price_errors: Likewise what its own past prices add to the log of an open claim's value, beyond
            ``price_errors``.
    """

    effects: CalendarEffects
    price_errors: Floats | float
    pace_errors: Floats | float
    strength_errors: Floats | float
    open_price_errors: Floats | float = 0.0


def past_errors(function: CalendarFunction | None, states: States, times: Floats, by_row: Floats) -> Floats | float:
    """Return a function's ``level_errors`` at a time in each step, weighted by a figure of each row; or zero."""
    if function is None:
        return 0.0
    weights = np.bincount(states.step, by_row, len(times)).astype(float) + TINY
    return function.level_errors(times, weights)


class Paths:
    """Draws the calendar's future, for one simulation."""

    def __init__(self, futures: Futures, times: Floats, draws: int, future_inflation: float | None) -> None:
        """Prepare paths at these evenly spaced ``times``, in years from zero, for so many ``draws`` in all."""
        self._times = times
        self._draws = draws
        self._futures = futures
        prices, pace, _ = futures.effects
        rate = None if future_inflation is None else float(np.log1p(future_inflation))
        self._prices = None if prices is None else Future(prices, times, futures.price_errors, rate)
        # A change of pace that is under way is not taken to go on: nothing says where it would stop.
        self._pace = None if pace is None else Future(pace, times, futures.pace_errors, rate=0.0)

    def _factors(self, function: CalendarFunction | None, errors: Floats | float, numbers: Ints) -> Floats:
        """Turn the errors of a function's stored draws into factors with a mean of 1, for these draws."""
        if function is None:
            return np.ones(len(numbers))
        factors = np.exp(errors + np.zeros_like(function.drift))
        return factors[function.pick(numbers, self._draws)] / factors.mean()

    def strength_factors(self, numbers: Ints) -> Floats:
        """Return, for each of these draws, a factor with a mean of 1 for the doubt about strength."""
        return self._factors(self._futures.effects.strength, self._futures.strength_errors, numbers)

    def open_factors(self, numbers: Ints) -> Floats:
        """Return, for each of these draws, a factor on open claims' values for the doubt about strength and prices."""
        of_prices = self._factors(self._futures.effects.prices, self._futures.open_price_errors, numbers)
        return of_prices * self.strength_factors(numbers)

    def by_work_done(self, rng: np.random.Generator, numbers: Ints) -> tuple[Floats, Floats]:
        """Draw when each of ``times``, counted in years of work at today's pace, is reached, and the prices then.

        Returns:
            Years from now, and prices over today's, each as (numbers, times).
        """
        times = self._times
        years = np.tile(times, (len(numbers), 1))
        if self._pace is not None:
            pace = self._pace.paths(rng, numbers, self._draws)
            work_done = times[1] * (np.cumsum(pace, axis=1) - pace)
            years = np.array([np.interp(times, work, times) for work in work_done])
        if self._prices is None:
            return years, np.ones(years.shape)
        prices = self._prices.paths(rng, numbers, self._draws)
        return years, np.array([np.interp(reached, times, path) for reached, path in zip(years, prices, strict=True)])
