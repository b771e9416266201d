"""The reversible-jump kernel for one step function."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from samplers.arrays import Tensor
from samplers.distributions import checks, streams
from samplers.kernel import Key
from samplers.reversible_jump.level_updates import LevelUpdate, update_level_block, update_levels
from samplers.reversible_jump.levels import LevelPrior, check_level_prior
from samplers.reversible_jump.moves import BIRTH, DEATH, NOT_A_NUMBER, SHIFT, UNIFORMS_PER_MOVE, move_jump
from samplers.reversible_jump.positions import Positions, check_grid
from samplers.reversible_jump.step_function import StepFunction, Table

_TALLIED_OUTCOMES = (NOT_A_NUMBER, BIRTH, DEATH, SHIFT)
_MISSING_CELLS = "For a missing cell, give zero events and zero exposure."


@checks.checked
class Intensity(NamedTuple):
    """The state of a reversible-jump chain.

    Attributes:
        function: The current step function. ``step_function`` makes one to start from.
        prior: The prior on its levels, with the current hyperparameters: ``RandomWalk``, ``IndependentGamma``,
            ``GammaAroundBase``, or any named tuple with the methods of ``LevelPrior``.
    """

    function: StepFunction
    prior: LevelPrior

    def check(self) -> None:
        """Check the kinds of the fields, and whatever values are not traced.

        Raises:
            TypeError: If the function is not a ``StepFunction``, or the prior lacks the methods of ``LevelPrior``.
            ValueError: If the function's edges or levels are malformed, or a built-in prior is out of range.
        """
        checks.require_kind("Intensity's function", self.function, StepFunction, "Make it with step_function.")
        self.function.check()
        check_level_prior(self.prior)


def check_covers(function: StepFunction, has_data: Bool[np.ndarray, "... cells"]) -> None:
    """Raise a ValueError if a step function is longer than its data, or ends before they do.

    Args:
        function: Step functions on the host, whose leading axes broadcast against those of the data.
        has_data: Whether each cell has events or exposure. Cells without either may pad the data.
    """
    cells = has_data.shape[-1]
    ends = np.asarray(function.edges)[..., -1:]
    dropped = has_data & (np.arange(cells) >= ends)
    wrong = dropped.any(axis=-1, keepdims=True) | (ends > cells)
    if wrong.any():
        found = np.broadcast_to(ends, wrong.shape)[wrong][0]
        raise ValueError(f"The step function has cells={found}, but its data have {cells}. Make it with cells={cells}.")


@checks.checked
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

    def check(self) -> None:
        """Check the shapes of the data, their grid, and whatever values are not traced.

        Raises:
            TypeError: If ``positions`` is not a ``Positions``, or the events or the exposure are not real numbers.
            ValueError: If events or exposure are negative, not finite or unlike in their number of cells, or a cell has
                events without exposure. Also if the positions' grid is longer than the data, or ends before their last
                exposure.
        """
        checks.require_kind("positions", self.positions, Positions, "Make them with learned_jumps, for example.")
        checks.require("events", self.events, checks.NOT_NEGATIVE, _MISSING_CELLS)
        checks.require("exposure", self.exposure, checks.NOT_NEGATIVE, _MISSING_CELLS)
        if np.ndim(self.events) == 0 or np.shape(self.events)[-1:] != np.shape(self.exposure)[-1:]:
            shapes = f"{np.shape(self.events)} and {np.shape(self.exposure)}"
            raise ValueError(
                f"events and exposure must each have a number for every cell, but their shapes are {shapes}."
            )
        cells = np.shape(self.events)[-1]
        needed = 0
        if checks.is_known((self.events, self.exposure)):
            exposed = np.asarray(self.exposure) > 0
            none_unexposed = checks.Rule("zero where there is no exposure", lambda x: exposed | (x == 0))
            checks.require("events", self.events, none_unexposed, _MISSING_CELLS)
            needed = int(np.max(exposed * np.arange(1, cells + 1), initial=0))
        for size in self.positions.grid_sizes():
            if not needed <= size <= cells:
                raise ValueError(
                    f"The positions have cells={size}, but the data have {cells}. Make them with cells={cells}."
                )

    def suit(self, function: StepFunction) -> Bool[Array, ""]:
        """Say, within a compiled program, whether the data are sound and the function and positions cover them.

        Args:
            function: One chain's step function.

        Returns:
            A scalar flag. It is true if events and exposure are finite and not negative, no event lacks exposure, and
            the function reaches the last exposed cell without passing the end of the data or of the positions.
        """
        cells = self.events.shape[-1]
        end = function.edges[-1]
        exposed = self.exposure > 0
        needed = jnp.max(exposed * jnp.arange(1, cells + 1))
        sound = checks.obeys(self.events, checks.NOT_NEGATIVE) & checks.obeys(self.exposure, checks.NOT_NEGATIVE)
        room = min([cells, *self.positions.grid_sizes()])
        return sound & jnp.all(exposed | (self.events == 0)) & (needed <= end) & (end <= room)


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
        ValueError: If there are more than ``max_jumps`` jumps, or one is not from 1 to ``cells - 1``, or the levels
            are not finite or not one for each segment.
    """
    check_grid(cells, max_jumps)
    checks.require("jumps", jumps, checks.Rule("whole numbers", lambda x: x % 1 == 0), "They count cells, from 0.")
    checks.require("log_level", log_level, checks.FINITE)
    inner = np.unique(np.asarray(jumps, np.int32))
    off_grid = (inner < 1) | (inner >= cells)
    if inner.size > max_jumps or off_grid.any():
        raise ValueError(f"jumps must be at most {max_jumps} edges from 1 to {cells - 1}, but are {inner.tolist()}.")
    if np.size(log_level) != 1:
        checks.require_shape("log_level", log_level, (inner.size + 1,), "one for each segment")
    spare = max_jumps - inner.size
    edges = np.concatenate([[0], inner, np.full(spare + 1, cells)]).astype(np.int32)
    levels = np.broadcast_to(np.asarray(log_level, float), inner.size + 1)
    # The fields are typed as kernels see them, once these arrays have entered a compiled program.
    fields = cast(tuple[Array, Array, Array], (np.int32(inner.size), edges, np.pad(levels, (0, spare))))
    return StepFunction(*fields)


