"""The three kinds of regression: the pattern of equation (7), a Bernoulli outcome, and a severity.

Each is a log posterior of chunked rows, so that all the regressions of a kind share one program.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray
from scipy import linalg, special

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.regression import categorical, severity
from jaxreserve.model_parts.regression.severity import LOG_ODDS_SD, Candidate, Prior, bernoulli_prior, effect_sd
from samplers.chunks import Chunks, chunked_sum
from samplers.distributions.elementary import log, softplus
from samplers.distributions.families import FAMILIES, SHAPES, Law
from samplers.distributions.tables import take
from samplers.optimize import Laplace, find_mode, inverse_root
from samplers.reversible_jump.rows import distinct

IMPOSSIBLE = -1e3
MOST_WITH_EFFECTS = 31  # patterns; rarer ones have only an intercept
CURVATURE_ROWS = 60_000
TOLERANCE = 0.01


def _thinned(count: int) -> tuple[slice, float]:
    """Enough rows for a curvature, and the weight that makes up for the rest."""
    stride = count // CURVATURE_ROWS + 1
    return slice(None, None, stride), count / max(len(range(0, count, stride)), 1)


class Bernoulli(NamedTuple):
    rows: Chunks  # the matrix, and each row's trials
    successes: Any  # the matrix times the outcomes
    prior: Prior


def _bernoulli_term(position: Array, _: None, rows: Any) -> Array:
    return rows[1] @ softplus(position @ rows[0])


def bernoulli_log_posterior(position: Array, data: Bernoulli) -> Array:
    return (
        position @ data.successes
        - chunked_sum(_bernoulli_term, position, None, data.rows)
        + data.prior.log_density(position)
    )


def fit_bernoulli(
    x: Floats, row: NDArray[np.intp], extras: NDArray[np.bool_], outcome: NDArray[np.bool_], coefficient_sd: float
) -> tuple[Laplace, Bernoulli]:
    """``row`` is each observation's place in ``x``, and ``extras`` (flags, observations) are further columns."""
    example, group = distinct([row, *extras])
    matrix, trials = (
        np.vstack([x[:, row[example]], extras[:, example]]),
        np.bincount(group, minlength=len(example)) * 1.0,
    )
    prior = bernoulli_prior(len(x), len(extras), outcome.sum(), len(row), coefficient_sd)
    data, (some, weight) = (
        Bernoulli(Chunks.of((matrix, trials)), matrix @ np.bincount(group, outcome, len(example)), prior),
        _thinned(len(example)),
    )

    def curvature(position: Floats) -> Floats:
        chance = special.expit(position @ matrix[:, some])[None]
        return categorical.curvature(matrix[:, some], weight * trials[some], chance) + np.diag(prior.sd**-2.0)

    start = np.log((outcome.sum() + 0.5) / ((~outcome).sum() + 0.5)) * (np.arange(len(matrix)) == 0)
    return find_mode(bernoulli_log_posterior, start, data, curvature=curvature, tolerance=TOLERANCE), data


def pattern_coefficients(position: Any, patterns: int, columns: int) -> Any:
    """(patterns, columns). The first pattern is the baseline, and only the commoner ones have effects."""
    xp, with_effects = position.__array_namespace__(), min(patterns - 1, MOST_WITH_EFFECTS)
    leading = position[..., : with_effects * columns].reshape(*position.shape[:-1], with_effects, columns)
    rare = position[..., with_effects * columns :, None] * (np.arange(columns) == 0)
    return xp.concat([xp.zeros((*position.shape[:-1], 1, columns)), leading, rare], axis=-2)


class Patterns(NamedTuple):
    rows: Chunks  # the matrix, each row's count, and the pattern that it comes from
    chosen: Any  # (patterns, columns): the matrix summed over the claims that took each pattern
    barred: Any  # (patterns, patterns + 1): IMPOSSIBLE for a step from the second that cannot reach the first
    prior: Prior


def _pattern_term(coefficients: Array, barred: Array, rows: Any) -> Array:
    logits = coefficients @ rows[0] + take(barred, rows[2])
    top = lax.stop_gradient(logits.max(axis=0))
    return rows[1] @ (top + log(jnp.ones(len(logits)) @ jnp.exp(logits - top)))


def pattern_log_posterior(position: Array, data: Patterns) -> Array:
    """Renormalised over the patterns that are still possible, which equation (7) leaves out."""
    coefficients = pattern_coefficients(position, *data.chosen.shape)
    normaliser = chunked_sum(_pattern_term, coefficients, data.barred, data.rows)
    return jnp.sum(coefficients * data.chosen) - normaliser + data.prior.log_density(position)


