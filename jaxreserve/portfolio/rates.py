"""Rates of interest and of inflation, and the price index that restates a book's past payments."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Calendar, Times
from jaxreserve.records import stored_as

Rates: TypeAlias = float | Mapping[Any, float] | pd.Series
"""One yearly rate, or rates by term in years."""

_SLACK_YEARS = 1.01  # that an index is carried beyond its ends


def _numbers(values: Any, key: str, example: str) -> Times:
    try:
        numbers = np.array(list(values), float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if not len(numbers) or not np.isfinite(numbers).all():
        raise InputError(f"{key} must be numbers, such as {example}.")
    return numbers


@stored_as("curve")
class Curve(NamedTuple):
    """Spot rates, compounded yearly. They are linear between the terms, and flat beyond them."""

    terms: Times
    rates: Times

    @classmethod
    def of(cls, rates: Rates, key: str) -> "Curve":
        table = dict(rates) if isinstance(rates, Mapping | pd.Series) else {0: rates}
        terms, values = (_numbers(own, key, "0.03, or { 1 = 0.025, 10 = 0.035 }") for own in (table, table.values()))
        if (terms < 0).any() or len(np.unique(terms)) < len(terms):
            raise InputError(f"{key}: terms are years from the valuation date, each given once.")
        if (np.abs(values) >= 1).any():
            raise InputError(f"{key}: {values[np.abs(values) >= 1][0]:g} is not a rate. Write 3% as 0.03.")
        return cls(np.sort(terms), values[np.argsort(terms)])

    def growth(self, years: Times) -> Times:
        return (1 + np.interp(years, self.terms, self.rates)) ** years

    def __str__(self) -> str:
        if len(self.terms) == 1:
            return f"{self.rates[0]:.2%} a year"
        return ", ".join(f"{rate:.2%} at {term:g} years" for term, rate in zip(self.terms, self.rates, strict=True))


@stored_as("inflation")
class Inflation(NamedTuple):
    times: Times  # of the index; none where the past has one rate
    log_levels: Times  # or the log of 1 plus that rate
    future: Curve

    @classmethod
    def of(cls, past: Rates, future: Rates | None, calendar: Calendar) -> "Inflation":
        if not isinstance(past, Mapping | pd.Series):
            rate = Curve.of(past, "inflation.past")
            return cls(
                np.zeros(0), np.log1p(rate.rates), rate if future is None else Curve.of(future, "inflation.future")
            )
        if future is None:
            raise InputError("An index says nothing of what is to come. Give inflation.future too, such as 0.03.")
        times, levels = (
            np.array([calendar.days(own) for own in dict(past)]),
            _numbers(dict(past).values(), "inflation.past", "104.2"),
        )
        if (levels <= 0).any() or len(np.unique(times)) < len(times):
            raise InputError("inflation.past: an index has one positive level for each date.")
        return cls(np.sort(times), np.log(levels[np.argsort(times)]), Curve.of(future, "inflation.future"))

    def to_valuation(self, times: Times, valuation: float, calendar: Calendar) -> Times:
        """What money paid at these times is worth at the valuation. Later levels of the index are not used."""
        year = calendar.days_per_year
        if not len(self.times):
            return np.exp(self.log_levels[0] * (valuation - times) / year)
        known, logs, slack = (
            self.times[self.times <= valuation],
            self.log_levels[self.times <= valuation],
            _SLACK_YEARS * year,
        )
        first = times.min(initial=valuation)
        if len(known) < 2 or first < known[0] - slack or valuation > known[-1] + slack:
            raise InputError(
                f"inflation.past needs two or more levels by the valuation date, and must reach to within a year of "
                f"{calendar.show(first)} and of {calendar.show(valuation)}. Add the missing dates."
            )
        # Each end goes on at the trend of the index's nearest year.
        early, late = np.interp([known[0] + year, known[-1] - year], known, logs)
        trends = np.array([logs[0] - early, logs[-1] - late]) / min(year, known[-1] - known[0])
        known, logs = (
            np.r_[known[0] - slack, known, known[-1] + slack],
            np.r_[logs[0] + trends[0] * slack, logs, logs[-1] + trends[1] * slack],
        )
        return np.exp(np.interp(valuation, known, logs) - np.interp(times, known, logs))

    def __str__(self) -> str:
        past = "by an index" if len(self.times) else f"at {np.expm1(self.log_levels[0]):.2%} a year"
        return f"Past payments are restated {past}, and future ones inflated at {self.future}."
