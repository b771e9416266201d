"""Smooth functions as tables of cubic pieces, in place of special functions that are slow or missing."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from samplers.arrays import Numeric, Tensor
from samplers.distributions import checks


def take(values: Tensor, index: Tensor | int) -> Array:
    """Return ``values[..., index]``, for indices that are known to be within the last axis and not negative.

    Args:
        values: An array shaped (..., entries).
        index: Places on its last axis, of any shape. They are not checked.

    Returns:
        The entries, with the axes of ``index`` in place of the last axis.
    """
    return jnp.asarray(values).at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Cubic(NamedTuple):
    """Hermite pieces on an even grid, for one function or several. Beyond the grid each goes on in a straight line.

    Attributes:
        start: The first node.
        step: The distance between nodes.
        pieces: Each cell's coefficients, from the constant up, in a variable that runs from 0 to 1 across the cell.
            The first and last cell are the straight lines. Any middle axes count the functions.
    """

    start: Numeric
    step: Numeric
    pieces: Float[Tensor, "4 ... cells+2"]

    @classmethod
    def through(
        cls, start: Numeric, step: Numeric, values: Float[Tensor, "... nodes"], slopes: Float[Tensor, "... nodes"]
    ) -> "Cubic":
        """Build the pieces that match functions and their derivatives at the nodes.

        Args:
            start: The first node.
            step: The distance between nodes.
            values: The functions at the nodes. The table is NumPy's or JAX's, as these are.
            slopes: Their derivatives there.
        """
        checks.require("step", step, checks.POSITIVE)
        checks.require_shape("slopes", slopes, values.shape, "that of values")
        xp = values.__array_namespace__()
        per_cell = slopes * step
        rise = xp.diff(values)
        left = per_cell[..., :-1]
        right = per_cell[..., 1:]
        zero = 0 * values[..., :1]
        before = [values[..., :1] - per_cell[..., :1], per_cell[..., :1], zero, zero]
        inner = [values[..., :-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
        after = [values[..., -1:], per_cell[..., -1:], zero, zero]
        pieces = xp.concat([xp.stack(part) for part in (before, inner, after)], axis=-1)
        return cls(start, step, pieces)

    def _locate(self, x: Array, function: Tensor | int) -> tuple[list[Array], Array]:
        """The coefficients of each point's cell, and how far across that cell it lies."""
        checks.require_64_bits()
        checks.require("function", function, checks.index_below(math.prod(self.pieces.shape[1:-1])))
        cells = self.pieces.shape[-1]
        place = (x - self.start) * (1 / self.step) + 1
        cell = jnp.clip(jnp.floor(lax.stop_gradient(place)), 0, cells - 1)
        safe_cell = jnp.maximum(cell.astype(jnp.int32), 0)  # a NaN passes through the clip
        index = safe_cell + jnp.asarray(function, jnp.int32) * cells
        index, across = lax.optimization_barrier((index, place - cell))
        return [take(coefficient.ravel(), index) for coefficient in self.pieces], across

    def __call__(self, x: Array, function: Tensor | int = 0) -> Array:
        """Return the values at ``x``. ``function`` numbers the function to use, and broadcasts against ``x``."""
        (a, b, c, d), t = self._locate(x, function)
        return a + t * (b + t * (c + t * d))

    def slope(self, x: Array, function: Tensor | int = 0) -> Array:
        """Return the derivatives at ``x``.

        Args:
            x: Points of any shape. Beyond the grid, the slope is that at its nearer end.
            function: The number of the function to use, which broadcasts against ``x``.

        Returns:
            The slopes per unit of ``x``, in the shape to which the arguments broadcast.

        Raises:
            ValueError: If a ``function`` that is not traced is not in the table.
            RuntimeError: If JAX is not in 64-bit mode.
        """
        (_, b, c, d), t = self._locate(x, function)
        return (b + t * (2 * c + 3 * t * d)) * (1 / self.step)
