"""Sorts states into cells of like coverage, age and value, each with enough past steps for claims to copy."""

import numpy as np

from jaxreserve.arrays import Bools, Floats, Ints

FEWEST_DONORS = 50  # in a cell
FEWEST_IN_A_GROUP = 4 * FEWEST_DONORS  # for a coverage or a band of age, which is then divided further
MOST_BANDS = 16  # of age in a group, and of value in a band of age
AGE_POWER = 2.0  # bands hold equal sums of this power of age, and so narrow among the old claims that last longest
VALUE_POWER = 0.5  # likewise of value, so that they narrow where the money is


def _bands(values: Floats, is_donor: Bools, fewest: int, power: float) -> Ints:
    """Each value's band, among bands that each hold ``fewest`` donors and about equal sums of a power."""
    ordered = np.sort(values[is_donor])
    running = np.cumsum(ordered**power)
    bands = int(np.clip(len(ordered) // fewest, 1, MOST_BANDS))
    even_places = np.searchsorted(running, running[-1] * np.arange(bands - 1, 0, -1) / bands)

    # From the top down, move each cut lower until there are enough donors above it. Equal values stay together.
    cuts = []
    band_end = len(ordered)
    for even_place in even_places:
        place = max(min(even_place, band_end - fewest), 0)
        band_start = int(np.searchsorted(ordered, ordered[place]))
        if band_start >= fewest:
            cuts.append(ordered[band_start])
            band_end = band_start
    return np.searchsorted(np.sort(cuts), values, "right")


def _pool_small_groups(group: Ints, is_donor: Bools) -> Ints:
    """Each state's group, after those with few donors have joined the largest."""
    donors = np.bincount(group[is_donor], minlength=group.max() + 1)
    pooled = np.where(donors >= FEWEST_IN_A_GROUP, np.arange(len(donors)), donors.argmax())
    return pooled[group]


def assign_cells(group: Ints, value: Floats, age: Floats | None, is_donor: Bools) -> Ints:
    """Divide states by group, then by age, and then by value.

    Args:
        group: By state, a number for its coverage.
        value: By state, its fitted value.
        age: By state, its age. None for claims that are just being reported.
        is_donor: By state, whether the step that followed it has been seen.

    Returns:
        By state, its cell, from 0.
    """
    group = _pool_small_groups(group, is_donor)
    cell = np.zeros_like(group)
    cells_so_far = 0
    for label in np.unique(group):
        in_group = np.flatnonzero(group == label)
        age_band: Ints = np.zeros_like(in_group)
        if age is not None:
            age_band = _bands(age[in_group], is_donor[in_group], FEWEST_IN_A_GROUP, AGE_POWER)
        for band in range(age_band.max() + 1):
            in_band = in_group[age_band == band]
            value_band = _bands(value[in_band], is_donor[in_band], FEWEST_DONORS, VALUE_POWER)
            cell[in_band] = cells_so_far + value_band
            cells_so_far += int(value_band.max()) + 1
    return cell
