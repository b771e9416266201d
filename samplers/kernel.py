"""The one kernel shape, and Gibbs composition of kernels."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

from jaxtyping import PyTree

from samplers.distributions.streams import Key as Key
from samplers.distributions.streams import split

State = TypeVar("State")
Data = TypeVar("Data")

Kernel: TypeAlias = Callable[[Key, State, Data], tuple[State, PyTree]]
"""``step(key, state, data) -> (state, info)``: pure, and written for one chain.

``info`` is a pytree of numbers, which the driver averages over steps. Data are an argument, not a
closure, so that one compiled program serves every data set of the same shape.
"""


def gibbs(**steps: Kernel[State, Data]) -> Kernel[State, Data]:
    """Compose kernels into a sweep, which applies each to the whole state in turn.

    If every step leaves the target invariant, so does the sweep (Tierney 1994, "Markov chains for exploring
    posterior distributions").

    Args:
        **steps: The kernels by name, in the order in which they run. Each gets an independent key.

    Returns:
        A kernel whose info is a dictionary of the steps' info, under their names.
    """

    def sweep(key: Key, state: State, data: Data) -> tuple[State, dict[str, PyTree]]:
        step_keys = split(key, len(steps))
        info = {}
        for step_key, (name, step) in zip(step_keys, steps.items(), strict=True):
            state, info[name] = step(step_key, state, data)
        return state, info

    return sweep


def _data_alone(state: PyTree, data: Data) -> Data:
    """What a block is conditional on when it depends on no other block."""
    return data


def block(field: str, kernel: Kernel, given: Callable[[PyTree, PyTree], PyTree] = _data_alone) -> Kernel:
    """Turn a kernel for one field of a named-tuple state into a kernel for the whole state.

    Args:
        field: The name of the field to update. The others are left as they are.
        kernel: A kernel whose state is the value of that field.
        given: ``given(state, data)`` is passed to ``kernel`` as its data. It gathers what the field is conditional
            on, from the other fields and the sweep's data. By default it is the sweep's data alone.

    Returns:
        A step for ``gibbs``, with the info of ``kernel``.
    """

    def step(key: Key, state: PyTree, data: PyTree) -> tuple[PyTree, PyTree]:
        value, info = kernel(key, getattr(state, field), given(state, data))
        return state._replace(**{field: value}), info

    return step
