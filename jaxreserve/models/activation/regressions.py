"""The three kinds of regression: the pattern of equation (7), a Bernoulli outcome, and a severity.

Each is a log posterior of chunked rows, so that all the regressions of a kind share one program. Throughout, ``x`` is
the design matrix, as (columns, distinct rows), whose first column is the intercept.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy import linalg, special

from jaxreserve.arrays import Bools, Floats, Ints, Tensor
from jaxreserve.model_parts.regression import categorical, severity
from jaxreserve.model_parts.regression.severity import LOG_ODDS_SD, Candidate, Prior, bernoulli_prior, effect_sd
from samplers.chunks import Chunks, chunked_sum
from samplers.distributions.elementary import log, softplus
from samplers.distributions.families import FAMILIES, SHAPES, Law
from samplers.distributions.tables import take
from samplers.optimize import Laplace, find_mode, inverse_root
from samplers.reversible_jump.rows import distinct

IMPOSSIBLE = -1e3  # the log odds of a step between patterns that cannot happen; finite, to keep gradients so
MOST_WITH_EFFECTS = 31  # patterns beside the baseline; rarer ones have only an intercept
CURVATURE_ROWS = 60_000  # are enough to measure a curvature
TOLERANCE = 0.01  # of the search for a mode
SCALING_STEPS = 50  # of iterative scaling, for the patterns' starting intercepts
PSEUDO_COUNT = 0.1  # claims added to each pattern there, so that an unseen one has finite odds
LARGEST_START = 15  # of a starting intercept, in log odds either way

Position = TypeVar("Position", Array, np.ndarray)


def _thinned(count: int) -> tuple[slice, float]:
    """Pick enough rows for a curvature, and the weight that makes up for the rest."""
    stride = count // CURVATURE_ROWS + 1
    kept = len(range(0, count, stride))
    return slice(None, None, stride), count / max(kept, 1)


class Bernoulli(NamedTuple):
    """The data of a logistic regression, as in equations (2) and (5), with like observations grouped.

    Attributes:
        rows: The matrix, and each row's number of trials.
        successes: The matrix times the outcomes.
        prior: Of the coefficients.
    """

    rows: Chunks
    successes: Float[Tensor, "columns"]
    prior: Prior


def _bernoulli_normaliser(position: Array, _: None, rows: tuple[Array, Array]) -> Array:
    """Sum the log normalising constants of one chunk."""
    matrix, trials = rows
    return trials @ softplus(position @ matrix)


def bernoulli_log_posterior(position: Float[Array, "columns"], data: Bernoulli) -> Float[Array, ""]:
    """Return the log posterior of a logistic regression's coefficients, up to a constant."""
    log_likelihood = position @ data.successes - chunked_sum(_bernoulli_normaliser, position, None, data.rows)
    return log_likelihood + data.prior.log_density(position)


def fit_bernoulli(
    x: Floats, row: Ints, extras: Bools, outcome: Bools, coefficient_sd: float
) -> tuple[Laplace, Bernoulli]:
    """Fit a logistic regression.

    Args:
        x: The design matrix.
        row: Each observation's place in ``x``.
        extras: (flags, observations) Further columns, whose coefficients follow those of ``x``.
        outcome: By observation, whether the event happened.
        coefficient_sd: The setting of that name.

    Returns:
        The posterior's mode and curvature, and the data for ``bernoulli_log_posterior``.
    """
    example, group = distinct([row, *extras])
    matrix = np.vstack([x[:, row[example]], extras[:, example]])
    trials = np.bincount(group, minlength=len(example)).astype(float)
    successes = np.bincount(group, outcome, len(example))
    prior = bernoulli_prior(len(x), len(extras), outcome.sum(), len(row), coefficient_sd)
    data = Bernoulli(Chunks.of((matrix, trials)), matrix @ successes, prior)
    kept, weight = _thinned(len(example))

    def curvature(position: Floats) -> Floats:
        chance = special.expit(position @ matrix[:, kept])[None]
        information = categorical.curvature(matrix[:, kept], weight * trials[kept], chance)
        return information + np.diag(prior.sd**-2.0)

    start = np.zeros(len(matrix))
    start[0] = np.log((outcome.sum() + 0.5) / ((~outcome).sum() + 0.5))
    return find_mode(bernoulli_log_posterior, start, data, curvature=curvature, tolerance=TOLERANCE), data


