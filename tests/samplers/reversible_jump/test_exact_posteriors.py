"""Reversible jump against answers that involve no sampling. Tolerances are four standard errors."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from benchmarks.reference.exact import forward_backward, green_jump_counts
from samplers import diagnose, sample, stack
from samplers.reversible_jump import (
    Counts,
    IndependentGamma,
    Intensity,
    Normal,
    RandomWalk,
    ReversibleJump,
    Variance,
    independent_jumps,
    learned_jumps,
    spaced_jumps,
    step_function,
)

CHAINS = 32
YEARS = np.array([1861, 1889, 1911, 1939, 1956]) - 1851


def levels_and_jumps(state, data):
    return jnp.append(jnp.exp(state.function.log_at(jnp.arange(len(data.events)))), state.function.n_jumps)


def jump_count(state, data):
    return state.function.n_jumps == jnp.arange(8)


def posterior(counts, prior, max_jumps, record=levels_and_jumps, draws=500, level=0.0):
    start = stack([Intensity(step_function(len(counts.events), max_jumps, level), prior)] * CHAINS)
    run = sample(ReversibleJump(32), start, counts, warmup=100, draws=draws, record=record)
    assert run.info.nan_ratios.sum() == 0
    values = run.draws.astype(float)
    return values.mean(axis=(0, 1)), values.std(axis=(0, 1)) / np.sqrt(diagnose(values).ess), run


def random_walk(variance):
    return RandomWalk(Normal(0.0, 1.5**-2), variance)


@pytest.fixture(scope="module")
def made_up():
    rng = np.random.default_rng(1)
    exposure = rng.uniform(0, 6, 30) * (rng.random(30) > 0.1)
    return rng.poisson(exposure * np.repeat([0.5, 2.5, 1.0], 10)).astype(float), exposure


@pytest.fixture(scope="module")
def coal_dates(public_data):
    return np.loadtxt(public_data / "classics" / "coal.csv", skiprows=1) - 1851


def test_the_sampler_matches_forward_backward(made_up):
    mean, error, _ = posterior(Counts(*made_up, independent_jumps(0.1, 30, 29)), random_walk(Variance(0.49)), 29)
    rates, jumps, _ = forward_backward(*made_up, 0.1, 1.5, 0.7)
    assert np.all(np.abs(mean - np.append(rates, jumps)) < 4 * error)
    assert np.all(error < 0.02 * mean)


def test_learned_hyperparameters_match_forward_backward_summed_over_them(made_up):
    shares = (np.arange(14) + 0.5) / 14
    grid = [(p, v) for p in stats.beta(4, 12).ppf(shares) for v in stats.invgamma(6, scale=6 * 0.4).ppf(shares)]
    exact = [forward_backward(*made_up, p, 1.5, np.sqrt(v)) for p, v in grid]
    weights = np.exp([e[2] - exact[0][2] for e in exact])
    expected = np.average([np.append(e[0], e[1]) for e in exact], axis=0, weights=weights)
    mean, error, _ = posterior(Counts(*made_up, learned_jumps(30, 29, 4, 12)), random_walk(Variance(0.4, 12, 0.4)), 29)
    quadrature_error = 0.005 * expected
    assert np.all(np.abs(mean - expected) < 4 * error + quadrature_error)


def test_spaced_jumps_with_gamma_levels_match_a_sum_over_all_positions():
    events = np.random.default_rng(2).poisson(np.repeat([0.6, 1.6, 0.9], 20)).astype(float)
    counts = Counts(events, np.ones(60), spaced_jumps(2.0, 60, 7))
    mean, error, _ = posterior(counts, IndependentGamma(2.0, 1.5), 7, jump_count)
    assert np.all(np.abs(mean - green_jump_counts(events, 2.0, 2.0, 1.5, 7)) < 4 * error)


def test_coal_explosions_on_the_yearly_grid(coal_dates):
    events = np.bincount(coal_dates.astype(int), minlength=112).astype(float)
    known = [3.1160, 2.2915, 1.0196, 1.1286, 0.5105, 4.0595]
    rates, jumps, _ = forward_backward(events, np.ones(112), 0.03, 1.5, 0.7)
    assert np.append(rates[YEARS], jumps) == pytest.approx(known, abs=1e-4)
    counts = Counts(events, np.ones(112), independent_jumps(0.03, 112, 20))
    mean, error, _ = posterior(counts, random_walk(Variance(0.49)), 20)
    assert np.all(np.abs(mean[[*YEARS, -1]] - known) < 4 * error[[*YEARS, -1]])


def test_coal_explosions_under_greens_prior(coal_dates):
    days = 40907
    events = np.bincount((coal_dates * 365.25).astype(int), minlength=days).astype(float)
    counts = Counts(events, np.ones(days), spaced_jumps(3.0, days, 30))
    mean, error, _ = posterior(counts, IndependentGamma(1.0, 200.0), 30, jump_count, draws=600, level=-5.0)
    known, good_to = [0.057, 0.245, 0.290, 0.229, 0.116, 0.044, 0.014], 0.001
    assert np.all(np.abs(mean[1:] - known) < 4 * error[1:] + good_to)
    assert error[1:].max() < 0.006


def test_a_chain_that_reaches_the_padding_says_so(made_up):
    cramped = posterior(Counts(*made_up, independent_jumps(0.1, 30, 2)), random_walk(Variance(0.49)), 2, draws=50)[2]
    roomy = posterior(Counts(*made_up, independent_jumps(0.1, 30, 29)), random_walk(Variance(0.49)), 29, draws=50)[2]
    assert cramped.info.at_limit.mean() > 0.5
    assert roomy.info.at_limit.max() == 0
