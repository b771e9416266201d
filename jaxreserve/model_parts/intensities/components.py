"""From observations to the engine's product of step functions: rows, tables, priors and starting points.

A component is one intensity: a risk within a stratum. It is a product of step functions, which are numbered by
slots. Slot 0 lies along the stratum's first axis, and each further slot along a factor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.model_parts.intensities.grids import FACTOR_CELLS, Factor
from jaxreserve.model_parts.intensities.settings import Prior, StepSettings
from samplers import stack
from samplers.programs import bucket
from samplers.reversible_jump import (
    GammaAroundBase,
    IndependentGamma,
    Intensity,
    Normal,
    Positions,
    RandomWalk,
    Variance,
    independent_jumps,
    learned_jumps,
    step_function,
)
from samplers.reversible_jump.effects import Effects
from samplers.reversible_jump.product import Intervals, Product, ProductData
from samplers.reversible_jump.rows import Rows, collapse

# Hyperpriors. They are on log levels, so they hold in any unit.
STEP_SCALE = 0.4**2  # the scale of the prior of a jump's variance
STEP_DEGREES = 4  # and its degrees of freedom
INTERCEPT_SD = 3.0  # around the crude rate
BORROWED_SD = 1.0  # around the rate of others, for a component that has had no exposure

INTERVAL_LANES = 800  # beyond about this many events, several share a lane when their times are imputed
_LARGEST_JUMP_CHANCE = 0.999  # at one edge, so that its log odds are finite

# How far apart the chains start.
_START_JUMP_CHANCE = 0.3  # at each edge
_START_LEVEL_SD = 0.2  # in logs
_START_INTERCEPT_SD = 0.5

_Record = TypeVar("_Record")


@dataclass(frozen=True)
class Stratum:
    """Components that share their exposure, and the first axis that they lie along.

    Attributes:
        names: The name of each component, one for each risk.
        edges: Where the axis's cells begin. The last has no end.
        unit: The user's days or money in one unit of the axis.
        fallback_rate: The centre of the prior where the stratum has no exposure.
        exposure: The total exposure, where the caller supplies it in place of the observations'.
        step_scale: The scale of the hyperprior of jumps along the first axis.
    """

    names: tuple[str, ...]
    edges: Floats
    unit: float = 1.0
    fallback_rate: float = 1.0
    exposure: float | None = None
    step_scale: float = STEP_SCALE


@dataclass(frozen=True)
class Observations:
    """Spells of exposure along their strata's first axes.

    Attributes:
        stratum: The stratum of each.
        at: Where on the axis it ends.
        risk: The risk of the event that ends it, or -1 for none.
        factors: Its place on every other axis and category.
        entry: Where on the axis it begins, or None if all begin at the start.
    """

    stratum: Ints
    at: Floats | Ints
    risk: Ints
    factors: list[Factor]
    entry: Ints | None = None


def _function_name(component: str, factors: list[Factor], slot: int) -> str:
    return f"{component}.{factors[slot - 1].name}" if slot else component


@dataclass(frozen=True)
class Components:
    """Observations, tabulated for the engine.

    Attributes:
        strata: The strata.
        factors: The axes after the first.
        categories: The categorical factors.
        data: The engine's tables and priors.
        cells: The size of each function's grid, with shape (slots, strata).
        row: The row of each observation in the tables.
        event_places: The row of each event times the tables' width, plus its cell.
        settings: The priors, and how to sample.
    """

    strata: list[Stratum]
    factors: list[Factor]
    categories: list[Factor]
    data: ProductData
    cells: Ints
    row: NDArray[np.intp]
    event_places: Ints
    settings: StepSettings

    def function_name(self, slot: int, stratum: int, risk: int) -> str:
        """Name a step function as the settings do: by its component, and after a dot by any factor."""
        return _function_name(self.strata[stratum].names[risk], self.factors, slot)

    @property
    def function_names(self) -> list[str]:
        """The names of all the step functions."""
        return [self.function_name(*index) for index in np.ndindex(self.data.events.shape[:3])]


def _fixed_prior(settings: StepSettings, name: str) -> Prior:
    """Merge the hyperparameters that are fixed for one function with those that are fixed for all."""
    for_all = settings.priors.get("all", Prior()).model_dump(exclude_none=True)
    for_function = settings.priors.get(name, Prior()).model_dump(exclude_none=True)
    return Prior.model_construct(**(for_all | for_function))


def _nested(make: Callable[..., _Record], shape: tuple[int, ...], *index: int) -> _Record:
    """Stack ``make(*index)`` for every index of ``shape``."""
    if not shape:
        return make(*index)
    return stack([_nested(make, shape[1:], *index, number) for number in range(shape[0])])


def _varying_factors(
    strata: list[Stratum], stratum: Ints, candidates: list[Factor], width: int
) -> tuple[list[Factor], Ints]:
    """Give a factor a grid of one cell in any stratum where it does not vary. Return the factors and all grid sizes."""
    factors = []
    cells = [[len(axis.edges) for axis in strata]]
    for factor in candidates:
        occupied = np.bincount(stratum * width + factor.place, minlength=len(strata) * width).reshape(-1, width)
        varies = np.count_nonzero(occupied, axis=1) > 1
        factors.append(replace(factor, place=factor.place * varies[stratum]))
        cells.append(np.where(varies, factor.size, 1).tolist())
    return factors, np.array(cells)


def _cells_along(strata: list[Stratum], observations: Observations) -> tuple[NDArray[np.int8], Floats]:
    """Find each observation's last cell, and its exposure within that cell."""
    cell = np.zeros(len(observations.at), np.int8)
    within = np.zeros(len(observations.at))
    for number, stratum in enumerate(strata):
        members = np.flatnonzero(observations.stratum == number)
        at = observations.at[members]
        cell[members] = np.maximum(np.searchsorted(stratum.edges, at, side="right") - 1, 0)
        within[members] = at - stratum.edges[cell[members]]
    return cell, np.maximum(within, 0.0)


