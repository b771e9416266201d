"""The compiled loop: a chunk of steps, for the chains of one run or of many, on one device or several."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from samplers.distributions import streams
from samplers.kernel import Kernel, Key
from samplers.programs import size_in_bytes

LARGE_STATE = 2**20  # bytes of one chain. From here on, on CPU, it runs by itself and is compiled thoroughly.

Record = Callable[[Any, Any], Any]


class Loop(NamedTuple):
    kernel: Kernel
    record: Record
    length: int  # draws in a chunk


class Stint(NamedTuple):
    """Some chunks, to be run one after another."""

    first: int  # the number of the first step
    chunks: int
    thin: int
    warming: bool


def is_large(state: Any) -> bool:
    """Of a state whose arrays lead with the chain."""
    return size_in_bytes(state) / len(jax.tree.leaves(state)[0]) > LARGE_STATE


def _tuned(state: Any, number: Any, warming: Any) -> Any:
    """Each part of the state that has a method ``adapted(step)`` is replaced by its result, during warm-up only."""

    def tune(part: Any) -> Any:
        if not hasattr(part, "adapted"):
            return part
        return jax.tree.map(lambda new, old: jnp.where(warming, new, old), part.adapted(number), part)

    return jax.tree.map(tune, state, is_leaf=lambda part: hasattr(part, "adapted"))


def _mapped(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    """``vmap`` over the first ``count`` arguments. An axis of one is dropped instead, since it slows look-ups."""

    def run(*args: Any) -> Any:
        if len(jax.tree.leaves(args[:count])[0]) > 1:
            return jax.vmap(function, (0,) * count + (None,) * (len(args) - count))(*args)
        result = function(*jax.tree.map(lambda own: own[0], args[:count]), *args[count:])
        return jax.tree.map(lambda own: jnp.asarray(own)[None], result)

    return run


def _scan(length: int, advance: Any, record: Any, state: Any, first: Any, thin: Any, axis: int) -> Any:
    """``advance(state, number)`` gives a state and its info. The draws go on ``axis``."""

    def draw(carry: Any, index: Any) -> Any:
        def step(within: Any, carry: Any) -> Any:
            state, info = advance(carry[0], first + index * thin + within)
            return state, jax.tree.map(jnp.add, carry[1], info)

        carry = lax.fori_loop(0, thin, step, carry)
        return carry, record(carry[0])

    no_info = jax.tree.map(lambda x: jnp.zeros(x.shape), jax.eval_shape(advance, state, first)[1])
    (state, info), draws = lax.scan(draw, (state, no_info), jnp.arange(length))
    return state, jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), draws), info


def _step(kernel: Kernel, seed: Key, state: Any, data: Any, number: Any, warming: Any) -> Any:
    """Its key depends on the chain's seed and the step's number, and on nothing else."""
    state, info = kernel(streams.fold_in(random.wrap_key_data(seed, impl="threefry2x32"), number), state, data)
    return _tuned(state, number, warming), info


def _sharded(function: Callable[..., Any], mesh: Mesh | None, split: int, *args: Any) -> Any:
    """The first ``split`` arguments, and the results, are divided among the devices."""
    if mesh is None:
        return function(*args)
    specs = (PartitionSpec("lanes"),) * split + (PartitionSpec(),) * (len(args) - split)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)(*args)


def chunk_of_chains(loop: Loop, mesh: Mesh | None, *args: Any) -> Any:
    """The new state, the draws, and the info summed over the steps, for chains that share their data."""

    def run(seeds: Key, state: Any, data: Any, first: Any, thin: Any, warming: Any) -> Any:
        # Mapping the step rather than the loops around it, and jitting it, has the kernel traced just once.
        step, record = jax.jit(_mapped(partial(_step, loop.kernel), 2)), jax.vmap(loop.record, (0, None))
        return _scan(
            loop.length, lambda s, n: step(seeds, s, data, n, warming), lambda s: record(s, data), state, first, thin, 1
        )

    return _sharded(run, mesh, 2, *args)


def chunk_of_runs(loop: Loop, mesh: Mesh | None, *args: Any) -> Any:
    """The same, unthinned, for runs with data and step numbers of their own. Every array leads with the run."""

    def run(seeds: Key, state: Any, data: Any, first: Any, warming: Any) -> Any:
        step = jax.jit(_mapped(_mapped(partial(_step, loop.kernel), 2), 5))
        record = jax.vmap(jax.vmap(loop.record, (0, None)))
        return _scan(
            loop.length, lambda s, n: step(seeds, s, data, n, warming), lambda s: record(s, data), state, first, 1, 2
        )

    return _sharded(run, mesh, 5, *args)


def spread_over(devices: list[Any]) -> tuple[Mesh | None, NamedSharding | None, NamedSharding | None]:
    """The mesh, and the layouts of divided and of shared arrays. One device needs none."""
    if len(devices) == 1:
        return None, None, None
    mesh = Mesh(np.array(devices), ("lanes",))
    return mesh, NamedSharding(mesh, PartitionSpec("lanes")), NamedSharding(mesh, PartitionSpec())


def still_split(state: Any, split: NamedSharding | None) -> Any:
    """A program gives its empty arrays back whole on every device, and would not take them again like that."""
    return state if split is None else jax.device_put(state, split)


def join(parts: list[Any], axis: int) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *parts)


def add_up(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *arrays: sum(arrays), *parts)


def stack(trees: list[Any]) -> Any:
    """Stack like pytrees along a new first axis: starting points into chains, for one."""
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)
