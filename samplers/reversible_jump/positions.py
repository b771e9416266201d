"""Priors on the number and positions of jumps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike
from scipy.special import betaln, gammaln

from samplers.reversible_jump.step_function import take


class Positions(NamedTuple):
    """A prior whose log is a term in the number of jumps, plus one per jump, plus one per segment.

    Build it with the functions below, or from tables of your own. Minus infinity forbids.
    """

    log_count: Any  # (max_jumps + 1,) for one arrangement of that many jumps
    log_edge: Any = None  # (cells + 1,) for a jump at that edge
    log_length: Any = None  # (cells + 1,) for a segment of that many cells

    def log_split(self, left: Array, middle: Array, right: Array) -> Array:
        """The terms that a jump at the middle edge adds, the count apart."""
        total = jnp.zeros(()) if self.log_edge is None else take(self.log_edge, middle)
        if self.log_length is not None:
            total += take(self.log_length, middle - left) + take(self.log_length, right - middle)
            total -= take(self.log_length, right - left)
        return total


def independent_jumps(probability: ArrayLike, cells: int, max_jumps: int) -> Positions:
    """A jump at each of the ``cells - 1`` inner edges independently: the Poisson process on a grid."""
    chance = np.broadcast_to(np.asarray(probability, float), cells - 1)
    if ((chance < 0) | (chance >= 1)).any():
        raise ValueError("a jump probability must be at least 0 and below 1")
    with np.errstate(divide="ignore"):
        return Positions(np.zeros(max_jumps + 1), np.pad(np.log(chance) - np.log1p(-chance), 1))


def learned_jumps(cells: int, max_jumps: int, a: float = 1.0, b: float = 2.0) -> Positions:
    """Independent jumps whose common probability has a Beta(a, b) prior, integrated out exactly.

    Given ``k`` jumps the probability is Beta(a + k, b + cells - 1 - k).
    """
    count = np.arange(max_jumps + 1)
    log_count = betaln(a + count, b + np.maximum(cells - 1 - count, 0))
    return Positions(np.where(count < cells, log_count, -np.inf))


def spaced_jumps(mean_count: float, cells: int, max_jumps: int) -> Positions:
    """Green (1995): a Poisson number ``k`` of jumps, at the even order statistics of ``2k + 1`` edges."""
    count = np.arange(max_jumps + 1)
    spare = cells - 2 * count - 2
    log_choices = gammaln(cells) - gammaln(2 * count + 2) - gammaln(np.maximum(spare, 0) + 1)
    log_count = count * np.log(mean_count) - gammaln(count + 1) - log_choices
    with np.errstate(divide="ignore"):
        log_length = np.log(np.maximum(np.arange(cells + 1) - 1, 0))
    return Positions(np.where(spare >= 0, log_count, -np.inf), None, log_length)
