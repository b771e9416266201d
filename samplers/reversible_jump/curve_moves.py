"""Moves of a step function or a trend under any likelihood.

Each proposes coefficients from a normal outline of their full conditional, which is one Newton step from the present
function (Gamerman, 1997, "Sampling from the posterior distribution in generalized linear mixed models"). The reverse
proposal is outlined about the proposed function. Now and then a move is ``guessing``: it outlines both about the data
themselves, which reaches a mode that lies far from the present function.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from samplers.reversible_jump import proposals
from samplers.reversible_jump.banded import Bands, Factor, Tie, shifted
from samplers.reversible_jump.evidence import Evidence, Knots, Moments
from samplers.reversible_jump.levels import LevelPrior, Normal
from samplers.reversible_jump.moves import REJECTED, rearrange
from samplers.reversible_jump.positions import Positions
from samplers.reversible_jump.step_function import take

UNIFORMS_PER_MOVE = 8  # three for the jump, three for coefficients, one for the outline and one for acceptance
UNIFORMS_PER_SLOT = 3  # in an update of single coefficients: for the noise, the length of a walk, and acceptance
MOST_COLOURS = 3  # a trend's heights are independent, given the others, if they lie this far apart

_WINDOW = 3  # the most coefficients that a move replaces
_GUESS_CHANCE = 0.25  # that a proposal is outlined about the data
_WALK_CHANCE = 0.125  # that single coefficients take a random walk, which needs no gradient; it is part of the above
_LONGEST_WALK = 20.0  # standard deviations of the outline


def _data_ties(moments: Moments) -> list[Tie]:
    """The data's kernels: on each level, or on each segment's height at its data's centre and on its rise."""
    if len(moments.precision) == 1:
        return [Tie(moments.precision[0], moments.information[0], before=0.0, here=1.0, after=0.0)]
    size, first, second = (jnp.append(sums, 0.0) for sums in moments.precision)
    total, total_across = (jnp.append(sums, 0.0) for sums in moments.information)
    centre = jnp.clip(first / jnp.where(size > 0, size, 1.0), 0.0, 1.0)
    height = Tie(size, total, before=0.0, here=1 - centre, after=centre)
    rise_precision = jnp.maximum(second - size * centre**2, 0.0)
    return [height, Tie(rise_precision, total_across - total * centre, before=0.0, here=-1.0, after=1.0)]


class Target(NamedTuple):
    """The posterior of a function's coefficients, given its jumps and the hyperparameters.

    Attributes:
        evidence: What the data say.
        prior: The prior on levels or slopes.
        intercept: The prior on a trend's first height, or None for a step function.
    """

    evidence: Evidence
    prior: LevelPrior
    intercept: Normal | None

    def log_terms(self, knots: Knots) -> Float[Array, "slots"]:
        """Return the log density by segment. Term ``j`` depends on coefficients ``j - 1`` to ``j + 1`` at most.

        Args:
            knots: The function at which to take the density.

        Returns:
            A term for each slot of a coefficient, which is zero for padding. Their sum is the log posterior, up to a
            constant.
        """
        function = knots.function
        levels = function.log_level
        first = self.prior.log_first(levels[:1])
        terms = jnp.append(first, self.prior.log_next(levels[:-1], levels[1:])) + self.evidence.log_terms(knots)
        if self.intercept is None:
            return jnp.where(function.used, terms, 0.0)
        terms += _log_jacobian(knots)
        terms = jnp.append(jnp.where(function.used, terms, 0.0), 0.0)
        return terms.at[0].add(self.intercept.log_kernel(knots.coefficient[0]))

    def _prior_ties(self, knots: Knots) -> list[Tie]:
        """The prior's kernels: on each level or slope, on its step from the one before, and on the intercept."""
        guide = self.prior.guide()
        slot = jnp.arange(knots.coefficient.size)
        is_segment = slot <= knots.n_jumps
        each = guide.on_each_level()
        first_precision = jnp.where(slot == 0, guide.first.precision, 0.0)
        precision = jnp.where(is_segment, each.precision + first_precision, 0.0)
        information = jnp.where(is_segment, each.precision * each.mean + first_precision * guide.first.mean, 0.0)
        coupling = jnp.where(is_segment & (slot > 0), guide.coupling, 0.0)
        if self.intercept is None:
            return [Tie(precision, information, 0.0, 1.0, 0.0), Tie(coupling, 0.0, -1.0, 1.0, 0.0)]

        per_cell = jnp.append(1 / knots.lengths, 0.0)
        per_earlier_cell = shifted(per_cell, -1)
        anchor = jnp.where(slot == 0, self.intercept.precision, 0.0)
        return [
            Tie(precision, information, before=0.0, here=-per_cell, after=per_cell),
            Tie(coupling, 0.0, before=per_earlier_cell, here=-per_earlier_cell - per_cell, after=per_cell),
            Tie(anchor, anchor * self.intercept.mean, before=0.0, here=1.0, after=0.0),
        ]

    def outline(self, knots: Knots, about: Knots, guessing: Array) -> Bands:
        """Return a normal kernel near the density of these coefficients, with the data outlined about ``about``.

        Args:
            knots: The jumps, and the coefficients at which the kernel's gradient is taken.
            about: The function about which the likelihood is expanded.
            guessing: Whether to expand it about what the data alone suggest instead.

        Returns:
            The gradient and the banded precision of the data's outline times the prior's.
        """
        ties = _data_ties(self.evidence.moments(knots, about, guessing)) + self._prior_ties(knots)
        return lax.optimization_barrier(Bands.of(ties, knots.coefficient))


