"""A book as the model sees it: which coverages each claim has triggered, its closed claims and its open ones."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.imputation import Owed
from jaxreserve.model_parts.ultimates.simulation import padded
from jaxreserve.models.copula.likelihood import Rows
from jaxreserve.models.copula.open_claims import OpenClaims
from jaxreserve.portfolio.covariates import coverages
from samplers.programs import bucket

LISTED_EARLY = 0.98  # of paying coverages, for a book to count as showing them from the report
_EARLY_DAYS = 7


def _first_listed(files: Files) -> Floats:
    """(coverages, claims): the time of the first row, with or without an amount."""
    book, ledger, first = files.book, files.ledger, np.full(files.paid.shape, np.inf)
    np.minimum.at(first, (ledger.coverage, ledger.file), ledger.time)
    if len(listings := book.tables.listings):
        coverage = pd.Index(files.coverages).get_indexer(listings["coverage"].astype("str"))
        np.minimum.at(
            first,
            (coverage[coverage >= 0], listings["claim"].to_numpy()[coverage >= 0]),
            listings["time"].to_numpy()[coverage >= 0],
        )
    if (split := coverages(book)).one_per_claim:
        own = pd.Index(files.coverages).get_indexer(split.names)[split.lead]
        first[own[own >= 0], np.flatnonzero(own >= 0)] = -np.inf
    return first


def lists_coverages(files: Files) -> bool:
    """Whether the book names a claim's coverages at its report, as the paper assumes, and not only as they pay."""
    if len(files.coverages) == 1 or coverages(files.book).one_per_claim:
        return len(files.coverages) > 1
    first, known = _first_listed(files), files.book.tables.claims["known"].to_numpy()
    early = (first <= known + _EARLY_DAYS)[files.paid > 0].mean() >= LISTED_EARLY
    return bool(early and files.has_histories and (np.isfinite(first) & (files.paid == 0)).any())


@dataclass(frozen=True)
class Claims:
    files: Files
    x: Floats  # (columns, distinct rows), padded
    row: NDArray[np.int32]
    triggered: NDArray[np.bool_]

    @classmethod
    def of(cls, files: Files, design: Design, listed: bool, notes: list[str]) -> "Claims":
        x, row = design.collapsed(files.covariates, notes)
        notes += design.unseen_when_closed(x, row, files.is_open)
        triggered = _first_listed(files) < np.inf if listed else np.ones(files.paid.shape, bool)
        return cls(files, padded(x, bucket(x.shape[1], 256, 2048)), row.astype(np.int32), triggered)

    def _some(self, keep: NDArray[np.bool_]) -> OpenClaims:
        whole: Any = OpenClaims(self.row, self.triggered, Owed.of(self.files.paid, self.files.life), np.ones(len(keep)))
        return jax.tree.map(lambda own: padded(own[..., keep], bucket(int(keep.sum()), 256, 2048)), whole)

    @cached_property
    def open(self) -> OpenClaims:
        return self._some(self.files.is_open)

    @cached_property
    def settled(self) -> OpenClaims:
        """The closed claims, whose bounds are their values."""
        return self._some(~self.files.is_open)

    @property
    def closed(self) -> Rows:
        return self.settled.bounds
