"""What is known of a claim between two events, and the axes that factors read off it.

Fitting calls these on NumPy arrays and simulation on JAX arrays, so the two cannot drift apart.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

BEFORE_PAYMENT, AFTER_PAYMENT, CLOSED = range(3)  # strata
NO_PAYMENT, PAY_AND_CLOSE, PAY_AND_OPEN = range(3)  # risks; the first closes an open claim, or reopens a closed one
TIMING_NAMES = (
    ("settle_first", "settle_pay_first", "pay_first"),
    ("settle_later", "settle_pay_later", "pay_later"),
    ("reopen", "pay_closed", "reopen_pay"),
)


class History(NamedTuple):
    """Amounts are in units of the book's median payment, and times in ticks."""

    closed: Any
    count: Any
    paid: Any
    last: Any
    start: Any  # the first tick in which the next event can come
    report: Any
    report_delay: Any  # in days

    @property
    def stratum(self) -> Any:
        return CLOSED * self.closed + AFTER_PAYMENT * (~self.closed & (self.count > 0))

    def at(self, index: Any) -> "History":
        return History(*(values[index] for values in self))

    def days_since_occurrence(self, tick: Any, days_per_tick: Any) -> Any:
        return (tick - self.report) * days_per_tick + self.report_delay


def _ratio(top: Any, bottom: Any, defined: Any) -> Any:
    """``top / bottom``, or 1 where that is not defined."""
    return (top * defined + ~defined) / (bottom * defined + ~defined + 1e-300)


class Axis(NamedTuple):
    value: Callable[[History, Any], Any]  # of the history, and the wait for the event
    unit: Literal["money", "ratio", "count", "ticks", "days"]
    shares: tuple[float, ...]  # the quantiles that it is cut at


# Large claims hold most of a reserve, so bands narrow towards the top.
_UPPER = (0.1, 0.25, 0.4, 0.55, 0.7, 0.82, 0.9, 0.95, 0.98, 0.993, 0.998)
_LATE = (0.2, 0.4, 0.6, 0.75, 0.87, 0.95, 0.985)
_EVEN = tuple(step / 12 for step in range(1, 12))

AXES = {
    "paid": Axis(lambda h, wait: h.paid, "money", _UPPER),
    "mean_payment": Axis(lambda h, wait: h.paid / (h.count + (h.count == 0)), "money", _UPPER),
    "last_payment": Axis(lambda h, wait: h.last, "money", _UPPER),
    "payment_count": Axis(lambda h, wait: h.count, "count", _UPPER),
    "last_share": Axis(lambda h, wait: _ratio(h.last, h.paid, h.count > 0), "ratio", _LATE),
    "last_ratio": Axis(
        lambda h, wait: _ratio(h.last * (h.count - 1), h.paid - h.last, h.count > 1),
        "ratio",
        (0.05, 0.15, 0.7, 0.8, 0.87, 0.94),
    ),
    "claim_age": Axis(lambda h, wait: h.start - h.report, "ticks", _LATE),
    "report_delay": Axis(lambda h, wait: h.report_delay, "days", (0.25, 0.5, 0.75, 0.92)),
    "calendar_time": Axis(lambda h, wait: h.start + wait, "ticks", _EVEN),
    "wait": Axis(lambda h, wait: wait, "ticks", (0.2, 0.45, 0.7, 0.9)),
}
