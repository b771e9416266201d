"""A test bed: books that none of the models describes exactly, each with one way of misleading them.

In all of them a hidden size sets how late a claim is reported, how long it runs and how many payments it takes. They
differ in their usual sizes, lives and patterns of payment too, so that no one shape of book is favoured.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.synthetic.book import SyntheticBook
from jaxreserve.synthetic.timeline import VALUATION, YEAR, claims_on, dated, payments_on

_YEAR_AFTER_VALUATION = 2025
_LONG_AGO = -20.0  # years; before any claim
_FAR_AHEAD = 180  # years; after any claim has closed
_QUARTER_ENDS = 801  # from the one to the other
_MIDDLING_AMOUNT = 5000  # the money that a claim of size 1 costs
_STORM_TIME = -49 / YEAR  # seven weeks before the valuation
_NIL_SHARE = 0.07  # of claims
_LUMP_SUM_PAYMENTS = 4  # the fewest that make a claim large enough for a lump sum
_LEAST_GROWTH = 1e-9  # stands for none, by which the formula for occurrences would divide


class _Arrivals(NamedTuple):
    """When claims occur, which are injuries, and which are of the storm."""

    occurred: Floats
    is_injury: Bools
    is_storm: Bools


class _Payments(NamedTuple):
    """Payments in units of a middling claim, before inflation. Times are in years."""

    claim: Ints
    time: Floats
    amount: Floats

    def followed_by(self, more: "_Payments") -> "_Payments":
        """Append further payments to these."""
        return _Payments(
            claim=np.append(self.claim, more.claim),
            time=np.append(self.time, more.time),
            amount=np.append(self.amount, more.amount),
        )


def _integral(times: Floats, steps: Iterable[tuple[float, float]], first_level: float) -> Floats:
    """Integrate, from the valuation to each time, a level that takes each step's value from that step's start."""
    total = first_level * times
    previous_level = first_level
    for start, level in steps:
        time_in_force = np.maximum(times, start) - max(start, 0.0)
        total = total + (level - previous_level) * time_in_force
        previous_level = level
    return total


def _incomes(rng: np.random.Generator, annuitants: Ints, quarters: Ints) -> _Payments:
    """Pay each of these claims a level income for so many quarters. Times are years of handling since the report."""
    claim = np.repeat(annuitants, quarters)
    first_payment = np.repeat(np.cumsum(quarters) - quarters, quarters)
    quarter = np.arange(len(claim)) - first_payment + 1
    income = rng.lognormal(-0.4, 0.5, len(annuitants))
    return _Payments(claim, time=quarter / 4, amount=np.repeat(income, quarters))


def _after_closing(
    rng: np.random.Generator, paid: Floats, closed: Floats, chance: float, shares: tuple[float, float], wait: float
) -> _Payments:
    """Let some claims pay a further share, in this range, of what they have paid. Times are from the valuation."""
    claim = np.flatnonzero((paid > 0) & (rng.random(len(paid)) < chance))
    time = closed[claim] + 0.01 + rng.exponential(wait, len(claim))
    return _Payments(claim, time, amount=paid[claim] * rng.uniform(*shares, len(claim)))


def _case_estimates(rng: np.random.Generator, size: Floats, reported: Floats, closed: Floats) -> pd.DataFrame:
    """Draw estimates that start low and vague at the report, and come nearer to the truth at each revision."""
    life = closed - reported
    claim = np.repeat(np.arange(len(size)), 1 + rng.poisson(1.5 * life))
    is_revision = np.diff(claim, prepend=-1) == 0
    stage = np.where(is_revision, rng.random(len(claim)), 0.0)
    lasting_error = 0.8 * rng.standard_normal(len(size))
    error = lasting_error[claim] + 0.35 * rng.standard_normal(len(claim))
    ignorance = 1 - stage
    shrunk_size = size[claim] ** (1 - 0.3 * ignorance)  # towards that of a middling claim
    estimate = _MIDDLING_AMOUNT * shrunk_size * np.exp(ignorance * (error - 0.35))
    time = reported[claim] + stage * life[claim]
    return pd.DataFrame({"claim": claim, "date": dated(time), "incurred": estimate.round(-2)})


@dataclass(frozen=True)
class Market:
    """A generator of books, to be called with a number of claims and a NumPy generator.

    Times are in years, and counted from the valuation. A middling claim has a hidden size of 1. A claim needs an
    amount of handling, measured in years at the usual pace, and its payments fall due as that is done.

    Attributes:
        years: The origin years.
        spread: The standard deviation of log sizes, within a coverage.
        injuries: Their share of claims, at first and at last.
        growth: The yearly growth in the number of claims, compounded continuously.
        delay: The median reporting delay of a middling claim.
        life: The mean handling that a middling claim needs.
        life_power: The power of the size with which handling grows.
        life_shape: The shape of the gamma law of handling.
        payments: The mean number of payments after the first, for each unit of log(1 + size).
        last_weight: The weight of the closing payment against one other.
        lump_sums: Whether large claims pay most of their cost in one settlement, shortly before they close.
        inflation: Pairs of a time, and the yearly rate that holds from then.
        speed: Pairs of a time, and the pace at which claims are handled from then. The pace starts at 1.
        catastrophe: The share of claims from one storm, seven weeks before the valuation.
        annuities: The share of injuries that pay an income for years.
        reopening: The share of paying claims that pay again after closing.
        recovering: The share of paying claims that recover part of their cost after closing.
        case_reserves: Whether handlers' estimates are recorded.
        evaluations: Where the book is seen only in loss runs, their frequency, as pandas names it.
    """

    years: int = 10
    spread: float = 1.15
    injuries: tuple[float, float] = (0.3, 0.3)
    growth: float = 0.0
    delay: float = 0.06
    life: float = 1.2
    life_power: float = 0.35
    life_shape: float = 2.0
    payments: float = 2.5
    last_weight: float = 1.0
    lump_sums: bool = False
    inflation: tuple[tuple[float, float], ...] = ()
    speed: tuple[tuple[float, float], ...] = ()
    catastrophe: float = 0.0
    annuities: float = 0.0
    reopening: float = 0.0
    recovering: float = 0.0
    case_reserves: bool = False
    evaluations: str | None = None

    def _arrivals(self, rng: np.random.Generator, count: int) -> _Arrivals:
        """Draw occurrences at a rate that grows exponentially, by inverting their distribution."""
        start = np.datetime64(f"{_YEAR_AFTER_VALUATION - self.years}-01-01")
        span = (np.datetime64(VALUATION) - start).astype(int) / YEAR
        growth = self.growth or _LEAST_GROWTH
        occurred = np.log1p(rng.random(count) * np.expm1(growth * span)) / growth - span
        is_storm = rng.random(count) < self.catastrophe
        injury_share = np.interp(occurred, [-span, 0], self.injuries)
        is_injury = (rng.random(count) < injury_share) & ~is_storm
        return _Arrivals(np.where(is_storm, _STORM_TIME, occurred), is_injury, is_storm)

    def _finished(self, start: Floats, handling: Floats) -> Floats:
        """Give the times at which so much handling is done, from these starts."""
        grid = np.linspace(_LONG_AGO, _FAR_AHEAD, _QUARTER_ENDS)
        done = _integral(grid, self.speed, first_level=1.0)
        return np.interp(np.interp(start, grid, done) + handling, done, grid)

    def _instalments(self, rng: np.random.Generator, size: Floats, handling: Floats) -> _Payments:
        """Divide each claim's size among its payments. Times are years of handling since the report."""
        counts = 1 + rng.poisson(self.payments * np.log1p(size))
        counts = np.where(rng.random(len(size)) > _NIL_SHARE, counts, 0)
        claim = np.repeat(np.arange(len(size)), counts)
        n_payments = len(claim)
        place_from_end = np.cumsum(counts)[claim] - np.arange(n_payments)
        is_last = place_from_end == 1
        weight = rng.gamma(1.5, 1.0, n_payments) * np.where(is_last, self.last_weight, 1.0)
        stage = np.where(is_last, 1.0, rng.beta(1.2, 1.2, n_payments))
        if self.lump_sums:
            is_lump = (place_from_end == 2) & (counts[claim] >= _LUMP_SUM_PAYMENTS)
            weight = np.where(is_lump, counts[claim] * rng.gamma(8.0, 0.6, n_payments), weight)
            stage = np.where(stage < 1, 0.85 * stage, 1.0)  # the others come before it
            stage = np.where(is_lump, rng.uniform(0.85, 0.98, n_payments), stage)
        share = weight / np.bincount(claim, weight, len(size))[claim]
        return _Payments(claim, time=stage * handling[claim], amount=share * size[claim])

    def _in_money(self, payments: _Payments) -> pd.DataFrame:
        """Date payments whose times are from the valuation, and price them at the level of their day."""
        log_rates = [(start, np.log1p(rate)) for start, rate in self.inflation]
        prices = np.exp(_integral(payments.time, log_rates, first_level=0.0))
        return payments_on(payments.claim, payments.time, _MIDDLING_AMOUNT * payments.amount * prices)

    def __call__(self, claims: int, rng: np.random.Generator) -> SyntheticBook:
        """Draw a book of so many claims, reported or not."""
        occurred, is_injury, is_storm = self._arrivals(rng, claims)
        log_median_size = np.where(is_injury, 0.9, -0.3) + 0.5 * is_storm
        size = np.exp(log_median_size + self.spread * rng.standard_normal(claims))
        median_delay = self.delay * np.where(is_injury, 2, 1) * size**0.15
        reported = occurred + rng.lognormal(np.log(median_delay), 1.1)
        mean_handling = self.life * size**self.life_power
        handling = mean_handling * rng.gamma(self.life_shape, 1 / self.life_shape, claims)
        due = self._instalments(rng, size, handling)

        # An income runs for a year and then six more on average, up to forty, and keeps its claim open.
        annuitants = np.flatnonzero(is_injury & (rng.random(claims) < self.annuities))
        quarters = 4 + rng.geometric(1 / 24, len(annuitants)).clip(max=160)
        due = due.followed_by(_incomes(rng, annuitants, quarters))
        handling[annuitants] = np.maximum(handling[annuitants], quarters / 4)

        payments = due._replace(time=self._finished(reported[due.claim], due.time))
        closed = self._finished(reported, handling)
        paid = np.bincount(payments.claim, payments.amount, claims).astype(float)
        reopenings = _after_closing(rng, paid, closed, self.reopening, shares=(0.1, 0.9), wait=1.0)
        recoveries = _after_closing(rng, paid, closed, self.recovering, shares=(-0.6, -0.1), wait=0.5)
        payments = payments.followed_by(reopenings).followed_by(recoveries)

        estimates = None
        if self.case_reserves:  # a claim that will pay nothing is still expected to
            estimates = _case_estimates(rng, np.maximum(paid, size / 2), reported, closed)
        table = claims_on(occurred, reported, closed)
        table["coverage"] = pd.Categorical.from_codes(is_injury.astype(int), ["damage", "injury"])
        return SyntheticBook(
            table, self._in_money(payments), VALUATION, estimates=estimates, evaluations=self.evaluations
        )


