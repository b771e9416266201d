"""Grids for step functions, chosen from the data. None depends on the unit of money."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

from jaxreserve.arrays import Bools, Floats, Ints

CLOCK_CELLS = 32  # the most cells along a clock
FACTOR_CELLS = 12  # and along any other factor
MAX_LEVELS = 48  # of a category, counting the one that pools the rest
POOLED_LEVEL = "(other)"
TAIL_EVENTS = 10  # the open-ended last cell of a clock holds at least this many
BAND_SIZE = 20  # and the outer bands of a factor at least this many observations
_LATTICE_STEPS = 16  # to each doubling
_LATTICE_OFFSET = 0.37  # of a step, which keeps the lattice off the powers of two


@dataclass(frozen=True)
class Factor:
    """An axis cut into cells, or a set of categories.

    Attributes:
        name: Its name in tables and settings.
        place: The cell or level of each observation.
        cuts: The boundaries between the cells, in the user's units, or None for categories.
        levels: The names of the categories.
    """

    name: str
    place: Ints
    cuts: Floats | None
    levels: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        """The number of cells or levels."""
        return len(self.levels) if self.cuts is None else len(self.cuts) + 1

    def at(self, observations: Ints | Bools | slice) -> "Factor":
        """Return the same factor, with the places of these observations only."""
        return replace(self, place=self.place[observations])


def cell_of(values: ArrayLike, cuts: Floats) -> NDArray[np.int8]:
    """Return the cell of each value. One that equals a cut lies in the cell above it."""
    return np.asarray(np.searchsorted(cuts, values, side="right")).astype(np.int8)


def clock_edges(waits: Ints, longest: float = np.inf) -> Floats:
    """Choose where a clock's cells begin, in ticks: one tick wide at first, and then ever wider.

    Args:
        waits: The ticks until each observed event.
        longest: The latest tick at which the open-ended last cell may begin.
    """
    last_edge = int(min(np.sort(waits)[-TAIL_EVENTS], longest)) if len(waits) >= TAIL_EVENTS else 0
    if last_edge < CLOCK_CELLS:
        return np.arange(last_edge + 1.0)
    powers = np.arange(CLOCK_CELLS - 1)
    growth = brentq(lambda ratio: np.sum(ratio**powers) - last_edge, 1.0, 2.0)
    return np.unique(np.round(np.append(0.0, np.cumsum(growth**powers))))


def ticks_waited(edges: Floats, ticks: ArrayLike) -> Floats:
    """Split waits of so many ticks among a clock's cells, on a new last axis that is padded to ``CLOCK_CELLS``."""
    widths = np.append(np.diff(edges), np.inf)
    spent = np.clip(np.asarray(ticks)[..., None] - edges, 0, widths)
    leading_axes = [(0, 0)] * (spent.ndim - 1)
    return np.pad(spent, [*leading_axes, (0, CLOCK_CELLS - len(edges))])


def off_round_numbers(values: Floats) -> Floats:
    """Move positive numbers onto a fine lattice that fixed fees and simple ratios do not fall on."""
    steps = np.round(_LATTICE_STEPS * np.log2(values) - _LATTICE_OFFSET)
    return 2 ** ((steps + _LATTICE_OFFSET) / _LATTICE_STEPS)


def band_cuts(values: Floats | Ints, shares: tuple[float, ...], whole: bool) -> Floats:
    """Choose cuts near some quantiles that leave no band empty, and enough observations in the outer two.

    Args:
        values: The observations.
        shares: The quantiles' levels, ascending.
        whole: Whether the values are whole numbers, which are cut half-way. Otherwise only positive cuts are made.
    """
    if not len(values):
        return np.zeros(0)
    ordered = np.sort(values)
    quantiles = ordered[(np.array(shares) * (len(ordered) - 1)).astype(int)]
    cuts = np.unique(quantiles + 0.5 if whole else off_round_numbers(quantiles[quantiles > 0]))
    return supported_cuts(ordered.astype(float), cuts)


def supported_cuts(ordered: NDArray[np.number], cuts: Floats) -> Floats:
    """Keep the ascending cuts that leave no band of these sorted observations empty, and enough in the outer two."""
    below = np.searchsorted(ordered, cuts)
    leaves_enough = (below >= BAND_SIZE) & (below <= len(ordered) - BAND_SIZE)
    return cuts[leaves_enough & (np.diff(below, prepend=0) > 0)]


def numeric_cuts(values: Floats, cells: int) -> Floats:
    """Choose cuts between distinct values, for at most so many cells with about as many observations in each."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    cut_after = np.arange(len(distinct) - 1)
    if len(distinct) > cells:
        targets = counts.sum() * np.arange(1, cells) / cells
        cut_after = np.unique(np.searchsorted(np.cumsum(counts), targets))
        cut_after = cut_after[cut_after < len(distinct) - 1]
    return (distinct[cut_after] + distinct[cut_after + 1]) / 2


def _category_factor(name: str, values: pd.Series) -> Factor:
    """Make a factor of a category, with its rarest levels pooled if it has too many."""
    codes = values.cat.codes.to_numpy()
    levels = [str(level) for level in values.cat.categories]
    if len(levels) > MAX_LEVELS:
        commonest_first = np.argsort(-np.bincount(codes), kind="stable")
        kept = np.sort(commonest_first[: MAX_LEVELS - 1])
        codes = np.where(np.isin(codes, kept), np.searchsorted(kept, codes), len(kept))
        levels = [*(levels[code] for code in kept), POOLED_LEVEL]
    return Factor(name, codes.astype(np.int8), cuts=None, levels=tuple(levels))


def covariate_factors(name: str, values: pd.Series, cells: int = FACTOR_CELLS) -> list[Factor]:
    """Turn a covariate into factors.

    A category gives one. A number gives one of at most so many ``cells``, in which missing values lie at the median,
    and if there are any, a category that flags them.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return [_category_factor(name, values)]
    numbers = values.to_numpy(float)
    cuts = numeric_cuts(numbers, cells)
    missing = np.isnan(numbers)
    filled = np.where(missing, np.nanmedian(numbers), numbers)
    factors = [Factor(name, cell_of(filled, cuts), cuts)]
    if missing.any():
        factors.append(Factor(f"{name} missing", missing.astype(np.int8), cuts=None, levels=("no", "yes")))
    return factors
