"""What is known of a claim between two events, and the axes that factors read off it.

Fitting calls these on NumPy arrays and simulation on JAX arrays, so the two cannot drift apart. That is why they
choose between values by arithmetic on flags, and not by either library's ``where``.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
from jaxtyping import Bool, Float, Int, Real, Shaped

from jaxreserve.arrays import Tensor

# The strata: states of a claim that each have their own hazards. The first two are the cases N = 0 and N > 0 of
# Haastrup and Arjas (1996), equations (3.4) to (3.6).
BEFORE_PAYMENT = 0
AFTER_PAYMENT = 1
CLOSED = 2

# The competing risks: kinds of event that can end a wait.
NO_PAYMENT = 0  # closes an open claim, as in (3.4), or reopens a closed one
PAY_AND_CLOSE = 1  # (3.5)
PAY_AND_OPEN = 2  # (3.6)
RISKS = 3

# What users call each hazard, by stratum and risk.
TIMING_NAMES = (
    ("settle_first", "settle_pay_first", "pay_first"),
    ("settle_later", "settle_pay_later", "pay_later"),
    ("reopen", "pay_closed", "reopen_pay"),
)


class History(NamedTuple):
    """The state of each of some claims, just after its report or its latest event.

    Amounts are in units of the book's median payment. They are at today's prices, and ticks are at today's pace, where
    those are estimated.

    Attributes:
        closed: Whether the claim is closed.
        count: The number of its payments so far.
        paid: Their total.
        last: The latest of them, or 0 if there is none.
        start: The first tick in which the next event can come.
        report: The tick of the report.
        report_delay: The days from occurrence to report.
        spent: The total of its payments in the money of their days, to which limits and layers apply.
        case: Its case reserve at a landmark in its past, less what it has paid since. It is None in a model that reads
            no case reserves.
    """

    closed: Bool[Tensor, "n"]
    count: Int[Tensor, "n"]  # type: ignore[assignment]  # it hides the tuple's method
    paid: Float[Tensor, "n"]
    last: Float[Tensor, "n"]
    start: Int[Tensor, "n"]
    report: Int[Tensor, "n"]
    report_delay: Float[Tensor, "n"]
    spent: Float[Tensor, "n"]
    case: Float[Tensor, "n"] | None = None

    @property
    def stratum(self) -> Int[Tensor, "n"]:
        """Which of ``BEFORE_PAYMENT``, ``AFTER_PAYMENT`` and ``CLOSED`` each claim is in."""
        open_and_paid = ~self.closed & (self.count > 0)
        return CLOSED * self.closed + AFTER_PAYMENT * open_and_paid

    def at(self, index: Shaped[Tensor, "rows"]) -> "History":
        """Select rows, by their numbers or by a mask."""
        selected: History = jax.tree.map(lambda values: values[index], self)
        return selected

    def days_since_occurrence(
        self, tick: Int[Tensor, "n"], days_per_tick: Float[Tensor, ""] | float
    ) -> Float[Tensor, "n"]:
        """Return each claim's age at a tick, in days from its occurrence."""
        return (tick - self.report) * days_per_tick + self.report_delay


class Axis(NamedTuple):
    """A feature of a claim's history, along which a factor is a step function.

    Attributes:
        value: Reads the feature from the history and the wait for the event, in ticks.
        unit: What the feature is measured in.
        shares: The quantiles at which it is cut into bands.
    """

    value: Callable[[History, Int[Tensor, "n"]], Real[Tensor, "n"]]
    unit: Literal["money", "ratio", "count", "ticks", "days"]
    shares: tuple[float, ...]

    @property
    def is_whole(self) -> bool:
        """Whether the feature takes only whole numbers."""
        return self.unit in ("count", "ticks", "days")


def _ratio(top: Float[Tensor, "n"], bottom: Float[Tensor, "n"], defined: Bool[Tensor, "n"]) -> Float[Tensor, "n"]:
    """Return ``top / bottom``, or 1 where that is not defined."""
    numerator = top * defined + ~defined
    denominator = bottom * defined + ~defined
    return numerator / (denominator + 1e-300)


def _mean_payment(history: History, wait: Int[Tensor, "n"]) -> Float[Tensor, "n"]:
    """Return the mean of the payments so far, or 0 before the first."""
    at_least_one = history.count + (history.count == 0)
    return history.paid / at_least_one


def _last_share(history: History, wait: Int[Tensor, "n"]) -> Float[Tensor, "n"]:
    """Return the last payment's share of the total."""
    return _ratio(history.last, history.paid, history.count > 0)


def _last_ratio(history: History, wait: Int[Tensor, "n"]) -> Float[Tensor, "n"]:
    """Return the last payment over the mean of those before it."""
    earlier_count = history.count - 1
    earlier_total = history.paid - history.last
    return _ratio(history.last * earlier_count, earlier_total, history.count > 1)


def _case_reserve(history: History, wait: Int[Tensor, "n"]) -> Float[Tensor, "n"]:
    """Return what is left of the case reserve: nothing once it is used up, or while the claim is closed."""
    assert history.case is not None
    return history.case * ((history.case > 0) & ~history.closed)


# Large claims hold most of a reserve, so bands narrow towards the top.
_UPPER = (0.1, 0.25, 0.4, 0.55, 0.7, 0.82, 0.9, 0.95, 0.98, 0.993, 0.998)
_LATE = (0.2, 0.4, 0.6, 0.75, 0.87, 0.95, 0.985)
_EVEN = tuple(step / 12 for step in range(1, 12))

_PAYMENT_AXES = {
    "paid": Axis(lambda history, wait: history.paid, "money", _UPPER),
    "mean_payment": Axis(_mean_payment, "money", _UPPER),
    "last_payment": Axis(lambda history, wait: history.last, "money", _UPPER),
    "payment_count": Axis(lambda history, wait: history.count, "count", _UPPER),
}
_RATIO_AXES = {
    "last_share": Axis(_last_share, "ratio", _LATE),
    "last_ratio": Axis(_last_ratio, "ratio", (0.05, 0.15, 0.7, 0.8, 0.87, 0.94)),
}
_AGE_AXES = {
    "claim_age": Axis(lambda history, wait: history.start - history.report, "ticks", _LATE),
    "report_delay": Axis(lambda history, wait: history.report_delay, "days", (0.25, 0.5, 0.75, 0.92)),
}
_EVENT_TIME_AXES = {
    "calendar_time": Axis(lambda history, wait: history.start + wait, "ticks", _EVEN),
    "wait": Axis(lambda history, wait: wait, "ticks", (0.2, 0.45, 0.7, 0.9)),
}

# The history factors, by the names that settings give them.
AXES = _PAYMENT_AXES | _RATIO_AXES | _AGE_AXES | _EVENT_TIME_AXES

# The further factor of histories that have case reserves.
CASE_AXES = {"case_reserve": Axis(_case_reserve, "money", _UPPER)}
