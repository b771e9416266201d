"""The tables that an actuary signs, worked out from a reserve's draws."""

from typing import Any

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.portfolio.rates import Curve
from jaxreserve.reserve.record import ReserveRecord
from jaxreserve.reserve.statistics import as_row

_SPREAD = ["sd", "mcse", "q75", "q95", "q995", "tvar99"]


def checked_level(level: float) -> float:
    if not isinstance(level, int | float | np.floating) or not 0 < level < 1:
        raise InputError(f"A confidence level lies between 0 and 1, such as 0.75; not {level!r}.")
    return float(level)


def _by_status(reserve: ReserveRecord, by: str) -> dict[str, Any]:
    """The means of reported and of unreported claims, where the model tells them apart."""
    if reserve.cube.shape[1] == 1:
        return {}
    if by == "segment":
        assert reserve.segments is not None
        rbns, ibnr = reserve.segments.mean(axis=0).sum(axis=-1)
    else:
        means = reserve.cube.mean(axis=0).sum(axis=(2 if by == "origin" else 1, 3))
        rbns, ibnr = means[:2].sum(axis=0), means[2]
    return {"rbns": rbns} if reserve.ibnr_count is None else {"rbns": rbns, "ibnr": ibnr}


def position(reserve: ReserveRecord, by: Any) -> pd.DataFrame:
    if by not in ("origin", "coverage", "segment"):
        raise InputError(f"A position is by origin, coverage or segment, not by {by!r}.")
    summary, whole = reserve.summary(by), reserve.summary().loc["total"]
    known = reserve.context.known.get(by, pd.DataFrame(index=summary.index))
    table = known.assign(**_by_status(reserve, by), reserve=summary["mean"].to_numpy())
    if "paid" in table:
        table["ultimate"] = table["paid"] + table["reserve"]
    total = pd.DataFrame([[*table.sum(), *whole[_SPREAD]]], ["total"], [*table.columns, *_SPREAD])
    return pd.concat([table.assign(**{name: summary[name].to_numpy() for name in _SPREAD}), total]).rename_axis(by)


def cash_flows(reserve: ReserveRecord, by: str = "year") -> pd.DataFrame:
    if by not in ("year", "period"):
        raise InputError(f"Cash flows are by year or by period, not by {by!r}.")
    draws = reserve.draws("period")
    if by == "year":
        draws = draws.T.groupby(np.array(reserve.context.labels["year"]), sort=False).sum().T
    draws = draws.iloc[:, : 1 + np.flatnonzero(draws.any()).max(initial=0)]
    bands = draws.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).T.set_axis(["q05", "q25", "q50", "q75", "q95"], axis=1)
    table = pd.DataFrame({"mean": draws.mean(), "sd": draws.std()}).join(bands)
    return table.assign(cumulative_share=table["mean"].cumsum() / (table["mean"].sum() or 1.0)).rename_axis(by)


def risk_split(reserve: ReserveRecord) -> pd.DataFrame:
    if reserve.process_variance is None:
        raise InputError(
            "Risk is not split for a discounted reserve, the window of a triangle, or draws that were given."
        )
    total = float(reserve.draws()["total"].var())
    process = min(reserve.process_variance, total)
    variances = np.array([total - process, process, total])
    table = {"sd": np.sqrt(variances), "share_of_variance": variances / (total or 1.0)}
    return pd.DataFrame(table, pd.Index(["parameter", "process", "total"], name="risk"))


def largest_claims(reserve: ReserveRecord, count: int = 15) -> pd.DataFrame:
    if reserve.claims is None:
        raise InputError("This reserve has no figures by claim: it is from a triangle, or is discounted.")
    table = reserve.claims.nlargest(count, "mean").reset_index(drop=True)
    share = table["mean"] / (reserve.draws()["total"].mean() or 1.0)
    return table.assign(share_of_reserve=share, cumulative_share=share.cumsum())


def statement(reserve: ReserveRecord) -> pd.DataFrame:
    """Gross, ceded and net, each nominal and discounted, as far as there are those."""
    basis, record, rows = reserve.basis, reserve.context.record, {}
    parts = {record.get("part", "gross"): reserve}
    if reserve.ceded and reserve.net:
        parts |= {"ceded": reserve.ceded, "net": reserve.net}
    for name, part in parts.items():
        by_period, middles = part.draws("period").to_numpy(), part.context.middles
        totals = {"present value" if record.get("discounted") else "nominal": by_period.sum(axis=1)}
        if basis.discount is not None:
            totals["present value"] = by_period @ (1 / Curve.of(basis.discount, "discount").growth(middles))
        for value, draws in totals.items():
            row = as_row(draws, part.provenance.exact_moments)
            row["risk_adjustment"] = float(np.quantile(draws, basis.confidence)) - row["mean"]
            if basis.booked is not None:
                row["confidence_of_booked"] = float(np.mean(draws <= basis.booked)) if name != "ceded" else np.nan
            rows[name, value] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["part", "value"])
