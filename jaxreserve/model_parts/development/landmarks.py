"""Spells with the case reserves that their claims had at earlier dates: a landmark form.

A simulation knows a claim's case reserve at the valuation, and at no later date. So hazards are fitted to as little:
the case reserve at a *landmark* in the claim's past, less what it has paid since. At any time, the landmark is equally
likely to be each of the claim's earlier step ends, as a valuation is for a payment that is outstanding. No future case
reserve is ever drawn, so a simulated payment can only use one up.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.model_parts.calendar.effects import CalendarEffects
from jaxreserve.model_parts.development.events import Events, gross_events, net_events
from jaxreserve.model_parts.development.history import History
from jaxreserve.model_parts.development.restatement import over_today
from jaxreserve.model_parts.development.spells import CENSORED, Development, Spells
from jaxreserve.model_parts.states import DUST, States
from jaxreserve.seeds import Fixed

_TICK_SPAN = 2**32  # more than lie between any two ticks, so that a key sorts by claim and then by tick


def _keys(claim: Ints, tick: Ints) -> Ints:
    """Number each claim and tick, in a way that sorts by both."""
    return claim.astype(np.int64) * _TICK_SPAN + tick


def _paid_by(events: Events, amount: Floats, claim: Ints, tick: Ints) -> Floats:
    """Add up an amount of each event, over these claims' events to the end of these ticks."""
    running = pd.Series(amount).groupby(events.claim).cumsum().to_numpy()
    latest = np.searchsorted(_keys(events.claim, events.tick), _keys(claim, tick), "right") - 1
    has_had_event = latest >= np.searchsorted(events.claim, claim)
    return np.where(has_had_event, running[latest], 0.0)


class Landmarks(NamedTuple):
    """The step ends at which claims were open and had a case estimate, in order of claim and then of time.

    Attributes:
        claim: The row of the book.
        tick: The first tick of work after the landmark.
        case: The case reserve, at today's prices and strength, in the development's unit of money.
        paid: What the claim had paid by then, likewise.
        is_today: Whether the landmark is the valuation.
    """

    claim: Ints
    tick: Ints
    case: Floats
    paid: Floats
    is_today: Bools

    @classmethod
    def of(cls, states: States, case: Floats, development: Development, effects: CalendarEffects) -> "Landmarks":
        """Restate a book's case reserves.

        Args:
            states: The book in steps.
            case: By row, the case reserve as ``states`` gives it.
            development: The book's spells, which give the units.
            effects: What the calendar has done to prices and to the strength of case reserves.
        """
        book = states.book
        restatement = development.restatement
        rows = np.flatnonzero(states.is_open & ~np.isnan(case))
        claim = states.claim[rows]
        step = states.step[rows]
        tick = book.clock.tick(states.ends)[step]
        level = over_today(effects.prices, book, states.ends) * over_today(effects.strength, book, states.ends)
        restated = np.where(case[rows] > DUST, case[rows], 0.0) * states.money / level[step]
        events = net_events(gross_events(book))
        paid = _paid_by(events, events.amount / restatement.prices[events.tick], claim, tick)
        return cls(
            claim=claim,
            tick=restatement.tick(claim, tick) + 1,
            case=restated / development.money,
            paid=paid / development.money,
            is_today=step == states.now,
        )

    def today(self, current: History) -> tuple[Ints, History]:
        """Return the open claims that have a case estimate at the valuation, and their states with it."""
        claims = self.claim[self.is_today]
        return claims, current.at(claims)._replace(case=self.case[self.is_today])

    def _chosen(self) -> Ints:
        """Let a claim's nth landmark replace the one before with a chance of 1 / n, which leaves all equally likely."""
        number = 1 + np.arange(len(self.claim)) - np.searchsorted(self.claim, self.claim)
        return np.flatnonzero(Fixed.LANDMARKS.generator().random(len(number)) * number < 1)

    def cut(self, spells: Spells) -> Spells:
        """Cut spells where their landmark changes, and leave out the time before a claim's first.

        Args:
            spells: Whole spells, in order of claim and then of time.

        Returns:
            The pieces, each with its ``entry`` and its case reserve. Only a spell's last piece has its event.
        """
        chosen = self._chosen()
        landmark_keys = _keys(self.claim[chosen], self.tick[chosen])
        start = np.asarray(spells.history.start)
        has_event = spells.risk != CENSORED
        last_tick = start + spells.wait - ~has_event

        # A spell has a piece for the landmark in force at its start, if there is one, and for each that comes in it.
        at_start = np.searchsorted(landmark_keys, _keys(spells.claim, start), "right") - 1
        first = np.maximum(at_start, np.searchsorted(self.claim[chosen], spells.claim))
        beyond = np.searchsorted(landmark_keys, _keys(spells.claim, last_tick), "right")
        counts = np.maximum(beyond - first, 0)
        spell = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(spell)) + (beyond - np.cumsum(counts))[spell]
        landmark = chosen[place]

        pieces = spells.where(spell)
        entry = np.maximum(self.tick[landmark] - start[spell], 0)
        is_last = place == beyond[spell] - 1
        paid_since = pieces.history.paid - self.paid[landmark]
        return replace(
            pieces,
            history=pieces.history._replace(case=self.case[landmark] - paid_since),
            entry=entry,
            wait=np.where(is_last, pieces.wait, np.roll(entry, -1)),
            risk=np.where(is_last, pieces.risk, CENSORED),
            amount=pieces.amount * is_last,
            spent=pieces.spent * is_last,
        )