def _log_jacobian(knots: Knots) -> Float[Array, "max_jumps+1"]:
    """The prior is on slopes, and a slope is a difference of heights over a length."""
    return -jnp.log(knots.lengths)


def _log_noise(noise: Array) -> Array:
    """The log density of each number of logistic noise."""
    density = proposals.noise_density(noise)
    return density.exponent + jnp.log(density.factor)


def _log_proposal(factor: Factor, noise: Array, free: Array) -> Float[Array, ""]:
    """The log density with which logistic noise gives the free coefficients."""
    return jnp.sum(jnp.where(free, _log_noise(noise), 0.0)) + factor.log_determinant


def _select(accepted: Array, proposed: Knots, current: Knots) -> Knots:
    """The proposed function if it was accepted, and otherwise the current one."""
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, current)


def move_knot(
    uniform: Float[Array, "8"], knots: Knots, target: Target, positions: Positions
) -> tuple[Knots, Int[Array, ""]]:
    """Try one birth, death or shift, with new coefficients for the one or two segments that it replaces.

    Args:
        uniform: The move's ``UNIFORMS_PER_MOVE`` uniform numbers.
        knots: The current function.
        target: The posterior of the coefficients.
        positions: The prior on jumps.

    Returns:
        The function after the move, and the outcome, as ``moves.move_jump`` gives it.
    """
    move = rearrange(uniform[:3], knots.function, positions)
    guessing = uniform[6] < _GUESS_CHANCE
    slot = jnp.arange(knots.coefficient.size)
    place = jnp.arange(_WINDOW)
    window = move.segment + place

    # A death leaves one segment where there were two, and a birth finds one.
    was_free = place < 1 + knots.is_trend + (move.change <= 0)
    is_free = place < 1 + knots.is_trend + (move.change >= 0)
    spliced = take(knots.coefficient, jnp.where(slot > move.segment, slot - move.change, slot))
    rearranged = Knots(knots.n_jumps + move.change, move.applied(knots.edges, move.possible), spliced)

    noise = jnp.where(is_free, proposals.noise(uniform[3:6]), 0.0)
    forward = target.outline(rearranged, knots, guessing).window(window).factor(is_free)
    change = jnp.sum(jnp.where(slot == window[:, None], forward.change(noise)[:, None], 0.0), axis=0)
    proposed = lax.optimization_barrier(rearranged._replace(coefficient=spliced + change))
    reverse = target.outline(knots, proposed, guessing).window(window).factor(was_free)

    log_posterior_ratio = jnp.sum(target.log_terms(proposed) - target.log_terms(knots))
    log_reverse = _log_proposal(reverse, reverse.noise_for(jnp.zeros(_WINDOW)), was_free)
    log_proposal_ratio = log_reverse - _log_proposal(forward, noise, is_free)
    log_ratio = log_posterior_ratio + log_proposal_ratio + move.log_ratio

    outcome = move.decide(uniform[7], log_ratio)
    return _select(outcome > REJECTED, proposed, knots), outcome


class Update(NamedTuple):
    """The result of an update of the coefficients.

    Attributes:
        knots: The function with its new coefficients.
        accepted: The share of single coefficients accepted, or whether the block was.
        nan_ratios: How many ratios were not a number. Each was a rejection.
    """

    knots: Knots
    accepted: Float[Array, ""]
    nan_ratios: Int[Array, ""]


class _Single(NamedTuple):
    """The proposal for each coefficient by itself: its mean less the present value, and one over its spread."""

    drift: Float[Array, "slots"]
    root_precision: Float[Array, "slots"]


