"""The one driver: jit, vmap, cores or devices, warm-up, chunks, and running on until converged."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from samplers.diagnostics import Diagnostics, diagnose
from samplers.distributions import streams
from samplers.kernel import Kernel, Key
from samplers.programs import compiled, cores, in_threads, size_in_bytes, stop_if_abandoned
from samplers.progress import Progress, progress_bar

LARGE_STATE = 2**20  # bytes of one chain

Record = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Samples:
    """What a run kept, as NumPy arrays that lead with the chain."""

    draws: Any  # what `record` returned, shaped (chains, draws, ...)
    info: Any  # the kernel's info, averaged over the steps after warm-up
    state: Any  # where each chain ended
    steps: int  # per chain, after warm-up
    diagnostics: Diagnostics | None  # of what `monitor` returned
    compile_seconds: float
    run_seconds: float


def _whole_state(state: Any, data: Any) -> Any:
    return state


def _tuned(state: Any, number: Any, warming: Any) -> Any:
    """Each part of the state that has a method ``adapted(step)`` is replaced by its result, during warm-up only."""

    def tune(part: Any) -> Any:
        if not hasattr(part, "adapted"):
            return part
        return jax.tree.map(lambda new, old: jnp.where(warming, new, old), part.adapted(number), part)

    return jax.tree.map(tune, state, is_leaf=lambda part: hasattr(part, "adapted"))


def _chunk(
    kernel: Kernel, record: Record, length: int, seeds: Key, state: Any, data: Any, first: Any, thin: Any, warming: Any
) -> tuple[Any, Any, Any]:
    """``length`` draws of some chains. A step's key depends on its number, not on the chunking."""

    # Mapping the step rather than the loops around it, and jitting it, has the kernel traced just once.
    @jax.jit
    @partial(jax.vmap, in_axes=(0, 0, None, None, None))
    def advance(seed: Key, state: Any, data: Any, number: Any, warming: Any) -> Any:
        state, info = kernel(streams.fold_in(random.wrap_key_data(seed, impl="threefry2x32"), number), state, data)
        return _tuned(state, number, warming), info

    def step(number: Any, carry: Any) -> Any:
        state, info = advance(seeds, carry[0], data, number, warming)
        return state, jax.tree.map(jnp.add, carry[1], info)

    def draw(carry: Any, index: Any) -> Any:
        carry = lax.fori_loop(first + index * thin, first + (index + 1) * thin, step, carry)
        return carry, jax.vmap(record, (0, None))(carry[0], data)

    shapes = jax.eval_shape(advance, seeds, state, data, first, warming)[1]
    no_info = jax.tree.map(lambda x: jnp.zeros(x.shape), shapes)
    (state, info), draws = lax.scan(draw, (state, no_info), jnp.arange(length))
    return state, jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), draws), info


def _chunk_of_chains(kernel: Kernel, record: Record, length: int, mesh: Mesh | None, *args: Any) -> Any:
    run = partial(_chunk, kernel, record, length)
    if mesh is None:
        return run(*args)
    split, shared = PartitionSpec("chains"), PartitionSpec()
    specs = (split, split, shared, shared, shared, shared)
    return jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(*args)


def _join(parts: list[Any], axis: int) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *parts)


def _largest_divisor(number: int, at_most: int) -> int:
    return max(d for d in range(1, min(number, at_most) + 1) if number % d == 0)


