"""Gandy and Scott's two-sample test of the moves for any likelihood, each with a broken twin that it must catch."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from samplers import reversible_jump as rj
from samplers.distributions import streams
from samplers.reversible_jump import change_points, collapsed, curve_moves
from samplers.reversible_jump.evidence import Knots
from samplers.reversible_jump.step_function import StepFunction

CELLS = 8
REPLICATES = 4000
STEPS = 15
THRESHOLD = 1e-3  # for the smallest p-value, times the number of statistics
POSITIONS = rj.learned_jumps(CELLS, CELLS - 1, a=1, b=2)


def student(y, level, scale):
    return -jnp.log(scale) - 2 * jnp.log1p(((y - level) / scale) ** 2 / 3)


# How to draw observations from the function and the noise, and their likelihood.
MODELS = {
    "normal": (lambda rng, mean, noise: rng.normal(mean, np.sqrt(noise)), rj.NormalLikelihood),
    "gamma": (lambda rng, mean, noise: rng.gamma(noise, np.exp(mean) / noise), rj.GammaLikelihood),
    "student": (
        lambda rng, mean, noise: mean + noise * rng.standard_t(3, mean.shape),
        functools.partial(rj.CellLikelihood, student),
    ),
}


def joint_draws(seed, model, slopes, independent):
    rng = np.random.default_rng(seed)
    everywhere = np.ones(REPLICATES)
    has_jump = rng.random((REPLICATES, CELLS - 1)) < rng.beta(1, 2, (REPLICATES, 1))
    jumps = np.sort(np.where(has_jump, np.arange(1, CELLS), CELLS))
    edges = np.column_stack([0 * everywhere, jumps, CELLS * everywhere]).astype(np.int32)
    variance = 6.5 * 0.2 / rng.chisquare(6.5, REPLICATES)
    steps = rng.normal(0, np.sqrt(variance)[:, None], jumps.shape)
    levels = np.cumsum(np.column_stack([rng.normal(0.1, 0.5, REPLICATES), steps]), axis=1)
    prior = rj.RandomWalk(rj.Normal(0.1, 4.0), rj.Variance(variance, 6.5, 0.2))
    if independent:
        levels = rng.normal(0.1, 2.0, levels.shape)
        prior = rj.IndependentNormal(0.1, 0.25)
    noise = np.exp(rng.normal(0, 0.4, REPLICATES))
    curve = rj.Curve(
        StepFunction(has_jump.sum(axis=1, dtype=np.int32), edges, levels),
        prior,
        rj.Intercept(rng.normal(0.5, 1, REPLICATES), rj.Normal(0.5, 1.0)) if slopes else None,
        rj.LogNormal(noise, 1.0, 0.4),
        np.zeros((REPLICATES, CELLS, 0), bool),
    )
    curve = jax.tree.map(lambda leaf: leaf if np.ndim(leaf) else leaf * everywhere, curve)
    return curve, MODELS[model][0](rng, curve.at_cells(), noise[:, None])


def statistics(curve, observed, model):
    values = curve.at_cells()
    residual = (np.log(observed) if model == "gamma" else observed) - values
    roughness = np.sum(np.diff(values, 2 if curve.intercept else 1) ** 2, axis=1).round(12)
    fit = np.log1p(residual**2).sum(axis=1)
    function = curve.function
    learned = [curve.noise.value, sum(jax.tree.leaves(curve.prior))]
    return np.column_stack([function.n_jumps, function.edges[:, 1], values[:, ::3], roughness, fit, *learned])


def p_value(move, model, slopes, independent=False):
    def chain(key, curve, observed):
        series = rj.Series(MODELS[model][1](observed), POSITIONS)
        return jax.lax.fori_loop(0, STEPS, lambda n, state: move(streams.fold_in(key, n), state, series), curve)

    curve, observed = joint_draws(1, model, slopes, independent)
    moved = jax.device_get(jax.jit(jax.vmap(chain))(streams.split(jax.random.key(0), REPLICATES), curve, observed))
    after = statistics(moved, observed, model)
    assert (~np.isclose(after, statistics(curve, observed, model))).any(axis=1).mean() > 0.5, "the chains hardly moved"
    fresh = statistics(*joint_draws(2, model, slopes, independent), model)
    tests = [stats.ks_2samp(a, b, method="asymp").pvalue for a, b in zip(after.T, fresh.T, strict=True)]
    return min(tests) * len(tests)


def of_knots(update):
    def move(key, curve, series):
        knots = update(key, Knots.of(curve), change_points.target_of(curve, series)).knots
        intercept = curve.intercept and curve.intercept._replace(value=knots.coefficient[0])
        return curve._replace(function=knots.function, intercept=intercept)

    return move


jumps = of_knots(lambda key, knots, target: change_points._move_jumps(key, 3, knots, target, POSITIONS))
singly = of_knots(change_points._update_singly)
jointly = of_knots(change_points._update_jointly)


def noise(key, curve, series):
    return curve._replace(noise=series.likelihood.learn(key, curve.noise, curve.at_cells()))


def whole_kernel(key, curve, series):
    return rj.ChangePoints(3)(key, curve, series)[0]


def nothing(*args):
    return 0.0


def without_prior(self, key, log_likelihood, observations, learn=rj.LogNormal.learn):
    return learn(self._replace(spread=3.0), key, log_likelihood, observations)._replace(spread=self.spread)


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


@pytest.mark.parametrize(
    ("move", "model", "slopes", "broken"),
    [
        (jumps, "normal", True, (curve_moves, "_log_jacobian", nothing)),
        long(jumps, "student", False, (curve_moves, "_log_proposal", nothing)),
        long(jumps, "gamma", True, (curve_moves, "_log_proposal", nothing)),
        long(singly, "student", True, (curve_moves, "_log_single_proposal", nothing)),
        long(singly, "gamma", False, (curve_moves, "_log_single_proposal", nothing)),
        long(jointly, "student", True, (curve_moves, "_log_block_proposal", nothing)),
        long(jointly, "gamma", False, (curve_moves, "_log_block_proposal", nothing)),
        long(noise, "gamma", False, (rj.LogNormal, "learn", without_prior)),
    ],
)
def test_a_move_is_invariant_and_its_broken_twin_is_not(move, model, slopes, broken, monkeypatch):
    assert p_value(move, model, slopes) > THRESHOLD
    monkeypatch.setattr(*broken)
    assert p_value(move, model, slopes) < THRESHOLD


@pytest.mark.long
@pytest.mark.parametrize("slopes", [False, True])
@pytest.mark.parametrize("model", MODELS)
def test_the_whole_kernel_is_invariant(model, slopes):
    assert p_value(whole_kernel, model, slopes) > THRESHOLD


@pytest.mark.long
@pytest.mark.parametrize(("model", "slopes"), [("normal", True), ("gamma", False)])
def test_the_whole_kernel_is_invariant_under_independent_levels(model, slopes):
    assert p_value(whole_kernel, model, slopes, independent=True) > THRESHOLD


@pytest.mark.long
def test_collapsed_moves_are_invariant_and_their_broken_twin_is_not(monkeypatch):
    assert p_value(whole_kernel, "normal", False, independent=True) > THRESHOLD
    monkeypatch.setattr(collapsed.Conjugate, "log_marginal_ratio", nothing)
    assert p_value(whole_kernel, "normal", False, independent=True) < THRESHOLD
