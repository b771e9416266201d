"""``Portfolio``: everything known about a book of claims on one date, and nothing later."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError, counted, some
from jaxreserve.portfolio.calendar import Calendar, Moment, Times
from jaxreserve.portfolio.clock import Clock, clock_of_evaluations, clock_of_events, stamping
from jaxreserve.portfolio.rates import Inflation, Rates
from jaxreserve.portfolio.tables import Source, Tables
from jaxreserve.portfolio.triangles import Grain, Measure, as_frame, build_triangle, grain_months
from jaxreserve.records import stored_as

FEW_CLAIMS = 100


def _last_by_claim(table: pd.DataFrame, column: str, claims: int, default: Any) -> NDArray[Any]:
    values = np.full(claims, default)
    last = table[table["claim"] != table["claim"].shift(-1)]
    values[last["claim"].to_numpy()] = last[column].to_numpy()
    return values


@stored_as("book")
@dataclass(frozen=True, eq=False, repr=False)
class Portfolio:
    """A book of claims at a valuation date. Get one from ``read``, and an earlier view from ``as_of``."""

    ledger: Tables
    source: Source
    valuation: float
    evaluations: Times | None = None  # a loss run's, up to the valuation
    exposure: pd.DataFrame | None = None  # start, end, exposure and covariates; covers (start, end]
    inflation: Inflation | None = None  # where payments are restated in the money of the valuation date
    _as_paid: "Portfolio | None" = None

    def as_of(self, date: Moment) -> "Portfolio":
        """The book as it was known at the end of ``date``."""
        if self.inflation is not None:
            return self.nominal.as_of(date)._restated(self.inflation)
        source, valuation = self.source, self.calendar.days(date)
        if valuation > self.valuation and self.valuation < source.last_time:
            raise InputError(f"This view ends on {self.valuation_date}. Call as_of on the book as it was read.")
        if valuation > source.last_time + 10 * self.calendar.days_per_year:
            last = self.calendar.show(source.last_time)
            raise InputError(f"{source.name} ends on {last}, over ten years before {date}. Check the valuation date.")
        evaluations = None if self.evaluations is None else self.evaluations[self.evaluations <= valuation]
        until = valuation if evaluations is None else evaluations.max(initial=-np.inf)
        known = self.ledger.claims["known"].to_numpy()
        if not (known <= until).any():
            first = self.calendar.show(known.min())
            raise InputError(f"{source.name}: no claim is known by {date}. Choose a valuation date from {first} on.")
        if source.layout == "claim-list" and not source.paid_at_close:
            self._refuse_to_peek(valuation)
        exposure = self.exposure
        if exposure is not None:
            exposure = exposure[exposure["start"] < valuation].reset_index(drop=True)
        ledger = self.ledger.select(np.flatnonzero(known <= until), until)
        return replace(self, ledger=ledger, valuation=valuation, evaluations=evaluations, exposure=exposure)

    def with_inflation(self, past: Rates, future: Rates | None = None) -> "Portfolio":
        """The book for models to fit in the money of its valuation date, and to inflate from there.

        Args:
            past: A yearly rate, or an index by date.
            future: A yearly rate, or average rates by term in years. By default, the past rate.
        """
        return self.nominal._restated(Inflation.of(past, future, self.calendar))

    def _restated(self, inflation: Inflation) -> "Portfolio":
        payments = self.ledger.payments
        amount = payments["amount"] * inflation.to_valuation(payments["time"].to_numpy(), self.valuation, self.calendar)
        return replace(
            self,
            ledger=replace(self.ledger, payments=payments.assign(amount=amount)),
            inflation=inflation,
            _as_paid=self,
        )

    @property
    def nominal(self) -> "Portfolio":
        """With its payments as they were made."""
        return self if self._as_paid is None else self._as_paid

    def _refuse_to_peek(self, valuation: float) -> None:
        claims, payments = self.ledger.claims, self.ledger.payments
        later = np.unique(payments["claim"][(payments["time"] > valuation) & (payments["amount"] != 0)])
        unknown = later[claims["known"].to_numpy()[later] <= valuation]
        if len(unknown):
            raise InputError(
                f"{self.source.name} lists claims without payment dates, so it does not say what "
                f"{counted(len(unknown), 'claim')} had paid by {self.calendar.show(valuation)} "
                f"({some(claims['claim_id'].iloc[unknown[:6]].tolist())}).\n"
                f"Value it at {self.calendar.show(self.source.last_time)}, or set data.paid_at_close = true "
                "to read each claim as paid in full on the day it closed."
            )

    @property
    def calendar(self) -> Calendar:
        return self.source.calendar

    @property
    def valuation_date(self) -> str | float:
        return self.calendar.show(self.valuation)

    @property
    def observed_until(self) -> float:
        """The valuation or, in a loss run, the last evaluation by then."""
        return self.valuation if self.evaluations is None else float(self.evaluations[-1])

    @cached_property
    def _vanished(self) -> NDArray[np.intp]:
        absences = self.ledger.absences
        return absences["claim"][absences["until"] > self.observed_until].to_numpy()

    @cached_property
    def tables(self) -> Tables:
        """What models see: the ledger, less any vanished claims that the user chose to leave out."""
        if not (self.source.drop_vanished and len(self._vanished)):
            return self.ledger
        return self.ledger.select(np.setdiff1d(np.arange(len(self.ledger.claims)), self._vanished))

    @cached_property
    def clock(self) -> Clock:
        """The moments at which the book can show a payment."""
        tables, first = self.tables, self.tables.claims["occurrence"].min()
        if self.evaluations is not None and len(self.evaluations) > 1:
            return clock_of_evaluations(self.calendar, self.evaluations, first)
        dated = tables.payments["time"] if self.source.layout == "transactions" else np.zeros(0)
        return clock_of_events(self.calendar, np.append(dated, tables.statuses["time"]), first, self.observed_until)

    def __len__(self) -> int:
        return len(self.tables.claims)

    def __repr__(self) -> str:
        if self.source.layout == "triangle":
            return f"<Portfolio at {self.valuation_date}: a triangle, {self.paid_to_date:,.2f} paid>"
        return (
            f"<Portfolio at {self.valuation_date}: {counted(len(self), 'claim')}, {self.is_open.sum():,} open, "
            f"{self.paid_to_date:,.2f} paid>"
        )

    @cached_property
    def is_open(self) -> NDArray[np.bool_]:
        return ~_last_by_claim(self.tables.statuses, "closed", len(self), False)

    @cached_property
    def paid(self) -> NDArray[np.float64]:
        """By claim, net of recoveries."""
        payments = self.tables.payments
        return np.bincount(payments["claim"], payments["amount"], len(self)).astype(float)

    @property
    def paid_to_date(self) -> float:
        return float(self.nominal.paid.sum())

    @property
    def case_reserve(self) -> NDArray[np.float64]:
        """By claim; NaN where the book has no case estimate."""
        return _last_by_claim(self.tables.incurred, "amount", len(self), np.nan) - self.nominal.paid

    @cached_property
    def origins(self) -> NDArray[np.int64]:
        """Every year of occurrence, from the first to the valuation's."""
        first, last = self.calendar.year([self.tables.claims["occurrence"].min(), self.valuation])
        return np.arange(first, last + 1)

    def origin_of(self, occurrence: Any) -> NDArray[np.int64]:
        """Positions in ``origins``."""
        return np.clip(self.calendar.year(occurrence) - self.origins[0], 0, len(self.origins) - 1)

    def triangle(
        self,
        measure: Measure = "paid",
        *,
        grain: Grain | None = None,
        by_coverage: bool = False,
        cumulative: bool = True,
    ) -> pd.DataFrame:
        """A row per cell of a triangle of ``paid`` amounts, or of ``reported`` or ``closed`` claims.

        ``origin`` is the first day of its period, by default a year; ``development`` is the day of the valuation.
        """
        months = grain_months(grain) if grain else self.source.grain or 12
        return as_frame(self, build_triangle(self, months, measure, by_coverage), cumulative)

    def check(self) -> dict[str, Any]:
        """The figures to reconcile with the ledger, any warnings, and how each column was read."""
        by_origin = np.bincount(self.origin_of(self.tables.claims["occurrence"]), self.nominal.paid, len(self.origins))
        n_open = int(self.is_open.sum())
        counts = {"reported": len(self), "open": n_open, "closed": len(self) - n_open}
        return {
            "valuation_date": self.valuation_date,
            "layout": self.source.layout,
            "claims": dict.fromkeys(counts) if self.source.layout == "triangle" else counts,
            "paid_to_date": self.paid_to_date,
            "paid_by_origin": {str(year): float(paid) for year, paid in zip(self.origins, by_origin, strict=True)},
            "columns": dict(self.source.columns),
            "reconciliation": self._reconciliation(),
            "warnings": self.warnings,
        }

    @property
    def left_out(self) -> pd.DataFrame:
        """The rows that ``data.problems`` left out, with the file, row and reason of each."""
        return self.source.left_out

    def _reconciliation(self) -> dict[str, Any]:
        """In each part the first figure is the sum of the rest."""
        source, left_out = self.source, float(self.left_out["amount left out"].sum())
        rows = {kind.replace(" ", "_"): count for kind, count in source.rows.items() if count}
        money = {
            "in_file": source.money_used + left_out,
            "left_out": left_out,
            "repaired_or_carried": round(source.money_used - source.money_read, 4) + 0.0,
            "after_valuation": source.money_read - self.paid_to_date,
            "paid_to_date": self.paid_to_date,
        }
        return {"rows": {"in_file": sum(rows.values()), **rows}, "money": money}

    @property
    def warnings(self) -> list[str]:
        found, show = list(self.source.warnings), self.calendar.show
        if len(self._vanished):
            payments = self.ledger.payments
            paid = payments["amount"][payments["claim"].isin(self._vanished)].sum()
            ids = some(self.ledger.claims["claim_id"].iloc[self._vanished[:6]].tolist())
            action = 'left out (data.vanished = "drop")'
            if not self.source.drop_vanished:
                action = 'carried forward as last seen; set data.vanished = "drop" to leave them out'
            found.append(
                f"The evaluation of {show(self.observed_until)} lacks {counted(len(self._vanished), 'claim')} seen "
                f"earlier ({ids}), with {paid:,.2f} paid. They are {action}."
            )
        if self.observed_until < self.valuation:
            found.append(
                f"The last evaluation by the valuation date is {show(self.observed_until)}. What was paid or "
                "reported between the two is unknown, and counts as outstanding or unreported."
            )
        elif self.valuation > self.source.last_time + 31:
            found.append(
                f"The file's last date is {show(self.source.last_time)}. It is taken that nothing was reported or "
                "paid from then to the valuation date; if the extract is simply older, the reserve is wrong."
            )
        if self.source.layout == "triangle":
            return found
        months, at_start = stamping(self.calendar, self.tables.claims["occurrence"].to_numpy())
        if months > 1 and self.clock.days_per_tick < 28 * months:
            found.append(
                f"Occurrence dates come only every {months} months, and are taken as exact. If they stand for whole "
                "periods, reporting delays look too long and the reserve is unreliable: give the true dates."
            )
        elif months and self.evaluations is None and self.clock.days_per_tick > 27:
            start, following = self.clock.ends[self.clock.now : self.clock.now + 2]
            if start < self.valuation < following - at_start:
                found.append(
                    f"Dates stand for whole periods, so this view holds what happened "
                    f"up to {show(following - 1 if at_start else start)}."
                )
        if not self.is_open.any():
            found.append(
                "No claim is open. If the extract holds only closed claims, or runs to the end of their lives, "
                "the reserve is too low: include open claims, or choose an earlier valuation date."
            )
        if len(self) < FEW_CLAIMS:
            found.append(f"The book has only {counted(len(self), 'claim')}, which is too few to rely on.")
        return found
