"""Case reserves of the open claims that have yet to enter j*.

Such a claim's course has the model's distribution, times the density of its case reserve given what that course pays
and when it closes. The chain holds the normal scores of the claim's luck, and moves them by Crank-Nicolson proposals,
which leave the scores' own distribution as it is. So a proposal is judged by the case reserve alone. Short steps let a
claim climb to an amount that a fresh draw would seldom reach.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxreserve.model_parts.ultimates.case_reserves import Cases, Standing, fit_cases
from jaxreserve.model_parts.ultimates.snapshots import Snapshots, snapshots
from jaxreserve.models.activation.course import Luck, course
from jaxreserve.models.activation.inputs import Future, Parameters
from jaxreserve.models.activation.periods import Periods
from samplers.distributions import normal, streams
from samplers.distributions.families import Margins
from samplers.kernel import Key

FIRST_PERIOD = 2  # that an open claim can have ahead of it, since periods end on the valuation date
STEP_SIZES = (1.0, 0.5, 0.2)  # in standard deviations, of the proposals of one round; 1 is a fresh draw


def fit_young_cases(periods: Periods, stabilisation: int) -> Cases | None:
    """Regress case reserves on what followed, for closed claims as they stood at the ages of claims before j*.

    What a claim had paid is left out, because the periods' regressions do not condition on it.

    Returns:
        The best fit and then its variants, or None if j* is 1 or too few claims show a case reserve.
    """
    files = periods.files
    if stabilisation == 1 or files.book.tables.incurred.empty:
        return None
    seen = snapshots(files)
    oldest = periods.ends[periods.now + stabilisation - 1] - periods.ends[periods.now]
    is_young = seen.age <= oldest + 1
    return fit_cases(files, Snapshots._make(values[..., is_young] for values in seen), given_paid=False)


def median_scores(data: Future) -> Luck:
    """Start a chain with every score at zero."""
    assert data.young is not None
    lanes = data.young
    with jax.enable_x64():
        shapes = jax.eval_shape(lambda: Luck.draw(jax.random.key(0), data, lanes, FIRST_PERIOD))
    return jax.tree.map(lambda array: np.zeros(array.shape), shapes)


def luck_of(scores: Luck) -> Luck:
    """Turn normal scores into uniform numbers."""
    return jax.tree.map(normal.tail, scores)


class _Walk(NamedTuple):
    """The claims' scores, and the log density of each case reserve at them."""

    scores: Luck
    log_density: Float[Array, "lanes"]


def renew(key: Key, parameters: Parameters, scores: Luck, data: Future, margins: Margins, rounds: Array) -> Luck:
    """Move the young claims' courses by Metropolis-Hastings steps.

    Args:
        key: The source of random numbers.
        parameters: This draw's, with a regression of case reserves.
        scores: The normal scores of the claims' luck.
        data: What all draws share, with the claims and their case reserves.
        margins: Tables of the remaining severities' distributions, at these parameters.
        rounds: How often to take a step of each size.

    Returns:
        The new scores.
    """
    lanes = data.young
    assert lanes is not None
    age = lanes.places.age

    def walk_at(scores: Luck) -> _Walk:
        assert parameters.young_cases is not None
        assert data.young_x is not None
        assert data.young_reserves is not None
        ahead = course(luck_of(scores), parameters, data, lanes, data.young_x, margins)
        standing = Standing(ahead.outstanding, paid=0 * age, age=age, life=age + ahead.days_to_closing)
        log_density = parameters.young_cases.log_density(data.young_reserves, standing)
        return _Walk(scores, jnp.where(jnp.isnan(log_density), -jnp.inf, log_density))

    def step(number: Array, walk: _Walk) -> _Walk:
        proposal_key, acceptance_key = streams.split(streams.fold_in(key, number))
        size = jnp.array(STEP_SIZES)[number % len(STEP_SIZES)]

        def moved(score: Array, fresh: Array) -> Array:
            return jnp.sqrt(1 - size**2) * score + size * normal.upper_quantile(fresh)

        fresh = Luck.draw(proposal_key, data, lanes, FIRST_PERIOD)
        proposal = walk_at(jax.tree.map(moved, walk.scores, fresh))
        log_likelihood_ratio = proposal.log_density - walk.log_density
        accepted = jnp.log(streams.uniform(acceptance_key, age.shape)) < log_likelihood_ratio
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposal, walk)

    return lax.fori_loop(0, rounds * len(STEP_SIZES), step, walk_at(scores)).scores
