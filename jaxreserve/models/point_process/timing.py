"""When a claim's next event comes, and which it is: equations (3.4) to (3.6), and reopening."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools
from jaxreserve.model_parts.development.factors import Factors
from jaxreserve.model_parts.development.history import TIMING_NAMES
from jaxreserve.model_parts.development.spells import Development
from jaxreserve.model_parts.development.waits import AtRisk, Waits
from jaxreserve.model_parts.intensities.components import Components, Observations, Stratum, intervals, tabulate
from jaxreserve.model_parts.intensities.grids import CLOCK_CELLS, clock_edges
from jaxreserve.model_parts.intensities.posterior import Block, Draws, record_product
from jaxreserve.models.point_process.settings import PointProcessSettings
from samplers.distributions import streams
from samplers.kernel import Key
from samplers.reversible_jump.intensity import JumpInfo
from samplers.reversible_jump.product import Intervals, Product, ProductData, UpdateProduct, impute_event_times


class _SweepData(NamedTuple):
    """The tables of events and exposure, and the ticks within which the events are known to lie."""

    product: ProductData
    intervals: Intervals


def _sweep(key: Key, state: Product, data: _SweepData) -> tuple[Product, JumpInfo]:
    """Events are dated to a tick. With their moments imputed, the likelihood has the form of (4.6) to (4.9)."""
    time_key, product_key = streams.split(key)
    completed = impute_event_times(time_key, state, data.product, data.intervals)
    return UpdateProduct()(product_key, state, completed)


def _record(state: Product, data: _SweepData) -> Draws:
    """What a chain keeps of each state."""
    return record_product(state, data.product)


@dataclass(frozen=True)
class Timing:
    """A book's waits between events, tabulated for the hazards of three competing risks.

    There is a stratum for waits before any payment, one for later waits and, if needed, one for closed claims.

    Attributes:
        components: The hazards' grids, and the events and exposure on them.
        factors: What multiplies the hazards.
        possible: (strata, risks). Whether that kind of event can happen.
        reopen_within: The ticks after closing for which a claim can still have an event.
    """

    components: Components
    factors: Factors
    possible: Bools
    reopen_within: int

    @property
    def block(self) -> Block:
        """This part of the posterior, ready to be sampled."""
        data = _SweepData(self.components.data, intervals(self.components))
        return Block("payment times", self.components, _sweep, data, _record)

    def waits(self, draws: Draws) -> Waits:
        """Return what the simulator needs to draw waits from these posterior draws."""
        edges = [stratum.edges for stratum in self.components.strata]
        return Waits(edges, self.possible, self.reopen_within, self.factors, draws)


def tabulate_timing(
    development: Development, at_risk: AtRisk, prefix: str, covariates: pd.DataFrame, settings: PointProcessSettings
) -> Timing:
    """Choose the grids of the timing hazards, and count the events and exposure on them.

    Args:
        development: The book as spells between events.
        at_risk: The spells to fit.
        prefix: What the components' names begin with.
        covariates: A row for each claim.
        settings: The model's, which name the factors and priors.

    Raises:
        InputError: ``timing_factors`` names something unknown.
    """
    spells = at_risk.spells
    open_spells = spells.where(~spells.history.closed)
    factors = Factors(
        "timing_factors", settings.timing_factors, development, covariates, open_spells, settings.ratio_cuts
    )

    has_event = spells.risk >= 0
    events = has_event.sum()
    exposure = spells.wait if spells.entry is None else spells.wait - spells.entry
    crude_rate = (events + 1) / (exposure.sum() + events + 1)
    strata = []
    for number in range(len(at_risk.possible)):
        ended_waits = spells.wait[has_event & (spells.history.stratum == number)]
        stratum = Stratum(
            names=tuple(prefix + name for name in TIMING_NAMES[number]),
            edges=clock_edges(ended_waits),
            unit=development.clock.days_per_tick,
            fallback_rate=crude_rate,
        )
        strata.append(stratum)

    placed = factors.place(spells.claim, spells.history, spells.wait)
    stratum_of_spell = np.asarray(spells.history.stratum)
    observations = Observations(
        stratum=stratum_of_spell, at=spells.wait, risk=spells.risk, factors=placed, entry=spells.entry
    )
    return Timing(
        components=tabulate(strata, observations, settings, CLOCK_CELLS, at_risk.possible),
        factors=factors,
        possible=at_risk.possible,
        reopen_within=at_risk.reopen_within,
    )
