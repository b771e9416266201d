"""Samples the closing hazard by reversible jump. Closings that are known only to an interval are imputed in the sweep.

Open files are censored at their ages. Covariates' effects are found first, with a free level in every cell, as in Cox's
regression. They are centred, which leaves the step function nearly independent of them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxreserve.arrays import Bools, Floats, Tensor
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.intensities.components import STEP_DEGREES, STEP_SCALE
from jaxreserve.model_parts.intensities.settings import StepSettings
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.hazard import CELLS, Baseline, Hazard, cell_of
from jaxreserve.model_parts.ultimates.settings import UltimateSettings
from jaxreserve.model_parts.ultimates.simulation import padded
from jaxreserve.seeds import Stream
from samplers import reversible_jump as rj
from samplers import sample, stack
from samplers.distributions import streams
from samplers.kernel import Key
from samplers.programs import bucket

_NAME = "the closing hazard"
_SHORTEST_GRID = 30.0  # days
_CELLS_TO_AN_INTERVAL = 3  # at most, where closings are known only to intervals, which cannot show anything finer
_MOST_NEWTON_STEPS = 100
_SMALL_STEP = 1e-8  # in an effect, at which Newton's method has converged
_START_SD = 0.3  # of the log levels at which the chains start, around the crude ones
_MONITORED_AGES = (0.5, 0.9, 0.99)  # quantiles of the files' ages, at which the cumulative hazard is diagnosed


class Grid(NamedTuple):
    """The age at which each cell begins, and how many cells are ``used``. The rest lie beyond every age, as padding."""

    edges: Floats
    used: int

    @classmethod
    def of(cls, files: Files) -> "Grid":
        """Widen the cells geometrically up to the greatest age, and join those that are finer than the data."""
        shortest, longest = files.life_bounds
        narrowest = np.median((longest - shortest)[~files.is_open]) / _CELLS_TO_AN_INTERVAL
        greatest = max(longest.max(), _SHORTEST_GRID)
        edges = [0.0]
        for edge in np.geomspace(1, greatest, CELLS)[:-1]:
            if edge - edges[-1] >= narrowest:
                edges.append(edge)
        padding = greatest + np.arange(1, CELLS - len(edges) + 1)
        return cls(np.append(edges, padding), len(edges))


class Intervals(NamedTuple):
    """Closed files whose lives are known only to lie between two bounds, in days. Padding has a ``risk`` of zero."""

    shortest: Float[Tensor, "files"]
    longest: Float[Tensor, "files"]
    risk: Float[Tensor, "files"]  # the covariates' factor on the hazard


class HazardData(NamedTuple):
    """The data of the sweep.

    Attributes:
        edges: The age at which each cell begins.
        known: The closings and the exposure of the files that are open, or whose lives are known.
        intervals: The other files, if there are any.
    """

    edges: Float[Tensor, "cells"]
    known: rj.Counts
    intervals: Intervals | None


def _exposure(edges: Tensor, life: Tensor, risk: Tensor, cell: Tensor, by_cell: Callable[[Tensor], Tensor]) -> Tensor:
    """Total the days that files spend in each cell, times their risks. ``by_cell`` sums over those that end in each."""
    xp = life.__array_namespace__()
    ending = by_cell(risk)
    passing = xp.cumulative_sum(ending[:0:-1], include_initial=True)[::-1]
    widths = xp.diff(edges, append=edges[-1:])
    return passing * widths + by_cell(risk * (life - edges[cell]))


def _on_host(edges: Floats, life: Floats, closed: Bools, risk: Floats) -> tuple[Floats, Floats]:
    """Tabulate closings and exposure by cell."""
    cell = cell_of(edges, life)
    by_cell = partial(np.bincount, cell, minlength=CELLS)
    return by_cell(closed).astype(float), np.asarray(_exposure(edges, life, risk, cell, by_cell), float)


def _with_imputed(key: Key, baseline: Baseline, data: HazardData) -> rj.Counts:
    """Draw each life within its interval, exactly, and add it to the known closings and exposure."""
    assert data.intervals is not None
    shortest, longest, risk = data.intervals
    is_file = risk > 0
    rate = jnp.where(is_file, risk, 1.0)
    at_start = baseline.cumulative(shortest)
    chance = -jnp.expm1(-rate * (baseline.cumulative(longest) - at_start))
    further = -jnp.log1p(-chance * streams.uniform(key, risk.shape)) / rate
    life = jnp.clip(baseline.life(at_start + further), shortest, longest)
    cell = cell_of(data.edges, life)

    def by_cell(values: Tensor) -> Array:
        return jnp.zeros(CELLS).at[cell].add(values, mode="promise_in_bounds")

    events = data.known.events + by_cell(1.0 * is_file)
    exposure = data.known.exposure + _exposure(data.edges, life, risk, cell, by_cell)
    return data.known._replace(events=events, exposure=exposure)


def _log_levels(state: rj.Intensity, data: HazardData) -> Float[Array, "cells"]:
    return state.function.log_at(jnp.arange(CELLS))


def sweep(key: Key, state: rj.Intensity, data: HazardData) -> tuple[rj.Intensity, object]:
    """Impute the closings within their intervals, and then move the step function."""
    closings_key, steps_key = streams.split(key)
    counts = data.known
    if data.intervals is not None:
        counts = _with_imputed(closings_key, Baseline(data.edges, _log_levels(state, data)), data)
    return rj.ReversibleJump()(steps_key, state, counts)


class _Effects(NamedTuple):
    """The normal approximation to the posterior of all effects but the intercept."""

    mode: Floats
    root: Floats  # of the covariance
    centre: Floats  # the mean covariates, weighted by the hazard that each file has run

    def with_intercept(self, slopes: Floats) -> Floats:
        """Put before some effects the intercept that centres them."""
        return np.concatenate([-(slopes @ self.centre)[..., None], slopes], axis=-1)


def _effects(edges: Floats, files: Files, x: Floats, prior_sd: Floats) -> _Effects:
    """Alternate between the cells' levels given the effects, and a Newton step in the effects given the levels."""
    closed = ~files.is_open
    slopes = np.zeros(len(x))
    for _ in range(_MOST_NEWTON_STEPS):
        risk = np.exp(slopes @ x)
        events, exposure = _on_host(edges, files.life, closed, risk)
        log_level = np.log(np.maximum(events, 1e-100) / np.maximum(exposure, 1e-100))
        expected = risk * Baseline(edges, log_level).cumulative(files.life)
        centre = x @ expected / expected.sum()
        centred = x - centre[:, None]
        curvature = centred * expected @ centred.T + np.diag(prior_sd**-2.0)
        step = np.linalg.solve(curvature, centred @ (closed - expected) - slopes / prior_sd**2)
        largest = np.abs(step).max(initial=0)
        slopes += step / max(largest, 1)
        if largest < _SMALL_STEP:
            break
    return _Effects(slopes, np.linalg.inv(np.linalg.cholesky(curvature)).T, centre)


