"""The compiled simulator. A fixed number of lanes each develop one claim, and take the next when it ends.

Most claims end after a few events and a few go on for many, so lanes that waited for each other would idle.
Amounts are in the model's unit of money, until they are handed to the reducers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.development.calendars import Calendars
from jaxreserve.model_parts.development.hazards import Hazards, choose, columns, pick
from jaxreserve.model_parts.development.history import NO_PAYMENT, PAY_AND_CLOSE, History
from jaxreserve.model_parts.development.inputs import Book, Event, JobCounts, Jobs, Parameters, Shape, SizeRule
from jaxreserve.model_parts.development.waits import Waiting, WaitRule
from jaxreserve.reserve.reducers import OPEN, REOPENED, Payments, Reducer, Totals
from samplers.distributions import streams


class Extrapolation(NamedTuple):
    """Sums over claims and draws, for warnings. While the program runs, each lane keeps its own.

    Attributes:
        too_large: The book's money in payments larger than any seen.
        too_late: The book's money paid at a greater age than any seen.
        unfinished: The number of claims still open at the horizon.
    """

    too_large: Float[Tensor, "..."]
    too_late: Float[Tensor, "..."]
    unfinished: Float[Tensor, "..."]


class _Lanes(NamedTuple):
    """The claim that each lane holds. An idle lane keeps indices that are within every table."""

    live: Bool[Array, "lanes"]
    fresh: Bool[Array, "lanes"]  # has had no event yet
    job: Int[Array, "lanes"]
    draw: Int[Array, "lanes"]
    status: Int[Array, "lanes"]
    history: History


class _Outcome(NamedTuple):
    """What comes of each lane's event, under the horizon and the claim's limit."""

    tick: Int[Array, "lanes"]  # at today's pace
    date: Int[Array, "lanes"]  # the tick of the calendar
    in_time: Bool[Array, "lanes"]  # before the horizon
    happens: Bool[Array, "lanes"]
    pays: Bool[Array, "lanes"]
    amount: Float[Array, "lanes"]  # at today's prices
    spent: Float[Array, "lanes"]  # in the money of its day, as the next two are
    room: Float[Array, "lanes"]  # what was left of the limit before it
    paid_before: Float[Tensor, "lanes"]  # with any undated payments
    status: Int[Array, "lanes"]


class _Loop(NamedTuple):
    """The state between two steps."""

    step: Int[Array, ""]
    taken: Int[Array, ""]  # the next place in the queue of jobs
    lanes: _Lanes
    totals: tuple[Totals, ...]
    extrapolation: Extrapolation


def _next_event(
    book: Book,
    waits: WaitRule,
    model: Hazards,
    jobs: Jobs,
    lanes: _Lanes,
    for_wait: Float[Array, "lanes"],
    for_risk: Float[Array, "lanes"],
) -> Event:
    """Draw the time and kind of each lane's next event, from two uniform numbers."""
    claim = pick(jobs.claim, lanes.job)

    # What a job knows of the wait holds only for its first event.
    waited = jnp.where(lanes.fresh, pick(jobs.waited, lanes.job), 0)
    waited_cell = jnp.where(lanes.fresh, pick(jobs.waited_cell, lanes.job), 0)
    given = pick(jobs.threshold, lanes.job)
    threshold = jnp.where(lanes.fresh & (given >= 0), given, -jnp.log(for_wait))
    waiting = Waiting(draw=lanes.draw, claim=claim, history=lanes.history, waited=waited, waited_cell=waited_cell)
    wait, risk = waits.draw(model, waiting, threshold, for_risk)

    floor = None
    if book.undated is not None:
        # An open claim of a claim list that has paid something settles in one event, for a total above that.
        floor = pick(book.undated, claim) * (lanes.status == OPEN)
        risk = jnp.where(floor > 0, PAY_AND_CLOSE, risk)
    return Event(draw=lanes.draw, claim=claim, history=lanes.history, wait=wait, risk=risk, floor=floor)


