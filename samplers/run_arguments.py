"""Checks of what ``sample`` is given, with messages that say how to put it right."""

from collections.abc import Sequence
from numbers import Integral, Real

import jax
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import PyTree

from samplers.continuation import Seed
from samplers.descriptions import is_sealed
from samplers.movement import lies_within, parts_of
from samplers.names import by_name, path_name

_NUMERIC_KINDS = "biufc"  # NumPy's codes for flags, integers, floats and complex numbers
_STACKING = "Every array must lead with the chain: use samplers.stack([start] * chains), or samplers.walkers."


def check_count(name: str, value: object, least: int) -> int:
    """Check an argument that counts something.

    Args:
        name: The argument's name, for messages.
        value: The argument.
        least: The smallest value allowed.

    Returns:
        The value as a Python integer.

    Raises:
        TypeError: If it is not an integer, or is a boolean.
        ValueError: If it is below ``least``.
    """
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}. Give a whole number of at least {least}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def check_amount(name: str, value: object, unit: str) -> float:
    """Check an argument that measures something, and may be zero or infinite.

    Args:
        name: The argument's name, for messages.
        value: The argument.
        unit: Its unit in the plural, such as ``"bytes"``, for messages.

    Returns:
        The value as a Python float.

    Raises:
        TypeError: If it is not a real number, or is a boolean.
        ValueError: If it is negative or NaN.
    """
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number of {unit}, not {value!r}.")
    if not float(value) >= 0:
        raise ValueError(f"{name} must be a number of {unit} that is not negative, not {value}.")
    return float(value)


def check_function(name: str, value: object, call: str) -> None:
    """Check that an argument is a function, or an instance that can be called.

    Args:
        name: The argument's name, for messages.
        value: The argument.
        call: Shows how it will be called, for the message.

    Raises:
        TypeError: If it cannot be called, or is a class.
    """
    if not callable(value) or isinstance(value, type):
        raise TypeError(f"{name} must be a function {call}, not {value!r}.")


def check_seed(seed: object) -> Seed:
    """Give a seed as plain integers.

    Args:
        seed: An integer, or a tuple, list or NumPy vector of them.

    Returns:
        A Python integer, or a tuple of them if several were given as a sequence.

    Raises:
        TypeError: If a word of the seed is not an integer.
        ValueError: If one is negative.
    """
    if isinstance(seed, tuple | list) or (isinstance(seed, np.ndarray) and seed.ndim):
        return tuple(check_count("Each word of seed", word, least=0) for word in seed)
    return check_count("seed", seed, least=0)


def _is_model_record(part: object) -> bool:
    """Whether a part belongs to a sealed model, which has chosen the widths of its arrays."""
    module = type(part).__module__
    return is_sealed(module) and module.partition(".")[0] != __package__


def as_arrays(argument: str, tree: PyTree) -> PyTree:
    """Turn the leaves of the state or the data into NumPy arrays, with floats of 64 bits.

    Raises:
        TypeError: If a leaf is not made of numbers.
    """

    def as_array(path: KeyPath, leaf: PyTree) -> PyTree:
        if _is_model_record(leaf) and not jax.tree_util.all_leaves([leaf]):
            return jax.tree.map(np.asarray, leaf)
        where = f"{argument} holds {path_name(path, argument)}" if path else f"{argument} is {type(leaf).__name__}"
        if np.ma.is_masked(leaf):
            raise TypeError(f"{where}, whose mask would be lost. Pass its filled values and its mask as two arrays.")
        array = np.asarray(leaf)
        if array.dtype.kind not in _NUMERIC_KINDS:
            raise TypeError(
                f"{where}, which is not an array of numbers: {leaf!r:.60}. Use arrays, within named tuples or "
                "dictionaries, and give anything else to the kernel by functools.partial."
            )
        return array.astype(float, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map_with_path(as_array, tree, is_leaf=_is_model_record)


def count_chains(state: PyTree) -> int:
    """Count the chains of a state of NumPy arrays.

    Raises:
        ValueError: If its arrays do not all lead with the same number of chains, of at least one.
    """
    shapes = {name: array.shape for name, array in by_name(state, "state").items()}
    if not shapes:
        raise ValueError(f"state holds no array: {state!r}. {_STACKING}")
    leading = {shape[:1] for shape in shapes.values()}
    if len(leading) > 1 or leading & {(), (0,)}:
        raise ValueError(
            f"The arrays of state do not agree on a number of chains: their shapes are {shapes}. {_STACKING}"
        )
    return int(leading.pop()[0])


def check_start(state: PyTree) -> None:
    """Raise ValueError if a chain starts from NaN, or from an infinite position.

    Other parts may be infinite, as a log density or a bound may.
    """
    parts = parts_of(state)
    for name, part in parts.items():
        is_position = part.is_walker or isinstance(state, np.ndarray)
        for array in part.arrays:
            bad = ~np.isfinite(array) if is_position else np.isnan(array)
            if bad.any():
                first = tuple(np.argwhere(bad)[0])
                raise ValueError(
                    f"state must be finite, but {name} starts at {array[first]} in chain {first[0]}. "
                    "Start every chain where the density is positive."
                )


def check_constant(constant: Sequence[str], state: PyTree) -> tuple[str, ...]:
    """Check the names of the parts of a state that may stand still.

    Args:
        constant: Dotted names of parts, or of fields that hold parts. A lone string is one name.
        state: The state that should have them.

    Returns:
        The names, as a tuple.

    Raises:
        ValueError: If a name matches no part of the state.
    """
    fields = (constant,) if isinstance(constant, str) else tuple(constant)
    names = list(parts_of(state))
    for field in fields:
        if not any(lies_within(name, field) for name in names):
            raise ValueError(f"constant names {field!r}, which is no part of the state. Its parts are {names}.")
    return fields
