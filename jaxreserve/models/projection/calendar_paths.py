"""A regression with a smooth function of the calendar, which serves for both the pace and the level of prices.

The function is a path on the log scale that ends at zero in the last step. Its unknowns are its yearly slopes between
steps. They wander about a long-run level, and forget their distance from it over a few years.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from jaxreserve.arrays import Floats, Ints
from jaxreserve.models.projection.states import States
from jaxreserve.models.projection.terms import Terms

SLOPE_MEMORY = 3.0  # years, in which a slope's distance from its long-run level falls to 1 / e


class PathPrior(NamedTuple):
    """What is believed of a path before the data are seen.

    Attributes:
        covariance: Of the yearly slopes, as (slopes, slopes).
        to_levels: (steps, slopes). It turns slopes into the path's level in each step.
    """

    covariance: Floats
    to_levels: Floats

    @classmethod
    def of(cls, states: States, long_run_sd: float, change_sd: float) -> "PathPrior":
        """Make the prior from the standard deviations of the long-run slope, and of a slope's change in a year."""
        years = states.years_per_step
        slope = np.arange(states.now)
        years_apart = np.abs(slope[:, None] - slope) * years
        # The stationary covariance of an Ornstein-Uhlenbeck process.
        wandering = change_sd**2 * SLOPE_MEMORY / 2 * np.exp(-years_apart / SLOPE_MEMORY)
        step = np.arange(len(states.ends))
        comes_later = slope >= step[:, None]
        return cls(covariance=long_run_sd**2 + wandering, to_levels=np.where(comes_later, -years, 0.0))


class PathRegression:
    """A linear predictor made of terms and a path. Its parameters are the terms' coefficients, then the slopes.

    Attributes:
        slopes: Where the slopes lie among the parameters.
        precision: Of the prior of all the parameters, as a matrix.
    """

    def __init__(self, terms: Terms, step: Ints, prior: PathPrior) -> None:
        """Join a design to a path. ``step`` is that of each of the design's entries."""
        self._matrix = terms.matrix
        self._step = step
        self._to_levels = prior.to_levels
        entries = len(step)
        places = (step, np.arange(entries))
        self._sum_by_step = sparse.csr_array((np.ones(entries), places), (len(prior.to_levels), entries))
        self.slopes = slice(len(terms.names), None)
        self.precision = linalg.block_diag(np.diag(terms.precision), np.linalg.inv(prior.covariance))

    def path(self, parameters: Floats) -> Floats:
        """Return the path's level in each step."""
        return self._to_levels @ parameters[self.slopes]

    def predictor(self, parameters: Floats) -> Floats:
        """Return the linear predictor of each entry."""
        coefficients = parameters[: len(self._matrix)]
        return coefficients @ self._matrix + self.path(parameters)[self._step]

    def score(self, residual: Floats) -> Floats:
        """Return the gradient of a log-likelihood, from its derivative in each entry's predictor."""
        of_slopes = self._to_levels.T @ (self._sum_by_step @ residual)
        return np.append(self._matrix @ residual, of_slopes)

    def information(self, weight: Floats) -> Floats:
        """Return Fisher's information about the parameters, from that about each entry's predictor."""
        weighted = self._matrix * weight
        of_terms = weighted @ self._matrix.T
        cross = self._to_levels.T @ (self._sum_by_step @ weighted.T)
        of_slopes = self._to_levels.T * (self._sum_by_step @ weight) @ self._to_levels
        return np.block([[of_terms, cross.T], [cross, of_slopes]])
