"""What is known of a claim at the end of each step, once inflation and the pace of settlement are taken out."""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.calendar.effects import CalendarEffects, at_step_ends, within_steps
from jaxreserve.model_parts.calendar.pace import years_worked
from jaxreserve.model_parts.states import States
from jaxreserve.models.projection.coverage_histories import CoverageHistories

RECENT_STEPS = 2  # a claim that has been quiet for fewer steps has paid recently
STOPPED = 0.07  # claims have all but stopped at this chance of a payment, over that of one that has paid recently
BENEFIT_OF_DOUBT = 2  # payments added to those seen after a long wait, so that a few quiet claims prove nothing


class Histories(NamedTuple):
    """By row of the states. Amounts are at today's prices, in units of ``States.money``.

    Attributes:
        amount: The step's payments, net of recoveries.
        paid: The claim's total so far, or zero if that is negative.
        age: Years of work since the report: years counted at the pace of their time.
        quiet: Years of work since the last payment or, before any, since the report.
        case: The case reserve at today's strength, which is NaN where it is unknown. None if case reserves are not
            used.
        coverages: What each coverage has paid. None where each claim has one coverage.
        prices: By step, the level of prices over today's.
        pace: By step, the pace of settlement over today's.
    """

    amount: Floats
    paid: Floats
    age: Floats
    quiet: Floats
    case: Floats | None
    coverages: CoverageHistories | None
    prices: Floats
    pace: Floats

    @classmethod
    def of(cls, states: States, effects: CalendarEffects, case: Floats | None) -> "Histories":
        """Bring the book's amounts to today's prices, and add them up.

        Args:
            states: The book in steps.
            effects: What the calendar has done to prices, the pace and case reserves.
            case: By row, the case reserve at the prices of its step, or None.
        """
        prices = within_steps(effects.prices, states)
        pace = within_steps(effects.pace, states)
        case_level = at_step_ends(effects.prices, states) * at_step_ends(effects.strength, states)
        amount = states.amount / prices[states.step]
        age = years_worked(states, pace)
        last_payment = states.latest(states.amount > 0)
        age_at_last_payment = np.where(amount[last_payment] > 0, age[last_payment], 0.0)
        return cls(
            amount=amount,
            paid=np.maximum(states.running(amount), 0),
            age=age,
            quiet=age - age_at_last_payment,
            case=None if case is None else case / case_level[states.step],
            coverages=CoverageHistories.of(states),
            prices=prices,
            pace=pace,
        )

    @property
    def outgo(self) -> Floats:
        """The step's amount, or zero if it is a net recovery.

        Values are of these alone, since a log link cannot hold a claim that will recover more than it pays.
        """
        return np.maximum(self.amount, 0)

    def silence(self, states: States) -> Floats:
        """Return, by row, how far its quiet is past that at which claims all but stop paying, as a multiple of that."""
        return np.maximum(self.quiet / self._longest_wait(states) - 1, 0)

    def _longest_wait(self, states: States) -> float:
        """The years of quiet after which open claims hardly ever pay. It is infinite if the book shows none."""
        rows = np.flatnonzero(states.was_open)
        quiet_steps = (self.quiet[rows - 1] / states.years_per_step).astype(int)
        # Entry k counts the past steps that began after fewer than k quiet ones, and those of them that paid.
        exposed = np.append(0, np.cumsum(np.bincount(quiet_steps)))
        paying = np.append(0, np.cumsum(np.bincount(quiet_steps, self.amount[rows] > 0)))

        # Each wait is judged together with those up to half as long again.
        wait = np.arange(RECENT_STEPS, len(exposed) - 1)
        if not len(wait):
            return np.inf
        window_end = np.minimum(wait + wait // 2, len(exposed) - 1)
        exposed_late = exposed[window_end] - exposed[wait]
        paying_late = paying[window_end] - paying[wait] + BENEFIT_OF_DOUBT

        # The two chances of a payment are compared without dividing, since either exposure may be zero.
        stopped = paying_late * exposed[RECENT_STEPS] < STOPPED * paying[RECENT_STEPS] * exposed_late
        if not stopped.any():
            return np.inf
        return wait[stopped.argmax()] * states.years_per_step
