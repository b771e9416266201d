"""Sums over rows in chunks of one size, so that regressions of any length share a program and stay in the cache."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from samplers.programs import bucket

ROWS = 512


class Chunks(NamedTuple):
    rows: Any  # arrays (capacity, ..., ROWS). Padding is zero, and must add nothing.
    count: Any  # of the chunks in use

    @classmethod
    def of(cls, rows: Any) -> "Chunks":
        """From arrays with the rows on their last axis."""
        length = jax.tree.leaves(rows)[0].shape[-1]
        count = -(-length // ROWS)
        capacity = 64 if count <= 64 else bucket(count, 512, 2**20)

        def cut(values: Any) -> Any:
            result, whole = np.zeros((capacity, *values.shape[:-1], ROWS), values.dtype), length // ROWS
            result[:whole] = np.moveaxis(values[..., : whole * ROWS].reshape(*values.shape[:-1], whole, ROWS), -2, 0)
            result[whole:count, ..., : length % ROWS] = values[..., whole * ROWS :]
            return result

        return cls(jax.tree.map(cut, rows), np.int32(count))

    def add_up(self, function: Callable[[Any], Any], zero: Any) -> Any:
        def add(number: Array, total: Any) -> Any:
            return jax.tree.map(jnp.add, total, function(jax.tree.map(lambda own: own[number], self.rows)))

        return lax.fori_loop(0, self.count, add, zero)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def chunked_sum(term: Callable[[Any, Any, Any], Array], parameters: Any, fixed: Any, chunks: Chunks) -> Array:
    """The sum of ``term(parameters, fixed, chunk)``. It can be differentiated once, in ``parameters``."""
    return chunks.add_up(partial(term, parameters, fixed), jnp.zeros(()))


def _with_gradient(term: Any, parameters: Any, fixed: Any, chunks: Chunks) -> tuple[Array, Any]:
    zero = jnp.zeros(()), jax.tree.map(jnp.zeros_like, parameters)
    return chunks.add_up(partial(jax.value_and_grad(term), parameters, fixed), zero)


chunked_sum.defvjp(
    _with_gradient, lambda _, gradient, weight: (jax.tree.map(lambda own: weight * own, gradient), None, None)
)
