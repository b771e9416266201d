"""Books whose amounts and settlement times are joined by a Gaussian copula, after Turcotte and Shi.

Coverages are listed at the report, on rows with no amount, and pay in instalments until the claim settles.
"""

import numpy as np
import pandas as pd
from scipy import special

from jaxreserve.synthetic.activation_patterns import covariates, instalments
from jaxreserve.synthetic.book import SyntheticBook, dates

_PATTERNS = {"100": 38.33, "010": 0.05, "001": 1.11, "110": 54.57, "101": 1.97, "111": 3.96}  # Table 1
_LEVELS: dict[str, dict[str, float]] = {
    "responsibility": {"at fault": 29, "partly at fault": 2, "not at fault": 38, "not applicable": 31},
    "province": {"Ontario": 60, "Alberta": 24, "Atlantic": 16},
    "gender": {"female": 33, "male": 67},
    "birth_decade": {"1940s": 9, "1950s": 11, "1960s": 15, "1970s": 14, "1980s": 14, "1990s": 9, "not applicable": 28},
    "vehicle_use": {"pleasure": 35, "other": 65},
}


def _book(
    rng: np.random.Generator,
    start: str,
    days: int,
    table: pd.DataFrame,
    names: list[str],
    triggered: np.ndarray,
    amounts: np.ndarray,
    life: np.ndarray,
) -> SyntheticBook:
    occurred = days * rng.random(len(life))
    reported = occurred + rng.lognormal(0.8, 1.2, len(life))
    (listed, kind), (claim, coverage) = np.nonzero(triggered), np.nonzero(amounts)
    owner, amount = instalments(rng, amounts[claim, coverage], np.full(len(claim), 2.0))
    when = reported[claim[owner]] + life[claim[owner]] * rng.random(len(owner))
    payments = {
        "claim": np.append(listed, claim[owner]),
        "payment_date": dates(start, np.append(reported[listed], when)),
        "coverage": pd.Categorical.from_codes(np.append(kind, coverage[owner]), names),
        "amount": np.append(0.0 * listed, np.maximum(amount, 0.01)).round(2),
    }
    times = {"occurrence_date": occurred, "report_date": reported, "close_date": reported + life}
    whole = pd.concat([pd.DataFrame({name: dates(start, own) for name, own in times.items()}), table], axis=1)
    return SyntheticBook(whole, pd.DataFrame(payments), str(np.datetime64(start) + days - 1), tuple(table))


def gradual_gamma(claims: int, rng: np.random.Generator) -> SyntheticBook:
    """Section 4's design, but with a coefficient of variation of 1.5, and large claims that settle late."""
    table = pd.DataFrame({"x1": (rng.random(claims) < 0.4) * 1, "x2": rng.standard_normal(claims).round(2)})
    x = np.column_stack([np.ones(claims), table])
    tails = special.ndtr(rng.multivariate_normal(np.zeros(4), 0.5 + 0.5 * np.eye(4), claims))
    means = np.exp(x @ np.array([[7.0, 6.5, 8.0], [1.0, 0.6, 0.8], [0.3, 0.3, 0.3]]))
    amounts = means * special.gammainccinv(1.5**-2, tails[:, :3]) * 1.5**2
    life = np.exp(x @ [5.2, 0.25, 0.05]) * (-np.log(tails[:, 3])) ** 0.5
    return _book(rng, "2022-01-01", 1096, table, ["first", "second", "third"], amounts > 0, amounts, life)


def auto_coverages(claims: int, rng: np.random.Generator) -> SyntheticBook:
    """Shaped like the book of section 2 at the end of 2016: its coverages, nil amounts, tails and 13% open."""
    table, (nil, size, speed) = covariates(rng, claims, _LEVELS)
    weights = np.array(list(_PATTERNS.values()))
    triggered = np.array([[digit == "1" for digit in own] for own in _PATTERNS])[
        rng.choice(len(weights), claims, p=weights / weights.sum())
    ]
    correlation = [[1, 0.55, 0.25, 0.42], [0.55, 1, 0.1, 0.2], [0.25, 0.1, 1, 0.65], [0.42, 0.2, 0.65, 1]]
    scores = rng.multivariate_normal(np.zeros(4), correlation, claims)
    p, q = np.array([0.9, 1.0, 1.5]), np.array([3.0, 2.5, 2.0])
    upper = special.betaincinv(q, p, special.ndtr(-scores[:, :3]))  # GB2 amounts
    amounts = np.exp(size[:, None] + [9.0, 6.5, 8.9]) * (1 / upper - 1) ** (1 / np.array([1.3, 1.7, 0.95]))
    pays = rng.random(amounts.shape) < special.expit(np.array([1.7, 1.4, 0.7]) + nil[:, None])
    life = np.exp(3.98 + speed + 1.17 * scores[:, 3])
    return _book(
        rng,
        "2015-01-01",
        731,
        table,
        ["damage", "loss of use", "injury"],
        triggered,
        amounts * (pays & triggered),
        life,
    )
