"""Runs a model's draws in a few streams. Within one, open files carry their imputed state from draw to draw."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, Protocol

import jax
import numpy as np
from jax import lax, random
from numpy.typing import NDArray

from samplers.distributions import streams
from samplers.programs import compiled, cores, in_threads, size_in_bytes

STREAMS, DRAWS_PER_CALL, BURN_IN = 4, 25, 40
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


def run_streams(
    chain: Chain,
    emit: Hashable,
    shared: Any,
    extras: Callable[[NDArray[np.intp]], tuple[Any, Any]],
    draws: int,
    seed: int,
) -> Iterator[tuple[int, int, Any, Any]]:
    """Yields the first draw of a chunk, its length, what ``emit`` gave for each draw, and the note from ``extras``.

    ``extras(numbers)`` gives further arrays for ``emit`` by draw, and a note. The order owes nothing to the cores.
    """
    length = -(-draws // (STREAMS * DRAWS_PER_CALL)) * DRAWS_PER_CALL
    words = np.random.SeedSequence((seed, 11)).generate_state(2)
    with jax.enable_x64():
        data, shared = jax.device_put((chain.data, shared))
        carries = [jax.device_put(chain.start)] * STREAMS
        thorough = size_in_bytes(carries[0]) * draws > MUCH_WORK

    def prepare(first: int) -> tuple[Any, tuple[Any, ...], Any]:
        numbers = np.minimum(first + np.arange(DRAWS_PER_CALL), draws - 1)
        rounds = np.where(numbers % length == 0, BURN_IN, chain.rounds).astype(np.int32)
        extra, note = extras(numbers)
        arguments = (
            words,
            carries[first // length],
            data,
            shared,
            (numbers, rounds, chain.parameters(numbers, draws), extra),
        )
        return compiled(_call, (chain.advance, emit), *arguments, thorough=thorough)[0], arguments, note

    def run(first: int) -> tuple[int, int, Any, Any]:
        program, arguments, note = prepare(first)
        carries[first // length], output = program(*arguments)
        return first, min(DRAWS_PER_CALL, draws - first), jax.device_get(output), note

    with jax.enable_x64():
        prepare(0)  # compile once, not once in each thread
    for offset in range(0, length, DRAWS_PER_CALL):
        yield from in_threads(run, range(offset, draws, length), cores())
