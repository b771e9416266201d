"""Constrained parameters, as functions of free ones. Each map returns the value and the log of its Jacobian."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from samplers.arguments import is_traced, require_count, require_function
from samplers.arrays import Floats, Tensor
from samplers.positions import as_scalar
from samplers.positions import pieces as pieces


class Transformed(NamedTuple):
    """What a constraint makes of free numbers.

    Attributes:
        value: The constrained parameter.
        log_jacobian: The log of the determinant of the map's Jacobian, which a density of the free numbers must add.
    """

    value: Float[Array, "..."]
    log_jacobian: Float[Array, ""]


class Constraint(Protocol):
    """A smooth one-to-one map from free numbers to the values that a parameter may take.

    With a method ``free(value)``, its inverse in NumPy, a parameter can also be started from a value.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the free numbers."""

    def __call__(self, free: Array, /) -> tuple[Array, Array]:
        """Give the value, and the log of the Jacobian."""


def _settle_shape(constraint: Constraint) -> None:
    """Check a new constraint's shape, and make it a tuple. A whole number stands for a vector."""
    given = constraint.shape
    shape = tuple(given) if isinstance(given, tuple | list) else (given,)
    for length in shape:
        require_count(f"Each length in the shape of {type(constraint).__name__}", length, least=0)
    object.__setattr__(constraint, "shape", shape)


@dataclass(frozen=True)
class Real:
    """A parameter without constraint, which is its free numbers as they are.

    Attributes:
        shape: The shape of the parameter. By default it is a scalar.
    """

    shape: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        _settle_shape(self)

    def __call__(self, free: Array) -> Transformed:
        """Give the free numbers back, with a log Jacobian of zero."""
        return Transformed(free, jnp.zeros(()))

    def free(self, value: ArrayLike) -> Floats:
        """Find the free numbers that give a value, in NumPy.

        Args:
            value: The parameter, which may be any real numbers.

        Returns:
            The same numbers as floats, in the shape of ``value``.
        """
        return np.asarray(value, float)


@dataclass(frozen=True)
class Positive:
    """A positive parameter, whose free numbers are its logarithms.

    Attributes:
        shape: The shape of the parameter. By default it is a scalar.
    """

    shape: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        _settle_shape(self)

    def __call__(self, free: Array) -> Transformed:
        """Give the exponentials of the free numbers, and the log of the Jacobian."""
        return Transformed(jnp.exp(free), free.sum())

    def free(self, value: ArrayLike) -> Floats:
        """Find the free numbers that give a value, in NumPy.

        Args:
            value: The parameter on its natural scale.

        Returns:
            Its logarithms, in the shape of ``value``. They are not finite where it is not positive.
        """
        return np.log(np.asarray(value, float))


@dataclass(frozen=True)
class Between:
    """A parameter in an open interval, whose free numbers are the logits of its place in the interval.

    Attributes:
        low: The lower end, which broadcasts to ``shape``.
        high: The upper end, likewise.
        shape: The shape of the parameter. By default it is a scalar.

    Raises:
        ValueError: If an end is not finite, or ``low`` is not below ``high``.
    """

    low: float | Tensor
    high: float | Tensor
    shape: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        _settle_shape(self)
        for name in ("low", "high"):
            end = getattr(self, name)
            if isinstance(end, list | tuple):
                object.__setattr__(self, name, np.asarray(end, float))
            if not is_traced(end) and not np.isfinite(np.asarray(end, float)).all():
                raise ValueError(f"{name} must be finite, not {end}. For one end alone, shift a Positive parameter.")
        if not (is_traced(self.low) or is_traced(self.high) or np.less(self.low, self.high).all()):
            raise ValueError(f"low must be below high, but they are {self.low} and {self.high}.")

    def __call__(self, free: Array) -> Transformed:
        """Give the points of the interval, and the log of the Jacobian."""
        width = self.high - self.low
        if np.broadcast_shapes(jnp.shape(width), jnp.shape(free)) != jnp.shape(free):
            raise ValueError(
                f"The ends of Between have the shape {jnp.shape(width)}, but its parameter has {jnp.shape(free)}. "
                f"Pass shape={jnp.shape(width)}."
            )
        log_slope = jnp.log(width) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        value = jax.nn.sigmoid(free) * width + self.low
        return Transformed(value, log_slope.sum())

    def free(self, value: ArrayLike) -> Floats:
        """Find the free numbers that give a value, in NumPy.

        Args:
            value: The parameter on its natural scale.

        Returns:
            The logits of its place in the interval, in the shape to which it and the ends broadcast. They are not
            finite where it is not strictly between the ends.
        """
        point = np.asarray(value, float)
        return np.log(point - np.asarray(self.low)) - np.log(np.asarray(self.high) - point)


