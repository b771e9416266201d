"""A step function on a grid, and the table of running sums that is all its likelihood needs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from samplers.arrays import Numeric, Tensor
from samplers.distributions import checks

# Cells. Up to this many, a masked sum is one small operation, where a cumulative sum compiles to many.
_SHORT_GRID = 64


def take(values: Tensor, index: Tensor) -> Array:
    """Return ``values[index]``, with an index that is out of range moved to the nearer end.

    Args:
        values: An array to look up along its first axis.
        index: Integers of any shape. A negative one gives the first entry, and does not count from the end.

    Returns:
        The entries, with the axes of ``index`` in place of the first axis.
    """
    return jnp.asarray(values).at[index].get(mode="clip", wrap_negative_indices=False)


class StepFunction(NamedTuple):
    """A positive function that is constant between jumps, padded to a fixed size.

    Segment ``j`` spans the cells from ``edges[j]`` to ``edges[j + 1] - 1``.

    Attributes:
        n_jumps: The number of jumps, which is one less than the number of segments.
        edges: Zero, the jumps in ascending order, and then the number of cells in every remaining slot.
        log_level: The log of the function on each segment. Unused slots are finite and span no cell.
    """

    n_jumps: Int[Array, ""]
    edges: Int[Array, "max_jumps+2"]
    log_level: Float[Array, "max_jumps+1"]

    def check(self) -> None:
        """Raise a ValueError unless the edges and levels make step functions, with any leading axes."""
        slots = np.shape(self.log_level)[-1]
        leading = np.shape(self.n_jumps)
        checks.require_shape("edges", self.edges, (*leading, slots + 1), "one more than there are levels")
        checks.require("log_level", self.log_level, checks.FINITE)
        checks.require("n_jumps", self.n_jumps, checks.index_below(slots))
        if checks.is_known(self):
            used = np.arange(slots) <= np.asarray(self.n_jumps)[..., None]
            edges = np.asarray(self.edges)
            if edges[..., 0].any() or (np.sign(np.diff(edges)) != used).any():
                raise ValueError("edges must rise from 0 through the jumps, and then stay level. Use step_function.")

    @property
    def used(self) -> Bool[Array, "max_jumps+1"]:
        """Whether each slot of ``log_level`` is a segment, and not padding."""
        return jnp.arange(self.log_level.shape[-1]) <= self.n_jumps

    def log_at(self, cells: Int[Array, "points"]) -> Float[Array, "points"]:
        """Return the log levels at these cells. The last level continues beyond the grid."""
        if self.edges.ndim != 1:
            raise ValueError("log_at reads one function. For draws or chains, use read_changes, or map with vmap.")
        segment = jnp.sum(self.edges[1:, None] <= cells, axis=0)
        return self.log_level[jnp.minimum(segment, self.n_jumps)]


def running_sum(values: Float[Tensor, "... cells"]) -> Float[Array, "... cells+1"]:
    """Return the cumulative sums along the last axis, beginning with zero.

    Args:
        values: An array shaped (..., cells).

    Returns:
        An array shaped (..., cells + 1), whose entry ``i`` is the sum of the cells before edge ``i``.
    """
    cells = values.shape[-1]
    if cells > _SHORT_GRID:
        return jnp.cumulative_sum(values, axis=-1, include_initial=True)
    before_edge = jnp.arange(cells) < jnp.arange(cells + 1)[:, None]
    return jnp.sum(jnp.where(before_edge, values[..., None, :], 0), axis=-1)


class Table(NamedTuple):
    """Running sums of the data, so that a move costs the same however much data there is.

    Attributes:
        events: The number of events before each edge.
        exposure: The exposure before each edge.
    """

    events: Float[Array, "cells+1"]
    exposure: Float[Array, "cells+1"]

    @classmethod
    def of(cls, events: Float[Tensor, "cells"], exposure: Float[Tensor, "cells"]) -> "Table":
        """Build the table from each cell's events and exposure.

        Args:
            events: The events in each cell, shaped (cells,).
            exposure: The exposure in each cell, likewise.

        Returns:
            The running sums of both, each shaped (cells + 1,).
        """
        return cls(running_sum(events), running_sum(exposure))

    def between(self, edges: Int[Array, "edges"]) -> tuple[Float[Array, "edges-1"], Float[Array, "edges-1"]]:
        """Return the events and the exposure between consecutive edges.

        Args:
            edges: A vector of edges that do not fall. One that is off the grid counts as the nearer end.

        Returns:
            Two vectors, each one shorter than ``edges``. The exposure is never negative.
        """
        events = jnp.diff(take(self.events, edges))
        exposure = jnp.diff(take(self.exposure, edges))
        return events, jnp.maximum(exposure, 0.0)  # rounding can leave a difference below zero


def poisson_terms(log_level: Array, events: Numeric, exposure: Numeric) -> Array:
    """Return the log likelihood of each stretch of constant level: ``level ** events * exp(-exposure * level)``.

    Args:
        log_level: The log of each stretch's intensity.
        events: Its number of events.
        exposure: Its exposure.

    Returns:
        ``events * log_level - exposure * exp(log_level)``, in the shape to which the arguments broadcast.
    """
    return log_level * events - jnp.exp(log_level) * exposure


def log_likelihood(function: StepFunction, table: Table) -> Float[Array, ""]:
    """Return the Poisson process's log likelihood of the tabulated data, with ``function`` as its intensity.

    Args:
        function: One chain's step function.
        table: The running sums of events and exposure, on the function's grid.

    Returns:
        A scalar, without the terms that depend on the data alone.
    """
    events, exposure = table.between(function.edges)
    return jnp.sum(poisson_terms(function.log_level, events, exposure))
