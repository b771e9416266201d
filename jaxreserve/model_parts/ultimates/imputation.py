"""Steps that redraw what open files will cost, given what they have paid. Files lie along the last axis.

A model supplies normal scores with a mean and precision, and the map from a score to an amount. Under the papers'
rule an ultimate is only truncated at what is paid. Under the paid-share model it is also weighted by the density
of the share that this makes, and by that of the file's life. A step draws a few candidates, sets the current value
among them, and picks one by weight; that leaves the conditional distribution invariant.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.ultimates.shares import ALL, NOTHING, Shares, band
from jaxreserve.records import stored_as
from samplers.distributions import normal, streams
from samplers.distributions.elementary import log
from samplers.distributions.matrices import total
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import pick

CANDIDATES = 3
_UNBOUNDED = -30.0

LogClosing = Callable[[Array, Array], Array]
"""The log density of each file's life, given candidates for its total and for which coverages are present."""


@stored_as("owed")
class Owed(NamedTuple):
    """What is known of open files."""

    paid: Any  # (coverages, files)
    has_paid: Any  # enough to count
    log_paid: Any  # 0 where it has not
    log_age: Any

    @classmethod
    def of(cls, paid: Floats, age: Floats, threshold: float = 0.0) -> "Owed":
        return cls(paid, paid > threshold, np.log(np.where(paid > threshold, paid, 1.0)), np.log(age))


@stored_as("latent")
class Latent(NamedTuple):
    """How they may end. A coverage that will pay nothing more has the log ultimate ``log_paid`` exactly."""

    log_ultimate: Any  # (coverages, files); drawn even where absent
    present: Any  # whether each coverage pays at all
    log_life: Any

    @classmethod
    def guess(cls, owed: Owed) -> "Latent":
        return cls(owed.log_paid + 0.4, owed.has_paid, owed.log_age + 0.5)

    @property
    def ultimates(self) -> Array:
        return jnp.where(self.present, jnp.exp(self.log_ultimate), 0.0)

    def outstanding(self, owed: Owed) -> Array:
        finished = owed.has_paid & (self.log_ultimate <= owed.log_paid)
        return jnp.where(finished, 0.0, jnp.maximum(self.ultimates - owed.paid, 0.0))


class Law(NamedTuple):
    """Of the scores, of which the coverages' come first."""

    mean: Any
    precision: Array | None  # None where they are independent and standard
    log_amount: Callable[[Array, Array], Array]  # of a coverage's number, and candidates for its score
    paid_score: Array
    paid_log_slope: Array  # of the score in the log amount

    def conditional(self, scores: Array, number: Array | int) -> tuple[Array, Array]:
        """The mean and standard deviation of one score, given the others."""
        if self.precision is None:
            return jnp.zeros(1), jnp.ones(1)
        row = self.precision[number]
        return scores[number] - total(row * (scores - self.mean)) / row[number], lax.rsqrt(row[number])


def chosen(candidates: Array | list[Array], choice: Array) -> Array:
    result = candidates[0]
    for number in range(1, len(candidates)):
        result = jnp.where(choice == number, candidates[number], result)
    return result


