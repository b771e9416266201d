"""Gaussian and Student t copulas on scores that are only partly present, alone or nested in groups.

Scores are (coordinates, units), and zero where absent. A unit's ``pattern`` is a column of ``masks``, which says
what it has, so that each submatrix is inverted once.
"""

from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from samplers.distributions.elementary import log
from samplers.distributions.matrices import invert, invert_parts, times, total
from samplers.distributions.student import Student
from samplers.distributions.tables import take

_WITHIN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def bivariate_log_density(first: Array, second: Array, correlation: Array) -> Array:
    """Of the Gaussian copula, at normal scores."""
    rest = 1 - correlation**2
    return (second**2 - (second - correlation * first) ** 2 * (1 / rest) - log(rest)) / 2


def gaussian_log_density(scores: Array, correlation: Array, masks: Array, pattern: Array) -> Array:
    """By unit."""
    squares, log_determinant, _ = _forms(Nested(correlation, jnp.zeros(()), masks, Groups.singles()), scores, pattern)
    return (total(scores**2) - squares - log_determinant) / 2


class Groups(NamedTuple):
    """The first units are the further members of groups; then comes one unit for each group, in order.

    Groups with further members come first.
    """

    of_further: Any  # (further members,) the group of each
    large: Any  # zeros, one for each group that may have further members

    @classmethod
    def singles(cls) -> "Groups":
        return cls(np.zeros(0, np.int32), np.zeros(0, np.int8))

    def sum(self, values: Array) -> Array:
        """Over each group's units, which lie along the last axis."""
        further = len(self.of_further)
        if not further:
            return values
        rows = lax.optimization_barrier(values.reshape(-1, values.shape[-1]))
        index = (jnp.arange(len(rows), dtype=jnp.int32)[:, None] * (rows.shape[1] - further) + self.of_further).ravel()
        sums = rows[:, further:].ravel().at[index].add(rows[:, :further].ravel(), **_WITHIN_BOUNDS)
        return sums.reshape(*values.shape[:-1], -1)

    def spread(self, values: Array) -> Array:
        """A value by group, for each of its units."""
        return jnp.concatenate([take(values, self.of_further), values], axis=-1) if len(self.of_further) else values


class Solution(NamedTuple):
    squares: Array  # by group: the scores' quadratic form
    log_determinant: Array
    dimension: Array
    own: Array  # by unit: its scores times the inverse of its own part of `within`
    counts: Any  # the rest are by large group
    shared: Any  # the inverse of Woodbury's matrix
    common: Any  # the mean of what the group's units share


def _times_own(inverses: Array, pattern: Array, vectors: Array) -> Array:
    size, kinds = len(vectors), inverses.shape[-1]
    index = jnp.arange(size, dtype=jnp.int32)[:, None] * kinds + pattern
    return reduce(add, (take(inverses[k].ravel(), index) * vectors[k] for k in range(size)))


