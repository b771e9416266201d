"""Compiled programs: built once per shape, timed apart from their runs, and spread over cores."""

import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache, partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from samplers.cache import traceable
from samplers.devices import cores as cores
from samplers.devices import jax_settings, on_cpu
from samplers.seals import edition, seal
from samplers.traces import Fingerprint, Replay, Trace, on_occasion, replay_of, trace_afresh

_Input = TypeVar("_Input")
_Result = TypeVar("_Result")
_Options: TypeAlias = dict[str, Any]  # XLA takes integers too, which JAX's annotation leaves out

_KEPT_PROGRAMS = 128  # in memory; the one that was used longest ago makes way
_BUCKET_BITS = 3  # the leading binary digits that a padded size keeps, which gives four sizes per doubling

_programs: OrderedDict[Hashable, jax.stages.Compiled] = OrderedDict()
_compiling: dict[Hashable, threading.Lock] = {}  # a lock for each program that is being compiled
_lock = threading.Lock()  # it guards those two, and the clock
_tracing = threading.RLock()  # tracing is Python, and threads that take turns at it only slow each other down
_thread = threading.local()  # `abandoned` holds an event for each `in_threads` that the thread works within

# Our programs are long loops of small operations. On CPU it pays to leave the cores to whole chains rather
# than split single operations between them, to respect optimization barriers, and to compile lightly.
_CPU_OPTIONS: _Options = {
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_experimental_ynn_fusion_type": "",  # that library is slow at products of thin matrices
}
# The older emitters do not vectorise a loop that works in place. The newer ones do, but take half as long again.
_THOROUGH: _Options = {"xla_cpu_use_fusion_emitters": True, "xla_cpu_prefer_vector_width": 512}
_WITHOUT_BARRIERS: _Options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def bucket(size: int, smallest: int = 8, coarse: int = 0) -> int:
    """Round a size up to one of four values per doubling, so that like sizes share a program.

    Args:
        size: The length that is needed.
        smallest: Sizes below this are treated as this.
        coarse: Up to this size, where padding costs less than compiling again, round up to a power of two.

    Returns:
        The length to pad to. Above ``smallest`` and ``coarse``, it adds at most a quarter.
    """
    size = max(size, smallest)
    kept_bits = 0 if size <= coarse else _BUCKET_BITS
    dropped_bits = max((size - 1).bit_length() - kept_bits, 0)
    step = 1 << dropped_bits
    return -(-size // step) * step


@cache
def _cpu_options(thorough: bool) -> _Options:
    """The tuning options that this version of XLA knows."""
    wanted = (_CPU_OPTIONS | _THOROUGH) if thorough else _CPU_OPTIONS
    known = {}
    for name, value in wanted.items():
        try:
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0).compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


class _CompileClock:
    """Counts the programs that were made, and the seconds in which any thread was compiling."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.programs = 0
        self._threads = 0
        self._since = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keep the clock running within this context."""
        with _lock:
            if not self._threads:
                self._since = time.perf_counter()
            self._threads += 1
        try:
            yield
        finally:
            with _lock:
                self._threads -= 1
                if not self._threads:
                    self.seconds += time.perf_counter() - self._since


_clock = _CompileClock()


class Stopwatch:
    """Divides the time since it was made into compiling and running. It sees every thread of the process."""

    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._seconds_before = _clock.seconds
        self._programs_before = _clock.programs

    @property
    def programs(self) -> int:
        """How many programs were compiled."""
        return _clock.programs - self._programs_before

    @property
    def compiling(self) -> float:
        """The seconds in which at least one thread was tracing or compiling."""
        return _clock.seconds - self._seconds_before

    @property
    def running(self) -> float:
        """The seconds in which no thread was tracing or compiling."""
        return max(time.perf_counter() - self._start - self.compiling, 0.0)


