"""The hazards of settling, settling with a payment and paying, on fixed bands of time since the report.

In each band a tick has one of four outcomes: one of those events, or none. So the likelihood is multinomial, and under
Jeffreys' prior the chances have Dirichlet draws.
"""

from itertools import pairwise

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats
from jaxreserve.model_parts.development.factors import Factors
from jaxreserve.model_parts.development.spells import Development
from jaxreserve.model_parts.development.waits import AtRisk, Waits
from jaxreserve.model_parts.intensities.posterior import Draws
from jaxreserve.models.antonio_plat.pooling import pool

RISKS = 3  # the outcomes that are events
CLOSING_RISKS = 2  # the first ones, which close an open claim
NO_EVENT = RISKS  # the place of the last outcome
FEWEST_CLOSINGS = 20  # in a band, or it is pooled with its neighbour
JEFFREYS_COUNT = 0.5  # what the prior adds to each possible outcome
_TINY = 1e-300  # keeps the log hazard of an impossible event finite


def _count_outcomes(at_risk: AtRisk, edges: Floats) -> Floats:
    """(strata, bands, outcomes): how many ticks had each outcome. A closed claim's clock runs from its last event."""
    spells = at_risk.spells
    history = spells.history
    strata = len(at_risk.possible)
    begin = np.where(history.closed, 0, history.start - history.report)
    end = begin + spells.wait

    outcomes = np.zeros((strata, len(edges), RISKS + 1))
    for band, (low, high) in enumerate(pairwise([*edges, np.inf])):
        quiet_ticks = np.clip(end, low, high) - np.clip(begin, low, high)
        outcomes[:, band, NO_EVENT] = np.bincount(history.stratum, quiet_ticks, strata)
    has_event = spells.risk >= 0
    event_band = np.searchsorted(edges, end[has_event], "right") - 1
    np.add.at(outcomes, (history.stratum[has_event], event_band, spells.risk[has_event]), 1)
    return outcomes


def _draw_log_hazards(counts: Floats, possible: Bools, draws: int, rng: np.random.Generator) -> Floats:
    """(draws, risks, bands), from one stratum's counts by band and outcome."""
    closings = counts[:, :CLOSING_RISKS].sum(axis=1)
    group = pool(closings, FEWEST_CLOSINGS)  # by closings, on which the claims' lives depend
    pooled = np.array([counts[group == number].sum(axis=0) for number in range(group.max() + 1)])
    prior_counts = JEFFREYS_COUNT * np.append(possible, True)

    # Independent gammas are in the proportions of a Dirichlet draw.
    weights = rng.gamma(pooled + prior_counts, size=(draws, *pooled.shape))[:, group] + _TINY
    by_risk = weights[..., :RISKS]
    any_event = by_risk.sum(axis=-1, keepdims=True)
    total_hazard = np.log1p(any_event / weights[..., NO_EVENT:])  # minus the log of the chance of no event
    hazard = total_hazard * (by_risk / any_event)
    return np.log(hazard + _TINY).transpose(0, 2, 1)


def fit_waits(
    development: Development, at_risk: AtRisk, bands: list[float], draws: int, rng: np.random.Generator
) -> Waits:
    """Draw the hazards of events from their posterior.

    Args:
        development: The book as spells between events.
        at_risk: The spells that count, and the events that can end them.
        bands: The days since the report at which the second and later bands begin.
        draws: The number of draws.
        rng: Their source.

    Returns:
        The draws, laid out as one chain of step functions that have no further factors.
    """
    edges = np.unique(np.round(np.array([0.0, *bands]) / development.clock.days_per_tick))
    strata = len(at_risk.possible)
    log_hazard = np.zeros((draws, strata, RISKS, len(edges)))
    for stratum, counts in enumerate(_count_outcomes(at_risk, edges)):
        log_hazard[:, stratum] = _draw_log_hazards(counts, at_risk.possible[stratum], draws, rng)

    one_chain = Draws(
        intercept=np.zeros((1, draws, strata, RISKS)),
        tables=log_hazard[None, :, None],
        effects=np.zeros((1, draws, 0, strata, RISKS, 1)),
        log_likelihood=np.zeros((1, draws)),
    )
    return Waits(
        edges=[edges] * strata,
        possible=at_risk.possible,
        reopen_within=at_risk.reopen_within,
        factors=Factors("", [], development, pd.DataFrame(), at_risk.spells),
        draws=one_chain,
        from_report=True,
    )