class Nested(NamedTuple):
    """Correlations are ``within`` for one unit's scores, and ``between * within`` for two units' in a group.

    A group's matrix is a part of a Kronecker product. By Woodbury's identity its inverse and determinant need only
    one matrix of the size of ``within``, however many units it has.
    """

    within: Array
    between: Array
    masks: Array
    groups: Groups

    def _counts(self, pattern: Array) -> Array:
        """Of each pattern in each large group."""
        kinds, large = self.masks.shape[1], len(self.groups.large)
        own = pattern[: len(self.groups.of_further) + large] == jnp.arange(kinds)[:, None]
        return self.groups.sum(own.astype(float))

    def _tables(self) -> tuple[Array, ...]:
        """Each pattern's inverse and log determinant; then the parts of Woodbury's matrix, and of its determinant."""
        (inverses, log_determinants), (precision, log_within) = (
            invert_parts(self.within, self.masks),
            invert(self.within[:, :, None]),
        )
        rest = 1 - self.between
        tables = (inverses, log_determinants, precision, inverses * (self.between / rest), log_within, log(rest))
        return lax.optimization_barrier(tables)  # or a logarithm is taken again for every unit that looks it up

    def solve(self, scores: Array, pattern: Array) -> "Solution":
        inverses, log_determinants, precision, weights, log_within, log_rest = self._tables()
        large, further, groups = len(self.groups.large), len(self.groups.of_further), self.groups
        own = lax.optimization_barrier(_times_own(inverses, pattern, scores))
        dimension = groups.sum(take(self.masks.sum(axis=0, dtype=jnp.int32), pattern))
        squares, log_determinant = groups.sum(total(own * scores)), groups.sum(take(log_determinants, pattern))
        if not further:
            return Solution(squares, log_determinant, dimension, own, None, None, None)
        counts, rest = self._counts(pattern), 1 - self.between
        shared, log_shared = invert(precision + weights @ counts)
        pull = groups.sum(own[:, : further + large]) / rest
        common = lax.optimization_barrier(self.between * times(shared, pull))
        nested = squares[:large] / rest - total(pull * common)
        log_nested = log_determinant[:large] + dimension[:large] * log_rest + log_within + log_shared
        wholes = [
            jnp.append(lax.optimization_barrier(a), b[large:])
            for a, b in ((nested, squares), (log_nested, log_determinant))
        ]
        return Solution(wholes[0], wholes[1], dimension, own, counts, shared, common)

    def changes(
        self, found: "Solution", pattern: Array, of_scores: Array, of_within: Array, of_between: Array
    ) -> tuple[Array, Array]:
        """The derivatives of the quadratic forms and log determinants. They need no pass back through an inverse.

        With x the inverse times the scores, the form changes by 2 x'dz - x'dS x; the log determinant, by tr(dS / S).
        """
        large, further, groups = len(self.groups.large), len(self.groups.of_further), self.groups
        tables, moved = jax.jvp(
            lambda w, b: self._replace(within=w, between=b)._tables(), self[:2], (of_within, of_between)
        )
        log_determinant = groups.sum(take(moved[1], pattern))
        solved = found.own
        if further:
            front = further + large
            nested = solved[:, :front] - _times_own(tables[0], pattern[:front], groups.spread(found.common))
            nested = lax.optimization_barrier(nested / (1 - self.between))
            solved = lax.dynamic_update_slice(solved, nested, (0, 0))
        squares = groups.sum(total(solved * (2 * of_scores - of_within @ solved)))
        if not further:
            return squares, log_determinant
        # The form above took each unit's matrix for `within`; `cross` is what `between` moves from there to the sum.
        summed, cross = groups.sum(nested), of_between * self.within + self.between * of_within
        more_squares = groups.sum(total(nested * (cross @ nested))) - total(summed * (cross @ summed))
        trace = total((found.shared * (moved[2] + moved[3] @ found.counts)).reshape(-1, large))
        more_logs = found.dimension[:large] * moved[5] + moved[4] + trace
        padding = (0, len(squares) - large)
        return squares + jnp.pad(more_squares, padding), log_determinant + jnp.pad(more_logs, padding)

    def log_density(self, scores: Array, pattern: Array, law: Student) -> Array:
        """Of the t copula, by group."""
        squares, log_determinant, dimension = lax.optimization_barrier(_forms(self, scores, pattern))
        # One logarithm serves all of a unit's margins.
        product = 1 + scores[0] ** 2 / law.degrees
        for score in scores[1:]:
            product *= 1 + score**2 / law.degrees
        margins = dimension * law.log_constants[1] - (law.degrees + 1) / 2 * self.groups.sum(log(product))
        return law.log_density(squares, dimension) - log_determinant / 2 - margins

    def given_others(self, found: Solution, pattern: Array, unit: Array) -> tuple[Array, Array]:
        """The normal mean and covariance of all the scores of one ``unit`` in each group, given the other units'."""
        large, further, size = len(self.groups.large), len(self.groups.of_further), len(self.within)
        alone = jnp.broadcast_to(self.within[:, :, None], (size, size, len(unit) - large))
        if not further:
            return jnp.zeros((size, len(unit))), self.within[:, :, None]
        (_, _, precision, weights, _, _), rest, own = self._tables(), 1 - self.between, unit[:large]
        pull = (self.groups.sum(found.own[:, : further + large]) - take(found.own, own)) / rest
        others = found.counts - (take(pattern, own) == jnp.arange(len(found.counts))[:, None])
        shared = self.between * invert(precision + weights @ others)[0]
        mean = jnp.pad(times(shared, pull), ((0, 0), (0, len(unit) - large)))
        return mean, jnp.concatenate([rest * self.within[:, :, None] + shared, alone], axis=-1)


@jax.custom_jvp
def _forms(copula: Nested, scores: Array, pattern: Array) -> tuple[Array, Array, Array]:
    return copula.solve(scores, pattern)[:3]


@_forms.defjvp
def _forms_and_changes(primals: Any, tangents: Any) -> Any:
    copula, scores, pattern = primals
    found = copula.solve(scores, pattern)
    changes = copula.changes(found, pattern, tangents[1], tangents[0].within, tangents[0].between)
    return found[:3], (*changes, np.zeros(found.dimension.shape, jax.dtypes.float0))


def correlation_log_prior(correlation: Array, log_scales: Array, degrees: Any, centre: Array) -> Array:
    """The density of (R, log a) where ``diag(a) R diag(a)`` is inverse-Wishart with the scale matrix ``centre``."""
    inverse, log_determinant = invert(correlation[:, :, None])
    shrink = jnp.exp(-log_scales)
    trace = shrink @ (centre * inverse[:, :, 0]) @ shrink
    return -(degrees + len(correlation) + 1) / 2 * log_determinant[0] - degrees * log_scales.sum() - trace / 2
