"""The random numbers of each chain, which are new whenever a run starts from where another ended.

A state may be a bare array that was saved and loaded in another process, so nothing but its values can tell that it
is the end of a run. Each chain therefore takes a stream of random numbers that is named for its own starting point.
"""

import weakref
from operator import itemgetter
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree, UInt32

from samplers.movement import is_walker
from samplers.traces import array_digest, digest

Seed: TypeAlias = int | tuple[int, ...]

_DROPPED_BITS = 16  # of a float's 52, so that starts which differ by rounding nearly always share a stream
_LOWEST = np.finfo(float).min

# For the arrays in which runs have ended, by identity: the chains and streams that led there.
_used: dict[int, frozenset[tuple[int, int]]] = {}


def _keeps_density(part: object) -> bool:
    """Whether a part is a walker like the engine's, whose log density is minus infinity until its first step."""
    return is_walker(part) and "log_density" in getattr(part, "_fields", ())


def _has_only_new_walkers(state: PyTree) -> bool:
    """Whether the state of one chain has walkers, none of which has taken a step."""
    walkers = list(filter(_keeps_density, jax.tree.leaves(state, _keeps_density)))
    return bool(walkers) and all(np.isneginf(walker.log_density).all() for walker in walkers)


def _coarse(array: np.ndarray) -> np.ndarray:
    """An array without its last digits, and without the width of its type."""
    if not np.issubdtype(array.dtype, np.floating):
        return array.astype(np.int64) if np.issubdtype(array.dtype, np.integer) else array
    bits = np.atleast_1d(array + 0.0).astype(float).view(np.int64)  # the sum turns minus zero into zero
    return (bits + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS


def _stream_of(start: PyTree) -> int:
    """The stream for the starting point of one chain. Zeros and new walkers take the first."""
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(start)]
    if _has_only_new_walkers(start) or not any(array.any() for array in arrays):
        return 0
    return int(digest([array_digest(_coarse(array)) for array in arrays]), 16)


def _used_before(state: PyTree) -> frozenset[tuple[int, int]]:
    """The chains and streams of the runs that led to these very arrays."""
    return frozenset().union(*(_used.get(id(leaf), ()) for leaf in jax.tree.leaves(state)))


def chain_streams(state: PyTree, chains: int) -> list[int]:
    """Choose a stream for each chain, from its own starting point alone.

    Args:
        state: The starting points, as NumPy arrays that lead with the chain.
        chains: How many there are.
    """
    used = _used_before(state)
    streams = []
    for chain in range(chains):
        stream = _stream_of(jax.tree.map(itemgetter(chain), state))
        while (chain, stream) in used:  # a discrete chain may well end where it, or an earlier run, began
            stream += 1
        streams.append(stream)
    return streams


def chain_seeds(seed: Seed, streams: list[int]) -> UInt32[np.ndarray, "chains 2"]:
    """Give the words of each chain's key, which do not depend on the other chains.

    Args:
        seed: The run's seed.
        streams: For each chain, the number of its stream. The same seed gives a chain other words on another stream.

    Returns:
        Two unsigned 32-bit words for each chain, shaped (chains, 2).
    """
    spawn_keys = [(chain, stream) if stream else (chain,) for chain, stream in enumerate(streams)]
    return np.stack([np.random.SeedSequence(seed, spawn_key=key).generate_state(2) for key in spawn_keys])


def _no_longer_new(part: PyTree) -> PyTree:
    """Mark a walker as used, though its kernel may keep no density."""
    if not _keeps_density(part):
        return part
    return part._replace(log_density=np.maximum(part.log_density, _LOWEST))


def hand_on(start: PyTree, streams: list[int], end: PyTree) -> PyTree:
    """Prepare the last state of a run, so that a run which starts from it takes other streams.

    Args:
        start: The state from which the run started.
        streams: Those that its chains took.
        end: The state in which it ended.

    Returns:
        The state to give to the caller.
    """
    end = jax.tree.map(_no_longer_new, end, is_leaf=_keeps_density)
    used = _used_before(start).union(enumerate(streams))
    for leaf in jax.tree.leaves(end):
        _used[id(leaf)] = used
        weakref.finalize(leaf, _used.pop, id(leaf), None)
    return end
