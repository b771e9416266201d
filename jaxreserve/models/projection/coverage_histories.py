"""Where a claim can pay under several coverages: which of them it has named so far, and what each has paid."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.states import TINY, States
from jaxreserve.portfolio.covariates import coverages, payment_coverages


def _first_steps(states: States, names: pd.Index) -> Ints:
    """(coverages, claims): the step in which each claim first names each coverage, with or without an amount."""
    book = states.book
    since = np.full((len(names), len(book)), len(states.ends))
    for table in (book.tables.payments, book.tables.listings):
        if not len(table):
            continue
        labels = table["coverage"].cat
        coverage = names.get_indexer(labels.categories)[labels.codes]
        is_named = coverage >= 0
        named = table[is_named]
        np.minimum.at(since, (coverage[is_named], named["claim"]), states.step_of(named["time"].to_numpy()))
    return since


class CoverageHistories(NamedTuple):
    """The claims' histories by coverage.

    Attributes:
        names: The book's coverages.
        paid: (coverages, rows). What was paid within the step, in the book's money. Recoveries count as payments.
        since: (coverages, claims). The step in which the claim first named it, or one past the last if it never has.
    """

    names: tuple[str, ...]
    paid: Floats
    since: Ints

    @classmethod
    def of(cls, states: States) -> "CoverageHistories | None":
        """Split a book's steps by coverage, or return None where each claim has only one."""
        book = states.book
        split = coverages(book)
        if split.one_per_claim or len(split.names) == 1:
            return None
        rows = len(states.claim)
        place = payment_coverages(book) * rows + states.of_payment
        paid = np.bincount(place, book.tables.payments["amount"].abs(), len(split.names) * rows)
        since = _first_steps(states, pd.Index(split.names))
        return cls(names=split.names, paid=paid.reshape(-1, rows).astype(float), since=since)

    def costliest_rank(self, states: States) -> Ints:
        """Return, by row, the rank of the claim's costliest coverage so far: 1 for the cheapest, or 0 for none."""
        claims = np.sum(self.since <= states.now, axis=1)
        cost_per_claim = self.paid.sum(axis=1) / np.maximum(claims, 1)
        ranks = np.zeros(len(states.claim), np.intp)
        for rank, coverage in enumerate(np.argsort(cost_per_claim), 1):
            named = self.since[coverage][states.claim] <= states.step
            ranks[named] = rank
        return ranks

    @property
    def running_shares(self) -> Floats:
        """(rows, coverages). The share of each step's payments that is under this coverage or an earlier one."""
        total = np.maximum(self.paid.sum(axis=0), TINY)
        return (self.paid.cumsum(axis=0) / total).T
