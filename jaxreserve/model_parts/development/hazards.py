"""Piecewise-constant hazards laid out for look-up, and their inversion for many claims at once.

Short axes are unrolled into lists of arrays, so that every operation runs along the claims.
"""

from collections.abc import Iterable
from itertools import accumulate
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.intensities.grids import FACTOR_CELLS
from jaxreserve.model_parts.intensities.posterior import Draws

_NEVER = 1e200  # the integrated hazard at padding cells


class Hazards(NamedTuple):
    """A line is ``draw * strata + stratum``."""

    integral: Any  # (lines, cells, risks) up to each cell's start
    cell: Any  # (lines, cells, 2 * risks + 1) that integral, the rate, and the cell's start
    log_factors: tuple[Any, ...]  # each (groups, width, columns)


def lay_out(edges: list[Floats], draws: Draws, possible: NDArray[np.bool_] | None = None, zones: int = 1) -> Hazards:
    """With zones, a group is that many lines and a column is a zone; without, they are a line and a risk."""
    rate = np.moveaxis(draws.first_axis * (1 if possible is None else possible[..., None]), 2, 3)
    width, risks = rate.shape[2:]
    starts = np.array([np.pad(own, (0, width - len(own)), "edge") for own in edges])
    steps = rate * np.diff(starts, append=starts[:, -1:])[..., None]
    integral = np.cumsum(steps, axis=2) - steps
    integral[:, np.arange(width) >= np.array([[len(own)] for own in edges])] = _NEVER
    cell = np.concatenate([integral, rate, np.broadcast_to(starts[..., None], (*rate.shape[:3], 1))], axis=-1)
    tables = [*np.moveaxis(draws.tables[:, 1:, ..., :FACTOR_CELLS], 1, 0), *np.moveaxis(draws.effects, 1, 0)]
    log_factors = tuple(np.swapaxes(t.reshape(-1, zones * risks, t.shape[-1]), 1, 2).copy() for t in tables)
    return Hazards(integral.reshape(-1, width, risks), cell.reshape(-1, width, cell.shape[-1]), log_factors)


def pick(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def entry(table: Array, first: Array, second: Array) -> Array:
    """``table[first, second]``, by a single index."""
    # Without the barrier, the index is worked out again for every column.
    return pick(table.reshape(-1, table.shape[-1]), lax.optimization_barrier(first * table.shape[1] + second))


def columns(table: Array) -> list[Array]:
    return [table[:, column] for column in range(table.shape[1])]


def _dot(left: list[Array], right: list[Array]) -> Array:
    return sum((a * b for a, b in zip(left[1:], right[1:], strict=True)), left[0] * right[0])


def band(value: Array, cuts: Iterable[Array]) -> Array:
    """How many of the cuts the value has reached."""
    return sum(((value >= cut).astype(jnp.int32) for cut in cuts), jnp.zeros(value.shape, jnp.int32))


def scales(model: Hazards, group: Array, places: list[Array], count: int) -> list[Array]:
    """The product of the factors, for each of ``count`` columns."""
    if not places:
        return [jnp.ones(())] * count
    terms = [entry(table, group, place) for table, place in zip(model.log_factors, places, strict=True)]
    return columns(jnp.exp(sum(terms[1:], terms[0])))


def _cell(model: Hazards, line: Array, cell: Array, scale: list[Array]) -> tuple[Array, list[Array], Array]:
    """The scaled integral up to a cell, each risk's rate in it, and its start."""
    values, risks = columns(entry(model.cell, line, cell)), len(scale)
    return _dot(scale, values[:risks]), [s * r for s, r in zip(scale, values[risks:-1], strict=True)], values[-1]


def integral_to(model: Hazards, line: Array, cell: Array, scale: list[Array], point: Array) -> Array:
    """The integrated hazard at a point that lies in this cell."""
    before, rates, start = _cell(model, line, cell, scale)
    return before + sum(rates) * jnp.maximum(point - start, 0.0)


def invert(model: Hazards, line: Array, scale: list[Array], target: Array) -> tuple[Array, list[Array]]:
    """Where the integrated hazard reaches ``target``, and the rates there."""
    cell, remaining = jnp.zeros_like(line), model.cell.shape[1]
    while remaining > 1:
        probe = cell + remaining // 2
        cell = jnp.where(_dot(scale, columns(entry(model.integral, line, probe))) <= target, probe, cell)
        remaining -= remaining // 2
    before, rates, start = _cell(model, line, cell, scale)
    return start + (target - before) / jnp.maximum(sum(rates), 1e-300), rates


def choose(uniform: Array, weights: list[Array]) -> Array:
    return band(uniform * sum(weights), accumulate(weights[:-1]))


def select(index: Array, options: list[Array]) -> Array:
    chosen = options[0]
    for number, option in enumerate(options[1:], 1):
        chosen = jnp.where(index == number, option, chosen)
    return chosen
