"""Names for the arrays of a pytree, such as ``regression.slope``, and for their elements, such as ``beta[2]``."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import KeyPath, SequenceKey, keystr
from jaxtyping import Float, PyTree

UNNAMED = "x"  # an array that has no name of its own


def has_method(part: object, name: str) -> bool:
    """Say whether the class of a part of a pytree has this method, and not just a field of that name.

    Args:
        part: Any node or leaf of a pytree.
        name: The name of the method.

    Returns:
        True if the part's class has a callable attribute of that name.
    """
    return callable(getattr(type(part), name, None))


def with_parameters(tree: PyTree) -> PyTree:
    """Replace each part that has a method ``parameters()`` by its result, which leaves out a walker's tuning.

    Args:
        tree: A state, or draws of one.

    Returns:
        The pytree with those parts replaced, and all other leaves as they were.
    """

    def has_parameters(part: object) -> bool:
        return has_method(part, "parameters")

    return jax.tree.map(lambda part: part.parameters() if has_parameters(part) else part, tree, is_leaf=has_parameters)


def path_name(path: KeyPath, root: str = UNNAMED) -> str:
    """Join the steps of a path with dots. ``root`` stands first where the path does not begin with a name.

    Args:
        path: The keys that lead to a part of a pytree, as JAX gives them.
        root: The name of the whole, for a path that is empty or begins with a place in a sequence.

    Returns:
        A name such as ``regression.slope`` or ``x.0``.
    """
    steps = [keystr((step,), simple=True) for step in path]
    if not path or isinstance(path[0], SequenceKey):
        steps.insert(0, root)
    return ".".join(steps)


def by_name(tree: PyTree, root: str = UNNAMED, is_leaf: Callable[[object], bool] | None = None) -> dict[str, PyTree]:
    """List the leaves of a pytree under the names of their paths.

    Args:
        tree: Any pytree.
        root: The name of the whole, for paths that do not begin with a name.
        is_leaf: Says which containers to keep whole. By default none is.

    Returns:
        The leaves in JAX's order, by dotted name. A name that is taken already gets underscores at its end.
    """
    named: dict[str, PyTree] = {}
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf):
        name = path_name(path, root)
        while name in named:  # a key with a dot in it may look like a longer path
            name += "_"
        named[name] = leaf
    return named


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Name each element of an array, in the order of ``ravel``.

    Args:
        name: The name of the array.
        shape: Its shape, without any axes of chains and draws.

    Returns:
        Names such as ``beta[0, 2]``. A scalar has the one name, with no brackets.
    """
    if not shape:
        return [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]


class Scalars(NamedTuple):
    """The draws of some scalar quantities, and their names."""

    names: tuple[str, ...]
    draws: Float[np.ndarray, "chains draws quantities"]


def scalars(draws: PyTree, root: str = UNNAMED) -> Scalars:
    """Lay a pytree of draws out as named scalars, with the parameters of walkers in their place.

    Args:
        draws: Arrays that are each shaped (chains, draws, ...).
        root: The name of an array that has none.

    Raises:
        ValueError: If there is no array, or the arrays do not share their first two axes.
    """
    arrays = {name: np.asarray(leaf, float) for name, leaf in by_name(with_parameters(draws), root).items()}
    leading_axes = {array.shape[:2] for array in arrays.values()}
    if len(leading_axes) != 1 or len(min(leading_axes)) < 2:
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(f"Draws must be arrays that are all shaped (chains, draws, ...), not {shapes or draws}.")
    names = [element for name, array in arrays.items() for element in element_names(name, array.shape[2:])]
    columns = [array.reshape(*array.shape[:2], -1) for array in arrays.values()]
    return Scalars(tuple(names), np.concatenate(columns, axis=2))
