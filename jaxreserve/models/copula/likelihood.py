"""Equation (6). Coordinates are the coverages and then the settlement time, all on the log scale."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxreserve.model_parts.regression.severity import Prior
from jaxreserve.records import stored_as
from samplers.constraints import Correlation, pieces
from samplers.distributions.copulas import gaussian_log_density
from samplers.distributions.families import SHAPES, Margins
from samplers.distributions.matrices import total
from samplers.distributions.orthants import UNBOUNDED, log_orthant
from samplers.distributions.tables import take


class Rows(NamedTuple):
    """Claims with known values, or open ones with the values that they are known to exceed."""

    row: Any  # in the matrix
    log_value: Any  # (coordinates, rows); anything finite where absent
    present: Any
    weight: Any

    def only(self, coordinates: Any) -> "Rows":
        return self._replace(log_value=self.log_value[coordinates], present=self.present[coordinates])


class Predictor(NamedTuple):
    """What covariates do to each margin: move it, or stretch it about its scale as a GB2's first shape does."""

    location: Array  # (coordinates, rows)
    log_stretch: Array | None
    pivot: Array

    @classmethod
    def of(cls, margins: Array, in_shape: Any, pivot: Array, x: Array) -> "Predictor":
        linear, intercept = margins[:, :-SHAPES] @ x, margins[:, :1]
        if in_shape is None:
            return cls(linear, None, pivot)
        return cls(jnp.where(in_shape[:, None], intercept, linear), in_shape[:, None] * (linear - intercept), pivot)

    def at(self, row: Array) -> "Predictor":
        return Predictor(
            take(self.location, row), None if self.log_stretch is None else take(self.log_stretch, row), self.pivot
        )

    def residuals(self, log_value: Array) -> tuple[Array, Any]:
        """And the log of their derivative."""
        if self.log_stretch is None:
            return log_value - self.location, 0.0
        return self.pivot + (log_value - self.location - self.pivot) * jnp.exp(self.log_stretch), self.log_stretch

    def value(self, coordinate: Any, residual: Array) -> Array:
        if self.log_stretch is not None:
            residual = self.pivot[coordinate] + (residual - self.pivot[coordinate]) * jnp.exp(
                -self.log_stretch[coordinate]
            )
        return self.location[coordinate] + residual


def scores_and_densities(
    margins: Margins, predictor: Predictor, log_value: Array, present: Any = True
) -> tuple[Array, Array]:
    residual, log_slope = predictor.residuals(log_value)
    residual = lax.optimization_barrier(jnp.where(present, residual, 0.0))
    return margins.scores(residual), margins.law.log_density(residual) + log_slope


def correlation_matrix(with_time: Any, partial: Any) -> Any:
    """From each coverage's correlation with the time, and theirs given the time. Any such pair is a valid matrix."""
    xp = with_time.__array_namespace__()
    rest, ones = xp.sqrt(1 - with_time**2), xp.ones_like(with_time[..., :1])
    loading, padding = xp.concat([with_time, ones], axis=-1), [(0, 0)] * (partial.ndim - 2) + [(0, 1)] * 2
    return loading[..., :, None] * loading[..., None, :] + xp.pad(
        rest[..., :, None] * partial * rest[..., None, :], padding
    )


def exact_terms(margins: Margins, predictor: Predictor, correlation: Array, rows: Rows) -> Array:
    scores, densities = scores_and_densities(margins, predictor, rows.log_value, rows.present)
    terms, size = total(jnp.where(rows.present, densities, 0.0)), len(correlation)
    if size == 1:
        return terms
    bits = 1 << np.arange(size, dtype=np.int32)[:, None]
    scores, pattern = lax.optimization_barrier((jnp.where(rows.present, scores, 0.0), total(bits * rows.present)))
    return terms + gaussian_log_density(scores, correlation, (np.arange(2**size) & bits) > 0, pattern)


def censored_terms(margins: Margins, predictor: Predictor, correlation: Array, rows: Rows) -> Array:
    scores = scores_and_densities(margins, predictor, rows.log_value, rows.present)[0]
    return log_orthant(jnp.where(rows.present, scores, UNBOUNDED), correlation)


@stored_as("copula parameters")
class Parameters(NamedTuple):
    margins: Any  # (coordinates, columns + SHAPES)
    with_time: Any  # Fisher's z of each coverage's correlation with the time
    partial: Any  # the coverages' correlation matrix, given the time

    @property
    def correlation(self) -> Any:
        return correlation_matrix(self.with_time.__array_namespace__().tanh(self.with_time), self.partial)


@stored_as("copula form")
class Form(NamedTuple):
    """What is fixed, by coordinate."""

    families: Any
    in_shape: Any  # None where no margin takes its covariates in a shape
    prior: Prior  # of the margins
    dependence_sd: Any  # of the normal prior on each correlation's free number
    switches: Any  # 1 or 0, for dependence on the time and between coverages

    def only(self, coordinates: Any) -> "Form":
        prior = Prior(self.prior.centre[coordinates], self.prior.sd[coordinates])
        return self._replace(
            families=self.families[coordinates],
            in_shape=None if self.in_shape is None else self.in_shape[coordinates],
            prior=prior,
        )

    def split(self, position: Any) -> list[Any]:
        count = len(self.families) - 1
        return pieces(position, self.prior.sd.shape, (count,), Correlation(count).shape)

    def parameters(self, position: Array) -> Parameters:
        margins, with_time, partial = self.split(position)
        return Parameters(
            margins, self.switches[0] * with_time, Correlation(len(with_time))(self.switches[1] * partial)[0]
        )

    def tabulate(self, margins: Array, x: Array, quantiles: bool = False) -> tuple[Margins, Predictor]:
        tables = Margins.of(self.families, margins[:, -SHAPES:], quantiles)
        return tables, Predictor.of(margins, self.in_shape, tables.law.shift, x)


def flatten(parameters: Parameters) -> Any:
    """The position that ``Form.parameters`` reads."""
    return np.concatenate(
        [
            parameters.margins.ravel(),
            parameters.with_time,
            Correlation(len(parameters.partial)).free(parameters.partial),
        ]
    )


class Sample(NamedTuple):
    form: Form
    x: Any  # (columns, distinct rows)
    exact: Rows
    censored: Rows | None

    def only(self, coordinates: Any) -> "Sample":
        return Sample(
            self.form.only(coordinates),
            self.x,
            self.exact.only(coordinates),
            self.censored and self.censored.only(coordinates),
        )

    def terms(self, margins: Margins, predictor: Predictor, correlation: Array) -> list[Array]:
        """By row, times its weight: for the exact rows, and any censored ones."""
        kinds = ((exact_terms, self.exact), (censored_terms, self.censored))
        return [own.weight * terms(margins, predictor.at(own.row), correlation, own) for terms, own in kinds if own]


def log_posterior(position: Array, sample: Sample) -> Array:
    form, own = sample.form, sample.form.parameters(position)
    terms = sample.terms(*form.tabulate(own.margins, sample.x), own.correlation)
    dependence = jnp.sum((position[own.margins.size :] / form.dependence_sd) ** 2) / 2
    return sum(part.sum() for part in terms) + form.prior.log_density(own.margins) - dependence
