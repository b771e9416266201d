"""Redraws the type, expenses, amounts and life of one open file in each accident, given its other files."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxreserve.model_parts.ultimates import imputation
from jaxreserve.model_parts.ultimates.closing import Closing
from jaxreserve.model_parts.ultimates.imputation import CANDIDATES, Latent, Law, Owed
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.models.multilevel.accidents import Accidents, Completed, Position, Structure
from samplers.distributions import streams
from samplers.distributions.copulas import Nested
from samplers.distributions.gamma import gamma
from samplers.distributions.matrices import complete, invert
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import pick


def _whose_turn(book: Accidents, turn: Array) -> tuple[Array, Array]:
    """By file, whether it is redrawn; and by accident, that file."""
    assert book.open is not None
    now = book.open.turns.now(turn)
    return now, book.groups.sum(jnp.where(now, jnp.arange(len(now), dtype=jnp.int32), 0))


def _redraw_pattern(
    key: Key,
    pattern: Array,
    log_chances: Array,
    masks: Array,
    latent: Latent,
    owed: Owed,
    shares: Shares,
    lives: Closing,
) -> Array:
    """Candidates come from the multinomial and logistic models, among the patterns that hold what has paid."""
    propose_key, choose_key = streams.split(key)
    bits = (1 << jnp.arange(len(masks), dtype=jnp.int32))[:, None]
    holds = (jnp.sum(bits * owed.has_paid, axis=0) & ~jnp.sum(bits * masks, axis=0)[:, None]) == 0
    uniform = streams.uniform(propose_key, (CANDIDATES - 1, len(pattern)))
    fresh = pick(uniform, jnp.where(holds, log_chances, -1e3)[:, None])
    candidates = lax.optimization_barrier(jnp.concatenate([pattern[None], fresh]))
    present, log_closing = take(masks, candidates).swapaxes(0, 1), partial(lives.log_density, latent.log_life)
    return imputation.chosen(
        candidates, imputation.choose_presence(choose_key, present, latent, owed, shares, log_closing)
    )


def impute_open(
    key: Key,
    structure: Structure,
    book: Accidents,
    position: Position,
    shares: Shares | None,
    files: Completed,
    turn: Array,
    rounds: Array | int,
) -> Completed:
    """Under the paid-share model, or without ``shares`` by the paper's rule. Lives are drawn if there is a model."""
    assert book.open is not None
    facts, masks, family, x = book.open, structure.kinds.masks, structure.family, book.matrix(structure, files)
    own = family.parameters(position.amounts)
    margins, copula = family.margins(own, x), Nested(own.within, own.between, masks, book.groups)
    (scores, _), (paid_score, paid_density) = map(margins.scores, (files.log_amount, facts.owed.log_paid))
    quantiles = margins.quantiles()
    paid_slope = paid_density - family.law.log_density(paid_score**2)
    log_chances = structure.kinds.log_chances(position.kinds, x, book.lead)
    lives = None if position.closing is None else Closing.of(position.closing, x, structure.sizes)
    by_file = (margins.mean, paid_score, paid_slope, log_chances, facts[:3], None if lives is None else lives.base)
    by_file = lax.optimization_barrier(by_file)

    def one_round(number: Array, carry: tuple[Completed, Array]) -> tuple[Completed, Array]:
        (files, scores), keys = carry, streams.split(streams.fold_in(key, number), 5)
        now, unit = _whose_turn(book, turn + number)
        scores = jnp.where(take(masks, files.pattern), scores, 0.0)
        lanes = (by_file, files[1:], scores)
        if len(book.groups.of_further):
            lanes = lax.optimization_barrier(jax.tree.map(lambda values: take(values, unit), lanes))
        (mean, paid_score, paid_slope, log_chances, (owed, current, transitions), base), state, lane_scores = lanes
        pattern, latent = state[0], Latent(state[1], take(masks, state[0]), state[2])
        life_model = None if lives is None else lives._replace(base=base)

        # The t law is a normal one with a random scale. Given that, absent coverages get scores too.
        found = copula.solve(scores, files.pattern)
        scale = 2 * gamma(keys[0], (family.law.degrees + found.dimension) / 2) / (family.law.degrees + found.squares)
        centre, covariance = copula.given_others(found, files.pattern, unit)
        lane_scores = complete(keys[1], lane_scores, latent.present, centre, covariance / scale)
        law = Law(centre, invert(covariance)[0] * scale, quantiles._replace(mean=mean).of, paid_score, paid_slope)
        law = law._replace(precision=lax.optimization_barrier(law.precision))

        if shares is None:
            finished, pattern = transitions.draw(keys[2], structure.kinds, current, log_chances)
            lane_scores, latent = imputation.truncated_amounts(keys[3], lane_scores, latent, owed, law, finished)
        else:
            assert life_model is not None
            log_closing = partial(life_model.log_density, latent.log_life)
            lane_scores, latent = imputation.weighted_amounts(
                keys[2], lane_scores, latent, owed, law, shares, log_closing
            )
            pattern = _redraw_pattern(keys[3], pattern, log_chances, masks, latent, owed, shares, life_model)
        latent = latent._replace(present=take(masks, lax.optimization_barrier(pattern)))
        if life_model is not None:
            latent = life_model.redraw_life(keys[4], latent, owed, shares)
        new = lax.optimization_barrier((pattern, latent.log_ultimate, latent.log_life, lane_scores))
        *merged, scores = (
            jnp.where(now, book.groups.spread(lane), old) for lane, old in zip(new, (*files[1:], scores), strict=True)
        )
        return Completed(files.values, *merged), scores

    return lax.fori_loop(0, rounds, one_round, (files, scores))[0]
