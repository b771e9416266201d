"""The map between a skew-normal log amount and its t score, tabulated both ways for each value of the skew.

A distance is a log amount's from its mode, in the standard deviations of its side. The map has a kink at zero, where
the table has a node. A reach is the signed log of 1 + |score|, which spreads the nodes over the t law's long tails.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxreserve.arrays import Tensor
from samplers.distributions import normal, skew_normal
from samplers.distributions.elementary import log
from samplers.distributions.student import Student
from samplers.distributions.tables import Cubic

_FARTHEST_DISTANCE = 14.0
_DISTANCE_NODES = 337  # odd, so that one lies at the mode
_FARTHEST_REACH = 8.0
_REACH_NODES = 385
_SMALLEST_TAIL = 1e-90  # where the t law is near normal, its tail at the far nodes is too small to invert
_LARGEST_LOG_SLOPE = 10.0


def _score_table(skew: Float[Array, "coverages 1"], law: Student) -> Cubic:
    """Tabulate each coverage's score as a function of the distance."""
    # The nodes are NumPy's, so that what depends on them alone is worked out before compiling.
    distance: Any = np.linspace(-_FARTHEST_DISTANCE, _FARTHEST_DISTANCE, _DISTANCE_NODES)
    is_above_mode = distance > 0
    mass = skew_normal.half_mass(is_above_mode, skew)
    outer = mass * normal.tail(np.abs(distance))
    score = law.score(jnp.minimum(outer, 1 - outer), (outer > 0.5) ^ is_above_mode)
    slope = jnp.exp(normal.log_density(distance) - law.log_density(score**2))

    # A cell takes the slope of its half at both ends, so the two halves are tabulated apart.
    step = distance[1] - distance[0]
    mode = _DISTANCE_NODES // 2
    left = Cubic.through(0, step, score[:, : mode + 1], slope[:, : mode + 1] * mass[:, :1])
    right = Cubic.through(0, step, score[:, mode:], slope[:, mode:] * mass[:, -1:])
    pieces = jnp.concatenate([left.pieces[..., :-1], right.pieces[..., 1:]], axis=-1)
    return Cubic(distance[0], step, pieces)


@jax.custom_jvp
def _scores(distance: Array, skew: Array, law: Student) -> Array:
    """Look up the scores of these distances."""
    table = lax.optimization_barrier(_score_table(skew, law))
    return table(distance, np.arange(len(skew))[:, None])


@_scores.defjvp
def _scores_and_changes(
    primals: tuple[Array, Array, Student], tangents: tuple[Array, Array, Student]
) -> tuple[Array, Array]:
    """Differentiate by a second table, of the derivative in the skew, which saves scattering into the first."""
    distance, skew, law = primals
    distance_change, skew_change, _ = tangents
    both_pieces = jax.jvp(lambda skew: _score_table(skew, law).pieces, (skew,), (jnp.ones_like(skew),))
    pieces, derivative_pieces = lax.optimization_barrier(both_pieces)
    step = 2 * _FARTHEST_DISTANCE / (_DISTANCE_NODES - 1)
    table = Cubic(-_FARTHEST_DISTANCE, step, pieces)
    derivative_table = Cubic(-_FARTHEST_DISTANCE, step, derivative_pieces)

    coverage = np.arange(len(skew))[:, None]
    score = table(distance, coverage)
    by_distance = table.slope(distance, coverage)
    by_skew = derivative_table(distance, coverage)
    score, by_distance, by_skew = lax.optimization_barrier((score, by_distance, by_skew))
    return score, by_distance * distance_change + by_skew * skew_change


class Quantiles(NamedTuple):
    """The map from t scores back to log amounts. ``table`` gives each coverage's residual, from the reach."""

    mean: Float[Array, "coverages files"]
    table: Cubic
    widening: Float[Array, "coverages files"] | None  # multiplies the residual

    def _residual(self, coverage: Tensor, score: Array) -> Array:
        reach = jnp.sign(score) * log(1 + jnp.abs(score))
        return self.table(reach, coverage)

    def of(self, coverage: Int[Array, ""], score: Float[Array, "... files"]) -> Float[Array, "... files"]:
        """Return one coverage's log amounts at these scores."""
        widening = 1.0 if self.widening is None else self.widening[coverage]
        return self.mean[coverage] + widening * self._residual(coverage, score)

    def of_all(self, scores: Float[Array, "coverages files"]) -> Float[Array, "coverages files"]:
        """Return every coverage's log amounts at these scores."""
        widening = 1.0 if self.widening is None else self.widening
        return self.mean + widening * self._residual(np.arange(len(scores))[:, None], scores)


class Margins(NamedTuple):
    """The skew-normal distributions of the log amounts, and the t ``law`` of their scores.

    ``log_widening``, where there is one, is added to the log of ``sd`` file by file.
    """

    mean: Float[Array, "coverages files"]
    sd: Float[Array, "coverages 1"]
    skew: Float[Array, "coverages 1"]
    law: Student
    log_widening: Float[Array, "coverages files"] | None = None

    def scores(self, log_amount: Float[Tensor, "coverages files"]) -> tuple[Array, Array]:
        """Return the t scores of these log amounts, and their log densities, both in the same shape."""
        standard = (jnp.asarray(log_amount) - self.mean) * (1 / self.sd)
        log_height = lax.optimization_barrier(skew_normal.log_height(self.skew) - log(self.sd))
        if self.log_widening is not None:
            standard *= jnp.exp(-self.log_widening)
            log_height -= self.log_widening
        distance = lax.optimization_barrier(skew_normal.distance(standard, self.skew))
        scores = lax.optimization_barrier(_scores(distance, self.skew, self.law))
        return scores, normal.log_density(distance) + log_height

    def quantiles(self) -> Quantiles:
        """Tabulate the inverse of ``scores``."""
        reach = np.linspace(-_FARTHEST_REACH, _FARTHEST_REACH, _REACH_NODES)
        score: Any = np.sign(reach) * np.expm1(np.abs(reach))  # in NumPy, as the distances are
        tail, is_upper = self.law.smaller_tail(score)
        standard = skew_normal.quantile(tail, is_upper, self.skew)
        log_slope = self.law.log_density(score**2) - skew_normal.log_density(standard, self.skew) + np.abs(reach)
        slope = jnp.exp(jnp.minimum(log_slope, _LARGEST_LOG_SLOPE))
        slope = jnp.where(tail > _SMALLEST_TAIL, slope, 0.0)
        table = Cubic.through(reach[0], reach[1] - reach[0], self.sd * standard, self.sd * slope)
        widening = None if self.log_widening is None else jnp.exp(self.log_widening)
        return Quantiles(self.mean, lax.optimization_barrier(table), widening)
