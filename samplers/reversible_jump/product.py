"""Intensities that are products of step functions, each on an axis of its own.

The data are rows. A row lies in one cell of every factor but the first, and is exposed along the whole of
the first factor's axis (a clock, say). Rows belong to strata, and each stratum has its own intensity for
each of several competing risks. One program updates all strata and risks together, a factor at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from samplers.arrays import Tensor
from samplers.distributions import checks, streams
from samplers.distributions.counts import sum_of_event_times
from samplers.distributions.matrices import total
from samplers.kernel import Key
from samplers.reversible_jump.effects import Effects, update_effects
from samplers.reversible_jump.intensity import Counts, Intensity, JumpInfo, ReversibleJump
from samplers.reversible_jump.levels import Normal, RandomWalk
from samplers.reversible_jump.positions import Positions
from samplers.reversible_jump.product_checks import check_lanes, check_product, check_product_data, check_product_shapes
from samplers.reversible_jump.rows import Rows, look_up, sum_by, sum_by_cell
from samplers.reversible_jump.step_function import StepFunction, take

_Tree = TypeVar("_Tree")


class Product(NamedTuple):
    """The state of a product: a log intensity is the intercept, plus a log level per factor and an effect per category.

    Under random-walk priors every factor's first level is pinned to 1, which identifies the product.

    Attributes:
        intercept: The log intensity where every factor is 1 and every effect is 0.
        factors: The step functions and their priors. Arrays lead with (factors, strata, risks).
        effects: The categories' effects. Arrays lead with (categories, strata, risks).
        log_likelihood: The log likelihood as of the last update, for diagnostics. No update reads it.
    """

    intercept: Float[Array, "strata risks"]
    factors: Intensity
    effects: Effects
    log_likelihood: Float[Array, ""]


@checks.checked
class Extra(NamedTuple):
    """Exposure in single cells, on top of the data's. It is the part that differs between chains.

    Attributes:
        row: The row that is exposed.
        cell: ``stratum * cells`` plus the cell of the first factor's axis.
        amount: The exposure, which is zero for padding.
    """

    row: Int[Tensor, "lanes"]
    cell: Int[Tensor, "lanes"]
    amount: Float[Tensor, "lanes"]

    def check(self) -> None:
        """Raise a ValueError unless the fields have one shape, and none is negative."""
        check_lanes(self)


@checks.checked
class ProductData(NamedTuple):
    """The data of a product, and the parts of its prior that are not learned.

    Attributes:
        rows: Where each row lies, from ``rows.collapse``.
        exposure: Each row's exposure along the first factor's axis.
        events: All the events, counted along each factor's axis in turn.
        category_events: All the events, counted by each category's levels in turn.
        possible: One, or zero for a risk that cannot happen, whose functions then follow their prior.
        intercept: The intercepts' prior. Arrays are (strata, risks).
        positions: The priors on jumps. Arrays lead with (factors, strata, risks).
        moves: How many births, deaths or shifts a sweep tries for each factor.
        extra: Imputed exposure, if there is any.
    """

    rows: Rows
    # Callers compute with these three both as NumPy arrays and, inside kernels, as JAX's.
    exposure: Any  # (tiles, tile, cells)
    events: Any  # (factors, strata, risks, cells)
    category_events: Any  # (categories, strata, risks, levels)
    possible: Float[Tensor, "strata risks"]
    intercept: Normal
    positions: Positions
    moves: Int[Tensor, "factors"]
    extra: Extra | None = None

    def check(self) -> None:
        """Raise an error unless the data are sound. See ``product_checks``."""
        check_product_data(self)


@checks.checked
class Intervals(NamedTuple):
    """Events known only to lie within one unit of exposure, which is left out of the data's exposure.

    Attributes:
        row: The row of the events.
        cell: ``stratum * cells`` plus the cell of the first factor's axis.
        count: The number of events in the lane, which is zero for padding.
    """

    row: Int[Tensor, "lanes"]
    cell: Int[Tensor, "lanes"]
    count: Float[Tensor, "lanes"]  # type: ignore[assignment]  # hides tuple.count

    def check(self) -> None:
        """Raise a ValueError unless the fields have one shape, and none is negative."""
        check_lanes(self)


def _select(stacked: _Tree, index: Array | int) -> _Tree:
    """One entry along the first axis of every array."""
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def _store(stacked: _Tree, entry: _Tree, index: Array) -> _Tree:
    """Replace one entry along the first axis of every array."""

    def replace(old: Array, new: Array) -> Array:
        chosen = jnp.arange(len(old)) == index
        return jnp.where(jnp.expand_dims(chosen, range(1, old.ndim)), new, old)

    return jax.tree.map(replace, stacked, entry)


def log_tables(functions: StepFunction, cells: int) -> Float[Array, "... cells"]:
    """Return the log level at every cell, for step functions with any leading axes.

    Args:
        functions: Step functions whose fields share their leading axes.
        cells: The number of cells to read. A function's last level continues beyond its own grid.

    Returns:
        The log levels, shaped (..., cells).
    """
    cell = jnp.arange(cells, dtype=jnp.int32)
    passed = functions.edges[..., None, 1:] <= cell[:, None]
    segment = jnp.minimum(jnp.sum(passed, axis=-1, dtype=jnp.int32), functions.n_jumps[..., None])
    return jnp.take_along_axis(functions.log_level, segment, -1, mode="promise_in_bounds")


def _times_tables(scale: Float[Array, "rows risks"], logs: Tensor, indices: Tensor) -> Float[Array, "rows risks"]:
    """Multiply each row by its entry in each of several tables, which are given as logs."""
    if not len(logs):
        return scale

    def multiply(scale: Array, factor: tuple[Array, Tensor]) -> tuple[Array, None]:
        table, index = factor
        return scale * look_up(table, index), None

    # A loop, or the compiler rebuilds a table for every row that looks it up.
    scale, _ = lax.scan(multiply, scale, (jnp.exp(logs), indices))
    return scale


def multipliers(state: Product, data: ProductData) -> Float[Array, "rows risks"]:
    """Return each row's product of the effects and of every factor but the first, without the intercept.

    It is zero for a risk that cannot happen.
    """
    rows = data.rows
    scale = jnp.repeat(take(data.possible, rows.stratum), rows.tile, axis=0)
    tables = log_tables(state.factors.function, data.events.shape[-1])
    scale = _times_tables(scale, tables[1:], rows.cell)
    return _times_tables(scale, state.effects.value, rows.level)


def first_factor(state: Product, data: ProductData) -> Float[Array, "strata risks cells"]:
    """Return the first factor's level at every cell, times the exponential of the intercept.

    Args:
        state: One chain's product.
        data: Its data, of which only the number of cells is read.

    Returns:
        Levels, and not their logs, shaped (strata, risks, cells).
    """
    function = _select(state.factors.function, 0)
    return jnp.exp(log_tables(function, data.events.shape[-1]) + state.intercept[..., None])


def impute_event_times(key: Key, state: Product, data: ProductData, intervals: Intervals) -> ProductData:
    """Draw the part of its interval that each event's row survived.

    With this step the posterior is that of the discrete-time likelihood, in which an interval holds an
    event with chance ``1 - exp(-rate)``.

    Args:
        key: The random key.
        state: The current intensities.
        data: The data, whose exposure leaves out the intervals that hold events.
        intervals: Those intervals.

    Returns:
        The data, with the time survived as their ``extra`` exposure.
    """
    scale = take(multipliers(state, data), intervals.row)
    rate_by_risk = scale * look_up(first_factor(state, data), intervals.cell)
    rate = total([rate_by_risk[:, risk] for risk in range(rate_by_risk.shape[1])])
    survived = sum_of_event_times(streams.uniform(key, rate.shape), rate, intervals.count)
    return data._replace(extra=Extra(intervals.row, intervals.cell, survived))


def in_strata(chosen: Bool[Array, "strata"], new: Product, old: Product) -> Product:
    """Return ``new`` in the chosen strata and ``old`` in the others. The log likelihood is that of ``new``.

    Args:
        chosen: A flag for each stratum.
        new: One chain's product after an update.
        old: The same before it.

    Returns:
        A product whose intercept, factors and effects are chosen stratum by stratum.
    """

    def choose(new_leaf: Array, old_leaf: Array) -> Array:
        # Strata are the second axis.
        return jnp.where(jnp.expand_dims(chosen, range(1, new_leaf.ndim - 1)), new_leaf, old_leaf)

    return new._replace(
        intercept=jnp.where(chosen[:, None], new.intercept, old.intercept),
        factors=jax.tree.map(choose, new.factors, old.factors),
        effects=jax.tree.map(choose, new.effects, old.effects),
    )


def _along_first_axis(scale: Float[Array, "rows risks"], data: ProductData) -> Float[Array, "strata risks cells"]:
    """The exposure in each cell of the first factor, with each row weighted by ``scale``."""
    _, strata, risks, cells = data.events.shape
    by_tile = jnp.einsum("trk,trc->tkc", scale.reshape(-1, data.rows.tile, risks), data.exposure)
    in_stratum = jax.nn.one_hot(data.rows.stratum, strata, dtype=by_tile.dtype)
    exposure = jnp.einsum("ts,tkc->skc", in_stratum, by_tile)
    if data.extra is not None:
        by_lane = take(scale, data.extra.row) * data.extra.amount[:, None]
        exposure += sum_by_cell(by_lane, data.extra.cell, strata, cells)
    return exposure


def _integrate(levels: Float[Array, "strata risks cells"], data: ProductData) -> Float[Array, "rows risks"]:
    """The integral of the first factor's levels over each row's exposure."""
    by_tile = jnp.einsum("trc,tkc->trk", data.exposure, take(levels, data.rows.stratum))
    integral = by_tile.reshape(data.rows.size, -1)
    if data.extra is not None:
        by_lane = look_up(levels, data.extra.cell) * data.extra.amount[:, None]
        integral += sum_by(by_lane, data.extra.row, len(integral))
    return integral


def _pin(intensity: Intensity) -> tuple[Intensity, Array]:
    """Divide a factor by its first level, whose log is then the intercept."""
    log_level = intensity.function.log_level
    first = log_level[..., :1]
    pinned = intensity.function._replace(log_level=log_level - first)
    return intensity._replace(function=pinned), first[..., 0]


def _unpin(intensity: Intensity, intercept: Array, prior: Normal) -> Intensity:
    """Fold the intercept into a pinned factor, whose first level then has the intercept's prior."""
    assert isinstance(intensity.prior, RandomWalk)
    function = intensity.function._replace(log_level=intensity.function.log_level + intercept[..., None])
    return Intensity(function, intensity.prior._replace(first=prior))


