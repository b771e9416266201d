"""The order in which a compiled program takes a book's files, and the padding between them."""

from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Ints
from jaxreserve.model_parts.ultimates.simulation import padded
from jaxreserve.models.multilevel.accidents import Turns
from samplers.distributions.copulas import Groups
from samplers.programs import bucket

# Accidents are sorted into these three classes, so that each part of the likelihood can skip those that follow.
_SEVERAL_FILES = 0
_ONE_PAYING_FILE = 1
_ONE_UNPAID_FILE = 2

Arrays = TypeVar("Arrays")


@dataclass(frozen=True)
class Layout:
    """The accidents' further files come first, and then the first file of each accident.

    Attributes:
        file: The file at each place, or -1 for padding.
        accident: The accident at each place.
        groups: The same grouping, as the copula takes it.
        paying: The number of leading places, after which no file can have an amount.
    """

    file: Ints
    accident: Ints
    groups: Groups
    paying: int

    @classmethod
    def of(cls, files: Ints, claim: Ints, may_pay: Bools) -> "Layout":
        """Lay out some of a book's files.

        Args:
            files: The numbers of the files to include.
            claim: The claim, which is the accident, of every file in the book.
            may_pay: Whether each file in the book can have an amount.
        """
        _, first, accident, size = np.unique(claim[files], return_index=True, return_inverse=True, return_counts=True)
        if_single = np.where(may_pay[files[first]], _ONE_PAYING_FILE, _ONE_UNPAID_FILE)
        rank = np.where(size > 1, _SEVERAL_FILES, if_single)
        order = np.argsort(rank, kind="stable")
        accident = np.argsort(order)[accident]
        further = np.setdiff1d(np.arange(len(files)), first)

        # Lengths are rounded up, so that books of about one size share a compiled program.
        further_size = 0
        large_size = 0
        if len(further):
            further_size = bucket(len(further), 32, 256)
            large_size = bucket(int(np.sum(rank == _SEVERAL_FILES)), 32, 256)
        paying_count = int(np.sum(rank != _ONE_UNPAID_FILE))
        paying_size = max(bucket(paying_count, 64, 512), large_size)
        first_size = max(bucket(len(first), 64, 512), paying_size)

        further_files = padded(files[further], further_size, -1)
        first_files = padded(files[first[order]], first_size, -1)
        of_further = padded(accident[further], further_size).astype(np.int32)
        return cls(
            file=np.append(further_files, first_files),
            accident=np.append(of_further, np.arange(len(first_files))),
            groups=Groups(of_further, np.zeros(large_size, np.int8)),
            paying=further_size + paying_size,
        )

    def place(self, arrays: Arrays) -> Arrays:
        """Put a pytree of arrays, whose last axis is the book's files, into this layout. Padding is zero."""

        def placed(by_file: np.ndarray) -> np.ndarray:
            return np.where(self.file >= 0, by_file[..., self.file], by_file.dtype.type(0))

        return jax.tree.map(placed, arrays)

    def turns(self, taking: Bools) -> Turns:
        """Give the places flagged in ``taking`` their turns within each accident."""
        by_accident = pd.Series(taking.astype(int)).groupby(self.accident)
        rank = np.where(taking, by_accident.cumsum() - 1, -1)
        takers = np.maximum(by_accident.transform("sum"), 1)
        return Turns(rank.astype(np.int32), np.asarray(takers, np.int32))
