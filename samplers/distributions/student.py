"""Student's t distribution: JAX has neither its tail nor its quantile, so both are tables."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # its slow parts load on first use
from jax import lax
from jaxtyping import Array
from scipy import special

from samplers.distributions.elementary import log
from samplers.distributions.tables import Cubic, take

_SMALLEST_TAIL = 1e-100


class Student(NamedTuple):
    degrees: Any
    score_of_depth: Cubic  # the depth of a tail p is sqrt(-2 log p)
    depth_of_reach: Cubic  # the reach of a score t is log(1 + |t|)
    log_constants: Any  # of the density, by dimension

    def score(self, tail: Array, upper: Array) -> Array:
        """The point that has this tail, of at most a half, above it or below it."""
        size = self.score_of_depth(jnp.sqrt(-2 * log(jnp.maximum(tail, _SMALLEST_TAIL))))
        return jnp.where(upper, size, -size)

    def smaller_tail(self, score: Array) -> tuple[Array, Array]:
        return jnp.exp(-(self.depth_of_reach(log(1 + jnp.abs(score))) ** 2) / 2), score > 0

    def log_density(self, squares: Array, dimension: Any = 1) -> Array:
        """Of a vector with the identity for its scale, from its sum of squares."""
        kernel = (self.degrees + dimension) / 2 * log(1 + squares / self.degrees)
        return lax.optimization_barrier(take(self.log_constants, dimension)) - kernel


def student(degrees: float, most_dimensions: int = 255) -> Student:
    """The tables for these degrees of freedom, from 2. They reach tails of 1e-100."""
    first, last = np.sqrt(-2 * np.log([0.5, _SMALLEST_TAIL]))
    depth = np.linspace(first, last, 2049)
    tail = np.minimum(np.exp(-(depth**2) / 2), 0.5)
    share = special.betaincinv(degrees / 2, 0.5, 2 * tail)
    rest = np.where(share > 0.5, special.betainccinv(0.5, degrees / 2, 2 * tail), 1 - share)
    score = np.sqrt(degrees * rest / share)
    forward = Cubic.through(first, depth[1] - first, score, depth * tail / scipy.stats.t.pdf(score, degrees))

    reach = np.linspace(0, min(np.log1p(score[-1]), 32.0), 2049)
    log_tail = np.log(scipy.stats.t.sf(np.expm1(reach), degrees))
    depth = np.sqrt(-2 * log_tail)
    slope = np.exp(scipy.stats.t.logpdf(np.expm1(reach), degrees) - log_tail + reach) / depth
    size = np.arange(most_dimensions + 1)
    constants = (
        special.gammaln((degrees + size) / 2) - special.gammaln(degrees / 2) - size / 2 * np.log(degrees * np.pi)
    )
    return Student(np.float64(degrees), forward, Cubic.through(np.float64(0), reach[1], depth, slope), constants)
