"""A synthetic book with its whole future, and the extracts that an insurer could have made of it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats, Ints

Dates = NDArray[np.datetime64]

_END_OF_TIME = "9999-01-01"
_ID_DIGITS = 7


def dates(start: str, days: NDArray[np.floating]) -> Dates:
    """Give the dates on which times fall, where a time is in days since the beginning of the ISO date ``start``."""
    whole_days = np.floor(days).astype("timedelta64[D]")
    return (np.datetime64(start, "D") + whole_days).astype("datetime64[s]")


def claim_dates(start: str, occurred: Floats, reported: Floats, closed: Floats) -> pd.DataFrame:
    """Make the three date columns of ``SyntheticBook.claims`` from times in days since the ISO date ``start``."""
    times = {"occurrence_date": occurred, "report_date": reported, "close_date": closed}
    return pd.DataFrame({name: dates(start, days) for name, days in times.items()})


def _claim_ids(numbers: pd.Series) -> pd.Series:
    """Write claim numbers as ids such as C0000042."""
    return "C" + numbers.astype("str").str.zfill(_ID_DIGITS)


def _first_evaluation_from(evaluations: Dates, events: pd.Series) -> Ints:
    """Give the place of the first evaluation on or after each date, or one past the last."""
    return np.searchsorted(evaluations, events.to_numpy("datetime64[s]"))


@dataclass(frozen=True)
class SyntheticBook:
    """All claims that occur by a valuation date, reported or not, with everything that they will ever pay.

    Attributes:
        claims: ``occurrence_date``, ``report_date``, ``close_date`` and any covariates. Where rows are claimants,
            ``accident`` numbers their claims.
        payments: ``claim``, which is a row of ``claims``, ``payment_date``, ``amount`` and perhaps ``coverage``.
        valuation_date: The ISO date of the insurer's extract.
        covariates: The columns of ``claims`` that a model may use.
        exposure: A table of exposure, if the scenario has one.
        estimates: Case estimates, as ``claim``, ``date`` and ``incurred``, if the scenario has them.
        evaluations: Where the book is seen only in loss runs, their frequency, as pandas names it.
        payments_only: Whether the insurer's extract is a ledger, which leaves out claims that have paid nothing.
    """

    claims: pd.DataFrame
    payments: pd.DataFrame
    valuation_date: str
    covariates: tuple[str, ...] = ()
    exposure: pd.DataFrame | None = None
    estimates: pd.DataFrame | None = None
    evaluations: str | None = None
    payments_only: bool = False

    @property
    def _accident(self) -> pd.Series:
        """The number of each row's claim, which several claimants may share."""
        return self.claims.get("accident", self.claims.index.to_series())

    @property
    def _is_reported(self) -> pd.Series:
        """Whether each row of claims is reported by the valuation date."""
        return self.claims["report_date"] <= self.valuation_date

    @property
    def _future_payments(self) -> pd.DataFrame:
        """The payments after the valuation date."""
        return self.payments[self.payments["payment_date"] > self.valuation_date]

    @property
    def reported(self) -> int:
        """The number of claims that are reported by the valuation date."""
        return int(self._accident[self._is_reported].nunique())

    def first_reported(self, count: int) -> "SyntheticBook":
        """Keep the claims up to the one with which ``count`` are reported. Claims come in no order, so this thins."""
        is_last_claimant = ~self._accident.duplicated(keep="last")
        reported_so_far = np.cumsum(self._is_reported & is_last_claimant)
        n_rows = int(np.searchsorted(reported_so_far, count)) + 1
        payments = self.payments[self.payments["claim"] < n_rows]
        return replace(self, claims=self.claims.iloc[:n_rows], payments=payments)

    def transactions(self, with_future: bool = False) -> pd.DataFrame:
        """Make an extract with a row for each payment, and one for each claim that has none, unless it is a ledger.

        Args:
            with_future: Whether it is made after the last claim has closed, and not on the valuation date.

        Returns:
            A table that ``jaxreserve.read`` takes. Claims are numbered in order of report.
        """
        end = _END_OF_TIME if with_future else self.valuation_date
        claims = self.claims.sort_values(["report_date", "occurrence_date"], kind="stable")
        rank, _ = pd.factorize(self._accident[claims.index])
        claims = claims.drop(columns="accident", errors="ignore")
        claims.insert(0, "claim_id", _claim_ids(pd.Series(rank + 1, claims.index)))
        claims = claims[claims["report_date"] <= end]
        close_date = claims["close_date"].where(claims["close_date"] <= end)
        claims = claims.assign(close_date=close_date).rename_axis("claim").reset_index()
        payments = self.payments[self.payments["payment_date"] <= end]
        payments = payments.sort_values(["claim", "payment_date"], kind="stable")
        return claims.merge(payments, how="inner" if self.payments_only else "left", on="claim").drop(columns="claim")

    def _evaluation_dates(self, with_future: bool) -> Dates:
        """Date the loss runs, from the first report to the valuation or to a year after the last event."""
        end = pd.Timestamp(self.valuation_date)
        if with_future:
            last_event = max(self.claims["close_date"].max(), self.payments["payment_date"].max(), end)
            end = last_event + pd.DateOffset(years=1)
        first_report = self.claims["report_date"].min()
        return pd.date_range(first_report, end, freq=self.evaluations).to_numpy("datetime64[s]")

    def _paid_by(self, evaluations: Dates) -> Floats:
        """Give what each claim has paid by each evaluation, and in a last column what it ever pays."""
        paid = np.zeros((len(self.claims), len(evaluations) + 1))
        evaluation = _first_evaluation_from(evaluations, self.payments["payment_date"])
        np.add.at(paid, (self.payments["claim"], evaluation), self.payments["amount"])
        return paid.cumsum(axis=1)

    def _estimated_by(self, evaluations: Dates, estimates: pd.DataFrame) -> Floats:
        """Give each claim's latest estimate at each evaluation, with NaN before its first."""
        estimates = estimates[estimates["claim"] < len(self.claims)].sort_values("date", kind="stable")
        incurred = np.full((len(self.claims), len(evaluations) + 1), np.nan)
        evaluation = _first_evaluation_from(evaluations, estimates["date"])
        incurred[estimates["claim"], evaluation] = estimates["incurred"]
        return pd.DataFrame(incurred).ffill(axis=1).to_numpy()

    def _loss_runs(self, with_future: bool) -> pd.DataFrame:
        """Make an extract with a row for each claim at each evaluation from its report on."""
        evaluations = self._evaluation_dates(with_future)
        first_listed = _first_evaluation_from(evaluations, self.claims["report_date"])
        claim, evaluation = np.nonzero(first_listed[:, None] <= np.arange(len(evaluations)))
        rows = self.claims.iloc[claim].reset_index(drop=True)
        rows.insert(0, "claim_id", _claim_ids(pd.Series(claim + 1)))
        evaluation_date = evaluations[evaluation]
        is_open = rows["close_date"].to_numpy("datetime64[s]") > evaluation_date
        paid = self._paid_by(evaluations)[claim, evaluation].round(2)
        rows = rows.assign(close_date=rows["close_date"].mask(is_open), evaluation_date=evaluation_date, paid=paid)
        if self.estimates is None:
            return rows
        estimate = self._estimated_by(evaluations, self.estimates)[claim, evaluation]
        return rows.assign(incurred=np.where(is_open, np.fmax(estimate, paid), paid))

    def extract(self, with_future: bool = False) -> pd.DataFrame:
        """Make the extract that the insurer has: loss runs if the book has ``evaluations``, or else transactions.

        Args:
            with_future: Whether it is made after the last claim has closed, and not on the valuation date.

        Returns:
            A table that ``jaxreserve.read`` takes.
        """
        if self.evaluations is None:
            return self.transactions(with_future)
        return self._loss_runs(with_future)

    def outcome_by_coverage(self) -> pd.Series:
        """Add up what is paid after the valuation date by the payments' coverage, or under "all" if they name none."""
        future = self._future_payments
        coverage = future.get("coverage", pd.Series("all", future.index))
        return future["amount"].groupby(coverage, observed=False).sum().rename(index=str)

    def outcome(self) -> dict[str, float]:
        """Say what was really outstanding at the valuation date.

        Returns:
            The ``total``, its parts for reported claims (``rbns``) and unreported ones (``ibnr``), and the number of
            unreported claims (``ibnr_count``).
        """
        is_unreported = (self.claims["report_date"] > self.valuation_date).to_numpy()
        future = self._future_payments
        total = future["amount"].sum()
        ibnr = future["amount"][is_unreported[future["claim"]]].sum()
        return {
            "total": float(total),
            "rbns": float(total - ibnr),
            "ibnr": float(ibnr),
            "ibnr_count": float(self._accident[is_unreported].nunique()),
        }
