"""Open files' lives, where the life is a covariate of the type and the amounts."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxreserve.model_parts.ultimates.imputation import Latent, log_shares
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.models.multilevel.accidents import Accidents, Completed, Position, Structure
from samplers.distributions import streams
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import Impute


def redraw_lives(
    key: Key,
    structure: Structure,
    book: Accidents,
    position: Position,
    shares: Shares,
    files: Completed,
    turn: Int[Array, ""],
) -> Completed:
    """Propose a life beyond its age for one open file of each accident, and accept by all that the life explains.

    That is the file's type, the accident's amounts, the shares that are paid, and the case reserve.

    Args:
        key: The step's random key.
        structure: The fixed parts of the model, with the closing hazard.
        book: The accidents that have an open file.
        position: The parameters.
        shares: The paid-share model.
        files: The present state of those accidents' files.
        turn: The number of rounds so far, which decides whose turn it is.

    Returns:
        The files with their new lives.
    """
    hazard = structure.hazard
    assert book.open is not None and hazard is not None
    owed = book.open.owed
    has_turn = book.open.turns.now(turn)
    covariates = book.covariates(structure, files)
    parameters = structure.family.parameters(position.amounts)
    latent = Latent(files.log_amount, take(structure.kinds.masks, jnp.asarray(files.pattern)), files.log_life)

    def propose(key: Key, _: None) -> Array:
        drawn = hazard.draw(streams.uniform(key, has_turn.shape), covariates, owed.log_age)
        return lax.optimization_barrier(jnp.where(has_turn, drawn, files.log_life))

    def log_likelihood(log_life: Array, _: None) -> Float[Array, "accidents"]:
        x = lax.optimization_barrier(structure.with_life(covariates, log_life))
        of_paid = jnp.where(has_turn, log_shares(log_life[None], latent, owed, shares)[0], 0.0)
        return book.log_likelihood(structure, position, parameters, files, x, of_paid)

    log_life, _ = Impute(propose, log_likelihood, book.groups.spread)(key, files.log_life, None)
    return files._replace(log_life=log_life)
