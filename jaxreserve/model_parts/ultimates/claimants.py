"""Divides a book into files: one for each claim, or one for each of its claimants."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats, Ints
from jaxreserve.portfolio.covariates import claim_covariates, typed_covariates
from jaxreserve.portfolio.portfolio import Portfolio


class Division(NamedTuple):
    """A book's files, in order of their claims.

    Attributes:
        claim: Each file's row of the book.
        covariates: A row for each file.
        report: When each was reported, in days.
        close: When each last closed, or infinity if it is open.
        file_of_payment: The file of each row of the book's payments.
    """

    claim: NDArray[np.intp]
    covariates: pd.DataFrame
    report: Floats
    close: Floats
    file_of_payment: Ints


def _last_closing(file: Ints, statuses: pd.DataFrame, count: int) -> Floats:
    """Find when each of ``count`` files last closed, given the file of each status. An open file gets infinity."""
    close = np.full(count, np.inf)
    close[file] = np.where(statuses["closed"], statuses["time"], np.inf)  # a file's last row is the last assigned
    return close


def _claim_closings(book: Portfolio) -> Floats:
    """Find when each claim last closed."""
    statuses = book.tables.statuses
    return _last_closing(statuses["claim"].to_numpy(), statuses, len(book))


def _keys(table: pd.DataFrame) -> Ints:
    """Number each row's claim and claimant, in a way that sorts by both. A row with no claimant comes first."""
    claimant = table["claimant"].cat
    per_claim = len(claimant.categories) + 1
    return table["claim"].to_numpy(np.int64) * per_claim + claimant.codes.to_numpy() + 1


def claim_files(book: Portfolio) -> Division:
    """Make a file of each claim."""
    return Division(
        claim=np.arange(len(book)),
        covariates=claim_covariates(book),
        report=book.tables.claims["report"].to_numpy(),
        close=_claim_closings(book),
        file_of_payment=book.tables.payments["claim"].to_numpy(),
    )


def claimant_files(book: Portfolio) -> Division:
    """Make a file of each claimant, with the claim's covariates and the claimant's. The book must have claimants."""
    tables = book.tables
    keys = _keys(tables.claimants)
    order = np.argsort(keys)
    keys = keys[order]
    claim = tables.claimants["claim"].to_numpy(np.intp)[order]

    def file_of(table: pd.DataFrame) -> Ints:
        """Find each row's file. A row dated before its claimant is known goes to a neighbour in the claim."""
        claim_of_row = table["claim"].to_numpy()
        first = np.searchsorted(claim, claim_of_row)
        last = np.searchsorted(claim, claim_of_row + 1) - 1
        return np.clip(np.searchsorted(keys, _keys(table)), first, last)

    claim_report = tables.claims["report"].to_numpy()[claim]
    report = np.maximum(tables.claimants["report"].to_numpy()[order], claim_report)

    # The claim's status has the last word: no file outlasts it, and its latest files close when it does.
    close = _last_closing(file_of(tables.claimant_statuses), tables.claimant_statuses, len(claim))
    claim_close = _claim_closings(book)[claim]
    latest = pd.Series(close).groupby(claim).transform("max").to_numpy()
    close = np.where(close == latest, claim_close, np.minimum(close, claim_close))

    of_claim = claim_covariates(book).iloc[claim].reset_index(drop=True)
    of_claimant = typed_covariates(book, tables.claimant_covariates.iloc[order].reset_index(drop=True))
    covariates = of_claim.assign(**dict(of_claimant.items()))
    return Division(
        claim=claim, covariates=covariates, report=report, close=close, file_of_payment=file_of(tables.payments)
    )