def _exposure(strata: list[Stratum], rows: Rows, last_place: Ints, within: Floats, width: int) -> Floats:
    """Sum the exposure by (tiles, tile, cells): a spell has the whole of every cell before its last."""
    shape = (-1, rows.tile, width)
    ending = np.bincount(last_place, minlength=rows.size * width).reshape(shape)
    in_last_cell = np.bincount(last_place, within, rows.size * width).reshape(shape)
    passing = ending.sum(-1, keepdims=True) - ending.cumsum(-1)
    widths = np.array([np.pad(np.diff(stratum.edges), (0, width + 1 - len(stratum.edges))) for stratum in strata])
    return in_last_cell + passing * widths[rows.stratum, None, :]


def _intercept_prior(stratum: Stratum, risk: int, events: Floats, exposure: float, settings: StepSettings) -> Normal:
    """Centre a component's intercept on its crude rate. ``events`` are the stratum's, by risk and cell."""
    fixed = _fixed_prior(settings, stratum.names[risk])
    if stratum.exposure is not None:
        exposure = stratum.exposure
    if fixed.first_mean is not None:
        mean = fixed.first_mean + np.log(stratum.unit)
    elif exposure > 0:
        mean = np.log((events[risk].sum() + 0.5) / exposure)
    else:
        mean = np.log(stratum.fallback_rate)
    sd = INTERCEPT_SD if exposure > 0 or events.any() else BORROWED_SD
    return Normal(mean, 1 / (fixed.first_variance or sd**2))


def _gaps(stratum: Stratum, factors: list[Factor], slot: int) -> Floats:
    """Measure the stretch of a function's axis that each of its possible jumps stands for, in the user's units."""
    if slot == 0:
        return np.diff(stratum.edges) * stratum.unit
    cuts = np.asarray(factors[slot - 1].cuts)
    return np.gradient(cuts) if len(cuts) > 1 else np.ones(1)


def _jump_prior(spacing: float | None, gaps: Floats, width: int) -> Positions:
    """Place jumps as a Poisson process with this mean spacing, or without one at a rate that is learned."""
    cells = len(gaps) + 1
    if spacing is None:
        return Positions(learned_jumps(cells, width - 1).log_count, np.zeros(width + 1))
    chances = np.minimum(-np.expm1(-gaps / spacing), _LARGEST_JUMP_CHANCE)
    prior = independent_jumps(chances, cells, width - 1)
    return prior._replace(log_edge=np.pad(prior.log_edge, (0, width - cells)))


