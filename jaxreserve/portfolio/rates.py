"""Rates of interest and of inflation, and the price index that restates a book's past payments."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Calendar, Times
from jaxreserve.records import stored_as

Rates: TypeAlias = float | Mapping[Any, float] | pd.Series
"""One yearly rate, rates by term in years, or the levels of an index by date."""

_SLACK_YEARS = 1.01  # that an index is carried beyond its ends: a year, and a little for leap days
_EXAMPLE_RATES = "0.03, or { 1 = 0.025, 10 = 0.035 }"


def _numbers(values: Iterable[object], key: str, example: str) -> Floats:
    """Read one or more finite numbers, or refuse the setting ``key``."""
    try:
        numbers = np.array(list(values), float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if not len(numbers) or not np.isfinite(numbers).all():
        raise InputError(f"{key} must be numbers, such as {example}.")
    return numbers


def _has_repeats(values: Floats) -> bool:
    """Tell whether any value occurs twice."""
    return len(np.unique(values)) < len(values)


@stored_as("curve")
class Curve(NamedTuple):
    """Spot rates, compounded yearly. They are linear between the terms, and flat beyond them.

    Attributes:
        terms: Years from the valuation date, ascending.
        rates: The average yearly rate up to each term, such as 0.03.
    """

    terms: Floats
    rates: Floats

    @classmethod
    def of(cls, rates: Rates, key: str) -> "Curve":
        """Make a curve from a setting.

        Args:
            rates: One yearly rate, or rates by term in years.
            key: What messages call the setting.

        Returns:
            The curve.

        Raises:
            InputError: A term is negative or repeated, or a rate is not between -1 and 1.
        """
        by_term = dict(rates) if isinstance(rates, Mapping | pd.Series) else {0: rates}
        terms = _numbers(by_term, key, _EXAMPLE_RATES)
        values = _numbers(by_term.values(), key, _EXAMPLE_RATES)
        if (terms < 0).any() or _has_repeats(terms):
            raise InputError(f"{key}: terms are years from the valuation date, each given once.")
        too_large = values[np.abs(values) >= 1]
        if len(too_large):
            raise InputError(f"{key}: {too_large[0]:g} is not a rate. Write 3% as 0.03.")
        order = np.argsort(terms)
        return cls(terms[order], values[order])

    def growth(self, years: Floats) -> Floats:
        """Give what one grows to, from the valuation date until so many years after it."""
        spot_rate = np.interp(years, self.terms, self.rates)
        return (1 + spot_rate) ** years

    def __str__(self) -> str:
        if len(self.terms) == 1:
            return f"{self.rates[0]:.2%} a year"
        return ", ".join(f"{rate:.2%} at {term:g} years" for term, rate in zip(self.terms, self.rates, strict=True))


def _extended_index(times: Times, log_levels: Floats, days_per_year: float) -> tuple[Times, Floats]:
    """Carry each end of an index on for ``_SLACK_YEARS``, at the trend of its nearest year."""
    slack = _SLACK_YEARS * days_per_year
    trend_days = min(days_per_year, times[-1] - times[0])
    year_after_start = np.interp(times[0] + days_per_year, times, log_levels)
    year_before_end = np.interp(times[-1] - days_per_year, times, log_levels)
    backward_trend = (log_levels[0] - year_after_start) / trend_days
    forward_trend = (log_levels[-1] - year_before_end) / trend_days
    extended_times = np.r_[times[0] - slack, times, times[-1] + slack]
    extended_levels = np.r_[log_levels[0] + backward_trend * slack, log_levels, log_levels[-1] + forward_trend * slack]
    return extended_times, extended_levels


@stored_as("inflation")
class Inflation(NamedTuple):
    """Past prices, by which payments are restated, and future rates, by which predictions are inflated.

    Attributes:
        times: The dates of the index in days, ascending. There are none where the past has one rate.
        log_levels: The log of the index at those dates, or else just the log of 1 plus that rate.
        future: Average yearly rates from the valuation date.
    """

    times: Times
    log_levels: Floats
    future: Curve

    @classmethod
    def of(cls, past: Rates, future: Rates | None, calendar: Calendar) -> "Inflation":
        """Make the record from the settings ``inflation.past`` and ``inflation.future``.

        Args:
            past: A yearly rate, or the levels of an index by date.
            future: A yearly rate, or average rates by term in years. If None, a past rate goes on.
            calendar: The calendar that reads the index's dates.

        Returns:
            The record.

        Raises:
            InputError: A rate or a level is not one, or an index comes without a future rate.
        """
        if not isinstance(past, Mapping | pd.Series):
            past_curve = Curve.of(past, "inflation.past")
            future_curve = past_curve if future is None else Curve.of(future, "inflation.future")
            return cls(times=np.zeros(0), log_levels=np.log1p(past_curve.rates), future=future_curve)
        if future is None:
            raise InputError("An index says nothing of what is to come. Give inflation.future too, such as 0.03.")
        index = dict(past)
        times = np.array([calendar.days(date) for date in index])
        levels = _numbers(index.values(), "inflation.past", "104.2")
        if (levels <= 0).any() or _has_repeats(times):
            raise InputError("inflation.past: an index has one positive level for each date.")
        order = np.argsort(times)
        return cls(times=times[order], log_levels=np.log(levels[order]), future=Curve.of(future, "inflation.future"))

    def to_valuation(self, times: Times, valuation: float, calendar: Calendar) -> Floats:
        """Give what money paid at these times is worth at the valuation. Later levels of the index are not used.

        Args:
            times: When payments were made, in days.
            valuation: The valuation date, in days.
            calendar: The book's calendar.

        Returns:
            The factor by which to multiply each payment.

        Raises:
            InputError: The index does not reach to within a year of the first payment and of the valuation.
        """
        year = calendar.days_per_year
        if not len(self.times):
            return np.exp(self.log_levels[0] * (valuation - times) / year)
        is_known = self.times <= valuation
        index_times = self.times[is_known]
        slack = _SLACK_YEARS * year
        first = times.min(initial=valuation)
        if len(index_times) < 2 or first < index_times[0] - slack or valuation > index_times[-1] + slack:
            raise InputError(
                f"inflation.past needs two or more levels by the valuation date, and must reach to within a year of "
                f"{calendar.show(first)} and of {calendar.show(valuation)}. Add the missing dates."
            )
        index_times, log_levels = _extended_index(index_times, self.log_levels[is_known], year)
        at_valuation = np.interp(valuation, index_times, log_levels)
        at_payment = np.interp(times, index_times, log_levels)
        return np.exp(at_valuation - at_payment)

    def __str__(self) -> str:
        past = "by an index" if len(self.times) else f"at {np.expm1(self.log_levels[0]):.2%} a year"
        return f"Past payments are restated {past}, and future ones inflated at {self.future}."
