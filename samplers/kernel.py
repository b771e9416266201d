"""The one kernel shape, and Gibbs composition of kernels."""

from collections.abc import Callable
from typing import Any, TypeAlias

from samplers.distributions.streams import Key as Key
from samplers.distributions.streams import split

Kernel: TypeAlias = Callable[[Key, Any, Any], tuple[Any, Any]]
"""``step(key, state, data) -> (state, info)``: pure, and written for one chain.

``info`` is a pytree of numbers, which the driver averages over steps. Data are an argument, not a
closure, so that one compiled program serves every data set of the same shape.
"""


def gibbs(**steps: Kernel) -> Kernel:
    """A sweep that applies each step to the whole state, in order. Its info is keyed by step name."""

    def sweep(key: Key, state: Any, data: Any) -> tuple[Any, dict[str, Any]]:
        info = {}
        for step_key, (name, step) in zip(split(key, len(steps)), steps.items(), strict=True):
            state, info[name] = step(step_key, state, data)
        return state, info

    return sweep


def block(field: str, kernel: Kernel, given: Callable[[Any, Any], Any] = lambda state, data: data) -> Kernel:
    """Apply ``kernel`` to one field of a named-tuple state, with ``given(state, data)`` as its data."""

    def step(key: Key, state: Any, data: Any) -> tuple[Any, Any]:
        value, info = kernel(key, getattr(state, field), given(state, data))
        return state._replace(**{field: value}), info

    return step
