"""A test bed: books that none of the models describes exactly, each with one way of misleading them.

In all of them a hidden size sets how late a claim is reported, how long it runs and how many payments it takes. They
differ in their usual sizes, lives and patterns of payment too, so that no one shape of book is favoured.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.synthetic.book import SyntheticBook, dates

VALUATION, YEAR = "2024-12-31", 365.25


@dataclass(frozen=True)
class Market:
    """Times are in years, and counted from the valuation."""

    years: int = 10
    spread: float = 1.15  # of log sizes, within a coverage
    injuries: tuple[float, float] = (0.3, 0.3)  # their share of claims, at first and at last
    growth: float = 0.0  # of the number of claims, yearly
    delay: float = 0.06  # the median, for a middling claim
    life: float = 1.2  # the mean, for a middling claim
    life_power: float = 0.35  # of the size
    life_shape: float = 2.0
    payments: float = 2.5
    last_weight: float = 1.0  # of the closing payment against one other
    lump_sums: bool = False  # large claims pay most of their cost in one settlement, shortly before they close
    inflation: tuple[tuple[float, float], ...] = ()  # each yearly rate, after the time from which it holds
    speed: tuple[tuple[float, float], ...] = ()  # likewise, the pace at which claims are handled
    catastrophe: float = 0.0  # the share of claims from one storm, seven weeks before the valuation
    annuities: float = 0.0  # the share of injuries that pay an income for years
    reopening: float = 0.0
    recovering: float = 0.0
    case_reserves: bool = False
    evaluations: str | None = None

    def _arrivals(self, count: int, rng: np.random.Generator) -> tuple[Floats, NDArray[np.bool_], NDArray[np.bool_]]:
        """When claims occur, which are injuries, and which are of the storm."""
        span = (np.datetime64(VALUATION) - np.datetime64(f"{2025 - self.years}-01-01")).astype(int) / YEAR
        rate = self.growth or 1e-9
        occurred = np.log1p(rng.random(count) * np.expm1(rate * span)) / rate - span
        storm = rng.random(count) < self.catastrophe
        injury = (rng.random(count) < np.interp(occurred, [-span, 0], self.injuries)) & ~storm
        return np.where(storm, -49 / YEAR, occurred), injury, storm

    def _prices(self, times: Floats) -> Floats:
        return np.exp(_integral(times, [(start, np.log1p(rate)) for start, rate in self.inflation], 0.0))

    def _after(self, start: Floats, work: Floats) -> Floats:
        """When this much handling is done."""
        grid = np.linspace(-20, 180, 801)
        done = _integral(grid, list(self.speed), 1.0)
        return np.interp(np.interp(start, grid, done) + work, done, grid)

    def _instalments(self, size: Floats, rng: np.random.Generator) -> tuple[NDArray[np.intp], Floats, Floats]:
        """Each payment's claim, its stage in that claim's life, and its share of the size."""
        counts = (1 + rng.poisson(self.payments * np.log1p(size))) * (rng.random(len(size)) > 0.07)
        claim = np.repeat(np.arange(len(size)), counts)
        from_end = np.cumsum(counts)[claim] - np.arange(len(claim))
        weight = rng.gamma(1.5, 1.0, len(claim)) * np.where(from_end == 1, self.last_weight, 1.0)
        stage = np.where(from_end == 1, 1.0, rng.beta(1.2, 1.2, len(claim)))
        if self.lump_sums:
            lump = (from_end == 2) & (counts[claim] >= 4)
            weight = np.where(lump, counts[claim] * rng.gamma(8.0, 0.6, len(claim)), weight)
            stage = np.where(lump, rng.uniform(0.85, 0.98, len(claim)), np.where(stage < 1, 0.85 * stage, 1.0))
        return claim, stage, weight / np.bincount(claim, weight, len(size))[claim]

    def _estimates(self, size: Floats, reported: Floats, closed: Floats, rng: np.random.Generator) -> pd.DataFrame:
        """Handlers start low and vague, and come nearer to the truth at each revision."""
        claim = np.repeat(np.arange(len(size)), 1 + rng.poisson(1.5 * (closed - reported)))
        stage = rng.random(len(claim)) * (np.diff(claim, prepend=-1) == 0)
        error = 0.8 * rng.standard_normal(len(size))[claim] + 0.35 * rng.standard_normal(len(claim))
        guess = 5000 * size[claim] ** (1 - 0.3 * (1 - stage)) * np.exp((1 - stage) * (error - 0.35))
        when = reported[claim] + stage * (closed - reported)[claim]
        return pd.DataFrame({"claim": claim, "date": _dates(when), "incurred": guess.round(-2)})

    def __call__(self, claims: int, rng: np.random.Generator) -> SyntheticBook:
        occurred, injury, storm = self._arrivals(claims, rng)
        size = np.exp(np.where(injury, 0.9, -0.3) + 0.5 * storm + self.spread * rng.standard_normal(claims))
        reported = occurred + rng.lognormal(np.log(self.delay * np.where(injury, 2, 1) * size**0.15), 1.1)
        work = self.life * size**self.life_power * rng.gamma(self.life_shape, 1 / self.life_shape, claims)
        claim, stage, share = self._instalments(size, rng)
        work_done, amount = stage * work[claim], share * size[claim]

        lasting = np.flatnonzero(injury & (rng.random(claims) < self.annuities))
        quarters = 4 + rng.geometric(1 / 24, len(lasting)).clip(max=160)
        owner = np.repeat(lasting, quarters)
        due = (np.arange(len(owner)) - np.repeat(np.cumsum(quarters) - quarters, quarters) + 1) / 4
        income = np.repeat(rng.lognormal(-0.4, 0.5, len(lasting)), quarters)
        claim, work_done, amount = np.append(claim, owner), np.append(work_done, due), np.append(amount, income)
        work[lasting] = np.maximum(work[lasting], quarters / 4)

        when, closed = self._after(reported[claim], work_done), self._after(reported, work)
        paid = np.bincount(claim, amount, claims)
        for chance, low, high, wait in ((self.reopening, 0.1, 0.9, 1.0), (self.recovering, -0.6, -0.1, 0.5)):
            again = np.flatnonzero((paid > 0) & (rng.random(claims) < chance))
            claim, when = (
                np.append(claim, again),
                np.append(when, closed[again] + 0.01 + rng.exponential(wait, len(again))),
            )
            amount = np.append(amount, paid[again] * rng.uniform(low, high, len(again)))
        amount = np.sign(amount) * np.maximum(np.abs(5000 * amount * self._prices(when)), 0.01).round(2)
        times = {"occurrence_date": occurred, "report_date": reported, "close_date": closed}
        table = {name: _dates(own) for name, own in times.items()}
        return SyntheticBook(
            pd.DataFrame(table).assign(coverage=pd.Categorical.from_codes(injury * 1, ["damage", "injury"])),
            pd.DataFrame({"claim": claim, "payment_date": _dates(when), "amount": amount}),
            VALUATION,
            estimates=self._estimates(np.maximum(paid, size / 2), reported, closed, rng)
            if self.case_reserves
            else None,
            evaluations=self.evaluations,
        )


def _dates(years: Floats) -> NDArray[np.datetime64]:
    return dates(VALUATION, 1 + years * YEAR - 1e-9)


def _integral(times: Floats, steps: list[tuple[float, float]], first: float) -> Floats:
    """From the valuation, of a level that changes at these times."""
    total = first * times
    for start, level in steps:
        total, first = total + (level - first) * (np.maximum(times, start) - max(start, 0.0)), level
    return total


_LONG_AGO = -20.0
_QUICK = Market(years=6, spread=1.0, life=0.6, life_power=0.4, payments=1.5, last_weight=3.0)
TEST_BED: dict[str, Callable[[int, np.random.Generator], SyntheticBook]] = {
    "hidden-size": Market(spread=1.3),
    "late-settlement": Market(life=1.6, life_power=0.25, life_shape=3.0, payments=3.5, lump_sums=True),
    "inflation": Market(life=1.5, last_weight=4.0, life_shape=2.5, inflation=((_LONG_AGO, 0.07),)),
    "inflation-shock": Market(spread=1.0, last_weight=2.0, inflation=((_LONG_AGO, 0.02), (-2.5, 0.14), (-0.5, 0.04))),
    "future-inflation": replace(_QUICK, life=1.0, inflation=((_LONG_AGO, 0.02), (0.0, 0.12), (2.0, 0.03))),
    "speed-up": Market(
        years=8, life=1.6, last_weight=2.0, speed=((-4.0, 1.15), (-3.0, 1.3), (-2.0, 1.45), (-1.0, 1.6))
    ),
    "changing-mix": Market(years=8, injuries=(0.12, 0.5), growth=0.18, delay=0.09, life=0.9, payments=2.0),
    "catastrophe": replace(_QUICK, catastrophe=0.1, delay=0.05),
    "annuities": Market(years=12, spread=1.0, life=0.7, life_shape=1.5, annuities=0.12),
    "reopenings": replace(_QUICK, years=8, spread=1.15, life=0.8, reopening=0.15, recovering=0.1),
    "case-reserves": Market(years=7, spread=1.35, last_weight=5.0, payments=1.5, case_reserves=True, evaluations="QE"),
    "young-book": Market(years=4, spread=1.4, life=0.7, annuities=0.1, case_reserves=True, evaluations="YE"),
    "yearly": Market(life=1.4, life_shape=1.5, last_weight=2.0, inflation=((_LONG_AGO, 0.03),), evaluations="YE"),
}
