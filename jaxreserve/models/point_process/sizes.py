"""The size of a payment, by its hazard along the axis of amounts: equation (4.12).

A factor that multiplied the hazard along the whole axis would be fitted to the many small payments, and
would then thin or fatten the tail that holds the money. So the axis is cut into zones, and each zone is a
component with factors of its own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.development.factors import Factors
from jaxreserve.model_parts.development.history import TIMING_NAMES
from jaxreserve.model_parts.development.spells import Development
from jaxreserve.model_parts.intensities.components import Components, Observations, Stratum, tabulate
from jaxreserve.model_parts.intensities.grids import (
    CLOCK_CELLS,
    FACTOR_CELLS,
    TAIL_EVENTS,
    band_cuts,
    off_round_numbers,
)
from jaxreserve.model_parts.intensities.posterior import Block, record_product
from jaxreserve.models.point_process.settings import PointProcessSettings
from samplers.reversible_jump.product import UpdateProduct

FEWEST_OF_A_KIND = 20  # rarer kinds of payment share the distribution of a commoner one
ZONE_CELLS = 8


@dataclass(frozen=True)
class Sizes:
    components: Components  # stratum = kind * zones + zone
    factors: Factors
    kind_of: NDArray[np.int32]  # (timing strata, risks)
    zones: int
    log_scale: bool
    largest: float  # on the axis

    def axis(self, amount: Any) -> Floats:
        return np.log(np.maximum(amount, 1e-300)) if self.log_scale else amount

    @property
    def block(self) -> Block:
        return Block("payment sizes", self.components, UpdateProduct(), self.components.data, record_product)


def _kinds(event: NDArray[np.integer]) -> tuple[NDArray[np.int32], list[str]]:
    """The size distribution of each stratum and risk, from the ``stratum * 3 + risk`` of each payment."""
    counts = np.bincount(event, minlength=9).reshape(3, 3)
    own = (counts >= FEWEST_OF_A_KIND) | (np.arange(9) == counts.argmax()).reshape(3, 3)
    number = np.cumsum(own).reshape(3, 3) - 1
    nearest = [number[s, counts[s].argmax()] if own[s].any() else number.ravel()[counts.argmax()] for s in range(3)]
    names = [f"size_{TIMING_NAMES[stratum][risk]}" for stratum, risk in zip(*np.nonzero(own), strict=True)]
    return np.where(own, number, np.array(nearest)[:, None]).astype(np.int32), names


def _zone_edges(ordered: Floats, low: float, high: float, cells: int) -> Floats:
    """Where cells begin, from ``low``: half of them even in log amount, and half even in payments."""
    inside = ordered[np.searchsorted(ordered, low) : np.searchsorted(ordered, high)]
    usable = inside[: -TAIL_EVENTS if high == np.inf else None]
    if len(usable) < 2:
        return np.array([low])
    half = cells // 2
    even_in_log = np.geomspace(usable[len(usable) // 100], usable[-1], half + 2)[1 : None if high == np.inf else -1]
    even_in_count = usable[(np.arange(1, half - (high == np.inf)) * len(usable)) // (half - (high == np.inf))]
    cuts = np.unique(off_round_numbers(np.append(even_in_log, even_in_count)))
    return np.append(low, cuts[(cuts > inside[0]) & (cuts < inside[-1]) & (cuts > low)])


def tabulate_sizes(development: Development, covariates: pd.DataFrame, settings: PointProcessSettings) -> Sizes:
    spells = development.spells.where(development.spells.amount > 0)
    amount, log_scale = spells.amount, settings.size_scale == "log"
    # A payment that exhausts the limit would have been larger without it.
    capped = np.isclose(spells.history.paid + amount, development.limit[spells.claim], rtol=1e-9, atol=0)
    kind_of, kinds = _kinds(spells.history.stratum * 3 + spells.risk)
    kind = kind_of[spells.history.stratum, spells.risk]

    ordered = np.sort(amount)
    cuts = band_cuts(ordered, tuple(sorted(settings.size_zones)), whole=False) if settings.size_zones else np.zeros(0)
    bounds = np.array([0.95 * ordered[0] if log_scale else 0.0, *cuts, np.inf])
    zones = len(bounds) - 1
    width, cells = (FACTOR_CELLS, ZONE_CELLS) if settings.size_zones else (CLOCK_CELLS, CLOCK_CELLS)
    axis = np.log if log_scale else np.asarray
    edges = [axis(_zone_edges(ordered, bounds[z], bounds[z + 1], cells)) for z in range(zones)]

    reached = [np.flatnonzero(amount >= bounds[z]) for z in range(zones)]
    payment, zone = (np.concatenate(reached), np.repeat(np.arange(zones, dtype=np.int8), [len(r) for r in reached]))
    at = axis(np.minimum(amount[payment], bounds[1:][zone]))
    ends_here = (amount[payment] < bounds[1:][zone]) & ~capped[payment]
    lows = np.array([edge[0] for edge in edges])
    pooled = (np.bincount(zone, ends_here) + 0.5) / np.bincount(zone, at - lows[zone])
    unit = 1.0 if log_scale else development.money
    strata = [
        Stratum((name + (f"_zone{z + 1}" if zones > 1 else ""),), edges[z], unit, pooled[z])
        for name in kinds
        for z in range(zones)
    ]
    factors = Factors("size_factors", settings.size_factors, development, covariates, spells)
    placed = [factor.at(payment) for factor in factors.place(spells.claim, spells.history, spells.wait)]
    observations = Observations(kind[payment] * zones + zone, at, ends_here.astype(np.int8) - 1, placed)
    components = tabulate(strata, observations, settings, width)
    return Sizes(components, factors, kind_of, zones, log_scale, float(axis(ordered[-1])))
