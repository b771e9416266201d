"""Which closed claims reopen, found by thinning so that the many that do not cost next to nothing."""

import numpy as np
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.development.history import CLOSED
from jaxreserve.model_parts.development.spells import Development
from jaxreserve.model_parts.development.waits import Waits
from jaxreserve.model_parts.intensities.grids import ticks_waited
from jaxreserve.model_parts.intensities.posterior import Draws
from samplers.reversible_jump.rows import distinct


class Reopenings:
    """Closed claims in groups that share their factors, and a bound on the hazard that each has left."""

    def __init__(self, development: Development, waits: Waits, claims: NDArray[np.intp]) -> None:
        self.waits, waited = waits, development.waited[claims]
        places = [factor.place for factor in waits.factors.place(claims, development.current.at(claims), waited)]
        example, group = distinct([np.log2(waited + 1).astype(int) // 2, *places])
        self.places = [place[example] for place in places]
        self.members, self.sizes = claims[np.argsort(group, kind="stable")], np.bincount(group)
        soonest = np.full(len(example), waits.reopen_within)
        np.minimum.at(soonest, group, waited)
        edges = waits.edges[CLOSED]
        left = ticks_waited(edges, waits.reopen_within) - ticks_waited(edges, soonest)
        self.ticks_left = left[:, : waits.draws.tables.shape[-1]]
        self.possible = waits.possible[CLOSED, :, None]

    def bounds(self, timing: Draws) -> Floats:
        """(draws, groups)"""
        integral = (timing.first_axis[:, CLOSED] * self.possible) @ self.ticks_left.T
        return np.sum(integral * timing.multipliers(CLOSED, self.places, len(self.sizes)), axis=1)

    def expected_count(self) -> float:
        return float(self.bounds(self.waits.draws.pick(np.arange(16), 16)).mean(axis=0) @ self.sizes)

    def draw(self, rng: np.random.Generator, timing: Draws) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
        """The draw, the claim and the exponential threshold, wherever that falls below the bound.

        A claim's threshold is the first point of a unit Poisson process. The simulator decides whether the
        claim's own hazard reaches it.
        """
        bound = self.bounds(timing)
        points = rng.poisson(np.minimum(bound, 40) * self.sizes)
        draw, group = np.unravel_index(np.repeat(np.arange(points.size), points.ravel()), points.shape)
        member = (np.cumsum(self.sizes) - self.sizes)[group] + rng.integers(self.sizes[group])
        threshold = rng.random(len(draw)) * np.minimum(bound, 40)[draw, group]
        order = np.argsort(threshold)
        first = order[np.unique((draw * len(self.members) + member)[order], return_index=True)[1]]
        return draw[first], self.members[member[first]], threshold[first]
