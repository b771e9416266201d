"""What the imputed copies of open claims show about the estimate: how sure it is, and how it leans on the paid shares.

The observed data's score is the mean of the complete data's score over the imputations. Its derivative in anything
else is therefore a covariance over them (Louis, 1982).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.model_parts.ultimates.imputation import Latent, Owed, log_shares
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.models.activation.remainder import Model, Rows

SCORE_BATCH = 16  # claims whose scores are held at once; it divides every padded size
LEAST_INFORMATION = 0.08  # that open claims leave in any direction, as a share of what complete ones would have


class Covariances(NamedTuple):
    """Covariances over each open claim's copies, summed over the claims.

    Attributes:
        missing_information: Of the score with itself.
        pulls: Of the score with the log density of what is known of the claim, under each variant of the shares.
    """

    missing_information: Float[Tensor, "parameters parameters"]
    pulls: Float[Tensor, "variants parameters"]


def _log_evidence(latent: Latent, owed: Owed, variants: Shares | None) -> Float[Array, "variants claims"]:
    """Evaluate each variant of the paid-share model at an imputation."""
    if variants is None:
        return jnp.zeros((0, len(owed.log_age)))

    def under(number: Array) -> Array:
        return log_shares(jnp.asarray(latent.log_life)[None], latent, owed, variants.variant(number))[0]

    return lax.map(under, jnp.arange(len(variants.table)))


def covariances(
    copies: int, position: Float[Array, "parameters"], model: Model, rows: Rows, owed: Owed, variants: Shares | None
) -> Covariances:
    """Measure the covariances at the estimate.

    Args:
        copies: How many times the open claims are repeated, one whole set after another.
        position: The remainder's parameters.
        model: What is fixed in the remainder.
        rows: The copies, each with an imputation of its own and a share of its claim's weight.
        owed: What the copies have paid since j*.
        variants: The paid-share model with every variant, or None where severities are truncated.
    """
    log_evidence = _log_evidence(rows.latent, owed, variants)
    if variants is not None:
        log_evidence -= log_evidence.mean(axis=0)  # the variants lie evenly about the estimate

    def score(row: Rows) -> Array:
        claim, latent = jax.tree.map(lambda values: values[..., None], (row.claims, row.latent))
        gradient = jax.grad(lambda at: model.at(at, claim).log_likelihood(latent)[0])
        return gradient(position) * jnp.sqrt(row.weight)

    def add_batch(sums: Covariances, batch: tuple[Rows, Array]) -> tuple[Covariances, None]:
        rows, log_evidence = batch
        scores = jax.vmap(jax.vmap(score, -1), -2)(rows)  # (copies, claims, parameters)
        centred = (scores - scores.mean(axis=0)).reshape(-1, len(position))
        changes = (log_evidence * jnp.sqrt(rows.weight)).reshape(len(log_evidence), len(centred))
        return Covariances(sums.missing_information + centred.T @ centred, sums.pulls + changes @ centred), None

    def in_batches(values: Array) -> Array:
        claims = values.shape[-1] // copies
        by_copy = values.reshape(*values.shape[:-1], copies, claims // SCORE_BATCH, SCORE_BATCH)
        return jnp.moveaxis(by_copy, -2, 0)

    size = len(position)
    zeros = Covariances(jnp.zeros((size, size)), jnp.zeros((len(log_evidence), size)))
    sums, _ = lax.scan(add_batch, zeros, jax.tree.map(in_batches, (rows, log_evidence)))
    return jax.tree.map(lambda values: values * copies / (copies - 1), sums)


def observed_factor(complete_factor: Floats, missing_information: Floats) -> Floats:
    """Widen a root of the complete data's covariance, for the information that open claims lack."""
    share_observed = np.eye(len(complete_factor)) - complete_factor.T @ missing_information @ complete_factor
    values, vectors = np.linalg.eigh(share_observed)
    return complete_factor @ (vectors / np.sqrt(np.maximum(values, LEAST_INFORMATION))) @ vectors.T
