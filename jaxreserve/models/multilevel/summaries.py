"""Tables of the posterior: its coefficients, and the counts of types that it predicts (section 6.1)."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxreserve.arrays import Floats, Ints
from jaxreserve.errors import InputError, suggestion
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.design import columns
from jaxreserve.model_parts.ultimates import closing
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.models.multilevel.accidents import Structure
from jaxreserve.models.multilevel.amounts import Parameters
from jaxreserve.models.multilevel.file_types import leads
from jaxreserve.models.multilevel.posterior import Posterior
from jaxreserve.models.multilevel.problem import Problem
from samplers.programs import call

COUNT_DRAWS = 200  # about this many draws of the posterior give the predicted counts


def _amount_parameters(structure: Structure, positions: Float[Array, "draws parameters"]) -> Parameters:
    return jax.vmap(structure.family.parameters)(positions)


def _describe_kinds(table: Coefficients, problem: Problem, positions: Floats) -> None:
    """Add the regressions of types and of expenses."""
    draws = problem.structure.kinds.split(positions)
    type_names = problem.types.names[1:]
    for number, name in enumerate(type_names):
        table.regression("type", name, problem.design, draws.types[:, number])
    if problem.types.expenses is not None:
        coverage = problem.files.coverages[problem.types.expenses]
        table.regression("expenses", coverage, problem.design, draws.expenses)
        table.add("expenses", coverage, [f"type={name}" for name in type_names], draws.expenses_by_type)


def _describe_amounts(table: Coefficients, problem: Problem, positions: Floats) -> None:
    """Add the margins of the amounts, and their copula."""
    files = problem.files
    names = files.coverages
    draws = call(_amount_parameters, problem.structure, positions)
    for k, name in enumerate(names):
        table.regression("log amount", name, problem.design, draws.coefficients[:, k], np.log(files.money))
        table.add("log amount", name, ["sigma", "xi"], np.stack([draws.sd[:, k], draws.skew[:, k]], axis=1))
    for j, k in itertools.combinations(range(len(names)), 2):
        table.add("correlation", names[j], [names[k]], draws.within[:, j, k, None])
    if len(files) > len(files.book):
        table.add("correlation", "between claimants", ["gamma"], draws.between[:, None])
    degrees = np.full((len(positions), 1), problem.structure.family.law.degrees)
    table.add("copula", "", ["degrees of freedom"], degrees)


def coefficients(problem: Problem, posterior: Posterior) -> Coefficients:
    """Name the draws of every parameter, in the user's units."""
    draws = posterior.flat
    table = Coefficients(chains=len(posterior.draws.amounts))
    _describe_kinds(table, problem, np.asarray(draws.kinds))
    _describe_amounts(table, problem, np.asarray(draws.amounts))
    closing.describe(table, problem.design, problem.files.coverages, np.asarray(draws.closing))
    return table


def _expected_counts(
    structure: Structure,
    positions: Float[Array, "draws parameters"],
    x: Float[Array, "columns files"],
    lead: Int[Array, "files"],
    group: Int[Array, "files"],
    zeros: Float[Array, "groups patterns"],
) -> Float[Array, "draws groups patterns"]:
    """Sum the files' chances of each pattern by group, for every draw."""

    def counts(position: Array) -> Array:
        chances = jnp.exp(structure.kinds.log_chances(position, x, lead))
        return zeros.at[group].add(chances.T, mode="drop")

    return jax.lax.map(counts, positions)


def _groups(files: Files, by: list[str], fewest: int) -> tuple[Ints, int]:
    """Number each file's group, and count the large enough groups. The small ones share the number after theirs."""
    for name in by:
        if name not in files.covariates:
            raise InputError(f"by: {name!r} is not a covariate.{suggestion(name, files.covariates)}")
    if by:
        group = files.covariates.groupby(by, dropna=False, observed=True).ngroup().to_numpy()
    else:
        group = np.zeros(len(files), int)
    is_large = np.bincount(group) >= fewest
    kept = np.flatnonzero(is_large)
    return np.where(is_large[group], np.searchsorted(kept, group), len(kept)), len(kept)


def type_counts(
    problem: Problem, posterior: Posterior, files: Files, values: Floats, by: list[str], fewest: int
) -> pd.DataFrame:
    """Make the table of ``MultilevelFit.type_counts``. ``values`` are the files' covariates, with none missing."""
    group, group_count = _groups(files, by, fewest)
    names = problem.types.pattern_names
    shape = (group_count + 1, len(names))
    pattern, exact = problem.types.patterns(files.paid > problem.settings.threshold / files.money)

    def observed(among: np.ndarray) -> Ints:
        counts = np.zeros(shape, int)
        np.add.at(counts, (group[among], pattern[among]), 1)
        return counts[:group_count].ravel()

    positions = posterior.flat.kinds
    positions = positions[:: max(len(positions) // COUNT_DRAWS, 1)]
    x = columns(problem.design.slots, values).astype(float)
    expected = call(_expected_counts, problem.structure, positions, x, leads(files), group, np.zeros(shape))
    expected = expected[:, :group_count]
    low, high = np.quantile(expected, [0.025, 0.975], axis=0).reshape(2, -1)
    figures = {
        "type": np.tile(names, group_count),
        "observed": observed(exact),
        "of_which_open": observed(exact & files.is_open),
        "predicted": expected.mean(axis=0).ravel(),
        "q025": low,
        "q975": high,
    }
    _, first_file = np.unique(group, return_index=True)
    labels = files.covariates[by].iloc[np.repeat(first_file[:group_count], len(names))]
    return pd.concat([labels.reset_index(drop=True), pd.DataFrame(figures)], axis=1)
