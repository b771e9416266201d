"""The compiled simulator. Each lane follows one claim from donor to donor, and takes the next claim when it ends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.development.hazards import band, columns, pick
from jaxreserve.model_parts.states import TINY
from jaxreserve.models.projection.afterlife import SIZE_CUTS
from jaxreserve.models.projection.donors import Donors, Steps
from jaxreserve.reserve.reducers import OPEN, REOPENED, Payments, Reducer, Totals
from samplers.distributions import streams

EARLIEST_PAYMENT = 1e-3  # days after the valuation, so that every payment is in the future
LAST_POINT_MARGIN = 1.001  # points before a path's end, so that there is always a next point to interpolate to


class Jobs(NamedTuple):
    """Claims to follow, each in one draw. A lane holds one, and updates it at each step.

    Attributes:
        draw: Its draw within the chunk.
        claim: Its place in the book or, if it is unreported, that of a reported claim like it.
        status: ``OPEN``, ``REOPENED`` or ``UNREPORTED``: the part of the reserve that its payments count in.
        origin: Its origin period.
        cell: The cell of donors from which it takes its next step.
        value: What it has still to pay, at today's prices and in the outlook's unit.
        days: When its next step begins, in days of work after the valuation.
        report: When it is reported, in days after the valuation.
        paid: What it has paid so far, in the book's money.
    """

    draw: Int[Tensor, "jobs"]
    claim: Int[Tensor, "jobs"]
    status: Int[Tensor, "jobs"]
    origin: Int[Tensor, "jobs"]
    cell: Int[Tensor, "jobs"]
    value: Float[Tensor, "jobs"]
    days: Float[Tensor, "jobs"]
    report: Float[Tensor, "jobs"]
    paid: Float[Tensor, "jobs"]


class Book(NamedTuple):
    """What the program needs of the book, which is the same in every draw.

    Attributes:
        limit: The most that the claim can pay in all.
        coverage: The claim's coverage, where each has only one.
        horizon: The days after the valuation at which the simulation stops.
        oldest: The most days after its report at which any claim has been seen open.
        days_per_point: The days between the points of a draw's paths.
    """

    limit: Float[Tensor, "claims"]
    coverage: Int[Tensor, "claims"]
    horizon: Float[Tensor, ""]
    oldest: Float[Tensor, ""]
    days_per_point: Float[Tensor, ""]


class Calendars(NamedTuple):
    """Each draw's future, at evenly spaced amounts of work done. Work is counted in days at today's pace.

    Attributes:
        prices: The book's money for each unit of value.
        delay: The days by which the draw's own pace has put that point off.
    """

    prices: Float[Tensor, "draws points"]
    delay: Float[Tensor, "draws points"]


class _Uniforms(NamedTuple):
    """The random numbers of one step, by what each decides."""

    donor: Float[Array, "lanes"]
    day: Float[Array, "lanes"]
    coverage: Float[Array, "lanes"]
    going_on: Float[Array, "lanes"]
    alias: Float[Array, "lanes"]


class _Lanes(NamedTuple):
    """The state of the loop."""

    iteration: Int[Array, ""]
    next_job: Int[Array, ""]
    live: Bool[Array, "lanes"]  # the others hold a finished claim, or zeros
    claims: Jobs
    totals: tuple[Totals, ...]
    paid_late: Float[Array, "lanes"]  # at a greater age than any seen


def _donor_for(
    donors: Donors, cell: Tensor, value: Array, donor_uniform: Array, alias_uniform: Array
) -> tuple[Int[Array, "lanes"], Float[Array, "lanes"]]:
    """The donor that each claim picks, and the value to which its shares apply."""
    within_cell = (donor_uniform * pick(donors.count, cell)).astype(jnp.int32)
    chosen = pick(donors.start, cell) + within_cell
    chosen = lax.optimization_barrier(jnp.minimum(chosen, len(donors.steps.pays) - 1))
    if donors.reach is None or donors.bulk is None or donors.stay is None or donors.alias is None:
        return chosen, value

    # The share of the value that is within reach picks evenly, and the rest by bulk.
    evenly = jnp.minimum(pick(donors.reach, cell) / (value + TINY), 1.0)
    stays = alias_uniform < evenly + (1 - evenly) * pick(donors.stay, chosen)
    chosen = lax.optimization_barrier(jnp.where(stays, chosen, pick(donors.alias, chosen)))
    times_likelier = evenly + (1 - evenly) * pick(donors.bulk, chosen)
    return chosen, value / (times_likelier + TINY)


def _refill(lanes: _Lanes, jobs: Jobs, job_count: Array) -> _Lanes:
    """Give the next jobs to the idle lanes, for as long as any are left."""
    job = lanes.next_job + jnp.cumsum(~lanes.live, dtype=jnp.int32) - 1
    takes_job = ~lanes.live & (job < job_count)

    def replaced(waiting: Array, held: Array) -> Array:
        return jnp.where(takes_job, pick(waiting, jnp.where(takes_job, job, 0)), held)

    claims = jax.tree.map(replaced, jobs, lanes.claims)
    return lanes._replace(next_job=job[-1] + 1, live=lanes.live | takes_job, claims=claims)


def _along(paths: Tensor, draw: Tensor, days: Array, days_per_point: Tensor) -> Array:
    """Each draw's path after so many days of work, interpolated between its points."""
    points = paths.shape[1]
    place = jnp.minimum(days / days_per_point, points - LAST_POINT_MARGIN)
    index = draw * points + place.astype(jnp.int32)
    before = pick(paths.ravel(), index)
    after = pick(paths.ravel(), index + 1)
    return before + (after - before) * (place % 1)


