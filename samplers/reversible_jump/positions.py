"""Priors on the number and positions of jumps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy.special import betaln, gammaln

from samplers.arrays import Tensor
from samplers.distributions import checks
from samplers.reversible_jump.step_function import take


class _Terms(NamedTuple):
    """The fields of ``Positions``."""

    log_count: Float[Tensor, "max_jumps+1"]
    log_edge: Any = None  # (cells + 1,); callers pad it on the host, knowing which priors have one
    log_length: Float[Tensor, "cells+1"] | None = None


@checks.checked
class Positions(_Terms):
    """A prior on jumps whose log is a term in their number, plus one per jump, plus one per segment.

    Build it with ``independent_jumps``, ``learned_jumps`` or ``spaced_jumps``, or from tables of your own. It need
    not be normalised. A term of minus infinity forbids that number, edge or length.

    Attributes:
        log_count: The term for one arrangement of each number of jumps, from none to ``max_jumps``.
        log_edge: The term for a jump at each edge, or None if all edges are alike. Edge ``i`` lies before cell ``i``.
        log_length: The term for a segment of each number of cells, or None if all lengths are alike.
    """

    # The grid of a prior that has no table to tell it by. It is no field, so that priors on unlike grids still stack.
    _cells: int | None = None

    def check(self) -> None:
        """Check those of the tables that are not traced.

        Raises:
            TypeError: If a table is not made of real numbers.
            ValueError: If a term is NaN or plus infinity, or every number of jumps is forbidden.
        """
        for name, terms in zip(self._fields, self, strict=True):
            if terms is not None:
                checks.require(name, terms, checks.LOG_TERM)
        if checks.is_known(self.log_count) and np.all(np.asarray(self.log_count) == -np.inf):
            raise ValueError("log_count forbids every number of jumps. At least one term must be finite.")

    def grid_sizes(self) -> set[int]:
        """Return the numbers of cells that the prior is known to be made for. There is at most one in a sound prior.

        Returns:
            The sizes that ``log_edge`` and ``log_length`` imply, and any that ``learned_jumps`` noted. The set is empty
            if nothing tells the grid.
        """
        tables = [table for table in (self.log_edge, self.log_length) if table is not None]
        sizes = {np.shape(table)[-1] - 1 for table in tables if np.ndim(table)}
        return sizes if self._cells is None else sizes | {self._cells}

    def check_room(self, slots: int) -> None:
        """Check that the prior and a step function have room for the same number of jumps.

        Args:
            slots: The length of the function's ``log_level``, which is its ``max_jumps`` plus one.

        Raises:
            ValueError: If ``log_count`` has another number of terms.
        """
        terms = np.shape(self.log_count)[-1]
        if terms != slots:
            raise ValueError(
                f"The step function has max_jumps={slots - 1}, but its positions have max_jumps={terms - 1}. "
                "Make both with the same."
            )

    def log_split(self, left: Array, middle: Array, right: Array) -> Array:
        """Return what a jump that splits a segment adds to the log prior, apart from the term in the count.

        Args:
            left: The edge at which the segment begins.
            middle: The edge of the jump.
            right: The edge at which the segment ends.
        """
        total = jnp.zeros(()) if self.log_edge is None else take(self.log_edge, middle)
        if self.log_length is not None:
            total += take(self.log_length, middle - left) + take(self.log_length, right - middle)
            total -= take(self.log_length, right - left)
        return total


def check_grid(cells: int, max_jumps: int) -> None:
    """Check the size of a grid, and the room for jumps on it.

    Args:
        cells: The number of cells in the grid.
        max_jumps: The most jumps that a step function has room for.

    Raises:
        TypeError: If either is not a whole number.
        ValueError: If ``cells`` is below 1, or ``max_jumps`` is negative.
    """
    checks.require_count("cells", cells, least=1)
    checks.require_count("max_jumps", max_jumps, least=0)


def independent_jumps(probability: ArrayLike, cells: int, max_jumps: int) -> Positions:
    """Make the prior under which each inner edge has a jump independently of the others.

    This is the Poisson process of jump times of Haastrup and Arjas (1996), section 3.2, on a grid.

    Args:
        probability: The chance of a jump: one number, or one for each of the ``cells - 1`` inner edges.
        cells: The number of cells in the grid.
        max_jumps: The most jumps that the step function has room for. The prior is truncated there.

    Returns:
        The prior, for ``Counts.positions``.

    Raises:
        ValueError: If a probability is negative, NaN, or 1 or more, or there is not one for each inner edge.
    """
    check_grid(cells, max_jumps)
    checks.require(
        "a jump probability", probability, checks.Rule("at least 0 and below 1", lambda x: (x >= 0) & (x < 1))
    )
    if np.size(probability) != 1:
        checks.require_shape("probability", probability, (cells - 1,), "one for each edge between two cells")
    chance = np.broadcast_to(np.asarray(probability, float), cells - 1)
    with np.errstate(divide="ignore"):
        log_odds = np.log(chance) - np.log1p(-chance)
    return Positions(log_count=np.zeros(max_jumps + 1), log_edge=np.pad(log_odds, 1))


def learned_jumps(cells: int, max_jumps: int, a: float = 1.0, b: float = 2.0) -> Positions:
    """Make the prior of independent jumps whose common probability is Beta(a, b), integrated out exactly.

    Given ``k`` jumps, the probability is Beta(a + k, b + cells - 1 - k).

    Args:
        cells: The number of cells in the grid.
        max_jumps: The most jumps that the step function has room for. The prior is truncated there.
        a: The beta's first shape, which acts as a count of edges with a jump.
        b: Its second shape, which acts as a count of edges without one.

    Returns:
        The prior, for ``Counts.positions``.

    Raises:
        ValueError: If ``a`` or ``b`` is not positive, ``cells`` is below 1 or ``max_jumps`` is negative.
    """
    check_grid(cells, max_jumps)
    checks.require("a", a, checks.POSITIVE)
    checks.require("b", b, checks.POSITIVE)
    count = np.arange(max_jumps + 1)
    free_edges = np.maximum(cells - 1 - count, 0)
    log_count = betaln(a + count, b + free_edges)
    positions = Positions(log_count=np.where(count < cells, log_count, -np.inf))
    positions._cells = int(cells)
    return positions


def spaced_jumps(mean_count: float, cells: int, max_jumps: int) -> Positions:
    """Make the prior of Green (1995), which discourages short segments.

    The number ``k`` of jumps is Poisson. They lie at the even order statistics of ``2k + 1`` distinct inner edges, so
    every segment has at least two cells.

    Args:
        mean_count: The Poisson mean of the number of jumps, before truncation.
        cells: The number of cells in the grid.
        max_jumps: The most jumps that the step function has room for. The prior is truncated there.

    Returns:
        The prior, for ``Counts.positions``.

    Raises:
        ValueError: If ``mean_count`` is not positive, ``cells`` is below 2 or ``max_jumps`` is negative.
    """
    check_grid(cells, max_jumps)
    checks.require_count("cells", cells, least=2)
    checks.require("mean_count", mean_count, checks.POSITIVE)
    count = np.arange(max_jumps + 1)
    unchosen = cells - 2 * count - 2
    log_choices = gammaln(cells) - gammaln(2 * count + 2) - gammaln(np.maximum(unchosen, 0) + 1)
    log_poisson = count * np.log(mean_count) - gammaln(count + 1)
    log_count = np.where(unchosen >= 0, log_poisson - log_choices, -np.inf)

    # An odd order statistic may lie at any edge strictly inside its segment.
    inner_edges = np.maximum(np.arange(cells + 1) - 1, 0)
    with np.errstate(divide="ignore"):
        log_length = np.log(inner_edges)
    return Positions(log_count=log_count, log_length=log_length)
