"""Equation (6). Coordinates are the coverages and then the settlement time, all on the log scale.

A value's score is the standard normal quantile of its probability under its margin, as in equation (3).

Two things may be added. Splines of the time move and widen the amounts' margins. And the time may be counted in the
cumulative hazard of a piecewise-constant baseline, on which clock a Weibull regression gives proportional hazards.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.model_parts.regression.severity import Prior
from jaxreserve.model_parts.ultimates.hazard import Baseline
from jaxreserve.model_parts.ultimates.life_spline import LOCATION_TERMS, LifeSpline
from jaxreserve.records import stored_as
from samplers.constraints import Correlation, pieces
from samplers.distributions.copulas import gaussian_log_density
from samplers.distributions.families import SHAPES, Margins
from samplers.distributions.matrices import total
from samplers.distributions.orthants import UNBOUNDED, log_orthant
from samplers.distributions.tables import take

Coordinates = list[int] | Tensor


class Rows(NamedTuple):
    """Claims with known values, or open ones with the values that they are known to exceed.

    Attributes:
        row: Each claim's place in the design matrix.
        log_value: Its log amounts and log time; anything finite where absent.
        present: Whether the coordinate has a value. A coverage that pays nothing has none.
        weight: In the likelihood; 0 for padding.
        life_columns: The splines' columns at each claim's time, once ``Form.prepared`` has added it.
    """

    row: Int[Tensor, "claims"]
    log_value: Float[Tensor, "coordinates claims"]
    present: Bool[Tensor, "coordinates claims"]
    weight: Float[Tensor, "claims"]
    life_columns: Float[Tensor, "spline claims"] | None = None

    def only(self, coordinates: Coordinates) -> "Rows":
        """Keep these coordinates of every claim."""
        return self._replace(log_value=self.log_value[coordinates], present=self.present[coordinates])

    def followed_by(self, other: "Rows") -> "Rows":
        """Join two sets of claims, in arrays of the second's kind."""
        xp = other.log_value.__array_namespace__()
        return jax.tree.map(lambda *pair: xp.concat(pair, axis=-1), self, other)


class Predictor(NamedTuple):
    """What covariates do to each margin: move it, or stretch it about its scale as a GB2's first shape does.

    Attributes:
        location: Of the log value.
        log_stretch: The log of the factor on residuals, or None where nothing can stretch a margin.
        pivot: The residual that stretching leaves in place.
        by_life: The coefficients of the time's splines, in the location and then in the log spread.
    """

    location: Float[Tensor, "coordinates rows"]
    log_stretch: Float[Tensor, "coordinates rows"] | None
    pivot: Float[Tensor, "coordinates 1"]
    by_life: Float[Tensor, "coordinates spline_terms"]

    @classmethod
    def of(cls, margins: Tensor, in_shape: Tensor | None, pivot: Tensor, x: Tensor) -> "Predictor":
        """Apply ``Parameters.margins`` to a design matrix. ``in_shape`` is as in ``Form``."""
        linear = margins[:, : len(x)] @ x
        by_life = margins[:, len(x) : -SHAPES]
        if in_shape is None:
            return cls(linear, jnp.zeros_like(linear) if by_life.size else None, pivot, by_life)
        intercept = margins[:, :1]
        location = jnp.where(in_shape[:, None], intercept, linear)
        return cls(location, in_shape[:, None] * (linear - intercept), pivot, by_life)

    def at(self, row: Int[Tensor, "claims"]) -> "Predictor":
        """Look up each claim's row of the design matrix."""
        location = take(self.location, row)
        log_stretch = None if self.log_stretch is None else take(self.log_stretch, row)
        return self._replace(location=location, log_stretch=log_stretch)

    def given(self, life_columns: Float[Tensor, "spline claims"] | None) -> "Predictor":
        """Add the effect of each claim's time, if there is a spline of it."""
        if life_columns is None:
            return self
        assert self.log_stretch is not None
        location = self.location + self.by_life[:, :LOCATION_TERMS] @ life_columns[:LOCATION_TERMS]
        log_stretch = self.log_stretch - self.by_life[:, LOCATION_TERMS:] @ life_columns[LOCATION_TERMS:]
        return self._replace(location=location, log_stretch=log_stretch)

    def of_rows(self, rows: Rows) -> "Predictor":
        """Find the effects on some prepared claims."""
        return self.at(rows.row).given(rows.life_columns)

    def residuals(self, log_value: Float[Tensor, "coordinates rows"]) -> tuple[Tensor, Tensor | float]:
        """Take the covariates' effects out of log values. Also return the log of that map's derivative."""
        centred = log_value - self.location
        if self.log_stretch is None:
            return centred, 0.0
        return self.pivot + (centred - self.pivot) * jnp.exp(self.log_stretch), self.log_stretch

    def value(self, coordinate: int | slice | Array, residual: Array) -> Array:
        """Put the covariates' effects back into the residuals of a coordinate, or of a slice of them."""
        if self.log_stretch is not None:
            pivot = self.pivot[coordinate]
            residual = (residual - pivot) * jnp.exp(-self.log_stretch[coordinate]) + pivot
        return residual + self.location[coordinate]


