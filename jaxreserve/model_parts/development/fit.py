"""A fitted model of waits and payment sizes, and the reserve that it simulates."""

import time
from dataclasses import dataclass, replace

import jax

from jaxreserve.fitting.collector import Collector, Request
from jaxreserve.fitting.fit import Fit
from jaxreserve.model_parts.development.lanes import Extrapolation
from jaxreserve.model_parts.development.simulation import Dynamics, Simulator
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.reserve import Provenance, Reserve
from samplers.progress import progress_bar

MUCH_EXTRAPOLATED = 1 / 3  # of the reserve
MANY_UNFINISHED = 0.01  # of the open claims


def shows_reporting(book: Portfolio, warnings: list[str]) -> bool:
    """Whether there is a reporting delay to fit. If not, a warning says why."""
    claims = book.tables.claims
    if not book.source.has_report_dates:
        warnings.append("The book has no report dates, so the reserve leaves out unreported claims, and ibnr is null.")
        return False
    if (claims["report"] == claims["occurrence"]).all():
        warnings.append("Every claim is reported on the day that it occurs, so none is taken to be unreported.")
        return False
    return True


def mostly_unreported(book: Portfolio, unreported: float) -> list[str]:
    doubt = "More claims are unreported than reported: the book is too young to show its reporting delay."
    return [doubt] if unreported > len(book) else []


@dataclass(frozen=True, repr=False)
class DevelopmentFit(Fit):
    _dynamics: Dynamics

    def _simulate(self, request: Request, provenance: Provenance, progress: bool) -> Reserve:
        start, collector = time.perf_counter(), Collector(self._book, request)
        with jax.enable_x64(), progress_bar("Simulating" if progress else None) as show:
            counts, extrapolation, compiling = Simulator(self._dynamics, collector, provenance.seed).run(show)
        provenance = replace(
            provenance, warnings=provenance.warnings + self._doubts(extrapolation, counts.mean(), collector.mean)
        )
        ibnr_count = counts if self._book.source.has_report_dates else None
        return collector.reserve(provenance.after_simulating(time.perf_counter() - start, compiling), ibnr_count)

    def _doubts(self, extrapolation: Extrapolation, unreported: float, reserve: float) -> list[str]:
        found = []
        reasons = {
            "payments larger than any in the data": extrapolation.too_large,
            "payments made longer after occurrence than any in the data": extrapolation.too_late,
        }
        for reason, amount in reasons.items():
            if amount > MUCH_EXTRAPOLATED * reserve:
                found.append(f"{amount / reserve:.0%} of the reserve is in {reason}. It rests on the model's tail.")
        found += mostly_unreported(self._book, unreported)
        if extrapolation.unfinished > MANY_UNFINISHED * max(self._book.is_open.sum(), 10):
            found.append(
                f"On average {extrapolation.unfinished:,.1f} claims are still open after "
                f"{self._dynamics.horizon_years:g} years, where the simulation stops (horizon_years)."
            )
        return found
