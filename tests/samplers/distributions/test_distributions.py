import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from samplers.distributions import streams
from samplers.distributions.counts import poisson, sum_of_event_times
from samplers.distributions.gamma import gamma

N = 200_000


def test_the_generator_is_splitmix64():
    states = np.uint64(1234567) + streams._GOLDEN * np.arange(1, 3, dtype=np.uint64)
    assert streams._mix(jnp.asarray(states)).tolist() == [6457827717110365317, 3203168211198807973]


def test_uniforms_and_normals_have_their_distributions():
    assert stats.kstest(streams.uniform(jax.random.key(0), (N,)), "uniform").pvalue > 1e-3
    assert stats.kstest(streams.normal(jax.random.key(1), (N,)), "norm").pvalue > 1e-3


def test_neighbouring_numbers_and_neighbouring_keys_are_independent():
    values = np.asarray(jax.vmap(lambda key: streams.uniform(key, (2,)))(streams.split(jax.random.key(2), N)))
    for first, second in (
        (values[:, 0], values[:, 1]),
        (values[1:, 0], values[:-1, 0]),
        (values[1:, 0], values[:-1, 1]),
    ):
        assert stats.chisquare(np.histogram2d(first, second, 20, [(0, 1), (0, 1)])[0].ravel()).pvalue > 1e-3


@pytest.mark.parametrize("rate", [0.0, 0.03, 2.5, 9.99, 10.0, 47.0, 1e4, 1e8])
def test_poisson_counts_have_their_distribution(rate):
    counts = np.asarray(jax.jit(poisson)(jax.random.key(3), jnp.full(N, rate)))
    ranks = stats.poisson.cdf(counts - 1, rate) + np.random.default_rng(0).random(N) * stats.poisson.pmf(counts, rate)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("rate", [1e-9, 0.01, 2.1, 30.0])
def test_event_times_are_truncated_exponentials(rate):
    uniform, one = (np.arange(N) + 0.5) / N, stats.truncexpon(max(rate, 1e-3), scale=1 / max(rate, 1e-3))
    assert np.asarray(sum_of_event_times(uniform, rate, 1.0)) == pytest.approx(one.ppf(uniform), abs=2e-4)
    many = np.asarray(sum_of_event_times(uniform, rate, 25.0))
    assert [many.mean(), many.var()] == pytest.approx([25 * one.mean(), 25 * one.var()], rel=1e-3)
    assert 0 < many.min() < many.max() < 25


@pytest.mark.parametrize("shape", [0.02, 0.7, 1.0, 3.5, 1e6])
def test_gamma_draws_have_their_distribution(shape):
    draws = jax.jit(gamma)(jax.random.key(4), jnp.full((4, N // 4), shape))
    assert stats.kstest(draws.ravel(), stats.gamma(shape).cdf).pvalue > 1e-3


def test_a_gamma_of_no_shape_is_zero_and_of_a_wrong_one_is_not_a_number():
    assert np.array_equal(gamma(jax.random.key(5), jnp.array([0.0, -1.0, np.nan])), [0, np.nan, np.nan], equal_nan=True)
