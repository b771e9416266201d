"""Covariates and coverages, typed and given levels from one view of the book alone."""

from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import NDArray

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.errors import InputError, suggestion
from jaxreserve.portfolio.book import Book
from jaxreserve.portfolio.tables import starts_group

MISSING = "(missing)"  # the level of a category that stands for an empty value
MAX_SEGMENTS = 1000  # values of a covariate by which results can be split
MIXED_CLAIMS = 0.05  # with no more than this share paying under several, a coverage still describes a claim
_TINY_AMOUNT = 1e-300  # keeps shares defined where nothing has been paid, in any unit of money


def as_numbers(text: pd.Series) -> pd.Series:
    """Read a column of text as finite numbers, with NaN for whatever is not one."""
    codes, distinct = pd.factorize(text)
    distinct = pd.Series(np.asarray(distinct, object))
    numbers = pd.to_numeric(distinct, errors="coerce").to_numpy(float)
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    # An empty cell has the code -1, which picks the appended NaN.
    return pd.Series(np.append(numbers, np.nan)[codes], text.index)


def as_categories(text: pd.Series) -> pd.Series:
    """Read a column as a category of the levels that occur, sorted, with the level ``MISSING`` for empty values."""
    values = text.astype("category").cat.remove_unused_categories()
    if values.isna().any():
        levels = {*values.cat.categories, MISSING}
        values = values.cat.set_categories(list(levels)).fillna(MISSING)
    return values.cat.reorder_categories(sorted(values.cat.categories))


def typed_covariates(book: Book, values: pd.DataFrame) -> pd.DataFrame:
    """Make each covariate numeric or categorical.

    Args:
        book: The book, whose settings may declare some covariates categorical.
        values: A column of text for each covariate.

    Returns:
        The same rows. A column whose every value is a number is of floats, with NaN where it is empty. Any other
        is as ``as_categories`` gives it.
    """
    typed = pd.DataFrame(index=values.index)
    for name, text in values.items():
        numbers = as_numbers(text)
        all_numbers = numbers.notna().any() and numbers.isna().equals(text.isna())
        is_numeric = all_numbers and name not in book.source.categorical
        typed[name] = numbers if is_numeric else as_categories(text)
    return typed


def claim_covariates(book: Book) -> pd.DataFrame:
    """Give each claim's covariates as first recorded, since later values may only echo how the claim turned out.

    Args:
        book: A view of the book.

    Returns:
        A row for each claim, typed as by ``typed_covariates``. ``coverage`` is among the columns when the book has
        several, and each claim has just one.
    """
    tables = book.tables
    is_revision = tables.covariate_times["claim"].duplicated().to_numpy()
    first_recorded = tables.covariates[~is_revision].reset_index(drop=True)
    typed = typed_covariates(book, first_recorded.reindex(pd.RangeIndex(len(book))))
    split = coverages(book)
    if split.one_per_claim and len(split.names) > 1:
        typed["coverage"] = pd.Categorical.from_codes(split.lead, split.names)
    return typed


def segment_values(book: Book, name: str) -> pd.Series:
    """Give each claim's value of a covariate as a category, by which to split results.

    Args:
        book: A view of the book.
        name: The covariate, which may be numeric.

    Returns:
        A categorical series of texts, with a row for each claim.

    Raises:
        InputError: There is no such covariate, or it has more than ``MAX_SEGMENTS`` values.
    """
    covariates = claim_covariates(book)
    if name not in covariates:
        raise InputError(
            f"segment: {name!r} is not a covariate.{suggestion(name, covariates)} List it in data.covariates."
        )
    values = covariates[name]
    if values.dtype == float:
        values = values.map("{:.15g}".format, na_action="ignore")
    values = as_categories(values)
    if len(values.cat.categories) > MAX_SEGMENTS:
        raise InputError(f"segment: {name!r} has more than {MAX_SEGMENTS:,} values. Choose a coarser one.")
    return values.rename(name)


@dataclass(frozen=True)
class Coverages:
    """How a book's claims and payments divide among its coverages.

    Attributes:
        names: The coverages that the view shows, sorted.
        one_per_claim: Whether a coverage describes a claim from its report, and not just each of its payments.
        lead: Each claim's place among the names: its coverage if ``one_per_claim``, or else the first under which it
            paid, and ``len(names)`` if it has paid nothing.
        shares: How the further payments of a claim with each lead divide among coverages, by amount. Each row adds up
            to one. Unless ``one_per_claim``, there is a last row for claims that have paid nothing.
    """

    names: tuple[str, ...]
    one_per_claim: bool
    lead: Int[np.ndarray, "claims"]
    shares: Float[np.ndarray, "leads coverages"]


