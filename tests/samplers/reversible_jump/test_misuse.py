"""Mistakes that would give a wrong posterior raise an error that names them, or else give NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from samplers import reversible_jump as rj
from samplers import sample, stack
from samplers.distributions import streams
from samplers.reversible_jump.effects import Effects, update_effects
from samplers.reversible_jump.product import Intervals, Product, ProductData, UpdateProduct
from samplers.reversible_jump.rows import collapse, distinct

ONES = np.ones(6)
POSITIONS = rj.learned_jumps(6, 3)
WALK = rj.RandomWalk(rj.Normal(0.0, 1.0), rj.Variance(0.5))
COUNTS = rj.Counts(ONES, ONES, POSITIONS)
NORMAL = rj.NormalLikelihood(np.arange(6.0), variance=1)


def intensity(cells=6, max_jumps=3):
    return rj.Intensity(rj.step_function(cells, max_jumps, 0.0), WALK)


def curve(cells=6, max_jumps=3, prior=WALK, **fields):
    return rj.Curve.of(rj.step_function(cells, max_jumps, 0.0), prior, **fields)


def run_curve(state, likelihood=NORMAL):
    return sample(rj.ChangePoints(), stack([state]), rj.Series(likelihood, POSITIONS))


def with_one(value):
    return np.array([1, 1, value, 1, 1, 1])


def for_two_factors(tree):
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (2, 1, 1, *np.shape(leaf))), tree)


def product_data(cells=6, **changes):
    rows, _ = collapse(np.zeros(cells, int), [np.arange(cells)], [], cells, 1)
    fields = {
        "rows": rows,
        "exposure": np.ones((len(rows.stratum), rows.tile, 6)),
        "events": np.ones((2, 1, 1, 6)),
        "category_events": np.zeros((0, 1, 1, 1)),
        "possible": np.ones((1, 1)),
        "intercept": rj.Normal(np.zeros((1, 1)), np.ones((1, 1))),
        "positions": for_two_factors(POSITIONS),
        "moves": np.array([4, 4]),
    }
    return ProductData(**fields | changes)


def run_product(factor):
    effects = Effects(np.zeros((0, 1, 1, 1)), rj.Variance(*np.ones((3, 0, 1, 1))))
    state = Product(np.zeros((1, 1)), for_two_factors(factor), effects, np.zeros(()))
    return sample(UpdateProduct(), stack([state]), product_data())


MISTAKES = {
    "Variance's value": lambda: rj.Variance(0.0),
    "Variance's degrees": lambda: rj.Variance(1.0, -1),
    "Variance's scale": lambda: rj.Variance(1.0, 4, 0.0),
    "Normal's precision": lambda: rj.Normal(0.0, -1.0),
    "RandomWalk's step": lambda: rj.RandomWalk(rj.Normal(), 0.5),
    "RandomWalk's first": lambda: rj.RandomWalk(rj.Variance(1.0), rj.Normal()),
    "IndependentNormal's precision": lambda: rj.IndependentNormal(0.0, 0.0),
    "IndependentGamma's shape": lambda: rj.IndependentGamma(0, 0),
    "GammaAroundBase's base": lambda: rj.GammaAroundBase(1.0, -0.5, 1.0, 1.0),
    "LogNormal's median": lambda: rj.LogNormal(1.0, 0.0),
    "cannot be a Normal": lambda: rj.Intensity(rj.step_function(6, 3, 0.0), rj.Normal()),
    "jump probability": lambda: rj.independent_jumps(np.nan, 6, 3),
    "one for each edge": lambda: rj.independent_jumps(ONES / 2, 6, 3),
    "b must be positive": lambda: rj.learned_jumps(6, 3, b=0),
    "cells must be an integer": lambda: rj.learned_jumps(6.5, 3),
    "mean_count": lambda: rj.spaced_jumps(0.0, 6, 3),
    "log_count must be": lambda: rj.Positions(np.array([0.0, np.nan])),
    "jumps must be whole": lambda: rj.step_function(6, 3, 0.0, [2.5]),
    "log_level must be finite": lambda: rj.step_function(6, 3, -np.inf),
    "moves must be at least 0": lambda: rj.ReversibleJump(-1),
    "moves must be an integer": lambda: rj.ChangePoints(2.5),
    "events must be finite and at least 0, but is -1 at index 2": lambda: rj.Counts(with_one(-1), ONES, POSITIONS),
    "For a missing cell": lambda: rj.Counts(with_one(np.nan), ONES, POSITIONS),
    "events must be zero where there is no exposure": lambda: rj.Counts(ONES, with_one(0), POSITIONS),
    "shapes are": lambda: rj.Counts(ONES, ONES[1:], POSITIONS),
    "positions have cells=5": lambda: rj.Counts(ONES, ONES, rj.learned_jumps(5, 3)),
    "positions have cells=7": lambda: rj.Counts(ONES, ONES, rj.spaced_jumps(1.0, 7, 3)),
    "function has cells=5": lambda: sample(rj.ReversibleJump(), stack([intensity(cells=5)]), COUNTS),
    "function has cells=7": lambda: sample(rj.ReversibleJump(), stack([intensity(cells=7)]), COUNTS),
    "has max_jumps=4": lambda: sample(rj.ReversibleJump(), stack([intensity(max_jumps=4)]), COUNTS),
    "use ChangePoints": lambda: sample(rj.ReversibleJump(), stack([curve()]), rj.Series(NORMAL)),
    "values must be finite": lambda: rj.NormalLikelihood(with_one(np.inf)),
    "variance must be positive": lambda: rj.NormalLikelihood(ONES, variance=with_one(0)),
    "pass its prior as noise": lambda: rj.NormalLikelihood(ONES, variance=rj.Variance(1.0, 4)),
    "weights must be one number": lambda: rj.NormalLikelihood(ONES, weights=ONES[1:]),
    "weights must be finite": lambda: rj.NormalLikelihood(ONES, weights=with_one(np.nan)),
    "cell must be a whole number from 0 to 5": lambda: rj.NormalLikelihood(ONES, cell=np.arange(1, 7), cells=6),
    "successes must be at most trials": lambda: rj.BinomialLikelihood(with_one(3), 2),
    "successes must be a whole": lambda: rj.BinomialLikelihood(ONES / 2, 10),
    "no exposure, or NaN": lambda: rj.PoissonLikelihood(ONES, with_one(0)),
    "size must be positive": lambda: rj.NegativeBinomialLikelihood(ONES, size=0),
    "values must be positive": lambda: rj.GammaLikelihood(with_one(0)),
    "a row for each cell": lambda: rj.CellLikelihood(jnp.subtract, (ONES, ONES[1:])),
    "whole column": lambda: rj.find_changes(rj.CellLikelihood(lambda y, level: -((ONES - level) ** 2), ONES)),
    "Say what the data are": lambda: rj.find_changes(ONES),
    "positions have cells=9": lambda: rj.Series(NORMAL, rj.learned_jumps(9, 3)),
    "needs slopes=True": lambda: rj.find_changes(NORMAL, intercept=rj.Normal()),
    "state has 5 cells": lambda: run_curve(curve(cells=5)),
    "has max_jumps=2": lambda: run_curve(curve(max_jumps=2)),
    "no parameter to learn": lambda: run_curve(curve(noise=rj.Variance(1.0, 4))),
    "learns its shape": lambda: run_curve(curve(noise=rj.Variance(1.0, 4)), rj.GammaLikelihood(ONES)),
    "prior on positive means": lambda: run_curve(curve(prior=rj.IndependentGamma(1.0, 1.0))),
    "column 1": lambda: distinct([np.arange(3), np.array([0, -1, 1])]),
    "Pass a larger cells": lambda: collapse(np.zeros(6, int), [np.arange(6)], [], 5, 1),
    "a row's cell": lambda: product_data(cells=8),
    "exposure must be finite": lambda: product_data(exposure=-product_data().exposure),
    "Count every event once": lambda: product_data(events=np.array([ONES, with_one(2)])[:, None, None]),
    "moves must have the shape": lambda: product_data(moves=np.array([4])),
    "function has cells=4": lambda: run_product(intensity(cells=4)),
    "Intervals.count": lambda: Intervals(np.zeros(6, int), np.zeros(6, int), with_one(-1)),
    "one for each level": lambda: update_effects(None, Effects(ONES, WALK.step), 0.0, WALK.first, ONES[:1], ONES),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_records_hold_whatever_jax_puts_in_them():
    records = (intensity(), COUNTS, curve(), rj.Series(NORMAL), product_data())
    negated = jax.tree.map(lambda leaf: -1, records)
    assert jax.tree.structure(negated) == jax.tree.structure(records)
    assert jax.vmap(lambda variance: variance.value, (rj.Variance(0, None, None),))(rj.Variance(ONES)).shape == (6,)
    assert jax.eval_shape(lambda x: rj.Counts(x, x, POSITIONS), ONES).events.shape == (6,)


@pytest.mark.long
def test_unsound_counts_within_a_program_give_nan():
    def step(events, exposure, state):
        return rj.ReversibleJump(1, block=False)(jax.random.key(0), state, rj.Counts(events, exposure, POSITIONS))

    events = np.array([ONES, with_one(-1), ONES, ONES])
    exposure = np.array([ONES, ONES, with_one(0), ONES])
    state, info = jax.jit(jax.vmap(step))(events, exposure, stack([intensity()] * 3 + [intensity(cells=5)]))
    assert np.isnan(state.function.log_level[:, 0]).tolist() == [False, True, True, True]
    assert (info.nan_ratios > 0).tolist() == [False, True, True, True]


def test_unsound_observations_within_a_program_give_nan():
    def step(successes):
        series = rj.Series(rj.BinomialLikelihood(successes, 2), POSITIONS)
        return rj.ChangePoints(0, block=False)(jax.random.key(0), curve(), series)[0].at_cells()

    values = jax.jit(jax.vmap(step))(np.array([with_one(np.nan), with_one(3), with_one(0.5)]))
    assert np.isnan(values).all(axis=1).tolist() == [False, True, True]


def test_a_variance_has_its_full_conditional_for_any_degrees():
    degrees = np.array([0.3, 2.5, 4, 16, 17, 40.5, 1000])
    residuals = np.array([1.0, -2.0, 0.5])
    used = np.array([[False] * 3, [True, True, False], [True] * 3])

    def learn(key, degrees, used):
        return rj.Variance(1.0, degrees, 0.7).learn(key, residuals, used).value

    keys = streams.split(jax.random.key(0), 5000)
    draws = jax.jit(jnp.vectorize(lambda *args: jax.vmap(learn, (0, None, None))(keys, *args), signature="(),(n)->(k)"))
    squares = 0.7 * degrees[:, None] + used @ residuals**2
    chi_squared = squares[..., None] / draws(degrees[:, None], used)
    ranks = stats.chi2.cdf(chi_squared, (degrees[:, None] + used.sum(axis=1))[..., None])
    assert stats.kstest(ranks, "uniform", axis=-1).pvalue.min() * squares.size > 1e-3
