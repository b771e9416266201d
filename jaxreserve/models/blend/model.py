"""``Blend``: fit and back-test the members, and then simulate the first one's claims at the blend's level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypedDict

import numpy as np

from jaxreserve.errors import InputError
from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.fit import ClaimFit, Fit
from jaxreserve.fitting.model import Model
from jaxreserve.fitting.simulation import Simulator
from jaxreserve.models.blend import summaries
from jaxreserve.models.blend.members import LEAD, lead_of, others_for, others_of
from jaxreserve.models.blend.settings import BlendSettings
from jaxreserve.models.blend.track_record import PILOT_DRAWS, Forecast, past_windows, share_beyond, trial
from jaxreserve.models.blend.weights import Weighing, weigh
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.provenance import Diagnostics, Provenance
from jaxreserve.seeds import Seeds
from samplers.devices import cores
from samplers.programs import Stopwatch, in_threads

_SMALLEST_PROBE = 0.1  # the least rise in future costs by which the effect of limits is measured
_LEAST_LEVERAGE = 0.25  # where nearly every claim is at its limit, no factor could move the reserve


class _Stored(TypedDict):
    """What a stored fit holds beside its book."""

    lead: object  # what the first member stores of itself
    factor: float
    model_risk: float


@dataclass(frozen=True, repr=False)
class BlendFit(ClaimFit):
    """The blend, fitted to a book.

    Its ``tables`` are ``members`` (their reserves and weights), ``track_record`` (the back-tests) and ``model_risk``,
    and then all those of the projection.
    """

    _lead: ClaimFit
    _factor: float  # on the first member's future costs, to give the blend's mean
    _model_risk: float

    def _estimates(self) -> _Stored:
        return {"lead": self._lead._estimates(), "factor": self._factor, "model_risk": self._model_risk}

    def _simulator(self, collector: Collector, seeds: Seeds) -> Simulator[Any]:
        return self._lead._rescaled(self._factor, self._model_risk)._simulator(collector, seeds)

    def _covers_unreported(self, simulator: Simulator[Any]) -> bool:
        return self._lead._covers_unreported(simulator)


def _leverage(lead: ClaimFit, mean: float, wanted: float, seed: int) -> float:
    """How many times as fast as claims' future costs the reserve grows, on the way to ``wanted`` times its ``mean``.

    It is faster where much is to be recovered of what is paid already, which no factor on future costs changes. It is
    slower where claims reach their limits, and the more so the larger the factor.
    """
    tables = lead.book.tables
    has_limits = lead.provenance.settings.get("limit") is not None or np.isfinite(tables.claims["limit"]).any()
    if not has_limits and tables.payments["amount"].min() >= 0:
        return 1.0
    factor = max(wanted, 1 + _SMALLEST_PROBE) if has_limits else 2.0
    scaled = lead._rescaled(factor, model_risk=0.0).simulate(PILOT_DRAWS, seed=seed)
    leverage = (Forecast.of(scaled).mean / mean - 1) / (factor - 1)
    return max(leverage, _LEAST_LEVERAGE if has_limits else 1.0)


def _worst(fits: Sequence[Fit]) -> Diagnostics:
    """The diagnostics of all the members' chains together."""
    found = [fit.diagnostics for fit in fits]
    return Diagnostics(
        converged=all(each["converged"] is not False for each in found),
        max_rhat=max((each["max_rhat"] for each in found if each["max_rhat"] is not None), default=None),
        min_ess=min((each["min_ess"] for each in found if each["min_ess"] is not None), default=None),
    )


