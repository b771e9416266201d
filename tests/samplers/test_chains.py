import os
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from samplers import ConvergenceWarning, block, diagnose, gibbs, sample
from samplers.distributions import streams
from samplers.programs import bucket, in_threads


class Pair(NamedTuple):
    x: float
    y: float


def conditional(key, value, given):
    other, correlation = given
    return correlation * other + jnp.sqrt(1 - correlation**2) * streams.normal(key), 1.0


sweep = gibbs(
    x=block("x", conditional, lambda state, rho: (state.y, rho)),
    y=block("y", conditional, lambda state, rho: (state.x, rho)),
)
START = Pair(np.array([-3.0, -1.0, 1.0, 3.0]), np.array([-3.0, -1.0, 1.0, 3.0]))


def test_a_gibbs_sweep_samples_the_joint_distribution():
    run = sample(sweep, START, 0.6, draws=5000)
    assert np.corrcoef(run.draws.x.ravel(), run.draws.y.ravel())[0, 1] == pytest.approx(0.6, abs=0.025)
    assert run.draws.x.dtype == np.float64
    assert run.info["y"] == pytest.approx(np.ones(4))


def test_draws_do_not_depend_on_chunks_or_threads_but_on_the_seed():
    first = sample(sweep, START, 0.6, warmup=20, draws=40, chunk=10, threads=1).draws.x
    assert sample(sweep, START, 0.6, warmup=20, draws=40, chunk=20, threads=2).draws.x == pytest.approx(first)
    assert sample(sweep, START, 0.6, warmup=20, draws=20, chunk=10, thin=2).draws.x == pytest.approx(first[:, 1::2])
    assert not np.isclose(sample(sweep, START, 0.6, warmup=20, draws=40, chunk=10, seed=1).draws.x, first).any()
    assert not np.isclose(first[0], first[1]).any()


def test_new_data_of_the_same_shape_are_not_compiled_again():
    sample(sweep, START, 0.6, draws=50)
    assert sample(sweep, START, 0.1, draws=100, thin=3).compile_seconds == 0


def test_a_slow_chain_runs_on_until_it_converges_and_keeps_few_draws():
    options = {"draws": 500, "monitor": lambda draws: draws.x}
    with pytest.warns(ConvergenceWarning, match="Not converged"):
        assert not sample(sweep, START, 0.99, **options).diagnostics.converged
    run = sample(sweep, START, 0.99, max_steps=200_000, **options)
    assert run.diagnostics.converged
    assert 2000 < run.steps < 200_000
    assert run.draws.x.shape[1] <= 1000


def test_progress_is_reported_up_to_the_total():
    seen = []
    sample(sweep, START, 0.6, warmup=50, draws=100, progress=lambda done, total: seen.append((done, total)))
    assert seen == [(50, 150), (100, 150), (150, 150)]


def test_diagnostics_catch_chains_that_disagree_stand_still_or_are_not_finite():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 2))
    assert diagnose(draws).converged
    assert diagnose(draws[:1]).converged
    assert not diagnose(draws + 0.2 * np.arange(4)[:, None, None]).converged
    assert not diagnose(np.ones_like(draws)).converged
    draws[0, 0, 1] = np.nan
    assert not diagnose(draws).converged


def test_chains_on_four_devices_give_the_same_draws(tmp_path):
    code = (
        "import sys, runpy, jax, numpy as np; t = runpy.run_path(sys.argv[1]); assert jax.device_count() == 4;"
        "np.save(sys.argv[2], t['sample'](t['sweep'], t['START'], 0.6, draws=50).draws.x);"
        "assert not jax.config.jax_enable_x64"
    )
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": "4",
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    subprocess.run([sys.executable, "-c", code, __file__, tmp_path / "x.npy"], env=environment, check=True)
    assert np.load(tmp_path / "x.npy") == pytest.approx(sample(sweep, START, 0.6, draws=50).draws.x)


def test_the_driver_needs_no_global_setting():
    with jax.enable_x64(False):
        assert sample(sweep, START, 0.6, draws=50).draws.x.dtype == np.float64


@given(st.integers(8, 10**7))
def test_padding_adds_at_most_a_quarter(size):
    assert size <= bucket(size) <= 1.25 * size
    assert bucket(bucket(size)) == bucket(size)


def test_an_error_in_one_task_stops_the_sampling_in_another():
    seen = []

    def task(number):
        if number == 0:
            raise KeyError("gave up")
        sample(sweep, START, 0.6, warmup=10**6, draws=50, progress=lambda done, total: seen.append(done))

    with pytest.raises(KeyError, match="gave up"):
        list(in_threads(task, range(2), 2))
    assert max(seen, default=0) < 10**5
