"""A fitted model of ultimates."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from jaxreserve.arrays import Floats
from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.fit import ClaimFit
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.settings import UltimateSettings
from jaxreserve.model_parts.ultimates.simulation import Outlook, UltimateSimulator
from jaxreserve.model_parts.unreported.claims import StoredArrivals, UnreportedClaims
from jaxreserve.seeds import Seeds


@dataclass(frozen=True, repr=False)
class UltimateFit(ClaimFit):
    """A fit that draws what each claim costs in the end, and then when it pays.

    A subclass gives its table of coefficients, and the outlook does the rest.
    """

    _files: Files
    _settings: UltimateSettings
    _outlook: Outlook
    _unreported: UnreportedClaims | None

    @abstractmethod
    def _coefficients(self) -> Coefficients:
        """Name the model's parameters, with their draws."""

    def _posterior(self) -> Mapping[str, tuple[Floats, Iterable[object]]]:
        return self._coefficients().by_part()

    @property
    def _arrival_draws(self) -> StoredArrivals | None:
        """The posterior of occurrence and reporting, to be stored with the model's estimates."""
        return None if self._unreported is None else self._unreported.stored

    def _coverage_names(self) -> tuple[str, ...]:
        return self._files.coverages

    def _simulator(self, collector: Collector, seeds: Seeds) -> UltimateSimulator:
        return UltimateSimulator(self._files, self._settings, self._outlook, self._unreported, collector, seeds)

    def _covers_unreported(self, simulator: object) -> bool:
        return self._settings.ibnr and self.book.source.has_report_dates
