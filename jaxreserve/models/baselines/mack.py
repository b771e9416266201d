"""Chain ladder with the standard error of Mack (1993).

Mack gives only means and covariances. The draws are built so that their sample has exactly those.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from jaxreserve.arrays import Floats, Ints
from jaxreserve.chain_ladder.factors import ChainLadderSettings, Ladder
from jaxreserve.chain_ladder.incurred import IncurredLadder
from jaxreserve.chain_ladder.variance import covariance
from jaxreserve.fitting.aggregates import Outcomes
from jaxreserve.models.baselines.triangle_model import TriangleModel
from jaxreserve.portfolio.triangles import Amounts

LARGEST_SIGMA = 20  # of the log-normal: by then one draw holds nearly all of the sample's total
ROUNDING = 1e-13  # of the total variance: a smaller variance in any direction is rounding error


class MackSettings(ChainLadderSettings):
    """The ``[mack]`` section of a configuration, which also takes all of ``ChainLadderSettings``.

    Attributes:
        measure: The amounts to project: ``"paid"``, or ``"incurred"``, which adds the case reserves of open claims.
            The reserve is then the projected incurred amount less what has been paid.
    """

    measure: Amounts = "paid"


def _draw_totals(mean: float, sd: float, draws: int, rng: np.random.Generator) -> Floats:
    """Evenly spaced quantiles of a log-normal, with exactly this mean and deviation; normal if it cannot be."""
    normal = rng.permutation(ndtri((np.arange(draws) + 0.5) / draws))

    def over_mean(sigma: float) -> Floats:
        lognormal = np.exp(sigma * (normal - normal.max()))
        return lognormal / lognormal.mean()

    def variation(sigma: float) -> float:
        return over_mean(sigma).std(ddof=1)

    if mean > 0 and 0 < sd < mean * variation(LARGEST_SIGMA):
        sigma = brentq(lambda trial: variation(trial) - sd / mean, 0, LARGEST_SIGMA, xtol=1e-15)
        return mean * over_mean(sigma)
    return mean + sd * normal / normal.std(ddof=1)


def _uncorrelated_noise(centred_total: Floats, origins: int, rng: np.random.Generator) -> Floats:
    """(draws, origins), with a mean of zero. Given enough draws, it is uncorrelated in the sample too."""
    draws = len(centred_total)
    noise = rng.standard_normal((draws, origins))
    to_avoid = [np.ones(draws), centred_total]
    if draws > origins + len(to_avoid):
        orthonormal, _ = np.linalg.qr(np.column_stack([*to_avoid, noise]))
        noise = orthonormal[:, len(to_avoid) :] * np.sqrt(draws - 1)
    return noise - noise.mean(axis=0)


def _draw_origins(total: Floats, means: Floats, covariances: Floats, rng: np.random.Generator) -> Floats:
    """Origins that add up to each total, and have these means and covariances.

    Each is its regression on the total, plus a residual with the covariance that the regression leaves.
    """
    centred_total = total - total.mean()
    total_variance = covariances.sum()
    slope = covariances.sum(axis=1) / total_variance if total_variance > 0 else np.zeros(len(means))

    variances, axes = np.linalg.eigh(covariances - total_variance * np.outer(slope, slope))
    sds = np.sqrt(np.where(variances > ROUNDING * covariances.trace(), variances, 0))
    root = axes * sds @ axes.T
    residuals = _uncorrelated_noise(centred_total, len(means), rng) @ root
    is_uncertain = covariances.diagonal() > 0
    return means + np.outer(centred_total, slope) + residuals * is_uncertain


def _over_periods(ladder: Ladder, year: Ints, deviations: Floats) -> Outcomes:
    """Spread each origin's mean, and its (draws, origins) deviations from that, over the steps to come.

    The means follow the pattern of payments. Deviations follow its sizes, as its signs may cancel; or are spread
    evenly, where nothing is expected.
    """
    expects_nothing = ~ladder.future.any(axis=1, keepdims=True)
    weight = np.abs(ladder.future) + (ladder.ahead & expects_nothing)
    origin, step = np.nonzero(weight)
    deviation_share = weight[origin, step] / weight.sum(axis=1)[origin]

    # A last column of ones carries the means, so each cell has two entries.
    draws, origins = deviations.shape
    column_of_ones = np.full(len(origin), origins)
    expected = ladder.future[origin, step]
    period = ladder.period[origin, step]
    return Outcomes(
        draws=np.column_stack([deviations, np.ones(draws)]),
        amount=np.append(origin, column_of_ones),
        year=np.tile(year[origin], 2),
        period=np.tile(period, 2),
        share=np.append(deviation_share, expected),
    )


def _paid_out(ladder: IncurredLadder, year: Ints, reserves: Floats) -> Outcomes:
    """Spread the (draws, origins) reserves of an incurred ladder over the periods in which they are paid."""
    origin, period = np.nonzero(ladder.payout)
    return Outcomes(
        draws=reserves, amount=origin, year=year[origin], period=period, share=ladder.payout[origin, period]
    )


class Mack(TriangleModel):
    """Chain ladder on paid or incurred amounts, with the standard error of Mack (1993).

    It assumes that origins are independent, and that the mean and variance of an origin's next cumulative amount are
    both in proportion to its latest one. The draws have exactly the chain-ladder mean and Mack's error, in total and
    by origin. Their total is log-normal.

    The paper is "Distribution-free calculation of the standard error of chain ladder reserve estimates", *ASTIN
    Bulletin* 23(2).

    Args:
        **settings: Those of a configuration's ``[mack]`` section, as ``MackSettings`` lists them.

    Raises:
        InputError: A setting is unknown, or its value is not valid.
    """

    name = "mack"
    Settings = MackSettings
    settings: MackSettings
    _exact_moments = True

    @property
    def _measure(self) -> Amounts:
        return self.settings.measure

    def _process_variance(self, ladder: Ladder) -> float:
        return float(covariance(ladder, with_factors=False).sum())

    def _draw(self, ladder: Ladder, year: Ints, draws: int, rng: np.random.Generator) -> Outcomes:
        means = ladder.reserves
        covariances = covariance(ladder)
        total = _draw_totals(means.sum(), np.sqrt(covariances.sum()), draws, rng)
        reserves = _draw_origins(total, means, covariances, rng)
        if isinstance(ladder, IncurredLadder):
            return _paid_out(ladder, year, reserves)
        return _over_periods(ladder, year, reserves - means)
