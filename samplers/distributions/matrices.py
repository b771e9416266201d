"""Algebra on many small symmetric matrices at once. They lie along the last axis, where it vectorises."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from samplers.distributions import normal
from samplers.distributions.elementary import log
from samplers.kernel import Key


def times(matrices: Float[Array, "k k n"], vectors: Float[Array, "k n"]) -> Float[Array, "k n"]:
    return sum((matrices[:, k] * vectors[k] for k in range(1, len(vectors))), matrices[:, 0] * vectors[0])


def total(values: Array) -> Array:
    """The sum over a short first axis, written out so that it fuses with its neighbours."""
    return sum((values[k] for k in range(1, len(values))), values[0])


def invert(matrices: Float[Array, "k k n"]) -> tuple[Float[Array, "k k n"], Float[Array, "n"]]:
    """Inverses and log determinants, by the sweep operator. A matrix that is not positive definite gives NaN."""

    def sweep(swept: Array, pivot: Array) -> tuple[Array, Array]:
        unit = (jnp.arange(len(swept)) == pivot)[:, None].astype(swept.dtype)
        column, size = swept[pivot] - unit, swept[pivot, pivot]
        return swept - column[:, None] * (column / size) - 2 * unit[:, None] * unit, size

    if len(matrices) == 2:
        (a, b), (_, d) = matrices
        determinant = a * d - b * b
        return jnp.array([[d, -b], [-b, a]]) / determinant, log(jnp.where(a > 0, determinant, -1.0))
    swept, sizes = lax.scan(sweep, matrices, jnp.arange(len(matrices)))
    return -swept, total(log(sizes))


def invert_parts(matrix: Float[Array, "k k"], kept: Bool[Array, "k n"]) -> tuple[Array, Array]:
    """The inverse of each submatrix, in its place among zeros, and its log determinant."""
    both = kept[:, None] & kept
    inverse, log_determinant = invert(jnp.where(both, matrix[:, :, None], jnp.eye(len(matrix))[:, :, None]))
    return inverse * both, log_determinant


def complete(key: Key, values: Array, known: Array, mean: Array | float, covariance: Array) -> Array:
    """Draw what is not ``known`` of normal vectors (k, n), given what is."""
    size, noise, (values, known) = len(values), normal.draw(key, values.shape), map(jnp.asarray, (values, known))

    def condition(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (mean, covariance), k, drawing = carry, number % size, number >= size
        now, variance = known[k] ^ drawing, jnp.maximum(covariance[k, k], 1e-12)
        surprise = jnp.where(drawing, noise[k] * jnp.sqrt(variance), values[k] - mean[k])
        gain = jnp.where(now, covariance[k] / variance, 0.0)
        return mean + gain * jnp.where(now, surprise, 0.0), covariance - gain[:, None] * covariance[k]

    start = (jnp.broadcast_to(mean, values.shape), jnp.broadcast_to(covariance, (size, *values.shape)))
    return jnp.where(known, values, lax.fori_loop(0, 2 * size, condition, start)[0])
