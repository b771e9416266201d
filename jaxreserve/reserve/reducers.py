"""What every model's simulator yields, and the sums that are kept of it inside the compiled program."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxreserve.arrays import Tensor
from samplers.programs import bucket

OPEN, REOPENED, UNREPORTED = range(3)


class Payments(NamedTuple):
    """A chunk of simulated payments. Padding has an amount of zero, and indices within range."""

    draw: Int[Tensor, "n"]  # within the chunk
    claim: Int[Tensor, "n"]  # a row of the book's claims; for an unreported claim, a reported one like it
    status: Int[Tensor, "n"]
    origin: Int[Tensor, "n"]
    coverage: Int[Tensor, "n"]
    days: Float[Tensor, "n"]  # after the valuation
    amount: Float[Tensor, "n"]
    paid_before: Float[Tensor, "n"]  # by the claim, from its start


class Totals(NamedTuple):
    """Flat arrays, each leading with the draw."""

    cube: Any
    claims: Any  # the last two slots take whatever is not an open claim's, by the parity of its claim
    segments: Any


def by_claim(values: NDArray[Any]) -> NDArray[Any]:
    """Padded, so that books of like size share a program."""
    return np.pad(values, (0, bucket(len(values), 2**16, 2**31) - len(values)))


def claim_slots(n_open: int) -> int:
    return bucket(n_open + 2, 2048, 8192)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Reducer:
    """Sums payments by draw into a cube, by open claim and by segment: all of them, or only a part."""

    cube_shape: tuple[int, ...] = field(metadata={"static": True})  # statuses, origins, coverages, periods
    slots: int = field(metadata={"static": True})
    segments: tuple[int, int] = field(metadata={"static": True})  # how many, and their periods: 1, or the cube's
    period_of_day: Any
    slot: Any  # by claim
    segment: Any  # by claim, or None
    until: Any = None  # days after the valuation: keep no later payment
    layer: Any = None  # (retention, limit): keep what lies in this layer of each claim's total
    growth: Any = None  # by day after the valuation: the price level

    def start(self, draws: int) -> Totals:
        sizes = (np.prod(self.cube_shape), self.slots, 2 * np.prod(self.segments))
        return Totals(*(jnp.zeros(draws * int(size)) for size in sizes))

    def add(self, totals: Totals, payments: Payments) -> Totals:
        amount, draw = payments.amount, payments.draw
        if self.layer is not None:
            excess = payments.paid_before - self.layer[0]
            amount = jnp.clip(excess + amount, 0, self.layer[1]) - jnp.clip(excess, 0, self.layer[1])
        if self.until is not None:
            amount = jnp.where(payments.days <= self.until + 1e-6, amount, 0.0)

        day = jnp.clip(jnp.ceil(payments.days - 1e-6), 0, len(self.period_of_day) - 1).astype(jnp.int32)
        if self.growth is not None:
            amount *= self.growth[day]

        def scatter(total: Array, index: Tensor) -> Array:
            return total.at[index].add(amount, mode="promise_in_bounds", wrap_negative_indices=False)

        cell = draw
        places = (payments.status, payments.origin, payments.coverage, self.period_of_day[day])
        for place, size in zip(places, self.cube_shape, strict=True):
            cell = cell * size + place
        slot = jnp.where(
            payments.status == UNREPORTED, self.slots - 1 - (payments.claim & 1), self.slot[payments.claim]
        )
        segments = totals.segments
        if self.segment is not None:
            count, periods = self.segments
            own = (2 * draw + (payments.status == UNREPORTED)) * count + self.segment[payments.claim]
            segments = scatter(segments, own * periods + (places[-1] if periods > 1 else 0))
        return Totals(scatter(totals.cube, cell), scatter(totals.claims, draw * self.slots + slot), segments)
