"""Smallest ESS per second on the coal-mining counts: ours, NumPyro's DiscreteHMCGibbs and BayesBay.

ESS is the smallest over the number of jumps and the intensity in five years. Seconds are of sampling, on
every core, with compilation and warm-up apart. Each side is tried at several settings and given its best.
"""

import argparse
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.tables import Tables, show
from jaxreserve.arrays import Floats
from samplers import diagnose
from samplers.programs import cores

DATA = Path(__file__).parents[2] / "shared/data/classics/coal.csv"
YEARS = np.array([1861, 1889, 1911, 1939, 1956]) - 1851
JUMP_CHANCE, FIRST_SD, STEP_SD = 0.03, 1.5, 0.7
Result = tuple[Floats, float, float]  # draws (chains, draws, 6), sampling seconds, other seconds


def _record(state: Any, data: Any) -> Any:
    import jax.numpy as jnp

    return jnp.append(jnp.exp(state.function.log_at(YEARS)), state.function.n_jumps)


def ours(events: Floats, chains: int, moves: int) -> Result:
    from samplers import reversible_jump as rj
    from samplers import sample, stack

    prior = rj.RandomWalk(rj.Normal(0.0, FIRST_SD**-2), rj.Variance(STEP_SD**2))
    start = stack([rj.Intensity(rj.step_function(len(events), 15, 0.0), prior)] * chains)
    data = rj.Counts(events, np.ones(len(events)), rj.independent_jumps(JUMP_CHANCE, len(events), 15))
    kernel = rj.ReversibleJump(moves, block=False)
    warm = sample(kernel, start, data, warmup=0, draws=100, chunk=100, record=_record)
    run = sample(
        kernel, warm.state, data, seed=1, warmup=0, draws=8_000_000 // (chains * moves), chunk=100, record=_record
    )
    return run.draws, run.run_seconds, warm.compile_seconds + warm.run_seconds


def _numpyro_chain(events: Floats, seed: int, modified: bool, chains: int, draws: int) -> Result:
    import jax
    from numpyro.infer import NUTS, DiscreteHMCGibbs

    from benchmarks.reference.numpyro_models import changepoints

    jax.config.update("jax_enable_x64", True)
    start, arguments = time.perf_counter(), (events, JUMP_CHANCE, FIRST_SD, STEP_SD)
    kernel = DiscreteHMCGibbs(NUTS(changepoints), modified=modified)
    states = [kernel.init(key, 500, None, arguments, {}) for key in jax.random.split(jax.random.key(seed), chains)]

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, arguments, {})
        levels = state.z["first"] + jax.numpy.cumsum(state.z["jump"] * state.z["step"])[YEARS - 1]
        return state, jax.numpy.append(jax.numpy.exp(levels), state.z["jump"].sum())

    # One compiled loop for warm-up and sampling, so that the timed part holds no compilation.
    def loop(state: Any) -> Any:
        return jax.lax.scan(step, state, length=500)

    program = jax.jit(loop if chains == 1 else jax.vmap(loop))
    state = states[0] if chains == 1 else jax.tree.map(lambda *x: jax.numpy.stack(x), *states)
    for _ in range(2):
        state, _ = jax.block_until_ready(program(state))
    ready, kept = time.perf_counter(), []
    for _ in range(draws // 500):
        state, values = jax.block_until_ready(program(state))
        kept.append(np.reshape(values, (chains, 500, -1)))
    return np.concatenate(kept, axis=1), time.perf_counter() - ready, ready - start


def _bayesbay_chain(events: Floats, seed: int, site_step: float, level_step: float, steps: int) -> Result:
    import random

    import bayesbay as bb

    random.seed(seed)
    np.random.seed(seed)
    years, start = np.arange(len(events)) + 0.5, time.perf_counter()
    level = bb.prior.GaussianPrior("level", mean=0.0, std=FIRST_SD, perturb_std=level_step)
    cells = bb.discretization.Voronoi1D(
        "time",
        vmin=0,
        vmax=len(events),
        perturb_std=site_step,
        n_dimensions_min=1,
        n_dimensions_max=8,
        parameters=[level],
    )

    def log_levels(sites: Floats, levels: Floats) -> Floats:
        return levels[np.searchsorted((sites[1:] + sites[:-1]) / 2, years)]

    def log_likelihood(state: Any) -> float:
        values = log_levels(state["time"]["discretization"], state["time"]["level"])
        return float(events @ values - np.exp(values).sum())

    likelihood = bb.likelihood.LogLikelihood(log_like_func=log_likelihood)
    inversion = bb.BayesianInversion(bb.parameterization.Parameterization(cells), likelihood, n_chains=1)
    inversion.run(n_iterations=steps, burnin_iterations=steps // 10, save_every=50, verbose=False)
    seconds, results = time.perf_counter() - start, inversion.get_results()
    pairs = zip(results["time.discretization"], results["time.level"], strict=True)
    draws = [[*np.exp(log_levels(sites, levels)[YEARS]), len(sites) - 1] for sites, levels in pairs]
    return np.array([draws]), 0.9 * seconds, 0.1 * seconds


def on_every_core(chain: Callable[..., Result], events: Floats, *settings: Any) -> Result:
    # Unlike multiprocessing's own pool, this one raises an error if a worker dies.
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        running = [pool.submit(chain, events, seed, *settings) for seed in range(cores())]
        draws, seconds, other = zip(*(own.result() for own in running), strict=True)
    return np.concatenate(draws), max(seconds), max(other)


def tables(quick: bool, data: Path = DATA) -> Tables:
    events = np.bincount((np.loadtxt(data, skiprows=1) - 1851).astype(int), minlength=112).astype(float)
    trials: list[tuple[str, str, Callable[[], Result]]] = []
    for chains, moves in ((32, 16), (128, 16), (512, 16)):
        trials.append(("samplers", f"{chains} chains, {moves} moves", lambda c=chains, m=moves: ours(events, c, m)))
    for modified, chains, draws in ((False, 1, 4000), (True, 1, 4000), (True, 4, 1000)):
        label = f"modified={modified}, {chains} chains a core"
        trials.append(("NumPyro", label, lambda s=(modified, chains, draws): on_every_core(_numpyro_chain, events, *s)))
    for steps in ((3.0, 0.2), (10.0, 0.3), (25.0, 0.4)):
        label = "site step {}, level step {}".format(*steps)
        trials.append(("BayesBay", label, lambda s=steps: on_every_core(_bayesbay_chain, events, *s, 150_000)))

    rows = []
    for sampler, setting, trial in trials[1::3] if quick else trials:
        draws, seconds, other = trial()
        ess = diagnose(draws).min_ess
        row = {"sampler": sampler, "setting": setting, "ESS": ess, "seconds": seconds, "compile and warm-up": other}
        rows.append(row | {"ESS/s": ess / seconds, "jumps": draws[..., -1].mean(), "1889": draws[..., 1].mean()})
    table = pd.DataFrame(rows)
    best = table.loc[table.groupby("sampler", sort=False)["ESS/s"].idxmax()]
    return {"": best.assign(**{"ours over it": best["ESS/s"].iloc[0] / best["ESS/s"]})}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    show(tables(False, parser.parse_args().data))


if __name__ == "__main__":
    main()
