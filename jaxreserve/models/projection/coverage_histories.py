"""Where a claim can pay under several coverages: which of them it has named so far, and what each has paid."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.models.projection.states import Indices, States
from jaxreserve.portfolio.covariates import coverages, payment_coverages


class CoverageHistories(NamedTuple):
    names: tuple[str, ...]
    paid: Floats  # (coverages, rows) within the step, with recoveries counted as payments
    since: Indices  # (coverages, claims): the step of its first row, with or without an amount

    @classmethod
    def of(cls, states: States) -> "CoverageHistories | None":
        """None where each claim has one coverage."""
        book, split, count = states.book, coverages(states.book), len(states.claim)
        if split.one_per_claim or len(split.names) == 1:
            return None
        names, payments = pd.Index(split.names), book.tables.payments
        place = payment_coverages(book) * count + states.of_payment
        paid = np.bincount(place, payments["amount"].abs(), len(names) * count).reshape(-1, count)
        since = np.full((len(names), len(book)), len(states.ends))
        for table in filter(len, (payments, book.tables.listings)):
            coverage = names.get_indexer(table["coverage"].cat.categories)[table["coverage"].cat.codes]
            rows = table[coverage >= 0]
            np.minimum.at(since, (coverage[coverage >= 0], rows["claim"]), states.step_of(rows["time"].to_numpy()))
        return cls(split.names, paid.astype(float), since)

    def gravest(self, states: States) -> Indices:
        """By row, the rank of its costliest coverage so far, from 1; or 0 if it has named none."""
        cost = self.paid.sum(axis=1) / np.maximum(np.sum(self.since <= states.now, axis=1), 1)
        rank = np.zeros(len(states.claim), np.intp)
        for number, coverage in enumerate(np.argsort(cost), 1):
            rank[self.since[coverage][states.claim] <= states.step] = number
        return rank

    @property
    def running_shares(self) -> Floats:
        """(rows, coverages) of each step's payments."""
        return (self.paid.cumsum(axis=0) / np.maximum(self.paid.sum(axis=0), 1e-300)).T
