"""The reversible-jump kernel for a step function or a trend, under any likelihood that sums over cells."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from samplers.distributions import streams
from samplers.kernel import Key
from samplers.reversible_jump import collapsed, curve_moves
from samplers.reversible_jump.collapsed import Conjugate
from samplers.reversible_jump.curve import Curve, Series, check_match
from samplers.reversible_jump.curve_moves import Target, Update
from samplers.reversible_jump.evidence import Knots, SummedSteps, gather_evidence
from samplers.reversible_jump.intensity import JumpInfo, check_effort
from samplers.reversible_jump.levels import IndependentNormal
from samplers.reversible_jump.moves import BIRTH, DEATH, NOT_A_NUMBER, SHIFT, UNIFORMS_PER_MOVE, move_jump
from samplers.reversible_jump.positions import Positions

_TALLIED_OUTCOMES = (NOT_A_NUMBER, BIRTH, DEATH, SHIFT)


class _Moves(NamedTuple):
    """The function after some moves, and how many had each of ``_TALLIED_OUTCOMES``."""

    knots: Knots
    tally: Int[Array, "4"]


def target_of(curve: Curve, series: Series) -> Target:
    """Return the posterior of one chain's coefficients, given the rest of its state."""
    noise = None if curve.noise is None else curve.noise.value
    evidence = gather_evidence(series.likelihood, noise, is_trend=curve.intercept is not None)
    return Target(evidence, curve.prior, None if curve.intercept is None else curve.intercept.prior)


def _repeat(
    move: Callable[[Array, Knots], tuple[Knots, Array]], uniform: Float[Array, "moves n"], knots: Knots
) -> _Moves:
    """Make one move for each row of uniform numbers, and tally the outcomes."""
    end, outcomes = lax.scan(lambda current, row: move(row, current), knots, uniform)
    return _Moves(end, jnp.sum(outcomes[:, None] == jnp.array(_TALLIED_OUTCOMES), axis=0))


def _move_jumps(key: Key, moves: int, knots: Knots, target: Target, positions: Positions) -> _Moves:
    """Try births, deaths and shifts. On running sums of a step function, each reads its own window and no more."""
    evidence = target.evidence
    if not isinstance(evidence, SummedSteps):
        move_knot = partial(curve_moves.move_knot, target=target, positions=positions)
        return _repeat(move_knot, streams.uniform(key, (moves, curve_moves.UNIFORMS_PER_MOVE)), knots)

    def move(uniform: Array, current: Knots) -> tuple[Knots, Array]:
        function, outcome = move_jump(uniform, current.function, evidence.table, target.prior, positions)
        return Knots(*function), outcome

    return _repeat(move, streams.uniform(key, (moves, UNIFORMS_PER_MOVE)), knots)


def _conjugate(target: Target) -> Conjugate | None:
    """The model as one whose levels integrate out, if it is one."""
    if not isinstance(target.evidence, SummedSteps) or type(target.prior) is not IndependentNormal:
        return None
    table = target.evidence.table
    return None if table.family.quadratic is None else Conjugate(table, table.family.quadratic, target.prior)


def _move_collapsed(key: Key, moves: int, knots: Knots, conjugate: Conjugate, positions: Positions) -> _Moves:
    """Move the jumps with the levels integrated out, and then draw the levels."""
    move_key, level_key = streams.split(key)

    def move(uniform: Array, current: Knots) -> tuple[Knots, Array]:
        function, outcome = collapsed.move_jump(uniform, current.function, conjugate, positions)
        return Knots(*function), outcome

    moved = _repeat(move, streams.uniform(move_key, (moves, collapsed.UNIFORMS_PER_MOVE)), knots)
    levels = conjugate.draw_levels(streams.normal(level_key, knots.coefficient.shape), moved.knots.edges)
    return moved._replace(knots=moved.knots._replace(coefficient=levels))


def _update_singly(key: Key, knots: Knots, target: Target) -> Update:
    """Update the coefficients one by one."""
    variety_key, slot_key = streams.split(key)
    variety = streams.uniform(variety_key, (curve_moves.MOST_COLOURS,))
    uniform = streams.uniform(slot_key, (curve_moves.UNIFORMS_PER_SLOT, knots.coefficient.size))
    return curve_moves.update_singly(variety, uniform, knots, target)


