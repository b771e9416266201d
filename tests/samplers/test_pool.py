"""Runs that share a program, and runs that are killed, give the draws that they would have given alone."""

import os
import signal
import subprocess
import sys
from contextlib import nullcontext

import jax
import numpy as np
import pytest

from samplers import Langevin, Pool, checkpointing, pool, sample, walkers
from samplers.programs import Stopwatch, in_threads

pytestmark = pytest.mark.filterwarnings("ignore::samplers.ConvergenceWarning")  # the runs are short on purpose

ENVIRONMENT = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(sys.path)}


def log_density(position, data):
    return -((((position - data[0]) / data[1]) ** 2).sum()) / 2


def position(walker, data):
    return walker.position


KERNEL = Langevin(log_density)


def one_run(number, **options):
    """The wider its target, the longer it must run on."""
    options = {"warmup": 50, "draws": 100, "max_steps": 1500, "monitor": np.asarray, "record": position} | options
    return sample(KERNEL, walkers(np.zeros(2), 4), np.array([number, 1.0 + number]), seed=number, **options)


def pooled(numbers, **options):
    def task(number):
        with shared.member():
            return one_run(number)

    with Pool(**options) as shared:
        return list(in_threads(task, numbers, len(numbers)))


@pytest.fixture(scope="module")
def alone():
    return [one_run(number) for number in range(7)]


@pytest.fixture
def widths(monkeypatch):
    seen, compiled = [], pool.compiled
    monkeypatch.setattr(pool, "compiled", lambda *a, **k: seen.append(len(a[2])) or compiled(*a, **k))
    return seen


def test_runs_share_one_program_and_owe_nothing_to_their_place(alone, widths):
    watch, found = Stopwatch(), pooled(range(7))
    assert watch.programs == 1
    assert set(widths) == {pool.CPU_LANES}
    assert len({run.steps for run in alone}) > 1  # so that some give up their lanes before others
    for own, other, single in zip(found, pooled(range(6, -1, -1))[::-1], alone, strict=True):
        assert own.steps == single.steps
        assert np.array_equal(own.draws, other.draws)
        assert own.draws == pytest.approx(single.draws, abs=1e-8)
        assert own.info.chance == pytest.approx(single.info.chance)


def test_a_program_that_needs_too_much_memory_is_narrowed(alone, widths, monkeypatch):
    monkeypatch.setattr(pool, "WORKSPACE", 1e-6)  # so that the first guess is too wide
    found = pooled(range(7), memory=1000)
    assert (widths[0], widths[-1]) == (pool.CPU_LANES, 1)
    assert found[3].draws == pytest.approx(alone[3].draws, abs=1e-8)


def test_a_kernel_that_fails_takes_no_other_run_with_it(alone):
    def broken(key, state, data):
        raise KeyError("no such block")

    def task(number):
        with shared.member(), pytest.raises(KeyError) if number else nullcontext():
            return sample(broken, np.zeros(2)) if number else one_run(0)

    with Pool() as shared:
        sound, _ = in_threads(task, range(2), 2)
    assert sound.draws == pytest.approx(alone[0].draws, abs=1e-8)


def test_a_pool_over_four_devices_gives_the_same_draws(alone, tmp_path):
    code = (
        "import sys, runpy, jax, numpy as np; t = runpy.run_path(sys.argv[1]); pool = t['pool']; old = pool.compiled;"
        "seen = []; pool.compiled = lambda *a, **k: seen.append(len(a[2].sharding.device_set)) or old(*a, **k);"
        "np.savez(sys.argv[2], *(run.draws for run in t['pooled'](range(7)))); assert set(seen) == {4}"
    )
    command = [sys.executable, "-c", code, __file__, tmp_path / "x.npz"]
    subprocess.run(command, env=ENVIRONMENT | {"JAX_NUM_CPU_DEVICES": "4"}, check=True)
    for found, single in zip(np.load(tmp_path / "x.npz").values(), alone, strict=True):
        assert found == pytest.approx(single.draws, abs=1e-8)


