"""Birth, death and shift of a jump.

All three replace the contents of a window of one or two segments, and leave the rest alone: a birth
turns one into two, a death two into one, a shift two into two others. So one piece of straight-line
code serves them all, and chains that choose different moves still run together under ``vmap``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from samplers.reversible_jump import proposals
from samplers.reversible_jump.levels import Guide, LevelPrior
from samplers.reversible_jump.positions import Positions
from samplers.reversible_jump.step_function import StepFunction, Table, poisson_terms, take

UNIFORMS_PER_MOVE = 6
BIRTH_CHANCE = 0.3  # and the same for a death; the rest are shifts
NOT_A_NUMBER, REJECTED, BIRTH, DEATH, SHIFT = range(-1, 4)

Pair = tuple[Array, Array]


class Surroundings(NamedTuple):
    """The levels on either side of a window."""

    has_left: Bool[Array, ""]
    left: Float[Array, ""]
    has_right: Bool[Array, ""]
    right: Float[Array, ""]


class Approximation(NamedTuple):
    """A normal for a window's first level, and for its second given the first."""

    mean: Pair
    root_precision: Pair
    slope: Float[Array, ""]


def _approximate(events: Array, exposure: Array, split: Array, around: Surroundings, guide: Guide) -> Approximation:
    """A Newton step from events over exposure. A window that is not split has a dummy second level."""
    left_mean = jnp.where(around.has_left, around.left, guide.first.mean)
    left_precision = jnp.where(around.has_left, guide.coupling, guide.first.precision)
    right_precision = jnp.where(around.has_right, guide.coupling, 0.0)
    outside, outside_precision = proposals.combine(left_mean, left_precision, around.right, right_precision)

    events, exposure = events + guide.shape, exposure + guide.rate
    rough = proposals.rough_level(events, exposure, outside, outside_precision)
    start, expected = jnp.log(rough), exposure * rough
    load = events - expected + expected * start

    inner = jnp.where(split, guide.coupling, 0.0)
    right_1, right_2 = jnp.where(split, 0.0, right_precision), jnp.where(split, right_precision, 1.0)
    precision_2 = expected[1] + inner + right_2
    slope, alone_2 = inner / precision_2, (load[1] + right_2 * around.right) / precision_2
    precision_1 = expected[0] + left_precision + right_1 + inner * (1 - slope)
    mean_1 = (load[0] + left_precision * left_mean + right_1 * around.right + inner * alone_2) / precision_1
    return Approximation((mean_1, alone_2 + slope * mean_1), (jnp.sqrt(precision_1), jnp.sqrt(precision_2)), slope)


def _draw(normal: Approximation, z: Float[Array, "2"]) -> Pair:
    first, second = z[0] / normal.root_precision[0], z[1] / normal.root_precision[1]
    return normal.mean[0] + first, normal.mean[1] + second + normal.slope * first


def _log_proposal(levels: Pair, split: Array, normal: Approximation) -> Array:
    first, second = levels[0] - normal.mean[0], levels[1] - normal.mean[1]
    root_1, root_2 = normal.root_precision
    log_1, scale_1 = proposals.noise_density(first * root_1)
    log_2, scale_2 = proposals.noise_density((second - normal.slope * first) * root_2)
    return log_1 + jnp.where(split, log_2, 0.0) + jnp.log(scale_1 * root_1 * jnp.where(split, scale_2 * root_2, 1.0))


def _log_likelihood(levels: Pair, split: Array, events: Array, exposure: Array) -> Array:
    second = poisson_terms(levels[1], events[1], exposure[1])
    return poisson_terms(levels[0], events[0], exposure[0]) + jnp.where(split, second, 0.0)


def _log_level_prior(levels: Pair, split: Array, around: Surroundings, prior: LevelPrior) -> Array:
    first = jnp.where(around.has_left, prior.log_next(around.left, levels[0]), prior.log_first(levels[0]))
    after = prior.log_next(jnp.where(split, levels[1], levels[0]), around.right)
    return first + jnp.where(split, prior.log_next(*levels), 0.0) + jnp.where(around.has_right, after, 0.0)


def _log_choice_ratio(birth: Array, death: Array, n_jumps: Array, free_edges: Array) -> Array:
    """A birth picks one of the free edges, and the death that undoes it one of the jumps."""
    forward, back = jnp.where(birth, free_edges, n_jumps), jnp.where(birth, n_jumps, free_edges) + 1
    return jnp.log(jnp.where(birth | death, forward.astype(float) / back, 1.0))


def _shifted(position: Array, left: Array, right: Array, uniform: Array) -> Array:
    """A symmetric step, mostly short but able to cross the window."""
    signed = 2 * uniform - 1
    size = 1 + (signed**2 * (right - left - 2)).astype(position.dtype)
    return position + jnp.where(signed < 0, -size, size)


