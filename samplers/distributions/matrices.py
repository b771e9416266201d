"""Algebra on many small symmetric matrices at once. They lie along the last axis, where it vectorises."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from samplers.arrays import Numeric, Tensor
from samplers.distributions import checks, normal
from samplers.distributions.elementary import log
from samplers.distributions.streams import Key

_LEAST_VARIANCE = 1e-12  # a coordinate that is already fixed has none left to divide by


def total(values: Array | Sequence[Array]) -> Array:
    """Return the sum over a short first axis, written out so that it fuses with its neighbours.

    Args:
        values: An array shaped (k, ...), or a sequence of k arrays, where k is at least 1.

    Returns:
        The sum of the k terms, without that axis.
    """
    running = values[0]
    for k in range(1, len(values)):
        running = running + values[k]
    return running


def times(matrices: Float[Array, "k k n"], vectors: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """Return the product of each matrix with its vector.

    Args:
        matrices: The matrices, shaped (k, k, n).
        vectors: The vectors, shaped (k, n).

    Returns:
        The products, shaped (k, n).

    Raises:
        ValueError: If the matrices do not have a column for each coordinate of the vectors.
    """
    if matrices.shape[1] != len(vectors):
        raise ValueError(f"matrices of shape {matrices.shape} cannot multiply vectors of shape {vectors.shape}.")
    return total([matrices[:, k] * vectors[k] for k in range(len(vectors))])


def invert(matrices: Float[Array, "k k n"]) -> tuple[Float[Array, "k k n"], Float[Array, "n"]]:
    """Invert symmetric matrices, by the sweep operator.

    Returns:
        The inverses and the log determinants. The latter is NaN for a matrix that is not positive definite.
    """
    size = len(matrices)
    checks.require_shape(
        "matrices", matrices, (size, size, matrices.shape[-1]), "with the matrices along the last axis"
    )
    if size == 2:
        (a, b), (_, d) = matrices
        determinant = a * d - b * b
        adjugate = jnp.array([[d, -b], [-b, a]])
        return adjugate / determinant, log(jnp.where(a > 0, determinant, -1.0))

    def sweep(swept: Array, k: Array) -> tuple[Array, Array]:
        unit = (jnp.arange(size) == k)[:, None].astype(swept.dtype)
        pivot = swept[k, k]
        column = swept[k] - unit
        return swept - column[:, None] * (column / pivot) - 2 * unit[:, None] * unit, pivot

    swept, pivots = lax.scan(sweep, matrices, jnp.arange(size))
    return -swept, total(log(pivots))


def invert_parts(
    matrix: Float[Array, "k k"], kept: Bool[Tensor, "k n"]
) -> tuple[Float[Array, "k k n"], Float[Array, "n"]]:
    """Invert submatrices of one symmetric matrix.

    Args:
        matrix: The whole matrix.
        kept: For each submatrix, which rows and columns it has.

    Returns:
        The inverse of each submatrix, in its place among zeros, and its log determinant.
    """
    checks.require_shape("kept", kept, (len(matrix), kept.shape[-1]), "a column for each submatrix")
    both_kept = kept[:, None] & kept
    identity = jnp.eye(len(matrix))
    inverse, log_determinant = invert(jnp.where(both_kept, matrix[:, :, None], identity[:, :, None]))
    return inverse * both_kept, log_determinant


class _Moments(NamedTuple):
    """The law of normal vectors, given the coordinates fixed so far."""

    mean: Float[Array, "k n"]
    covariance: Float[Array, "k k n"]


def complete(
    key: Key, values: Float[Tensor, "k n"], known: Bool[Tensor, "k n"], mean: Numeric, covariance: Float[Array, "k k n"]
) -> Float[Array, "k n"]:
    """Draw the unknown coordinates of normal vectors, given the known ones.

    Args:
        key: The random key.
        values: The vectors. Unknown coordinates are ignored.
        known: Which coordinates are known. Like ``mean`` and ``covariance``, it may be shared by all vectors.
        mean: The vectors' mean before anything is known.
        covariance: Their covariance before anything is known.

    Returns:
        The vectors, with draws in place of their unknown coordinates.
    """
    size = len(values)
    checks.require_shape("covariance", covariance, (size, size, covariance.shape[-1]), "with vectors on the last axis")
    if len(known) != size:
        raise ValueError(f"known must have a row for each of the {size} coordinates, but has {len(known)}.")
    noise = normal.draw(key, values.shape)
    observed = jnp.asarray(values)
    is_known = jnp.asarray(known)

    def fix_coordinate(step: Array, moments: _Moments) -> _Moments:
        # A first pass conditions on the known coordinates, and a second draws the others one by one.
        k = step % size
        drawing = step >= size
        in_pass = is_known[k] ^ drawing
        variance = jnp.maximum(moments.covariance[k, k], _LEAST_VARIANCE)
        innovation = jnp.where(drawing, noise[k] * jnp.sqrt(variance), observed[k] - moments.mean[k])
        gain = jnp.where(in_pass, moments.covariance[k] / variance, 0.0)
        return _Moments(
            mean=moments.mean + gain * jnp.where(in_pass, innovation, 0.0),
            covariance=moments.covariance - gain[:, None] * moments.covariance[k],
        )

    start = _Moments(jnp.broadcast_to(mean, values.shape), jnp.broadcast_to(covariance, (size, *values.shape)))
    end = lax.fori_loop(0, 2 * size, fix_coordinate, start)
    return jnp.where(is_known, observed, end.mean)
