"""Drawing a payment's size from its hazards, zone by zone.

The size is the point at which the integrated hazard reaches a standard exponential number.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxreserve.arrays import Floats, Ints, Tensor
from jaxreserve.model_parts.development import hazards
from jaxreserve.model_parts.development.factors import FactorLookup
from jaxreserve.model_parts.development.hazards import Hazards, pick
from jaxreserve.model_parts.development.inputs import Event
from jaxreserve.model_parts.intensities.posterior import Draws
from jaxreserve.models.point_process.sizes import RISKS, Sizes
from jaxreserve.reserve.reducers import by_claim


class SizeParameters(NamedTuple):
    """The size hazards of a chunk's draws.

    Attributes:
        hazards: The step functions, laid out for the simulator.
        zone_integrals: The integral over each whole zone where every factor is 1. It is 0 for the endless last zone.
    """

    hazards: Hazards
    zone_integrals: Float[Tensor, "draws*kinds zones"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HazardSizeRule:
    """The part of the size model that is the same in every draw, inside the compiled simulator.

    Attributes:
        kinds: The number of kinds of payment.
        zones: The number of zones on the axis of sizes.
        log_scale: Whether that axis is the log of the amount.
        factors: Finds where a payment lies on each factor's grid.
        kind_of: The kind of each event, at ``stratum * RISKS + risk``.
        floor_zone: The zone in which the claim's undated amount lies.
        floor_cell: Its cell within that zone.
        largest: The largest payment seen, on the axis.
        tail_index: The least hazard beyond that, on the log scale.
    """

    kinds: int = field(metadata={"static": True})
    zones: int = field(metadata={"static": True})
    log_scale: bool = field(metadata={"static": True})
    factors: FactorLookup
    kind_of: Int[Tensor, "events"]
    floor_zone: Int[Tensor, "claims"]
    floor_cell: Int[Tensor, "claims"]
    largest: np.float64
    tail_index: np.float64

    def draw(self, parameters: SizeParameters, event: Event, uniform: Float[Array, "lanes"]) -> Float[Array, "lanes"]:
        """Draw the size of each lane's payment.

        Args:
            parameters: The hazards of the chunk's draws.
            event: Each lane's draw, claim, history and kind of event, and any floor that the amount must exceed.
            uniform: A random number for each lane.

        Returns:
            The amounts, in the development's unit of money.
        """
        kind = pick(self.kind_of, event.history.stratum.astype(jnp.int32) * RISKS + event.risk)
        group = event.draw * self.kinds + kind
        places = self.factors.places(event.claim, event.history, event.wait)
        zone_scales = hazards.scales(parameters.hazards, group, places, self.zones)
        at_zone_start = _integrals_to_zones(zone_scales, pick(parameters.zone_integrals, group))

        target = -jnp.log(uniform)
        tail_start: Array | np.float64 = self.largest
        if event.floor is not None:
            # Given that the amount exceeds its floor, the hazard is integrated from there.
            zone = pick(self.floor_zone, event.claim)
            cell = pick(self.floor_cell, event.claim)
            floor = jnp.log(jnp.maximum(event.floor, 1e-300)) if self.log_scale else event.floor
            scale = [hazards.select(zone, zone_scales)]
            within_zone = hazards.integral_to(parameters.hazards, group * self.zones + zone, cell, scale, floor)
            target = target + hazards.select(zone, at_zone_start) + within_zone
            tail_start = jnp.maximum(tail_start, floor)

        zone = hazards.band(target, at_zone_start[1:])
        remainder = target - hazards.select(zone, at_zone_start)
        scale = [hazards.select(zone, zone_scales)]
        point, (rate,) = hazards.invert(parameters.hazards, group * self.zones + zone, scale, remainder)
        if not self.log_scale:
            return point

        # A constant hazard on the log scale is a Pareto tail with that index. Shrinking the excess raises it to the
        # least index allowed, so that the mean is finite.
        thinned = tail_start + (point - tail_start) * jnp.minimum(rate / self.tail_index, 1)
        return jnp.exp(jnp.where(point > tail_start, thinned, point))


def _integrals_to_zones(zone_scales: list[Array], zone_integrals: Float[Array, "lanes zones"]) -> list[Array]:
    """For each zone, every lane's integrated hazard at its start."""
    integrals = [jnp.zeros(())]
    for scale, whole_zone in zip(zone_scales[:-1], hazards.columns(zone_integrals), strict=False):
        integrals.append(integrals[-1] + scale * whole_zone)
    return integrals


