"""The sweep over occurrence, unreported claims and reporting delay: Haastrup and Arjas (1996), section 4."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.intensities.grids import CLOCK_CELLS
from jaxreserve.model_parts.intensities.posterior import Draws, record_product
from jaxreserve.model_parts.unreported.ridge import along_ridge
from samplers import gibbs
from samplers.distributions import streams
from samplers.distributions.counts import poisson
from samplers.kernel import Key
from samplers.reversible_jump.intensity import Intensity, JumpInfo
from samplers.reversible_jump.levels import Normal, RandomWalk, log_prior
from samplers.reversible_jump.product import (
    Intervals,
    Product,
    ProductData,
    UpdateProduct,
    first_factor,
    impute_event_times,
    in_strata,
    log_tables,
    multipliers,
)

OCCURRENCE = 0  # the first stratum. The rest are delays: as strata of one product, they share one compiled kernel.
RIDGE_STEP = 2.0  # the longest, in logits
_DELAYS = (0, slice(1, None), 0)  # in arrays that lead with (slots, strata, risks): each delay's hazard along its clock


class Data(NamedTuple):
    """What the sweep keeps fixed. Groups and buckets that are padding have no exposure.

    Attributes:
        product: The reported claims. Its exposure is their delay, up to the start of the tick of their report.
        intervals: The reports, whose moments within those ticks are imputed.
        exposure: The exposure to occurrence.
        occurrence_row: Each group's row in the product.
        delay_row: Each delay's row.
        has_delay: 1 where a group has that delay, and otherwise 0.
        in_cell: 1 where a bucket lies in that cell of calendar time, and otherwise 0.
        waited: The ticks that an unreported claim from each bucket has spent in each cell of a delay's clock.
    """

    product: ProductData
    intervals: Intervals
    exposure: Float[Tensor, "groups buckets"]
    occurrence_row: Int[Tensor, "groups"]
    delay_row: Int[Tensor, "delays"]
    has_delay: Float[Tensor, "groups delays"]
    in_cell: Float[Tensor, "buckets cells"]
    waited: Float[Tensor, "delays buckets cells"]


class _Expected(NamedTuple):
    occurred: Float[Array, "groups buckets"]  # the mean number of claims, reported or not
    hazard: Float[Array, "delays cells"]  # of their report, per tick


def _expected(state: Product, data: Data) -> _Expected:
    """Evaluate the intensities."""
    by_row = multipliers(state, data.product)[:, 0]
    by_cell = first_factor(state, data.product)[:, 0]
    return _Expected(
        occurred=by_row[data.occurrence_row, None] * data.exposure * (data.in_cell @ by_cell[OCCURRENCE]),
        hazard=by_row[data.delay_row, None] * by_cell[1:],
    )


def _unreported_share(hazard: Float[Array, "delays cells"], data: Data) -> Float[Array, "delays buckets"]:
    """Find the chance that a claim from each bucket is still unreported."""
    return jnp.exp(-jnp.einsum("dbc,dc->db", data.waited, hazard))


def _complete(key: Key, state: Product, data: Data) -> ProductData:
    """Find the exposure of occurrence given the delays, and of the delays given occurrence.

    For occurrence the unreported claims are integrated out, as in (4.2). For the delays they are imputed, by
    (4.14), together with the moment within its tick of each report.
    """
    count_key, time_key = streams.split(key)
    expected = _expected(state, data)
    unreported_share = _unreported_share(expected.hazard, data)
    reported_share = 1 - data.has_delay @ unreported_share
    of_occurrence = (data.exposure * reported_share) @ data.in_cell
    unreported = poisson(count_key, unreported_share * (data.has_delay.T @ expected.occurred))
    of_delays = jnp.einsum("db,dbc->dc", unreported, data.waited)

    rows = jnp.concatenate([data.occurrence_row, data.delay_row])
    added = jnp.concatenate([of_occurrence, of_delays])
    exposure = jnp.reshape(data.product.exposure, (-1, CLOCK_CELLS)).at[rows].add(added)
    timed = impute_event_times(time_key, state, data.product, data.intervals)
    return timed._replace(exposure=exposure.reshape(data.product.exposure.shape))


def _update_functions(key: Key, state: Product, data: Data) -> tuple[Product, JumpInfo]:
    """Update occurrence given the delays, then the unreported claims and the delays given them.

    The paper imputes for occurrence too, which ties its latest levels to claims that are mostly invented.
    """
    is_occurrence = jnp.arange(len(state.intercept)) == OCCURRENCE

    def update(state: Product, turn: Array) -> tuple[Product, JumpInfo]:
        impute_key, update_key = streams.split(streams.fold_in(key, turn))
        updated, info = UpdateProduct()(update_key, state, _complete(impute_key, state, data))
        has_turn = is_occurrence == (turn == 0)
        return in_strata(has_turn, updated, state), info

    state, info = lax.scan(update, state, jnp.arange(2))
    return state, jax.tree.map(lambda by_turn: by_turn.mean(axis=0), info)


def _log_likelihood(state: Product, data: Data) -> Float[Array, ""]:
    """Return the log-likelihood of what was observed: equation (4.4), with reports dated to a tick."""
    product = data.product
    expected = _expected(state, data)
    log_levels = log_tables(state.factors.function, CLOCK_CELLS).at[0].add(state.intercept[..., None])
    of_factors = jnp.sum((product.events * log_levels)[:, OCCURRENCE])
    of_categories = jnp.sum((product.category_events * state.effects.value)[:, OCCURRENCE])
    reported_share = 1 - data.has_delay @ _unreported_share(expected.hazard, data)
    expected_reports = jnp.sum(expected.occurred * reported_share)

    ticks_survived = jnp.reshape(product.exposure, (-1, CLOCK_CELLS))[data.delay_row]
    integrated_hazard = jnp.sum(expected.hazard * ticks_survived)
    of_report_ticks = jnp.sum(product.events[_DELAYS] * jnp.log(-jnp.expm1(-expected.hazard)))
    return of_factors + of_categories - expected_reports - integrated_hazard + of_report_ticks


def _delays(state: Product) -> Intensity:
    """Take the delays' step functions and priors, as arrays that lead with the delay."""
    return jax.tree.map(lambda by_function: by_function[_DELAYS], state.factors)


