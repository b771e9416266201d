"""Reversible jump over which terms a normal linear model has, with their coefficients integrated out.

``ChangePoints`` needs a likelihood that sums over cells. Estimates that come out of one regression do not have one,
since their errors are correlated. Here each possible change is a candidate term, of any shape, and the data enter only
through the terms' information matrix and score.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from samplers.arrays import Tensor
from samplers.distributions import checks, streams
from samplers.kernel import Key

EMPTY = -1  # a slot that holds no term

_ROUNDING = 1e-6  # how far chances may be from adding up to 1; and, as a share, information from being sound
_HOW_TO_MAKE = "Make it as X.T @ P @ X, with the candidates as the columns of X."
_TERM = checks.Rule(f"a candidate's index, or {EMPTY} for an empty slot", lambda x: x >= EMPTY)
_WHOLE = checks.Rule("1", lambda x: abs(x - 1) < _ROUNDING)


@checks.checked
class Selection(NamedTuple):
    """The state of a chain of ``SelectTerms``.

    Attributes:
        term: The candidate that each slot holds, or -1. One candidate may fill several slots.
        coefficient: Its coefficient, whose prior is standard normal. That of an empty slot means nothing.
    """

    term: Int[Tensor, "slots"]
    coefficient: Float[Tensor, "slots"]

    def check(self) -> None:
        """Check the shapes, and whatever values are not traced.

        Raises:
            TypeError: If the terms are not an array of signed integers.
            ValueError: If a term is below -1, or there is not one coefficient for each slot.
        """
        if getattr(self.term, "dtype", np.dtype(object)).kind != "i" or np.ndim(self.term) == 0:
            raise TypeError(f"term must be an array of signed integers, one for each slot, not {self.term!r:.60}.")
        checks.require("term", self.term, _TERM)
        checks.require_shape("coefficient", self.coefficient, np.shape(self.term), "which is that of term")


def _check_information(information: Float[np.ndarray, "... candidates candidates"]) -> None:
    """Refuse a matrix that is not symmetric and positive semi-definite, but for rounding."""
    checks.require("information", information, checks.FINITE)
    eigenvalues = np.linalg.eigvalsh(information)
    slack = _ROUNDING * (1 + np.abs(eigenvalues).max())  # the prior adds 1 to each
    if np.abs(information - information.swapaxes(-1, -2)).max() > slack:
        raise ValueError(f"information must be symmetric. {_HOW_TO_MAKE}")
    if eigenvalues.min() < -slack:
        raise ValueError(
            f"information must have no negative eigenvalue, but has {eigenvalues.min():.3g}. {_HOW_TO_MAKE}"
        )


def _allows_one_run(log_count: Float[Tensor, "... counts"]) -> Bool[Tensor, "..."]:
    """Whether the possible counts follow one another. A move changes the count by one, and cannot cross a gap."""
    is_possible = log_count > -np.inf
    neighbours = is_possible[..., 1:] & is_possible[..., :-1]
    return is_possible.sum(axis=-1) - neighbours.sum(axis=-1) == 1


@checks.checked
class Candidates(NamedTuple):
    """The data of ``SelectTerms``. Scale each term so that its coefficient has a standard normal prior.

    For observations ``y`` with precision ``P``, and the candidates as the columns of ``X``, the log likelihood of the
    coefficients ``b`` is ``score @ b - b @ information @ b / 2``.

    Attributes:
        information: ``X.T @ P @ X``.
        score: ``X.T @ P @ y``.
        chance: The prior chance that a free slot's term is each candidate. They add up to 1, and padding has 0.
        log_count: The log prior chance of each number of terms in the free slots, from none to all of them. Any
            constant may be added. Minus infinity rules a number out, but not one between two that are possible.
    """

    information: Float[Tensor, "candidates candidates"]
    score: Float[Tensor, "candidates"]
    chance: Float[Tensor, "candidates"]
    log_count: Float[Tensor, "free_slots+1"]

    def check(self) -> None:
        """Check the shapes, and whatever values are not traced.

        Raises:
            TypeError: If a field is not an array of real numbers.
            ValueError: If the shapes do not fit together, the information is not symmetric and positive semi-definite,
                the score is not finite, the chances do not add up to 1, or the possible counts have a gap.
        """
        for name, field in self._asdict().items():
            if not hasattr(field, "shape") or not np.ndim(field) or 0 in np.shape(field):
                raise TypeError(f"{name} must be an array with some entries, not {field!r:.60}.")
        shape = np.shape(self.score)
        checks.require_shape("information", self.information, (*shape, shape[-1]), "a row and a column for each score")
        checks.require_shape("chance", self.chance, shape, "one for each score")
        checks.require("score", self.score, checks.FINITE)
        checks.require("chance", self.chance, checks.CHANCE)
        checks.require("log_count", self.log_count, checks.LOG_TERM)
        if checks.is_known(self.information):
            _check_information(np.asarray(self.information))
        if checks.is_known(self.chance):
            checks.require("The sum of chance", np.asarray(self.chance).sum(axis=-1), _WHOLE, "Divide it by its sum.")
        if checks.is_known(self.log_count) and not _allows_one_run(np.asarray(self.log_count)).all():
            raise ValueError(f"log_count must be finite for one unbroken run of counts, but is {self.log_count}.")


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


def _suits(term: Array, fixed: int, data: Candidates) -> Bool[Array, ""]:
    """Within a compiled program, whether the terms and the data are sound. Of the information, it reads their rows."""
    information = jnp.asarray(data.information)
    diagonal = jnp.diagonal(information)
    slack = _ROUNDING * (1 + diagonal.sum())
    conditions = [
        checks.obeys(term, _TERM),
        jnp.all(term < data.score.size),
        jnp.all(term[:fixed] != EMPTY),
        checks.obeys(data.score, checks.FINITE),
        checks.obeys(data.chance, checks.CHANCE),
        checks.obeys(data.chance.sum(), _WHOLE),
        checks.obeys(data.log_count, checks.LOG_TERM),
        _allows_one_run(data.log_count),
        jnp.all(diagonal >= -slack),
        jnp.all(jnp.abs(information[term] - information[:, term].T) <= slack),
    ]
    return jnp.all(jnp.array(conditions))


@dataclass(frozen=True)
class SelectTerms:
    """A kernel for a normal linear model with an unknown number of terms, out of many candidates.

    Its state is a ``Selection`` and its data are ``Candidates``. A move empties one slot, weighs every candidate for it
    against leaving it empty, and draws from those weights. That is a birth, a death or a shift in the sense of Green
    (1995), whose proposal is the full conditional, so that it is always accepted (Godsill, 2001, *Journal of
    Computational and Graphical Statistics* 10). A step moves each free slot in turn, and then draws the coefficients.

    Attributes:
        fixed: How many leading slots keep their terms, as an intercept or a trend does.

    Raises:
        TypeError: If ``fixed`` is not an integer.
        ValueError: If it is negative.
    """

    fixed: int = 0

    def __post_init__(self) -> None:
        checks.require_count("fixed", self.fixed, least=0)
        object.__setattr__(self, "fixed", int(self.fixed))

    def _check_layout(self, state: Selection, data: Candidates, state_axes: int) -> None:
        """Check what is known even of traced arguments: their kinds, and that their shapes fit together."""
        remedy = "SelectTerms takes a Selection and Candidates."
        checks.require_kind("state", state, Selection, remedy)
        checks.require_kind("data", data, Candidates, remedy)
        state.check()
        data.check()
        if state.term.ndim != state_axes or data.score.ndim != 1 or data.log_count.ndim != 1:
            raise ValueError(
                "A chain has a vector of terms, and all share one vector of scores and one of log counts, but the "
                f"shapes are {state.term.shape}, {data.score.shape} and {data.log_count.shape}. "
                "For sample, the state's arrays lead with the chain."
            )
        slots = state.term.shape[-1]
        if slots <= self.fixed:
            raise ValueError(f"fixed={self.fixed} leaves none of the {slots} slots free. Give the state more slots.")
        if len(data.log_count) != slots - self.fixed + 1:
            raise ValueError(f"log_count needs an entry for each count from 0 to the {slots - self.fixed} free slots.")

    def check_start(self, state: Selection, data: Candidates) -> None:
        """Raise an error unless the chains' starting points suit the data. ``sample`` calls this on the host.

        Args:
            state: The starting selections, whose arrays lead with the chain.
            data: What the data say of the candidates, and the prior on them.

        Raises:
            TypeError: If they are not a ``Selection`` and ``Candidates``.
            ValueError: If either fails its own ``check``, their shapes do not fit together, a term is no candidate, the
                fixed slots are empty or differ between chains, or a chain has a number of terms that the prior rules
                out.
        """
        self._check_layout(state, data, state_axes=2)
        term = np.asarray(state.term)
        candidates = data.score.size
        checks.require("term", term, checks.Rule(f"below the {candidates} candidates", lambda x: x < candidates))
        fixed = term[:, : self.fixed]
        checks.require("A fixed slot's term", fixed, checks.index_below(candidates), "It would stay empty.")
        if (np.sort(fixed) != np.sort(fixed[0])).any():
            raise ValueError(f"All chains need the same fixed terms to sample one model, but have {fixed.tolist()}.")
        counts = np.sum(term[:, self.fixed :] != EMPTY, axis=1)
        is_possible = checks.Rule("one that log_count allows", lambda x: np.asarray(data.log_count)[x] > -np.inf)
        checks.require("A chain's number of free terms", counts, is_possible)

    def _log_priors(self, others: Array, data: Candidates) -> Float[Array, "2"]:
        """Of a slot's being empty and full, when so many other free ones are full. All placings are equally likely."""
        free = len(data.log_count) - 1
        counts = others + jnp.arange(2)
        return jnp.asarray(data.log_count)[counts] + gammaln(counts + 1.0) + gammaln(free - counts + 1.0)

    def _move(self, term: Array, slot: Array, uniform: Array, data: Candidates) -> tuple[Array, Array]:
        """Draw one slot's term afresh, and say whether that failed."""
        others = term.at[slot].set(EMPTY)
        if_empty, if_full = self._log_priors(jnp.sum(others[self.fixed :] != EMPTY), data)
        log_weight = jnp.append(if_empty, if_full + jnp.log(data.chance) + _log_bayes_factors(others, data))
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
            The new state, and how much of it changed. If traced data or terms are unsound, the coefficients are NaN.

        Raises:
            TypeError: If they are not a ``Selection`` and ``Candidates``.
            ValueError: If the shapes of the state and the data do not fit together.
        """
        checks.require_64_bits()
        self._check_layout(state, data, state_axes=1)
        slots = state.term.size
        move_key, coefficient_key = streams.split(key)
        free = jnp.arange(self.fixed, slots)
        turns = (free, streams.uniform(move_key, free.shape))
        term, failed = lax.scan(lambda term, turn: self._move(term, *turn, data), jnp.asarray(state.term), turns)

        projected = _project(term, data)
        whitened = projected.score + streams.normal(coefficient_key, (slots,))
        coefficient = solve_triangular(projected.root.T, whitened, lower=False)
        is_sound = _suits(jnp.asarray(state.term), self.fixed, data)
        coefficient = jnp.where(is_sound, coefficient, jnp.nan)
        nan_ratios = jnp.where(is_sound, failed.sum(), free.size)
        changed = jnp.mean((term != state.term)[self.fixed :], dtype=float)
        return Selection(term, coefficient), SelectionInfo(changed, nan_ratios, jnp.all(term != EMPTY))
