"""Steps that redraw what open files will cost, given what they have paid. Files lie along the last axis.

A model supplies normal scores with a mean and precision, and the map from a score to an amount. Under the papers'
rule an ultimate is only truncated at what is paid. Under the paid-share model it is also weighted by the density
of the share that this makes, and by those of the file's life and its case reserve. A step draws a few candidates, sets
the current value among them, and picks one by weight; that leaves the conditional distribution invariant.

The optimization barriers change no value. They keep the compiler from fusing steps that run faster apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.model_parts.development.hazards import select
from jaxreserve.model_parts.ultimates.case_reserves import Standing, current_case_reserves
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.shares import ALL, NOTHING, ShareModel, Shares, band
from jaxreserve.records import stored_as
from samplers.distributions import normal, streams
from samplers.distributions.elementary import log
from samplers.distributions.matrices import total
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import pick

CANDIDATES = 3  # in one step, counting the current value
_UNBOUNDED = -30.0  # standard deviations: a lower bound that cuts nothing off
_JUST_ABOVE = 1e-12  # on the log scale: keeps a drawn ultimate apart from one that is exactly what is paid

LogClosing = Callable[[Array, Array], Array]
"""The log density of each file's life, given candidates for its total and for which coverages are present."""


@stored_as("owed")
class Owed(NamedTuple):
    """What is known of open files.

    Attributes:
        paid: What each coverage has paid, in the files' unit of money.
        has_paid: Whether that is enough to count.
        log_paid: Its log where it is, and otherwise 0.
        log_age: The log of the days that the file has run.
        case_reserve: What ``current_case_reserves`` gives, or None where they are not used.
    """

    paid: Float[Tensor, "coverages files"]
    has_paid: Bool[Tensor, "coverages files"]
    log_paid: Float[Tensor, "coverages files"]
    log_age: Float[Tensor, "files"]
    case_reserve: Float[Tensor, "files"] | None = None

    @classmethod
    def of(cls, paid: Floats, age: Floats, threshold: float = 0.0) -> "Owed":
        """Describe files by their amounts paid and their ages in days. Amounts up to ``threshold`` do not count."""
        has_paid = paid > threshold
        log_paid = np.log(np.where(has_paid, paid, 1.0))
        return cls(paid=paid, has_paid=has_paid, log_paid=log_paid, log_age=np.log(age))

    def with_case_reserves(self, files: Files, shares: ShareModel | None) -> "Owed":
        """Add the case reserves of these files, if the paid-share model has a regression of them."""
        if shares is None or shares.cases is None:
            return self
        return self._replace(case_reserve=current_case_reserves(files))

    def log_case_density(self, shares: Shares, ultimate: Tensor, log_life: Tensor) -> Array | float:
        """Return the log density of each file's case reserve, given candidates for its total or for its life."""
        if shares.cases is None:
            return 0.0
        assert self.case_reserve is not None
        paid = total(jnp.where(self.has_paid, self.paid, 0.0))
        outstanding = jnp.maximum(ultimate - paid, 0.0)
        standing = Standing(outstanding, paid, age=jnp.exp(self.log_age), life=jnp.exp(log_life))
        return lax.optimization_barrier(shares.cases.log_density(self.case_reserve, standing))


