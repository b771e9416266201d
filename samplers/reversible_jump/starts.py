"""Starting points and default priors for ``ChangePoints``, found from data of any scale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from samplers.arrays import Floats, Numeric
from samplers.distributions import checks
from samplers.reversible_jump.curve import Curve, Intercept, Series, check_match
from samplers.reversible_jump.custom import find_modes
from samplers.reversible_jump.intensity import step_function
from samplers.reversible_jump.levels import IndependentNormal, LevelPrior, Normal, RandomWalk, Variance, log_prior
from samplers.reversible_jump.likelihood import Likelihood
from samplers.reversible_jump.noise import Noise
from samplers.reversible_jump.positions import Positions
from samplers.reversible_jump.sufficient import expand
from samplers.steps import stack

# The default priors, in units of the spread of the cells' own best levels.
_LEVEL_SD = 2.0
_INTERCEPT_SD = 5.0
_FIRST_SLOPE_SD = 20.0  # over the whole grid; a straight line through the data rises by about 3.5
_SLOPE_STEP_SD = 8.0  # over the whole grid: the guess at a change of slope, whose variance is learned
_SLOPE_STEP_DEGREES = 2.0  # so few that the data soon overrule that guess

_LEAST_SPREAD_IN_RANGE = 0.125  # so that the prior reaches a short excursion
_UNBOUNDED_SPREAD = 1.5  # of log odds or log rates, where some cells have no best level, as one with no events has not
_MOST_FIRST_JUMPS = 10  # chains start with up to this many, beyond those that the prior demands


class _Survey(NamedTuple):
    """What the data say of the level, before any prior."""

    guess: Float[np.ndarray, "cells"]  # each cell's best level, or NaN
    precision: Float[np.ndarray, "cells"]  # of that guess
    observed: np.ndarray  # whether each cell's likelihood depends on the level
    pooled: np.ndarray  # the best level for all cells together, or NaN


def _survey(likelihood: Likelihood, noise: Numeric | None) -> tuple[Array, ...]:
    """The fields of a ``_Survey``."""

    def log_cells(values: Array) -> Array:
        return likelihood.log_cells(values, noise)

    def log_pooled(level: Array) -> Array:
        return jnp.sum(log_cells(jnp.broadcast_to(level, likelihood.cells)), keepdims=True)

    guess = find_modes(log_cells, likelihood.cells)
    observed = log_cells(jnp.full(likelihood.cells, 0.25)) != log_cells(jnp.full(likelihood.cells, 0.625))
    return guess, expand(log_cells, guess).precision, observed | ~jnp.isnan(guess), find_modes(log_pooled, 1)[0]


def _scale_of(survey: _Survey) -> tuple[float, float]:
    """The centre and the spread of the cells' levels."""
    has_guess = ~np.isnan(survey.guess)
    guesses = survey.guess[has_guess]
    spreads = [0.0]
    if guesses.size:
        spreads += [guesses.std(), _LEAST_SPREAD_IN_RANGE * np.ptp(guesses)]
        precision = np.median(survey.precision[has_guess])
        spreads += [precision**-0.5] if precision > 0 else []
    if (survey.observed & ~has_guess).any() or not guesses.size:
        pooled = float(np.nan_to_num(survey.pooled))
        distance = np.abs(guesses - pooled).max(initial=0.0)
        return pooled, float(max(*spreads, _UNBOUNDED_SPREAD, distance / 4))
    return float(guesses.mean()), float(max(spreads)) or 1.0


def _default_levels(centre: float, spread: float, cells: int, slopes: bool) -> LevelPrior:
    """Independent levels that cover the data, or slopes on a random walk whose variance is learned."""
    if not slopes:
        return IndependentNormal(centre, (_LEVEL_SD * spread) ** -2)
    step_variance = (_SLOPE_STEP_SD * spread / cells) ** 2
    first = Normal(0.0, (_FIRST_SLOPE_SD * spread / cells) ** -2)
    return RandomWalk(first, Variance(step_variance, _SLOPE_STEP_DEGREES, step_variance))


def _allowed_jumps(positions: Positions, cells: int, candidates: Int[np.ndarray, "n"], wanted: int) -> list[int]:
    """Take candidates in turn where the prior allows them, until there are enough and their number is allowed."""
    log_count = np.asarray(positions.log_count)
    log_edge = np.zeros(cells + 1) if positions.log_edge is None else np.asarray(positions.log_edge)
    log_length = np.zeros(cells + 1) if positions.log_length is None else np.asarray(positions.log_length)
    length_allowed = log_length > -np.inf
    shortest = 1 + np.argmax(length_allowed[1:])
    allowed = candidates[log_edge[candidates] > -np.inf].tolist()
    edges = [0, cells]
    found = None
    for candidate in [*allowed, 0]:  # the last is never taken, and only has those before it looked at
        if log_count[len(edges) - 2] > -np.inf and length_allowed[np.diff(edges)].all():
            found = edges[1:-1]
        if (found is not None and len(edges) - 2 >= wanted) or len(edges) - 1 == log_count.size:
            break
        if min(abs(candidate - edge) for edge in edges) >= shortest:
            edges = sorted([*edges, candidate])
    if found is None:
        raise ValueError("No jumps were found that the positions allow. Make each chain's start with Curve.of.")
    return found


def _filled(survey: _Survey, centre: float) -> Floats:
    """Each cell's guess, with those of missing cells from their neighbours, or the centre if some have no best."""
    has_guess = ~np.isnan(survey.guess)
    if not has_guess.any() or (survey.observed & ~has_guess).any():
        return np.full(has_guess.size, centre)
    return np.interp(np.arange(has_guess.size), np.flatnonzero(has_guess), survey.guess[has_guess])


