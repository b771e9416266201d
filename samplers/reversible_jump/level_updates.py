"""Metropolis-Hastings updates of the levels, with the jumps held fixed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from samplers.reversible_jump import proposals
from samplers.reversible_jump.levels import LevelPrior, log_prior
from samplers.reversible_jump.proposals import Conditional
from samplers.reversible_jump.step_function import StepFunction, Table, poisson_terms, take

_BLOCK_NEWTON_STEPS = 3  # to find the mean of the block's proposal


class LevelUpdate(NamedTuple):
    """The result of an update of the levels.

    Attributes:
        function: The function with its new levels.
        accepted: The share of single levels accepted, or whether the block was.
        nan_ratios: How many ratios were not a number. Each was a rejection.
    """

    function: StepFunction
    accepted: Array
    nan_ratios: Array


def _without_neighbours(function: StepFunction, events: Array, exposure: Array, prior: LevelPrior) -> Conditional:
    """What each segment's data and prior say of its level, apart from its neighbours."""
    guide = prior.guide()
    is_first = jnp.arange(events.size) == 0
    # Unused slots get a standard normal, which keeps them finite.
    later_precision = jnp.where(function.used, 0.0, 1.0)
    return Conditional(
        events=events + guide.shape,
        exposure=exposure + guide.rate,
        mean=jnp.where(is_first, guide.first.mean, 0.0),
        precision=jnp.where(is_first, guide.first.precision, later_precision),
    )


class _SingleLevels(NamedTuple):
    """The levels, and what has become of the proposal for each."""

    log_level: Float[Array, "max_jumps+1"]
    accepted: Bool[Array, "max_jumps+1"]
    nan_ratio: Bool[Array, "max_jumps+1"]


def update_levels(
    uniform: Float[Array, "2 max_jumps+1"], function: StepFunction, table: Table, prior: LevelPrior
) -> LevelUpdate:
    """Update each level given its neighbours: the even segments together, and then the odd ones.

    Args:
        uniform: Uniform numbers for each slot: one to propose, and one to accept.
        function: The current function.
        table: The running sums of the data.
        prior: The prior on levels.
    """
    proposal_uniform, accept_uniform = uniform
    events, exposure = table.between(function.edges)
    alone = _without_neighbours(function, events, exposure, prior)
    coupling = prior.guide().coupling
    slot = jnp.arange(events.size)
    has_left = slot > 0
    has_right = slot < function.n_jumps

    def update_half(parity: Array, carry: _SingleLevels) -> _SingleLevels:
        current = carry.log_level
        left = take(current, slot - 1)
        right = take(current, slot + 1)
        neighbours = proposals.combine(left, has_left * coupling, right, has_right * coupling)
        mean, precision = proposals.combine(alone.mean, alone.precision, *neighbours)
        conditional = alone._replace(mean=mean, precision=precision)
        proposed, log_proposal_ratio = proposals.independence_step(current, conditional, proposal_uniform)

        def log_prior_terms(level: Array) -> Array:
            before = jnp.where(has_left, prior.log_next(left, level), prior.log_first(level))
            after = jnp.where(has_right, prior.log_next(level, right), 0.0)
            return before + after

        log_likelihood_ratio = poisson_terms(proposed, events, exposure) - poisson_terms(current, events, exposure)
        log_prior_ratio = log_prior_terms(proposed) - log_prior_terms(current)
        log_ratio = log_likelihood_ratio + log_prior_ratio + log_proposal_ratio
        in_half = function.used & (slot % 2 == parity)
        accepted = in_half & (jnp.log(accept_uniform) < log_ratio)
        return _SingleLevels(
            log_level=jnp.where(accepted, proposed, current),
            accepted=carry.accepted | accepted,
            nan_ratio=carry.nan_ratio | (in_half & jnp.isnan(log_ratio)),
        )

    nowhere = jnp.zeros(events.size, bool)
    start = _SingleLevels(function.log_level, accepted=nowhere, nan_ratio=nowhere)
    end = lax.fori_loop(0, 2, update_half, start)
    share_accepted = end.accepted.sum() / (function.n_jumps + 1.0)
    return LevelUpdate(function._replace(log_level=end.log_level), share_accepted, end.nan_ratio.sum())


class _Eliminated(NamedTuple):
    """What the rows eliminated so far add to the next row of a tridiagonal system."""

    diagonal: Float[Array, ""]
    right_side: Float[Array, ""]