def barred_steps(masks: NDArray[np.bool_], before: NDArray[np.intp], after: NDArray[np.intp]) -> Floats:
    """A pattern can stay, or grow into one that some claim grew into. The last column is for a new claim."""
    count = masks.shape[1]
    holds = np.column_stack([(masks[:, :, None] >= masks[:, None]).all(axis=0), np.ones(count, bool)])
    reached = np.bincount(after[after != before], minlength=count) > 0
    return np.where(holds & (reached[:, None] | np.eye(count, count + 1, dtype=bool)), 0.0, IMPOSSIBLE)


def fit_patterns(
    x: Floats,
    row: NDArray[np.intp],
    before: NDArray[np.intp],
    after: NDArray[np.intp],
    barred: Floats,
    coefficient_sd: float,
) -> tuple[Laplace, Patterns]:
    """``before`` and ``after`` number each observation's patterns."""
    (example, group), count, size = distinct([row, before]), len(barred), len(x)
    matrix, totals, origin = (
        x[:, row[example]],
        np.bincount(group, minlength=len(example)) * 1.0,
        before[example].astype(np.int32),
    )
    by_pattern = [np.bincount(group[after == own], minlength=len(example)) for own in range(count)]
    chosen, arrivals = (
        np.array([matrix @ own for own in by_pattern]),
        np.bincount(after[after != before], minlength=count),
    )
    with_effects = min(count - 1, MOST_WITH_EFFECTS)
    sd = np.outer(effect_sd(arrivals[1 : 1 + with_effects], 2 * coefficient_sd), np.ones(size))
    sd[:, 0] = LOG_ODDS_SD * coefficient_sd
    sd = np.append(sd, np.full(count - 1 - with_effects, LOG_ODDS_SD * coefficient_sd))
    data = Patterns(Chunks.of((matrix, totals, origin)), chosen, barred, Prior(np.zeros(len(sd)), sd))
    some, weight = _thinned(len(example))

    def curvature(position: Floats) -> Floats:
        own, weights = matrix[:, some], weight * totals[some]
        chance = categorical.chances(pattern_coefficients(position, count, size), own, barred[:, origin[some]])
        common, rare = chance[1 : 1 + with_effects], chance[1 + with_effects :]
        result = linalg.block_diag(
            categorical.curvature(own, weights, common), categorical.curvature(own[:1], weights, rare)
        )
        for number, chances in enumerate(common if len(rare) else ()):
            cross = -(own * (weights * chances)) @ rare.T
            result[number * size : (number + 1) * size, -len(rare) :] = cross
            result[-len(rare) :, number * size : (number + 1) * size] = cross.T
        return result + np.diag(sd**-2.0)

    # The intercepts alone, by iterative scaling, make the start.
    odds, leaving, open_to = np.ones(count), np.bincount(before, minlength=count + 1), barred == 0
    for _ in range(50):
        odds = (chosen[:, 0] + 0.1) / (open_to @ (leaving / np.maximum(odds @ open_to, 1e-300)) + 0.1 / odds.max())
    intercepts = np.clip(np.log(odds[1:] / odds[0]), -15, 15)
    start = np.append(np.outer(intercepts[:with_effects], np.arange(size) == 0), intercepts[with_effects:])
    return find_mode(pattern_log_posterior, start, data, curvature=curvature, tolerance=TOLERANCE), data


class Severity(NamedTuple):
    rows: Chunks  # the matrix, the log amounts, and weights of 1
    family: Any
    prior: Prior


def _severity_term(parameters: tuple[Array, Array], family: Array, rows: Any) -> Array:
    coefficients, (p, q, shift, spread) = parameters
    return rows[2] @ Law(family, p, q, shift, spread).log_kernel_at(rows[1] - coefficients @ rows[0])


def severity_log_posterior(position: Array, data: Severity) -> Array:
    law = Law.of(data.family, position[-SHAPES:])
    kernels = chunked_sum(_severity_term, (position[:-SHAPES], jnp.stack(law[1:])), law.kind, data.rows)
    return kernels + data.rows.rows[2].sum() * law.log_height() + data.prior.log_density(position)


def compare_families(
    x: Floats, log_amount: Floats, families: Sequence[str], prior: Prior, log_unit: float
) -> tuple[list[Candidate], dict[str, Laplace], Chunks]:
    """Each family's fit, without the cost of its curvature; ``Laplace.factor`` is only rough."""
    ones = np.ones(len(log_amount))
    rows, sums = Chunks.of((x, log_amount, ones)), (x @ x.T, x @ log_amount, log_amount @ log_amount)
    candidates, rough = [], {}
    for family in families:
        data = Severity(rows, np.int32(FAMILIES.index(family)), prior)
        start, curvature = severity.first_guess(FAMILIES.index(family), *sums, prior)
        found = rough[family] = find_mode(
            severity_log_posterior, start, data, scale=inverse_root(curvature), tolerance=TOLERANCE, rounds=0
        )
        log_likelihood = found.log_density - prior.log_density(found.mode) - log_amount.sum() - log_unit * len(ones)
        candidates.append(Candidate(family, found.mode, log_likelihood))
    return candidates, rough, rows
