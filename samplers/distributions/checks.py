"""Checks of arguments. They read the values that are known on the host, and let traced values pass."""

from collections.abc import Callable, Iterable
from functools import wraps
from numbers import Integral
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey
from jaxtyping import Array, PyTree

_Record = TypeVar("_Record", bound=type)

_ROUNDING = 1e-6  # how far a correlation matrix may be from symmetric, or its diagonal from 1


class Rule(NamedTuple):
    """What every entry of an argument must be.

    Attributes:
        wanted: The words that follow "must be".
        holds: Says which entries of a NumPy or JAX array obey the rule.
    """

    wanted: str
    holds: Callable[[PyTree], PyTree]

    def or_missing(self) -> "Rule":
        """Return the rule that also lets NaN pass.

        Returns:
            A new rule, whose words end in "or NaN where missing".
        """
        return Rule(f"{self.wanted}, or NaN where missing", lambda x: self.holds(x) | (x != x))


FINITE = Rule("finite", lambda x: abs(x) < np.inf)
POSITIVE = Rule("positive and finite", lambda x: (x > 0) & (x < np.inf))
NOT_NEGATIVE = Rule("finite and at least 0", lambda x: (x >= 0) & (x < np.inf))
CHANCE = Rule("from 0 to 1", lambda x: (x >= 0) & (x <= 1))
LOG_TERM = Rule("finite or minus infinity", lambda x: x < np.inf)


def index_below(size: int) -> Rule:
    """Make the rule for an index into this many entries.

    Args:
        size: The number of entries.

    Returns:
        The rule that admits the whole numbers from 0 to ``size - 1``, as integers or as floats.
    """
    return Rule(f"a whole number from 0 to {size - 1}", lambda x: (x >= 0) & (x < size) & (x % 1 == 0))


def is_known(tree: PyTree) -> bool:
    """Say whether a pytree's leaves have values, as tracers and other stand-ins for arrays have not.

    Args:
        tree: An array, a number or any pytree of them.

    Returns:
        False if any leaf is a tracer, a ``ShapeDtypeStruct``, a partition spec or a sharding.
    """
    stand_ins = (jax.core.Tracer, jax.ShapeDtypeStruct, jax.sharding.PartitionSpec, jax.sharding.Sharding)
    return not any(isinstance(leaf, stand_ins) for leaf in jax.tree.leaves(tree))


def require(name: str, value: PyTree, rule: Rule, remedy: str = "") -> None:
    """Check that every entry of a number or array obeys a rule, unless it is traced.

    Args:
        name: The argument's name.
        value: The argument.
        rule: What its entries must be.
        remedy: A sentence to end the message with.

    Raises:
        TypeError: If it is not made of real numbers.
        ValueError: If an entry breaks the rule.
    """
    if not is_known(value):
        return
    values = np.asarray(value)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r}. {remedy}".strip())
    with np.errstate(invalid="ignore"):
        broken = ~np.asarray(rule.holds(values))
    if not broken.any():
        return
    index = np.unravel_index(broken.argmax(), broken.shape)
    where = f" at index {', '.join(map(str, index))} ({broken.sum()} of {broken.size} entries)" if index else ""
    found = np.broadcast_to(values, broken.shape)[index]
    raise ValueError(f"{name} must be {rule.wanted}, but is {found}{where}. {remedy}".strip())


def require_count(name: str, value: object, least: int) -> None:
    """Check that an argument is one integer, of at least ``least``.

    Args:
        name: The argument's name, for messages.
        value: The argument. A whole float, or an integer array with no axes, counts as an integer.
        least: The smallest value allowed.

    Raises:
        TypeError: If it is not one whole number, or is a boolean.
        ValueError: If it is below ``least``, and is not traced.
    """
    is_scalar_array = isinstance(value, np.ndarray | jax.Array) and value.shape == () and value.dtype.kind in "iu"
    is_whole_float = isinstance(value, float) and value.is_integer()
    if isinstance(value, bool) or not (isinstance(value, Integral) or is_scalar_array or is_whole_float):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    require(name, value, Rule(f"at least {least}", lambda x: x >= least))


def require_shape(name: str, value: PyTree, shape: tuple[int, ...], meaning: str) -> None:
    """Check the shape of an array, traced or not.

    Args:
        name: The argument's name, for messages.
        value: The argument.
        shape: The shape that it must have exactly.
        meaning: A phrase that says what the axes are, for the message.

    Raises:
        ValueError: If it has another shape.
    """
    if np.shape(value) != shape:
        raise ValueError(f"{name} must have the shape {shape}, {meaning}, but has the shape {np.shape(value)}.")


