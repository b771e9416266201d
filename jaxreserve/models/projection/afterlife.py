"""What closed claims go on to do: pay, recover or reopen, by their size and the steps since they closed.

The book's own events after closing stand for those to come, but only on claims in the same *band* of size. Each is
weighted by one over the number of that band's closings that were watched at its *lag*, the number of steps since the
closing, and by the chance that a claim has not reopened before that lag.
"""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.model_parts.states import MOST_STEPS, States

BAND_RATIO = 4.0  # claims are of like size within this factor
# What a claim has paid, in units of money, where each band begins. Stored fits number their cells by these.
SIZE_CUTS = tuple(BAND_RATIO**power for power in range(-3, 6))
BANDS = len(SIZE_CUTS) + 1
LEAST_EXPOSURE = 0.25  # of the most at any lag: an event later than most have been watched counts among these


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


def _by_band_and_lag(band: Ints, lag: Ints, lags: int) -> Floats:
    """(bands, lags): how many there are of each."""
    return np.bincount(band * lags + lag, minlength=BANDS * lags).reshape(BANDS, lags).astype(float)


def _exposure(band: Ints, unseen: Ints, watched: Ints, lags: int) -> Floats:
    """(bands, lags): the closings under watch. Each is watched after ``unseen`` and up to ``watched``.

    One more is added, to which nothing happens, so that an event on a band's only claim is not certain to recur.
    """
    net_leaving = _by_band_and_lag(band, watched, lags) - _by_band_and_lag(band, unseen, lags)
    exposure = np.cumsum(net_leaving[:, ::-1], axis=1)[:, ::-1]
    return np.maximum(exposure, LEAST_EXPOSURE * exposure.max(axis=1, keepdims=True)) + 1


class Afterlife(NamedTuple):
    """The events of closed claims. A claim that has just closed expects each one of its band as often as its weight.

    Attributes:
        rows: By event, its row of the states.
        lag: By event, the steps since its claim closed.
        weight: By event, how often it is expected.
        still_closed: (bands, lags). The share of claims that have not reopened.
        closes: By row, whether the claim closes in it.
        band: By row, the band of what the claim had paid when it last closed.
        closing_step: By row, the step of that closing. In a loss run it may be before the claim's first row.
    """

    rows: Ints
    lag: Ints
    weight: Floats
    still_closed: Floats
    closes: Bools
    band: Ints
    closing_step: Ints

    @classmethod
    def of(cls, states: States, paid: Floats) -> "Afterlife":
        """Collect and weigh a book's events after closing. ``paid`` is, by row, the claim's total so far."""
        closes = ~states.is_open & (states.was_open | states.first)
        unseen = _steps_closed_unseen(states, closes)
        closing_row = states.latest(closes)
        closing_step = (states.step - unseen)[closing_row]
        band = np.searchsorted(SIZE_CUTS, paid[closing_row], "right")

        was_closed = ~states.was_open & ~states.first
        rows = np.flatnonzero(was_closed & states.learned)
        lag = states.step[rows] - closing_step[rows]
        reopens = states.is_open[rows]

        # A closing is watched until the valuation, or until its claim reopens.
        watched = states.now - closing_step
        watched[closing_row[rows[reopens]]] = lag[reopens]
        lags = len(states.ends) + int(unseen.max())
        counted = closes & states.learned
        exposure = _exposure(band[counted], unseen[counted], watched[counted], lags)

        # The Kaplan-Meier estimate.
        reopenings = _by_band_and_lag(band[rows[reopens]], lag[reopens], lags)
        still_closed = np.cumprod(1 - reopenings / exposure, axis=1, dtype=np.float64)
        return cls(
            rows=rows,
            lag=lag,
            weight=still_closed[band[rows], lag - 1] / exposure[band[rows], lag],
            still_closed=still_closed,
            closes=closes,
            band=band,
            closing_step=closing_step,
        )

    def on_closing(self, by_event: Floats) -> Floats:
        """Return, by row, the expected sum of a figure of the events to come, if the claim closes in it; or zero."""
        by_band = np.bincount(self.band[self.rows], self.weight * by_event, BANDS).astype(float)
        return by_band[self.band] * self.closes