@dataclass(frozen=True)
class HazardSizes:
    """The posterior of payment sizes, as the simulator takes it.

    Attributes:
        sizes: The tabulated payments.
        draws: The posterior draws of their hazards.
        undated: By claim, what an open claim of a claim list has paid, which its total must exceed.
        tail_index: The index of the heaviest Pareto tail allowed beyond the largest payment seen.
    """

    sizes: Sizes
    draws: Draws
    undated: Floats
    tail_index: float

    @property
    def rule(self) -> HazardSizeRule:
        """What the compiled simulator needs, whatever the draw."""
        sizes = self.sizes
        kinds, zones = sizes.stratum_of.shape
        # Every kind has the same grid, so the first kind's strata serve.
        grids = [sizes.components.strata[stratum].edges for stratum in sizes.stratum_of[0]]
        zone = np.repeat(np.arange(zones, dtype=np.int32), [len(grid) for grid in grids])
        cell = np.concatenate([np.arange(len(grid), dtype=np.int32) for grid in grids])
        edges_reached = np.searchsorted(np.concatenate(grids), sizes.axis(self.undated), "right")
        floor_place = np.maximum(edges_reached - 1, 0)
        return HazardSizeRule(
            kinds=kinds,
            zones=zones,
            log_scale=sizes.log_scale,
            factors=sizes.factors.lookup,
            kind_of=sizes.kind_of.ravel(),
            floor_zone=by_claim(zone[floor_place]),
            floor_cell=by_claim(cell[floor_place]),
            largest=np.float64(sizes.largest),
            tail_index=np.float64(self.tail_index),
        )

    def _by_kind_and_zone(self, picked: Draws) -> Draws:
        """Give each kind of payment a stratum for every zone, with a copy of any shared tail."""
        stratum_of = self.sizes.stratum_of
        effects = picked.effects.copy()
        if self.sizes.has_tail:
            tail = stratum_of[0, -1]
            effects[:, :, tail] = effects[:, :, tail, :, :1]  # it was fitted with every claim at the first level
        strata = stratum_of.ravel()
        return picked._replace(
            intercept=picked.intercept[:, strata], tables=picked.tables[:, :, strata], effects=effects[:, :, strata]
        )

    def parameters(self, numbers: Ints, out_of: int) -> SizeParameters:
        """Pick the hazards for these draws of a simulation that has ``out_of`` in all."""
        picked = self._by_kind_and_zone(self.draws.pick(numbers, out_of))
        stratum_of = self.sizes.stratum_of
        zones = stratum_of.shape[1]
        grids = [self.sizes.components.strata[stratum].edges for stratum in stratum_of.ravel()]
        widths = np.zeros((len(grids), picked.tables.shape[-1]))
        for stratum, grid in enumerate(grids):
            is_last_zone = stratum % zones == zones - 1
            if not is_last_zone:
                next_zone_start = grids[stratum + 1][0]
                widths[stratum, : len(grid)] = np.diff(grid, append=next_zone_start)
        levels = picked.first_axis[:, :, 0]  # of the only risk
        zone_integrals = np.sum(levels * widths, axis=-1).reshape(-1, zones)
        return SizeParameters(hazards.lay_out(grids, picked, zones=zones), zone_integrals)