def _recovered(donors: Donors, claims: Jobs, donor: Steps, value: Array, price: Array) -> Array | float:
    """What each claim gets back, in the book's money. ``value`` is the one to which its donor's shares apply."""
    if donor.recovers is None or donor.recovers_from is None or donors.events is None:
        return 0.0
    is_closed = pick(donors.events, claims.cell) > 0
    # A closed claim's value is its number of events. An open one's matters only as far as it has weighted the pick.
    share = donor.recovers * value / jnp.where(is_closed, 1.0, claims.value + TINY)
    return share * jnp.clip(claims.paid, 0.0, donor.recovers_from * price)


class _Moment(NamedTuple):
    """When in its step each lane pays."""

    days: Float[Array, "lanes"]  # after the valuation
    price: Float[Array, "lanes"]  # the book's money for each unit of value


def _moment(book: Book, calendars: Calendars, claims: Jobs, donor: Steps, uniform: Array) -> _Moment:
    """Take a time evenly within each lane's step."""
    worked = jnp.maximum(claims.days + donor.wait + uniform * donor.length, EARLIEST_PAYMENT)
    delay = _along(calendars.delay, claims.draw, worked, book.days_per_point)
    return _Moment(worked + delay, _along(calendars.prices, claims.draw, worked, book.days_per_point))


def _payments(book: Book, lanes: _Lanes, donor: Steps, days: Array, amount: Array, uniforms: _Uniforms) -> Payments:
    """What each lane pays, within its claim's limit and what it has to give back. An idle lane pays nothing."""
    claims = lanes.claims
    amount = jnp.maximum(amount, -jnp.maximum(claims.paid, 0.0))
    room_under_limit = jnp.maximum(pick(book.limit, claims.claim) - claims.paid, 0.0)
    is_paid = lanes.live & (days <= book.horizon)
    amount = lax.optimization_barrier(jnp.where(is_paid, jnp.minimum(amount, room_under_limit), 0.0))
    if donor.coverage is None:
        coverage = pick(book.coverage, claims.claim)
    else:
        coverage = band(uniforms.coverage, columns(jnp.asarray(donor.coverage))[:-1])
    return Payments(
        draw=claims.draw,
        claim=claims.claim,
        status=claims.status,
        origin=claims.origin,
        coverage=coverage,
        days=days,
        amount=amount,
        paid_before=claims.paid,
    )


def _moved_on(claims: Jobs, donor: Steps, value: Array, amount: Tensor) -> Jobs:
    """The claims at the end of their step. Once an open claim closes, anything more that it pays is a reopening."""
    return claims._replace(
        status=jnp.where(donor.closes & (claims.status == OPEN), REOPENED, claims.status),
        cell=donor.next_cell,
        value=value * donor.keeps,
        days=claims.days + donor.wait + donor.length,
        paid=claims.paid + amount,
    )


