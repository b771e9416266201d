"""Birth, death and shift of a jump.

All three replace the contents of a window of one or two segments, and leave the rest alone: a birth
turns one into two, a death two into one, a shift two into two others. So one piece of straight-line
code serves them all, and chains that choose different moves still run together under ``vmap``.

New levels are drawn without regard to the old ones, so the ratio of Green (1995) needs no Jacobian.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from samplers.reversible_jump import proposals
from samplers.reversible_jump.levels import Guide, LevelPrior, Normal
from samplers.reversible_jump.positions import Positions
from samplers.reversible_jump.step_function import StepFunction, Table, poisson_terms, take
from samplers.reversible_jump.sufficient import SummedTable

UNIFORMS_PER_MOVE = 6  # for the kind, the place, the length of a shift, two levels, and acceptance
BIRTH_CHANCE = 0.3  # and the same for a death; the rest are shifts

# The outcomes of a move. Those above REJECTED are acceptances.
NOT_A_NUMBER = -1
REJECTED = 0
BIRTH = 1
DEATH = 2
SHIFT = 3

_Sums: TypeAlias = tuple[Float[Array, "2"], Float[Array, "2"]]  # the events and exposure of a window's two segments


class _Pair(NamedTuple):
    """A value for each of a window's segments. The second is a dummy where the window is not split."""

    first: Array
    second: Array


class _Kind(NamedTuple):
    """Which move is tried. One that is neither a birth nor a death is a shift."""

    birth: Bool[Array, ""]
    death: Bool[Array, ""]
    change: Int[Array, ""]  # in the number of jumps


class _Surroundings(NamedTuple):
    """The log levels on either side of a window."""

    has_left: Bool[Array, ""]
    left: Float[Array, ""]
    has_right: Bool[Array, ""]
    right: Float[Array, ""]


class _Window(NamedTuple):
    """The edges of the stretch that a move replaces. A middle at the right edge means that it is not split."""

    left: Int[Array, ""]
    old_middle: Int[Array, ""]
    new_middle: Int[Array, ""]
    right: Int[Array, ""]
    around: _Surroundings


class _Choice(NamedTuple):
    """Where a move is tried."""

    segment: Int[Array, ""]  # the window's first
    window: _Window
    old_levels: _Pair
    free_edges: Int[Array, ""]  # inner edges without a jump, before the move
    possible: Bool[Array, ""]


class _Approximation(NamedTuple):
    """A normal for a window's first level, and for its second given the first."""

    mean: _Pair
    root_precision: _Pair
    slope: Float[Array, ""]  # of the second level's mean in the first level


def _choose_kind(uniform: Array, function: StepFunction) -> _Kind:
    """Choose a birth, a death or a shift, with chances that do not depend on the state."""
    integer = function.edges.dtype
    birth = uniform < BIRTH_CHANCE
    death = ~birth & (uniform < 2 * BIRTH_CHANCE)
    return _Kind(birth, death, change=birth.astype(integer) - death.astype(integer))


def _shifted(position: Array, left: Array, right: Array, uniform: Array) -> Array:
    """A symmetric step, mostly short but able to cross the window."""
    signed = 2 * uniform - 1
    size = 1 + (signed**2 * (right - left - 2)).astype(position.dtype)
    return position + jnp.where(signed < 0, -size, size)


def _choose_window(place_uniform: Array, shift_uniform: Array, kind: _Kind, function: StepFunction) -> _Choice:
    """Pick a free edge for a birth, or else a jump, and find the window around it."""
    n_jumps = function.n_jumps
    edges = function.edges
    integer = edges.dtype
    cells = edges[-1]
    max_jumps = function.log_level.size - 1
    free_edges = cells - 1 - n_jumps
    rank = (place_uniform * jnp.where(kind.birth, free_edges, n_jumps)).astype(integer)

    # Jump number j, counted from 1, has edges[j] - j free edges before it.
    number = jnp.arange(1, max_jumps + 1, dtype=integer)
    precedes_birth = (edges[1:-1] - number <= rank) & (number <= n_jumps)
    segment = jnp.where(kind.birth, jnp.sum(precedes_birth, dtype=integer), rank)

    nearby = segment + jnp.arange(-1, 3, dtype=integer)
    _, left, old_middle, next_edge = take(edges, nearby)
    level_before, first_level, second_level, third_level = take(function.log_level, nearby)
    right = jnp.where(kind.birth, old_middle, next_edge)
    around = _Surroundings(
        has_left=segment > 0,
        left=level_before,
        has_right=right < cells,
        right=jnp.where(kind.birth, second_level, third_level),
    )

    middle = jnp.where(kind.birth, rank + 1 + segment, _shifted(old_middle, left, right, shift_uniform))
    inside = (left < middle) & (middle < right)
    has_room = (n_jumps < max_jumps) & (free_edges > 0)
    can_change_jump = (n_jumps > 0) & (kind.death | inside)
    new_middle = jnp.where(kind.death | ~inside, right, middle)
    return _Choice(
        segment=segment,
        window=lax.optimization_barrier(_Window(left, old_middle, new_middle, right, around)),
        old_levels=_Pair(first_level, second_level),
        free_edges=free_edges,
        possible=jnp.where(kind.birth, has_room, can_change_jump),
    )


