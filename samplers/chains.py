"""The one driver: it warms chains up, draws from them in chunks, and runs on until they have converged."""

import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from samplers.checkpoints import Checkpoint, Reached
from samplers.continuation import Seed, chain_seeds, chain_streams, hand_on
from samplers.devices import cores
from samplers.diagnostics import Diagnostics, diagnose
from samplers.kernel import KERNEL_CALL, Kernel, State
from samplers.names import by_name, has_method, with_parameters
from samplers.pool import current_member
from samplers.problems import ConvergenceWarning, Problem, of_diagnostics, of_info, of_state, unmonitored
from samplers.progress import Progress, progress_bar
from samplers.results import Samples as Samples
from samplers.run_arguments import (
    as_arrays,
    check_amount,
    check_constant,
    check_count,
    check_function,
    check_seed,
    check_start,
    count_chains,
)
from samplers.runners import LocalRunner, PooledRunner, Runner, segment_shapes
from samplers.steps import Kept, Loop, Notes, Pinned, Record, Stint, add_up, join, pin_loop
from samplers.steps import stack as stack

Monitor: TypeAlias = Callable[[PyTree], PyTree]
"""``monitor(draws)``: the quantities to diagnose, as arrays that are each shaped (chains, draws, ...)."""

_MONITORED = "monitor"  # the name of a monitored array that has none


class _Schedule(NamedTuple):
    """The lengths of a run, in whole chunks."""

    warmup_steps: int
    chunks: int  # of draws, before they are first diagnosed
    chunk_length: int  # draws
    thin: int  # at first; it doubles as the run grows
    max_steps: float  # after warm-up