def truncated_amounts(
    key: Key, scores: Array, latent: Latent, owed: Owed, law: Law, finished: Array
) -> tuple[Array, Latent]:
    """The papers' rule, as a Gibbs step. ``finished`` files stay at what they have paid."""

    def update(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (scores, log_ultimate), (mean, sd) = carry, law.conditional(carry[0], k)
        bound = jnp.where(owed.has_paid[k], (law.paid_score[k] - mean) / sd, _UNBOUNDED)
        score = mean + sd * normal.above(streams.uniform(streams.fold_in(key, k), bound.shape), bound)
        stays = finished & owed.has_paid[k]
        amount = jnp.where(stays, owed.log_paid[k], law.log_amount(k, lax.optimization_barrier(score)))
        return scores.at[k].set(jnp.where(stays, law.paid_score[k], score)), log_ultimate.at[k].set(amount)

    scores, log_ultimate = lax.fori_loop(0, len(owed.paid), update, (scores, latent.log_ultimate))
    return scores, latent._replace(log_ultimate=log_ultimate)


def weighted_amounts(
    key: Key, scores: Array, latent: Latent, owed: Owed, law: Law, shares: Shares, log_closing: LogClosing | None
) -> tuple[Array, Latent]:
    """The paid-share model, one coverage after another. The last candidate is that nothing more is paid."""
    place, number = shares.place(owed.log_age, latent.log_life), np.arange(CANDIDATES + 1)[:, None]

    def update(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (scores, log_ultimate, ultimates), (mean, sd) = carry, law.conditional(carry[0], k)
        has_paid, log_paid, present = owed.has_paid[k], owed.log_paid[k], latent.present[k]
        bound = lax.optimization_barrier(jnp.where(has_paid, (law.paid_score[k] - mean) / sd, _UNBOUNDED))
        uniform = streams.uniform(streams.fold_in(key, k), (CANDIDATES + 1, len(bound)))
        fresh = lax.optimization_barrier(mean + sd * normal.above(uniform[:-1], bound))
        amounts = jnp.maximum(law.log_amount(k, fresh), jnp.where(has_paid, log_paid + 1e-12, -jnp.inf))
        current = (number[:-1] == 0) & present & (~has_paid | (log_ultimate[k] > log_paid))
        fresh, amounts = jnp.where(current, scores[k], fresh), jnp.where(current, log_ultimate[k], amounts)
        amounts = lax.optimization_barrier(jnp.concatenate([lax.optimization_barrier(amounts), log_paid[None]]))

        # Both kinds of weight are densities of the log of what is paid.
        kind = jnp.where(has_paid, jnp.where(number == CANDIDATES, ALL, band(log_paid - amounts)), NOTHING)
        weight = take(shares.table, shares.cell(k, kind, amounts) + place) + has_paid * (log_paid - amounts)
        weight, sizes = lax.optimization_barrier((weight, jnp.exp(amounts)))
        if log_closing is not None:
            others = lax.optimization_barrier(jnp.maximum(total(ultimates) - ultimates[k], 0))
            weight += lax.optimization_barrier(log_closing(others + sizes, latent.present))
        at_paid = normal.log_density(bound) - log(sd / CANDIDATES) + law.paid_log_slope[k] - normal.log_tail(bound)
        weight, at_paid = jnp.where(present, weight, 0.0), lax.optimization_barrier(at_paid)
        weight += jnp.where(number == CANDIDATES, jnp.where(has_paid, at_paid, -jnp.inf), 0.0)
        choice = pick(uniform[-1], lax.optimization_barrier(weight))
        return (
            scores.at[k].set(chosen([*fresh, law.paid_score[k]], choice)),
            log_ultimate.at[k].set(chosen(amounts, choice)),
            ultimates.at[k].set(jnp.where(present, chosen(sizes, choice), 0.0)),
        )

    scores, log_ultimate, _ = lax.fori_loop(0, len(owed.paid), update, (scores, latent.log_ultimate, latent.ultimates))
    return scores, latent._replace(log_ultimate=log_ultimate)


def _coverage_numbers(owed: Owed) -> Array:
    return jnp.arange(len(owed.paid), dtype=jnp.int32)[:, None]


def log_unpaid(latent: Latent, owed: Owed, shares: Shares) -> Array:
    """For each coverage that has paid nothing, the log chance of that if it pays in the end."""
    cell = shares.cell(_coverage_numbers(owed), NOTHING, latent.log_ultimate)
    return jnp.where(owed.has_paid, 0.0, take(shares.table, cell + shares.place(owed.log_age, latent.log_life)))


def choose_presence(
    key: Key, candidates: Array, latent: Latent, owed: Owed, shares: Shares, log_closing: LogClosing | None
) -> Array:
    """Among (candidates, coverages, files) drawn from the prior, of which the first is the current one."""
    unpaid, sizes, present = lax.optimization_barrier(
        (log_unpaid(latent, owed, shares), jnp.exp(latent.log_ultimate), candidates.swapaxes(0, 1))
    )
    weight = total(jnp.where(present, unpaid[:, None], 0.0))
    if log_closing is not None:
        weight += log_closing(total(jnp.where(present, sizes[:, None], 0.0)), present)
    return pick(streams.uniform(key, owed.log_age.shape), lax.optimization_barrier(weight))


def log_shares(log_lives: Array, latent: Latent, owed: Owed, shares: Shares) -> Array:
    """The log density of the shares paid, for (candidates, files) of the life."""
    log_share = owed.log_paid - latent.log_ultimate
    kind = jnp.where(owed.has_paid, jnp.where(log_share >= 0, ALL, band(log_share)), NOTHING)
    cell, place = shares.cell(_coverage_numbers(owed), kind, latent.log_ultimate), shares.place(owed.log_age, log_lives)
    cell, place = lax.optimization_barrier((cell, place))
    return total(jnp.where(latent.present[:, None], take(shares.table, cell[:, None] + place), 0.0).astype(float))