def with_an_empty_array(key, state, data):
    return (state[0] + 1, 2 * state[1]), 0.0


def test_a_state_with_an_empty_array_runs_on_several_devices():
    code = (
        "import sys, runpy, numpy as np; t = runpy.run_path(sys.argv[1])\n"
        "run = lambda: t['sample'](t['with_an_empty_array'], (np.zeros(4), np.zeros((4, 0))), warmup=0, draws=150)\n"
        "assert (run().state[0] == 150).all()\n"
        "with t['Pool']() as pool, pool.member(): assert (run().state[0] == 150).all()"
    )
    subprocess.run([sys.executable, "-c", code, __file__], env=ENVIRONMENT | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)


@pytest.mark.parametrize("killed_after", [50, 400], ids=["in warm-up", "running on"])
def test_a_killed_chain_goes_on_from_its_checkpoint_with_the_same_draws(tmp_path, killed_after):
    code = (
        "import sys, runpy, time, samplers; t = runpy.run_path(sys.argv[1])\n"
        "def halt(done, total):\n"
        f"    if done > {killed_after}: print('halted', flush=True); time.sleep(600)\n"
        "with samplers.checkpointing(sys.argv[2], seconds=0): t['one_run'](6, warmup=200, chunk=25, progress=halt)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code, __file__, tmp_path], env=ENVIRONMENT, stdout=subprocess.PIPE
    ) as own:
        assert own.stdout.readline().strip() == b"halted"
        own.kill()
    assert own.returncode == -signal.SIGKILL
    seen, whole = [], one_run(6, warmup=200, chunk=25)
    with checkpointing(tmp_path):
        resumed = one_run(6, warmup=200, chunk=25, progress=lambda done, total: seen.append(done))
    assert seen[0] > killed_after
    assert np.array_equal(resumed.draws, whole.draws)
    assert jax.tree.all(jax.tree.map(np.array_equal, resumed.state, whole.state))


def test_a_damaged_checkpoint_or_that_of_other_data_is_passed_over(alone, tmp_path):
    with checkpointing(tmp_path, seconds=0):
        one_run(1)
        (path,) = tmp_path.iterdir()
        assert np.array_equal(one_run(2).draws, alone[2].draws)
        path.write_bytes(path.read_bytes()[:500])
        assert np.array_equal(one_run(1).draws, alone[1].draws)


CACHED = """
import sys, numpy as np, samplers
from samplers import cache, reversible_jump as rj
samplers.use_cache(sys.argv[1])
traced, make = [], cache._make_trace
cache._make_trace = lambda *args: traced.append(1) or make(*args)
levels = rj.RandomWalk(rj.Normal(0.0, 1.0), rj.Variance(0.5, 4, 0.5))
start = samplers.stack([rj.Intensity(rj.step_function(6, 3, 0.0), levels)] * 2)
data = rj.Counts(np.arange(6.0), np.ones(6), rj.learned_jumps(6, 3))
run = samplers.sample(rj.ReversibleJump(int(sys.argv[2]), False), start, data, warmup=0, draws=50, warn=False)
print(bool(traced), run.draws.function.log_level.sum(), type(run.info).__name__)
"""


@pytest.mark.slow
def test_a_second_process_takes_the_same_program_from_the_cache_and_no_other(tmp_path):
    def run(moves):
        command = [sys.executable, "-c", CACHED, tmp_path / "cache", str(moves)]
        done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, check=True)
        assert done.stderr == ""
        return done.stdout.split()

    first, second, other = run(2), run(2), run(3)
    assert (first[0], second[0], other[0]) == ("True", "False", "True")
    assert first[1:] == second[1:] != other[1:]
    assert (tmp_path / "cache").stat().st_mode & 0o777 == 0o700
