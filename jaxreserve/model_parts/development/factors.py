"""The factors that a setting names, placed on spells."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError, suggestion
from jaxreserve.model_parts.development.hazards import band, pick
from jaxreserve.model_parts.development.history import AXES, History
from jaxreserve.model_parts.development.spells import Development, Spells
from jaxreserve.model_parts.intensities.grids import Factor, band_cuts, cell_of, covariate_factors
from jaxreserve.reserve.reducers import by_claim


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FactorLookup:
    """The compiled part of ``Factors``."""

    names: tuple[str, ...] = field(metadata={"static": True})
    cuts: tuple[Any, ...]
    static: tuple[Any, ...]  # by claim, for each covariate

    def places(self, claim: Array, history: History, wait: Any) -> list[Array]:
        moving = [band(AXES[name].value(history, wait), cuts) for name, cuts in zip(self.names, self.cuts, strict=True)]
        return moving + [pick(places, claim) for places in self.static]


class Factors:
    """History factors, which change as a claim develops, and covariates, which do not."""

    def __init__(
        self, setting: str, names: list[str], development: Development, covariates: pd.DataFrame, sample: Spells
    ) -> None:
        """Bands are cut at quantiles of ``sample``."""
        names = [n for name in names for n in (covariates.columns if name == "covariates" else [name])]
        known = [*(axis for axis in AXES if axis != "wait" or setting == "size_factors"), *covariates.columns]
        for name in names:
            if name not in known:
                raise InputError(
                    f"{setting}: {name!r} is not a factor.{suggestion(name, known)} Choose from {', '.join(known)}."
                )
            if name in AXES and name in covariates:
                raise InputError(
                    f"The covariate {name!r} has the name of a history factor. Give it another in data.columns."
                )
        self.uses_wait = setting == "size_factors"
        self.units = {"money": development.money, "ticks": development.clock.days_per_tick}
        self.cuts: dict[str, Floats] = {}  # by history factor, in the model's units
        for name in dict.fromkeys(name for name in names if name in AXES):
            axis = AXES[name]
            values = axis.value(sample.history, sample.wait * self.uses_wait)
            whole = axis.unit in ("count", "ticks", "days")
            cuts = band_cuts(
                values if whole else values[sample.history.count > (name == "last_ratio")], axis.shares, whole
            )
            if len(cuts):
                self.cuts[name] = cuts
        static = [
            f for name in dict.fromkeys(names) if name not in AXES for f in covariate_factors(name, covariates[name])
        ]
        # Placed by claim. The engine takes ordered factors first, then categories.
        self.static = sorted((f for f in static if f.size > 1), key=lambda factor: factor.cuts is None)

    @property
    def lookup(self) -> FactorLookup:
        padded = [
            np.pad(c, (0, len(AXES[name].shares) - len(c)), constant_values=np.inf) for name, c in self.cuts.items()
        ]
        return FactorLookup(
            tuple(self.cuts), tuple(padded), tuple(by_claim(f.place.astype(np.int32)) for f in self.static)
        )

    def place(self, claim: np.ndarray, history: History, wait: np.ndarray) -> list[Factor]:
        moving = [
            Factor(
                name,
                cell_of(AXES[name].value(history, wait * self.uses_wait), cuts),
                cuts * self.units.get(AXES[name].unit, 1),
            )
            for name, cuts in self.cuts.items()
        ]
        return [*moving, *(factor.at(claim) for factor in self.static)]
