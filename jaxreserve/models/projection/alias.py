"""Walker's alias tables, for weighted picks in constant time."""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats, Ints


class AliasTable(NamedTuple):
    """To pick by weight, pick an entry evenly, and then either stay with it or go to its alias.

    Attributes:
        stay: By entry, the chance of staying.
        alias: By entry, where to go otherwise.
    """

    stay: Floats
    alias: Ints


def alias_table(weights: Floats) -> AliasTable:
    """Make the table for weights whose mean is 1.

    Light entries draw on the heavy ones in turn. A heavy one that is overdrawn then draws on the next.
    """
    is_heavy = weights >= min(1.0, weights.max())  # rounding can leave equal weights just under 1
    light = np.flatnonzero(~is_heavy)
    heavy = np.flatnonzero(is_heavy)
    drawn = np.append(0.0, np.cumsum(1 - weights[light]))  # before each light entry, and in all
    spare = np.cumsum(weights[heavy] - 1)  # up to and including each heavy one

    alias = np.empty(len(weights), np.intp)
    alias[light] = heavy.take(np.searchsorted(spare, drawn[:-1], "right"), mode="clip")
    alias[heavy] = np.append(heavy[1:], heavy[-1])

    overdraft = drawn.take(np.searchsorted(drawn, spare), mode="clip") - spare
    stay = weights.copy()
    stay[heavy] = 1 - overdraft
    return AliasTable(stay, alias)
