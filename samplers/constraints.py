"""Constrained parameters, as functions of free ones. Each map returns the value and the log of its Jacobian."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def pieces(vector: Any, *shapes: tuple[int, ...]) -> list[Any]:
    """Cut the last axis into arrays of these shapes."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    if ends[-1] != vector.shape[-1]:
        raise ValueError(f"Shapes {shapes} take {ends[-1]} numbers, not {vector.shape[-1]}")
    spans = zip(ends[:-1], ends[1:], shapes, strict=True)
    return [vector[..., low:high].reshape((*vector.shape[:-1], *shape)) for low, high, shape in spans]


@dataclass(frozen=True)
class Real:
    shape: tuple[int, ...] = ()

    def __call__(self, free: Array) -> tuple[Array, Array]:
        return free, jnp.zeros(())


@dataclass(frozen=True)
class Positive:
    shape: tuple[int, ...] = ()

    def __call__(self, free: Array) -> tuple[Array, Array]:
        return jnp.exp(free), free.sum()


@dataclass(frozen=True)
class Between:
    low: Any
    high: Any
    shape: tuple[int, ...] = ()

    def __call__(self, free: Array) -> tuple[Array, Array]:
        width = self.high - self.low
        log_slope = jnp.log(width) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        return self.low + width * jax.nn.sigmoid(free), log_slope.sum()


@dataclass(frozen=True)
class Correlation:
    """A correlation matrix, by the rows of its Cholesky factor. For a pair, the free number is Fisher's z."""

    size: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size * (self.size - 1) // 2,)

    def __call__(self, free: Array) -> tuple[Array, Array]:
        place = np.zeros((self.size, self.size), int)
        place[np.tril_indices(self.size, -1)] = 1 + np.arange(self.shape[0])
        rows = jnp.append(0.0, jnp.sinh(free))[place] + np.eye(self.size)
        squares = jnp.sum(rows**2, axis=1)
        factor = rows / jnp.sqrt(squares)[:, None]
        return factor @ factor.T, jnp.log(jnp.cosh(free)).sum() - (self.size + 1) / 2 * jnp.log(squares).sum()

    def free(self, matrix: Any) -> Any:
        factor = np.linalg.cholesky(matrix)
        return np.arcsinh(factor / np.diag(factor)[:, None])[np.tril_indices(self.size, -1)]


class Constrained:
    """``log_density(data, **values)`` as a density of one free vector, for any kernel and for ``find_mode``."""

    def __init__(self, log_density: Callable[..., Array], **constraints: Any) -> None:
        self._log_density, self._constraints = log_density, constraints
        self.size = sum(math.prod(constraint.shape) for constraint in constraints.values())

    def _mapped(self, position: Array) -> dict[str, tuple[Array, Array]]:
        parts = pieces(position, *(constraint.shape for constraint in self._constraints.values()))
        return {name: own(part) for (name, own), part in zip(self._constraints.items(), parts, strict=True)}

    def values(self, position: Array) -> dict[str, Array]:
        return {name: value for name, (value, _) in self._mapped(position).items()}

    def __call__(self, position: Array, data: Any) -> Array:
        log_jacobian = sum(term for _, term in self._mapped(position).values())
        return self._log_density(data, **self.values(position)) + log_jacobian
