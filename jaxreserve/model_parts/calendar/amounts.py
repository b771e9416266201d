"""What a run of amounts on each claim says of their level over the calendar. It serves payments and case reserves.

The log of an amount, less the log level of its period, is regressed on the claim's stage and on its own earlier
amounts, likewise restated. So claims are compared with themselves as well as with each other, and a sudden change shows
soon.
Each amount counts in proportion to its fitted size. Where large and small claims move differently, the level is then
that of the money.
"""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.calendar.evidence import ROUNDS, Evidence, Scoring, in_period
from jaxreserve.model_parts.calendar.prior import ChangePrior
from jaxreserve.model_parts.regression.terms import SLOPE_SD, Terms

EARLIER_AMOUNTS = 2  # of the same claim, on which one is regressed


class Amounts(NamedTuple):
    """Positive amounts, in order of claim and period.

    Attributes:
        log_amount: The logarithm of each.
        claim: Its claim.
        period: Its period, from 0.
        kind: A small number, for amounts that follow from earlier ones in a different way, as a last payment does.
        stage: The terms that describe its claim at the time. None may be an amount.
    """

    log_amount: Floats
    claim: Ints
    period: Ints
    kind: Ints
    stage: Terms


class _Lag(NamedTuple):
    """One regressor: an earlier amount of the same claim, for the amounts of one group."""

    members: Ints
    earlier: Ints


def _groups(amounts: Amounts) -> tuple[Ints, list[_Lag]]:
    """Group amounts by their kind and by how many came before. Each group has its own coefficients and variance."""
    place = np.arange(len(amounts.claim))
    before = np.minimum(place - np.searchsorted(amounts.claim, amounts.claim), EARLIER_AMOUNTS)
    _, group = np.unique(amounts.kind * (EARLIER_AMOUNTS + 1) + before, return_inverse=True)
    lags = []
    for number in range(group.max() + 1):
        members = np.flatnonzero(group == number)
        lags += [_Lag(members, members - back) for back in range(1, before[members[0]] + 1)]
    return group, lags


def _variances(residual: Floats, group: Ints) -> Floats:
    """By amount, the variance of its group, with one more residual of 1 so that none is zero."""
    return ((np.bincount(group, residual**2) + 1) / (np.bincount(group) + 1))[group]


def _relative_sizes(log_size: Floats) -> Floats:
    """The weights of amounts of these fitted sizes, around 1.

    Sizes are drawn together where their logs have a deviation above 1, so that the weighted amounts still say about a
    third as much as equal ones would. Otherwise a few huge claims would be all the evidence.
    """
    size = np.exp(log_size / max(log_size.std(), 1.0))
    return size * size.sum() / (size @ size)


def level_evidence(amounts: Amounts, prior: ChangePrior) -> Evidence:
    """Sum up what amounts say of their level in each period, by Gauss and Newton's method."""
    periods = len(prior.times)
    group, lags = _groups(amounts)
    for number in range(1, group.max() + 1):
        amounts.stage.add(f"group {number}", group == number, 4 * SLOPE_SD)
    matrix = np.pad(amounts.stage.matrix, ((len(lags), 0), (0, 0)))
    precision = np.append(np.full(len(lags), SLOPE_SD**-2), amounts.stage.precision)

    log_level = np.zeros(periods)
    carried = np.zeros(len(lags))  # the coefficients of the earlier amounts
    variance = np.full(len(group), amounts.log_amount.var() + 1)
    size = np.ones(len(group))
    for _ in range(ROUNDS):
        restated = amounts.log_amount - log_level[amounts.period]
        direct = in_period(amounts.period, periods)
        by_level = direct
        for column, (members, earlier) in enumerate(lags):
            matrix[column, members] = restated[earlier] - restated[earlier].mean()
            earlier_period = np.zeros_like(group)
            earlier_period[members] = amounts.period[earlier]
            is_member = np.bincount(members, minlength=len(group))
            by_level = by_level - in_period(earlier_period, periods, carried[column] * is_member)

        working = amounts.log_amount + (by_level - direct) @ log_level
        scoring = Scoring(matrix, precision, by_level, size / variance, working)
        evidence = scoring.evidence_given(variance)
        new_level = prior.smoothed(evidence)
        coefficients = scoring.coefficients(new_level)
        fitted = coefficients @ matrix + direct @ log_level + by_level @ (new_level - log_level)
        log_level = new_level
        carried = coefficients[: len(lags)]

        variance = _variances(amounts.log_amount - fitted, group)
        size = _relative_sizes(fitted - log_level[amounts.period])
    return evidence
