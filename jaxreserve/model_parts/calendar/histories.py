"""The functions of the calendar, for a model that can do without them where a book has too little history."""

import numpy as np

from jaxreserve.errors import Settings
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.calendar.effects import CalendarChoices, estimate_effects, years_before_end
from jaxreserve.model_parts.calendar.paths import Futures, past_errors
from jaxreserve.model_parts.regression.terms import Covariates
from jaxreserve.model_parts.states import States, in_steps
from jaxreserve.portfolio.portfolio import Portfolio


def steps_with_history(book: Portfolio) -> States | None:
    """Cut a book into steps, or return None if it shows too little of how open claims go on."""
    if book.source.layout == "claim-list":
        return None
    states = in_steps(book)
    return states if states.shows_development else None


def estimate_futures(
    fitting: Fitting[Settings], states: States, covariates: Covariates, choices: CalendarChoices
) -> Futures | None:
    """Sample the functions that are asked for, and find what each draw's own past implies for today.

    Args:
        fitting: The fit in progress, which takes the chains' diagnostics and any warnings.
        states: Its book in steps.
        covariates: The claims' fixed characteristics.
        choices: Which functions are wanted.

    Returns:
        The functions, or None if the book allows none of them.
    """
    effects = estimate_effects(fitting, covariates, choices)
    if all(function is None for function in effects):
        return None
    ends = years_before_end(states.book, states.ends)
    middles = ends - states.years_per_step / 2
    open_steps = states.was_open.astype(float)
    return Futures(
        effects=effects,
        price_errors=past_errors(effects.prices, states, middles, np.maximum(states.amount, 0)),
        pace_errors=past_errors(effects.pace, states, middles, open_steps),
        strength_errors=-past_errors(effects.strength, states, ends, open_steps),
    )
