"""What holds a value in place at the greatest ages in the data, where little or nothing later has been seen.

There a value gives way to an *anchor*: the case reserve or, without one that is up to date, the claim's expected
payment in the next step, for as long as old claims go on. The anchor is a prior. It counts as so many claims that were
seen to end at that value, beside all the time for which real claims have been watched at that age or more. So it
decides where the data stop, and is outweighed wherever they go on.
"""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.states import TINY, States
from jaxreserve.models.projection.histories import Histories

OLD_CLOSINGS = 60  # claims are old from the age beyond which so many have closed, which gives a rate to an eighth
CASE_WEIGHT = 10.0  # a handler's view of the claim counts for so many times as much as its rate of paying does
MOST_RUNOFF = 2.0  # the most by which experience can multiply or divide a case reserve


class Tail(NamedTuple):
    """How far each open state's value is replaced at a step's end, and by what.

    Attributes:
        share: By open row, the share of the fitted value that is replaced.
        anchor: By open row, the value that replaces it.
    """

    share: Floats
    anchor: Floats


def _paid_and_released(states: States, outgo: Floats, held: Floats, old: Ints) -> tuple[float, float]:
    """What was paid in the steps after these rows, and by how much a figure that is ``held`` by row fell in them."""
    after = np.where(states.is_open[old + 1], held[old + 1], 0.0)
    counts = (held[old] > 0) & ~np.isnan(after)
    return outgo[old + 1][counts].sum(), (held[old] - after)[counts].sum()


def _steps_to_go(states: States, outgo: Floats, rate: Floats, old: Ints, greatest_age: float) -> float:
    """For how many steps old claims go on paying at their ``rate``.

    What they paid for each unit by which their rates fell would say, if rates went on changing as they have. Their
    chance of closing would say, if rates changed no more. Nothing shows which, so it is the geometric mean of the two.
    Neither is taken to be longer than any claim has yet been seen to run.
    """
    longest = greatest_age / states.years_per_step + 1
    paid, released = _paid_and_released(states, outgo, rate, old)
    if_changing = min(paid / max(released, TINY), longest)
    if_level = min(len(old) / max(float(np.sum(~states.is_open[old + 1])), TINY), longest)
    return float(np.sqrt(if_changing * if_level))


def _runoff(states: States, outgo: Floats, case: Floats, old: Ints) -> float:
    """What old claims paid for each unit by which their case reserves fell. The handlers' own 1 is its prior."""
    paid, released = _paid_and_released(states, outgo, case, old)
    reserved = case[old][case[old] > 0]
    prior = CASE_WEIGHT * reserved.sum() / max(len(reserved), 1) + TINY
    return float(np.clip((paid + prior) / max(released + prior, TINY), 1 / MOST_RUNOFF, MOST_RUNOFF))


def fit_tail(states: States, histories: Histories, open_rows: Ints, next_payment: Floats, tail_years: float) -> Tail:
    """Find each open state's anchor, and how far its value gives way to that in one step.

    Args:
        states: The book in steps.
        histories: What was known of each claim at each step's end.
        open_rows: The rows that are to have a value.
        next_payment: By open row, what the claim is expected to pay in its next step.
        tail_years: The time in which a value gives way to its anchor, at an age beyond which claims have been watched
            for one year in all. With more such years it takes longer in proportion.

    Returns:
        A share and an anchor for each of ``open_rows``.
    """
    silence = histories.silence(states)
    watched = open_rows[(states.step[open_rows] < states.now) & (silence[open_rows] == 0)]
    ages = np.sort(histories.age[watched])
    last_closings = np.sort(histories.age[watched[~states.is_open[watched + 1]]])[-OLD_CLOSINGS:]
    old = watched[histories.age[watched] >= last_closings.min(initial=ages[-1])]

    rate = np.zeros(len(silence))
    rate[open_rows] = next_payment
    anchor = next_payment * _steps_to_go(states, histories.outgo, rate, old, greatest_age=ages[-1])
    weight = np.full(len(open_rows), 1 / tail_years)
    if histories.case is not None:
        case = histories.case[open_rows]
        by_case = case * _runoff(states, histories.outgo, histories.case, old)
        is_current = by_case > next_payment  # one that would not last a step is stale
        anchor = np.where(is_current, by_case, anchor)
        weight = np.where(is_current, CASE_WEIGHT * weight, weight)

    steps_watched = len(ages) - np.searchsorted(ages, histories.age[open_rows])
    # A claim that has fallen silent may never be seen to end, so its value gives way whatever else has been seen.
    fading = np.exp(-np.minimum(silence[open_rows], 1) * states.years_per_step / tail_years)
    return Tail(share=1 - fading * steps_watched / (steps_watched + weight), anchor=anchor)
