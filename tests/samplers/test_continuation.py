"""A run that starts where another ended takes new random numbers."""

import pickle

import jax
import numpy as np
import pytest

from samplers import sample, walkers
from samplers.continuation import chain_streams, hand_on
from samplers.distributions import streams


def noise(key, state, data):
    """Its draws are its random numbers."""
    return streams.uniform(key), {}


def run_from(state, **options):
    return sample(noise, state, warmup=0, draws=50, threads=1, **options)


def test_each_run_in_a_line_takes_new_numbers_and_a_copy_of_its_start_the_same():
    first = run_from(np.zeros(2))
    second = run_from(first.state)
    third = run_from(np.array(second.state.tolist()))
    every = np.concatenate([first.draws, second.draws, third.draws])
    assert len(np.unique(every)) == every.size
    assert np.array_equal(run_from(pickle.loads(pickle.dumps(first.state))).draws, second.draws)
    assert np.array_equal(run_from(second.state).draws, third.draws)
    assert np.array_equal(run_from(np.zeros(2)).draws, first.draws)


def test_a_chain_owes_nothing_to_the_others_or_to_rounding_and_a_stream_nothing_to_the_start():
    draws = run_from(np.array([0.3, 0.4])).draws
    other = run_from(np.array([np.nextafter(0.3, 1), 0.5])).draws
    assert np.array_equal(draws[0], other[0])
    assert not np.isin(draws[1], other[1]).any()
    assert np.array_equal(run_from(np.array([0.3, 0.4]), stream=0).draws, run_from(np.zeros(2)).draws)


def test_new_walkers_take_the_first_stream_and_used_ones_never():
    start = walkers(np.ones(2), 3)
    assert chain_streams(start, 3) == [0, 0, 0]
    by_a_kernel_without_densities = hand_on(start, [0, 0, 0], start._replace(position=start.position + 1))
    assert all(chain_streams(jax.tree.map(np.copy, by_a_kernel_without_densities), 3))


@pytest.mark.parametrize("value", [0, 1])
def test_a_discrete_chain_that_ends_where_it_began_takes_a_new_stream(value):
    state = np.full(1, value)
    taken = []
    for _ in range(3):
        taken += chain_streams(state, 1)
        state = hand_on(state, taken[-1:], state.copy())
    assert len(set(taken)) == 3
