"""Draws of the claims that have occurred but are not yet reported."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.intensities.grids import ticks_waited
from jaxreserve.model_parts.intensities.posterior import Draws
from jaxreserve.model_parts.unreported.arrivals import Arrivals
from jaxreserve.model_parts.unreported.sweep import OCCURRENCE

NEIGHBOURS = 25  # a donor is drawn from the reported claims within this many places, by delay
_LONGEST_DELAY = 2**20  # ticks; it keeps the groups apart when a group and a delay make one key
_COUNT_DRAWS = 64  # of the posterior, over which the expected count is averaged


class Unreported(NamedTuple):
    """The unreported claims of some draws, with an entry for each claim.

    Attributes:
        draw: The place of its draw among those that were asked for, in ascending order.
        occurrence: When it occurred, in days.
        report: When it will be reported, in days.
        donor: A reported claim of the same group and a like delay, which lends its covariates.
    """

    draw: NDArray[np.intp]
    occurrence: Floats
    report: Floats
    donor: NDArray[np.intp]


class UnreportedModel(Protocol):
    """A fitted model of occurrence and reporting, as a simulator takes it."""

    def expected_count(self) -> float:
        """Return about the mean number of unreported claims."""

    def draw(self, rng: np.random.Generator, numbers: Ints, out_of: int) -> Unreported:
        """Draw the unreported claims of draws ``numbers`` of ``out_of``."""


def _delay_beyond(rng: np.random.Generator, edges: Floats, hazard: Floats, draw: Ints, waited: Ints) -> Floats:
    """Draw delays in ticks, each at least ``waited``, by inverting the integral of a hazard of shape (draws, cells)."""
    integral = hazard @ ticks_waited(edges, edges).T
    first_cell = np.searchsorted(edges, waited, "right") - 1
    target = integral[draw, first_cell] + hazard[draw, first_cell] * (waited - edges[first_cell])
    target += rng.standard_exponential(len(draw))

    # Each draw's integrals, shifted apart, make one ascending array that a single search serves.
    length = integral[:, -1] + 1
    offset = np.cumsum(length) - length
    shifted_target = np.minimum(target, integral[draw, -1]) + offset[draw]
    place = np.searchsorted((integral + offset[:, None]).ravel(), shifted_target, "right") - 1
    last_cell = np.maximum(place - draw * len(edges), first_cell)
    within = (target - integral[draw, last_cell]) / hazard[draw, last_cell]
    return np.maximum(edges[last_cell] + within, waited)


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
        donors: The reported claims that lend their covariates.
    """

    def __init__(self, arrivals: Arrivals, draws: Draws) -> None:
        self.arrivals = arrivals
        self.draws = draws
        self.donors = Donors(arrivals.groups.of_claim, arrivals.delay_of_claim, len(arrivals.groups.exposure))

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

        waited = np.maximum(clock.now + 1 - occurred, 0)
        last_tick = len(clock.ends) - 1
        delay = np.zeros(len(draw), np.int64)
        for number, stratum in enumerate(arrivals.components.strata[1:]):
            claims = np.flatnonzero(arrivals.delay_of_group[group] == number)
            drawn = _delay_beyond(rng, stratum.edges, rates.hazard[:, number], draw[claims], waited[claims])
            delay[claims] = np.minimum(drawn, last_tick - occurred[claims])
        return Unreported(
            draw=draw,
            occurrence=clock.ends[occurred],
            report=clock.ends[occurred + delay],
            donor=self.donors.draw(rng, group, delay),
        )
