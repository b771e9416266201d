"""The one driver for every model that simulates single claims.

A model's ``Simulator`` turns the number of a chunk's first draw into that chunk's totals. The driver runs the chunks on
all cores, and collects them in an order that owes nothing to the cores.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.fitting.collector import Collector
from jaxreserve.reserve.reducers import Totals
from samplers.devices import cores, on_cpu
from samplers.programs import compiled, in_threads
from samplers.progress import Progress

CPU_LANES = 1024  # claims that a compiled simulator develops side by side
GPU_LANES = 65536
MUCH_EXTRAPOLATED = 1 / 3  # the share of a reserve, resting on a model's tail, that earns a warning

Sums = TypeVar("Sums")
Result = TypeVar("Result")


class Chunk(NamedTuple, Generic[Sums]):
    """What a simulator gives for some consecutive draws.

    Attributes:
        first: The number of the first draw.
        totals: What each of the collector's reducers has summed.
        unreported: The number of unreported claims in each draw. Its length is the chunk's.
        sums: A pytree of the simulator's own sums over these draws, from which it makes its warnings.
    """

    first: int
    totals: tuple[Totals, ...]
    unreported: Floats
    sums: Sums


class Simulator(Protocol[Sums]):
    """Draws the future of a book's claims, for one collector."""

    def schedule(self) -> Iterable[range]:
        """List every chunk's first draw, in waves. Chunks of one wave run side by side, and waves one after another."""

    def chunk(self, first: int) -> Chunk[Sums]:
        """Simulate the chunk that starts at this draw. It is called from several threads, in 64-bit mode."""

    def doubts(self, means: Sums, unreported: float) -> list[str]:
        """Word any warnings, once the collector is full, from the mean per draw of the sums and unreported claims."""


class Simulated(NamedTuple):
    """What a simulation gives beside the collector's totals.

    Attributes:
        unreported: The number of unreported claims in each draw.
        warnings: The simulator's doubts.
    """

    unreported: Floats
    warnings: list[str]


def lane_count() -> int:
    """Return the number of claims to develop side by side on the present device."""
    return CPU_LANES if on_cpu() else GPU_LANES


def _added(parts: Sequence[Result]) -> Result:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *parts)


def run_calls(program: Callable[..., Result], static: tuple[Hashable, ...], calls: Iterable[tuple[Any, ...]]) -> Result:
    """Run a chunk whose claims may not fit in one call of its program.

    Args:
        program: A function to compile, whose results are sums.
        static: Its first arguments, for which it is compiled.
        calls: Its other arguments, for each call.

    Returns:
        The results, added up, as NumPy arrays.
    """
    results = []
    for arguments in calls:
        executable, _ = compiled(program, static, *arguments)
        results.append(jax.device_get(executable(*arguments)))
    return _added(results)


def run_chunks(schedule: Iterable[range], chunk: Callable[[int], Result]) -> Iterator[Result]:
    """Call ``chunk`` with each first draw of a schedule, on all cores, and yield the results in its order."""
    for wave in schedule:
        yield from in_threads(chunk, wave, cores())


def drive(simulator: Simulator[Sums], collector: Collector, progress: Progress) -> Simulated:
    """Fill a collector with all of its draws.

    Args:
        simulator: The model's, made for this collector.
        collector: Where the totals go.
        progress: Called with the draws done and the draws in all.

    Returns:
        The counts of unreported claims, and the simulator's warnings.
    """
    unreported = np.zeros(collector.draws)
    sums = []
    done = 0
    for chunk in run_chunks(simulator.schedule(), simulator.chunk):
        count = len(chunk.unreported)
        collector.collect(chunk.first, count, chunk.totals)
        unreported[chunk.first : chunk.first + count] = chunk.unreported
        sums.append(chunk.sums)
        done += count
        progress(done, collector.draws)
    means = jax.tree.map(lambda total: total / collector.draws, _added(sums))
    return Simulated(unreported, simulator.doubts(means, float(unreported.mean())))
