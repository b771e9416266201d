"""Injury claims shaped like the Ontario book of Côté, Genest and Stephens (2022).

Types, claimants and log amounts follow its Tables 1 and 2, with as many covariates missing and about 15% of files
open. Large files run longer, each coverage pays in instalments, and a file stays open a while after its last.
"""

import numpy as np
import pandas as pd
from scipy import special

from jaxreserve.synthetic.book import SyntheticBook, dates

START, VALUATION, DAYS, REFORM = "2004-01-01", "2015-12-31", 4383, 2435
COVERAGES = ["medical", "income", "caregiver", "expenses"]
CLAIMANTS = [0.816, 0.139, 0.031, 0.01, 0.0027, 0.0008, 0.0003, 0.0002]
TYPES = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]], bool)
WITHIN = np.array([[1, 0.45, 0.5, 0.35], [0.45, 1, 0.38, 0.35], [0.5, 0.38, 1, 0.3], [0.35, 0.35, 0.3, 1]])
BETWEEN, DEGREES = 0.364, 10
SD, SKEW = np.array([1.3, 1.3, 1.2, 1.25]), np.array([0.9, 0.85, 0.9, 0.95])
MISSING = {"age": 0.089, "pain": 0.478, "income_level": 0.081}


def _skewed(tail: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """The Fernández-Steel quantile with this much above it, standardised."""
    right = skew**2 / (1 + skew**2)
    raw = np.where(
        tail < right,
        -skew * special.ndtri(np.minimum(tail / (2 * right), 0.5)),
        special.ndtri(np.minimum((1 - tail) / (2 * (1 - right)), 0.5)) / skew,
    )
    variance = (1 - 2 / np.pi) * (skew**2 + skew**-2) + 4 / np.pi - 1
    return (raw - (skew - 1 / skew) * np.sqrt(2 / np.pi)) / np.sqrt(variance)


def _covariates(rng: np.random.Generator, occurred: np.ndarray) -> pd.DataFrame:
    count = len(occurred)
    gravity = rng.choice(3, count, p=[0.72, 0.25, 0.03])
    injuries = 1 + rng.poisson(0.7 + 0.5 * gravity)
    pain = 1 + np.searchsorted(np.linspace(-3, 4, 9), 0.7 * gravity + 0.15 * injuries + rng.logistic(size=count))
    table = {
        "gravity": pd.Categorical.from_codes(gravity, ["minor", "major", "catastrophic"]),
        "reform": np.where(occurred >= REFORM, "after", "before"),
        "injuries": injuries,
        "marital_status": rng.choice(["single", "married", "other"], count, p=[0.4, 0.48, 0.12]),
        "counsel": np.where(rng.random(count) < 0.15 + 0.15 * gravity, "yes", "no"),
        "age": np.round(15 + 70 * rng.beta(2.0, 3.2, count)),
        "pain": pain.astype(float),
        "income_level": pd.Categorical.from_codes(rng.choice(3, count, p=[0.35, 0.45, 0.2]), ["low", "middle", "high"]),
    }
    return pd.DataFrame(table)


def _ultimates(rng: np.random.Generator, files: pd.DataFrame, accident: np.ndarray) -> np.ndarray:
    gravity, after, count = files["gravity"].cat.codes.to_numpy(), (files["reform"] == "after").to_numpy(), len(files)
    pain, counsel = (files["pain"].to_numpy() - 5.7) / 2.4, (files["counsel"] == "yes").to_numpy()
    severity = 0.55 * gravity + 0.25 * pain + 0.12 * (files["injuries"].to_numpy() - 1.85) + 0.3 * counsel - 0.23
    logits = np.array([0, -0.1, -1.87, -1.2, -2.05]) + np.outer(severity, [0, 0.7, 1.2, 1.1, 1.6])
    logits += np.outer(after, [0, 0, 0.1, -0.9, -0.7])
    kind = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)
    expenses = rng.random(count) < special.expit(np.array([-2.75, -0.95, 0, 0.1, 0.6])[kind] + 0.4 * severity)

    shared, own = (rng.standard_normal((size, 4)) @ np.linalg.cholesky(WITHIN).T for size in (accident[-1] + 1, count))
    scale = np.sqrt(rng.chisquare(DEGREES, accident[-1] + 1) / DEGREES)[accident, None]
    score = (np.sqrt(BETWEEN) * shared[accident] + np.sqrt(1 - BETWEEN) * own) / scale
    mean = (
        np.array([8.3, 8.2, 8.3, 7.6]) + np.outer(severity, [0.9, 0.7, 0.7, 0.6]) + np.outer(after, [-0.2, 0, -0.4, 0])
    )
    mean += np.outer(files["age"] - 42, [0.008, 0.004, 0.005, 0.002])
    mean[:, 1] += 0.3 * (files["income_level"].cat.codes.to_numpy() - 0.85)
    amounts = np.exp(mean + SD * _skewed(special.stdtr(DEGREES, -score), SKEW))
    return amounts * np.column_stack([TYPES[kind], expenses])


def accident_benefits(claims: int, rng: np.random.Generator) -> SyntheticBook:
    accident = np.repeat(np.arange(claims), 1 + rng.choice(len(CLAIMANTS), claims, p=CLAIMANTS))
    occurred = DAYS * rng.random(claims)
    reported, occurred = (occurred + rng.lognormal(1.8, 1.2, claims))[accident], occurred[accident]
    files = _covariates(rng, occurred)
    ultimates, count = _ultimates(rng, files, accident), len(accident)
    total = ultimates.sum(axis=1)
    life = rng.gamma(3.0, 1 / 3.0, count) * np.where(total > 0, 870 * (total / 8000) ** 0.25, 440)

    file, coverage = np.nonzero(ultimates)
    owner = np.repeat(np.arange(len(file)), 1 + rng.poisson(np.log1p(ultimates[file, coverage] / 1500)))
    weight = rng.gamma(2.0, 1.0, len(owner))
    amount = (ultimates[file, coverage] / np.bincount(owner, weight))[owner] * weight
    paying = (life * rng.beta(6, 1.5, count))[file[owner]]
    payments = {
        "claim": file[owner],
        "payment_date": dates(START, reported[file[owner]] + paying * rng.random(len(owner))),
        "coverage": pd.Categorical.from_codes(coverage[owner], COVERAGES),
        "amount": amount.round(2),
    }
    for name, share in MISSING.items():
        files[name] = files[name].mask(rng.random(count) < share)
    table = {
        "accident": accident,
        "claimant_id": 1 + np.arange(count) - np.searchsorted(accident, accident),
        "occurrence_date": dates(START, occurred),
        "report_date": dates(START, reported),
        "close_date": dates(START, reported + life),
    }
    return SyntheticBook(
        pd.concat([pd.DataFrame(table), files], axis=1), pd.DataFrame(payments), VALUATION, tuple(files)
    )
