"""``Portfolio``: everything known about a book of claims on one date, and nothing later."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxreserve.arrays import Bools, Floats
from jaxreserve.errors import InputError, counted
from jaxreserve.portfolio.calendar import Calendar, Moment, Times
from jaxreserve.portfolio.cautions import some_claim_ids, view_warnings
from jaxreserve.portfolio.clock import Clock, clock_of_evaluations, clock_of_events
from jaxreserve.portfolio.rates import Inflation, Rates
from jaxreserve.portfolio.tables import AMOUNT_LEFT_OUT, Source, Tables
from jaxreserve.portfolio.triangles import Grain, Measure, as_frame, build_triangle, grain_months
from jaxreserve.records import stored_as

_MOST_YEARS_AFTER_FILE = 10  # a valuation date that is later still is taken for a slip


def _last_by_claim(table: pd.DataFrame, column: str, n_claims: int, default: float) -> np.ndarray:
    """Give each claim's last value in a sorted table of events, in the type of the default for claims without one."""
    values = np.full(n_claims, default)
    last_rows = table[table["claim"] != table["claim"].shift(-1)]
    values[last_rows["claim"].to_numpy()] = last_rows[column].to_numpy()
    return values


@stored_as("book")
@dataclass(frozen=True, eq=False, repr=False)
class Portfolio:
    """A book of claims at a valuation date. Get one from ``jaxreserve.read``, and an earlier view from ``as_of``.

    A model is fitted to one view, and sees nothing else. It finds the claims and their payments, closings and case
    estimates in ``tables``. ``len(book)`` is the number of reported claims, and arrays such as ``is_open`` and
    ``paid`` have a value for each row of ``tables.claims``. Times are in days: ``calendar`` turns them into dates and
    years, and ``clock`` says how finely the book can tell them apart. Typed covariates and coverages come from
    ``claim_covariates`` and ``coverages`` in ``jaxreserve.portfolio.covariates``.

    A book never changes, and its arrays and tables are shared, so copy one before changing it.

    Attributes:
        ledger: All the facts known by the valuation. Models read ``tables``, which may leave some claims out.
        source: How the file was read, with its ``layout`` and whether it ``has_report_dates``.
        valuation: The valuation date, in days. What happened on that day is known.
        evaluations: The evaluations of a loss run, or diagonals of a triangle, up to the valuation, in ascending
            days. It is None for other layouts.
        exposure: The exposure table, if there is one. A row spreads ``exposure`` evenly over the days after ``start``,
            up to and including ``end``, which may lie after the valuation. Any further columns are covariates or
            ``coverage``, as text.
        inflation: The price index and future rates, if payments are restated in the money of the valuation date.
    """

    ledger: Tables
    source: Source
    valuation: float
    evaluations: Times | None = None
    exposure: pd.DataFrame | None = None
    inflation: Inflation | None = None
    _as_paid: "Portfolio | None" = None  # the book before its payments were restated

    def as_of(self, date: Moment) -> "Portfolio":
        """Give the book as it was known at the end of a day.

        Args:
            date: A date or its ISO text. Where the file's times are plain numbers, a number of its units.

        Returns:
            A view with only the claims and events known by then. A loss run is seen as at its last evaluation by
            then. A book with inflation is restated in the money of the new date.

        Raises:
            InputError: No claim is known by the date; the date is after this view's, or over ten years after the
                file's last; or the book is a claim list that does not say what had been paid by then.
        """
        if self.inflation is not None:
            return self.nominal.as_of(date)._restated(self.inflation)
        valuation = self.calendar.days(date)
        self._refuse_late_date(valuation, date)

        evaluations = self.evaluations
        observed_until = valuation
        if evaluations is not None:
            evaluations = evaluations[evaluations <= valuation]
            observed_until = evaluations.max(initial=-np.inf)
        known = self.ledger.claims["known"].to_numpy()
        known_claims = np.flatnonzero(known <= observed_until)
        if not len(known_claims):
            first = self.calendar.show(known.min())
            raise InputError(
                f"{self.source.name}: no claim is known by {date}. Choose a valuation date from {first} on."
            )
        if self.source.layout == "claim-list" and not self.source.paid_at_close:
            self._refuse_to_peek(valuation)

        exposure = self.exposure
        if exposure is not None:
            exposure = exposure[exposure["start"] < valuation].reset_index(drop=True)
        ledger = self.ledger.select(known_claims, observed_until)
        return replace(self, ledger=ledger, valuation=valuation, evaluations=evaluations, exposure=exposure)

    def _refuse_late_date(self, valuation: float, date: Moment) -> None:
        """Refuse a date whose events this view has already dropped, or one long after the file ends."""
        source = self.source
        if valuation > self.valuation and self.valuation < source.last_time:
            raise InputError(f"This view ends on {self.valuation_date}. Call as_of on the book as it was read.")
        if valuation > source.last_time + _MOST_YEARS_AFTER_FILE * self.calendar.days_per_year:
            last = self.calendar.show(source.last_time)
            raise InputError(f"{source.name} ends on {last}, over ten years before {date}. Check the valuation date.")

    def _refuse_to_peek(self, valuation: float) -> None:
        """Refuse a view of a claim list in which some known claim's total is dated after the valuation."""
        payments = self.ledger.payments
        is_later = (payments["time"] > valuation) & (payments["amount"] != 0)
        paid_later = np.unique(payments["claim"][is_later])
        known = self.ledger.claims["known"].to_numpy()
        unclear = paid_later[known[paid_later] <= valuation]
        if not len(unclear):
            return
        show = self.calendar.show
        ids = some_claim_ids(self.ledger, unclear)
        raise InputError(
            f"{self.source.name} lists claims without payment dates, so it does not say what "
            f"{counted(len(unclear), 'claim')} had paid by {show(valuation)} ({ids}).\n"
            f"Value it at {show(self.source.last_time)}, or set data.paid_at_close = true "
            "to read each claim as paid in full on the day it closed."
        )

    def with_inflation(self, past: Rates, future: Rates | None = None) -> "Portfolio":
        """Give the book for models to fit in the money of its valuation date, and to inflate from there.

        Args:
            past: A yearly rate, such as 0.03, or the levels of an index by date.
            future: A yearly rate, or average rates by term in years. By default, the past rate.

        Returns:
            A book whose payments are restated. Case estimates and limits are not.

        Raises:
            InputError: A rate is not one, or an index lacks ``future`` or does not cover the payments.
        """
        return self.nominal._restated(Inflation.of(past, future, self.calendar))

    def copy(self) -> "Portfolio":
        """Return a book whose tables can be changed without changing this one's. No data are copied until then.

        Returns:
            An equal book, with shallow copies of its ledger's tables and of its exposure.
        """
        tables = {table.name: getattr(self.ledger, table.name).copy(deep=False) for table in fields(self.ledger)}
        return replace(
            self,
            ledger=Tables(**tables),
            exposure=None if self.exposure is None else self.exposure.copy(deep=False),
            _as_paid=None if self._as_paid is None else self._as_paid.copy(),
        )

    def _restated(self, inflation: Inflation) -> "Portfolio":
        """Restate the payments of a nominal book in the money of its valuation date."""
        payments = self.ledger.payments
        factor = inflation.to_valuation(payments["time"].to_numpy(), self.valuation, self.calendar)
        restated = payments.assign(amount=payments["amount"] * factor)
        ledger = replace(self.ledger, payments=restated)
        return replace(self, ledger=ledger, inflation=inflation, _as_paid=self)

    @property
    def nominal(self) -> "Portfolio":
        """The book with its payments as they were made, which is this one unless it has inflation."""
        return self if self._as_paid is None else self._as_paid

    @property
    def calendar(self) -> Calendar:
        """The translation between days and the user's dates, months and years."""
        return self.source.calendar

    @property
    def valuation_date(self) -> str | float:
        """The valuation as the user would write it: an ISO date, or a number of the file's units."""
        return self.calendar.show(self.valuation)

    @property
    def observed_until(self) -> float:
        """The time in days at which histories are censored: the valuation, or a loss run's last evaluation by then."""
        return self.valuation if self.evaluations is None else float(self.evaluations[-1])

    @cached_property
    def _vanished(self) -> NDArray[np.intp]:
        """The claims of the ledger that the last evaluation does not list."""
        absences = self.ledger.absences
        return absences["claim"][absences["until"] > self.observed_until].to_numpy()

    @cached_property
    def tables(self) -> Tables:
        """The facts that models see: the ledger, less any vanished claims that the user chose to leave out."""
        if not (self.source.drop_vanished and len(self._vanished)):
            return self.ledger
        all_claims = np.arange(len(self.ledger.claims))
        return self.ledger.select(np.setdiff1d(all_claims, self._vanished))

    @cached_property
    def clock(self) -> Clock:
        """The moments at which the book can show a payment or a closing: days, whole periods or evaluations."""
        tables = self.tables
        first = tables.claims["occurrence"].min()
        if self.evaluations is not None and len(self.evaluations) > 1:
            return clock_of_evaluations(self.calendar, self.evaluations, first)
        payment_times = tables.payments["time"] if self.source.layout == "transactions" else np.zeros(0)
        event_times = np.append(payment_times, tables.statuses["time"])
        return clock_of_events(self.calendar, event_times, first, self.observed_until)

    def __len__(self) -> int:
        """Count the reported claims."""
        return len(self.tables.claims)

    def __repr__(self) -> str:
        if self.source.layout == "triangle":
            contents = "a triangle"
        else:
            contents = f"{counted(len(self), 'claim')}, {self.is_open.sum():,} open"
        return f"<Portfolio at {self.valuation_date}: {contents}, {self.paid_to_date:,.2f} paid>"

    @cached_property
    def is_open(self) -> Bools:
        """Whether each claim is open at the valuation. A claim is open while any of its claimants or coverages is."""
        return ~_last_by_claim(self.tables.statuses, "closed", len(self), default=False)

    @cached_property
    def paid(self) -> Floats:
        """What each claim has paid, net of recoveries. With inflation, it is in the money of the valuation date."""
        payments = self.tables.payments
        return np.bincount(payments["claim"], payments["amount"], len(self)).astype(float)

    @property
    def paid_to_date(self) -> float:
        """What all claims have paid, net of recoveries. It is never restated, so that it agrees with the ledger."""
        return float(self.nominal.paid.sum())

    @property
    def case_reserve(self) -> Floats:
        """Each claim's latest case estimate less what it has paid, never restated. It is NaN without an estimate."""
        incurred = _last_by_claim(self.tables.incurred, "amount", len(self), default=np.nan)
        return incurred - self.nominal.paid

    @cached_property
    def origins(self) -> NDArray[np.int64]:
        """Every calendar or fiscal year from that of the first occurrence to that of the valuation, ascending."""
        first_occurrence = self.tables.claims["occurrence"].min()
        first, last = self.calendar.year([first_occurrence, self.valuation])
        return np.arange(first, last + 1)

    def origin_of(self, occurrence: ArrayLike) -> NDArray[np.int64]:
        """Place times of occurrence among the origin years.

        Args:
            occurrence: Times in days, of any shape.

        Returns:
            Positions in ``origins``. A time outside those years takes the nearest.
        """
        position = self.calendar.year(occurrence) - self.origins[0]
        return np.clip(position, 0, len(self.origins) - 1)

    def triangle(
        self,
        measure: Measure = "paid",
        *,
        grain: Grain | None = None,
        by_coverage: bool = False,
        cumulative: bool = True,
    ) -> pd.DataFrame:
        """Add the book up into a development triangle.

        Args:
            measure: ``"paid"`` for payments, ``"incurred"`` for those and the case reserves of open claims, or
                ``"reported"`` or ``"closed"`` for numbers of claims.
            grain: ``"month"``, ``"quarter"``, ``"half-year"``, ``"year"`` or a number of months that divides 12. By
                default it is a year, or the period of a triangle file.
            by_coverage: Whether each coverage has a triangle to itself.
            cumulative: Whether values are running totals, and not each period's increments.

        Returns:
            A row for each observed cell. ``origin`` is the first day of its period, ``development`` is the day of its
            valuation, and ``value`` is the amount or number. By coverage, there is a ``coverage`` column too.

        Raises:
            InputError: The book cannot give this measure, or its evaluations do not support this grain.
        """
        months = grain_months(grain) if grain else self.source.grain or 12
        triangle = build_triangle(self, months, measure, by_coverage)
        return as_frame(self, triangle, cumulative)

    def check(self) -> dict[str, Any]:
        """Give the figures to reconcile with the ledger, how each column was read, and any warnings.

        Returns:
            A dictionary that is ready for JSON, with ``valuation_date``, ``layout``, ``claims`` (the numbers
            ``reported``, ``open`` and ``closed``, which are None for a triangle), ``paid_to_date``,
            ``paid_by_origin``, ``columns``, ``reconciliation`` (of ``rows`` and of ``money``) and ``warnings``.
            ``payments_only`` is true for a ledger of payments, whose counts are of the claims that have paid.
        """
        origin = self.origin_of(self.tables.claims["occurrence"])
        totals = np.bincount(origin, self.nominal.paid, len(self.origins))
        paid_by_origin = {str(year): float(paid) for year, paid in zip(self.origins, totals, strict=True)}
        n_open = int(self.is_open.sum())
        counts = {"reported": len(self), "open": n_open, "closed": len(self) - n_open}
        claims = dict.fromkeys(counts) if self.source.layout == "triangle" else counts
        return {
            "valuation_date": self.valuation_date,
            "layout": self.source.layout,
            "payments_only": self.source.payments_only,
            "claims": claims,
            "paid_to_date": self.paid_to_date,
            "paid_by_origin": paid_by_origin,
            "columns": dict(self.source.columns),
            "reconciliation": {"rows": self._reconciled_rows(), "money": self._reconciled_money()},
            "warnings": self.warnings,
        }

    def _reconciled_rows(self) -> dict[str, int]:
        """Account for the file's rows. The first figure is the sum of the rest."""
        rows = {kind.replace(" ", "_"): count for kind, count in self.source.rows.items() if count}
        return {"in_file": sum(rows.values()), **rows}

    def _reconciled_money(self) -> dict[str, float]:
        """Account for the file's money. The first figure is the sum of the rest."""
        source = self.source
        left_out = float(self.left_out[AMOUNT_LEFT_OUT].sum())
        repaired = round(source.money_used - source.money_read, 4) + 0.0  # adding zero turns -0.0 into 0.0
        return {
            "in_file": source.money_used + left_out,
            "left_out": left_out,
            "repaired_or_carried": repaired,
            "after_valuation": source.money_read - self.paid_to_date,
            "paid_to_date": self.paid_to_date,
        }

    @property
    def left_out(self) -> pd.DataFrame:
        """The rows that ``data.problems`` left out, with the file, row, reason and amount of each."""
        return self.source.left_out

    @property
    def warnings(self) -> list[str]:
        """What reading the file had to assume, and then the ways in which this view of it may mislead."""
        return [*self.source.warnings, *view_warnings(self, self.ledger, self._vanished)]


def require_book(book: object) -> None:
    """Refuse anything but a book.

    Raises:
        InputError: It is not a ``Portfolio``.
    """
    if not isinstance(book, Portfolio):
        raise InputError(f"A model takes a book, not a {type(book).__name__}. Make one with jaxreserve.read(...).")
