"""Walker's alias tables, for weighted picks in constant time."""

import numpy as np
from numpy.typing import NDArray

from jaxreserve.arrays import Floats


def alias_table(weights: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """For weights whose mean is 1: the chance of staying with an even pick, and where to go otherwise.

    Light entries draw on the heavy ones in turn. A heavy one that is overdrawn then draws on the next.
    """
    is_heavy = weights >= min(1.0, weights.max())
    light, heavy = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy)
    drawn, spare = np.append(0.0, np.cumsum(1 - weights[light])), np.cumsum(weights[heavy] - 1)
    stay, alias = weights.copy(), np.empty(len(weights), np.intp)
    alias[light] = heavy.take(np.searchsorted(spare, drawn[:-1], "right"), mode="clip")
    alias[heavy] = np.append(heavy[1:], heavy[-1])
    stay[heavy] = 1 - (drawn.take(np.searchsorted(drawn, spare), mode="clip") - spare)
    return stay, alias
