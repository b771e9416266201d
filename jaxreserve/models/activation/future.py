"""Section 2.3: the future of unreported claims, of open ones before j*, and of those that have reached it.

These functions run inside the compiled simulator, for one draw. ``outlook`` prepares their arguments.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.ultimates.imputation import Latent, Owed
from jaxreserve.model_parts.ultimates.prices import PricePath
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.model_parts.ultimates.timing import Pattern, Places, as_payments, dated
from jaxreserve.models.activation.incomplete import redraw
from jaxreserve.models.activation.remainder import Claims, Model
from jaxreserve.reserve.reducers import OPEN, UNREPORTED, Payments
from samplers.distributions import normal, streams
from samplers.distributions.families import SHAPES, Margins
from samplers.distributions.matrices import total
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import pick


class Parameters(NamedTuple):
    """The parameters of one draw. On the host, each has a further leading axis of draws.

    Attributes:
        activation: For each period up to j*, the coefficients of each pattern or, if independent, of each coverage.
        payment: For each period before j*, the coefficients of paying; the last is for being newly active.
        severity: For those periods, the coefficients and shapes of the amounts.
        closing: For those periods, the coefficients of closing: of covariates, active coverages and paying ones.
        remainder: The parameters from j* on.
        variant: Which refit of the paid-share model to use.
    """

    activation: Float[Tensor, "periods outcomes columns"]
    payment: Float[Tensor, "periods-1 coverages columns+1"]
    severity: Float[Tensor, "periods-1 coverages columns+shapes"]
    closing: Float[Tensor, "periods-1 columns+2*coverages"]
    remainder: Float[Tensor, "parameters"]
    variant: Int[Tensor, ""]


class Lanes(NamedTuple):
    """Claims that have yet to enter j*.

    Attributes:
        row: In the design matrix.
        next: The first development period to simulate; 0 for padding.
        calendar: The calendar period that this is, counted from the valuation's.
        pattern: The number of the last pattern, where there are patterns.
        active: The coverages that are active so far.
        places: Where the claims' payments are booked.
    """

    row: Int[Tensor, "lanes"]
    next: Int[Tensor, "lanes"]
    calendar: Int[Tensor, "lanes"]
    pattern: Int[Tensor, "lanes"]
    active: Bool[Tensor, "coverages lanes"]
    places: Places


class Future(NamedTuple):
    """What all draws of a simulation share.

    Attributes:
        x: The design matrix, padded.
        ends: Of calendar periods, in days after the valuation, padded with the last.
        masks: The patterns, or None where coverages are independent.
        barred: Each period's steps between patterns that cannot happen, or None likewise.
        families: The place in ``FAMILIES`` of each severity before j*.
        model: What is fixed in the remainder.
        shares: The paid-share model, whose table holds every variant; or None to truncate.
        pattern: The timing of payments over a life from j*.
        young: The open claims that have yet to enter j*, or None if that is 1.
        young_x: Their rows of the design matrix.
        claims: The open claims that have entered j*.
        owed: What those have paid since, and their ages from then.
        places: Where their payments are booked.
    """

    x: Float[Tensor, "columns rows"]
    ends: Float[Tensor, "calendar"]
    masks: Bool[Tensor, "coverages patterns"] | None
    barred: Float[Tensor, "periods patterns patterns+1"] | None
    families: Int[Tensor, "periods-1 coverages"]
    model: Model
    shares: Shares | None
    pattern: Pattern
    young: Lanes | None
    young_x: Float[Tensor, "columns lanes"] | None
    claims: Claims
    owed: Owed
    places: Places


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


class _Paid(NamedTuple):
    """What claims pay in one period."""

    amounts: Float[Array, "coverages lanes"]
    days: Float[Array, "coverages lanes"]  # after the valuation


def _happens(key: Key, log_odds: Tensor) -> Array:
    """Draw Bernoulli outcomes."""
    return lax.optimization_barrier(streams.uniform(key, log_odds.shape) * (1 + jnp.exp(-log_odds)) < 1)


def activate(
    key: Key,
    coefficients: Float[Tensor, "outcomes columns"],
    x: Float[Tensor, "columns lanes"],
    masks: Bool[Tensor, "coverages patterns"] | None,
    barred: Float[Tensor, "patterns patterns+1"] | None,
    pattern: Int[Tensor, "lanes"],
    active: Bool[Tensor, "coverages lanes"],
) -> tuple[Int[Tensor, "lanes"], Bool[Tensor, "coverages lanes"]]:
    """Draw the next period's pattern, by equation (1). It holds the last pattern, by equation (4).

    Args:
        key: The source of random numbers.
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
        return pattern, active | _happens(key, coefficients @ x)
    # Each claim's column of ``barred`` is taken by a product, since looking up columns does not vectorise.
    is_origin = pattern == jnp.arange(barred.shape[1], dtype=pattern.dtype)[:, None]
    penalty = barred @ is_origin.astype(barred.dtype)
    logits = lax.optimization_barrier(coefficients @ x + penalty)
    grown = pick(streams.uniform(key, pattern.shape), logits)
    return grown, take(masks, grown)


def _span(data: Future, lanes: Lanes, period: int | Tensor) -> tuple[Array, Array]:
    """Find the days after the valuation between which each claim spends this development period."""
    calendar = jnp.clip(lanes.calendar + period - lanes.next, 1, len(data.ends) - 1)
    start = jnp.maximum(take(data.ends, calendar - 1), lanes.places.start - 1)
    return start, take(data.ends, calendar)