def _for_each_component(update: Callable[..., _Tree], key: Key, shape: tuple[int, int], *arguments: object) -> _Tree:
    """Map ``update(key, *arguments)`` over leading axes (strata, risks), with one ``vmap``: each costs a tracing."""
    strata, risks = shape
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), arguments)
    updated = jax.vmap(update)(streams.split(key, strata * risks), *flat)
    return jax.tree.map(lambda leaf: leaf.reshape(strata, risks, *leaf.shape[1:]), updated)


def _branch(condition: Array | bool, if_true: Callable[[], Array], if_false: Callable[[], Array]) -> Array:
    """``lax.cond``, but the second branch is not even traced when the condition is known to hold."""
    if condition is True:
        return if_true()
    return lax.cond(condition, if_true, if_false)


class _Sweep(NamedTuple):
    """A sweep in progress."""

    state: Product
    # The product of the factors but the first. Once that is updated, times its integral over the row's exposure.
    expected: Float[Array, "rows risks"]
    info: JumpInfo


def _update_factor(jump: ReversibleJump, key: Key, data: ProductData, factor: Array, sweep: _Sweep) -> _Sweep:
    """Sum the rows into a table on one factor's axis, and take a reversible-jump step on that table."""
    state = sweep.state
    n_factors, strata, risks, cells = data.events.shape
    is_first = True if n_factors == 1 else factor == 0
    intensity = _select(state.factors, factor)
    old_table = log_tables(intensity.function, cells)

    def along_later_axis() -> Array:
        expected = sum_by_cell(sweep.expected, data.rows.cell[factor - 1], strata, cells)
        return expected * jnp.exp(-old_table)

    exposure = _branch(is_first, lambda: _along_first_axis(sweep.expected, data), along_later_axis)
    counts = Counts(data.events[factor], exposure, _select(data.positions, factor))

    # Only the first factor is long enough to need all its levels moved at once.
    block = is_first if jump.block else False
    step = partial(jump.update, moves=jnp.minimum(data.moves[factor], jump.moves), block=block)
    update = partial(_for_each_component, step, streams.fold_in(key, factor), (strata, risks))
    intercept = state.intercept
    if isinstance(intensity.prior, RandomWalk):
        # The factor moves together with the intercept. Alone, it would be tied to its pinned level.
        unpinned, info = update(_unpin(intensity, intercept, data.intercept), counts)
        intensity, intercept = _pin(unpinned)
    else:
        counts = counts._replace(exposure=exposure * jnp.exp(intercept[..., None]))
        intensity, info = update(intensity, counts)

    # The first factor is not yet part of `expected`, so there is no old level to divide out.
    change = jnp.exp(log_tables(intensity.function, cells) - jnp.where(is_first, 0.0, old_table))
    row_change = _branch(
        is_first, lambda: _integrate(change, data), lambda: look_up(change, data.rows.cell[factor - 1])
    )
    state = state._replace(intercept=intercept, factors=_store(state.factors, intensity, factor))
    return _Sweep(state, sweep.expected * row_change, _store(sweep.info, info, factor))


