"""Gaussian and Student t copulas on scores that are only partly present, alone or nested in groups.

Scores are (coordinates, units), and zero where absent. A unit's ``pattern`` is a column of ``masks``, which says
what it has, so that each submatrix is inverted once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from samplers.arrays import Numeric, Tensor
from samplers.distributions import checks
from samplers.distributions.elementary import log
from samplers.distributions.matrices import invert, invert_parts, times, total
from samplers.distributions.student import Student
from samplers.distributions.tables import take


def bivariate_log_density(first: Array, second: Array, correlation: Array) -> Array:
    """Return the log density of the bivariate Gaussian copula, at pairs of normal scores.

    Args:
        first: The first normal score of each pair.
        second: The second.
        correlation: The correlation of the scores.

    Returns:
        The log densities, in the shape to which the arguments broadcast. They are zero at a correlation of zero.

    Raises:
        ValueError: If a correlation that is not traced is not strictly between -1 and 1.
    """
    checks.require("correlation", correlation, checks.Rule("between -1 and 1", lambda x: abs(x) < 1))
    variance = 1 - correlation**2  # of the second score, given the first
    residual = second - correlation * first
    return (second**2 - residual**2 * (1 / variance) - log(variance)) / 2


def gaussian_log_density(
    scores: Float[Array, "k units"],
    correlation: Float[Array, "k k"],
    masks: Bool[Tensor, "k patterns"],
    pattern: Int[Array, "units"],
) -> Float[Array, "units"]:
    """Return the log density of the Gaussian copula for each unit, on the coordinates that it has.

    Args:
        scores: The normal scores, with zero where absent.
        correlation: The correlation matrix of all coordinates.
        masks: Which coordinates each pattern has.
        pattern: Each unit's column of ``masks``.
    """
    copula = Nested(within=correlation, between=jnp.zeros(()), masks=masks, groups=Groups.singles())
    copula._check(scores, pattern)
    forms = _forms(copula, scores, pattern)
    return (total(scores**2) - forms.squares - forms.log_determinant) / 2


class Groups(NamedTuple):
    """How units fall into groups.

    The first units are the further members of groups. Then comes one unit for each group, in order. The large groups,
    which are those that may have further members, come first.

    Attributes:
        of_further: The group of each further member.
        large: A zero for each large group. Only its length is read, which as a shape is known when compiling.
    """

    of_further: Int[Tensor, "further"]
    large: Int[Tensor, "large"]

    @classmethod
    def singles(cls) -> "Groups":
        """Return the grouping in which every unit is alone."""
        return cls(np.zeros(0, np.int32), np.zeros(0, np.int8))

    def sum(self, values: Float[Array, "... units"]) -> Float[Array, "... groups"]:
        """Add up each group's units. Values for the units of the large groups alone give those groups' sums.

        Args:
            values: An array shaped (..., units), with the further members first.

        Returns:
            The sums, shaped (..., groups).
        """
        further = len(self.of_further)
        if not further:
            return values
        rows = lax.optimization_barrier(values.reshape(-1, values.shape[-1]))
        n_groups = rows.shape[1] - further
        row_start = jnp.arange(len(rows), dtype=jnp.int32)[:, None] * n_groups
        index = (row_start + self.of_further).ravel()
        first_members = rows[:, further:].ravel()
        further_members = rows[:, :further].ravel()
        sums = first_members.at[index].add(further_members, mode="promise_in_bounds", wrap_negative_indices=False)
        return sums.reshape(*values.shape[:-1], -1)

    def spread(self, values: Float[Array, "... groups"]) -> Float[Array, "... units"]:
        """Give each unit the value of its group."""
        if not len(self.of_further):
            return values
        return jnp.concatenate([take(values, self.of_further), values], axis=-1)


class _Forms(NamedTuple):
    """All that an elliptical density needs of each group's scores and correlation matrix."""

    squares: Float[Array, "groups"]  # the scores' quadratic form in the inverse matrix
    log_determinant: Float[Array, "groups"]
    dimension: Int[Tensor, "groups"]


class _Woodbury(NamedTuple):
    """What Woodbury's identity gives for each large group."""

    counts: Float[Array, "patterns large"]  # of the group's units
    inverse: Float[Array, "k k large"]  # of Woodbury's matrix
    common: Float[Array, "k large"]  # the mean of what the group's units share


