"""What models on triangles share: from a book to its ladders, and from their draws to a ``Reserve``."""

import math
import time
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from jaxreserve.arrays import Ints
from jaxreserve.chain_ladder.factors import ChainLadderSettings, Ladder, Links, fit_ladder
from jaxreserve.chain_ladder.incurred import with_payout
from jaxreserve.errors import InputError, some
from jaxreserve.fitting.aggregates import Forecast, Outcomes
from jaxreserve.fitting.book_keys import triangle_key
from jaxreserve.fitting.fit import AggregateFit, provenance_of
from jaxreserve.fitting.model import Model
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.portfolio.portfolio import Portfolio, require_book
from jaxreserve.portfolio.triangles import Amounts, Triangle, build_triangle, default_months, grain_months
from jaxreserve.seeds import Seeds, Stream, checked_seed

UNSTABLE = 0.15  # how far the mean of the draws may lie from the projection without a warning
ROUNDING = 1e-9  # of the paid to date: a smaller gap between the two is rounding error
STILL_DEVELOPING = 1.05  # the factor to ultimate above which an origin with nothing paid gets a warning
NEARLY_WHOLE = 0.95  # the share of the last origin period from which its prorating is not worth a warning


def _idle_origins(book: Portfolio, triangle: Triangle, ladder: Ladder, label: str, measure: Amounts) -> list[str]:
    """A warning of origins that should still develop, and have nothing to develop from."""
    has_claims = triangle.bounds[:-1] < book.tables.claims["occurrence"].max()
    to_ultimate = np.prod(np.where(ladder.ahead, ladder.factors, 1), axis=1)
    idle = (ladder.latest == 0) & has_claims & (to_ultimate > STILL_DEVELOPING)
    ends = some([book.calendar.show(end) for end in triangle.bounds[1:][idle]])
    return [f"Nothing is {measure} yet{label} on the origins ending {ends}, so they get no reserve."] if ends else []


def _doubts(book: Portfolio, triangle: Triangle) -> list[str]:
    """Warnings of where the triangle is only an approximation to the book."""
    warnings = []
    last_start, last_end = triangle.bounds[-2:]
    if triangle.last_share < NEARLY_WHOLE and last_start < book.tables.claims["occurrence"].max():
        warnings.append(f"The last origin period is {triangle.last_share:.0%} gone, and its ultimate is prorated.")
    if book.valuation > last_end:
        warnings.append(f"Claims that occurred after {book.calendar.show(last_end)} are not in the reserve.")
    if book.source.layout == "claim-list":
        warnings.append(
            "A claim list has no payment dates: the triangle has totals on closing, "
            "and open claims' paid on its last diagonal."
        )
    return warnings


def _factor_table(ladder: Ladder) -> pd.DataFrame:
    """One ladder's factors, by step from 1."""
    table = pd.DataFrame({"estimated": pd.Series(ladder.estimated), "used": pd.Series(ladder.factors)})
    return table.rename(lambda step: step + 1)


