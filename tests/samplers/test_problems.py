"""No run fails in silence, and no misuse gets as far as a run."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxreserve.fitting.convergence import Convergence, sampler_warnings
from samplers import (
    ConvergenceWarning,
    Pool,
    RandomWalk,
    accept,
    block,
    checkpointing,
    diagnose,
    gibbs,
    sample,
    walkers,
)
from samplers.distributions import streams
from samplers.problems import of_info

pytestmark = pytest.mark.filterwarnings("error::samplers.ConvergenceWarning")


class State(NamedTuple):
    x: float
    y: float


def fresh(key, value, data):
    return streams.normal(key), {}


def below(key, value, limit):
    """Moves only from under a limit."""
    return jnp.where(value < limit, streams.normal(key), value), {}


SWEEP = gibbs(x=block("x", fresh), y=block("y", below))
START = State(np.zeros(2), np.zeros(2))
OPTIONS = {"warmup": 0, "draws": 1000, "threads": 1}
ONLY_X = OPTIONS | {"record": lambda state, data: state.x, "monitor": lambda x: {"slope": x}}


def found(run):
    return [(problem.name, problem.kind, problem.fatal) for problem in run.problems]


def test_a_sound_run_has_no_problem():
    run = sample(SWEEP, START, 99.0, **ONLY_X)
    assert run.diagnostics.converged
    assert run.diagnostics.names == ("slope",)
    assert not run.problems
    assert not sampler_warnings("a block", run)


@pytest.mark.parametrize("y, where", [([100.0, 100.0], "in all chains"), ([0.0, 100.0], "in chain 1")])
def test_a_stuck_block_fails_the_run_though_it_is_not_recorded(y, where):
    with pytest.warns(ConvergenceWarning, match=f"y never moved after warm-up {where}"):
        run = sample(SWEEP, START._replace(y=np.array(y)), 99.0, **ONLY_X)
    assert found(run) == [("y", "stuck", True)]
    assert run.diagnostics.max_rhat < 1.01
    assert not run.diagnostics.converged
    assert not pickle.loads(pickle.dumps(run)).diagnostics.converged

    (warning,) = sampler_warnings("the sizes", run)
    assert "'y' never moved" in warning
    convergence = Convergence()
    convergence.add("the sizes", run, run.draws)
    assert convergence.tables["convergence"]["min_tail_ess"].tolist() == [run.diagnostics.min_tail_ess]


@pytest.mark.parametrize(
    "step, kind",
    [
        (block("y", lambda key, value, data: (value, {})), "stuck"),
        (lambda key, state, data: (state._replace(y=state.y * 2), {}), "stuck"),
        (block("y", lambda key, value, data: (jnp.log(value - 1), {})), "not finite"),
    ],
)
def test_a_block_that_does_nothing_is_named_without_a_monitor(step, kind):
    run = sample(gibbs(x=block("x", fresh), other=step), START, warn=False, **OPTIONS)
    assert found(run) == [("y", kind, True)]


def test_a_walker_is_stuck_though_its_tuning_moves():
    kernel = RandomWalk(lambda position, data: jnp.nan * position.sum())
    with pytest.warns(ConvergenceWarning, match="ratio of the kernel was NaN"):
        run = sample(kernel, walkers(np.zeros(1), 2), **OPTIONS)
    assert {("state", "stuck", True), ("the kernel", "nan ratios", True)} <= set(found(run))


def test_what_may_be_meant_to_stand_still_warns_but_passes_and_can_be_declared():
    start = {"x": np.zeros(2), "fixed": np.ones(2, int), "scale": np.array([1.0, 2.0])}
    sweep = gibbs(x=block("x", fresh), fixed=block("fixed", lambda key, value, data: (value * value, {})))
    options = OPTIONS | {"monitor": lambda draws: (draws["x"], draws["fixed"])}
    with pytest.warns(ConvergenceWarning, match=r"constant=\['scale'\]"):
        run = sample(sweep, start, **options)
    assert run.diagnostics.converged
    assert [name for name, *_ in found(run)] == ["fixed", "scale", "monitor.1"]
    options["monitor"] = lambda draws: {name: draws[name] for name in ("x", "fixed")}
    assert not sample(sweep, start, constant=["fixed", "scale"], **options).problems


def test_ratios_that_are_often_nan_fail_a_run_that_mixes():
    def half_line(key, value, data):
        proposal_key, accept_key = streams.split(key)
        proposal = streams.normal(proposal_key)
        accepted, info = accept(accept_key, 0 * jnp.log(proposal))
        return jnp.where(accepted, proposal, value), info

    options = OPTIONS | {"draws": 4000, "monitor": lambda draws: draws}
    run = sample(gibbs(scale=half_line), np.ones(2), warn=False, **options)
    assert found(run) == [("scale", "nan ratios", True)]
    assert not run.diagnostics.converged


@pytest.mark.parametrize("field", ["nan_ratios", "divergences"])
def test_a_few_bad_steps_warn_and_many_fail(field):
    def fatal(mean):
        return [(problem.name, problem.fatal) for problem in of_info({"theta": {field: np.array([0.0, mean])}})]

    assert [fatal(mean) for mean in (0.0, 0.001, 0.3)] == [[], [("theta", False)], [("theta", True)]]


def test_a_short_run_names_its_quantity_and_max_steps_asks_for_a_monitor():
    with pytest.warns(ConvergenceWarning, match="The worst is slope.*Raise draws"):
        sample(SWEEP, START, 99.0, **ONLY_X | {"draws": 50})
    with pytest.warns(ConvergenceWarning, match="no monitor"):
        sample(SWEEP, START, 99.0, max_steps=10_000, **ONLY_X | {"monitor": None})


def test_chains_that_linger_in_a_tail_have_not_converged():
    draws = np.random.default_rng(0).normal(size=(4, 2000))
    for chain in draws:  # each half has its lowest values in one spell
        for half in chain.reshape(2, -1):
            lowest = half < np.quantile(half, 0.05)
            half[:] = np.concatenate([half[~lowest][:500], half[lowest], half[~lowest][500:]])
    diagnostics = diagnose(draws)
    rhat, ess = diagnostics
    assert rhat < 1.01 and ess > 400 > diagnostics.tail_ess
    assert not diagnostics.converged


@pytest.mark.parametrize(
    "changes, error, words",
    [
        ({"kernel": RandomWalk}, TypeError, "kernel must be a function"),
        ({"state": State(np.zeros(2), np.zeros(3))}, ValueError, r"'x': \(2,\), 'y': \(3,\)"),
        ({"state": State(0.0, 0.0)}, ValueError, "lead with the chain"),
        ({"state": np.zeros(0)}, ValueError, "lead with the chain"),
        ({"state": None}, ValueError, "no array"),
        ({"state": State(np.zeros(2), np.array([0, np.nan]))}, ValueError, "y starts at nan in chain 1"),
        ({"state": np.array([np.inf])}, ValueError, "starts at inf"),
        ({"state": State(np.zeros(2, int), np.zeros(2))}, TypeError, "changed x from int64 to float64"),
        ({"state": State(np.zeros((2, 3)), np.zeros(2))}, TypeError, "changed the shape of x"),
        ({"data": {"family": "gamma"}}, TypeError, "data holds family"),
        ({"data": np.ma.masked_array([1.0], [True])}, TypeError, "mask"),
        ({"kernel": lambda key, state, data: state}, TypeError, r"return \(state, info\)"),
        ({"kernel": block("x", lambda key, value, data: value)}, TypeError, "block x must return"),
        ({"kernel": gibbs(x=lambda key, state, data: state)}, TypeError, "step x must return"),
        ({"kernel": lambda key, state, data: (tuple(state), {})}, TypeError, "changed the structure"),
        ({"kernel": block("z", fresh)}, ValueError, r"'z' is no field.*\['x', 'y'\]"),
        ({"seed": -1}, ValueError, "seed"),
        ({"seed": 0.5}, TypeError, "seed"),
        ({"draws": 1e3}, TypeError, "draws"),
        ({"thin": 0}, ValueError, "thin"),
        ({"warmup": -1}, ValueError, "warmup"),
        ({"threads": 0}, ValueError, "threads"),
        ({"max_steps": np.nan}, ValueError, "max_steps"),
        ({"progress": True}, TypeError, "progress"),
        ({"record": "x"}, TypeError, "record"),
        ({"monitor": "x"}, TypeError, "monitor"),
        ({"monitor": lambda x: x.T}, ValueError, "monitor must return"),
        ({"monitor": lambda x: x[0]}, ValueError, "monitor must return"),
        ({"constant": ["z"]}, ValueError, "constant names 'z'"),
    ],
)
def test_a_misuse_of_sample_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        sample(**{"kernel": SWEEP, "state": START, "data": 99.0} | ONLY_X | changes)


@pytest.mark.parametrize(
    "misuse, error",
    [
        (gibbs, ValueError),
        (lambda: gibbs(x=1), TypeError),
        (lambda: block(fresh, "x"), TypeError),
        (lambda: block("x", fresh, given=1.0), TypeError),
        (lambda: Pool(0), ValueError),
        (lambda: Pool("2GB"), TypeError),
        (lambda: checkpointing(None).__enter__(), TypeError),
        (lambda: checkpointing(__file__).__enter__(), ValueError),
        (lambda: checkpointing("folder", -1).__enter__(), ValueError),
    ],
)
def test_a_misuse_of_the_rest_is_refused(misuse, error):
    with pytest.raises(error, match=r"must|needs"):
        misuse()


def test_a_pool_that_was_not_entered_does_not_hang():
    with Pool().member(), pytest.raises(RuntimeError, match="with Pool"):
        sample(SWEEP, START, 99.0, **ONLY_X)


def test_narrow_floats_are_widened():
    narrow = jax.tree.map(np.float32, (START, 99.0))
    assert np.array_equal(sample(SWEEP, *narrow, **ONLY_X).draws, sample(SWEEP, START, 99.0, **ONLY_X).draws)
