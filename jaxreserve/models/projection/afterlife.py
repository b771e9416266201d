"""What closed claims go on to do: pay, recover or reopen, by the steps since they closed."""

from typing import NamedTuple

import numpy as np

from jaxreserve.models.projection.states import Indices, States
from jaxreserve.models.shared.grids import Floats

SIZE_POWER = 0.7  # a closed claim's rate of events goes as this power of what it had paid
LEAST_EXPOSURE = 0.25  # of all closings: an event later than most have been watched counts as one among these


class Afterlife(NamedTuple):
    """A claim that has just closed expects each past event its size times that event's weight."""

    rows: Indices  # of the events
    lag: Indices
    weight: Floats
    shut: Floats  # by lag: the share of claims that have not reopened
    closing: Indices  # by row: that in which the claim last closed
    size: Floats  # by row: zero unless the claim closes in it

    @classmethod
    def of(cls, states: States, paid: Floats) -> "Afterlife":
        closes, was_closed = ~states.is_open & (states.was_open | states.first), ~states.was_open & ~states.first
        closing, size = states.latest(closes), closes * (paid + 0.02) ** SIZE_POWER
        rows = np.flatnonzero(was_closed & states.learned)
        lag, reopens = states.step[rows] - states.step[closing[rows]], states.is_open[rows]
        watched = states.now - states.step
        watched[closing[rows[reopens]]] = lag[reopens]
        exposed = np.cumsum(np.bincount(watched, size * states.learned, len(states.ends))[::-1])[::-1]
        exposed = np.maximum(exposed, LEAST_EXPOSURE * exposed[0])
        leaving = np.bincount(lag, size[closing[rows]] * reopens, len(states.ends)) / exposed
        shut = np.cumprod(1 - np.minimum(leaving, 0.9))
        return cls(rows, lag, shut[lag - 1] / exposed[lag], shut, closing, size)
