"""Checks of the arguments of kernels, constraints and searches. A traced value cannot be read, and so passes."""

import math
from numbers import Integral

import jax
import numpy as np

_REAL_KINDS = "iuf"  # NumPy's codes for integers and floats


def is_traced(value: object) -> bool:
    """Say whether a value is known only when a compiled program runs.

    Args:
        value: Any object. The leaves of a container are not looked at.

    Returns:
        True if it is one of JAX's tracers.
    """
    return isinstance(value, jax.core.Tracer)


def require_count(name: str, value: object, least: int, most: float = math.inf) -> None:
    """Check that an argument is one integer within limits, unless it is traced.

    Args:
        name: The argument's name, for messages.
        value: The argument.
        least: The smallest value allowed.
        most: The largest value allowed.

    Raises:
        TypeError: If it is not a single integer. A whole float does not pass.
        ValueError: If it is outside the limits.
    """
    if is_traced(value):
        return
    number = np.asarray(value)
    if number.shape or not isinstance(number[()], Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}. Give a whole number of at least {least}.")
    if not least <= number <= most:
        allowed = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be {allowed}, not {value}.")


def require_between(name: str, value: object, low: float, high: float = math.inf, *, closed: bool = False) -> None:
    """Raise TypeError unless an argument is a number, and ValueError unless it is strictly between the limits.

    With ``closed``, it may equal the lower limit.
    """
    if is_traced(value):
        return
    number = np.asarray(value)
    if number.shape or number.dtype.kind not in _REAL_KINDS:
        raise TypeError(f"{name} must be a single number, not {value!r}.")
    if not (low < number < high or (closed and number == low)):
        lower = f"at least {low}" if closed else f"above {low}"
        upper = "finite" if high == math.inf else f"below {high}"
        raise ValueError(f"{name} must be {lower} and {upper}, not {value}.")


def require_flag(name: str, value: object) -> None:
    """Check that an argument is true or false. Any word, even "no", would otherwise count as true.

    Args:
        name: The argument's name, for messages.
        value: The argument.

    Raises:
        TypeError: If it is not a boolean, or the integer 0 or 1.
    """
    if not (isinstance(value, Integral | np.bool_) and value in (0, 1)):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def require_function(name: str, value: object, arguments: str) -> None:
    """Check that an argument can be called. Its signature is not looked at.

    Args:
        name: The argument's name, for messages.
        value: The argument.
        arguments: What it will be called with, such as ``"key, data"``, for the message.

    Raises:
        TypeError: If it is not callable.
    """
    if not callable(value):
        raise TypeError(f"{name} must be a function of ({arguments}), not {value!r:.60}. Pass it without calling it.")