def check_effort(moves: int, block: bool) -> None:
    """Check the settings that say how much a kernel does in one step.

    Args:
        moves: How many births, deaths or shifts a step tries.
        block: Whether a step also proposes all levels at once.

    Raises:
        TypeError: If ``moves`` is not a whole number, or ``block`` is neither a boolean nor an integer.
        ValueError: If ``moves`` is negative.
    """
    checks.require_count("moves", moves, least=0)
    if not isinstance(block, bool | np.bool_ | int):
        raise TypeError(f"block must be True or False, not {block!r}.")


class _Moves(NamedTuple):
    """The function after some moves, and how many had each of ``_TALLIED_OUTCOMES``."""

    function: StepFunction
    tally: Int[Array, "4"]


def _check_kinds(state: object, data: object) -> None:
    """Tell someone who has mixed up the two kernels which is which."""
    remedy = "ReversibleJump takes an Intensity and Counts. For a Curve and a Series, use ChangePoints."
    checks.require_kind("state", state, Intensity, remedy)
    checks.require_kind("data", data, Counts, remedy)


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

    def __post_init__(self) -> None:
        check_effort(self.moves, self.block)

    def check_start(self, state: Intensity, data: Counts) -> None:
        """Raise an error unless the chains' starting points suit the data. ``sample`` calls this on the host.

        Args:
            state: The starting intensities, whose arrays lead with the chain.
            data: Each cell's events and exposure, and the prior on jumps.

        Raises:
            TypeError: If they are not an ``Intensity`` and ``Counts``, or a field is of the wrong kind.
            ValueError: If either fails its own ``check``, or a function is longer than the data or ends before their
                last exposure.
        """
        _check_kinds(state, data)
        state.check()
        data.check()
        check_covers(state.function, np.asarray(data.exposure) > 0)

    def __call__(self, key: Key, state: Intensity, data: Counts) -> tuple[Intensity, JumpInfo]:
        """Take one step of one chain.

        Args:
            key: The random key.
            state: The step function and the prior on its levels.
            data: Each cell's events and exposure, and the prior on jumps.

        Returns:
            The new state, and what was accepted. Data that are computed within a sweep cannot raise an error. If they
            are unsound, or on another grid than the function, the levels become NaN and count in ``nan_ratios``.

        Raises:
            ValueError: If the state and the positions differ in ``max_jumps``, or the data are not one row of cells.
        """
        _check_kinds(state, data)
        log_level = jnp.where(data.suit(state.function), state.function.log_level, jnp.nan)
        state = state._replace(function=state.function._replace(log_level=log_level))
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
        slots = state.function.log_level.size
        data.positions.check_room(slots)
        checks.require_shape("events", data.events, data.events.shape[-1:], "one for each cell")
        checks.require_shape("exposure", data.exposure, data.events.shape, "one for each cell")
        table = Table.of(jnp.asarray(data.events, float), jnp.asarray(data.exposure, float))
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
