"""Positive distributions for regression: log-normal, gamma, Pareto, Weibull, log-logistic and GB2.

In each, ``log Y = predictor + shift + spread * W``, where W is standard normal, the log of a gamma variable, or the
logit of a beta variable. So one program serves every family, and one table per set of shapes gives W's normal
score or its quantile: JAX has no quantile for these, and no gradient in their shapes.

A residual is ``log Y - predictor``. The normal score of a value is the standard normal point with the same tail.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from samplers.arrays import Tensor
from samplers.distributions import checks, normal
from samplers.distributions.elementary import log, softplus
from samplers.distributions.matrices import total
from samplers.distributions.tables import Cubic

FAMILIES = ("log-normal", "gamma", "pareto", "weibull", "log-logistic", "gb2")
SHAPE_COUNTS = (1, 1, 1, 1, 1, 3)  # by family
SHAPES = 3  # free numbers that every family takes; one that has a single shape reads the first

# The kinds of W, and each family's kind.
_NORMAL = 0
_LOG_GAMMA = 1
_LOGIT_BETA = 2
_KINDS = (_NORMAL, _LOG_GAMMA, _LOGIT_BETA, _LOG_GAMMA, _LOGIT_BETA, _LOGIT_BETA)

_LOG_SPREAD_RANGE = (-7, 3)  # free numbers are clipped, so that densities and tables stay finite
_LOG_SHAPE_RANGE = (-6, 12)  # likewise, for the GB2's p and q
_LARGEST_EXPONENT = 40.0  # beyond this W, the log-gamma's exponential goes on in a straight line

_CELLS = 192  # in the table of scores
_DEPTH = 70.0  # that table ends where the log density has fallen this far, at a score of about 11.5
_BISECTIONS = 12  # to find those ends
_FIRST_REACH = 8.0  # the middle of the range that is bisected, as an argument of sinh
_GAUSS_NODES = 3  # for the probability of each cell
_LARGEST_SCORE = 9.0  # the table of quantiles runs this far on either side of zero
_QUANTILE_NODES = 145  # eight to a unit of score
_NEWTON_STEPS = 3  # to invert the table of scores, from the middle of the right cell


class _Grid(NamedTuple):
    """Places from 0 to 1 stand for values of W, as ``centre + scale * sinh(low + place * width)``."""

    centre: Array
    scale: Array
    low: Array
    width: Array

    def values(self, place: Tensor) -> tuple[Array, Array]:
        """W at these places, and its derivative in the place."""
        rising = jnp.exp(self.low + place * self.width)
        w = self.centre + self.scale * (rising - 1 / rising) / 2
        stretch = self.scale * self.width * (rising + 1 / rising) / 2
        return w, stretch

    def place(self, w: Array) -> Array:
        """The places of these values of W."""
        x = (w - self.centre) * (1 / self.scale)
        side = jnp.where(x < 0, -1.0, 1.0)
        arcsinh = side * log(side * x + jnp.sqrt(1 + x**2))
        return (arcsinh - self.low) * (1 / self.width)


class Scores(NamedTuple):
    """The normal score of W under one law.

    Attributes:
        grid: The map from W to a place between 0 and 1, which is finest where the density is highest.
        table: The score as a function of that place.
    """

    grid: _Grid
    table: Cubic

    def __call__(self, w: Array) -> Array:
        """Return the normal scores of these values of W."""
        return self.table(self.grid.place(w))


class Law(NamedTuple):
    """The distribution of a residual, ``shift + spread * W``. Fields are numbers, or broadcast against the data.

    Attributes:
        kind: The number that says whether W is normal, a log gamma or a logit beta.
        p: The gamma's shape, or the beta's first.
        q: The beta's second shape.
        shift: The residual at which W is zero.
        spread: The scale of W in the residual.
    """

    kind: Array
    p: Array
    q: Array
    shift: Array
    spread: Array

    @classmethod
    def of(cls, family: Tensor | int, free: Float[Tensor, "SHAPES ..."]) -> "Law":
        """Build the law of a family from unconstrained numbers, in NumPy or JAX.

        The gamma's predictor is its log mean. The GB2's predictor and spread are close to the mean and deviation of
        log Y, whatever its other shapes: in its usual terms the posterior is a curved ridge, whose ends samplers seldom
        reach.

        Args:
            family: The family's index in ``FAMILIES``.
            free: The first number is the log of a spread: sigma, the gamma's coefficient of variation, the inverse
                root of the Pareto's index, or the inverse of the Weibull's or log-logistic's shape. The other two are
                the logs of the GB2's p and q.
        """
        checks.require("family", family, checks.index_below(len(FAMILIES)), "Use FAMILIES.index(name).")
        if np.shape(free)[:1] != (SHAPES,):
            raise ValueError(f"free must have {SHAPES} numbers on its first axis, but has the shape {np.shape(free)}.")
        xp = free.__array_namespace__()
        spread = xp.exp(xp.clip(free[0], *_LOG_SPREAD_RANGE))
        p = xp.exp(xp.clip(free[1], *_LOG_SHAPE_RANGE))
        q = xp.exp(xp.clip(free[2], *_LOG_SHAPE_RANGE))
        index = spread**-2
        one = spread**0
        zero = 0 * one

        # Close to the logit beta's variance and mean, which are sums of trigammas and digammas.
        gb2_variance = p**-2 + 1 / (p + 0.5) + q**-2 + 1 / (q + 0.5)
        gb2_mean = xp.log((p + 0.5) / (q + 0.5)) - 1 / p + 1 / q
        gb2_spread = spread / xp.sqrt(gb2_variance)

        def for_family(unless_given: Array, **given: Array) -> Array:
            # A sum over indicators, since the family may be known only when the program runs.
            return total([(family == number) * given.get(name, unless_given) for number, name in enumerate(FAMILIES)])

        shift = for_family(zero, gamma=-xp.log(index), pareto=xp.log(index), gb2=-gb2_spread * gb2_mean)
        return cls(
            kind=xp.asarray(_KINDS)[family],
            p=for_family(one, gamma=index, gb2=p),
            q=for_family(one, pareto=index, gb2=q),
            shift=shift,
            spread=for_family(spread, gamma=one, pareto=one, gb2=gb2_spread),
        )

    @property
    def tail_index(self) -> np.ndarray:
        """The order below which Y has moments, which is infinite for a light tail. It needs NumPy fields."""
        return np.where(self.kind == _LOGIT_BETA, self.q / self.spread, np.inf)

    def _log_kernel(self, w: Array) -> Array:
        """The log density of W, without its constant."""
        capped = jnp.minimum(w, _LARGEST_EXPONENT)
        gamma_decay = jnp.exp(capped) * (1 + w - capped)
        beta_decay = (self.p + self.q) * softplus(w)
        decay = jnp.where(self.kind == _LOG_GAMMA, gamma_decay, beta_decay)
        return jnp.where(self.kind == _NORMAL, -(w**2) / 2, self.p * w - decay)

    def _log_constant(self) -> Array:
        """The log of the constant in the density of W."""
        beta_terms = jnp.where(self.kind == _LOGIT_BETA, gammaln(self.p + self.q) - gammaln(self.q), 0.0)
        constant = jnp.where(self.kind == _NORMAL, -normal.LOG_ROOT_TWO_PI, beta_terms - gammaln(self.p))
        return lax.optimization_barrier(constant)

    def standard(self, residual: Array) -> Array:
        """Return the value of W that gives this residual."""
        return (residual - self.shift) * (1 / self.spread)

    def log_kernel_at(self, residual: Array) -> Array:
        """Return the part of the log density that depends on the residual.

        Args:
            residual: Values of ``log Y - predictor``, which broadcast against the fields.

        Returns:
            The log density of W at each, without its constant. Adding ``log_height`` gives ``log_density``.
        """
        return self._log_kernel(self.standard(residual))

    def log_height(self) -> Array:
        """Return the rest of the log density, which a sum over many residuals need take only once.

        Returns:
            The log of the constant in W's density, less the log of the spread, in the shape of the fields.
        """
        return self._log_constant() - log(self.spread)

    def log_density(self, residual: Array) -> Array:
        """Return the log density of the residual. That of Y itself is less by log Y.

        Args:
            residual: Values of ``log Y - predictor``, which broadcast against the fields.

        Returns:
            A normalised log density for each residual.
        """
        return self.log_kernel_at(residual) + lax.optimization_barrier(self.log_height())

    def _grid(self) -> _Grid:
        """A grid about the bulk of W, which ends on each side where the log density has fallen by ``_DEPTH``."""
        is_beta = self.kind == _LOGIT_BETA
        is_normal = self.kind == _NORMAL
        rough_mode = jnp.log((self.p + 1) / jnp.where(is_beta, 1 + self.q, 1.0))
        rough_variance = 1 / (self.p + 1) + jnp.where(is_beta, 1 / (self.q + 1), 0.0)
        centre = jnp.where(is_normal, 0.0, rough_mode)
        scale = jnp.where(is_normal, 3.0, 2 * jnp.sqrt(rough_variance))
        floor = self._log_kernel(centre) - _DEPTH
        sides = np.array([-1.0, 1.0])

        def bisect(number: Array, reach: Array) -> Array:
            inside = self._log_kernel(centre + scale * jnp.sinh(sides * reach)) > floor
            return reach + jnp.where(inside, _FIRST_REACH / 2, -_FIRST_REACH / 2) * 0.5**number

        low, high = sides * lax.fori_loop(0, _BISECTIONS, bisect, jnp.full(2, _FIRST_REACH))
        return _Grid(centre=centre, scale=scale, low=low, width=high - low)

    def scores(self) -> Scores:
        """Tabulate the normal score of W, for one set of shapes. The table is differentiable in them.

        Returns:
            The table with its grid. Called with values of W, it gives their normal scores.
        """
        grid = lax.stop_gradient(self)._grid()
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
        edges = np.arange(_CELLS + 1) / _CELLS
        inner = (edges[:-1] + (nodes[:, None] + 1) / (2 * _CELLS)).ravel()

        # The density of the place: first at the cells' edges, and then at the Gauss-Legendre nodes inside them.
        w, stretch = grid.values(np.append(edges, inner))
        log_density = self._log_kernel(w) + self._log_constant() + log(stretch)
        density = lax.optimization_barrier(jnp.exp(log_density))
        cell_mass = weights / (2 * _CELLS) @ density[len(edges) :].reshape(_GAUSS_NODES, -1)

        def mass_beyond(end: int, neighbour: int) -> Array:
            # What lies beyond an end is taken to fall away as the last cell does.
            return density[end] / _CELLS / jnp.abs(log_density[end] - log_density[neighbour])

        score = _scores_at_edges(mass_beyond(0, 1), cell_mass, mass_beyond(_CELLS, _CELLS - 1))
        slope = jnp.exp(log_density[: len(edges)] - normal.log_density(score))
        return Scores(grid, lax.optimization_barrier(Cubic.through(0.0, 1 / _CELLS, score, slope)))

    def quantiles(self, scores: Scores) -> Cubic:
        """Tabulate W as a function of its normal score, by inverting this law's ``scores``.

        Args:
            scores: What the method ``scores`` of this same law gave.

        Returns:
            A table over the scores from -9 to 9, beyond which it goes on in straight lines.
        """
        table = scores.table
        target = np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, _QUANTILE_NODES)

        def newton(_: Array, place: Array) -> Array:
            return place - (table(place) - target) / table.slope(place)

        edge_scores = table.pieces[0, 1:]
        edges_below = jnp.sum(edge_scores < target[:, None], axis=1)
        mid_cell = edges_below / _CELLS - 0.5 / _CELLS
        w, _ = scores.grid.values(lax.fori_loop(0, _NEWTON_STEPS, newton, mid_cell))
        log_slope = normal.log_density(jnp.asarray(target)) - self._log_kernel(w) - self._log_constant()
        return Cubic.through(target[0], target[1] - target[0], w, jnp.exp(log_slope))


def _scores_at_edges(before: Array, cell_mass: Float[Array, "cells"], after: Array) -> Float[Array, "cells+1"]:
    """The normal score at each edge of the cells, from whichever tail is smaller and so more precise."""
    below = jnp.cumsum(jnp.append(before, cell_mass))
    above = lax.cumsum(jnp.append(cell_mass, after), reverse=True)
    smaller_tail = jnp.minimum(below, above) / (below[-1] + after)
    magnitude = normal.upper_quantile(lax.optimization_barrier(smaller_tail))
    return lax.optimization_barrier(jnp.where(below < above, -magnitude, magnitude))


class Margins(NamedTuple):
    """Several laws with their tables, as the margins of a copula. Data are (laws, rows).

    Attributes:
        law: The laws, with fields of shape (laws, 1).
        grid: Each law's map from W to a place between 0 and 1.
        to_score: The normal score as a function of that place, for each law.
        to_standard: W as a function of the normal score, for each law, or None if it was not asked for.
    """

    law: Law
    grid: _Grid
    to_score: Cubic
    to_standard: Cubic | None

    @classmethod
    def of(cls, families: Int[Tensor, "laws"], free: Float[Tensor, "laws SHAPES"], quantiles: bool = True) -> "Margins":
        """Build and tabulate the laws.

        Args:
            families: Each law's index in ``FAMILIES``.
            free: Each law's unconstrained numbers, as ``Law.of`` takes them.
            quantiles: Whether to build the tables that ``residual`` and ``residuals`` need.
        """
        checks.require_64_bits()
        checks.require("families", families, checks.index_below(len(FAMILIES)), "Use FAMILIES.index(name).")
        checks.require_shape("free", free, (len(families), SHAPES), "a row for each law")

        def tabulate(family: Tensor, numbers: Tensor) -> tuple[Law, _Grid, Tensor, Tensor | None]:
            law = Law.of(family, numbers)
            scores = law.scores()
            quantile_pieces = law.quantiles(scores).pieces if quantiles else None
            return law, scores.grid, scores.table.pieces, quantile_pieces

        tabulated = jax.vmap(tabulate, out_axes=(0, 0, 1, 1))(families, free)
        law, grid, score_pieces, quantile_pieces = lax.optimization_barrier(tabulated)
        law, grid = jax.tree.map(lambda by_law: by_law[:, None], (law, grid))
        to_standard = None
        if quantile_pieces is not None:
            step = 2 * _LARGEST_SCORE / (_QUANTILE_NODES - 1)
            to_standard = Cubic(-_LARGEST_SCORE, step, quantile_pieces)
        return cls(law=law, grid=grid, to_score=Cubic(0.0, 1 / _CELLS, score_pieces), to_standard=to_standard)

    def _check_rows(self, name: str, values: Array) -> None:
        """With a row too few, every law would silently read the first one's table."""
        checks.require_shape(name, values, (len(self.law.spread), values.shape[-1]), "a row for each law")

    def _quantiles(self) -> Cubic:
        """The table of W by its normal score."""
        if self.to_standard is None:
            raise ValueError("These margins have no quantiles. Build them with Margins.of(..., quantiles=True).")
        return self.to_standard

    def scores(self, residuals: Float[Array, "laws rows"]) -> Float[Array, "laws rows"]:
        """Return the normal score of each residual under its law.

        Args:
            residuals: Values of ``log Y - predictor``, shaped (laws, rows).

        Returns:
            The standard normal points with the same tails, in the same shape.

        Raises:
            ValueError: If there is not a row for each law.
        """
        self._check_rows("residuals", residuals)
        place = self.grid.place(self.law.standard(residuals))
        return self.to_score(place, np.arange(len(residuals))[:, None])

    def residual(self, number: Array | int, score: Array) -> Array:
        """Return the residuals that have these normal scores under one law, which is given by its index.

        Args:
            number: The index of the law.
            score: Normal scores, shaped (rows,).

        Returns:
            Values of ``log Y - predictor``, in the same shape.

        Raises:
            ValueError: If the margins were built without quantiles, or an index that is not traced is not a law's.
        """
        return self._quantiles()(score, number) * self.law.spread[number] + self.law.shift[number]

    def residuals(self, scores: Float[Array, "laws rows"]) -> Float[Array, "laws rows"]:
        """Return the residual that has each normal score under its law.

        Args:
            scores: Normal scores, shaped (laws, rows).

        Returns:
            Values of ``log Y - predictor``, in the same shape.

        Raises:
            ValueError: If there is not a row for each law, or the margins were built without quantiles.
        """
        self._check_rows("scores", scores)
        w = self._quantiles()(scores, np.arange(len(scores))[:, None])
        return w * self.law.spread + self.law.shift


def natural(family: str, free: Float[Tensor, "SHAPES ..."]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Translate unconstrained numbers into a family's usual parameters.

    Args:
        family: One of ``FAMILIES``.
        free: The numbers, as ``Law.of`` takes them.

    Returns:
        The shapes by their usual names, and what to add to the predictor for the log of the usual scale. That scale
        is the median of a log-normal and the mean of a gamma.
    """
    if family not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(FAMILIES)}, not {family!r}.")
    law = Law.of(FAMILIES.index(family), np.asarray(free))
    power = 1 / law.spread
    shapes = {
        "log-normal": {"sigma": law.spread},
        "gamma": {"shape": law.p},
        "pareto": {"index": law.q},
        "weibull": {"shape": power},
        "log-logistic": {"shape": power},
        "gb2": {"a": power, "p": law.p, "q": law.q},
    }
    to_log_scale = 0 * law.shift if family == "gamma" else law.shift
    # The law of NumPy numbers has NumPy fields.
    return cast(tuple[dict[str, np.ndarray], np.ndarray], (shapes[family], to_log_scale))