class Marginals(NamedTuple):
    """Values as their margins see them. Both are arbitrary, but finite, where a value is absent.

    Attributes:
        score: The normal score.
        log_density: The margin's, of the log value.
    """

    score: Float[Array, "coordinates claims"]
    log_density: Float[Array, "coordinates claims"]


def marginals(margins: Margins, predictor: Predictor, rows: Rows) -> Marginals:
    """Evaluate each margin at these claims' values. The predictor has a row for each claim."""
    residual, log_slope = predictor.residuals(rows.log_value)
    residual = lax.optimization_barrier(jnp.where(rows.present, residual, 0.0))
    return Marginals(margins.scores(residual), margins.law.log_density(residual) + log_slope)


def correlation_matrix(
    with_time: Float[Tensor, "*draws coverages"], partial: Float[Tensor, "*draws coverages coverages"]
) -> Float[Tensor, "*draws coordinates coordinates"]:
    """Build the copula's matrix from each coverage's correlation with the time, and theirs given the time.

    Any correlations with the time and any valid partial matrix give a valid matrix.
    """
    xp = with_time.__array_namespace__()
    sd_given_time = xp.sqrt(1 - with_time**2)
    loading = xp.concat([with_time, xp.ones_like(with_time[..., :1])], axis=-1)
    through_time = loading[..., :, None] * loading[..., None, :]
    given_time = sd_given_time[..., :, None] * partial * sd_given_time[..., None, :]
    room_for_time = [(0, 0)] * (partial.ndim - 2) + [(0, 1), (0, 1)]
    return through_time + xp.pad(given_time, room_for_time)


def _exact_terms(margins: Margins, predictor: Predictor, correlation: Array, rows: Rows) -> Array:
    """Compute log f of equation (6), by claim: the margins and the copula of the coordinates that are present."""
    marginal = marginals(margins, predictor, rows)
    of_margins = total(jnp.where(rows.present, marginal.log_density, 0.0))
    size = len(correlation)
    if size == 1:
        return of_margins
    bits = 1 << np.arange(size, dtype=np.int32)[:, None]
    scores = jnp.where(rows.present, marginal.score, 0.0)
    scores, pattern = lax.optimization_barrier((scores, total(bits * rows.present)))
    every_pattern = (np.arange(2**size) & bits) > 0
    return of_margins + gaussian_log_density(scores, correlation, every_pattern, pattern)


def _censored_terms(margins: Margins, predictor: Predictor, correlation: Array, rows: Rows) -> Array:
    """Compute log S of equation (6), by claim: the chance that each coordinate exceeds its bound."""
    scores = marginals(margins, predictor, rows).score
    return log_orthant(jnp.where(rows.present, scores, UNBOUNDED), correlation)


@stored_as("copula parameters")
class Parameters(NamedTuple):
    """The parameters of the margins and the copula.

    Attributes:
        margins: Each coordinate's coefficients, and then its free shapes.
        with_time: Fisher's z of each coverage's correlation with the time.
        partial: The coverages' correlation matrix, given the time.
    """

    margins: Float[Tensor, "*draws coordinates columns+shapes"]
    with_time: Float[Tensor, "*draws coverages"]
    partial: Float[Tensor, "*draws coverages coverages"]

    @property
    def correlation(self) -> Float[Tensor, "*draws coordinates coordinates"]:
        """The correlation matrix of equation (3)."""
        xp = self.with_time.__array_namespace__()
        return correlation_matrix(xp.tanh(self.with_time), self.partial)


def stacked_prior(priors: Sequence[Prior]) -> Prior:
    """Stack the priors of several regressions along a new first axis."""
    return Prior(centre=np.array([prior.centre for prior in priors]), sd=np.array([prior.sd for prior in priors]))


