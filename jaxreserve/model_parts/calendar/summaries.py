"""Tables of the functions of the calendar: their paths, the changes that are likely, and the rates of inflation."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.calendar.function import CalendarFunction
from jaxreserve.portfolio.portfolio import Portfolio

_LIKELY = 0.5  # the chance of a change within a year, from which it is listed
_CHANGE_COLUMNS = ["function", "from", "to", "likeliest", "chance", "factor", "q05", "q95", "kind"]


def _shown(book: Portfolio, times: Floats) -> list[str | float]:
    days = book.observed_until + times * book.calendar.days_per_year
    return [book.calendar.show(day) for day in days.round(6)]


def _dates(function: CalendarFunction) -> Floats:
    """The times at which some draw has a change, with the start and the end of the data."""
    return np.unique([-function.years, *function.start[function.size != 0], 0.0])


def _chance_within(function: CalendarFunction, first: float, last: float) -> float:
    """The chance that some change begins from one time to another."""
    within = (function.size != 0) & (function.start >= first) & (function.start <= last)
    return float(within.any(axis=1).mean())


def _movement(function: CalendarFunction, first: float, last: float) -> float:
    """The sum, over all draws, of the sizes of the changes that begin from one time to another."""
    return float(np.abs(function.size[(function.start >= first) & (function.start <= last)]).sum())


def _path(book: Portfolio, name: str, function: CalendarFunction) -> pd.DataFrame:
    times = _dates(function)
    log_levels = function.log_levels(times)
    low, high = np.exp(np.quantile(log_levels, [0.05, 0.95], axis=0))
    return pd.DataFrame(
        {
            "function": name,
            "date": _shown(book, times),
            "years": times,
            "level": np.exp(log_levels.mean(axis=0)),
            "q05": low,
            "q95": high,
            "change_chance": [_chance_within(function, time, time) for time in times],
        }
    )


def _likely_changes(book: Portfolio, name: str, function: CalendarFunction) -> Iterator[list[object]]:
    """Find a year that probably holds a change, then the next among the other dates, and so on."""
    times = _dates(function)[:-1]
    while len(times):
        year_ends = times[np.searchsorted(times, times + 1.01) - 1]
        chances = [_chance_within(function, first, last) for first, last in zip(times, year_ends, strict=True)]
        if max(chances) < _LIKELY:
            return
        # Of the likely years, take the one that holds the most movement, so that one change is not split in two.
        movement = [_movement(function, first, last) for first, last in zip(times, year_ends, strict=True)]
        best = int(np.argmax(np.where(np.array(chances) >= _LIKELY, movement, 0.0)))
        within = times[(times >= times[best]) & (times <= year_ends[best])]
        likeliest = within[np.argmax([_chance_within(function, time, time) for time in within])]
        in_year = (function.start >= within[0]) & (function.start <= within[-1])
        alone = function._replace(drift=np.zeros_like(function.drift), size=function.size * in_year)
        effect = -alone.log_levels(within[:1])[alone.size.any(axis=1), 0]
        factors = np.exp([effect.mean(), *np.quantile(effect, [0.05, 0.95])])
        kind = "bend" if alone.is_bend[alone.size != 0].mean() > 0.5 else "shift"
        yield [name, *_shown(book, np.array([within[0], within[-1], likeliest])), chances[best], *factors, kind]
        function = function._replace(size=function.size * ~in_year)


def _inflation(prices: CalendarFunction) -> pd.DataFrame:
    """The long-run rate and the latest one, compounded yearly."""
    rates = np.array([prices.drift, prices.latest_rate])
    low, high = np.expm1(np.quantile(rates, [0.05, 0.95], axis=1))
    figures = {"estimate": np.expm1(rates.mean(axis=1)), "sd": rates.std(axis=1), "q05": low, "q95": high}
    return pd.DataFrame({"yearly_rate": ["long run", "latest"]} | figures)


def calendar_tables(book: Portfolio, functions: Mapping[str, CalendarFunction | None]) -> dict[str, pd.DataFrame]:
    """Tabulate the functions that were estimated.

    Args:
        book: The book that was fitted.
        functions: By name: ``prices``, ``pace``, ``strength`` and ``reporting``. Any may be None.

    Returns:
        ``calendar`` has each function's level over today's by ``date``, with a 90% interval and the chance that a
        change begins just after that date. ``changes`` has a row for each year that more probably than not holds a
        change, with the ``factor`` by which it has moved today's level, and its likelier ``kind``. ``inflation``
        is there if prices are.
    """
    estimated = {name: function for name, function in functions.items() if function is not None}
    if not estimated:
        return {}
    tables = {"inflation": _inflation(estimated["prices"])} if "prices" in estimated else {}
    paths = [_path(book, name, function) for name, function in estimated.items()]
    tables["calendar"] = pd.concat(paths, ignore_index=True)
    changes = [row for name, function in estimated.items() for row in _likely_changes(book, name, function)]
    if changes:
        tables["changes"] = pd.DataFrame(changes, columns=_CHANGE_COLUMNS)
    return tables
