"""The chain-ladder projection that ``mack`` and ``odp`` share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError, Settings, some
from jaxreserve.portfolio.triangles import Grain

Positive = Annotated[float, Field(gt=0)]
LONGEST_TAIL_YEARS = 30


class ChainLadderSettings(Settings):
    grain: Grain | None = None
    by_coverage: bool = False
    factors: dict[Annotated[int, Field(ge=1)], Positive] = {}  # by step: 1 is from the first age to the second
    tail: Positive | Literal["fit"] | None = None
    tail_years: float = Field(1.0, gt=0, le=LONGEST_TAIL_YEARS)  # over which a given tail is paid


@dataclass(frozen=True)
class Ladder:
    """One triangle and its factors. Step ``k`` goes from age ``k`` to ``k + 1``; the last steps may be a tail."""

    cumulative: Floats  # (origins, ages)
    estimated: Floats  # (ages - 1,) volume-weighted
    factors: Floats  # (steps,) as used
    last_share: float

    @cached_property
    def pairs(self) -> NDArray[np.bool_]:
        """(origins, ages - 1): the steps that were observed."""
        return _pairs(self.cumulative)

    @cached_property
    def latest_age(self) -> NDArray[np.intp]:
        origins, ages = self.cumulative.shape
        return np.minimum(origins - 1 - np.arange(origins), ages - 1)

    @cached_property
    def latest(self) -> Floats:
        return np.nan_to_num(self.cumulative[np.arange(len(self.cumulative)), self.latest_age])

    @cached_property
    def ahead(self) -> NDArray[np.bool_]:
        """(origins, steps): the steps still to come."""
        return np.arange(len(self.factors)) >= self.latest_age[:, None]

    @cached_property
    def projected(self) -> Floats:
        """(origins, steps + 1), flat at the latest value up to its age."""
        growth = np.cumprod(np.where(self.ahead, self.factors, 1.0), axis=1)
        return self.latest[:, None] * np.pad(growth, ((0, 0), (1, 0)), constant_values=1.0)

    @cached_property
    def occurred(self) -> Floats:
        """By origin, the share of its projected reserve that is for claims which have already occurred.

        Factors take an incomplete last period to the ultimate of a whole one, which is then prorated.
        """
        shares, ultimate, paid = np.ones(len(self.latest)), self.projected[-1, -1], self.latest[-1]
        if self.last_share < 1 and ultimate != paid:
            shares[-1] = np.clip((self.last_share * ultimate - paid) / (ultimate - paid), 0, 1)
        return shares

    @cached_property
    def future(self) -> Floats:
        """(origins, steps): the expected payments."""
        return np.diff(self.projected, axis=1) * self.occurred[:, None]

    @cached_property
    def period(self) -> NDArray[np.intp]:
        """(origins, steps): the period after the valuation in which each step to come falls, from 0."""
        return np.maximum(np.arange(len(self.factors)) - self.latest_age[:, None], 0)


def _pairs(cumulative: Floats) -> NDArray[np.bool_]:
    return np.isfinite(cumulative[:, :-1]) & np.isfinite(cumulative[:, 1:])


def _tail(factors: Floats, settings: ChainLadderSettings, per_year: int, label: str) -> Floats:
    if settings.tail is None:
        return np.zeros(0)
    if settings.tail != "fit":
        steps = max(round(settings.tail_years * per_year), 1)
        return np.full(steps, settings.tail ** (1 / steps))
    growing = np.flatnonzero(factors > 1 + 1e-9)
    slope, intercept = np.polyfit(growing, np.log(factors[growing] - 1), 1) if len(growing) > 1 else (0, 0)
    if slope >= 0:
        raise InputError(f"The factors{label} do not decay, so no tail can be fitted. Give one, such as tail = 1.05.")
    excess = np.exp(intercept + slope * (len(factors) + np.arange(LONGEST_TAIL_YEARS * per_year)))
    return 1 + excess[excess > 1e-7]


def fit_ladder(
    cumulative: Floats, last_share: float, months: int, settings: ChainLadderSettings, label: str, warnings: list[str]
) -> Ladder:
    """``label`` names the coverage in messages."""
    pairs = _pairs(cumulative)
    before, after = (np.where(pairs, part, 0).sum(axis=0) for part in (cumulative[:, :-1], cumulative[:, 1:]))
    usable = before > 1e-12 * np.nanmax(np.abs(cumulative), initial=0)
    estimated = np.where(usable, after / np.where(usable, before, 1), 1.0)
    factors = estimated.copy()
    for step, factor in settings.factors.items():
        if step > len(factors):
            raise InputError(
                f"factors: the triangle has {len(factors)} steps, so there is no step {step}. Use tail for more."
            )
        factors[step - 1] = factor
    blind = [
        k + 1
        for k in np.flatnonzero(~usable & ((after != before) | ~pairs.any(axis=0)))
        if k + 1 not in settings.factors
    ]
    if blind:
        warnings.append(
            f"Nothing had been paid{label} to develop from in step {some(blind)}, so its factor is 1. "
            "Select one in factors."
        )
    if settings.tail is None and len(factors) and np.prod(factors[-(12 // months) :]) > 1.02:
        growth = np.prod(factors[-(12 // months) :]) - 1
        warnings.append(
            f"Payments{label} still grow by {growth:.0%} in the triangle's last year, and there is no tail."
        )
    return Ladder(cumulative, estimated, np.append(factors, _tail(factors, settings, 12 // months, label)), last_share)