def _patterns_with_effects(patterns: int) -> int:
    """Count the patterns whose odds against the baseline depend on covariates."""
    return min(patterns - 1, MOST_WITH_EFFECTS)


def pattern_coefficients(position: Position, patterns: int, columns: int) -> Position:
    """Lay out the free parameters of the multinomial regression of equation (1).

    Args:
        position: (..., parameters) All coefficients of the commoner patterns, then the rarer ones' intercepts.
        patterns: The number of patterns. The first is the baseline, whose coefficients are zero.
        columns: The number of columns of the design matrix.

    Returns:
        The coefficients, as (..., patterns, columns).
    """
    xp = position.__array_namespace__()
    batch: tuple[int, ...] = position.shape[:-1]
    with_effects = _patterns_with_effects(patterns)
    first_rare = with_effects * columns
    baseline = xp.zeros((*batch, 1, columns))
    common = position[..., :first_rare].reshape(*batch, with_effects, columns)
    is_intercept = np.arange(columns) == 0
    rare = position[..., first_rare:, None] * is_intercept
    return xp.concat([baseline, common, rare], axis=-2)


def pattern_parameters_used(columns_used: Bools, patterns: int) -> Bools:
    """Flag the free parameters of ``pattern_coefficients`` that are used, given the design's columns that are."""
    with_effects = _patterns_with_effects(patterns)
    rare_intercepts = np.ones(patterns - 1 - with_effects, bool)
    return np.append(np.tile(columns_used, with_effects), rare_intercepts)


class Patterns(NamedTuple):
    """The data of one period's multinomial regression, with like observations grouped.

    Attributes:
        rows: The matrix, each row's number of claims, and the pattern that they come from.
        chosen: The matrix summed over the claims that took each pattern.
        barred: What ``barred_steps`` gives.
        prior: Of the free parameters.
    """

    rows: Chunks
    chosen: Float[Tensor, "patterns columns"]
    barred: Float[Tensor, "patterns patterns+1"]
    prior: Prior


def _pattern_normaliser(coefficients: Array, barred: Array, rows: tuple[Array, Array, Array]) -> Array:
    """Sum the log denominators of equation (7) over one chunk."""
    matrix, counts, origin = rows
    logits = coefficients @ matrix + take(barred, origin)
    largest = lax.stop_gradient(logits.max(axis=0))
    scaled_sum = jnp.ones(len(logits)) @ jnp.exp(logits - largest)
    return counts @ (largest + log(scaled_sum))


def pattern_log_posterior(position: Float[Array, "parameters"], data: Patterns) -> Float[Array, ""]:
    """Return the log posterior of the patterns' regression, up to a constant.

    The likelihood is equation (7), renormalised over the patterns that are still possible, which the paper leaves out.
    """
    coefficients = pattern_coefficients(position, *data.chosen.shape)
    normaliser = chunked_sum(_pattern_normaliser, coefficients, data.barred, data.rows)
    return jnp.sum(coefficients * data.chosen) - normaliser + data.prior.log_density(position)