def require_kind(name: str, value: object, kind: type, remedy: str) -> None:
    """Check the class of an argument.

    Args:
        name: The argument's name, for messages.
        value: The argument.
        kind: The class of which it must be an instance.
        remedy: A sentence that says how to make one, to end the message with.

    Raises:
        TypeError: If it is not an instance of that class.
    """
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be of the class {kind.__name__}, not {type(value).__name__}. {remedy}")


def require_correlation(name: str, matrix: PyTree, size: int) -> None:
    """Check the shape of a correlation matrix and, unless it is traced, its entries.

    Args:
        name: The argument's name, for messages.
        matrix: The argument.
        size: The number of rows and columns that it must have.

    Raises:
        ValueError: If it has another shape or is not finite. Also if it is not symmetric, lacks a unit diagonal or has
            a negative eigenvalue, each by more than 1e-6.
    """
    require_shape(name, matrix, (size, size), "a row and a column for each coordinate")
    if not is_known(matrix):
        return
    require(name, matrix, FINITE)
    values = np.asarray(matrix, float)
    if max(np.abs(values - values.T).max(), np.abs(np.diag(values) - 1).max()) > _ROUNDING:
        raise ValueError(f"{name} must be symmetric with ones on its diagonal, but is {values.tolist()}.")
    least = np.linalg.eigvalsh(values)[0]
    if least < -_ROUNDING:
        raise ValueError(f"{name} must be positive definite, but has an eigenvalue of {least:.3g}.")


def require_64_bits() -> None:
    """Raise a RuntimeError unless JAX is in 64-bit mode."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "This function needs JAX's 64-bit mode, which is off. Call it within `with jax.enable_x64():`, "
            "or from a kernel under `sample`, which enters that mode for itself."
        )


def obeys(value: PyTree, rule: Rule) -> Array:
    """Say whether every entry obeys a rule. Unlike ``require``, this works within a compiled program.

    Args:
        value: A number or an array, traced or not.
        rule: What its entries must be.

    Returns:
        A scalar JAX flag.
    """
    return jnp.all(rule.holds(value))


def checked(record: _Record) -> _Record:
    """Have a named tuple's constructor call its method ``check``.

    JAX rebuilds pytrees around leaves of any kind, so it is given a way round the constructor. A record with None for
    a field that needs a value is taken for a pattern, such as ``in_axes``, and is not checked either.
    """
    fields: tuple[str, ...] = record._fields  # type: ignore[attr-defined]
    defaults: dict[str, object] = record._field_defaults  # type: ignore[attr-defined]
    needed = [name for name in fields if defaults.get(name, name) is not None]
    keys = [GetAttrKey(name) for name in fields]

    def initialise(self: PyTree, *args: object, **kwargs: object) -> None:
        if all(getattr(self, name) is not None for name in needed):
            self.check()

    def rebuild(_: None, children: Iterable[object]) -> object:
        return tuple.__new__(record, children)

    def flatten(self: PyTree) -> tuple[tuple[object, ...], None]:
        return tuple(self), None

    def flatten_with_keys(self: PyTree) -> tuple[list[tuple[GetAttrKey, object]], None]:
        return list(zip(keys, self, strict=True)), None

    record.__init__ = initialise  # type: ignore[misc]
    jax.tree_util.register_pytree_with_keys(record, flatten_with_keys, rebuild, flatten)
    return record


def learns(field: str) -> Callable[[_Record], _Record]:
    """Have a named tuple's constructor turn an integer in this field into a float, which a chain's update will be.

    Args:
        field: The name of the field that a chain learns.

    Returns:
        A class decorator, which changes the class in place. It leaves alone a record that has None for any field.
    """

    def decorate(record: _Record) -> _Record:
        construct: Callable[..., PyTree] = record.__new__

        @wraps(construct)
        def construct_with_float(cls: type, *args: object, **kwargs: object) -> object:
            made = construct(cls, *args, **kwargs)
            value = getattr(made, field)
            is_pattern = any(entry is None for entry in made)
            is_integer = isinstance(value, Integral | np.ndarray) and np.asarray(value).dtype.kind in "iu"
            return made._replace(**{field: value * 1.0}) if is_integer and not is_pattern else made

        record.__new__ = staticmethod(construct_with_float)  # type: ignore[assignment,method-assign]
        return record

    return decorate
