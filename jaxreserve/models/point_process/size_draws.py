"""Drawing a payment's size from its hazards, zone by zone."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.development import hazards
from jaxreserve.model_parts.development.factors import FactorLookup
from jaxreserve.model_parts.development.hazards import Hazards, pick
from jaxreserve.model_parts.development.lanes import Event
from jaxreserve.model_parts.intensities.posterior import Draws
from jaxreserve.models.point_process.sizes import Sizes
from jaxreserve.reserve.reducers import by_claim


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HazardSizeRule:
    kinds: int = field(metadata={"static": True})
    zones: int = field(metadata={"static": True})
    log_scale: bool = field(metadata={"static": True})
    factors: FactorLookup
    kind_of: Any  # by stratum * 3 + risk
    floor_zone: Any  # by claim: where its undated amount lies
    floor_cell: Any
    largest: Any  # on the axis
    tail_index: Any

    def draw(self, parameters: tuple[Hazards, Array], event: Event, uniform: Array) -> Array:
        model, zone_integrals = parameters
        group = event.draw * self.kinds + pick(self.kind_of, event.history.stratum.astype(jnp.int32) * 3 + event.risk)
        scale = hazards.scales(model, group, self.factors.places(event.claim, event.history, event.wait), self.zones)
        before = [jnp.zeros(())]
        for own, whole in zip(scale[:-1], hazards.columns(pick(zone_integrals, group)), strict=False):
            before.append(before[-1] + own * whole)

        target, tail_start = -jnp.log(uniform), self.largest
        if event.floor is not None:
            zone, cell = pick(self.floor_zone, event.claim), pick(self.floor_cell, event.claim)
            point = jnp.log(jnp.maximum(event.floor, 1e-300)) if self.log_scale else event.floor
            within = hazards.integral_to(model, group * self.zones + zone, cell, [hazards.select(zone, scale)], point)
            target, tail_start = target + hazards.select(zone, before) + within, jnp.maximum(tail_start, point)

        zone = hazards.band(target, before[1:])
        left = target - hazards.select(zone, before)
        point, (rate,) = hazards.invert(model, group * self.zones + zone, [hazards.select(zone, scale)], left)
        if not self.log_scale:
            return point
        in_tail = tail_start + (point - tail_start) * jnp.minimum(rate / self.tail_index, 1)
        return jnp.exp(jnp.where(point > tail_start, in_tail, point))


@dataclass(frozen=True)
class HazardSizes:
    sizes: Sizes
    draws: Draws
    undated: Floats
    tail_index: float

    @property
    def rule(self) -> HazardSizeRule:
        sizes = self.sizes
        zones = [own.edges for own in sizes.components.strata[: sizes.zones]]
        place = np.maximum(np.searchsorted(np.concatenate(zones), sizes.axis(self.undated), "right") - 1, 0)
        zone, cell = np.array([(z, c) for z, edges in enumerate(zones) for c in range(len(edges))], np.int32)[place].T
        return HazardSizeRule(
            len(sizes.components.strata) // sizes.zones,
            sizes.zones,
            sizes.log_scale,
            sizes.factors.lookup,
            sizes.kind_of.ravel(),
            by_claim(zone),
            by_claim(cell),
            np.float64(sizes.largest),
            np.float64(self.tail_index),
        )

    def parameters(self, numbers: NDArray[np.integer], out_of: int) -> tuple[Hazards, Floats]:
        """The hazards, and their integral over each whole zone but the last."""
        picked, zones = self.draws.pick(numbers, out_of), self.sizes.zones
        edges = [own.edges for own in self.sizes.components.strata]
        widths = np.zeros((len(edges), picked.tables.shape[-1]))
        for number, own in enumerate(edges):
            if (number + 1) % zones:
                widths[number, : len(own)] = np.diff(own, append=edges[number + 1][0])
        integrals = np.sum(picked.first_axis[:, :, 0] * widths, axis=-1).reshape(-1, zones)
        return hazards.lay_out(edges, picked, zones=zones), integrals
