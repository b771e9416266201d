"""Competing hazards of a claim's next event, as a model hands them to the simulator.

They are the intensities of Haastrup and Arjas (1996), equations (3.4) to (3.6), with a further stratum for closed
claims.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxreserve.arrays import Bools, Floats, Tensor
from jaxreserve.model_parts.development import hazards
from jaxreserve.model_parts.development.factors import FactorLookup, Factors
from jaxreserve.model_parts.development.hazards import Hazards
from jaxreserve.model_parts.development.history import (
    AFTER_PAYMENT,
    CLOSED,
    NO_PAYMENT,
    PAY_AND_CLOSE,
    RISKS,
    History,
)
from jaxreserve.model_parts.development.spells import CENSORED, Spells
from jaxreserve.model_parts.intensities.posterior import Draws

_LONGEST_WAIT = 1e9  # ticks: beyond any horizon, and within a 32-bit integer


@dataclass(frozen=True)
class AtRisk:
    """The spells that hazards are fitted to. A kind of event that has never happened is not possible.

    Attributes:
        spells: The spells, of which those of closed claims are cut off at ``reopen_within``.
        possible: (strata, risks). Closed claims are a stratum only where one has had an event.
        reopen_within: The ticks after its closing in which a claim can have an event; 0 if none ever has.
        warnings: Sentences for the user.
    """

    spells: Spells
    possible: Bools
    reopen_within: int
    warnings: list[str]

    @classmethod
    def of(cls, spells: Spells) -> "AtRisk":
        """Find which events a book's spells show to be possible, and for how long after a closing."""
        # No claim reopens later after closing than any has yet: a hazard without end would reopen them all.
        after_closing = spells.history.closed & (spells.risk != CENSORED)
        reopen_within = int(spells.wait[after_closing].max(initial=-1)) + 1
        if not reopen_within:
            spells = spells.where(~spells.history.closed)
        wait = np.where(spells.history.closed, np.minimum(spells.wait, reopen_within), spells.wait)

        strata = CLOSED + 1 if reopen_within else CLOSED
        stratum = spells.history.stratum
        ended = spells.risk != CENSORED
        events = np.bincount(stratum[ended] * RISKS + spells.risk[ended], minlength=RISKS * strata)
        possible = events.reshape(strata, RISKS) > 0

        warnings = []
        closes_after_payment = possible[AFTER_PAYMENT, [NO_PAYMENT, PAY_AND_CLOSE]].any()
        if (stratum == AFTER_PAYMENT).any() and not closes_after_payment:
            possible[AFTER_PAYMENT, PAY_AND_CLOSE] = True
            warnings.append("No claim has yet closed after a partial payment, so how long such claims run is a guess.")
        return cls(replace(spells, wait=wait), possible, reopen_within, warnings)


class Waiting(NamedTuple):
    """Claims that await their next events.

    Attributes:
        draw: The draw of the parameters, within the chunk.
        claim: The row of the book whose covariates the claim has.
        history: Its state.
        waited: The ticks since ``history.start`` that are known to hold no event.
        waited_cell: The cell of its stratum's clock in which that time lies.
    """

    draw: Int[Array, "lanes"]
    claim: Int[Array, "lanes"]
    history: History
    waited: Int[Array, "lanes"]
    waited_cell: Int[Array, "lanes"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WaitRule:
    """What a compiled program needs of ``Waits``, beside the parameters.

    Attributes:
        strata: The number of strata.
        factors: What multiplies the hazards.
        bands: The edges in ticks that every stratum shares, if an open claim's clock runs from its report; else None.
    """

    strata: int = field(metadata={"static": True})
    factors: FactorLookup
    bands: Float[Tensor, "cells"] | None

    def draw(
        self, model: Hazards, claims: Waiting, threshold: Float[Array, "lanes"], uniform: Float[Array, "lanes"]
    ) -> tuple[Int[Array, "lanes"], Int[Array, "lanes"]]:
        """Draw when each claim's next event comes, and which kind it is.

        Args:
            model: The hazards of the chunk's draws.
            claims: The claims.
            threshold: Standard exponential numbers: the hazard that each outlasts, beyond the time already waited.
            uniform: Uniform numbers, which choose among the risks.

        Returns:
            The wait in ticks from ``history.start``, which is at least ``waited``, and the risk.
        """
        history = claims.history
        line = claims.draw * self.strata + history.stratum.astype(jnp.int32)
        no_ticks = jnp.zeros((), jnp.int32)
        if self.bands is None:
            clock_start = no_ticks
            cell = claims.waited_cell
        else:
            clock_start = jnp.where(history.closed, 0, history.start - history.report)
            cell = hazards.band(clock_start + claims.waited, self.bands[1:])

        places = self.factors.places(claims.claim, history, wait=no_ticks)
        scale = hazards.scales(model, line, places, RISKS)
        outlasted = hazards.integral_to(model, line, cell, scale, clock_start + claims.waited)
        moment, rates = hazards.invert(model, line, scale, outlasted + threshold)
        tick = jnp.minimum(moment, _LONGEST_WAIT).astype(jnp.int32)
        wait = jnp.maximum(tick - clock_start, claims.waited)
        return wait, hazards.choose(uniform, rates)


@dataclass(frozen=True)
class Waits:
    """A model's fitted hazards of a claim's next event.

    Attributes:
        edges: For each stratum, where the cells of its clock begin, in ticks.
        possible: (strata, risks): the kinds of event that can happen.
        reopen_within: The ticks after its closing in which a claim can have an event.
        factors: What multiplies the hazards.
        draws: The parameters, leading with (chains, draws).
        from_report: Whether an open claim's clock runs from its report, and not from its last event. Every stratum
            must then have the same edges.
    """

    edges: list[Floats]
    possible: Bools
    reopen_within: int
    factors: Factors
    draws: Draws
    from_report: bool = False

    @property
    def rule(self) -> WaitRule:
        """The part that is the same in every draw, for the compiled simulator."""
        bands = self.edges[0] if self.from_report else None
        return WaitRule(strata=len(self.edges), factors=self.factors.lookup, bands=bands)

    def parameters(self, picked: Draws) -> Hazards:
        """Lay out the hazards of some picked draws, for the rule."""
        return hazards.lay_out(self.edges, picked, self.possible)