def _outcome(
    book: Book,
    calendars: Calendars | None,
    lanes: _Lanes,
    event: Event,
    size: Float[Array, "lanes"],
    for_date: Float[Array, "lanes"],
) -> _Outcome:
    """Decide whether each event happens, when, and what it pays."""
    history = event.history
    tick = event.wait + history.start
    date, prices = (tick, 1.0) if calendars is None else calendars.at(event.draw, tick, for_date)
    in_time = jnp.maximum(tick, date) < book.horizon
    closed_for_good = history.closed & (event.wait >= book.reopen_within)
    happens = lanes.live & in_time & ~closed_for_good
    pays = happens & (event.risk != NO_PAYMENT)

    undated = 0.0 if event.floor is None else event.floor
    room = jnp.maximum(pick(book.limit, event.claim) - history.spent - undated, 0.0)
    spent = jnp.where(pays, jnp.clip(size * prices - undated, 0.0, room), 0.0)
    status = jnp.where(history.closed & (lanes.status == OPEN), REOPENED, lanes.status)
    return _Outcome(
        tick=tick,
        date=date,
        in_time=in_time,
        happens=happens,
        pays=pays,
        amount=spent / prices,
        spent=spent,
        room=room,
        paid_before=history.spent + undated,
        status=status,
    )


def _payments(
    book: Book, origin: Int[Array, "lanes"], event: Event, outcome: _Outcome, for_coverage: Float[Array, "lanes"]
) -> Payments:
    """Give each amount a coverage and a date, and put it in the book's money."""
    shares = columns(pick(book.coverage_shares, pick(book.lead, event.claim)))
    days = pick(book.days, jnp.minimum(outcome.date, book.horizon - 1))
    return Payments(
        draw=event.draw,
        claim=event.claim,
        status=outcome.status,
        origin=origin,
        coverage=choose(for_coverage, shares),
        days=days,
        amount=outcome.spent * book.money,
        paid_before=outcome.paid_before * book.money,
    )


def _extrapolation(
    book: Book, lanes: _Lanes, outcome: _Outcome, size: Float[Array, "lanes"], paid: Float[Tensor, "lanes"]
) -> Extrapolation:
    """Find what one step adds beyond the range of the data. ``paid`` is in the book's money."""
    age = lanes.history.days_since_occurrence(outcome.tick, book.days_per_tick)
    return Extrapolation(
        too_large=jnp.where(size > book.largest, paid, 0.0),
        too_late=jnp.where(age > book.oldest, paid, 0.0),
        unfinished=lanes.live & ~outcome.in_time & ~lanes.history.closed,
    )


def _after_event(shape: Shape, book: Book, lanes: _Lanes, event: Event, outcome: _Outcome) -> _Lanes:
    """Move each claim past its event, and free the lanes of those that can have no other."""
    before = lanes.history
    closed = jnp.where(outcome.pays, event.risk == PAY_AND_CLOSE, ~before.closed)
    last = jnp.where(outcome.pays, outcome.amount, before.last)
    history = before._replace(
        closed=closed & shape.reopens,  # an idle lane must stay within the tables
        count=before.count + outcome.pays,
        paid=before.paid + outcome.amount,
        spent=before.spent + outcome.spent,
        case=None if before.case is None else before.case - outcome.amount,
        last=last,
        start=jnp.minimum(outcome.tick + 1, book.horizon),
    )
    under_limit = outcome.spent < outcome.room
    live = outcome.happens & under_limit & (shape.reopens | ~closed)
    return lanes._replace(live=live, status=outcome.status, history=history)


def _refill(lanes: _Lanes, jobs: Jobs, counts: JobCounts, taken: Int[Array, ""]) -> tuple[_Lanes, Int[Array, ""]]:
    """Give idle lanes the next jobs of the queue, and return the new place in it.

    The queue holds the open claims of the first draw, then those of the second and so on, and then the further jobs.
    """
    idle = ~lanes.live
    place = taken + jnp.cumsum(idle, dtype=jnp.int32) - 1
    open_jobs = counts.open_claims * counts.draws
    fresh = idle & (place < open_jobs + counts.further)
    is_open_claim = place < open_jobs

    open_draw = (place / jnp.maximum(counts.open_claims, 1).astype(float)).astype(jnp.int32)
    open_job = place - open_draw * counts.open_claims
    further_job = place - open_jobs + counts.open_claims
    job = jnp.where(fresh, jnp.where(is_open_claim, open_job, further_job), lanes.job)
    draw = jnp.where(is_open_claim, open_draw, pick(jobs.draw, job))

    def loaded(by_job: Tensor, by_lane: Tensor) -> Array:
        """Read the job's value into each fresh lane."""
        return jnp.where(fresh, pick(by_job, job), by_lane)

    refilled = _Lanes(
        live=lanes.live | fresh,
        fresh=fresh,
        job=job,
        draw=jnp.where(fresh, draw, lanes.draw),
        status=loaded(jobs.status, lanes.status),
        history=jax.tree.map(loaded, jobs.history, lanes.history),
    )
    return refilled, place[-1] + 1


