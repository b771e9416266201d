"""Descriptions of a book's coverages and covariates, which several papers give."""

from itertools import pairwise

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools
from jaxreserve.errors import InputError
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.models.activation.periods import NEVER, by_period
from jaxreserve.portfolio.covariates import MISSING, claim_covariates
from jaxreserve.portfolio.portfolio import Portfolio

MOST_LEVELS = 12  # of a covariate: rarer categories are pooled, and a number with more values is cut into bands
OTHERS = "(others)"
_BANDS = 8  # of equal width


def active_coverages(files: Files) -> Bools:
    """Flag the coverages under which each claim has a row, as (coverages, claims)."""
    if not files.has_histories and "coverage" not in files.covariates:
        return files.paid > 0  # a list with a column for each coverage shows only which have paid
    return by_period(files, None).activated < NEVER


def _covariates(book: Portfolio) -> pd.DataFrame:
    covariates = claim_covariates(book)
    if covariates.columns.empty:
        raise InputError("The book has no covariates. List them in data.covariates.")
    return covariates


def pooled(labels: pd.Series, most: int = MOST_LEVELS) -> pd.Series:
    """Write labels as text, with no more than so many levels. The rarest share the last."""
    text = labels.astype("str").fillna(MISSING)
    counts = text.value_counts()
    if len(counts) <= most:
        return text
    return text.where(text.isin(counts.index[: most - 1]), OTHERS)


def _number_counts(values: pd.Series) -> pd.Series:
    """Count a number's values, or its bands, in ascending order and then those that are missing."""
    known = values.dropna()
    if known.nunique() <= MOST_LEVELS:
        counts = known.value_counts().sort_index().rename("{:,.10g}".format)
    else:
        in_band, edges = np.histogram(known, _BANDS)
        counts = pd.Series(in_band, [f"{low:,.6g} to {high:,.6g}" for low, high in pairwise(edges)])
    if len(known) < len(values):
        counts[MISSING] = len(values) - len(known)
    return counts


def covariate_levels(book: Portfolio) -> pd.DataFrame:
    """Count the claims at each level of each covariate, as first recorded.

    Raises:
        InputError: The book has no covariates.
    """
    tables = []
    for name, values in _covariates(book).items():
        counts = _number_counts(values) if values.dtype == float else pooled(values).value_counts()
        tables.append(pd.DataFrame({"covariate": name, "level": counts.index, "claims": counts.to_numpy()}))
    table = pd.concat(tables, ignore_index=True)
    return table.assign(share=table["claims"] / len(book))


def covariate_list(book: Portfolio) -> pd.DataFrame:
    """List the covariates, each with its kind, its number of values and the share of claims that lack it.

    Raises:
        InputError: The book has no covariates.
    """
    rows = []
    for name, values in _covariates(book).items():
        is_number = values.dtype == float
        is_missing = values.isna() if is_number else values.astype("str").fillna(MISSING) == MISSING
        kind = "number" if is_number else "category"
        distinct = values[~is_missing].nunique()
        rows.append({"covariate": name, "kind": kind, "values": distinct, "share_missing": is_missing.mean()})
    return pd.DataFrame(rows)