def size_in_bytes(tree: PyTree) -> int:
    """Add up the memory that the arrays of a pytree take as JAX arrays.

    Args:
        tree: A pytree of arrays or numbers.

    Returns:
        The bytes, at the widths that JAX gives the leaves in its current mode.
    """
    return sum(np.size(leaf) * jax.typeof(leaf).dtype.itemsize for leaf in jax.tree.leaves(tree))


def _sharding(array: object) -> jax.sharding.Sharding | None:
    """How an array is spread over devices. On just one, it runs the same program as a NumPy array."""
    sharding = getattr(array, "sharding", None)
    if sharding is None or len(sharding.device_set) <= 1:
        return None
    return sharding


def shapes_of(tree: PyTree) -> Hashable:
    """Describe all that a program depends on in its arguments: their structure, shapes, dtypes and sharding.

    Args:
        tree: The arguments, as a pytree of arrays.

    Returns:
        A hashable key, which does not depend on the arrays' values.
    """
    leaves, structure = jax.tree.flatten(tree)
    arrays = tuple((np.shape(leaf), jax.typeof(leaf).dtype, _sharding(leaf)) for leaf in leaves)
    return structure, arrays


def _lower(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], args: tuple[PyTree, ...]
) -> jax.stages.Lowered:
    """Trace a sealed function, or fetch its trace from the cache on disk."""
    with _tracing, on_occasion(edition()):
        of_arrays = traceable(function, static, args)
        return jax.jit(lambda *arrays: of_arrays(*arrays)).lower(*args)


def _trace(function: Callable[..., PyTree], args: tuple[PyTree, ...]) -> Trace:
    """Trace a function that is not sealed, to learn which program it is."""
    with _clock.running(), _tracing:
        edition()  # it clears what sealed functions have kept from before a patch
        return trace_afresh(function, args)


def pin(function: Callable[..., PyTree], *args: PyTree) -> tuple[Replay | None, Fingerprint]:
    """Settle what a function does, for use in programs that are compiled later or by other threads.

    Args:
        function: A pure function.
        *args: Examples of its arguments, as arrays or their shapes.

    Returns:
        A replay to use in its place, or None for sealed code, which needs none. Then the fingerprint.
    """
    own_seal = seal(function, args)
    if own_seal is not None:
        return None, Fingerprint(own_seal.name, own_seal.local)
    replay = replay_of(_trace(function, args))
    return replay, replay.fingerprint


def _compile(lowered: jax.stages.Lowered, thorough: bool) -> jax.stages.Compiled:
    """Compile with the options that suit the device."""
    options = _cpu_options(thorough) if on_cpu() else {}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if "opt-barrier" not in str(error):
            raise
        # XLA makes one kernel of a loop over very small arrays, and cannot keep a barrier inside that.
        return lowered.compile(options | _WITHOUT_BARRIERS)


class Compilation(NamedTuple):
    """A compiled program, and what it cost.

    Attributes:
        program: A function of arrays with the shapes that it was compiled for.
        seconds: How long the caller waited for it: zero if it was in memory already.
    """

    program: jax.stages.Compiled
    seconds: float


def _kept_or_compiled(signature: Hashable, lower: Callable[[], jax.stages.Lowered], thorough: bool) -> Compilation:
    """Find a program in memory, or else compile it and keep it there."""
    with _lock:
        if signature in _programs:
            _programs.move_to_end(signature)
            return Compilation(_programs[signature], seconds=0.0)
        program_lock = _compiling.setdefault(signature, threading.Lock())
    start = time.perf_counter()
    try:
        with _clock.running(), program_lock:  # a thread that wants the same program waits for it
            program = _programs.get(signature)
            if program is None:
                program = _compile(lower(), thorough)
                _keep(signature, program)
    finally:
        with _lock:
            _compiling.pop(signature, None)
    return Compilation(program, seconds=time.perf_counter() - start)


