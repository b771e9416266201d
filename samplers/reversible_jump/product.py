"""Intensities that are products of step functions, each on an axis of its own.

The data are rows. A row lies in one cell of every factor but the first, and is exposed along the whole of
the first factor's axis (a clock, say). Rows belong to strata, and each stratum has its own intensity for
each of several competing risks. One program updates all strata and risks together, a factor at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from samplers.distributions import streams
from samplers.distributions.counts import sum_of_event_times
from samplers.kernel import Key
from samplers.reversible_jump.effects import Effects, update_effects
from samplers.reversible_jump.intensity import Counts, Intensity, JumpInfo, ReversibleJump
from samplers.reversible_jump.levels import Normal, RandomWalk
from samplers.reversible_jump.positions import Positions
from samplers.reversible_jump.rows import Rows, look_up, sum_by, sum_by_cell
from samplers.reversible_jump.step_function import StepFunction, take


class Product(NamedTuple):
    """A log intensity is the intercept, plus one log level of each factor, plus one effect of each category.

    Under random-walk priors every factor's first level is pinned to 1, which identifies the product.
    """

    intercept: Float[Array, "strata risks"]
    factors: Intensity  # arrays lead with (factors, strata, risks)
    effects: Effects  # arrays lead with (categories, strata, risks)
    log_likelihood: Float[Array, ""]  # as of the last update, for diagnostics: no update reads it


class Extra(NamedTuple):
    """Exposure in single cells, on top of the data's own. It is the part that differs between chains."""

    row: Any  # (lanes,)
    cell: Any  # (lanes,) stratum * cells + the cell of the first axis
    amount: Any  # (lanes,)


class ProductData(NamedTuple):
    rows: Rows
    exposure: Any  # (tiles, tile, cells) along the first factor's axis
    events: Any  # (factors, strata, risks, cells)
    category_events: Any  # (categories, strata, risks, levels)
    possible: Any  # (strata, risks): 0 for a risk that cannot happen, whose functions follow their prior
    intercept: Normal  # its prior, (strata, risks)
    positions: Positions  # arrays lead with (factors, strata, risks)
    moves: Any  # (factors,) jump moves per sweep
    extra: Extra | None = None


class Intervals(NamedTuple):
    """Events known only to lie within one unit of exposure, which is left out of the data's exposure."""

    row: Any  # (lanes,)
    cell: Any  # (lanes,) as in Extra
    count: Any  # (lanes,) events in the lane; 0 for padding


def log_tables(functions: StepFunction, cells: int) -> Float[Array, "... cells"]:
    """Log levels at every cell, for functions with any leading axes."""
    segment = jnp.sum(functions.edges[..., None, 1:] <= jnp.arange(cells, dtype=jnp.int32)[:, None], -1, jnp.int32)
    segment = jnp.minimum(segment, functions.n_jumps[..., None])
    return jnp.take_along_axis(functions.log_level, segment, -1, mode="promise_in_bounds")


def multipliers(state: Product, data: ProductData) -> Float[Array, "rows risks"]:
    """For each row, the product of every factor but the first. The intercept is left out."""
    rows = data.rows
    scale = jnp.repeat(take(data.possible, rows.stratum), rows.tile, axis=0)
    tables = log_tables(state.factors.function, data.events.shape[-1])[1:]
    for logs, index in ((tables, rows.cell), (state.effects.value, rows.level)):
        if len(logs):  # a loop, or the compiler rebuilds a table for every row that looks it up
            scale, _ = lax.scan(lambda scale, x: (scale * look_up(*x), None), scale, (jnp.exp(logs), index))
    return scale


def first_factor(state: Product, data: ProductData) -> Float[Array, "strata risks cells"]:
    """The first factor's levels, times the intercept."""
    function = jax.tree.map(lambda x: x[0], state.factors.function)
    return jnp.exp(log_tables(function, data.events.shape[-1]) + state.intercept[..., None])


def impute_event_times(key: Key, state: Product, data: ProductData, intervals: Intervals) -> ProductData:
    """Add the part of its interval that each event's row survived.

    With this step the posterior is that of the discrete-time likelihood, in which an interval holds an
    event with chance ``1 - exp(-rate)``.
    """
    rates = take(multipliers(state, data), intervals.row) * look_up(first_factor(state, data), intervals.cell)
    rate = sum((rates[:, risk] for risk in range(1, rates.shape[1])), rates[:, 0])
    survived = sum_of_event_times(streams.uniform(key, rate.shape), rate, intervals.count)
    return data._replace(extra=Extra(intervals.row, intervals.cell, survived))


def in_strata(chosen: Bool[Array, "strata"], new: Product, old: Product) -> Product:
    """``new`` in the chosen strata, and ``old`` in the others."""
    factors, effects = jax.tree.map(
        lambda a, b: jnp.where(chosen.reshape(-1, *[1] * (a.ndim - 2)), a, b),
        (new.factors, new.effects),
        (old.factors, old.effects),
    )
    return new._replace(
        intercept=jnp.where(chosen[:, None], new.intercept, old.intercept), factors=factors, effects=effects
    )


def _along_first_axis(scale: Float[Array, "rows risks"], data: ProductData) -> Float[Array, "strata risks cells"]:
    rows, (_, strata, risks, cells) = data.rows, data.events.shape
    tiles = jnp.einsum("trk,trc->tkc", scale.reshape(-1, rows.tile, risks), data.exposure)
    total = jnp.einsum("ts,tkc->skc", jax.nn.one_hot(rows.stratum, strata, dtype=tiles.dtype), tiles)
    if data.extra is not None:
        total += sum_by_cell(take(scale, data.extra.row) * data.extra.amount[:, None], data.extra.cell, strata, cells)
    return total


