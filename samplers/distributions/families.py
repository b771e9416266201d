"""Positive distributions for regression: log-normal, gamma, Pareto, Weibull, log-logistic and GB2.

In each, ``log Y = predictor + shift + spread * W``, where W is standard normal, the log of a gamma variable, or the
logit of a beta variable. So one program serves every family, and one table per set of shapes gives W's normal
score or its quantile: JAX has no quantile for these, and no gradient in their shapes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array

from samplers.distributions import normal
from samplers.distributions.elementary import log, softplus
from samplers.distributions.tables import Cubic

FAMILIES = ("log-normal", "gamma", "pareto", "weibull", "log-logistic", "gb2")
SHAPE_COUNTS = (1, 1, 1, 1, 1, 3)
SHAPES = 3  # free numbers that every family takes; one that has a single shape reads the first
_NORMAL, _LOG_GAMMA, _LOGIT_BETA = range(3)
_KINDS = (_NORMAL, _LOG_GAMMA, _LOGIT_BETA, _LOG_GAMMA, _LOGIT_BETA, _LOGIT_BETA)
_CELLS, _DEPTH = 192, 70.0  # the table ends where the log density has fallen this far, at a score of about 11.5
_SCORES = (-9.0, 9.0, 145)


class Law(NamedTuple):
    """Of ``log Y - predictor``. Arrays are numbers, or broadcast against the data."""

    kind: Any
    p: Any
    q: Any
    shift: Any
    spread: Any

    @classmethod
    def of(cls, family: Any, free: Any) -> "Law":
        """From a family's number and its ``SHAPES`` free numbers, in NumPy or JAX.

        The first is the log of a spread: sigma, the gamma's coefficient of variation, the inverse root of the
        Pareto's index, or the inverse of the Weibull's or log-logistic's shape. The gamma's predictor is its log
        mean. The GB2's predictor and spread are close to the mean and deviation of log Y, whatever its other shapes:
        in its usual terms the posterior is a curved ridge, whose ends samplers seldom reach.
        """
        xp = free.__array_namespace__()
        first, p, q = (
            xp.exp(xp.clip(free[0], -7, 3)),
            xp.exp(xp.clip(free[1], -6, 12)),
            xp.exp(xp.clip(free[2], -6, 12)),
        )
        index, one = first**-2, first**0
        gb2_spread = first / xp.sqrt(p**-2 + 1 / (p + 0.5) + q**-2 + 1 / (q + 0.5))
        gb2_centre = xp.log((p + 0.5) / (q + 0.5)) - 1 / p + 1 / q
        by_family = [
            (one, one, 0 * one, first),
            (index, one, -xp.log(index), one),
            (one, index, xp.log(index), one),
            (one, one, 0 * one, first),
            (one, one, 0 * one, first),
            (p, q, -gb2_spread * gb2_centre, gb2_spread),
        ]
        kind = xp.asarray(_KINDS)[family]
        return cls(
            kind, *(sum((family == n) * own for n, own in enumerate(values)) for values in zip(*by_family, strict=True))
        )

    @property
    def tail_index(self) -> Any:
        """Moments exist below it."""
        return np.where(self.kind == _LOGIT_BETA, self.q / self.spread, np.inf)

    def _log_kernel(self, w: Array) -> Array:
        capped = jnp.minimum(w, 40.0)
        power = jnp.exp(capped)
        falling = jnp.where(self.kind == _LOG_GAMMA, power * (1 + w - capped), (self.p + self.q) * softplus(w))
        return jnp.where(self.kind == _NORMAL, -(w**2) / 2, self.p * w - falling)

    def _log_constant(self) -> Array:
        beta = jnp.where(self.kind == _LOGIT_BETA, gammaln(self.p + self.q) - gammaln(self.q), 0.0)
        return lax.optimization_barrier(
            jnp.where(self.kind == _NORMAL, -normal.LOG_ROOT_TWO_PI, beta - gammaln(self.p))
        )

    def standard(self, residual: Array) -> Array:
        return (residual - self.shift) * (1 / self.spread)

    def log_kernel_at(self, residual: Array) -> Array:
        return self._log_kernel(self.standard(residual))

    def log_height(self) -> Array:
        """What makes the kernel a density."""
        return self._log_constant() - log(self.spread)

    def log_density(self, residual: Array) -> Array:
        """Of the log of the variable."""
        return self.log_kernel_at(residual) + lax.optimization_barrier(self.log_height())

    def _grid(self) -> "_Grid":
        beta, flat = self.kind == _LOGIT_BETA, self.kind == _NORMAL
        centre = jnp.where(flat, 0.0, jnp.log((self.p + 1) / (1 + beta * self.q)))
        scale = jnp.where(flat, 3.0, 2 * jnp.sqrt(1 / (self.p + 1) + beta / (self.q + 1)))
        floor, sides = self._log_kernel(centre) - _DEPTH, np.array([-1.0, 1.0])

        def halve(number: Array, reach: Array) -> Array:
            inside = self._log_kernel(centre + scale * jnp.sinh(sides * reach)) > floor
            return reach + jnp.where(inside, 4.0, -4.0) * 0.5**number

        low, high = sides * lax.fori_loop(0, 12, halve, jnp.full(2, 8.0))
        return _Grid(centre, scale, low, high - low)

    def scores(self) -> "Scores":
        """Tabulate W's normal score, for one set of shapes. It is differentiable in them."""
        grid, (nodes, weights) = lax.stop_gradient(self)._grid(), np.polynomial.legendre.leggauss(3)
        edges, constant = np.arange(_CELLS + 1) / _CELLS, self._log_constant()
        inner = (edges[:-1] + (nodes[:, None] + 1) / (2 * _CELLS)).ravel()
        w, stretch = grid.values(np.append(edges, inner))
        log_density = self._log_kernel(w) + constant + log(stretch)
        density = lax.optimization_barrier(jnp.exp(log_density))
        mass = weights / (2 * _CELLS) @ density[_CELLS + 1 :].reshape(3, -1)
        # What lies beyond an end is taken to fall away as the last cell does.
        first, last = (
            density[a] / _CELLS / jnp.abs(log_density[a] - log_density[b]) for a, b in ((0, 1), (_CELLS, _CELLS - 1))
        )
        below, above = jnp.cumsum(jnp.append(first, mass)), lax.cumsum(jnp.append(mass, last), reverse=True)
        size = normal.upper_quantile(lax.optimization_barrier(jnp.minimum(below, above) / (below[-1] + last)))
        score = lax.optimization_barrier(jnp.where(below < above, -size, size))
        slope = jnp.exp(log_density[: _CELLS + 1] - normal.log_density(score))
        return Scores(grid, lax.optimization_barrier(Cubic.through(0.0, 1 / _CELLS, score, slope)))

    def quantiles(self, scores: "Scores") -> Cubic:
        """W as a function of its normal score."""
        target, table = np.linspace(*_SCORES), scores.table
        place = jnp.sum(table.pieces[0, 1:] < target[:, None], axis=1) / _CELLS - 0.5 / _CELLS
        place = lax.fori_loop(0, 3, lambda _, own: own - (table(own) - target) / table.slope(own), place)
        w = scores.grid.values(place)[0]
        slope = jnp.exp(normal.log_density(jnp.asarray(target)) - self._log_kernel(w) - self._log_constant())
        return Cubic.through(target[0], target[1] - target[0], w, slope)


