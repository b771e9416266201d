"""Normal proposals for coefficients that are tied to their two neighbours on either side."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from samplers.arrays import Numeric

_UNROLLED = 3  # rows; a window of this many is written out, and a longer system is a loop


def shifted(values: Array, by: int) -> Array:
    """Return ``values[j + by]`` at each ``j``, with zero beyond the ends.

    Args:
        values: A vector.
        by: How many places ahead to read, or behind if it is negative.

    Returns:
        A vector of the same length and type.
    """
    return lax.pad(values, jnp.zeros((), values.dtype), [(-by, by, 0)])


class Tie(NamedTuple):
    """For each slot ``j``, a normal kernel on ``before * c[j - 1] + here * c[j] + after * c[j + 1]``.

    Attributes:
        precision: The kernel's precision.
        information: That precision times its mean.
        before: The weight of the coefficient before.
        here: The weight of the slot's own coefficient.
        after: The weight of the coefficient after.
    """

    precision: Array
    information: Numeric
    before: Numeric
    here: Numeric
    after: Numeric


class _Row(NamedTuple):
    """A row of the transposed Cholesky factor, and of the gradient solved against the factor."""

    root: Array
    next: Array
    second: Array
    solved: Array


class Factor(NamedTuple):
    """A normal for the change in some coefficients: ``U @ change - solved`` is standard, with U upper triangular."""

    rows: _Row

    def change(self, noise: Float[Array, "slots"]) -> Float[Array, "slots"]:
        """Turn standard noise into a change of the coefficients.

        Args:
            noise: A standard number for each slot, or zero for one that is not free.

        Returns:
            What to add to each coefficient, shaped (slots,). With no noise it leads to the normal's mean.
        """

        def substitute(later: tuple[Array, Array], row: _Row) -> tuple[tuple[Array, Array], Array]:
            following, after_that = later
            change = (row.solved - row.next * following - row.second * after_that) / row.root
            return (change, following), change

        rows = self.rows._replace(solved=self.rows.solved + noise)
        zero = jnp.zeros(())
        _, change = lax.scan(substitute, (zero, zero), rows, reverse=True, unroll=noise.size <= _UNROLLED)
        return change

    def noise_for(self, change: Float[Array, "slots"]) -> Float[Array, "slots"]:
        """Return the noise that would give this change.

        Args:
            change: What is added to each coefficient, shaped (slots,).

        Returns:
            ``U @ change - solved``, in the same shape.
        """
        rows = self.rows
        return rows.root * change + rows.next * shifted(change, 1) + rows.second * shifted(change, 2) - rows.solved

    @property
    def log_determinant(self) -> Float[Array, ""]:
        """The log Jacobian from the change to the noise."""
        return jnp.sum(jnp.log(self.rows.root))


class Bands(NamedTuple):
    """A normal kernel on all coefficients, by its gradient at their present values and its precision.

    Attributes:
        gradient: The gradient of the log kernel.
        diagonal: The precision's diagonal.
        next: Its entries ``(j, j + 1)``.
        second: Its entries ``(j, j + 2)``.
    """

    gradient: Float[Array, "slots"]
    diagonal: Float[Array, "slots"]
    next: Float[Array, "slots"]
    second: Float[Array, "slots"]

    @classmethod
    def of(cls, ties: Sequence[Tie], coefficient: Float[Array, "slots"]) -> "Bands":
        """Multiply kernels together.

        Args:
            ties: The kernels, each with a term for every slot.
            coefficient: The present coefficients, shaped (slots,).

        Returns:
            The gradient of the product's log at those coefficients, and the three bands of its precision.
        """

        def summed(terms: Sequence[Array], by: int = 0) -> Array:
            return shifted(sum(terms, jnp.zeros_like(coefficient)), by)

        def product(first: str, second: str, by: int = 0) -> Array:
            return summed([tie.precision * getattr(tie, first) * getattr(tie, second) for tie in ties], by)

        def gradient(weight: str, by: int = 0) -> Array:
            return summed([residual * getattr(tie, weight) for tie, residual in zip(ties, residuals, strict=True)], by)

        earlier = shifted(coefficient, -1)
        later = shifted(coefficient, 1)
        tied = [tie.before * earlier + tie.here * coefficient + tie.after * later for tie in ties]
        residuals = [tie.information - tie.precision * value for tie, value in zip(ties, tied, strict=True)]
        diagonal = product("here", "here") + product("before", "before", 1) + product("after", "after", -1)
        return cls(
            gradient=gradient("here") + gradient("before", 1) + gradient("after", -1),
            diagonal=diagonal,
            next=product("here", "after") + product("before", "here", 1),
            second=product("before", "after", 1),
        )

    def factor(self, free: Bool[Array, "slots"]) -> Factor:
        """Factor the conditional normal of the free coefficients. The others do not change, if their noise is zero.

        Args:
            free: Whether each coefficient may change, shaped (slots,).

        Returns:
            The normal of the change, by its Cholesky factor. A free coefficient with no precision is given one of 1.
        """
        has_precision = free & (self.diagonal != 0)
        tied_to_next = free & shifted(free, 1)
        tied_to_second = free & shifted(free, 2)
        system = Bands(
            gradient=jnp.where(free, self.gradient, 0.0),
            diagonal=jnp.where(has_precision, self.diagonal, 1.0),
            next=jnp.where(tied_to_next, self.next, 0.0),
            second=jnp.where(tied_to_second, self.second, 0.0),
        )

        def eliminate(earlier: tuple[_Row, _Row], bands: Bands) -> tuple[tuple[_Row, _Row], _Row]:
            last, before_that = earlier
            root = jnp.sqrt(bands.diagonal - last.next**2 - before_that.second**2)
            solved = bands.gradient - last.next * last.solved - before_that.second * before_that.solved
            row = _Row(root, (bands.next - last.next * last.second) / root, bands.second / root, solved / root)
            return (row, last), row

        nothing = _Row(*jnp.zeros(len(_Row._fields)))
        _, rows = lax.scan(eliminate, (nothing, nothing), system, unroll=free.size <= _UNROLLED)
        return Factor(rows)

    def window(self, slots: Array) -> "Bands":
        """Return the rows at these consecutive slots.

        Args:
            slots: The numbers of the slots. One beyond the end gives the last row.

        Returns:
            Bands with an entry for each of those slots.
        """
        return jax.tree.map(lambda band: band.at[slots].get(mode="clip"), self)
