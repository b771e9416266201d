"""The size of a payment, by its hazard along the axis of amounts: equation (4.12).

A factor that multiplied the hazard along the whole axis would be fitted to the many small payments, and
would then thin or fatten the tail that holds the money. So the axis is cut into zones, and each zone is a
component with factors of its own.

The top zone has no end, so a low hazard there makes a payment's mean very large. A product of many factors, each known
from a few payments, is often low by chance. So the largest payments form one tail, which all kinds of payment share.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.model_parts.development.factors import Factors
from jaxreserve.model_parts.development.history import TIMING_NAMES
from jaxreserve.model_parts.development.spells import Development, Spells
from jaxreserve.model_parts.intensities.components import Components, Observations, Stratum, tabulate
from jaxreserve.model_parts.intensities.grids import (
    CLOCK_CELLS,
    FACTOR_CELLS,
    TAIL_EVENTS,
    Factor,
    band_cuts,
    off_round_numbers,
)
from jaxreserve.model_parts.intensities.posterior import Block, record_product
from jaxreserve.models.point_process.settings import PointProcessSettings
from samplers.reversible_jump.product import UpdateProduct

TAIL = "size_tail"  # the name of the hazard that all kinds of payment share
TIMING_STRATA = 3  # before any payment, after one, and closed
RISKS = 3  # the kinds of event that compete in each
FEWEST_OF_A_KIND = 20  # rarer kinds of payment share the distribution of a commoner one
ZONE_CELLS = 8  # at most, in the grid of one zone
FEWEST_IN_TAIL = 30  # payments, which fix the tail's hazard to about a fifth
LOG_AXIS_START = 0.95  # of the smallest payment, since a log axis cannot start at zero


def _on_axis(amount: Floats, log_scale: bool) -> Floats:
    """Where amounts lie along the axis of sizes."""
    return np.log(np.maximum(amount, 1e-300)) if log_scale else amount


@dataclass(frozen=True)
class Sizes:
    """A book's payments, tabulated for the hazards of their sizes.

    Attributes:
        components: The hazards' grids, events and exposure.
        factors: What multiplies the hazards.
        kind_of: (timing strata, risks). The kind of payment, each with its own distribution, that such an event makes.
        stratum_of: (kinds, zones). The stratum that holds the hazard of that kind of payment in that zone.
        has_tail: Whether the last zone is a tail that all kinds share, and in which covariates have no effect.
        log_scale: Whether the axis is the log of the amount.
        largest: The largest payment seen, on the axis.
    """

    components: Components
    factors: Factors
    kind_of: Ints
    stratum_of: Ints
    has_tail: bool
    log_scale: bool
    largest: float

    def axis(self, amount: Floats) -> Floats:
        """Return where these amounts, in the development's unit of money, lie on the axis."""
        return _on_axis(amount, self.log_scale)

    @property
    def block(self) -> Block:
        """This part of the posterior, ready to be sampled."""
        return Block("payment sizes", self.components, UpdateProduct(), self.components.data, record_product)


class _Passages(NamedTuple):
    """An entry for each zone that each payment reaches, as a life is exposed in each band of age that it reaches."""

    payment: Ints
    zone: Ints
    at: Floats  # on the axis: where the payment ends, or leaves the zone
    ends_here: Bools


def _kinds(stratum: Ints, risk: Ints) -> tuple[Ints, list[str]]:
    """The kind of each timing stratum and risk, and the kinds' names, from the stratum and risk of each payment."""
    counts = np.bincount(stratum * RISKS + risk, minlength=TIMING_STRATA * RISKS).reshape(TIMING_STRATA, RISKS)
    commonest = np.unravel_index(counts.argmax(), counts.shape)
    is_kind = counts >= FEWEST_OF_A_KIND
    is_kind[commonest] = True
    kind_of = np.cumsum(is_kind, dtype=np.int32).reshape(counts.shape) - 1

    # A rare event takes the commonest kind in its stratum or, if that has none, the commonest of all.
    for number, in_stratum in enumerate(is_kind):
        lender = (number, counts[number].argmax()) if in_stratum.any() else commonest
        kind_of[number, ~in_stratum] = kind_of[lender]
    names = [f"size_{TIMING_NAMES[row][column]}" for row, column in np.argwhere(is_kind)]
    return kind_of, names


def _with_tail(quantiles: list[float], payments: int) -> list[float]:
    """Add the quantile at which the tail begins, and drop those that would begin a zone with fewer payments than it.

    The tail's count is the square root of the book's. So a larger book's tail is both better known and further out.
    """
    tail_share = max(np.sqrt(payments), FEWEST_IN_TAIL) / payments
    if tail_share >= 1:
        return []
    body = [quantile for quantile in quantiles if quantile <= 1 - 2 * tail_share]
    return [*body, 1 - tail_share]


def _zone_bounds(ordered: Floats, quantiles: list[float], log_scale: bool) -> Floats:
    """The amounts at which zones begin, and then infinity."""
    lowest = LOG_AXIS_START * ordered[0] if log_scale else 0.0
    cuts = band_cuts(ordered, tuple(sorted(quantiles)), whole=False) if quantiles else np.zeros(0)
    return np.array([lowest, *cuts, np.inf])


