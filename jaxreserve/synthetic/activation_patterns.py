"""Motor claims shaped like the Canadian book of Michaelides, Pigeon and Cossette (2022).

Coverages, their amounts and delays, and the first year's patterns follow its Tables 2 to 5 and 10. Claims develop in
continuous time: injuries and large amounts keep a claim open, and each coverage pays in instalments.
"""

import numpy as np
import pandas as pd
from scipy import special

from jaxreserve.arrays import Bools, Floats
from jaxreserve.synthetic.book import SyntheticBook, claim_dates
from jaxreserve.synthetic.draws import (
    CoverageEvents,
    Levels,
    draw_covariates,
    draw_instalments,
    openings_and_payments,
    pattern_masks,
)

START = "2015-01-01"
VALUATION = "2020-12-31"
DAYS = 2192  # from the start to the end of the valuation date

COVERAGES = ["accident benefits", "bodily injury", "vehicle damage", "loss of use"]
_INJURY_COVERAGES = 2  # the first so many are for people, and the rest for the car

# The percentage of claims with each set of active coverages (Table 10).
PATTERNS = {
    "0010": 42.95, "0011": 42.72, "1011": 4.98, "0111": 1.99, "1000": 1.44, "0110": 1.24, "1010": 1.07, "0001": 1.04,
    "1111": 1.01, "0100": 0.61, "1110": 0.43, "1100": 0.38, "1001": 0.10, "0101": 0.04, "1101": 0.01,
}  # fmt: skip

# These have a value for each coverage.
PAYS = np.array([0.72, 0.62, 0.89, 0.76])  # the chance that it pays anything once it is active
LOG_MEDIAN = np.array([8.05, 8.45, 7.9, 6.0])  # of what it then pays in all
LOG_SD = np.array([1.45, 1.55, 1.1, 0.75])
_OPENS_LATE = np.array([0.12, 0.25, 0.1, 0.12])  # the chance that it becomes active after the report
_FURTHER_INSTALMENTS = np.array([2.0, 1.0, 0.4, 0.1])  # on average, after the first

_LATEST_OPENING = 0.6  # as a share of the claim's life
_LONGEST_REPAIR = 150  # days; a car is mended though injuries go on
_MISSING_SHARE = 0.1  # of genders, and of decades of birth

# The percentage of claims at each level of a covariate.
_DECADES = {"1930s": 3.0, "1940s": 9, "1950s": 15, "1960s": 21, "1970s": 19, "1980s": 19, "1990s": 12, "2000s": 2}
_PROVINCES = {"ON": 52, "AB": 20, "QC": 10, "NS": 5, "NB": 5, "NL": 3, "PE": 1, "SK": 1, "USA": 1.5, "other": 1.5}
_FAULTS = {"not at fault": 37, "not applicable": 32, "at fault": 27, "25%": 0.7, "50%": 1.6, "75%": 0.7, "no fault": 1}
LEVELS: Levels = {
    "gender": {"female": 40, "male": 60},
    "birth_decade": _DECADES,
    "vehicle_use": {"commute": 50, "pleasure": 37, "business": 7, "commercial": 6},
    "province": _PROVINCES,
    "fault": _FAULTS,
}


def _active_coverages(rng: np.random.Generator, injury_score: Floats, more_injuries: float) -> Bools:
    """Draw each claim's pattern. Its score adds to a pattern's log odds once for each injury coverage."""
    masks = pattern_masks(PATTERNS)
    n_injuries = masks[:, :_INJURY_COVERAGES].sum(axis=1)
    frequencies = np.array(list(PATTERNS.values()))
    odds = frequencies[:, None] * np.exp(np.outer(n_injuries, injury_score))
    odds *= np.where(n_injuries > 0, more_injuries, 1.0)[:, None]
    cumulative_odds = np.cumsum(odds, axis=0)
    threshold = rng.random(len(injury_score)) * cumulative_odds[-1]
    return masks[(cumulative_odds < threshold).sum(axis=0)]


