"""Posterior draws of a function of calendar time, and its future.

The logarithm of such a function is a steady drift plus any number of changes. A change is either a *shift* of the
level, or a *bend*: a change of the yearly rate, which then fades. Time is in years from the end of the data, and so is
negative in the past. The function is 1 at time zero.
"""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.records import stored_as

SHIFT_SD = 0.2  # of a shift in the log level: most are under a fifth, and one of a half is rare but possible
BEND_SD = 0.1  # of a change in the yearly rate
BEND_MEMORY = 3.0  # years, in which a bend's effect on the rate falls to 1 / e
YEARS_PER_CHANGE = 10.0  # the prior mean of the time between changes. It counts for as much as one change does.


def response(years_since: Floats, is_bend: Bools | bool) -> Floats:
    """Return the effect on the log level, so long afterwards, of a change of one standard deviation."""
    of_bend = BEND_SD * BEND_MEMORY * -np.expm1(-np.maximum(years_since, 0) / BEND_MEMORY)
    return np.where(is_bend, of_bend, SHIFT_SD * (years_since > 0))


@stored_as("calendar function")
class CalendarFunction(NamedTuple):
    """Draws of one function.

    Attributes:
        drift: By draw, the steady yearly rate, compounded continuously.
        start: (draws, slots). When each change begins.
        is_bend: (draws, slots). Whether it is a bend, and not a shift.
        size: (draws, slots). Its size in standard deviations of its kind. An unused slot has zero.
        years: The length of the past in which changes could be seen.
    """

    drift: Floats
    start: Floats
    is_bend: Bools
    size: Floats
    years: float

    def pick(self, numbers: Ints, out_of: int) -> Ints:
        """Return which of the stored draws serve a simulation's draws ``numbers`` of ``out_of``."""
        stored = len(self.drift)
        return numbers * stored // out_of if out_of < stored else numbers % stored

    def log_levels(self, times: Floats) -> Floats:
        """Return (draws, times): the logarithm of the function, with no change that is yet to come."""
        with_today = np.append(times, 0.0)
        levels = np.outer(self.drift, with_today)
        for start, is_bend, size in zip(self.start.T, self.is_bend.T, self.size.T, strict=True):
            used = np.flatnonzero(size)
            levels[used] += size[used, None] * response(with_today - start[used, None], is_bend[used, None])
        return levels[:, :-1] - levels[:, -1:]

    def levels(self, times: Floats) -> Floats:
        """Return the estimate of the function at these times: the geometric mean of its draws."""
        return np.exp(self.log_levels(times).mean(axis=0))

    @property
    def latest_rate(self) -> Floats:
        """By draw, the yearly rate at the end of the data, compounded continuously."""
        of_bends = BEND_SD * self.size * self.is_bend * np.exp(self.start / BEND_MEMORY)
        return self.drift + of_bends.sum(axis=1)

    def level_errors(self, times: Floats, weights: Floats) -> Floats:
        """Return, by draw, how much further today's log level is above that of some past times than is estimated.

        A model that was fitted to amounts from those times, restated by ``levels``, is so much too low in that draw.
        """
        past = self.log_levels(times) @ weights / weights.sum()
        return past.mean() - past

    def new_changes(self, rng: np.random.Generator, picked: Ints, times: Floats) -> Floats:
        """Draw the changes that are yet to come, each draw at its own rate, given how many it has had.

        Args:
            rng: The source of random numbers.
            picked: The stored draws to go on from.
            times: Evenly spaced times, from zero.

        Returns:
            (picked, times): factors on the function, each with a mean of 1.
        """
        spacing = times[1]
        seen = np.count_nonzero(self.size[picked], axis=1)
        per_point = spacing * rng.standard_gamma(1.0 + seen) / (YEARS_PER_CHANGE + self.years)
        draw = np.repeat(np.arange(len(picked)), rng.poisson(per_point * len(times)))
        start = times[rng.integers(len(times), size=len(draw))]
        is_bend = rng.random(len(draw)) < 0.5
        effects = rng.standard_normal((len(draw), 1)) * response(times - start[:, None], is_bend[:, None])
        log_factors = np.zeros((len(picked), len(times)))
        np.add.at(log_factors, draw, effects)

        # The mean of the exponential of a compound Poisson sum.
        mean_rise = np.mean([np.expm1(response(times, bends) ** 2 / 2) for bends in (False, True)], axis=0)
        return np.exp(log_factors - np.outer(per_point, np.cumsum(mean_rise)))


class Future:
    """A function's future at evenly spaced times, as a simulation takes it.

    At each time, the mean of the paths is the estimate, so that doubt alone adds nothing to a reserve.
    """

    def __init__(
        self, function: CalendarFunction, times: Floats, errors: Floats | float = 0.0, rate: float | None = None
    ) -> None:
        """Work out where each stored draw goes if nothing more changes.

        Args:
            function: The posterior.
            times: Evenly spaced times, from zero.
            errors: By stored draw, what to add to its log level, as from ``level_errors``.
            rate: A yearly rate, compounded continuously, for the mean to follow in place of the estimated one.
        """
        self._function = function
        self._times = times
        log_levels = function.log_levels(times)
        expected = log_levels.mean(axis=0) if rate is None else rate * times
        levels = np.exp(log_levels + np.reshape(errors, (-1, 1)))
        self._unchanged = levels * (np.exp(expected) / levels.mean(axis=0))

    def paths(self, rng: np.random.Generator, numbers: Ints, out_of: int) -> Floats:
        """Return (numbers, times): a path for each of a simulation's draws ``numbers`` of ``out_of``."""
        picked = self._function.pick(numbers, out_of)
        return self._unchanged[picked] * self._function.new_changes(rng, picked, self._times)
