"""What every model's simulator yields, and the sums that are kept of it inside the compiled program."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxreserve.arrays import Tensor
from samplers.programs import bucket

# The status of the claim that makes a payment, which is also its place on the cube's axis of statuses.
OPEN = 0
REOPENED = 1
UNREPORTED = 2

ROUNDING_DAYS = 1e-6  # a time this little past the end of a day still belongs to that day
SPARE_SLOTS = 2  # after those of the open claims, for the other claims of even and of odd number
SEGMENT_STATUSES = 2  # a segment's payments are kept for reported claims and for unreported ones

_Scalar = TypeVar("_Scalar", bound=np.generic)


class Payments(NamedTuple):
    """A chunk of simulated payments. Padding has an amount of zero, and indices within range.

    Attributes:
        draw: The number of the draw, within the chunk.
        claim: A row of the book's claims. For an unreported claim, it is the row of a reported one like it.
        status: ``OPEN``, ``REOPENED`` or ``UNREPORTED``.
        origin: The place of the claim's origin among the book's.
        coverage: The place of the payment's coverage among the reserve's.
        days: When it is paid, in days after the valuation.
        amount: What is paid, before any inflation that the user gave. A recovery is negative.
        paid_before: What the claim has paid from its start up to this payment.
    """

    draw: Int[Tensor, "n"]
    claim: Int[Tensor, "n"]
    status: Int[Tensor, "n"]
    origin: Int[Tensor, "n"]
    coverage: Int[Tensor, "n"]
    days: Float[Tensor, "n"]
    amount: Float[Tensor, "n"]
    paid_before: Float[Tensor, "n"]


class Totals(NamedTuple):
    """One reducer's sums over a chunk of draws. Each is a flattened array whose first axis was the draw.

    Attributes:
        cube: By (draw, status, origin, coverage, period).
        claims: By (draw, slot). Each open claim has a slot. The last two take all other claims' payments, by the
            parity of the claim's row.
        segments: By (draw, reported or not, segment, period). It is empty if no segments were asked for.
    """

    cube: Float[Tensor, "draws*cells"]
    claims: Float[Tensor, "draws*slots"]
    segments: Float[Tensor, "draws*segment_cells"]


def by_claim(values: NDArray[_Scalar]) -> NDArray[_Scalar]:
    """Pad an array of one value per claim with zeros, so that books of like size share a compiled program."""
    length = bucket(len(values), 2**16, 2**31)
    return np.pad(values, (0, length - len(values)))


def claim_slots(n_open: int) -> int:
    """Count the slots that a book with so many open claims needs, rounded up so that like books share a program."""
    return bucket(n_open + SPARE_SLOTS, 2048, 8192)


def _add_at(total: Float[Tensor, "cells"], index: Int[Tensor, "n"], amount: Float[Tensor, "n"]) -> Array:
    """Add amounts to cells. Even padding has its indices within range, so they need no checking."""
    return jnp.asarray(total).at[index].add(amount, mode="promise_in_bounds", wrap_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Reducer:
    """Sums payments by draw into a cube, by open claim and by segment: all of them, or only a part.

    Attributes:
        cube_shape: The numbers of statuses, origins, coverages and periods, with any padding.
        slots: The number of slots for claims, from ``claim_slots``.
        segments: The number of segments, and of their periods, which is 1 or the cube's.
        period_of_day: The period of each whole day after the valuation. Later days count as the last.
        slot: Each claim's slot, padded by ``by_claim``.
        segment: Each claim's segment, padded likewise. None if no segments were asked for.
        until: If given, no payment is kept that falls more than so many days after the valuation.
        layer: If given, a retention and a limit. Only what lies in that layer of each claim's total is kept.
        growth: If given, the price level on each day after the valuation, by which payments are inflated.
    """

    cube_shape: tuple[int, ...] = field(metadata={"static": True})
    slots: int = field(metadata={"static": True})
    segments: tuple[int, int] = field(metadata={"static": True})
    period_of_day: Int[Tensor, "days"]
    slot: Int[Tensor, "claims"]
    segment: Int[Tensor, "claims"] | None
    until: np.float64 | Float[Array, ""] | None = None
    layer: Float[Tensor, "2"] | None = None
    growth: Float[Tensor, "days"] | None = None

    def start(self, draws: int) -> Totals:
        """Make totals of zero for a chunk of so many draws."""
        cube_cells = math.prod(self.cube_shape)
        segment_cells = SEGMENT_STATUSES * math.prod(self.segments)
        return Totals(
            cube=jnp.zeros(draws * cube_cells),
            claims=jnp.zeros(draws * self.slots),
            segments=jnp.zeros(draws * segment_cells),
        )

    def add(self, totals: Totals, payments: Payments) -> Totals:
        """Add payments to the totals, inside a compiled program.

        Args:
            totals: From ``start``, or from an earlier call.
            payments: Any payments of the chunk's draws, in any order.

        Returns:
            The new totals.
        """
        amount = self._kept_amount(payments)
        last_day = len(self.period_of_day) - 1
        day = jnp.ceil(payments.days - ROUNDING_DAYS)
        day = jnp.clip(day, 0, last_day).astype(jnp.int32)
        if self.growth is not None:
            amount = amount * self.growth[day]
        period = self.period_of_day[day]

        cube = _add_at(totals.cube, self._cube_cell(payments, period), amount)
        claims = _add_at(totals.claims, self._claim_cell(payments), amount)
        segments = totals.segments
        if self.segment is not None:
            cell = self._segment_cell(payments, self.segment[payments.claim], period)
            segments = _add_at(segments, cell, amount)
        return Totals(cube, claims, segments)

    def _kept_amount(self, payments: Payments) -> Float[Tensor, "n"]:
        """The part of each payment that lies in the layer and in the window."""
        amount = payments.amount
        if self.layer is not None:
            retention, limit = self.layer
            excess = payments.paid_before - retention
            amount = jnp.clip(excess + amount, 0, limit) - jnp.clip(excess, 0, limit)
        if self.until is not None:
            amount = jnp.where(payments.days <= self.until + ROUNDING_DAYS, amount, 0.0)
        return amount

    def _cube_cell(self, payments: Payments, period: Int[Tensor, "n"]) -> Int[Tensor, "n"]:
        """Each payment's place in ``Totals.cube``."""
        cell = payments.draw
        places = (payments.status, payments.origin, payments.coverage, period)
        for place, size in zip(places, self.cube_shape, strict=True):
            cell = cell * size + place
        return cell

    def _claim_cell(self, payments: Payments) -> Int[Tensor, "n"]:
        """Each payment's place in ``Totals.claims``. An unreported claim must not take the slot of its like."""
        spare_slot = self.slots - 1 - (payments.claim & 1)
        slot = jnp.where(payments.status == UNREPORTED, spare_slot, self.slot[payments.claim])
        return payments.draw * self.slots + slot

    def _segment_cell(
        self, payments: Payments, segment: Int[Tensor, "n"], period: Int[Tensor, "n"]
    ) -> Int[Tensor, "n"]:
        """Each payment's place in ``Totals.segments``."""
        n_segments, n_periods = self.segments
        cell = SEGMENT_STATUSES * payments.draw + (payments.status == UNREPORTED)
        cell = cell * n_segments + segment
        if n_periods > 1:
            cell = cell * n_periods + period
        return cell
