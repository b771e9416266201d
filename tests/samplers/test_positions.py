"""Positions may be pytrees, draws come back by name, and a mistake in a block's arguments is explained."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from samplers import (
    NUTS,
    Between,
    Constrained,
    Correlation,
    Impute,
    Independence,
    Langevin,
    Positive,
    RandomWalk,
    Real,
    Walker,
    accept,
    find_mode,
    gibbs,
    sample,
    walkers,
)
from samplers.laplace import Laplace


class Line(NamedTuple):
    slope: jax.Array
    intercept: jax.Array


MEAN = {"line": Line(1.0, -2.0), "grid": np.arange(4.0).reshape(2, 2)}
START = {"line": Line(0, 0), "grid": [[0, 0], [0, 0]]}
KERNELS = (RandomWalk, Independence, Langevin, NUTS)


def of_tree(position, mean):
    line = (position["line"].slope - mean["line"].slope) ** 2 + (
        position["line"].intercept - mean["line"].intercept
    ) ** 2
    return -2 * (line + jnp.sum((position["grid"] - mean["grid"]) ** 2))


def of_vector(position, mean):
    return -2 * jnp.sum((position - mean) ** 2)


def flat(tree, leading=()):
    return np.concatenate([np.reshape(leaf, (*leading, -1)) for leaf in jax.tree.leaves(tree)], axis=-1)


def test_every_kernel_gives_a_tree_on_a_diagonal_walker_the_draws_of_the_same_vector():
    def run(density, start, mean):
        sweep = gibbs(**{kind.__name__: kind(density) for kind in KERNELS})
        return sample(sweep, start, mean, warmup=0, draws=10, chunk=10).draws

    named = run(of_tree, walkers(START, 2, diagonal=True), MEAN)
    plain = run(of_vector, walkers(np.zeros(6), 2), flat(MEAN))
    assert named.parameters()["grid"].shape == (2, 10, 2, 2)
    assert flat(named.parameters(), (2, 10)) == pytest.approx(plain.position)
    assert named.factor is None
    assert plain.factor.shape == (2, 10, 6, 6)


def test_the_mode_of_a_tree_comes_back_as_a_tree():
    found = find_mode(of_tree, START, MEAN)
    assert found.converged
    assert found.mode["line"].intercept == pytest.approx(-2, abs=1e-3)
    assert found.sd["grid"] == pytest.approx(np.full((2, 2), 0.5), rel=1e-3)
    assert found.draws(np.random.default_rng(0), 3)["grid"].shape == (3, 2, 2)
    assert walkers(found, 3, spread=0).position["grid"][2] == pytest.approx(MEAN["grid"], abs=1e-3)


def test_a_large_named_block_holds_no_matrix():
    walker = walkers({"effects": np.zeros(5000)}, 1)
    assert max(leaf.size for leaf in jax.tree.leaves(walker)) <= 2 * 5000


def natural(data, rate, share, matrix):
    return jnp.log(rate) - rate - jnp.sum((share - 1.5) ** 2) + jnp.linalg.slogdet(matrix)[1]


TARGET = Constrained(natural, rate=Positive(), share=Between([0.0, 1.0], 2.0, shape=2), matrix=Correlation(2))
VALUES = {"rate": 1 / 3, "share": np.array([0.5, 1.9]), "matrix": np.array([[1.0, -0.3], [-0.3, 1.0]])}


def test_a_constrained_walker_gives_its_parameters_by_name_in_full_precision():
    start = walkers(TARGET.at(**VALUES), 3, spread=0)
    draws = pickle.loads(pickle.dumps(jax.tree.map(lambda leaf: np.stack([leaf] * 5, axis=1), start)))
    with jax.enable_x64(False):
        parameters = draws.parameters()
    for name, value in VALUES.items():
        assert isinstance(parameters[name], np.ndarray)
        assert parameters[name] == pytest.approx(np.broadcast_to(value, (3, 5, *np.shape(value))), rel=1e-12)
    assert jax.tree.structure(draws) == jax.tree.structure(walkers(TARGET, 1))


@pytest.mark.long
def test_the_mode_of_a_constrained_density_hands_its_names_on():
    found = find_mode(TARGET, {"rate": 5.0})
    mode, _, _, converged = found
    assert converged
    assert mode.shape == (TARGET.size,)
    assert walkers(found._replace(converged=False), 1, spread=0).parameters()["rate"] == pytest.approx(2.0, rel=1e-2)


def test_a_search_that_cannot_begin_says_so():
    with pytest.warns(RuntimeWarning, match="not finite at the start"):
        assert not find_mode(of_tree, START, MEAN | {"grid": np.full((2, 2), np.nan)}).converged


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_infinite_density_is_counted_and_a_start_outside_the_support_is_left():
    def density(position, data):
        return jnp.where(position[0] > 2, jnp.inf, jnp.log(position[0]))

    start = walkers(np.ones(1), 2)._replace(position=np.array([[-50.0], [50.0]]))
    run = sample(RandomWalk(density), start, warmup=50, draws=200)
    assert ((run.draws.position > 0) & (run.draws.position < 2)).all()
    assert run.info.nan_ratios.min() > 0
    assert run.info.chance.min() > 0.1


def step(kernel, state, data=0.0):
    return jax.eval_shape(kernel, jax.random.key(0), state, data)


ONE = np.zeros(2)
MISTAKES = {
    "moves must be at least 1": lambda: RandomWalk(of_vector, moves=0),
    "moves must be an integer": lambda: Langevin(of_vector, moves=1.5),
    "leaps must be at least 1": lambda: Langevin(of_vector, leaps=0),
    "widest must be above 0": lambda: Langevin(of_vector, widest=0.0),
    "heavy_share must be above 0 and below 1": lambda: Independence(of_vector, heavy_share=1.0),
    "target_acceptance must be above 0 and below 1": lambda: NUTS(of_vector, target_acceptance=80),
    "max_depth must be from 1 to 30": lambda: NUTS(of_vector, max_depth=0),
    "dense must be True or False": lambda: NUTS(of_vector, dense="diagonal"),
    "log_density must be a function": lambda: RandomWalk(3.0),
    "Give it both": lambda: NUTS(lambda position: 0.0),
    "Sum its terms": lambda: step(RandomWalk(lambda position, _: -position), Walker.at(ONE)),
    "must return a scalar": lambda: find_mode(lambda position, _: -position, ONE),
    "must return a number": lambda: step(NUTS(lambda position, _: None), Walker.at(ONE)),
    "must be a Walker": lambda: step(Langevin(of_vector), ONE),
    "the walker of one chain": lambda: step(RandomWalk(of_vector), walkers(ONE, 2)),
    "it was made for 2": lambda: step(RandomWalk(of_vector), Walker.at(ONE)._replace(position=np.zeros(1))),
    "its walker is diagonal": lambda: step(NUTS(of_vector, dense=True), Walker.at({"x": np.zeros(300)})),
    "chains must be at least 1": lambda: walkers(ONE, 0),
    "spread must be at least 0": lambda: walkers(ONE, 2, spread=np.nan),
    r"start\['x'\] must be finite": lambda: walkers({"x": np.nan}, 2),
    "must be real numbers": lambda: walkers({"x": "one"}, 2),
    "holds no number": lambda: walkers([], 2),
    "the position of one chain": lambda: walkers(np.zeros((4, 3)), 4),
    "a row for each of the 2": lambda: walkers(Laplace(ONE, np.ones(2), 0.0, True), 2),
    "np.diag": lambda: find_mode(of_vector, ONE, 0.0, scale=np.ones(2)),
    "blocks must add up": lambda: find_mode(of_vector, ONE, 0.0, blocks=[1]),
    "tolerance must be at least 0": lambda: find_mode(of_vector, ONE, 0.0, tolerance=-1.0),
    "minus the Hessian": lambda: find_mode(of_vector, ONE, 0.0, curvature=lambda position: np.ones(2)),
    "low must be below high": lambda: Between(1.0, 0.0),
    "high must be finite": lambda: Between(0.0, np.inf),
    "Pass shape": lambda: Between(np.zeros(3), 1.0)(jnp.zeros(())),
    "shape of Real": lambda: Real((-1,)),
    "shape of Positive": lambda: Positive(0.5),
    "size of Correlation": lambda: Correlation(0),
    "takes 3 free numbers": lambda: Correlation(3)(jnp.zeros(2)),
    "needs parameters": lambda: Constrained(natural),
    "rate must be a constraint": lambda: Constrained(natural, rate=Positive),
    "with the data first": lambda: Constrained(lambda rate, data: 0.0, rate=Positive()),
    "no parameter 'scale'": lambda: TARGET.at(scale=1.0),
    "strictly inside": lambda: TARGET.at(rate=0.0),
    "vector of 4 free numbers": lambda: step(RandomWalk(TARGET), Walker.at({"rate": 1.0})),
    "that the kernel uses": lambda: step(RandomWalk(Constrained(lambda _, x: x[0], x=Real(4))), Walker.at(TARGET)),
    "must draw every value": lambda: step(Impute(lambda key, _: 0.0, lambda values, _: values), ONE),
    "decisions of shape": lambda: step(Impute(lambda key, _: ONE, lambda values, _: values[:, None]), ONE),
    r"accept\(key, log_ratio\)": lambda: accept(0.0, jax.random.key(0)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_explained(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()