def _one_period(
    key: Key, data: Future, lanes: Lanes, x: Tensor, standing: _Standing, period: _Period
) -> tuple[_Standing, _Paid]:
    """Draw the pattern, payments and closing of one period before j*, for the claims that are due to go through it."""
    columns = len(x)
    keys = streams.split(streams.fold_in(key, period.number), 5)
    pattern_key, paying_key, amount_key, closing_key, date_key = keys
    due = standing.is_open & (lanes.next <= period.number)
    pattern, active = activate(
        pattern_key, period.activation, x, data.masks, period.barred, standing.pattern, standing.active
    )

    # Equations (2) and (5), with a further term for a coverage that is newly active.
    newly = active & ~standing.active & (period.number > 1)
    paying_odds = period.payment[:, :columns] @ x + period.payment[:, columns:] * newly
    pays = _happens(paying_key, paying_odds) & active

    # Equations (3) and (6).
    location = period.severity[:, :columns] @ x
    margins = Margins.of(period.families, period.severity[:, columns:])
    log_amount = location + margins.residuals(normal.draw(amount_key, pays.shape))

    coverage_effects = total(jnp.concatenate([active, pays]) * period.closing[columns:, None])
    closes = _happens(closing_key, period.closing[:columns] @ x + coverage_effects)

    start, end = _span(data, lanes, period.number)
    days = start + (end - start) * streams.uniform(date_key, pays.shape)
    standing = _Standing(
        is_open=standing.is_open & ~(due & closes),
        pattern=jnp.where(due, pattern, standing.pattern),
        active=jnp.where(due, active, standing.active),
    )
    return standing, _Paid(jnp.where(due & pays, jnp.exp(log_amount), 0.0), days)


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


def _develop(
    key: Key,
    parameters: Parameters,
    data: Future,
    lanes: Lanes,
    x: Tensor,
    status: int,
    margins: Margins,
    prices: PricePath | None,
) -> list[Payments]:
    """Take claims through the periods before j*, and then draw the remainder of those that are still open."""
    periods_key, pattern_key, remainder_key, dates_key = streams.split(key, 4)
    stabilisation = len(parameters.activation)
    places = lanes.places
    standing = _Standing(is_open=lanes.next > 0, pattern=lanes.pattern, active=lanes.active)
    parts = []

    # An open claim has finished its first period, so only an unreported one starts there.
    first = 2 if status == OPEN else 1
    if first < stabilisation:

        def step(standing: _Standing, period: _Period) -> tuple[_Standing, _Paid]:
            return _one_period(periods_key, data, lanes, x, standing, period)

        standing, paid = lax.scan(step, standing, _early_periods(parameters, data, first))
        early = as_payments(status, places, paid.amounts, paid.days, prices)
        parts.append(early)
        places = places._replace(paid=places.paid + early.amount.reshape(paid.amounts.shape).sum(axis=(0, 1)))

    barred = None if data.barred is None else data.barred[-1]
    coefficients = parameters.activation[-1]
    _, active = activate(pattern_key, coefficients, x, data.masks, barred, standing.pattern, standing.active)
    newly = active & ~standing.active & (stabilisation > 1)
    remainder = data.model.at(parameters.remainder, Claims(x, newly, active))
    latent = remainder.draw(remainder_key, margins)

    start, _ = _span(data, lanes, stabilisation)
    places = places._replace(start=start + 1, age=0 * places.age)
    amounts = jnp.where(standing.is_open, latent.ultimates, 0.0)
    parts.append(dated(dates_key, data.pattern, status, places, amounts, latent.log_life, prices))
    return parts


def advance(key: Key, parameters: Parameters, latent: Latent, data: Future, rounds: Array) -> Latent:
    """Move the imputation of the open claims that have entered j* to this draw's parameters, by Markov steps."""
    shares = data.shares
    if shares is not None:
        shares = shares.variant(parameters.variant)
    return redraw(key, parameters.remainder, latent, data.model, data.claims, data.owed, shares, rounds)


def payments(
    key: Key,
    parameters: Parameters,
    latent: Latent,
    data: Future,
    new: tuple[Lanes, Array] | None,
    prices: PricePath | None,
) -> list[Payments]:
    """Draw one future of the book.

    Args:
        key: The source of random numbers.
        parameters: This draw's.
        latent: How the open claims that have entered j* end.
        data: What all draws share.
        new: This draw's unreported claims, and flags of those that are no padding; or None to leave them out.
        prices: This draw's, or None if they are not estimated.

    Returns:
        Dated payments, in the model's unit of money.
    """
    tail_key, young_key, unreported_key = streams.split(key, 3)
    severities = data.model.split(parameters.remainder, len(data.x)).severities
    margins = Margins.of(data.model.families, severities[:, -SHAPES:])
    outstanding = jnp.where(data.places.age > 0, latent.outstanding(data.owed), 0.0)
    parts = [dated(tail_key, data.pattern, OPEN, data.places, outstanding, latent.log_life, prices)]
    if data.young is not None and data.young_x is not None:
        parts += _develop(young_key, parameters, data, data.young, data.young_x, OPEN, margins, prices)
    if new is not None:
        lanes, _ = new
        parts += _develop(unreported_key, parameters, data, lanes, take(data.x, lanes.row), UNREPORTED, margins, prices)
    return parts
