"""Smallest effective sample size per second on the multilevel model's amounts, beside NumPyro's NUTS.

The book has 8,000 accidents, four coverages and no missing covariates. Both sides start from the mode, use the same
table of t quantiles, and run a chain on each of two cores. NUTS gets the posterior's own covariance as its mass
matrix, dense or diagonal, so that its warm-up has only its step size to find.
"""

import argparse
import time
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from numpyro.infer import hmc, util
from numpyro.infer.initialization import init_to_value

import jaxreserve as jr
from benchmarks.reference import multilevel as reference
from benchmarks.tables import Tables
from jaxreserve.model_parts.regression.design import columns
from jaxreserve.models.multilevel.posterior import prepare
from jaxreserve.models.multilevel.problem import pose
from jaxreserve.seeds import Seeds
from jaxreserve.synthetic.scenarios import synthetic_book
from samplers import diagnose, gibbs, sample
from samplers.programs import Stopwatch, in_threads

CHAINS = 2


def posed(claims: int, censored: bool) -> Any:
    made = synthetic_book("accident-benefits", claims, 0)
    rows = made.transactions(with_future=True)
    if censored:  # the same open files, each with a part of every amount paid
        unfinished = rows["close_date"] > made.valuation_date
        rows = rows.assign(
            amount=rows["amount"].mask(unfinished, rows["amount"] / 2), close_date=rows["close_date"].mask(unfinished)
        )
    names = ["gravity", "reform", "injuries", "marital_status", "counsel"]
    model = jr.Multilevel(
        treatment="censored",
        covariates=names,
        interactions=[
            "reform:gravity",
            "reform:injuries",
            "counsel:injuries",
            "reform:marital_status",
            "reform:counsel",
        ],
        degrees_of_freedom=10,
    )
    return pose(jr.read(rows, covariates=names), model.settings, [])


def named(family: Any, position: Any) -> dict[str, Any]:
    own = family.parameters(position)
    return {"beta": own.coefficients, "sigma": own.sd, "xi": own.skew, "within": own.within, "gamma": own.between}


def flat(draws: dict[str, Any]) -> np.ndarray:
    parts = [np.asarray(draws[name]) for name in ("beta", "sigma", "xi", "gamma")]
    parts.append(np.asarray(draws["within"])[..., *np.tril_indices(draws["within"].shape[-1], -1)])
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=-1)


def ours(problem: Any, draws: int) -> tuple[dict[str, Any], Any, Any]:
    watch = Stopwatch()
    sweep, state, data, modes = prepare(problem, CHAINS, Seeds(0))
    steps = gibbs(**{name: step for name, step in sweep.steps(state, data).items() if name != "kinds"})

    def kernel(key: Any, state: Any, data: Any) -> Any:
        state, info = steps(key, state, data)
        return state._replace(x=None, turn=state.turn + sweep.rounds), info

    def record(state: Any, data: Any) -> Any:
        return named(data.structure.family, state.amounts.position)

    warm = sample(kernel, state, data, warmup=50, draws=50, record=record)
    before = {"compile": watch.compiling, "warm-up": watch.running}
    run = sample(kernel, warm.state, data, seed=1, warmup=0, draws=draws, record=record)
    row = {"sampler": "samplers", "ESS": diagnose(flat(run.draws)).min_ess, "seconds": run.run_seconds} | before
    return row, flat(run.draws), modes.amounts.mode


