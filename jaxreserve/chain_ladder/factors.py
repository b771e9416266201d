"""The chain-ladder projection that ``mack`` and ``odp`` share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.errors import InputError, Settings, some
from jaxreserve.portfolio.triangles import Amounts, Grain

Positive = Annotated[float, Field(gt=0)]

LONGEST_TAIL_YEARS = 30
ROUNDING = 1e-12  # of a triangle's largest amount: anything smaller is rounding error
LEAST_GROWTH = 1e-9  # over 1, of a factor that a tail is fitted to
LEAST_TAIL_GROWTH = 1e-7  # over 1: a fitted tail ends where its factors fall to this
STILL_GROWING = 1.02  # the factor over a triangle's last year above which the lack of a tail gets a warning


class ChainLadderSettings(Settings):
    """The ``[odp]`` section of a configuration, and most of ``[mack]``.

    Attributes:
        grain: The length of origin and development periods: ``"month"``, ``"quarter"``, ``"half-year"``, ``"year"``,
            or a number of months that divides 12. By default a year, or finer if that gives fewer than four origins.
        by_coverage: Project each coverage apart, as independent, and add them.
        factors: Selected factors by step, where step 1 is from the first age to the second. The rest are
            volume-weighted.
        tail: A factor beyond the last age; or ``"fit"``, which continues the factors' exponential decay.
        tail_years: The years over which a given tail is paid.
    """

    grain: Grain | None = None
    by_coverage: bool = False
    factors: dict[Annotated[int, Field(ge=1)], Positive] = {}
    tail: Positive | Literal["fit"] | None = None
    tail_years: float = Field(1.0, gt=0, le=LONGEST_TAIL_YEARS)


class Links(NamedTuple):
    """A triangle's steps from one age to the next. Each array is (origins, ages - 1).

    Attributes:
        observed: Whether the origin was seen at both ages.
        before: Its cumulative amount at the earlier age, or zero if the step was not observed.
        after: Likewise at the later age.
    """

    observed: Bools
    before: Floats
    after: Floats

    @classmethod
    def of(cls, cumulative: Floats) -> "Links":
        """Pair the neighbouring ages of a triangle, which is NaN where it was not observed."""
        before = cumulative[:, :-1]
        after = cumulative[:, 1:]
        observed = np.isfinite(before) & np.isfinite(after)
        return cls(observed=observed, before=np.where(observed, before, 0), after=np.where(observed, after, 0))


@dataclass(frozen=True)
class Ladder:
    """One triangle and its factors. Step ``k`` goes from age ``k`` to ``k + 1``; the last steps may be a tail.

    Attributes:
        cumulative: (origins, ages). The amounts, with NaN where they were not observed.
        estimated: (ages - 1,). The volume-weighted factors.
        factors: (steps,). The factors as used, with any selections and tail.
        last_share: The share of the last origin period that has gone by the valuation.
    """

    cumulative: Floats
    estimated: Floats
    factors: Floats
    last_share: float

    @cached_property
    def links(self) -> Links:
        """The steps that were observed, with the amounts at either end."""
        return Links.of(self.cumulative)

    @cached_property
    def latest_age(self) -> Ints:
        """By origin, its age on the last diagonal, or the triangle's last age if it is older."""
        origins, ages = self.cumulative.shape
        return np.minimum(origins - 1 - np.arange(origins), ages - 1)

    @cached_property
    def latest(self) -> Floats:
        """By origin, its cumulative amount at that age, or zero if there is none."""
        origin = np.arange(len(self.cumulative))
        return np.nan_to_num(self.cumulative[origin, self.latest_age])

    @cached_property
    def ahead(self) -> Bools:
        """(origins, steps). Whether the step is still to come."""
        return np.arange(len(self.factors)) >= self.latest_age[:, None]

    @cached_property
    def projected(self) -> Floats:
        """(origins, steps + 1). The expected cumulative amounts, which are flat at the latest one up to its age."""
        growth = np.cumprod(np.where(self.ahead, self.factors, 1.0), axis=1)
        from_first_age = np.pad(growth, ((0, 0), (1, 0)), constant_values=1.0)
        return self.latest[:, None] * from_first_age

    @cached_property
    def occurred(self) -> Floats:
        """By origin, the share of its projected reserve that is for claims which have already occurred.

        Factors take an incomplete last period to the ultimate of a whole one, which is then prorated.
        """
        shares = np.ones(len(self.latest))
        ultimate = self.projected[-1, -1]
        paid = self.latest[-1]
        if self.last_share < 1 and ultimate != paid:
            prorated_reserve = self.last_share * ultimate - paid
            shares[-1] = np.clip(prorated_reserve / (ultimate - paid), 0, 1)
        return shares

    @cached_property
    def future(self) -> Floats:
        """(origins, steps). The expected payments, which are zero in steps that have passed."""
        return np.diff(self.projected, axis=1) * self.occurred[:, None]

    @cached_property
    def reserves(self) -> Floats:
        """By origin, what it is expected still to pay."""
        return self.future.sum(axis=1)

    @property
    def periods(self) -> int:
        """The number of periods after the valuation in which something may be paid."""
        return len(self.factors)

    @cached_property
    def period(self) -> Ints:
        """(origins, steps). The period after the valuation in which each step to come falls, from 0."""
        return np.maximum(np.arange(len(self.factors)) - self.latest_age[:, None], 0)