@stored_as("latent")
class Latent(NamedTuple):
    """How open files may end.

    Attributes:
        log_ultimate: The log of each coverage's total in the end, which is drawn even where the coverage is absent. For
            a coverage that will pay nothing more, it is exactly ``Owed.log_paid``.
        present: Whether each coverage pays at all.
        log_life: The log of the days from the file's start to its closing.
    """

    log_ultimate: Float[Tensor, "coverages files"]
    present: Bool[Tensor, "coverages files"]
    log_life: Float[Tensor, "files"]

    @classmethod
    def guess(cls, owed: Owed) -> "Latent":
        """Start a chain from ultimates and lives that are somewhat beyond what is known.

        A larger case reserve is shared among the coverages that have paid, since a chain would be slow to reach it.
        """
        log_ultimate = owed.log_paid + 0.4
        if owed.case_reserve is not None:
            paid = np.sum(owed.paid * owed.has_paid, axis=0)
            growth = np.divide(np.maximum(owed.case_reserve, 0), paid, out=np.zeros(len(paid)), where=paid > 0)
            log_ultimate = np.maximum(log_ultimate, owed.log_paid + np.log1p(growth))
        return cls(log_ultimate=log_ultimate, present=owed.has_paid, log_life=owed.log_age + 0.5)

    @property
    def ultimates(self) -> Float[Array, "coverages files"]:
        """Each coverage's total in the end, which is 0 where it is absent."""
        return jnp.where(self.present, jnp.exp(self.log_ultimate), 0.0)

    def outstanding(self, owed: Owed) -> Float[Array, "coverages files"]:
        """Return what is still to be paid: never negative, and exactly 0 where a coverage has finished."""
        finished = owed.has_paid & (self.log_ultimate <= owed.log_paid)
        return jnp.where(finished, 0.0, jnp.maximum(self.ultimates - owed.paid, 0.0))


class Law(NamedTuple):
    """The normal distribution of a model's scores, of which the coverages' come first, and their amounts.

    Attributes:
        mean: The scores' means.
        precision: Their precision matrix, or None where they are independent and standard.
        log_amount: Maps a coverage's number, and candidates for its score, to log amounts.
        paid_score: The score of what each coverage has paid.
        paid_log_slope: The log of the score's derivative in the log amount, at that point.
    """

    mean: Float[Tensor, "scores #files"]
    precision: Float[Array, "scores scores #files"] | None
    log_amount: Callable[[Array, Array], Array]
    paid_score: Float[Array, "coverages files"]
    paid_log_slope: Float[Array, "coverages files"]

    def conditional(
        self, scores: Float[Array, "scores files"], number: Int[Array, ""] | int
    ) -> tuple[Float[Array, "#files"], Float[Array, "#files"]]:
        """Return the mean and the standard deviation of the score with this number, given the others."""
        if self.precision is None:
            return jnp.zeros(1), jnp.ones(1)
        row = self.precision[number]
        mean = scores[number] - total(row * (scores - self.mean)) / row[number]
        return mean, lax.rsqrt(row[number])


class _Amounts(NamedTuple):
    """What a loop over the coverages redraws."""

    scores: Float[Array, "scores files"]
    log_ultimate: Float[Array, "coverages files"]


class _WeightedAmounts(NamedTuple):
    """The same, with the ultimates, whose total the life depends on."""

    scores: Float[Array, "scores files"]
    log_ultimate: Float[Array, "coverages files"]
    ultimates: Float[Array, "coverages files"]


def truncated_amounts(
    key: Key, scores: Float[Array, "scores files"], latent: Latent, owed: Owed, law: Law, finished: Bool[Array, "..."]
) -> tuple[Float[Array, "scores files"], Latent]:
    """Redraw each coverage's ultimate above what it has paid. This is the papers' rule, as a Gibbs step.

    Args:
        key: The source of random numbers.
        scores: The current scores.
        latent: The current ends of the files.
        owed: What is known of them.
        law: The distribution of the scores.
        finished: The files that stay at what they have paid, or one flag for all.

    Returns:
        The new scores, and the ends with their new log ultimates.
    """

    def update(coverage: Int[Array, ""], state: _Amounts) -> _Amounts:
        mean, sd = law.conditional(state.scores, coverage)
        has_paid = owed.has_paid[coverage]
        paid_score = law.paid_score[coverage]
        bound = jnp.where(has_paid, (paid_score - mean) / sd, _UNBOUNDED)
        uniform = streams.uniform(streams.fold_in(key, coverage), bound.shape)
        score = mean + sd * normal.above(uniform, bound)
        log_amount = law.log_amount(coverage, lax.optimization_barrier(score))

        stays = finished & has_paid
        score = jnp.where(stays, paid_score, score)
        log_amount = jnp.where(stays, owed.log_paid[coverage], log_amount)
        return _Amounts(state.scores.at[coverage].set(score), state.log_ultimate.at[coverage].set(log_amount))

    end = lax.fori_loop(0, len(owed.paid), update, _Amounts(scores, jnp.asarray(latent.log_ultimate)))
    return end.scores, latent._replace(log_ultimate=end.log_ultimate)


