"""The Metropolis kernels leave a skewed posterior invariant, adapt only in warm-up, and find exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from samplers import (
    Between,
    Constrained,
    ConvergenceWarning,
    Correlation,
    Impute,
    Independence,
    Langevin,
    Positive,
    RandomWalk,
    check_invariance,
    find_mode,
    metropolis,
    sample,
    walkers,
)
from samplers.distributions import streams

THRESHOLD = 1e-3
X = np.array([[1.0, -1.0], [1.0, 0.5], [1.0, 1.5]])


def log_likelihood(position, counts):
    return counts @ (X @ position) - jnp.exp(X @ position).sum()


def log_posterior(position, counts):
    return log_likelihood(position, counts) - position @ position / 2


def draw(rng):
    position = rng.standard_normal(2)
    return position, rng.poisson(np.exp(X @ position)).astype(float)


def fit(position, counts):
    return log_likelihood(position, counts) - jax.scipy.special.gammaln(counts + 1).sum()


@pytest.mark.parametrize(
    "kernel",
    [
        RandomWalk(log_posterior, moves=2),
        Independence(log_posterior, heavy_share=0.3),
        Independence(log_posterior, fixed_target=True),
        Langevin(log_posterior, moves=2),
        Langevin(log_posterior, widest=2.5, leaps=2),
    ],
    ids=["walk", "independence", "fixed target", "langevin", "two leaps"],
)
def test_each_kernel_leaves_the_posterior_invariant(kernel):
    assert check_invariance(kernel, draw, fit)


def test_broken_twins_are_caught(monkeypatch):
    class Uncorrected(Independence):
        def _log_proposal(self, squares, size):
            return 0.0

    assert check_invariance(Uncorrected(log_posterior), draw, fit).p_value < 1e-6
    assert check_invariance(RandomWalk(lambda position, counts: -position @ position / 2), draw, fit).p_value < 1e-6
    honest = metropolis.accept
    monkeypatch.setattr(metropolis, "accept", lambda key, log_ratio: honest(key, 0 * log_ratio))
    assert check_invariance(Langevin(log_posterior), draw, fit).p_value < 1e-6


def test_imputed_values_get_their_exact_posterior():
    kernel = Impute(lambda key, y: streams.normal(key, y.shape), lambda x, y: -((y - x) ** 2) / 2)
    run = sample(kernel, np.zeros((2, 3)), np.array([-2.0, 0.0, 1.0]), draws=8000)
    assert run.draws.mean(axis=(0, 1)) == pytest.approx([-1, 0, 0.5], abs=0.05)
    assert run.draws.var(axis=(0, 1)) == pytest.approx(0.5, rel=0.08)


def test_a_random_walk_learns_its_shape_in_warm_up_and_then_stops():
    precision = np.linalg.inv([[100.0, 0.95], [0.95, 0.01]])
    kernel = RandomWalk(lambda x, _: -x @ precision @ x / 2)
    run = sample(kernel, walkers(np.zeros(2), 4), warmup=3000, draws=3000, monitor=lambda draws: draws.position)
    assert run.diagnostics.converged
    assert run.info.chance == pytest.approx(0.334, abs=0.06)
    assert (run.draws.factor == run.draws.factor[:, :1]).all()
    assert (run.draws.log_step == run.draws.log_step[:, :1]).all()
    assert np.cov(run.draws.position.reshape(-1, 2).T) == pytest.approx(np.linalg.inv(precision), rel=0.15)


def test_langevin_follows_a_mode_that_has_moved_and_a_nan_is_rejected():
    start = walkers(np.zeros(50), 2)
    kernel = Langevin(lambda x, mean: jnp.where(mean < 0, jnp.nan, -jnp.sum((x - mean) ** 2) / 2))
    run = sample(kernel, start, 30.0, warmup=50, draws=100)
    assert run.info.chance == pytest.approx(1.0)
    assert run.draws.position.mean() == pytest.approx(30.0, abs=0.05)
    with pytest.warns(ConvergenceWarning, match="never moved"):
        stuck = sample(kernel, start, -1.0, warmup=0, draws=50)
    assert (stuck.state.position == start.position).all()
    assert stuck.info.nan_ratios == pytest.approx(1.0)


def test_constrained_parameters_have_the_densities_that_they_are_given():
    def log_density(_, rate, chance, matrix):
        return 2 * jnp.log(rate) - rate + jnp.log(chance - 1) + jnp.linalg.slogdet(matrix)[1]

    target = Constrained(log_density, rate=Positive(), chance=Between(1.0, 2.0), matrix=Correlation(3))
    start = walkers(find_mode(target, np.zeros(target.size)), 4)
    run = sample(Langevin(target), start, draws=1000, thin=10, record=lambda walker, _: target.values(walker.position))
    # An LKJ(2) correlation in three dimensions is a Beta(2.5, 2.5) on (-1, 1).
    pairs = [(run.draws["rate"], stats.gamma(3)), (run.draws["chance"], stats.beta(2, 1, 1))]
    pairs += [(run.draws["matrix"][..., i, j], stats.beta(2.5, 2.5, -1, 2)) for i, j in ((0, 1), (0, 2), (1, 2))]
    assert min(stats.kstest(draws.ravel(), law.cdf).pvalue for draws, law in pairs) > THRESHOLD


def test_the_mode_and_curvature_of_a_badly_scaled_problem():
    def banana(x, scale):
        return -((1 - x[0] / scale) ** 2) - 100 * (x[1] - (x[0] / scale) ** 2) ** 2

    found = find_mode(banana, np.array([-120.0, 1.0]), 100.0, tolerance=1e-7)
    assert found.converged
    assert found.mode == pytest.approx([100, 1], rel=1e-5)
    assert found.factor @ found.factor.T == pytest.approx(
        np.linalg.inv(-jax.hessian(banana)(found.mode, 100.0)), rel=0.01
    )
    assert not find_mode(lambda x, _: x.sum(), np.zeros(2)).converged
