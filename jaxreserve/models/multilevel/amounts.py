"""Sections 3.3 to 3.5: skew-normal log amounts, joined by a t copula within and between claimants."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy import linalg

from jaxreserve.arrays import Bools, Floats, Tensor
from jaxreserve.model_parts.ultimates.life_spline import LOCATION_TERMS, SPREAD_TERMS, LifeSpline
from jaxreserve.models.multilevel.margins import Margins
from jaxreserve.models.multilevel.settings import MultilevelSettings
from samplers.constraints import Between, Correlation, pieces
from samplers.distributions.copulas import Groups, Nested, correlation_log_prior
from samplers.distributions.matrices import total
from samplers.distributions.student import Student, student
from samplers.distributions.tables import take
from samplers.optimize import inverse_root


class _GammaPrior(NamedTuple):
    shape: float
    rate: float

    def log_density_of_logs(self, value: Array) -> Array:
        """Sum the log density of the values' logs, whose Jacobian makes the power the shape and not one less."""
        return jnp.sum(self.shape * jnp.log(value) - self.rate * value)


PRECISION_PRIOR = _GammaPrior(shape=4.0, rate=4.5)  # of 1 / sigma ** 2
SKEW_PRIOR = _GammaPrior(shape=10.0, rate=10.0)  # of xi, around the symmetric value of 1
INTERCEPT_SD = 10.0  # in logs, around the median claim
_LEAST_DIMENSION = 255  # the t law is tabulated at least this far, so that most books share a compiled program


class Parameters(NamedTuple):
    """The parameters of the amounts, on their natural scales.

    Attributes:
        coefficients: Those of each coverage's log amount.
        sd: The paper's sigma, the scale of each log amount.
        skew: The paper's xi, which is 1 for a symmetric distribution.
        within: The paper's Lambda, the correlations within a file.
        between: The paper's gamma, which multiplies those for two files of one accident.
        log_jacobian: That of the map from free numbers to the correlations.
        spread_by_life: The coefficients of the life's spline in the log of each scale. There may be none.
    """

    coefficients: Float[Array, "coverages columns"]
    sd: Float[Array, "coverages"]
    skew: Float[Array, "coverages"]
    within: Float[Array, "coverages coverages"]
    between: Float[Array, ""]
    log_jacobian: Float[Array, ""]
    spread_by_life: Float[Array, "coverages spread_terms"]


class Family(NamedTuple):
    """What is fixed in the model of the amounts.

    Attributes:
        law: The t distribution of the copula.
        prior_sd: The standard deviation of each coefficient's normal prior.
        degrees: The degrees of freedom of the inverse-Wishart prior.
        centre: Its scale matrix.
        between_prior: The shapes of the beta prior of (gamma + 1) / 2.
        lowest_between: The gamma below which the largest accident's matrix is not positive definite.
        spline: That of the life, with whose columns a design then ends; or None.
        spread_prior_sd: The standard deviation of the normal priors of ``Parameters.spread_by_life``.
    """

    law: Student
    prior_sd: Float[Tensor, "*coverages columns"]
    degrees: float
    centre: Float[Tensor, "coverages coverages"]
    between_prior: Float[Tensor, "2"]
    lowest_between: float
    spline: LifeSpline | None = None
    spread_prior_sd: float = 1.0

    @classmethod
    def of(cls, settings: MultilevelSettings, degrees: float, coverages: int, columns: int, claimants: int) -> "Family":
        """Set the priors for a copula with these ``degrees``, and accidents of at most so many ``claimants``."""
        prior = settings.correlation_prior
        prior_degrees = np.float64(coverages + prior.weight)
        correlations = prior.centre + (1 - prior.centre) * np.eye(coverages)
        effect_sds = np.full(columns - 1, settings.coefficient_sd)
        largest_dimension = max(_LEAST_DIMENSION, coverages * claimants)
        return cls(
            law=student(degrees, largest_dimension),
            prior_sd=np.append(INTERCEPT_SD, effect_sds),
            degrees=prior_degrees,
            centre=prior_degrees * correlations,
            between_prior=np.array(prior.between),
            lowest_between=np.float64(-1 / max(claimants - 1, 1)),
            spread_prior_sd=np.float64(settings.coefficient_sd),
        )

    def parameters(self, position: Float[Tensor, "parameters"]) -> Parameters:
        """Map a vector of free numbers to the parameters."""
        coverages = len(self.centre)
        correlation = Correlation(coverages)
        shapes = ((coverages, self.prior_sd.shape[-1]), (coverages,), (coverages,), correlation.shape, ())
        of_spread = (coverages, 0 if self.spline is None else SPREAD_TERMS)
        parts = pieces(jnp.asarray(position), *shapes, of_spread)
        coefficients, log_sd, log_skew, free_within, free_between, spread_by_life = parts
        within, within_jacobian = correlation(free_within)
        between, between_jacobian = Between(self.lowest_between, 1.0)(free_between)
        return Parameters(
            coefficients=coefficients,
            sd=jnp.exp(log_sd),
            skew=jnp.exp(log_skew),
            within=within,
            between=between,
            log_jacobian=within_jacobian + between_jacobian,
            spread_by_life=spread_by_life,
        )

    def margins(self, parameters: Parameters, x: Float[Tensor, "columns files"]) -> Margins:
        """Return the distribution of each file's log amounts, one coverage at a time (section 3.3)."""
        mean = parameters.coefficients @ x
        log_widening = None
        if self.spline is not None:
            log_widening = parameters.spread_by_life @ self.spline.spread_columns(x[-LOCATION_TERMS:])
        return Margins(mean, parameters.sd[:, None], parameters.skew[:, None], self.law, log_widening)

    def log_prior(self, parameters: Parameters, log_scales: Float[Array, "coverages"]) -> Float[Array, ""]:
        """Return the log prior of the free parameters (section 3.5), given the inverse-Wishart's nuisance scales."""
        log_prior = -jnp.sum((parameters.coefficients / self.prior_sd) ** 2) / 2
        log_prior -= jnp.sum((parameters.spread_by_life / self.spread_prior_sd) ** 2) / 2
        log_prior += PRECISION_PRIOR.log_density_of_logs(parameters.sd**-2)
        log_prior += SKEW_PRIOR.log_density_of_logs(parameters.skew)
        gaps_to_bounds = jnp.array([1 + parameters.between, 1 - parameters.between])
        log_prior += (self.between_prior - 1) @ jnp.log(gaps_to_bounds)
        log_prior += correlation_log_prior(parameters.within, log_scales, self.degrees, self.centre)
        return log_prior + parameters.log_jacobian


