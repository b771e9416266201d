"""The one driver: it warms chains up, draws from them in chunks, and runs on until they have converged."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree, UInt32
from numpy.typing import NDArray

from samplers.checkpoints import Checkpoint, Reached
from samplers.devices import cores
from samplers.diagnostics import Diagnostics, diagnose
from samplers.kernel import Kernel, State
from samplers.pool import current_member
from samplers.progress import Progress, progress_bar
from samplers.runners import LocalRunner, PooledRunner, Runner, segment_shapes
from samplers.steps import Loop, Record, Stint, add_up, join, leading_length

Monitor: TypeAlias = Callable[[PyTree], NDArray[np.floating]]
"""``monitor(draws)``: the quantities to diagnose, shaped (chains, draws, ...)."""


@dataclass(frozen=True)
class Samples(Generic[State]):
    """What a run kept, as NumPy arrays that lead with the chain.

    Attributes:
        draws: What ``record`` returned, with every array shaped (chains, draws, ...).
        info: The kernel's info for each chain, averaged over the steps after warm-up.
        state: Where each chain ended. Another run can start from it.
        steps: The steps that each chain took after warm-up.
        diagnostics: R-hat and effective sample size of what ``monitor`` returned, or None without a monitor.
        compile_seconds: The time spent on compiling. It is zero if the program was reused, and in a ``Pool``.
        run_seconds: The time spent after that, on warm-up, sampling and diagnostics.
    """

    draws: PyTree
    info: PyTree
    state: State
    steps: int
    diagnostics: Diagnostics | None
    compile_seconds: float
    run_seconds: float


class _Schedule(NamedTuple):
    """The lengths of a run, in whole chunks."""

    warmup_steps: int
    chunks: int  # of draws, before they are first diagnosed
    chunk_length: int  # draws
    thin: int  # at first; it doubles as the run grows
    max_steps: int  # after warm-up


def _schedule(warmup: int, draws: int, thin: int, chunk: int, max_steps: int) -> _Schedule:
    """Check the lengths that were asked for, and round them up to whole chunks."""
    if min(draws, thin, chunk) < 1 or warmup < 0:
        raise ValueError("draws, thin and chunk must be at least 1, and warmup at least 0")
    chunk_steps = chunk * thin
    warmup_chunks = -(-warmup // chunk_steps)
    return _Schedule(
        warmup_steps=warmup_chunks * chunk_steps,
        chunks=-(-draws // chunk),
        chunk_length=chunk,
        thin=thin,
        max_steps=max_steps,
    )


def _chain_seeds(seed: int | tuple[int, ...], chains: int) -> UInt32[np.ndarray, "chains 2"]:
    """The words of each chain's key, which do not depend on how many chains there are."""
    sequences = [np.random.SeedSequence(seed, spawn_key=(chain,)) for chain in range(chains)]
    return np.stack([sequence.generate_state(2) for sequence in sequences])


def _runner(loop: Loop, seeds: np.ndarray, state: PyTree, data: PyTree, threads: int | None) -> Runner:
    """Join the pool that the caller is a member of, or else compile a program for this run alone."""
    member = current_member()
    if member is not None:
        return PooledRunner(member, loop, seeds, data)
    return LocalRunner(loop, seeds, state, data, threads or cores())


def _beginning(state: PyTree, schedule: _Schedule) -> Reached:
    """A run that has taken no step yet."""
    sampling_steps = schedule.chunks * schedule.chunk_length * schedule.thin
    goal = schedule.warmup_steps + sampling_steps
    return Reached(steps=0, goal=goal, thin=schedule.thin, state=state, kept=[], info=[])


