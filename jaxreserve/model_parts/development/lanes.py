"""The compiled simulator. A fixed number of lanes each develop one claim, and take the next when it ends.

Most claims end after a few events and a few go on for many, so lanes that waited for each other would idle.
Amounts are in the model's unit of money, until they are handed to the reducers.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.development.hazards import Hazards, choose, columns, pick
from jaxreserve.model_parts.development.history import NO_PAYMENT, PAY_AND_CLOSE, History
from jaxreserve.model_parts.development.waits import Waiting, WaitRule
from jaxreserve.reserve.reducers import OPEN, REOPENED, Payments, Reducer, Totals
from samplers.distributions import streams

NOT_DRAWN = -1.0  # in place of a job's threshold


@dataclass(frozen=True)
class Shape:
    """What the program is compiled for.

    Attributes:
        lanes: The number of claims that it develops side by side.
        draws: The number of draws in a chunk.
        reopens: Whether a closed claim can have further events.
    """

    lanes: int
    draws: int
    reopens: bool


class Event(NamedTuple):
    """Each lane's next event, but for its size.

    Attributes:
        draw: The draw of the parameters, within the chunk.
        claim: The row of the book whose covariates the claim has.
        history: Its state before the event.
        wait: The ticks from ``history.start`` to the event.
        risk: The kind of event.
        floor: What the size must exceed, or None where the book has no undated payments.
    """

    draw: Int[Array, "lanes"]
    claim: Int[Array, "lanes"]
    history: History
    wait: Int[Array, "lanes"]
    risk: Int[Array, "lanes"]
    floor: Float[Array, "lanes"] | None


class SizeRule(Protocol):
    """A pytree that draws the sizes of payments."""

    def draw(self, parameters: PyTree, event: Event, uniform: Float[Array, "lanes"]) -> Float[Array, "lanes"]:
        """Turn uniform numbers into sizes, in the model's unit of money. Events that do not pay get one too."""


class Parameters(NamedTuple):
    """The parameters of a chunk's draws.

    Attributes:
        waits: The hazards of the next event.
        sizes: Whatever the model's ``SizeRule`` takes.
    """

    waits: Hazards
    sizes: PyTree


class Jobs(NamedTuple):
    """Claims to develop. The open claims come first and serve every draw; each of the rest names its own.

    Attributes:
        history: The state from which the claim goes on.
        draw: Its draw, within the chunk.
        claim: Its row of the book or, for an unreported claim, its donor's.
        status: The line of the reserve that it starts in.
        origin: Its origin period.
        waited: The ticks since ``history.start`` that are known to hold no event.
        waited_cell: The cell of its stratum's clock in which that time lies.
        threshold: The integrated hazard to its next event, or ``NOT_DRAWN``.
    """

    history: History
    draw: Int[Tensor, "jobs"]
    claim: Int[Tensor, "jobs"]
    status: Int[Tensor, "jobs"]
    origin: Int[Tensor, "jobs"]
    waited: Int[Tensor, "jobs"]
    waited_cell: Int[Tensor, "jobs"]
    threshold: Float[Tensor, "jobs"]


class JobCounts(NamedTuple):
    """How much of a padded ``Jobs`` is to be run.

    Attributes:
        open_claims: The number of open claims.
        draws: The number of draws in which to develop them.
        further: The number of jobs after them, which are run once each.
    """

    open_claims: Int[Array, ""] | np.int32
    draws: Int[Array, ""] | np.int32
    further: Int[Array, ""] | np.int32


