"""The occupied cells of a product: observations that share every cell collapse into one row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from samplers.programs import bucket

MAX_TILE = 128


class Rows(NamedTuple):
    """Rows in tiles of one stratum each. Padding rows have no exposure."""

    stratum: Any  # (tiles,)
    cell: Any  # (factors - 1, rows): stratum * cells + the row's cell in each factor but the first
    level: Any  # (categories, rows): stratum * levels + the row's level

    @property
    def size(self) -> int:
        return int(self.cell.shape[1])

    @property
    def tile(self) -> int:
        return self.size // len(self.stratum)


def distinct(columns: Sequence[NDArray[np.integer]]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """For columns of small whole numbers: one example of each distinct row, and each row's group."""
    key = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        radix = int(column.max(initial=0)) + 1
        if key.max(initial=0) >= 2**62 // radix:
            key = np.unique(key, return_inverse=True)[1]
        key = key * radix + column
    _, example, group = np.unique(key, return_index=True, return_inverse=True)
    return example, group


def collapse(
    stratum: NDArray[np.integer],
    cell: Sequence[NDArray[np.integer]],
    level: Sequence[NDArray[np.integer]],
    cells: int,
    levels: int,
) -> tuple[Rows, NDArray[np.intp]]:
    """The rows that these observations occupy, and the row of each."""
    example, group = distinct([stratum, *cell, *level])
    group_stratum = stratum[example].astype(np.intp)
    counts = np.bincount(group_stratum, minlength=1)
    tile = min(MAX_TILE, bucket(int(counts.max()), 1, MAX_TILE))
    tiles = -(-counts // tile)
    tile_stratum = np.repeat(np.arange(len(counts)), tiles)
    tile_stratum = np.pad(tile_stratum, (0, bucket(len(tile_stratum), 1, 256) - len(tile_stratum)))
    # Sums by cell run twice as fast when neighbouring rows lie in different cells, so shuffle them.
    order = np.lexsort((np.random.default_rng(0).random(len(example)), group_stratum))
    padding_before = np.cumsum(tiles * tile - counts) - (tiles * tile - counts)
    group_row = np.empty(len(example), np.intp)
    group_row[order] = np.arange(len(example)) + padding_before[group_stratum[order]]

    def indices(columns: Sequence[NDArray[np.integer]], width: int) -> NDArray[np.int32]:
        index = np.tile(np.repeat(tile_stratum * width, tile), (len(columns), 1))
        for target, column in zip(index, columns, strict=True):
            target[group_row] += column[example]
        return index.astype(np.int32)

    return Rows(tile_stratum.astype(np.int32), indices(cell, cells), indices(level, levels)), group_row[group]


def look_up(table: Float[Array, "strata risks width"], index: Int[Array, "rows"]) -> Float[Array, "rows risks"]:
    # Without the barrier, the compiler works out the table again for every row that looks it up.
    flat = jax.lax.optimization_barrier(jnp.swapaxes(table, 1, 2).reshape(-1, table.shape[1]))
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sum_by(values: Float[Array, "n risks"], index: Int[Array, "n"], size: int) -> Float[Array, "size risks"]:
    def scatter(values: Array, index: Array) -> Array:
        total = jnp.zeros((size, values.shape[1]))
        return total.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    # On CPU a batched scatter of several columns is four times slower than one scatter per chain.
    scatter_each = jax.custom_batching.sequential_vmap(scatter)
    return jax.lax.platform_dependent(values, index, cpu=scatter_each, default=scatter)


def sum_by_cell(
    values: Float[Array, "n risks"], index: Int[Array, "n"], strata: int, width: int
) -> Float[Array, "strata risks width"]:
    return jnp.swapaxes(sum_by(values, index, strata * width).reshape(strata, width, -1), 1, 2)
