"""Tables of the posterior: its coefficients, and the counts of types that it predicts (section 6.1)."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError, suggestion
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.design import columns
from jaxreserve.model_parts.ultimates import closing
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.models.multilevel.accidents import Structure
from jaxreserve.models.multilevel.kinds import leads
from jaxreserve.models.multilevel.posterior import Posterior
from jaxreserve.models.multilevel.problem import Problem
from samplers.programs import call

COUNT_DRAWS = 200


def _amount_parameters(structure: Structure, positions: Any) -> Any:
    return jax.vmap(structure.family.parameters)(positions)


def coefficients(problem: Problem, posterior: Posterior) -> Coefficients:
    design, names, money, draws = problem.design, problem.files.coverages, problem.files.money, posterior.flat
    table, own = Coefficients(len(posterior.draws.amounts)), call(_amount_parameters, problem.structure, draws.amounts)
    by_type, by_column, effects = problem.structure.kinds.split(draws.kinds)
    for number, name in enumerate(problem.types.names[1:]):
        table.regression("type", name, design, by_type[:, number])
    if problem.types.expenses is not None:
        table.regression("expenses", names[problem.types.expenses], design, by_column)
        table.add("expenses", names[problem.types.expenses], [f"type={n}" for n in problem.types.names[1:]], effects)
    for k, name in enumerate(names):
        table.regression("log amount", name, design, own.coefficients[:, k], np.log(money))
        table.add("log amount", name, ["sigma", "xi"], np.stack([own.sd[:, k], own.skew[:, k]], axis=1))
    for j, k in itertools.combinations(range(len(names)), 2):
        table.add("correlation", names[j], [names[k]], own.within[:, j, k, None])
    if len(problem.files) > len(problem.files.book):
        table.add("correlation", "between claimants", ["gamma"], own.between[:, None])
    table.add("copula", "", ["degrees of freedom"], np.full((len(own.sd), 1), problem.structure.family.law.degrees))
    closing.describe(table, design, names, draws.closing)
    return table


def _expected(structure: Structure, positions: Any, x: Any, lead: Any, group: Any, zeros: Any) -> Any:
    def counts(position: Any) -> Any:
        return zeros.at[group].add(jnp.exp(structure.kinds.log_chances(position, x, lead)).T, mode="drop")

    return jax.lax.map(counts, positions)


def type_counts(
    problem: Problem, posterior: Posterior, files: Files, values: Floats, by: list[str], fewest: int
) -> pd.DataFrame:
    """``values`` are the files' covariates, with none missing."""
    for name in by:
        if name not in files.covariates:
            raise InputError(f"by: {name!r} is not a covariate.{suggestion(name, files.covariates)}")
    group = (
        files.covariates.groupby(by, dropna=False, observed=True).ngroup().to_numpy()
        if by
        else np.zeros(len(files), int)
    )
    sizes, patterns = np.bincount(group), problem.types.pattern_names
    kept = np.flatnonzero(sizes >= fewest)
    group = np.where(sizes[group] >= fewest, np.searchsorted(kept, group), len(kept))
    pattern, exact = problem.types.patterns(files.paid > problem.settings.threshold / files.money)
    observed = np.zeros((2, len(kept) + 1, len(patterns)), int)
    np.add.at(observed, (files.is_open[exact] * 1, group[exact], pattern[exact]), 1)

    positions = posterior.flat.kinds[:: max(len(posterior.flat.kinds) // COUNT_DRAWS, 1)]
    x, zeros = columns(problem.design.slots, values).astype(float), np.zeros((len(kept) + 1, len(patterns)))
    expected = call(_expected, problem.structure, positions, x, leads(files), group, zeros)[:, :-1]
    example = np.unique(group, return_index=True)[1][: len(kept)]
    table = files.covariates[by].iloc[np.repeat(example, len(patterns))].reset_index(drop=True)
    low, high = np.quantile(expected, [0.025, 0.975], axis=0).reshape(2, -1)
    figures = {"type": np.tile(patterns, len(kept)), "observed": observed[:, :-1].sum(axis=0).ravel()}
    figures |= {"of_which_open": observed[1, :-1].ravel(), "predicted": expected.mean(axis=0).ravel()}
    return pd.concat([table, pd.DataFrame(figures | {"q025": low, "q975": high})], axis=1)
