"""The tables that an actuary signs, worked out from a reserve's draws.

``Reserve`` has a method for each, whose docstring gives the table's columns.
"""

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError
from jaxreserve.portfolio.rates import Curve
from jaxreserve.reserve.record import ReserveRecord, Split
from jaxreserve.reserve.statistics import as_row

_SPREAD = ["sd", "mcse", "q75", "q95", "q995", "tvar99"]  # a position's columns that do not add up over its rows
_BANDS = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}  # the quantiles of cash flows


def checked_level(level: float) -> float:
    """Return a user's confidence level as a plain number.

    Raises:
        InputError: It is not a number strictly between 0 and 1.
    """
    if not isinstance(level, int | float | np.floating) or not 0 < level < 1:
        raise InputError(f"A confidence level lies between 0 and 1, such as 0.75; not {level!r}.")
    return float(level)


def _by_status(reserve: ReserveRecord, by: Split) -> dict[str, Floats]:
    """The means of reported and of unreported claims, where the model tells them apart."""
    if reserve.cube.shape[1] == 1:
        return {}
    if by == "segment":
        assert reserve.segments is not None
        rbns, ibnr = reserve.segments.mean(axis=0).sum(axis=-1)
    else:
        means = reserve.cube.mean(axis=0)  # (status, origin, coverage, period)
        other_axes = (2, 3) if by == "origin" else (1, 3)
        still_open, reopened, ibnr = means.sum(axis=other_axes)
        rbns = still_open + reopened
    if reserve.ibnr_count is None:
        return {"rbns": rbns}
    return {"rbns": rbns, "ibnr": ibnr}


def position(reserve: ReserveRecord, by: Split) -> pd.DataFrame:
    """State the reserve beside what is paid, with a row for each origin, coverage or segment, and one for the total.

    Raises:
        InputError: ``by`` is none of those, or the reserve is not kept by it.
    """
    if by not in ("origin", "coverage", "segment"):
        raise InputError(f"A position is by origin, coverage or segment, not by {by!r}.")
    summary = reserve.summary(by)
    known = reserve.context.known.get(by, pd.DataFrame(index=summary.index))
    amounts = known.assign(**_by_status(reserve, by), reserve=summary["mean"].to_numpy())
    if "paid" in amounts:
        amounts["ultimate"] = amounts["paid"] + amounts["reserve"]

    spread = {name: summary[name].to_numpy() for name in _SPREAD}
    parts = amounts.assign(**spread)
    total_spread = reserve.summary().loc["total", _SPREAD]
    total = pd.DataFrame([[*amounts.sum(), *total_spread]], index=["total"], columns=[*amounts.columns, *_SPREAD])
    return pd.concat([parts, total]).rename_axis(by)


def cash_flows(reserve: ReserveRecord, by: str = "year") -> pd.DataFrame:
    """Tabulate the payments of each year or period, up to the last in which any draw pays.

    Raises:
        InputError: ``by`` is neither ``year`` nor ``period``.
    """
    if by not in ("year", "period"):
        raise InputError(f"Cash flows are by year or by period, not by {by!r}.")
    draws = reserve.draws("period")
    if by == "year":
        year_of_period = np.array(reserve.context.labels["year"])
        draws = draws.T.groupby(year_of_period, sort=False).sum().T
    last_paying = np.flatnonzero(draws.any()).max(initial=0)
    draws = draws.iloc[:, : last_paying + 1]

    bands = draws.quantile(list(_BANDS.values())).T.set_axis(list(_BANDS), axis=1)
    table = pd.DataFrame({"mean": draws.mean(), "sd": draws.std()}).join(bands)
    total = table["mean"].sum() or 1.0
    table["cumulative_share"] = table["mean"].cumsum() / total
    return table.rename_axis(by)


def risk_split(reserve: ReserveRecord) -> pd.DataFrame:
    """Divide the total's variance into process risk and the rest, which is parameter risk.

    Raises:
        InputError: The reserve has no estimate of its process variance.
    """
    if reserve.process_variance is None:
        raise InputError(
            "Risk is not split for a discounted reserve, the window of a triangle, or draws that were given."
        )
    total = float(reserve.draws()["total"].var())
    process = min(reserve.process_variance, total)  # both are estimates, so the part can come out above the whole
    variances = np.array([total - process, process, total])
    columns = {"sd": np.sqrt(variances), "share_of_variance": variances / (total or 1.0)}
    return pd.DataFrame(columns, index=pd.Index(["parameter", "process", "total"], name="risk"))


def largest_claims(reserve: ReserveRecord, count: int = 15) -> pd.DataFrame:
    """List so many open claims, largest mean first, each with its share of the reserve.

    Raises:
        InputError: The reserve has no figures by claim.
    """
    if reserve.claims is None:
        raise InputError("This reserve has no figures by claim: it is from a triangle, or is discounted.")
    table = reserve.claims.nlargest(count, "mean").reset_index(drop=True)
    total = reserve.draws()["total"].mean() or 1.0
    share = table["mean"] / total
    return table.assign(share_of_reserve=share, cumulative_share=share.cumsum())


def _stated_totals(part: ReserveRecord, whole: ReserveRecord) -> dict[str, Floats]:
    """A part's total in each draw: as it stands, and discounted if the whole reserve's basis asks for that."""
    by_period = part.draws("period").to_numpy()
    as_it_stands = "present value" if whole.context.record.get("discounted") else "nominal"
    totals = {as_it_stands: by_period.sum(axis=1)}
    if whole.basis.discount is not None:
        curve = Curve.of(whole.basis.discount, "discount")
        discount_factors = 1 / curve.growth(part.context.middles)
        totals["present value"] = by_period @ discount_factors
    return totals


def statement(reserve: ReserveRecord) -> pd.DataFrame:
    """State the reserve on its basis: gross, ceded and net, each nominal and discounted, as far as there are those."""
    basis = reserve.basis
    parts = {reserve.context.record.get("part", "gross"): reserve}
    if reserve.ceded and reserve.net:
        parts |= {"ceded": reserve.ceded, "net": reserve.net}

    rows = {}
    for name, part in parts.items():
        for value, draws in _stated_totals(part, reserve).items():
            row = as_row(draws, part.provenance.exact_moments)
            row["risk_adjustment"] = float(np.quantile(draws, basis.confidence)) - row["mean"]
            if basis.booked is not None:
                row["confidence_of_booked"] = np.nan if name == "ceded" else float(np.mean(draws <= basis.booked))
            rows[name, value] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["part", "value"])
