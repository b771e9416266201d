"""Plain chain ladder on the book's paid triangle, to stand beside any model's reserve."""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats, Ints
from jaxreserve.chain_ladder.factors import ChainLadderSettings, fit_ladder
from jaxreserve.chain_ladder.variance import covariance, fitted_increments
from jaxreserve.errors import counted
from jaxreserve.reserve.record import ReserveRecord

FAR_APART = 1.5  # a ratio between the reserve and chain ladder's, either way, that may earn a warning
MUCH_LATER = 0.2  # the share of the reserve, paid further ahead than the book reaches back, that earns one


class ChainLadder(NamedTuple):
    """Chain ladder's reserve, and how it fits the past. Amounts are nominal.

    Attributes:
        mean: The total reserve.
        standard_error: Mack's standard error of that total.
        months: The length of the triangle's periods.
        by_origin: The reserve of each origin year.
        times: When each diagonal falls, in years from the last. None is positive.
        observed: Cumulative payments by (origin year, diagonal). NaN where unknown.
        actual: The payments of each observed cell of the triangle.
        fitted: The payments that the factors imply for the same cells.
    """

    mean: float
    standard_error: float
    months: int
    by_origin: Floats
    times: Floats
    observed: Floats
    actual: Floats
    fitted: Floats


def _by_year_and_diagonal(cumulative: Floats, year_of_row: Ints, n_years: int) -> Floats:
    """Add up a triangle's rows within each origin year, diagonal by diagonal. What was not observed is NaN."""
    row, age = np.nonzero(np.isfinite(cumulative))
    cell = (year_of_row[row], row + age)
    sums = np.zeros((n_years, len(cumulative)))
    np.add.at(sums, cell, cumulative[row, age])
    observed = np.full_like(sums, np.nan)
    observed[cell] = sums[cell]
    return observed


def chain_ladder(reserve: ReserveRecord) -> ChainLadder | None:
    """Fit volume-weighted chain ladder, without a tail, to the triangle that a reserve keeps of its book.

    Returns:
        The fit. None if the book shows no development, or the reserve is only a part or is discounted.
    """
    triangle = reserve.context.triangle
    if triangle is None:
        return None
    n_years = len(reserve.context.labels["origin"])
    paid = triangle.cumulative[0]  # all coverages together
    ladder = fit_ladder(paid, triangle.last_share, triangle.months, ChainLadderSettings(), "", [])

    by_origin = np.bincount(triangle.year, ladder.future.sum(axis=1), n_years).astype(float)
    variance = max(covariance(ladder).sum(), 0)
    times = np.arange(1 - len(ladder.cumulative), 1) * triangle.months / 12
    is_observed = np.isfinite(ladder.cumulative)
    actual, fitted = fitted_increments(ladder)
    return ChainLadder(
        mean=float(by_origin.sum()),
        standard_error=float(np.sqrt(variance)),
        months=triangle.months,
        by_origin=by_origin,
        times=times,
        observed=_by_year_and_diagonal(ladder.cumulative, triangle.year, n_years),
        actual=actual[is_observed],
        fitted=fitted[is_observed],
    )


def doubts(reserve: ReserveRecord, ladder: ChainLadder | None) -> list[str]:
    """List the reserve's warnings, and add any of a run-off longer than the data show or a wide gap to chain ladder."""
    warnings = list(reserve.warnings)
    total = reserve.summary().loc["total"]
    if total["mean"] <= 0:
        return warnings

    n_years = len(reserve.context.labels["origin"])
    is_late = reserve.context.middles > n_years
    late_share = reserve.cube[..., is_late].sum() / reserve.cube.sum()
    if late_share > MUCH_LATER:
        warnings.append(
            f"{late_share:.0%} of the reserve is paid over {counted(n_years, 'year')} from now, later than any claim "
            "in the book has been followed. That part, and its timing, rest on the shape of the model's tail."
        )

    if ladder is not None and ladder.mean > 0:
        ratio = total["mean"] / ladder.mean
        is_near = 1 / FAR_APART < ratio < FAR_APART
        gap = abs(total["mean"] - ladder.mean)
        combined_error = np.hypot(total["sd"], ladder.standard_error)
        if not is_near and gap > combined_error:
            warnings.append(
                f"The reserve is {ratio:.2f} times chain ladder's. Back-test both before relying on either."
            )
    return warnings