def _update_category(key: Key, data: ProductData, category: Array, sweep: _Sweep) -> _Sweep:
    """Sum the rows by one category's levels, and update its effects together with the intercept."""
    state = sweep.state
    _, strata, risks, levels = data.category_events.shape
    old = _select(state.effects, category)
    row_level = data.rows.level[category]
    events = data.category_events[category]
    exposure = sum_by_cell(sweep.expected, row_level, strata, levels) * jnp.exp(-old.value)

    update = partial(_for_each_component, update_effects, streams.fold_in(key, category), (strata, risks))
    new, intercept = update(old, state.intercept, data.intercept, events, exposure)

    row_change = look_up(jnp.exp(new.value - old.value), row_level)
    state = state._replace(intercept=intercept, effects=_store(state.effects, new, category))
    return _Sweep(state, sweep.expected * row_change, sweep.info)


def _log_likelihood(state: Product, data: ProductData, expected: Float[Array, "rows risks"]) -> Float[Array, ""]:
    """The log intensities at the events, less the expected number of events. ``expected`` lacks the intercept."""
    tables = log_tables(state.factors.function, data.events.shape[-1])
    factor_terms = jnp.sum(data.events * tables)
    effect_terms = jnp.sum(data.category_events * state.effects.value)
    intercept_terms = jnp.sum(data.events[0] * state.intercept[..., None])
    by_tile = expected.reshape(len(data.rows.stratum), -1, expected.shape[1]).sum(axis=1)
    expected_events = jnp.sum(by_tile * take(jnp.exp(state.intercept), data.rows.stratum))
    return factor_terms + effect_terms + intercept_terms - expected_events


