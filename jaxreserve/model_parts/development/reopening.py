"""Which closed claims reopen, found by thinning so that the many that do not cost next to nothing."""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.development.history import CLOSED
from jaxreserve.model_parts.development.spells import Development
from jaxreserve.model_parts.development.waits import Waits
from jaxreserve.model_parts.intensities.grids import ticks_waited
from jaxreserve.model_parts.intensities.posterior import Draws
from samplers.reversible_jump.rows import distinct

_PILOT_DRAWS = 16  # of the parameters, for a rough mean number of candidates
_LARGEST_BOUND = 40  # of an integrated hazard: an exponential threshold passes it with a chance of only 4e-18


class Candidates(NamedTuple):
    """Closed claims that may have another event. Each appears at most once in a draw.

    Attributes:
        draw: The draw, within the chunk.
        claim: The row of the book.
        threshold: The integrated hazard, from the valuation, at which the event comes.
    """

    draw: Ints
    claim: Ints
    threshold: Floats


class Reopenings:
    """Closed claims in groups that share their factors, and a bound on the hazard that each has left.

    Args:
        development: The book's spells.
        waits: The fitted hazards.
        claims: The rows of the closed claims that can still reopen.

    Attributes:
        sizes: The number of claims in each group.
    """

    def __init__(self, development: Development, waits: Waits, claims: Ints) -> None:
        self._waits = waits
        waited = development.waited[claims]
        factors = waits.factors.place(claims, development.current.at(claims), waited)
        places = [factor.place for factor in factors]

        # A group's times since closing lie within a factor of four, so that one bound is fairly tight for them all.
        wait_band = np.log2(waited + 1).astype(int) // 2
        example, group = distinct([wait_band, *places])
        self._places = [place[example] for place in places]
        self._members = claims[np.argsort(group, kind="stable")]
        self.sizes = np.bincount(group)

        # The member that closed last has the most hazard left.
        least_waited = np.full(len(example), waits.reopen_within)
        np.minimum.at(least_waited, group, waited)
        edges = waits.edges[CLOSED]
        ticks_left = ticks_waited(edges, waits.reopen_within) - ticks_waited(edges, least_waited)
        cells = waits.draws.tables.shape[-1]
        self._ticks_left = ticks_left[:, :cells]

    def _bounds(self, timing: Draws) -> Floats:
        """Return the most integrated hazard that any member has left, as (draws, groups)."""
        possible = self._waits.possible[CLOSED, :, None]
        rates = timing.first_axis[:, CLOSED] * possible
        integral = rates @ self._ticks_left.T
        multipliers = timing.multipliers(CLOSED, self._places, len(self.sizes))
        return np.sum(integral * multipliers, axis=1)

    def expected_count(self) -> float:
        """Estimate the number of candidates in a draw, from above."""
        timing = self._waits.draws.pick(np.arange(_PILOT_DRAWS), _PILOT_DRAWS)
        return float(self._bounds(timing).mean(axis=0) @ self.sizes)

    def draw(self, rng: np.random.Generator, timing: Draws) -> Candidates:
        """Draw the claims whose exponential thresholds fall below their group's bound.

        A claim's threshold is the first point of a unit Poisson process. The simulator decides whether the
        claim's own hazard reaches it.

        Args:
            rng: The chunk's generator.
            timing: The parameters of each draw.

        Returns:
            The candidates, in order of their draws.
        """
        bound = np.minimum(self._bounds(timing), _LARGEST_BOUND)
        counts = rng.poisson(bound * self.sizes)
        cell_of_point = np.repeat(np.arange(counts.size), counts.ravel())
        draw, group = np.unravel_index(cell_of_point, counts.shape)
        group_start = np.cumsum(self.sizes) - self.sizes
        member = group_start[group] + rng.integers(self.sizes[group])
        threshold = rng.random(len(draw)) * bound[draw, group]

        # Keep the lowest point of each claim in each draw.
        order = np.argsort(threshold)
        draw_and_member = draw * len(self._members) + member
        _, lowest = np.unique(draw_and_member[order], return_index=True)
        kept = order[lowest]
        return Candidates(draw=draw[kept], claim=self._members[member[kept]], threshold=threshold[kept])
