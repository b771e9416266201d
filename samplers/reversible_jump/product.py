"""Intensities that are products of step functions, each on an axis of its own.

The data are rows. A row lies in one cell of every factor but the first, and is exposed along the whole of
the first factor's axis (a clock, say). Rows belong to strata, and each stratum has its own intensity for
each of several competing risks. One program updates all strata and risks together, a factor at a time.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from samplers.distributions import streams
from samplers.distributions.counts import sum_of_event_times
from samplers.kernel import Key
from samplers.reversible_jump.effects import Effects, update_effects
from samplers.reversible_jump.intensity import Counts, Intensity, JumpInfo, ReversibleJump
from samplers.reversible_jump.levels import Normal, RandomWalk
from samplers.reversible_jump.positions import Positions
from samplers.reversible_jump.rows import Rows, look_up, sum_by
from samplers.reversible_jump.step_function import StepFunction, take


class Product(NamedTuple):
    """A log intensity is the intercept, plus one log level of each factor, plus one effect of each category.

    Under random-walk priors every factor's first level is pinned to 1, which identifies the product.
    """

    intercept: Float[Array, "strata risks"]
    factors: Intensity  # arrays lead with (factors, strata, risks)
    effects: Effects  # arrays lead with (categories, strata, risks)
    log_likelihood: Float[Array, ""]  # as of the last update, for diagnostics: no update reads it


class ProductData(NamedTuple):
    rows: Rows
    exposure: Any  # (tiles, tile, cells) along the first factor's axis
    events: Any  # (factors, strata, risks, cells)
    category_events: Any  # (categories, strata, risks, levels)
    possible: Any  # (strata, risks): 0 for a risk that cannot happen, whose functions follow their prior
    intercept: Normal  # its prior, (strata, risks)
    positions: Positions  # arrays lead with (factors, strata, risks)
    moves: Any  # (factors,) jump moves per sweep


class Intervals(NamedTuple):
    """Events known only to lie within one unit of exposure, which is left out of the data's exposure."""

    place: Any  # (lanes,) row * cells + cell
    count: Any  # (lanes,) events in the lane; 0 for padding


def log_tables(functions: StepFunction, cells: int) -> Float[Array, "... cells"]:
    """Log levels at every cell, for functions with any leading axes."""
    at_cells = partial(StepFunction.log_at, cells=jnp.arange(cells, dtype=jnp.int32))
    for _ in functions.n_jumps.shape:
        at_cells = jax.vmap(at_cells)
    return at_cells(functions)


def multipliers(state: Product, data: ProductData) -> Float[Array, "rows risks"]:
    """For each row, the product of every factor but the first. The intercept is left out."""
    rows = data.rows
    total = jnp.zeros((rows.size, state.intercept.shape[1]))
    tables = log_tables(state.factors.function, data.events.shape[-1])
    for table, index in [
        *zip(tables[1:], rows.cell, strict=True),
        *zip(state.effects.value, rows.level, strict=True),
    ]:
        total += look_up(table, index)
    return jnp.exp(total) * jnp.repeat(take(data.possible, rows.stratum), rows.tile, axis=0)


def first_factor(state: Product, data: ProductData) -> Float[Array, "strata risks cells"]:
    """The first factor's levels, times the intercept."""
    function = jax.tree.map(lambda x: x[0], state.factors.function)
    return jnp.exp(log_tables(function, data.events.shape[-1]) + state.intercept[..., None])


def total_rates(state: Product, data: ProductData) -> Float[Array, "tiles tile cells"]:
    """The sum over risks of the intensity, in every row and cell of the first axis."""
    scale = multipliers(state, data).reshape(*data.exposure.shape[:2], -1)
    return jnp.einsum("trk,tkc->trc", scale, take(first_factor(state, data), data.rows.stratum))


def impute_event_times(key: Key, state: Product, data: ProductData, intervals: Intervals) -> ProductData:
    """Add the part of its interval that each event's row survived.

    With this step the posterior is that of the discrete-time likelihood, in which an interval holds an
    event with chance ``1 - exp(-rate)``.
    """
    rate = take(total_rates(state, data).ravel(), intervals.place)
    survived = sum_of_event_times(streams.uniform(key, rate.shape), rate, intervals.count)
    exposure = jnp.ravel(data.exposure).at[intervals.place].add(survived, mode="promise_in_bounds")
    return data._replace(exposure=exposure.reshape(data.exposure.shape))


def _pin(intensity: Intensity) -> tuple[Intensity, Array]:
    function = intensity.function
    first = function.log_level[..., :1]
    return intensity._replace(function=function._replace(log_level=function.log_level - first)), first[..., 0]


def _unpin(intensity: Intensity, intercept: Array, prior: Normal) -> Intensity:
    assert isinstance(intensity.prior, RandomWalk)
    function = intensity.function._replace(log_level=intensity.function.log_level + intercept[..., None])
    return Intensity(function, intensity.prior._replace(first=prior))


class _Sweep(NamedTuple):
    """What a sweep carries. A row's expected events are ``scale * integral * exp(intercept)``."""

    state: Product
    scale: Float[Array, "rows risks"]
    integral: Float[Array, "rows risks"]  # of the first factor, over the row's exposure
    info: JumpInfo


