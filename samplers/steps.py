"""The compiled loop: a chunk of steps, for the chains of one run or of many, on one device or several."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int, PyTree, UInt32

from samplers.arrays import Tensor
from samplers.distributions import streams
from samplers.kernel import Kernel, like_start, take_step
from samplers.movement import Moves, Watch, watching
from samplers.programs import pin, size_in_bytes
from samplers.traces import Fingerprint, Replay

LARGE_STATE = 2**20  # bytes of one chain. From here on, on CPU, it runs by itself and is compiled thoroughly.

_LANES = "lanes"  # the name of the mesh's only axis

_Tree = TypeVar("_Tree")

Record: TypeAlias = Callable[[PyTree, PyTree], PyTree]
"""``record(state, data)``: what a draw keeps of the state of one chain."""


class Loop(NamedTuple):
    """All that is static in the program of a chunk.

    Attributes:
        kernel: Takes one step of one chain. A replay stands for the driver's whole step, with its key and adaptation.
        record: Gives what a draw keeps.
        length: The number of draws in a chunk.
        draw_info: Whether each draw keeps the kernel's info too.
    """

    kernel: Kernel | Replay
    record: Record
    length: int
    draw_info: bool = False

    @property
    def is_replayed(self) -> bool:
        """Whether the loop runs no code of the kernel, the record or the classes of the state and the data."""
        return isinstance(self.kernel, Replay) and isinstance(self.record, Replay)


class Pinned(NamedTuple):
    """A loop that no longer depends on the variables that its code reads, and what tells it from any other."""

    loop: Loop
    fingerprint: Fingerprint


class Stint(NamedTuple):
    """Some chunks, to be run one after another.

    Attributes:
        first: The number of the first step, counted from the start of warm-up.
        chunks: How many chunks to run.
        thin: The steps from one draw to the next.
        warming: Whether these steps are warm-up, in which the state adapts.
    """

    first: int
    chunks: int
    thin: int
    warming: bool


class Kept(NamedTuple):
    """What the draws keep. Every array is shaped (chains, draws, ...).

    Attributes:
        recorded: What ``record`` returned.
        info: The kernel's info, averaged over the steps since the draw before, or None if that is not wanted.
    """

    recorded: PyTree
    info: PyTree

    def thinned(self, factor: int) -> "Kept":
        """Keep the last of each so many draws, with the mean of their info, in new NumPy arrays.

        Args:
            factor: How many draws become one. Any that are left over at the end are dropped.

        Returns:
            The records and the info, shaped (chains, draws // factor, ...).
        """

        def last_of_each(array: np.ndarray) -> np.ndarray:
            return array[:, factor - 1 :: factor].copy()

        def mean_of_each(array: np.ndarray) -> np.ndarray:
            chains, draws, *shape = array.shape
            groups = draws // factor
            return array[:, : groups * factor].reshape(chains, groups, factor, *shape).mean(axis=2)

        return Kept(jax.tree.map(last_of_each, self.recorded), jax.tree.map(mean_of_each, self.info))


class Notes(NamedTuple):
    """What a step reports, or the sum of that over steps: the kernel's info, and which parts of the state moved."""

    info: PyTree
    moves: Moves


class Segment(NamedTuple):
    """What the chains give over some consecutive steps. Every array leads with the chain.

    Attributes:
        state: Where the chains ended.
        draws: What was ``Kept``.
        info: The ``Notes``, summed over the steps.
    """

    state: PyTree
    draws: PyTree
    info: PyTree


class Layout(NamedTuple):
    """How arrays are placed on several devices. On a single device, every field is None.

    Attributes:
        mesh: The devices, in a row.
        split: The sharding of arrays whose first axis is divided among the devices.
        shared: The sharding of arrays that every device holds whole.
    """

    mesh: Mesh | None
    split: NamedSharding | None
    shared: NamedSharding | None

    @classmethod
    def over(cls, devices: Sequence[jax.Device]) -> "Layout":
        """Make the layout for these devices.

        Args:
            devices: One or more devices.

        Returns:
            A mesh of them, with one sharding that splits the leading axis and one that copies to all. For a single
            device all three are None.
        """
        if len(devices) == 1:
            return cls(mesh=None, split=None, shared=None)
        mesh = Mesh(np.array(devices), (_LANES,))
        return cls(mesh, split=NamedSharding(mesh, PartitionSpec(_LANES)), shared=NamedSharding(mesh, PartitionSpec()))

    def split_again(self, state: _Tree) -> _Tree:
        """Prepare the state from one chunk for the next.

        A program gives its empty arrays back whole on every device, and would not take them again like that.
        """
        return state if self.split is None else jax.device_put(state, self.split)


class _Carry(NamedTuple):
    """The state, and the notes summed over the steps so far."""

    state: PyTree
    notes: Notes


def leading_length(tree: PyTree) -> int:
    """Give the length of the first axis, which all arrays of the pytree share: for a state, the number of chains."""
    return len(jax.tree.leaves(tree)[0])


def is_large(state: PyTree) -> bool:
    """Say whether one chain's share of a state, whose arrays lead with the chain, is above ``LARGE_STATE``.

    Args:
        state: The state of all chains.

    Returns:
        True if its bytes for each chain are more than that limit.
    """
    return size_in_bytes(state) / leading_length(state) > LARGE_STATE


def _adapt(state: _Tree, number: Int[Array, ""], warming: Bool[Array, ""]) -> _Tree:
    """Replace each part of the state that has a method ``adapted(step)`` by its result, during warm-up only."""

    def adapts(part: object) -> bool:
        return hasattr(part, "adapted")

    def adapt_part(part: PyTree) -> PyTree:
        if not adapts(part):
            return part
        return jax.tree.map(partial(jnp.where, warming), part.adapted(number), part)

    return jax.tree.map(adapt_part, state, is_leaf=adapts)


def _step(
    kernel: Kernel,
    seed: UInt32[Array, "2"],
    state: PyTree,
    data: PyTree,
    number: Int[Array, ""],
    warming: Bool[Array, ""],
) -> tuple[PyTree, Notes]:
    """One step of one chain. Its key depends on the chain's seed and the step's number, and on nothing else."""
    chain_key = random.wrap_key_data(seed, impl="threefry2x32")
    watch = Watch(state)
    with watching(watch):
        stepped, info = take_step("The kernel", kernel, streams.fold_in(chain_key, number), state, data)
    stepped = like_start(state, stepped)
    return _adapt(stepped, number, warming), Notes(info, watch.moves(stepped))


def _whole_step(loop: Loop) -> Callable[..., tuple[PyTree, Notes]]:
    """The loop's ``step(seed, state, data, number, warming)``."""
    return loop.kernel if isinstance(loop.kernel, Replay) else partial(_step, loop.kernel)


def pin_loop(loop: Loop, state: PyTree, data: PyTree) -> Pinned:
    """Settle what a loop does now, by tracing one step and one record of one chain unless they are sealed.

    Args:
        loop: With the caller's own functions.
        state: The starting points, whose arrays lead with the chain.
        data: What the kernel is given.
    """
    one_state = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), state)
    any_data = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), data)
    any_seed = np.zeros(2, np.uint32)
    step, of_step = pin(_whole_step(loop), any_seed, one_state, any_data, np.int64(0), np.True_)
    record, of_record = pin(loop.record, one_state, any_data)

    is_named = of_step.name is not None and of_record.name is not None
    name = f"{of_step.name}-{of_record.name}-{loop.length}-{loop.draw_info}" if is_named else None
    pinned = loop._replace(kernel=step or loop.kernel, record=record or loop.record)
    return Pinned(pinned, Fingerprint(name, local=(of_step, of_record)))


