"""Checks of a product's data and state. Its look-ups and sums take every index on trust, so none may be wrong."""

import numpy as np
from jaxtyping import PyTree

from samplers.distributions import checks
from samplers.reversible_jump.intensity import check_covers
from samplers.reversible_jump.levels import Normal
from samplers.reversible_jump.positions import Positions
from samplers.reversible_jump.rows import Rows

_EVENT_AXES = 4  # factors, strata, risks and cells; data with more are stacked for a map
_TOTALS_AGREE = 1e-6  # relative rounding between sums of the same events along different axes


def check_lanes(lanes: PyTree) -> None:
    """Check the fields of an ``Extra`` or ``Intervals``.

    Args:
        lanes: The record, whose fields have the lanes on their last axis.

    Raises:
        ValueError: If a field differs from ``row`` in length, or has a known entry that is negative or not finite.
    """
    for name, values in lanes._asdict().items():
        label = f"{type(lanes).__name__}.{name}"
        checks.require(label, values, checks.NOT_NEGATIVE)
        if np.shape(values)[-1:] != np.shape(lanes.row)[-1:]:
            raise ValueError(f"{label} must have an entry for each lane, but has the shape {np.shape(values)}.")


def _check_data_shapes(data: PyTree) -> None:
    """The shapes that follow from those of the events and the rows."""
    factors, strata, risks, cells = data.events.shape
    rows = data.rows
    categories = len(data.category_events)
    checks.require_shape("rows.cell", rows.cell, (factors - 1, rows.size), "a row for each factor but the first")
    checks.require_shape("rows.level", rows.level, (categories, rows.size), "a row for each category")
    checks.require_shape("exposure", data.exposure, (len(rows.stratum), rows.tile, cells), "tiles by rows by cells")
    checks.require_shape("possible", data.possible, (strata, risks), "strata by risks")
    checks.require_shape("moves", data.moves, (factors,), "one for each factor")
    for name, values in data.intercept._asdict().items():
        checks.require_shape(f"intercept.{name}", values, (strata, risks), "strata by risks")
    log_count = data.positions.log_count
    by_function = (factors, strata, risks, log_count.shape[-1])
    checks.require_shape("positions.log_count", log_count, by_function, "stacked by factor, stratum and risk")
    by_level = (categories, strata, risks, data.category_events.shape[-1])
    checks.require_shape("category_events", data.category_events, by_level, "categories by strata by risks by levels")


def _check_rows(rows: Rows, strata: int, cells: int, levels: int) -> None:
    """Each row must lie in its own stratum's part of the tables."""
    remedy = "Pass collapse the cells and levels that the events have."
    checks.require("rows.stratum", rows.stratum, checks.index_below(strata))
    stratum = np.repeat(rows.stratum, rows.tile)
    checks.require("a row's cell", rows.cell - stratum * cells, checks.index_below(cells), remedy)
    checks.require("a row's level", rows.level - stratum * levels, checks.index_below(levels), remedy)


def _check_totals(data: PyTree) -> None:
    """Every factor and category counts the same events."""
    total = np.sum(data.events[0], axis=-1)
    same_total = checks.Rule("that of events[0]", lambda x: abs(x - total) <= _TOTALS_AGREE * total)
    remedy = "Count every event once along each axis."
    checks.require("the sum of events along an axis", np.sum(data.events, axis=-1), same_total, remedy)
    checks.require("the sum of category_events", np.sum(data.category_events, axis=-1), same_total, remedy)


def check_product_data(data: PyTree) -> None:
    """Raise an error unless a ``ProductData`` is sound, as far as its values are known.

    Args:
        data: The data. Where they are traced, or stacked for a map, their shapes, indices and totals go unchecked.

    Raises:
        TypeError: If the rows, the intercept or the positions are of the wrong class.
        ValueError: If a count or an exposure is negative or not finite, shapes disagree, an index is off its table, or
            the factors and categories do not count the same events.
    """
    checks.require_kind("rows", data.rows, Rows, "Make them with collapse.")
    checks.require_kind("intercept", data.intercept, Normal, "Write Normal(mean, precision), by stratum and risk.")
    checks.require_kind("positions", data.positions, Positions, "Stack them by factor, stratum and risk.")
    for name in ("exposure", "events", "category_events", "moves"):
        checks.require(name, getattr(data, name), checks.NOT_NEGATIVE)
    checks.require("possible", data.possible, checks.index_below(2))
    if np.ndim(data.events) < _EVENT_AXES:
        raise ValueError(f"events must be factors by strata by risks by cells, but have the shape {data.events.shape}.")
    if np.ndim(data.events) > _EVENT_AXES or np.ndim(data.rows.stratum) > 1:
        return
    if checks.is_known(data):
        _check_data_shapes(data)
        _, strata, _, cells = data.events.shape
        _check_rows(data.rows, strata, cells, data.category_events.shape[-1])
        _check_totals(data)
        if data.extra is not None:
            checks.require("extra.row", data.extra.row, checks.index_below(data.rows.size))
            checks.require("extra.cell", data.extra.cell, checks.index_below(strata * cells))


def check_product_shapes(state: PyTree, data: PyTree) -> None:
    """Check that a product's state and data, traced or not, agree in shape.

    Args:
        state: One chain's ``Product``.
        data: Its ``ProductData``.

    Raises:
        ValueError: If the data's arrays do not fit one another, or the state's intercept, factors or effects do not fit
            them.
    """
    _check_data_shapes(data)
    components = data.events.shape[:-1]
    checks.require_shape("the state's intercept", state.intercept, components[1:], "strata by risks")
    checks.require_shape("n_jumps", state.factors.function.n_jumps, components, "factors by strata by risks")
    checks.require_shape("the effects", state.effects.value, data.category_events.shape, "that of category_events")


def check_product(state: PyTree, data: PyTree) -> None:
    """Raise an error unless the starting points of chains are sound, and their factors cover all the events.

    Args:
        state: The starting ``Product`` on the host, whose arrays lead with the chain.
        data: Its ``ProductData``.

    Raises:
        TypeError: If a field of either is of the wrong class.
        ValueError: If the data or the state are unsound, or a factor is longer than the grid or ends before its last
            event.
    """
    check_product_data(data)
    checks.require("the state's intercept", state.intercept, checks.FINITE)
    state.factors.check()
    state.effects.check()
    if state.factors.function.n_jumps.shape[1:] == data.events.shape[:-1]:
        check_covers(state.factors.function, np.asarray(data.events) > 0)