def _outline(
    table: Table | SummedTable, sums: _Sums, outside: Normal, guide: Guide
) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
    """The precision of a normal kernel for each segment's data and own prior, and that precision times its mean."""
    if isinstance(table, SummedTable):
        return table.outline(sums, outside, guide.on_each_level())

    # Expanded about the rough level, the Poisson likelihood has the expected number of events as its precision.
    events = sums[0] + guide.shape
    exposure = sums[1] + guide.rate
    rough = proposals.rough_level(proposals.Conditional(events, exposure, *map(jnp.asarray, outside)))
    expected = exposure * rough
    return expected, events - expected + expected * jnp.log(rough)


def _approximate(
    table: Table | SummedTable, sums: _Sums, split: Array, around: _Surroundings, guide: Guide
) -> _Approximation:
    """Approximate the full conditional of a window's levels, by a Newton step from each segment's rough level."""
    left_mean = jnp.where(around.has_left, around.left, guide.first.mean)
    left_precision = jnp.where(around.has_left, guide.coupling, guide.first.precision)
    right_precision = jnp.where(around.has_right, guide.coupling, 0.0)
    outside = Normal(*proposals.combine(left_mean, left_precision, around.right, right_precision))
    precision, information = _outline(table, sums, outside, guide)

    # The right neighbour is tied to the window's last level. A dummy second level is tied to it too, to stay finite.
    inner_tie = jnp.where(split, guide.coupling, 0.0)
    first_right_tie = jnp.where(split, 0.0, right_precision)
    second_right_tie = jnp.where(split, right_precision, 1.0)

    second_precision = precision[1] + inner_tie + second_right_tie
    slope = inner_tie / second_precision
    second_intercept = (information[1] + second_right_tie * around.right) / second_precision

    # The first level, with the second integrated out.
    first_precision = precision[0] + left_precision + first_right_tie + inner_tie * (1 - slope)
    first_information = information[0] + left_precision * left_mean + first_right_tie * around.right
    first_mean = (first_information + inner_tie * second_intercept) / first_precision
    return _Approximation(
        mean=_Pair(first_mean, second_intercept + slope * first_mean),
        root_precision=_Pair(jnp.sqrt(first_precision), jnp.sqrt(second_precision)),
        slope=slope,
    )


def _draw(normal: _Approximation, noise: Float[Array, "2"]) -> _Pair:
    """Turn standard noise into a window's log levels."""
    first_offset = noise[0] / normal.root_precision.first
    second_offset = noise[1] / normal.root_precision.second
    return _Pair(normal.mean.first + first_offset, normal.mean.second + second_offset + normal.slope * first_offset)


def _log_proposal(levels: _Pair, split: Array, normal: _Approximation) -> Array:
    """The log density with which ``_draw`` gives these levels."""
    root = normal.root_precision
    first_offset = levels.first - normal.mean.first
    second_offset = levels.second - normal.mean.second - normal.slope * first_offset
    first = proposals.noise_density(first_offset * root.first)
    second = proposals.noise_density(second_offset * root.second)
    exponent = first.exponent + jnp.where(split, second.exponent, 0.0)
    factor = first.factor * root.first * jnp.where(split, second.factor * root.second, 1.0)
    return exponent + jnp.log(factor)


def _log_likelihood(levels: _Pair, split: Array, sums: _Sums, table: Table | SummedTable) -> Array:
    """The log likelihood of the data within a window."""
    log_terms = table.family.log_terms if isinstance(table, SummedTable) else poisson_terms
    totals, sizes = sums
    first = log_terms(levels.first, totals[0], sizes[0])
    second = log_terms(levels.second, totals[1], sizes[1])
    return first + jnp.where(split, second, 0.0)


