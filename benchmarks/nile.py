"""Smallest ESS per second on a normal change-point problem, the Nile's yearly flow: ours and BayesBay's.

Both sample one posterior. BayesBay's sites serve as the changes, each rounded to a year's edge, and we are given the
prior on edges that this implies. Its means are shown beside ours and the exact ones. BayesBay is also run on its usual
Voronoi cells, whose prior differs, in case those suit it better. It is handed a likelihood on running sums.

ESS is the smallest over the number of changes and the mean flow in five years. Seconds are of sampling, on every core,
with compilation and warm-up apart. Each side is tried at several settings and given its best.
"""

import random
import time
from bisect import bisect_right
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import factorial, stirling2
from statsmodels.datasets import nile

from benchmarks.coal import Result, on_every_core
from benchmarks.reference.exact import normal_steps
from benchmarks.tables import Tables, show
from jaxreserve.arrays import Floats
from samplers import diagnose, sample
from samplers import reversible_jump as rj

FIRST_YEAR = 1871
YEARS = np.array([1880, 1898, 1915, 1940, 1965]) - FIRST_YEAR
NOISE_SD = 125.0  # about the residuals' of a single change
LEVEL_MEAN = 900.0
LEVEL_SD = 200.0
MOST_SITES = 8  # their number is uniform from 1 to this
OUR_MOVES = 40_000_000  # over all chains, which takes a few seconds
PEER_STEPS = 400_000  # of each chain
PEER_THINNING = 25  # far below its autocorrelation time


class PeerSetting(NamedTuple):
    """How BayesBay is run."""

    voronoi: bool  # whether changes lie midway between sites, and not at them
    birth_from: str
    site_step: float
    level_step: float


PEER_SETTINGS = [
    PeerSetting(False, "prior", 2.0, 60.0),
    PeerSetting(False, "prior", 1.0, 40.0),
    PeerSetting(False, "neighbour", 2.0, 60.0),
    PeerSetting(False, "prior", 4.0, 100.0),
    PeerSetting(False, "neighbour", 8.0, 80.0),
    PeerSetting(True, "neighbour", 4.0, 60.0),
    PeerSetting(True, "prior", 8.0, 100.0),
]


def rounded_sites(cells: int) -> rj.Positions:
    """The prior on edges when uniform sites are rounded to them, and those that meet count once."""
    sites = np.arange(1, MOST_SITES + 1)
    jumps = np.arange(MOST_SITES + 1)[:, None]
    ways_to_cover = stirling2(sites, jumps) * factorial(jumps)
    with np.errstate(divide="ignore"):
        return rj.Positions(np.log(ways_to_cover @ (cells - 1.0) ** -sites))


def _record(state: rj.Curve, data: rj.Series) -> jax.Array:
    return jnp.append(state.function.log_at(YEARS), state.function.n_jumps)


