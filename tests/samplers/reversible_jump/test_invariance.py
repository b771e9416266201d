"""Gandy and Scott's two-sample test: a kernel must leave joint draws of parameters and data as they were.

Every move has a broken twin, made by dropping one term of its ratio, that the same test must catch.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from samplers import check_invariance
from samplers.distributions import streams
from samplers.reversible_jump import (
    Counts,
    GammaAroundBase,
    IndependentGamma,
    Intensity,
    Normal,
    RandomWalk,
    ReversibleJump,
    Variance,
    learned_jumps,
    level_updates,
    moves,
    proposals,
    spaced_jumps,
    step_function,
)
from samplers.reversible_jump.effects import Effects, update_effects
from samplers.reversible_jump.step_function import Table, log_likelihood

CELLS = 12
EXPOSURE = np.linspace(0.2, 3.0, CELLS)
THRESHOLD = 1e-3  # for the smallest p-value, times the number of statistics


def random_walk(rng, jumps):
    variance = 6 * 0.3 / rng.chisquare(6)
    levels = np.cumsum([rng.normal(0.3, 0.8), *rng.normal(0, np.sqrt(variance), jumps)])
    return levels, RandomWalk(Normal(0.3, 0.8**-2), Variance(variance, 6, 0.3))


def independent_gamma(rng, jumps):
    return np.log(rng.gamma(2.0, 1 / 1.5, jumps + 1)), IndependentGamma(2.0, 1.5)


def around_base(rng, jumps):
    base = rng.gamma(4.0, 1 / 3.0)
    return np.log(base * rng.gamma(3.0, 1 / 3.0, jumps + 1)), GammaAroundBase(3.0, base, 4.0, 3.0)


def learned(rng):
    return 1 + np.flatnonzero(rng.random(CELLS - 1) < rng.beta(1, 2))


def spaced(rng):
    count = next(k for k in iter(lambda: rng.poisson(2.0), None) if k <= 4)
    return np.sort(rng.choice(np.arange(1, CELLS), 2 * count + 1, replace=False))[1::2]


POSITIONS = {learned: (learned_jumps(CELLS, CELLS - 1), CELLS - 1), spaced: (spaced_jumps(2.0, CELLS, 4), 4)}


def fit(state, events):
    saturated = jnp.sum(jax.scipy.special.xlogy(events, events / EXPOSURE) - events)
    return log_likelihood(state.function, Table.of(events, EXPOSURE)) - saturated


def statistics(state, events):
    function = state.function
    levels = function.log_at(jnp.arange(CELLS))
    quantities = {
        "jumps": function.n_jumps,
        "first jump": function.edges[1],
        "levels": levels[np.array([0, 6, -1])],
        "roughness": jnp.sum(jnp.diff(levels) ** 2),
        "hyperparameters": sum(jax.tree.leaves(state.prior)),
    }
    return {"function": quantities}


def p_value(move, levels_from=random_walk, jumps_from=learned):
    positions, max_jumps = POSITIONS[jumps_from]

    def draw(rng):
        jumps = jumps_from(rng)
        levels, prior = levels_from(rng, len(jumps))
        events = rng.poisson(EXPOSURE * np.exp(levels[np.searchsorted(jumps, np.arange(CELLS), "right")]))
        return Intensity(step_function(CELLS, max_jumps, levels, jumps), prior), events.astype(float)

    def kernel(key, state, events):
        return move(key, state, Counts(events, EXPOSURE, jax.tree.map(jnp.asarray, positions))), {}

    # No single move changes every quantity.
    result = check_invariance(kernel, draw, fit, statistics=statistics, constant=["function"])
    assert max(result.moved.values()) > 0.5, "the chains hardly moved"
    return result.p_value


def jump_move(low, high):
    """Only the kinds of move that the first uniform picks between these two values."""

    def move(key, state, data):
        uniform = streams.uniform(key, (moves.UNIFORMS_PER_MOVE,))
        uniform = uniform.at[0].set(low + (high - low) * uniform[0])
        table = Table.of(data.events, data.exposure)
        return state._replace(function=moves.move_jump(uniform, state.function, table, state.prior, data.positions)[0])

    return move


def single_levels(key, state, data):
    uniform, table = (streams.uniform(key, (2, state.function.log_level.size)), Table.of(data.events, data.exposure))
    return state._replace(function=level_updates.update_levels(uniform, state.function, table, state.prior)[0])


def level_block(key, state, data):
    first, second = streams.split(key)
    normal, table = (streams.normal(first, (2, state.function.log_level.size)), Table.of(data.events, data.exposure))
    function = level_updates.update_level_block(normal, streams.uniform(second), state.function, table, state.prior)[0]
    return state._replace(function=function)


def hyperparameters(key, state, data):
    return state._replace(prior=state.prior.learn(key, state.function))


def whole_kernel(key, state, data):
    return ReversibleJump(4)(key, state, data)[0]


def nothing(*args):
    return 0.0


def one_way(position, left, right, uniform):
    return position + 1


def no_proposal_ratio(level, pull, uniform, step=proposals.independence_step):
    return step(level, pull, uniform)[0], 0.0


def counts_padding(self, key, residuals, used, learn=Variance.learn):
    return learn(self, key, residuals * used, jnp.ones_like(used))


birth_and_death, shift = jump_move(0, 2 * moves.BIRTH_CHANCE), jump_move(2 * moves.BIRTH_CHANCE, 1)
TWINS = {
    "birth and death": (birth_and_death, moves, "_log_choice_ratio", nothing),
    "birth and death, blind to the data": (birth_and_death, moves, "_log_likelihood", lambda levels, *a: 0 * levels[0]),
    "shift": (shift, moves, "_shifted", one_way),
    "single levels": (single_levels, proposals, "independence_step", no_proposal_ratio),
    "level block": (level_block, level_updates, "_log_block_proposal", nothing),
    "step variance": (hyperparameters, Variance, "learn", counts_padding),
}


@pytest.mark.parametrize("move", [birth_and_death, shift, single_levels, level_block, hyperparameters])
def test_each_move_leaves_the_posterior_invariant(move):
    assert p_value(move) > THRESHOLD


@pytest.mark.parametrize("name", TWINS)
def test_a_broken_twin_is_caught(name, monkeypatch):
    move, *patch = TWINS[name]
    monkeypatch.setattr(*patch)
    assert p_value(move) < THRESHOLD


@pytest.mark.parametrize(
    ("levels_from", "jumps_from"), [(random_walk, spaced), (independent_gamma, spaced), (around_base, learned)]
)
@pytest.mark.slow
def test_the_whole_kernel_is_invariant_under_other_priors(levels_from, jumps_from):
    assert p_value(whole_kernel, levels_from, jumps_from) > THRESHOLD


@pytest.mark.parametrize("broken", [False, True])
def test_category_effects_are_invariant_and_their_twin_is_not(broken, monkeypatch):
    exposure = np.array([4.0, 0.5, 0.0, 10.0])

    def draw(rng):
        variance = 6 * 0.3 / rng.chisquare(6)
        intercept = rng.normal(0.2, 0.5)
        value = rng.normal(0, np.sqrt(variance), 4)
        events = rng.poisson(exposure * np.exp(intercept + value))
        return (Effects(value, Variance(variance, 6, 0.3)), intercept), events.astype(float)

    def kernel(key, state, events):
        return update_effects(key, *state, Normal(0.2, 4.0), events, exposure), {}

    def closeness(state, events):
        effects, intercept = state
        return -((events - exposure * jnp.exp(intercept + effects.value)) ** 2) / (events + 1)

    if broken:
        monkeypatch.setattr(proposals, "independence_step", no_proposal_ratio)
    result = check_invariance(kernel, draw, closeness)
    assert result.passed == (result.p_value > THRESHOLD) != broken
