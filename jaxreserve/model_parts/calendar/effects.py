"""Estimates prices, pace and the strength of case reserves together, for any model of claims' histories."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.errors import Settings
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.calendar.amounts import level_evidence
from jaxreserve.model_parts.calendar.changes import DRAWS, ROUGH_DRAWS, sample_function
from jaxreserve.model_parts.calendar.evidence import Evidence
from jaxreserve.model_parts.calendar.function import CalendarFunction
from jaxreserve.model_parts.calendar.pace import by_step, pace_evidence
from jaxreserve.model_parts.calendar.prices import INFLATION, INFLATION_SD, payment_amounts
from jaxreserve.model_parts.calendar.prior import ChangePrior
from jaxreserve.model_parts.calendar.strength import case_amounts, usable_case_reserves
from jaxreserve.model_parts.regression.terms import Covariates
from jaxreserve.model_parts.states import States, in_steps
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.records import stored_as
from jaxreserve.seeds import Stream

MANY_DROPPED = 0.05  # of the claims: with more left out as vanished, periods cannot be compared
_LONGEST_PERIOD = 3  # months, where the book's dates and length allow it
_POINTS_IN_A_STEP = 8  # at which a function is read, for its mean within a step


class CalendarChoices(Protocol):
    """The settings that say which functions to estimate, and for how long their chains may run."""

    @property
    def estimate_inflation(self) -> bool:
        """Whether to estimate prices."""

    @property
    def estimate_pace(self) -> bool:
        """Whether to estimate the pace."""

    @property
    def case_reserves(self) -> bool:
        """Whether case reserves are used, and so need their strength."""

    @property
    def max_steps(self) -> int:
        """The most steps of each chain."""


@stored_as("calendar effects")
class CalendarEffects(NamedTuple):
    """The posterior of each function. One that is not estimated is None, and stands for a constant.

    Attributes:
        prices: The level of prices.
        pace: The speed at which claims are settled.
        strength: What handlers hold for like claims, at the prices of the day.
    """

    prices: CalendarFunction | None = None
    pace: CalendarFunction | None = None
    strength: CalendarFunction | None = None


def years_before_end(book: Portfolio, days: Floats) -> Floats:
    """Turn the book's days into the functions' time, which is zero at the end of its data."""
    return (days - book.observed_until) / book.calendar.days_per_year


def at_step_ends(function: CalendarFunction | None, states: States) -> Floats:
    """Return, by step, a function's estimate at the step's end."""
    if function is None:
        return np.ones(len(states.ends))
    return function.levels(years_before_end(states.book, states.ends))


def within_steps(function: CalendarFunction | None, states: States) -> Floats:
    """Return, by step, the mean of a function's estimate within the step."""
    if function is None:
        return np.ones(len(states.ends))
    edges = years_before_end(states.book, states.ends)
    parts = (np.arange(_POINTS_IN_A_STEP) + 0.5) / _POINTS_IN_A_STEP
    times = edges[:-1, None] + np.outer(np.diff(edges), parts)
    return by_step(function.levels(times.ravel()).reshape(times.shape).mean(axis=1))


def _shows_calendar(book: Portfolio, warnings: list[str]) -> bool:
    """Say whether one period can be compared with another. If not, add a warning that says why."""
    if not book.clock.regular:
        cause = f"Evaluations are unevenly spaced, and are fitted as if {book.clock.days_per_tick:.0f} days apart."
    elif len(book) < (1 - MANY_DROPPED) * len(book.ledger.claims):
        cause = "Many claims are left out as vanished, and those that stay may not be like them."
    else:
        return True
    warnings.append(f"{cause} That can bias the reserve, and neither inflation nor pace is estimated.")
    return False


@dataclass(frozen=True)
class _Sampler:
    """Samples functions for one fit, and records how their chains went."""

    fitting: Fitting[Settings]
    max_steps: int

    def __call__(self, name: str, stream: Stream, prior: ChangePrior, evidence: Evidence) -> CalendarFunction:
        lengths = (0, ROUGH_DRAWS) if self.fitting.rough else (self.max_steps, DRAWS)
        sampled = sample_function(prior, evidence, self.fitting.seeds.words(stream), *lengths)
        self.fitting.sampled(name, sampled.run, sampled.log_likelihood)
        return sampled.function


def estimate_effects(fitting: Fitting[Settings], covariates: Covariates, choices: CalendarChoices) -> CalendarEffects:
    """Sample the pace; then prices, given the pace's estimate; and then the strength of case reserves, given both.

    Args:
        fitting: The fit in progress, which takes the chains' diagnostics and any warnings. Its book must have
            histories, with some payments and closings.
        covariates: The claims' fixed characteristics.
        choices: Which functions are wanted.

    Returns:
        The functions. Prices are not estimated for a book that is given its inflation.
    """
    book = fitting.book
    if not _shows_calendar(book, fitting.warnings):
        return CalendarEffects()
    states = in_steps(book, longest_months=_LONGEST_PERIOD)
    prior = ChangePrior(years_before_end(book, states.ends))
    sample = _Sampler(fitting, choices.max_steps)

    pace = None
    if choices.estimate_pace:
        pace = sample("the pace of settlement", Stream.PACE, prior, pace_evidence(states, covariates, prior))
    pace_by_step = within_steps(pace, states)

    prices = None
    if choices.estimate_inflation and book.inflation is None:
        price_prior = replace(prior, drift=INFLATION, drift_sd=INFLATION_SD)
        evidence = level_evidence(payment_amounts(states, covariates, pace_by_step), price_prior)
        prices = sample("prices", Stream.PRICES, price_prior, evidence)

    strength = None
    case = usable_case_reserves(states, fitting.warnings) if choices.case_reserves else None
    if case is not None:
        case_prior = replace(prior, at_ends=True)
        amounts = case_amounts(states, covariates, case, pace_by_step, at_step_ends(prices, states))
        strength = sample("case reserves", Stream.STRENGTH, case_prior, level_evidence(amounts, case_prior))
    return CalendarEffects(prices, pace, strength)
