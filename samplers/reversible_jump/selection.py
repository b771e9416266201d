"""Reversible jump over which terms a normal linear model has, with their coefficients integrated out.

``ChangePoints`` needs a likelihood that sums over cells. Estimates that come out of one regression do not have one,
since their errors are correlated. Here each possible change is a candidate term, of any shape, and the data enter only
through the terms' information matrix and score.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from samplers.arrays import Tensor
from samplers.distributions import checks, streams
from samplers.kernel import Key

EMPTY = -1  # a slot that holds no term


class Selection(NamedTuple):
    """The state of a chain of ``SelectTerms``.

    Attributes:
        term: The candidate that each slot holds, or -1. One candidate may fill several slots.
        coefficient: Its coefficient, whose prior is standard normal. That of an empty slot means nothing.
    """

    term: Int[Tensor, "slots"]
    coefficient: Float[Tensor, "slots"]


class Candidates(NamedTuple):
    """The data of ``SelectTerms``. Scale each term so that its coefficient has a standard normal prior.

    For observations ``y`` with precision ``P``, and the candidates as the columns of ``X``, the log likelihood of the
    coefficients ``b`` is ``score @ b - b @ information @ b / 2``.

    Attributes:
        information: ``X.T @ P @ X``.
        score: ``X.T @ P @ y``.
        chance: The prior chance that a free slot's term is each candidate. They add up to 1, and padding has 0.
        log_count: The log prior chance of each number of terms in the free slots, from none to all of them.
    """

    information: Float[Tensor, "candidates candidates"]
    score: Float[Tensor, "candidates"]
    chance: Float[Tensor, "candidates"]
    log_count: Float[Tensor, "free_slots+1"]


class SelectionInfo(NamedTuple):
    """What happened in one step of ``SelectTerms``.

    Attributes:
        changed: The share of the free slots whose term changed, by a birth, a death or a shift.
        nan_ratios: How many moves could not be evaluated. Each left its slot as it was.
        at_limit: Whether every slot was full.
    """

    changed: Array
    nan_ratios: Array
    at_limit: Array


class _Projected(NamedTuple):
    """The data in the coordinates in which the chosen terms' posterior is standard normal."""

    root: Float[Array, "slots slots"]  # the lower Cholesky factor of that posterior's precision
    candidates: Float[Array, "slots candidates"]
    score: Float[Array, "slots"]


def _project(term: Array, data: Candidates) -> _Projected:
    is_held = term != EMPTY
    rows = jnp.column_stack([jnp.asarray(data.information)[term], jnp.asarray(data.score)[term]]) * is_held[:, None]
    root = jnp.linalg.cholesky(jnp.eye(term.size) + rows[:, term] * is_held)
    solved = solve_triangular(root, rows, lower=True)
    return _Projected(root, solved[:, :-1], solved[:, -1])


def _log_bayes_factors(term: Array, data: Candidates) -> Float[Array, "candidates"]:
    """By candidate, the log of the factor by which adding it to these terms multiplies the marginal likelihood."""
    projected = _project(term, data)
    unexplained = jnp.diagonal(data.information) - jnp.sum(projected.candidates**2, axis=0)
    precision = 1 + jnp.maximum(unexplained, 0.0)
    score = data.score - projected.score @ projected.candidates
    return (score**2 / precision - jnp.log(precision)) / 2


@dataclass(frozen=True)
class SelectTerms:
    """A kernel for a normal linear model with an unknown number of terms, out of many candidates.

    Its state is a ``Selection`` and its data are ``Candidates``. A move empties one slot, weighs every candidate for it
    against leaving it empty, and draws from those weights. That is a birth, a death or a shift in the sense of Green
    (1995), whose proposal is the full conditional, so that it is always accepted (Godsill, 2001, *Journal of
    Computational and Graphical Statistics* 10). A step moves each free slot in turn, and then draws the coefficients.

    Attributes:
        fixed: How many leading slots keep their terms, as an intercept or a trend does.
    """

    fixed: int = 0

    def __post_init__(self) -> None:
        checks.require_count("fixed", self.fixed, least=0)

    def _log_prior_odds(self, others: Array, data: Candidates) -> Array:
        """For filling a slot when so many other free ones are full. All ways to place the terms are equally likely."""
        free = len(data.log_count) - 1
        counts = others + jnp.arange(2)
        log_each_way = jnp.asarray(data.log_count)[counts] + gammaln(counts + 1.0) + gammaln(free - counts + 1.0)
        return log_each_way[1] - log_each_way[0]

    def _move(self, term: Array, slot: Array, uniform: Array, data: Candidates) -> tuple[Array, Array]:
        """Draw one slot's term afresh, and say whether that failed."""
        others = term.at[slot].set(EMPTY)
        log_odds = self._log_prior_odds(jnp.sum(others[self.fixed :] != EMPTY), data)
        log_weight = jnp.append(0.0, log_odds + jnp.log(data.chance) + _log_bayes_factors(others, data))
        running = jnp.cumsum(jnp.exp(log_weight - log_weight.max()))
        drawn = jnp.sum(running < uniform * running[-1]) + EMPTY
        failed = jnp.isnan(running[-1])
        return jnp.where(failed, term, term.at[slot].set(drawn.astype(term.dtype))), failed

    def __call__(self, key: Key, state: Selection, data: Candidates) -> tuple[Selection, SelectionInfo]:
        """Take one step of one chain.

        Args:
            key: The random key.
            state: The terms and their coefficients.
            data: What the data say of the candidates, and the prior on them.

        Returns:
            The new state, and how much of it changed.

        Raises:
            ValueError: If the shapes of the state and the data do not fit together.
        """
        slots = state.term.size
        candidates = data.score.size
        if len(data.log_count) != slots - self.fixed + 1:
            raise ValueError(f"log_count needs an entry for each count from 0 to the {slots - self.fixed} free slots.")
        if data.information.shape != (candidates, candidates) or data.chance.shape != (candidates,):
            raise ValueError(f"information and chance must have a row for each of the score's {candidates} candidates.")

        move_key, coefficient_key = streams.split(key)
        free = jnp.arange(self.fixed, slots)
        turns = (free, streams.uniform(move_key, free.shape))
        term, failed = lax.scan(lambda term, turn: self._move(term, *turn, data), jnp.asarray(state.term), turns)

        projected = _project(term, data)
        whitened = projected.score + streams.normal(coefficient_key, (slots,))
        coefficient = solve_triangular(projected.root.T, whitened, lower=False)
        changed = jnp.mean((term != state.term)[self.fixed :], dtype=float)
        return Selection(term, coefficient), SelectionInfo(changed, failed.sum(), jnp.all(term != EMPTY))
