"""Markov steps for claims' ends, where a spline of the settlement time moves the amounts' margins.

A new time then changes the amounts' scores too. So times are proposed from their margin, and weighed by the density of
all else. The same step places a closing that is known only to an interval.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Float

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.development.hazards import select
from jaxreserve.model_parts.ultimates import imputation
from jaxreserve.model_parts.ultimates.imputation import CANDIDATES, Latent
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.models.copula.open_claims import Joint, OpenClaims
from samplers.distributions import normal, streams
from samplers.distributions.elementary import softplus
from samplers.distributions.matrices import invert, total
from samplers.kernel import Key
from samplers.metropolis import pick

_SMALLEST_TAIL = 1e-15  # keeps a score finite


def _log_weight(joint: Joint, claims: OpenClaims, scores: Array, latent: Latent) -> Float[Array, "claims"]:
    """Return the log density of which coverages pay and how much, given the time. Absent ones keep their ``scores``."""
    rows = claims.completed(latent)
    marginal = joint.at_life(latent.log_life).marginals(rows)
    scores = jnp.where(rows.present, marginal.score, scores)
    precision, _ = invert(joint.correlation[:, :, None])
    of_copula = -total(scores * (precision[:, :, 0] @ scores)) / 2 + scores[-1] ** 2 / 2
    log_slopes = marginal.log_density[:-1] + scores[:-1] ** 2 / 2
    log_odds = joint.paying_odds(latent.log_life)
    return of_copula + total(jnp.where(latent.present, log_slopes + log_odds, 0.0) - softplus(log_odds))


def _choose_life(
    uniform: Array,
    joint: Joint,
    claims: OpenClaims,
    scores: Array,
    latent: Latent,
    fresh: Float[Array, "candidates claims"],
    log_evidence: Callable[[Array], Array | float],
) -> Latent:
    """Pick among the present time and ``fresh`` ones from its margin. ``log_evidence`` weighs them further."""
    lives = lax.optimization_barrier(jnp.concatenate([latent.log_life[None], fresh]))
    log_weights = jax.vmap(lambda life: _log_weight(joint, claims, scores, latent._replace(log_life=life)))(lives)
    choice = pick(uniform, lax.optimization_barrier(log_weights + log_evidence(lives)))
    return latent._replace(log_life=select(choice, lives))


def _time_score(joint: Joint, claims: OpenClaims, log_life: Tensor) -> Array:
    """Return the normal score of each claim's time."""
    return joint.marginals(claims.ending_at(log_life)).score[-1]


def redraw(
    key: Key, joint: Joint, claims: OpenClaims, latent: Latent, shares: Shares | None, rounds: int | Array
) -> Latent:
    """Redraw how open claims end, with or without a spline. The arguments are those of ``Joint.redraw``."""
    if joint.form.spline is None:
        return joint.redraw(key, claims, latent, shares, rounds)
    assert shares is not None
    owed = claims.owed
    age_score = lax.optimization_barrier(_time_score(joint, claims, owed.log_age))

    def one_round(number: Array, latent: Latent) -> Latent:
        *amounts_keys, life_key = streams.split(streams.fold_in(key, number), 4)
        given_life = joint.at_life(latent.log_life)
        scores = given_life.marginals(claims.completed(latent)).score
        law = given_life.law_of_scores(claims)
        scores, latent = given_life.redraw_amounts(amounts_keys, claims, scores, latent, law, shares)

        uniform = streams.uniform(life_key, (CANDIDATES, len(age_score)))
        fresh = jnp.maximum(joint.log_life(normal.above(uniform[1:], age_score)), owed.log_age)

        def log_shares(lives: Array) -> Array:
            return imputation.log_shares(lives, latent, owed, shares)

        return _choose_life(uniform[0], joint, claims, scores, latent, fresh, log_shares)

    return lax.fori_loop(0, rounds, one_round, jax.tree.map(jnp.asarray, latent))


def redraw_closings(
    key: Key, joint: Joint, claims: OpenClaims, log_bounds: Float[Tensor, "2 claims"], log_life: Float[Tensor, "claims"]
) -> Float[Tensor, "claims"]:
    """Redraw closed claims' times within their intervals, given what they cost.

    Args:
        key: The source of random numbers.
        joint: The model, for these claims.
        claims: The closed claims, whose amounts paid are their ultimates.
        log_bounds: The logs of the shortest and the longest life that each may have had.
        log_life: The present ones.

    Returns:
        The next ones.
    """
    absent_key, life_key = streams.split(key)
    shortest, longest = log_bounds
    latent = Latent(claims.owed.log_paid, claims.owed.has_paid, log_life)
    rows = claims.completed(latent)
    scores = joint.with_absent(absent_key, joint.at_life(log_life).marginals(rows).score, rows.present)

    near_tail = normal.tail(_time_score(joint, claims, shortest))
    far_tail = normal.tail(_time_score(joint, claims, longest))
    uniform = streams.uniform(life_key, (CANDIDATES, len(log_life)))
    tail = jnp.clip(far_tail + uniform[1:] * (near_tail - far_tail), _SMALLEST_TAIL, 1 - _SMALLEST_TAIL)
    fresh = jnp.clip(joint.log_life(-special.ndtri(tail)), shortest, longest)
    return _choose_life(uniform[0], joint, claims, scores, latent, fresh, lambda _: 0.0).log_life
