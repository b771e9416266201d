"""Constrained parameters, as functions of free ones. Each map returns the value and the log of its Jacobian."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from samplers.arrays import Tensor

_Vector = TypeVar("_Vector", bound=Tensor)


def pieces(vector: _Vector, *shapes: tuple[int, ...]) -> list[_Vector]:
    """Cut the last axis of an array into consecutive pieces.

    Args:
        vector: A NumPy or JAX array. Every piece keeps its leading axes.
        *shapes: The shape that each piece takes in place of the last axis.

    Raises:
        ValueError: If the shapes do not use up the last axis exactly.
    """
    *leading, length = vector.shape
    edges = np.cumsum([0, *map(math.prod, shapes)])
    if edges[-1] != length:
        raise ValueError(f"Shapes {shapes} take {edges[-1]} numbers, not {length}")
    parts: list = []
    for start, end, shape in zip(edges[:-1], edges[1:], shapes, strict=True):
        parts.append(vector[..., start:end].reshape((*leading, *shape)))
    return parts


class Transformed(NamedTuple):
    """What a constraint makes of free numbers.

    Attributes:
        value: The constrained parameter.
        log_jacobian: The log of the determinant of the map's Jacobian, which a density of the free numbers must add.
    """

    value: Float[Array, "..."]
    log_jacobian: Float[Array, ""]


class Constraint(Protocol):
    """A smooth one-to-one map from free numbers to the values that a parameter may take."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the free numbers."""

    def __call__(self, free: Array, /) -> tuple[Array, Array]:
        """Give the value, and the log of the Jacobian."""


@dataclass(frozen=True)
class Real:
    """A parameter without constraint, which is its free numbers as they are.

    Attributes:
        shape: The shape of the parameter. By default it is a scalar.
    """

    shape: tuple[int, ...] = ()

    def __call__(self, free: Array) -> Transformed:
        """Give the free numbers back, with a log Jacobian of zero."""
        return Transformed(free, jnp.zeros(()))


@dataclass(frozen=True)
class Positive:
    """A positive parameter, whose free numbers are its logarithms.

    Attributes:
        shape: The shape of the parameter. By default it is a scalar.
    """

    shape: tuple[int, ...] = ()

    def __call__(self, free: Array) -> Transformed:
        """Give the exponentials of the free numbers, and the log of the Jacobian."""
        return Transformed(jnp.exp(free), free.sum())


@dataclass(frozen=True)
class Between:
    """A parameter in an open interval, whose free numbers are the logits of its place in the interval.

    Attributes:
        low: The lower end, which broadcasts to ``shape``.
        high: The upper end, likewise.
        shape: The shape of the parameter. By default it is a scalar.
    """

    low: float | Tensor
    high: float | Tensor
    shape: tuple[int, ...] = ()

    def __call__(self, free: Array) -> Transformed:
        """Give the points of the interval, and the log of the Jacobian."""
        width = self.high - self.low
        log_slope = jnp.log(width) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        value = jax.nn.sigmoid(free) * width + self.low
        return Transformed(value, log_slope.sum())


@dataclass(frozen=True)
class Correlation:
    """A correlation matrix, by the rows of its Cholesky factor. For a pair, the free number is Fisher's z.

    The hyperbolic sines of the free numbers fill a triangle below a unit diagonal, row by row. Each row is then
    scaled to unit length, which makes the triangle the Cholesky factor of a correlation matrix.

    Attributes:
        size: The number of rows of the matrix.
    """

    size: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the free numbers, of which there is one for each pair of rows."""
        return (self.size * (self.size - 1) // 2,)

    def __call__(self, free: Float[Array, "pairs"]) -> Transformed:
        """Give the matrix, and the log of the Jacobian of the map to its entries below the diagonal."""
        # Entries on and above the diagonal look up a zero, which is put before the free numbers.
        source = np.zeros((self.size, self.size), int)
        source[np.tril_indices(self.size, -1)] = 1 + np.arange(self.shape[0])
        rows = jnp.append(0.0, jnp.sinh(free))[source] + np.eye(self.size)
        squared_lengths = jnp.sum(rows**2, axis=1)
        factor = rows / jnp.sqrt(squared_lengths)[:, None]
        matrix = factor @ factor.T

        sinh_term = jnp.log(jnp.cosh(free)).sum()
        scaling_term = (self.size + 1) / 2 * jnp.log(squared_lengths).sum()
        return Transformed(matrix, sinh_term - scaling_term)

    def free(self, matrix: Float[Tensor, "size size"]) -> Float[np.ndarray, "pairs"]:
        """Find the free numbers that give a correlation matrix, in NumPy.

        Raises:
            numpy.linalg.LinAlgError: If the matrix is not positive definite.
        """
        factor = np.linalg.cholesky(matrix)
        rows = factor / np.diag(factor)[:, None]
        return np.arcsinh(rows)[np.tril_indices(self.size, -1)]


class Constrained:
    """A density of named, constrained parameters, as a density of one free vector.

    An instance is a ``log_density(position, data)``, for any Metropolis kernel and for ``find_mode``.

    Args:
        log_density: ``log_density(data, **values)``, of the parameters on their natural scales and with no Jacobian.
        **constraints: A ``Real``, ``Positive``, ``Between`` or ``Correlation`` for each parameter, by its name.
            The free vector holds the parameters in this order.

    Attributes:
        size: The length of the free vector.
    """

    def __init__(self, log_density: Callable[..., Array], **constraints: Constraint) -> None:
        self._log_density = log_density
        self._constraints = constraints
        self.size = sum(math.prod(constraint.shape) for constraint in constraints.values())

    def _transformed(self, position: Float[Array, "size"]) -> dict[str, Transformed]:
        """Apply each constraint to its part of the free vector."""
        shapes = [constraint.shape for constraint in self._constraints.values()]
        parts = zip(self._constraints.items(), pieces(position, *shapes), strict=True)
        return {name: Transformed(*constraint(free)) for (name, constraint), free in parts}

    def values(self, position: Float[Array, "size"]) -> dict[str, Array]:
        """Give the parameters at a free vector, by name and on their natural scales.

        Raises:
            ValueError: If the vector's length is not ``size``.
        """
        return {name: parameter.value for name, parameter in self._transformed(position).items()}

    def __call__(self, position: Float[Array, "size"], data: PyTree) -> Float[Array, ""]:
        """Give the log density of the free vector, which includes the Jacobians."""
        log_jacobian = sum(parameter.log_jacobian for parameter in self._transformed(position).values())
        return self._log_density(data, **self.values(position)) + log_jacobian