class _Run:
    """A run under way. ``reached`` holds all that changes, and so all that a checkpoint needs to save."""

    def __init__(
        self, runner: Runner, schedule: _Schedule, checkpoint: Checkpoint, show: Progress, reached: Reached
    ) -> None:
        self._runner = runner
        self._schedule = schedule
        self._checkpoint = checkpoint
        self._show = show
        self._steps_shown = float(reached.steps)
        self.reached = reached

    @property
    def sampling_steps(self) -> int:
        """The steps that each chain has taken since warm-up."""
        return self.reached.steps - self._schedule.warmup_steps

    def until_converged(self, monitor: Monitor | None) -> tuple[PyTree, Diagnostics | None]:
        """Run until the draws pass their diagnostics or the steps are used up, and give both."""
        while True:
            while self.reached.steps < self.reached.goal:
                self._run_stint(self._next_stint())
            draws = join(self.reached.kept, axis=1)
            if monitor is None:
                return draws, None
            may_run_on = self.sampling_steps < self._schedule.max_steps
            diagnostics = diagnose(monitor(draws), give_up=may_run_on)
            if diagnostics.converged or not may_run_on:
                return draws, diagnostics
            self._extend(draws)

    def mean_info(self) -> PyTree:
        """The kernel's info, averaged over the steps since warm-up."""
        (summed,) = self.reached.info
        return jax.tree.map(lambda total: total / self.sampling_steps, summed)

    def _next_stint(self) -> Stint:
        """The chunks up to the end of warm-up, the goal or the next checkpoint, whichever comes first."""
        reached = self.reached
        warming = reached.steps < self._schedule.warmup_steps
        end = self._schedule.warmup_steps if warming else reached.goal
        chunks_left = (end - reached.steps) // (self._schedule.chunk_length * reached.thin)
        chunks = self._checkpoint.chunks_to_run(chunks_left)
        return Stint(first=reached.steps, chunks=chunks, thin=reached.thin, warming=warming)

    def _run_stint(self, stint: Stint) -> None:
        """Take the steps, keep their draws unless they are warm-up, and save the run if that is due."""
        segment = self._runner.run(self.reached.state, stint, self._report)
        steps = stint.chunks * self._schedule.chunk_length * stint.thin
        reached = self.reached._replace(steps=stint.first + steps, state=segment.state)
        if not stint.warming:
            summed_info = add_up([*reached.info, segment.info])
            reached = reached._replace(kept=[*reached.kept, segment.draws], info=[summed_info])
        self.reached = reached
        self._checkpoint.save_if_due(stint.chunks, reached)

    def _extend(self, draws: PyTree) -> None:
        """Set a goal of half as many draws again as were asked for, and thin those so far once they have doubled."""
        schedule = self._schedule
        thin = self.reached.thin
        draw_count = jax.tree.leaves(draws)[0].shape[1]
        if draw_count >= 2 * schedule.chunks * schedule.chunk_length:
            draws = jax.tree.map(lambda array: array[:, 1::2], draws)
            thin *= 2
        more_chunks = -(-schedule.chunks // 2)
        goal = self.reached.goal + more_chunks * schedule.chunk_length * thin
        self.reached = self.reached._replace(goal=goal, thin=thin, kept=[draws])

    def _report(self, steps: float) -> None:
        """Show that this many more steps are done."""
        self._steps_shown += steps
        self._show(round(self._steps_shown), self.reached.goal)


def _whole_state(state: State, data: PyTree) -> State:
    """What a draw keeps by default."""
    return state


def sample(
    kernel: Kernel[State, PyTree],
    state: State,
    data: PyTree = None,
    *,
    seed: int | tuple[int, ...] = 0,
    warmup: int = 500,
    draws: int = 1000,
    thin: int = 1,
    chunk: int = 50,
    record: Record = _whole_state,
    monitor: Monitor | None = None,
    max_steps: int = 0,
    threads: int | None = None,
    progress: Progress | str | None = None,
) -> Samples[State]:
    """Run one Markov chain from each starting point, in 64-bit floats and on all cores or devices.

    A step's random numbers depend on the seed, the chain and the step's number, not on chunks, threads or devices.
    Within ``Pool.member`` the run shares a program with others, and within ``checkpointing`` it saves its progress.

    Args:
        kernel: ``kernel(key, state, data) -> (state, info)``, a pure function that takes one step of one chain.
        state: The starting points, as a pytree whose arrays all lead with the chain. See ``stack`` and ``walkers``.
        data: A pytree of arrays that all chains share.
        seed: A non-negative integer, or a tuple of them.
        warmup: Steps to discard, rounded up to whole chunks. In them, and only then, each part of the state that has
            a method ``adapted(step)`` is replaced by its result after every step.
        draws: Draws to keep per chain, rounded up to whole chunks.
        thin: The steps from one draw to the next.
        chunk: The draws in one call of the compiled program. Progress is shown, and Ctrl-C heard, between chunks.
        record: ``record(state, data)`` is what a draw keeps: by default, the whole state. Pass the same function
            objects as ``kernel`` and ``record`` again, with the same shapes, and the compiled program is reused.
        monitor: Maps the draws to an array (chains, draws, quantities) to be diagnosed.
        max_steps: Until the monitored quantities have converged, run on, up to about this many steps after warm-up.
            At most about twice ``draws`` are kept, further apart as the run grows.
        threads: On a single CPU device, share the chains among at most this many; by default, one per core.
        progress: The label of a progress bar on standard error, or a function of (steps done, steps in all).

    Returns:
        The draws, the kernel's mean info, the last state and the diagnostics. Chains that have not converged raise
        no error, so look at ``diagnostics.converged``.

    Raises:
        ValueError: If ``draws``, ``thin`` or ``chunk`` is less than 1, or ``warmup`` is negative.
        concurrent.futures.CancelledError: If the run's pool is closed, or its ``in_threads`` is abandoned.
    """
    schedule = _schedule(warmup, draws, thin, chunk, max_steps)
    loop = Loop(kernel, record, length=chunk)
    with jax.enable_x64(), progress_bar(progress) as show:
        state, data = jax.tree.map(np.asarray, (state, data))
        seeds = _chain_seeds(seed, leading_length(state))
        runner = _runner(loop, seeds, state, data, threads)

        started = time.perf_counter()
        checkpoint = Checkpoint(settings=(seed, *schedule), arrays=(state, data))
        saved = checkpoint.load(partial(segment_shapes, loop, seeds, state, data))
        run = _Run(runner, schedule, checkpoint, show, saved or _beginning(state, schedule))
        kept, diagnostics = run.until_converged(monitor)
        return Samples(
            draws=kept,
            info=run.mean_info(),
            state=run.reached.state,
            steps=run.sampling_steps,
            diagnostics=diagnostics,
            compile_seconds=runner.compile_seconds,
            run_seconds=time.perf_counter() - started,
        )