def _map_first(function: Callable[..., _Tree], count: int) -> Callable[..., _Tree]:
    """``vmap`` over the first ``count`` arguments. An axis of one is dropped instead, since it slows look-ups."""

    def run(*args: PyTree) -> _Tree:
        mapped = args[:count]
        shared = args[count:]
        if leading_length(mapped) > 1:
            in_axes = (0,) * len(mapped) + (None,) * len(shared)
            return jax.vmap(function, in_axes)(*args)
        single = jax.tree.map(lambda array: array[0], mapped)
        return jax.tree.map(lambda array: jnp.asarray(array)[None], function(*single, *shared))

    return run


def _scan_draws(
    loop: Loop,
    advance: Callable[[PyTree, Array], tuple[PyTree, Notes]],
    record: Callable[[PyTree], PyTree],
    state: PyTree,
    *,
    first: Int[Array, "..."],
    thin: int | Int[Array, ""],
    draw_axis: int,
) -> Segment:
    """Record a chunk of draws, ``thin`` steps apart. ``advance(state, step_number)`` gives a state and its notes."""
    _, note_shapes = jax.eval_shape(advance, state, first)
    no_notes = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), note_shapes)

    def next_draw(carry: _Carry, draw: Int[Array, ""]) -> tuple[_Carry, Kept]:
        def next_step(step: Int[Array, ""], carry: _Carry) -> _Carry:
            state, notes = advance(carry.state, first + draw * thin + step)
            return _Carry(state, jax.tree.map(jnp.add, carry.notes, notes))

        if not loop.draw_info:
            carry = lax.fori_loop(0, thin, next_step, carry)
            return carry, Kept(record(carry.state), info=None)
        state, notes = lax.fori_loop(0, thin, next_step, _Carry(carry.state, no_notes))
        mean_info = jax.tree.map(lambda total: total / thin, notes.info)
        return _Carry(state, jax.tree.map(jnp.add, carry.notes, notes)), Kept(record(state), mean_info)

    end, draws = lax.scan(next_draw, _Carry(state, no_notes), jnp.arange(loop.length))
    draws = jax.tree.map(lambda array: jnp.moveaxis(array, 0, draw_axis), draws)
    return Segment(state=end.state, draws=draws, info=end.notes)


