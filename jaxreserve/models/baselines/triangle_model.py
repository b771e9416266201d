"""What models on triangles share: from a book to its ladders, and from their draws to a ``Reserve``."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from jaxreserve.arrays import Floats
from jaxreserve.chain_ladder.factors import ChainLadderSettings, Ladder, fit_ladder
from jaxreserve.errors import InputError, some
from jaxreserve.fitting.collector import Request, period_ends
from jaxreserve.fitting.fit import NO_CHAINS, Fit, checked_seed, require_book
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.triangles import Triangle, build_triangle, default_months, grain_months
from jaxreserve.reserve.context import context
from jaxreserve.reserve.reserve import Provenance, Reserve

UNSTABLE = 0.15  # how far the mean of the draws may lie from the projection without a warning


class Outcomes(NamedTuple):
    """Draws of some amounts, and how each divides among the cells (origin year, period after the valuation)."""

    draws: Floats  # (draws, amounts)
    amount: NDArray[np.intp]  # by entry
    year: NDArray[np.integer]
    period: NDArray[np.integer]
    share: Floats
    compile_seconds: float = 0.0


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


class TriangleModel(ABC):
    name: ClassVar[str]
    takes_triangles: ClassVar[bool] = True
    _exact_moments: ClassVar[bool] = False

    def __init__(self, **settings: Any) -> None:
        self._settings = ChainLadderSettings.parse(settings, self.name)

    @abstractmethod
    def _draw(self, ladder: Ladder, year: NDArray[np.int64], draws: int, rng: np.random.Generator) -> Outcomes: ...

    @abstractmethod
    def _process_variance(self, ladder: Ladder) -> float: ...

    def _restore(self, book: Portfolio, provenance: Provenance, estimates: None) -> "TriangleFit":
        return replace(self.fit(book, provenance.seed), _provenance=provenance)

    def _months(self, book: Portfolio) -> int:
        if self._settings.grain:
            return grain_months(self._settings.grain)
        return default_months(book)

    def require(self, book: Portfolio) -> None:
        self.fit(book)

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> "TriangleFit":
        require_book(book)
        start, names = time.perf_counter(), coverages(book).names
        warnings: list[str] = []
        split = self._settings.by_coverage and len(names) > 1
        triangle = build_triangle(book, self._months(book), by_coverage=split)
        if triangle.cumulative.shape[2] < 2:
            raise InputError(
                f"{book.source.name} shows no development by {book.valuation_date}. "
                "Choose a finer grain or a later date."
            )
        ladders = []
        for cumulative, name in zip(triangle.cumulative, names, strict=False):
            label = f" for {name}" if split else ""
            ladders.append(
                fit_ladder(cumulative, triangle.last_share, triangle.months, self._settings, label, warnings)
            )
            warnings += _idle_origins(book, triangle, ladders[-1], label)
        warnings += _doubts(book, triangle)
        seconds = {"compile": 0.0, "fit": time.perf_counter() - start}
        settings = self._settings.model_dump(mode="json")
        own = Provenance(
            self.name, checked_seed(seed), dict(NO_CHAINS), warnings, seconds, self._exact_moments, {}, settings
        )
        fit = TriangleFit(book, own, self, triangle, ladders, names if split or len(names) == 1 else ())
        return replace(fit, _provenance=replace(own, tables={"factors": fit.factors().reset_index()}))


@dataclass(frozen=True, repr=False)
class TriangleFit(Fit):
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

    def _simulate(self, request: Request, provenance: Provenance, progress: bool) -> Reserve:
        request.check(self._book, provenance.model)
        start, book, triangle = time.perf_counter(), self._book, self._triangle
        until, rng = request.window_end(book), np.random.default_rng(provenance.seed)
        outcomes = [self._model._draw(ladder, triangle.year, request.draws, rng) for ladder in self._ladders]
        steps = max(len(ladder.factors) for ladder in self._ladders)
        edges = book.calendar.add_months(triangle.diagonals[-1], triangle.months * np.arange(steps + 1))
        ends = period_ends(book, request.draws * len(book.origins) * len(outcomes), triangle.months)
        ends = ends[: np.searchsorted(ends, edges[-1]) + 1]

        def elapsed(days: Floats) -> Floats:
            """Days or, where the book dates its payments only by month or year, those dates."""
            stamped = book.evaluations is None and 1 < book.clock.days_per_tick < 31 * triangle.months + 1
            return np.searchsorted(book.clock.ends, days + 1e-6).astype(float) if stamped else days

        def cube(last_day: float) -> Floats:
            """Payments are taken to be even within each period of the triangle."""
            cuts = elapsed(np.minimum(np.concatenate([[-np.inf], ends[:-1], [np.inf]]), last_day))
            shares = (cuts - elapsed(edges[:-1, None])) / np.maximum(np.diff(elapsed(edges)), 1e-9)[:, None]
            overlap = np.diff(np.clip(shares, 0, 1), axis=1)
            spread = sparse.kron(sparse.eye_array(len(book.origins)), sparse.csr_array(overlap), "csr")
            parts = []
            for part in outcomes:
                cells = (part.share, (part.amount, part.year * steps + part.period))
                parts.append(part.draws @ (sparse.csr_array(cells, (part.draws.shape[1], spread.shape[0])) @ spread))
            shape = (request.draws, 1, len(book.origins), 1, len(ends))
            # In the order in which it is stored, so that its sums round alike after loading.
            return np.ascontiguousarray(np.concatenate([part.reshape(shape) for part in parts], axis=3))

        cubes = [cube(last_day) for last_day in (np.inf, until) if last_day is not None]
        mean, projected = cubes[0].sum() / request.draws, sum(ladder.future.sum() for ladder in self._ladders)
        if abs(mean - projected) > UNSTABLE * abs(projected) + 1e-9 * abs(book.paid_to_date):
            doubt = (
                f"The mean, {mean:,.0f}, is far from chain ladder's own {projected:,.0f}: some draws divide by "
                "next to nothing. Choose a coarser grain."
            )
            provenance = replace(provenance, warnings=[*provenance.warnings, doubt])
        provenance = provenance.after_simulating(time.perf_counter() - start, sum(o.compile_seconds for o in outcomes))
        own, process = context(book, self._coverages, ends), sum(map(self._model._process_variance, self._ladders))
        if book.inflation is not None:
            cubes = [part * book.inflation.future.growth(own.middles) for part in cubes]
            process *= (cubes[0].sum() / request.draws / mean) ** 2 if mean else 1.0
        window = Reserve(provenance, own.for_part(), cubes[1]) if len(cubes) > 1 else None
        return Reserve(provenance, own, cubes[0], _process_variance=process, window=window)
