"""Kernels that share a walker stay right, whatever another kernel, a user's step or new data has changed."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from samplers import NUTS, Independence, Langevin, RandomWalk, Walker, check_invariance, diagnose, sample, walkers
from samplers.distributions import streams
from samplers.laplace import Laplace
from samplers.metropolis import TrustingIndependence
from samplers.roots import left_inverse

SHAPE = 0.5
CHAINS = 8
STANDARD_ERRORS = 4.5  # about 1e-3 over all the comparisons here


def log_of_gamma(position, shape):
    return jnp.sum(shape * position - jnp.exp(position))


def shifted(position, shape):
    """The same target with another constant, so that no kernel can use the other's value."""
    return log_of_gamma(position, shape) + 3.0


def own_step(key, walker, shape):
    """A Metropolis step that moves the position, and keeps nothing else up to date."""
    noise_key, accept_key = streams.split(key)
    proposal = walker.position + 3 * streams.normal(noise_key, (1,))
    log_ratio = log_of_gamma(proposal, shape) - log_of_gamma(walker.position, shape)
    accepted = jnp.log(streams.uniform(accept_key)) < log_ratio
    return walker._replace(position=jnp.where(accepted, proposal, walker.position)), {}


KERNELS = {
    "walk": RandomWalk(log_of_gamma),
    "independence": Independence(shifted, heavy_share=0.5),
    "fixed target": Independence(log_of_gamma, heavy_share=0.5, fixed_target=True),
    "langevin": Langevin(shifted),
    "nuts": NUTS(log_of_gamma),
    "own": own_step,
    "trusting": TrustingIndependence(log_of_gamma, heavy_share=0.5),
}
RIGHT = [name for name in KERNELS if name != "trusting"]


def in_turn(key, walker, pair):
    """Any two kernels, chosen by the data so that one program serves every pair."""
    branches = [lambda key, walker, step=step: step(key, walker, SHAPE)[0] for step in KERNELS.values()]

    def take_turn(turn, walker):
        return jax.lax.switch(pair[turn], branches, streams.fold_in(key, turn), walker)

    return jax.lax.fori_loop(0, 2, take_turn, walker), {}


def run_pair(first, second):
    pair = np.array([list(KERNELS).index(name) for name in (first, second)])
    start = walkers(Laplace(np.array([-2.0]), np.array([[2.0]]), 0.0, True), CHAINS)
    return sample(in_turn, start, pair, warmup=500, draws=1500, chunk=500)


def worst_error(draws):
    """Of the mean and the variance, in standard errors."""
    deviations = draws - special.digamma(SHAPE)
    errors = np.concatenate([deviations, deviations**2 - special.polygamma(1, SHAPE)], axis=2)
    standard_errors = errors.std(axis=(0, 1)) / np.sqrt(diagnose(errors).ess)
    return np.max(np.abs(errors.mean(axis=(0, 1))) / standard_errors)


@pytest.mark.slow
def test_every_ordered_pair_of_kernels_finds_the_exact_moments():
    errors = {pair: worst_error(run_pair(*pair).draws.position) for pair in product(RIGHT, repeat=2)}
    assert max(errors.values()) < STANDARD_ERRORS, errors


@pytest.mark.filterwarnings("ignore")
def test_a_kernel_that_trusts_its_walker_is_caught_beside_a_step_that_does_not_keep_it():
    assert worst_error(run_pair("own", "trusting").draws.position) > STANDARD_ERRORS


def test_each_kernel_is_tuned_by_its_own_acceptance_alone():
    beside_langevin = run_pair("walk", "langevin").state
    alone = run_pair("walk", "walk").state
    assert (alone.log_step == 0).all()
    log_factors = np.log([beside_langevin.factor.ravel(), alone.factor.ravel()])
    standard_error = np.sqrt(log_factors.var(axis=1, ddof=1).sum() / CHAINS)
    assert abs(np.diff(log_factors.mean(axis=1))) < STANDARD_ERRORS * standard_error
    assert alone.whitener * alone.factor == pytest.approx(1.0)


def test_a_note_is_used_only_once():
    noted = Walker.at(np.zeros(2))._replace(surplus=0.3, direction=np.array([0.6, 0.8]), turn_surplus=-0.2)
    once = noted.adapted(0)
    twice = once.adapted(1)
    assert once.log_step < 0
    assert not np.allclose(once.factor, noted.factor)
    assert once.whitener @ once.factor == pytest.approx(np.eye(2))
    assert (twice.factor == once.factor).all()
    assert twice.log_step == once.log_step


def normal_density(position, mean):
    return -jnp.sum((position - mean) ** 2) / 2


@pytest.mark.parametrize(("kind", "is_right"), [(Independence, True), (TrustingIndependence, False)])
def test_independent_proposals_follow_a_factor_that_was_replaced_and_keep_to_their_subspace(kind, is_right):
    on_a_line = Walker.at(np.zeros(2), Laplace(np.zeros(2), np.array([[1.0], [0.5]]), 0.0, True))

    def draw(rng):
        position = rng.standard_normal(2)
        walker = on_a_line._replace(
            position=position, log_density=-position @ position / 2, factor=2 * on_a_line.factor
        )
        return walker, 0.0

    assert check_invariance(kind(normal_density), draw, replicates=1000, steps=10).passed == is_right


def test_a_whitener_is_accurate_for_parameters_in_very_different_units():
    factor = np.array([[1e10, 0.0], [0.5e-10, 1e-10]])
    assert left_inverse(factor) @ factor == pytest.approx(np.eye(2), abs=1e-12)
