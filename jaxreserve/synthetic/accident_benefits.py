"""Injury claims shaped like the Ontario book of Côté, Genest and Stephens (2022).

Types, claimants and log amounts follow its Tables 1 and 2, with as many covariates missing and about 15% of files
open. Large files run longer, each coverage pays in instalments, and a file stays open a while after its last.
A file is one claimant's part of an accident.
"""

import numpy as np
import pandas as pd
from scipy import special

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.synthetic.book import SyntheticBook, claim_dates, dates
from jaxreserve.synthetic.draws import draw_instalments

START = "2004-01-01"
VALUATION = "2015-12-31"
DAYS = 4383  # from the start to the end of the valuation date
REFORM = 2435  # days from the start to 1 September 2010, when benefits were cut

COVERAGES = ["medical", "income", "caregiver", "expenses"]
CLAIMANTS = [0.816, 0.139, 0.031, 0.01, 0.0027, 0.0008, 0.0003, 0.0002]  # the chances of 1, 2, ... in an accident
MISSING = {"age": 0.089, "pain": 0.478, "income_level": 0.081}  # the share of files that lack each

# A file's type says which of the first three coverages it pays. These have a value for each type.
TYPES = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]], bool)
_TYPE_LOGITS = np.array([0, -0.1, -1.87, -1.2, -2.05])
_TYPE_BY_SEVERITY = [0, 0.7, 1.2, 1.1, 1.6]
_TYPE_BY_REFORM = [0, 0, 0.1, -0.9, -0.7]
_EXPENSE_LOGITS = np.array([-2.75, -0.95, 0, 0.1, 0.6])

# Log amounts are skewed normal. These have a value for each coverage.
_LOG_MEAN = np.array([8.3, 8.2, 8.3, 7.6])
_MEAN_BY_SEVERITY = [0.9, 0.7, 0.7, 0.6]
_MEAN_BY_REFORM = [-0.2, 0, -0.4, 0]
_MEAN_BY_AGE = [0.008, 0.004, 0.005, 0.002]  # for each year
SD = np.array([1.3, 1.3, 1.2, 1.25])
SKEW = np.array([0.9, 0.85, 0.9, 0.95])  # below 1, the left tail is the longer

# A Student t copula joins the amounts of an accident.
WITHIN = np.array([[1, 0.45, 0.5, 0.35], [0.45, 1, 0.38, 0.35], [0.5, 0.38, 1, 0.3], [0.35, 0.35, 0.3, 1]])  # a file
BETWEEN = 0.364  # the correlations between two files of one accident, as a share of those within a file
DEGREES = 10  # of freedom

_NIL_LIFE = 440  # days, on average, for a file that pays nothing
_TYPICAL_LIFE = 870  # days, on average, for a file that pays the typical total
_TYPICAL_TOTAL = 8000
_INSTALMENT_SCALE = 1500  # an amount well above this takes several instalments


def _skewed(tail: Floats, skew: Floats) -> Floats:
    """Give the standardised quantile of Fernández and Steel's skewed normal that has ``tail`` above it."""
    right_mass = skew**2 / (1 + skew**2)
    right_quantile = -skew * special.ndtri(np.minimum(tail / (2 * right_mass), 0.5))
    left_quantile = special.ndtri(np.minimum((1 - tail) / (2 * (1 - right_mass)), 0.5)) / skew
    quantile = np.where(tail < right_mass, right_quantile, left_quantile)
    mean = (skew - 1 / skew) * np.sqrt(2 / np.pi)
    variance = (1 - 2 / np.pi) * (skew**2 + skew**-2) + 4 / np.pi - 1
    return (quantile - mean) / np.sqrt(variance)


def _covariates(rng: np.random.Generator, occurred: Floats) -> pd.DataFrame:
    """Draw each file's covariates. Graver files have more injuries, more pain, and more often a lawyer."""
    count = len(occurred)
    gravity = rng.choice(3, count, p=[0.72, 0.25, 0.03])
    injuries = 1 + rng.poisson(0.7 + 0.5 * gravity)
    latent_pain = 0.7 * gravity + 0.15 * injuries + rng.logistic(size=count)
    pain = 1 + np.searchsorted(np.linspace(-3, 4, 9), latent_pain)  # on a scale of 1 to 10
    marital_status = rng.choice(["single", "married", "other"], count, p=[0.4, 0.48, 0.12])
    has_counsel = rng.random(count) < 0.15 + 0.15 * gravity
    age = np.round(15 + 70 * rng.beta(2.0, 3.2, count))
    income_level = rng.choice(3, count, p=[0.35, 0.45, 0.2])

    files = pd.DataFrame({"gravity": pd.Categorical.from_codes(gravity, ["minor", "major", "catastrophic"])})
    return files.assign(
        reform=np.where(occurred >= REFORM, "after", "before"),
        injuries=injuries,
        marital_status=marital_status,
        counsel=np.where(has_counsel, "yes", "no"),
        age=age,
        pain=pain.astype(float),
        income_level=pd.Categorical.from_codes(income_level, ["low", "middle", "high"]),
    )


