"""A book as the model sees it: which coverages each claim has triggered, its closed claims and its open ones."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.imputation import Owed
from jaxreserve.model_parts.ultimates.shares import ShareModel
from jaxreserve.model_parts.ultimates.simulation import padded
from jaxreserve.models.copula.likelihood import Rows
from jaxreserve.models.copula.open_claims import OpenClaims
from jaxreserve.portfolio.covariates import coverages
from samplers.programs import bucket

LISTED_EARLY = 0.98  # of paying coverages, for a book to count as showing them from the report
_EARLY_DAYS = 7  # after the report, within which a coverage's first row counts as early


def _first_listed(files: Files) -> Floats:
    """Find the time of each coverage's first row, with or without an amount, as (coverages, claims)."""
    ledger = files.ledger
    names = pd.Index(files.coverages)
    first = np.full(files.paid.shape, np.inf)
    np.minimum.at(first, (ledger.coverage, ledger.file), ledger.time)

    listings = files.book.tables.listings
    if len(listings):
        coverage = names.get_indexer(listings["coverage"].astype("str"))
        known = coverage >= 0
        claim = listings["claim"].to_numpy()
        np.minimum.at(first, (coverage[known], claim[known]), listings["time"].to_numpy()[known])

    split = coverages(files.book)
    if split.one_per_claim:
        only_coverage = names.get_indexer(split.names)[split.lead]
        known = only_coverage >= 0
        first[only_coverage[known], np.flatnonzero(known)] = -np.inf
    return first


def lists_coverages(files: Files) -> bool:
    """Say whether the book names a claim's coverages at its report, as the paper assumes, and not only as they pay."""
    if len(files.coverages) == 1:
        return False
    if coverages(files.book).one_per_claim:
        return True
    first = _first_listed(files)
    is_early = first <= files.book.tables.claims["known"].to_numpy() + _EARLY_DAYS
    mostly_early = is_early[files.paid > 0].mean() >= LISTED_EARLY
    lists_unpaid = (np.isfinite(first) & (files.paid == 0)).any()
    return bool(mostly_early and files.has_histories and lists_unpaid)


def _room_for(count: int) -> int:
    """Round up a number of rows, so that like books share a program."""
    return bucket(count, 256, 2048)


@dataclass(frozen=True)
class Claims:
    """A book's claims, with their covariates and the coverages that can pay.

    Attributes:
        files: The claims and their payments.
        x: The design matrix, as (columns, distinct rows), padded with zeros.
        row: Each claim's place in ``x``.
        triggered: (coverages, claims) Whether the coverage can pay.
        shares: The paid-share model, or None where open claims are truncated.
    """

    files: Files
    x: Floats
    row: Ints
    triggered: Bools
    shares: ShareModel | None

    @classmethod
    def of(cls, files: Files, design: Design, listed: bool, shares: ShareModel | None, notes: list[str]) -> "Claims":
        """Read a book's claims.

        Args:
            files: The claims and their payments.
            design: Turns covariates into columns.
            listed: Whether only the coverages that a claim lists can pay.
            shares: The paid-share model, if it is used.
            notes: Where warnings about covariates go.

        Returns:
            The claims, in the book's order.
        """
        x, row = design.collapsed(files.covariates, notes)
        notes += design.unseen_when_closed(x, row, files.is_open)
        triggered = _first_listed(files) < np.inf if listed else np.ones(files.paid.shape, bool)
        return cls(files, padded(x, _room_for(x.shape[1])), row.astype(np.int32), triggered, shares)

    def _subset(self, keep: Bools) -> OpenClaims:
        """Take and pad the flagged claims, with what they have paid and their ages."""
        owed = Owed.of(self.files.paid, self.files.life).with_case_reserves(self.files, self.shares)
        everything = OpenClaims(self.row, self.triggered, owed, np.ones(len(keep)))
        size = _room_for(int(keep.sum()))
        return jax.tree.map(lambda values: padded(values[..., keep], size), everything)

    @cached_property
    def open(self) -> OpenClaims:
        """The open claims, padded."""
        return self._subset(self.files.is_open)

    @cached_property
    def settled(self) -> OpenClaims:
        """The closed claims in the same form. Their bounds are their values."""
        return self._subset(~self.files.is_open)

    @property
    def closed(self) -> Rows:
        """The closed claims' ultimates and settlement times, as rows of the likelihood."""
        return self.settled.bounds

    @cached_property
    def closing_bounds(self) -> Floats | None:
        """The logs of the shortest and longest life of each closed claim, as (2, claims); or None if all are known."""
        bounds = np.array(self.files.life_bounds)[:, ~self.files.is_open]
        if (bounds[0] == bounds[1]).all():
            return None
        return padded(np.log(bounds), len(self.settled.row))
