"""Posteriors of step functions and trends without sampling."""

from collections.abc import Callable, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

from jaxreserve.arrays import Floats

LogCell = Callable[[int, Floats], Floats]  # the log likelihood of one cell's data, at each of an array of levels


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


class Exact(NamedTuple):
    """A posterior's mean function in each cell, its chance of a change before each cell, and its log evidence."""

    values: Floats
    change_chance: Floats
    log_evidence: float


class Priors(NamedTuple):
    """Log densities: of a tuple of jumps, of the first level or slope, of the next, and of a trend's intercept."""

    log_jumps: Callable[[tuple[int, ...]], float]
    log_first: Callable[[Floats], Floats]
    log_next: Callable[[Floats, Floats], Floats]
    log_intercept: Callable[[Floats], Floats] | None = None


def mixture(parts: Sequence[Exact], log_weights: ArrayLike = 0.0) -> Exact:
    """The posterior over several models, given their log prior weights."""
    log_evidence = np.array([part.log_evidence for part in parts]) + np.asarray(log_weights)
    share = softmax(log_evidence)
    values = share @ [part.values for part in parts]
    return Exact(values, share @ [part.change_chance for part in parts], float(logsumexp(log_evidence)))


def _integrate(log_factors: list[tuple[Floats, list[int]]], grid: Floats) -> tuple[Floats, float]:
    """The mean of each variable on the grid, and the log integral, of a product of factors in a few variables each."""
    tops = [log_factor.max() for log_factor, _ in log_factors]
    operands = []
    for (log_factor, variables), top in zip(log_factors, tops, strict=True):
        operands += [np.exp(log_factor - top), variables]
    count = 1 + max(max(variables) for _, variables in log_factors)
    marginals = np.array([np.einsum(*operands, [variable], optimize="greedy") for variable in range(count)])
    total = marginals[0].sum()
    return marginals @ grid / total, np.log(total) + sum(tops) + count * np.log(grid[1] - grid[0])


def _given_steps(log_cell: LogCell, edges: list[int], priors: Priors, grid: Floats) -> tuple[Floats, float]:
    """The variables are the segments' levels."""
    factors = [(priors.log_first(grid), [0])]
    for j, (start, end) in enumerate(pairwise(edges)):
        factors.append((sum(log_cell(cell, grid) for cell in range(start, end)), [j]))
        if j:
            factors.append((priors.log_next(*np.meshgrid(grid, grid, indexing="ij")), [j - 1, j]))
    levels, log_evidence = _integrate(factors, grid)
    return np.repeat(levels, np.diff(edges)), log_evidence


def _given_kinks(log_cell: LogCell, edges: list[int], priors: Priors, grid: Floats) -> tuple[Floats, float]:
    """The variables are the trend's heights at the edges."""
    assert priors.log_intercept is not None
    lengths = np.diff(edges)
    slopes = [(grid - grid[:, None]) / length for length in lengths]
    factors = [(priors.log_intercept(grid), [0]), (priors.log_first(slopes[0]), [0, 1])]
    for j, (start, end) in enumerate(pairwise(edges)):
        terms = [log_cell(cell, grid[:, None] + slopes[j] * (cell - start)) for cell in range(start, end)]
        factors.append((sum(terms) - np.log(lengths[j]), [j, j + 1]))
        if j:
            factors.append(
                (priors.log_next(*np.broadcast_arrays(slopes[j - 1][..., None], slopes[j])), [j - 1, j, j + 1])
            )
    heights, log_evidence = _integrate(factors, grid)
    return np.interp(np.arange(edges[-1]), edges, heights), log_evidence


def sum_over_positions(log_cell: LogCell, cells: int, max_jumps: int, priors: Priors, grid: Floats) -> Exact:
    """The posterior of a step function or, with a prior on the intercept, of a trend, under any likelihood.

    Every arrangement of up to ``max_jumps`` jumps is listed, and its levels or heights are integrated on an even grid.
    """
    given_edges = _given_steps if priors.log_intercept is None else _given_kinks
    parts = []
    for count in range(max_jumps + 1):
        for jumps in combinations(range(1, cells), count):
            values, log_evidence = given_edges(log_cell, [0, *jumps, cells], priors, grid)
            has_jump = np.isin(np.arange(cells), jumps).astype(float)
            parts.append(Exact(values, has_jump, log_evidence + priors.log_jumps(jumps)))
    return mixture(parts)


def normal_steps(values: Floats, variance: float, log_count: Floats, mean: float, level_variance: float) -> Exact:
    """The posterior of a step function with independent normal levels, on normal data of any length.

    The levels integrate out, and a recursion over the number of segments sums over their positions.
    """
    cells = len(values)
    running = np.append(0, np.cumsum(values - mean))
    length = np.maximum(np.arange(cells + 1) - np.arange(cells + 1)[:, None], 0)
    total = running - running[:, None]
    precision = length / variance + 1 / level_variance
    log_marginal = (total / variance) ** 2 / precision / 2 - np.log(precision * level_variance) / 2
    log_segment = np.where(length > 0, log_marginal, -np.inf)

    # Row k holds the log weight of k segments that end at each edge, or that begin there and end with the grid.
    before = [np.where(np.arange(cells + 1) == 0, 0.0, -np.inf)]
    after = [before[0][::-1]]
    for _ in log_count:
        before.append(logsumexp(before[-1][:, None] + log_segment, axis=0))
        after.append(logsumexp(log_segment + after[-1], axis=1))
    log_evidence = logsumexp([weight + before[k + 1][-1] for k, weight in enumerate(log_count)])
    chance = np.zeros_like(log_segment)  # of each segment, by its two edges
    for k, weight in enumerate(log_count):
        for earlier in range(k + 1):
            chance += np.exp(weight + before[earlier][:, None] + log_segment + after[k - earlier] - log_evidence)
    weighted = chance * total / variance / precision
    means = mean + np.cumsum(weighted.sum(axis=1) - weighted.sum(axis=0))[:-1]
    return Exact(means, chance.sum(axis=0)[:-1], float(log_evidence))
