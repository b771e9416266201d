"""Patterns of active coverages, and the ways to write one.

A pattern's mask has a flag for each coverage, and its code has a bit for each. Its number is its place among the
patterns that a fit knows, whose masks are the columns of a (coverages, patterns) array.
"""

from itertools import compress

import numpy as np

from jaxreserve.arrays import Bools, Ints


def pattern_codes(active: Bools) -> Ints:
    """Return the code of each column of (coverages, claims) flags."""
    bits = 1 << np.arange(len(active))
    return bits @ active


def pattern_masks(codes: Ints, coverage_count: int) -> Bools:
    """Return the masks of these codes, as (coverages, patterns)."""
    bits = 1 << np.arange(coverage_count)
    return (codes & bits[:, None]) > 0


def pattern_numbers(masks: Bools, active: Bools) -> Ints:
    """Find each column of ``active`` among ``masks``. A pattern that is not there gets 0, the commonest."""
    number_of_code = np.zeros(2 ** len(masks), np.intp)
    number_of_code[pattern_codes(masks)] = np.arange(masks.shape[1])
    return number_of_code[pattern_codes(active)]


def pattern_names(coverages: tuple[str, ...], masks: Bools) -> list[str]:
    """Name each pattern by its active coverages, as in "injury + damage"."""
    return [" + ".join(compress(coverages, mask)) or "none" for mask in masks.T]