class Solution(NamedTuple):
    """The scores solved against each group's correlation matrix.

    Attributes:
        squares: The quadratic form of each group's scores in the inverse of its matrix.
        log_determinant: The log determinant of each group's matrix.
        dimension: How many scores each group has.
        solved_alone: Each unit's scores times the inverse of its part of ``within``.
        woodbury: The terms that join the units of large groups, or None if every unit is alone.
    """

    squares: Float[Array, "groups"]
    log_determinant: Float[Array, "groups"]
    dimension: Int[Array, "groups"]
    solved_alone: Float[Array, "k units"]
    woodbury: _Woodbury | None

    @property
    def forms(self) -> _Forms:
        """The part that a density needs."""
        return _Forms(self.squares, self.log_determinant, self.dimension)


class _Tables(NamedTuple):
    """What depends on the correlations, and not on the scores."""

    inverses: Float[Array, "k k patterns"]  # of each pattern's part of `within`
    log_determinants: Float[Array, "patterns"]
    precision: Float[Array, "k k 1"]  # the inverse of `within`, with which Woodbury's matrix starts
    weights: Float[Array, "k k patterns"]  # what a unit of each pattern adds to Woodbury's matrix
    log_within: Float[Array, "1"]  # the log determinant of `within`
    log_unshared: Float[Array, ""]  # log(1 - between)


def _tabulate(within: Array, between: Array, masks: Tensor) -> _Tables:
    """Invert each pattern's matrix, and prepare the parts of Woodbury's matrix and of its determinant."""
    inverses, log_determinants = invert_parts(within, masks)
    precision, log_within = invert(within[:, :, None])
    unshared = 1 - between
    tables = _Tables(
        inverses=inverses,
        log_determinants=log_determinants,
        precision=precision,
        weights=inverses * (between / unshared),
        log_within=log_within,
        log_unshared=log(unshared),
    )
    return lax.optimization_barrier(tables)  # or a logarithm is taken again for every unit that looks it up


def _times_by_pattern(matrices: Float[Array, "k k patterns"], pattern: Array, vectors: Array) -> Array:
    """Multiply each unit's vector by the symmetric matrix of its pattern."""
    size = len(vectors)
    index = jnp.arange(size, dtype=jnp.int32)[:, None] * matrices.shape[-1] + pattern
    return total([take(matrices[k].ravel(), index) * vectors[k] for k in range(size)])


def _replace_first(values: Array, first: Array) -> Array:
    """Put the large groups' values in place of the first of all groups' values."""
    return jnp.append(lax.optimization_barrier(first), values[len(first) :])


