"""From a likelihood to the posterior of its changes, in one call."""

import warnings
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from samplers.arrays import Floats
from samplers.chains import Samples, sample
from samplers.reversible_jump.change_points import ChangePoints
from samplers.reversible_jump.curve import Curve, Series, read_changes
from samplers.reversible_jump.levels import LevelPrior, Normal
from samplers.reversible_jump.likelihood import Likelihood
from samplers.reversible_jump.noise import Noise
from samplers.reversible_jump.positions import Positions
from samplers.reversible_jump.starts import starting_curves

_MONITORED_CELLS = 12  # evenly spread over the grid
_OFTEN_AT_LIMIT = 0.01  # of steps; above this, max_jumps has shaped the posterior


@dataclass(frozen=True)
class ChangeFit:
    """The posterior of a step function or a trend.

    Attributes:
        values: Each draw's function in every cell, on the scale of its levels.
        means: The same as a normal or gamma mean, a rate per unit of exposure, or a binomial chance.
        change_chance: The chance of a change at each edge. Entry ``i`` is for a new level or slope that begins in cell
            ``i``, and entry 0 is zero.
        n_jumps: Each draw's number of changes.
        noise: Each draw's learned variance, size, shape or other parameter, or None if there is none.
        converged: Whether the number of changes, the noise, and the function across the grid passed their diagnostics.
        run: The run itself. Its draws are whole states, and so hold the priors that were used.
    """

    values: Float[np.ndarray, "chains draws cells"]
    means: Float[np.ndarray, "chains draws cells"]
    change_chance: Float[np.ndarray, "cells"]
    n_jumps: Int[np.ndarray, "chains draws"]
    noise: Float[np.ndarray, "chains draws"] | None
    converged: bool
    run: Samples[Curve]


def _monitored(draws: Curve) -> Floats:
    """The function across the grid, and the number of changes and the noise if they vary."""
    cells = np.unique(np.linspace(0, draws.cells - 1, _MONITORED_CELLS).round().astype(int))
    others = [draws.function.n_jumps] + ([] if draws.noise is None else [draws.noise.value])
    return np.dstack([draws.at_cells()[..., cells], *(values for values in others if np.ptp(values) != 0)])


def _warn_of_faults(run: Samples[Curve], converged: bool, max_jumps: int) -> None:
    """Say what makes the draws doubtful, and what to try."""
    faults = []
    if not converged:
        faults.append(f"The chains have not converged in {run.steps} steps. Raise max_steps or moves.")
    if run.info.at_limit.mean() > _OFTEN_AT_LIMIT:
        faults.append(
            f"{run.info.at_limit.mean():.0%} of steps had all the {max_jumps} changes that there is room for. Unless "
            "you mean that limit, pass positions with a larger max_jumps, or try slopes or another likelihood."
        )
    for fault in faults:
        warnings.warn(fault, RuntimeWarning, stacklevel=3)


def find_changes(
    likelihood: Likelihood,
    *,
    slopes: bool = False,
    positions: Positions | None = None,
    levels: LevelPrior | None = None,
    intercept: Normal | None = None,
    noise: Noise | None = None,
    chains: int = 4,
    draws: int = 1000,
    moves: int = 32,
    max_steps: int = 20_000,
    seed: int = 0,
) -> ChangeFit:
    """Sample the posterior of a step function or a trend, with an unknown number of changes, until it has converged.

    This is ``sample`` with the kernel ``ChangePoints``, from ``starting_curves``. Priors that are not given are weak,
    and take their scale from the data. It warns if the chains have not converged, or often run out of room for changes.

    Args:
        likelihood: The observations and their distribution, such as ``NormalLikelihood(values)``.
        slopes: Whether to fit a trend that is continuous and linear between changes, and not a step function.
        positions: The prior on changes. By default about two are expected, and there is room for 30.
        levels: The prior on levels or slopes.
        intercept: The prior on a trend's value in the first cell.
        noise: The start and the prior of the likelihood's learned parameter.
        chains: The number of chains.
        draws: The draws to keep per chain. A run that goes on to converge may keep up to twice as many.
        moves: How many births, deaths or shifts a step tries.
        max_steps: The most steps to take after warm-up.
        seed: The seed of the starting points and of the chains.

    Returns:
        Each draw's function in every cell, the chance of a change at each edge, and the run.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If the positions are for another grid, or a prior does not apply to this likelihood.
    """
    series = Series(likelihood, positions)
    kernel = ChangePoints(moves)
    start = starting_curves(series, chains, slopes=slopes, levels=levels, intercept=intercept, noise=noise, seed=seed)
    run = sample(kernel, start, series, seed=seed, draws=draws, monitor=_monitored, max_steps=max_steps)
    converged = run.diagnostics is not None and run.diagnostics.converged
    _warn_of_faults(run, converged, max_jumps=np.size(series.positions.log_count) - 1)
    changes = read_changes(run.draws)
    return ChangeFit(
        values=changes.values,
        means=likelihood.means(changes.values),
        change_chance=changes.change_chance,
        n_jumps=changes.n_jumps,
        noise=None if run.draws.noise is None else run.draws.noise.value,
        converged=converged,
        run=run,
    )
