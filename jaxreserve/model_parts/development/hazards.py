"""Piecewise-constant hazards laid out for look-up, and their inversion for many claims at once.

Short axes are unrolled into lists of arrays, so that every operation runs along the claims.
"""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Real, Shaped

from jaxreserve.arrays import Bools, Floats, Tensor
from jaxreserve.model_parts.intensities.grids import FACTOR_CELLS
from jaxreserve.model_parts.intensities.posterior import Draws

_NEVER = 1e200  # the integrated hazard at padding cells, which no target reaches
_LEAST_RATE = 1e-300  # stands in for a hazard of zero in a division


class Hazards(NamedTuple):
    """Competing hazards for some draws of the parameters. A line is ``draw * strata + stratum``.

    Attributes:
        integral: Each risk's integrated hazard, up to the start of each cell.
        cell: Side by side, so that one look-up gets them all: those integrals, each risk's rate, and the cell's start.
        log_factors: For each factor, its log level in each of its bands or categories. See ``lay_out`` for the groups
            and the columns.
    """

    integral: Float[Tensor, "lines cells risks"]
    cell: Float[Tensor, "lines cells 2*risks+1"]
    log_factors: tuple[Float[Tensor, "groups levels columns"], ...]


class _Cell(NamedTuple):
    """One cell of each claim's hazards, multiplied by the claim's factors."""

    integral: Float[Array, "n"]  # over all risks, up to the start
    rates: list[Float[Array, "n"]]  # by risk
    start: Float[Array, "n"]


def lay_out(edges: list[Floats], draws: Draws, possible: Bools | None = None, zones: int = 1) -> Hazards:
    """Arrange draws of a product of step functions for look-up.

    Args:
        edges: For each stratum, where its cells begin. The last cell has no end.
        draws: Picked draws, whose arrays lead with one axis of draws.
        possible: (strata, risks). A risk that is not possible gets a hazard of zero.
        zones: The number of consecutive strata that are pieces of one axis. With zones, a group of the factors is that
            many lines and a column is a zone. Without, a group is a line and a column is a risk.

    Returns:
        The tables, as NumPy arrays.
    """
    rate = draws.first_axis
    if possible is not None:
        rate = rate * possible[..., None]
    rate = np.moveaxis(rate, 2, 3)  # (draws, strata, cells, risks)
    cells, risks = rate.shape[2:]

    starts = np.array([np.pad(stratum, (0, cells - len(stratum)), "edge") for stratum in edges])
    widths = np.diff(starts, append=starts[:, -1:])
    within_cell = rate * widths[..., None]
    integral = np.cumsum(within_cell, axis=2) - within_cell
    cells_used = np.array([len(stratum) for stratum in edges])
    is_padding = np.arange(cells) >= cells_used[:, None]
    integral[:, is_padding] = _NEVER

    start_column = np.broadcast_to(starts[..., None], (*rate.shape[:3], 1))
    cell = np.concatenate([integral, rate, start_column], axis=-1)
    return Hazards(
        integral=integral.reshape(-1, cells, risks),
        cell=cell.reshape(-1, cells, cell.shape[-1]),
        log_factors=_log_factors(draws, zones * risks),
    )


def _log_factors(draws: Draws, column_count: int) -> tuple[Floats, ...]:
    """Give each ordered factor, and then each category, a table (groups, levels, columns)."""
    ordered = np.moveaxis(np.asarray(draws.tables)[:, 1:, ..., :FACTOR_CELLS], 1, 0)
    categories = np.moveaxis(np.asarray(draws.effects), 1, 0)
    tables = []
    for table in [*ordered, *categories]:
        by_group = table.reshape(-1, column_count, table.shape[-1])
        tables.append(np.swapaxes(by_group, 1, 2).copy())
    return tuple(tables)


def pick(table: Shaped[Tensor, "rows ..."], index: Int[Tensor, "n"]) -> Shaped[Array, "n ..."]:
    """Look up ``table[index]``, without the cost of checking. Every index must lie within the table."""
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def entry(
    table: Shaped[Tensor, "first second columns"], first: Int[Array, "n"], second: Int[Array, "n"]
) -> Shaped[Array, "n columns"]:
    """Look up ``table[first, second]`` by a single index. Both must lie within the table."""
    rows = table.reshape(-1, table.shape[-1])
    # Without the barrier, the index is worked out again for every column.
    row = lax.optimization_barrier(first * table.shape[1] + second)
    return pick(rows, row)