@dataclass(frozen=True)
class Correlation:
    """A correlation matrix, by the rows of its Cholesky factor. For a pair, the free number is Fisher's z.

    The hyperbolic sines of the free numbers fill a triangle below a unit diagonal, row by row. Each row is then
    scaled to unit length, which makes the triangle the Cholesky factor of a correlation matrix.

    Attributes:
        size: The number of rows of the matrix.
    """

    size: int

    def __post_init__(self) -> None:
        require_count("The size of Correlation", self.size, least=1)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the free numbers, of which there is one for each pair of rows."""
        return (self.size * (self.size - 1) // 2,)

    def __call__(self, free: Float[Array, "pairs"]) -> Transformed:
        """Give the matrix, and the log of the Jacobian of the map to its entries below the diagonal."""
        if jnp.size(free) != self.shape[0]:
            raise ValueError(f"{self} takes {self.shape[0]} free numbers, not an array of shape {jnp.shape(free)}.")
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

        Args:
            matrix: A correlation matrix, shaped (size, size). Only its lower triangle is read.

        Returns:
            A vector with a number for each entry below the diagonal, row by row.

        Raises:
            ValueError: If the matrix has another size.
            numpy.linalg.LinAlgError: If it is not positive definite.
        """
        if np.shape(matrix) != (self.size, self.size):
            raise ValueError(f"matrix must have the shape {(self.size, self.size)}, not {np.shape(matrix)}.")
        factor = np.linalg.cholesky(matrix)
        rows = factor / np.diag(factor)[:, None]
        return np.arcsinh(rows)[np.tril_indices(self.size, -1)]


def _described(value: object) -> object:
    """What tells a constraint, or one of its settings, from any other."""
    if is_traced(value):
        return id(value)
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, tuple(value.ravel().tolist())
    if is_dataclass(value) and hasattr(value, "__dict__"):
        return type(value), tuple(map(_described, vars(value).values()))
    return value


@jax.tree_util.register_static
class Constraints:
    """The named constraints of one free vector. In a pytree they are structure, so a walker can carry them along.

    Attributes:
        by_name: The constraints, in the order of the free vector.
        size: The length of that vector.
    """

    def __init__(self, by_name: dict[str, Constraint]) -> None:
        self.by_name = by_name
        self.size = sum(math.prod(constraint.shape) for constraint in by_name.values())

    def _description(self) -> object:
        return tuple((name, _described(constraint)) for name, constraint in self.by_name.items())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constraints) and self._description() == other._description()

    def __hash__(self) -> int:
        return hash(tuple(self.by_name))

    def __repr__(self) -> str:
        return f"Constraints({self.by_name})"

    def transformed(self, position: Float[Tensor, "size"]) -> dict[str, Transformed]:
        """Apply each constraint to its part of one free vector.

        Args:
            position: The free vector, shaped (size,).

        Returns:
            Each parameter's value and log Jacobian, by name and in the order of the vector.

        Raises:
            ValueError: If the position is not an array of that shape.
        """
        if getattr(position, "shape", None) != (self.size,):
            raise ValueError(
                f"The position of this Constrained density is a vector of {self.size} free numbers, but it was given "
                f"{jax.tree.map(jnp.shape, position)}. Start from walkers(density, chains), or from density.at(...)."
            )
        shapes = [constraint.shape for constraint in self.by_name.values()]
        parts = zip(self.by_name.items(), pieces(jnp.asarray(position), *shapes), strict=True)
        return {name: Transformed(*constraint(free)) for (name, constraint), free in parts}

    def values(self, position: Float[Tensor, "*batch size"]) -> dict[str, Array]:
        """Give the parameters at free vectors, by name and with the vectors' leading axes.

        Args:
            position: Free vectors, shaped (..., size).

        Returns:
            Each parameter on its natural scale, in the order of the constraints.

        Raises:
            ValueError: If the last axis does not have the length ``size``.
        """
        if getattr(position, "ndim", 0) > 1:
            values = jax.vmap(self.values)(position)
            return {name: values[name] for name in self.by_name}
        return {name: parameter.value for name, parameter in self.transformed(position).items()}


@dataclass(frozen=True)
class FreePoint:
    """A free vector that knows its constraints, as a start for ``walkers`` or ``find_mode``."""

    free_vector: Float[np.ndarray, "size"]
    constraints: Constraints


