"""From observations to the engine's product of step functions: rows, tables, priors and starting points."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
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
from samplers.reversible_jump.rows import collapse

# Hyperpriors. They are on log levels, so they hold in any unit.
STEP_SCALE, STEP_DEGREES = 0.4**2, 4
INTERCEPT_SD = 3.0  # around the crude rate
BORROWED_SD = 1.0  # around the rate of others, for a component with no exposure of its own
INTERVAL_LANES = 800


@dataclass(frozen=True)
class Stratum:
    """Components that share their exposure, one per risk, and the first axis that they lie along."""

    names: tuple[str, ...]
    edges: Floats  # where cells begin; the last has no end
    unit: float = 1.0  # the user's days or money per unit of the axis
    fallback_rate: float = 1.0  # where it has no exposure
    exposure: float | None = None  # in all, where the caller supplies it in place of the observations'
    step_scale: float = STEP_SCALE  # of the hyperprior on its first axis


@dataclass(frozen=True)
class Observations:
    """Each is exposed from the start of its stratum's axis up to ``at``, where it may have an event."""

    stratum: NDArray[np.integer]
    at: NDArray[Any]
    risk: NDArray[np.integer]  # of the event, or -1 for none
    factors: list[Factor]


@dataclass(frozen=True)
class Components:
    strata: list[Stratum]
    factors: list[Factor]  # after the first axis
    categories: list[Factor]
    data: ProductData
    cells: NDArray[np.int64]  # (factors + 1, strata) the size of each function's grid
    row: NDArray[np.intp]  # of each observation
    event_places: NDArray[np.int64]  # row * cells + cell, of each event
    settings: StepSettings

    def function_name(self, slot: int, stratum: int, risk: int) -> str:
        name = self.strata[stratum].names[risk]
        return f"{name}.{self.factors[slot - 1].name}" if slot else name

    @property
    def function_names(self) -> list[str]:
        return [self.function_name(*index) for index in np.ndindex(self.data.events.shape[:3])]


def _fixed(settings: StepSettings, name: str) -> Prior:
    everywhere, own = (settings.priors.get(key, Prior()).model_dump(exclude_none=True) for key in ("all", name))
    return Prior.model_construct(**(everywhere | own))


def _positions(spacing: float | None, widths: Floats, width: int) -> Positions:
    cells = len(widths) + 1
    if spacing is None:
        return Positions(learned_jumps(cells, width - 1).log_count, np.zeros(width + 1))
    prior = independent_jumps(np.minimum(-np.expm1(-widths / spacing), 0.999), cells, width - 1)
    return prior._replace(log_edge=np.pad(prior.log_edge, (0, width - cells)))


def _nested(make: Any, shape: tuple[int, ...], *index: int) -> Any:
    """``make(*index)`` for every index of ``shape``, stacked."""
    return stack([_nested(make, shape[1:], *index, i) for i in range(shape[0])]) if shape else make(*index)


def _cells_along(strata: list[Stratum], observations: Observations) -> tuple[NDArray[np.int8], Floats]:
    """Each observation's last cell, and its exposure within that cell."""
    cell, within = np.zeros(len(observations.at), np.int8), np.zeros(len(observations.at))
    for number, stratum in enumerate(strata):
        own = np.flatnonzero(observations.stratum == number)
        cell[own] = np.maximum(np.searchsorted(stratum.edges, observations.at[own], side="right") - 1, 0)
        within[own] = observations.at[own] - stratum.edges[cell[own]]
    return cell, np.maximum(within, 0.0)


