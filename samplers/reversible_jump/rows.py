"""The occupied cells of a product: observations that share every cell collapse into one row."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from samplers.arrays import Tensor
from samplers.distributions import checks
from samplers.programs import bucket

MAX_TILE = 128  # rows; each stratum is padded to a whole number of tiles
_FEW_TILES = 256  # up to this many, padding to a power of two costs less than compiling again
_LARGEST_CODE = 2**62  # a row's code must fit in a signed 64-bit integer
_CODE = checks.Rule("a whole number from 0", lambda x: x >= 0 if x.dtype.kind != "f" else (x >= 0) & (x % 1 == 0))


class Rows(NamedTuple):
    """Where each row lies. Rows come in tiles of one stratum each, and padding rows have no exposure.

    Attributes:
        stratum: Each tile's stratum.
        cell: For each factor but the first, ``stratum * cells`` plus the row's cell.
        level: For each category, ``stratum * levels`` plus the row's level.
    """

    stratum: Int[Tensor, "tiles"]
    cell: Int[Tensor, "factors-1 rows"]
    level: Int[Tensor, "categories rows"]

    @property
    def size(self) -> int:
        """The number of rows, with padding."""
        return int(self.cell.shape[1])

    @property
    def tile(self) -> int:
        """The number of rows in a tile."""
        return self.size // len(self.stratum)


def distinct(columns: Sequence[NDArray[np.integer]]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Group the rows of a table that are equal in every column.

    Args:
        columns: One or more columns of small whole numbers, none negative.

    Returns:
        The index of each group's first row, and each row's group. Groups are in lexicographic order.

    Raises:
        ValueError: If there is no column, their lengths differ, or a number is negative or not whole.
    """
    if not len(columns):
        raise ValueError("columns must hold at least one column.")
    for number, column in enumerate(columns):
        checks.require_shape(f"column {number}", column, (len(columns[0]),), "that of the first")
        checks.require(f"column {number}", column, _CODE, "Number the values from 0, with one for those missing.")
    code = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        radix = int(column.max(initial=0)) + 1
        if code.max(initial=0) >= _LARGEST_CODE // radix:
            _, code = np.unique(code, return_inverse=True)
        code = code * radix + column
    _, example, group = np.unique(code, return_index=True, return_inverse=True)
    return example, group


def _assign_rows(group_stratum: NDArray[np.intp], padding: NDArray[np.integer]) -> NDArray[np.intp]:
    """Each group's row, when each stratum's groups are followed by its ``padding`` rows."""
    groups = len(group_stratum)
    # Sums by cell run twice as fast when neighbouring rows lie in different cells, so shuffle them.
    shuffle = np.random.default_rng(0).random(groups)
    order = np.lexsort((shuffle, group_stratum))
    padding_before = np.cumsum(padding) - padding
    group_row = np.empty(groups, np.intp)
    group_row[order] = np.arange(groups) + padding_before[group_stratum[order]]
    return group_row


def collapse(
    stratum: NDArray[np.integer],
    cell: Sequence[NDArray[np.integer]],
    level: Sequence[NDArray[np.integer]],
    cells: int,
    levels: int,
) -> tuple[Rows, NDArray[np.intp]]:
    """Merge observations that share their stratum, all their cells and all their levels.

    Args:
        stratum: Each observation's stratum.
        cell: For each factor but the first, each observation's cell.
        level: For each category, each observation's level.
        cells: The number of cells in a factor's grid.
        levels: The number of levels that a category has room for.

    Returns:
        The rows, padded so that like sizes share a program, and each observation's row.

    Raises:
        ValueError: If the columns differ in length, or a cell or level is off its grid.
    """
    checks.require_count("cells", cells, least=1)
    checks.require_count("levels", levels, least=0)
    example, group = distinct([stratum, *cell, *level])
    for number, column in enumerate(cell):
        checks.require(f"cell[{number}]", column[example], checks.index_below(cells), "Pass a larger cells.")
    for number, column in enumerate(level):
        checks.require(f"level[{number}]", column[example], checks.index_below(levels), "Pass a larger levels.")
    group_stratum = stratum[example].astype(np.intp)
    counts = np.bincount(group_stratum, minlength=1)
    tile = min(MAX_TILE, bucket(int(counts.max()), 1, MAX_TILE))
    tiles = -(-counts // tile)  # rounded up
    tile_stratum = np.repeat(np.arange(len(counts)), tiles)
    spare_tiles = bucket(len(tile_stratum), 1, _FEW_TILES) - len(tile_stratum)
    tile_stratum = np.pad(tile_stratum, (0, spare_tiles))
    group_row = _assign_rows(group_stratum, padding=tiles * tile - counts)

    def flat_indices(columns: Sequence[NDArray[np.integer]], width: int) -> NDArray[np.int32]:
        stratum_start = np.repeat(tile_stratum * width, tile)
        indices = np.tile(stratum_start, (len(columns), 1))
        for index, column in zip(indices, columns, strict=True):
            index[group_row] += column[example]
        return indices.astype(np.int32)

    rows = Rows(tile_stratum.astype(np.int32), flat_indices(cell, cells), flat_indices(level, levels))
    return rows, group_row[group]


def look_up(table: Float[Array, "strata risks width"], index: Int[Tensor, "rows"]) -> Float[Array, "rows risks"]:
    """Return the table's entries for every risk, at indices of the form ``stratum * width + cell``.

    Args:
        table: The entries, shaped (strata, risks, width).
        index: Each row's index, which must be below ``strata * width`` and is not checked.

    Returns:
        The entries, shaped (rows, risks).
    """
    risks = table.shape[1]
    # Without the barrier, the compiler works out the table again for every row that looks it up.
    flat = jax.lax.optimization_barrier(jnp.swapaxes(table, 1, 2).reshape(-1, risks))
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sum_by(values: Float[Array, "n risks"], index: Int[Tensor, "n"], size: int) -> Float[Array, "size risks"]:
    """Add up the rows of ``values`` that have the same index. Every index must be from 0 to ``size - 1``.

    Args:
        values: The rows to add, shaped (n, risks).
        index: Each row's index, shaped (n,). It is not checked.
        size: The number of sums.

    Returns:
        The sums, shaped (size, risks), with zero for an index that no row has.
    """

    def scatter(values: Array, index: Array) -> Array:
        total = jnp.zeros((size, values.shape[1]))
        return total.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    # On CPU a batched scatter of several columns is four times slower than one scatter per chain.
    scatter_each = jax.custom_batching.sequential_vmap(scatter)
    return jax.lax.platform_dependent(values, index, cpu=scatter_each, default=scatter)


def sum_by_cell(
    values: Float[Array, "n risks"], index: Int[Tensor, "n"], strata: int, width: int
) -> Float[Array, "strata risks width"]:
    """Add rows into a table, at indices of the form ``stratum * width + cell``: the transpose of ``look_up``.

    Args:
        values: The rows to add, shaped (n, risks).
        index: Each row's index, shaped (n,). It is not checked.
        strata: The number of strata.
        width: The number of cells or levels in a stratum.

    Returns:
        The sums, shaped (strata, risks, width).
    """
    sums = sum_by(values, index, strata * width)
    return jnp.swapaxes(sums.reshape(strata, width, -1), 1, 2)
