"""A number for each book, which gives it random numbers of its own.

With the seed alone, all the books of a batch would take the same random numbers. Their draws would move together, and
a sum over books would have too wide a range. So the seed is joined by a key.

A key must differ between books, and yet owe nothing to the unit of money, the order of rows, the claims' ids, the
file's form or the future. So the payments that the model sees are added into a few buckets, which their dates choose in
a scattered way. The key is a digest of the buckets' proportions.
"""

import hashlib

import numpy as np

from jaxreserve.arrays import Floats, Ints
from jaxreserve.portfolio.portfolio import Portfolio, require_book
from jaxreserve.portfolio.triangles import Triangle
from jaxreserve.seeds import Seeds, checked_seed

_BUCKETS = 13  # a prime that divides no usual number of days between dates
_ORIGIN_STRIDE = 5  # buckets for each step back in occurrence, so that occurrence and payment cannot be swapped
_STEP = 1e-5  # of a proportion: far above the rounding of sums, and far below what tells two books apart
_OFFSET = 0.37  # of a step, so that no round proportion lies where rounding could tip it either way
_KEY_BYTES = 6  # so that JSON holds a key exactly, in any reader


def _key(occurred: Ints, paid: Ints, amounts: Floats, size: int) -> int:
    """The key of payments with these whole times of occurrence and of payment."""
    bucket = (_ORIGIN_STRIDE * occurred + paid) % _BUCKETS
    sums = np.bincount(bucket, amounts, _BUCKETS)
    proportions = sums / (np.abs(sums).sum() or 1.0)
    steps = np.floor(proportions / _STEP + _OFFSET).astype(int)
    digest = hashlib.sha256(str([size, *steps.tolist()]).encode()).digest()
    return int.from_bytes(digest[:_KEY_BYTES])


def book_key(book: Portfolio) -> int:
    """Return the key of a book's claims and payments, as they stand at its valuation date."""
    payments = book.tables.payments
    occurrence = book.tables.claims["occurrence"].to_numpy()[payments["claim"].to_numpy()]
    times = np.array([occurrence, payments["time"].to_numpy()])
    occurred, paid = np.rint(book.observed_until - times).astype(int)
    return _key(occurred, paid, payments["amount"].to_numpy(), len(book))


def triangle_key(triangle: Triangle) -> int:
    """Return the key of a triangle, which is the same whether it was read as one or built from claims."""
    cumulative = np.nansum(triangle.cumulative, axis=0)
    origin, age = np.nonzero(cumulative)
    return _key(len(cumulative) - origin, age, cumulative[origin, age], size=0)


def seeds_for(book: Portfolio, seed: int) -> Seeds:
    """Join a user's seed to a book's key.

    Raises:
        InputError: The book is not a ``Portfolio``, or the seed is not a whole number from 0.
    """
    require_book(book)
    return Seeds(checked_seed(seed), book_key(book))