def _log_single_proposal(single: _Single, change: Array) -> Float[Array, "slots"]:
    """The log density of each coefficient's change."""
    return _log_noise((change - single.drift) * single.root_precision) + jnp.log(single.root_precision)


def update_singly(variety: Float[Array, "3"], uniform: Float[Array, "3 slots"], knots: Knots, target: Target) -> Update:
    """Update each coefficient given the others, in two or three groups whose members share no term of the density.

    Args:
        variety: A uniform number for each group, which chooses how it is proposed.
        uniform: ``UNIFORMS_PER_SLOT`` uniform numbers for each slot.
        knots: The current function.
        target: The posterior of the coefficients.
    """
    noise_uniform, length_uniform, accept_uniform = uniform
    colours = MOST_COLOURS if knots.is_trend else MOST_COLOURS - 1
    slot = jnp.arange(knots.coefficient.size)
    noise = proposals.noise(noise_uniform)

    def update_colour(colour: Array, so_far: Update) -> Update:
        current = so_far.knots
        chosen = current.used & (slot % colours == colour)
        walking = variety[colour] < _WALK_CHANCE

        def proposal_from(start: Knots) -> _Single:
            bands = target.outline(start, start, variety[colour] < _GUESS_CHANCE)
            precision = jnp.where(bands.diagonal > 0, bands.diagonal, 1.0)
            stretch = jnp.where(walking, _LONGEST_WALK**length_uniform, 1.0)
            return _Single(jnp.where(walking, 0.0, bands.gradient / precision), jnp.sqrt(precision) / stretch)

        forward = proposal_from(current)
        change = jnp.where(chosen, forward.drift + noise / forward.root_precision, 0.0)
        proposed = lax.optimization_barrier(current._replace(coefficient=current.coefficient + change))
        reverse = proposal_from(proposed)

        by_segment = target.log_terms(proposed) - target.log_terms(current)
        log_posterior_ratio = by_segment + shifted(by_segment, 1) + (shifted(by_segment, -1) if knots.is_trend else 0)
        log_proposal_ratio = _log_single_proposal(reverse, -change) - _log_single_proposal(forward, change)
        log_ratio = log_posterior_ratio + log_proposal_ratio
        accepted = chosen & (jnp.log(accept_uniform) < log_ratio)
        return Update(
            current._replace(coefficient=jnp.where(accepted, proposed.coefficient, current.coefficient)),
            accepted=so_far.accepted + accepted.sum() / current.used.sum().astype(float),
            nan_ratios=so_far.nan_ratios + jnp.sum(chosen & jnp.isnan(log_ratio)),
        )

    return lax.fori_loop(0, colours, update_colour, no_update(knots))


def no_update(knots: Knots) -> Update:
    """Return the result of leaving the coefficients as they are.

    Args:
        knots: The current function.

    Returns:
        An update with that function, nothing accepted, and no ratio that was not a number.
    """
    return Update(knots, accepted=jnp.zeros(()), nan_ratios=jnp.zeros((), int))


def _log_block_proposal(factor: Factor, normal: Array) -> Float[Array, ""]:
    """The log density with which normal noise gives the coefficients, up to a constant."""
    return factor.log_determinant - jnp.sum(normal**2) / 2


def update_jointly(normal: Float[Array, "slots"], uniform: Float[Array, "2"], knots: Knots, target: Target) -> Update:
    """Update all coefficients at once. With normal data and a normal prior, this is a draw from their full conditional.

    Args:
        normal: A standard normal number for each slot.
        uniform: Uniform numbers for the outline and for acceptance.
        knots: The current function.
        target: The posterior of the coefficients.
    """
    guessing = uniform[0] < _GUESS_CHANCE
    normal = jnp.where(knots.used, normal, 0.0)
    forward = target.outline(knots, knots, guessing).factor(knots.used)
    proposed = knots._replace(coefficient=knots.coefficient + forward.change(normal))
    reverse = target.outline(proposed, proposed, guessing).factor(knots.used)

    # The reverse proposal is formed about the proposed coefficients, so its noise must undo their change.
    noise_back = reverse.noise_for(knots.coefficient - proposed.coefficient)
    log_posterior_ratio = jnp.sum(target.log_terms(proposed) - target.log_terms(knots))
    log_proposal_ratio = _log_block_proposal(reverse, noise_back) - _log_block_proposal(forward, normal)
    log_ratio = log_posterior_ratio + log_proposal_ratio
    accepted = jnp.log(uniform[1]) < log_ratio
    return Update(_select(accepted, proposed, knots), accepted.astype(float), jnp.isnan(log_ratio).astype(int))
