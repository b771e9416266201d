"""The compiled simulator. A fixed number of lanes each develop one claim, and take the next when it ends.

Most claims end after a few events and a few go on for many, so lanes that waited for each other would idle.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array

from jaxreserve.model_parts.development.hazards import Hazards, choose, columns, pick
from jaxreserve.model_parts.development.history import NO_PAYMENT, PAY_AND_CLOSE, History
from jaxreserve.model_parts.development.waits import WaitRule
from jaxreserve.reserve.reducers import OPEN, REOPENED, Payments, Reducer
from samplers.distributions import streams


@dataclass(frozen=True)
class Shape:
    """What the program is compiled for."""

    lanes: int
    draws: int
    reopens: bool


class Event(NamedTuple):
    """Each lane's next event, but for its size."""

    draw: Array
    claim: Array
    history: History
    wait: Array
    risk: Array
    floor: Array | None  # what the size must exceed, where the book has undated payments


class SizeRule(Protocol):
    """A pytree that draws payments, in the model's unit of money."""

    def draw(self, parameters: Any, event: Event, uniform: Array) -> Array: ...


class Jobs(NamedTuple):
    """Claims to develop. The open claims come first and serve every draw; each of the rest names its own."""

    history: History
    draw: Any
    claim: Any  # itself, or the donor of an unreported claim
    status: Any
    origin: Any
    waited: Any  # ticks since `history.start` that are known to hold no event
    waited_cell: Any
    threshold: Any  # the integrated hazard to its next event, where that is already drawn; else -1


class Book(NamedTuple):
    """What every chunk of draws shares."""

    limit: Any  # by claim
    undated: Any  # by claim, or None
    lead: Any  # by claim: its row of `coverage_shares`
    coverage_shares: Any
    days: Any  # by tick: days after the valuation
    money: Any
    largest: Any  # payment seen
    oldest: Any  # the most days after its occurrence that a claim has been seen to pay
    days_per_tick: Any
    reopen_within: Any
    horizon: Any  # the first tick that is not simulated


class Extrapolation(NamedTuple):
    """Sums over claims and draws, for warnings."""

    too_large: Any  # amounts, in payments larger than any seen
    too_late: Any  # amounts, paid at a greater age than any seen
    unfinished: Any  # claims still open at the horizon


class _Lanes(NamedTuple):
    live: Array
    fresh: Array  # has had no event yet
    job: Array
    draw: Array
    status: Array
    history: History


def _next_event(book: Book, waits: WaitRule, model: Hazards, jobs: Jobs, lanes: _Lanes, uniform: Array) -> Event:
    claim, given = pick(jobs.claim, lanes.job), pick(jobs.threshold, lanes.job)
    waited, cell = (jnp.where(lanes.fresh, pick(values, lanes.job), 0) for values in (jobs.waited, jobs.waited_cell))
    threshold = jnp.where(lanes.fresh & (given >= 0), given, -jnp.log(uniform[0]))
    wait, risk = waits.draw(model, lanes.draw, claim, lanes.history, waited, cell, [threshold, uniform[1]])
    if book.undated is None:
        return Event(lanes.draw, claim, lanes.history, wait, risk, None)
    floor = pick(book.undated, claim) * (lanes.status == OPEN)
    return Event(lanes.draw, claim, lanes.history, wait, jnp.where(floor > 0, PAY_AND_CLOSE, risk), floor)


def _refill(
    lanes: _Lanes, jobs: Jobs, taken: Array, n_open: Array, n_shared: Array, n_jobs: Array
) -> tuple[_Lanes, Array]:
    idle = ~lanes.live
    number = taken + jnp.cumsum(idle, dtype=jnp.int32) - 1
    fresh, shared = idle & (number < n_jobs), number < n_shared
    draw = (number / jnp.maximum(n_open, 1).astype(float)).astype(jnp.int32)
    job = jnp.where(fresh, jnp.where(shared, number - draw * n_open, number - n_shared + n_open), lanes.job)
    new = (
        jnp.where(shared, draw, pick(jobs.draw, job)),
        pick(jobs.status, job),
        jax.tree.map(lambda x: pick(x, job), jobs.history),
    )
    rest = jax.tree.map(lambda a, b: jnp.where(fresh, a, b), new, (lanes.draw, lanes.status, lanes.history))
    return _Lanes(lanes.live | fresh, fresh, job, *rest), number[-1] + 1


