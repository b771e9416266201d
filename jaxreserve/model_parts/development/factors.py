"""The factors that a setting names, placed on spells.

They are the extensions that Haastrup and Arjas (1996) suggest in section 3.1: further step functions, of a claim's
history or of its covariates, that multiply a hazard.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxreserve.arrays import Floats, Ints, Tensor
from jaxreserve.errors import InputError, suggestion
from jaxreserve.model_parts.development.hazards import band, pick
from jaxreserve.model_parts.development.history import AXES, CASE_AXES, History
from jaxreserve.model_parts.development.spells import Development, Spells
from jaxreserve.model_parts.intensities.grids import (
    Factor,
    band_cuts,
    cell_of,
    covariate_factors,
    off_round_numbers,
    supported_cuts,
)
from jaxreserve.model_parts.states import DUST
from jaxreserve.reserve.reducers import by_claim

_ALL_AXES = AXES | CASE_AXES


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FactorLookup:
    """What a compiled program needs of ``Factors``.

    Attributes:
        names: The history factors.
        cuts: For each of them, the cuts between its bands, padded with infinity.
        static: For each factor of a covariate, every claim's band or category.
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    cuts: tuple[Float[Tensor, "cuts"], ...]
    static: tuple[Int[Tensor, "claims"], ...]

    def places(self, claim: Int[Array, "n"], history: History, wait: Int[Tensor, "#n"]) -> list[Int[Array, "n"]]:
        """Place simulated claims on every factor.

        Args:
            claim: The row of the book whose covariates each has.
            history: Their states.
            wait: The ticks to their next events, or 0 where it is the wait that is being drawn.

        Returns:
            Each claim's band or category: on the history factors, and then on the covariates.
        """
        on_history = []
        for name, cuts in zip(self.names, self.cuts, strict=True):
            on_history.append(band(_ALL_AXES[name].value(history, wait), cuts))
        on_covariates = [pick(places, claim) for places in self.static]
        return on_history + on_covariates


class Factors:
    """History factors, which change as a claim develops, and covariates, which do not.

    A factor that the data leave with a single band or category is dropped.

    Args:
        setting: The name of the setting that lists the factors, for messages. Only ``size_factors`` may read the wait.
        names: History factors and covariates. The word ``covariates`` stands for all of the latter.
        development: The book's spells, which give the units.
        covariates: A row for each claim.
        sample: The spells at whose quantiles the bands are cut. If they have case reserves, that is a factor too.
        ratio_cuts: Where to cut ``last_ratio``, if not at its quantiles.

    Attributes:
        cuts: For each history factor, the cuts between its bands, in the model's units.
        static: The covariates' factors, placed by claim.

    Raises:
        InputError: A name is not a factor, or is both a history factor and a covariate.
    """

    def __init__(
        self,
        setting: str,
        names: list[str],
        development: Development,
        covariates: pd.DataFrame,
        sample: Spells,
        ratio_cuts: Sequence[float] = (),
    ) -> None:
        self._ratio_cuts = ratio_cuts
        self._uses_wait = setting == "size_factors"
        self._units = {"money": development.money, "ticks": development.clock.days_per_tick}
        names = _spelled_out(names, covariates)
        self._check(setting, names, covariates)

        on_history = [name for name in names if name in AXES]
        if sample.history.case is not None:
            on_history.extend(CASE_AXES)
        all_cuts = {name: self._cuts_of(name, sample) for name in on_history}
        self.cuts = {name: cuts for name, cuts in all_cuts.items() if len(cuts)}

        static: list[Factor] = []
        for name in names:
            if name not in AXES:
                static += covariate_factors(name, covariates[name])

        # The engine takes ordered factors first, then categories.
        varying = [factor for factor in static if factor.size > 1]
        self.static = sorted(varying, key=lambda factor: factor.cuts is None)

    def _check(self, setting: str, names: list[str], covariates: pd.DataFrame) -> None:
        """Refuse a name that is unknown or ambiguous."""
        known = [axis for axis in AXES if axis != "wait" or self._uses_wait]
        known.extend(covariates.columns)
        for name in names:
            if name not in known:
                raise InputError(
                    f"{setting}: {name!r} is not a factor.{suggestion(name, known)} Choose from {', '.join(known)}."
                )
            if name in AXES and name in covariates:
                raise InputError(
                    f"The covariate {name!r} has the name of a history factor. Give it another in data.columns."
                )

    def _values(self, name: str, history: History, wait: Ints) -> np.ndarray:
        """Read a history factor's axis. A hazard of the wait itself sees a wait of zero, as it does in simulation."""
        seen_wait = wait if self._uses_wait else np.zeros_like(wait)
        return np.asarray(_ALL_AXES[name].value(history, seen_wait))

    def _cuts_of(self, name: str, sample: Spells) -> Floats:
        """Cut a history factor where it is asked to be, or else at quantiles of the spells for which it is defined."""
        axis = _ALL_AXES[name]
        values = self._values(name, sample.history, sample.wait)
        if name in CASE_AXES:
            values = values[values > DUST]
        elif not axis.is_whole:
            payments_needed = 2 if name == "last_ratio" else 1
            values = values[sample.history.count >= payments_needed]
        if name == "last_ratio" and self._ratio_cuts:
            cuts = np.unique(off_round_numbers(np.array(self._ratio_cuts)))
            return supported_cuts(np.sort(values), cuts)
        return band_cuts(values, axis.shares, axis.is_whole)

    @property
    def of_amounts(self) -> list[str]:
        """The names of the factors that are amounts of money."""
        return [name for name in self.cuts if _ALL_AXES[name].unit == "money"]

    @property
    def lookup(self) -> FactorLookup:
        """The same factors for a compiled program, padded so that like books share one."""
        padded_cuts = []
        for name, cuts in self.cuts.items():
            unused = max(len(_ALL_AXES[name].shares) - len(cuts), 0)
            padded_cuts.append(np.pad(cuts, (0, unused), constant_values=np.inf))
        static = tuple(by_claim(factor.place.astype(np.int32)) for factor in self.static)
        return FactorLookup(names=tuple(self.cuts), cuts=tuple(padded_cuts), static=static)

    def place(self, claim: Ints, history: History, wait: Ints) -> list[Factor]:
        """Place observed spells on every factor.

        Args:
            claim: Each spell's row of the book.
            history: The claim's state as the spell began.
            wait: The spell's length in ticks.

        Returns:
            The history factors, with their cuts in days or the book's money, and then the covariates' factors.
        """
        on_history = []
        for name, cuts in self.cuts.items():
            cell = cell_of(self._values(name, history, wait), cuts)
            unit = self._units.get(_ALL_AXES[name].unit, 1)
            on_history.append(Factor(name, cell, cuts * unit))
        on_covariates = [factor.at(claim) for factor in self.static]
        return on_history + on_covariates


def _spelled_out(names: list[str], covariates: pd.DataFrame) -> list[str]:
    """Replace the word ``covariates`` by their names, and drop repeats."""
    spelled: list[str] = []
    for name in names:
        spelled.extend(covariates.columns if name == "covariates" else [name])
    return list(dict.fromkeys(spelled))
