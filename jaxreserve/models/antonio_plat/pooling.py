"""Thin bands share their neighbour's parameters."""

import numpy as np

from jaxreserve.arrays import Floats, Ints


def pool(counts: Ints | Floats, fewest: int) -> Ints:
    """Gather neighbouring bands into groups that each hold enough observations.

    Args:
        counts: The observations in each band.
        fewest: How many a group needs. If there are not so many in all, there is one group.

    Returns:
        Each band's group. Groups are formed, and numbered from 0, working back from the last band.
    """
    groups = np.zeros(len(counts), np.intp)
    group = 0
    held = 0
    for band in reversed(range(len(counts))):
        groups[band] = group
        held += counts[band]
        if held >= fewest and counts[:band].sum() >= fewest:
            group += 1
            held = 0
    return groups
