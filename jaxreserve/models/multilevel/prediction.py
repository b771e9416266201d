"""The whole cost of newly reported claims, from their covariates alone: section 6.2."""

from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import NDArray

from jaxreserve.errors import InputError, some
from jaxreserve.fitting.request import Request
from jaxreserve.model_parts.ultimates.prediction import Prediction, gather, most_payable, nothing_more
from jaxreserve.model_parts.ultimates.sequences import Sequences
from jaxreserve.model_parts.ultimates.simulation import padded
from jaxreserve.models.multilevel.missing import covariate_model, draw_covariates
from jaxreserve.models.multilevel.outlook import MultilevelOutlook, NewFiles, draw_files, outstanding
from jaxreserve.seeds import Seeds
from samplers.distributions import streams
from samplers.kernel import Key
from samplers.programs import bucket


def emit_open(key: Key, parameters: Any, carry: Any, data: Any, shared: None, extra: None) -> Array:
    return outstanding(carry[0], data)


def _stand_still(key: Key, parameters: Any, carry: None, data: Any, rounds: Array) -> None:
    return None


def _emit_new(key: Key, parameters: Any, carry: None, structure: Any, shared: Any, extra: None) -> Array:
    (new, priors), (covariates_key, files_key) = shared, streams.split(key)
    values = draw_covariates(covariates_key, priors, new.values, jnp.isnan(new.values))
    return draw_files(files_key, structure, parameters[0], new._replace(values=values))[0]


def _leads(outlook: MultilevelOutlook, claims: pd.DataFrame) -> NDArray[np.int32]:
    names = outlook.problem.files.coverages
    if outlook.problem.structure.kinds.offset.shape[1] == 1:
        return np.zeros(len(claims), np.int32)
    lead = pd.Index(names).get_indexer(claims["coverage"].astype("str")) if "coverage" in claims else np.array([-1])
    if (lead < 0).any():
        raise InputError(f"In this book each claim has a coverage. Give a column coverage, from {some(names, 12)}.")
    return lead.astype(np.int32)


def predict_new(
    outlook: MultilevelOutlook, claims: pd.DataFrame, draws: int, seeds: Seeds, limit: Any = np.inf
) -> Prediction:
    """``claims`` has the covariates, with the reporting delay as the model takes it. ``limit`` is by claim."""
    problem, notes = outlook.problem, list[str]()
    claim, ids = pd.factorize(
        claims["claim_id"] if "claim_id" in claims else np.arange(len(claims)), use_na_sentinel=False
    )
    order, size = np.argsort(claim, kind="stable"), bucket(len(claims), 32, 512)
    claims, claim = claims.iloc[order], claim[order]
    if np.bincount(claim).max() > max(1 - 1 / problem.structure.family.lowest_between, 2) + 0.5:
        notes.append("A claim has more claimants than any in the fit, whose correlation is carried over to it.")
    values = padded(problem.design.values(claims, notes), size)
    models = [
        model
        or (
            covariate_model(problem.design, problem.values, n, problem.settings.ordered)
            if np.isnan(own).any()
            else None
        )
        for n, (model, own) in enumerate(zip(problem.covariate_models, values, strict=True))
    ]
    counts = (np.arange(len(claim)) - np.searchsorted(claim, claim), np.bincount(claim)[claim])
    new = NewFiles(values, *(padded(own.astype(np.int32), size) for own in (_leads(outlook, claims), *counts)))
    chain: Any = SimpleNamespace(
        advance=_stand_still, data=problem.structure, start=None, rounds=0, parameters=outlook.parameters
    )
    shared = (new, tuple(model and model.prior(values) for model in models))
    chunks = Sequences(chain, _emit_new, shared, nothing_more, Request(draws).draws, seeds)
    room = np.minimum(np.full(len(ids), most_payable(problem.files, problem.settings)), limit)
    return gather(problem.files, chunks, claim, np.asarray(ids), room, draws, notes)
