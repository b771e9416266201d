"""Plain chain ladder on the book's paid triangle, to stand beside any model's reserve."""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.chain_ladder.factors import ChainLadderSettings, fit_ladder
from jaxreserve.chain_ladder.variance import covariance, fitted_increments
from jaxreserve.errors import counted
from jaxreserve.reserve.record import ReserveRecord

FAR_APART = 1.5
MUCH_LATER = 0.2  # of the reserve


class ChainLadder(NamedTuple):
    mean: float
    standard_error: float
    months: int
    by_origin: Floats
    times: Floats  # of the diagonals, in years from the last
    observed: Floats  # (origin years, diagonals) cumulative; NaN where unknown
    actual: Floats  # these two are by cell: its payments, and those that the factors imply
    fitted: Floats


def chain_ladder(reserve: ReserveRecord) -> ChainLadder | None:
    """Volume-weighted, without a tail. None if the book shows no development."""
    triangle, years = reserve.context.triangle, reserve.cube.shape[2]
    if triangle is None:
        return None
    ladder = fit_ladder(triangle.cumulative[0], triangle.last_share, triangle.months, ChainLadderSettings(), "", [])
    count, (row, age) = len(ladder.cumulative), np.nonzero(np.isfinite(ladder.cumulative))
    observed, seen = np.zeros((2, years, count))
    np.add.at(observed, (triangle.year[row], row + age), ladder.cumulative[row, age])
    seen[triangle.year[row], row + age] = 1
    actual, fitted = (own[row, age] for own in fitted_increments(ladder))
    by_origin, times = (
        np.bincount(triangle.year, ladder.future.sum(axis=1), years).astype(float),
        np.arange(1 - count, 1) * triangle.months / 12,
    )
    error = float(np.sqrt(max(covariance(ladder).sum(), 0)))
    return ChainLadder(
        float(by_origin.sum()),
        error,
        triangle.months,
        by_origin,
        times,
        np.where(seen, observed, np.nan),
        actual,
        fitted,
    )


def doubts(reserve: ReserveRecord, ladder: ChainLadder | None) -> list[str]:
    """The reserve's own warnings, a run-off longer than the data can show, and a wide gap to chain ladder."""
    total, found, years = reserve.summary().loc["total"], list(reserve.warnings), reserve.cube.shape[2]
    if total["mean"] <= 0:
        return found
    late = reserve.cube[..., reserve.context.middles > years].sum() / reserve.cube.sum()
    if late > MUCH_LATER:
        found.append(
            f"{late:.0%} of the reserve is paid over {counted(years, 'year')} from now, later than any claim in the "
            "book has been followed. That part, and its timing, rest on the shape of the model's tail."
        )
    if ladder is not None and ladder.mean > 0:
        ratio, gap = total["mean"] / ladder.mean, abs(total["mean"] - ladder.mean)
        if not 1 / FAR_APART < ratio < FAR_APART and gap > np.hypot(total["sd"], ladder.standard_error):
            found.append(f"The reserve is {ratio:.2f} times chain ladder's. Back-test both before relying on either.")
    return found