def _free_numbers(name: str, constraint: Constraint, value: ArrayLike) -> Floats:
    """The free numbers of a parameter's value."""
    if not hasattr(constraint, "free"):
        raise TypeError(f"The constraint of {name} has no method free(value), so it cannot start from a value.")
    try:
        with np.errstate(divide="ignore", invalid="ignore"):
            free = np.broadcast_to(constraint.free(value), constraint.shape)
    except ValueError as error:
        raise ValueError(f"{name}={value!r} does not fit {constraint}: {error}") from None
    if not np.isfinite(free).all():
        raise ValueError(f"{name}={value!r} is not within {constraint}. Start strictly inside the constraint.")
    return free


def _require_parameters(log_density: Callable[..., Array], names: list[str]) -> None:
    """Raise TypeError unless a density can be called with the data and these parameters."""
    call = ", ".join(["data", *names])
    require_function("log_density", log_density, call)
    if not (inspect.isfunction(log_density) or isinstance(log_density, partial)):
        return
    signature = inspect.signature(log_density, follow_wrapped=False)
    try:
        signature.bind("data", **dict.fromkeys(names))
    except TypeError:
        raise TypeError(f"log_density must take ({call}), with the data first, but it takes {signature}.") from None


class Constrained:
    """A density of named, constrained parameters, as a density of one free vector.

    An instance is a ``log_density(position, data)``, for any kernel of a walker and for ``find_mode``. It is also a
    start for ``walkers``, whose draws then come by name and on their natural scales.

    Args:
        log_density: ``log_density(data, **values)``, of the parameters on their natural scales and with no Jacobian.
        **constraints: A ``Real``, ``Positive``, ``Between`` or ``Correlation`` for each parameter, by its name.
            The free vector holds the parameters in this order.

    Attributes:
        constraints: The constraints, without the density.
        size: The length of the free vector.

    Raises:
        ValueError: If there is no parameter.
        TypeError: If a constraint is not one, or the density does not take the data and these parameters.
    """

    def __init__(self, log_density: Callable[..., Array], **constraints: Constraint) -> None:
        if not constraints:
            raise ValueError("Constrained needs parameters. Name each, as in Constrained(f, scale=Positive()).")
        for name, constraint in constraints.items():
            if isinstance(constraint, type) or not (callable(constraint) and hasattr(constraint, "shape")):
                raise TypeError(f"{name} must be a constraint, not {constraint!r}. Write, say, {name}=Positive().")
        _require_parameters(log_density, list(constraints))
        self._log_density = log_density
        self.constraints = Constraints(constraints)
        self.size = self.constraints.size

    def at(self, /, **values: ArrayLike) -> FreePoint:
        """Make a start for ``walkers`` or ``find_mode``.

        Args:
            **values: Parameters on their natural scales. Those left out have free numbers of zero, which give 0 for
                ``Real``, 1 for ``Positive``, the middle for ``Between`` and the identity for ``Correlation``.

        Raises:
            ValueError: If a name is not a parameter's, or a value has another shape or breaks its constraint.
        """
        by_name = self.constraints.by_name
        unknown = sorted(set(values) - set(by_name))
        if unknown:
            raise ValueError(f"There is no parameter {unknown[0]!r}. The parameters are {list(by_name)}.")
        free = {name: np.zeros(constraint.shape) for name, constraint in by_name.items()}
        for name, value in values.items():
            free[name] = _free_numbers(name, by_name[name], value)
        return FreePoint(np.concatenate([part.ravel() for part in free.values()]), self.constraints)

    def values(self, position: Float[Tensor, "*batch size"]) -> dict[str, Array]:
        """Give the parameters at a free vector, or at draws of it, by name and on their natural scales.

        Args:
            position: Free vectors, shaped (..., size).

        Returns:
            A JAX array for each parameter, with the leading axes of ``position`` before the parameter's own.

        Raises:
            ValueError: If the vector's length is not ``size``.
        """
        return self.constraints.values(position)

    def __call__(self, position: Float[Array, "size"], data: PyTree) -> Float[Array, ""]:
        """Give the log density of the free vector, which includes the Jacobians."""
        parameters = self.constraints.transformed(position)
        values = {name: parameter.value for name, parameter in parameters.items()}
        log_jacobian = sum(parameter.log_jacobian for parameter in parameters.values())
        return as_scalar(self._log_density(data, **values)) + log_jacobian
