"""R-hat and effective sample size, and what ``converged`` means."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from samplers.arrays import Floats

# Both limits are those that Vehtari et al. (2021) recommend.
MAX_RHAT = 1.01
MIN_ESS = 400.0  # draws, over all chains

_SUSPECTS = 2  # the quantities that are tried first, where one failure is enough
_TINY = 1e-300  # keeps a variance that underflows from dividing by zero


class Diagnostics(NamedTuple):
    """How well the chains have mixed, for each monitored quantity. Both measures are NaN for a constant.

    Attributes:
        rhat: Rank-normalised split R-hat, which is near 1 when the chains agree.
        ess: Bulk effective sample size, over all chains together.
    """

    rhat: Floats
    ess: Floats

    @property
    def max_rhat(self) -> float:
        """The worst R-hat among the quantities that vary, and at least 1."""
        return float(np.nanmax(self.rhat, initial=1.0))

    @property
    def min_ess(self) -> float:
        """The worst effective sample size among the quantities that vary, or zero when nothing moved at all."""
        if np.isnan(self.ess).all():
            return 0.0
        return float(np.nanmin(self.ess))

    @property
    def converged(self) -> bool:
        """Whether every R-hat is under 1.01 and every effective sample size over 400."""
        return self.max_rhat < MAX_RHAT and self.min_ess > MIN_ESS


def _spread_of_means(series: Float[np.ndarray, "quantities chains draws"]) -> Float[np.ndarray, "quantities"]:
    """The variance of the means of the chains' halves over that of the draws: a quick guide to the worst R-hat."""
    halves = np.array_split(series, min(2, series.shape[2]), axis=2)
    means = np.hstack([half.mean(axis=2) for half in halves])
    return means.var(axis=1) / (series.var(axis=(1, 2)) + _TINY)


def _rhat_and_ess(series: Float[np.ndarray, "quantities chains draws"]) -> Diagnostics:
    """Diagnose quantities that are finite and vary. One that cannot be measured fails."""
    # Imported here because it is slow to import, and many commands never need it.
    from arviz_stats.base import array_stats

    quantities, chains, draws = series.shape
    compared = series
    if chains == 1:  # one chain can still be compared with itself, in parts
        even_length = draws // 2 * 2
        compared = series[..., :even_length].reshape(quantities, 2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = array_stats.rhat(compared, chain_axis=1, draw_axis=2)
        ess = array_stats.ess(series, chain_axis=1, draw_axis=2)
    return Diagnostics(rhat=np.nan_to_num(rhat, nan=np.inf), ess=np.nan_to_num(ess, nan=0.0))


def diagnose(draws: NDArray[np.floating], give_up: bool = False) -> Diagnostics:
    """Compute R-hat and the effective sample size of each quantity.

    The measures are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding,
    and localization: an improved R-hat for assessing convergence of MCMC", as ArviZ computes them.

    Args:
        draws: An array shaped (chains, draws, ...). A single chain is compared with itself, in parts.
        give_up: Try the quantities that look worst first, and if they fail leave the others as NaN. This saves
            time where all that matters is whether the chains have converged.

    Returns:
        Arrays shaped as the trailing axes of ``draws``. A quantity that is ever not finite fails, with an infinite
        R-hat and an effective sample size of zero.
    """
    flat = np.asarray(draws, float).reshape(*draws.shape[:2], -1)
    series = np.moveaxis(flat, 2, 0)
    finite = np.isfinite(series).all(axis=(1, 2))
    varies = (series != series[:, :1, :1]).any(axis=(1, 2))
    rhat = np.where(finite, np.nan, np.inf)
    ess = np.where(finite, np.nan, 0.0)

    measurable = np.flatnonzero(finite & varies)
    batches = [measurable]
    if give_up:
        worst_first = measurable[np.argsort(-_spread_of_means(series[measurable]))]
        batches = np.split(worst_first, [_SUSPECTS])
    for batch in filter(len, batches):
        rhat[batch], ess[batch] = _rhat_and_ess(series[batch])
        if give_up and not Diagnostics(rhat, ess).converged:
            break
    shape = draws.shape[2:]
    return Diagnostics(rhat=rhat.reshape(shape), ess=ess.reshape(shape))
