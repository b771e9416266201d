"""Random pieces that several generators share: covariates with effects, sets of coverages, and instalments."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.synthetic.book import dates

Levels = dict[str, dict[str, float]]
"""For each covariate, the relative frequency of each level."""

CENT = 0.01  # the smallest payment

_SCORES = 3  # aspects of a claim on which covariates act
_EFFECT_SD = 0.15  # of one level on one score
_EFFECT_SEED = 0  # fixed, so that effects are the same in every book
_WEIGHT_SHAPE = 2.0  # of the gamma weights that divide a total among its instalments


class Instalments(NamedTuple):
    """Payments that add up to given totals.

    Attributes:
        total: The place of the total that each is part of, ascending.
        amount: The amount of each.
    """

    total: Ints
    amount: Floats


class CoverageEvents(NamedTuple):
    """Things that happen to the coverages of claims.

    Attributes:
        claim: The claim of each event.
        coverage: Its coverage's place among the scenario's.
        day: Its time, in days since the scenario's start.
    """

    claim: Ints
    coverage: Ints
    day: Floats


def draw_covariates(rng: np.random.Generator, count: int, levels: Levels) -> tuple[pd.DataFrame, Floats]:
    """Draw independent categorical covariates, and add up their effects.

    Args:
        rng: The source of the categories. The effects are the same in every book.
        count: The number of claims.
        levels: The covariates and their frequencies.

    Returns:
        The categories, and three scores of shape (3, count), each with a mean of zero.
    """
    effect_rng = np.random.default_rng(_EFFECT_SEED)
    categories = {}
    scores = np.zeros((_SCORES, count))
    for name, frequencies in levels.items():
        probabilities = np.array(list(frequencies.values())) / sum(frequencies.values())
        level = rng.choice(len(probabilities), count, p=probabilities)
        categories[name] = pd.Categorical.from_codes(level, list(frequencies))
        effects = effect_rng.normal(0, _EFFECT_SD, (_SCORES, len(probabilities)))
        centred_effects = effects - (effects @ probabilities)[:, None]
        scores += centred_effects[:, level]
    return pd.DataFrame(categories), scores


def pattern_masks(patterns: Iterable[str]) -> Bools:
    """Turn patterns such as "101", with a digit for each coverage, into rows of a mask."""
    return np.array([[digit == "1" for digit in pattern] for pattern in patterns])


def draw_instalments(rng: np.random.Generator, totals: Floats, mean_further: Floats) -> Instalments:
    """Divide each total at random into one instalment and a Poisson number of further ones, with the given means."""
    total = np.repeat(np.arange(len(totals)), 1 + rng.poisson(mean_further))
    weight = rng.gamma(_WEIGHT_SHAPE, 1.0, len(total))
    amount_per_weight = totals / np.bincount(total, weight)
    return Instalments(total, amount_per_weight[total] * weight)


def openings_and_payments(
    start: str, coverages: Sequence[str], openings: CoverageEvents, payments: CoverageEvents, amount: Floats
) -> pd.DataFrame:
    """Make ``SyntheticBook.payments`` for a book in which each coverage opens with a row of no amount.

    Args:
        start: The ISO date from which days are counted.
        coverages: The names of the coverages.
        openings: When each coverage opens.
        payments: When each instalment is paid.
        amount: The amount of each instalment, which is rounded to at least a cent.

    Returns:
        The openings, and then the payments.
    """
    day = np.append(openings.day, payments.day)
    coverage = np.append(openings.coverage, payments.coverage)
    amounts = np.append(np.zeros(len(openings.claim)), np.maximum(amount, CENT))
    return pd.DataFrame(
        {
            "claim": np.append(openings.claim, payments.claim),
            "payment_date": dates(start, day),
            "coverage": pd.Categorical.from_codes(coverage, coverages),
            "amount": amounts.round(2),
        }
    )
