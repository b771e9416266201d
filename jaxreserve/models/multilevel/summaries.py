"""Tables of the posterior: its coefficients, and the counts of types that it predicts (section 6.1)."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxreserve.arrays import Bools, Floats, Ints, Tensor
from jaxreserve.errors import InputError, suggestion
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.design import columns
from jaxreserve.model_parts.ultimates import closing
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.sequences import spread_along
from jaxreserve.models.multilevel.accidents import Structure
from jaxreserve.models.multilevel.amounts import Parameters
from jaxreserve.models.multilevel.file_types import leads
from jaxreserve.models.multilevel.posterior import Posterior
from jaxreserve.models.multilevel.problem import Problem
from samplers.programs import call

COUNT_DRAWS = 200  # about this many draws of the posterior give the predicted counts
_LIVES = 4  # of each file, over which its chances are averaged
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def _amount_parameters(structure: Structure, positions: Float[Array, "draws parameters"]) -> Parameters:
    return jax.vmap(structure.family.parameters)(positions)


def _describe(
    table: Coefficients, problem: Problem, part: str, outcome: str, used: Bools, draws: Floats, shift: float = 0.0
) -> None:
    """Add a regression on the covariates that are ``used``, and on any spline of the life."""
    of_covariates, of_life = np.split(draws, [len(used)], axis=1)
    table.regression(part, outcome, problem.design, of_covariates * used, shift)
    if problem.structure.spline is not None:
        problem.structure.spline.describe(table, part, outcome, of_life)


def _describe_kinds(table: Coefficients, problem: Problem, positions: Floats) -> None:
    """Add the regressions of types and of expenses."""
    draws = problem.structure.kinds.split(positions)
    type_names = problem.types.names[1:]
    for number, name in enumerate(type_names):
        _describe(table, problem, "type", name, problem.selection.mask("type"), draws.types[:, number])
    if problem.types.expenses is not None:
        coverage = problem.files.coverages[problem.types.expenses]
        _describe(table, problem, "expenses", coverage, problem.selection.mask("expenses"), draws.expenses)
        table.add("expenses", coverage, [f"type={name}" for name in type_names], draws.expenses_by_type)


def _describe_amounts(table: Coefficients, problem: Problem, positions: Floats) -> None:
    """Add the margins of the amounts, and their copula."""
    files = problem.files
    names = files.coverages
    draws = call(_amount_parameters, problem.structure, positions)
    for k, name in enumerate(names):
        used = problem.selection.mask("amount", name)
        of_margin = np.hstack([draws.coefficients[:, k], draws.spread_by_life[:, k]])
        _describe(table, problem, "log amount", name, used, of_margin, np.log(files.money))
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
    used = problem.selection.mask("life")
    if posterior.hazard is None:
        positions = np.array(draws.closing)
        positions[:, : len(used)] *= used
        closing.describe(table, problem.design, problem.files.coverages, positions)
    else:
        effects = spread_along(np.asarray(posterior.hazard.effects), np.arange(len(draws.kinds)), len(draws.kinds))
        table.regression("log closing hazard", "", problem.design, effects * used)
    return table


def _expected_counts(
    structure: Structure,
    positions: Float[Array, "draws parameters"],
    x: Float[Array, "columns files"],
    lead: Int[Array, "files"],
    group: Int[Array, "files"],
    zeros: Float[Array, "groups patterns"],
) -> Float[Array, "draws groups patterns"]:
    """Sum the files' chances of each pattern by group, for every draw. A life that is a covariate is averaged out."""
    matrices: Tensor = x[None]
    if structure.hazard is not None:
        # Each file has evenly spaced quantiles of its life, and the files' offsets fill the gaps between those.
        offset = (np.arange(1, len(lead) + 1) * _GOLDEN_RATIO) % 1
        levels = jnp.asarray((np.arange(_LIVES)[:, None] + offset) / _LIVES)
        log_lives = jax.vmap(structure.hazard.draw, (0, None))(levels, x)
        matrices = jax.vmap(structure.with_life, (None, 0))(x, log_lives)

    def counts(position: Array) -> Array:
        log_chances = jax.vmap(structure.kinds.log_chances, (None, 0, None))(position, matrices, lead)
        chances = jnp.exp(log_chances).mean(axis=0)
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
    structure = problem.with_hazard(posterior.hazard).structure
    expected = call(_expected_counts, structure, positions, x, leads(files), group, np.zeros(shape))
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
