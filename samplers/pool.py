"""Many runs as one program. Threads call ``sample`` as usual, and a pool gathers the calls of like shape.

A program has a fixed number of lanes, one for each run, divided among the devices. A run that needs no more steps
gives its lane to one that waits, so that none is held up by the slowest.
"""

import sys
import threading
import time
from collections import deque
from collections.abc import Hashable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree, UInt32

from samplers.devices import cores, devices, jax_settings, on_cpu
from samplers.programs import compiled, shapes_of, size_in_bytes
from samplers.run_arguments import check_amount
from samplers.steps import Layout, Loop, Pinned, Segment, Stint, add_up, chunk_of_runs, is_large, join, stack

# Beyond either of these, a wider program only spills out of a core's cache.
CPU_LANES = 4  # for one core
CPU_BYTES = 2**21  # of states and data, for one core

WORKSPACE = 12  # times a run's state and data, as a first guess of the memory that it needs

# How long after the latest call a program runs with lanes to spare.
_SETTLING = 0.05  # seconds, when every member is waiting
_PATIENCE = 2.0  # seconds, while some member is still at work and may yet call

_BACKLOG = 8  # times the calls that a program holds: when so many wait, widening it repays compiling again


@dataclass
class _Call:
    """One stint of one run, and what it has given so far."""

    loop: Loop
    seeds: UInt32[np.ndarray, "chains 2"]
    state: PyTree
    data: PyTree
    next_step: int
    chunks_left: int  # unthinned
    warming: bool
    draws: list[PyTree] = field(default_factory=list)  # one for each chunk
    info: list[PyTree] = field(default_factory=list)  # likewise
    done: Future[None] = field(default_factory=Future)


@dataclass
class _Queue:
    """The calls that wait for one program, and the width of that program in lanes on each device."""

    max_lanes: int
    lanes: int = 0  # zero until its first run
    lanes_that_fit: int = 1  # the most that are known to fit in memory
    calls: deque[_Call] = field(default_factory=deque)
    programs: dict[int, jax.stages.Compiled] = field(default_factory=dict)  # by lanes


class _Batch(NamedTuple):
    """Calls that a worker has taken from their queue, to run together."""

    queue: _Queue
    calls: list[_Call]


