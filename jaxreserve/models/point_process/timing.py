"""When a claim's next event comes, and which it is: equations (3.4) to (3.6), and reopening."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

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


class Data(NamedTuple):
    product: ProductData
    intervals: Intervals


def sweep(key: Key, state: Product, data: Data) -> tuple[Product, JumpInfo]:
    """Events are dated to a tick. With their moments imputed, the likelihood has the form of (4.6) to (4.9)."""
    time_key, product_key = streams.split(key)
    completed = impute_event_times(time_key, state, data.product, data.intervals)
    return UpdateProduct()(product_key, state, completed)


def _record(state: Product, data: Data) -> Draws:
    return record_product(state, data.product)


@dataclass(frozen=True)
class Timing:
    components: Components
    factors: Factors
    possible: NDArray[np.bool_]
    reopen_within: int
    warnings: list[str]

    @property
    def block(self) -> Block:
        data = Data(self.components.data, intervals(self.components))
        return Block("payment times", self.components, sweep, data, _record)

    def waits(self, draws: Draws) -> Waits:
        edges = [stratum.edges for stratum in self.components.strata]
        return Waits(edges, self.possible, self.reopen_within, self.factors, draws)


def tabulate_timing(development: Development, covariates: pd.DataFrame, settings: PointProcessSettings) -> Timing:
    at_risk = AtRisk.of(development.spells)
    spells, days = at_risk.spells, development.clock.days_per_tick
    factors = Factors(
        "timing_factors", settings.timing_factors, development, covariates, spells.where(~spells.history.closed)
    )
    stratum, wait, ended = spells.history.stratum, spells.wait, spells.risk >= 0
    rate = (ended.sum() + 1) / (wait.sum() + ended.sum() + 1)
    strata = [
        Stratum(TIMING_NAMES[s], clock_edges(wait[ended & (stratum == s)]), days, rate)
        for s in range(len(at_risk.possible))
    ]
    observations = Observations(stratum, wait, spells.risk, factors.place(spells.claim, spells.history, wait))
    components = tabulate(strata, observations, settings, CLOCK_CELLS, at_risk.possible)
    return Timing(components, factors, at_risk.possible, at_risk.reopen_within, at_risk.warnings)