def _log_level_prior(levels: _Pair, split: Array, around: _Surroundings, prior: LevelPrior) -> Array:
    """The terms of the prior on levels in which a window's levels appear."""
    entering = jnp.where(around.has_left, prior.log_next(around.left, levels.first), prior.log_first(levels.first))
    within = jnp.where(split, prior.log_next(levels.first, levels.second), 0.0)
    last = jnp.where(split, levels.second, levels.first)
    leaving = jnp.where(around.has_right, prior.log_next(last, around.right), 0.0)
    return entering + within + leaving


def _log_choice_ratio(kind: _Kind, n_jumps: Array, free_edges: Array) -> Array:
    """A birth picks one of the free edges, and the death that undoes it one of the jumps."""
    forward_choices = jnp.where(kind.birth, free_edges, n_jumps)
    reverse_choices = jnp.where(kind.birth, n_jumps, free_edges) + 1
    return jnp.log(jnp.where(kind.birth | kind.death, forward_choices.astype(float) / reverse_choices, 1.0))


def _propose_levels(
    uniform: Float[Array, "2"],
    kind: _Kind,
    choice: _Choice,
    n_jumps: Array,
    table: Table | SummedTable,
    prior: LevelPrior,
    positions: Positions,
) -> tuple[_Pair, Float[Array, ""]]:
    """Draw the window's new levels, and give the log Metropolis-Hastings ratio of the whole move."""
    window = choice.window

    # The old and the new window are worked out together, along a first axis of two.
    is_new = jnp.array([False, True])
    middle = jnp.where(is_new, window.new_middle, window.old_middle)
    split = middle < window.right
    place = jnp.arange(3)
    later_edges = jnp.where(place == 1, middle[:, None], window.right)
    edges = jnp.where(place == 0, window.left, later_edges)
    sums = jax.vmap(table.between)(edges)

    approximate_both = jax.vmap(partial(_approximate, table), (0, 0, None, None))
    normal = approximate_both(sums, split, window.around, prior.guide())
    drawn = jax.vmap(_draw, (0, None))(normal, proposals.noise(uniform))
    levels = _Pair(
        first=jnp.where(is_new, drawn.first, choice.old_levels.first),
        second=jnp.where(is_new, drawn.second, choice.old_levels.second),
    )

    log_level_prior = _log_level_prior(levels, split, window.around, prior)
    log_split_prior = jnp.where(split, positions.log_split(window.left, middle, window.right), 0.0)
    log_count_prior = take(positions.log_count, n_jumps + is_new * kind.change)

    log_likelihood_of_both = jax.vmap(lambda levels, split, sums: _log_likelihood(levels, split, sums, table))
    old_log_likelihood, new_log_likelihood = log_likelihood_of_both(levels, split, sums)
    old_log_prior, new_log_prior = log_level_prior + log_split_prior + log_count_prior
    old_log_proposal, new_log_proposal = _log_proposal(levels, split, normal)

    log_likelihood_ratio = new_log_likelihood - old_log_likelihood
    log_prior_ratio = new_log_prior - old_log_prior
    log_proposal_ratio = old_log_proposal - new_log_proposal + _log_choice_ratio(kind, n_jumps, choice.free_edges)
    new_levels = _Pair(levels.first[1], levels.second[1])
    return new_levels, log_likelihood_ratio + log_prior_ratio + log_proposal_ratio


def _decide(uniform: Array, log_ratio: Array, kind: _Kind, possible: Array) -> Int[Array, ""]:
    """Accept or reject the move, and give its outcome."""
    accepted = possible & (jnp.log(uniform) < log_ratio)
    tried = jnp.where(kind.birth, BIRTH, jnp.where(kind.death, DEATH, SHIFT))
    outcome = jnp.where(accepted, tried, REJECTED)
    outcome = jnp.where(possible & jnp.isnan(log_ratio), NOT_A_NUMBER, outcome)
    # The barrier keeps the compiler from working the ratio out again for each use of the outcome.
    return lax.optimization_barrier(outcome.astype(kind.change.dtype))


def _splice(values: Array, start: Array, change: Array, new: _Pair, split: Array) -> Array:
    """Write one or two values from ``start`` on, and move the rest up or down by ``change``."""
    slot = jnp.arange(values.size, dtype=start.dtype)
    start, change, new, split = lax.optimization_barrier((start, change, new, split))
    moved = take(values, jnp.where(slot > start, slot - change, slot))
    with_second = jnp.where((slot == start + 1) & split, new.second, moved)
    return jnp.where(slot == start, new.first, with_second)


