"""Books whose amounts and settlement times are joined by a Gaussian copula, after Turcotte and Shi.

Coverages are listed at the report, on rows with no amount, and pay in instalments until the claim settles.
Each copula has a margin for each of three coverages, and a last one for the settlement time.
"""

from typing import NamedTuple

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

_MARGINS = 4
_FURTHER_INSTALMENTS = 2.0  # on average, after a coverage's first

# The book with gamma amounts. Coefficients are on the log scale, for an intercept and the two covariates.
_GAMMA_COVERAGES = ["first", "second", "third"]
_AMOUNT_COEFFICIENTS = np.array([[7.0, 6.5, 8.0], [1.0, 0.6, 0.8], [0.3, 0.3, 0.3]])  # a column for each coverage
_LIFE_COEFFICIENTS = [5.2, 0.25, 0.05]  # of the Weibull scale, in days
_LIFE_SHAPE = 2  # of the Weibull law
_VARIATION = 1.5  # the coefficient of variation of an amount
_GAMMA_CORRELATION = 0.5 + 0.5 * np.eye(_MARGINS)

# The motor book, whose amounts are generalised beta of the second kind (GB2). Arrays have a value for each coverage.
_AUTO_COVERAGES = ["damage", "loss of use", "injury"]
_PATTERNS = {"100": 38.33, "010": 0.05, "001": 1.11, "110": 54.57, "101": 1.97, "111": 3.96}  # percentages, Table 1
_AUTO_CORRELATION = [[1, 0.55, 0.25, 0.42], [0.55, 1, 0.1, 0.2], [0.25, 0.1, 1, 0.65], [0.42, 0.2, 0.65, 1]]
_PAY_LOGITS = np.array([1.7, 1.4, 0.7])  # that a triggered coverage pays anything
_GB2_LOG_SCALE = np.array([9.0, 6.5, 8.9])
_GB2_POWER = np.array([1.3, 1.7, 0.95])
_GB2_LOWER_SHAPE = np.array([0.9, 1.0, 1.5])
_GB2_UPPER_SHAPE = np.array([3.0, 2.5, 2.0])  # times the power, it is the index of the tail
_LOG_MEDIAN_LIFE = 3.98  # of days to settlement
_LOG_LIFE_SD = 1.17
_DECADES = {"1940s": 9.0, "1950s": 11, "1960s": 15, "1970s": 14, "1980s": 14, "1990s": 9, "not applicable": 28}
_LEVELS: Levels = {
    "responsibility": {"at fault": 29, "partly at fault": 2, "not at fault": 38, "not applicable": 31},
    "province": {"Ontario": 60, "Alberta": 24, "Atlantic": 16},
    "gender": {"female": 33, "male": 67},
    "birth_decade": _DECADES,
    "vehicle_use": {"pleasure": 35, "other": 65},
}


class _Outcomes(NamedTuple):
    """How claims turn out, before they are given dates."""

    covariates: pd.DataFrame
    triggered: Bools  # by claim and coverage
    ultimates: Floats  # by claim and coverage
    life: Floats  # days from report to settlement


def _dated_book(
    rng: np.random.Generator, outcomes: _Outcomes, coverages: list[str], start: str, days: int
) -> SyntheticBook:
    """Spread claims over so many days from the start, and their instalments over their lives."""
    life = outcomes.life
    occurred = days * rng.random(len(life))
    reported = occurred + rng.lognormal(0.8, 1.2, len(life))
    listed_claim, listed_coverage = np.nonzero(outcomes.triggered)
    openings = CoverageEvents(listed_claim, listed_coverage, day=reported[listed_claim])

    claim, coverage = np.nonzero(outcomes.ultimates)
    totals = outcomes.ultimates[claim, coverage]
    instalments = draw_instalments(rng, totals, np.full(len(totals), _FURTHER_INSTALMENTS))
    payer = claim[instalments.total]
    paid_on = reported[payer] + life[payer] * rng.random(len(payer))
    paid = CoverageEvents(payer, coverage[instalments.total], paid_on)
    payments = openings_and_payments(start, coverages, openings, paid, instalments.amount)

    table = pd.concat([claim_dates(start, occurred, reported, reported + life), outcomes.covariates], axis=1)
    valuation_date = str(np.datetime64(start) + days - 1)
    return SyntheticBook(table, payments, valuation_date, covariates=tuple(outcomes.covariates))


def gradual_gamma(claims: int, rng: np.random.Generator) -> SyntheticBook:
    """Draw section 4's design, but with a coefficient of variation of 1.5, and large claims that settle late."""
    indicator = (rng.random(claims) < 0.4).astype(int)
    covariates = pd.DataFrame({"x1": indicator, "x2": rng.standard_normal(claims).round(2)})
    design = np.column_stack([np.ones(claims), covariates])
    tails = special.ndtr(rng.multivariate_normal(np.zeros(_MARGINS), _GAMMA_CORRELATION, claims))
    amount_tails = tails[:, :-1]
    life_tail = tails[:, -1]
    means = np.exp(design @ _AMOUNT_COEFFICIENTS)
    ultimates = means * special.gammainccinv(_VARIATION**-2, amount_tails) * _VARIATION**2
    life = np.exp(design @ _LIFE_COEFFICIENTS) * (-np.log(life_tail)) ** (1 / _LIFE_SHAPE)
    outcomes = _Outcomes(covariates, triggered=ultimates > 0, ultimates=ultimates, life=life)
    return _dated_book(rng, outcomes, _GAMMA_COVERAGES, start="2022-01-01", days=1096)


def _gb2_amounts(normal_scores: Floats, size_score: Floats) -> Floats:
    """Turn the copula's scores into GB2 amounts, through the upper tail so that large ones keep their precision."""
    beta = special.betaincinv(_GB2_UPPER_SHAPE, _GB2_LOWER_SHAPE, special.ndtr(-normal_scores))
    scale = np.exp(size_score[:, None] + _GB2_LOG_SCALE)
    return scale * (1 / beta - 1) ** (1 / _GB2_POWER)


def auto_coverages(claims: int, rng: np.random.Generator) -> SyntheticBook:
    """Draw a book like that of section 2 at the end of 2016: its coverages, nil amounts, tails and 13% open."""
    covariates, (pay_score, size_score, slowness_score) = draw_covariates(rng, claims, _LEVELS)
    frequencies = np.array(list(_PATTERNS.values()))
    pattern = rng.choice(len(frequencies), claims, p=frequencies / frequencies.sum())
    triggered = pattern_masks(_PATTERNS)[pattern]
    normal_scores = rng.multivariate_normal(np.zeros(_MARGINS), _AUTO_CORRELATION, claims)
    amounts = _gb2_amounts(normal_scores[:, :-1], size_score)
    pays = rng.random(amounts.shape) < special.expit(_PAY_LOGITS + pay_score[:, None])
    life = np.exp(_LOG_MEDIAN_LIFE + slowness_score + _LOG_LIFE_SD * normal_scores[:, -1])
    outcomes = _Outcomes(covariates, triggered=triggered, ultimates=amounts * (pays & triggered), life=life)
    return _dated_book(rng, outcomes, _AUTO_COVERAGES, start="2015-01-01", days=731)
