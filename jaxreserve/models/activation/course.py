"""Section 2.3: the course of a claim that has yet to enter j*, through the periods before it and then to its end.

A course is a function of the parameters and of the claim's luck, which is all the uniform numbers that decide it.
These functions run inside the compiled simulator, for one draw.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxreserve.arrays import Tensor
from jaxreserve.models.activation.inputs import Future, Lanes, Parameters
from jaxreserve.models.activation.remainder import Claims, RemainderLuck
from samplers.distributions import normal, streams
from samplers.distributions.families import Margins
from samplers.distributions.matrices import total
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import pick


class _PeriodLuck(NamedTuple):
    """The uniform numbers of the periods before j*."""

    pattern: Float[Tensor, "*periods_and_coverages lanes"]  # by coverage where those are independent
    paying: Float[Tensor, "*periods coverages lanes"]
    amount: Float[Tensor, "*periods coverages lanes"]
    closing: Float[Tensor, "*periods lanes"]
    date: Float[Tensor, "*periods coverages lanes"]


class Luck(NamedTuple):
    """The uniform numbers that decide some claims' courses. Every array has the claims on its last axis.

    Attributes:
        periods: Of the periods before j* that the claims may go through, or None if there is none.
        last_pattern: Of the pattern in j*.
        remainder: Of what follows.
    """

    periods: _PeriodLuck | None
    last_pattern: Float[Tensor, "*coverages lanes"]
    remainder: RemainderLuck

    @classmethod
    def draw(cls, key: Key, data: Future, lanes: Lanes, first: int) -> "Luck":
        """Draw the luck of claims of which none starts before the period ``first``."""
        periods_key, pattern_key, remainder_key = streams.split(key, 3)
        by_coverage = lanes.active.shape
        by_claim = lanes.next.shape
        of_pattern = by_coverage if data.masks is None else by_claim

        def of_period(number: Array) -> _PeriodLuck:
            keys = streams.split(streams.fold_in(periods_key, number), len(_PeriodLuck._fields))
            shapes = (of_pattern, by_coverage, by_coverage, by_claim, by_coverage)
            return _PeriodLuck._make(map(streams.uniform, keys, shapes))

        stabilisation = len(data.families) + 1
        periods = jax.vmap(of_period)(jnp.arange(first, stabilisation)) if first < stabilisation else None
        return cls(periods, streams.uniform(pattern_key, of_pattern), RemainderLuck.draw(remainder_key, by_coverage))


class _Standing(NamedTuple):
    """Where claims stand between two periods."""

    is_open: Bool[Tensor, "lanes"]
    pattern: Int[Tensor, "lanes"]
    active: Bool[Tensor, "coverages lanes"]


class _Period(NamedTuple):
    """One development period before j*, with its slices of ``Parameters`` and ``Future``."""

    number: Int[Array, ""]
    activation: Float[Tensor, "outcomes columns"]
    payment: Float[Tensor, "coverages columns+1"]
    severity: Float[Tensor, "coverages columns+shapes"]
    closing: Float[Tensor, "columns+2*coverages"]
    barred: Float[Tensor, "patterns patterns+1"] | None
    families: Int[Tensor, "coverages"]


class Paid(NamedTuple):
    """What claims pay before j*.

    Attributes:
        amounts: In the model's unit of money.
        days: When, after the valuation.
        closing_day: The middle of the period if the claim closes in it, and otherwise 0.
    """

    amounts: Float[Array, "*periods coverages lanes"]
    days: Float[Array, "*periods coverages lanes"]
    closing_day: Float[Array, "*periods lanes"]


class Course(NamedTuple):
    """All that some claims go on to do.

    Attributes:
        early: What they pay before j*, or None if there is no such period for them.
        reaches_remainder: Whether the claim is still open as j* starts.
        remainder_start: The days from the valuation until then.
        remainder: What each coverage pays from j* on, which is 0 for a claim that has closed.
        log_life: The log of the days that the claim runs from j* on, if it gets there.
    """

    early: Paid | None
    reaches_remainder: Bool[Tensor, "lanes"]
    remainder_start: Float[Array, "lanes"]
    remainder: Float[Array, "coverages lanes"]
    log_life: Float[Tensor, "lanes"]

    @property
    def outstanding(self) -> Float[Array, "lanes"]:
        """What each claim pays in all."""
        early = 0.0 if self.early is None else total(self.early.amounts.sum(axis=0))
        return early + total(self.remainder)

    @property
    def days_to_closing(self) -> Float[Array, "lanes"]:
        """The days from the valuation to each claim's closing."""
        early = 0.0 if self.early is None else self.early.closing_day.sum(axis=0)
        return jnp.where(self.reaches_remainder, self.remainder_start + jnp.exp(self.log_life), early)


def _happens(uniform: Tensor, log_odds: Tensor) -> Array:
    """Turn uniform numbers into Bernoulli outcomes."""
    return lax.optimization_barrier(uniform * (1 + jnp.exp(-log_odds)) < 1)


