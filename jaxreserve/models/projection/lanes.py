"""The compiled simulator. Each lane follows one claim from donor to donor, and takes the next claim when it ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array

from jaxreserve.model_parts.development.hazards import band, columns, pick
from jaxreserve.models.projection.donors import Donors
from jaxreserve.reserve.reducers import OPEN, REOPENED, Payments, Reducer
from samplers.distributions import streams


class Jobs(NamedTuple):
    """Claims to follow, each in one draw."""

    draw: Any
    claim: Any  # itself, or the one that an unreported claim is like
    status: Any
    origin: Any
    cell: Any
    value: Any
    days: Any  # after the valuation, at which its next step begins
    report: Any  # likewise, of its report
    paid: Any


class Book(NamedTuple):
    limit: Any  # by claim
    coverage: Any
    horizon: Any  # days
    oldest: Any
    days_per_price: Any  # between the points of a draw's price path


def _donor_for(donors: Donors, cell: Array, value: Array, uniform: Array) -> tuple[Array, Array]:
    """The donor that each claim picks, and the value to which its shares apply."""
    chosen = pick(donors.start, cell) + (uniform[0] * pick(donors.count, cell)).astype(jnp.int32)
    chosen = lax.optimization_barrier(jnp.minimum(chosen, len(donors.steps.pays) - 1))
    if donors.reach is None:
        return chosen, value
    evenly = jnp.minimum(pick(donors.reach, cell) / (value + 1e-300), 1.0)
    stays = uniform[-1] < evenly + (1 - evenly) * pick(donors.stay, chosen)
    chosen = lax.optimization_barrier(jnp.where(stays, chosen, pick(donors.alias, chosen)))
    return chosen, value / (evenly + (1 - evenly) * pick(donors.bulk, chosen) + 1e-300)


def follow_claims(
    width: int,
    book: Book,
    donors: Donors,
    reducers: tuple[Reducer, ...],
    seed: Array,
    prices: Array,
    jobs: Jobs,
    count: Array,
) -> tuple[tuple[Any, ...], Array]:
    """The reducers' totals, and what is paid at a greater age than any seen. ``prices`` is (draws, points)."""
    key, (draws, points) = random.wrap_key_data(seed, impl="threefry2x32"), prices.shape

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, taken, live, own, totals, late = carry
        job = taken + jnp.cumsum(~live, dtype=jnp.int32) - 1
        fresh = ~live & (job < count)
        own = jax.tree.map(lambda new, old: jnp.where(fresh, pick(new, jnp.where(fresh, job, 0)), old), jobs, own)
        live, uniform = live | fresh, streams.uniform(streams.fold_in(key, number), (5, width))

        chosen, value = _donor_for(donors, own.cell, jnp.where(live, own.value, 0.0), uniform)
        donor = jax.tree.map(lambda values: pick(values, chosen), donors.steps)
        days = jnp.maximum(own.days + donor.wait + uniform[1] * donor.length, 1e-3)
        place = jnp.minimum(days / book.days_per_price, points - 1.001)
        index = own.draw * points + place.astype(jnp.int32)
        before, after = pick(prices.ravel(), index), pick(prices.ravel(), index + 1)
        amount = value * donor.pays * (before + (after - before) * (place % 1))
        room = jnp.maximum(pick(book.limit, own.claim) - own.paid, 0.0)
        amount = lax.optimization_barrier(jnp.where(live & (days <= book.horizon), jnp.minimum(amount, room), 0.0))
        coverage = (
            pick(book.coverage, own.claim) if donor.coverage is None else band(uniform[2], columns(donor.coverage)[:-1])
        )
        payments = Payments(own.draw, own.claim, own.status, own.origin, coverage, days, amount, own.paid)
        totals = tuple(reducer.add(total, payments) for reducer, total in zip(reducers, totals, strict=True))
        late += jnp.where(days - own.report > book.oldest, amount, 0.0)

        own = own._replace(
            status=jnp.where(donor.closes & (own.status == OPEN), REOPENED, own.status),
            cell=donor.next_cell,
            value=value * donor.keeps,
            days=own.days + donor.wait + donor.length,
            paid=own.paid + amount,
        )
        live &= (uniform[3] < donor.chance) & (own.days < book.horizon)
        return number + 1, job[-1] + 1, live, own, totals, late

    idle = jax.tree.map(lambda values: jnp.zeros(width, values.dtype), jobs)
    totals = tuple(reducer.start(draws) for reducer in reducers)
    start = (jnp.int32(0), jnp.int32(0), jnp.zeros(width, bool), idle, totals, jnp.zeros(width))
    *_, totals, late = lax.while_loop(lambda carry: carry[2].any() | (carry[1] < count), step, start)
    return totals, late.sum()
