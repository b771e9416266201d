"""Motor claims shaped like the Canadian book of Michaelides, Pigeon and Cossette (2022).

Coverages, their amounts and delays, and the first year's patterns follow its Tables 2 to 5 and 10. Claims develop in
continuous time: injuries and large amounts keep a claim open, and each coverage pays in instalments.
"""

import numpy as np
import pandas as pd
from scipy import special

from jaxreserve.synthetic.book import SyntheticBook, dates

START, VALUATION, DAYS = "2015-01-01", "2020-12-31", 2192
COVERAGES = ["accident benefits", "bodily injury", "vehicle damage", "loss of use"]
PATTERNS = {
    "0010": 42.95, "0011": 42.72, "1011": 4.98, "0111": 1.99, "1000": 1.44, "0110": 1.24, "1010": 1.07, "0001": 1.04,
    "1111": 1.01, "0100": 0.61, "1110": 0.43, "1100": 0.38, "1001": 0.10, "0101": 0.04, "1101": 0.01,
}  # fmt: skip
PAYS = np.array([0.72, 0.62, 0.89, 0.76])
LOG_MEDIAN, LOG_SD = np.array([8.05, 8.45, 7.9, 6.0]), np.array([1.45, 1.55, 1.1, 0.75])
LEVELS: dict[str, dict[str, float]] = {
    "gender": {"female": 40, "male": 60},
    "birth_decade": {
        "1930s": 3,
        "1940s": 9,
        "1950s": 15,
        "1960s": 21,
        "1970s": 19,
        "1980s": 19,
        "1990s": 12,
        "2000s": 2,
    },
    "vehicle_use": {"commute": 50, "pleasure": 37, "business": 7, "commercial": 6},
    "province": {"ON": 52, "AB": 20, "QC": 10, "NS": 5, "NB": 5, "NL": 3, "PE": 1, "SK": 1, "USA": 1.5, "other": 1.5},
    "fault": {
        "not at fault": 37,
        "not applicable": 32,
        "at fault": 27,
        "25%": 0.7,
        "50%": 1.6,
        "75%": 0.7,
        "no fault": 1,
    },
}


def covariates(
    rng: np.random.Generator, count: int, levels: dict[str, dict[str, float]]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Categories, and three scores with a mean of zero that they add up to. The effects are the same in every book."""
    table, scores, effects = {}, np.zeros((3, count)), np.random.default_rng(0)
    for name, weights in levels.items():
        chances = np.array(list(weights.values())) / sum(weights.values())
        code, own = rng.choice(len(chances), count, p=chances), effects.normal(0, 0.15, (3, len(chances)))
        table[name] = pd.Categorical.from_codes(code, list(weights))
        scores += (own - (own @ chances)[:, None])[:, code]
    return pd.DataFrame(table), scores


def instalments(rng: np.random.Generator, totals: np.ndarray, further: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which total each instalment is part of, and its amount. ``further`` is the mean number after the first."""
    owner = np.repeat(np.arange(len(totals)), 1 + rng.poisson(further))
    weight = rng.gamma(2.0, 1.0, len(owner))
    return owner, (totals / np.bincount(owner, weight))[owner] * weight


def activation_patterns(claims: int, rng: np.random.Generator, more_injuries: float = 1.0) -> SyntheticBook:
    """``more_injuries`` multiplies the odds of a pattern with one."""
    occurred = DAYS * rng.random(claims)
    reported = occurred + rng.lognormal(0.6, 1.6, claims)
    table, (injury, size, speed) = covariates(rng, claims, LEVELS)
    table["mileage"] = 1000 * np.round(np.clip(rng.lognormal(2.7, 0.35, claims), 2, 60))
    masks = np.array([[digit == "1" for digit in pattern] for pattern in PATTERNS])
    weights = np.array(list(PATTERNS.values()))[:, None] * np.exp(np.outer(masks[:, :2].sum(axis=1), injury))
    running = np.cumsum(weights * np.where(masks[:, :2].any(axis=1), more_injuries, 1.0)[:, None], axis=0)
    active = masks[(running < rng.random(claims) * running[-1]).sum(axis=0)]
    pays = active & (rng.random(active.shape) < special.expit(special.logit(PAYS) + size[:, None]))
    amounts = pays * np.exp(LOG_MEDIAN + 0.7 * size[:, None] + LOG_SD * rng.standard_normal(active.shape))
    scale = (
        (42 + active[:, 0] * 170 + active[:, 1] * 330) * (0.3 + amounts.sum(axis=1) / 4000) ** 0.3 * np.exp(speed / 2)
    )
    life = scale * rng.lognormal(0, 0.85, claims)

    # A coverage opens with a row of no amount: at the report or, for some, part of the way through the claim.
    claim, coverage = np.nonzero(active)
    is_late = (rng.random(len(claim)) < np.array([0.12, 0.25, 0.1, 0.12])[coverage]) & (active.sum(axis=1) > 1)[claim]
    is_late &= np.diff(claim, append=claims) == 0  # the last of a claim's coverages is there from the start
    opened = reported[claim] + is_late * life[claim] * 0.6 * rng.random(len(claim))
    paying = np.flatnonzero(pays[claim, coverage])
    owner, amount = instalments(rng, amounts[claim, coverage][paying], np.array([2.0, 1.0, 0.4, 0.1])[coverage[paying]])
    row = paying[owner]
    left = (reported + life)[claim[row]] - opened[row]
    left = np.where(coverage[row] >= 2, np.minimum(left, 150), left)  # a car is mended though injuries go on
    payments = {
        "claim": np.append(claim, claim[row]),
        "payment_date": dates(START, np.append(opened, opened[row] + left * rng.beta(1.6, 1.0, len(row)))),
        "coverage": pd.Categorical.from_codes(np.append(coverage, coverage[row]), COVERAGES),
        "amount": np.append(0.0 * claim, np.maximum(amount, 0.01)).round(2),
    }
    for name in ("gender", "birth_decade"):
        table[name] = table[name].mask(rng.random(claims) < 0.1)
    times = {"occurrence_date": occurred, "report_date": reported, "close_date": reported + life}
    whole = pd.concat([pd.DataFrame({name: dates(START, days) for name, days in times.items()}), table], axis=1)
    return SyntheticBook(whole, pd.DataFrame(payments), VALUATION, tuple(table))
