"""R-hat and effective sample size, and what ``converged`` means."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MAX_RHAT = 1.01
MIN_ESS = 400.0


class Diagnostics(NamedTuple):
    """Rank-normalised split R-hat and bulk ESS, one of each per quantity; NaN for a constant."""

    rhat: NDArray[np.float64]
    ess: NDArray[np.float64]

    @property
    def max_rhat(self) -> float:
        return float(np.nanmax(self.rhat, initial=1.0))

    @property
    def min_ess(self) -> float:
        """Zero when nothing moved at all."""
        return 0.0 if np.isnan(self.ess).all() else float(np.nanmin(self.ess))

    @property
    def converged(self) -> bool:
        return self.max_rhat < MAX_RHAT and self.min_ess > MIN_ESS


def _spread_of_means(series: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of the chains' halves, relative to that of the draws: a quick guide to the worst R-hat."""
    halves = [own.mean(axis=2) for own in np.array_split(series, min(2, series.shape[2]), axis=2)]
    return np.hstack(halves).var(axis=1) / (series.var(axis=(1, 2)) + 1e-300)


def diagnose(draws: NDArray[np.floating], give_up: bool = False) -> Diagnostics:
    """Diagnostics of draws shaped (chains, draws, ...). A quantity that is ever not finite fails.

    With ``give_up``, the work stops at the first quantities that fail, and the others are left as NaN.
    """
    from arviz_stats.base import array_stats  # slow to import, and needed only here

    series = np.moveaxis(np.asarray(draws, float).reshape(*draws.shape[:2], -1), 2, 0)
    finite = np.isfinite(series).all(axis=(1, 2))
    varies = finite & (series != series[:, :1, :1]).any(axis=(1, 2))
    rhat, ess = np.where(finite, np.nan, np.inf), np.where(finite, np.nan, 0.0)
    order = np.flatnonzero(varies)
    order = order[np.argsort(-_spread_of_means(series[order]))] if give_up else order
    for some in filter(len, np.split(order, [2] * give_up)):
        moving = series[some]
        # One chain can still be compared with itself, in parts.
        parts = moving if draws.shape[0] > 1 else moving[..., : draws.shape[1] // 2 * 2]
        parts = parts.reshape(len(moving), max(draws.shape[0], 2), -1)
        with np.errstate(divide="ignore", invalid="ignore"):
            rhat[some] = np.nan_to_num(array_stats.rhat(parts, chain_axis=1, draw_axis=2), nan=np.inf)
            ess[some] = np.nan_to_num(array_stats.ess(moving, chain_axis=1, draw_axis=2), nan=0.0)
        if give_up and not Diagnostics(rhat, ess).converged:
            break
    return Diagnostics(rhat.reshape(draws.shape[2:]), ess.reshape(draws.shape[2:]))