def move_jump(
    uniform: Float[Array, "6"],
    function: StepFunction,
    table: Table | SummedTable,
    prior: LevelPrior,
    positions: Positions,
) -> tuple[StepFunction, Int[Array, ""]]:
    """Try one birth, death or shift of a jump.

    Args:
        uniform: The move's ``UNIFORMS_PER_MOVE`` uniform numbers.
        function: The current function.
        table: The running sums of the data.
        prior: The prior on levels.
        positions: The prior on jumps.

    Returns:
        The function after the move, and the outcome: ``BIRTH``, ``DEATH`` or ``SHIFT`` if the move was accepted,
        and otherwise ``REJECTED`` or ``NOT_A_NUMBER``.
    """
    kind = _choose_kind(uniform[0], function)
    choice = _choose_window(uniform[1], uniform[2], kind, function)
    new_levels, log_ratio = _propose_levels(uniform[3:5], kind, choice, function.n_jumps, table, prior, positions)
    outcome = _decide(uniform[5], log_ratio, kind, choice.possible)

    accepted = outcome > REJECTED
    start = jnp.where(accepted, choice.segment, function.edges.size)  # a splice past the end changes nothing
    new_edges = _Pair(choice.window.left, choice.window.new_middle)
    moved = StepFunction(
        n_jumps=function.n_jumps + jnp.where(accepted, kind.change, 0),
        edges=_splice(function.edges, start, kind.change, new_edges, ~kind.death),
        log_level=_splice(function.log_level, start, kind.change, new_levels, ~kind.death),
    )
    return moved, outcome


class Rearrangement(NamedTuple):
    """A birth, death or shift as far as it concerns the jumps, for a caller that deals with the levels itself.

    Attributes:
        kind: Which of the three it is.
        segment: The first of the one or two segments that are replaced.
        window: Their left edge, old middle, new middle and right edge. A middle at the right edge is no jump.
        possible: Whether the move can be made.
        log_ratio: The terms of the log ratio from the prior on positions and from the choice of the move.
    """

    kind: _Kind
    segment: Int[Array, ""]
    window: tuple[Array, Array, Array, Array]
    possible: Bool[Array, ""]
    log_ratio: Float[Array, ""]

    @property
    def change(self) -> Int[Array, ""]:
        """The change in the number of jumps, which is zero if the move cannot be made."""
        return jnp.where(self.possible, self.kind.change, 0)

    def decide(self, uniform: Array, log_ratio: Array) -> Int[Array, ""]:
        """Accept or reject the move by its whole log ratio, and give its outcome as ``move_jump`` does.

        Args:
            uniform: One uniform number.
            log_ratio: The record's own ``log_ratio``, plus the caller's terms for the data and the levels.

        Returns:
            ``BIRTH``, ``DEATH`` or ``SHIFT`` if the move is accepted, and otherwise ``REJECTED`` or ``NOT_A_NUMBER``.
        """
        return _decide(uniform, log_ratio, self.kind, self.possible)

    def applied(self, edges: Int[Array, "max_jumps+2"], wanted: Bool[Array, ""]) -> Int[Array, "max_jumps+2"]:
        """Return the edges after the move if it is wanted, and otherwise as they are.

        Args:
            edges: The edges of the function for which the move was proposed.
            wanted: Whether the move was accepted.

        Returns:
            Edges in the same padded shape, (max_jumps + 2,).
        """
        left, _, new_middle, _ = self.window
        start = jnp.where(wanted, self.segment, edges.size)
        return _splice(edges, start, self.kind.change, _Pair(left, new_middle), ~self.kind.death)


def rearrange(uniform: Float[Array, "3"], function: StepFunction, positions: Positions) -> Rearrangement:
    """Propose a birth, death or shift of a jump, as ``move_jump`` does from its first three uniform numbers.

    Args:
        uniform: Three uniform numbers, for the kind of move, its place, and the length of a shift.
        function: One chain's step function.
        positions: The prior on the number and positions of jumps.

    Returns:
        The proposal, with those terms of its log ratio that do not involve the data or the levels.
    """
    kind = _choose_kind(uniform[0], function)
    choice = _choose_window(uniform[1], uniform[2], kind, function)
    left, old_middle, new_middle, right, _ = choice.window

    def log_prior(middle: Array, n_jumps: Array) -> Array:
        log_split = jnp.where(middle < right, positions.log_split(left, middle, right), 0.0)
        return log_split + take(positions.log_count, n_jumps)

    n_jumps = function.n_jumps
    log_prior_ratio = log_prior(new_middle, n_jumps + kind.change) - log_prior(old_middle, n_jumps)
    log_ratio = log_prior_ratio + _log_choice_ratio(kind, n_jumps, choice.free_edges)
    return Rearrangement(kind, choice.segment, (left, old_middle, new_middle, right), choice.possible, log_ratio)