def _schedule(warmup: int, draws: int, thin: int, chunk: int, max_steps: float) -> _Schedule:
    """Check the lengths that were asked for, and round them up to whole chunks."""
    warmup = check_count("warmup", warmup, least=0)
    draws = check_count("draws", draws, least=1)
    thin = check_count("thin", thin, least=1)
    chunk = check_count("chunk", chunk, least=1)
    chunk_steps = chunk * thin
    warmup_chunks = -(-warmup // chunk_steps)
    return _Schedule(
        warmup_steps=warmup_chunks * chunk_steps,
        chunks=-(-draws // chunk),
        chunk_length=chunk,
        thin=thin,
        max_steps=check_amount("max_steps", max_steps, "steps"),
    )


def _check_functions(kernel: object, record: object, monitor: object, progress: object) -> None:
    """Check the arguments that are called later, some of them only when the run is over."""
    check_function("kernel", kernel, KERNEL_CALL)
    if not callable(record):
        raise TypeError(f"record must be a function (state, data) -> what a draw keeps, not {record!r}.")
    if monitor is not None and not callable(monitor):
        raise TypeError(f"monitor must be a function of the draws, such as lambda draws: draws.x, not {monitor!r}.")
    if progress and not (isinstance(progress, str) or callable(progress)):
        raise TypeError(f"progress must be a label, or a function (done, total), not {progress!r}.")


def _runner(pinned: Pinned, seeds: np.ndarray, state: PyTree, data: PyTree, threads: int) -> Runner:
    """Join the pool that the caller is a member of, or else compile a program for this run alone."""
    member = current_member()
    if member is not None:
        return PooledRunner(member, pinned, seeds, data)
    return LocalRunner(pinned.loop, seeds, state, data, threads)


def _monitored(monitor: Monitor, draws: PyTree) -> PyTree:
    """The quantities to diagnose, checked for their chains, which a slip in indexing would lose."""
    if not jax.tree.leaves(draws):
        raise ValueError("record kept no array, so there is nothing to monitor. Have it return a part of the state.")
    chains, length = jax.tree.leaves(draws)[0].shape[:2]
    quantities = monitor(draws)
    shapes = {name: np.shape(leaf) for name, leaf in by_name(with_parameters(quantities), _MONITORED).items()}
    if not shapes or any(
        len(shape) < 2 or shape[0] != chains or not 0 < shape[1] <= length for shape in shapes.values()
    ):
        raise ValueError(
            f"monitor must return arrays shaped (chains, draws, ...), with {chains} chains, not {shapes}. "
            "It is given all the draws at once: pick a quantity as in draws.x[..., 0]."
        )
    return quantities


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

    def until_converged(self, monitor: Monitor | None) -> tuple[Kept, Diagnostics | None]:
        """Run until the draws pass their diagnostics or the steps are used up, and give both."""
        while True:
            while self.reached.steps < self.reached.goal:
                self._run_stint(self._next_stint())
            draws = join(self.reached.kept, axis=1)
            if monitor is None:
                return draws, None
            may_run_on = self.sampling_steps < self._schedule.max_steps
            diagnostics = diagnose(_monitored(monitor, draws.recorded), give_up=may_run_on, name=_MONITORED)
            if diagnostics.converged or not may_run_on:
                return draws, diagnostics
            self._extend(draws)

    def mean_notes(self) -> Notes:
        """The kernel's info and the moves of the state's parts, averaged over the steps since warm-up."""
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

    def _extend(self, draws: Kept) -> None:
        """Set a goal of half as many draws again as were asked for, and thin those so far once they have doubled."""
        schedule = self._schedule
        thin = self.reached.thin
        draw_count = jax.tree.leaves(draws)[0].shape[1]
        if draw_count >= 2 * schedule.chunks * schedule.chunk_length:
            draws = draws.thinned(2)
            thin *= 2
        more_chunks = -(-schedule.chunks // 2)
        goal = self.reached.goal + more_chunks * schedule.chunk_length * thin
        self.reached = self.reached._replace(goal=goal, thin=thin, kept=[draws])

    def _report(self, steps: float) -> None:
        """Show that this many more steps are done."""
        self._steps_shown += steps
        self._show(round(self._steps_shown), self.reached.goal)


def _find_problems(
    run: _Run, diagnostics: Diagnostics | None, max_steps: float, constant: Sequence[str]
) -> tuple[Problem, ...]:
    """All that is wrong with a finished run, with the fatal problems first."""
    notes = run.mean_notes()
    found = [*of_state(run.reached.state, notes.moves, constant), *of_info(notes.info)]
    if diagnostics is not None:
        found += of_diagnostics(diagnostics, run.sampling_steps, constant)
    elif max_steps:
        found.append(unmonitored(max_steps))
    return tuple(sorted(found, key=lambda problem: not problem.fatal))


def _whole_state(state: State, data: PyTree) -> State:
    """What a draw keeps by default. A part with a method ``recorded()`` is replaced by its result."""

    def chooses(part: object) -> bool:
        return has_method(part, "recorded")

    return jax.tree.map(lambda part: part.recorded() if chooses(part) else part, state, is_leaf=chooses)


def sample(
    kernel: Kernel[State, PyTree],
    state: State,
    data: PyTree = None,
    *,
    seed: Seed = 0,
    warmup: int = 500,
    draws: int = 1000,
    thin: int = 1,
    chunk: int = 50,
    record: Record = _whole_state,
    monitor: Monitor | None = None,
    max_steps: int = 0,
    threads: int | None = None,
    progress: Progress | str | None = None,
    draw_info: bool = False,
    constant: Sequence[str] = (),
    stream: int | None = None,
    warn: bool = True,
) -> Samples[State]:
    """Run one Markov chain from each starting point, in 64-bit floats and on all cores or devices.

    A step's random numbers depend on the seed, the step's number, and the chain and where it started: not on chunks,
    threads, devices or the other chains. So a run that starts from another's ``state`` takes new ones.
    Within ``Pool.member`` the run shares a program with others, and within ``checkpointing`` it saves its progress.

    Args:
        kernel: ``kernel(key, state, data) -> (state, info)``, a pure function that takes one step of one chain.
        state: The starting points, as a pytree whose arrays all lead with the chain. See ``stack`` and ``walkers``.
        data: A pytree of arrays that all chains share. Its floats, and the state's, are widened to 64 bits.
        seed: A non-negative integer, or a tuple of them.
        warmup: Steps to discard, rounded up to whole chunks. In them, and only then, each part of the state that has
            a method ``adapted(step)`` is replaced by its result after every step.
        draws: Draws to keep per chain, rounded up to whole chunks.
        thin: The steps from one draw to the next.
        chunk: The draws in one call of the compiled program. Progress is shown, and Ctrl-C heard, between chunks.
        record: ``record(state, data)`` is what a draw keeps: by default, the whole state. A compiled program is
            reused whenever ``kernel`` and ``record`` do the same as before, on the same shapes.
        monitor: Maps the draws to the quantities to diagnose: an array (chains, draws, ...), or a pytree of them,
            whose paths name them. A walker stands for its parameters, so ``lambda draws: draws`` often serves.
        max_steps: Until the monitored quantities have converged, run on, up to about this many steps after warm-up.
            At most about twice ``draws`` are kept, further apart as the run grows.
        threads: On a single CPU device, share the chains among at most this many; by default, one per core.
        progress: The label of a progress bar on standard error, or a function of (steps done, steps in all).
        draw_info: Keep the kernel's info for each draw too.
        constant: The fields of the state that are meant to stand still, and so need no warning.
        stream: Take this stream of the seed's random numbers wherever the chains start, as when two runs are to be
            compared draw by draw. A run that continues another then needs another seed or stream.
        warn: Whether to give the run's problems as a warning too.

    Returns:
        The draws, the kernel's mean info, the last state, the diagnostics and the problems.

    Warns:
        ConvergenceWarning: If a block never moved, had ratios that were NaN or had divergences, or if a monitored
            quantity has not converged. It names them, and says what to try.

    Raises:
        TypeError: If an argument is of the wrong kind, or the kernel does not return its info and a state like the
            one that it was given.
        ValueError: If a length is out of range, the state's arrays disagree on the number of chains, a chain starts
            from NaN, or ``monitor`` returns other shapes.
        concurrent.futures.CancelledError: If the run's pool is closed, or its ``in_threads`` is abandoned.
    """
    schedule = _schedule(warmup, draws, thin, chunk, max_steps)
    _check_functions(kernel, record, monitor, progress)
    seed = check_seed(seed)
    threads = cores() if threads is None else check_count("threads", threads, least=1)
    with jax.enable_x64(), progress_bar(progress) as show:
        state = as_arrays("state", state)
        data = as_arrays("data", data)
        chains = count_chains(state)
        check_start(state)
        if hasattr(kernel, "check_start"):  # only here can a kernel see values, and raise an error about them
            kernel.check_start(state, data)
        constant = check_constant(constant, state)
        streams = chain_streams(state, chains) if stream is None else [check_count("stream", stream, least=0)] * chains
        seeds = chain_seeds(seed, streams)

        pinning = time.perf_counter()
        pinned = pin_loop(Loop(kernel, record, schedule.chunk_length, bool(draw_info)), state, data)
        runner = _runner(pinned, seeds, state, data, threads)
        started = time.perf_counter()

        checkpoint = Checkpoint(pinned.fingerprint.name, settings=schedule, arrays=(seeds, state, data))
        saved = checkpoint.load(partial(segment_shapes, pinned.loop, seeds, state, data))
        run = _Run(runner, schedule, checkpoint, show, saved or _beginning(state, schedule))
        kept, diagnostics = run.until_converged(monitor)

    found = _find_problems(run, diagnostics, max_steps, constant)
    if diagnostics is not None:
        diagnostics = diagnostics._replace(failures=tuple(problem.message for problem in found if problem.fatal))
    if found and warn:
        warnings.warn("\n".join(problem.message for problem in found), ConvergenceWarning, stacklevel=2)
    return Samples(
        draws=kept.recorded,
        info=run.mean_notes().info,
        state=hand_on(state, streams, run.reached.state),
        steps=run.sampling_steps,
        diagnostics=diagnostics,
        compile_seconds=started - pinning if runner.compile_seconds else 0.0,
        run_seconds=time.perf_counter() - started,
        draw_info=kept.info,
        problems=found,
    )
