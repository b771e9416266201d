"""Compiled programs: built once per shape, timed apart from their runs, and spread over cores."""

import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np

from samplers.cache import traceable
from samplers.devices import cores as cores
from samplers.devices import jax_settings, on_cpu

T = TypeVar("T")
R = TypeVar("R")

_KEPT_PROGRAMS = 128
_programs: OrderedDict[Hashable, Any] = OrderedDict()
_turns: dict[Hashable, threading.Lock] = {}
_lock, _tracing = threading.Lock(), threading.Lock()
_thread = threading.local()

# Our programs are long loops of small operations. On CPU it pays to leave the cores to whole chains rather
# than split single operations between them, to respect optimization barriers, and to compile lightly.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_experimental_ynn_fusion_type": "",  # that library is slow at products of thin matrices
}
# The older emitters do not vectorise a loop that works in place. The newer ones do, but take half as long again.
_THOROUGH: dict[str, Any] = {"xla_cpu_use_fusion_emitters": True, "xla_cpu_prefer_vector_width": 512}


def bucket(size: int, smallest: int = 8, coarse: int = 0) -> int:
    """Round a size up to one of four values per doubling, so that like sizes share a program.

    Up to ``coarse``, where padding costs less than compiling again, there is one value per doubling.
    """
    size = max(size, smallest)
    step = 1 << max((size - 1).bit_length() - (0 if size <= coarse else 3), 0)
    return -(-size // step) * step


@cache
def _cpu_options(thorough: bool) -> dict[str, Any]:
    """The tuning options that this version of XLA knows."""
    known = {}
    for name, value in (_CPU_OPTIONS | _THOROUGH if thorough else _CPU_OPTIONS).items():
        try:
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0).compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


class _CompileClock:
    """Runs while any thread is compiling."""

    def __init__(self) -> None:
        self.threads, self.since, self.seconds, self.programs = 0, 0.0, 0.0, 0

    @contextmanager
    def running(self) -> Iterator[None]:
        with _lock:
            self.since = self.since if self.threads else time.perf_counter()
            self.threads += 1
        try:
            yield
        finally:
            with _lock:
                self.threads -= 1
                self.seconds += 0.0 if self.threads else time.perf_counter() - self.since


_clock = _CompileClock()


class Stopwatch:
    """The seconds since it was made, in two parts."""

    def __init__(self) -> None:
        self._start, self._compiled, self._programs = time.perf_counter(), _clock.seconds, _clock.programs

    @property
    def programs(self) -> int:
        """How many were compiled."""
        return _clock.programs - self._programs

    @property
    def compiling(self) -> float:
        return _clock.seconds - self._compiled

    @property
    def running(self) -> float:
        return max(time.perf_counter() - self._start - self.compiling, 0.0)


def _compile(lowered: Any, thorough: bool) -> Any:
    options = _cpu_options(thorough) if on_cpu() else {}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if "opt-barrier" not in str(error):
            raise
        # XLA makes one kernel of a loop over very small arrays, and cannot keep a barrier inside that.
        return lowered.compile(options | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"})


def size_in_bytes(tree: Any) -> int:
    return sum(np.size(leaf) * jax.typeof(leaf).dtype.itemsize for leaf in jax.tree.leaves(tree))


def _layout(array: Any) -> Any:
    """How it is spread over devices. On just one, it runs the same program as a NumPy array."""
    sharding = getattr(array, "sharding", None)
    return sharding if sharding is not None and len(sharding.device_set) > 1 else None


def shapes_of(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(x), str(jax.typeof(x).dtype), _layout(x)) for x in leaves)


def compiled(
    function: Callable[..., Any], static: tuple[Hashable, ...], *args: Any, thorough: bool = False
) -> tuple[Any, float]:
    """``function(*static, *args)`` compiled for the shapes of ``args``, and the seconds that took.

    A program that will run for minutes repays being ``thorough``.
    """
    signature = (function, static, shapes_of(args), thorough, on_cpu())
    with _lock:
        if signature in _programs:
            _programs.move_to_end(signature)
            return _programs[signature], 0.0
        turn = _turns.setdefault(signature, threading.Lock())
    start = time.perf_counter()
    with _clock.running(), turn:  # a thread that wants the same program waits for it
        if (program := _programs.get(signature)) is None:
            with _tracing:  # it is Python, and threads that take turns at it only slow each other down
                whole = traceable(function, static, args)
                lowered = jax.jit(lambda *arrays: whole(*arrays)).lower(*args)
                _clock.programs += 1
            program = _compile(lowered, thorough)
        with _lock:
            _programs[signature] = program
            _turns.pop(signature, None)
            if len(_programs) > _KEPT_PROGRAMS:
                _programs.popitem(last=False)
    return program, time.perf_counter() - start


def call(function: Callable[..., Any], *args: Any, static: tuple[Hashable, ...] = (), thorough: bool = False) -> Any:
    """Compile if need be, run in 64-bit floats, and return NumPy arrays."""
    with jax.enable_x64():
        return jax.device_get(compiled(function, static, *args, thorough=thorough)[0](*args))


def stop_if_abandoned() -> None:
    """Long tasks in threads call this now and then, so that Ctrl-C or another task's error ends them."""
    if any(event.is_set() for event in getattr(_thread, "abandoned", ())):
        raise CancelledError


def in_threads(
    task: Callable[[T], R],
    items: Iterable[T],
    workers: int,
    ahead: int = 0,
    on_leaving: Callable[[], None] = lambda: None,
) -> Iterator[R]:
    """Results in order, each in the caller's context. Only ``ahead`` more than the workers are held at a time.

    ``on_leaving`` is called before the threads are waited for, to release any that are blocked.
    """
    abandoned = (*getattr(_thread, "abandoned", ()), threading.Event())

    def run(item: T) -> R:
        _thread.abandoned = abandoned
        stop_if_abandoned()
        with jax_settings():
            return task(item)

    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[R]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(copy_context().run, run, item))
                if len(pending) > workers + ahead:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            abandoned[-1].set()
            for future in pending:
                future.cancel()
            on_leaving()
