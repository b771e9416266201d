"""Draws of the claims that have occurred but are not yet reported."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.calendar.function import Future
from jaxreserve.model_parts.intensities.grids import CLOCK_CELLS, ticks_waited
from jaxreserve.model_parts.intensities.posterior import Draws
from jaxreserve.model_parts.unreported.arrivals import Arrivals
from jaxreserve.model_parts.unreported.speed import ReportingSpeed
from jaxreserve.model_parts.unreported.sweep import OCCURRENCE
from jaxreserve.records import stored_as

NEIGHBOURS = 25  # a donor is drawn from the reported claims within this many places, by delay
_LONGEST_DELAY = 2**20  # ticks; it keeps the groups apart when a group and a delay make one key
_COUNT_DRAWS = 64  # of the posterior, over which the expected count is averaged
_PATH_YEARS = 0.25 * np.arange(
    CLOCK_CELLS, dtype=float
)  # at which a draw's speed of reporting may change; it then stays


class Unreported(NamedTuple):
    """The unreported claims of some draws, with an entry for each claim.

    Attributes:
        draw: The place of its draw among those that were asked for, in ascending order.
        occurrence: When it occurred, in days.
        report: When it will be reported, in days.
        donor: A reported claim of the same group and a like delay, which lends its covariates. Delays are compared at
            one speed of reporting.
    """

    draw: NDArray[np.intp]
    occurrence: Floats
    report: Floats
    donor: NDArray[np.intp]


@stored_as("arrivals at a speed")
class RestatedDraws(NamedTuple):
    """The posterior of occurrence and reporting, with the speed at which the delays were restated for it."""

    draws: Draws
    speed: ReportingSpeed


StoredArrivals = Draws | RestatedDraws
"""What a stored fit holds of its unreported claims. Plain draws are those of a constant speed."""


class UnreportedModel(Protocol):
    """A fitted model of occurrence and reporting, as a simulator takes it."""

    def expected_count(self) -> float:
        """Return about the mean number of unreported claims."""

    def draw(self, rng: np.random.Generator, numbers: Ints, out_of: int) -> Unreported:
        """Draw the unreported claims of draws ``numbers`` of ``out_of``."""


def _time_after(edges: Floats, rate: Floats, draw: Ints, start: Ints | Floats, amount: Floats) -> Floats:
    """Find the ticks at which a rate of shape (draws, cells), integrated from ``start``, comes to each ``amount``."""
    integral = rate @ ticks_waited(edges, edges).T
    first_cell = np.searchsorted(edges, start, "right") - 1
    target = integral[draw, first_cell] + rate[draw, first_cell] * (start - edges[first_cell])
    target += amount

    # Each draw's integrals, shifted apart, make one ascending array that a single search serves.
    length = integral[:, -1] + 1
    offset = np.cumsum(length) - length
    shifted_target = np.minimum(target, integral[draw, -1]) + offset[draw]
    place = np.searchsorted((integral + offset[:, None]).ravel(), shifted_target, "right") - 1
    last_cell = np.maximum(place - draw * len(edges), first_cell)
    within = (target - integral[draw, last_cell]) / rate[draw, last_cell]
    return np.maximum(edges[last_cell] + within, start)


def poisson_cells(rng: np.random.Generator, rates: Floats) -> tuple[NDArray[np.intp], ...]:
    """Draw a Poisson number of points in each cell of an array, as one process along the running sum of ``rates``.

    Returns:
        The points' indices on each axis, in the array's order.
    """
    running = np.cumsum(rates)
    total = running[-1]
    # Given their number, the points are uniform: the sums of one more exponential, scaled to end at the total.
    sums = np.cumsum(rng.standard_exponential(rng.poisson(total) + 1))
    points = sums[:-1] * (total / sums[-1])
    counts = np.diff(np.searchsorted(points, running, "right"), prepend=0)
    return np.unravel_index(np.repeat(np.arange(rates.size), counts), rates.shape)


class Donors:
    """The reported claims, sorted by group and delay.

    Args:
        group: Each claim's group.
        delay: Its reporting delay, in ticks.
        groups: The number of groups.
    """

    def __init__(self, group: NDArray[np.intp], delay: Ints, groups: int) -> None:
        key = group * _LONGEST_DELAY + delay
        self.claims = np.argsort(key, kind="stable")
        self.keys, starts = np.unique(key[self.claims], return_index=True)
        self.key_start = np.append(starts, len(key))
        self.group_start = np.searchsorted(group[self.claims], np.arange(groups + 1))

    def draw(self, rng: np.random.Generator, group: NDArray[np.intp], delay: NDArray[np.int64]) -> NDArray[np.intp]:
        """Choose for each new claim a reported one of its ``group``, with the same ``delay`` or one near it."""
        key = group * _LONGEST_DELAY + delay
        place = np.searchsorted(self.keys, key)
        has_match = self.keys[np.minimum(place, len(self.keys) - 1)] == key
        low = np.maximum(self.key_start[place] - NEIGHBOURS, self.group_start[group])
        high = np.minimum(self.key_start[place + has_match] + NEIGHBOURS, self.group_start[group + 1])

        # A group with exposure, and no claim so far, takes its donors from the whole book.
        empty = high <= low
        low = np.where(empty, 0, low)
        high = np.where(empty, len(self.claims), high)
        return self.claims[rng.integers(low, high)]


class _Rates(NamedTuple):
    unreported: Floats  # (draws, groups, buckets): the expected counts
    hazard: Floats  # (draws, delays, cells): of report, per tick


class UnreportedClaims:
    """The posterior predictive distribution of a book's unreported claims.

    Attributes:
        arrivals: The book's tabulated occurrences and reports.
        draws: Their posterior, as sampled.
        speed: The speed of reporting, or None if it is taken to be constant.
        donors: The reported claims that lend their covariates.
    """

    def __init__(self, arrivals: Arrivals, draws: Draws) -> None:
        self.arrivals = arrivals
        self.draws = draws
        self.donors = Donors(arrivals.groups.of_claim, arrivals.delay_of_claim, len(arrivals.groups.exposure))
        self.speed = arrivals.speed
        self._future = None if self.speed is None else Future(self.speed.function, _PATH_YEARS, self.speed.errors)

    @property
    def stored(self) -> StoredArrivals:
        """What a stored fit needs, beside its book, to make these again."""
        return self.draws if self.speed is None else RestatedDraws(self.draws, self.speed)

    def _rates(self, numbers: Ints, out_of: int) -> _Rates:
        """Evaluate these draws of the posterior."""
        arrivals = self.arrivals
        exposure = arrivals.groups.exposure
        group_count, bucket_count = exposure.shape
        draws = self.draws.pick(numbers, out_of)
        first_axis = draws.first_axis
        by_group = draws.multipliers(OCCURRENCE, arrivals.places, group_count)[:, 0]
        by_bucket = first_axis[:, OCCURRENCE, 0, arrivals.cell_of_bucket]

        # A delay's one row lies in the first cell of every factor and category.
        of_factors = draws.tables[:, 1:, 1:, 0, :1].sum(axis=1)
        of_categories = draws.effects[:, :, 1:, 0, :1].sum(axis=1)
        hazard = first_axis[:, 1:, 0] * np.exp(of_factors + of_categories)
        waited = arrivals.data.waited[:, :bucket_count]
        unreported_share = np.exp(-np.einsum("ndc,dbc->ndb", hazard, waited))
        if self.speed is not None:
            by_bucket = by_bucket * self.speed.count_factors[self.speed.function.pick(numbers, out_of)]
        by_delay = by_bucket[:, None] * unreported_share
        return _Rates(exposure * by_group[:, :, None] * by_delay[:, arrivals.delay_of_group], hazard)

    def expected_count(self) -> float:
        """Return the mean number of unreported claims, over a few draws of the posterior."""
        rates = self._rates(np.arange(_COUNT_DRAWS), _COUNT_DRAWS)
        return float(rates.unreported.sum() / _COUNT_DRAWS)

    def draw(self, rng: np.random.Generator, numbers: Ints, out_of: int) -> Unreported:
        """Draw unreported claims, as in section 4.3.1 and the start of 4.3.2 of Haastrup and Arjas (1996).

        Args:
            rng: The source of random numbers.
            numbers: The draws to make.
            out_of: The number of draws in all, which are spread evenly along the chains.
        """
        arrivals = self.arrivals
        clock = arrivals.clock
        rates = self._rates(numbers, out_of)
        draw, group, bucket = poisson_cells(rng, rates.unreported)
        occurred = rng.integers(arrivals.buckets[bucket], arrivals.buckets[bucket + 1])

        elapsed = np.maximum(clock.now + 1 - occurred, 0)
        speed = self.speed
        waited = elapsed if speed is None else speed.waited(elapsed)
        restated = np.zeros(len(draw))  # the delay at today's speed
        for number, stratum in enumerate(arrivals.components.strata[1:]):
            claims = np.flatnonzero(arrivals.delay_of_group[group] == number)
            amount = rng.standard_exponential(len(claims))
            restated[claims] = _time_after(stratum.edges, rates.hazard[:, number], draw[claims], waited[claims], amount)

        delay = restated
        if speed is not None and self._future is not None:
            paths = self._future.paths(rng, numbers, out_of)
            still_to_go = (restated - waited) / speed.to_come(elapsed)
            path_ticks = _PATH_YEARS / arrivals.years_per_tick
            delay = elapsed + _time_after(path_ticks, paths, draw, np.zeros(len(draw)), still_to_go)
        longest = len(clock.ends) - 1 - occurred
        return Unreported(
            draw=draw,
            occurrence=clock.ends[occurred],
            report=clock.ends[occurred + np.minimum(delay, longest).astype(np.int64)],
            donor=self.donors.draw(rng, group, np.minimum(restated, longest).astype(np.int64)),
        )