def tabulate(
    strata: list[Stratum],
    observations: Observations,
    settings: StepSettings,
    width: int,
    possible: NDArray[np.bool_] | None = None,
) -> Components:
    factors = [factor for factor in observations.factors if factor.cuts is not None and factor.size > 1]
    categories = [factor for factor in observations.factors if factor.cuts is None and factor.size > 1]
    levels = bucket(max((factor.size for factor in categories), default=1), 4)
    shape = (len(strata), len(strata[0].names))
    stratum = observations.stratum.astype(np.intp)
    # A factor that does not vary within a stratum gets a grid of one cell there.
    grids = [[len(s.edges) for s in strata]]
    for number, factor in enumerate(factors):
        occupied = np.bincount(stratum * width + factor.place, minlength=shape[0] * width).reshape(-1, width)
        varies = np.count_nonzero(occupied, axis=1) > 1
        factors[number] = replace(factor, place=factor.place * varies[stratum])
        grids.append(np.where(varies, factor.size, 1).tolist())
    cells = np.array(grids)
    rows, row = collapse(stratum, [f.place for f in factors], [f.place for f in categories], width, levels)

    cell, within = _cells_along(strata, observations)
    place = row * width + cell
    ending, exposure = (np.bincount(place, w, rows.size * width).reshape(-1, rows.tile, width) for w in (None, within))
    widths = np.array([np.pad(np.diff(s.edges), (0, width + 1 - len(s.edges))) for s in strata])
    exposure = exposure + (ending.sum(-1, keepdims=True) - ending.cumsum(-1)) * widths[rows.stratum, None, :]

    event = np.flatnonzero(observations.risk >= 0)
    component = stratum[event] * shape[1] + observations.risk[event]

    def count(places: list[Any], size: int) -> Floats:
        counts = [np.bincount(component * size + p[event], minlength=shape[0] * shape[1] * size) for p in places]
        return np.array(counts, float).reshape(len(places), *shape, size)

    events = count([cell, *(f.place for f in factors)], width)

    def positions(slot: int, s: int, risk: int) -> Positions:
        name = strata[s].names[risk] + (f".{factors[slot - 1].name}" if slot else "")
        if slot:
            cuts = np.asarray(factors[slot - 1].cuts)
            gaps = np.gradient(cuts) if len(cuts) > 1 else np.ones(1)
        else:
            gaps = np.diff(strata[s].edges) * strata[s].unit
        return _positions(_fixed(settings, name).jump_spacing, gaps[: cells[slot, s] - 1], width)

    total = np.bincount(rows.stratum, exposure.sum(axis=(1, 2)), shape[0])

    def intercept(s: int, risk: int) -> Normal:
        own, fixed = strata[s], _fixed(settings, strata[s].names[risk])
        exposed = total[s] if own.exposure is None else own.exposure
        mean = np.log((events[0, s, risk].sum() + 0.5) / exposed if exposed > 0 else own.fallback_rate)
        if fixed.first_mean is not None:
            mean = fixed.first_mean + np.log(own.unit)
        known = exposed > 0 or events[0, s].any()
        return Normal(mean, 1 / (fixed.first_variance or (INTERCEPT_SD if known else BORROWED_SD) ** 2))

    data = ProductData(
        rows,
        exposure,
        events,
        count([f.place for f in categories], levels),
        np.ones(shape) if possible is None else possible.astype(float),
        _nested(intercept, shape),
        _nested(positions, events.shape[:3]),
        np.maximum(cells.max(axis=1), FACTOR_CELLS // 2).astype(np.int32),
    )
    return Components(strata, factors, categories, data, cells, row, place[event], settings)


def intervals(components: Components, events: Any = slice(None)) -> Intervals:
    """Lanes of events whose times are imputed together: one event to a lane, unless there are very many."""
    rows, width = components.data.rows, components.data.events.shape[-1]
    places, counts = np.unique(components.event_places[events], return_counts=True)
    lanes = -(-counts // max(1, -(-counts.sum() // INTERVAL_LANES)))
    owner = np.repeat(np.arange(len(places)), lanes)
    rank = np.arange(len(owner)) - (np.cumsum(lanes) - lanes)[owner]
    padding = (0, bucket(len(owner), 1024, 16384) - len(owner))
    row, cell = np.divmod(np.pad(places[owner], padding), width)
    count = np.pad((counts[owner] + rank) // lanes[owner], padding).astype(float)
    return Intervals(row.astype(np.int32), (rows.stratum[row // rows.tile] * width + cell).astype(np.int32), count)


def _level_prior(components: Components, slot: int, stratum: int, risk: int) -> Any:
    settings = components.settings
    if settings.level_prior == "independent-gamma":
        return IndependentGamma(settings.gamma_shape, settings.gamma_shape)
    if settings.level_prior == "around-base":
        return GammaAroundBase(settings.gamma_shape, 1.0, 1.0, 1.0)
    fixed = _fixed(settings, components.function_name(slot, stratum, risk)).step_variance
    scale = STEP_SCALE if slot else components.strata[stratum].step_scale
    return RandomWalk(Normal(), Variance(fixed or scale, 0 if fixed else STEP_DEGREES, scale))


def starting_point(components: Components, rng: np.random.Generator) -> Product:
    """Scattered jumps and levels around the crude rates, so that chains begin apart."""
    data = components.data

    def intensity(slot: int, stratum: int, risk: int) -> Intensity:
        cells = components.cells[slot, stratum]
        jumps = 1 + np.flatnonzero(rng.random(cells - 1) < 0.3)
        levels = np.append(0.0, rng.normal(0, 0.2, len(jumps)))
        function = step_function(cells, data.events.shape[-1] - 1, levels, jumps)
        return Intensity(function, _level_prior(components, slot, stratum, risk))

    shape = data.category_events.shape
    spread = Variance(*(np.full(shape[:3], value) for value in (STEP_SCALE, STEP_DEGREES, STEP_SCALE)))
    # Gamma priors carry the overall level themselves, around an intercept that stays at the crude rate.
    scatter = 0.5 if components.settings.level_prior == "random-walk" else 0.0
    intercept = rng.normal(data.intercept.mean, scatter)
    factors = _nested(intensity, data.events.shape[:3])
    return Product(intercept, factors, Effects(np.zeros(shape), spread), np.zeros(()))  # type: ignore[arg-type]
