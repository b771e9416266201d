"""The windows of a back-test, and what the book shows was paid in each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Moment
from jaxreserve.portfolio.portfolio import Portfolio

_PARTS_OF_A_TICK = 10  # an evaluation is in step if it lies within one such part of the end of a tick


class Window(NamedTuple):
    """The time from one valuation date to the end of a back-test.

    Attributes:
        before: The book as it was known on the valuation date, which is all that the models see.
        after: The book at the end of the window.
        last_day: The day up to which predicted payments count, in the book's days.
    """

    before: Portfolio
    after: Portfolio
    last_day: float

    def _payments(self, book: Portfolio) -> pd.DataFrame:
        """A book's payments on the claims that had occurred by the valuation date, with their ids and origins."""
        claims = book.tables.claims
        payments = book.tables.payments
        occurrence = claims["occurrence"].to_numpy()[payments["claim"]]
        payments = payments[occurrence <= self.before.valuation]
        payer = claims.iloc[payments["claim"]].set_axis(payments.index)
        origin = self.before.origins[self.before.origin_of(payer["occurrence"])]
        return payments.assign(claim_id=payer["claim_id"], origin=origin.astype(str))

    def paid(self) -> pd.DataFrame:
        """List what was paid in the window, on the claims that had occurred by the valuation date.

        Returns:
            Rows of the book's table of payments, each with its ``claim_id`` and the label of its ``origin``.
        """
        payments = self._payments(self.after)
        is_later = payments["time"] > self.before.observed_until
        if not self.before.source.drop_vanished:
            return payments[is_later]

        # A claim that leaves a loss run takes its paid amount with it, and one that returns brings it back.
        was_absent = ~payments["claim_id"].isin(self.before.tables.claims["claim_id"])
        earlier = self._payments(self.before)
        vanished = earlier[~earlier["claim_id"].isin(self.after.tables.claims["claim_id"])]
        taken_away = vanished.assign(amount=-vanished["amount"], time=self.after.observed_until)
        return pd.concat([payments[is_later | was_absent], taken_away], ignore_index=True)


def _in_whole_ticks(before: Portfolio, last: Portfolio) -> Window:
    """Make the longest window from one book towards a later one.

    Models fitted to a loss run step from one evaluation to the next, so the window ends on one in step with them.
    """
    if last.evaluations is None or before.evaluations is None or len(before.evaluations) < 2:
        return Window(before, last, last.observed_until)
    clock = before.clock
    coming_ticks = clock.ends[clock.now + 1 :]
    later_evaluations = last.evaluations[last.evaluations > before.valuation]
    for evaluation in later_evaluations[::-1]:
        nearest_tick = coming_ticks[np.abs(coming_ticks - evaluation).argmin()]
        if abs(nearest_tick - evaluation) <= clock.days_per_tick / _PARTS_OF_A_TICK:
            after = last if evaluation == last.observed_until else last.as_of(last.calendar.show(evaluation))
            return Window(before, after, max(float(nearest_tick), after.observed_until))
    raise InputError(
        f"{before.source.name} has no evaluation a whole number of its usual steps after {before.valuation_date}. "
        "Choose an earlier valuation date."
    )


def windows(book: Portfolio, dates: Sequence[Moment], until: Moment | None) -> list[Window]:
    """Make a back-test's windows.

    Args:
        book: The whole book.
        dates: The valuation dates, in any order. One that is given twice counts once.
        until: The latest that a window may end. By default it is the book's last date.

    Returns:
        A window for each date, earliest first.

    Raises:
        InputError: There is no date, the book ends before ``until``, or nothing is observed after some date.
    """
    if not dates:
        raise InputError("A back-test needs a past date. Give --valuation-date, or valuation_dates in a configuration.")
    if until is not None and book.calendar.days(until) > book.valuation:
        raise InputError(
            f"{book.source.name} ends on {book.valuation_date}, so it cannot show what was paid up to {until}."
        )
    last = book if until is None else book.as_of(until)
    date_by_day = {book.calendar.days(date): date for date in dates}
    latest_day = max(date_by_day)
    if latest_day >= last.observed_until:
        end = book.calendar.show(last.observed_until)
        raise InputError(
            f"Nothing is observed after {date_by_day[latest_day]}: the window ends on {end}. "
            "Choose an earlier valuation date."
        )
    views = [book.as_of(date_by_day[day]) for day in sorted(date_by_day)]
    return [_in_whole_ticks(view, last) for view in views]