class TriangleModel(Model):
    """A model that projects a triangle by chain ladder. A subclass says how outcomes scatter around that."""

    Settings = ChainLadderSettings
    settings: ChainLadderSettings
    _exact_moments: ClassVar[bool] = False  # the draws have exactly the model's mean and variance

    @property
    def _measure(self) -> Amounts:
        """The amounts that it projects."""
        return "paid"

    @abstractmethod
    def _draw(self, ladder: Ladder, year: Ints, draws: int, rng: np.random.Generator) -> Outcomes:
        """Draw one ladder's future. ``year`` is the place of each of its origins among the book's."""

    @abstractmethod
    def _process_variance(self, ladder: Ladder) -> float:
        """The variance that the ladder's total reserve would have if its factors were known."""

    def require(self, book: Portfolio) -> None:
        """Refuse a book whose triangle cannot be projected. Fitting is quick, so it is tried.

        Args:
            book: The book to be fitted.

        Raises:
            InputError: ``fit`` refuses the book.
        """
        self.fit(book)

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> "TriangleFit":
        """Build the book's triangle, and estimate its factors.

        Args:
            book: The book as it was known on its valuation date. It may be only a triangle.
            seed: The default seed of the simulation. The fit itself has no random numbers.
            progress: It has no effect, since there is nothing to wait for.

        Returns:
            The fit, with a ladder for each coverage if ``by_coverage`` is set.

        Raises:
            InputError: The book gives no triangle of two ages at this grain, ``factors`` names a step that it lacks,
                a tail is to be fitted to factors that do not decay, or incurred amounts are asked of a book without a
                history of case reserves.
        """
        require_book(book)
        start = time.perf_counter()
        names = coverages(book).names
        is_split = self.settings.by_coverage and len(names) > 1
        measure = self._measure
        triangle = self._triangle(book, is_split)

        warnings: list[str] = []
        ladders = []
        for cumulative, name in zip(triangle.cumulative, names, strict=False):
            label = f" for {name}" if is_split else ""
            ladder = fit_ladder(
                cumulative, triangle.last_share, triangle.months, self.settings, label, warnings, measure
            )
            ladders.append(ladder)
            warnings += _idle_origins(book, triangle, ladder, label, measure)
        if measure == "incurred":
            paid = build_triangle(book, triangle.months, by_coverage=is_split).cumulative
            pairs = zip(ladders, paid, strict=True)
            ladders = [with_payout(ladder, amounts, triangle.months, self.settings) for ladder, amounts in pairs]
        warnings += _doubts(book, triangle)

        seconds = {"compile": 0.0, "fit": time.perf_counter() - start}
        seeds = Seeds(checked_seed(seed), triangle_key(triangle))
        provenance = replace(provenance_of(self, seeds, warnings), seconds=seconds, exact_moments=self._exact_moments)
        ladder_names = names if is_split or len(names) == 1 else ()
        fit = TriangleFit(book, provenance, self, triangle, ladders, ladder_names)
        tables = {"factors": fit.factors().reset_index()}
        return replace(fit, provenance=replace(provenance, tables=tables))

    def _triangle(self, book: Portfolio, by_coverage: bool) -> Triangle:
        """The triangle at the chosen grain, if it shows any development."""
        months = grain_months(self.settings.grain) if self.settings.grain else default_months(book)
        triangle = build_triangle(book, months, self._measure, by_coverage)
        _, _, ages = triangle.cumulative.shape
        if ages < 2:
            raise InputError(
                f"{book.source.name} shows no development by {book.valuation_date}. "
                "Choose a finer grain or a later date."
            )
        if self._measure == "incurred" and not Links.of(triangle.cumulative[0]).observed.any():
            raise InputError(
                f"{book.source.name} has case reserves on only one diagonal by {book.valuation_date}. "
                "Choose a finer grain or a later date, or use paid amounts."
            )
        return triangle


@dataclass(frozen=True, repr=False)
class TriangleFit(AggregateFit):
    """Chain ladder, fitted to a book. Its reserve is by origin and period, and knows no single claims."""

    _model: TriangleModel
    _triangle: Triangle
    _ladders: list[Ladder]
    _coverages: tuple[str, ...]  # of the ladders; empty where one ladder holds several

    def factors(self) -> pd.DataFrame:
        """Tabulate the development factors.

        Returns:
            A row per ``step``, where step 1 goes from the first age to the second; and per ``coverage``, if those are
            projected apart. ``estimated`` is the volume-weighted factor, which only a tail lacks, and ``used`` is the
            one that the projection takes.
        """
        tables = [_factor_table(ladder) for ladder in self._ladders]
        if len(tables) == 1:
            return tables[0].rename_axis("step")
        return pd.concat(tables, keys=self._coverages, names=["coverage", "step"])

    @property
    def _greatest_age(self) -> float:
        if self._model.settings.tail is not None:
            return math.inf
        _, _, ages = self._triangle.cumulative.shape
        return float(self._triangle.diagonals[ages - 1] - self._triangle.bounds[0])

    def _forecast(self, draws: int, seeds: Seeds, warnings: list[str]) -> Forecast:
        triangle = self._triangle
        rng = seeds.generator(Stream.AGGREGATES)
        outcomes = [self._model._draw(ladder, triangle.year, draws, rng) for ladder in self._ladders]
        warnings += self._instability(outcomes)
        periods = max(ladder.periods for ladder in self._ladders)
        months_ahead = triangle.months * np.arange(periods + 1)
        return Forecast(
            outcomes=outcomes,
            coverages=self._coverages,
            edges=self.book.calendar.add_months(triangle.diagonals[-1], months_ahead),
            months=triangle.months,
            process_variance=sum(map(self._model._process_variance, self._ladders)),
        )

    def _instability(self, outcomes: list[Outcomes]) -> list[str]:
        """A warning, if the mean of the draws is far from the projection."""
        mean = sum(part.draws.mean(axis=0)[part.amount] @ part.share for part in outcomes)
        projected = sum(ladder.reserves.sum() for ladder in self._ladders)
        tolerance = UNSTABLE * abs(projected) + ROUNDING * abs(self.book.paid_to_date)
        if abs(mean - projected) > tolerance:
            return [
                f"The mean, {mean:,.0f}, is far from chain ladder's own {projected:,.0f}: some draws divide by "
                "next to nothing. Choose a coarser grain."
            ]
        return []