def _integrate(levels: Float[Array, "strata risks cells"], data: ProductData) -> Float[Array, "rows risks"]:
    total = jnp.einsum("trc,tkc->trk", data.exposure, take(levels, data.rows.stratum)).reshape(data.rows.size, -1)
    if data.extra is not None:
        total += sum_by(look_up(levels, data.extra.cell) * data.extra.amount[:, None], data.extra.row, len(total))
    return total


def _pin(intensity: Intensity) -> tuple[Intensity, Array]:
    function = intensity.function
    first = function.log_level[..., :1]
    return intensity._replace(function=function._replace(log_level=function.log_level - first)), first[..., 0]


def _unpin(intensity: Intensity, intercept: Array, prior: Normal) -> Intensity:
    assert isinstance(intensity.prior, RandomWalk)
    function = intensity.function._replace(log_level=intensity.function.log_level + intercept[..., None])
    return Intensity(function, intensity.prior._replace(first=prior))


def _for_each_component(update: Callable[..., Any], key: Key, shape: tuple[int, ...], *args: Any) -> Any:
    """``update(key, *args)`` over leading axes (strata, risks), with one ``vmap``: each costs a tracing."""
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), args)
    result = jax.vmap(update)(streams.split(key, shape[0] * shape[1]), *flat)
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), result)


def _store(every: Any, one: Any, index: Array) -> Any:
    return jax.tree.map(
        lambda a, b: jnp.where((jnp.arange(len(a)) == index).reshape(-1, *[1] * b.ndim), b, a), every, one
    )


class _Sweep(NamedTuple):
    state: Product
    # The product of the factors but the first. Once that is updated, times its integral over the row's exposure.
    expected: Float[Array, "rows risks"]
    info: JumpInfo


@dataclass(frozen=True)
class UpdateProduct:
    """A kernel: every factor in turn by reversible jump, then every category's effects."""

    jump: ReversibleJump = ReversibleJump(32)  # noqa: RUF009 - it is frozen too

    def __call__(self, key: Key, state: Product, data: ProductData) -> tuple[Product, JumpInfo]:
        factor_key, effect_key = streams.split(key)
        scale = multipliers(state, data)
        no_info = JumpInfo(*jnp.zeros((len(JumpInfo._fields), *data.events.shape[:3])))
        update = partial(self._update_factor, factor_key, data)
        carry = lax.fori_loop(0, len(data.events), update, _Sweep(state, scale, no_info))
        if len(data.category_events):
            carry = lax.fori_loop(0, len(data.category_events), partial(_update_category, effect_key, data), carry)

        state, expected, info = carry
        by_tile = expected.reshape(len(data.rows.stratum), -1, expected.shape[1]).sum(axis=1)
        log_likelihood = (
            jnp.sum(data.events * log_tables(state.factors.function, data.events.shape[-1]))
            + jnp.sum(data.category_events * state.effects.value)
            + jnp.sum(data.events[0] * state.intercept[..., None])
            - jnp.sum(by_tile * take(jnp.exp(state.intercept), data.rows.stratum))
        )
        return state._replace(log_likelihood=log_likelihood), info

    def _update_factor(self, key: Key, data: ProductData, factor: Array, carry: _Sweep) -> _Sweep:
        state, expected, info = carry
        n_factors, strata, risks, cells = data.events.shape
        is_first = True if n_factors == 1 else factor == 0
        intensity, events, positions = jax.tree.map(lambda x: x[factor], (state.factors, data.events, data.positions))
        old = log_tables(intensity.function, cells)

        def either(first: Callable[[], Array], other: Callable[[], Array]) -> Array:
            return first() if is_first is True else lax.cond(is_first, first, other)

        exposure = either(
            lambda: _along_first_axis(expected, data),
            lambda: sum_by_cell(expected, data.rows.cell[factor - 1], strata, cells) * jnp.exp(-old),
        )
        # Only the first factor is long enough to need all its levels moved at once.
        moves, block = jnp.minimum(data.moves[factor], self.jump.moves), self.jump.block and is_first
        step = partial(self.jump.update, moves=moves, block=block)
        update = partial(_for_each_component, step, streams.fold_in(key, factor), (strata, risks))
        intercept = state.intercept
        if isinstance(intensity.prior, RandomWalk):
            # The factor moves together with the intercept. Alone, it would be tied to its pinned level.
            free, step_info = update(_unpin(intensity, intercept, data.intercept), Counts(events, exposure, positions))
            intensity, intercept = _pin(free)
        else:
            intensity, step_info = update(
                intensity, Counts(events, exposure * jnp.exp(intercept[..., None]), positions)
            )

        change = jnp.exp(log_tables(intensity.function, cells) - jnp.where(is_first, 0.0, old))
        expected *= either(lambda: _integrate(change, data), lambda: look_up(change, data.rows.cell[factor - 1]))
        state = state._replace(intercept=intercept, factors=_store(state.factors, intensity, factor))
        return _Sweep(state, expected, _store(info, step_info, factor))


def _update_category(key: Key, data: ProductData, category: Array, carry: _Sweep) -> _Sweep:
    state, expected, info = carry
    _, strata, risks, levels = data.category_events.shape
    old, index, events = jax.tree.map(lambda x: x[category], (state.effects, data.rows.level, data.category_events))
    exposure = sum_by_cell(expected, index, strata, levels) * jnp.exp(-old.value)
    arguments = (old, state.intercept, data.intercept, events, exposure)
    new, intercept = _for_each_component(update_effects, streams.fold_in(key, category), (strata, risks), *arguments)
    state = state._replace(intercept=intercept, effects=_store(state.effects, new, category))
    return _Sweep(state, expected * look_up(jnp.exp(new.value - old.value), index), info)
