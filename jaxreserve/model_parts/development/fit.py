"""A fitted model of waits and payment sizes."""

from dataclasses import dataclass

from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.fit import ClaimFit
from jaxreserve.model_parts.development.simulation import DevelopmentSimulator, Dynamics
from jaxreserve.seeds import Seeds


@dataclass(frozen=True, repr=False)
class DevelopmentFit(ClaimFit):
    """A fit whose claims are simulated event by event."""

    _dynamics: Dynamics

    def _simulator(self, collector: Collector, seeds: Seeds) -> DevelopmentSimulator:
        return DevelopmentSimulator(self._dynamics, collector, seeds)

    def _covers_unreported(self, simulator: object) -> bool:
        return self.book.source.has_report_dates
