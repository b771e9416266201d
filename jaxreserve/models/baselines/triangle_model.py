"""What models on triangles share: from a book to its ladders, and from their draws to a ``Reserve``."""

import time
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.chain_ladder.factors import ChainLadderSettings, Ladder, fit_ladder
from jaxreserve.errors import InputError, some
from jaxreserve.fitting.aggregates import Forecast, Outcomes
from jaxreserve.fitting.fit import AggregateFit, provenance_of, require_book
from jaxreserve.fitting.model import Model
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.triangles import Triangle, build_triangle, default_months, grain_months
from jaxreserve.seeds import Seeds, Stream

UNSTABLE = 0.15  # how far the mean of the draws may lie from the projection without a warning


def _idle_origins(book: Portfolio, triangle: Triangle, ladder: Ladder, label: str) -> list[str]:
    has_claims = triangle.bounds[:-1] < book.tables.claims["occurrence"].max()
    idle = (ladder.latest == 0) & has_claims & (np.prod(np.where(ladder.ahead, ladder.factors, 1), axis=1) > 1.05)
    ends = some([book.calendar.show(end) for end in triangle.bounds[1:][idle]])
    return [f"Nothing is paid yet{label} on the origins ending {ends}, so they get no reserve."] if ends else []


def _doubts(book: Portfolio, triangle: Triangle) -> list[str]:
    found = []
    if triangle.last_share < 0.95 and triangle.bounds[-2] < book.tables.claims["occurrence"].max():
        found.append(f"The last origin period is {triangle.last_share:.0%} gone, and its ultimate is prorated.")
    if book.valuation > triangle.bounds[-1]:
        found.append(f"Claims that occurred after {book.calendar.show(triangle.bounds[-1])} are not in the reserve.")
    if book.source.layout == "claim-list":
        found.append(
            "A claim list has no payment dates: the triangle has totals on closing, "
            "and open claims' paid on its last diagonal."
        )
    return found


class TriangleModel(Model):
    Settings = ChainLadderSettings
    settings: ChainLadderSettings
    _exact_moments: ClassVar[bool] = False

    @abstractmethod
    def _draw(self, ladder: Ladder, year: NDArray[np.int64], draws: int, rng: np.random.Generator) -> Outcomes: ...

    @abstractmethod
    def _process_variance(self, ladder: Ladder) -> float: ...

    def _months(self, book: Portfolio) -> int:
        if self.settings.grain:
            return grain_months(self.settings.grain)
        return default_months(book)

    def require(self, book: Portfolio) -> None:
        self.fit(book)

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> "TriangleFit":
        require_book(book)
        start, names = time.perf_counter(), coverages(book).names
        warnings: list[str] = []
        split = self.settings.by_coverage and len(names) > 1
        triangle = build_triangle(book, self._months(book), by_coverage=split)
        if triangle.cumulative.shape[2] < 2:
            raise InputError(
                f"{book.source.name} shows no development by {book.valuation_date}. "
                "Choose a finer grain or a later date."
            )
        ladders = []
        for cumulative, name in zip(triangle.cumulative, names, strict=False):
            label = f" for {name}" if split else ""
            ladders.append(fit_ladder(cumulative, triangle.last_share, triangle.months, self.settings, label, warnings))
            warnings += _idle_origins(book, triangle, ladders[-1], label)
        warnings += _doubts(book, triangle)
        seconds = {"compile": 0.0, "fit": time.perf_counter() - start}
        own = replace(provenance_of(self, seed, warnings), seconds=seconds, exact_moments=self._exact_moments)
        fit = TriangleFit(book, own, self, triangle, ladders, names if split or len(names) == 1 else ())
        return replace(fit, provenance=replace(own, tables={"factors": fit.factors().reset_index()}))


@dataclass(frozen=True, repr=False)
class TriangleFit(AggregateFit):
    _model: TriangleModel
    _triangle: Triangle
    _ladders: list[Ladder]
    _coverages: tuple[str, ...]

    def factors(self) -> pd.DataFrame:
        """A row per step, from 1: its volume-weighted factor, and the one used. Only a tail has no estimate."""
        tables = [
            pd.DataFrame({"estimated": pd.Series(ladder.estimated), "used": pd.Series(ladder.factors)}).rename(
                lambda k: k + 1
            )
            for ladder in self._ladders
        ]
        if len(tables) == 1:
            return tables[0].rename_axis("step")
        return pd.concat(tables, keys=self._coverages, names=["coverage", "step"])

    def _forecast(self, draws: int, seeds: Seeds, warnings: list[str]) -> Forecast:
        triangle = self._triangle
        rng = seeds.generator(Stream.AGGREGATES)
        outcomes = [self._model._draw(ladder, triangle.year, draws, rng) for ladder in self._ladders]
        mean = sum(part.draws.mean(axis=0)[part.amount] @ part.share for part in outcomes)
        projected = sum(ladder.future.sum() for ladder in self._ladders)
        if abs(mean - projected) > UNSTABLE * abs(projected) + 1e-9 * abs(self.book.paid_to_date):
            warnings.append(
                f"The mean, {mean:,.0f}, is far from chain ladder's own {projected:,.0f}: some draws divide by "
                "next to nothing. Choose a coarser grain."
            )
        steps = max(len(ladder.factors) for ladder in self._ladders)
        edges = self.book.calendar.add_months(triangle.diagonals[-1], triangle.months * np.arange(steps + 1))
        process_variance = sum(map(self._model._process_variance, self._ladders))
        return Forecast(outcomes, self._coverages, edges, triangle.months, process_variance)
