"""Draws of the claims that have occurred but are not yet reported."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxreserve.models.shared.arrivals import Arrivals, ticks_waited
from jaxreserve.models.shared.grids import Floats
from jaxreserve.models.shared.posterior import Draws

NEIGHBOURS = 25  # a donor is drawn from the reported claims within this many places, by delay
_LONGEST_DELAY = 2**20  # ticks


class Unreported(NamedTuple):
    draw: NDArray[np.intp]
    occurrence: Floats  # days
    report: Floats  # days
    donor: NDArray[np.intp]  # a reported claim of the same group and a like delay, which lends its covariates


class UnreportedClaims:
    def __init__(self, arrivals: Arrivals, occurrence: Draws, delay: Draws) -> None:
        self.arrivals, self.occurrence, self.delay = arrivals, occurrence, delay
        group, n_groups = arrivals.groups.of_claim, len(arrivals.groups.exposure)
        key = group * _LONGEST_DELAY + arrivals.delay_of_claim
        self.donors = np.argsort(key, kind="stable")
        self.keys, self.key_start = np.unique(key[self.donors], return_index=True)
        self.key_start = np.append(self.key_start, len(key))
        self.group_start = np.searchsorted(group[self.donors], np.arange(n_groups + 1))

    def _rates(self, numbers: NDArray[np.integer], out_of: int) -> tuple[Floats, Floats, Floats]:
        """Expected counts (draws, groups, buckets), the delay's hazard (draws, cells) and its multipliers."""
        arrivals, groups = self.arrivals, len(self.arrivals.groups.exposure)
        occurrence, delay = self.occurrence.pick(numbers, out_of), self.delay.pick(numbers, out_of)
        scale, speed = (
            draws.multipliers(0, [f.place[-groups:] for f in (*part.factors, *part.categories)], groups)[:, 0]
            for draws, part in ((occurrence, arrivals.occurrence), (delay, arrivals.delay))
        )
        hazard, level = delay.first_axis[:, 0, 0], occurrence.first_axis[:, 0, 0, arrivals.cell_of_bucket]
        integral = hazard @ arrivals.data.waited[: level.shape[1]].T
        unreported = np.exp(-speed[:, :, None] * integral[:, None, :])
        return arrivals.groups.exposure * scale[:, :, None] * level[:, None, :] * unreported, hazard, speed

    def expected_count(self) -> float:
        return float(self._rates(np.arange(64), 64)[0].sum() / 64)

    def draw(self, rng: np.random.Generator, numbers: NDArray[np.integer], out_of: int) -> Unreported:
        """Section 4.3.1 and the start of 4.3.2, for these draws of the posterior."""
        arrivals, clock = self.arrivals, self.arrivals.clock
        rates, hazard, speed = self._rates(numbers, out_of)
        running = np.cumsum(rates)
        # The points of a Poisson process along the running sum, already in order.
        gaps = np.cumsum(rng.standard_exponential(rng.poisson(running[-1]) + 1))
        cell = np.repeat(
            np.arange(rates.size),
            np.diff(np.searchsorted(gaps[:-1] * (running[-1] / gaps[-1]), running, "right"), prepend=0),
        )
        draw, group, bucket = np.unravel_index(cell, rates.shape)
        occurred = rng.integers(arrivals.buckets[bucket], arrivals.buckets[bucket + 1])

        edges = arrivals.delay.strata[0].edges
        integral = hazard @ ticks_waited(edges, edges).T
        waited = np.maximum(clock.now + 1 - occurred, 0)
        start = np.searchsorted(edges, waited, "right") - 1
        target = integral[draw, start] + hazard[draw, start] * (waited - edges[start])
        target += rng.standard_exponential(len(draw)) / speed[draw, group]
        # Each draw's integrals, shifted apart, make one ascending array that a single search serves.
        offset = np.cumsum(integral[:, -1] + 1) - (integral[:, -1] + 1)
        found = np.searchsorted(
            (integral + offset[:, None]).ravel(),
            np.minimum(target, integral[draw, -1]) + offset[draw],
            "right",
        )
        stop = np.maximum(found - 1 - draw * len(edges), start)
        delay = np.maximum(edges[stop] + (target - integral[draw, stop]) / hazard[draw, stop], waited)
        delay = np.minimum(delay, len(clock.ends) - 1 - occurred).astype(np.int64)
        return Unreported(
            draw, clock.ends[occurred], clock.ends[occurred + delay], self._donors(rng, group, delay)
        )

    def _donors(
        self, rng: np.random.Generator, group: NDArray[np.intp], delay: NDArray[np.int64]
    ) -> NDArray[np.intp]:
        key = group * _LONGEST_DELAY + delay
        place = np.searchsorted(self.keys, key)
        exact = self.keys[np.minimum(place, len(self.keys) - 1)] == key
        low = np.maximum(self.key_start[place] - NEIGHBOURS, self.group_start[group])
        high = np.minimum(self.key_start[place + exact] + NEIGHBOURS, self.group_start[group + 1])
        empty = high <= low  # a group with exposure, and no claim so far
        return self.donors[rng.integers(np.where(empty, 0, low), np.where(empty, len(self.donors), high))]
