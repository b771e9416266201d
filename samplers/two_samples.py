"""Tests of whether two samples of a scalar come from one distribution. They rest on ranks, and allow ties."""

import numpy as np
from jaxtyping import Float
from scipy import special

_TIE_BITS = 36  # of a float's 52: values that differ only by rounding are tied
_TESTS = 3  # of the distribution functions, the locations and the spreads


def rounded(values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Drop the last digits of each value.

    Args:
        values: Floats of any shape.

    Returns:
        The values rounded to 36 significant bits, so that most which differ only by rounding become equal.
    """
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(np.ldexp(mantissa, _TIE_BITS)), exponent - _TIE_BITS)


def normal_scores(values: Float[np.ndarray, "count"]) -> Float[np.ndarray, "count"]:
    """Replace each value by the normal quantile of its rank. Tied values share their middle rank.

    Args:
        values: The pooled sample, shaped (count,).

    Returns:
        Finite standard normal scores, in the order of the values.
    """
    _, group, counts = np.unique(values, return_inverse=True, return_counts=True)
    middle_ranks = np.cumsum(counts) - counts / 2
    return special.ndtri(middle_ranks / len(values))[group]


def _p_value_of_means(scores: Float[np.ndarray, "pooled"]) -> float:
    """Compare the means of the two halves, by the normal limit of the permutation test."""
    first, second = np.split(scores, 2)
    if np.ptp(rounded(scores)) == 0:
        return 1.0
    standard_error = scores.std(ddof=1) * np.sqrt(2 / len(first))
    return float(2 * special.ndtr(-abs(first.mean() - second.mean()) / standard_error))


def _p_value_of_distributions(scores: Float[np.ndarray, "pooled"]) -> float:
    """The test of Kolmogorov and Smirnov on the two halves, which ties only make more cautious."""
    first, second = np.sort(np.split(scores, 2))
    gaps = np.searchsorted(first, scores, "right") - np.searchsorted(second, scores, "right")
    return float(special.kolmogorov(np.abs(gaps).max() / np.sqrt(2 * len(first))))


def p_value(first: Float[np.ndarray, "count"], second: Float[np.ndarray, "count"]) -> float:
    """Test two independent samples of equal size for any difference, and in particular of location or spread.

    Returns:
        The least of three p-values, times three.
    """
    scores = normal_scores(np.concatenate([first, second]))
    least = min(_p_value_of_distributions(scores), _p_value_of_means(scores), _p_value_of_means(scores**2))
    return min(_TESTS * least, 1.0)
