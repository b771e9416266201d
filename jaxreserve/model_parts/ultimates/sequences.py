"""Runs a model's draws in a few sequences. Within one, open files carry their imputed state from draw to draw."""

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Int, PyTree, UInt32
from numpy.typing import NDArray

from jaxreserve.arrays import Tensor
from jaxreserve.fitting.simulation import run_chunks
from jaxreserve.seeds import Seeds, Stream
from samplers.distributions import streams
from samplers.programs import compiled, size_in_bytes

SEQUENCES = 4  # that run side by side; it is fixed, so that results owe nothing to the number of cores
DRAWS_PER_CALL = 25  # of the compiled program
BURN_IN = 40  # rounds of imputation before a sequence's first draw
MUCH_WORK = 2**28  # bytes of the carried state, times the draws: from here on, longer compiling pays
_FILE_ROUNDS = 5000  # open files times rounds: the work that a draw can afford by default
_FEWEST_ROUNDS = 2
_MOST_ROUNDS = 6
SETTLING_ROUNDS = 12  # further rounds after the parameters change; the open files' total then has 95% of its move
_FEWEST_RUNS = 100  # of draws that share their parameters, where there are as many draws
_LONGEST_RUN = 10  # draws

Arrays = TypeVar("Arrays")
Note = TypeVar("Note")


class Chain(Protocol):
    """A model's Markov chain on the ends of its open files. Its parameters, state and data may be any pytrees."""

    @property
    def advance(self) -> Callable[..., PyTree]:
        """``advance(key, parameters, carry, data, rounds)`` returns the next state. It must be hashable."""

    @property
    def data(self) -> PyTree:
        """What is the same in every draw."""

    @property
    def start(self) -> PyTree:
        """The state from which each sequence begins."""

    @property
    def rounds(self) -> int:
        """The rounds of imputation between two draws."""

    def parameters(self, numbers: NDArray[np.intp], out_of: int) -> PyTree:
        """Return the parameters of the draws with these numbers, out of so many, as arrays that lead with the draw."""


def default_rounds(open_files: int) -> int:
    """Choose the rounds of imputation between two draws.

    A draw's state lags its parameters a little, and less with each round. Small books can afford more.
    """
    affordable = round(_FILE_ROUNDS / (open_files + 1))
    return int(np.clip(affordable, _FEWEST_ROUNDS, _MOST_ROUNDS))