class Pool:
    """A context in which runs whose kernels do the same, on the same shapes, share one program and fill a device.

    Each thread does its work within ``member()``, and calls ``sample`` as usual. Every run gets the draws that it
    would have had alone, to rounding. An error in a program is raised in the threads whose runs were in it.

    Args:
        memory: The most bytes for the programs that run at one time on a device. A program that needs more is given
            fewer lanes, but always one.

    Raises:
        TypeError: If ``memory`` is not a number.
        ValueError: If it is not positive.

    Example:
        ::

            def posterior(data):
                with pool.member():
                    return sample(kernel, start, data)

            with Pool() as pool:
                runs = list(in_threads(posterior, data_sets, workers=len(data_sets)))
    """

    def __init__(self, memory: float = 2e9) -> None:
        if check_amount("memory", memory, "bytes") == 0:
            raise ValueError("memory must be a positive number of bytes, such as 2e9, not 0.")
        self._devices = devices()
        worker_count = cores() if on_cpu() and len(self._devices) == 1 else 1
        self._memory = memory / worker_count  # bytes for each worker's program
        self._turns = threading.Semaphore(cores())
        self._workers = [threading.Thread(target=copy_context().run, args=(self._serve,)) for _ in range(worker_count)]

        self._changed = threading.Condition()  # it guards the four below
        self._queues: dict[Hashable, _Queue] = {}
        self._members_at_work = 0
        self._last_call_time = 0.0
        self._closed = False

    def __enter__(self) -> "Pool":
        if self._has_started():
            raise RuntimeError("A pool can be entered only once. Make a new Pool().")
        for worker in self._workers:
            worker.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
        for worker in self._workers:
            worker.join()

    def _has_started(self) -> bool:
        """Whether the pool has been entered."""
        return self._workers[0].ident is not None

    def close(self) -> None:
        """Stop the pool, so that every ``sample`` that waits for it, or comes later, raises CancelledError."""
        with self._changed:
            self._closed = True
            for queue in self._queues.values():
                while queue.calls:
                    queue.calls.pop().done.cancel()
            self._changed.notify_all()

    @contextmanager
    def member(self) -> Iterator[None]:
        """Send every ``sample`` within this context to the pool.

        Members take turns at the cores, and give theirs up while they wait for a program. So there may be many more
        threads than cores.

        Raises:
            concurrent.futures.CancelledError: If the pool is closed.
        """
        outer = current_member()
        if outer is not None and outer._pool is self:  # it has a turn already, and could wait for ever for another
            yield
            return
        self._take_turn()
        token = _member.set(Member(self))
        try:
            if self._closed:
                raise CancelledError
            yield
        finally:
            _member.reset(token)
            self._end_turn()

    def _take_turn(self) -> None:
        """Wait for a core. A member that waits for one counts as at work, since a call may come from it."""
        with self._changed:
            self._members_at_work += 1
        self._turns.acquire()

    def _end_turn(self) -> None:
        """Give a core up."""
        self._turns.release()
        with self._changed:
            self._members_at_work -= 1
            self._changed.notify_all()

    def _guess_max_lanes(self, run_bytes: int) -> int:
        """How many runs of this size a device should take, before the program's true needs are known."""
        run_bytes = max(run_bytes, 1)
        lanes = int(min(self._memory / (WORKSPACE * run_bytes), sys.maxsize))  # the memory may be infinite
        if on_cpu():
            lanes = min(lanes, CPU_LANES, CPU_BYTES // run_bytes)
        return max(lanes, 1)

    def _submit(self, fingerprint: Hashable, call: _Call) -> None:
        """Put a call in the queue of its program."""
        if not self._has_started():
            raise RuntimeError("The pool is not running, so this run would wait for ever. Write: with Pool() as pool:")
        arrays = (call.state, call.data)
        signature = (fingerprint, shapes_of(arrays))
        max_lanes = self._guess_max_lanes(size_in_bytes(arrays))
        with self._changed:
            if self._closed:
                raise CancelledError
            queue = self._queues.setdefault(signature, _Queue(max_lanes))
            queue.calls.append(call)
            self._last_call_time = time.perf_counter()
            self._changed.notify_all()

    def _fullness(self, queue: _Queue) -> float:
        """The calls that wait, as a multiple of those that the program holds."""
        lanes = queue.lanes or queue.max_lanes
        return len(queue.calls) / (len(self._devices) * lanes)

    def _expects_more_calls(self) -> bool:
        """Whether the latest call is so recent that others may be on their way."""
        patience = _PATIENCE if self._members_at_work else _SETTLING
        return time.perf_counter() - self._last_call_time < patience

    def _take_batch(self, queue: _Queue) -> _Batch:
        """Settle the program's width, and take as many calls as it holds."""
        device_count = len(self._devices)
        if not queue.lanes or self._fullness(queue) >= _BACKLOG:
            lanes_wanted = -(-len(queue.calls) // device_count)
            queue.lanes = min(lanes_wanted, queue.max_lanes)
        count = min(len(queue.calls), device_count * queue.lanes)
        return _Batch(queue, [queue.calls.popleft() for _ in range(count)])

    def _next_batch(self) -> _Batch | None:
        """Wait for the fullest program's calls, until it is full or no more are on their way. None once closed."""
        with self._changed:
            while not self._closed:
                queue = max(self._queues.values(), key=self._fullness, default=None)
                if queue is None or not queue.calls:
                    self._changed.wait()
                elif self._fullness(queue) < 1 and self._expects_more_calls():
                    self._changed.wait(_SETTLING)
                else:
                    return self._take_batch(queue)
        return None

    def _hand_back(self, batch: _Batch) -> None:
        """Wake the callers whose stints are done, and put the other calls back at the head of their queue."""
        with self._changed:
            for call in reversed(batch.calls):
                if self._closed:
                    call.done.cancel()
                elif call.chunks_left:
                    batch.queue.calls.appendleft(call)
                else:
                    call.done.set_result(None)
            self._changed.notify_all()

    def _serve(self) -> None:
        """A worker's life: run batches until the pool is closed."""
        with jax_settings():
            for batch in iter(self._next_batch, None):
                try:
                    self._run(batch.queue, batch.calls)
                except Exception as error:  # it is raised in the threads that called
                    for call in batch.calls:
                        call.done.set_exception(error)
                else:
                    self._hand_back(batch)

    def _run(self, queue: _Queue, calls: list[_Call]) -> None:
        """Run until one of the calls has all its steps. A program that needs too much memory is narrowed instead."""
        layout = Layout.over(self._devices)
        lanes = queue.lanes
        spare_lanes = lanes * len(self._devices) - len(calls)
        if spare_lanes < 0:  # another worker has just narrowed it
            return
        padded = calls + calls[:1] * spare_lanes  # spare lanes repeat the first call, and their results are dropped
        first = np.array([call.next_step for call in padded])
        warming = np.array([call.warming for call in padded])
        inputs = [(call.seeds, call.state, call.data) for call in padded]
        seeds, state, data = jax.device_put(stack(inputs), layout.split)

        loop = calls[0].loop  # that of a run which has ended may hold an array that has changed since
        arguments = (seeds, state, data, first, warming)
        if lanes not in queue.programs:
            static = (loop, layout.mesh)
            large = is_large(calls[0].state)
            compilation = compiled(chunk_of_runs, static, *arguments, thorough=large, replayed=loop.is_replayed)
            queue.programs[lanes] = compilation.program
        program = queue.programs[lanes]
        if lanes > queue.lanes_that_fit and _bytes_needed(program) > self._memory:
            queue.lanes = queue.max_lanes = lanes // 2
            return
        queue.lanes_that_fit = max(lanes, queue.lanes_that_fit)

        draws = []
        info = []
        for number in range(min(call.chunks_left for call in calls)):
            if self._closed:
                break
            chunk = program(seeds, layout.split_again(state), data, first + number * loop.length, warming)
            state = chunk.state
            jax.block_until_ready((chunk.draws, chunk.info))
            draws.append(chunk.draws)
            info.append(chunk.info)
        _share_out(calls, jax.device_get(Segment(state, draws, info)), loop.length)


def _share_out(calls: list[_Call], results: Segment, chunk_length: int) -> None:
    """Give each call its lane of the results, whose draws and info are lists with an entry for each chunk."""
    chunks = len(results.draws)
    for lane, call in enumerate(calls):
        share = jax.tree.map(itemgetter(lane), results)
        call.state = share.state
        call.draws += share.draws
        call.info += share.info
        call.next_step += chunks * chunk_length
        call.chunks_left -= chunks


def _bytes_needed(program: jax.stages.Compiled) -> int:
    """The memory that a program takes on each device, or zero if XLA cannot tell."""
    usage = program.memory_analysis()
    if not usage:
        return 0
    return int(usage.argument_size_in_bytes + usage.output_size_in_bytes + usage.temp_size_in_bytes)


class Member:
    """The place in a pool of one piece of work. All threads that the work starts share it, and its one turn."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._lock = threading.Lock()
        self._threads_waiting = 0

    @contextmanager
    def _turn_given_up(self) -> Iterator[None]:
        """Leave the core to other members for as long as any thread of this one waits."""
        with self._lock:
            self._threads_waiting += 1
            if self._threads_waiting == 1:
                self._pool._end_turn()
        try:
            yield
        finally:
            with self._lock:
                self._threads_waiting -= 1
                if not self._threads_waiting:
                    self._pool._take_turn()

    def run(
        self, pinned: Pinned, seeds: UInt32[np.ndarray, "chains 2"], state: PyTree, data: PyTree, stint: Stint
    ) -> Segment:
        """Have the pool run a stint, and wait for it.

        The pool records every step, so that runs with different thinning can share a program. It is thinned here.

        Raises:
            concurrent.futures.CancelledError: If the pool is closed first.
        """
        unthinned_chunks = stint.chunks * stint.thin
        call = _Call(pinned.loop, seeds, state, data, stint.first, chunks_left=unthinned_chunks, warming=stint.warming)
        self._pool._submit(pinned.fingerprint, call)
        with self._turn_given_up():
            call.done.result()
        # Views would keep the unthinned draws and the other lanes' states in memory.
        draws = join(call.draws, axis=1).thinned(stint.thin)
        return Segment(state=jax.tree.map(np.copy, call.state), draws=draws, info=add_up(call.info))


_member: ContextVar[Member | None] = ContextVar("member", default=None)


def current_member() -> Member | None:
    """Give the caller's place in a pool, or None outside ``Pool.member``.

    Returns:
        The member that the innermost ``Pool.member`` of this context made, to which ``sample`` sends its work.
    """
    return _member.get()
