"""A program is reused exactly when it is the same program."""

import importlib
import os
import subprocess
import sys
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from samplers import Pool, RandomWalk, checkpointing, find_mode, metropolis, programs, sample, seals, steps, use_cache
from samplers.distributions import streams
from samplers.programs import Stopwatch, call, in_threads

LEVEL = 0.0
TABLE = np.zeros(2000)


class Settings:
    level = 0.0


def level_of(kernel, **options):
    """Where a kernel, which adds a level to noise of under a half, puts its draws."""
    run = sample(kernel, np.zeros(1), warmup=0, draws=4, chunk=2, **options)
    return round(run.draws.mean())


def around(level):
    return lambda key, state, data: (level() + streams.uniform(key) / 4, {})


def of_default(*, level=0.0):
    return level


@jax.jit
def jitted():
    return jnp.asarray(LEVEL)


def loop_body(carry, _):
    return carry + LEVEL, None


def test_a_program_follows_whatever_its_function_reads(monkeypatch):
    captured = 0.0

    def reads_everything(index):
        looped, _ = lax.scan(loop_body, 0.0, length=1)
        return jnp.array([LEVEL, captured, Settings.level, of_default(), jnp.asarray(TABLE)[index], jitted(), looped])

    def now():
        return call(reads_everything, 1000).tolist()

    assert now() == [0, 0, 0, 0, 0, 0, 0]
    captured = 2.0
    assert now() == [0, 2, 0, 0, 0, 0, 0]
    monkeypatch.setattr(Settings, "level", 3.0)
    monkeypatch.setitem(of_default.__kwdefaults__, "level", 4.0)
    assert now() == [0, 2, 3, 4, 0, 0, 0]
    monkeypatch.setitem(globals(), "TABLE", TABLE.copy())
    TABLE[1000] = 5.0
    assert now() == [0, 2, 3, 4, 5, 0, 0]
    TABLE[1000] = 6.0
    assert now() == [0, 2, 3, 4, 6, 0, 0]
    monkeypatch.setitem(globals(), "LEVEL", 1.0)
    assert now() == [1, 2, 3, 4, 6, 1, 1]


def test_a_run_follows_its_kernel_and_its_record_and_compiles_only_what_is_new():
    level = np.zeros(2)
    options = {"record": lambda state, data: state + jnp.asarray(level)[1]}
    kernel = around(lambda: jnp.asarray(level)[0])
    assert level_of(kernel, **options) == 0
    level[0] = 1
    assert level_of(kernel, **options) == 1
    level[1] = 2
    assert level_of(kernel, **options) == 3
    watch = Stopwatch()
    assert level_of(around(lambda: jnp.asarray(level)[0]), **options) == 3
    assert watch.programs == 0


@pytest.mark.long
def test_a_mode_follows_the_density():
    centre = np.zeros(1)

    def log_density(position, data):
        return -jnp.sum((position - centre) ** 2)

    assert find_mode(log_density, np.ones(1)).mode == pytest.approx([0], abs=0.01)
    centre += 3
    assert find_mode(log_density, np.ones(1)).mode == pytest.approx([3], abs=0.01)


class Plus(NamedTuple):
    amount: float

    def __call__(self, value):
        return value + self.amount


class Minus(NamedTuple):
    amount: float

    def __call__(self, value):
        return value - self.amount


def test_statics_that_are_equal_but_not_the_same_share_no_program():
    def apply(function, value):
        return function(value)

    assert [call(apply, 0.0, static=(kind(1.0),)) for kind in (Plus, Minus)] == [1, -1]
    assert [call(jnp.asarray, static=(one,)).dtype.kind for one in (1, 1.0, True)] == ["i", "f", "b"]


def test_programs_that_differ_only_in_their_arguments_names_or_callbacks_are_told_apart():
    assert [call(function, 1.0, 2.0) for function in (lambda a, b: a + 1, lambda a, b: b + 1)] == [2, 3]
    assert [type(call(kind, 1.0)) for kind in (Plus, Minus)] == [Plus, Minus]
    for function, expected in ((np.floor, 1), (np.ceil, 2)):
        assert call(lambda value, own=function: jax.pure_callback(own, value, value), np.float32(1.5)) == expected


