"""Student's t distribution: JAX has neither its tail nor its quantile, so both are tables."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # its slow parts load on first use
from jax import lax
from jaxtyping import Array, Float
from scipy import special

from samplers.arrays import Numeric, Tensor
from samplers.distributions import checks
from samplers.distributions.elementary import log
from samplers.distributions.tables import Cubic

_SMALLEST_TAIL = 1e-100  # where the table of quantiles ends
_LONGEST_REACH = 32.0  # in log(1 + |t|): where the table of tails ends, if the smallest tail lies further out
_NODES = 2049  # in each table
_SMALLER_TAIL = checks.Rule("from 0 to 0.5", lambda x: (x >= 0) & (x <= 0.5))


class Student(NamedTuple):
    """A t distribution with fixed degrees of freedom. Make one with ``student``.

    The depth of a tail p is sqrt(-2 log p), and the reach of a score t is log(1 + |t|).

    Attributes:
        degrees: The degrees of freedom.
        score_of_depth: The table of upper quantiles.
        depth_of_reach: The table of tails.
        log_constants: The log of the multivariate density's constant, in each dimension from zero.
    """

    degrees: Numeric
    score_of_depth: Cubic
    depth_of_reach: Cubic
    log_constants: Float[Tensor, "dimensions"]

    def score(self, tail: Array, upper: Array) -> Array:
        """Return the point that has this tail, of at most a half, above it (if ``upper``) or below it.

        Args:
            tail: Probabilities from 0 to 0.5. One below 1e-100 counts as that.
            upper: Whether each lies above its point.

        Returns:
            The quantiles, in the shape to which the arguments broadcast.

        Raises:
            ValueError: If a tail that is not traced is not from 0 to 0.5.
        """
        checks.require("tail", tail, _SMALLER_TAIL, "For a larger one, pass 1 - tail and the other side.")
        depth = jnp.sqrt(-2 * log(jnp.maximum(jnp.asarray(tail, float), _SMALLEST_TAIL)))
        magnitude = self.score_of_depth(depth)
        return jnp.where(upper, magnitude, -magnitude)

    def smaller_tail(self, score: Array) -> tuple[Array, Array]:
        """Return the smaller of the two tails at ``score``, and whether that is the upper one.

        Args:
            score: Points of any shape.

        Returns:
            The probabilities further from zero than each point on its own side, and flags that are true where it is
            positive.
        """
        depth = self.depth_of_reach(log(1 + jnp.abs(score)))
        return jnp.exp(-(depth**2) / 2), score > 0

    def log_density(self, squares: Array, dimension: Array | int = 1) -> Array:
        """Return the log density of vectors whose scale matrix is the identity.

        Args:
            squares: Each vector's sum of squares.
            dimension: Its number of coordinates, up to the ``most_dimensions`` of the tables.
        """
        tabulated = checks.index_below(self.log_constants.shape[-1])
        checks.require("dimension", dimension, tabulated, "Pass a larger most_dimensions to student.")
        checks.require("squares", squares, checks.Rule("at least 0", lambda x: ~(x < 0)), "Square the scores.")
        falling = (self.degrees + dimension) / 2 * log(1 + squares / self.degrees)
        constant = jnp.take(self.log_constants, dimension, axis=-1, fill_value=np.nan)
        return lax.optimization_barrier(constant) - falling


def _quantile_table(degrees: float) -> tuple[Cubic, float]:
    """The upper quantile as a function of its tail's depth, and the largest quantile in that table."""
    first, last = np.sqrt(-2 * np.log([0.5, _SMALLEST_TAIL]))
    depth = np.linspace(first, last, _NODES)
    tail = np.minimum(np.exp(-(depth**2) / 2), 0.5)

    # degrees / (degrees + t ** 2) is a beta variable. Where it is near 1, its complement is found directly.
    share = special.betaincinv(degrees / 2, 0.5, 2 * tail)
    complement = np.where(share > 0.5, special.betainccinv(0.5, degrees / 2, 2 * tail), 1 - share)
    score = np.sqrt(degrees * complement / share)
    slope = depth * tail / scipy.stats.t.pdf(score, degrees)
    return Cubic.through(first, depth[1] - first, score, slope), score[-1]


def _tail_table(degrees: float, largest_score: float) -> Cubic:
    """The depth of the upper tail as a function of its score's reach."""
    reach = np.linspace(0, min(np.log1p(largest_score), _LONGEST_REACH), _NODES)
    score = np.expm1(reach)
    log_tail = np.log(scipy.stats.t.sf(score, degrees))
    depth = np.sqrt(-2 * log_tail)
    slope = np.exp(scipy.stats.t.logpdf(score, degrees) - log_tail + reach) / depth
    return Cubic.through(np.float64(0), reach[1], depth, slope)


def student(degrees: float, most_dimensions: int = 255) -> Student:
    """Tabulate a t distribution, out to tails of 1e-100.

    Args:
        degrees: The degrees of freedom. Below 2 the tables lose digits, and below 1 their furthest tails.
        most_dimensions: The most coordinates that a vector given to ``log_density`` will have.

    Returns:
        The tables, in NumPy arrays, to pass into a compiled program as data.

    Raises:
        ValueError: If ``degrees`` is not positive and finite, or ``most_dimensions`` is below 1.
    """
    checks.require("degrees", degrees, checks.POSITIVE, "For infinitely many, use the module normal.")
    checks.require_count("most_dimensions", most_dimensions, least=1)
    score_of_depth, largest_score = _quantile_table(degrees)
    dimension = np.arange(most_dimensions + 1)
    log_gamma_ratio = special.gammaln((degrees + dimension) / 2) - special.gammaln(degrees / 2)
    return Student(
        degrees=np.float64(degrees),
        score_of_depth=score_of_depth,
        depth_of_reach=_tail_table(degrees, largest_score),
        log_constants=log_gamma_ratio - dimension / 2 * np.log(degrees * np.pi),
    )
