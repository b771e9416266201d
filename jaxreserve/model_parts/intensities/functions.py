"""A product's step functions by name: their draws, and a table of them beside the raw rates."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.intensities.components import Components
from jaxreserve.model_parts.intensities.posterior import Draws

DESCRIBED_DRAWS = 1000


class Function(NamedTuple):
    component: str
    factor: str  # empty for the first axis, which carries the overall level
    starts: Any  # of its cells, or its levels
    levels: Floats  # (draws, cells)
    events: Floats
    place: tuple[int, int]  # its stratum and risk


def functions(components: Components, draws: Draws) -> Iterator[Function]:
    """``draws`` lead with the draw."""
    data, first_axis = components.data, draws.first_axis
    for stratum, risk in zip(*np.nonzero(data.possible), strict=True):
        own = components.strata[stratum]
        base, curves = first_axis[:, stratum, risk] / own.unit, []
        for slot, factor in enumerate(components.factors, 1):
            level = np.exp(draws.tables[:, slot, stratum, risk])
            if components.cells[slot, stratum] > 1:
                curves.append((factor.name, np.append(-np.inf, np.asarray(factor.cuts)), level, data.events[slot]))
            else:  # what does not vary here belongs to the overall level
                base = base * level[:, :1]
        for slot, factor in enumerate(components.categories):
            level, seen = np.exp(draws.effects[:, slot, stratum, risk]), data.category_events[slot, stratum].any(axis=0)
            if seen.sum() > 1:
                curves.append((factor.name, np.array(factor.levels, object), level, data.category_events[slot]))
            else:
                base = base * level[:, [seen.argmax()]]
        for name, starts, level, events in [("", own.edges * own.unit, base, data.events[0]), *curves]:
            yield Function(
                own.names[risk],
                name,
                starts,
                level[:, : len(starts)],
                events[stratum, risk, : len(starts)],
                (stratum, risk),
            )


def _expected_events(components: Components, draws: Draws, exposure: Floats) -> Floats:
    """(strata, risks, cells) along the first axis, from each row's exposure (rows, cells) and mean log levels."""
    rows, strata = components.data.rows, draws.intercept.shape[1]
    stratum, logs = np.repeat(rows.stratum, rows.tile), np.zeros((rows.size, draws.intercept.shape[2]))
    for tables, index in ((draws.tables.mean(axis=0)[1:], rows.cell), (draws.effects.mean(axis=0), rows.level)):
        for table, own in zip(tables, index, strict=True):
            logs += table.swapaxes(1, 2).reshape(-1, table.shape[1])[own]
    weighted = np.array([np.exp(logs[stratum == own]).T @ exposure[stratum == own] for own in range(strata)])
    # Only the product of the factors is identified, so each must be averaged in logs.
    return weighted * np.exp(np.log(np.maximum(draws.first_axis, 1e-300)).mean(axis=0))


def describe(components: Components, draws: Draws, by_tick: bool, more_exposure: Floats | None = None) -> pd.DataFrame:
    """A row per function and cell: its events, and the posterior mean and 90% interval of its level.

    ``raw`` is the first axis's events over its exposure, with that weighted by the other factors. ``by_tick`` says
    that an event is known only to a tick, of which it is given half.
    """
    picked, exposure, parts = draws.pick(np.arange(DESCRIBED_DRAWS), DESCRIBED_DRAWS), components.data.exposure, []
    exposure = exposure.reshape(-1, exposure.shape[-1])
    if by_tick:
        exposure = exposure + np.bincount(components.event_places, minlength=exposure.size).reshape(exposure.shape) / 2
    if more_exposure is not None:
        exposure = np.where(more_exposure.any(axis=1, keepdims=True), more_exposure, exposure)
    expected = _expected_events(components, picked, exposure)
    for own in functions(components, picked):
        mean, (low, high) = own.levels.mean(axis=0), np.quantile(own.levels, [0.05, 0.95], axis=0)
        seen = expected[own.place][: len(mean)] if not own.factor else 0 * mean
        table = {"component": own.component, "factor": own.factor, "from": own.starts, "events": own.events}
        figures = {"mean": mean, "q05": low, "q95": high, "raw": mean * own.events / np.where(seen > 0, seen, np.nan)}
        parts.append(pd.DataFrame(table | figures))
    return pd.concat(parts, ignore_index=True)
