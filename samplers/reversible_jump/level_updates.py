"""Updates of the levels, with the jumps held fixed."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from samplers.reversible_jump import proposals
from samplers.reversible_jump.levels import LevelPrior, log_prior
from samplers.reversible_jump.proposals import Pull
from samplers.reversible_jump.step_function import StepFunction, Table, poisson_terms, take


def _with_prior_counts(function: StepFunction, events: Array, exposure: Array, prior: LevelPrior) -> Pull:
    """Each segment's pull from its data and its prior, apart from its neighbours."""
    guide, first = prior.guide(), jnp.arange(events.size) == 0
    return Pull(
        events=events + guide.shape,
        exposure=exposure + guide.rate,
        mean=jnp.where(first, guide.first.mean, 0.0),
        # Unused slots get a standard normal, which keeps them finite.
        precision=jnp.where(first, guide.first.precision, jnp.where(function.used, 0.0, 1.0)),
    )


def update_levels(
    uniform: Float[Array, "2 max_jumps+1"], function: StepFunction, table: Table, prior: LevelPrior
) -> tuple[StepFunction, Array, Array]:
    """Each level given its neighbours, even segments then odd. Also the share accepted, and NaN ratios."""
    events, exposure = table.between(function.edges)
    own = _with_prior_counts(function, events, exposure, prior)
    slot, coupling = jnp.arange(events.size), prior.guide().coupling
    has_left, has_right = slot > 0, slot < function.n_jumps

    def half(parity: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        level, accepted, failed = carry
        left, right = take(level, slot - 1), take(level, slot + 1)
        neighbours = proposals.combine(left, coupling * has_left, right, coupling * has_right)
        pull = Pull(own.events, own.exposure, *proposals.combine(own.mean, own.precision, *neighbours))
        proposed, log_proposal_ratio = proposals.independence_step(level, pull, uniform[0])

        def log_target(value: Array) -> Array:
            before = jnp.where(has_left, prior.log_next(left, value), prior.log_first(value))
            after = jnp.where(has_right, prior.log_next(value, right), 0.0)
            return poisson_terms(value, events, exposure) + before + after

        log_ratio = log_target(proposed) - log_target(level) + log_proposal_ratio
        turn = function.used & (slot % 2 == parity)
        accept = turn & (jnp.log(uniform[1]) < log_ratio)
        return jnp.where(accept, proposed, level), accepted | accept, failed | (turn & jnp.isnan(log_ratio))

    none = jnp.zeros(events.size, bool)
    level, accepted, failed = lax.fori_loop(0, 2, half, (function.log_level, none, none))
    return function._replace(log_level=level), accepted.sum() / (function.n_jumps + 1.0), failed.sum()


def _solve_chain(diagonal: Array, coupling: Array, right_side: Array) -> Array:
    """Solve (diag + the Laplacian of a chain) x = b. ``coupling[j]`` joins ``j`` to ``j + 1``; the last is 0."""

    def eliminate(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        own, load, link = row[0] + carry[0], row[2] + carry[1], row[1]
        share = link / (own + link)
        return (own * share, load * share), jnp.stack([load / (own + link), share])

    def substitute(after: Array, row: Array) -> tuple[Array, Array]:
        value = row[0] + row[1] * after
        return value, value

    zero = jnp.zeros(())
    _, rows = lax.scan(eliminate, (zero, zero), (diagonal, coupling, right_side))
    return lax.scan(substitute, zero, rows, reverse=True)[1]


def _log_block_proposal(offset: Array, diagonal: Array, coupling: Array) -> Array:
    return -0.5 * (jnp.sum(diagonal * offset**2) + jnp.sum(coupling[:-1] * jnp.diff(offset) ** 2))


def update_level_block(
    normal: Float[Array, "2 max_jumps+1"], uniform: Array, function: StepFunction, table: Table, prior: LevelPrior
) -> tuple[StepFunction, Array, Array]:
    """All levels at once, from a normal with tridiagonal precision. Also accepted or not, and NaN or not.

    This is what moves a long stretch that the prior holds together more firmly than the data hold it down.
    """
    events, exposure = table.between(function.edges)
    own, used = _with_prior_counts(function, events, exposure, prior), function.used
    coupling = jnp.where(jnp.arange(events.size) < function.n_jumps, prior.guide().coupling, 0.0)
    pooled = proposals.rough_level(own.events.sum(), own.exposure.sum(), own.mean[0], own.precision[0])

    def newton(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Three steps find the mean. A fourth solve, of noise with the precision's covariance, is the draw."""
        mean, _, _ = carry
        expected = own.exposure * jnp.exp(mean)
        diagonal = expected + own.precision
        link_noise = jnp.sqrt(coupling) * normal[1]
        noise = jnp.sqrt(diagonal) * normal[0] + link_noise - jnp.roll(link_noise, 1)
        load = own.events - expected + expected * mean + own.precision * own.mean
        solution = _solve_chain(diagonal, coupling, jnp.where(step < 3, load, noise))
        return jnp.where(step < 3, jnp.minimum(solution, mean + 1.0), mean), diagonal, solution

    rough = jnp.log((own.events + 1.0) / (own.exposure + 1.0 / pooled))
    mean, diagonal, offset = lax.fori_loop(0, 4, newton, (rough, rough, rough))
    proposed = function._replace(log_level=jnp.where(used, mean + offset, function.log_level))

    def log_weight(candidate: StepFunction) -> Array:
        log_likelihood = jnp.sum(poisson_terms(candidate.log_level, events, exposure))
        log_proposal = _log_block_proposal(jnp.where(used, candidate.log_level - mean, 0.0), diagonal, coupling)
        return log_likelihood + log_prior(prior, candidate) - log_proposal

    log_ratio = log_weight(proposed) - log_weight(function)
    accepted = jnp.log(uniform) < log_ratio
    level = jnp.where(accepted, proposed.log_level, function.log_level)
    return function._replace(log_level=level), accepted, jnp.isnan(log_ratio)