def activate(
    uniform: Float[Tensor, "*coverages lanes"],
    coefficients: Float[Tensor, "outcomes columns"],
    x: Float[Tensor, "columns lanes"],
    masks: Bool[Tensor, "coverages patterns"] | None,
    barred: Float[Tensor, "patterns patterns+1"] | None,
    pattern: Int[Tensor, "lanes"],
    active: Bool[Tensor, "coverages lanes"],
) -> tuple[Int[Tensor, "lanes"], Bool[Tensor, "coverages lanes"]]:
    """Draw the next period's pattern, by equation (1). It holds the last pattern, by equation (4).

    Args:
        uniform: A number for each claim or, if coverages are independent, for each of its coverages.
        coefficients: The period's, for each pattern or, if independent, for each coverage.
        x: The claims' rows of the design matrix.
        masks: The patterns, or None where coverages are independent.
        barred: The period's steps that cannot happen, or None likewise.
        pattern: The number of each claim's last pattern, which is read only where there are patterns.
        active: Its active coverages, which are read only where there are none.

    Returns:
        The new ``pattern`` and ``active``.
    """
    if masks is None or barred is None:
        return pattern, active | _happens(uniform, coefficients @ x)
    # Each claim's column of ``barred`` is taken by a product, since looking up columns does not vectorise.
    is_origin = pattern == jnp.arange(barred.shape[1], dtype=pattern.dtype)[:, None]
    penalty = barred @ is_origin.astype(barred.dtype)
    logits = lax.optimization_barrier(coefficients @ x + penalty)
    grown = pick(jnp.asarray(uniform), logits)
    return grown, take(masks, grown)


def _span(data: Future, lanes: Lanes, period: int | Tensor) -> tuple[Array, Array]:
    """Find the days after the valuation between which each claim spends this development period."""
    calendar = jnp.clip(lanes.calendar + period - lanes.next, 1, len(data.ends) - 1)
    start = jnp.maximum(take(data.ends, calendar - 1), lanes.places.start - 1)
    return start, take(data.ends, calendar)


def _one_period(
    data: Future, lanes: Lanes, x: Tensor, standing: _Standing, luck: _PeriodLuck, period: _Period
) -> tuple[_Standing, Paid]:
    """Draw the pattern, payments and closing of one period before j*, for the claims that are due to go through it."""
    columns = len(x)
    due = standing.is_open & (lanes.next <= period.number)
    pattern, active = activate(
        luck.pattern, period.activation, x, data.masks, period.barred, standing.pattern, standing.active
    )

    # Equations (2) and (5), with a further term for a coverage that is newly active.
    newly = active & ~standing.active & (period.number > 1)
    paying_odds = period.payment[:, :columns] @ x + period.payment[:, columns:] * newly
    pays = _happens(luck.paying, paying_odds) & active

    # Equations (3) and (6).
    location = period.severity[:, :columns] @ x
    margins = Margins.of(period.families, period.severity[:, columns:])
    log_amount = location + margins.residuals(normal.upper_quantile(jnp.asarray(luck.amount)))

    coverage_effects = total(jnp.concatenate([active, pays]) * period.closing[columns:, None])
    closes = _happens(luck.closing, period.closing[:columns] @ x + coverage_effects)

    start, end = _span(data, lanes, period.number)
    days = start + (end - start) * luck.date
    standing = _Standing(
        is_open=standing.is_open & ~(due & closes),
        pattern=jnp.where(due, pattern, standing.pattern),
        active=jnp.where(due, active, standing.active),
    )
    amounts = jnp.where(due & pays, jnp.exp(log_amount), 0.0)
    return standing, Paid(amounts, days, closing_day=jnp.where(due & closes, (start + end) / 2, 0.0))


def _early_periods(parameters: Parameters, data: Future, first: int) -> _Period:
    """Stack the periods from ``first`` until just before j*."""
    stabilisation = len(parameters.activation)
    periods = _Period(
        number=jnp.arange(1, stabilisation + 1),
        activation=parameters.activation,
        payment=parameters.payment,
        severity=parameters.severity,
        closing=parameters.closing,
        barred=data.barred,
        families=data.families,
    )
    return jax.tree.map(lambda values: values[first - 1 : stabilisation - 1], periods)


def course(luck: Luck, parameters: Parameters, data: Future, lanes: Lanes, x: Tensor, margins: Margins) -> Course:
    """Take claims through the periods before j*, and then find the remainder of those that are still open.

    Args:
        luck: The claims' uniform numbers.
        parameters: This draw's.
        data: What all draws share.
        lanes: The claims.
        x: Their rows of the design matrix.
        margins: Tables of the remaining severities' distributions, at these parameters.
    """
    stabilisation = len(parameters.activation)
    standing = _Standing(is_open=lanes.next > 0, pattern=lanes.pattern, active=lanes.active)
    early = None
    if luck.periods is not None:

        def step(standing: _Standing, inputs: tuple[_PeriodLuck, _Period]) -> tuple[_Standing, Paid]:
            return _one_period(data, lanes, x, standing, *inputs)

        first = stabilisation - len(luck.periods.closing)
        standing, early = lax.scan(step, standing, (luck.periods, _early_periods(parameters, data, first)))

    barred = None if data.barred is None else data.barred[-1]
    coefficients = parameters.activation[-1]
    _, active = activate(luck.last_pattern, coefficients, x, data.masks, barred, standing.pattern, standing.active)
    newly = active & ~standing.active & (stabilisation > 1)
    latent = data.model.at(parameters.remainder, Claims(x, newly, active)).draw(luck.remainder, margins)
    start, _ = _span(data, lanes, stabilisation)
    return Course(
        early=early,
        reaches_remainder=standing.is_open,
        remainder_start=start,
        remainder=jnp.where(standing.is_open, latent.ultimates, 0.0),
        log_life=latent.log_life,
    )
