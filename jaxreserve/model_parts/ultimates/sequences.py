"""Runs a model's draws in a few sequences. Within one, open files carry their imputed state from draw to draw."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import lax, random
from numpy.typing import NDArray

from jaxreserve.fitting.simulation import run_chunks
from jaxreserve.seeds import Seeds, Stream
from samplers.distributions import streams
from samplers.programs import compiled, size_in_bytes

SEQUENCES, DRAWS_PER_CALL, BURN_IN = 4, 25, 40
MUCH_WORK = 2**28  # bytes of the carried state, times the draws: from here on, longer compiling pays


class Chain(Protocol):
    """``advance(key, parameters, carry, data, rounds)`` must be hashable, and returns the new carry."""

    @property
    def advance(self) -> Callable[..., Any]: ...

    @property
    def data(self) -> Any: ...

    @property
    def start(self) -> Any: ...

    @property
    def rounds(self) -> int: ...

    def parameters(self, numbers: NDArray[np.intp], out_of: int) -> Any:
        """Arrays that lead with these draws."""


def default_rounds(open_files: int) -> int:
    """A draw's state lags its parameters a little, less with each round. Small books can afford more."""
    return int(np.clip(round(5000 / (open_files + 1)), 2, 6))


def spread_along(draws: Any, numbers: NDArray[np.intp], out_of: int) -> Any:
    """Of arrays that lead with their draws, those for these ``numbers``, in order along the chains."""
    return jax.tree.map(lambda own: own[numbers * len(own) // out_of], draws)


def _call(advance: Any, emit: Any, seed: Any, carry: Any, data: Any, shared: Any, by_draw: Any) -> Any:
    key = random.wrap_key_data(seed, impl="threefry2x32")

    def draw(carry: Any, own: Any) -> tuple[Any, Any]:
        number, rounds, parameters, extra = own
        advance_key, emit_key = streams.split(streams.fold_in(key, number))
        carry = advance(advance_key, parameters, carry, data, rounds)
        return carry, emit(emit_key, parameters, carry, data, shared, extra)

    return lax.scan(draw, carry, by_draw)


class Drawn(NamedTuple):
    """One chunk of a sequence."""

    first: int  # the number of its first draw
    length: int
    output: Any  # what `emit` gave, leading with the draw; it may be padded beyond the length
    note: Any  # from `extras`


class Sequences:
    """``extras(numbers)`` gives further arrays for ``emit`` by draw, and a note."""

    def __init__(
        self,
        chain: Chain,
        emit: Hashable,
        shared: Any,
        extras: Callable[[NDArray[np.intp]], tuple[Any, Any]],
        draws: int,
        seeds: Seeds,
    ) -> None:
        self.chain, self.emit, self.extras, self.draws = chain, emit, extras, draws
        self.length = -(-draws // (SEQUENCES * DRAWS_PER_CALL)) * DRAWS_PER_CALL
        self.words = np.random.SeedSequence(seeds.words(Stream.SEQUENCES)).generate_state(2)
        with jax.enable_x64():
            self.data, self.shared = jax.device_put((chain.data, shared))
            self.carries = [jax.device_put(chain.start)] * SEQUENCES
            self.thorough = size_in_bytes(self.carries[0]) * draws > MUCH_WORK

    def schedule(self) -> list[range]:
        """List the chunks in waves, each with the next chunk of every sequence."""
        return [range(offset, self.draws, self.length) for offset in range(0, self.length, DRAWS_PER_CALL)]

    def chunk(self, first: int) -> Drawn:
        """Carry one sequence on, through the chunk that starts at this draw."""
        chain, sequence = self.chain, first // self.length
        numbers = np.minimum(first + np.arange(DRAWS_PER_CALL), self.draws - 1)
        rounds = np.where(numbers % self.length == 0, BURN_IN, chain.rounds).astype(np.int32)
        extra, note = self.extras(numbers)
        by_draw = (numbers, rounds, chain.parameters(numbers, self.draws), extra)
        arguments = (self.words, self.carries[sequence], self.data, self.shared, by_draw)
        program, _ = compiled(_call, (chain.advance, self.emit), *arguments, thorough=self.thorough)
        self.carries[sequence], output = program(*arguments)
        return Drawn(first, min(DRAWS_PER_CALL, self.draws - first), jax.device_get(output), note)

    def __iter__(self) -> Iterator[Drawn]:
        return run_chunks(self.schedule(), self.chunk)
