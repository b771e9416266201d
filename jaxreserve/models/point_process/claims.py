"""The blocks of reported claims: timing and sizes for any claim, and both again given a case reserve.

A claim without a case reserve, as every unreported one is, needs hazards in which its history and covariates have their
whole effects. So the hazards given a case reserve are fitted apart.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxreserve.model_parts.development.history import NO_PAYMENT, PAY_AND_CLOSE
from jaxreserve.model_parts.development.landmarks import Landmarks
from jaxreserve.model_parts.development.spells import Development
from jaxreserve.model_parts.development.waits import AtRisk, Waits
from jaxreserve.model_parts.intensities.functions import describe
from jaxreserve.model_parts.intensities.posterior import Block, Draws
from jaxreserve.models.point_process.settings import PointProcessSettings
from jaxreserve.models.point_process.size_draws import HazardSizes
from jaxreserve.models.point_process.sizes import tabulate_sizes
from jaxreserve.models.point_process.timing import tabulate_timing

RESERVED = "reserved_"  # begins the names of the components that are given a case reserve
FEWEST_RESERVED = 100  # payments, and closings, after a case estimate: about ten for each band of the case reserve


class ClaimBlocks:
    """Some spells, tabulated for the hazards of timing and of sizes.

    Args:
        development: The book as spells between events.
        at_risk: The spells to fit, with or without case reserves.
        covariates: A row for each claim.
        settings: The model's.

    Attributes:
        spells: Those that are fitted.
    """

    def __init__(
        self, development: Development, at_risk: AtRisk, covariates: pd.DataFrame, settings: PointProcessSettings
    ) -> None:
        self.spells = at_risk.spells
        self._development = development
        self._tail_index = settings.tail_index
        self._is_reserved = at_risk.spells.history.case is not None
        prefix = RESERVED if self._is_reserved else ""
        self._timing = tabulate_timing(development, at_risk, prefix, covariates, settings)
        self._sizes = tabulate_sizes(development, at_risk.spells, prefix, covariates, settings)

    @property
    def blocks(self) -> list[Block]:
        """Timing and sizes, ready to be sampled."""
        suffix = " given case reserves" if self._is_reserved else ""
        return [replace(block, name=block.name + suffix) for block in (self._timing.block, self._sizes.block)]

    def intensities(self, timing: Draws, sizes: Draws) -> list[pd.DataFrame]:
        """Tabulate the step functions. The size hazards' edges are in the book's money on either scale."""
        of_sizes = describe(self._sizes.components, sizes, False)
        if self._sizes.log_scale:
            along_amounts = of_sizes["factor"] == ""
            log_edges = of_sizes["from"][along_amounts].astype(float)
            of_sizes.loc[along_amounts, "from"] = np.exp(log_edges) * self._development.money
        return [describe(self._timing.components, timing, True), of_sizes]

    def waits(self, timing: Draws) -> Waits:
        """Return what the simulator needs to draw waits from these posterior draws."""
        return self._timing.waits(timing)

    def sizes(self, sizes: Draws) -> HazardSizes:
        """Return what it needs to draw amounts."""
        return HazardSizes(self._sizes, sizes, self._development.undated, self._tail_index)


def given_case_reserves(at_risk: AtRisk, landmarks: Landmarks, warnings: list[str]) -> AtRisk | None:
    """Cut spells at their landmarks. Return None if no open claim has a case reserve, or few claims ever had one."""
    if not landmarks.is_today.any():
        return None
    spells = landmarks.cut(at_risk.spells)
    payments = np.sum(spells.amount > 0)
    closings = np.sum(~spells.history.closed & np.isin(spells.risk, (NO_PAYMENT, PAY_AND_CLOSE)))
    if min(payments, closings) < FEWEST_RESERVED:
        warnings.append(
            f"Case reserves are not used: that takes {FEWEST_RESERVED} payments and as many closings after a case "
            f"estimate, and the book shows {payments:,} and {closings:,}."
        )
        return None
    return replace(at_risk, spells=spells)