def tabulate(
    strata: list[Stratum],
    observations: Observations,
    settings: StepSettings,
    width: int,
    possible: Bools | None = None,
) -> Components:
    """Sum observations into tables of events and exposure, and set every function's prior.

    Args:
        strata: The strata, each with the same number of risks.
        observations: The spells of exposure, and their events.
        settings: The priors, and how to sample.
        width: The number of cells to which every grid is padded.
        possible: Which risks can happen, with shape (strata, risks). By default all can.
    """
    shape = (len(strata), len(strata[0].names))
    stratum = observations.stratum.astype(np.intp)
    informative = [factor for factor in observations.factors if factor.size > 1]
    categories = [factor for factor in informative if factor.cuts is None]
    axes = [factor for factor in informative if factor.cuts is not None]
    factors, cells = _varying_factors(strata, stratum, axes, width)
    levels = bucket(max((category.size for category in categories), default=1), 4)
    factor_places = [factor.place for factor in factors]
    category_places = [category.place for category in categories]
    rows, row = collapse(stratum, factor_places, category_places, width, levels)

    cell, within = _cells_along(strata, observations)
    last_place = row * width + cell
    exposure = _exposure(strata, rows, last_place, within, width)
    if observations.entry is not None:
        entry_cell, before_entry = _cells_along(strata, replace(observations, at=observations.entry))
        exposure -= _exposure(strata, rows, row * width + entry_cell, before_entry, width)
    stratum_exposure = np.bincount(rows.stratum, exposure.sum(axis=(1, 2)), len(strata))

    event = np.flatnonzero(observations.risk >= 0)
    component = stratum[event] * shape[1] + observations.risk[event]

    def count_events(places: list[Ints], size: int) -> Floats:
        length = shape[0] * shape[1] * size
        counts = [np.bincount(component * size + place[event], minlength=length) for place in places]
        return np.array(counts, float).reshape(len(places), *shape, size)

    events = count_events([cell, *factor_places], width)

    def intercept_prior(number: int, risk: int) -> Normal:
        return _intercept_prior(strata[number], risk, events[0, number], stratum_exposure[number], settings)

    def jump_prior(slot: int, number: int, risk: int) -> Positions:
        name = _function_name(strata[number].names[risk], factors, slot)
        gaps = _gaps(strata[number], factors, slot)[: cells[slot, number] - 1]
        return _jump_prior(_fixed_prior(settings, name).jump_spacing, gaps, width)

    if possible is None:
        possible = np.ones(shape, bool)
    jump_moves = np.maximum(cells.max(axis=1), FACTOR_CELLS // 2)  # in each sweep, by slot
    data = ProductData(
        rows=rows,
        exposure=exposure,
        events=events,
        category_events=count_events(category_places, levels),
        possible=possible.astype(float),
        intercept=_nested(intercept_prior, shape),
        positions=_nested(jump_prior, events.shape[:3]),
        moves=jump_moves.astype(np.int32),
    )
    return Components(
        strata=strata,
        factors=factors,
        categories=categories,
        data=data,
        cells=cells,
        row=row,
        event_places=last_place[event],
        settings=settings,
    )


def intervals(components: Components, events: slice | Ints | Bools = slice(None)) -> Intervals:
    """Lay out the events whose times within their ticks are imputed: one to a lane, unless there are very many.

    Args:
        components: The tabulated observations.
        events: Which of their events to take.
    """
    rows = components.data.rows
    width = components.data.events.shape[-1]
    places, counts = np.unique(components.event_places[events], return_counts=True)
    most_in_lane = max(1, -(-counts.sum() // INTERVAL_LANES))
    lanes = -(-counts // most_in_lane)

    # The events of one place are shared as evenly as they can be among its lanes.
    owner = np.repeat(np.arange(len(places)), lanes)
    rank = np.arange(len(owner)) - (np.cumsum(lanes) - lanes)[owner]
    in_lane = (counts[owner] + rank) // lanes[owner]

    padding = (0, bucket(len(owner), 1024, 16384) - len(owner))
    row, cell = np.divmod(np.pad(places[owner], padding), width)
    stratum_cell = rows.stratum[row // rows.tile] * width + cell
    return Intervals(row.astype(np.int32), stratum_cell.astype(np.int32), np.pad(in_lane, padding).astype(float))


def _level_prior(
    components: Components, slot: int, stratum: int, risk: int
) -> IndependentGamma | GammaAroundBase | RandomWalk:
    """Make the prior of one function's levels."""
    settings = components.settings
    if settings.level_prior == "independent-gamma":
        return IndependentGamma(settings.gamma_shape, settings.gamma_shape)
    if settings.level_prior == "around-base":
        return GammaAroundBase(settings.gamma_shape, 1.0, 1.0, 1.0)
    fixed_variance = _fixed_prior(settings, components.function_name(slot, stratum, risk)).step_variance
    scale = STEP_SCALE if slot else components.strata[stratum].step_scale
    if fixed_variance:
        return RandomWalk(Normal(), Variance(fixed_variance, 0, scale))  # no degrees of freedom: it is not learned
    return RandomWalk(Normal(), Variance(scale, STEP_DEGREES, scale))


def starting_point(components: Components, rng: np.random.Generator) -> Product:
    """Draw one chain's start, with scattered jumps and levels around the crude rates, so that chains begin apart."""
    data = components.data
    most_jumps = data.events.shape[-1] - 1

    def intensity(slot: int, stratum: int, risk: int) -> Intensity:
        cells = components.cells[slot, stratum]
        jumps = 1 + np.flatnonzero(rng.random(cells - 1) < _START_JUMP_CHANCE)
        levels = np.append(0.0, rng.normal(0, _START_LEVEL_SD, len(jumps)))
        function = step_function(cells, most_jumps, levels, jumps)
        return Intensity(function, _level_prior(components, slot, stratum, risk))

    shape = data.category_events.shape
    scale = np.full(shape[:3], STEP_SCALE)
    effects = Effects(np.zeros(shape), Variance(scale, np.full(shape[:3], STEP_DEGREES), scale))
    # Gamma priors carry the overall level themselves, around an intercept that stays at the crude rate.
    scatter = _START_INTERCEPT_SD if components.settings.level_prior == "random-walk" else 0.0
    intercept = rng.normal(data.intercept.mean, scatter)
    factors = _nested(intensity, data.events.shape[:3])
    return Product(intercept, factors, effects, np.zeros(()))  # type: ignore[arg-type]
