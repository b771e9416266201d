"""Grids for step functions, chosen from the data. None depends on the unit of money."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import brentq

from jaxreserve.arrays import Floats

CLOCK_CELLS = 32
FACTOR_CELLS = 12
MAX_LEVELS = 48
TAIL_EVENTS = 10  # the open-ended last cell of a clock holds at least this many
BAND_SIZE = 20  # and the outer bands of a factor at least this many observations


@dataclass(frozen=True)
class Factor:
    """An axis cut into cells, or a set of categories, with the place of each observation on it."""

    name: str
    place: NDArray[np.integer]
    cuts: Floats | None  # between the cells, in the user's units; None for categories
    levels: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return len(self.levels) if self.cuts is None else len(self.cuts) + 1

    def at(self, observations: Any) -> "Factor":
        return Factor(self.name, self.place[observations], self.cuts, self.levels)


def cell_of(values: Any, cuts: Floats) -> NDArray[np.int8]:
    return np.searchsorted(cuts, values, side="right").astype(np.int8)


def clock_edges(waits: NDArray[np.integer], longest: float = np.inf) -> Floats:
    """Where cells begin, in ticks: one tick wide at first, then ever wider."""
    top = int(min(np.sort(waits)[-TAIL_EVENTS], longest)) if len(waits) >= TAIL_EVENTS else 0
    if top < CLOCK_CELLS:
        return np.arange(top + 1.0)
    powers = np.arange(CLOCK_CELLS - 1)
    growth = brentq(lambda ratio: np.sum(ratio**powers) - top, 1.0, 2.0)
    return np.unique(np.round(np.append(0.0, np.cumsum(growth**powers))))


def ticks_waited(edges: Floats, ticks: Any) -> Floats:
    """How many of these ticks lie in each cell of a clock."""
    spent = np.clip(np.asarray(ticks)[..., None] - edges, 0, np.append(np.diff(edges), np.inf))
    return np.pad(spent, [(0, 0)] * (spent.ndim - 1) + [(0, CLOCK_CELLS - len(edges))])


def off_round_numbers(values: Floats) -> Floats:
    """Move positive numbers onto a fine lattice that fixed fees and simple ratios do not fall on."""
    return 2 ** ((np.round(16 * np.log2(values) - 0.37) + 0.37) / 16)


def band_cuts(values: NDArray[Any], shares: tuple[float, ...], whole: bool) -> Floats:
    """Cuts near these quantiles that leave no band empty, and enough in the outer two."""
    if not len(values):
        return np.zeros(0)
    ordered = np.sort(values)
    at = ordered[(np.array(shares) * (len(ordered) - 1)).astype(int)]
    cuts = np.unique(at + 0.5 if whole else off_round_numbers(at[at > 0]))
    below = np.searchsorted(ordered, cuts)
    return cuts[(below >= BAND_SIZE) & (below <= len(ordered) - BAND_SIZE) & (np.diff(below, prepend=0) > 0)]


def numeric_cuts(values: Floats, cells: int) -> Floats:
    """Cuts between distinct values, with about as many observations in each cell."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    after = np.arange(len(distinct) - 1)
    if len(distinct) > cells:
        after = np.unique(np.searchsorted(np.cumsum(counts), counts.sum() * np.arange(1, cells) / cells))
        after = after[after < len(distinct) - 1]
    return (distinct[after] + distinct[after + 1]) / 2


def covariate_factors(name: str, values: pd.Series, cells: int = FACTOR_CELLS) -> list[Factor]:
    """A category with its rarest levels pooled; or bands of a number, and a category for its missing values."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, levels = values.cat.codes.to_numpy(), [str(level) for level in values.cat.categories]
        if len(levels) > MAX_LEVELS:
            kept = np.sort(np.argsort(-np.bincount(codes), kind="stable")[: MAX_LEVELS - 1])
            codes = np.where(np.isin(codes, kept), np.searchsorted(kept, codes), len(kept))
            levels = [*(levels[code] for code in kept), "(other)"]
        return [Factor(name, codes.astype(np.int8), None, tuple(levels))]
    numbers = values.to_numpy(float)
    cuts, missing = numeric_cuts(numbers, cells), np.isnan(numbers)
    factors = [Factor(name, cell_of(np.where(missing, np.nanmedian(numbers), numbers), cuts), cuts)]
    if missing.any():
        factors.append(Factor(f"{name} missing", missing.astype(np.int8), None, ("no", "yes")))
    return factors
