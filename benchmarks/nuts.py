"""Smallest ESS per second of NUTS, ours and NumPyro's, on eight schools and a logistic regression of 50 columns.

Both sides start without a mode, warm up for 500 steps and use every core. Compilation is timed apart. Each side is
tried with diagonal and dense mass and with several numbers of chains, and is given its best. With one chain to a core
NumPyro runs as its method "parallel" does, and with more as "vectorized" does on each core. Its best setting is then
tried in 32 bits too.
"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree
from numpyro.infer import NUTS as TheirNUTS

from benchmarks.reference import nuts_models
from benchmarks.tables import Tables, show
from samplers import NUTS, Constrained, Positive, Real, Walker, diagnose, sample, walkers
from samplers.arrays import Floats
from samplers.programs import cores

WARMUP = 500  # steps
CHAINS_PER_CORE = (1, 8)  # each must leave whole rounds of NumPyro's loop, which is as long as warm-up
ROWS = 1000
COLUMNS = 50
CORRELATION = 0.5  # of neighbouring columns
SCHOOL_EFFECTS = np.array([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
SCHOOL_ERRORS = np.array([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])


def schools_density(data: tuple[Array, Array], mean: Array, spread: Array, scores: Array) -> Array:
    """The log posterior of eight schools."""
    effects, errors = data
    log_prior = -((mean / 5) ** 2) / 2 - jnp.log1p((spread / 5) ** 2) - jnp.sum(scores**2) / 2
    return log_prior - jnp.sum(((effects - mean - spread * scores) / errors) ** 2) / 2


def logistic_density(data: tuple[Array, Array], slopes: Array) -> Array:
    """The log posterior of the regression, as a newcomer would write it."""
    x, y = data
    logits = x @ slopes
    return jnp.sum(y * logits - jnp.logaddexp(0.0, logits)) - jnp.sum(slopes**2) / 2


def logistic_data() -> tuple[Floats, Floats]:
    """An intercept and correlated columns, and outcomes drawn from the model."""
    rng = np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(np.arange(COLUMNS), np.arange(COLUMNS)))
    x = rng.standard_normal((ROWS, COLUMNS)) @ np.linalg.cholesky(CORRELATION**lags).T
    x[:, 0] = 1.0
    logits = x @ rng.normal(0.0, 0.3, COLUMNS)
    return x, (rng.logistic(size=ROWS) < logits).astype(float)


class Problem(NamedTuple):
    """A posterior as each side writes it, and the draws to make on each core."""

    density: Constrained
    model: Callable[..., None]
    data: tuple[Floats, Floats]
    draws: int


PROBLEMS = {
    "eight schools": Problem(
        Constrained(schools_density, mean=Real(), spread=Positive(), scores=Real((8,))),
        nuts_models.eight_schools,
        (SCHOOL_EFFECTS, SCHOOL_ERRORS),
        draws=16_000,
    ),
    "logistic": Problem(
        Constrained(logistic_density, slopes=Real((COLUMNS,))), nuts_models.logistic, logistic_data(), draws=4000
    ),
}


class Setting(NamedTuple):
    """One way to run a sampler."""

    problem: str
    dense: bool
    chains_per_core: int
    draws: int  # of each chain
    bits: int = 64


class Trial(NamedTuple):
    """What a run gave, and what it cost in seconds."""

    draws: Floats  # (chains, draws, parameters)
    divergences: float  # per draw
    compiling: float
    warming: float
    sampling: float


def _side_by_side(draws: dict[str, Floats]) -> Floats:
    """Named draws as one array, in the order of the names."""
    columns = [np.reshape(draws[name], (*draws[name].shape[:2], -1)) for name in sorted(draws)]
    return np.concatenate(columns, axis=2).astype(float)


def _parameters(walker: Walker, data: PyTree) -> PyTree:
    return walker.parameters()


def ours(setting: Setting) -> Trial:
    """Run our sampler. Warm-up is a run of its own, so that it can be timed apart."""
    print(f"samplers: {setting}", file=sys.stderr, flush=True)
    problem = PROBLEMS[setting.problem]
    kernel = NUTS(problem.density, dense=setting.dense)
    start = walkers(problem.density, setting.chains_per_core * cores())
    options: dict[str, PyTree] = {"chunk": 100, "record": _parameters, "warn": False}
    warm = sample(kernel, start, problem.data, warmup=WARMUP, draws=100, **options)
    run = sample(kernel, warm.state, problem.data, seed=1, warmup=0, draws=setting.draws, **options)
    warming = warm.run_seconds - run.run_seconds * warm.steps / run.steps
    return Trial(_side_by_side(run.draws), run.info.divergences.mean(), warm.compile_seconds, warming, run.run_seconds)


def _one_device_per_core() -> None:
    jax.config.update("jax_num_cpu_devices", cores())


def theirs(setting: Setting) -> Trial:
    """Run NumPyro's kernel in a compiled loop, so that the timed parts hold no tracing."""
    print(f"NumPyro: {setting}", file=sys.stderr, flush=True)
    jax.config.update("jax_enable_x64", setting.bits == 64)
    problem = PROBLEMS[setting.problem]
    kernel = TheirNUTS(problem.model, dense_mass=setting.dense)
    data = jax.tree.map(jnp.asarray, problem.data)
    lanes = (cores(),) if setting.chains_per_core == 1 else (cores(), setting.chains_per_core)
    chains = int(np.prod(lanes))

    def step(state: PyTree, _: None) -> tuple[PyTree, PyTree]:
        state = kernel.sample(state, data, {})
        return state, (kernel.postprocess_fn(data, {})(state.z), state.diverging)

    def on_all_cores(function: Callable[[PyTree], PyTree]) -> PyTree:
        return jax.pmap(function if len(lanes) == 1 else jax.vmap(function))

    begun = time.perf_counter()
    first_state = on_all_cores(lambda key: kernel.init(key, WARMUP, None, data, {}))
    state = first_state(jax.random.split(jax.random.key(0), lanes))
    program = on_all_cores(partial(jax.lax.scan, step, length=WARMUP)).lower(state).compile()
    compiled = time.perf_counter()
    state, _ = jax.block_until_ready(program(state))
    warmed = time.perf_counter()
    parts = []
    for _ in range(setting.draws // WARMUP):
        state, part = program(state)
        parts.append(part)
    jax.block_until_ready(parts)
    sampling = time.perf_counter() - warmed

    def joined(*arrays: Array) -> Floats:
        whole = np.concatenate(arrays, axis=len(lanes))
        return whole.reshape(chains, *whole.shape[len(lanes) :])

    draws, diverging = jax.tree.map(joined, *parts)
    return Trial(_side_by_side(draws), diverging.mean(), compiled - begun, warmed - compiled, sampling)


def _row(sampler: str, setting: Setting, trial: Trial) -> dict[str, object]:
    """The figures of one trial."""
    ess = diagnose(trial.draws).min_ess
    mass = "dense" if setting.dense else "diagonal"
    return {
        "problem": setting.problem,
        "sampler": sampler,
        "setting": f"{mass}, {setting.chains_per_core} a core, {setting.bits} bits",
        "ESS": ess,
        "divergent": f"{trial.divergences:.2%}",
        "compile, s": trial.compiling,
        "warm-up, s": trial.warming,
        "sampling, s": trial.sampling,
        "ESS/s": ess / trial.sampling,
        "with warm-up": ess / (trial.warming + trial.sampling),
    }


def _agreement(problem: str, our_draws: Floats, their_draws: Floats) -> dict[str, object]:
    """How far apart the two posteriors are, over all parameters."""
    variances = [draws.var(axis=(0, 1)) / diagnose(draws).ess for draws in (our_draws, their_draws)]
    gaps = (our_draws.mean(axis=(0, 1)) - their_draws.mean(axis=(0, 1))) / np.sqrt(sum(variances))
    ratios = our_draws.std(axis=(0, 1)) / their_draws.std(axis=(0, 1))
    return {
        "problem": problem,
        "largest gap of means, in standard errors": np.abs(gaps).max(),
        "least ratio of spreads": ratios.min(),
        "greatest": ratios.max(),
    }


def _settings(problem: str, quick: bool) -> list[Setting]:
    """The settings that each side tries."""
    if quick:
        return [Setting(problem, dense=False, chains_per_core=1, draws=1000)]
    draws = PROBLEMS[problem].draws
    return [Setting(problem, dense, count, draws // count) for dense, count in product((False, True), CHAINS_PER_CORE)]


def _hangs_numpyro(setting: Setting) -> bool:
    """With a large dense mass and several chains on each of two CPU devices, its run never returns."""
    return setting.problem == "logistic" and setting.dense and setting.chains_per_core > 1


def tables(quick: bool) -> Tables:
    """Give each side's best speeds, and the agreement of their posteriors."""
    rows = []
    agreements = []
    # NumPyro needs a device for each core, which only a new process can have.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _one_device_per_core) as peer:
        for problem in PROBLEMS:
            settings = _settings(problem, quick)
            our_trials = {setting: ours(setting) for setting in settings}
            their_settings = [setting for setting in settings if not _hangs_numpyro(setting)]
            their_trials = dict(zip(their_settings, peer.map(theirs, their_settings), strict=True))
            speeds = {
                setting: diagnose(trial.draws).min_ess / trial.sampling for setting, trial in their_trials.items()
            }
            their_best = max(speeds, key=speeds.__getitem__)
            narrow = their_best._replace(bits=32)
            their_trials[narrow] = peer.submit(theirs, narrow).result()
            rows += [_row("samplers", setting, trial) for setting, trial in our_trials.items()]
            rows += [_row("NumPyro", setting, trial) for setting, trial in their_trials.items()]
            agreements.append(_agreement(problem, our_trials[their_best].draws, their_trials[their_best].draws))

    table = pd.DataFrame(rows)
    by_side = table.groupby(["problem", "sampler"], sort=False)
    best = table.loc[by_side["ESS/s"].idxmax()].drop(columns="with warm-up")
    best["best with warm-up"] = by_side["with warm-up"].max().to_numpy()
    best["ours over it"] = best.groupby("problem")["ESS/s"].transform("first") / best["ESS/s"]
    return {"": best, "Every setting": table, "Agreement": pd.DataFrame(agreements)}


if __name__ == "__main__":
    show(tables(quick=False))
