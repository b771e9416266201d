"""What closed claims go on to do: pay, recover or reopen, by the steps since they closed.

The book's own events after closing stand for those to come. Each is weighted by one over the exposure at its *lag*,
the number of steps since the closing, and by the chance that a claim has not reopened before that lag.
"""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.model_parts.states import MOST_STEPS, States

SIZE_POWER = 0.7  # a closed claim's rate of events goes as this power of what it had paid
PAID_FLOOR = 0.02  # in units of money: added to that, since a claim that closed with nothing paid can still reopen
LEAST_EXPOSURE = 0.25  # of the most at any lag: an event later than most have been watched counts among these
MOST_REOPENING = 0.9  # the greatest chance of reopening at one lag, so that some claims are always left closed


def _steps_closed_unseen(states: States, closes: Bools) -> Ints:
    """By row, for how many steps a claim had been closed when a loss run first showed it. Otherwise zero."""
    statuses = states.book.tables.statuses
    first_closed = statuses[statuses["closed"]].groupby("claim")["time"].min()
    arrives_closed = closes & states.lumped
    first_seen = states.ends[states.step[arrives_closed]]
    days = first_seen - first_closed.reindex(states.claim[arrives_closed]).to_numpy()
    unseen = np.zeros(len(closes), np.intp)
    unseen[arrives_closed] = np.clip(np.nan_to_num(days) // states.step_days, 0, MOST_STEPS)
    return unseen


def _exposure(size: Floats, unseen: Ints, watched: Ints, lags: int) -> Floats:
    """By lag, the total size of the closings under watch. Each is watched after ``unseen`` and up to ``watched``."""
    net_leaving = np.bincount(watched, size, lags) - np.bincount(unseen, size, lags)
    exposure = np.cumsum(net_leaving[::-1])[::-1]
    return np.maximum(exposure, LEAST_EXPOSURE * exposure.max() + 1e-9)


class Afterlife(NamedTuple):
    """The events of closed claims. A claim that has just closed expects each one its size times the event's weight.

    Attributes:
        rows: By event, its row of the states.
        lag: By event, the steps since its claim closed.
        weight: By event, how often it is expected for each unit of size.
        still_closed: By lag, the share of claims that have not reopened.
        closing_row: By row, the row in which the claim last closed.
        closing_step: By row, the step of that closing. In a loss run it may be before the claim's first row.
        size: By row, the claim's proneness to events if it closes in that row, and otherwise zero.
    """

    rows: Ints
    lag: Ints
    weight: Floats
    still_closed: Floats
    closing_row: Ints
    closing_step: Ints
    size: Floats

    @classmethod
    def of(cls, states: States, paid: Floats) -> "Afterlife":
        """Collect and weigh a book's events after closing. ``paid`` is, by row, the claim's total so far."""
        closes = ~states.is_open & (states.was_open | states.first)
        size = np.where(closes, (paid + PAID_FLOOR) ** SIZE_POWER, 0.0)
        unseen = _steps_closed_unseen(states, closes)
        closing_row = states.latest(closes)
        closing_step = (states.step - unseen)[closing_row]

        was_closed = ~states.was_open & ~states.first
        rows = np.flatnonzero(was_closed & states.learned)
        lag = states.step[rows] - closing_step[rows]
        reopens = states.is_open[rows]

        # A closing is watched until the valuation, or until its claim reopens.
        watched = states.now - closing_step
        watched[closing_row[rows[reopens]]] = lag[reopens]
        lags = len(states.ends) + int(unseen.max())
        exposure = _exposure(size * states.learned, unseen, watched, lags)

        # The Kaplan-Meier estimate, with claims counted by their size.
        reopening = np.bincount(lag, size[closing_row[rows]] * reopens, lags) / exposure
        still_closed = np.cumprod(1 - np.minimum(reopening, MOST_REOPENING))
        return cls(
            rows=rows,
            lag=lag,
            weight=still_closed[lag - 1] / exposure[lag],
            still_closed=still_closed,
            closing_row=closing_row,
            closing_step=closing_step,
            size=size,
        )