def hazard_data(grid: Grid, files: Files, risk: Floats) -> HazardData:
    """Tabulate the lives that are known, and set the others apart. ``risk`` is each file's factor on the hazard."""
    edges = grid.edges
    shortest, longest = files.life_bounds
    is_vague = shortest < longest
    known = ~is_vague
    events, exposure = _on_host(edges, files.life[known], ~files.is_open[known], risk[known])
    intervals = None
    if is_vague.any():
        size = bucket(int(is_vague.sum()), 256, 2048)
        intervals = Intervals._make(padded(values[is_vague], size) for values in (shortest, longest, risk))
    return HazardData(edges, rj.Counts(events, exposure, rj.learned_jumps(grid.used, CELLS - 1)), intervals)


def _start(grid: Grid, crude: float, rng: np.random.Generator) -> rj.Intensity:
    """Start a chain level, near the crude log hazard, which is also the centre of a weak prior on the first level."""
    function = rj.step_function(grid.used, CELLS - 1, rng.normal(crude, _START_SD))
    first = rj.Normal(np.float64(crude), np.float64(0.1))
    step = rj.Variance(np.float64(STEP_SCALE), np.float64(STEP_DEGREES), np.float64(STEP_SCALE))
    return rj.Intensity(function, rj.RandomWalk(first, step))


def _monitored(edges: Floats, ages: Floats, log_levels: Floats) -> Floats:
    """Diagnose the log cumulative hazard at some ages, and the last level, on which the longest lives rest."""
    days_in_cells = np.clip(ages[:, None] - edges, 0, np.diff(edges, append=np.inf))
    return np.concatenate([np.log(np.exp(log_levels) @ days_in_cells.T), log_levels[..., -1:]], axis=-1)


def sample_hazard(fitting: Fitting[UltimateSettings], files: Files, x: Floats, prior_sd: Floats) -> Hazard:
    """Sample the hazard at which files close.

    Args:
        fitting: The fit in progress, which takes the chains' diagnostics.
        files: The book's files, open and closed.
        x: Their design matrix, as (columns, files), which leads with the intercept.
        prior_sd: The standard deviation of each column's effect. The intercept's is not used.

    Returns:
        The draws, chain after chain.
    """
    grid = Grid.of(files)
    edges = grid.edges
    effects = _effects(edges, files, x[1:], prior_sd[1:])
    risk = np.exp(effects.with_intercept(effects.mode) @ x)
    data = hazard_data(grid, files, risk)

    rng = fitting.seeds.generator(Stream.HAZARD)
    crude = float(np.log(np.sum(~files.is_open) / (files.life @ risk)))
    starts = stack([_start(grid, crude, rng) for _ in range(fitting.settings.chains)])
    options = fitting.chain_options(_NAME, Stream.HAZARD)
    options["warmup"] = max(options["warmup"], StepSettings().warmup)  # the steps are cheap, and start from none
    monitor = partial(_monitored, edges, np.quantile(files.life, _MONITORED_AGES))
    run = sample(sweep, starts, data, record=_log_levels, monitor=monitor, threads=1, **options)
    events, exposure = _on_host(edges, files.life, ~files.is_open, risk)
    fitting.sampled(_NAME, run, run.draws @ events - np.exp(run.draws) @ exposure)

    log_level = run.draws.reshape(-1, CELLS)
    slopes = effects.mode + rng.standard_normal((len(log_level), len(effects.mode))) @ effects.root.T
    return Hazard(effects.with_intercept(slopes), Baseline(np.tile(edges, (len(log_level), 1)), log_level))