class Blend(Model):
    """The default model, which weighs the projection and chain ladder by how each has fared within the book.

    Its members are ``projection``, paid chain ladder at the finest grain and, where there are case reserves, incurred
    chain ladder. Each is fitted again at earlier dates, and scored on what has been paid since. The reserve is their
    weighted mean, and its model risk comes from their past errors and their disagreement. The draws are the
    projection's claims, all scaled alike, so that claims, coverages and layers add up to the total.

    Args:
        **settings: Those of a configuration's ``[blend]`` section, as ``BlendSettings`` lists them.

    Raises:
        InputError: A setting or a member is unknown, or a value is not valid.
    """

    name = "blend"
    Settings = BlendSettings
    settings: BlendSettings
    simulates_claims = True
    takes_claim_lists = False

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # Making the members names any wrong setting before work is done.
        lead_of(self.settings)
        others_of(self.settings)

    def require(self, book: Portfolio) -> None:
        """Refuse a book that the projection cannot fit.

        Args:
            book: The book to be fitted.

        Raises:
            InputError: It does not show how open claims go on.
        """
        lead_of(self.settings).require(book)

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> BlendFit:
        """Fit the members today and at earlier dates, and weigh them.

        Args:
            book: The book as it was known on its valuation date.
            seed: Decides every member's chains and, by default, the simulation.
            progress: Show the progress of today's chains on standard error.

        Returns:
            The fit. It has converged if every member's fit of today has.

        Raises:
            InputError: ``require`` refuses the book, or a member that the settings add cannot fit it.
        """
        watch = Stopwatch()
        lead_model = lead_of(self.settings)
        lead = lead_model.fit(book, seed, progress=progress)
        assert isinstance(lead, ClaimFit)
        pilot = lead.simulate(PILOT_DRAWS, seed=seed)
        reserves = {LEAD: Forecast.of(pilot).mean}
        warnings = list(lead.warnings)

        # A reserve without unreported claims is of something other than a triangle's is, and cannot be back-tested.
        if pilot.ibnr_count is None or reserves[LEAD] <= 0:
            weighing = weigh(reserves, {}, [], self.settings.model_risk)
            return self._fit(lead, weighing, 1.0, warnings, lead.diagnostics, watch)

        others = others_for(book, self.settings)
        fits = self._fit_others(others, book, seed, progress, warnings)
        reserves |= {name: Forecast.of(fit.simulate(PILOT_DRAWS, seed=seed)).mean for name, fit in fits.items()}
        unseen = {name: share_beyond(book, pilot, fit._greatest_age) for name, fit in fits.items()}
        members = {LEAD: lead_model} | {name: others[name] for name in fits}
        windows = past_windows(book, self.settings.backtests)
        trials = list(filter(None, in_threads(partial(trial, members=members, seed=seed), windows, cores())))

        weighing = weigh(reserves, unseen, trials, self.settings.model_risk)
        warnings += summaries.doubts(weighing, {name: fits[name] for name in self.settings.members if name in fits})
        leverage = _leverage(lead, reserves[LEAD], weighing.factor, seed)
        return self._fit(lead, weighing, leverage, warnings, _worst([lead, *fits.values()]), watch)

    def _fit_others(
        self, others: Mapping[str, Model], book: Portfolio, seed: int, progress: bool, warnings: list[str]
    ) -> dict[str, Fit]:
        """Fit each further member. A ladder that the book cannot feed is left out, with a warning."""
        fits = {}
        for name, model in others.items():
            try:
                fits[name] = model.fit(book, seed, progress=progress)
            except InputError as error:
                if name in self.settings.members:
                    raise
                warnings.append(f"The blend is made without {name}. {error}")
        return fits

    def _fit(
        self,
        lead: ClaimFit,
        weighing: Weighing,
        leverage: float,
        warnings: list[str],
        diagnostics: Diagnostics,
        watch: Stopwatch,
    ) -> BlendFit:
        """Describe the finished fit."""
        provenance = replace(
            lead.provenance,
            model=self.name,
            diagnostics=diagnostics,
            warnings=list(dict.fromkeys(warnings)),
            seconds={"compile": watch.compiling, "fit": watch.running},
            tables=summaries.tables(weighing) | lead.provenance.tables,
            settings=self.settings.model_dump(mode="json"),
        )
        factor = 1 + (weighing.factor - 1) / leverage
        return BlendFit(lead.book, provenance, lead, factor, weighing.model_risk["total"] / leverage)

    def restore(self, book: Portfolio, provenance: Provenance, estimates: _Stored) -> BlendFit:
        """Make a stored fit again, without fitting or back-testing anything.

        Args:
            book: The stored book.
            provenance: The stored name, settings, seed, warnings and tables.
            estimates: The projection's stored estimates, with the blend's factor on them and its model risk.

        Returns:
            A fit that simulates what the stored one did.
        """
        lead = lead_of(self.settings).restore(book, provenance, estimates["lead"])
        assert isinstance(lead, ClaimFit)
        return BlendFit(book, provenance, lead, estimates["factor"], estimates["model_risk"])