def _splice(values: Array, start: Array, change: Array, new: Pair, split: Array) -> Array:
    """Write one or two values from ``start`` on, and move the rest up or down by ``change``."""
    slot = jnp.arange(values.size, dtype=start.dtype)
    start, change, new, split = lax.optimization_barrier((start, change, new, split))
    moved = take(values, jnp.where(slot > start, slot - change, slot))
    return jnp.where(slot == start, new[0], jnp.where((slot == start + 1) & split, new[1], moved))


def move_jump(
    uniform: Float[Array, "6"], function: StepFunction, table: Table, prior: LevelPrior, positions: Positions
) -> tuple[StepFunction, Int[Array, ""]]:
    """One move, and its outcome: NOT_A_NUMBER (which rejects), REJECTED, BIRTH, DEATH or SHIFT."""
    n_jumps, edges, log_level = function
    integer, cells, max_jumps = edges.dtype, edges[-1], log_level.size - 1
    birth = uniform[0] < BIRTH_CHANCE
    death = ~birth & (uniform[0] < 2 * BIRTH_CHANCE)
    change = birth.astype(integer) - death.astype(integer)

    free_edges = cells - 1 - n_jumps
    rank = (uniform[1] * jnp.where(birth, free_edges, n_jumps)).astype(integer)
    slot = jnp.arange(1, max_jumps + 1, dtype=integer)
    jumps_before = jnp.sum((edges[1:-1] - slot <= rank) & (slot <= n_jumps), dtype=integer)
    start = jnp.where(birth, jumps_before, rank)
    nearby = start + jnp.arange(-1, 3, dtype=integer)
    near_edges, near_levels = take(edges, nearby), take(log_level, nearby)
    left, old_middle, right = near_edges[1], near_edges[2], jnp.where(birth, near_edges[2], near_edges[3])
    around = Surroundings(start > 0, near_levels[0], right < cells, jnp.where(birth, near_levels[2], near_levels[3]))
    middle = jnp.where(birth, rank + 1 + start, _shifted(old_middle, left, right, uniform[2]))
    inside = (left < middle) & (middle < right)
    possible = jnp.where(birth, (n_jumps < max_jumps) & (free_edges > 0), (n_jumps > 0) & (death | inside))
    middle = jnp.where(death | ~inside, right, middle)

    left, old_middle, middle, right, around = lax.optimization_barrier((left, old_middle, middle, right, around))

    # From here on the first axis is (old, new).
    is_new, place = jnp.array([False, True]), jnp.arange(3)
    middles = jnp.where(is_new, middle, old_middle)
    split = middles < right
    events, exposure = jax.vmap(table.between)(
        jnp.where(place == 0, left, jnp.where(place == 1, middles[:, None], right))
    )
    normal = jax.vmap(_approximate, (0, 0, 0, None, None))(events, exposure, split, around, prior.guide())
    drawn = jax.vmap(_draw, (0, None))(normal, proposals.noise(uniform[3:5]))
    levels = jnp.where(is_new, drawn[0], near_levels[1]), jnp.where(is_new, drawn[1], near_levels[2])

    log_likelihood = jax.vmap(_log_likelihood)(levels, split, events, exposure)
    log_prior = (
        _log_level_prior(levels, split, around, prior)
        + jnp.where(split, positions.log_split(left, middles, right), 0.0)
        + take(positions.log_count, n_jumps + is_new * change)
    )
    log_proposal = _log_proposal(levels, split, normal)

    log_likelihood_ratio = log_likelihood[1] - log_likelihood[0]
    log_prior_ratio = log_prior[1] - log_prior[0]
    log_proposal_ratio = log_proposal[0] - log_proposal[1] + _log_choice_ratio(birth, death, n_jumps, free_edges)
    log_ratio = log_likelihood_ratio + log_prior_ratio + log_proposal_ratio
    accepted = possible & (jnp.log(uniform[5]) < log_ratio)
    outcome = jnp.where(accepted, jnp.where(birth, BIRTH, jnp.where(death, DEATH, SHIFT)), REJECTED)
    # The barrier keeps the compiler from working the ratio out again for each use of the outcome.
    outcome = lax.optimization_barrier(
        jnp.where(possible & jnp.isnan(log_ratio), NOT_A_NUMBER, outcome).astype(integer)
    )

    start = jnp.where(outcome > REJECTED, start, max_jumps + 2)  # a splice past the end changes nothing
    function = StepFunction(
        n_jumps + jnp.where(outcome > REJECTED, change, 0),
        _splice(edges, start, change, (left, middle), ~death),
        _splice(log_level, start, change, (levels[0][1], levels[1][1]), ~death),
    )
    return function, outcome