@dataclass(frozen=True)
class UpdateProduct:
    """A kernel for a product: every factor in turn by reversible jump, and then every category's effects.

    Given the others, a factor has the likelihood of a single step function, whose exposure is weighted by them.
    Haastrup and Arjas (1996) model occurrences by such a product, in their equation (3.2).

    Attributes:
        jump: The kernel for one factor. Its ``moves`` is a ceiling on those that the data ask for.
    """

    jump: ReversibleJump = ReversibleJump(32)  # noqa: RUF009 - it is frozen too

    def __post_init__(self) -> None:
        checks.require_kind("jump", self.jump, ReversibleJump, "Write UpdateProduct(ReversibleJump(moves)).")

    def check_start(self, state: Product, data: ProductData) -> None:
        """Raise an error unless the chains' starting points suit the data. ``sample`` calls this on the host."""
        check_product(state, data)

    def __call__(self, key: Key, state: Product, data: ProductData) -> tuple[Product, JumpInfo]:
        """Take one sweep of one chain.

        Args:
            key: The random key.
            state: The current intercepts, factors and effects.
            data: The rows, with their events and exposure.

        Returns:
            The new state with its log likelihood, and what was accepted, in arrays of (factors, strata, risks).
        """
        check_product_shapes(state, data)
        factor_key, effect_key = streams.split(key)
        n_factors, strata, risks, _ = data.events.shape
        n_categories = len(data.category_events)
        no_info = JumpInfo(*jnp.zeros((len(JumpInfo._fields), n_factors, strata, risks)))

        sweep = _Sweep(state, multipliers(state, data), no_info)
        sweep = lax.fori_loop(0, n_factors, partial(_update_factor, self.jump, factor_key, data), sweep)
        if n_categories:
            sweep = lax.fori_loop(0, n_categories, partial(_update_category, effect_key, data), sweep)

        log_likelihood = _log_likelihood(sweep.state, data, sweep.expected)
        return sweep.state._replace(log_likelihood=log_likelihood), sweep.info
