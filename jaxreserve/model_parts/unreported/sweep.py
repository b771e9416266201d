"""The sweep over occurrence, unreported claims and reporting delay: Haastrup and Arjas (1996), section 4."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxreserve.model_parts.intensities.grids import CLOCK_CELLS
from jaxreserve.model_parts.intensities.posterior import Draws, record_product
from jaxreserve.model_parts.unreported.ridge import along_ridge
from samplers import gibbs
from samplers.distributions import streams
from samplers.distributions.counts import poisson
from samplers.kernel import Key
from samplers.reversible_jump.intensity import JumpInfo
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


class Data(NamedTuple):
    product: ProductData  # its exposure is the reported claims' delay, up to the start of the tick of their report
    intervals: Intervals
    exposure: Any  # (groups, buckets)
    occurrence_row: Any  # (groups,)
    delay_row: Any  # (delays,)
    has_delay: Any  # (groups, delays) 1 where the group has that delay
    in_cell: Any  # (buckets, cells) 1 where the bucket lies in the calendar cell
    waited: Any  # (delays, buckets, cells) the ticks that a claim from the bucket has spent in each cell


def _expected(state: Product, data: Data) -> tuple[Float[Array, "groups buckets"], Float[Array, "delays cells"]]:
    """The claims that occur, and the hazard of their report."""
    scale, level = multipliers(state, data.product)[:, 0], first_factor(state, data.product)[:, 0]
    occurred = data.exposure * scale[data.occurrence_row, None] * (data.in_cell @ level[OCCURRENCE])
    return occurred, scale[data.delay_row, None] * level[1:]


def _unreported_share(hazard: Array, data: Data) -> Float[Array, "delays buckets"]:
    return jnp.exp(-jnp.einsum("dbc,dc->db", data.waited, hazard))


def _complete(key: Key, state: Product, data: Data) -> ProductData:
    """The exposure of occurrence given the delays, and of the delays given occurrence.

    For occurrence the unreported claims are integrated out, as in (4.2). For the delays they are imputed, by
    (4.14), together with the moment within its tick of each report.
    """
    count_key, time_key = streams.split(key)
    occurred, hazard = _expected(state, data)
    share = _unreported_share(hazard, data)
    reported_exposure = (data.exposure * (1 - data.has_delay @ share)) @ data.in_cell
    unreported = poisson(count_key, share * (data.has_delay.T @ occurred))

    rows = jnp.concatenate([data.occurrence_row, data.delay_row])
    added = jnp.concatenate([reported_exposure, jnp.einsum("db,dbc->dc", unreported, data.waited)])
    exposure = jnp.reshape(data.product.exposure, (-1, CLOCK_CELLS)).at[rows].add(added)
    timed = impute_event_times(time_key, state, data.product, data.intervals)
    return timed._replace(exposure=exposure.reshape(data.product.exposure.shape))


def _update_functions(key: Key, state: Product, data: Data) -> tuple[Product, JumpInfo]:
    """Occurrence given the delays, then the unreported claims and the delays given them.

    The paper imputes for occurrence too, which ties its latest levels to claims that are mostly invented.
    """
    is_occurrence = jnp.arange(len(state.intercept)) == OCCURRENCE

    def update(state: Product, turn: Array) -> tuple[Product, JumpInfo]:
        impute_key, update_key = streams.split(streams.fold_in(key, turn))
        updated, info = UpdateProduct()(update_key, state, _complete(impute_key, state, data))
        return in_strata(is_occurrence == (turn == 0), updated, state), info

    state, info = lax.scan(update, state, jnp.arange(2))
    return state, jax.tree.map(lambda x: x.mean(axis=0), info)


def _log_likelihood(state: Product, data: Data) -> Array:
    """Of what was observed: equation (4.4), with reports dated to a tick."""
    product, (occurred, hazard) = data.product, _expected(state, data)
    tables = log_tables(state.factors.function, CLOCK_CELLS).at[0].add(state.intercept[..., None])
    reports = product.events[0, 1:, 0]
    return (
        jnp.sum((product.events * tables)[:, OCCURRENCE])
        + jnp.sum((product.category_events * state.effects.value)[:, OCCURRENCE])
        - jnp.sum(occurred * (1 - data.has_delay @ _unreported_share(hazard, data)))
        - jnp.sum(hazard * jnp.reshape(product.exposure, (-1, CLOCK_CELLS))[data.delay_row])
        + jnp.sum(reports * jnp.log(-jnp.expm1(-hazard)))
    )


def _log_prior(state: Product, data: Data) -> Array:
    """The terms that a move along the ridge changes."""
    delays = jax.tree.map(lambda x: x[0, 1:, 0], state.factors)
    steps = jax.vmap(lambda delay: log_prior(delay.prior._replace(first=Normal()), delay.function))(delays)
    return jnp.sum(steps) + jnp.sum(data.product.intercept.log_kernel(state.intercept))


def _move_along_ridge(key: Key, state: Product, data: Data) -> tuple[Product, Array]:
    if not isinstance(state.factors.prior, RandomWalk):
        return state, jnp.zeros(())
    move, accept = streams.uniform(key, (2,))
    function = jax.tree.map(lambda x: x[0, 1:, 0], state.factors.function)
    first_level = jnp.log(_expected(state, data)[1][:, :1])
    hazards = function._replace(log_level=function.log_level + first_level)
    step = RIDGE_STEP * (2 * move - 1)
    levels, log_ratio, log_jacobian = jax.vmap(along_ridge, (0, 0, None))(hazards, data.waited[:, 0], step)

    reports = data.product.events[0, 1:, 0].sum(axis=1)
    change = jnp.append(-reports @ log_ratio / reports.sum(), levels[:, 0] - first_level[:, 0])
    every = state.factors.function
    moved = every._replace(log_level=every.log_level.at[0, 1:, 0].set(levels - levels[:, :1]))
    factors = state.factors._replace(function=moved)
    proposed = state._replace(intercept=state.intercept + change[:, None], factors=factors)

    both = jax.tree.map(lambda *x: jnp.stack(x), state, proposed)
    old, new = jax.vmap(lambda one: _log_likelihood(one, data) + _log_prior(one, data))(both)
    accepted = jnp.log(accept) < new - old + jnp.sum(log_jacobian)
    return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), proposed, state), accepted


sweep = gibbs(functions=_update_functions, ridge=_move_along_ridge)


def record(state: Product, data: Data) -> Draws:
    return record_product(state._replace(log_likelihood=_log_likelihood(state, data)), data.product)