def weighted_amounts(
    key: Key,
    scores: Float[Array, "scores files"],
    latent: Latent,
    owed: Owed,
    law: Law,
    shares: Shares,
    log_closing: LogClosing | None,
) -> tuple[Float[Array, "scores files"], Latent]:
    """Redraw each coverage's ultimate in turn, under the paid-share model.

    The candidates are drawn above what is paid. After them comes one more: that nothing more is paid.

    Args:
        key: The source of random numbers.
        scores: The current scores.
        latent: The current ends of the files.
        owed: What is known of them.
        law: The distribution of the scores.
        shares: The paid-share model.
        log_closing: The density of the life given the amounts, or None where the life is one of the scores.

    Returns:
        The new scores, and the ends with their new log ultimates.
    """
    place = shares.place(owed.log_age, latent.log_life)
    is_first = np.arange(CANDIDATES)[:, None] == 0
    is_nothing_more = np.arange(CANDIDATES + 1)[:, None] == CANDIDATES

    def candidates(coverage: Array, state: _WeightedAmounts, drawn: Array) -> tuple[Array, Array]:
        """Return the drawn scores with the current one among them, and all the candidates' log amounts."""
        has_paid = owed.has_paid[coverage]
        log_paid = owed.log_paid[coverage]
        lowest = jnp.where(has_paid, log_paid + _JUST_ABOVE, -jnp.inf)
        log_amounts = jnp.maximum(law.log_amount(coverage, drawn), lowest)

        # The current value takes the first place, unless it is absent or is itself the last candidate.
        current = state.log_ultimate[coverage]
        is_current = is_first & latent.present[coverage] & (~has_paid | (current > log_paid))
        drawn = jnp.where(is_current, state.scores[coverage], drawn)
        log_amounts = lax.optimization_barrier(jnp.where(is_current, current, log_amounts))
        return drawn, lax.optimization_barrier(jnp.concatenate([log_amounts, log_paid[None]]))

    def log_density_of_paid(coverage: Array, log_amounts: Array) -> Array:
        """Return the density of the log of what is paid, given each candidate: the share's, times the share."""
        has_paid = owed.has_paid[coverage]
        log_share = owed.log_paid[coverage] - log_amounts
        kind = jnp.where(has_paid, jnp.where(is_nothing_more, ALL, band(log_share)), NOTHING)
        index = jnp.asarray(shares.cell(coverage, kind, log_amounts) + place)
        return take(shares.table, index) + has_paid * log_share

    def log_odds_at_paid(coverage: Array, bound: Array, sd: Array) -> Array:
        """Weigh the last candidate: the prior density at what is paid, over a drawn one's part of the tail."""
        log_density = normal.log_density(bound) - log(sd / CANDIDATES) + law.paid_log_slope[coverage]
        return lax.optimization_barrier(log_density - normal.log_tail(bound))

    def update(coverage: Int[Array, ""], state: _WeightedAmounts) -> _WeightedAmounts:
        mean, sd = law.conditional(state.scores, coverage)
        has_paid = owed.has_paid[coverage]
        present = latent.present[coverage]
        paid_score = law.paid_score[coverage]
        bound = lax.optimization_barrier(jnp.where(has_paid, (paid_score - mean) / sd, _UNBOUNDED))
        uniform = streams.uniform(streams.fold_in(key, coverage), (CANDIDATES + 1, len(bound)))
        drawn = lax.optimization_barrier(mean + sd * normal.above(uniform[:-1], bound))
        drawn, log_amounts = candidates(coverage, state, drawn)

        log_weight = log_density_of_paid(coverage, log_amounts)
        log_weight, amounts = lax.optimization_barrier((log_weight, jnp.exp(log_amounts)))
        others = lax.optimization_barrier(jnp.maximum(total(state.ultimates) - state.ultimates[coverage], 0))
        log_weight += owed.log_case_density(shares, others + amounts, latent.log_life)
        if log_closing is not None:
            log_weight += lax.optimization_barrier(log_closing(others + amounts, jnp.asarray(latent.present)))
        log_weight = jnp.where(present, log_weight, 0.0)  # an absent coverage is drawn from its prior
        at_paid = jnp.where(has_paid, log_odds_at_paid(coverage, bound, sd), -jnp.inf)
        log_weight += jnp.where(is_nothing_more, at_paid, 0.0)

        choice = pick(uniform[-1], lax.optimization_barrier(log_weight))
        score = select(choice, [*drawn, paid_score])
        log_ultimate = select(choice, log_amounts)
        ultimate = jnp.where(present, select(choice, amounts), 0.0)
        return _WeightedAmounts(
            scores=state.scores.at[coverage].set(score),
            log_ultimate=state.log_ultimate.at[coverage].set(log_ultimate),
            ultimates=state.ultimates.at[coverage].set(ultimate),
        )

    start = _WeightedAmounts(scores, jnp.asarray(latent.log_ultimate), latent.ultimates)
    end = lax.fori_loop(0, len(owed.paid), update, start)
    return end.scores, latent._replace(log_ultimate=end.log_ultimate)


