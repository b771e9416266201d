"""Covariates and coverages, typed and given levels from one view of the book alone."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError, suggestion

if TYPE_CHECKING:
    from jaxreserve.portfolio.portfolio import Portfolio

MISSING = "(missing)"
MAX_SEGMENTS = 1000
MIXED_CLAIMS = 0.05  # with no more than this share paying under several, a coverage still describes a claim


def as_numbers(text: pd.Series) -> pd.Series:
    """A column of text as finite numbers, with NaN for whatever is not one."""
    codes, values = pd.factorize(text)
    numbers = pd.to_numeric(pd.Series(np.asarray(values, object)), errors="coerce").to_numpy(float)
    return pd.Series(np.append(np.where(np.isfinite(numbers), numbers, np.nan), np.nan)[codes], text.index)


def as_categories(text: pd.Series) -> pd.Series:
    """Only the levels that occur, sorted, with a level of their own for missing values."""
    values = text.astype("category").cat.remove_unused_categories()
    if values.isna().any():
        values = values.cat.set_categories([*(set(values.cat.categories) | {MISSING})]).fillna(MISSING)
    return values.cat.reorder_categories(sorted(values.cat.categories))


def typed_covariates(book: "Portfolio", values: pd.DataFrame) -> pd.DataFrame:
    """A column is numeric where its every value is a number."""
    typed = pd.DataFrame(index=values.index)
    for name, text in values.items():
        numbers = as_numbers(text)
        numeric = name not in book.source.categorical and numbers.notna().any() and numbers.isna().equals(text.isna())
        typed[name] = numbers if numeric else as_categories(text)
    return typed


def claim_covariates(book: "Portfolio") -> pd.DataFrame:
    """A row per claim, as first recorded: later values may only echo how the claim turned out.

    ``coverage`` is among the columns when the book has several, and each claim has its own.
    """
    tables = book.tables
    first = tables.covariates[~tables.covariate_times["claim"].duplicated().to_numpy()].reset_index(drop=True)
    typed, split = typed_covariates(book, first.reindex(pd.RangeIndex(len(book)))), coverages(book)
    if split.one_per_claim and len(split.names) > 1:
        typed["coverage"] = pd.Categorical.from_codes(split.lead, split.names)
    return typed


def segment_values(book: "Portfolio", name: str) -> pd.Series:
    """Each claim's value of a covariate, as a category."""
    covariates = claim_covariates(book)
    if name not in covariates:
        raise InputError(
            f"segment: {name!r} is not a covariate.{suggestion(name, covariates)} List it in data.covariates."
        )
    values = covariates[name]
    values = as_categories(values.map("{:.15g}".format, na_action="ignore") if values.dtype == float else values)
    if len(values.cat.categories) > MAX_SEGMENTS:
        raise InputError(f"segment: {name!r} has more than {MAX_SEGMENTS:,} values. Choose a coarser one.")
    return values.rename(name)


@dataclass(frozen=True)
class Coverages:
    names: tuple[str, ...]
    one_per_claim: bool
    lead: NDArray[np.int32]  # by claim: its own coverage, or else the first that it paid; len(names) if none has
    shares: NDArray[np.float64]  # (lead, coverage): how such a claim's further payments divide, by amount


def _flows(lead: NDArray[np.integer], code: NDArray[np.intp], amount: Any, shape: tuple[int, int]) -> NDArray[Any]:
    return np.bincount(lead * shape[1] + code, amount, shape[0] * shape[1]).reshape(shape)


_known: "WeakKeyDictionary[Portfolio, Coverages]" = WeakKeyDictionary()


def coverages(book: "Portfolio") -> Coverages:
    if book not in _known:
        _known[book] = _coverages(book)
    return _known[book]


def payment_coverages(book: "Portfolio") -> NDArray[np.intp]:
    """Each payment's place among the names. A coverage that is not among them has only amounts of zero."""
    own = book.tables.payments["coverage"].cat
    return np.maximum(pd.Index(coverages(book).names).get_indexer(own.categories), 0)[own.codes]


def _coverages(book: "Portfolio") -> Coverages:
    claims, payments = book.tables.claims, book.tables.payments
    payments = payments[(payments["amount"] != 0) | (payments["coverage"] != MISSING)]
    claim, amount = payments["claim"].to_numpy(), payments["amount"].to_numpy()
    own, paid_under = claims["coverage"].cat.codes.to_numpy(), payments["coverage"].cat.codes.to_numpy()
    mixed = len(np.unique(claim[paid_under != own[claim]]))
    # A coverage that is left empty until a claim pays would tell a model that such claims never do.
    unknown = (own < 0) | ((claims["coverage"] == MISSING).to_numpy() & (np.bincount(claim, minlength=len(own)) == 0))
    one_per_claim = not unknown.any() and mixed <= MIXED_CLAIMS * len(own)

    categories = claims["coverage"].cat.categories
    used = np.flatnonzero(np.bincount(np.append(paid_under, own[: len(own) * one_per_claim]), minlength=1))
    names = tuple(sorted(categories[used])) or (MISSING,)
    renumber, count = pd.Index(names).get_indexer(categories), len(names)
    code, paying = renumber[paid_under], np.flatnonzero(amount > 0)
    if one_per_claim:
        lead = renumber[own]
        shares = _flows(lead[claim[paying]], code[paying], amount[paying], (count, count)) + 1e-300 * np.eye(count)
    else:
        paying = paying[np.lexsort((code[paying], payments["time"].to_numpy()[paying], claim[paying]))]
        is_first = np.diff(claim[paying], prepend=-1) != 0
        lead, later = np.full(len(own), count), paying[~is_first]
        lead[claim[paying[is_first]]] = code[paying[is_first]]
        # One average payment, divided as the whole book is, speaks for leads with nothing paid after them.
        average = np.bincount(code[paying], amount[paying], count) / max(len(paying), 1) + 1e-300
        shares = _flows(lead[claim[later]], code[later], amount[later], (count + 1, count)) + average
    return Coverages(names, one_per_claim, lead.astype(np.int32), shares / shares.sum(axis=1, keepdims=True))
