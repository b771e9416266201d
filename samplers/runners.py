"""Where the chains of one run take their steps: on this process's devices or cores, or in a lane of a pool."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import jax
import numpy as np
from jaxtyping import Int, PyTree, UInt32

from samplers.devices import devices, on_cpu
from samplers.pool import Member
from samplers.programs import compiled, in_threads, stop_if_abandoned
from samplers.steps import Layout, Loop, Pinned, Segment, Stint, add_up, chunk_of_chains, is_large, join

# Stand-ins for the number of the first step, the thinning and whether it is warm-up, where only their types matter.
_ANY_STEP = (np.int64(0), np.int64(1), np.True_)


class Runner(Protocol):
    """Takes the steps of one run, whose kernel, seeds and data it holds.

    Attributes:
        compile_seconds: How long it spent on compiling when it was made.
    """

    compile_seconds: float

    def run(self, state: PyTree, stint: Stint, advance: Callable[[float], None]) -> Segment:
        """Take a stint of steps in every chain.

        Args:
            state: The state to start from, whose arrays lead with the chain.
            stint: The first step, the number of chunks, the thinning, and whether it is warm-up.
            advance: It is told how many more steps are done.

        Returns:
            The last state, the stint's draws and its summed info, as NumPy arrays that lead with the chain.
        """


def segment_shapes(loop: Loop, seeds: UInt32[np.ndarray, "chains 2"], state: PyTree, data: PyTree) -> Segment:
    """Find the structure and shapes of what a chunk gives, by tracing it without compiling.

    Args:
        loop: The kernel, what to record, and the length of a chunk.
        seeds: The words of each chain's key, shaped (chains, 2).
        state: A state of the right shapes, whose arrays lead with the chain.
        data: What the kernel is given.

    Returns:
        A segment with a ``jax.ShapeDtypeStruct`` in place of each array.
    """
    return jax.eval_shape(partial(chunk_of_chains, loop, None), seeds, state, data, *_ANY_STEP)


def _largest_divisor(number: int, at_most: int) -> int:
    """The most equal groups, up to a limit, that so many chains can be split into."""
    return max(divisor for divisor in range(1, min(number, at_most) + 1) if number % divisor == 0)


class LocalRunner:
    """Runs chains over all devices or, on a single CPU device, in groups over one thread per core.

    Args:
        loop: The kernel, what to record, and the length of a chunk. Its program is compiled at once.
        seeds: The words of each chain's key.
        state: A state of the right shapes, whose arrays lead with the chain.
        data: What the kernel is given.
        threads: The most groups of chains to run at one time.
    """

    def __init__(
        self, loop: Loop, seeds: UInt32[np.ndarray, "chains 2"], state: PyTree, data: PyTree, threads: int
    ) -> None:
        self._loop = loop
        self._seeds = seeds
        self._threads = threads

        chains = len(seeds)
        large = is_large(state)
        device_count = _largest_divisor(chains, len(devices()))
        self._layout = Layout.over(devices()[:device_count])
        if device_count > 1 or not on_cpu():
            group_count = 1
        elif large:
            group_count = chains
        else:
            group_count = _largest_divisor(chains, threads)
        self._groups = np.split(np.arange(chains), group_count)

        self._data = jax.device_put(data, self._layout.shared)
        example = (*self._place(self._groups[0], state), self._data, *_ANY_STEP)
        static = (loop, self._layout.mesh)
        compilation = compiled(chunk_of_chains, static, *example, thorough=large, replayed=loop.is_replayed)
        self._program = compilation.program
        self.compile_seconds = compilation.seconds

    def _place(self, chains: Int[np.ndarray, "group"], state: PyTree) -> tuple[jax.Array, PyTree]:
        """Put the seeds and the state of these chains on the devices."""
        selected = jax.tree.map(lambda array: array[chains], (self._seeds, state))
        return jax.device_put(selected, self._layout.split)

    def _run_group(self, start: PyTree, stint: Stint, advance: Callable[[float], None], group: int) -> Segment:
        """Run the stint for one group of chains, chunk by chunk."""
        seeds, state = self._place(self._groups[group], start)
        chunk_steps = self._loop.length * stint.thin
        thin = np.int64(stint.thin)
        warming = np.bool_(stint.warming)
        # The groups run in waves of one to a thread. The first group of each wave reports progress for all of it.
        waves = -(-len(self._groups) // self._threads)
        reports_progress = group % self._threads == 0

        draws = []
        info = []
        for first in stint.first + chunk_steps * np.arange(stint.chunks):
            stop_if_abandoned()
            chunk = self._program(seeds, self._layout.split_again(state), self._data, first, thin, warming)
            state = chunk.state
            chunk_draws, chunk_info = jax.device_get((chunk.draws, chunk.info))
            draws.append(chunk_draws)
            info.append(chunk_info)
            if reports_progress:
                advance(chunk_steps / waves)
        return Segment(state=jax.device_get(state), draws=join(draws, axis=1), info=add_up(info))

    def run(self, state: PyTree, stint: Stint, advance: Callable[[float], None]) -> Segment:
        """Run a stint of all the groups, and report progress after each chunk.

        Args:
            state: The state to start from, whose arrays lead with the chain.
            stint: The first step, the number of chunks, the thinning, and whether it is warm-up.
            advance: It is told how many more steps are done, perhaps from another thread. That is a fraction of a
                chunk's steps where the groups take turns.

        Returns:
            The last state, the stint's draws and its summed info, as NumPy arrays that lead with the chain.
        """
        run_group = partial(self._run_group, state, stint, advance)
        group_count = len(self._groups)
        segments = in_threads(run_group, range(group_count), workers=self._threads, ahead=group_count)
        return join(list(segments), axis=0)


class PooledRunner:
    """Hands a run's steps to a pool, which compiles one program for all runs of like shape.

    Args:
        member: The calling thread's place in the pool.
        pinned: The loop, and the fingerprint by which the pool groups runs.
        seeds: The words of each chain's key.
        data: What the kernel is given.
    """

    def __init__(self, member: Member, pinned: Pinned, seeds: UInt32[np.ndarray, "chains 2"], data: PyTree) -> None:
        self._member = member
        self._pinned = pinned
        self._seeds = seeds
        self._data = data
        self.compile_seconds = 0.0

    def run(self, state: PyTree, stint: Stint, advance: Callable[[float], None]) -> Segment:
        """Wait until the pool has run the stint, and then report all its steps at once.

        Args:
            state: The state to start from, whose arrays lead with the chain.
            stint: The first step, the number of chunks, the thinning, and whether it is warm-up.
            advance: It is called once, with the number of steps in the stint.

        Returns:
            The last state, the stint's draws and its summed info, as NumPy arrays that lead with the chain.

        Raises:
            concurrent.futures.CancelledError: If the pool is closed first.
        """
        segment = self._member.run(self._pinned, self._seeds, state, self._data, stint)
        advance(stint.chunks * self._pinned.loop.length * stint.thin)
        return segment