def columns(table: Shaped[Array, "n columns"]) -> list[Shaped[Array, "n"]]:
    """Unroll a table into a list of its columns."""
    return [table[:, column] for column in range(table.shape[1])]


def _dot(left: list[Float[Array, "#n"]], right: list[Float[Array, "n"]]) -> Float[Array, "n"]:
    """Sum the products of two unrolled axes."""
    first, *rest = (weight * value for weight, value in zip(left, right, strict=True))
    return sum(rest, first)


def band(value: Real[Tensor, "n"], cuts: Iterable[Real[Tensor, "..."]]) -> Int[Array, "n"]:
    """Count how many of the cuts each value has reached. A cut is one number, or one for each value."""
    reached = jnp.zeros(value.shape, jnp.int32)
    for cut in cuts:
        reached += (value >= cut).astype(jnp.int32)
    return reached


def scales(
    model: Hazards, group: Int[Array, "n"], places: list[Int[Array, "n"]], count: int
) -> list[Float[Array, "#n"]]:
    """Multiply each claim's factors together.

    Args:
        model: The hazards.
        group: Each claim's group of the factors' tables.
        places: For each factor, each claim's band or category.
        count: The number of columns: risks, or zones.

    Returns:
        The product for each column. Without factors, it is a single 1.
    """
    if not places:
        return [jnp.ones(())] * count
    first, *rest = (entry(table, group, place) for table, place in zip(model.log_factors, places, strict=True))
    return columns(jnp.exp(sum(rest, first)))


def _scaled_cell(
    model: Hazards, line: Int[Array, "n"], cell: Int[Array, "n"], scale: list[Float[Array, "#n"]]
) -> _Cell:
    """Look up one cell for each claim, and apply the claim's factors."""
    *by_risk, start = columns(entry(model.cell, line, cell))
    risks = len(scale)
    integral = _dot(scale, by_risk[:risks])
    rates = [factor * rate for factor, rate in zip(scale, by_risk[risks:], strict=True)]
    return _Cell(integral, rates, start)


def integral_to(
    model: Hazards,
    line: Int[Array, "n"],
    cell: Int[Array, "n"],
    scale: list[Float[Array, "#n"]],
    point: Real[Array, "n"],
) -> Float[Array, "n"]:
    """Integrate the hazard of all risks together, up to a point.

    Args:
        model: The hazards.
        line: Each claim's draw and stratum.
        cell: The cell in which its point lies.
        scale: The product of its factors, by risk.
        point: Where the integral ends.

    Returns:
        The integrated hazard.
    """
    scaled = _scaled_cell(model, line, cell, scale)
    into_cell = jnp.maximum(point - scaled.start, 0.0)
    return scaled.integral + sum(scaled.rates) * into_cell


def invert(
    model: Hazards, line: Int[Array, "n"], scale: list[Float[Array, "#n"]], target: Float[Array, "n"]
) -> tuple[Float[Array, "n"], list[Float[Array, "n"]]]:
    """Find where the integrated hazard of all risks together reaches a target.

    Args:
        model: The hazards.
        line: Each claim's draw and stratum.
        scale: The product of its factors, by risk.
        target: The integral to reach. A standard exponential number gives a draw of the event's place.

    Returns:
        The point, and each risk's rate there.
    """
    # A bisection for the last cell that starts at or below the target, unrolled as the program is traced.
    cell = jnp.zeros_like(line)
    remaining = model.cell.shape[1]
    while remaining > 1:
        probe = cell + remaining // 2
        integral = _dot(scale, columns(entry(model.integral, line, probe)))
        cell = jnp.where(integral <= target, probe, cell)
        remaining -= remaining // 2

    scaled = _scaled_cell(model, line, cell, scale)
    total_rate = jnp.maximum(sum(scaled.rates), _LEAST_RATE)
    point = scaled.start + (target - scaled.integral) / total_rate
    return point, scaled.rates


def choose(uniform: Float[Array, "n"], weights: list[Float[Array, "n"]]) -> Int[Array, "n"]:
    """Draw an index into the weights for each claim, with chances in proportion to them."""
    return band(uniform * sum(weights), accumulate(weights[:-1]))


def select(index: Int[Array, "n"], options: Shaped[Array, "options ..."] | Sequence[Array]) -> Shaped[Array, "..."]:
    """Give each claim its value from the option that its index names."""
    selected = options[0]
    for number in range(1, len(options)):
        selected = jnp.where(index == number, options[number], selected)
    return selected
