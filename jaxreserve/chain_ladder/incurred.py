"""Chain ladder on incurred amounts: what is still to be paid, and when.

The incurred triangle gives each origin's ultimate. The paid triangle, set against those ultimates, gives the share of
what is unpaid at each age that is paid by the next.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.chain_ladder.factors import LONGEST_TAIL_YEARS, ROUNDING, ChainLadderSettings, Ladder, Links

LAST_SHARE = 1e-3  # of what is unpaid at the triangle's last age: once only this is left, it is paid at once


@dataclass(frozen=True)
class IncurredLadder(Ladder):
    """A ladder of incurred amounts, whose ``future`` is their development and not payments.

    Attributes:
        paid: By origin, what it has paid to date.
        payout_rates: By step, the share of what is unpaid that is paid in it. They run on past the triangle, and the
            last is 1.
    """

    paid: Floats
    payout_rates: Floats

    @cached_property
    def reserves(self) -> Floats:
        """By origin, its case reserves and the development that is expected of its incurred amount."""
        return self.latest - self.paid + self.future.sum(axis=1)

    @property
    def periods(self) -> int:
        """The number of periods after the valuation in which something may be paid."""
        return len(self.payout_rates)

    @cached_property
    def payout(self) -> Floats:
        """(origins, periods). The share of each origin's reserve that is paid in each period after the valuation."""
        step = self.latest_age[:, None] + np.arange(self.periods)
        rate = self.payout_rates[np.minimum(step, self.periods - 1)]
        unpaid = np.cumprod(1 - rate, axis=1)
        return -np.diff(unpaid, axis=1, prepend=1.0)


def _late_rate(payments: Floats, unpaid: Floats) -> float:
    """The payout rate of the older half of the steps that paid anything, taken together."""
    paying = np.flatnonzero((payments > 0) & (unpaid > 0))
    if not len(paying):
        return 1.0
    first = paying[len(paying) // 2]
    late_payments = np.clip(payments, 0, unpaid)[first:]
    return float(late_payments.sum() / unpaid[first:].sum())


def _rates_beyond(late_rate: float, settings: ChainLadderSettings, steps_per_year: int) -> Floats:
    """The payout rates after the last age: even payments over a given tail's years, or else the late rate goes on."""
    if isinstance(settings.tail, float):
        steps = max(round(settings.tail_years * steps_per_year), 1)
        return 1 / np.arange(steps, 0, -1)
    left = (1 - late_rate) ** np.arange(1, LONGEST_TAIL_YEARS * steps_per_year)
    return np.append(np.full(np.count_nonzero(left > LAST_SHARE), late_rate), 1.0)


def with_payout(ladder: Ladder, paid: Floats, months: int, settings: ChainLadderSettings) -> IncurredLadder:
    """Date the reserve of an incurred ladder by the paid triangle.

    Args:
        ladder: The projection of incurred amounts.
        paid: (origins, ages). The paid triangle of the same claims, with NaN where it was not observed.
        months: The length of a period.
        settings: Any tail, and the years over which it is paid.

    Returns:
        The ladder with its payout. A step in which nothing was seen unpaid takes the rate of the late steps.
    """
    links = Links.of(paid)
    ultimate = ladder.projected[:, -1]
    payments = (links.after - links.before).sum(axis=0)
    unpaid = ultimate @ links.observed - links.before.sum(axis=0)
    unpaid = np.where(unpaid > ROUNDING * np.abs(ultimate).sum(), unpaid, 0)
    late_rate = _late_rate(payments, unpaid)
    rates = np.divide(payments, unpaid, out=np.full(len(unpaid), late_rate), where=unpaid > 0)
    beyond = _rates_beyond(late_rate, settings, 12 // months)
    return IncurredLadder(
        cumulative=ladder.cumulative,
        estimated=ladder.estimated,
        factors=ladder.factors,
        last_share=ladder.last_share,
        paid=paid[np.arange(len(paid)), ladder.latest_age],
        payout_rates=np.append(np.clip(rates, 0, 1), beyond),
    )