def barred_steps(masks: Bools, before: Ints, after: Ints) -> Floats:
    """Find which steps between patterns can happen in a period.

    A pattern can stay, or grow into one that some claim grew into. By equation (4) it never loses a coverage.

    Args:
        masks: (coverages, patterns) The patterns.
        before: The number of each observation's last pattern. A new claim has the number of patterns.
        after: The number of its pattern in this period.

    Returns:
        (patterns, patterns + 1) For a step from the column's pattern to the row's, 0 or else ``IMPOSSIBLE``. The last
        column is for a new claim.
    """
    count = masks.shape[1]
    contains = (masks[:, :, None] >= masks[:, None]).all(axis=0)
    contains = np.column_stack([contains, np.ones(count, bool)])
    reached = np.bincount(after[after != before], minlength=count) > 0
    stays = np.eye(count, count + 1, dtype=bool)
    return np.where(contains & (reached[:, None] | stays), 0.0, IMPOSSIBLE)


def _pattern_prior(arrivals: Ints, columns: int, coefficient_sd: float) -> Prior:
    """Make a prior that holds a pattern's effects closer to none, the fewer claims arrive in it."""
    with_effects = _patterns_with_effects(len(arrivals))
    intercept_sd = LOG_ODDS_SD * coefficient_sd
    common_sd = np.outer(effect_sd(arrivals[1 : 1 + with_effects], 2 * coefficient_sd), np.ones(columns))
    common_sd[:, 0] = intercept_sd
    rare_sd = np.full(len(arrivals) - 1 - with_effects, intercept_sd)
    sd = np.append(common_sd, rare_sd)
    return Prior(np.zeros(len(sd)), sd)


def _pattern_information(matrix: Floats, weights: Floats, chances: Floats) -> Floats:
    """Compute the Fisher information of the free parameters, from each row's chance of each pattern."""
    columns = len(matrix)
    first_rare = 1 + _patterns_with_effects(len(chances))
    common = chances[1:first_rare]
    rare = chances[first_rare:]
    information = linalg.block_diag(
        categorical.curvature(matrix, weights, common), categorical.curvature(matrix[:1], weights, rare)
    )
    if len(rare):
        for number, chance in enumerate(common):
            cross = -(matrix * (weights * chance)) @ rare.T
            effects = slice(number * columns, (number + 1) * columns)
            information[effects, -len(rare) :] = cross
            information[-len(rare) :, effects] = cross.T
    return information


def _pattern_start(chosen: Floats, before: Ints, barred: Floats) -> Floats:
    """Fit the intercepts alone, by iterative scaling, as a start for all of the free parameters."""
    count, columns = chosen.shape
    observed = chosen[:, 0] + PSEUDO_COUNT
    leaving = np.bincount(before, minlength=count + 1)
    allowed = barred == 0
    odds = np.ones(count)
    for _ in range(SCALING_STEPS):
        exposure = allowed @ (leaving / np.maximum(odds @ allowed, 1e-300))
        odds = observed / (exposure + PSEUDO_COUNT / odds.max())
    intercepts = np.clip(np.log(odds[1:] / odds[0]), -LARGEST_START, LARGEST_START)
    with_effects = _patterns_with_effects(count)
    common = np.outer(intercepts[:with_effects], np.arange(columns) == 0)
    return np.append(common, intercepts[with_effects:])


def fit_patterns(
    x: Floats, row: Ints, before: Ints, after: Ints, barred: Floats, coefficient_sd: float
) -> tuple[Laplace, Patterns]:
    """Fit one period's multinomial regression of the pattern.

    Args:
        x: The design matrix.
        row: Each observation's place in ``x``.
        before: The number of its last pattern. A new claim has the number of patterns.
        after: The number of its pattern in this period.
        barred: What ``barred_steps`` gives.
        coefficient_sd: The setting of that name.

    Returns:
        The posterior's mode and curvature, and the data for ``pattern_log_posterior``.
    """
    count = len(barred)
    example, group = distinct([row, before])
    matrix = x[:, row[example]]
    claims = np.bincount(group, minlength=len(example)).astype(float)
    origin = before[example].astype(np.int32)
    takers = (np.bincount(group[after == pattern], minlength=len(example)) for pattern in range(count))
    chosen = np.array([matrix @ by_row for by_row in takers])
    arrivals = np.bincount(after[after != before], minlength=count)
    prior = _pattern_prior(arrivals, len(x), coefficient_sd)
    data = Patterns(Chunks.of((matrix, claims, origin)), chosen, barred, prior)
    kept, weight = _thinned(len(example))

    def curvature(position: Floats) -> Floats:
        coefficients = pattern_coefficients(position, count, len(x))
        chances = categorical.chances(coefficients, matrix[:, kept], barred[:, origin[kept]])
        information = _pattern_information(matrix[:, kept], weight * claims[kept], chances)
        return information + np.diag(prior.sd**-2.0)

    start = _pattern_start(chosen, before, barred)
    return find_mode(pattern_log_posterior, start, data, curvature=curvature, tolerance=TOLERANCE), data


