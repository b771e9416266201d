"""The one kernel shape, and Gibbs composition of kernels."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from samplers.distributions.streams import Key as Key
from samplers.distributions.streams import split
from samplers.movement import note_field, note_step
from samplers.names import by_name
from samplers.run_arguments import check_function

State = TypeVar("State")
Data = TypeVar("Data")

Kernel: TypeAlias = Callable[[Key, State, Data], tuple[State, PyTree]]
"""``step(key, state, data) -> (state, info)``: pure, and written for one chain.

``info`` is a pytree of numbers, which the driver averages over steps. Data are an argument, not a
closure, so that one compiled program serves every data set of the same shape.
"""

KERNEL_CALL = "(key, state, data) -> (state, info)"


def take_step(name: str, kernel: Kernel[State, Data], key: Key, state: State, data: Data) -> tuple[State, PyTree]:
    """Call a kernel, and check that it gives a state and its info.

    Args:
        name: What to call the kernel in a message.
        kernel: Takes the step.
        key: Its key.
        state: Its state. It gets a copy of the containers, so it may change a dictionary in place.
        data: Its data.

    Raises:
        TypeError: If the result is not a pair, or is only a state that has two fields.
    """
    result = kernel(key, jax.tree.map(lambda leaf: leaf, state), data)
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    if not is_pair or (hasattr(result, "_fields") and type(result) is type(state)):
        raise TypeError(
            f"{name} must return (state, info), but returned a lone {type(result).__name__}. "
            "With nothing to report, write: return state, {}"
        )
    return result[0], result[1]


def like_start(start: State, state: State) -> State:
    """Give the state after a step the types of the one before it, where that loses nothing.

    Raises:
        TypeError: If the step has changed the state's structure or shapes, or needs wider types.
    """
    structure = jax.tree.structure(start)
    if jax.tree.structure(state) != structure:  # type: ignore[operator]
        raise TypeError(
            f"The kernel changed the structure of the state, from {structure} to {jax.tree.structure(state)}. "
            "It must return (state, info), with the same containers and fields that it was given."
        )
    leaves = []
    for (name, old), new in zip(by_name(start, "state").items(), jax.tree.leaves(state), strict=True):
        if jnp.shape(new) != old.shape:
            raise TypeError(
                f"The kernel changed the shape of {name}, from {old.shape} to {jnp.shape(new)}. It serves one chain, "
                "and must keep that chain's shapes. Does every array of the start lead with the chain?"
            )
        if jnp.result_type(old, new) != old.dtype:
            wanted = jnp.result_type(new)
            raise TypeError(f"The kernel changed {name} from {old.dtype} to {wanted}. Start it as {wanted}.")
        leaves.append(new if new is old else jnp.asarray(new, old.dtype))
    return jax.tree.unflatten(structure, leaves)


def gibbs(**steps: Kernel[State, Data]) -> Kernel[State, Data]:
    """Compose kernels into a sweep, which applies each to the whole state in turn.

    If every step leaves the target invariant, so does the sweep (Tierney 1994, "Markov chains for exploring
    posterior distributions").

    Args:
        **steps: The kernels by name, in the order in which they run. Each gets an independent key.

    Returns:
        A kernel whose info is a dictionary of the steps' info, under their names.

    Raises:
        ValueError: If there is no step.
        TypeError: If a step is not a function.
    """
    if not steps:
        raise ValueError("gibbs needs at least one step. Name each, as in gibbs(x=update_x, y=update_y).")
    for name, step in steps.items():
        check_function(f"The step {name}", step, KERNEL_CALL)

    def sweep(key: Key, state: State, data: Data) -> tuple[State, dict[str, PyTree]]:
        step_keys = split(key, len(steps))
        info = {}
        for step_key, (name, step) in zip(step_keys, steps.items(), strict=True):
            before = state
            state, info[name] = take_step(f"The step {name}", step, step_key, before, data)
            note_step(name, before, state)
        return state, info

    return sweep


def _data_alone(state: PyTree, data: Data) -> Data:
    """What a block is conditional on when it depends on no other block."""
    return data


def _fields_of(state: PyTree) -> list[str]:
    """The names of the fields that a block can update."""
    if isinstance(state, dict):
        return list(state)
    if dataclasses.is_dataclass(state):
        return [field.name for field in dataclasses.fields(state)]
    return list(getattr(state, "_fields", ()))


def _with_field(state: PyTree, field: str, value: PyTree) -> PyTree:
    """A copy of the state with one field replaced."""
    if isinstance(state, dict):
        return state | {field: value}
    if hasattr(state, "_replace"):
        return state._replace(**{field: value})
    return dataclasses.replace(state, **{field: value})


def block(field: str, kernel: Kernel, given: Callable[[PyTree, PyTree], PyTree] = _data_alone) -> Kernel:
    """Turn a kernel for one field of the state into a kernel for the whole state.

    Args:
        field: The name of the field to update, in a named tuple, a dictionary or a dataclass. The others are left
            as they are.
        kernel: A kernel whose state is the value of that field.
        given: ``given(state, data)`` is passed to ``kernel`` as its data. It gathers what the field is conditional
            on, from the other fields and the sweep's data. By default it is the sweep's data alone.

    Returns:
        A step for ``gibbs``, with the info of ``kernel``. It raises ValueError for a state without that field.

    Raises:
        TypeError: If ``field`` is not a string, or ``kernel`` or ``given`` is not a function.
    """
    if not isinstance(field, str):
        raise TypeError(f'field must be the name of a field of the state, not {field!r}. Write block("x", kernel).')
    check_function(f"The kernel of the block {field}", kernel, KERNEL_CALL)
    if not callable(given):
        raise TypeError(f"given must be a function (state, data) -> the block's data, not {given!r}.")

    def step(key: Key, state: PyTree, data: PyTree) -> tuple[PyTree, PyTree]:
        fields = _fields_of(state)
        if field not in fields and (fields or not hasattr(state, field)):
            raise ValueError(
                f"The block {field!r} is no field of the state, a {type(state).__name__} with the fields {fields}. "
                "Make the state a named tuple or a dictionary, with a field for each block."
            )
        note_field(field, state)
        old = state[field] if isinstance(state, dict) else getattr(state, field)
        new, info = take_step(f"The kernel of the block {field}", kernel, key, old, given(state, data))
        return _with_field(state, field, new), info

    return step