class Nested(NamedTuple):
    """The correlations of units in groups.

    A group's matrix is a part of a Kronecker product. By Woodbury's identity its inverse and determinant need only
    one matrix of the size of ``within``, however many units it has.

    Attributes:
        within: The correlations of one unit's scores.
        between: Two units of a group have the correlations ``between * within``.
        masks: Which coordinates each pattern has.
        groups: Which units belong together.
    """

    within: Float[Array, "k k"]
    between: Float[Array, ""]
    masks: Bool[Tensor, "k patterns"]
    groups: Groups

    @property
    def _units_in_large(self) -> int:
        """How many units belong to large groups. They come first."""
        return len(self.groups.of_further) + len(self.groups.large)

    def _check(self, scores: Array, pattern: Array) -> None:
        """Check the shapes, and whatever values are known. Look-ups take indices on trust."""
        size, patterns = self.masks.shape
        checks.require_correlation("the correlation matrix", self.within, size)
        checks.require("between", self.between, checks.Rule("below 1 and above -1", lambda x: abs(x) < 1))
        checks.require_shape("scores", scores, (size, len(pattern)), "a column for each unit")
        checks.require("pattern", pattern, checks.index_below(patterns))
        checks.require("groups.of_further", self.groups.of_further, checks.index_below(len(self.groups.large)))
        if checks.is_known((self.masks, pattern)):
            present = np.asarray(self.masks, bool)[:, np.asarray(pattern)]
            checks.require("scores", scores, checks.Rule("zero where absent", lambda x: present | (x == 0)))

    def _count_patterns(self, pattern: Array) -> Float[Array, "patterns large"]:
        """How many units of each pattern each large group has."""
        has_pattern = pattern[: self._units_in_large] == jnp.arange(self.masks.shape[1])[:, None]
        return self.groups.sum(has_pattern.astype(float))

    def solve(self, scores: Float[Array, "k units"], pattern: Int[Array, "units"]) -> Solution:
        """Solve the scores against each group's correlation matrix.

        Args:
            scores: The scores, with zero where absent.
            pattern: Each unit's column of ``masks``.

        Returns:
            Each group's quadratic form and log determinant, and the terms that ``given_others`` uses again.
        """
        self._check(scores, pattern)
        groups = self.groups
        tables = _tabulate(self.within, self.between, self.masks)
        solved_alone = lax.optimization_barrier(_times_by_pattern(tables.inverses, pattern, scores))
        dimension = groups.sum(take(self.masks.sum(axis=0, dtype=jnp.int32), pattern))
        squares = groups.sum(total(solved_alone * scores))
        log_determinant = groups.sum(take(tables.log_determinants, pattern))
        if not len(groups.of_further):
            return Solution(squares, log_determinant, dimension, solved_alone, woodbury=None)

        large = len(groups.large)
        unshared = 1 - self.between
        counts = self._count_patterns(pattern)
        inverse, log_woodbury = invert(tables.precision + tables.weights @ counts)
        information = groups.sum(solved_alone[:, : self._units_in_large]) / unshared
        common = lax.optimization_barrier(self.between * times(inverse, information))

        large_squares = squares[:large] / unshared - total(information * common)
        log_unshared_part = log_determinant[:large] + dimension[:large] * tables.log_unshared
        large_log_determinant = log_unshared_part + tables.log_within + log_woodbury
        return Solution(
            squares=_replace_first(squares, large_squares),
            log_determinant=_replace_first(log_determinant, large_log_determinant),
            dimension=dimension,
            solved_alone=solved_alone,
            woodbury=_Woodbury(counts, inverse, common),
        )

    def _tangents(
        self, solution: Solution, pattern: Array, d_scores: Array, d_within: Array, d_between: Array
    ) -> tuple[Array, Array]:
        """The derivatives of the quadratic forms and log determinants. They need no pass back through an inverse.

        With x the inverse times the scores, the form changes by 2 x'dz - x'dS x; the log determinant, by tr(dS / S).
        """
        groups = self.groups
        woodbury = solution.woodbury
        tables, d_tables = jax.jvp(
            lambda within, between: _tabulate(within, between, self.masks),
            (self.within, self.between),
            (d_within, d_between),
        )

        def d_squares_by_unit(solved: Array) -> Array:
            return total(solved * (2 * d_scores - d_within @ solved))

        d_log_determinant = groups.sum(take(d_tables.log_determinants, pattern))
        if woodbury is None:
            return d_squares_by_unit(solution.solved_alone), d_log_determinant

        in_large = self._units_in_large
        solved_common = _times_by_pattern(tables.inverses, pattern[:in_large], groups.spread(woodbury.common))
        solved_large = (solution.solved_alone[:, :in_large] - solved_common) / (1 - self.between)
        solved_large = lax.optimization_barrier(solved_large)
        solved = lax.dynamic_update_slice(solution.solved_alone, solved_large, (0, 0))
        d_squares = groups.sum(d_squares_by_unit(solved))

        # That took each unit's matrix for `within`. `d_cross` is what `between` moves from there to the group's sum.
        d_cross = d_between * self.within + self.between * d_within
        summed = groups.sum(solved_large)
        by_unit = groups.sum(total(solved_large * (d_cross @ solved_large)))
        more_squares = by_unit - total(summed * (d_cross @ summed))

        large = len(groups.large)
        d_woodbury = d_tables.precision + d_tables.weights @ woodbury.counts
        trace = total((woodbury.inverse * d_woodbury).reshape(-1, large))
        more_logs = solution.dimension[:large] * d_tables.log_unshared + d_tables.log_within + trace
        padding = (0, len(d_squares) - large)
        return d_squares + jnp.pad(more_squares, padding), d_log_determinant + jnp.pad(more_logs, padding)

    def log_density(
        self, scores: Float[Array, "k units"], pattern: Int[Array, "units"], law: Student
    ) -> Float[Array, "groups"]:
        """Return the log density of the t copula for each group.

        Args:
            scores: The t scores, with zero where absent.
            pattern: Each unit's column of ``masks``.
            law: The t distribution, with tables for as many dimensions as the largest group has scores.
        """
        self._check(scores, pattern)
        forms = lax.optimization_barrier(_forms(self, scores, pattern))

        # One logarithm serves all of a unit's margins.
        product = 1 + scores[0] ** 2 / law.degrees
        for score in scores[1:]:
            product *= 1 + score**2 / law.degrees
        log_kernels = (law.degrees + 1) / 2 * self.groups.sum(log(product))
        log_margins = forms.dimension * law.log_constants[1] - log_kernels
        log_joint = law.log_density(forms.squares, forms.dimension) - forms.log_determinant / 2
        return log_joint - log_margins

    def given_others(
        self, solution: Solution, pattern: Int[Array, "units"], unit: Int[Array, "groups"]
    ) -> tuple[Float[Array, "k groups"], Float[Array, "k k groups"]]:
        """Return the normal law of all the scores of one unit in each group, given the scores of the other units.

        Args:
            solution: The result of ``solve`` for the current scores.
            pattern: Each unit's column of ``masks``.
            unit: The chosen unit of each group.

        Returns:
            The means and covariances. If every unit is alone, the covariances' last axis has a length of one.
        """
        size = len(self.within)
        within = self.within[:, :, None]
        woodbury = solution.woodbury
        if woodbury is None:
            return jnp.zeros((size, len(unit))), within

        large = len(self.groups.large)
        chosen = unit[:large]
        tables = _tabulate(self.within, self.between, self.masks)
        unshared = 1 - self.between
        group_sum = self.groups.sum(solution.solved_alone[:, : self._units_in_large])
        information = (group_sum - take(solution.solved_alone, chosen)) / unshared
        has_pattern = take(pattern, chosen) == jnp.arange(len(woodbury.counts))[:, None]
        other_counts = woodbury.counts - has_pattern
        inverse, _ = invert(tables.precision + tables.weights @ other_counts)
        common_covariance = self.between * inverse

        singles = len(unit) - large
        mean = jnp.pad(times(common_covariance, information), ((0, 0), (0, singles)))
        large_covariance = unshared * within + common_covariance
        single_covariance = jnp.broadcast_to(within, (size, size, singles))
        return mean, jnp.concatenate([large_covariance, single_covariance], axis=-1)


