"""Chain ladder with the standard error of Mack (1993)."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import ndtri

from jaxreserve.arrays import Floats
from jaxreserve.chain_ladder.factors import Ladder
from jaxreserve.chain_ladder.variance import covariance
from jaxreserve.fitting.aggregates import Outcomes
from jaxreserve.models.baselines.triangle_model import TriangleModel


def _totals(mean: float, sd: float, draws: int, rng: np.random.Generator) -> Floats:
    """Evenly spaced quantiles of a log-normal, with exactly this mean and deviation; normal if it cannot be."""
    z = rng.permutation(ndtri((np.arange(draws) + 0.5) / draws))

    def shape(sigma: float) -> Floats:
        values = np.exp(sigma * (z - z.max()))
        return values / values.mean()

    if mean > 0 and 0 < sd < mean * shape(20).std(ddof=1):
        return mean * shape(brentq(lambda sigma: shape(sigma).std(ddof=1) - sd / mean, 0, 20, xtol=1e-15))
    return mean + sd * z / z.std(ddof=1)


def _origins(total: Floats, means: Floats, matrix: Floats, rng: np.random.Generator) -> Floats:
    """Origins that add up to each total, and have these means and this covariance."""
    centred, variance = total - total.mean(), matrix.sum()
    slope = matrix.sum(axis=1) / variance if variance > 0 else np.zeros(len(means))
    values, vectors = np.linalg.eigh(matrix - variance * np.outer(slope, slope))
    noise = rng.standard_normal((len(total), len(means)))
    if len(total) > len(means) + 2:  # uncorrelated in the sample too
        noise = np.linalg.qr(np.column_stack([np.ones(len(total)), centred, noise]))[0][:, 2:] * np.sqrt(len(total) - 1)
    spread = np.sqrt(np.where(values > 1e-13 * matrix.trace(), values, 0))
    residuals = (noise - noise.mean(axis=0)) @ (vectors * spread @ vectors.T)
    return means + np.outer(centred, slope) + residuals * (matrix.diagonal() > 0)


class Mack(TriangleModel):
    """Chain ladder, as a log-normal with Mack's standard error. Keywords are those of a ``[mack]`` section."""

    name = "mack"
    _exact_moments = True

    def _process_variance(self, ladder: Ladder) -> float:
        return float(covariance(ladder, with_factors=False).sum())

    def _draw(self, ladder: Ladder, year: NDArray[np.int64], draws: int, rng: np.random.Generator) -> Outcomes:
        means, matrix = ladder.future.sum(axis=1), covariance(ladder)
        reserves = _origins(_totals(means.sum(), np.sqrt(matrix.sum()), draws, rng), means, matrix, rng)
        # The means follow the pattern of payments. Deviations follow its sizes, as its signs may cancel.
        weight = np.abs(ladder.future) + ladder.ahead * ~ladder.future.any(axis=1, keepdims=True)
        row, step = np.nonzero(weight)
        share = weight[row, step] / weight.sum(axis=1)[row]
        return Outcomes(
            np.column_stack([reserves - means, np.ones(draws)]),
            np.append(row, np.full(len(row), len(means))),
            np.tile(year[row], 2),
            np.tile(ladder.period[row, step], 2),
            np.append(share, ladder.future[row, step]),
        )