class Severity(NamedTuple):
    """The data of a regression of amounts, as in equations (3) and (6).

    Attributes:
        rows: The matrix, the log amounts, and weights that are 1 except for padding.
        family: The distribution's place in ``FAMILIES``.
        prior: Of the coefficients and then the shapes.
    """

    rows: Chunks
    family: Int[Tensor, ""]
    prior: Prior


def _severity_kernels(parameters: tuple[Array, Array], family: Array, rows: tuple[Array, Array, Array]) -> Array:
    """Sum the log densities of one chunk, without their normalising constant."""
    coefficients, (p, q, shift, spread) = parameters
    matrix, log_amount, weight = rows
    law = Law(family, p, q, shift, spread)
    return weight @ law.log_kernel_at(log_amount - coefficients @ matrix)


def severity_log_posterior(position: Float[Array, "columns+shapes"], data: Severity) -> Float[Array, ""]:
    """Return the log posterior of a severity's coefficients and shapes, up to a constant."""
    law = Law.of(data.family, position[-SHAPES:])
    family, *law_parameters = law
    parameters = (position[:-SHAPES], jnp.stack(law_parameters))
    kernels = chunked_sum(_severity_kernels, parameters, family, data.rows)
    _, _, weight = data.rows.rows
    return kernels + weight.sum() * law.log_height() + data.prior.log_density(position)


class Comparison(NamedTuple):
    """Several families' fits to the same amounts.

    Attributes:
        candidates: Each family's estimate, and its log likelihood in the book's unit of money.
        modes: By family. Their ``factor`` is only rough.
        rows: For a ``Severity`` of any family.
    """

    candidates: list[Candidate]
    modes: dict[str, Laplace]
    rows: Chunks


def compare_families(
    x: Floats, log_amount: Floats, families: Sequence[str], prior: Prior, log_unit: float
) -> Comparison:
    """Fit each family, without the cost of measuring its curvature.

    Args:
        x: The design matrix, with a row for each amount.
        log_amount: In the model's unit of money.
        families: The names of those to try.
        prior: Of the coefficients and then the shapes.
        log_unit: The log of the model's unit, in the book's money.

    Returns:
        The fits, in the order of ``families``.
    """
    count = len(log_amount)
    rows = Chunks.of((x, log_amount, np.ones(count)))
    gram = x @ x.T
    cross_products = x @ log_amount
    sum_of_squares = log_amount @ log_amount
    candidates = []
    modes = {}
    for family in families:
        code = FAMILIES.index(family)
        start, curvature = severity.first_guess(code, gram, cross_products, sum_of_squares, prior)
        data = Severity(rows, np.array(code, np.int32), prior)
        scale = inverse_root(curvature)
        laplace = find_mode(severity_log_posterior, start, data, scale=scale, tolerance=TOLERANCE, rounds=0)
        of_log_amounts = laplace.log_density - prior.log_density(laplace.mode)
        log_likelihood = of_log_amounts - log_amount.sum() - log_unit * count
        candidates.append(Candidate(family, laplace.mode, log_likelihood))
        modes[family] = laplace
    return Comparison(candidates, modes, rows)