_QUICK = Market(years=6, spread=1.0, life=0.6, life_power=0.4, payments=1.5, last_weight=3.0)
_PAST_SHOCK = ((_LONG_AGO, 0.02), (-2.5, 0.14), (-0.5, 0.04))
_FUTURE_SHOCK = ((_LONG_AGO, 0.02), (0.0, 0.12), (2.0, 0.03))
_RISING_PACE = ((-4.0, 1.15), (-3.0, 1.3), (-2.0, 1.45), (-1.0, 1.6))

TEST_BED: dict[str, Callable[[int, np.random.Generator], SyntheticBook]] = {
    "hidden-size": Market(spread=1.3),
    "late-settlement": Market(life=1.6, life_power=0.25, life_shape=3.0, payments=3.5, lump_sums=True),
    "inflation": Market(life=1.5, last_weight=4.0, life_shape=2.5, inflation=((_LONG_AGO, 0.07),)),
    "inflation-shock": Market(spread=1.0, last_weight=2.0, inflation=_PAST_SHOCK),
    "future-inflation": replace(_QUICK, life=1.0, inflation=_FUTURE_SHOCK),
    "speed-up": Market(years=8, life=1.6, last_weight=2.0, speed=_RISING_PACE),
    "changing-mix": Market(years=8, injuries=(0.12, 0.5), growth=0.18, delay=0.09, life=0.9, payments=2.0),
    "catastrophe": replace(_QUICK, catastrophe=0.1, delay=0.05),
    "annuities": Market(years=12, spread=1.0, life=0.7, life_shape=1.5, annuities=0.12),
    "reopenings": replace(_QUICK, years=8, spread=1.15, life=0.8, reopening=0.15, recovering=0.1),
    "case-reserves": Market(years=7, spread=1.35, last_weight=5.0, payments=1.5, case_reserves=True, evaluations="QE"),
    "young-book": Market(years=4, spread=1.4, life=0.7, annuities=0.1, case_reserves=True, evaluations="YE"),
    "yearly": Market(life=1.4, life_shape=1.5, last_weight=2.0, inflation=((_LONG_AGO, 0.03),), evaluations="YE"),
}
"""The markets, by the name of their scenario."""