def _log_prior(state: Product, data: Data) -> Float[Array, ""]:
    """Sum the terms of the log prior that a move along the ridge changes."""
    of_levels = jax.vmap(lambda delay: log_prior(delay.prior._replace(first=Normal()), delay.function))(_delays(state))
    return jnp.sum(of_levels) + jnp.sum(data.product.intercept.log_kernel(state.intercept))


def _propose_along_ridge(step: Float[Array, ""], state: Product, data: Data) -> tuple[Product, Float[Array, ""]]:
    """Move every delay along the ridge, and occurrence the other way. Return the proposal and its log Jacobian."""
    shapes = _delays(state).function
    first_level = jnp.log(_expected(state, data).hazard[:, :1])
    hazards = shapes._replace(log_level=shapes.log_level + first_level)
    window = jnp.asarray(data.waited[:, 0])  # the oldest bucket has waited the longest
    moved = jax.vmap(along_ridge, (0, 0, None))(hazards, window, step)

    # Occurrence makes up for the mean change in the reported share, so that about as many reports are expected.
    reports = data.product.events[_DELAYS].sum(axis=1)
    occurrence_change = -reports @ moved.log_share_ratio / reports.sum()
    intercept_change = jnp.append(occurrence_change, moved.log_level[:, 0] - first_level[:, 0])

    # A function's first level is pinned to 1, and its intercept carries the rest.
    functions = state.factors.function
    log_level = jnp.asarray(functions.log_level).at[_DELAYS].set(moved.log_level - moved.log_level[:, :1])
    factors = state.factors._replace(function=functions._replace(log_level=log_level))
    proposed = state._replace(intercept=state.intercept + intercept_change[:, None], factors=factors)
    return proposed, jnp.sum(moved.log_jacobian)


def _move_along_ridge(key: Key, state: Product, data: Data) -> tuple[Product, Array]:
    """Take a Metropolis step along the ridge, if the levels have random-walk priors."""
    if not isinstance(state.factors.prior, RandomWalk):
        return state, jnp.zeros(())
    for_step, for_acceptance = streams.uniform(key, (2,))
    proposed, log_jacobian = _propose_along_ridge(RIDGE_STEP * (2 * for_step - 1), state, data)

    def log_posterior(product: Product) -> Array:
        return _log_likelihood(product, data) + _log_prior(product, data)

    both = jax.tree.map(lambda old, new: jnp.stack([old, new]), state, proposed)
    old_density, new_density = jax.vmap(log_posterior)(both)
    accepted = jnp.log(for_acceptance) < new_density - old_density + log_jacobian
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, state), accepted


sweep = gibbs(functions=_update_functions, ridge=_move_along_ridge)


def record(state: Product, data: Data) -> Draws:
    """Take a draw from a chain's state, with the log-likelihood of the observed data rather than the completed."""
    return record_product(state._replace(log_likelihood=_log_likelihood(state, data)), data.product)
