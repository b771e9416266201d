"""What the data say of each segment: its exact log likelihood, and a normal outline from which to propose.

A function is held here by its coefficients: a step function's levels, or a trend's heights at its edges. A change of
one height moves two segments only, where a change of one slope would move all that follow.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from samplers.arrays import Numeric
from samplers.reversible_jump.curve import Curve
from samplers.reversible_jump.likelihood import Likelihood
from samplers.reversible_jump.step_function import StepFunction, running_sum, take
from samplers.reversible_jump.sufficient import Expansion, Family, Quadratic, SummedTable, expand

_LONGEST_SUMMED_TREND = 10_000  # cells; beyond, running sums of squared times keep too few digits for a short segment


class Knots(NamedTuple):
    """A step function or a trend, by its coefficients.

    Attributes:
        n_jumps: The number of jumps.
        edges: The edges, as a ``StepFunction`` has them.
        coefficient: The level of each segment or, with one slot more, the trend's height at each edge.
    """

    n_jumps: Int[Array, ""]
    edges: Int[Array, "max_jumps+2"]
    coefficient: Float[Array, "slots"]

    @classmethod
    def of(cls, curve: Curve) -> "Knots":
        """Find the coefficients of a chain's function.

        Args:
            curve: One chain's state.

        Returns:
            Its jumps, with the levels of a step function, or with a trend's height at each edge.
        """
        n_jumps, edges, levels = curve.function
        if curve.intercept is None:
            return cls(n_jumps, edges, levels)
        return cls(n_jumps, edges, running_sum(levels * jnp.diff(edges)) + curve.intercept.value)

    @property
    def is_trend(self) -> bool:
        """Whether the coefficients are heights."""
        return self.coefficient.size == self.edges.size

    @property
    def used(self) -> Bool[Array, "slots"]:
        """Whether each slot holds a coefficient, and not padding."""
        return jnp.arange(self.coefficient.size) <= self.n_jumps + int(self.is_trend)

    @property
    def lengths(self) -> Float[Array, "max_jumps+1"]:
        """The number of cells in each segment, or 1 for padding."""
        return jnp.maximum(jnp.diff(self.edges), 1).astype(float)

    @property
    def function(self) -> StepFunction:
        """The step function of levels or slopes."""
        function = StepFunction(self.n_jumps, self.edges, self.coefficient)
        if not self.is_trend:
            return function
        slopes = jnp.diff(self.coefficient) / self.lengths
        return function._replace(log_level=jnp.where(self.used[1:], slopes, 0.0))

    def locate(self, cells: int) -> tuple[Int[Array, "cells"], Float[Array, "cells"]]:
        """Return each cell's segment, and the share of the way across it at which the cell begins."""
        cell = jnp.arange(cells, dtype=jnp.int32)
        segment = jnp.sum(self.edges[1:-1, None] <= cell, axis=0, dtype=jnp.int32)
        return segment, (cell - take(self.edges, segment)) / take(self.lengths, segment)

    def at_cells(self, cells: int) -> Float[Array, "cells"]:
        """Return the function in every cell.

        Args:
            cells: The number of cells in the grid.

        Returns:
            The values on the scale of levels, shaped (cells,). A trend is read where each cell begins.
        """
        segment, across = self.locate(cells)
        start = take(self.coefficient, segment)
        return start + across * (take(self.coefficient, segment + 1) - start) if self.is_trend else start


class Moments(NamedTuple):
    """Each segment's sums of its cells' normal outlines, times powers of the share ``u`` of the way across it.

    Attributes:
        precision: The sums of precisions times 1 and, for a trend, ``u`` and ``u ** 2``.
        information: The sums of informations times 1 and, for a trend, ``u``.
    """

    precision: tuple[Array, ...]
    information: tuple[Array, ...]


class SummedSteps(NamedTuple):
    """A step function's evidence, from running sums of sufficient statistics."""

    table: SummedTable

    def log_terms(self, knots: Knots) -> Float[Array, "max_jumps+1"]:
        """Return each segment's log likelihood, up to terms that no move changes.

        Args:
            knots: A step function, by its levels.

        Returns:
            A term for each slot of a segment, shaped (max_jumps + 1,).
        """
        return self.table.family.log_terms(knots.coefficient, *self.table.between(knots.edges))

    def moments(self, knots: Knots, about: Knots, guessing: Array) -> Moments:
        """Outline the segments about a function with the same edges or, if ``guessing``, about their own data.

        Args:
            knots: The step function whose edges give the segments.
            about: The function about whose levels to expand.
            guessing: Whether to expand about each segment's rough level instead.

        Returns:
            One precision and one information for each segment.
        """
        family = self.table.family
        sums = self.table.between(knots.edges)
        expansion = family.expand(jnp.where(guessing, family.rough_level(*sums), about.coefficient), *sums)
        return Moments((expansion.precision,), (expansion.information,))


