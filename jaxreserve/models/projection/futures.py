"""How far each draw's own past differs from the estimated one, and what that does to the values."""

from jaxreserve.model_parts.calendar.effects import CalendarEffects, years_before_end
from jaxreserve.model_parts.calendar.paths import Futures, past_errors
from jaxreserve.model_parts.states import States
from jaxreserve.models.projection.features import LOG_CASE, PAID_ELASTICITY
from jaxreserve.models.projection.histories import Histories
from jaxreserve.models.projection.values import Values


def futures_of(states: States, histories: Histories, values: Values, effects: CalendarEffects) -> Futures:
    """Work out, to first order, how a fit would differ if each draw's past had been taken for the estimate."""
    ends = years_before_end(states.book, states.ends)
    middles = ends - states.years_per_step / 2

    # A value is learned from all past payments, and goes partly by what its own claim has paid.
    of_all = past_errors(effects.prices, states, middles, histories.outgo)
    of_open = past_errors(effects.prices, states, middles, histories.outgo * states.book.is_open[states.claim])
    open_steps = states.was_open.astype(float)
    slopes = dict(zip(values.open.names, values.open.coefficients, strict=True))
    return Futures(
        effects=effects,
        price_errors=(1 - PAID_ELASTICITY) * of_all + PAID_ELASTICITY * of_open,
        pace_errors=past_errors(effects.pace, states, middles, open_steps),
        strength_errors=-slopes.get(LOG_CASE, 0.0) * past_errors(effects.strength, states, ends, open_steps),
    )
