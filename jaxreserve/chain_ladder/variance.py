"""The scatter around a chain-ladder projection: Mack's errors, and Pearson residuals.

Where the usual formulas take a variance in proportion to an amount, a negative amount counts by its size.
"""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.chain_ladder.factors import ROUNDING, Ladder
from jaxreserve.errors import InputError


class Increments(NamedTuple):
    """A triangle's payments in each period. Both are (origins, ages), and zero where nothing was observed.

    Attributes:
        actual: What was paid.
        fitted: What the volume-weighted factors imply, working back from the latest diagonal.
    """

    actual: Floats
    fitted: Floats


class Scatter(NamedTuple):
    """How increments scatter under the over-dispersed Poisson model.

    Attributes:
        fitted: (origins, ages). The fitted increments.
        residuals: The Pearson residuals of those that are not zero, scaled up for the degrees of freedom.
        scale: An increment's variance over its mean.
    """

    fitted: Floats
    residuals: Floats
    scale: float


def _extrapolated(earlier: list[float]) -> float:
    """Mack's rule for a step's sigma squared, from those of the two steps before: they go on falling as they did."""
    if len(earlier) < 2:
        return min(earlier, default=0.0)
    second_last, last = earlier[-2:]
    if second_last > 0:
        return min(last**2 / second_last, second_last, last)
    return min(second_last, last)


def _sigma_squared(ladder: Ladder) -> Floats:
    """By step, the variance of the next cumulative amount for each unit of the present one.

    Mack's rule for the last step serves wherever there are fewer than two ratios, and so through any tail.
    """
    before = ladder.links.before
    errors = ladder.links.after - ladder.estimated * before
    squares = np.sum(errors**2 / np.where(before != 0, np.abs(before), np.inf), axis=0)
    ratios = np.count_nonzero(before, axis=0)
    by_step: list[float] = []
    for step in range(len(ladder.factors)):
        if step < len(ratios) and ratios[step] >= 2:
            by_step.append(squares[step] / (ratios[step] - 1))
        else:
            by_step.append(_extrapolated(by_step))
    return np.array(by_step)


def _inverse_volume(ladder: Ladder) -> Floats:
    """By step, its factor's variance over its sigma squared. A step with no volume takes that of the one before."""
    before = ladder.links.before
    by_step = np.zeros(len(ladder.factors))
    latest = 0.0
    for step in range(len(by_step)):
        volume = before[:, step].sum() if step < len(ladder.estimated) else 0
        if volume > 0:
            latest = np.abs(before[:, step]).sum() / volume**2
        by_step[step] = latest
    return by_step


def covariance(ladder: Ladder, with_factors: bool = True) -> Floats:
    """Work out the mean squared errors of Mack (1993), as a covariance of the origins' reserves.

    Args:
        ladder: The projection.
        with_factors: Include the error in the estimated factors, which origins share. Without it there is only process
            error, on the diagonal.

    Returns:
        (origins, origins). Its sum is the square of the total's standard error.
    """
    sigma_squared = _sigma_squared(ladder)
    to_ultimate = np.cumprod(ladder.factors[::-1])[::-1]
    after_step = np.append(to_ultimate[1:], 1.0)  # what carries an error in each step to the ultimate
    developing = ladder.ahead * ladder.projected[:, :-1]  # the amount at the start of each step to come

    covariances = np.diag(np.abs(developing) @ (sigma_squared * after_step**2))
    if with_factors:
        factor_variance = sigma_squared * _inverse_volume(ladder)
        gradient = developing * after_step  # of each ultimate, in each factor
        covariances = (gradient * factor_variance) @ gradient.T + covariances
    return covariances * np.outer(ladder.occurred, ladder.occurred)


def fitted_increments(ladder: Ladder) -> Increments:
    """Set a triangle's increments beside chain ladder's. An origin's first observed amount counts as one increment."""
    observed = np.isfinite(ladder.cumulative)

    def increments(cumulative: Floats) -> Floats:
        return np.diff(np.where(observed, cumulative, 0), axis=1, prepend=0) * observed

    nonzero_factors = np.where(ladder.estimated != 0, ladder.estimated, 1)
    growth = np.append(1.0, np.cumprod(nonzero_factors))
    at_first_age = ladder.latest / growth[ladder.latest_age]
    fitted = increments(at_first_age[:, None] * growth)
    is_material = np.abs(fitted) > ROUNDING * np.abs(fitted).max()
    return Increments(actual=increments(ladder.cumulative), fitted=np.where(is_material, fitted, 0))


def pearson(ladder: Ladder) -> Scatter:
    """Measure the scatter of a triangle's increments around chain ladder's.

    Raises:
        InputError: There is something to project, and no degree of freedom to measure the scatter with.
    """
    actual, fitted = fitted_increments(ladder)
    used = fitted != 0
    residuals = (actual - fitted)[used] / np.sqrt(np.abs(fitted[used]))

    # The model has a parameter for each age and each origin, less one.
    parameters = used.any(axis=0).sum() + used.any(axis=1).sum() - 1
    freedom = len(residuals) - parameters
    if freedom < 1 and ladder.future.any():
        raise InputError(
            "The triangle has too few cells to measure their scatter. Choose a finer grain or a later date."
        )
    freedom = max(freedom, 1)
    return Scatter(
        fitted=fitted,
        residuals=residuals * np.sqrt(len(residuals) / freedom),
        scale=float(np.sum(residuals**2) / freedom),
    )
