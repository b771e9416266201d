"""The compiled simulator. A fixed number of lanes each develop one claim, and take the next when it ends.

Most claims end after a few events and a few go on for many, so lanes that waited for each other would idle.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array

from jaxreserve.models.point_process import events
from jaxreserve.models.point_process.events import Hazards, pick
from jaxreserve.models.point_process.history import NO_PAYMENT, PAY_AND_CLOSE, History
from jaxreserve.reserve.reducers import OPEN, REOPENED, Payments, Reducer
from samplers.distributions import streams


@dataclass(frozen=True)
class Shape:
    """What the program is compiled for."""

    lanes: int
    draws: int
    timing_axes: tuple[str, ...]
    size_axes: tuple[str, ...]
    zones: int
    log_scale: bool
    reopens: bool
    undated: bool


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

    timing_cuts: dict[str, Any]
    size_cuts: dict[str, Any]
    timing_places: tuple[Any, ...]  # by claim, for each covariate
    size_places: tuple[Any, ...]
    limit: Any  # by claim
    undated: Any  # by claim
    undated_cell: Any  # by claim: zone * cells + cell of that amount
    lead: Any  # by claim: its row of `coverage_shares`
    coverage_shares: Any
    kind_of: Any
    days: Any  # by tick: days after the valuation
    money: Any
    largest: Any  # payment seen, on the axis of sizes
    tail_index: Any
    oldest: Any  # the most days after its occurrence that a claim has been seen to pay
    days_per_tick: Any
    reopen_within: Any
    horizon: Any  # the first tick that is not simulated


class Parameters(NamedTuple):
    timing: Hazards
    sizes: Hazards
    zone_integral: Any  # (draws * kinds, zones) over each whole zone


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


def _next_event(
    shape: Shape, book: Book, model: Hazards, jobs: Jobs, lanes: _Lanes, uniform: Array
) -> tuple[Array, Array]:
    """The wait in ticks, and the risk."""
    history, strata = lanes.history, 2 + shape.reopens
    line, cells = (lanes.draw * strata + history.stratum.astype(jnp.int32), len(model.cell) // (shape.draws * strata))
    claim = pick(jobs.claim, lanes.job)
    places = events.bands(shape.timing_axes, book.timing_cuts, history, 0) + [
        pick(p, claim) for p in book.timing_places
    ]
    scale = events.scales(model, line, shape.draws * strata, places, 3)
    waited, cell = (jnp.where(lanes.fresh, pick(values, lanes.job), 0) for values in (jobs.waited, jobs.waited_cell))
    threshold = -jnp.log(uniform[0])
    if shape.reopens:
        given = pick(jobs.threshold, lanes.job)
        threshold = jnp.where(lanes.fresh & (given >= 0), given, threshold)
    target = events.integral_to(model, line * cells + cell, scale, waited) + threshold
    wait, rates = events.invert(model, line * cells, cells, scale, target)
    return jnp.maximum(jnp.minimum(wait, 1e9).astype(jnp.int32), waited), events.choose(uniform[1], rates)


def _size(
    shape: Shape,
    book: Book,
    parameters: Parameters,
    lanes: _Lanes,
    claim: Array,
    wait: Array,
    risk: Array,
    uniform: Array,
) -> tuple[Array, Array]:
    """The payment, and whether it is larger than any seen."""
    model, groups = parameters.sizes, len(parameters.zone_integral)
    cells = len(model.cell) // (groups * shape.zones)
    group = lanes.draw * (groups // shape.draws) + pick(
        book.kind_of, lanes.history.stratum.astype(jnp.int32) * 3 + risk
    )
    places = events.bands(shape.size_axes, book.size_cuts, lanes.history, wait) + [
        pick(p, claim) for p in book.size_places
    ]
    scale = events.scales(model, group, groups, places, shape.zones)
    before = [jnp.zeros(())]
    for own, whole in zip(scale[:-1], events.columns(pick(parameters.zone_integral, group)), strict=False):
        before.append(before[-1] + own * whole)

    target, tail_start, floor = -jnp.log(uniform), book.largest, jnp.zeros(())
    if shape.undated:
        floor, cell = pick(book.undated, claim), pick(book.undated_cell, claim)
        point = jnp.log(jnp.maximum(floor, 1e-300)) if shape.log_scale else floor
        its_scale = [events.select(cell // cells, scale)]
        target += events.select(cell // cells, before) + events.integral_to(
            model, group * shape.zones * cells + cell, its_scale, point
        )
        tail_start = jnp.maximum(tail_start, point)

    zone = sum((start <= target for start in before[1:]), jnp.zeros(target.shape, jnp.int32))
    first = (group * shape.zones + zone) * cells
    point, (rate,) = events.invert(
        model, first, cells, [events.select(zone, scale)], target - events.select(zone, before)
    )
    beyond = point > tail_start
    if shape.log_scale:
        point = jnp.exp(
            jnp.where(beyond, tail_start + (point - tail_start) * jnp.minimum(rate / book.tail_index, 1), point)
        )
    return jnp.maximum(point - floor, 0.0), beyond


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
    seed: Array,
    book: Book,
    parameters: Parameters,
    jobs: Jobs,
    counts: Array,
    reducers: tuple[Reducer, ...],
) -> tuple[tuple[Any, ...], Extrapolation]:
    """``counts``: the open claims, the draws in which to develop them, and the further jobs."""
    key = random.wrap_key_data(seed, impl="threefry2x32")
    n_open, n_shared = counts[0], counts[0] * counts[1]
    n_jobs = n_shared + counts[2]

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, taken, lanes, totals, extrapolation = carry
        uniform = streams.uniform(streams.fold_in(key, number), (4, shape.lanes))
        history, claim = lanes.history, pick(jobs.claim, lanes.job)
        wait, risk = _next_event(shape, book, parameters.timing, jobs, lanes, uniform)
        undated = pick(book.undated, claim) if shape.undated else 0.0
        if shape.undated:
            risk = jnp.where(undated > 0, PAY_AND_CLOSE, risk)
        size, too_large = _size(shape, book, parameters, lanes, claim, wait, risk, uniform[2])

        tick = history.start + wait
        in_time = tick < book.horizon
        happens = lanes.live & in_time & ~(history.closed & (wait >= book.reopen_within))
        pays = happens & (risk != NO_PAYMENT)
        room = jnp.maximum(pick(book.limit, claim) - history.paid - undated, 0.0)
        amount = jnp.where(pays, jnp.minimum(size, room), 0.0)
        status = jnp.where(history.closed & (lanes.status == OPEN), REOPENED, lanes.status)
        shares = events.columns(pick(book.coverage_shares, pick(book.lead, claim)))
        payments = Payments(
            draw=lanes.draw,
            claim=claim,
            status=status,
            origin=pick(jobs.origin, lanes.job),
            coverage=events.choose(uniform[3], shares),
            days=pick(book.days, jnp.minimum(tick, book.horizon - 1)),
            amount=amount * book.money,
            paid_before=(history.paid + undated) * book.money,
        )
        totals = tuple(reducer.add(total, payments) for reducer, total in zip(reducers, totals, strict=True))
        extrapolation = Extrapolation(
            extrapolation.too_large + jnp.where(too_large, payments.amount, 0.0),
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
