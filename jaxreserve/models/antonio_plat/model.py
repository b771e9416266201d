"""``AntonioPlat``: three hazards on fixed bands, and the fit that joins them to the payments and reporting."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from jaxreserve.errors import Settings
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.model import Model
from jaxreserve.model_parts.development.factors import Factors
from jaxreserve.model_parts.development.fit import DevelopmentFit
from jaxreserve.model_parts.development.simulation import Dynamics
from jaxreserve.model_parts.development.spells import Development, develop, require_histories
from jaxreserve.model_parts.development.waits import AtRisk, Waits
from jaxreserve.model_parts.intensities.posterior import Draws
from jaxreserve.model_parts.unreported.fit import shows_reporting
from jaxreserve.models.antonio_plat.payments import LogNormalPayments
from jaxreserve.models.antonio_plat.pooling import pool
from jaxreserve.models.antonio_plat.reporting import Reporting
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.seeds import Stream

PARAMETER_DRAWS = 4000
FEWEST_EVENTS = 20  # in a band, or it is pooled with its neighbour


class AntonioPlatSettings(Settings):
    bands: list[Annotated[float, Field(gt=0)]] = Field([30, 91, 182, 365, 548, 730, 1095, 1460, 1825], max_length=31)
    mass_days: int = Field(9, ge=0, le=31)  # of the reporting delay, each with a chance of its own
    period_days: float = Field(365.25, gt=0)  # in a development period
    limit: float | None = Field(None, gt=0)
    horizon_years: float = Field(60.0, gt=0, le=100)


def _fit_waits(development: Development, at_risk: AtRisk, bands: list[float], rng: np.random.Generator) -> Waits:
    """In each band a tick has one of four outcomes, so the likelihood is multinomial and its draws Dirichlet."""
    spells, strata = at_risk.spells, len(at_risk.possible)
    edges = np.unique(np.round(np.array([0.0, *bands]) / development.clock.days_per_tick))
    stratum, ended = spells.history.stratum, spells.risk >= 0
    begin = np.where(spells.history.closed, 0, spells.history.start - spells.history.report)
    end = begin + spells.wait
    outcomes = np.zeros((strata, len(edges), 4))
    for band, (low, high) in enumerate(zip(edges, [*edges[1:], np.inf], strict=True)):
        outcomes[:, band, 3] = np.bincount(stratum, np.clip(end, low, high) - np.clip(begin, low, high), strata)
    np.add.at(outcomes, (stratum[ended], np.searchsorted(edges, end[ended], "right") - 1, spells.risk[ended]), 1)

    log_hazard = np.zeros((PARAMETER_DRAWS, strata, 3, len(edges)))
    for number, counts in enumerate(outcomes):
        group = pool(counts[:, :2].sum(axis=1), FEWEST_EVENTS)  # by closings, on which the claims' lives depend
        pooled = np.array([counts[group == own].sum(axis=0) for own in range(group.max() + 1)])
        jeffreys = 0.5 * np.append(at_risk.possible[number], True)
        chances = rng.gamma(pooled + jeffreys, size=(PARAMETER_DRAWS, *pooled.shape))[:, group] + 1e-300
        event, quiet = chances[..., :3].sum(axis=-1, keepdims=True), chances[..., 3:]
        log_hazard[:, number] = np.log(np.log1p(event / quiet) * (chances[..., :3] / event) + 1e-300).transpose(0, 2, 1)
    lead = (1, PARAMETER_DRAWS)
    draws = Draws(
        np.zeros((*lead, strata, 3)), log_hazard[None, :, None], np.zeros((*lead, 0, strata, 3, 1)), np.zeros(lead)
    )
    no_factors = Factors("", [], development, pd.DataFrame(), spells)
    return Waits([edges] * strata, at_risk.possible, at_risk.reopen_within, no_factors, draws, from_report=True)


class AntonioPlat(Model):
    """A likelihood fit of the marked point process. Keywords are those of an ``[antonio_plat]`` section."""

    name = "antonio-plat"
    Settings = AntonioPlatSettings
    settings: AntonioPlatSettings
    simulates_claims = True

    def require(self, book: Portfolio) -> None:
        require_histories(book)

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> DevelopmentFit:
        settings = self.settings
        fitting = Fitting(self.name, book, settings, seed, progress)
        development, rng = develop(book, settings.limit), fitting.seeds.generator(Stream.PARAMETERS)
        at_risk = AtRisk.of(development.spells)
        fitting.warnings += development.warnings + at_risk.warnings
        waits = _fit_waits(development, at_risk, settings.bands, rng)
        payments = LogNormalPayments(development, coverages(book), settings.period_days, PARAMETER_DRAWS, rng)
        reporting = (
            Reporting(book, settings.mass_days, PARAMETER_DRAWS, rng)
            if shows_reporting(book, fitting.warnings)
            else None
        )
        if reporting and not reporting.converged:
            fitting.unsettled(
                "The likelihood of the reporting delay has no clear maximum, so the unreported claims are doubtful."
            )
        return DevelopmentFit(
            book, fitting.provenance({}), Dynamics(development, waits, payments, reporting, settings.horizon_years)
        )