def nuts(problem: Any, mode: Any, draws: int, warmup: int) -> list[tuple[dict[str, Any], Any]]:
    arguments = (columns(problem.design.slots, problem.values).T.astype(float), *reference.amount_arguments(problem))
    at = named(problem.structure.family, mode)
    values = at | {
        "precision": at["sigma"] ** -2,
        "root": np.linalg.cholesky(at["within"]),
        "a": np.ones(len(at["xi"])),
    }
    values["more"] = np.full(len(arguments[3]), 0.7)
    start, potential, constrain, _ = util.initialize_model(
        jax.random.key(0), partial(reference.amounts, *arguments), init_strategy=init_to_value(values=values)
    )
    names = tuple(sorted(set(start.z) - {"more"}))
    vector, unravel = ravel_pytree({name: start.z[name] for name in names})
    slope = jax.jit(jax.grad(lambda own: potential(start.z | unravel(own))))
    hessian = np.array([slope(vector + 1e-5 * axis) - slope(vector) for axis in np.eye(len(vector))]) / 1e-5
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    covariance, results = vectors / np.abs(values) @ vectors.T, []
    for dense in (True, False):
        mass = {names: covariance if dense else np.diag(covariance)} | (
            {("more",): np.ones(len(arguments[3]))} if len(arguments[3]) else {}
        )
        initialise, step = hmc.hmc(potential, algo="NUTS")
        began = time.perf_counter()
        options = {
            "inverse_mass_matrix": mass,
            "dense_mass": [names] * dense,
            "adapt_mass_matrix": False,
            "step_size": 0.2,
        }
        states = [initialise(start, warmup, rng_key=jax.random.key(n), **options) for n in range(CHAINS)]
        advance, shown = jax.jit(step).lower(states[0]).compile(), jax.jit(constrain)
        compiled = time.perf_counter()

        def run(state: Any, length: int, advance: Any = advance) -> Any:
            kept = []
            for _ in range(length):
                state = advance(state)
                kept.append(jax.device_get((state.z, state.num_steps)))
            return state, kept

        states = [state for state, _ in in_threads(partial(run, length=warmup), states, CHAINS)]
        warmed = time.perf_counter()
        chains = [kept for _, kept in in_threads(partial(run, length=draws if dense else draws // 3), states, CHAINS)]
        seconds = time.perf_counter() - warmed
        kept = [[shown(z) for z, _ in chain] for chain in chains]
        found = flat({name: np.array([[draw[name] for draw in chain] for chain in kept]) for name in at})
        row = {
            "sampler": f"NUTS, {'dense' if dense else 'diagonal'} mass",
            "ESS": diagnose(found).min_ess,
            "seconds": seconds,
        }
        row |= {"compile": compiled - began, "warm-up": warmed - compiled}
        results.append((row | {"leapfrogs": np.mean([steps for _, steps in chains[0]])}, found))
    return results


def compare(claims: int, censored: bool, draws: int) -> pd.DataFrame:
    problem = posed(claims, censored)
    with jax.enable_x64():
        row, found, mode = ours(problem, (8 if censored else 32) * draws)
        others = nuts(problem, mode, draws, draws // 2)
    rows = [row | {"parameters": found.shape[-1]}]
    for own, theirs in others:
        gap = np.abs(theirs.mean(axis=(0, 1)) - found.mean(axis=(0, 1))) / found.std(axis=(0, 1))
        rows.append(own | {"largest gap in sd": gap.max()})
    table = pd.DataFrame(rows).assign(
        amounts="censored" if censored else "closed", rate=lambda t: t["ESS"] / t["seconds"]
    )
    return table.assign(times=table["rate"].iloc[0] / table["rate"])


def tables(quick: bool) -> Tables:
    table = pd.concat([compare(1500, False, 60)] if quick else [compare(8000, own, 300) for own in (False, True)])
    names = {"rate": "smallest ESS a second", "compile": "compile, s", "warm-up": "warm-up, s", "times": "ours over it"}
    return {"": table[["amounts", "sampler", "leapfrogs", "ESS", *names]].rename(columns=names)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--claims", type=int, default=8000)
    parser.add_argument("--draws", type=int, default=250, help="of each NUTS chain with dense mass")
    parser.add_argument("--amounts", nargs="+", default=["closed", "censored"], choices=["closed", "censored"])
    options = parser.parse_args()
    for name in options.amounts:
        print(compare(options.claims, name == "censored", options.draws).round(2).to_string(index=False), flush=True)


if __name__ == "__main__":
    main()