class Amounts(NamedTuple):
    """The data of the regression of amounts, with the files in the order that ``groups`` asks for.

    ``masks`` flags the coverages that pay in each pattern, and ``log_amount`` may be anything finite for the others.
    ``log_scales`` are the nuisance scales of the correlation prior, which the likelihood does not need.
    """

    family: Family
    masks: Bool[Tensor, "coverages patterns"]
    groups: Groups
    x: Float[Tensor, "columns files"]
    log_amount: Float[Tensor, "coverages files"]
    pattern: Int[Tensor, "files"]
    log_scales: Float[Tensor, "coverages"] | None

    def log_likelihood(self, parameters: Parameters) -> Float[Array, "accidents"]:
        """Return each accident's log-likelihood: its copula's log density (section 3.4), plus its margins'."""
        pattern = jnp.asarray(self.pattern)
        present = take(self.masks, pattern)
        scores, log_densities = self.family.margins(parameters, self.x).scores(self.log_amount)
        scores = lax.optimization_barrier(jnp.where(present, scores, 0.0))
        copula = Nested(parameters.within, parameters.between, self.masks, self.groups)
        of_copula = copula.log_density(scores, pattern, self.family.law)
        of_margins = total(jnp.where(present, log_densities, 0.0))
        return of_copula + self.groups.sum(of_margins)

    def starting_point(self) -> tuple[Floats, Floats]:
        """Return a position from least squares, and a rough root of the posterior's covariance."""
        present = np.asarray(self.masks[:, self.pattern])
        prior_sds = np.broadcast_to(self.family.prior_sd, (len(present), len(self.x)))
        coefficients = []
        log_sds = []
        curvatures = []
        for pays, log_amount, prior_sd in zip(present, self.log_amount, prior_sds, strict=True):
            prior_precision = np.diag(prior_sd**-2.0)
            x = self.x[:, pays]
            y = log_amount[pays]
            gram = x @ x.T
            fitted = np.linalg.solve(gram + prior_precision, x @ y)
            squares = np.sum((y - fitted @ x) ** 2)
            variance = (squares + 2 * PRECISION_PRIOR.rate) / (pays.sum() + 2 * PRECISION_PRIOR.shape)
            coefficients.append(fitted)
            log_sds.append(np.log(variance) / 2)
            curvatures.append(gram / variance + prior_precision)

        # Each further parameter's curvature grows with the data that bear on it, from about that of its prior.
        counts = present.sum(axis=1)
        pairs = (present * 1.0 @ present.T)[np.tril_indices(len(present), -1)]
        of_log_sd = 2 * counts + 16
        of_log_skew = counts + 10
        of_within = pairs + 5
        of_between = len(self.groups.of_further) / 8 + 2
        diagonal = np.concatenate([of_log_sd, of_log_skew, of_within, [of_between]])

        log_skews = np.zeros(len(counts))
        free_within = np.full(len(pairs), 0.1)
        curvature = linalg.block_diag(*curvatures, np.diag(diagonal), *self._spread_curvatures(present))
        position = np.concatenate([*coefficients, log_sds, log_skews, free_within])
        return np.pad(position, (0, len(curvature) - len(position))), inverse_root(curvature)

    def _spread_curvatures(self, present: Bools) -> list[Floats]:
        """Give each coverage's coefficients of the spread the curvature that they would have in a normal margin."""
        spline = self.family.spline
        if spline is None:
            return []
        columns = np.asarray(spline.spread_columns(self.x[-LOCATION_TERMS:]))
        of_prior = np.eye(SPREAD_TERMS) / self.family.spread_prior_sd**2
        return [2 * columns * pays @ columns.T + of_prior for pays in present]


def log_posterior(position: Float[Array, "parameters"], data: Amounts) -> Float[Array, ""]:
    """Return the log posterior of the amounts' free parameters, up to a constant."""
    assert data.log_scales is not None
    parameters = data.family.parameters(position)
    log_likelihood = data.log_likelihood(parameters).sum()
    return log_likelihood + data.family.log_prior(parameters, jnp.asarray(data.log_scales))


class ScalesData(NamedTuple):
    """What the nuisance scales of the correlation prior depend on.

    Attributes:
        degrees: The inverse-Wishart's degrees of freedom.
        weights: Its scale matrix times the inverse of the correlations, element by element.
    """

    degrees: float
    weights: Float[Array, "coverages coverages"]


def scales_log_posterior(log_scales: Float[Array, "coverages"], data: ScalesData) -> Float[Array, ""]:
    """Return the log density of the logs of the inverse-Wishart's standard deviations, given its correlations."""
    inverse_scales = jnp.exp(-log_scales)
    trace = jnp.sum(inverse_scales[:, None] * data.weights * inverse_scales)
    return -data.degrees * log_scales.sum() - trace / 2