def _coverage_numbers(owed: Owed) -> Int[Array, "coverages 1"]:
    """Number the coverages, in a column that broadcasts over files."""
    return jnp.arange(len(owed.paid), dtype=jnp.int32)[:, None]


def log_unpaid(latent: Latent, owed: Owed, shares: Shares) -> Float[Array, "coverages files"]:
    """For each coverage that has paid nothing, return the log chance of that if it pays in the end; for others, 0."""
    cell = shares.cell(_coverage_numbers(owed), NOTHING, latent.log_ultimate)
    place = shares.place(owed.log_age, latent.log_life)
    return jnp.where(owed.has_paid, 0.0, take(shares.table, jnp.asarray(cell + place)))


def choose_presence(
    key: Key,
    candidates: Bool[Array, "candidates coverages files"],
    latent: Latent,
    owed: Owed,
    shares: Shares,
    log_closing: LogClosing | None,
) -> Int[Array, "files"]:
    """Choose which coverages pay in the end, under the paid-share model.

    Args:
        key: The source of random numbers.
        candidates: The current pattern of each file, and then others drawn from the prior.
        latent: The current ends of the files.
        owed: What is known of them.
        shares: The paid-share model.
        log_closing: The density of the life given the amounts, or None if the life does not depend on them.

    Returns:
        The number of each file's chosen candidate.
    """
    log_nothing_yet = log_unpaid(latent, owed, shares)
    amounts = jnp.exp(latent.log_ultimate)
    present = candidates.swapaxes(0, 1)
    log_nothing_yet, amounts, present = lax.optimization_barrier((log_nothing_yet, amounts, present))
    log_weight = total(jnp.where(present, log_nothing_yet[:, None], 0.0))
    totals = total(jnp.where(present, amounts[:, None], 0.0))
    log_weight += owed.log_case_density(shares, totals, latent.log_life)
    if log_closing is not None:
        log_weight += log_closing(totals, present)
    return pick(streams.uniform(key, owed.log_age.shape), lax.optimization_barrier(log_weight))


def log_shares(
    log_lives: Float[Array, "candidates files"], latent: Latent, owed: Owed, shares: Shares
) -> Float[Array, "candidates files"]:
    """Return the log density of a file's shares paid and of its case reserve, for each candidate for its life."""
    log_share = owed.log_paid - latent.log_ultimate
    kind_if_paid = jnp.where(log_share >= 0, ALL, band(log_share))
    kind = jnp.where(owed.has_paid, kind_if_paid, NOTHING)
    cell = shares.cell(_coverage_numbers(owed), kind, latent.log_ultimate)
    place = shares.place(owed.log_age, log_lives)
    cell, place = lax.optimization_barrier((cell, place))
    by_coverage = take(shares.table, jnp.asarray(cell[:, None] + place))
    of_shares = total(jnp.where(latent.present[:, None], by_coverage, 0.0).astype(float))
    return of_shares + owed.log_case_density(shares, total(latent.ultimates), log_lives)