def _ultimates(rng: np.random.Generator, active: Bools, size_score: Floats) -> Floats:
    """Draw what each claim pays in all under each coverage."""
    size = size_score[:, None]
    pay_probability = special.expit(special.logit(PAYS) + size)
    pays = active & (rng.random(active.shape) < pay_probability)
    log_amounts = LOG_MEDIAN + 0.7 * size + LOG_SD * rng.standard_normal(active.shape)
    return pays * np.exp(log_amounts)


def _lives(rng: np.random.Generator, active: Bools, ultimates: Floats, slowness_score: Floats) -> Floats:
    """Draw the days from each claim's report to its closing."""
    has_benefits, has_bodily_injury = active[:, :_INJURY_COVERAGES].T
    days_by_pattern = 42 + has_benefits * 170 + has_bodily_injury * 330
    size_factor = (0.3 + ultimates.sum(axis=1) / 4000) ** 0.3
    median = days_by_pattern * size_factor * np.exp(slowness_score / 2)
    return median * rng.lognormal(0, 0.85, len(active))


def _openings(rng: np.random.Generator, active: Bools, reported: Floats, life: Floats) -> CoverageEvents:
    """Open each active coverage at the report or, for some, part of the way through the claim."""
    claim, coverage = np.nonzero(active)
    is_late = rng.random(len(claim)) < _OPENS_LATE[coverage]
    is_late &= np.diff(claim, append=len(active)) == 0  # the last of a claim's coverages is there from the start
    delay = life[claim] * _LATEST_OPENING * rng.random(len(claim))
    return CoverageEvents(claim, coverage, day=reported[claim] + np.where(is_late, delay, 0.0))


def _payments(rng: np.random.Generator, openings: CoverageEvents, ultimates: Floats, closed: Floats) -> pd.DataFrame:
    """Pay each ultimate in instalments, between its coverage's opening and the claim's closing."""
    totals = ultimates[openings.claim, openings.coverage]
    paying = np.flatnonzero(totals)
    instalments = draw_instalments(rng, totals[paying], _FURTHER_INSTALMENTS[openings.coverage[paying]])
    opening = paying[instalments.total]
    claim = openings.claim[opening]
    coverage = openings.coverage[opening]
    opened = openings.day[opening]
    days_left = closed[claim] - opened
    days_left = np.where(coverage >= _INJURY_COVERAGES, np.minimum(days_left, _LONGEST_REPAIR), days_left)
    paid = CoverageEvents(claim, coverage, day=opened + days_left * rng.beta(1.6, 1.0, len(opening)))
    return openings_and_payments(START, COVERAGES, openings, paid, instalments.amount)


def activation_patterns(claims: int, rng: np.random.Generator, more_injuries: float = 1.0) -> SyntheticBook:
    """Draw a book of motor claims with four coverages.

    Args:
        claims: The number of claims, reported or not.
        rng: The source of randomness.
        more_injuries: A factor on the odds of every pattern with an injury.

    Returns:
        The book, in which each coverage opens with a row of no amount.
    """
    occurred = DAYS * rng.random(claims)
    reported = occurred + rng.lognormal(0.6, 1.6, claims)
    covariates, (injury_score, size_score, slowness_score) = draw_covariates(rng, claims, LEVELS)
    covariates["mileage"] = 1000 * np.round(np.clip(rng.lognormal(2.7, 0.35, claims), 2, 60))
    active = _active_coverages(rng, injury_score, more_injuries)
    ultimates = _ultimates(rng, active, size_score)
    life = _lives(rng, active, ultimates, slowness_score)
    closed = reported + life
    openings = _openings(rng, active, reported, life)
    payments = _payments(rng, openings, ultimates, closed)

    for name in ("gender", "birth_decade"):
        covariates[name] = covariates[name].mask(rng.random(claims) < _MISSING_SHARE)
    table = pd.concat([claim_dates(START, occurred, reported, closed), covariates], axis=1)
    return SyntheticBook(table, payments, VALUATION, covariates=tuple(covariates))
