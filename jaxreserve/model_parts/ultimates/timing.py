"""When what is outstanding gets paid: by the book's own pattern over a file's life, from its age on.

A stage is the part of its life that a file has run, from 0 to 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.model_parts.ultimates.files import HALF_DAY, MOMENT, Files, Ledger, within_periods
from jaxreserve.model_parts.ultimates.prices import PricePath
from jaxreserve.reserve.reducers import Payments
from jaxreserve.seeds import Fixed
from samplers.distributions import streams
from samplers.distributions.matrices import total
from samplers.distributions.tables import take
from samplers.kernel import Key

POINTS = 64  # equal parts of the money in a pattern
INSTALMENTS = 3  # in which an outstanding amount is paid
MANY_AMOUNTS = 8192  # where there are more amounts than this, each is paid at once
_STEPS = 1000  # to a life: observed stages are rounded up to these, which spares sorting them
_LONGEST_LOG_LIFE = 20.0  # log days: beyond any horizon, and far from overflow


class Pattern(NamedTuple):
    """By coverage, the stages of a life at which equal parts of the money are paid.

    Attributes:
        stages: Flattened from (coverages, POINTS). Each coverage's ascend, and its last is 1.
        first_after: Flattened from (coverages, POINTS + 1). Entry k is the first point from the stage k / POINTS on.
    """

    stages: Float[Tensor, "points"]
    first_after: Int[Tensor, "marks"]

    @classmethod
    def of(cls, files: Files) -> "Pattern":
        """Learn the pattern from closed files. A coverage with no dated payments pays everything at the closing."""
        stages = np.ones((len(files.coverages), POINTS))
        if files.has_histories:
            ledger = _followed_payments(files)
            start = files.start[ledger.file]
            time = within_periods(files.book, ledger.time, start, Fixed.PAYMENT_DATES)
            stage = np.clip((time - start + HALF_DAY) / files.life[ledger.file], 0, 1)
            for coverage in np.unique(ledger.coverage):
                rows = ledger.coverage == coverage
                stages[coverage, :-1] = _money_quantiles(stage[rows], ledger.amount[rows])
        marks = np.arange(POINTS + 1) / POINTS
        first_after = [np.searchsorted(of_coverage, marks) for of_coverage in stages]
        return cls(stages=stages.ravel(), first_after=np.array(first_after, np.int32).ravel())


def _followed_payments(files: Files) -> Ledger:
    """Select the positive payments of the files that were seen from their reports to their closings."""
    book = files.book
    followed = ~files.is_open
    if book.evaluations is not None:  # the first evaluation does not show when older claims paid
        followed &= files.report >= book.evaluations[0] - book.clock.days_per_tick - 1
    return files.ledger.where(followed[files.ledger.file] & (files.ledger.amount > 0))


def _money_quantiles(stage: Floats, amount: Floats) -> Floats:
    """Find the stage at the middle of each equal part of the money, but for the last part."""
    step = np.ceil(_STEPS * stage).astype(int)
    running = np.cumsum(np.bincount(step, amount))
    middles = running[-1] * (np.arange(POINTS - 1) + 0.5) / POINTS
    return np.searchsorted(running, middles) / _STEPS


class Places(NamedTuple):
    """Where each file's payments belong. A claim's files are neighbours, and padding is zeros.

    Attributes:
        claim: A row of the book's claims: for an unreported claim, its donor's.
        origin: The claim's origin period.
        start: The days from the valuation to the start of the file's life, which are negative if it has begun.
        age: The days that the file has run.
        paid: What the whole claim has paid so far, in the model's unit of money.
        first: The number of the claim's first file, or None where no claim has several.
    """

    claim: Int[Tensor, "files"]
    origin: Int[Tensor, "files"]
    start: Float[Tensor, "files"]
    age: Float[Tensor, "files"]
    paid: Float[Tensor, "files"]
    first: Int[Tensor, "files"] | None = None


def _of_earlier_files(by_file: Float[Array, "files"], first: Int[Tensor, "files"]) -> Float[Array, "files"]:
    """Sum the amounts of the same claim's earlier files, over spans that double.

    A running sum over the whole book would not do: one vast draw would round away the amounts of all later claims.
    """
    place = jnp.arange(len(by_file), dtype=jnp.int32)
    most_earlier = jnp.where(by_file == 0, 0, place - first).max()

    def back(values: Array, span: Array | int) -> Array:
        return jnp.where(place - span >= first, take(values, jnp.maximum(place - span, 0)), 0.0)

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        span, sums = state
        return 2 * span, sums + back(sums, span)

    _, sums = lax.while_loop(lambda state: state[0] < most_earlier, double, (jnp.int32(1), back(by_file, 1)))
    return sums


def paid_before(
    places: Places, amounts: Float[Array, "amounts files"], days: Float[Array, "amounts files"]
) -> Float[Array, "amounts files"]:
    """Find what the claim has paid before each amount, taking them by date within a file, and file after file."""
    before = jnp.broadcast_to(places.paid, amounts.shape)
    if places.first is not None:
        before += _of_earlier_files(total(amounts), places.first)

    row = np.arange(len(amounts))[:, None]
    for other_row, (amount, day) in enumerate(zip(amounts, days, strict=True)):
        wins_tie = (day == days) & (other_row < row)
        before += jnp.where((day < days) | wins_tie, amount, 0.0)
    return before


def as_payments(
    status: int,
    places: Places,
    amounts: Float[Array, "instalments coverages files"],
    days: Float[Array, "#instalments #coverages files"],
    prices: PricePath | None,
) -> Payments:
    """Label one draw's dated amounts for the reducers.

    Args:
        status: The line of the reserve that they belong to.
        places: The files.
        amounts: In the model's unit of money, at today's prices.
        days: When each is paid, after the valuation. An earlier date is moved to just after it.
        prices: The draw's, at which they are paid; or None if prices are not estimated.

    Returns:
        A row for each amount, still in the model's unit of money, with the draw numbered 0.
    """
    days = jnp.fmax(days, MOMENT)  # even one that cannot be evaluated, so that a claim's amounts have an order
    if prices is not None:
        amounts = amounts * prices.factors(status, days)
    amounts, days = lax.optimization_barrier((amounts, jnp.broadcast_to(days, amounts.shape)))
    _, coverages, files = amounts.shape
    before = paid_before(places, amounts.reshape(-1, files), days.reshape(-1, files))
    before = lax.optimization_barrier(before)

    def by_amount(values: Tensor | np.int32) -> Array:
        return jnp.broadcast_to(values, amounts.shape).ravel()

    coverage = jnp.arange(coverages, dtype=jnp.int32)[:, None]
    return Payments(
        draw=by_amount(np.int32(0)),
        claim=by_amount(places.claim),
        status=by_amount(jnp.int32(status)),
        origin=by_amount(places.origin),
        coverage=by_amount(coverage),
        days=days.ravel(),
        amount=amounts.ravel(),
        paid_before=before.ravel(),
    )


def dated(
    key: Key,
    pattern: Pattern,
    status: int,
    places: Places,
    outstanding: Float[Array, "coverages files"],
    log_life: Float[Tensor, "files"],
    prices: PricePath | None,
) -> Payments:
    """Split what is outstanding into equal instalments, and date them over the rest of each file's life.

    Args:
        key: The source of random numbers.
        pattern: The book's pattern of payments.
        status: The line of the reserve that they belong to.
        places: The files.
        outstanding: In the model's unit of money; 0 for padding.
        log_life: The log of each file's whole life, in days.
        prices: The draw's, or None if prices are not estimated.

    Returns:
        A row for each instalment, coverage and file, with the draw numbered 0.
    """
    instalments = INSTALMENTS if outstanding.size <= MANY_AMOUNTS else 1
    life = jnp.exp(jnp.minimum(log_life, _LONGEST_LOG_LIFE))
    coverage = jnp.arange(len(outstanding), dtype=jnp.int32)[:, None]
    reached = jnp.clip(jnp.ceil(POINTS * places.age / life).astype(jnp.int32), 0, POINTS)
    first = take(pattern.first_after, coverage * (POINTS + 1) + reached)

    # Each instalment falls at random within its equal share of the points that are still ahead.
    uniform = streams.uniform(key, (instalments, *outstanding.shape))
    share = (jnp.arange(instalments)[:, None, None] + uniform) / instalments
    ahead = (share * (POINTS - first)).astype(jnp.int32)
    point = jnp.minimum(first + ahead, POINTS - 1)
    stage = take(pattern.stages, coverage * POINTS + point)
    days = jnp.add(places.start, stage * life) - HALF_DAY
    return as_payments(status, places, jnp.broadcast_to(outstanding / instalments, days.shape), days, prices)
