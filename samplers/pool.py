"""Many runs as one program. Threads call ``sample`` as usual, and a pool gathers the calls of like shape.

A program has a fixed number of lanes, one for each run, divided among the devices. A run that needs no more steps
gives its lane to one that waits, so that none is held up by the slowest.
"""

import threading
import time
from collections import deque
from collections.abc import Hashable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from samplers.devices import cores, devices, jax_settings, on_cpu
from samplers.programs import compiled, shapes_of, size_in_bytes
from samplers.steps import Loop, Stint, add_up, chunk_of_runs, is_large, join, spread_over, stack, still_split

CPU_LANES, CPU_BYTES = 4, 2**21  # for one core: beyond these, wider programs only spill out of its cache
WORKSPACE = 12  # times a run's state and data, as a first guess of the memory that it needs
_SETTLING, _PATIENCE = 0.05, 2.0  # seconds without a new call, before a program runs with lanes to spare


@dataclass
class _Call:
    seeds: Any
    state: Any
    data: Any
    step: int
    left: int  # chunks, unthinned
    warming: bool
    draws: list[Any] = field(default_factory=list)
    info: list[Any] = field(default_factory=list)
    done: Future[None] = field(default_factory=Future)


@dataclass
class _Queue:
    loop: Loop
    most: int  # lanes on a device
    lanes: int = 0  # until its first run
    fitting: int = 1  # the most that are known to fit in memory
    calls: deque[_Call] = field(default_factory=deque)


class Pool:
    """Use it as a context, and in it have each thread do its work within ``member()``.

    ``memory`` is the most bytes for the programs that run at one time on a device.
    """

    def __init__(self, memory: float = 2e9) -> None:
        self._devices, self._changed = devices(), threading.Condition()
        workers = cores() if on_cpu() and len(self._devices) == 1 else 1
        self._memory, self._queues = memory / workers, dict[Hashable, _Queue]()
        self._turns, self._working, self._last_call, self._closed = threading.Semaphore(cores()), 0, 0.0, False
        self._workers = [threading.Thread(target=copy_context().run, args=(self._serve,)) for _ in range(workers)]

    def __enter__(self) -> "Pool":
        for worker in self._workers:
            worker.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
        for worker in self._workers:
            worker.join()

    def close(self) -> None:
        """Every call that waits, or comes later, raises CancelledError."""
        with self._changed:
            self._closed = True
            for queue in self._queues.values():
                while queue.calls:
                    queue.calls.pop().done.cancel()
            self._changed.notify_all()

    @contextmanager
    def member(self) -> Iterator[None]:
        """One run's work. Members take turns at the cores, and give theirs up while they wait for a program."""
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
        with self._changed:
            self._working += 1
        self._turns.acquire()

    def _end_turn(self) -> None:
        self._turns.release()
        with self._changed:
            self._working -= 1
            self._changed.notify_all()

    def _submit(self, loop: Loop, call: _Call) -> None:
        signature, size = (loop, shapes_of((call.state, call.data))), size_in_bytes((call.state, call.data))
        most = int(self._memory / (WORKSPACE * size))
        most = min(most, CPU_LANES, CPU_BYTES // size) if on_cpu() else most
        with self._changed:
            if self._closed:
                raise CancelledError
            self._queues.setdefault(signature, _Queue(loop, max(most, 1))).calls.append(call)
            self._last_call = time.perf_counter()
            self._changed.notify_all()

    def _next(self) -> tuple[_Queue, list[_Call]] | None:
        """The fullest program's calls, once it is full or no more are on their way."""
        count = len(self._devices)

        def fullness(queue: _Queue) -> float:
            return len(queue.calls) / (count * (queue.lanes or queue.most))

        with self._changed:
            while not self._closed:
                queue, quiet = (
                    max(self._queues.values(), key=fullness, default=None),
                    time.perf_counter() - self._last_call,
                )
                if queue is None or not queue.calls:
                    self._changed.wait()
                elif fullness(queue) < 1 and quiet < (_PATIENCE if self._working else _SETTLING):
                    self._changed.wait(_SETTLING)
                else:
                    if not queue.lanes or fullness(queue) >= 8:  # it is widened only where that repays compiling
                        queue.lanes = min(-(-len(queue.calls) // count), queue.most)
                    return queue, [queue.calls.popleft() for _ in range(min(len(queue.calls), count * queue.lanes))]
        return None

    def _serve(self) -> None:
        with jax_settings():
            while found := self._next():
                queue, calls = found
                try:
                    self._run(queue, calls)
                except Exception as error:  # it is raised in the threads that called
                    for call in calls:
                        call.done.set_exception(error)
                    continue
                with self._changed:
                    for call in reversed(calls):
                        if self._closed:
                            call.done.cancel()
                        elif call.left:
                            queue.calls.appendleft(call)
                        else:
                            call.done.set_result(None)
                    self._changed.notify_all()

    def _run(self, queue: _Queue, calls: list[_Call]) -> None:
        """Until the first of the calls has all its steps. A program that needs too much memory is narrowed instead."""
        (mesh, split, _), loop, lanes = spread_over(self._devices), queue.loop, queue.lanes
        if len(calls) > lanes * len(self._devices):  # another worker has just narrowed it
            return
        filled = calls + calls[:1] * (lanes * len(self._devices) - len(calls))
        first, warming = np.array([own.step for own in filled]), np.array([own.warming for own in filled])
        seeds, state, data = jax.device_put(stack([(own.seeds, own.state, own.data) for own in filled]), split)
        large = is_large(calls[0].state)
        program = compiled(chunk_of_runs, (loop, mesh), seeds, state, data, first, warming, thorough=large)[0]
        if lanes > queue.fitting and _bytes_needed(program) > self._memory:
            queue.lanes = queue.most = lanes // 2
            return
        queue.fitting = max(lanes, queue.fitting)
        results: list[Any] = []
        while len(results) < min(own.left for own in calls) and not self._closed:
            state, *kept = program(seeds, still_split(state, split), data, first + len(results) * loop.length, warming)
            results.append(jax.block_until_ready(kept))
        state, results = jax.device_get((state, results))
        for lane, call in enumerate(calls):
            call.state, parts = jax.tree.map(lambda own, lane=lane: own[lane], (state, results))
            call.draws += [draws for draws, _ in parts]
            call.info += [info for _, info in parts]
            call.step, call.left = call.step + len(parts) * loop.length, call.left - len(parts)


def _bytes_needed(program: Any) -> int:
    """On each device."""
    found = program.memory_analysis()
    return int(found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes) if found else 0


class Member:
    def __init__(self, pool: Pool) -> None:
        self._pool, self._lock, self._waiting = pool, threading.Lock(), 0

    def run(self, loop: Loop, seeds: Any, state: Any, data: Any, stint: Stint) -> tuple[Any, Any, Any]:
        """The new state, the draws, and the summed info."""
        call = _Call(seeds, state, data, stint.first, stint.chunks * stint.thin, stint.warming)
        self._pool._submit(loop, call)
        with self._lock:
            self._waiting += 1
            if self._waiting == 1:
                self._pool._end_turn()
        try:
            call.done.result()
        finally:
            with self._lock:
                self._waiting -= 1
                if not self._waiting:
                    self._pool._take_turn()
        draws = jax.tree.map(lambda own: own[:, stint.thin - 1 :: stint.thin].copy(), join(call.draws, 1))
        return jax.tree.map(np.copy, call.state), draws, add_up(call.info)


_member: ContextVar[Member | None] = ContextVar("member", default=None)


def current_member() -> Member | None:
    return _member.get()