def _severity(files: pd.DataFrame) -> Floats:
    """Sum up each file's covariates in one score, centred near zero, that raises both its type and its amounts."""
    gravity = files["gravity"].cat.codes.to_numpy()
    standard_pain = (files["pain"].to_numpy() - 5.7) / 2.4
    centred_injuries = files["injuries"].to_numpy() - 1.85
    has_counsel = (files["counsel"] == "yes").to_numpy()
    return 0.55 * gravity + 0.25 * standard_pain + 0.12 * centred_injuries + 0.3 * has_counsel - 0.23


def _paying_coverages(rng: np.random.Generator, severity: Floats, after_reform: Bools) -> Bools:
    """Draw each file's type from a multinomial logit, and then whether it has expenses."""
    logits = _TYPE_LOGITS + np.outer(severity, _TYPE_BY_SEVERITY) + np.outer(after_reform, _TYPE_BY_REFORM)
    file_type = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)
    expense_probability = special.expit(_EXPENSE_LOGITS[file_type] + 0.4 * severity)
    has_expenses = rng.random(len(severity)) < expense_probability
    return np.column_stack([TYPES[file_type], has_expenses])


def _copula_tails(rng: np.random.Generator, accident: Ints) -> Floats:
    """Draw, for each file and coverage, the probability of a larger amount."""
    n_accidents = accident[-1] + 1
    root = np.linalg.cholesky(WITHIN).T
    of_accident = rng.standard_normal((n_accidents, len(COVERAGES))) @ root
    of_file = rng.standard_normal((len(accident), len(COVERAGES))) @ root
    normal = np.sqrt(BETWEEN) * of_accident[accident] + np.sqrt(1 - BETWEEN) * of_file
    scale = np.sqrt(rng.chisquare(DEGREES, n_accidents) / DEGREES)
    student = normal / scale[accident, None]
    return special.stdtr(DEGREES, -student)


def _ultimates(rng: np.random.Generator, files: pd.DataFrame, accident: Ints) -> Floats:
    """Draw what each file pays in all under each coverage."""
    severity = _severity(files)
    after_reform = (files["reform"] == "after").to_numpy()
    pays = _paying_coverages(rng, severity, after_reform)
    log_mean = _LOG_MEAN + np.outer(severity, _MEAN_BY_SEVERITY) + np.outer(after_reform, _MEAN_BY_REFORM)
    log_mean += np.outer(files["age"] - 42, _MEAN_BY_AGE)
    centred_income = files["income_level"].cat.codes.to_numpy() - 0.85
    log_mean[:, COVERAGES.index("income")] += 0.3 * centred_income
    residual = _skewed(_copula_tails(rng, accident), SKEW)
    return np.exp(log_mean + SD * residual) * pays


def _payments(rng: np.random.Generator, ultimates: Floats, reported: Floats, life: Floats) -> pd.DataFrame:
    """Pay each ultimate in instalments, spread evenly over most of its file's life."""
    file, coverage = np.nonzero(ultimates)
    totals = ultimates[file, coverage]
    instalments = draw_instalments(rng, totals, mean_further=np.log1p(totals / _INSTALMENT_SCALE))
    payer = file[instalments.total]
    paying_life = life * rng.beta(6, 1.5, len(life))
    paid_on = reported[payer] + paying_life[payer] * rng.random(len(payer))
    return pd.DataFrame(
        {
            "claim": payer,
            "payment_date": dates(START, paid_on),
            "coverage": pd.Categorical.from_codes(coverage[instalments.total], COVERAGES),
            "amount": instalments.amount.round(2),
        }
    )


def accident_benefits(claims: int, rng: np.random.Generator) -> SyntheticBook:
    """Draw a book of so many accidents, reported or not, with a row of ``claims`` for each claimant."""
    n_claimants = 1 + rng.choice(len(CLAIMANTS), claims, p=CLAIMANTS)
    accident = np.repeat(np.arange(claims), n_claimants)
    n_files = len(accident)
    occurred = DAYS * rng.random(claims)[accident]
    reported = occurred + rng.lognormal(1.8, 1.2, claims)[accident]
    files = _covariates(rng, occurred)
    ultimates = _ultimates(rng, files, accident)
    total = ultimates.sum(axis=1)
    mean_life = np.where(total > 0, _TYPICAL_LIFE * (total / _TYPICAL_TOTAL) ** 0.25, _NIL_LIFE)
    life = rng.gamma(3.0, 1 / 3.0, n_files) * mean_life
    payments = _payments(rng, ultimates, reported, life)

    for name, share in MISSING.items():
        files[name] = files[name].mask(rng.random(n_files) < share)
    first_file = np.searchsorted(accident, accident)
    ids = pd.DataFrame({"accident": accident, "claimant_id": 1 + np.arange(n_files) - first_file})
    table = pd.concat([ids, claim_dates(START, occurred, reported, reported + life), files], axis=1)
    return SyntheticBook(table, payments, VALUATION, covariates=tuple(files))
