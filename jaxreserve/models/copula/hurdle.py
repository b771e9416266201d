"""Whether a triggered coverage pays anything: a logistic regression on the covariates and the log settlement time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import linalg, special

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.regression import categorical
from jaxreserve.model_parts.regression.severity import Prior, bernoulli_prior
from jaxreserve.records import stored_as
from samplers.distributions.elementary import softplus
from samplers.distributions.tables import take
from samplers.optimize import Laplace, find_mode

_CERTAIN = 60.0


@stored_as("copula hurdle")
class Hurdle(NamedTuple):
    sure: Any  # by coverage: no closed claim that triggered it paid nothing
    clock: Any  # the centre, inverse spread and range of log times; the inverse spread is 0 to leave time out
    prior: Prior

    def timing(self, log_time: Any) -> Any:
        return (log_time.clip(self.clock[2], self.clock[3]) - self.clock[0]) * self.clock[1]

    def base(self, coefficients: Array, x: Array, triggered: Array) -> Array:
        """The log odds of paying, before the time's effect."""
        return jnp.where(triggered, jnp.where(self.sure[:, None], _CERTAIN, coefficients[:, :-1] @ x), -_CERTAIN)


class Outcomes(NamedTuple):
    hurdle: Hurdle
    x: Any
    row: Any
    log_time: Any
    counted: Any  # (coverages, rows)
    paid: Any


def log_posterior(position: Array, data: Outcomes) -> Array:
    coefficients, hurdle = position.reshape(data.hurdle.prior.sd.shape), data.hurdle
    odds = take(coefficients[:, :-1] @ data.x, data.row) + coefficients[:, -1:] * hurdle.timing(data.log_time)
    terms = jnp.where(data.counted & ~hurdle.sure[:, None], odds * data.paid - softplus(odds), 0.0)
    return terms.sum() + hurdle.prior.log_density(coefficients)


def pose(
    x: Floats, row: Any, log_time: Floats, counted: Any, paid: Any, timed: bool, coefficient_sd: float
) -> Outcomes:
    seen = log_time[counted.any(axis=0)]
    clock = np.array([seen.mean(), timed / (seen.std() + 0.1), *np.quantile(seen, [0.002, 0.998])])
    priors = [
        bernoulli_prior(len(x), 1, np.sum(own & pays), own.sum(), coefficient_sd)
        for own, pays in zip(counted, paid, strict=True)
    ]
    hurdle = Hurdle(~(counted & ~paid).any(axis=1), clock, Prior(*map(np.array, zip(*priors, strict=True))))
    return Outcomes(hurdle, x, row, log_time, counted, paid)


def fit(data: Outcomes) -> Laplace:
    hurdle, stride = data.hurdle, len(data.row) // 60_000 + 1
    matrix = np.vstack([data.x[:, data.row[::stride]], hurdle.timing(data.log_time[::stride])])
    weights = stride * (data.counted & ~hurdle.sure[:, None])[:, ::stride]

    def curvature(position: Floats) -> Floats:
        chances = special.expit(position.reshape(len(weights), -1) @ matrix)
        blocks = [
            categorical.curvature(matrix, own, chance[None]) for own, chance in zip(weights, chances, strict=True)
        ]
        return linalg.block_diag(*blocks) + np.diag(hurdle.prior.sd.ravel() ** -2.0)

    return find_mode(log_posterior, hurdle.prior.centre.ravel(), data, curvature=curvature, tolerance=0.01)
