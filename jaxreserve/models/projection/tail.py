"""What holds a value in place near the greatest age in the data, where nothing later has been seen.

There a value gives way to an anchor: the case reserve or, without one, the claim's rate of paying so far, for as long
as old claims go on. So it does for a claim that has fallen silent, whose rate then fades. Either anchor is scaled by
how it has fared on old claims, since handlers may reserve low, and the last payment may be the largest.
"""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.model_parts.states import States
from jaxreserve.models.projection.histories import Histories

AGE_POWER = 3  # a value gives way at a speed that goes as this power of its age: an eighth as fast at half the age
OLD_QUANTILE = 0.75  # of the ages at which past steps began: from here on a claim is old
SILENCE_FADING = 4  # a rate of paying falls by this much in its logarithm for each unit of ``Histories.silence``
LONGEST_LIFE = 10.0  # years for which a claim can be expected to go on at its rate
LIFE_ENDINGS = 200  # claims that must have ended among the ages from which that life is measured
MOST_RUNOFF = 2.0  # the most by which experience can multiply or divide an anchor
RUNOFF_CLOSINGS = 50  # closings of old claims at which that experience gets half credibility
_NEGLIGIBLE = 1e-9  # keeps a sum of weights, or a chance of ending, from being zero


class Tail(NamedTuple):
    """How far each open state's value is replaced at a step's end, and by what.

    Attributes:
        share: By open row, the share of the fitted value that is replaced.
        anchor: By open row, the value that replaces it.
    """

    share: Floats
    anchor: Floats


def _runoff(paid: Floats, promised: Floats, closings: int) -> float:
    """What old claims paid over what an anchor promised for them. It is held near 1 where few have closed."""
    ratio = paid.sum() / promised.sum() if promised.sum() > 0 else MOST_RUNOFF
    credibility = closings / (closings + RUNOFF_CLOSINGS)
    return float(np.clip(ratio, 1 / MOST_RUNOFF, MOST_RUNOFF) ** credibility)


def _old_rows(histories: Histories, step_rows: Ints, silence: Floats) -> Ints:
    """The rows from which the oldest past steps began, leaving out claims that had fallen silent."""
    start_rows = step_rows - 1
    active = start_rows[silence[start_rows] == 0]
    age = histories.age[active]
    return active[age >= np.quantile(age, OLD_QUANTILE)]


def _remaining_life(states: States, histories: Histories, old: Ints, silent: Bools) -> float:
    """The years for which claims go on from these rows. One that falls silent has ended with its last payment.

    The oldest outlast the others, so only the greatest ages count, down to where enough claims have ended.
    """
    last_payment = states.latest(histories.amount > 0)
    ended = ~states.is_open | np.isin(last_payment, last_payment[silent])
    going_on = ~ended[old]
    ended_next = ended[old + 1]

    age = histories.age[old]
    ages_at_ending = np.sort(age[going_on & ended_next])
    least_age = ages_at_ending[-LIFE_ENDINGS] if len(ages_at_ending) >= LIFE_ENDINGS else 0.0
    counts = going_on & (age >= least_age)
    weight = np.where(counts, np.sqrt(histories.paid[old]), 0.0) + _NEGLIGIBLE
    chance_of_ending = np.average(ended_next, weights=weight) + _NEGLIGIBLE
    return float(min(states.years_per_step / chance_of_ending, LONGEST_LIFE))


def _rate_anchor(states: States, histories: Histories, open_rows: Ints, old: Ints, silence: Floats) -> Floats:
    """By open row, the claim's yearly rate of paying so far, for as long as old claims go on."""
    step_years = states.years_per_step
    rate = histories.paid / (histories.age + step_years / 2)
    life = _remaining_life(states, histories, old, silence > 0)
    fading = np.exp(-SILENCE_FADING * silence[open_rows])
    closings = int(np.sum(~states.is_open[old + 1]))
    runoff = _runoff(paid=histories.outgo[old + 1], promised=rate[old] * step_years, closings=closings)
    return rate[open_rows] * life * fading * runoff


def _case_runoff(states: States, outgo: Floats, case: Floats, old: Ints) -> float:
    """What old claims paid for each unit by which their case reserves fell."""
    closes = ~states.is_open[old + 1]
    case_before = case[old]
    case_after = np.where(closes, 0.0, case[old + 1])
    reserved = (case_before > 0) & ~np.isnan(case_after)
    released = case_before - case_after
    return _runoff(paid=outgo[old + 1][reserved], promised=released[reserved], closings=closes[reserved].sum())


def fit_tail(states: States, histories: Histories, open_rows: Ints, step_rows: Ints, tail_years: float) -> Tail:
    """Find each open state's anchor, and how far its value gives way to that in one step.

    Args:
        states: The book in steps.
        histories: What was known of each claim at each step's end.
        open_rows: The rows that are to have a value.
        step_rows: The rows of past steps that began with an open claim. The row before each is its start.
        tail_years: The time in which a value at the greatest age gives way to its anchor.

    Returns:
        A share and an anchor for each of ``open_rows``.
    """
    silence = histories.silence(states)
    old = _old_rows(histories, step_rows, silence)
    anchor = _rate_anchor(states, histories, open_rows, old, silence)
    if histories.case is not None:
        case = histories.case[open_rows]
        runoff = _case_runoff(states, histories.outgo, histories.case, old)
        anchor = np.where(case > 0, runoff * case, anchor)

    greatest_age = histories.age[step_rows].max()
    relative_age = np.minimum(histories.age[open_rows] / greatest_age, 1)
    speed = relative_age**AGE_POWER + np.minimum(silence[open_rows], 1)
    share = -np.expm1(-states.years_per_step / tail_years * speed)
    return Tail(share=share, anchor=anchor)
