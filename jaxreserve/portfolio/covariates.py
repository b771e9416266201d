"""Covariates and coverages, typed and given levels from one view of the book alone."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

if TYPE_CHECKING:
    from jaxreserve.portfolio.portfolio import Portfolio

MISSING = "(missing)"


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


def claim_covariates(book: "Portfolio") -> pd.DataFrame:
    """A row per claim, as first recorded: later values may only echo how the claim turned out.

    A column is numeric where its every value is a number. ``coverage`` is among the columns when the book
    has several, and no claim has more than one.
    """
    tables = book.tables
    first = tables.covariates[~tables.covariate_times["claim"].duplicated().to_numpy()].reset_index(drop=True)
    typed = pd.DataFrame(index=pd.RangeIndex(len(book)))
    for name, text in first.items():
        numbers = as_numbers(text)
        numeric = name not in book.source.categorical and numbers.notna().any() and numbers.isna().equals(text.isna())
        typed[name] = numbers if numeric else as_categories(text)
    split = coverages(book)
    if split.one_per_claim and len(split.names) > 1:
        typed["coverage"] = pd.Categorical.from_codes(split.lead, split.names)
    return typed


@dataclass(frozen=True)
class Coverages:
    names: tuple[str, ...]
    one_per_claim: bool
    lead: NDArray[np.int32]  # by claim: its own coverage, or else the first that it paid; len(names) if none has
    shares: NDArray[np.float64]  # (lead, coverage): how such a claim's further payments divide, by amount


def coverages(book: "Portfolio") -> Coverages:
    claims, payments = book.tables.claims, book.tables.payments
    claim, paid_under = payments["claim"].to_numpy(), payments["coverage"].cat.codes.to_numpy()
    if (paid_under == claims["coverage"].cat.codes.to_numpy()[claim]).all() and claims["coverage"].notna().all():
        own = as_categories(claims["coverage"])
        names = tuple(own.cat.categories)
        return Coverages(names, True, own.cat.codes.to_numpy(np.int32), np.eye(len(names)))
    paid = as_categories(payments["coverage"])
    names, code = tuple(paid.cat.categories), paid.cat.codes.to_numpy(np.intp)
    if not names:
        return Coverages((MISSING,), True, np.zeros(len(book), np.int32), np.eye(1))
    amount, count = payments["amount"].to_numpy(), len(names)
    paying = np.flatnonzero(amount > 0)
    paying = paying[np.lexsort((code[paying], payments["time"].to_numpy()[paying], claim[paying]))]
    is_first = np.diff(claim[paying], prepend=-1) != 0
    lead = np.full(len(book), count, np.int32)
    lead[claim[paying[is_first]]] = code[paying[is_first]]
    later = paying[~is_first]
    flows = np.bincount(lead[claim[later]] * count + code[later], amount[later], (count + 1) * count)
    overall = np.bincount(code[paying], amount[paying], count) + 1e-300
    # One average payment, divided as the whole book is, speaks for leads with nothing paid after them.
    shares = flows.reshape(count + 1, count) + overall / max(len(paying), 1)
    return Coverages(names, False, lead, shares / shares.sum(axis=1, keepdims=True))