class SummedTrend(NamedTuple):
    """A trend's evidence under a normal likelihood, from running sums of statistics times powers of time."""

    quadratic: Quadratic
    sums: Float[Array, "5 cells+1"]  # of sizes times 1, t and t ** 2, and of totals times 1 and t

    @classmethod
    def of(cls, family: Family, quadratic: Quadratic) -> "SummedTrend":
        """Build the sums, with time measured from the middle of the grid."""
        size = family.size
        time = jnp.arange(size.size) - size.size / 2
        terms = jnp.stack([size, size * time, size * time**2, family.total, family.total * time])
        return cls(quadratic, running_sum(terms))

    def _centred(self, knots: Knots) -> Moments:
        """The moments for the trend less the centre of the data."""
        at_edges = self.sums.at[:, knots.edges].get(mode="clip")
        size, size_time, size_square, total, total_time = self.quadratic.precision * jnp.diff(at_edges)
        start = knots.edges[:-1] - knots.edges[-1] / 2
        lengths = knots.lengths
        first = (size_time - start * size) / lengths
        second = (size_square - 2 * start * size_time + start**2 * size) / lengths**2
        return Moments((jnp.maximum(size, 0.0), first, second), (total, (total_time - start * total) / lengths))

    def log_terms(self, knots: Knots) -> Float[Array, "max_jumps+1"]:
        """Return each segment's log likelihood, up to terms that no move changes.

        Args:
            knots: A trend, by its heights at the edges.

        Returns:
            A term for each slot of a segment, shaped (max_jumps + 1,).
        """
        (size, first, second), (total, total_across) = self._centred(knots)
        start = knots.coefficient[:-1] - self.quadratic.centre
        rise = jnp.diff(knots.coefficient)
        squares = start**2 * size + 2 * start * rise * first + rise**2 * second
        return start * total + rise * total_across - squares / 2

    def moments(self, knots: Knots, about: Knots, guessing: Array) -> Moments:
        """Outline the segments, which for normal data is exact about any function.

        Args:
            knots: The trend whose edges give the segments.
            about: It is ignored.
            guessing: It is ignored too.

        Returns:
            Three sums of precisions and two of informations for each segment.
        """
        precision, (total, total_across) = self._centred(knots)
        centre = self.quadratic.centre
        return Moments(precision, (total + centre * precision[0], total_across + centre * precision[1]))


class CellByCell(NamedTuple):
    """The evidence where sums will not do: every cell is read."""

    log_cells: Callable[[Array], Array]
    guessed: Expansion  # about each cell's own data

    def log_terms(self, knots: Knots) -> Float[Array, "max_jumps+1"]:
        """Return each segment's log likelihood, up to terms that no move changes.

        Args:
            knots: A step function or a trend, which is read in every cell.

        Returns:
            A term for each slot of a segment, shaped (max_jumps + 1,).
        """
        cells = self.guessed.precision.size
        segment, _ = knots.locate(cells)
        return jax.ops.segment_sum(self.log_cells(knots.at_cells(cells)), segment, knots.edges.size - 1)

    def moments(self, knots: Knots, about: Knots, guessing: Array) -> Moments:
        """Outline the segments about another function or, if ``guessing``, about each cell's own data.

        Args:
            knots: The step function or trend whose edges give the segments.
            about: The function about whose value in each cell to expand.
            guessing: Whether to use the outlines in ``guessed`` instead.

        Returns:
            For each segment, one sum of precisions and one of informations, or three and two for a trend.
        """
        cells = self.guessed.precision.size
        local = expand(self.log_cells, about.at_cells(cells))
        precision, information = jax.tree.map(partial(jnp.where, guessing), self.guessed, local)
        segment, across = knots.locate(cells)
        terms = [precision, information]
        if knots.is_trend:
            terms += [precision * across, information * across, precision * across**2]
        sums = jax.ops.segment_sum(jnp.stack(terms, axis=1), segment, knots.edges.size - 1).T
        return Moments(precision=tuple(sums[0::2]), information=tuple(sums[1::2]))


Evidence: TypeAlias = SummedSteps | SummedTrend | CellByCell


def gather_evidence(likelihood: Likelihood, noise: Numeric | None, is_trend: bool) -> Evidence:
    """Prepare the data for one step of one chain, as running sums wherever those are sufficient.

    Args:
        likelihood: The observations and their distribution.
        noise: The current value of the learned parameter, or None if there is none.
        is_trend: Whether the function is a trend, and not a step function.

    Returns:
        ``SummedSteps`` for a step function with sufficient statistics, ``SummedTrend`` for a trend under a normal
        likelihood of at most 10,000 cells, and otherwise ``CellByCell``.
    """
    family = likelihood.family(noise)
    if family is None:
        log_cells = partial(likelihood.log_cells, noise=noise)
        return CellByCell(log_cells, expand(log_cells, likelihood.guesses(noise)))
    if not is_trend:
        return SummedSteps(SummedTable.of(family))
    if family.quadratic is not None and likelihood.cells <= _LONGEST_SUMMED_TREND:
        return SummedTrend.of(family, family.quadratic)
    sums = (family.total, family.size)
    return CellByCell(lambda values: family.log_terms(values, *sums), family.expand(family.rough_level(*sums), *sums))
