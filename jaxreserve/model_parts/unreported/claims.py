"""Draws of the claims that have occurred but are not yet reported."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.intensities.grids import ticks_waited
from jaxreserve.model_parts.intensities.posterior import Draws
from jaxreserve.model_parts.unreported.arrivals import Arrivals
from jaxreserve.model_parts.unreported.sweep import OCCURRENCE

NEIGHBOURS = 25  # a donor is drawn from the reported claims within this many places, by delay
_LONGEST_DELAY = 2**20  # ticks


class Unreported(NamedTuple):
    draw: NDArray[np.intp]
    occurrence: Floats  # days
    report: Floats  # days
    donor: NDArray[np.intp]  # a reported claim of the same group and a like delay, which lends its covariates


def _delay_beyond(
    rng: np.random.Generator, edges: Floats, hazard: Floats, draw: NDArray[np.intp], waited: NDArray[np.int64]
) -> Floats:
    """Delays in ticks, given that each is at least ``waited``. ``hazard`` is by draw and cell."""
    integral = hazard @ ticks_waited(edges, edges).T
    start = np.searchsorted(edges, waited, "right") - 1
    target = integral[draw, start] + hazard[draw, start] * (waited - edges[start])
    target += rng.standard_exponential(len(draw))
    # Each draw's integrals, shifted apart, make one ascending array that a single search serves.
    offset = np.cumsum(integral[:, -1] + 1) - (integral[:, -1] + 1)
    shifted = np.minimum(target, integral[draw, -1]) + offset[draw]
    found = np.searchsorted((integral + offset[:, None]).ravel(), shifted, "right")
    stop = np.maximum(found - 1 - draw * len(edges), start)
    return np.maximum(edges[stop] + (target - integral[draw, stop]) / hazard[draw, stop], waited)


class UnreportedModel(Protocol):
    def expected_count(self) -> float: ...

    def draw(self, rng: np.random.Generator, numbers: NDArray[np.integer], out_of: int) -> Unreported: ...


def poisson_cells(rng: np.random.Generator, rates: Floats) -> tuple[NDArray[np.intp], ...]:
    """The indices of a Poisson number of points in each cell, found as one process along the running sum."""
    running = np.cumsum(rates)
    gaps = np.cumsum(rng.standard_exponential(rng.poisson(running[-1]) + 1))
    counts = np.diff(np.searchsorted(gaps[:-1] * (running[-1] / gaps[-1]), running, "right"), prepend=0)
    return np.unravel_index(np.repeat(np.arange(rates.size), counts), rates.shape)


class Donors:
    """Reported claims by group and delay."""

    def __init__(self, group: NDArray[np.intp], delay: NDArray[np.integer], groups: int) -> None:
        key = group * _LONGEST_DELAY + delay
        self.claims = np.argsort(key, kind="stable")
        self.keys, starts = np.unique(key[self.claims], return_index=True)
        self.key_start = np.append(starts, len(key))
        self.group_start = np.searchsorted(group[self.claims], np.arange(groups + 1))

    def draw(self, rng: np.random.Generator, group: NDArray[np.intp], delay: NDArray[np.int64]) -> NDArray[np.intp]:
        key = group * _LONGEST_DELAY + delay
        place = np.searchsorted(self.keys, key)
        exact = self.keys[np.minimum(place, len(self.keys) - 1)] == key
        low = np.maximum(self.key_start[place] - NEIGHBOURS, self.group_start[group])
        high = np.minimum(self.key_start[place + exact] + NEIGHBOURS, self.group_start[group + 1])
        empty = high <= low  # a group with exposure, and no claim so far
        return self.claims[rng.integers(np.where(empty, 0, low), np.where(empty, len(self.claims), high))]


class UnreportedClaims:
    def __init__(self, arrivals: Arrivals, draws: Draws) -> None:
        self.arrivals, self.draws = arrivals, draws
        self.donors = Donors(arrivals.groups.of_claim, arrivals.delay_of_claim, len(arrivals.groups.exposure))

    def _rates(self, numbers: NDArray[np.integer], out_of: int) -> tuple[Floats, Floats]:
        """Expected counts (draws, groups, buckets), and the hazards of report (draws, delays, cells)."""
        arrivals, draws = self.arrivals, self.draws.pick(numbers, out_of)
        scale = draws.multipliers(OCCURRENCE, arrivals.places, len(arrivals.groups.exposure))[:, 0]
        level = draws.first_axis[:, OCCURRENCE, 0, arrivals.cell_of_bucket]
        # A delay's one row lies in the first cell of every factor and category.
        others = draws.tables[:, 1:, 1:, 0, :1].sum(axis=1) + draws.effects[:, :, 1:, 0, :1].sum(axis=1)
        hazard = draws.first_axis[:, 1:, 0] * np.exp(others)
        share = np.exp(-np.einsum("ndc,dbc->ndb", hazard, arrivals.data.waited[:, : level.shape[1]]))
        return arrivals.groups.exposure * scale[:, :, None] * (level[:, None] * share)[
            :, arrivals.delay_of_group
        ], hazard

    def expected_count(self) -> float:
        return float(self._rates(np.arange(64), 64)[0].sum() / 64)

    def draw(self, rng: np.random.Generator, numbers: NDArray[np.integer], out_of: int) -> Unreported:
        """Section 4.3.1 and the start of 4.3.2, for these draws of the posterior."""
        arrivals, clock = self.arrivals, self.arrivals.clock
        rates, hazard = self._rates(numbers, out_of)
        draw, group, bucket = poisson_cells(rng, rates)
        occurred = rng.integers(arrivals.buckets[bucket], arrivals.buckets[bucket + 1])

        delay, waited = np.zeros(len(draw), np.int64), np.maximum(clock.now + 1 - occurred, 0)
        for number, stratum in enumerate(arrivals.components.strata[1:]):
            own = np.flatnonzero(arrivals.delay_of_group[group] == number)
            drawn = _delay_beyond(rng, stratum.edges, hazard[:, number], draw[own], waited[own])
            delay[own] = np.minimum(drawn, len(clock.ends) - 1 - occurred[own])
        return Unreported(draw, clock.ends[occurred], clock.ends[occurred + delay], self.donors.draw(rng, group, delay))
