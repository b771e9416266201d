"""Thin bands share their neighbour's parameters."""

import numpy as np
from numpy.typing import NDArray


def pool(counts: NDArray[np.number], fewest: int) -> NDArray[np.intp]:
    """A group for each band, so that every group of neighbours has this many, working back from the last band."""
    group, number, held = np.zeros(len(counts), np.intp), 0, 0
    for band in reversed(range(len(counts))):
        group[band], held = number, held + counts[band]
        if held >= fewest and counts[:band].sum() >= fewest:
            number, held = number + 1, 0
    return group