def ours(flow: Floats, chains: int, moves: int, total_moves: int = OUR_MOVES) -> Result:
    """Sample with ``ChangePoints``."""
    series = rj.Series(rj.NormalLikelihood(flow, variance=NOISE_SD**2), rounded_sites(len(flow)))
    started = time.perf_counter()
    start = rj.starting_curves(series, chains, levels=rj.IndependentNormal(LEVEL_MEAN, LEVEL_SD**-2))
    run = partial(sample, rj.ChangePoints(moves, block=False), data=series, warmup=0, chunk=100, record=_record)
    warm = run(start, draws=100)
    ready = time.perf_counter()
    kept = run(warm.state, seed=1, draws=total_moves // (chains * moves))
    return kept.draws, kept.run_seconds, ready - started


def _bayesbay_chain(flow: Floats, seed: int, setting: PeerSetting, steps: int) -> Result:
    import bayesbay as bb  # only this side's processes need it

    random.seed(seed)
    np.random.seed(seed)
    started = time.perf_counter()
    cells = len(flow)
    running = np.append(0, np.cumsum(flow)).tolist()
    level = partial(bb.prior.GaussianPrior, "level", mean=LEVEL_MEAN, std=LEVEL_SD, perturb_std=setting.level_step)
    sites = bb.discretization.Voronoi1D(
        "sites",
        vmin=1,
        vmax=cells,
        perturb_std=setting.site_step,
        n_dimensions_min=1 + setting.voronoi,
        n_dimensions_max=MOST_SITES + setting.voronoi,
        parameters=[level()],
        birth_from=setting.birth_from,
    )
    first = bb.parameterization.ParameterSpace("first", n_dimensions=1, parameters=[level()])

    def segments(places: Floats, levels: Floats, first_level: Floats | None) -> tuple[list[int], list[float]]:
        if first_level is None:
            return [0, *(int((a + b) / 2) for a, b in pairwise(places.tolist())), cells], levels.tolist()
        return [0, *map(int, places.tolist()), cells], first_level.tolist() + levels.tolist()

    def log_likelihood(state: bb.State) -> float:
        if not state.saved_in_cache("log_likelihood"):
            first_level = None if setting.voronoi else state["first"]["level"]
            edges, levels = segments(state["sites"]["discretization"], state["sites"]["level"], first_level)
            spans = zip(levels, pairwise(edges), strict=True)
            total = sum(
                mean * (running[end] - running[start] - (end - start) * mean / 2) for mean, (start, end) in spans
            )
            state.save_to_cache("log_likelihood", total / NOISE_SD**2)
        return state.load_from_cache("log_likelihood")

    parameterization = bb.parameterization.Parameterization([sites] if setting.voronoi else [sites, first])
    likelihood = bb.likelihood.LogLikelihood(log_like_func=log_likelihood)
    inversion = bb.BayesianInversion(parameterization, likelihood, n_chains=1)
    if not setting.voronoi:  # by default the first level alone would take a third of all steps
        inversion.set_perturbation_funcs(inversion.perturbation_funcs, [6, 1])
    inversion.run(n_iterations=steps, burnin_iterations=steps // 10, save_every=PEER_THINNING, verbose=False)
    seconds = time.perf_counter() - started

    results = inversion.get_results()
    places = results["sites.discretization"]
    draws = []
    for state in zip(places, results["sites.level"], results.get("first.level", [None] * len(places)), strict=True):
        edges, levels = segments(*state)
        draws.append([*(levels[bisect_right(edges, year) - 1] for year in YEARS), len(set(edges)) - 2])
    return np.array([draws]), 0.9 * seconds, 0.1 * seconds


def _row(sampler: str, setting: str, result: Result, exact: Floats | None) -> dict[str, object]:
    """One trial's speed and, if its posterior is the common one, how far its means lie from the exact ones."""
    draws, seconds, other_seconds = result
    ess = diagnose(draws).ess
    means = draws.mean(axis=(0, 1))
    errors = np.nan if exact is None else np.abs(means - exact) / (draws.std(axis=(0, 1)) / np.sqrt(ess))
    return {
        "sampler": sampler,
        "setting": setting,
        "ESS": ess.min(),
        "seconds": seconds,
        "compile and warm-up": other_seconds,
        "ESS/s": ess.min() / seconds,
        "changes": means[-1],
        "1898": means[1],
        "most standard errors from exact": np.max(errors),
    }


def tables(quick: bool) -> Tables:
    """Run every trial, and keep each sampler's best."""
    flow = nile.load_pandas().data.volume.to_numpy()
    posterior = normal_steps(flow, NOISE_SD**2, rounded_sites(len(flow)).log_count, LEVEL_MEAN, LEVEL_SD**2)
    exact = np.append(posterior.values[YEARS], posterior.change_chance.sum())
    shorter = 10 if quick else 1

    trials: list[tuple[str, str, Callable[[], Result], Floats | None]] = []
    for chains, moves in ((512, 32), (512, 64), (1024, 32)):
        trial = partial(ours, flow, chains, moves, OUR_MOVES // shorter)
        trials.append(("samplers", f"{chains} chains, {moves} moves", trial, exact))
    for setting in PEER_SETTINGS:
        label = f"births from {setting.birth_from}, site step {setting.site_step:g}, level step {setting.level_step:g}"
        trial = partial(on_every_core, _bayesbay_chain, flow, setting, PEER_STEPS // shorter)
        trials.append(
            ("BayesBay, Voronoi prior", label, trial, None) if setting.voronoi else ("BayesBay", label, trial, exact)
        )

    chosen = [trials[0], trials[3]] if quick else trials
    table = pd.DataFrame([_row(sampler, label, trial(), means) for sampler, label, trial, means in chosen])
    best = table.loc[table.groupby("sampler", sort=False)["ESS/s"].idxmax()]
    best = best.assign(**{"ours over it": best["ESS/s"].iloc[0] / best["ESS/s"]})
    return {"": pd.concat([best, pd.DataFrame([{"sampler": "exact", "changes": exact[-1], "1898": exact[1]}])])}


if __name__ == "__main__":
    show(tables(False))
