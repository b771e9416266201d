"""The scatter around a chain-ladder projection: Mack's errors, and Pearson residuals."""

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.chain_ladder.factors import Ladder
from jaxreserve.errors import InputError


def _variances(ladder: Ladder) -> tuple[Floats, Floats]:
    """For each step: sigma squared, and the variance of its factor.

    Mack's rule for the last step serves wherever there are fewer than two ratios, and so through any tail.
    """
    before, after = (np.where(ladder.pairs, part, 0) for part in (ladder.cumulative[:, :-1], ladder.cumulative[:, 1:]))
    ratios = np.count_nonzero(before, axis=0)
    squares = np.sum((after - ladder.estimated * before) ** 2 / np.where(before != 0, np.abs(before), np.inf), axis=0)
    sigma: list[float] = []
    weight: list[float] = []
    for step in range(len(ladder.factors)):
        if step < len(ratios) and ratios[step] >= 2:
            sigma.append(squares[step] / (ratios[step] - 1))
        elif step >= 2 and sigma[-2] > 0:
            sigma.append(min(sigma[-1] ** 2 / sigma[-2], *sigma[-2:]))
        else:
            sigma.append(min(sigma[-2:], default=0.0))
        volume = before[:, step].sum() if step < len(ratios) else 0
        weight.append(np.abs(before[:, step]).sum() / volume**2 if volume > 0 else weight[-1] if weight else 0.0)
    return np.array(sigma), np.array(sigma) * weight


def covariance(ladder: Ladder, with_factors: bool = True) -> Floats:
    """Of the origins' reserves: process error on the diagonal, and the factors' error, which they share."""
    sigma, factor_variance = _variances(ladder)
    onward = np.append(np.cumprod(ladder.factors[::-1])[::-1][1:], 1.0)
    gradient = ladder.ahead * ladder.projected[:, :-1] * onward
    process = (ladder.ahead * np.abs(ladder.projected[:, :-1])) @ (sigma * onward**2)
    return ((with_factors * gradient * factor_variance) @ gradient.T + np.diag(process)) * np.outer(
        ladder.occurred, ladder.occurred
    )


def fitted_increments(ladder: Ladder) -> tuple[Floats, Floats]:
    """Observed and fitted. A row's first observed value counts as one increment."""
    seen = np.isfinite(ladder.cumulative)
    growth = np.append(1.0, np.cumprod(np.where(ladder.estimated != 0, ladder.estimated, 1)))
    fitted = (ladder.latest / growth[ladder.latest_age])[:, None] * growth
    actual, expected = (np.diff(np.where(seen, c, 0), axis=1, prepend=0) * seen for c in (ladder.cumulative, fitted))
    return actual, np.where(np.abs(expected) > 1e-12 * np.abs(expected).max(), expected, 0)


def pearson(ladder: Ladder) -> tuple[Floats, Floats, float]:
    """The fitted increments, their residuals scaled for the degrees of freedom, and the scale."""
    actual, fitted = fitted_increments(ladder)
    used = fitted != 0
    residuals = (actual - fitted)[used] / np.sqrt(np.abs(fitted[used]))
    freedom = used.sum() - (used.any(axis=0).sum() + used.any(axis=1).sum() - 1)
    if freedom < 1 and ladder.future.any():
        raise InputError(
            "The triangle has too few cells to measure their scatter. Choose a finer grain or a later date."
        )
    return fitted, residuals * np.sqrt(used.sum() / max(freedom, 1)), float(np.sum(residuals**2) / max(freedom, 1))