def _solve_chain(diagonal: Array, coupling: Array, right_side: Array) -> Array:
    """Solve (diag + the Laplacian of a chain) x = b. ``coupling[j]`` joins ``j`` to ``j + 1``; the last is 0."""

    def eliminate(earlier: _Eliminated, row: tuple[Array, Array, Array]) -> tuple[_Eliminated, Array]:
        row_diagonal, link, row_side = row
        row_diagonal += earlier.diagonal
        row_side += earlier.right_side
        pivot = row_diagonal + link
        slope = link / pivot
        return _Eliminated(row_diagonal * slope, row_side * slope), jnp.stack([row_side / pivot, slope])

    def substitute(following: Array, row: Array) -> tuple[Array, Array]:
        intercept, slope = row
        value = intercept + slope * following
        return value, value

    zero = jnp.zeros(())
    _, rows = lax.scan(eliminate, _Eliminated(zero, zero), (diagonal, coupling, right_side))
    _, solution = lax.scan(substitute, zero, rows, reverse=True)
    return solution


class _BlockProposal(NamedTuple):
    """A normal whose precision is ``diagonal`` plus the chain's Laplacian, and a draw of it as ``mean + offset``."""

    mean: Float[Array, "max_jumps+1"]
    diagonal: Float[Array, "max_jumps+1"]
    offset: Float[Array, "max_jumps+1"]


def _propose_block(normal: Float[Array, "2 max_jumps+1"], alone: Conditional, coupling: Array) -> _BlockProposal:
    """Find the mean by Newton's method. One more solve, of noise whose covariance is the precision, is the draw."""
    level_normal, link_normal = normal

    def solve(step: Array, proposal: _BlockProposal) -> _BlockProposal:
        mean = proposal.mean
        expected = alone.exposure * jnp.exp(mean)
        diagonal = expected + alone.precision
        link_noise = jnp.sqrt(coupling) * link_normal
        noise = jnp.sqrt(diagonal) * level_normal + link_noise - jnp.roll(link_noise, 1)
        information = alone.events - expected + expected * mean + alone.precision * alone.mean
        is_newton = step < _BLOCK_NEWTON_STEPS
        solution = _solve_chain(diagonal, coupling, jnp.where(is_newton, information, noise))
        improved = jnp.minimum(solution, mean + proposals.MAX_NEWTON_RISE)
        return _BlockProposal(jnp.where(is_newton, improved, mean), diagonal, offset=solution)

    # Start from each segment's events over exposure, with one more event at the level of all segments together.
    pooled = Conditional(alone.events.sum(), alone.exposure.sum(), alone.mean[0], alone.precision[0])
    pooled_level = proposals.rough_level(pooled)
    rough = jnp.log((alone.events + 1.0) / (alone.exposure + 1.0 / pooled_level))
    return lax.fori_loop(0, _BLOCK_NEWTON_STEPS + 1, solve, _BlockProposal(rough, rough, rough))


def _log_block_proposal(offset: Array, diagonal: Array, coupling: Array) -> Array:
    """The proposal's log density at this offset from its mean, up to a constant."""
    return -0.5 * (jnp.sum(diagonal * offset**2) + jnp.sum(coupling[:-1] * jnp.diff(offset) ** 2))


def update_level_block(
    normal: Float[Array, "2 max_jumps+1"], uniform: Array, function: StepFunction, table: Table, prior: LevelPrior
) -> LevelUpdate:
    """Update all levels at once, by a proposal from a normal with tridiagonal precision.

    This is what moves a long stretch that the prior holds together more firmly than the data hold it down.

    Args:
        normal: Standard normal numbers for each slot: one for its level, and one for its link to the next.
        uniform: The uniform number that decides acceptance.
        function: The current function.
        table: The running sums of the data.
        prior: The prior on levels.
    """
    events, exposure = table.between(function.edges)
    alone = _without_neighbours(function, events, exposure, prior)
    used = function.used
    has_right = jnp.arange(events.size) < function.n_jumps
    coupling = jnp.where(has_right, prior.guide().coupling, 0.0)
    proposal = _propose_block(normal, alone, coupling)
    proposed = function._replace(log_level=jnp.where(used, proposal.mean + proposal.offset, function.log_level))

    def log_likelihood(candidate: StepFunction) -> Array:
        return jnp.sum(poisson_terms(candidate.log_level, events, exposure))

    def log_proposal(candidate: StepFunction) -> Array:
        offset = jnp.where(used, candidate.log_level - proposal.mean, 0.0)
        return _log_block_proposal(offset, proposal.diagonal, coupling)

    log_likelihood_ratio = log_likelihood(proposed) - log_likelihood(function)
    log_prior_ratio = log_prior(prior, proposed) - log_prior(prior, function)
    log_proposal_ratio = log_proposal(function) - log_proposal(proposed)
    log_ratio = log_likelihood_ratio + log_prior_ratio + log_proposal_ratio
    accepted = jnp.log(uniform) < log_ratio
    log_level = jnp.where(accepted, proposed.log_level, function.log_level)
    return LevelUpdate(function._replace(log_level=log_level), accepted, jnp.isnan(log_ratio))