def test_a_kernel_need_not_be_hashable():
    @dataclass
    class Kernel:
        level: np.ndarray

        def __call__(self, key, state, data):
            return self.level[0] + streams.uniform(key) / 4, {}

    assert level_of(Kernel(np.array([7.0]))) == 7


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A sealed package with a constant, a table, a memo and a loop's body."""
    source = """
from functools import cache
import numpy as np
from jax import lax
__sealed__ = True
STEP = 1.0
TABLE = np.zeros(1)
class Limits:
    extra = 0.0
@cache
def hundreds(): return 100 * STEP
def body(carry, _): return carry + STEP, None
def total(start): return lax.scan(body, start, length=1)[0] + TABLE[0] + Limits.extra + hundreds()
"""
    (tmp_path / "sealed_example.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("sealed_example")
    del sys.modules["sealed_example"]


def test_sealed_code_is_not_traced_again_until_it_is_patched(package, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(programs, "trace_afresh", None)
        assert call(package.total, 0.0) == 101
        package.STEP = 2.0
        assert call(package.total, 0.0) == 202
        package.TABLE[0] = 10
        assert call(package.total, 0.0) == 212
        package.Limits.extra = 1000.0
        assert call(package.total, 0.0) == 1212
        patch.setattr(programs, "traceable", None)
        assert call(package.total, 1.0) == 1213
    package.hundreds = lambda: 0.0
    assert seals.seal(package.total, ()) is None
    assert call(package.total, 0.0) == 1012


def test_the_engine_is_sealed_and_its_constants_are_in_the_seal(monkeypatch):
    def name():
        return seals.seal_or_raise((steps.chunk_of_chains, steps.chunk_of_runs, RandomWalk(streams.normal)), ()).name

    before = name()
    monkeypatch.setattr(metropolis, "UNUSED", 1, raising=False)
    assert name() == before
    monkeypatch.setattr(streams, "_GOLDEN", np.uint64(3))
    assert name() != before
    assert seals.seal(RandomWalk(lambda position, data: -position @ position), ()) is None


def test_a_failed_compilation_leaves_no_lock():
    with pytest.raises(AttributeError):
        call(steps.Kept.thinned, 1.0, 2)
    assert not programs._compiling


def test_a_pool_groups_runs_by_what_their_kernels_do():
    level = np.zeros(1)
    kernel = around(lambda: jnp.asarray(level)[0])

    def task(number):
        with pool.member():
            return level_of(around(lambda: number % 2))

    with Pool() as pool:
        assert list(in_threads(task, range(4), 4)) == [0, 1, 0, 1]
        with pool.member():
            assert level_of(kernel) == 0
            level[0] = 5
            assert level_of(kernel) == 5


def test_kernels_in_one_folder_of_checkpoints_each_resume_their_own_run(tmp_path):
    shown = []
    with checkpointing(tmp_path, seconds=0):
        assert [level_of(around(lambda own=level: own)) for level in (1, 2)] == [1, 2]
        assert level_of(around(lambda: 1), progress=lambda *steps: shown.append(steps)) == 1
    assert len(list(tmp_path.iterdir())) == 2
    assert not shown


def test_a_kernel_that_calls_back_is_not_checkpointed(tmp_path):
    def kernel(key, state, data):
        jax.debug.callback(lambda value: None, state)
        return streams.uniform(key) / 4, {}

    with checkpointing(tmp_path, seconds=0), pytest.warns(RuntimeWarning, match="not checkpointed"):
        level_of(kernel)
    assert not list(tmp_path.iterdir())


def test_a_single_name_is_no_list_of_packages(tmp_path):
    with pytest.raises(TypeError, match=r"packages=\['samplers'\]"):
        use_cache(tmp_path, "samplers")


@pytest.mark.long
def test_the_cache_on_disk_follows_a_users_package_and_a_patched_constant(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "__init__.py").write_text("import os\ndef level(x): return x + int(os.environ['LEVEL'])")
    code = (
        "import os, jax, numpy as np, samplers, mine; from samplers.programs import call\n"
        "from samplers.distributions import streams\n"
        "samplers.use_cache('cache', ['samplers', 'mine']); streams._GOLDEN += np.uint64(os.environ['LEVEL'])\n"
        "print(call(mine.level, 0), call(streams.uniform, jax.random.key(0)))"
    )

    def run(level):
        environment = os.environ | {"LEVEL": level, "PYTHONPATH": os.pathsep.join(sys.path)}
        return subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=tmp_path, text=True).split()

    first, second = run("1"), run("2")
    assert (first[0], second[0]) == ("1", "2")
    assert first[1] != second[1]
    assert len(list(tmp_path.glob("cache/*/traced-*"))) == 2
