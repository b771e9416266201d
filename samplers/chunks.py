"""Sums over rows in chunks of one size, so that regressions of any length share a program and stay in the cache."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree, Shaped

from samplers.arrays import Tensor
from samplers.programs import bucket

ROWS = 512  # in a chunk: few enough to stay in the processor's cache

# Unused chunks take memory but no time, so capacities are few and far apart, and seldom need a new program.
_SMALL_CAPACITY = 64  # chunks
_NEXT_CAPACITY = 512  # chunks; from here on, capacities double
_DOUBLING_UP_TO = 2**20  # chunks

_Total = TypeVar("_Total")
_Term: TypeAlias = Callable[[PyTree, PyTree, PyTree], Float[Array, ""]]


def _cut(values: Shaped[np.ndarray, "... rows"], capacity: int) -> Shaped[np.ndarray, "capacity ... ROWS"]:
    """Cut the last axis into chunks along a new first axis, and pad with zeros."""
    *leading, length = values.shape
    full_chunks, remainder = divmod(length, ROWS)
    full_rows = full_chunks * ROWS
    chunks = np.zeros((capacity, *leading, ROWS), values.dtype)
    folded = values[..., :full_rows].reshape(*leading, full_chunks, ROWS)
    chunks[:full_chunks] = np.moveaxis(folded, -2, 0)
    if remainder:
        chunks[full_chunks, ..., :remainder] = values[..., full_rows:]
    return chunks


class Chunks(NamedTuple):
    """Rows of data, cut into chunks of ``ROWS``.

    Attributes:
        rows: A pytree of arrays shaped (capacity, ..., ROWS). Padding is zero, and must add nothing to a sum.
        in_use: How many chunks hold data. The others are never read.
    """

    rows: PyTree
    in_use: Int[Tensor, ""] | np.int32

    @classmethod
    def of(cls, rows: PyTree) -> "Chunks":
        """Cut data into chunks.

        Args:
            rows: A pytree of NumPy arrays, all with the same number of rows on their last axis.
        """
        length = jax.tree.leaves(rows)[0].shape[-1]
        in_use = -(-length // ROWS)
        capacity = _SMALL_CAPACITY if in_use <= _SMALL_CAPACITY else bucket(in_use, _NEXT_CAPACITY, _DOUBLING_UP_TO)
        return cls(jax.tree.map(partial(_cut, capacity=capacity), rows), np.int32(in_use))

    def add_up(self, function: Callable[[PyTree], _Total], zero: _Total) -> _Total:
        """Sum a function over the chunks in use.

        Args:
            function: Maps one chunk, whose arrays are shaped (..., ROWS), to a pytree of arrays.
            zero: Zeros shaped as its result.
        """

        def add_chunk(number: Int[Array, ""], total: _Total) -> _Total:
            chunk = jax.tree.map(lambda array: array[number], self.rows)
            return jax.tree.map(jnp.add, total, function(chunk))

        return lax.fori_loop(0, self.in_use, add_chunk, zero)


# JAX cannot run a loop of unknown length backwards, so the gradient is summed on the way forwards.
@partial(jax.custom_vjp, nondiff_argnums=(0,))
def chunked_sum(term: _Term, parameters: PyTree, fixed: PyTree, chunks: Chunks) -> Float[Array, ""]:
    """Sum a term over chunks of rows, in a way that can be differentiated once.

    Args:
        term: ``term(parameters, fixed, chunk)`` is the sum over one chunk. Rows of zeros must add nothing to it.
        parameters: What the sum can be differentiated in.
        fixed: Whatever else the term needs. No gradient reaches it.
        chunks: The rows.
    """
    return chunks.add_up(partial(term, parameters, fixed), jnp.zeros(()))


def _sum_and_gradient(term: _Term, parameters: PyTree, fixed: PyTree, chunks: Chunks) -> tuple[Array, PyTree]:
    """The forward pass, which keeps the whole gradient for the backward one."""
    zero = (jnp.zeros(()), jax.tree.map(jnp.zeros_like, parameters))
    return chunks.add_up(partial(jax.value_and_grad(term), parameters, fixed), zero)


def _scaled_gradient(term: _Term, gradient: PyTree, cotangent: Float[Array, ""]) -> tuple[PyTree, None, None]:
    """The backward pass."""
    return jax.tree.map(lambda part: cotangent * part, gradient), None, None


chunked_sum.defvjp(_sum_and_gradient, _scaled_gradient)
