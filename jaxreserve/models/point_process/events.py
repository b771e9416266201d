"""One event for each of many claims at once: Haastrup and Arjas (1996), section 4.3.2."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxreserve.models.point_process.history import AXES, History
from jaxreserve.models.shared.components import Components
from jaxreserve.models.shared.grids import FACTOR_CELLS, Floats
from jaxreserve.models.shared.posterior import Draws

_NEVER = 1e200  # the integrated hazard at padding cells


class Hazards(NamedTuple):
    """A product of step functions, laid out for look-up. A line is ``draw * strata + stratum``."""

    integral: Any  # (lines * cells, risks) up to each cell's start
    cell: Any  # (lines * cells, 2 * risks + 1) that integral, the rate, and the cell's start
    log_factors: tuple[Any, ...]  # each (groups * width, columns)


def hazards(components: Components, draws: Draws, zones: int = 1) -> Hazards:
    """With zones, a group is ``draw * kinds + kind`` and a column is a zone; else they are lines and risks."""
    rate = np.moveaxis(draws.first_axis * components.data.possible[..., None], 2, 3)
    width = rate.shape[2]
    edges = np.array([np.pad(s.edges, (0, width - len(s.edges)), "edge") for s in components.strata])
    steps = rate * np.diff(edges, append=edges[:, -1:])[..., None]
    integral = np.cumsum(steps, axis=2) - steps
    integral[:, np.arange(width) >= components.cells[0][:, None]] = _NEVER
    cell = np.concatenate([integral, rate, np.broadcast_to(edges[..., None], (*rate.shape[:3], 1))], axis=-1)
    tables = [*np.moveaxis(draws.tables[:, 1:, ..., :FACTOR_CELLS], 1, 0), *np.moveaxis(draws.effects, 1, 0)]
    columns = zones * rate.shape[-1]
    log_factors = tuple(np.swapaxes(t.reshape(-1, columns, t.shape[-1]), 1, 2).reshape(-1, columns) for t in tables)
    return Hazards(integral.reshape(-1, rate.shape[-1]), cell.reshape(-1, cell.shape[-1]), log_factors)


def padded_cuts(cuts: dict[str, Floats]) -> dict[str, Floats]:
    return {n: np.pad(c, (0, len(AXES[n].shares) - len(c)), constant_values=np.inf) for n, c in cuts.items()}


def pick(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def columns(table: Array) -> list[Array]:
    """Short axes are unrolled, so that every operation runs along the lanes."""
    return [table[:, column] for column in range(table.shape[1])]


def _dot(left: list[Array], right: list[Array]) -> Array:
    return sum((a * b for a, b in zip(left[1:], right[1:], strict=True)), left[0] * right[0])


def bands(names: tuple[str, ...], cuts: dict[str, Array], history: History, wait: Any) -> list[Array]:
    places = []
    for name in names:
        value = AXES[name].value(history, wait)
        places.append(sum(((value >= cut).astype(jnp.int32) for cut in cuts[name]), jnp.int32(0)))
    return places


def scales(model: Hazards, group: Array, groups: int, places: list[Array], count: int) -> list[Array]:
    """The product of the factors, for each of ``count`` columns."""
    if not places:
        return [jnp.ones(())] * count
    terms = [pick(t, group * (len(t) // groups) + place) for t, place in zip(model.log_factors, places, strict=True)]
    return columns(jnp.exp(sum(terms[1:], terms[0])))


def _cell(model: Hazards, index: Array, scale: list[Array]) -> tuple[Array, list[Array], Array]:
    """The scaled integral up to a cell, each risk's rate in it, and its start."""
    values, risks = columns(pick(model.cell, index)), len(scale)
    return (_dot(scale, values[:risks]), [s * r for s, r in zip(scale, values[risks:-1], strict=True)], values[-1])


def integral_to(model: Hazards, index: Array, scale: list[Array], point: Array) -> Array:
    """The integrated hazard at a point that lies in the cell ``index``."""
    before, rates, start = _cell(model, index, scale)
    return before + sum(rates) * jnp.maximum(point - start, 0.0)


def invert(
    model: Hazards, first: Int[Array, "lanes"], cells: int, scale: list[Array], target: Float[Array, "lanes"]
) -> tuple[Array, list[Array]]:
    """Where the integrated hazard of the line that begins at ``first`` reaches ``target``, and the rates there."""
    index, remaining = first, cells
    while remaining > 1:
        probe = index + remaining // 2
        index = jnp.where(_dot(scale, columns(pick(model.integral, probe))) <= target, probe, index)
        remaining -= remaining // 2
    before, rates, start = _cell(model, index, scale)
    return start + (target - before) / jnp.maximum(sum(rates), 1e-300), rates


def choose(uniform: Array, weights: list[Array]) -> Array:
    threshold, running, choice = uniform * sum(weights), jnp.zeros(()), jnp.zeros(uniform.shape, jnp.int32)
    for weight in weights[:-1]:
        running = running + weight
        choice += running <= threshold
    return choice


def select(index: Array, options: list[Array]) -> Array:
    chosen = options[0]
    for number, option in enumerate(options[1:], 1):
        chosen = jnp.where(index == number, option, chosen)
    return chosen
