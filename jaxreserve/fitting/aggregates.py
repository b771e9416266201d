"""From draws of aggregate amounts to a ``Reserve``, for models that know no single claims."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxreserve.arrays import Floats, Ints
from jaxreserve.fitting.collector import period_ends
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.context import context
from jaxreserve.reserve.provenance import Provenance
from jaxreserve.results.reserve import Reserve

_LONGEST_MONTH = 31  # days
_SAME_DAY = 1e-6  # days; a smaller difference is rounding


class Outcomes(NamedTuple):
    """Draws of some amounts, and how each amount divides among the cells of origin year and future period.

    The last four fields have an entry for each pair of an amount and a cell that takes a part of it.

    Attributes:
        draws: The amounts, as (draws, amounts).
        amount: The entry's column of ``draws``.
        year: Its cell's place among the book's origins.
        period: Its cell's period, from 0.
        share: What the amount is multiplied by in that cell.
    """

    draws: Floats
    amount: Ints
    year: Ints
    period: Ints
    share: Floats


class Forecast(NamedTuple):
    """All of a model's draws, on its own periods.

    Attributes:
        outcomes: One for each coverage, or one for the whole book.
        coverages: Their names. Empty where the reserve is not split by coverage.
        edges: Where the periods begin and end, in the book's days.
        months: The length of a period.
        process_variance: Of the total, where the model knows it.
    """

    outcomes: list[Outcomes]
    coverages: tuple[str, ...]
    edges: Floats
    months: int
    process_variance: float | None = None


def _elapsed(book: Portfolio, forecast: Forecast, days: Floats) -> Floats:
    """Time as payments see it: in days or, where the book dates them only by month or year, in such dates."""
    tick = book.clock.days_per_tick
    if book.evaluations is None and 1 < tick < _LONGEST_MONTH * forecast.months + 1:
        return np.searchsorted(book.clock.ends, days + _SAME_DAY).astype(float)
    return days


def _cube(book: Portfolio, forecast: Forecast, ends: Floats, last_day: float) -> Floats:
    """The payments up to a day, by the reserve's periods. They are taken to be even within each of the model's."""
    bounds = np.concatenate([[-np.inf], ends[:-1], [np.inf]])
    cuts = _elapsed(book, forecast, np.minimum(bounds, last_day))
    edges = _elapsed(book, forecast, forecast.edges)
    lengths = np.maximum(np.diff(edges), 1e-9)
    gone_by = (cuts - edges[:-1, None]) / lengths[:, None]
    overlap = np.diff(np.clip(gone_by, 0, 1), axis=1)  # (the model's periods, the reserve's)

    origins = len(book.origins)
    to_periods = sparse.kron(sparse.eye_array(origins), sparse.csr_array(overlap), "csr")
    by_coverage = []
    for outcomes in forecast.outcomes:
        draws, amounts = outcomes.draws.shape
        cell = outcomes.year * len(lengths) + outcomes.period
        to_cells = sparse.csr_array((outcomes.share, (outcomes.amount, cell)), (amounts, to_periods.shape[0]))
        payments = outcomes.draws @ (to_cells @ to_periods)
        by_coverage.append(payments.reshape(draws, 1, origins, 1, len(ends)))
    # In the order in which it is stored, so that its sums round alike after loading.
    return np.ascontiguousarray(np.concatenate(by_coverage, axis=3))


def reserve_of(book: Portfolio, forecast: Forecast, until: float | None, provenance: Provenance) -> Reserve:
    """Lay a forecast out on the reserve's own periods, with any future inflation.

    Args:
        book: The book that was fitted.
        forecast: The model's draws, in the money of the valuation date.
        until: The last day of a window to keep apart, or None.
        provenance: What the reserve is to say of itself.

    Returns:
        A reserve with one status, and no figures by claim.
    """
    draws = len(forecast.outcomes[0].draws)
    cells_per_period = draws * len(book.origins) * len(forecast.outcomes)
    ends = period_ends(book, cells_per_period, forecast.months)
    ends = ends[: np.searchsorted(ends, forecast.edges[-1]) + 1]
    whole = context(book, forecast.coverages, ends)
    growth = None if book.inflation is None else book.inflation.future.growth(whole.middles)

    cube = _cube(book, forecast, ends, np.inf)
    process_variance = forecast.process_variance
    if growth is not None:
        uninflated = cube.sum()
        cube *= growth
        if process_variance is not None and uninflated:
            process_variance *= float(cube.sum() / uninflated) ** 2

    window = None
    if until is not None:
        in_window = _cube(book, forecast, ends, until)
        window = Reserve(provenance, whole.for_part(), in_window if growth is None else in_window * growth)
    return Reserve(provenance, whole, cube, process_variance=process_variance, window=window)