def _on_mesh(
    function: Callable[..., Segment], mesh: Mesh | None, split: tuple[PyTree, ...], shared: tuple[PyTree, ...] = ()
) -> Segment:
    """Call ``function(*split, *shared)``, with the ``split`` arguments and the results divided among the devices."""
    if mesh is None:
        return function(*split, *shared)
    by_lane = PartitionSpec(_LANES)
    in_specs = (by_lane,) * len(split) + (PartitionSpec(),) * len(shared)
    sharded = jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=by_lane, check_vma=False)
    return sharded(*split, *shared)


def chunk_of_chains(
    loop: Loop,
    mesh: Mesh | None,
    seeds: UInt32[Tensor, "chains 2"],
    state: PyTree,
    data: PyTree,
    first: Int[Array, ""],
    thin: Int[Array, ""],
    warming: Bool[Array, ""],
) -> Segment:
    """Run one chunk of chains that share their data. This is the program that ``sample`` compiles.

    Args:
        loop: The kernel, what to record, and how many draws.
        mesh: The devices to divide the chains among, or None for a single device.
        seeds: The words of each chain's key.
        state: Where the chains stand. Its arrays lead with the chain.
        data: What the kernel is given.
        first: The number of the first step.
        thin: The steps from one draw to the next.
        warming: Whether the state adapts.
    """

    def on_one_device(seeds: Array, state: PyTree, data: PyTree, first: Array, thin: Array, warming: Array) -> Segment:
        # Mapping the step rather than the loops around it, and jitting it, has the kernel traced just once.
        step = jax.jit(_map_first(_whole_step(loop), 2))
        record = jax.vmap(loop.record, (0, None))

        def advance(state: PyTree, number: Array) -> tuple[PyTree, PyTree]:
            return step(seeds, state, data, number, warming)

        return _scan_draws(loop, advance, lambda state: record(state, data), state, first=first, thin=thin, draw_axis=1)

    return _on_mesh(on_one_device, mesh, split=(seeds, state), shared=(data, first, thin, warming))


def chunk_of_runs(
    loop: Loop,
    mesh: Mesh | None,
    seeds: UInt32[Tensor, "runs chains 2"],
    state: PyTree,
    data: PyTree,
    first: Int[Array, "runs"],
    warming: Bool[Array, "runs"],
) -> Segment:
    """Run one unthinned chunk of several runs, which differ in data and step numbers. A ``Pool`` compiles this.

    The arguments and results are those of ``chunk_of_chains``, but every array leads with the run, and it is the
    runs that are divided among the devices.
    """

    def on_one_device(seeds: Array, state: PyTree, data: PyTree, first: Array, warming: Array) -> Segment:
        step_of_one_run = _map_first(_whole_step(loop), 2)
        step = jax.jit(_map_first(step_of_one_run, 5))
        record = jax.vmap(jax.vmap(loop.record, (0, None)))

        def advance(state: PyTree, number: Array) -> tuple[PyTree, PyTree]:
            return step(seeds, state, data, number, warming)

        return _scan_draws(loop, advance, lambda state: record(state, data), state, first=first, thin=1, draw_axis=2)

    return _on_mesh(on_one_device, mesh, split=(seeds, state, data, first, warming))


def join(parts: Sequence[_Tree], axis: int) -> _Tree:
    """Concatenate like pytrees along an axis that their arrays have already, in NumPy.

    Args:
        parts: One or more pytrees of the same structure.
        axis: The axis to join along, such as 0 for chains or 1 for draws.

    Returns:
        One pytree of that structure.
    """
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *parts)


def add_up(parts: Sequence[_Tree]) -> _Tree:
    """Sum like pytrees, array by array.

    Args:
        parts: One or more pytrees of the same structure and shapes.

    Returns:
        One pytree of the sums, in those shapes.
    """
    return jax.tree.map(lambda *arrays: sum(arrays), *parts)


def stack(trees: Sequence[_Tree]) -> _Tree:
    """Stack like pytrees along a new first axis, as ``sample`` needs the starting points of its chains.

    Args:
        trees: One or more pytrees with the same structure and shapes. Their leaves are arrays or numbers.

    Returns:
        A pytree of that structure, of NumPy arrays whose first axis runs over ``trees``.

    Raises:
        ValueError: If the structures or the shapes differ.
    """
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)
