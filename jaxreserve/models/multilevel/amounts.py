"""Sections 3.3 to 3.5: skew-normal log amounts, joined by a t copula within and between claimants."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy import linalg

from jaxreserve.arrays import Floats
from jaxreserve.models.multilevel.margins import Margins
from jaxreserve.models.multilevel.settings import MultilevelSettings
from samplers.constraints import Between, Correlation, pieces
from samplers.distributions.copulas import Groups, Nested, correlation_log_prior
from samplers.distributions.matrices import total
from samplers.distributions.student import Student, student
from samplers.distributions.tables import take
from samplers.optimize import inverse_root

PRECISION_PRIOR, SKEW_PRIOR = (4.0, 4.5), (10.0, 10.0)  # gamma shapes and rates
INTERCEPT_SD = 10.0


class Parameters(NamedTuple):
    coefficients: Array  # (coverages, columns)
    sd: Array
    skew: Array
    within: Array
    between: Array
    log_jacobian: Array  # of the correlations


class Family(NamedTuple):
    """What is fixed: the copula's degrees of freedom, and the priors."""

    law: Student
    prior_sd: Any  # by column
    degrees: Any  # of the inverse-Wishart
    centre: Any  # and its scale matrix
    between_prior: Any
    lowest_between: Any  # below it, the largest accident's matrix is not positive definite

    @classmethod
    def of(cls, settings: MultilevelSettings, degrees: float, size: int, columns: int, claimants: int) -> "Family":
        prior = settings.correlation_prior
        weight = np.float64(size + prior.weight)
        return cls(
            student(degrees, max(255, size * claimants)),
            np.append(INTERCEPT_SD, np.full(columns - 1, settings.coefficient_sd)),
            weight,
            weight * (prior.centre + (1 - prior.centre) * np.eye(size)),
            np.array(prior.between),
            np.float64(-1 / max(claimants - 1, 1)),
        )

    def parameters(self, position: Array) -> Parameters:
        size = len(self.centre)
        shapes = ((size, len(self.prior_sd)), (size,), (size,), Correlation(size).shape, ())
        coefficients, log_sd, log_skew, free_within, free_between = pieces(position, *shapes)
        within, first = Correlation(size)(free_within)
        between, second = Between(self.lowest_between, 1.0)(free_between)
        return Parameters(coefficients, jnp.exp(log_sd), jnp.exp(log_skew), within, between, first + second)

    def margins(self, own: Parameters, x: Array) -> Margins:
        return Margins(own.coefficients @ x, own.sd[:, None], own.skew[:, None], self.law)

    def log_prior(self, own: Parameters, log_scales: Array) -> Array:
        """Of the free parameters, so each gamma prior has its shape, and not one less, as the power."""
        terms = -jnp.sum((own.coefficients / self.prior_sd) ** 2) / 2
        for value, (shape, rate) in ((own.sd**-2, PRECISION_PRIOR), (own.skew, SKEW_PRIOR)):
            terms += jnp.sum(shape * jnp.log(value) - rate * value)
        terms += (self.between_prior - 1) @ jnp.log(jnp.array([1 + own.between, 1 - own.between]))
        return terms + correlation_log_prior(own.within, log_scales, self.degrees, self.centre) + own.log_jacobian


class Amounts(NamedTuple):
    """The block's data. Files are in the order that ``groups`` asks for."""

    family: Family
    masks: Any
    groups: Groups
    x: Any
    log_amount: Any  # (coverages, files); anything finite where absent
    pattern: Any
    log_scales: Any

    def log_likelihood(self, own: Parameters) -> Array:
        """By accident."""
        present = take(self.masks, self.pattern)
        scores, log_densities = self.family.margins(own, self.x).scores(self.log_amount)
        copula = Nested(own.within, own.between, self.masks, self.groups)
        joint = copula.log_density(
            lax.optimization_barrier(jnp.where(present, scores, 0.0)), self.pattern, self.family.law
        )
        return joint + self.groups.sum(total(jnp.where(present, log_densities, 0.0)))

    def starting_point(self) -> tuple[Floats, Floats]:
        """Least squares, and a rough root of the covariance."""
        present, prior = self.masks[:, self.pattern], np.diag(self.family.prior_sd**-2.0)
        fits, log_sds, blocks = [], [], []
        for own, y in zip(present, self.log_amount, strict=True):
            x = self.x[:, own]
            fits.append(np.linalg.solve(x @ x.T + prior, x @ y[own]))
            variance = (np.sum((y[own] - fits[-1] @ x) ** 2) + 9) / (own.sum() + 8)
            log_sds.append(np.log(variance) / 2)
            blocks.append(x @ x.T / variance + prior)
        counts, pairs = present.sum(axis=1), (present * 1.0 @ present.T)[np.tril_indices(len(present), -1)]
        rest = np.concatenate([2 * counts + 16, counts + 10, pairs + 5, [len(self.groups.of_further) / 8 + 2]])
        position = np.concatenate([*fits, log_sds, np.zeros(len(counts)), np.full(len(pairs), 0.1), [0.0]])
        return position, inverse_root(linalg.block_diag(*blocks, np.diag(rest)))


def log_posterior(position: Array, data: Amounts) -> Array:
    own = data.family.parameters(position)
    return data.log_likelihood(own).sum() + data.family.log_prior(own, data.log_scales)


def scales_log_posterior(log_scales: Array, data: tuple[Array, Array]) -> Array:
    """The nuisance scales of the correlation prior, given its degrees, and its centre times the inverse of R."""
    shrink = jnp.exp(-log_scales)
    return -data[0] * log_scales.sum() - jnp.sum(shrink[:, None] * data[1] * shrink) / 2