class _Grid(NamedTuple):
    """Places from 0 to 1 stand for ``centre + scale * sinh(low + place * width)``."""

    centre: Array
    scale: Array
    low: Array
    width: Array

    def values(self, place: Any) -> tuple[Array, Array]:
        rising = jnp.exp(self.low + place * self.width)
        return self.centre + self.scale * (rising - 1 / rising) / 2, self.scale * self.width * (rising + 1 / rising) / 2

    def place(self, w: Array) -> Array:
        x = (w - self.centre) * (1 / self.scale)
        side = jnp.where(x < 0, -1.0, 1.0)
        return (side * log(side * x + jnp.sqrt(1 + x**2)) - self.low) * (1 / self.width)


class Scores(NamedTuple):
    grid: _Grid
    table: Cubic

    def __call__(self, w: Array) -> Array:
        return self.table(self.grid.place(w))


class Margins(NamedTuple):
    """Several laws with their tables. Data are (laws, rows)."""

    law: Law
    grid: _Grid
    to_score: Cubic
    to_standard: Cubic | None

    @classmethod
    def of(cls, families: Array, free: Array, quantiles: bool = True) -> "Margins":
        """``free`` is (laws, SHAPES)."""

        def tabulate(family: Array, own: Array) -> Any:
            law = Law.of(family, own)
            scores = law.scores()
            return law, scores.grid, scores.table.pieces, law.quantiles(scores).pieces if quantiles else None

        law, grid, forward, back = lax.optimization_barrier(jax.vmap(tabulate, out_axes=(0, 0, 1, 1))(families, free))
        step = (_SCORES[1] - _SCORES[0]) / (_SCORES[2] - 1)
        law, grid = jax.tree.map(lambda own: own[:, None], (law, grid))
        return cls(law, grid, Cubic(0.0, 1 / _CELLS, forward), None if back is None else Cubic(_SCORES[0], step, back))

    def scores(self, residuals: Array) -> Array:
        return self.to_score(self.grid.place(self.law.standard(residuals)), np.arange(len(residuals))[:, None])

    def residual(self, number: Any, score: Array) -> Array:
        """For one law, by its number."""
        assert self.to_standard is not None
        return self.law.shift[number] + self.law.spread[number] * self.to_standard(score, number)

    def residuals(self, scores: Array) -> Array:
        assert self.to_standard is not None
        return self.law.shift + self.law.spread * self.to_standard(scores, np.arange(len(scores))[:, None])


def natural(family: str, free: Any) -> tuple[dict[str, Any], Any]:
    """The shapes by their usual names, and what to add to the predictor for the log of the usual scale.

    That scale is the median of a log-normal and the mean of a gamma. ``free`` is (SHAPES, ...).
    """
    law = Law.of(FAMILIES.index(family), np.asarray(free))
    shapes = {
        "log-normal": {"sigma": law.spread},
        "gamma": {"shape": law.p},
        "pareto": {"index": law.q},
        "gb2": {"a": 1 / law.spread, "p": law.p, "q": law.q},
    }
    return shapes.get(family, {"shape": 1 / law.spread}), law.shift * (family != "gamma")