class Runs(NamedTuple):
    """Where some draws stand among runs of draws that share their parameters.

    Open files take many rounds to follow a change of parameters. If those changed with every draw, the files would
    answer to an average of them, and the reserve would lose much of its parameter risk.

    Attributes:
        first: The number of the run's first draw, whose parameters the whole run takes.
        settling_rounds: The further rounds of imputation before the draw, which only a run's first has.
    """

    first: NDArray[np.intp]
    settling_rounds: NDArray[np.int32]

    @classmethod
    def of(cls, numbers: NDArray[np.intp], out_of: int) -> "Runs":
        """Place the draws with these numbers, out of so many in all."""
        length = int(np.clip(out_of // _FEWEST_RUNS, 1, _LONGEST_RUN))
        place = numbers % length
        return cls(first=numbers - place, settling_rounds=np.where(place == 0, SETTLING_ROUNDS, 0).astype(np.int32))


def spread_along(draws: Arrays, numbers: NDArray[np.intp], out_of: int) -> Arrays:
    """Choose a posterior draw for each simulated one, evenly and in order along the chains.

    Args:
        draws: A pytree of arrays that lead with the posterior's draws.
        numbers: The numbers of some simulated draws.
        out_of: The number of simulated draws in all.

    Returns:
        The same pytree, leading with ``numbers``.
    """
    return jax.tree.map(lambda values: values[numbers * len(values) // out_of], draws)


class _Inputs(NamedTuple):
    """What differs between the draws of a chunk. Every array leads with the draw."""

    number: Int[Tensor, "draws"]
    rounds: Int[Tensor, "draws"]
    parameters: PyTree
    extra: PyTree


def _run_chunk(
    advance: Callable[..., PyTree],
    emit: Callable[..., PyTree],
    seed: UInt32[Array, "2"],
    carry: PyTree,
    data: PyTree,
    shared: PyTree,
    by_draw: _Inputs,
) -> tuple[PyTree, PyTree]:
    """Advance the chain and emit, for each draw in turn. Return the last state, and what was emitted."""
    key = random.wrap_key_data(seed, impl="threefry2x32")

    def draw(carry: PyTree, inputs: _Inputs) -> tuple[PyTree, PyTree]:
        advance_key, emit_key = streams.split(streams.fold_in(key, jnp.asarray(inputs.number)))
        carry = advance(advance_key, inputs.parameters, carry, data, inputs.rounds)
        return carry, emit(emit_key, inputs.parameters, carry, data, shared, inputs.extra)

    return lax.scan(draw, carry, by_draw)


class Drawn(NamedTuple, Generic[Note]):
    """One chunk of a sequence.

    Attributes:
        first: The number of its first draw.
        length: The number of its draws.
        output: What ``emit`` gave, leading with the draw. It may be padded beyond the length.
        note: What ``extras`` noted.
    """

    first: int
    length: int
    output: PyTree
    note: Note


class Sequences(Generic[Note]):
    """A simulation's draws, divided among a few runs of a chain. Iterating gives every chunk.

    Args:
        chain: The model's chain.
        emit: ``emit(key, parameters, carry, data, shared, extra)`` gives a draw's output. It must be hashable.
        shared: Further arrays for ``emit`` that are the same in every draw.
        extras: Given the numbers of a chunk's draws, returns further arrays for ``emit`` that lead with the draw, and a
            note that is handed back with the chunk.
        draws: The number of draws.
        seeds: The source of the program's random numbers.
    """

    def __init__(
        self,
        chain: Chain,
        emit: Callable[..., PyTree],
        shared: PyTree,
        extras: Callable[[NDArray[np.intp]], tuple[PyTree, Note]],
        draws: int,
        seeds: Seeds,
    ) -> None:
        self._chain = chain
        self._emit = emit
        self._extras = extras
        self._draws = draws
        calls_per_sequence = -(-draws // (SEQUENCES * DRAWS_PER_CALL))
        self._length = calls_per_sequence * DRAWS_PER_CALL
        self._seed = np.random.SeedSequence(seeds.words(Stream.SEQUENCES)).generate_state(2)
        with jax.enable_x64():
            self._data = jax.device_put(chain.data)
            self._shared = jax.device_put(shared)
            start = jax.device_put(chain.start)
            self._carries = [start] * SEQUENCES
            self._thorough = size_in_bytes(start) * draws > MUCH_WORK

    def schedule(self) -> list[range]:
        """List the chunks in waves, each with the next chunk of every sequence."""
        return [range(offset, self._draws, self._length) for offset in range(0, self._length, DRAWS_PER_CALL)]

    def chunk(self, first: int) -> Drawn[Note]:
        """Carry one sequence on, through the chunk that starts at this draw."""
        chain = self._chain
        sequence = first // self._length
        numbers = np.minimum(first + np.arange(DRAWS_PER_CALL), self._draws - 1)  # the last draw pads its chunk
        begins_sequence = numbers % self._length == 0
        rounds = np.where(begins_sequence, BURN_IN, chain.rounds).astype(np.int32)
        extra, note = self._extras(numbers)
        by_draw = _Inputs(number=numbers, rounds=rounds, parameters=chain.parameters(numbers, self._draws), extra=extra)

        arguments = (self._seed, self._carries[sequence], self._data, self._shared, by_draw)
        program, _ = compiled(_run_chunk, (chain.advance, self._emit), *arguments, thorough=self._thorough)
        self._carries[sequence], output = program(*arguments)
        length = min(DRAWS_PER_CALL, self._draws - first)
        return Drawn(first=first, length=length, output=jax.device_get(output), note=note)

    def __iter__(self) -> Iterator[Drawn[Note]]:
        return run_chunks(self.schedule(), self.chunk)