def _at_own_strength(calendars: Calendars, lanes: _Lanes) -> _Lanes:
    """Restate the case reserves of the claims that have just been taken, by their own draws' strength."""
    history = lanes.history
    if history.case is None:
        return lanes
    factor = jnp.where(lanes.fresh, pick(calendars.case_factor, lanes.draw), 1.0)
    return lanes._replace(history=history._replace(case=history.case * factor))


def _start(shape: Shape, reducers: tuple[Reducer, ...], jobs: Jobs) -> _Loop:
    """Begin with every lane idle, and every sum at zero."""
    zeros = jnp.zeros(shape.lanes, jnp.int32)
    nowhere = jnp.zeros(shape.lanes, bool)
    history = jax.tree.map(lambda values: zeros.astype(values.dtype), jobs.history)
    lanes = _Lanes(live=nowhere, fresh=nowhere, job=zeros, draw=zeros, status=zeros, history=history)
    totals = tuple(reducer.start(shape.draws) for reducer in reducers)
    nothing = jnp.zeros(shape.lanes)
    extrapolation = Extrapolation(too_large=nothing, too_late=nothing, unfinished=nothing)
    return _Loop(step=jnp.int32(0), taken=jnp.int32(0), lanes=lanes, totals=totals, extrapolation=extrapolation)


def run_jobs(
    shape: Shape,
    book: Book,
    waits: WaitRule,
    sizes: SizeRule,
    reducers: tuple[Reducer, ...],
    seed: UInt32[Array, "2"],
    parameters: Parameters,
    jobs: Jobs,
    counts: JobCounts,
) -> tuple[tuple[Totals, ...], Extrapolation]:
    """Develop claims event by event, until each has ended or reached the horizon.

    Args:
        shape: The sizes that the program is compiled for.
        book: What all chunks share.
        waits: Draws the time and kind of each event.
        sizes: Draws what it pays.
        reducers: Sum the payments.
        seed: The words of this call's random key.
        parameters: What the two rules take, for the chunk's draws.
        jobs: The claims, padded with zeros.
        counts: How many of them to run.

    Returns:
        Each reducer's totals, and the sums for warnings.
    """
    key = random.wrap_key_data(seed, impl="threefry2x32")
    queue_length = counts.open_claims * counts.draws + counts.further
    calendars = parameters.calendars
    uniform_rows = 4 if calendars is None else 5  # the last is for the date

    def has_work(loop: _Loop) -> Bool[Array, ""]:
        return loop.lanes.live.any() | (loop.taken < queue_length)

    def step(loop: _Loop) -> _Loop:
        lanes = loop.lanes
        uniforms = streams.uniform(streams.fold_in(key, loop.step), (uniform_rows, shape.lanes))
        for_wait, for_risk, for_size, for_coverage = (uniforms[row] for row in range(4))
        event = _next_event(book, waits, parameters.waits, jobs, lanes, for_wait, for_risk)
        size = sizes.draw(parameters.sizes, event, for_size)
        outcome = _outcome(book, calendars, lanes, event, size, for_date=uniforms[-1])

        payments = _payments(book, pick(jobs.origin, lanes.job), event, outcome, for_coverage)
        totals = tuple(reducer.add(sums, payments) for reducer, sums in zip(reducers, loop.totals, strict=True))
        beyond_data = _extrapolation(book, lanes, outcome, size, payments.amount)
        extrapolation = jax.tree.map(jnp.add, loop.extrapolation, beyond_data)

        lanes = _after_event(shape, book, lanes, event, outcome)
        lanes, taken = _refill(lanes, jobs, counts, loop.taken)
        if calendars is not None:
            lanes = _at_own_strength(calendars, lanes)
        return _Loop(step=loop.step + 1, taken=taken, lanes=lanes, totals=totals, extrapolation=extrapolation)

    end = lax.while_loop(has_work, step, _start(shape, reducers, jobs))
    return end.totals, jax.tree.map(jnp.sum, end.extrapolation)
