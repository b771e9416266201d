"""What the compiled simulator takes: its shape, the book, the parameters and the claims to develop."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.development.calendars import Calendars
from jaxreserve.model_parts.development.hazards import Hazards
from jaxreserve.model_parts.development.history import History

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
        calendars: Each draw's prices and pace, or None if they are constant.
    """

    waits: Hazards
    sizes: PyTree
    calendars: Calendars | None = None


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
