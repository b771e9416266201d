"""A synthetic book with its whole future, and the extracts that an insurer could have made of it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def dates(start: str, days: NDArray[np.floating]) -> NDArray[np.datetime64]:
    return (np.datetime64(start, "D") + np.floor(days).astype("timedelta64[D]")).astype("datetime64[s]")


@dataclass(frozen=True)
class SyntheticBook:
    # occurrence_date, report_date, close_date and any covariates; all occur by the valuation. Where rows are
    # claimants, `accident` numbers their claims.
    claims: pd.DataFrame
    payments: pd.DataFrame  # claim (a row of claims), payment_date, amount, and perhaps coverage
    valuation_date: str
    covariates: tuple[str, ...] = ()
    exposure: pd.DataFrame | None = None
    estimates: pd.DataFrame | None = None  # claim, date, incurred
    evaluations: str | None = None  # where it is seen only in loss runs, their frequency, as pandas names it

    @property
    def _accident(self) -> pd.Series:
        return self.claims.get("accident", self.claims.index.to_series())

    @property
    def reported(self) -> int:
        return int(self._accident[self.claims["report_date"] <= self.valuation_date].nunique())

    def first_reported(self, count: int) -> "SyntheticBook":
        """The claims up to the one with which ``count`` are reported. Claims come in no order, so this thins."""
        reported = self.claims["report_date"] <= self.valuation_date
        kept = int(np.searchsorted(np.cumsum(reported & ~self._accident.duplicated(keep="last")), count)) + 1
        payments = self.payments[self.payments["claim"] < kept]
        return replace(self, claims=self.claims.iloc[:kept], payments=payments)

    def transactions(self, with_future: bool = False) -> pd.DataFrame:
        """The extract of the valuation date or, with the future, one made after the last claim has closed."""
        end = "9999-01-01" if with_future else self.valuation_date
        claims = self.claims.sort_values(["report_date", "occurrence_date"], kind="stable")
        number = pd.Series(pd.factorize(self._accident[claims.index])[0] + 1, claims.index)
        claims = claims.drop(columns="accident", errors="ignore")
        claims.insert(0, "claim_id", "C" + number.astype("str").str.zfill(7))
        claims = claims[claims["report_date"] <= end]
        claims = claims.assign(close_date=claims["close_date"].where(claims["close_date"] <= end))
        payments = self.payments[self.payments["payment_date"] <= end].sort_values(
            ["claim", "payment_date"], kind="stable"
        )
        return claims.rename_axis("claim").reset_index().merge(payments, how="left", on="claim").drop(columns="claim")

    def _loss_runs(self, with_future: bool) -> pd.DataFrame:
        claims, end = self.claims, pd.Timestamp(self.valuation_date)
        if with_future:
            end = max(claims["close_date"].max(), self.payments["payment_date"].max(), end) + pd.DateOffset(years=1)
        days = pd.date_range(claims["report_date"].min(), end, freq=self.evaluations).to_numpy("datetime64[s]")

        def column(table: pd.DataFrame, name: str) -> NDArray[np.intp]:
            return np.searchsorted(days, table[name].to_numpy("datetime64[s]"))

        paid, incurred = np.zeros((2, len(claims), len(days) + 1))
        np.add.at(paid, (self.payments["claim"], column(self.payments, "payment_date")), self.payments["amount"])
        claim, day = np.nonzero(column(claims, "report_date")[:, None] <= np.arange(len(days)))
        rows = claims.iloc[claim].reset_index(drop=True)
        rows.insert(0, "claim_id", "C" + pd.Series(claim + 1).astype("str").str.zfill(7))
        is_open, paid = (
            rows["close_date"].to_numpy("datetime64[s]") > days[day],
            paid.cumsum(axis=1)[claim, day].round(2),
        )
        rows = rows.assign(close_date=rows["close_date"].mask(is_open), evaluation_date=days[day], paid=paid)
        if self.estimates is None:
            return rows
        own = self.estimates[self.estimates["claim"] < len(claims)].sort_values("date", kind="stable")
        incurred[:] = np.nan
        incurred[own["claim"], column(own, "date")] = own["incurred"]
        latest = pd.DataFrame(incurred).ffill(axis=1).to_numpy()[claim, day]
        return rows.assign(incurred=np.where(is_open, np.fmax(latest, paid), paid))

    def extract(self, with_future: bool = False) -> pd.DataFrame:
        """As the insurer has it: transactions, or loss runs."""
        return self.transactions(with_future) if self.evaluations is None else self._loss_runs(with_future)

    def outcome_by_coverage(self) -> pd.Series:
        later = self.payments[self.payments["payment_date"] > self.valuation_date]
        coverage = later.get("coverage", pd.Series("all", later.index))
        return later["amount"].groupby(coverage, observed=False).sum().rename(index=str)

    def outcome(self) -> dict[str, float]:
        """What was really outstanding at the valuation date."""
        unreported = (self.claims["report_date"] > self.valuation_date).to_numpy()
        later = self.payments[self.payments["payment_date"] > self.valuation_date]
        total, ibnr = later["amount"].sum(), later["amount"][unreported[later["claim"]]].sum()
        return {
            "total": float(total),
            "rbns": float(total - ibnr),
            "ibnr": float(ibnr),
            "ibnr_count": float(self._accident[unreported].nunique()),
        }
