"""When a claim's next event comes, and which it is: equations (3.4) to (3.6), and reopening."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.models.point_process.factors import Factors
from jaxreserve.models.point_process.history import AFTER_PAYMENT, CLOSED, PAY_AND_CLOSE, PAY_AND_OPEN, TIMING_NAMES
from jaxreserve.models.point_process.settings import PointProcessSettings
from jaxreserve.models.point_process.spells import Development
from jaxreserve.models.shared.components import Components, Observations, Stratum, intervals, tabulate
from jaxreserve.models.shared.grids import CLOCK_CELLS, clock_edges
from jaxreserve.models.shared.posterior import Block, Draws, record_product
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
    reopen_within: int  # ticks after closing; 0 where no claim has reopened
    warnings: list[str]

    @property
    def block(self) -> Block:
        data = Data(self.components.data, intervals(self.components))
        return Block("payment times", self.components, sweep, data, _record)


def tabulate_timing(development: Development, covariates: pd.DataFrame, settings: PointProcessSettings) -> Timing:
    spells = development.spells
    # No claim reopens later after closing than any has yet: a hazard without end would reopen them all.
    reopen_within = int(spells.wait[spells.history.closed & (spells.risk >= 0)].max(initial=-1)) + 1
    factors = Factors(
        "timing_factors", settings.timing_factors, development, covariates, spells.where(~spells.history.closed)
    )
    spells = spells if reopen_within else spells.where(~spells.history.closed)
    stratum, ended = spells.history.stratum, spells.risk >= 0
    wait = np.where(spells.history.closed, np.minimum(spells.wait, reopen_within), spells.wait)

    count = CLOSED + (reopen_within > 0)
    possible = np.bincount(stratum[ended] * 3 + spells.risk[ended], minlength=3 * count).reshape(count, 3) > 0
    warnings = []
    if (stratum == AFTER_PAYMENT).any() and not possible[AFTER_PAYMENT, :PAY_AND_OPEN].any():
        possible[AFTER_PAYMENT, PAY_AND_CLOSE] = True
        warnings.append("No claim has yet closed after a partial payment, so how long such claims run is a guess.")
    rate, days = (ended.sum() + 1) / (wait.sum() + ended.sum() + 1), development.clock.days_per_tick
    strata = [Stratum(TIMING_NAMES[s], clock_edges(wait[ended & (stratum == s)]), days, rate) for s in range(count)]
    observations = Observations(stratum, wait, spells.risk, factors.place(spells.claim, spells.history, wait))
    return Timing(tabulate(strata, observations, settings, CLOCK_CELLS, possible), factors, reopen_within, warnings)
