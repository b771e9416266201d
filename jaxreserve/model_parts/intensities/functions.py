"""A product's step functions by name: their draws, and a table of them beside the raw rates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.intensities.components import Components
from jaxreserve.model_parts.intensities.posterior import Draws

DESCRIBED_DRAWS = 1000  # those that a table summarises
_SMALLEST_LEVEL = 1e-300  # keeps a log finite


class Function(NamedTuple):
    """The draws of one step function, or of one category's effects.

    Attributes:
        component: The name of the intensity that it is a part of.
        factor: The name of its axis. It is empty for the first axis, which carries the overall level.
        starts: Where its cells begin, in the user's units, or the names of its levels.
        levels: Its values, of shape (draws, cells).
        events: The events in each cell.
        place: Its stratum and risk.
    """

    component: str
    factor: str
    starts: np.ndarray
    levels: Floats
    events: Floats
    place: tuple[int, int]


def _of_component(components: Components, draws: Draws, first_axis: Floats, stratum: int, risk: int) -> list[Function]:
    """List one component's functions. A factor that does not vary in its stratum joins the overall level."""
    data = components.data
    axis = components.strata[stratum]

    def function(name: str, starts: np.ndarray, levels: Floats, events: Floats) -> Function:
        return Function(
            component=axis.names[risk],
            factor=name,
            starts=starts,
            levels=levels[:, : len(starts)],
            events=events[stratum, risk, : len(starts)],
            place=(stratum, risk),
        )

    overall = first_axis[:, stratum, risk] / axis.unit
    varying = []
    for slot, factor in enumerate(components.factors, 1):
        levels = np.exp(draws.tables[:, slot, stratum, risk])
        if components.cells[slot, stratum] > 1:
            starts = np.append(-np.inf, np.asarray(factor.cuts))
            varying.append(function(factor.name, starts, levels, np.asarray(data.events[slot])))
        else:
            overall = overall * levels[:, :1]
    for slot, category in enumerate(components.categories):
        levels = np.exp(draws.effects[:, slot, stratum, risk])
        events = np.asarray(data.category_events[slot])
        seen = events[stratum].any(axis=0)
        if seen.sum() > 1:
            varying.append(function(category.name, np.array(category.levels, object), levels, events))
        else:
            overall = overall * levels[:, [seen.argmax()]]
    return [function("", axis.edges * axis.unit, overall, np.asarray(data.events[0])), *varying]


def functions(components: Components, draws: Draws) -> Iterator[Function]:
    """Yield the functions of every possible component, from ``draws`` that have been picked."""
    first_axis = draws.first_axis
    for stratum, risk in zip(*np.nonzero(components.data.possible), strict=True):
        yield from _of_component(components, draws, first_axis, stratum, risk)


def _expected_events(components: Components, draws: Draws, exposure: Floats) -> Floats:
    """Expect the events by (strata, risks, cells) of the first axis, from the exposure by (rows, cells).

    Only the product of the factors is identified, so each must be averaged in logs.
    """
    rows = components.data.rows
    _, strata, risks = draws.intercept.shape
    log_multiplier = np.zeros((rows.size, risks))
    tables = [*draws.tables.mean(axis=0)[1:], *draws.effects.mean(axis=0)]
    for table, place in zip(tables, [*rows.cell, *rows.level], strict=True):
        log_multiplier += table.swapaxes(1, 2).reshape(-1, risks)[place]

    stratum_of_row = np.repeat(rows.stratum, rows.tile)
    weighted_exposure = []
    for stratum in range(strata):
        members = stratum_of_row == stratum
        weighted_exposure.append(np.exp(log_multiplier[members]).T @ exposure[members])
    log_level = np.log(np.maximum(draws.first_axis, _SMALLEST_LEVEL)).mean(axis=0)
    return np.array(weighted_exposure) * np.exp(log_level)


def describe(components: Components, draws: Draws, by_tick: bool, more_exposure: Floats | None = None) -> pd.DataFrame:
    """Tabulate the posterior of every function.

    Args:
        components: The tabulated observations.
        draws: Their posterior, as sampled.
        by_tick: Whether an event is known only to a tick, of which it is then given half as exposure.
        more_exposure: Shape (rows, cells). It replaces the exposure of any row in which it is not all zero.

    Returns:
        A row for each function and cell, with its events, and the mean and 90% interval of its level. ``raw`` is
        the first axis's events over its exposure, with that weighted by the other factors.
    """
    picked = draws.pick(np.arange(DESCRIBED_DRAWS), DESCRIBED_DRAWS)
    exposure = np.reshape(components.data.exposure, (-1, components.data.exposure.shape[-1]))
    if by_tick:
        events = np.bincount(components.event_places, minlength=exposure.size).reshape(exposure.shape)
        exposure = exposure + events / 2
    if more_exposure is not None:
        exposure = np.where(more_exposure.any(axis=1, keepdims=True), more_exposure, exposure)
    expected_events = _expected_events(components, picked, exposure)

    tables = []
    for function in functions(components, picked):
        mean = function.levels.mean(axis=0)
        low, high = np.quantile(function.levels, [0.05, 0.95], axis=0)
        raw = np.full(len(mean), np.nan)
        if not function.factor:
            expected = expected_events[function.place][: len(mean)]
            raw = mean * function.events / np.where(expected > 0, expected, np.nan)
        table = {
            "component": function.component,
            "factor": function.factor,
            "from": function.starts,
            "events": function.events,
            "mean": mean,
            "q05": low,
            "q95": high,
            "raw": raw,
        }
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)
