"""Roots of covariances. A diagonal one is kept as a vector, so that a large block costs no square of its size."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from samplers.arrays import Tensor

Root: TypeAlias = Float[Array, "size axes"] | Float[Array, "size"]


def times(root: Root, vector: Float[Array, "axes"]) -> Float[Array, "size"]:
    """Multiply a vector by a root, or by its inverse.

    Args:
        root: A matrix shaped (size, axes), or the diagonal of one as a vector.
        vector: A number for each column, shaped (axes,).

    Returns:
        The product, shaped (size,).
    """
    return root * vector if root.ndim == 1 else root @ vector


def slopes(gradient: Float[Array, "size"], root: Root) -> Float[Array, "axes"]:
    """Give a gradient's slope along each column of a root.

    Args:
        gradient: The gradient in the parameters, shaped (size,).
        root: A matrix shaped (size, axes), or the diagonal of one as a vector.

    Returns:
        The gradient times the root, shaped (axes,).
    """
    return gradient * root if root.ndim == 1 else gradient @ root


def left_inverse(root: Float[Tensor, "size axes"] | Float[Tensor, "size"]) -> Array:
    """Find a matrix that undoes a root, in NumPy or JAX as the root is.

    The rows are scaled first, so that parameters in very different units lose no accuracy.
    """
    library = jnp if isinstance(root, jax.Array) else np
    if root.ndim == 1:
        return 1 / root  # type: ignore[return-value]
    lengths = library.linalg.norm(root, axis=1)
    lengths = library.where(lengths > 0, lengths, 1.0)
    return library.linalg.pinv(root / lengths[:, None]) / lengths
