"""Checks of the arguments of kernels, constraints and searches. A traced value cannot be read, and so passes."""

import math
from numbers import Integral

import jax
import numpy as np

_REAL_KINDS = "iuf"  # NumPy's codes for integers and floats


def is_traced(value: object) -> bool:
    """Say whether a value is known only when a compiled program runs."""
    return isinstance(value, jax.core.Tracer)


def require_count(name: str, value: object, least: int, most: float = math.inf) -> None:
    """Raise TypeError unless an argument is a whole number, and ValueError unless it is within the limits."""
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
    """Raise TypeError unless an argument is true or false. Any word, even "no", would otherwise count as true."""
    if not (isinstance(value, Integral | np.bool_) and value in (0, 1)):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def require_function(name: str, value: object, arguments: str) -> None:
    """Raise TypeError unless an argument can be called. ``arguments`` names what it will be called with."""
    if not callable(value):
        raise TypeError(f"{name} must be a function of ({arguments}), not {value!r:.60}. Pass it without calling it.")
