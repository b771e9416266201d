"""All that a simulation needs of a fit. It is stored as it stands, so its fields are part of the stored format."""

from typing import Any, NamedTuple

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.models.projection.calendar_effects import Prices
from jaxreserve.models.projection.donors import Donors, find_donors
from jaxreserve.models.projection.features import Histories
from jaxreserve.models.projection.states import States
from jaxreserve.models.projection.terms import Covariates
from jaxreserve.models.projection.values import Values
from jaxreserve.records import stored_as

LARGEST_ERROR = 0.8  # of one claim's log value. With more, its mean would rest on draws that hardly ever come.


@stored_as("projection outlook")
class Outlook(NamedTuple):
    """Values are at today's prices, in units of ``money``. A loading is on a draw's standard normal numbers."""

    money: float
    step_days: float
    oldest: float  # days from its report, at which any claim has been seen open
    donors: Donors
    value: Floats  # by claim: of an open one; or a closed one's expected number of events
    cell: Any
    new_value: Floats  # by claim: of an unreported one like it
    new_cell: Any
    loading: Floats  # (numbers, open claims), of their log values
    new_loading: Floats  # (numbers,)
    closed_loading: Floats
    prices: Prices | None


def _relative_error(parts: Floats) -> float:
    """Of a sum of independent parts; at most 1."""
    return float(min(np.linalg.norm(parts) / (abs(parts.sum()) + 1e-300), 1.0))


def beyond_experience(states: States, known: Histories) -> Floats:
    """By claim, its case reserve above the most that any claim has paid. The data cannot say that this is too much."""
    if known.case is None:
        return np.zeros(len(states.last))
    return np.fmax(known.case[states.last] - known.paid.max(), 0) * states.is_open[states.last]


def outlook_of(
    states: States, known: Histories, covariates: Covariates, values: Values, pace: Floats, prices: Prices | None
) -> Outlook:
    cells, life, last, found = find_donors(states, known, values, pace), values.afterlife, states.last, values.open
    is_open, lag, place = (
        states.is_open[last],
        states.now - life.closed_in[last],
        np.searchsorted(values.rows, last),
    )
    value = cells.reopening[lag] * life.size[life.closing[last]]
    value[is_open] = np.maximum(found.values[place[is_open]], beyond_experience(states, known)[is_open])

    # Unreported claims share the error of the young open claims that they become, and have an error of their own.
    new, young = (
        values.new.at_valuation(),
        np.flatnonzero(states.first[values.rows] & (states.step[values.rows] < states.now)),
    )
    entries = np.flatnonzero(states.first & states.learned)
    carried = (
        found.matrix[:, young] @ found.values[young] / max(np.abs((known.amount + values.after)[entries]).sum(), 1e-300)
    )
    typical = np.average(
        new.matrix, 1, new.values * (np.expm1(covariates.log_delay) + 1e-9)
    )  # long delays go unseen most
    size, loading = len(found.root), found.root.T @ found.matrix[:, place[is_open]]
    loading *= LARGEST_ERROR / np.maximum(np.linalg.norm(loading, axis=0), LARGEST_ERROR)
    return Outlook(
        states.money,
        states.step_days,
        float((states.ends[states.step] - states.report)[states.is_open].max()),
        cells.donors,
        value,
        np.where(is_open, cells.of_row[last], lag).astype(np.int32),
        new.values,
        cells.of_new.astype(np.int32),
        np.pad(loading, ((0, 2), (0, 0))),
        np.append(carried @ found.root, [np.linalg.norm(typical @ new.root), 0.0]),
        np.append(np.zeros(size + 1), _relative_error(life.weight * (known.amount + values.after)[life.rows])),
        prices,
    )