def _after_closing(donors: Donors, claims: Jobs, donor: Steps, price: Array) -> tuple[Jobs, Tensor]:
    """Put the claims that have closed among past ones of their own size. Also give each claim's chance of going on.

    A closed claim goes on to at most one event. If it expects more, that one is so many times as large.
    """
    if donors.closing_cell is None or donors.events is None:
        return claims, donor.chance
    cell = pick(donors.closing_cell, band(claims.paid / price, map(jnp.asarray, SIZE_CUTS)))
    events = pick(donors.events, cell)
    closed = claims._replace(
        cell=jnp.where(donor.closes, cell, claims.cell),
        value=jnp.where(donor.closes, jnp.maximum(events, 1.0), claims.value),
    )
    return closed, donor.chance * jnp.where(donor.closes, events, 1.0)


def follow_claims(
    width: int,
    book: Book,
    donors: Donors,
    reducers: tuple[Reducer, ...],
    seed: UInt32[Array, "2"],
    calendars: Calendars,
    jobs: Jobs,
    job_count: Int[Array, ""],
) -> tuple[tuple[Totals, ...], Float[Array, ""]]:
    """Follow some claims until each has ended or reached the horizon.

    Args:
        width: The number of lanes, for which the program is compiled.
        book: The claims' limits and coverages, and the horizon.
        donors: The past steps that claims copy.
        reducers: What sums the payments.
        seed: The data of a random key.
        calendars: Each draw's prices and pace.
        jobs: The claims, padded to a fixed length.
        job_count: How many of them are not padding.

    Returns:
        The reducers' totals, and the sum over all draws of what is paid at a greater age than any seen.
    """
    key = random.wrap_key_data(seed, impl="threefry2x32")

    def has_work(lanes: _Lanes) -> Array:
        return lanes.live.any() | (lanes.next_job < job_count)

    def step(lanes: _Lanes) -> _Lanes:
        lanes = _refill(lanes, jobs, job_count)
        claims = lanes.claims
        step_key = streams.fold_in(key, lanes.iteration)
        numbers = streams.uniform(step_key, (len(_Uniforms._fields), width))
        uniforms = _Uniforms._make(numbers[use] for use in range(len(numbers)))

        live_value = jnp.where(lanes.live, claims.value, 0.0)
        chosen, value = _donor_for(donors, claims.cell, live_value, uniforms.donor, uniforms.alias)
        donor = jax.tree.map(lambda by_donor: pick(by_donor, chosen), donors.steps)
        moment = _moment(book, calendars, claims, donor, uniforms.day)
        amount = value * donor.pays * moment.price - _recovered(donors, claims, donor, value, moment.price)
        payments = _payments(book, lanes, donor, moment.days, amount, uniforms)
        totals = tuple(reducer.add(total, payments) for reducer, total in zip(reducers, lanes.totals, strict=True))
        is_late = payments.days - claims.report > book.oldest
        paid_late = lanes.paid_late + jnp.where(is_late, payments.amount, 0.0)

        claims = _moved_on(claims, donor, value, payments.amount)
        claims, chance = _after_closing(donors, claims, donor, moment.price)
        goes_on = (uniforms.going_on < chance) & (claims.days < book.horizon)
        return lanes._replace(
            iteration=lanes.iteration + 1, live=lanes.live & goes_on, claims=claims, totals=totals, paid_late=paid_late
        )

    no_claims = jax.tree.map(lambda by_job: jnp.zeros(width, by_job.dtype), jobs)
    no_totals = tuple(reducer.start(len(calendars.prices)) for reducer in reducers)
    idle = _Lanes(
        iteration=jnp.int32(0),
        next_job=jnp.int32(0),
        live=jnp.zeros(width, bool),
        claims=no_claims,
        totals=no_totals,
        paid_late=jnp.zeros(width),
    )
    finished = lax.while_loop(has_work, step, idle)
    return finished.totals, finished.paid_late.sum()
