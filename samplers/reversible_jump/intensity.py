"""The reversible-jump kernel for one step function."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import ArrayLike

from samplers.distributions import streams
from samplers.kernel import Key
from samplers.reversible_jump.level_updates import update_level_block, update_levels
from samplers.reversible_jump.levels import LevelPrior
from samplers.reversible_jump.moves import BIRTH, DEATH, NOT_A_NUMBER, SHIFT, UNIFORMS_PER_MOVE, move_jump
from samplers.reversible_jump.positions import Positions
from samplers.reversible_jump.step_function import StepFunction, Table


class Intensity(NamedTuple):
    """The state of a chain: a step function, and its level prior with the current hyperparameters."""

    function: StepFunction
    prior: LevelPrior


class Counts(NamedTuple):
    """The data of a chain."""

    events: Any  # (cells,)
    exposure: Any  # (cells,)
    positions: Positions


class JumpInfo(NamedTuple):
    births: Array  # accepted, as a share of all moves
    deaths: Array
    shifts: Array
    levels: Array  # the share of single levels accepted
    block: Array
    nan_ratios: Array  # each was a rejection
    at_limit: Array  # the padding, not the grid, stood in the way of a birth


def step_function(cells: int, max_jumps: int, log_level: ArrayLike, jumps: ArrayLike = ()) -> StepFunction:
    """A padded step function of NumPy arrays, to start a chain from."""
    inner = np.unique(np.asarray(jumps, np.int32))
    if inner.size > max_jumps or ((inner < 1) | (inner >= cells)).any():
        raise ValueError(f"jumps must be at most {max_jumps} edges from 1 to {cells - 1}")
    edges = np.concatenate([[0], inner, np.full(max_jumps + 1 - inner.size, cells)]).astype(np.int32)
    levels = np.pad(np.broadcast_to(np.asarray(log_level, float), inner.size + 1), (0, max_jumps - inner.size))
    arrays: tuple[Any, ...] = (np.int32(inner.size), edges, levels)
    return StepFunction(*arrays)


@dataclass(frozen=True)
class ReversibleJump:
    """A kernel: ``moves`` births, deaths or shifts, then the levels, then the hyperparameters."""

    moves: int = 16
    block: bool = True  # update all levels at once too

    def __call__(self, key: Key, state: Intensity, data: Counts) -> tuple[Intensity, JumpInfo]:
        return self.update(key, state, data, self.moves, self.block)

    def update(self, key: Key, state: Intensity, data: Counts, moves: Any, block: Any) -> tuple[Intensity, JumpInfo]:
        """With less effort than the kernel's own. ``moves`` and ``block`` may vary without compiling again."""
        function, prior = state
        table, size = Table.of(data.events, data.exposure), function.log_level.size
        keys = streams.split(key, 5)
        uniform = streams.uniform(keys[0], (max(self.moves, 1), UNIFORMS_PER_MOVE))

        def move(number: Array, carry: tuple[StepFunction, Array]) -> tuple[StepFunction, Array]:
            function, outcome = move_jump(uniform[number], carry[0], table, prior, data.positions)
            return function, carry[1] + (outcome == jnp.array([NOT_A_NUMBER, BIRTH, DEATH, SHIFT]))

        def all_at_once(function: StepFunction) -> tuple[StepFunction, Array, Array]:
            normal, accept = streams.normal(keys[2], (2, size)), streams.uniform(keys[3])
            return update_level_block(normal, accept, function, table, prior)

        def skip(function: StepFunction) -> tuple[StepFunction, Array, Array]:
            return function, jnp.zeros((), bool), jnp.zeros((), bool)

        function, tally = lax.fori_loop(0, moves, move, (function, jnp.zeros(4, jnp.int32)))
        function, levels, nan_levels = update_levels(streams.uniform(keys[1], (2, size)), function, table, prior)
        if isinstance(block, bool):
            function, accepted, nan_block = (all_at_once if block else skip)(function)
        else:
            function, accepted, nan_block = lax.cond(block, all_at_once, skip, function)
        births, deaths, shifts = tally[1:] / jnp.maximum(moves, 1)
        at_limit = (function.n_jumps == size - 1) & (size < function.edges[-1])
        info = JumpInfo(births, deaths, shifts, levels, accepted, tally[0] + nan_levels + nan_block, at_limit)
        return Intensity(function, prior.learn(keys[4], function)), info
