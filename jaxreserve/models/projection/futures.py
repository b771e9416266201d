"""How the fit would differ if a draw's own past prices, pace and strength had been taken for the estimated ones."""

from collections.abc import Callable

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.calendar.effects import CalendarEffects, years_before_end
from jaxreserve.model_parts.calendar.function import CalendarFunction
from jaxreserve.model_parts.calendar.paths import Futures, past_errors
from jaxreserve.model_parts.calendar.prior import DRIFT_SD
from jaxreserve.model_parts.states import TINY, States
from jaxreserve.models.projection.features import LOG_CASE
from jaxreserve.models.projection.histories import Histories
from jaxreserve.models.projection.values import Values


def _log_open_value(states: States, values: Values) -> float:
    """The log of what the open claims are worth today."""
    return float(np.log(values.open.values[states.step[values.rows] == states.now].sum() + TINY))


def _trend_errors(prices: CalendarFunction, times: Floats, weights: Floats) -> Floats:
    """By draw, how much steeper than the estimate's the weighted straight line through its past is."""
    centred = times - np.average(times, weights=weights)
    slopes = prices.log_levels(times) @ (weights * centred) / (weights @ centred**2 + TINY)
    return slopes - slopes.mean()


def _open_price_errors(
    states: States, histories: Histories, values: Values, effects: CalendarEffects, refit: Callable[[Histories], Values]
) -> Floats | float:
    """By draw, what its past prices add to the log of an open claim's value, beyond what they add to a new one's.

    More inflation in the past raises past payments at today's prices, but also lowers how far claims have gone on to
    grow in real terms. As in chain ladder, the two can cancel, or more. So the values are fitted again under a steeper
    trend. Case reserves stay as they were, since their own level is measured whatever prices did.
    """
    prices = effects.prices
    if prices is None:
        return 0.0
    steeper = effects._replace(prices=prices._replace(drift=prices.drift + DRIFT_SD))
    other_values = refit(Histories.of(states, steeper, None)._replace(case=histories.case))
    if not (values.open.converged and other_values.open.converged):
        return 0.0
    of_open = (_log_open_value(states, other_values) - _log_open_value(states, values)) / DRIFT_SD

    times = years_before_end(states.book, states.ends) - states.years_per_step / 2
    weights = np.bincount(states.step, histories.outgo, len(times)).astype(float) + TINY
    of_new = -np.average(times, weights=weights)
    return (of_open - of_new) * _trend_errors(prices, times, weights)


def futures_of(
    states: States, histories: Histories, values: Values, effects: CalendarEffects, refit: Callable[[Histories], Values]
) -> Futures:
    """Work out, to first order, what each stored draw of the calendar implies for today.

    Args:
        states: The book in steps.
        histories: What was known of each claim, restated by the estimates of ``effects``.
        values: What each state is worth.
        effects: The functions of the calendar.
        refit: Fits the values again, to other histories.
    """
    ends = years_before_end(states.book, states.ends)
    middles = ends - states.years_per_step / 2
    open_steps = states.was_open.astype(float)
    slopes = dict(zip(values.open.names, values.open.coefficients, strict=True))
    return Futures(
        effects=effects,
        price_errors=past_errors(effects.prices, states, middles, histories.outgo),
        pace_errors=past_errors(effects.pace, states, middles, open_steps),
        strength_errors=-slopes.get(LOG_CASE, 0.0) * past_errors(effects.strength, states, ends, open_steps),
        open_price_errors=_open_price_errors(states, histories, values, effects, refit),
    )
