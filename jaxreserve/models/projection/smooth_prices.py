"""The future of prices in fits that were stored in formats 1 to 3, which estimated a smooth index with no changes."""

from typing import NamedTuple

import numpy as np
import scipy  # its slow parts load on first use

from jaxreserve.arrays import Floats
from jaxreserve.records import stored_as

# These are a part of those formats, and no new fit uses them.
_SLOPE_MEMORY = 3.0  # years, in which the rate's distance from its long-run level falls to 1 / e
_RATE_CHANGE_SD = 0.025  # of the rate's change in a year
_JITTER = 1e-14  # on the diagonal of a covariance, so that it has a Cholesky factor


def _wandering(shocks: Floats, years: float) -> Floats:
    """The log level that shocks to the rate add up to. Each acts from the next point on, and fades."""
    memory = np.exp(-years / _SLOPE_MEMORY)
    rate = scipy.signal.lfilter([0, 1], [1, -memory], shocks)
    return years * np.cumsum(rate, axis=-1)


@stored_as("projection prices")
class SmoothPrices(NamedTuple):
    """The estimated price index, and what it says of the future.

    Attributes:
        levels: By step, the level of prices over that at the valuation.
        rates: The long-run rate and the latest one, yearly and compounded continuously.
        covariance: (3, 3). Of those two, and of how far today's log level is above that of the book's payments.
    """

    levels: Floats
    rates: Floats
    covariance: Floats

    def paths(self, rng: np.random.Generator, draws: int, points: int, years: float) -> Floats:
        """Draw future levels of prices. The rate wanders, and is drawn to its long-run level.

        Args:
            rng: The source of random numbers.
            draws: The number of paths.
            points: The number of points on each, of which the first is the valuation.
            years: The time between points.

        Returns:
            (draws, points). Each point's mean is that of the estimated rates, so that doubt alone adds nothing to a
            reserve.
        """
        years_ahead = years * np.arange(points)
        years_at_latest = _SLOPE_MEMORY * -np.expm1(-years_ahead / _SLOPE_MEMORY)
        by_rate = np.array([years_ahead - years_at_latest, years_at_latest])
        expected = self.rates @ by_rate

        shock_sd = _RATE_CHANGE_SD * np.sqrt(years)
        wandering = _wandering(shock_sd * rng.standard_normal((draws, points)), years)
        response_to_one_shock = _wandering(np.where(years_ahead == 0, shock_sd, 0.0), years)

        # An error in today's level moves every point alike.
        by_estimate = np.vstack([by_rate, np.ones(points)])
        root = np.linalg.cholesky(self.covariance + _JITTER * np.eye(len(by_estimate)))
        loading = root.T @ by_estimate
        estimation_error = rng.standard_normal((draws, len(loading))) @ loading

        variance = np.sum(loading**2, axis=0) + np.cumsum(response_to_one_shock**2)
        return np.exp(expected + estimation_error + wandering - variance / 2)
