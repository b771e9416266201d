"""Competing hazards of a claim's next event, as a model hands them to the simulator."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.development import hazards
from jaxreserve.model_parts.development.factors import FactorLookup, Factors
from jaxreserve.model_parts.development.hazards import Hazards
from jaxreserve.model_parts.development.history import AFTER_PAYMENT, CLOSED, PAY_AND_CLOSE, PAY_AND_OPEN, History
from jaxreserve.model_parts.development.spells import Spells
from jaxreserve.model_parts.intensities.posterior import Draws


@dataclass(frozen=True)
class AtRisk:
    """The spells that hazards are fitted to. A kind of event that has never happened is not possible."""

    spells: Spells
    possible: NDArray[np.bool_]  # (strata, risks); closed claims are a stratum only where one has reopened
    reopen_within: int  # ticks after closing
    warnings: list[str]

    @classmethod
    def of(cls, spells: Spells) -> "AtRisk":
        # No claim reopens later after closing than any has yet: a hazard without end would reopen them all.
        within = int(spells.wait[spells.history.closed & (spells.risk >= 0)].max(initial=-1)) + 1
        spells = spells if within else spells.where(~spells.history.closed)
        wait = np.where(spells.history.closed, np.minimum(spells.wait, within), spells.wait)
        stratum, ended, strata = spells.history.stratum, spells.risk >= 0, CLOSED + (within > 0)
        possible = np.bincount(stratum[ended] * 3 + spells.risk[ended], minlength=3 * strata).reshape(strata, 3) > 0
        warnings = []
        if (stratum == AFTER_PAYMENT).any() and not possible[AFTER_PAYMENT, :PAY_AND_OPEN].any():
            possible[AFTER_PAYMENT, PAY_AND_CLOSE] = True
            warnings.append("No claim has yet closed after a partial payment, so how long such claims run is a guess.")
        return cls(Spells(spells.claim, spells.history, wait, spells.risk, spells.amount), possible, within, warnings)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WaitRule:
    """The compiled part of ``Waits``."""

    strata: int = field(metadata={"static": True})
    factors: FactorLookup
    bands: Any  # the edges that every stratum shares, if an open claim's clock runs from its report; else None

    def draw(
        self,
        model: Hazards,
        draw: Array,
        claim: Array,
        history: History,
        waited: Array,
        cell: Array,
        noise: list[Array],
    ) -> tuple[Array, Array]:
        """The wait in ticks, at least ``waited``, and the risk. ``noise`` is an exponential and a uniform."""
        line, offset = draw * self.strata + history.stratum.astype(jnp.int32), jnp.zeros((), jnp.int32)
        if self.bands is not None:
            offset = jnp.where(history.closed, 0, history.start - history.report)
            cell = hazards.band(offset + waited, self.bands[1:])
        scale = hazards.scales(model, line, self.factors.places(claim, history, 0), 3)
        target = hazards.integral_to(model, line, cell, scale, offset + waited) + noise[0]
        point, rates = hazards.invert(model, line, scale, target)
        return jnp.maximum(jnp.minimum(point, 1e9).astype(jnp.int32) - offset, waited), hazards.choose(noise[1], rates)


@dataclass(frozen=True)
class Waits:
    edges: list[Floats]  # by stratum, in ticks
    possible: NDArray[np.bool_]
    reopen_within: int
    factors: Factors
    draws: Draws
    from_report: bool = False  # an open claim's clock runs from its report, not from its last event

    @property
    def rule(self) -> WaitRule:
        return WaitRule(len(self.edges), self.factors.lookup, self.edges[0] if self.from_report else None)

    def parameters(self, picked: Draws) -> Hazards:
        return hazards.lay_out(self.edges, picked, self.possible)
