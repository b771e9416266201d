"""R-hat and effective sample size, and what ``converged`` means."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from samplers.arrays import Floats
from samplers.names import UNNAMED, scalars

# Both limits are those that Vehtari et al. (2021) recommend.
MAX_RHAT = 1.01
MIN_ESS = 400.0  # draws, over all chains

_TAILS = (0.05, 0.95)  # the quantiles of the tail effective sample size
_SUSPECTS = 2  # the quantities that are tried first, where one failure is enough
_TINY = 1e-300  # keeps a variance that underflows from dividing by zero


class _Pair(NamedTuple):
    """What ``Diagnostics`` unpack as."""

    rhat: Floats
    ess: Floats


def _least(sizes: Floats) -> float:
    """The worst effective sample size among the quantities that vary, or zero when nothing moved at all."""
    return 0.0 if np.isnan(sizes).all() else float(np.nanmin(sizes))


class Diagnostics(_Pair):
    """How well the chains have mixed, for each monitored quantity. Every measure is NaN for a constant.

    As a tuple it is the pair ``(rhat, ess)``.

    Attributes:
        rhat: Rank-normalised split R-hat, which is near 1 when the chains agree.
        ess: Bulk effective sample size, over all chains together.
        tail_ess: The smaller effective sample size of the 5% and 95% quantiles. If none is given, it is ``ess``.
        names: The name of each quantity, in the order of ``rhat.ravel()``.
        failures: Why the run has failed, in words, with what to try. That may be for a block that is not monitored.
    """

    tail_ess: Floats
    names: tuple[str, ...]
    failures: tuple[str, ...]

    def __new__(
        cls,
        rhat: Floats,
        ess: Floats,
        tail_ess: Floats | None = None,
        names: tuple[str, ...] = (),
        failures: tuple[str, ...] = (),
    ) -> "Diagnostics":
        diagnostics = super().__new__(cls, rhat, ess)
        diagnostics.tail_ess = ess if tail_ess is None else tail_ess
        diagnostics.names = names
        diagnostics.failures = failures
        return diagnostics

    def _replace(self, **changes: object) -> "Diagnostics":
        """Copy with some attributes changed, as a named tuple does."""
        return Diagnostics(**(self._asdict() | vars(self) | changes))  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return (
            f"Diagnostics(rhat={self.rhat!r}, ess={self.ess!r}, tail_ess={self.tail_ess!r}, failures={self.failures})"
        )

    @property
    def max_rhat(self) -> float:
        """The worst R-hat among the quantities that vary, and at least 1."""
        return float(np.nanmax(self.rhat, initial=1.0))

    @property
    def min_ess(self) -> float:
        """The worst bulk effective sample size among the quantities that vary, or zero when nothing moved at all."""
        return _least(self.ess)

    @property
    def min_tail_ess(self) -> float:
        """The same for the tails."""
        return _least(self.tail_ess)

    @property
    def converged(self) -> bool:
        """Whether every R-hat is under 1.01, every bulk and tail effective sample size over 400, and nothing failed."""
        is_enough = min(self.min_ess, self.min_tail_ess) > MIN_ESS
        return self.max_rhat < MAX_RHAT and is_enough and not self.failures


def _spread_of_means(series: Float[np.ndarray, "quantities chains draws"]) -> Float[np.ndarray, "quantities"]:
    """The variance of the means of the chains' halves over that of the draws: a quick guide to the worst R-hat."""
    halves = np.array_split(series, min(2, series.shape[2]), axis=2)
    means = np.hstack([half.mean(axis=2) for half in halves])
    return means.var(axis=1) / (series.var(axis=(1, 2)) + _TINY)


def _measure(series: Float[np.ndarray, "quantities chains draws"]) -> Diagnostics:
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
        tail_ess = array_stats.ess(series, chain_axis=1, draw_axis=2, method="tail", prob=_TAILS)
    rhat = np.where(np.isnan(rhat), np.inf, rhat)
    return Diagnostics(rhat, ess=np.nan_to_num(ess, nan=0.0), tail_ess=np.nan_to_num(tail_ess, nan=0.0))


def standard_errors(draws: Float[np.ndarray, "chains draws quantities"]) -> Float[np.ndarray, "quantities"]:
    """Compute the Monte Carlo standard error of each quantity's mean. It is NaN for one that is not finite.

    Args:
        draws: The draws, shaped (chains, draws, quantities).

    Returns:
        An error for each quantity, in that quantity's own units.
    """
    from arviz_stats.base import array_stats  # slow to import

    errors = np.full(draws.shape[2], np.nan)
    finite = np.isfinite(draws).all(axis=(0, 1))
    if finite.any():
        # ArviZ takes a quantity of very small units for a constant.
        scale = draws[..., finite].std(axis=(0, 1))
        standardised = draws[..., finite] / np.where(scale > 0, scale, 1.0)
        errors[finite] = scale * array_stats.mcse(standardised, chain_axis=0, draw_axis=1)
    return errors


def diagnose(draws: PyTree, give_up: bool = False, *, name: str = UNNAMED) -> Diagnostics:
    """Compute R-hat and the bulk and tail effective sample sizes of each quantity.

    The measures are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding,
    and localization: an improved R-hat for assessing convergence of MCMC", as ArviZ computes them.

    Args:
        draws: An array shaped (chains, draws, ...), or a pytree of them, in which a walker stands for its
            parameters. A single chain is compared with itself, in parts.
        give_up: Try the quantities that look worst first, and if they fail leave the others as NaN. This saves
            time where all that matters is whether the chains have converged.
        name: What to call an array that has no name in a pytree.

    Returns:
        For an array, measures shaped as its trailing axes. For a pytree, vectors in the order of ``names``. A quantity
        that is ever not finite fails, with an infinite R-hat and effective sample sizes of zero.

    Raises:
        ValueError: If the arrays are not all shaped (chains, draws, ...).
    """
    names, flat = scalars(draws, name)
    series = np.moveaxis(flat, 2, 0)
    finite = np.isfinite(series).all(axis=(1, 2))
    varies = (series != series[:, :1, :1]).any(axis=(1, 2))
    rhat = np.where(finite, np.nan, np.inf)
    ess = np.where(finite, np.nan, 0.0)
    tail_ess = ess.copy()

    measurable = np.flatnonzero(finite & varies)
    batches = [measurable]
    if give_up:
        worst_first = measurable[np.argsort(-_spread_of_means(series[measurable]))]
        batches = np.split(worst_first, [_SUSPECTS])
    for batch in filter(len, batches):
        measured = _measure(series[batch])
        rhat[batch] = measured.rhat
        ess[batch] = measured.ess
        tail_ess[batch] = measured.tail_ess
        if give_up and not measured.converged:
            break
    shape = draws.shape[2:] if hasattr(draws, "shape") else (len(names),)
    return Diagnostics(rhat.reshape(shape), ess.reshape(shape), tail_ess.reshape(shape), names)
