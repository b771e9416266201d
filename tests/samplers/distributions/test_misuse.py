"""A distribution gives the right answer, or an error that names the mistake, or within a program NaN."""

import jax
import numpy as np
import pytest
from scipy import stats

from samplers.distributions import (
    copulas,
    counts,
    elementary,
    families,
    matrices,
    normal,
    orthants,
    skew_normal,
    streams,
)
from samplers.distributions.gamma import gamma
from samplers.distributions.student import student

HALVES = np.full(2, 0.5)
BOUNDS = np.zeros((2, 3))
PRESENT = np.ones((2, 1), bool)
FIRST = np.zeros(3, int)


def key():
    return jax.random.key(0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: streams.uniform(key()),
        lambda: streams.normal(key()),
        lambda: streams.split(key()),
        lambda: elementary.log(HALVES),
        lambda: counts.poisson(key(), HALVES),
        lambda: counts.sum_of_event_times(HALVES, HALVES, HALVES),
        lambda: gamma(key(), HALVES),
        lambda: normal.log_tail(HALVES),
        lambda: normal.above(HALVES, HALVES),
        lambda: skew_normal.quantile(HALVES, True, 2.0),
        lambda: student(4).score(HALVES, True),
        lambda: families.Margins.of(np.zeros(1, int), np.zeros((1, 3))),
        lambda: orthants.log_orthant(BOUNDS, np.eye(2)),
        lambda: copulas.bivariate_log_density(HALVES, HALVES, HALVES),
        lambda: jax.jit(streams.uniform)(key()),
    ],
)
def test_32_bit_mode_is_refused(call):
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        call()


MISTAKES = {
    "one key": lambda: streams.uniform(jax.random.split(key()), (2,)),
    "number must be a whole": lambda: streams.fold_in(key(), 0.5),
    "rate must be at least 0": lambda: counts.poisson(key(), -HALVES),
    "tail must be from 0 to 1": lambda: normal.upper_quantile(95.0),
    "low must be at most high": lambda: normal.between(HALVES, HALVES, -HALVES),
    "skew must be positive": lambda: skew_normal.log_density(HALVES, -1.0),
    "degrees must be": lambda: student(np.inf),
    "tail must be from 0 to 0.5": lambda: student(4).score(0.9, True),
    "larger most_dimensions": lambda: student(4, 3).log_density(HALVES, 4),
    "family must be a whole": lambda: families.Law.of(6, np.zeros(3)),
    "free must have 3": lambda: families.Law.of(5, np.zeros(1)),
    "family must be one of": lambda: families.natural("lognormal", np.zeros(3)),
    "cannot multiply": lambda: matrices.times(np.ones((3, 3, 1)), np.ones((2, 1))),
    "ones on its diagonal": lambda: orthants.log_orthant(BOUNDS, 2 * np.eye(2)),
    "positive definite": lambda: orthants.draw_above(key(), BOUNDS, np.array([[1, 1.2], [1.2, 1]])),
    "correlation must have the shape": lambda: orthants.log_orthant(BOUNDS.T, np.eye(2)),
    "bounds must be finite": lambda: orthants.draw_above(key(), BOUNDS * np.nan, np.eye(2)),
    "pattern must be": lambda: copulas.gaussian_log_density(BOUNDS, np.eye(2), PRESENT, FIRST + 1),
    "zero where absent": lambda: copulas.gaussian_log_density(BOUNDS + 1, np.eye(2), ~PRESENT, FIRST),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


def test_a_parameter_out_of_range_gives_nan_within_a_program():
    @jax.jit
    def results(negative, dimension):
        poisson = counts.poisson(key(), negative)
        return poisson, skew_normal.distance(0.5, negative), student(4, 3).log_density(1.0, dimension)

    assert np.isnan(results(-1.0, 4)).all()


def test_32_bit_arguments_are_worked_in_64_bits():
    assert jax.jit(normal.log_tail)(np.float32(20)) == pytest.approx(stats.norm.logsf(20))


def test_a_rejected_proposal_is_never_returned(monkeypatch):
    correlation = np.array([[1, -0.9], [-0.9, 1]])
    bounds = np.tile([[0.0, 0.0], [0.0, -np.inf]], 100)
    monkeypatch.setattr(orthants, "_MOST_ATTEMPTS", 1)
    draws = jax.jit(lambda: orthants.draw_above(key(), bounds, correlation))()
    failed = np.isnan(draws).all(axis=0)
    assert 0 < failed.mean() < 0.5
    assert (draws > bounds)[:, ~failed].all()
