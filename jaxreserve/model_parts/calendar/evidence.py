"""What a book says of a function of the calendar, as a normal likelihood of its log level in each period.

That likelihood comes from a regression of single claims, whose other coefficients are integrated out. So the periods'
errors are correlated, and it says nothing of the overall level.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxreserve.arrays import Floats, Ints

ROUNDS = 6  # of fitting a regression and its function in turn, which is enough for both to settle
_SINGULAR = 1e-9  # of a matrix's largest eigenvalue: a smaller one is rounding error


class Evidence(NamedTuple):
    """The log likelihood ``score @ levels - levels @ information @ levels / 2`` of the log levels.

    Attributes:
        information: (periods, periods).
        score: (periods,).
    """

    information: Floats
    score: Floats

    def around(self, levels: Floats) -> "Evidence":
        """Return the same likelihood as one of the differences from these log levels."""
        return Evidence(self.information, self.score - self.information @ levels)

    def without_level(self) -> "Evidence":
        """Integrate out a constant that is added in every period."""
        shared = self.information.sum(axis=1)
        total = shared.sum() + 1e-9
        information = self.information - np.outer(shared, shared) / total
        return Evidence(information, self.score - shared * self.score.sum() / total)

    def blurred(self, covariance: Floats) -> tuple["Evidence", float]:
        """Integrate out normal effects on the log levels, around zero.

        Returns:
            What evidence is left; and the log of the mean likelihood of those effects alone. Their posterior mean is
            ``covariance`` times the score that is left.
        """
        blur = np.eye(len(covariance)) + self.information @ covariance
        solved = np.linalg.solve(blur, np.column_stack([self.information, self.score])).astype(float)
        information = solved[:, :-1]
        score = solved[:, -1]
        log_marginal = (self.score @ covariance @ score - np.linalg.slogdet(blur)[1]) / 2
        return Evidence((information + information.T) / 2, score), log_marginal


def in_period(period: Ints, periods: int, weight: Floats | float = 1.0) -> sparse.csr_array:
    """Return (observations, periods), with each observation's weight in the column of its period."""
    count = len(period)
    return sparse.csr_array((np.broadcast_to(weight, count), (np.arange(count), period)), (count, periods))


class Scoring:
    """One step of Fisher scoring, for a predictor that is made of terms and the log levels of a function."""

    def __init__(
        self, matrix: Floats, precision: Floats, by_level: sparse.csr_array, weight: Floats, working: Floats
    ) -> None:
        """Set up the weighted least squares of the step.

        Args:
            matrix: The terms, as (terms, observations).
            precision: By term, that of its coefficient's normal prior around zero.
            by_level: (observations, periods). The derivative of each predictor in each log level.
            weight: By observation, its weight. For ``evidence`` it must be Fisher's information about the predictor.
            working: By observation, what the terms and ``by_level @ levels`` should add up to.
        """
        self._matrix = matrix
        self._by_level = by_level
        self._weight = weight
        weighted = matrix * weight
        of_terms = weighted @ matrix.T + np.diag(precision)
        cross = by_level.T @ weighted.T
        self._without_levels = np.linalg.solve(of_terms, weighted @ working)
        self._per_level = np.linalg.solve(of_terms, cross.T)
        of_levels = (by_level.T @ sparse.diags_array(weight) @ by_level).toarray()
        score = by_level.T @ (weight * working) - cross @ self._without_levels
        self.evidence = Evidence(of_levels - cross @ self._per_level, score).without_level()

    def evidence_given(self, variance: Floats) -> Evidence:
        """Return the evidence where the weights are not the observations' precisions, given their true variances.

        The estimate is the weighted one, and its covariance is the sandwich.
        """
        spread = self._weight**2 * variance
        weighted = self._matrix * spread
        cross = (self._by_level.T @ weighted.T) @ self._per_level
        of_levels = (self._by_level.T @ sparse.diags_array(spread) @ self._by_level).toarray()
        of_score = of_levels - cross - cross.T + self._per_level.T @ (weighted @ self._matrix.T) @ self._per_level
        information, score = self.evidence
        efficient = information @ np.linalg.pinv(of_score, rcond=_SINGULAR, hermitian=True)
        return Evidence(efficient @ information, efficient @ score)

    def coefficients(self, levels: Floats) -> Floats:
        """Return the terms' best coefficients, given these log levels."""
        return self._without_levels - self._per_level @ levels