def _zone_edges(ordered: Floats, low: float, high: float, cells: int) -> Floats:
    """Where cells begin, from ``low``: half of them even in log amount, and half even in payments."""
    is_top = high == np.inf
    inside = ordered[np.searchsorted(ordered, low) : np.searchsorted(ordered, high)]
    usable = inside[:-TAIL_EVENTS] if is_top else inside  # the endless last cell keeps enough payments for its level
    if len(usable) < 2:
        return np.array([low])

    half = cells // 2
    first_percentile = usable[len(usable) // 100]
    even_in_log = np.geomspace(first_percentile, usable[-1], half + 2)
    # The top zone spends one of its cuts on the start of that last cell.
    if is_top:
        log_cuts = even_in_log[1:]
        parts = half - 1
    else:
        log_cuts = even_in_log[1:-1]
        parts = half
    count_cuts = usable[np.arange(1, parts) * len(usable) // parts]
    cuts = np.unique(off_round_numbers(np.append(log_cuts, count_cuts)))
    has_payments_on_both_sides = (cuts > inside[0]) & (cuts < inside[-1])
    return np.append(low, cuts[has_payments_on_both_sides & (cuts > low)])


def _passages(amount: Floats, censored: Bools, bounds: Floats, log_scale: bool) -> _Passages:
    """Follow each payment up through the zones."""
    reaching = [np.flatnonzero(amount >= low) for low in bounds[:-1]]
    payment = np.concatenate(reaching)
    zone = np.repeat(np.arange(len(reaching), dtype=np.int8), [len(payments) for payments in reaching])
    zone_end = bounds[1:][zone]
    at = _on_axis(np.minimum(amount[payment], zone_end), log_scale)
    ends_here = (amount[payment] < zone_end) & ~censored[payment]
    return _Passages(payment=payment, zone=zone, at=at, ends_here=ends_here)


def _component_names(kinds: list[str], zones: int, has_tail: bool) -> list[list[str]]:
    """Name the hazard of each kind of payment in each zone."""
    if zones == 1:
        return [[kind] for kind in kinds]
    names = [[f"{kind}_zone{zone + 1}" for zone in range(zones)] for kind in kinds]
    return [[*of_kind[:-1], TAIL] for of_kind in names] if has_tail else names


def _strata(
    names: list[list[str]], prefix: str, edges: list[Floats], passages: _Passages, unit: float
) -> tuple[list[Stratum], Ints]:
    """A stratum for each distinct name, and its number by kind and zone.

    One with no exposure falls back on the zone's rate over all kinds.
    """
    zone_start = np.array([zone_edges[0] for zone_edges in edges])
    events = np.bincount(passages.zone, passages.ends_here)
    exposure = np.bincount(passages.zone, passages.at - zone_start[passages.zone])
    pooled_rate = (events + 0.5) / exposure

    zone_of = {name: zone for of_kind in names for zone, name in enumerate(of_kind)}
    strata = [
        Stratum(names=(prefix + name,), edges=edges[zone], unit=unit, fallback_rate=pooled_rate[zone])
        for name, zone in zone_of.items()
    ]
    number_of = {name: number for number, name in enumerate(zone_of)}
    return strata, np.array([[number_of[name] for name in of_kind] for of_kind in names])


def _flat_in_tail(factor: Factor, in_tail: Bools) -> Factor:
    """Put every passage through the tail in a factor's first band, so that the factor has no effect there."""
    return replace(factor, place=factor.place * ~in_tail)


def tabulate_sizes(
    development: Development, spells: Spells, prefix: str, covariates: pd.DataFrame, settings: PointProcessSettings
) -> Sizes:
    """Choose the zones and grids of the size hazards, and count the payments and exposure on them.

    Args:
        development: The book as spells between events.
        spells: Those whose payments are to be fitted.
        prefix: What the components' names begin with.
        covariates: A row for each claim.
        settings: The model's, which name the scale, zones, factors and priors.

    Raises:
        InputError: ``size_factors`` names something unknown.
    """
    spells = spells.where(spells.amount > 0)
    log_scale = settings.size_scale == "log"
    kind_of, kinds = _kinds(np.asarray(spells.history.stratum), spells.risk)
    kind = kind_of[spells.history.stratum, spells.risk]

    ordered = np.sort(spells.amount)
    quantiles = _with_tail(settings.size_zones, len(ordered)) if settings.shared_tail else settings.size_zones
    bounds = _zone_bounds(ordered, quantiles, log_scale)
    zones = len(bounds) - 1
    has_tail = settings.shared_tail and zones > 1
    cells = ZONE_CELLS if settings.size_zones else CLOCK_CELLS
    table_width = FACTOR_CELLS if settings.size_zones else CLOCK_CELLS
    edges = [_on_axis(_zone_edges(ordered, low, high, cells), log_scale) for low, high in pairwise(bounds)]

    # A payment that exhausts the limit would have been larger without it.
    paid_after = spells.history.spent + spells.spent
    censored = np.isclose(paid_after, development.limit[spells.claim], rtol=1e-9, atol=0)
    passages = _passages(spells.amount, censored, bounds, log_scale)
    names = _component_names(kinds, zones, has_tail)
    strata, stratum_of = _strata(names, prefix, edges, passages, unit=1.0 if log_scale else development.money)

    factors = Factors("size_factors", settings.size_factors, development, covariates, spells, settings.ratio_cuts)
    placed = [factor.at(passages.payment) for factor in factors.place(spells.claim, spells.history, spells.wait)]
    if has_tail:
        in_tail = passages.zone == zones - 1
        placed = [factor if factor.name in factors.of_amounts else _flat_in_tail(factor, in_tail) for factor in placed]
    observations = Observations(
        stratum=stratum_of[kind[passages.payment], passages.zone],
        at=passages.at,
        risk=passages.ends_here.astype(np.int8) - 1,  # 0 for the only risk, and -1 for no event
        factors=placed,
    )
    return Sizes(
        components=tabulate(strata, observations, settings, table_width),
        factors=factors,
        kind_of=kind_of,
        stratum_of=stratum_of,
        has_tail=has_tail,
        log_scale=log_scale,
        largest=float(_on_axis(ordered[-1], log_scale)),
    )
