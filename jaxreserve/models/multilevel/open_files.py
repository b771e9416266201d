"""Redraws the type, expenses, amounts and life of one open file in each accident, given its other files.

A round works on one lane for each accident, which holds the file whose turn it is.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.development.hazards import select
from jaxreserve.model_parts.ultimates import imputation
from jaxreserve.model_parts.ultimates.imputation import CANDIDATES, Latent, Law, LogClosing, Owed
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.models.multilevel.accidents import Accidents, Completed, Position, Structure
from jaxreserve.models.multilevel.lives import redraw_lives
from jaxreserve.models.multilevel.transitions import Transitions
from samplers.distributions import streams
from samplers.distributions.copulas import Nested
from samplers.distributions.gamma import gamma
from samplers.distributions.matrices import complete, invert
from samplers.distributions.student import Student
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import pick

_RULED_OUT = -1e3  # the log chance of a pattern that does not hold what a file has paid


class _Given(NamedTuple):
    """What stays the same for a file through all the rounds."""

    mean: Float[Array, "coverages files"]
    widening: Float[Array, "coverages files"] | None
    paid_score: Float[Array, "coverages files"]
    paid_log_slope: Float[Array, "coverages files"]  # of the score in the log amount
    log_chances: Float[Array, "patterns files"]
    owed: Owed
    pattern_so_far: Int[Tensor, "files"]
    transitions: Transitions | None
    life_base: Float[Tensor, "files"] | None  # the covariates' part of the mean log life


class _Imputed(NamedTuple):
    """What the rounds redraw."""

    pattern: Int[Array, "files"]
    log_amount: Float[Array, "coverages files"]
    log_life: Float[Array, "files"]
    scores: Float[Array, "coverages files"]


def _conditional_normal(
    key: Key, copula: Nested, law: Student, imputed: _Imputed, lane_file: Int[Array, "lanes"]
) -> tuple[Float[Array, "coverages lanes"], Float[Array, "coverages coverages lanes"], Float[Array, "lanes"]]:
    """Draw each accident's precision: the t law is a normal one with a random scale.

    Returns:
        The mean of a lane's scores given its accident's other files, their covariance at a precision of 1, and the
        precision.
    """
    solution = copula.solve(imputed.scores, imputed.pattern)
    chi_square = 2 * gamma(key, (law.degrees + solution.dimension) / 2)
    precision = chi_square / (law.degrees + solution.squares)
    centre, covariance = copula.given_others(solution, imputed.pattern, lane_file)
    return centre, covariance, precision


def _redraw_pattern(
    key: Key,
    pattern: Int[Array, "lanes"],
    given: _Given,
    masks: Bool[Tensor, "coverages patterns"],
    latent: Latent,
    shares: Shares,
    log_closing: LogClosing | None,
) -> Int[Array, "lanes"]:
    """Choose among the present pattern and candidates from the model of types that hold what has been paid."""
    propose_key, choose_key = streams.split(key)
    bits = (1 << jnp.arange(len(masks), dtype=jnp.int32))[:, None]
    paid_code = jnp.sum(bits * given.owed.has_paid, axis=0)
    pattern_code = jnp.sum(bits * masks, axis=0)
    holds = (paid_code & ~pattern_code[:, None]) == 0
    uniform = streams.uniform(propose_key, (CANDIDATES - 1, len(pattern)))
    fresh = pick(uniform, jnp.where(holds, given.log_chances, _RULED_OUT)[:, None])
    candidates = lax.optimization_barrier(jnp.concatenate([pattern[None], fresh]))
    present = take(masks, candidates).swapaxes(0, 1)
    choice = imputation.choose_presence(choose_key, present, latent, given.owed, shares, log_closing)
    return select(choice, candidates)


def impute_open(
    key: Key,
    structure: Structure,
    book: Accidents,
    position: Position,
    shares: Shares | None,
    files: Completed,
    turn: Int[Array, ""],
    rounds: Int[Array, ""] | int,
) -> Completed:
    """Redraw how the open files end.

    Args:
        key: The step's random key.
        structure: The fixed parts of the model.
        book: The accidents that have an open file.
        position: The parameters. Lives are redrawn only if it has the closing model's, or the structure has a hazard.
        shares: The paid-share model, or None for the paper's rule (sections 4.2 and 4.3).
        files: The present state of those accidents' files.
        turn: The number of rounds so far, which decides whose turn it is.
        rounds: The number of rounds to take, each of which redraws one open file of every accident.

    Returns:
        The files' new state.
    """
    if structure.hazard is None:
        return _rounds_at_one_design(key, structure, book, position, shares, files, turn, rounds)
    assert shares is not None

    def one_round(number: Int[Array, ""], files: Completed) -> Completed:
        amounts_key, lives_key = streams.split(streams.fold_in(key, number))
        files = _rounds_at_one_design(amounts_key, structure, book, position, shares, files, turn + number, 1)
        return redraw_lives(lives_key, structure, book, position, shares, files, turn + number)

    return lax.fori_loop(0, rounds, one_round, files)


def _rounds_at_one_design(
    key: Key,
    structure: Structure,
    book: Accidents,
    position: Position,
    shares: Shares | None,
    files: Completed,
    turn: Int[Array, ""],
    rounds: Int[Array, ""] | int,
) -> Completed:
    """Do as ``impute_open`` does, but leave alone any life that is a covariate."""
    assert book.open is not None
    turns = book.open.turns
    masks = structure.kinds.masks
    family = structure.family
    x = jnp.asarray(book.matrix(structure, files))
    parameters = family.parameters(position.amounts)
    margins = family.margins(parameters, x)
    copula = Nested(parameters.within, parameters.between, masks, book.groups)
    scores, _ = margins.scores(files.log_amount)
    paid_score, paid_log_density = margins.scores(book.open.owed.log_paid)
    quantiles = margins.quantiles()
    lives = None if position.closing is None else structure.closing(position.closing, x)
    paid_log_slope = paid_log_density - family.law.log_density(paid_score**2)
    log_chances = structure.kinds.log_chances(position.kinds, x, book.lead)
    given_by_file = _Given(
        mean=margins.mean,
        widening=quantiles.widening,
        paid_score=paid_score,
        paid_log_slope=paid_log_slope,
        log_chances=log_chances,
        owed=book.open.owed,
        pattern_so_far=book.open.pattern,
        transitions=book.open.transitions,
        life_base=None if lives is None else lives.base,
    )
    given_by_file = lax.optimization_barrier(given_by_file)

    def redraw_lanes(key: Key, imputed: _Imputed, lane_file: Int[Array, "lanes"]) -> _Imputed:
        scale_key, absent_key, first_key, second_key, life_key = streams.split(key, 5)
        given = given_by_file
        lanes = imputed
        if len(book.groups.of_further):  # otherwise every accident has one file, and the files are the lanes
            gathered = jax.tree.map(lambda by_file: take(by_file, lane_file), (given, lanes))
            given, lanes = lax.optimization_barrier(gathered)
        latent = Latent(lanes.log_amount, take(masks, lanes.pattern), lanes.log_life)
        lane_lives = None
        if lives is not None:
            assert given.life_base is not None
            lane_lives = lives._replace(base=jnp.asarray(given.life_base))

        # Given the precision the scores are normal, and the absent coverages get scores too.
        centre, covariance, precision = _conditional_normal(scale_key, copula, family.law, imputed, lane_file)
        scores = complete(absent_key, lanes.scores, latent.present, centre, covariance / precision)
        inverse, _ = invert(covariance)
        log_amount_of = quantiles._replace(mean=given.mean, widening=given.widening).of
        precision_matrix = lax.optimization_barrier(inverse * precision)
        law = Law(centre, precision_matrix, log_amount_of, given.paid_score, given.paid_log_slope)

        if shares is None:
            assert given.transitions is not None
            so_far = jnp.asarray(given.pattern_so_far)
            finished, pattern = given.transitions.draw(first_key, structure.kinds, so_far, given.log_chances)
            scores, latent = imputation.truncated_amounts(second_key, scores, latent, given.owed, law, finished)
        else:
            log_closing = None if lane_lives is None else partial(lane_lives.log_density, latent.log_life)
            scores, latent = imputation.weighted_amounts(
                first_key, scores, latent, given.owed, law, shares, log_closing
            )
            pattern = _redraw_pattern(second_key, lanes.pattern, given, masks, latent, shares, log_closing)
        latent = latent._replace(present=take(masks, lax.optimization_barrier(pattern)))
        if lane_lives is not None:
            latent = lane_lives.redraw_life(life_key, latent, given.owed, shares)
        return _Imputed(pattern, jnp.asarray(latent.log_ultimate), jnp.asarray(latent.log_life), scores)

    def one_round(number: Int[Array, ""], imputed: _Imputed) -> _Imputed:
        has_turn = turns.now(turn + number)
        file_numbers = jnp.arange(len(has_turn), dtype=jnp.int32)
        lane_file = book.groups.sum(jnp.where(has_turn, file_numbers, 0))
        present = take(masks, imputed.pattern)
        imputed = imputed._replace(scores=jnp.where(present, imputed.scores, 0.0))
        lanes = lax.optimization_barrier(redraw_lanes(streams.fold_in(key, number), imputed, lane_file))
        return jax.tree.map(lambda new, old: jnp.where(has_turn, book.groups.spread(new), old), lanes, imputed)

    start = _Imputed(jnp.asarray(files.pattern), jnp.asarray(files.log_amount), jnp.asarray(files.log_life), scores)
    end = lax.fori_loop(0, rounds, one_round, start)
    return files._replace(pattern=end.pattern, log_amount=end.log_amount, log_life=end.log_life)