@dataclass(frozen=True)
class UpdateProduct:
    """A kernel: ``sweeps`` times over, every factor by reversible jump, then every category's effects."""

    jump: ReversibleJump = ReversibleJump(32)  # noqa: RUF009 - it is frozen too
    sweeps: int = 1

    def __call__(self, key: Key, state: Product, data: ProductData) -> tuple[Product, JumpInfo]:
        n_factors, n_categories = len(data.events), len(data.category_events)

        def sweep(number: Array, carry: _Sweep) -> _Sweep:
            factor_key, effect_key = streams.split(streams.fold_in(key, number))
            carry = lax.fori_loop(0, n_factors, partial(self._update_factor, factor_key, data), carry)
            if n_categories:
                carry = lax.fori_loop(0, n_categories, partial(_update_category, effect_key, data), carry)
            return carry

        scale = multipliers(state, data)
        no_info = JumpInfo(*jnp.zeros((len(JumpInfo._fields), *data.events.shape[:3])))
        state, scale, integral, info = lax.fori_loop(
            0, self.sweeps, sweep, _Sweep(state, scale, scale, no_info)
        )

        stratum_intercept = jnp.repeat(
            take(jnp.exp(state.intercept), data.rows.stratum), data.rows.tile, axis=0
        )
        log_likelihood = (
            jnp.sum(data.events * log_tables(state.factors.function, data.events.shape[-1]))
            + jnp.sum(data.category_events * state.effects.value)
            + jnp.sum(data.events[0] * state.intercept[..., None])
            - jnp.sum(scale * integral * stratum_intercept)
        )
        return state._replace(log_likelihood=log_likelihood), jax.tree.map(lambda x: x / self.sweeps, info)

    def _update_factor(self, key: Key, data: ProductData, factor: Array, carry: _Sweep) -> _Sweep:
        state, scale, integral, info = carry
        rows, (n_factors, strata, risks, cells) = data.rows, data.events.shape
        intensity, events, positions = jax.tree.map(
            lambda x: x[factor], (state.factors, data.events, data.positions)
        )
        old = log_tables(intensity.function, cells)

        def along_first() -> Array:
            tiles = jnp.einsum("trk,trc->tkc", scale.reshape(-1, rows.tile, risks), data.exposure)
            return jnp.einsum("ts,tkc->skc", jax.nn.one_hot(rows.stratum, strata, dtype=tiles.dtype), tiles)

        def along_other() -> Array:
            return sum_by(scale * integral, rows.cell[factor - 1], strata, cells) * jnp.exp(-old)

        exposure = lax.cond(factor == 0, along_first, along_other) if n_factors > 1 else along_first()
        update = jax.vmap(jax.vmap(self.jump, (0, 0, Counts(0, 0, 0, None))), (0, 0, Counts(0, 0, 0, None)))  # type: ignore[arg-type]
        keys = streams.fold_in(
            key, factor * strata * risks + jnp.arange(strata * risks).reshape(strata, risks)
        )
        intercept = state.intercept
        if isinstance(intensity.prior, RandomWalk):
            # The factor moves together with the intercept. Alone, it would be tied to its pinned level.
            free = _unpin(intensity, intercept, data.intercept)
            free, step_info = update(keys, free, Counts(events, exposure, positions, data.moves[factor]))
            intensity, intercept = _pin(free)
        else:
            counts = Counts(events, exposure * jnp.exp(intercept[..., None]), positions, data.moves[factor])
            intensity, step_info = update(keys, intensity, counts)
        new = log_tables(intensity.function, cells)

        def integrate() -> tuple[Array, Array]:
            levels = take(jnp.exp(new), rows.stratum)
            return scale, jnp.einsum("trc,tkc->trk", data.exposure, levels).reshape(-1, risks)

        def rescale() -> tuple[Array, Array]:
            return scale * look_up(jnp.exp(new - old), rows.cell[factor - 1]), integral

        scale, integral = lax.cond(factor == 0, integrate, rescale) if n_factors > 1 else integrate()
        factors = jax.tree.map(lambda every, one: every.at[factor].set(one), state.factors, intensity)
        info = jax.tree.map(lambda every, one: every.at[factor].add(one), info, step_info)
        return _Sweep(state._replace(intercept=intercept, factors=factors), scale, integral, info)


def _update_category(key: Key, data: ProductData, category: Array, carry: _Sweep) -> _Sweep:
    state, scale, integral, info = carry
    _, strata, risks, levels = data.category_events.shape
    old, index = jax.tree.map(lambda x: x[category], (state.effects, data.rows.level))
    exposure = sum_by(scale * integral, index, strata, levels) * jnp.exp(-old.value)
    keys = streams.fold_in(key, category * strata * risks + jnp.arange(strata * risks).reshape(strata, risks))
    new, intercept = jax.vmap(jax.vmap(update_effects))(
        keys, old, state.intercept, data.intercept, data.category_events[category], exposure
    )
    effects = jax.tree.map(lambda every, one: every.at[category].set(one), state.effects, new)
    scale *= look_up(jnp.exp(new.value - old.value), index)
    return _Sweep(state._replace(intercept=intercept, effects=effects), scale, integral, info)