def _keep(signature: Hashable, program: jax.stages.Compiled) -> None:
    """Count a new program, and keep it in memory."""
    with _lock:
        _clock.programs += 1
        _programs[signature] = program
        if len(_programs) > _KEPT_PROGRAMS:
            _programs.popitem(last=False)


def compiled(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    *args: PyTree,
    thorough: bool = False,
    replayed: bool = False,
) -> Compilation:
    """Compile ``function(*static, *args)`` for the shapes of ``args``, unless that has been done already.

    A program of sealed code is found again by its seal. Any other is traced at every call and found by its trace, so
    it follows whatever the function reads: call this once, and keep the program, where that is too slow.

    Several threads may call this at once. It keeps to the caller's precision, so enter 64-bit mode first.

    Args:
        function: A pure function.
        static: Its first arguments, which are built into the program.
        *args: Examples of its other arguments, which are those that the program takes.
        thorough: On CPU, take longer to compile faster code. A program that will run for minutes repays it.
        replayed: Says that only replays in ``static`` look into the arguments, whose classes then need no seal.
    """
    setting = (shapes_of(args), thorough, on_cpu())
    own_seal = seal((function, static), None if replayed else args)
    if own_seal is not None:
        return _kept_or_compiled((own_seal, setting), partial(_lower, function, static, args), thorough)
    start = time.perf_counter()
    trace = _trace(partial(function, *static), args)
    program, seconds = _kept_or_compiled((trace.fingerprint, setting), lambda: trace.lowered, thorough)
    return Compilation(program, seconds=time.perf_counter() - start if seconds else 0.0)


def call(
    function: Callable[..., PyTree], *args: PyTree, static: tuple[Hashable, ...] = (), thorough: bool = False
) -> PyTree:
    """Run ``function(*static, *args)`` as a compiled program, in 64-bit floats.

    The arguments are those of ``compiled``.

    Returns:
        The function's result, with NumPy arrays in place of JAX's.
    """
    with jax.enable_x64():
        program = compiled(function, static, *args, thorough=thorough).program
        return jax.device_get(program(*args))


def _abandonment_events() -> tuple[threading.Event, ...]:
    """An event for each ``in_threads`` that this thread works within, which is set when its caller leaves."""
    return getattr(_thread, "abandoned", ())


def stop_if_abandoned() -> None:
    """End a task whose result is no longer wanted, after Ctrl-C or another task's error.

    Long tasks of ``in_threads`` call this now and then. Elsewhere it does nothing.

    Raises:
        concurrent.futures.CancelledError: If the task has been abandoned.
    """
    if any(event.is_set() for event in _abandonment_events()):
        raise CancelledError


def in_threads(
    task: Callable[[_Input], _Result],
    items: Iterable[_Input],
    workers: int,
    ahead: int = 0,
    on_leaving: Callable[[], None] = lambda: None,
) -> Iterator[_Result]:
    """Map a task over inputs in threads, each in 64-bit mode and with the caller's device, pool and checkpoints.

    A task's error is raised when its result is due. Then, or if the caller stops early, the others are abandoned.

    Args:
        task: A function of one input. A long one should call ``stop_if_abandoned`` now and then.
        items: The inputs, which are read only as they are needed.
        workers: The number of threads.
        ahead: How many more results than there are workers may be held at a time.
        on_leaving: Is called before the threads are waited for, to release any that are blocked.

    Yields:
        The results, in the order of the inputs.
    """
    abandoned = threading.Event()
    events = (*_abandonment_events(), abandoned)

    def run(argument: _Input) -> _Result:
        _thread.abandoned = events
        stop_if_abandoned()
        with jax_settings():
            return task(argument)

    with ThreadPoolExecutor(workers) as executor:
        pending: deque[Future[_Result]] = deque()
        try:
            for argument in items:
                pending.append(executor.submit(copy_context().run, run, argument))
                if len(pending) > workers + ahead:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            abandoned.set()
            for future in pending:
                future.cancel()
            on_leaving()