class _Payments(NamedTuple):
    """Positive payments, with each coverage as its place among the names."""

    claim: Ints
    coverage: Ints
    amount: Floats

    def take(self, rows: Ints | Bools) -> "_Payments":
        """Pick rows, by position or by mask."""
        return _Payments(self.claim[rows], self.coverage[rows], self.amount[rows])


_coverages_by_book: WeakKeyDictionary[Book, Coverages] = WeakKeyDictionary()


def coverages(book: Book) -> Coverages:
    """Describe the coverages of a view of the book. The result is worked out once for each view."""
    if book not in _coverages_by_book:
        _coverages_by_book[book] = _find_coverages(book)
    return _coverages_by_book[book]


def payment_coverages(book: Book) -> NDArray[np.intp]:
    """Give each payment's place among ``coverages(book).names``.

    A coverage that is not among the names has only amounts of zero, and takes the first place.
    """
    paid_under = book.tables.payments["coverage"].cat
    places = pd.Index(coverages(book).names).get_indexer(paid_under.categories)
    return np.maximum(places, 0)[paid_under.codes]


def _has_one_per_claim(claims: pd.DataFrame, claim: Ints, paid_under: Ints) -> bool:
    """Tell whether every claim states a coverage, and nearly all of them pay under no other."""
    stated = claims["coverage"].cat.codes.to_numpy()
    mixed_claims = len(np.unique(claim[paid_under != stated[claim]]))
    # A coverage that is left empty until a claim pays would tell a model that such claims never do.
    is_empty = (claims["coverage"] == MISSING).to_numpy()
    is_unpaid = np.bincount(claim, minlength=len(claims)) == 0
    is_unknown = (stated < 0) | (is_empty & is_unpaid)
    return not is_unknown.any() and mixed_claims <= MIXED_CLAIMS * len(claims)


def _amounts_by_lead(payments: _Payments, lead: Ints, n_leads: int, n_coverages: int) -> Floats:
    """Add up payments by their claim's lead and their own coverage."""
    cell = lead[payments.claim] * n_coverages + payments.coverage
    totals = np.bincount(cell, payments.amount, n_leads * n_coverages)
    return totals.reshape(n_leads, n_coverages).astype(float)


def _lead_by_first_payment(payments: _Payments, n_claims: int, n_coverages: int) -> tuple[Ints, Floats]:
    """From payments in order of claim and time, find each claim's lead, and the amounts paid after each lead."""
    is_first = starts_group(payments.claim)
    lead = np.full(n_claims, n_coverages)
    lead[payments.claim[is_first]] = payments.coverage[is_first]
    later_amounts = _amounts_by_lead(payments.take(~is_first), lead, n_coverages + 1, n_coverages)
    # One average payment, divided as the whole book is, speaks for leads with nothing paid after them.
    totals = np.bincount(payments.coverage, payments.amount, n_coverages)
    average_payment = totals / max(len(payments.claim), 1) + _TINY_AMOUNT
    return lead, later_amounts + average_payment


def _find_coverages(book: Book) -> Coverages:
    """Work out what ``coverages`` remembers."""
    claims = book.tables.claims
    payments = book.tables.payments
    payments = payments[(payments["amount"] != 0) | (payments["coverage"] != MISSING)]
    claim = payments["claim"].to_numpy()
    amount = payments["amount"].to_numpy()
    paid_under = payments["coverage"].cat.codes.to_numpy()
    stated = claims["coverage"].cat.codes.to_numpy()
    one_per_claim = _has_one_per_claim(claims, claim, paid_under)

    categories = claims["coverage"].cat.categories
    codes_in_use = np.append(paid_under, stated) if one_per_claim else paid_under
    in_use = np.flatnonzero(np.bincount(codes_in_use, minlength=1))
    names = tuple(sorted(categories[in_use])) or (MISSING,)
    place = pd.Index(names).get_indexer(categories)
    count = len(names)

    is_positive = amount > 0
    positive = _Payments(claim, place[paid_under], amount).take(is_positive)
    if one_per_claim:
        lead = place[stated]
        amounts = _amounts_by_lead(positive, lead, count, count) + _TINY_AMOUNT * np.eye(count)
    else:
        time = payments["time"].to_numpy()[is_positive]
        positive = positive.take(np.lexsort((positive.coverage, time, positive.claim)))
        lead, amounts = _lead_by_first_payment(positive, len(claims), count)
    shares = amounts / amounts.sum(axis=1, keepdims=True)
    return Coverages(names=names, one_per_claim=one_per_claim, lead=lead.astype(np.int32), shares=shares)
