"""What closed claims go on to do: pay, recover or reopen, by the steps since they closed."""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.models.projection.states import MOST_STEPS, Indices, States

SIZE_POWER = 0.7  # a closed claim's rate of events goes as this power of what it had paid
LEAST_EXPOSURE = 0.25  # of the most at any lag: an event later than most have been watched counts among these


class Afterlife(NamedTuple):
    """A claim that has just closed expects each past event its size times that event's weight."""

    rows: Indices  # of the events
    lag: Indices
    weight: Floats
    shut: Floats  # by lag: the share of claims that have not reopened
    closing: Indices  # by row: that in which the claim last closed
    closed_in: Indices  # by row: the step of that closing, which in a loss run may be before its first
    size: Floats  # by row: zero unless the claim closes in it

    @classmethod
    def of(cls, states: States, paid: Floats) -> "Afterlife":
        closes, was_closed = ~states.is_open & (states.was_open | states.first), ~states.was_open & ~states.first
        closing, size = states.latest(closes), closes * (paid + 0.02) ** SIZE_POWER
        rows = np.flatnonzero(was_closed & states.learned)
        statuses, unseen = states.book.tables.statuses, np.zeros(len(size), np.intp)
        first_closed, old = statuses[statuses["closed"]].groupby("claim")["time"].min(), closes & states.lumped
        days = states.ends[states.step[old]] - first_closed.reindex(states.claim[old]).to_numpy()
        unseen[old] = np.clip(np.nan_to_num(days) // states.step_days, 0, MOST_STEPS)
        closed_in, lags = (states.step - unseen)[closing], len(states.ends) + int(unseen.max())

        lag, reopens, watched = states.step[rows] - closed_in[rows], states.is_open[rows], states.now - closed_in
        watched[closing[rows[reopens]]] = lag[reopens]
        change = np.bincount(watched, size * states.learned, lags) - np.bincount(unseen, size * states.learned, lags)
        exposed = np.cumsum(change[::-1])[::-1]
        exposed = np.maximum(exposed, LEAST_EXPOSURE * exposed.max() + 1e-9)
        leaving = np.bincount(lag, size[closing[rows]] * reopens, lags) / exposed
        shut = np.cumprod(1 - np.minimum(leaving, 0.9))
        return cls(rows, lag, shut[lag - 1] / exposed[lag], shut, closing, closed_in, size)
