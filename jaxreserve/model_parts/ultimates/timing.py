"""When what is outstanding gets paid: by the book's own pattern over a file's life, from its age on."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxreserve.model_parts.ultimates.files import Files, within_periods
from jaxreserve.reserve.reducers import Payments
from jaxreserve.seeds import Fixed
from samplers.distributions import streams
from samplers.distributions.matrices import total
from samplers.distributions.tables import take
from samplers.kernel import Key

POINTS = 64
INSTALMENTS, MANY_AMOUNTS = 3, 8192  # where there are more amounts than that, each is paid at once


class Pattern(NamedTuple):
    """By coverage, the stages of a life at which equal parts of the money are paid."""

    stages: Any  # flat (coverages, POINTS), ascending to 1
    first_after: Any  # flat (coverages, POINTS + 1): the first that is at least k / POINTS

    @classmethod
    def of(cls, files: Files) -> "Pattern":
        stages = np.ones((len(files.coverages), POINTS))
        followed, evaluations = ~files.is_open, files.book.evaluations
        if evaluations is not None:  # the first evaluation does not show when older claims paid
            followed &= files.report >= evaluations[0] - files.book.clock.days_per_tick - 1
        ledger = files.ledger.where(followed[files.ledger.file] & (files.ledger.amount > 0))
        start, life = files.start[ledger.file], files.life[ledger.file]
        time = within_periods(files.book, ledger.time, start, Fixed.PAYMENT_DATES)
        stage = np.clip((time - start + 0.5) / life, 0, 1)
        for coverage in np.unique(ledger.coverage) if files.has_histories else ():
            own = ledger.coverage == coverage
            money = np.cumsum(np.bincount(np.ceil(1000 * stage[own]).astype(int), ledger.amount[own]))
            stages[coverage, :-1] = np.searchsorted(money, money[-1] * (np.arange(POINTS - 1) + 0.5) / POINTS) / 1000
        first = [np.searchsorted(own, np.arange(POINTS + 1) / POINTS) for own in stages]
        return cls(stages.ravel(), np.array(first, np.int32).ravel())


class Places(NamedTuple):
    """By file: where its payments belong. A claim's files are neighbours."""

    claim: Any  # a row of the book's claims, or of the donor of an unreported one
    origin: Any
    start: Any  # days from the valuation to the start of the file's life
    age: Any  # days
    paid: Any  # by the whole claim so far, in the model's unit of money
    first: Any = None  # the claim's first file, where a claim can have several


def paid_before(places: Places, amounts: Array, days: Array) -> Array:
    """What the claim has paid before each of these (amounts, files): by date within a file, and file after file."""
    before, number = jnp.broadcast_to(places.paid, amounts.shape), np.arange(len(amounts))[:, None]
    if places.first is not None:
        running = jnp.cumsum(total(amounts)) - total(amounts)
        before += running - take(running, places.first)
    for other, (amount, day) in enumerate(zip(amounts, days, strict=True)):
        before += jnp.where((day < days) | ((day == days) & (other < number)), amount, 0.0)
    return before


def as_payments(status: int, places: Places, amounts: Array, days: Array) -> Payments:
    """From amounts and days that are both (instalments, coverages, files)."""
    amounts, days = lax.optimization_barrier((amounts, jnp.broadcast_to(days, amounts.shape)))
    before = paid_before(places, *(own.reshape(-1, amounts.shape[-1]) for own in (amounts, days)))
    before = lax.optimization_barrier(before)

    def flat(values: Any) -> Array:
        return jnp.broadcast_to(values, amounts.shape).ravel()

    coverage = jnp.arange(amounts.shape[1], dtype=jnp.int32)[:, None]
    labels = (np.int32(0), places.claim, jnp.int32(status), places.origin, coverage)
    return Payments._make([*map(flat, labels), flat(jnp.maximum(days, 1e-3)), amounts.ravel(), before.ravel()])


def dated(key: Key, pattern: Pattern, status: int, places: Places, outstanding: Array, log_life: Array) -> Payments:
    count, life = INSTALMENTS if outstanding.size <= MANY_AMOUNTS else 1, jnp.exp(jnp.minimum(log_life, 20.0))
    coverage = jnp.arange(len(outstanding), dtype=jnp.int32)[:, None]
    reached = jnp.clip(jnp.ceil(POINTS * places.age / life).astype(jnp.int32), 0, POINTS)
    first = take(pattern.first_after, coverage * (POINTS + 1) + reached)
    share = (jnp.arange(count)[:, None, None] + streams.uniform(key, (count, *outstanding.shape))) / count
    point = jnp.minimum(first + (share * (POINTS - first)).astype(jnp.int32), POINTS - 1)
    days = places.start + take(pattern.stages, coverage * POINTS + point) * life - 0.5
    return as_payments(status, places, jnp.broadcast_to(outstanding / count, days.shape), days)
