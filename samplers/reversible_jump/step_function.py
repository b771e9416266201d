"""A step function on a grid, and the table of running sums that is all its likelihood needs."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


def take(values: Array, index: Array) -> Array:
    """``values[index]``, with an index that is out of range moved to the nearer end."""
    return values.at[index].get(mode="clip", wrap_negative_indices=False)


class StepFunction(NamedTuple):
    """Segment ``j`` spans cells ``edges[j]`` to ``edges[j + 1] - 1``. The size is fixed by padding."""

    n_jumps: Int[Array, ""]
    edges: Int[Array, "max_jumps+2"]  # 0, the jumps ascending, then the number of cells in every other slot
    log_level: Float[Array, "max_jumps+1"]  # unused slots are finite and span no cell

    @property
    def used(self) -> Bool[Array, "max_jumps+1"]:
        return jnp.arange(self.log_level.shape[-1]) <= self.n_jumps

    def log_at(self, cells: Int[Array, "points"]) -> Float[Array, "points"]:
        """Log levels at these cells. The last level continues beyond the grid."""
        segment = jnp.sum(self.edges[1:, None] <= cells, axis=0)
        return self.log_level[jnp.minimum(segment, self.n_jumps)]


def running_sum(values: Float[Array, "... cells"]) -> Float[Array, "... cells+1"]:
    """Sums along the last axis, from zero."""
    cells = values.shape[-1]
    if cells <= 64:  # one small operation, where a cumulative sum compiles to many
        return jnp.sum(jnp.where(jnp.arange(cells) < jnp.arange(cells + 1)[:, None], values[..., None, :], 0), -1)
    return jnp.cumulative_sum(values, axis=-1, include_initial=True)


class Table(NamedTuple):
    """Running sums of events and exposure, so that a move costs the same however much data there is."""

    events: Float[Array, "cells+1"]
    exposure: Float[Array, "cells+1"]

    @classmethod
    def of(cls, events: Float[Array, "cells"], exposure: Float[Array, "cells"]) -> "Table":
        return cls(running_sum(events), running_sum(exposure))

    def between(self, edges: Int[Array, "edges"]) -> tuple[Float[Array, "edges-1"], Float[Array, "edges-1"]]:
        """Events and exposure between consecutive edges."""
        events, exposure = (jnp.diff(take(sums, edges)) for sums in self)
        return events, jnp.maximum(exposure, 0.0)


def poisson_terms(log_level: Array, events: Array, exposure: Array) -> Array:
    """The log of ``prod h(events) * exp(-integral Z h)`` over stretches of constant level."""
    return events * log_level - exposure * jnp.exp(log_level)


def log_likelihood(function: StepFunction, table: Table) -> Float[Array, ""]:
    return jnp.sum(poisson_terms(function.log_level, *table.between(function.edges)))
