"""The whole cost of newly reported claims, from their covariates alone: section 6.2."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxreserve.arrays import Floats, Ints
from jaxreserve.errors import InputError, some
from jaxreserve.fitting.request import Request
from jaxreserve.model_parts.ultimates.prediction import Prediction, gather, most_payable, nothing_more
from jaxreserve.model_parts.ultimates.sequences import Sequences
from jaxreserve.model_parts.ultimates.simulation import padded
from jaxreserve.models.multilevel.accidents import Structure
from jaxreserve.models.multilevel.missing import CovariatePriors, covariate_model, covariate_priors, draw_covariates
from jaxreserve.models.multilevel.outlook import (
    DrawParameters,
    Future,
    MultilevelOutlook,
    NewFiles,
    OpenState,
    draw_files,
    outstanding,
)
from jaxreserve.models.multilevel.problem import Problem
from jaxreserve.seeds import Seeds
from samplers.distributions import streams
from samplers.kernel import Key
from samplers.programs import bucket


class _Claimants(NamedTuple):
    """The files to predict, and the priors of the covariates that they lack."""

    files: NewFiles
    priors: CovariatePriors


def emit_open(
    key: Key, parameters: DrawParameters, state: OpenState, data: Future, shared: None, extra: None
) -> Float[Array, "coverages open_files"]:
    """Give one draw of what the open files have still to pay, with the arguments that ``Sequences`` passes."""
    return outstanding(state.files, data)


def _emit_new(
    key: Key, parameters: DrawParameters, state: None, structure: Structure, shared: _Claimants, extra: None
) -> Float[Array, "coverages files"]:
    """Give one draw of the new files' ultimates."""
    covariates_key, files_key = streams.split(key)
    values = jnp.asarray(shared.files.values)
    values = draw_covariates(covariates_key, shared.priors, values, jnp.isnan(values))
    ultimates, _ = draw_files(files_key, structure, parameters, shared.files._replace(values=values))
    return ultimates


def _stand_still(key: Key, parameters: DrawParameters, state: None, data: Structure, rounds: Array) -> None:
    return None


@dataclass(frozen=True)
class _Stateless:
    """A chain that carries nothing from draw to draw, because new claims have no past to impute."""

    outlook: MultilevelOutlook
    data: Structure
    start: None = None
    rounds: int = 0

    advance = staticmethod(_stand_still)

    def parameters(self, numbers: NDArray[np.intp], out_of: int) -> DrawParameters:
        """Return the fit's parameters for these draws."""
        return self.outlook.parameters(numbers, out_of)


def _leads(problem: Problem, claims: pd.DataFrame) -> Ints:
    """Read each claimant's coverage, if the fitted book's claims have one each."""
    if problem.structure.kinds.offset.shape[1] == 1:
        return np.zeros(len(claims), np.int32)
    names = problem.files.coverages
    if "coverage" in claims:
        lead = pd.Index(names).get_indexer(claims["coverage"].astype("str"))
        if (lead >= 0).all():
            return lead.astype(np.int32)
    raise InputError(f"In this book each claim has a coverage. Give a column coverage, from {some(names, 12)}.")


def _priors(problem: Problem, values: Floats) -> CovariatePriors:
    """Make priors for new files, with further models for the covariates that only they lack."""
    models = list(problem.covariate_models)
    for number, variable in enumerate(values):
        if models[number] is None and np.isnan(variable).any():
            models[number] = covariate_model(problem.design, problem.values, number, problem.settings.ordered)
    return covariate_priors(tuple(models), values)


def predict_new(
    outlook: MultilevelOutlook, claims: pd.DataFrame, draws: int, seeds: Seeds, limit: Floats | float = np.inf
) -> Prediction:
    """Predict the whole cost of some claims.

    Args:
        outlook: The fitted model.
        claims: A row of covariates for each claimant, with the reporting delay as the model takes it.
        draws: The number of draws.
        seeds: The source of the random numbers.
        limit: The most that each claim can pay, in the book's unit of money.
    """
    problem = outlook.problem
    labels = claims["claim_id"] if "claim_id" in claims else np.arange(len(claims))
    claim, ids = pd.factorize(labels, use_na_sentinel=False)
    order = np.argsort(claim, kind="stable")
    claims = claims.iloc[order]
    claim = claim[order]

    notes = []
    claimants = np.bincount(claim)
    most_in_fit = max(1 - 1 / problem.structure.family.lowest_between, 2)
    if claimants.max() > most_in_fit + 0.5:
        notes.append("A claim has more claimants than any in the fit, whose correlation is carried over to it.")

    size = bucket(len(claims), 32, 512)
    values = padded(problem.design.values(claims, notes), size)
    priors = _priors(problem, values)
    rank = np.arange(len(claim)) - np.searchsorted(claim, claim)
    files = NewFiles(
        values=values,
        lead=padded(_leads(problem, claims), size),
        rank=padded(rank.astype(np.int32), size),
        claimants=padded(claimants[claim].astype(np.int32), size),
    )
    chain = _Stateless(outlook, problem.structure)
    chunks = Sequences(chain, _emit_new, _Claimants(files, priors), nothing_more, Request(draws).draws, seeds)
    room = np.minimum(np.full(len(ids), most_payable(problem.files, problem.settings)), limit)
    return gather(problem.files, chunks, claim, np.asarray(ids), room, draws, notes)
