"""The simulator of a model that lists its future payments in a table, by ``Model.payments``."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.errors import InputError, some
from jaxreserve.fitting.collector import Collector
from jaxreserve.fitting.simulation import Chunk, run_calls
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.reserve.reducers import OPEN, REOPENED, UNREPORTED, Payments, Reducer, Totals
from jaxreserve.seeds import Seeds, Stream

_CLAIMS_PER_CHUNK = 2**17  # open claims times draws; it bounds the size of the model's table
_MOST_DRAWS_PER_CHUNK = 64
_ROWS_PER_CALL = 2**16  # tables are cut and padded to this, so that one program serves all
_REQUIRED = ("draw", "claim_id", "days", "amount")
_OPTIONAL = ("coverage", "origin", "like")

DrawPayments = Callable[[Ints, np.random.Generator], pd.DataFrame]


def _reduce(draws: int, reducers: tuple[Reducer, ...], payments: Payments) -> tuple[Totals, ...]:
    return tuple(reducer.add(reducer.start(draws), payments) for reducer in reducers)


class _Claims(NamedTuple):
    """Whose each payment of a table is."""

    reported: Ints  # its row of the book's claims; for an unreported claim, that of one like it
    is_unreported: Bools
    future: Ints  # a number for each pair of a draw and a claim


class TableSimulator:
    """Checks a model's tables of payments, and hands them to the collector's reducers.

    Attributes:
        has_unreported: Whether any table so far had the column that unreported claims need.
    """

    def __init__(self, model: str, draw_payments: DrawPayments, collector: Collector, seeds: Seeds) -> None:
        self._model = model
        self._draw_payments = draw_payments
        self._collector = collector
        self._seeds = seeds
        self._book = collector.book
        self._ids = pd.Index(self._book.tables.claims["claim_id"])
        open_claims = max(int(self._book.is_open.sum()), 1)
        self._draws_per_chunk = int(np.clip(_CLAIMS_PER_CHUNK // open_claims, 1, _MOST_DRAWS_PER_CHUNK))
        self._has_reported = False
        self.has_unreported = False

    def schedule(self) -> Iterable[range]:
        """List one chunk to a wave, since the model's own code may not be safe in threads."""
        return [range(first, first + 1) for first in range(0, self._collector.draws, self._draws_per_chunk)]

    def doubts(self, means: None, unreported: float) -> list[str]:
        """Warn if the model never drew an unreported claim, or never a reported one."""
        warnings = []
        if not self.has_unreported:
            warnings.append(
                f"{self._model} draws no unreported claims, so the reserve leaves them out, and ibnr is null."
            )
        if self._book.is_open.any() and not self._has_reported:
            warnings.append(f"{self._model} pays nothing on any claim of the book. Are its ids the book's claim_id?")
        return warnings

    def chunk(self, first: int) -> Chunk[None]:
        """Ask the model for the payments of the draws from ``first`` on, and sum them.

        Raises:
            InputError: The model's table is not as ``Model.payments`` describes it.
        """
        numbers = np.arange(first, min(first + self._draws_per_chunk, self._collector.draws))
        rng = self._seeds.generator(Stream.CHUNK, first)
        table = self._checked(self._draw_payments(numbers.copy(), rng), numbers)
        self.has_unreported |= "origin" in table
        claims = self._claims(table, rng)
        self._has_reported |= not claims.is_unreported.all()
        payments = self._payments(table, claims, first, rng)

        _, first_rows = np.unique(claims.future, return_index=True)
        counts = np.bincount(payments.draw[first_rows], claims.is_unreported[first_rows], len(numbers)).astype(float)
        calls = []
        for start in range(0, max(len(table), 1), _ROWS_PER_CALL):
            pieces = [column[start : start + _ROWS_PER_CALL] for column in payments]
            padded = Payments._make(np.pad(piece, (0, _ROWS_PER_CALL - len(piece))) for piece in pieces)
            calls.append((self._collector.reducers, padded))
        return Chunk(first, run_calls(_reduce, (self._draws_per_chunk,), calls), counts, None)

    def _refuse(self, problem: str) -> InputError:
        return InputError(f"The payments of {self._model} {problem}")

    def _checked(self, table: object, numbers: Ints) -> pd.DataFrame:
        """The table in the order of its payments' dates."""
        if not isinstance(table, pd.DataFrame):
            raise self._refuse(f"are a {type(table).__name__}. Return a DataFrame.")
        if not set(_REQUIRED) <= set(table.columns) <= {*_REQUIRED, *_OPTIONAL}:
            raise self._refuse(
                f"have the columns {', '.join(map(str, table.columns))}. "
                f"Give {', '.join(_REQUIRED)}, and any of {', '.join(_OPTIONAL)}."
            )
        if not table["draw"].isin(numbers).all():
            raise self._refuse("are in draws that were not asked for. Take the column draw from the argument draws.")
        if table["claim_id"].isna().any():
            raise self._refuse("lack a claim_id in some rows. Give each unreported claim a new one.")
        if len(table) and not all(pd.api.types.is_numeric_dtype(table[name]) for name in ("days", "amount")):
            raise self._refuse("have days or amounts that are not plain numbers. Give days as a count, not as dates.")
        if not np.isfinite(table[["days", "amount"]].to_numpy(float)).all():
            raise self._refuse("have days or amounts that are not finite.")
        if (table["days"] <= 0).any():
            raise self._refuse("fall on or before the valuation date. Count days from it, so that all are above 0.")
        return table.sort_values("days", kind="stable", ignore_index=True)

    def _places(self, values: pd.Series, known: pd.Index) -> Ints:
        """Each value's place among the book's own, or -1 where it is empty."""
        places = known.get_indexer(values)
        strange = values[(places < 0) & values.notna()]
        if len(strange):
            raise self._refuse(
                f"have {values.name} {some(strange.unique().tolist())}, which the book lacks. "
                f"It has {some(known.tolist())}."
            )
        return places

    def _claims(self, table: pd.DataFrame, rng: np.random.Generator) -> _Claims:
        reported = self._ids.get_indexer(table["claim_id"])
        is_unreported = reported < 0
        has_origin = table["origin"].notna().to_numpy() if "origin" in table else np.False_
        unplaced = table["claim_id"][is_unreported & ~has_origin]
        if len(unplaced):
            raise self._refuse(
                f"name claims that the book lacks ({some(unplaced.unique().tolist())}). "
                "Take ids from the book, or give an unreported claim its origin."
            )
        future = table.groupby(["draw", "claim_id"], sort=False, observed=True).ngroup().to_numpy()
        like = rng.integers(len(self._ids), size=future.max(initial=0) + 1)[future]
        if "like" in table:
            named = self._places(table["like"], self._ids)
            like = np.where(named < 0, like, named)
        return _Claims(np.where(is_unreported, like, reported), is_unreported, future)

    def _origins(self, table: pd.DataFrame, claims: _Claims) -> Ints:
        occurrence = self._book.tables.claims["occurrence"].to_numpy()
        origin = self._book.origin_of(occurrence[claims.reported])
        if claims.is_unreported.any():
            years = table["origin"][claims.is_unreported]
            origin[claims.is_unreported] = self._places(years, pd.Index(self._book.origins))
        return origin

    def _coverages(self, table: pd.DataFrame, claims: _Claims, rng: np.random.Generator) -> Ints:
        """A payment that names no coverage takes one as the payments of like claims have divided."""
        split = coverages(self._book)
        running_shares = np.cumsum(split.shares, axis=1)[split.lead[claims.reported], :-1]
        drawn = np.sum(rng.random((len(table), 1)) >= running_shares, axis=1)
        if "coverage" not in table:
            return drawn
        named = self._places(table["coverage"], pd.Index(split.names))
        return np.where(named < 0, drawn, named)

    def _payments(self, table: pd.DataFrame, claims: _Claims, first: int, rng: np.random.Generator) -> Payments:
        book = self._book
        amount: Floats = table["amount"].to_numpy(float)
        simulated_before = pd.Series(amount).groupby(claims.future).cumsum().to_numpy() - amount
        paid_to_date = np.where(claims.is_unreported, 0.0, book.paid[claims.reported])
        reported_status = np.where(book.is_open[claims.reported], OPEN, REOPENED)
        return Payments(
            draw=table["draw"].to_numpy(np.int32) - np.int32(first),
            claim=claims.reported.astype(np.int32),
            status=np.where(claims.is_unreported, UNREPORTED, reported_status).astype(np.int32),
            origin=self._origins(table, claims).astype(np.int32),
            coverage=self._coverages(table, claims, rng).astype(np.int32),
            days=table["days"].to_numpy(float),
            amount=amount,
            paid_before=paid_to_date + simulated_before,
        )
