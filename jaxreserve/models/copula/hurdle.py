"""Whether a triggered coverage pays anything: a logistic regression on the covariates and the log settlement time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import linalg, special

from jaxreserve.arrays import Bools, Floats, Tensor
from jaxreserve.model_parts.regression import categorical
from jaxreserve.model_parts.regression.selection import pinned
from jaxreserve.model_parts.regression.severity import Prior, bernoulli_prior
from jaxreserve.models.copula.likelihood import stacked_prior
from jaxreserve.records import stored_as
from samplers.distributions.elementary import softplus
from samplers.distributions.tables import take
from samplers.optimize import Laplace, find_mode

CURVATURE_ROWS = 60_000  # are enough to measure a curvature
TOLERANCE = 0.01  # of the search for the mode
_CERTAIN = 60.0  # log odds that stand for certainty
_SPREAD_FLOOR = 0.1  # is added to the spread of log times, which may be nil
_TIME_RANGE = (0.002, 0.998)  # the quantiles of the log time beyond which its effect is held level


@stored_as("copula hurdle")
class Hurdle(NamedTuple):
    """What is fixed in the regression. A coverage's coefficients are those of the covariates, and last the time's.

    Attributes:
        sure: Whether no closed claim that triggered the coverage paid nothing.
        clock: The centre, inverse spread, lowest and highest of log times. The inverse spread is 0 to leave time out.
        prior: Of the coefficients, as (coverages, columns + 1).
    """

    sure: Bool[Tensor, "coverages"]
    clock: Float[Tensor, "4"]
    prior: Prior

    def coefficients(self, position: Float[Tensor, "*draws parameters"]) -> Float[Tensor, "*draws coverages columns+1"]:
        """Lay out a flat vector of parameters by coverage."""
        return position.reshape(*position.shape[:-1], *self.prior.sd.shape)

    def timing(self, log_time: Float[Tensor, "*claims"]) -> Float[Tensor, "*claims"]:
        """Turn log settlement times into the regression's last column."""
        centre, inverse_spread, lowest, highest = self.clock
        return (log_time.clip(lowest, highest) - centre) * inverse_spread

    def base(self, coefficients: Tensor, x: Tensor, triggered: Tensor) -> Float[Array, "coverages claims"]:
        """Return the log odds of paying before the time's effect, for claims with these rows of the design matrix."""
        if_triggered = jnp.where(self.sure[:, None], _CERTAIN, coefficients[:, :-1] @ x)
        return jnp.where(triggered, if_triggered, -_CERTAIN)


class Outcomes(NamedTuple):
    """The data of the regression.

    Attributes:
        hurdle: What is fixed.
        x: The design matrix.
        row: Each claim's place in it.
        log_time: Its log settlement time.
        counted: Whether the coverage's outcome enters the likelihood. It is false for padding.
        paid: Whether the coverage paid.
    """

    hurdle: Hurdle
    x: Float[Tensor, "columns rows"]
    row: Int[Tensor, "claims"]
    log_time: Float[Tensor, "claims"]
    counted: Bool[Tensor, "coverages claims"]
    paid: Bool[Tensor, "coverages claims"]

    @property
    def informative(self) -> Bool[Tensor, "coverages claims"]:
        """The counted outcomes of the coverages that are not sure to pay."""
        return self.counted & ~self.hurdle.sure[:, None]


def log_posterior(position: Float[Array, "parameters"], data: Outcomes) -> Float[Array, ""]:
    """Return the log posterior of all coverages' coefficients, up to a constant."""
    hurdle = data.hurdle
    coefficients = hurdle.coefficients(position)
    of_covariates = take(coefficients[:, :-1] @ data.x, data.row)
    log_odds = of_covariates + coefficients[:, -1:] * hurdle.timing(data.log_time)
    terms = jnp.where(data.informative, log_odds * data.paid - softplus(log_odds), 0.0)
    return terms.sum() + hurdle.prior.log_density(coefficients)


def pose(
    x: Floats,
    row: Tensor,
    log_time: Tensor,
    counted: Tensor,
    paid: Tensor,
    timed: bool,
    coefficient_sd: float,
    used: Bools,
) -> Outcomes:
    """Set up the regression, with its priors and its scale of time.

    Args:
        x: The design matrix.
        row: Each claim's place in it.
        log_time: Its log settlement time.
        counted: (coverages, claims) Whether the outcome enters the likelihood.
        paid: (coverages, claims) Whether the coverage paid.
        timed: Whether the chance of paying depends on the settlement time.
        coefficient_sd: The setting of that name.
        used: (coverages, columns) Whether the coverage's regression has the column.

    Returns:
        The data for ``fit``.
    """
    seen = log_time[counted.any(axis=0)]
    inverse_spread = 1 / (seen.std() + _SPREAD_FLOOR) if timed else 0.0
    clock = np.array([seen.mean(), inverse_spread, *np.quantile(seen, _TIME_RANGE)])
    priors = [
        bernoulli_prior(len(x), 1, np.sum(trials & pays), trials.sum(), coefficient_sd)
        for trials, pays in zip(counted, paid, strict=True)
    ]
    sure = ~np.asarray((counted & ~paid).any(axis=1))
    prior = stacked_prior(priors)
    prior = prior._replace(sd=pinned(np.asarray(prior.sd), np.pad(used, [(0, 0), (0, 1)], constant_values=True)))
    return Outcomes(Hurdle(sure, clock, prior), x, row, log_time, counted, paid)


def fit(data: Outcomes) -> Laplace:
    """Find the posterior's mode and curvature."""
    hurdle = data.hurdle
    stride = len(data.row) // CURVATURE_ROWS + 1
    matrix = np.vstack([data.x[:, data.row[::stride]], hurdle.timing(data.log_time[::stride])])
    weights = stride * np.asarray(data.informative)[:, ::stride]

    def curvature(position: Floats) -> Floats:
        chances = special.expit(hurdle.coefficients(position) @ matrix)
        blocks = [
            categorical.curvature(matrix, weight, chance[None]) for weight, chance in zip(weights, chances, strict=True)
        ]
        return linalg.block_diag(*blocks) + np.diag(hurdle.prior.sd.ravel() ** -2.0)

    start = np.ravel(hurdle.prior.centre)
    return find_mode(log_posterior, start, data, curvature=curvature, tolerance=TOLERANCE)