def _through(template: Curve, guesses: Floats, jumps: list[int]) -> Curve:
    """The template with a function that has these jumps and follows the guesses."""
    cells = guesses.size
    max_jumps = template.function.log_level.size - 1
    if template.intercept is None:
        levels = [np.median(segment) for segment in np.split(guesses, jumps)]
        return template._replace(function=step_function(cells, max_jumps, levels, jumps))
    edges = np.array([0, *jumps, cells])
    heights = np.interp(edges, np.arange(cells), guesses)
    function = step_function(cells, max_jumps, np.diff(heights) / np.diff(edges), jumps)
    return template._replace(function=function, intercept=template.intercept._replace(value=heights[0]))


def _log_density(curve: Curve, likelihood: Likelihood) -> tuple[Float[Array, "cells"], Float[Array, ""]]:
    """Each cell's log likelihood, and the log prior of the levels."""
    noise = None if curve.noise is None else curve.noise.value
    return likelihood.log_cells(curve.at_cells(), noise), log_prior(curve.prior, curve.function)


def _first_possible(candidates: list[list[Curve]], likelihood: Likelihood) -> list[Curve]:
    """For each chain, the first of its candidates that has a finite density."""
    log_density = jax.jit(lambda curve, likelihood: _log_density(curve, likelihood))
    starts = []
    for curves in candidates:
        for curve in curves:
            log_cells, log_levels = jax.device_get(log_density(curve, likelihood))
            if np.isfinite(log_cells).all() and np.isfinite(log_levels):
                break
        remedy = "Check the data and the density there, or make each chain's start with Curve.of."
        checks.require("At the start, each cell's log likelihood", log_cells, checks.FINITE, remedy)
        checks.require("At the start, the log prior of the levels", log_levels, checks.FINITE, remedy)
        starts.append(curve)
    return starts


def starting_curves(
    series: Series,
    chains: int = 4,
    *,
    slopes: bool = False,
    levels: LevelPrior | None = None,
    intercept: Normal | None = None,
    noise: Noise | None = None,
    seed: int = 0,
) -> Curve:
    """Make starting points that follow the data and lie apart, with priors for whatever is given none.

    The default priors are weak, and take their scale from these data, once. So they suit data of any scale, and stay
    as they are if a sweep later changes the data.

    Args:
        series: The data, on the host. For a block of a sweep, pass data like those that it will see.
        chains: The number of chains.
        slopes: Whether the levels are slopes, of a trend that is continuous and linear between changes.
        levels: The prior on levels or slopes. By default, levels are ``IndependentNormal`` with twice the spread of the
            data, and slopes take a ``RandomWalk`` whose variance is learned.
        intercept: The prior on a trend's value in the first cell.
        noise: The start and the prior of the likelihood's learned parameter: a ``Variance`` for a normal variance, or a
            ``LogNormal`` for any. A built-in likelihood has a default.
        seed: The seed from which the chains' jumps are scattered.

    Returns:
        The state for ``sample`` with ``ChangePoints``, whose arrays lead with the chain.

    Raises:
        ValueError: If a prior does not apply to this likelihood, there are no data from which to scale a default, or
            the density is not finite at any start that was tried.
    """
    checks.require_kind("series", series, Series, "Write Series(likelihood).")
    checks.require_count("chains", chains, least=1)
    checks.require_kind("slopes", slopes, bool, "Pass the prior on slopes as levels.")
    if intercept is not None and not slopes:
        raise ValueError("intercept is the prior on where a trend begins, so it needs slopes=True.")
    likelihood, positions = series
    cells = likelihood.cells
    noise = likelihood.default_noise() if noise is None else noise
    likelihood.check_noise(noise)

    with jax.enable_x64():
        # A new function each time, since JAX would reuse its trace of a density that has since changed.
        surveyed = jax.jit(lambda *arguments: _survey(*arguments))(likelihood, None if noise is None else noise.value)
        survey = _Survey(*jax.device_get(surveyed))
        if not survey.observed.any() and (levels is None or (slopes and intercept is None)):
            raise ValueError("No cell has data that depend on its level, so the priors have no scale. Check the data.")
        centre, spread = _scale_of(survey)
        prior = _default_levels(centre, spread, cells, slopes) if levels is None else levels
        intercept = Normal(centre, (_INTERCEPT_SD * spread) ** -2) if intercept is None else intercept
        flat = step_function(cells, np.size(positions.log_count) - 1, 0.0)
        template = Curve.of(flat, prior, Intercept(centre, intercept) if slopes else None, noise)
        check_match(template, series)

        rng = np.random.default_rng(seed)
        guesses = _filled(survey, centre)
        by_size_of_change = 1 + np.argsort(-np.abs(np.diff(guesses)), kind="stable")
        candidates = []
        for chain in range(chains):
            # Half of the chains start at the sharpest changes, so that all together are unlikely to miss a mode.
            order = by_size_of_change if chain % 2 == 0 else 1 + rng.permutation(cells - 1)
            jumps = _allowed_jumps(positions, cells, order, wanted=int(rng.integers(_MOST_FIRST_JUMPS + 1)))
            fewest = _allowed_jumps(positions, cells, order, wanted=0)
            plain = [np.full(cells, level) for level in (centre, guesses.max(), guesses.min())]
            candidates.append([_through(template, guesses, jumps), *(_through(template, p, fewest) for p in plain)])
        return stack(_first_possible(candidates, likelihood))
