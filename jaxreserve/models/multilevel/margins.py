"""The map between a skew-normal log amount and its t score, tabulated both ways for each value of the skew."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from samplers.distributions import normal, skew_normal
from samplers.distributions.elementary import log
from samplers.distributions.student import Student
from samplers.distributions.tables import Cubic

_DISTANCES = (-14.0, 14.0, 337)  # from the mode, where the map has a kink and the table a node
_REACHES = (-8.0, 8.0, 385)  # signed logs of 1 + |score|


def _score_table(skew: Array, law: Student) -> Cubic:
    distance: Any = np.linspace(*_DISTANCES)
    mass = skew_normal.half_mass(distance > 0, skew)
    outer = mass * normal.tail(np.abs(distance))
    score = law.score(jnp.minimum(outer, 1 - outer), (distance > 0) ^ (outer > 0.5))
    slope = jnp.exp(normal.log_density(distance) - law.log_density(score**2))
    # A cell takes its own half's slope at both ends, so the two halves are tabulated apart.
    step, middle = distance[1] - distance[0], len(distance) // 2
    left = Cubic.through(0, step, score[:, : middle + 1], slope[:, : middle + 1] * mass[:, :1])
    right = Cubic.through(0, step, score[:, middle:], slope[:, middle:] * mass[:, -1:])
    return Cubic(distance[0], step, jnp.concatenate([left.pieces[..., :-1], right.pieces[..., 1:]], axis=-1))


@jax.custom_jvp
def _scores(distance: Array, skew: Array, law: Student) -> Array:
    return lax.optimization_barrier(_score_table(skew, law))(distance, np.arange(len(skew))[:, None])


@_scores.defjvp
def _scores_and_changes(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A second table holds the derivative in the skew, which saves scattering gradients into the first."""
    (distance, skew, law), rows = primals, np.arange(len(primals[1]))[:, None]
    table, pieces = jax.jvp(lambda own: _score_table(own, law).pieces, (skew,), (jnp.ones_like(skew),))
    start, step = _DISTANCES[0], (_DISTANCES[1] - _DISTANCES[0]) / (_DISTANCES[2] - 1)
    table, by_skew = (Cubic(start, step, own) for own in lax.optimization_barrier((table, pieces)))
    score, *slopes = lax.optimization_barrier(
        (table(distance, rows), table.slope(distance, rows), by_skew(distance, rows))
    )
    return score, slopes[0] * tangents[0] + slopes[1] * tangents[1]


class Margins(NamedTuple):
    """Arrays are (coverages, files), or (coverages, 1)."""

    mean: Array
    sd: Array
    skew: Array
    law: Student

    def scores(self, log_amount: Array) -> tuple[Array, Array]:
        """The t scores, and the log densities."""
        distance = lax.optimization_barrier(skew_normal.distance((log_amount - self.mean) * (1 / self.sd), self.skew))
        height = lax.optimization_barrier(skew_normal.log_height(self.skew) - log(self.sd))
        return lax.optimization_barrier(_scores(distance, self.skew, self.law)), normal.log_density(distance) + height

    def quantiles(self) -> "Quantiles":
        reach = np.linspace(*_REACHES)
        score: Any = np.sign(reach) * np.expm1(np.abs(reach))
        standard = skew_normal.quantile(*self.law.smaller_tail(score), self.skew)
        log_slope = self.law.log_density(score**2) - skew_normal.log_density(standard, self.skew) + np.abs(reach)
        # Where the t law is near normal, its tail at the far nodes is too small to invert.
        slope = jnp.where(self.law.smaller_tail(score)[0] > 1e-90, jnp.exp(jnp.minimum(log_slope, 10.0)), 0.0)
        table = Cubic.through(reach[0], reach[1] - reach[0], self.sd * standard, self.sd * slope)
        return Quantiles(self.mean, lax.optimization_barrier(table))


class Quantiles(NamedTuple):
    mean: Array
    table: Cubic

    def _residual(self, coverage: Any, score: Array) -> Array:
        return self.table(jnp.sign(score) * log(1 + jnp.abs(score)), coverage)

    def of(self, coverage: Array, score: Array) -> Array:
        """One coverage's log amounts."""
        return self.mean[coverage] + self._residual(coverage, score)

    def of_all(self, scores: Array) -> Array:
        return self.mean + self._residual(np.arange(len(scores))[:, None], scores)