def _update_jointly(key: Key, knots: Knots, target: Target) -> Update:
    """Update the coefficients all at once."""
    normal_key, uniform_key = streams.split(key)
    normal = streams.normal(normal_key, knots.coefficient.shape)
    return curve_moves.update_jointly(normal, streams.uniform(uniform_key, (2,)), knots, target)


def _learn(key: Key, curve: Curve, knots: Knots, series: Series) -> Curve:
    """Put the new function in the state, and update the hyperparameters and the noise."""
    prior_key, noise_key = streams.split(key)
    curve = curve._replace(function=knots.function, prior=curve.prior.learn(prior_key, knots.function))
    if curve.intercept is not None:
        curve = curve._replace(intercept=curve.intercept._replace(value=knots.coefficient[0]))
    if curve.noise is not None:
        curve = curve._replace(noise=series.likelihood.learn(noise_key, curve.noise, knots.at_cells(curve.cells)))
    return curve


@dataclass(frozen=True)
class ChangePoints:
    """A kernel for a step function, or a continuous piecewise-linear trend, with an unknown number of changes.

    Its state is a ``Curve`` and its data are a ``Series``. One step tries several births, deaths or shifts of a change,
    updates the levels one by one and then as a block, and learns the hyperparameters and the likelihood's noise.
    Under normal data and ``IndependentNormal`` levels, the moves integrate the levels out, which are then drawn
    exactly. Nothing is kept from one step's data to the next, so other blocks of a sweep may change them.

    The method is that of Green (1995), "Reversible jump Markov chain Monte Carlo computation and Bayesian model
    determination", Biometrika 82, with new levels proposed from a normal outline of their full conditional.

    Attributes:
        moves: How many births, deaths or shifts a step tries. Zero keeps the changes where they are.
        block: Whether a step also proposes all levels at once, which trends, and levels tied by a random walk, need.
    """

    moves: int = 16
    block: bool = True

    def __post_init__(self) -> None:
        check_effort(self.moves, self.block)

    def check_start(self, state: Curve, data: Series) -> None:
        """Raise an error unless the chains' starting points suit the data. ``sample`` calls this on the host.

        Args:
            state: The starting curves, whose arrays lead with the chain.
            data: The likelihood, and the prior on jumps.

        Raises:
            TypeError: If they are not a ``Curve`` and a ``Series``, or the state lacks the kind of noise that the
                likelihood learns.
            ValueError: If a value is unsound, they differ in cells or ``max_jumps``, the state has noise that is not
                learned, or the prior on levels does not apply.
        """
        check_match(state, data)

    def __call__(self, key: Key, state: Curve, data: Series) -> tuple[Curve, JumpInfo]:
        """Take one step of one chain.

        Args:
            key: The random key.
            state: The function, the prior on its levels, and any learned noise.
            data: The likelihood, and the prior on jumps.

        Returns:
            The new state, and what was accepted. Data that are computed within a sweep cannot raise an error. If they
            are unsound, the function becomes NaN and counts in ``nan_ratios``.

        Raises:
            ValueError: If the state and the data differ in cells or ``max_jumps``, or the prior does not apply.
        """
        check_match(state, data)
        move_key, single_key, block_key, learn_key = streams.split(key, 4)
        target = target_of(state, data)
        knots = Knots.of(state)
        conjugate = _conjugate(target)
        if conjugate is None:
            moved = _move_jumps(move_key, self.moves, knots, target, data.positions)
            singly = _update_singly(single_key, moved.knots, target)
            jointly = curve_moves.no_update(singly.knots)
            if self.block:
                jointly = _update_jointly(block_key, singly.knots, target)
        else:
            moved = _move_collapsed(move_key, self.moves, knots, conjugate, data.positions)
            singly = jointly = curve_moves.no_update(moved.knots)._replace(accepted=jnp.ones(()))

        sound = data.likelihood.is_sound()
        knots = jointly.knots._replace(coefficient=jnp.where(sound, jointly.knots.coefficient, jnp.nan))
        curve = _learn(learn_key, state, knots, data)

        births, deaths, shifts = moved.tally[1:] / max(self.moves, 1)
        slots = curve.function.log_level.size
        info = JumpInfo(
            births=births,
            deaths=deaths,
            shifts=shifts,
            levels=singly.accepted,
            block=jointly.accepted,
            nan_ratios=moved.tally[0] + singly.nan_ratios + jointly.nan_ratios + ~sound,
            at_limit=(curve.function.n_jumps == slots - 1) & (slots < curve.cells),
        )
        return curve, info