@stored_as("copula form")
class Form(NamedTuple):
    """What is held fixed while the parameters are fitted.

    Attributes:
        families: Each margin's place in ``FAMILIES``.
        in_shape: Whether the margin takes its covariates in a shape; None where the settings let none do so.
        prior: Of ``Parameters.margins``.
        dependence_sd: Of the normal prior on each correlation's free number.
        switches: 1 or 0, for dependence on the time and then for that between coverages.
        spline: The columns that the time adds to each margin's design, or None. The time's own margin has them pinned.
        baseline: One value of the hazard by which the time is counted, or None if it is counted in days.
    """

    families: Int[Tensor, "coordinates"]
    in_shape: Bool[Tensor, "coordinates"] | None
    prior: Prior
    dependence_sd: float | Float[Array, ""]
    switches: Float[Tensor, "2"]
    spline: LifeSpline | None = None
    baseline: Baseline | None = None

    def on_clock(self, rows: Rows) -> Rows:
        """Restate the times of rows that have every coordinate as the time's margin counts them."""
        if self.baseline is None:
            return rows
        xp = rows.log_value.__array_namespace__()
        log_time = self.baseline.log_cumulative(rows.log_value[-1:])
        return rows._replace(log_value=xp.concat([rows.log_value[:-1], log_time]))

    def prepared(self, rows: Rows) -> Rows:
        """Make rows that have every coordinate, and times in days, ready for a ``Sample``."""
        life_columns = None if self.spline is None else self.spline.all_columns(rows.log_value[-1])
        return self.on_clock(rows)._replace(life_columns=life_columns)

    @property
    def time_switch(self) -> Float[Tensor, ""]:
        """1 if the amounts depend on the settlement time, or else 0."""
        return self.switches[0]

    @property
    def coverage_switch(self) -> Float[Tensor, ""]:
        """1 if the amounts depend on each other given the time, or else 0."""
        return self.switches[1]

    def only(self, coordinates: Coordinates) -> "Form":
        """Keep the margins of these coordinates."""
        prior = Prior(self.prior.centre[coordinates], self.prior.sd[coordinates])
        in_shape = None if self.in_shape is None else self.in_shape[coordinates]
        return self._replace(families=self.families[coordinates], in_shape=in_shape, prior=prior)

    def parameters(self, position: Float[Array, "parameters"]) -> Parameters:
        """Read a vector of free numbers, as ``flatten`` makes it. Dependence that is switched off comes out as none."""
        coverages = len(self.families) - 1
        constraint = Correlation(coverages)
        margins, with_time, free = pieces(position, self.prior.sd.shape, (coverages,), constraint.shape)
        with_time = with_time * self.time_switch
        partial, _ = constraint(free * self.coverage_switch)
        return Parameters(margins, with_time, partial)

    def tabulate(self, margins: Tensor, x: Tensor, quantiles: bool = False) -> tuple[Margins, Predictor]:
        """Evaluate the margins at one value of their parameters.

        Args:
            margins: As in ``Parameters``.
            x: A design matrix.
            quantiles: Whether the tables must also turn scores back into residuals.

        Returns:
            Tables of the residuals' distributions, and the covariates' effects for each row of ``x``.
        """
        tables = Margins.of(self.families, margins[:, -SHAPES:], quantiles)
        return tables, Predictor.of(margins, self.in_shape, tables.law.shift, x)


def flatten(parameters: Parameters) -> Floats:
    """Return the vector of free numbers that ``Form.parameters`` reads."""
    free = Correlation(len(parameters.partial)).free(np.asarray(parameters.partial))
    return np.concatenate([parameters.margins.ravel(), parameters.with_time, free])


class Sample(NamedTuple):
    """The data of the likelihood.

    Attributes:
        form: What is held fixed.
        x: The design matrix.
        exact: Closed claims, and any imputed ones.
        censored: Open claims, or None where they are imputed instead.
    """

    form: Form
    x: Float[Tensor, "columns rows"]
    exact: Rows
    censored: Rows | None

    def only(self, coordinates: Coordinates) -> "Sample":
        """Keep these coordinates of every claim."""
        censored = None if self.censored is None else self.censored.only(coordinates)
        return Sample(self.form.only(coordinates), self.x, self.exact.only(coordinates), censored)

    def terms(self, margins: Margins, predictor: Predictor, correlation: Tensor) -> list[Tensor]:
        """Return each claim's log likelihood times its weight: an array for the exact rows, and one for any others."""
        correlation = jnp.asarray(correlation)
        exact = self.exact
        terms = [exact.weight * _exact_terms(margins, predictor.of_rows(exact), correlation, exact)]
        censored = self.censored
        if censored is not None:
            terms.append(censored.weight * _censored_terms(margins, predictor.of_rows(censored), correlation, censored))
        return terms


def log_posterior(position: Float[Array, "parameters"], sample: Sample) -> Float[Array, ""]:
    """Return equation (6) plus the log priors, up to a constant, at a vector that ``Form.parameters`` reads."""
    form = sample.form
    parameters = form.parameters(position)
    margins, predictor = form.tabulate(parameters.margins, sample.x)
    terms = sample.terms(margins, predictor, parameters.correlation)
    dependence = position[parameters.margins.size :]
    dependence_penalty = jnp.sum((dependence / form.dependence_sd) ** 2) / 2
    log_likelihood = sum(jnp.sum(part) for part in terms)
    return log_likelihood + form.prior.log_density(parameters.margins) - dependence_penalty