@jax.custom_jvp
def _forms(copula: Nested, scores: Array, pattern: Array) -> _Forms:
    """Each group's quadratic form, log determinant and dimension, with derivatives in closed form."""
    return copula.solve(scores, pattern).forms


@_forms.defjvp
def _forms_jvp(primals: tuple[Nested, Array, Array], tangents: tuple[Nested, Array, Array]) -> tuple[_Forms, _Forms]:
    """The forms and their derivatives. The dimension is a whole number, and has none."""
    copula, scores, pattern = primals
    d_copula, d_scores, _ = tangents
    solution = copula.solve(scores, pattern)
    d_squares, d_log_determinant = copula._tangents(solution, pattern, d_scores, d_copula.within, d_copula.between)
    d_dimension = np.zeros(solution.dimension.shape, jax.dtypes.float0)
    return solution.forms, _Forms(d_squares, d_log_determinant, d_dimension)


def correlation_log_prior(
    correlation: Float[Array, "k k"], log_scales: Float[Array, "k"], degrees: Numeric, centre: Float[Tensor, "k k"]
) -> Float[Array, ""]:
    """Return the log density of (R, log a) when ``diag(a) R diag(a)`` is inverse-Wishart, up to a constant.

    Args:
        correlation: The correlation matrix R.
        log_scales: The logs of the standard deviations a.
        degrees: The inverse-Wishart's degrees of freedom.
        centre: Its scale matrix.
    """
    checks.require_correlation("correlation", correlation, len(log_scales))
    checks.require("degrees", degrees, checks.POSITIVE)
    inverse, log_determinant = invert(correlation[:, :, None])
    inverse_scales = jnp.exp(-log_scales)
    trace = inverse_scales @ (centre * inverse[:, :, 0]) @ inverse_scales
    power = -(degrees + len(correlation) + 1) / 2
    return log_determinant[0] * power - degrees * log_scales.sum() - trace / 2
