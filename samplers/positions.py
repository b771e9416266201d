"""A block's position is a vector, or any pytree of arrays. Kernels and searches see its numbers as one vector."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath, PyTreeDef, keystr
from jaxtyping import Array, Float, PyTree

from samplers.arguments import require_function
from samplers.arrays import Tensor

Position: TypeAlias = PyTree
"""Parameters without constraints: a vector, or dictionaries and named tuples of arrays of any shapes."""

LogDensity: TypeAlias = Callable[[Position, PyTree], Array]
"""``log_density(position, data)``, a scalar."""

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


def ravel(position: Position) -> Float[Tensor, "size"]:
    """Lay the numbers of one position end to end, in JAX's order of leaves, which sorts a dictionary's keys.

    Args:
        position: One chain's position, as an array or a pytree of arrays.

    Returns:
        A vector of all its numbers. It is JAX's if any leaf is, and otherwise NumPy's.
    """
    leaves = jax.tree.leaves(position)
    library = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
    vectors = [library.ravel(leaf) for leaf in leaves]
    return vectors[0] if len(vectors) == 1 else library.concatenate(vectors)


@dataclass(frozen=True)
class Form:
    """The containers of a position, and the shapes of its arrays."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, position: Position) -> "Form":
        """Take the form of one chain's position.

        Args:
            position: An array or a pytree of arrays, with no leading axis of chains.

        Returns:
            Its containers, and the shapes of its arrays in JAX's order of leaves.
        """
        leaves, structure = jax.tree.flatten(position)
        return cls(structure, shapes=tuple(np.shape(leaf) for leaf in leaves))

    @property
    def is_vector(self) -> bool:
        """Whether the position is one vector already."""
        return jax.tree_util.treedef_is_leaf(self.structure) and len(self.shapes[0]) == 1

    def unravel(self, vector: Float[Tensor, "*batch size"]) -> Position:
        """Undo ``ravel``. Every array keeps the vector's leading axes.

        Args:
            vector: The numbers of positions, shaped (..., size).

        Returns:
            A pytree of this form, or the vector itself if the form is that of a vector.

        Raises:
            ValueError: If the form is not a vector's, and its arrays do not use up the last axis exactly.
        """
        return vector if self.is_vector else self.structure.unflatten(pieces(vector, *self.shapes))


def _is_number(part: object) -> bool:
    """Whether a part of a start is a single number."""
    return isinstance(part, int | float) or getattr(part, "shape", None) == ()


def _is_array_like(part: object) -> bool:
    """Whether a part of a start is a plain list or tuple of numbers, or of such lists."""
    if not isinstance(part, list | tuple) or hasattr(part, "_fields"):
        return False
    return all(_is_number(entry) or _is_array_like(entry) for entry in part)


def as_position(start: object, finite: bool = True) -> Position:
    """Make every array of a starting point NumPy's, of floats. A list of numbers counts as one array.

    Args:
        start: What the caller was given.
        finite: Whether to insist that all its numbers are finite.

    Raises:
        TypeError: If it holds anything but real numbers.
        ValueError: If it holds no array, or a number that should be finite and is not.
    """

    def as_floats(path: KeyPath, leaf: object) -> np.ndarray:
        name = f"start{keystr(path)}"
        try:
            array = np.asarray(leaf).astype(float, casting="unsafe" if hasattr(leaf, "dtype") else "same_kind")
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be real numbers, not {leaf!r:.60}. Give an array, or a dict of them."
            ) from error
        if finite and not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, not {array}. Start where the density is positive.")
        return array

    position = jax.tree.map_with_path(as_floats, start, is_leaf=_is_array_like)
    if not jax.tree.leaves(position):
        raise ValueError(f"start holds no array: {start!r}. Give a vector, or a dict of arrays.")
    return position


def require_density(log_density: object) -> None:
    """Check that an argument can be called as ``log_density(position, data)``.

    Args:
        log_density: The argument. Its signature is looked at only if it is a plain function.

    Raises:
        TypeError: If it is not callable, or its signature does not take those two arguments.
    """
    require_function("log_density", log_density, "position, data")
    if not inspect.isfunction(log_density):
        return
    signature = inspect.signature(log_density, follow_wrapped=False)
    try:
        signature.bind("position", "data")
    except TypeError:
        raise TypeError(
            f"log_density must take (position, data), not {signature}. Give it both, even if it needs no data. "
            "For a function of named parameters, use Constrained."
        ) from None


def as_scalar(log_density: object) -> Float[Array, ""]:
    """Give what a density returned as a float.

    Raises:
        TypeError: If it is not one real number.
    """
    if not isinstance(log_density, jax.Array | np.ndarray | np.generic | int | float):
        raise TypeError(f"log_density must return a number, not {log_density!r:.60}. Return the log density alone.")
    value = jnp.asarray(log_density)
    if value.shape:
        raise TypeError(f"log_density must return a scalar, not an array of shape {value.shape}. Sum its terms.")
    if jnp.iscomplexobj(value) or value.dtype == bool:
        raise TypeError(f"log_density must return a real number, not a {value.dtype}. Return -inf for no density.")
    return value.astype(float)


@dataclass(frozen=True)
class OfVector:
    """The density of a position of some form, as a density of its numbers in one vector."""

    log_density: LogDensity
    form: Form | None  # None for a vector

    @classmethod
    def of(cls, log_density: LogDensity, position: Position) -> "OfVector":
        """Wrap the density of positions like this one.

        Args:
            log_density: ``log_density(position, data)``, which gives a scalar.
            position: One chain's position, of which only the form is kept.

        Returns:
            The same density, as a function of the position's numbers in one vector and of the data.
        """
        form = Form.of(position)
        return cls(log_density, None if form.is_vector else form)

    def __call__(self, vector: Float[Array, "size"], data: PyTree) -> Float[Array, ""]:
        """Give the log density, or raise TypeError if it is not a scalar."""
        position = vector if self.form is None else self.form.unravel(vector)
        return as_scalar(self.log_density(position, data))
