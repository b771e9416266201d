"""Smooth functions as tables of cubic pieces, in place of special functions that are slow or missing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def take(values: Any, index: Array) -> Array:
    """Along the last axis, for indices that are known to be within it."""
    return jnp.asarray(values).at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Cubic(NamedTuple):
    """Hermite pieces on an even grid, for one function or several. Beyond the grid each goes on in a straight line."""

    start: Any
    step: Any
    pieces: Any  # (4, ..., cells + 2) coefficients, from the constant up; the first and last cell are the lines

    @classmethod
    def through(cls, start: Any, step: Any, values: Any, slopes: Any) -> "Cubic":
        """From NumPy or JAX arrays of the functions and their derivatives, with the nodes on the last axis."""
        xp, slopes = values.__array_namespace__(), slopes * step
        rise, left, right, zero = xp.diff(values), slopes[..., :-1], slopes[..., 1:], 0 * values[..., :1]
        before = [values[..., :1] - slopes[..., :1], slopes[..., :1], zero, zero]
        inner = [values[..., :-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
        after = [values[..., -1:], slopes[..., -1:], zero, zero]
        return cls(start, step, xp.concat([xp.stack(part) for part in (before, inner, after)], axis=-1))

    def _locate(self, x: Array, function: Any) -> tuple[list[Array], Array]:
        place, cells = (x - self.start) * (1 / self.step) + 1, self.pieces.shape[-1]
        cell = jnp.clip(jnp.floor(lax.stop_gradient(place)), 0, cells - 1)
        index = jnp.maximum(cell.astype(jnp.int32), 0) + jnp.asarray(function, jnp.int32) * cells
        index, within = lax.optimization_barrier((index, place - cell))
        return [take(row.ravel(), index) for row in self.pieces], within

    def __call__(self, x: Array, function: Any = 0) -> Array:
        (a, b, c, d), t = self._locate(x, function)
        return a + t * (b + t * (c + t * d))

    def slope(self, x: Array, function: Any = 0) -> Array:
        (_, b, c, d), t = self._locate(x, function)
        return (b + t * (2 * c + 3 * t * d)) * (1 / self.step)
