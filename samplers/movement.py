"""Which parts of a state move. Every step is watched, so a block that is stuck shows whether it is recorded or not."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from operator import is_
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath, PyTreeDef
from jaxtyping import PyTree

from samplers.arrays import Tensor
from samplers.descriptions import is_sealed
from samplers.names import has_method, path_name

_WHOLE = "state"  # the name of a state that has no named parts


class Part(NamedTuple):
    """A part of a state that is watched as one: an array, a walker's position, or a record of the engine's.

    Attributes:
        arrays: It has moved when any element of these has.
        is_walker: Whether it is a walker's position, which has no good reason to stand still.
        may_be_tuning: Whether it lies within something that adapts, and so may stand still after warm-up.
    """

    arrays: list[Tensor]
    is_walker: bool = False
    may_be_tuning: bool = False

    @property
    def is_discrete(self) -> bool:
        """Whether it holds only integers or flags, which the posterior may fix."""
        return not any(jnp.issubdtype(array.dtype, jnp.inexact) for array in self.arrays)


def is_walker(part: object) -> bool:
    """Say whether a part of a state is a ``position`` with the tuning of its proposals.

    Args:
        part: Any node or leaf of a state.

    Returns:
        True if its class has a method ``adapted``, and it has an attribute ``position``.
    """
    return has_method(part, "adapted") and hasattr(part, "position")


def _is_sealed_record(part: object) -> bool:
    """Whether a part's class is our own. Such records hold padding, and much else that may stand still."""
    return is_sealed(type(part).__module__)


def _parts(tree: PyTree, path: KeyPath, may_be_tuning: bool) -> Iterator[tuple[KeyPath, Part]]:
    """The parts at and below a path."""
    if is_walker(tree):
        yield path, Part(jax.tree.leaves(tree.position), is_walker=True)
        return
    may_be_tuning = may_be_tuning or has_method(tree, "adapted")
    if _is_sealed_record(tree):
        children = [(steps, child) for steps, child in jax.tree.leaves_with_path(tree, is_walker) if is_walker(child)]
    else:
        one_level = jax.tree.leaves_with_path(tree, lambda node: node is not tree)
        children = [(steps, child) for steps, child in one_level if steps]  # an array is its own only leaf
    if not children:
        yield path, Part(jax.tree.leaves(tree), may_be_tuning=may_be_tuning)
    for steps, child in children:
        yield from _parts(child, (*path, *steps), may_be_tuning)


def parts_of(state: PyTree) -> dict[str, Part]:
    """Divide a state into named parts, and leave out those that are empty.

    Args:
        state: The state of one chain or of several.

    Returns:
        The parts by dotted name. A state that is one part is named ``state``.
    """
    named = ((path_name(path, _WHOLE), part) for path, part in _parts(state, (), may_be_tuning=False))
    return {name: part for name, part in named if any(map(jnp.size, part.arrays))}


def lies_within(name: str, field: str) -> bool:
    """Say whether the part of this name is a field, or some of it.

    Args:
        name: The dotted name of a part.
        field: The dotted name of a field.

    Returns:
        True if the two are equal, or the name goes on from the field's after a dot.
    """
    return name == field or name.startswith(f"{field}.")


class Moves(NamedTuple):
    """What moved in a step. Once summed over steps, it holds counts.

    Attributes:
        parts: For each part, whether it changed. It is None for a part that the kernel hands on untouched.
        blocks: For each step of a sweep, the parts that it is meant to move. They are the keys of a dictionary
            without values, so that they are structure and not data.
    """

    parts: dict[str, Tensor | None]
    blocks: dict[str, dict[str, None]]


def _is_untouched(old: Part, new: Part) -> bool:
    """Whether a part consists of the very arrays that it did."""
    return all(map(is_, old.arrays, new.arrays))


def _has_moved(old: Part, new: Part) -> Tensor:
    """Whether any element has become another number."""
    changes = [
        jnp.any((after != before) & (after == after)) for before, after in zip(old.arrays, new.arrays, strict=True)
    ]
    return reduce(jnp.logical_or, changes)


class Watch:
    """Follows one step of one chain while it is traced."""

    def __init__(self, state: PyTree) -> None:
        self.structure: PyTreeDef = jax.tree.structure(state)
        self.parts = parts_of(state)
        self.blocks: dict[str, dict[str, None]] = {}

    def moves(self, state: PyTree) -> Moves:
        """Compare the state after the step with the one before it.

        Args:
            state: One chain's state after the step, with the same parts as before.

        Returns:
            A flag for each part, or None for one that was handed on untouched, and the blocks that were noted. A change
            to NaN is not a move.
        """
        flags: dict[str, Tensor | None] = {}
        for name, new in parts_of(state).items():
            old = self.parts[name]
            flags[name] = None if _is_untouched(old, new) else _has_moved(old, new)
        return Moves(flags, self.blocks)


_watch: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(watch: Watch) -> Iterator[None]:
    """Have the sweeps that are traced within this context say which parts their steps are meant to move.

    Args:
        watch: The watch of the step that is traced, whose ``blocks`` are filled in.
    """
    token = _watch.set(watch)
    try:
        yield
    finally:
        _watch.reset(token)


def _watch_of(state: PyTree) -> Watch | None:
    """The watch, if this is the whole state and not some field of it that has a sweep of its own."""
    watch = _watch.get()
    return watch if watch is not None and watch.structure == jax.tree.structure(state) else None


def note_field(field: str, state: PyTree) -> None:
    """Note that a field of the state is a block.

    Args:
        field: The name of the field, which becomes that of the block.
        state: The state that has the field. Nothing is noted unless it has the structure of the one being watched.
    """
    if watch := _watch_of(state):
        watch.blocks[field] = {name: None for name in watch.parts if lies_within(name, field)}


def note_step(label: str, before: PyTree, after: PyTree) -> None:
    """Note that the parts which a step of a sweep has replaced are a block.

    Args:
        label: The name of the block. One that is noted already keeps its parts.
        before: The state that the step was given.
        after: The state that it returned. Nothing is noted unless both have the structure of the one being watched.
    """
    watch = _watch_of(before)
    if watch is None or _watch_of(after) is None:
        return
    old = parts_of(before)
    new = parts_of(after)
    shared = (name for name in watch.parts if name in old and name in new)
    replaced = [name for name in shared if not _is_untouched(old[name], new[name])]
    watch.blocks.setdefault(label, dict.fromkeys(replaced))