def _with_selections(estimated: Floats, selected: dict[int, float]) -> Floats:
    """The estimated factors, with the user's in their place."""
    factors = estimated.copy()
    for step, factor in selected.items():
        if step > len(factors):
            raise InputError(
                f"factors: the triangle has {len(factors)} steps, so there is no step {step}. Use tail for more."
            )
        factors[step - 1] = factor
    return factors


def _fitted_tail(factors: Floats, steps_per_year: int, label: str) -> Floats:
    """Continue a straight line through the logs of the factors' excess over 1."""
    growing = np.flatnonzero(factors > 1 + LEAST_GROWTH)
    if len(growing) > 1:
        slope, intercept = np.polyfit(growing, np.log(factors[growing] - 1), 1)
        if slope < 0:
            steps = len(factors) + np.arange(LONGEST_TAIL_YEARS * steps_per_year)
            excess = np.exp(intercept + slope * steps)
            return 1 + excess[excess > LEAST_TAIL_GROWTH]
    raise InputError(f"The factors{label} do not decay, so no tail can be fitted. Give one, such as tail = 1.05.")


def _tail(
    factors: Floats, settings: ChainLadderSettings, steps_per_year: int, label: str, warnings: list[str], measure: str
) -> Floats:
    """The factors of the steps beyond the triangle. If there are none, and some seem needed, it adds a warning."""
    if settings.tail == "fit":
        return _fitted_tail(factors, steps_per_year, label)
    if settings.tail is not None:
        steps = max(round(settings.tail_years * steps_per_year), 1)
        return np.full(steps, settings.tail ** (1 / steps))
    last_year = np.prod(factors[-steps_per_year:])
    if last_year > STILL_GROWING:
        amounts = "Payments" if measure == "paid" else "Incurred amounts"
        warnings.append(
            f"{amounts}{label} still grow by {last_year - 1:.0%} in the triangle's last year, and there is no tail."
        )
    return np.zeros(0)


def fit_ladder(
    cumulative: Floats,
    last_share: float,
    months: int,
    settings: ChainLadderSettings,
    label: str,
    warnings: list[str],
    measure: Amounts = "paid",
) -> Ladder:
    """Estimate a triangle's volume-weighted factors, and apply any selections and tail.

    Args:
        cumulative: (origins, ages). The amounts, with NaN where they were not observed.
        last_share: The share of the last origin period that has gone by the valuation.
        months: The length of a period.
        settings: The selected factors and the tail.
        label: Names the coverage in messages, as in ``" for injury"``. It may be empty.
        warnings: Where to add doubts about the factors.
        measure: What the amounts are, for messages.

    Returns:
        The ladder. A step with nothing to develop from has an estimated factor of 1.

    Raises:
        InputError: A selected step is beyond the triangle, or a tail is to be fitted to factors that do not decay.
    """
    links = Links.of(cumulative)
    before = links.before.sum(axis=0)
    after = links.after.sum(axis=0)
    has_volume = before > ROUNDING * np.nanmax(np.abs(cumulative), initial=0)
    estimated = np.divide(after, before, out=np.ones(len(before)), where=has_volume)
    factors = _with_selections(estimated, settings.factors)

    # A step that was seen to go from nothing to nothing needs no warning.
    may_develop = (after != before) | ~links.observed.any(axis=0)
    without_estimate = np.flatnonzero(~has_volume & may_develop) + 1
    unselected = [step for step in without_estimate if step not in settings.factors]
    if unselected:
        warnings.append(
            f"Nothing had been {measure}{label} to develop from in step {some(unselected)}, so its factor is 1. "
            "Select one in factors."
        )
    tail = _tail(factors, settings, 12 // months, label, warnings, measure)
    return Ladder(cumulative=cumulative, estimated=estimated, factors=np.append(factors, tail), last_share=last_share)
