"""A distribution of payments as a table of its log quantiles, at evenly spaced standard normal scores."""

import numpy as np
from scipy.special import ndtr

from jaxreserve.arrays import Floats

LARGEST_SCORE = 10.0  # beyond which even a log-normal with a deviation of 4 has next to none of its mean
SCORE_STEP = 0.05
SCORES = np.linspace(-LARGEST_SCORE, LARGEST_SCORE, round(2 * LARGEST_SCORE / SCORE_STEP) + 1)
_CHANCES = np.exp(-(SCORES**2) / 2) * SCORE_STEP / np.sqrt(2 * np.pi)


def limited_means(log_quantiles: Floats, room: Floats) -> Floats:
    """Return the mean of a payment that has these log quantiles, when it is cut at each of these amounts."""
    quantiles = np.exp(log_quantiles)
    up_to = np.cumsum(_CHANCES * quantiles)
    chance_beyond = ndtr(-SCORES - SCORE_STEP / 2)
    at_quantiles = up_to + chance_beyond * quantiles
    return np.interp(room, np.append(0.0, quantiles), np.append(0.0, at_quantiles))
