"""The reversible-jump kernel for one step function."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from samplers.arrays import Tensor
from samplers.distributions import streams
from samplers.kernel import Key
from samplers.reversible_jump.level_updates import LevelUpdate, update_level_block, update_levels
from samplers.reversible_jump.levels import LevelPrior
from samplers.reversible_jump.moves import BIRTH, DEATH, NOT_A_NUMBER, SHIFT, UNIFORMS_PER_MOVE, move_jump
from samplers.reversible_jump.positions import Positions
from samplers.reversible_jump.step_function import StepFunction, Table

_TALLIED_OUTCOMES = (NOT_A_NUMBER, BIRTH, DEATH, SHIFT)


class Intensity(NamedTuple):
    """The state of a reversible-jump chain.

    Attributes:
        function: The current step function. ``step_function`` makes one to start from.
        prior: The prior on its levels, with the current hyperparameters: ``RandomWalk``, ``IndependentGamma``,
            ``GammaAroundBase``, or any named tuple with the methods of ``LevelPrior``.
    """

    function: StepFunction
    prior: LevelPrior


class Counts(NamedTuple):
    """The data of a reversible-jump chain: a cell's events are Poisson, with a mean of its exposure times its level.

    Attributes:
        events: The number of events in each cell, as floats.
        exposure: The exposure in each cell. A cell with no exposure and no events says nothing of its level.
        positions: The prior on the number and positions of jumps, for the same ``cells`` and ``max_jumps`` as the
            step function's.
    """

    events: Float[Tensor, "cells"]
    exposure: Float[Tensor, "cells"]
    positions: Positions


class JumpInfo(NamedTuple):
    """What happened in one step of ``ReversibleJump``.

    Attributes:
        births: Accepted births, as a share of all the moves tried.
        deaths: Accepted deaths, as a share of all the moves tried.
        shifts: Accepted shifts, as a share of all the moves tried.
        levels: The share of the proposals for single levels that were accepted.
        block: Whether the proposal for all levels at once was accepted.
        nan_ratios: How many ratios were not a number. Each was a rejection.
        at_limit: Whether ``max_jumps``, and not the grid, stood in the way of a birth.
    """

    births: Array
    deaths: Array
    shifts: Array
    levels: Array
    block: Array
    nan_ratios: Array
    at_limit: Array


def step_function(cells: int, max_jumps: int, log_level: ArrayLike, jumps: ArrayLike = ()) -> StepFunction:
    """Make a padded step function to start a chain from.

    Args:
        cells: The number of cells in the grid.
        max_jumps: The most jumps that the function will have room for.
        log_level: One log level for all segments, or one for each from left to right.
        jumps: The edges at which the function jumps. A jump at ``i`` lies between cells ``i - 1`` and ``i``.

    Returns:
        The function, in NumPy arrays, which keep their 64 bits whatever mode JAX is in.

    Raises:
        ValueError: If there are more than ``max_jumps`` jumps, or one is not from 1 to ``cells - 1``.
    """
    inner = np.unique(np.asarray(jumps, np.int32))
    off_grid = (inner < 1) | (inner >= cells)
    if inner.size > max_jumps or off_grid.any():
        raise ValueError(f"jumps must be at most {max_jumps} edges from 1 to {cells - 1}")
    spare = max_jumps - inner.size
    edges = np.concatenate([[0], inner, np.full(spare + 1, cells)]).astype(np.int32)
    levels = np.broadcast_to(np.asarray(log_level, float), inner.size + 1)
    # The fields are typed as kernels see them, once these arrays have entered a compiled program.
    fields = cast(tuple[Array, Array, Array], (np.int32(inner.size), edges, np.pad(levels, (0, spare))))
    return StepFunction(*fields)


class _Moves(NamedTuple):
    """The function after some moves, and how many had each of ``_TALLIED_OUTCOMES``."""

    function: StepFunction
    tally: Int[Array, "4"]


@dataclass(frozen=True)
class ReversibleJump:
    """A kernel for a Poisson intensity that is a step function with an unknown number of jumps.

    One step tries several births, deaths or shifts of a jump, updates the levels one by one and then as a block, and
    updates the hyperparameters of their prior. The moves read running sums, so their cost does not grow with the data.

    The method is that of Green (1995), "Reversible jump Markov chain Monte Carlo computation and Bayesian model
    determination", Biometrika 82, with new levels proposed from their segments' events and exposure.

    Attributes:
        moves: How many births, deaths or shifts a step tries. Zero keeps the jumps where they are.
        block: Whether a step also proposes all levels at once, which long functions with little data need.
    """

    moves: int = 16
    block: bool = True

    def __call__(self, key: Key, state: Intensity, data: Counts) -> tuple[Intensity, JumpInfo]:
        """Take one step of one chain.

        Args:
            key: The random key.
            state: The step function and the prior on its levels.
            data: Each cell's events and exposure, and the prior on jumps.

        Returns:
            The new state, and what was accepted.
        """
        return self.update(key, state, data, self.moves, self.block)

    def update(
        self, key: Key, state: Intensity, data: Counts, moves: Array | int, block: Array | bool
    ) -> tuple[Intensity, JumpInfo]:
        """Take one step with an effort that may vary without compiling again.

        Args:
            key: The random key.
            state: The step function and the prior on its levels.
            data: Each cell's events and exposure, and the prior on jumps.
            moves: How many births, deaths or shifts to try, which is at most the kernel's ``moves``.
            block: Whether to propose all levels at once too.

        Returns:
            The new state, and what was accepted.
        """
        move_key, level_key, block_key, accept_key, prior_key = streams.split(key, 5)
        prior = state.prior
        table = Table.of(data.events, data.exposure)
        slots = state.function.log_level.size
        move_uniforms = streams.uniform(move_key, (max(self.moves, 1), UNIFORMS_PER_MOVE))

        def move(number: Array, carry: _Moves) -> _Moves:
            function, outcome = move_jump(move_uniforms[number], carry.function, table, prior, data.positions)
            return _Moves(function, carry.tally + (outcome == jnp.array(_TALLIED_OUTCOMES)))

        def update_block(function: StepFunction) -> LevelUpdate:
            normal = streams.normal(block_key, (2, slots))
            return update_level_block(normal, streams.uniform(accept_key), function, table, prior)

        def skip_block(function: StepFunction) -> LevelUpdate:
            return LevelUpdate(function, accepted=jnp.zeros((), bool), nan_ratios=jnp.zeros((), bool))

        no_moves = _Moves(state.function, jnp.zeros(len(_TALLIED_OUTCOMES), jnp.int32))
        moved = lax.fori_loop(0, moves, move, no_moves)
        singly = update_levels(streams.uniform(level_key, (2, slots)), moved.function, table, prior)
        if isinstance(block, bool):
            jointly = update_block(singly.function) if block else skip_block(singly.function)
        else:
            jointly = lax.cond(block, update_block, skip_block, singly.function)
        function = jointly.function

        nan_moves = moved.tally[0]
        births, deaths, shifts = moved.tally[1:] / jnp.maximum(moves, 1)
        cells = function.edges[-1]
        info = JumpInfo(
            births=births,
            deaths=deaths,
            shifts=shifts,
            levels=singly.accepted,
            block=jointly.accepted,
            nan_ratios=nan_moves + singly.nan_ratios + jointly.nan_ratios,
            at_limit=(function.n_jumps == slots - 1) & (slots < cells),
        )
        return Intensity(function, prior.learn(prior_key, function)), info
