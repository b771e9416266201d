"""NUTS leaves its posterior invariant, tunes itself in a warm-up of any length, and reports where it fails."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import infer

from benchmarks.nuts import PROBLEMS
from samplers import NUTS, Pool, Walker, block, check_invariance, diagnose, gibbs, nuts, sample, walkers
from samplers.distributions import streams
from samplers.laplace import Laplace
from samplers.programs import in_threads

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # some runs here are meant to fail

SHAPES = np.array([0.5, 4.0])
EXPOSURE = 0.1
SIZE = 6
STANDARD_ERRORS = 4.5


def log_likelihood(log_rates, counts):
    return jnp.sum(counts * log_rates - EXPOSURE * jnp.exp(log_rates))


def log_posterior(log_rates, counts):
    return log_likelihood(log_rates, counts) + jnp.sum(SHAPES * log_rates - jnp.exp(log_rates))


def invariance(step_size, replicates):
    """On skewed margins of unlike widths, where the length of a trajectory depends on where it starts."""
    walker = Walker.at(np.zeros(2))
    tuning = walker.diagonal_tuning._replace(log_step=np.log(step_size))

    def draw(rng):
        rates = rng.gamma(SHAPES)
        return walker._replace(position=np.log(rates), diagonal_tuning=tuning), rng.poisson(EXPOSURE * rates)

    return check_invariance(NUTS(log_posterior, max_depth=5), draw, log_likelihood, replicates=replicates)


def assert_means(values, exact):
    standard_errors = values.std(axis=(0, 1)) / np.sqrt(diagnose(values).ess)
    assert np.all(np.abs(values.mean(axis=(0, 1)) - exact) < STANDARD_ERRORS * standard_errors)


# Long steps show a fault in the weights. One in the choice of a trajectory is slight, and needs many chains.
LONG_STEPS = (0.75, 8000)
SHORT_STEPS = (0.3, 40_000)


@pytest.mark.parametrize("setting", [LONG_STEPS, pytest.param(SHORT_STEPS, marks=pytest.mark.long)])
def test_it_leaves_a_skewed_posterior_invariant(setting):
    assert invariance(*setting)


@pytest.mark.parametrize("twin", [pytest.param("never goes back", marks=pytest.mark.long), "ignores weights"])
def test_a_broken_twin_is_caught(twin, monkeypatch):
    leapfrog = nuts._Dynamics.leapfrog

    def without_error(dynamics, end, moving):
        end, point = leapfrog(dynamics, end, moving)
        return end, point._replace(energy=jnp.where(point.energy < 50, dynamics.first_energy, point.energy))

    if twin == "never goes back":
        monkeypatch.setattr(nuts, "_reversed", lambda tree: tree)
    else:
        monkeypatch.setattr(nuts._Dynamics, "leapfrog", without_error)
    assert invariance(*(SHORT_STEPS if twin == "never goes back" else LONG_STEPS)).p_value < 1e-6


def normal(position, data):
    """A normal, which is NaN beyond a wall."""
    whitener, wall = data
    return jnp.where(position[0] < wall, -jnp.sum((whitener @ position) ** 2) / 2, jnp.nan)


def run_normal(root, dense=False, wall=np.inf, start=None, **lengths):
    start = walkers(np.zeros(SIZE), 4) if start is None else start
    return sample(NUTS(normal, dense=dense), start, (np.linalg.inv(root), wall), **lengths)


@pytest.mark.parametrize("warmup", [50, 150, 650])
def test_a_warm_up_of_any_length_finds_very_different_scales(warmup):
    scales = np.logspace(-3, 3, SIZE)
    run = run_normal(np.diag(scales), warmup=warmup)
    assert_means((run.draws.position / scales) ** 2, 1.0)
    assert run.info.leapfrogs.max() < 10
    assert run.info.divergences.max() == 0


def test_tuning_ends_with_warm_up_and_begins_again_for_new_data():
    first = run_normal(np.eye(SIZE))
    frozen = run_normal(np.eye(SIZE), start=first.state, warmup=0, draws=50)
    assert frozen.info.step_size == pytest.approx(first.info.step_size)
    assert (frozen.state.diagonal_tuning.root == first.state.diagonal_tuning.root).all()
    again = run_normal(np.eye(SIZE) / 100, start=first.state, warmup=100)
    assert again.state.diagonal_tuning.root == pytest.approx(0.01)


@pytest.mark.long
def test_a_dense_mass_learns_the_covariance_that_a_diagonal_one_cannot():
    covariance = 0.999 + 0.001 * np.eye(SIZE)
    root = np.linalg.cholesky(covariance)
    run = run_normal(root, dense=True)
    assert_means((run.draws.position @ np.linalg.inv(root).T) ** 2, 1.0)
    assert run.info.leapfrogs.max() < 8 < run_normal(root).info.leapfrogs.min()


def test_a_nan_is_never_drawn_and_a_chain_that_starts_on_one_is_brought_back():
    start = walkers(np.full(SIZE, -0.5), 4)._replace(position=np.full((4, SIZE), 5.0))
    run = run_normal(np.eye(SIZE), wall=0.0, start=start, draws=2000)
    assert_means(run.draws.position[..., :1], -np.sqrt(2 / np.pi))
    assert run.info.nan_ratios.min() > 0
    assert (run.info.divergences == run.info.nan_ratios).all()

    nowhere = run_normal(np.eye(SIZE), wall=-np.inf, start=start, warmup=0, draws=50)
    assert (nowhere.state.position == start.position).all()
    assert (nowhere.info.nan_ratios == 1).all()


def test_too_long_a_step_diverges_and_too_short_a_one_reaches_the_limit():
    assert run_normal(np.eye(SIZE) / 100, warmup=0, draws=50).info.divergences.min() == 1
    slow = run_normal(np.eye(SIZE) * 1e6, warmup=0, draws=50).info
    assert (slow.at_limit == 1).all()
    assert (slow.depth == 10).all()
    assert (slow.leapfrogs == 1023).all()


def test_the_energy_of_a_normal_is_half_a_chi_squared():
    energies = run_normal(np.eye(SIZE), draws=4000).info.energy
    # Fresh momenta are half of it, so successive energies correlate by a half at most.
    assert energies.mean() == pytest.approx(SIZE, abs=STANDARD_ERRORS * np.sqrt(3 * SIZE / 16_000))


class Pair(NamedTuple):
    walker: Walker
    other: jax.Array


@pytest.mark.long
def test_it_is_a_block_of_a_sweep_whose_data_change():
    def other_step(key, state, correlation):
        noise = jnp.sqrt(1 - correlation**2) * streams.normal(key)
        return state._replace(other=correlation * state.walker.position["x"] + noise), {}

    def conditional(position, given):
        other, correlation = given
        return -((position["x"] - correlation * other) ** 2) / (2 * (1 - correlation**2))

    sweep = gibbs(x=block("walker", NUTS(conditional), lambda state, data: (state.other, data)), other=other_step)
    draws = sample(sweep, Pair(walkers({"x": 0.0}, 4), np.zeros(4)), 0.8, draws=4000).draws
    x = draws.walker.position["x"]
    assert_means(np.stack([x, x**2, x * draws.other], axis=-1), [0.0, 1.0, 0.8])


@pytest.mark.long
def test_it_keeps_to_the_subspace_of_its_walker():
    line = Laplace(np.zeros(SIZE), np.ones((SIZE, 1)), 0.0, True)
    draws = run_normal(np.eye(SIZE), start=walkers(line, 4)).draws.position
    assert np.ptp(draws, axis=2).max() < 1e-9
    assert_means(draws[..., :1] ** 2, 1 / SIZE)


@pytest.mark.long
def test_runs_in_a_pool_get_the_draws_that_they_would_alone():
    def run(scale):
        return run_normal(scale * np.eye(SIZE), warmup=50, draws=50).draws.position

    def pooled(scale):
        with pool.member():
            return run(scale)

    with Pool() as pool:
        together = list(in_threads(pooled, [0.5, 1.0, 3.0, 9.0], workers=4))
    assert np.array(together) == pytest.approx(np.array([run(scale) for scale in (0.5, 1.0, 3.0, 9.0)]), abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(("name", "dense"), [("eight schools", False), ("logistic", True)])
def test_the_posterior_matches_numpyro(name, dense):
    problem = PROBLEMS[name]
    ours = sample(NUTS(problem.density, dense=dense), walkers(problem.density, 4), problem.data).draws.parameters()
    mcmc = infer.MCMC(infer.NUTS(problem.model), num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0), *problem.data)
    for parameter, theirs in mcmc.get_samples(group_by_chain=True).items():
        centre = np.mean(theirs, axis=(0, 1))
        for power in (1, 2):
            sides = [np.abs(draws - centre) if power == 2 else draws for draws in (ours[parameter], np.array(theirs))]
            error = np.sqrt(sum(side.var(axis=(0, 1)) / diagnose(side).ess for side in sides))
            assert np.all(np.abs(sides[0].mean(axis=(0, 1)) - sides[1].mean(axis=(0, 1))) < STANDARD_ERRORS * error)
