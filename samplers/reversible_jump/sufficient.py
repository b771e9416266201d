"""Likelihoods that depend on a stretch of cells through two sums, and normal outlines of any likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from samplers.arrays import Numeric
from samplers.reversible_jump.levels import Normal
from samplers.reversible_jump.proposals import combine
from samplers.reversible_jump.step_function import running_sum, take


class Expansion(NamedTuple):
    """A normal kernel for each level, ``information * level - precision * level ** 2 / 2``, from which to propose."""

    precision: Array
    information: Array


def gradient_of(log_terms: Callable[[Array], Array], level: Array) -> Array:
    """Return the derivative of each term in its own level. No term may depend on another's level.

    Args:
        log_terms: Takes an array of levels to an array of terms of the same shape.
        level: The levels at which to differentiate.

    Returns:
        The derivatives, in the shape of ``level``.
    """
    _, gradient = jax.jvp(log_terms, (level,), (jnp.ones_like(level),))
    return gradient


def expand(log_terms: Callable[[Array], Array], level: Array) -> Expansion:
    """Outline each term of a log likelihood about its level, to second order.

    Where a term is not concave, its squared gradient stands in for the curvature, with which it agrees on average.
    Where it has no finite derivatives, the outline is flat. A rough outline costs speed, never correctness.
    """
    gradient, curvature = jax.jvp(lambda x: gradient_of(log_terms, x), (level,), (jnp.ones_like(level),))
    precision = jnp.where(curvature < 0, -curvature, gradient**2)
    information = gradient + precision * level
    usable = jnp.isfinite(information)
    return Expansion(jnp.where(usable, precision, 0.0), jnp.where(usable, information, 0.0))


class Quadratic(NamedTuple):
    """What makes a family normal: its terms are ``precision * (total * x - size * x ** 2 / 2)``.

    Attributes:
        centre: ``x`` is the level less this, so that the sums keep their digits on data that lie far from zero.
        precision: The precision of an observation of weight 1.
    """

    centre: Array
    precision: Numeric


class Family(NamedTuple):
    """A likelihood with two sufficient statistics, for one step of one chain.

    Attributes:
        total: Each cell's sum of observations, such as its events.
        size: Each cell's amount of observation, such as its exposure.
        log_terms: ``log_terms(level, total, size)`` is the log likelihood of a cell, up to a constant. It is linear in
            the statistics, so it serves for their sums too.
        rough_level: ``rough_level(total, size)`` is a finite level near the best.
        quadratic: The constants of a normal likelihood, or None for any other.
    """

    total: Float[Array, "cells"]
    size: Float[Array, "cells"]
    log_terms: Callable[[Array, Array, Array], Array]
    rough_level: Callable[[Array, Array], Array]
    quadratic: Quadratic | None = None

    def expand(self, level: Array, total: Array, size: Array) -> Expansion:
        """Outline the likelihood of these statistics about these levels.

        Args:
            level: The level about which to expand each term. A normal family's outline is exact, and ignores it.
            total: The total of each cell or segment.
            size: Its size.

        Returns:
            The precision and the information of a normal kernel for each term.
        """
        if self.quadratic is None:
            return expand(lambda x: self.log_terms(x, total, size), level)
        centre, precision = self.quadratic
        return Expansion(size * precision, (total + centre * size) * precision)


class SummedTable(NamedTuple):
    """Running sums of a family's statistics, so that a move costs the same however much data there is.

    Attributes:
        family: The likelihood.
        totals: The sum of its totals before each edge.
        sizes: The sum of its sizes before each edge.
    """

    family: Family
    totals: Float[Array, "cells+1"]
    sizes: Float[Array, "cells+1"]

    @classmethod
    def of(cls, family: Family) -> "SummedTable":
        """Build the table from each cell's statistics.

        Args:
            family: The likelihood, with a total and a size for each cell.

        Returns:
            The family with the running sums of both, each shaped (cells + 1,).
        """
        return cls(family, running_sum(family.total), running_sum(family.size))

    def between(self, edges: Int[Array, "edges"]) -> tuple[Float[Array, "edges-1"], Float[Array, "edges-1"]]:
        """Return the total and the size between consecutive edges.

        Args:
            edges: A vector of edges that do not fall. One that is off the grid counts as the nearer end.

        Returns:
            Two vectors, each one shorter than ``edges``. The sizes are never negative.
        """
        size = jnp.diff(take(self.sizes, edges))
        return jnp.diff(take(self.totals, edges)), jnp.maximum(size, 0.0)  # rounding can leave a difference below zero

    def outline(self, sums: tuple[Array, Array], neighbours: Normal, prior: Normal) -> Expansion:
        """Outline segments' likelihood times their ``prior``, about where those and their ``neighbours`` point.

        Args:
            sums: Each segment's total and size, as ``between`` gives them.
            neighbours: What the neighbouring levels say of each level. It only moves the point of expansion.
            prior: A normal kernel on each level, which is part of the result.

        Returns:
            The precision and the information of a normal kernel for each segment.
        """
        family = self.family
        expansion = family.expand(family.rough_level(*sums), *sums)
        if family.quadratic is None:
            mean, precision = combine(*map(jnp.asarray, (*neighbours, *prior)))
            level = (expansion.information + precision * mean) / (expansion.precision + precision)
            expansion = family.expand(level, *sums)
        return Expansion(expansion.precision + prior.precision, expansion.information + prior.precision * prior.mean)
