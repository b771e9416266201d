"""A synthetic book with its whole future, and the extracts that an insurer could have made of it."""

from dataclasses import dataclass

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
        return SyntheticBook(self.claims.iloc[:kept], payments, self.valuation_date, self.covariates, self.exposure)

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
