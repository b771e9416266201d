"""The invariance test passes right kernels as often as it says, and names what a wrong one has done."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from samplers import Constrained, Positive, RandomWalk, check_invariance, two_samples
from samplers.distributions import streams


def draw(rng):
    """A coin shifts a normal mean, which is seen with noise."""
    coin = rng.integers(2)
    mean = rng.normal(coin)
    return {"coin": coin, "mean": mean}, rng.normal(mean)


def log_likelihood(state, seen):
    return -((seen - state["mean"]) ** 2) / 2


def kernel_with(fault=None):
    def kernel(key, state, seen):
        coin_key, mean_key = streams.split(key)
        weight = {"blind": 0.0, "timid": 0.5}.get(fault, 1.0)
        precision = 1 + weight
        mean = (state["coin"] + weight * seen) / precision + streams.normal(mean_key) / jnp.sqrt(precision)
        coin = (streams.uniform(coin_key) < 1 / (1 + jnp.exp(0.5 - mean))).astype(int)
        mean = jnp.where(mean > 3, jnp.nan, mean) if fault == "nan" else mean
        return {"coin": state["coin"] if fault == "stuck" else coin, "mean": mean}, {}

    return kernel


def test_a_right_kernel_of_a_discrete_and_a_real_parameter_passes():
    result = check_invariance(kernel_with(), draw, log_likelihood)
    assert result, str(result)
    assert {"coin", "mean", "log likelihood", "mean given the data", "coin with mean"} <= set(result.p_values)


@pytest.mark.parametrize(
    ("fault", "likelihood", "named"),
    [
        ("blind", log_likelihood, "log likelihood"),
        ("blind", None, "the data"),
        ("timid", None, "mean given the data"),
        ("nan", None, "mean"),
    ],
)
def test_a_fault_is_named(fault, likelihood, named):
    result = check_invariance(kernel_with(fault), draw, likelihood)
    assert not result
    assert named in result.failures
    assert named in str(result)


def test_a_part_that_stands_still_fails_unless_it_is_meant_to():
    assert list(check_invariance(kernel_with("stuck"), draw, replicates=500).failures) == ["coin"]
    assert check_invariance(kernel_with("stuck"), draw, replicates=500, constant=["coin"])


@pytest.mark.parametrize(("power", "is_right"), [(2, True), (1, False)])
def test_a_constrained_density_is_tested_from_natural_values(power, is_right):
    def draw_rate(rng):
        rate = rng.gamma(3.0)
        return {"rate": rate}, rng.poisson(rate)

    target = Constrained(lambda count, rate: (power + count) * jnp.log(rate) - 2 * rate, rate=Positive())
    result = check_invariance(RandomWalk(target), draw_rate, replicates=1000)
    assert ("rate" not in result.failures) == result.passed == is_right


@pytest.mark.parametrize("law", [stats.cauchy(), stats.bernoulli(0.5), stats.bernoulli(0.01), stats.poisson(1.0)])
def test_false_alarms_are_no_more_common_than_the_level(law):
    samples = law.rvs((1000, 2, 200), random_state=np.random.default_rng(0)).astype(float)
    alarms = sum(two_samples.p_value(*pair) < 0.02 for pair in samples)
    assert alarms <= stats.binom.isf(1e-3, len(samples), 0.02)


@pytest.mark.parametrize(
    ("message", "kernel", "prior"),
    [
        ("draw must return", kernel_with(), lambda rng: rng.normal()),
        ("kernel must return", lambda key, state, data: state, draw),
        ("the same state every time", kernel_with(), lambda rng: draw(np.random.default_rng(0))),
    ],
)
def test_a_mistake_is_explained(message, kernel, prior):
    with pytest.raises((TypeError, ValueError), match=message):
        check_invariance(kernel, prior, replicates=200)