class Book(NamedTuple):
    """What every chunk of draws shares. Arrays by claim and by tick are padded with zeros.

    Attributes:
        limit: The most that each claim can pay.
        undated: What each has paid at times unknown, or None if no claim has.
        lead: Each claim's row of ``coverage_shares``.
        coverage_shares: The chance that a payment falls under each coverage.
        days: The days from the valuation to each tick's end.
        money: The model's unit, in the book's money.
        largest: The largest payment seen.
        oldest: The most days after its occurrence that a claim has been seen to pay.
        days_per_tick: The length of a tick.
        reopen_within: The ticks after its closing in which a claim can have an event.
        horizon: The first tick that is not simulated.
    """

    limit: Float[Tensor, "claims"]
    undated: Float[Tensor, "claims"] | None
    lead: Int[Tensor, "claims"]
    coverage_shares: Float[Tensor, "leads coverages"]
    days: Float[Tensor, "ticks"]
    money: Float[Array, ""] | np.float64
    largest: Float[Array, ""] | np.float64
    oldest: Float[Array, ""] | np.float64
    days_per_tick: Float[Array, ""] | np.float64
    reopen_within: Int[Array, ""] | np.int32
    horizon: Int[Array, ""] | np.int32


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

    tick: Int[Array, "lanes"]
    in_time: Bool[Array, "lanes"]  # before the horizon
    happens: Bool[Array, "lanes"]
    pays: Bool[Array, "lanes"]
    amount: Float[Array, "lanes"]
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


def _outcome(book: Book, lanes: _Lanes, event: Event, size: Float[Array, "lanes"]) -> _Outcome:
    """Decide whether each event happens, and what it pays."""
    history = event.history
    tick = event.wait + history.start
    in_time = tick < book.horizon
    closed_for_good = history.closed & (event.wait >= book.reopen_within)
    happens = lanes.live & in_time & ~closed_for_good
    pays = happens & (event.risk != NO_PAYMENT)

    undated = 0.0 if event.floor is None else event.floor
    room = jnp.maximum(pick(book.limit, event.claim) - history.paid - undated, 0.0)
    amount = jnp.where(pays, jnp.clip(size - undated, 0.0, room), 0.0)
    status = jnp.where(history.closed & (lanes.status == OPEN), REOPENED, lanes.status)
    return _Outcome(
        tick=tick,
        in_time=in_time,
        happens=happens,
        pays=pays,
        amount=amount,
        room=room,
        paid_before=history.paid + undated,
        status=status,
    )


def _payments(
    book: Book, origin: Int[Array, "lanes"], event: Event, outcome: _Outcome, for_coverage: Float[Array, "lanes"]
) -> Payments:
    """Give each amount a coverage and a date, and put it in the book's money."""
    shares = columns(pick(book.coverage_shares, pick(book.lead, event.claim)))
    days = pick(book.days, jnp.minimum(outcome.tick, book.horizon - 1))
    return Payments(
        draw=event.draw,
        claim=event.claim,
        status=outcome.status,
        origin=origin,
        coverage=choose(for_coverage, shares),
        days=days,
        amount=outcome.amount * book.money,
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
        last=last,
        start=jnp.minimum(outcome.tick + 1, book.horizon),
    )
    under_limit = outcome.amount < outcome.room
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

    def has_work(loop: _Loop) -> Bool[Array, ""]:
        return loop.lanes.live.any() | (loop.taken < queue_length)

    def step(loop: _Loop) -> _Loop:
        lanes = loop.lanes
        uniforms = streams.uniform(streams.fold_in(key, loop.step), (4, shape.lanes))
        for_wait, for_risk, for_size, for_coverage = (uniforms[row] for row in range(4))
        event = _next_event(book, waits, parameters.waits, jobs, lanes, for_wait, for_risk)
        size = sizes.draw(parameters.sizes, event, for_size)
        outcome = _outcome(book, lanes, event, size)

        payments = _payments(book, pick(jobs.origin, lanes.job), event, outcome, for_coverage)
        totals = tuple(reducer.add(sums, payments) for reducer, sums in zip(reducers, loop.totals, strict=True))
        beyond_data = _extrapolation(book, lanes, outcome, size, payments.amount)
        extrapolation = jax.tree.map(jnp.add, loop.extrapolation, beyond_data)

        lanes = _after_event(shape, book, lanes, event, outcome)
        lanes, taken = _refill(lanes, jobs, counts, loop.taken)
        return _Loop(step=loop.step + 1, taken=taken, lanes=lanes, totals=totals, extrapolation=extrapolation)

    end = lax.while_loop(has_work, step, _start(shape, reducers, jobs))
    return end.totals, jax.tree.map(jnp.sum, end.extrapolation)
