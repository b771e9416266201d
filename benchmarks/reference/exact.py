"""Posteriors of step functions without sampling."""

import numpy as np
from scipy import stats
from scipy.special import gammaln

from jaxreserve.arrays import Floats


def forward_backward(
    events: Floats, exposure: Floats, jump_chance: float, first_sd: float, step_sd: float
) -> tuple[Floats, float, float]:
    """The mean intensity in each cell, the mean number of jumps, and the log evidence up to a constant.

    Independent jumps and random-walk log levels make a hidden Markov chain on a fine grid of levels.
    """
    levels, width = np.linspace(-8, 6, 701, retstep=True)
    jump = jump_chance * width * stats.norm.pdf(levels, levels[:, None], step_sd)
    transition = jump + (1 - jump_chance) * np.eye(len(levels))
    emission = stats.poisson.pmf(events[:, None], exposure[:, None] * np.exp(levels))

    forward, backward = np.empty_like(emission), np.ones_like(emission)
    belief, scale = width * stats.norm.pdf(levels, 0, first_sd), np.empty(len(events))
    for cell in range(len(events)):
        scale[cell] = belief @ emission[cell]
        forward[cell] = belief * emission[cell] / scale[cell]
        belief = forward[cell] @ transition
    jumps = 0.0
    for cell in range(len(events) - 1, 0, -1):
        ahead = emission[cell] * backward[cell] / scale[cell]
        backward[cell - 1] = transition @ ahead
        jumps += forward[cell - 1] @ jump @ ahead
    return (forward * backward) @ np.exp(levels), float(jumps), float(np.log(scale).sum())


def green_jump_counts(events: Floats, mean_count: float, shape: float, rate: float, max_jumps: int) -> Floats:
    """The posterior of the number of jumps under the prior of Green (1995), with exposure 1 per cell."""
    cells, running = len(events), np.append(0, np.cumsum(events))
    length = np.maximum(np.arange(cells + 1) - np.arange(cells + 1)[:, None], 0)
    count = np.maximum(running - running[:, None], 0)
    log_marginal = (
        shape * np.log(rate) - gammaln(shape) + gammaln(shape + count) - (shape + count) * np.log(rate + length)
    )
    segment = np.exp(log_marginal - count * np.log(running[-1] / cells)) * np.maximum(length - 1, 0)
    reach, weights = segment[0], []
    for k in range(max_jumps + 1):
        arrangements = gammaln(cells) - gammaln(2 * k + 2) - gammaln(cells - 2 * k - 1)
        weights.append(stats.poisson.pmf(k, mean_count) * reach[-1] * np.exp(-arrangements))
        reach = reach @ segment
    return np.array(weights) / np.sum(weights)
