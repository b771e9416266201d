"""The one driver: jit, vmap, cores or devices, warm-up, chunks, and running on until converged."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from samplers.checkpoints import Checkpoint, Reached
from samplers.devices import cores, devices, on_cpu
from samplers.diagnostics import Diagnostics, diagnose
from samplers.kernel import Kernel
from samplers.pool import current_member
from samplers.programs import compiled, in_threads, stop_if_abandoned
from samplers.progress import Progress, progress_bar
from samplers.steps import Loop, Record, Stint, add_up, chunk_of_chains, is_large, join, spread_over, still_split
from samplers.steps import stack as stack

_ANY_STEP = (np.int64(0), np.int64(1), np.True_)  # the first, the thinning, and whether it is warm-up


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


def _largest_divisor(number: int, at_most: int) -> int:
    return max(d for d in range(1, min(number, at_most) + 1) if number % d == 0)


class _Chains:
    """Chains laid out over devices or, on a single CPU device, over one thread per core."""

    def __init__(self, loop: Loop, seeds: Any, state: Any, data: Any, threads: int) -> None:
        count, large = len(seeds), is_large(state)
        mesh, self.split, shared = spread_over(devices()[: _largest_divisor(count, len(devices()))])
        groups = 1 if mesh is not None or not on_cpu() else count if large else _largest_divisor(count, threads)
        self.loop, self.seeds, self.threads, self.groups = loop, seeds, threads, np.split(np.arange(count), groups)
        self.data = jax.device_put(data, shared)
        example = (*self._placed(self.groups[0], state), self.data, *_ANY_STEP)
        self.program, self.compile_seconds = compiled(chunk_of_chains, (loop, mesh), *example, thorough=large)

    def _placed(self, rows: NDArray[np.intp], state: Any) -> Any:
        return jax.device_put(jax.tree.map(lambda own: own[rows], (self.seeds, state)), self.split)

    def run(self, start: Any, stint: Stint, advance: Callable[[float], None]) -> tuple[Any, Any, Any]:
        """The new state, the draws, and the kernel's info summed over the steps."""
        stride, rest = self.loop.length * stint.thin, (np.int64(stint.thin), np.bool_(stint.warming))

        def run_group(rows: NDArray[np.intp]) -> tuple[Any, Any, Any]:
            (seeds, state), results = self._placed(rows, start), []
            for first in stint.first + stride * np.arange(stint.chunks):
                stop_if_abandoned()
                state, *kept = self.program(seeds, still_split(state, self.split), self.data, first, *rest)
                results.append(jax.device_get(kept))
                if rows[0] // len(rows) % self.threads == 0:
                    advance(stride / -(-len(self.groups) // self.threads))
            return jax.device_get(state), join([own[0] for own in results], 1), add_up([own[1] for own in results])

        return join(list(in_threads(run_group, self.groups, self.threads, len(self.groups))), 0)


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
        (state, data), loop, member = (
            jax.tree.map(np.asarray, (state, data)),
            Loop(kernel, record, chunk),
            current_member(),
        )
        count = len(jax.tree.leaves(state)[0])
        seeds = np.stack([np.random.SeedSequence(seed, spawn_key=(c,)).generate_state(2) for c in range(count)])
        chains = None if member else _Chains(loop, seeds, state, data, threads or cores())
        start, chunks, warm_steps = time.perf_counter(), -(-draws // chunk), -(-warmup // (chunk * thin)) * chunk * thin
        checkpoint = Checkpoint((seed, warm_steps, chunks, chunk, thin, max_steps), (state, data))
        saved = checkpoint.load(
            partial(jax.eval_shape, partial(chunk_of_chains, loop, None), seeds, state, data, *_ANY_STEP)
        )
        at = saved or Reached(0, warm_steps + chunks * chunk * thin, thin, state, [], [])
        done = float(at.steps)

        def advance(steps: float) -> None:
            nonlocal done
            done += steps
            show(round(done), at.goal)

        while True:
            while at.steps < at.goal:
                warming, stride = at.steps < warm_steps, chunk * at.thin
                length = checkpoint.stint(((warm_steps if warming else at.goal) - at.steps) // stride)
                stint = Stint(at.steps, length, at.thin, warming)
                if chains:
                    state, more, info = chains.run(at.state, stint, advance)
                elif member:
                    state, more, info = member.run(loop, seeds, at.state, data, stint)
                    advance(length * stride)
                at = at._replace(steps=at.steps + length * stride, state=state)
                at = at if warming else at._replace(kept=[*at.kept, more], info=[add_up([*at.info, info])])
                checkpoint.passed(length, at)
            kept, steps = join(at.kept, 1), at.steps - warm_steps
            diagnostics = diagnose(monitor(kept), give_up=steps < max_steps) if monitor else None
            if diagnostics is None or diagnostics.converged or steps >= max_steps:
                break
            if jax.tree.leaves(kept)[0].shape[1] >= 2 * chunks * chunk:
                kept, at = jax.tree.map(lambda x: x[:, 1::2], kept), at._replace(thin=2 * at.thin)
            at = at._replace(kept=[kept], goal=at.goal + -(-chunks // 2) * chunk * at.thin)
        return Samples(
            draws=kept,
            info=jax.tree.map(lambda total: total / steps, at.info[0]),
            state=at.state,
            steps=steps,
            diagnostics=diagnostics,
            compile_seconds=chains.compile_seconds if chains else 0.0,
            run_seconds=time.perf_counter() - start,
        )