class _Chains:
    """Chains laid out over devices or, on a single CPU device, over one thread per core."""

    def __init__(
        self, kernel: Kernel, record: Record, length: int, state: Any, data: Any, seed: Any, threads: int
    ) -> None:
        count = len(jax.tree.leaves(state)[0])
        seeds = np.stack([np.random.SeedSequence(seed, spawn_key=(c,)).generate_state(2) for c in range(count)])
        devices = jax.local_devices()[: _largest_divisor(count, jax.local_device_count())]
        mesh, split, shared, groups = None, None, None, 1
        large, self.threads = size_in_bytes(state) / count > LARGE_STATE, threads
        if len(devices) > 1:
            mesh = Mesh(np.array(devices), ("chains",))
            split, shared = NamedSharding(mesh, PartitionSpec("chains")), NamedSharding(mesh, PartitionSpec())
        elif devices[0].platform == "cpu":
            groups = count if large else _largest_divisor(count, threads)
        self.data = jax.device_put(jax.tree.map(np.asarray, data), shared)
        self.groups = [
            jax.device_put(jax.tree.map(lambda x, rows=rows: np.asarray(x)[rows], (seeds, state)), split)
            for rows in np.split(np.arange(count), groups)
        ]
        self.length, self.steps = length, 0
        example = (*self.groups[0], self.data, np.int64(0), np.int64(1), np.True_)
        self.program, self.compile_seconds = compiled(_chunk_of_chains, (kernel, record, length, mesh), *example, thorough=large)

    def run(self, chunks: int, thin: int, advance: Callable[[int], None], warming: bool = False) -> tuple[Any, Any]:
        """The next ``chunks * length`` draws, and the kernel's info summed over their steps."""
        stride = self.length * thin

        def run_group(group: int) -> tuple[Any, Any]:
            seeds, state = self.groups[group]
            draws, infos = [], []
            for first in self.steps + stride * np.arange(chunks):
                stop_if_abandoned()
                state, *kept = self.program(seeds, state, self.data, first, np.int64(thin), np.bool_(warming))
                chunk_draws, info = jax.device_get(kept)
                draws.append(chunk_draws)
                infos.append(info)
                if group == 0:
                    advance(stride)
            self.groups[group] = (seeds, state)
            return _join(draws, 1), jax.tree.map(lambda *x: sum(x), *infos)

        results = list(in_threads(run_group, range(len(self.groups)), self.threads, len(self.groups)))
        self.steps += chunks * stride
        return _join(results, 0)


def sample(
    kernel: Kernel,
    state: Any,
    data: Any = None,
    *,
    seed: int | tuple[int, ...] = 0,
    warmup: int = 500,
    draws: int = 1000,
    thin: int = 1,
    chunk: int = 50,
    record: Record = _whole_state,
    monitor: Callable[[Any], NDArray[np.floating]] | None = None,
    max_steps: int = 0,
    threads: int | None = None,
    progress: Progress | str | None = None,
) -> Samples:
    """Run one chain from each starting point in ``state``, whose arrays all lead with the chain.

    Args:
        warmup: Steps to discard, rounded up to whole chunks. In them, and only then, the state adapts.
        draws: Draws to keep per chain, ``thin`` steps apart, rounded up to whole chunks of ``chunk``.
        record: ``record(state, data)`` is what a draw keeps. Pass the same function objects as ``kernel``
            and ``record`` again, and the compiled program is reused.
        monitor: Maps the draws to an array (chains, draws, quantities) to be diagnosed.
        max_steps: Until the monitored quantities have converged, run on, up to about this many steps.
            At most twice ``draws`` are kept, further apart as the run grows.
        threads: On a single CPU device, share the chains among at most this many; by default, one per core.
        progress: The label of a progress bar on standard error, or a function of (steps done, steps in all).
    """
    if min(draws, thin, chunk) < 1 or warmup < 0:
        raise ValueError("draws, thin and chunk must be at least 1, and warmup at least 0")
    with jax.enable_x64(), progress_bar(progress) as show:
        chains = _Chains(kernel, record, chunk, state, data, seed, threads or cores())
        start = time.perf_counter()
        chunks, warm_chunks = -(-draws // chunk), -(-warmup // (chunk * thin))
        done, planned = 0, (chunks + warm_chunks) * chunk * thin

        def advance(steps: int) -> None:
            nonlocal done
            done += steps
            show(done, planned)

        if warm_chunks:
            chains.run(warm_chunks, thin, advance, warming=True)
        warm_steps = chains.steps
        kept, info = chains.run(chunks, thin, advance)
        diagnostics = diagnose(monitor(kept)) if monitor else None
        while monitor and diagnostics and not diagnostics.converged and chains.steps - warm_steps < max_steps:
            if jax.tree.leaves(kept)[0].shape[1] >= 2 * chunks * chunk:
                kept, thin = jax.tree.map(lambda x: x[:, 1::2], kept), 2 * thin
            more_chunks = -(-chunks // 2)
            planned += more_chunks * chunk * thin
            more, more_info = chains.run(more_chunks, thin, advance)
            kept, info = _join([kept, more], 1), jax.tree.map(np.add, info, more_info)
            diagnostics = diagnose(monitor(kept))
        steps = chains.steps - warm_steps
        return Samples(
            draws=kept,
            info=jax.tree.map(lambda total: total / steps, info),
            state=_join([jax.device_get(state) for _, state in chains.groups], 0),
            steps=steps,
            diagnostics=diagnostics,
            compile_seconds=chains.compile_seconds,
            run_seconds=time.perf_counter() - start,
        )


def stack(trees: list[Any]) -> Any:
    """Stack like pytrees along a new first axis: starting points into chains, for one."""
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)
