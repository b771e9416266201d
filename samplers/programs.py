"""Compiled programs: built once per shape, timed apart from their runs, and spread over cores."""

import os
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
R = TypeVar("R")

_KEPT_PROGRAMS = 48
_programs: OrderedDict[Hashable, Any] = OrderedDict()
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
}


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def bucket(size: int, smallest: int = 8, coarse: int = 0) -> int:
    """Round a size up to one of four values per doubling, so that like sizes share a program.

    Up to ``coarse``, where padding costs less than compiling again, there is one value per doubling.
    """
    size = max(size, smallest)
    step = 1 << max((size - 1).bit_length() - (0 if size <= coarse else 3), 0)
    return -(-size // step) * step


@cache
def _compiler_options() -> dict[str, Any]:
    """The tuning options that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    known = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0).compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def compiled(function: Callable[..., Any], static: tuple[Hashable, ...], *args: Any) -> tuple[Any, float]:
    """``function(*static, *args)`` compiled for the shapes of ``args``, and the seconds that took."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((np.shape(x), str(jax.typeof(x).dtype), getattr(x, "sharding", None)) for x in leaves)
    signature = (function, static, structure, shapes)
    with _lock:
        if signature in _programs:
            _programs.move_to_end(signature)
            return _programs[signature], 0.0
    start = time.perf_counter()
    jitted = jax.jit(lambda *arrays: function(*static, *arrays), compiler_options=_compiler_options())
    with _tracing:  # it is Python, and threads that take turns at it only slow each other down
        lowered = jitted.lower(*args)
    program = lowered.compile()
    with _lock:
        _programs[signature] = program
        if len(_programs) > _KEPT_PROGRAMS:
            _programs.popitem(last=False)
    return program, time.perf_counter() - start


def stop_if_abandoned() -> None:
    """Long tasks in threads call this now and then, so that Ctrl-C or another task's error ends them."""
    if any(event.is_set() for event in getattr(_thread, "abandoned", ())):
        raise CancelledError


def in_threads(task: Callable[[T], R], items: Iterable[T], workers: int) -> Iterator[R]:
    """Results in order, with 64-bit floats in every thread and only a few results held at a time."""
    abandoned = (*getattr(_thread, "abandoned", ()), threading.Event())

    def run(item: T) -> R:
        _thread.abandoned = abandoned
        with jax.enable_x64():
            return task(item)

    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[R]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(run, item))
                if len(pending) > workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            abandoned[-1].set()