def run_jobs(
    shape: Shape,
    book: Book,
    waits: WaitRule,
    sizes: SizeRule,
    reducers: tuple[Reducer, ...],
    seed: Array,
    parameters: tuple[Hazards, Any],
    jobs: Jobs,
    counts: Array,
) -> tuple[tuple[Any, ...], Extrapolation]:
    """``counts``: the open claims, the draws in which to develop them, and the further jobs."""
    key = random.wrap_key_data(seed, impl="threefry2x32")
    n_open, n_shared = counts[0], counts[0] * counts[1]
    n_jobs = n_shared + counts[2]

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, taken, lanes, totals, extrapolation = carry
        uniform = streams.uniform(streams.fold_in(key, number), (4, shape.lanes))
        event = _next_event(book, waits, parameters[0], jobs, lanes, uniform)
        size = sizes.draw(parameters[1], event, uniform[2])
        _, claim, history, wait, risk, floor = event
        undated = 0.0 if floor is None else floor

        tick = history.start + wait
        in_time = tick < book.horizon
        happens = lanes.live & in_time & ~(history.closed & (wait >= book.reopen_within))
        pays = happens & (risk != NO_PAYMENT)
        room = jnp.maximum(pick(book.limit, claim) - history.paid - undated, 0.0)
        amount = jnp.where(pays, jnp.clip(size - undated, 0.0, room), 0.0)
        status = jnp.where(history.closed & (lanes.status == OPEN), REOPENED, lanes.status)
        shares = columns(pick(book.coverage_shares, pick(book.lead, claim)))
        payments = Payments(
            draw=lanes.draw,
            claim=claim,
            status=status,
            origin=pick(jobs.origin, lanes.job),
            coverage=choose(uniform[3], shares),
            days=pick(book.days, jnp.minimum(tick, book.horizon - 1)),
            amount=amount * book.money,
            paid_before=(history.paid + undated) * book.money,
        )
        totals = tuple(reducer.add(total, payments) for reducer, total in zip(reducers, totals, strict=True))
        extrapolation = Extrapolation(
            extrapolation.too_large + jnp.where(size > book.largest, payments.amount, 0.0),
            extrapolation.too_late
            + jnp.where(history.days_since_occurrence(tick, book.days_per_tick) > book.oldest, payments.amount, 0.0),
            extrapolation.unfinished + (lanes.live & ~in_time & ~history.closed),
        )

        closed = jnp.where(pays, risk == PAY_AND_CLOSE, ~history.closed)
        history = history._replace(
            closed=closed & shape.reopens,  # an idle lane must stay within the tables
            count=history.count + pays,
            paid=history.paid + amount,
            last=jnp.where(pays, amount, history.last),
            start=jnp.minimum(tick + 1, book.horizon),
        )
        live = happens & (amount < room) & (shape.reopens | ~closed)
        lanes, taken = _refill(
            lanes._replace(live=live, status=status, history=history), jobs, taken, n_open, n_shared, n_jobs
        )
        return number + 1, taken, lanes, totals, extrapolation

    zeros = jnp.zeros(shape.lanes, jnp.int32)
    idle = _Lanes(
        zeros > 0, zeros > 0, zeros, zeros, zeros, jax.tree.map(lambda x: zeros.astype(x.dtype), jobs.history)
    )
    totals = tuple(reducer.start(shape.draws) for reducer in reducers)
    start = (jnp.int32(0), jnp.int32(0), idle, totals, Extrapolation(*jnp.zeros((3, shape.lanes))))
    *_, totals, extrapolation = lax.while_loop(lambda carry: carry[2].live.any() | (carry[1] < n_jobs), step, start)
    return totals, jax.tree.map(jnp.sum, extrapolation)
