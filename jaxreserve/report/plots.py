"""The pictures of any reserve."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxreserve.report.canvas import BLUE, GREY, ORANGE, PALE, Picture, diagonal, money, panels, plain, title
from jaxreserve.report.comparison import ChainLadder
from jaxreserve.reserve import figures
from jaxreserve.reserve.record import ReserveRecord

_SHOWN_DRAWS = 0.998  # the histogram ends at this quantile, or a few extreme draws would squeeze the rest
_NO_SPREAD = 1e-9  # draws that differ by less than this share of their size get a single bar
_SHOWN_CASH_FLOWS = 0.995  # the share of the reserve in the years that the cash flows show
_SHOWN_DEVELOPMENT = 0.98  # the share of the reserve up to which origins are carried on
_SHOWN_ORIGINS = 10  # the latest so many are carried on


def _one_panel(x_label: str, y_label: str) -> tuple[Picture, Axes]:
    figure, (axes,) = panels(1, 1, 2.9, top=0.15)
    axes.set(xlabel=x_label, ylabel=y_label)
    return figure, axes


def _finish_by_year(axes: Axes, legend: Literal["best", "upper left"] = "best") -> None:
    """Mark whole years along a panel and amounts up its side, and add its legend."""
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(money)
    axes.legend(frameon=False, fontsize=8, loc=legend)


def _distribution(reserve: ReserveRecord, ladder: ChainLadder | None) -> Figure:
    """Draw a histogram of the total, with its mean, its 90% interval and chain ladder's figure."""
    total = reserve.draws()["total"].to_numpy()
    shown = total[total <= np.quantile(total, _SHOWN_DRAWS)]
    has_spread = np.ptp(shown) > _NO_SPREAD * np.abs(shown).max()

    figure, axes = _one_panel(f"Still to be paid, up to the {_SHOWN_DRAWS:.1%} quantile", "Draws")
    axes.hist(shown, bins=60 if has_spread else 1, color=PALE, histtype="stepfilled")
    axes.axvline(total.mean(), color=BLUE, label="Mean")
    axes.axvline(np.quantile(total, 0.05), color=BLUE, linestyle="--", label="5% and 95%")
    axes.axvline(np.quantile(total, 0.95), color=BLUE, linestyle="--")
    if ladder is not None:
        axes.axvline(ladder.mean, color=ORANGE, label="Chain ladder")
    axes.xaxis.set_major_formatter(money)
    axes.legend(frameon=False, fontsize=8)
    return figure


def _origins(reserve: ReserveRecord, ladder: ChainLadder | None) -> Figure:
    """Draw each origin's reserve as a bar, beside chain ladder's and the case reserves."""
    table = figures.position(reserve, "origin").drop("total")
    summary = reserve.summary("origin")
    years = table.index.astype(int)

    figure, axes = _one_panel("Year of occurrence", "Reserve, with its 90% interval")
    if "rbns" in table:
        axes.bar(years, table["rbns"], color=BLUE, label="Reported")
    else:
        axes.bar(years, table["reserve"], color=BLUE, label="Reserve")
    if "ibnr" in table:
        axes.bar(years, table["ibnr"], bottom=table["rbns"], color=PALE, label="Unreported")
    axes.vlines(years, summary["q05"], summary["q95"], color="black", linewidth=1)
    if ladder is not None:
        axes.plot(years + 0.2, ladder.by_origin, "D", color=ORANGE, markersize=4, label="Chain ladder")
    if "case_reserve" in table:
        case = table["case_reserve"]
        axes.plot(years - 0.2, case, "s", color="white", markeredgecolor=GREY, markersize=4, label="Case reserves")
    _finish_by_year(axes, "upper left")  # the latest origins are the tallest
    return figure


def _cash_flows(reserve: ReserveRecord) -> Figure:
    """Draw each year's payments, past and to come. The year of the valuation may have both."""
    table = figures.cash_flows(reserve)
    is_one_year = table.index.str.fullmatch(r"-?\d+")  # the open-ended last period is not
    share_before = table["cumulative_share"].shift(fill_value=0)
    table = table[is_one_year & (share_before < _SHOWN_CASH_FLOWS)]
    years = table.index.astype(int)
    past = reserve.context.known.get("year", pd.DataFrame({"paid": []}))["paid"]
    paid = past.reindex(table.index, fill_value=0.0).to_numpy()

    figure, axes = _one_panel("Year of payment", "Payments")
    if len(past):
        axes.bar(past.index.astype(int), past, color="#bbbbbb", label="Paid")
    axes.bar(years, table["mean"], bottom=paid, color=PALE, label="To come")
    axes.vlines(years, paid + table["q05"], paid + table["q95"], color=BLUE, linewidth=1, label="90% band")
    axes.vlines(years, paid + table["q25"], paid + table["q75"], color=BLUE, linewidth=3.5, label="50% band")
    _finish_by_year(axes)
    return figure


def _largest_claims(reserve: ReserveRecord) -> Figure:
    """Draw the open claims with the largest means, the largest at the top."""
    claims = figures.largest_claims(reserve).iloc[::-1]
    rows = np.arange(len(claims))
    labels = [plain(claim_id, 26) for claim_id in claims["claim_id"]]

    figure, (axes,) = panels(1, 1, 1 + 0.17 * len(claims), left=1.9, top=0.1)
    axes.barh(rows, claims["mean"], color=PALE, tick_label=labels)
    axes.hlines(rows, claims["q05"], claims["q95"], color=BLUE, linewidth=1)
    axes.set(xlabel="Still to be paid: mean and 90% interval")
    axes.xaxis.set_major_formatter(money)
    return figure


def _draw_run_off(axes: Axes, reserve: ReserveRecord, ladder: ChainLadder) -> None:
    """Draw the latest origins' cumulative payments: as observed, and then the model's mean."""
    paid = figures.position(reserve, "origin")["paid"].drop("total").to_numpy()
    mean_payments = reserve.cube.mean(axis=0).sum(axis=(0, 2))  # (origin, period)
    to_come = mean_payments.cumsum(axis=1)

    # Look ahead until nearly all is paid, but no further than the triangle looks back, and for a year at least.
    ends = reserve.context.ends
    nearly_all_paid = to_come.sum(axis=0) >= _SHOWN_DEVELOPMENT * to_come[:, -1].sum()
    years_back = -ladder.times[0]
    horizon = max(min(ends[np.argmax(nearly_all_paid)], years_back), 1)
    shown = ends <= horizon
    times_ahead = np.append(0, ends[shown])

    for origin in range(len(paid))[-_SHOWN_ORIGINS:]:
        (past,) = axes.plot(ladder.times, ladder.observed[origin], color=GREY, linewidth=1, marker=".", markersize=3)
        carried_on = np.append(0, to_come[origin, shown]) + paid[origin]
        (future,) = axes.plot(times_ahead, carried_on, color=BLUE, linewidth=1)
    past.set_label("Observed")  # one line of each kind stands for all in the legend
    future.set_label("This model")


def _development(reserve: ReserveRecord, ladder: ChainLadder) -> Figure:
    """Draw each origin as it was observed and as the model carries it on, and chain ladder's fit to the past."""
    figure, (left, right) = panels(2, 2, 3.1)
    _draw_run_off(left, reserve, ladder)
    left.set(xlabel="Years from the valuation", ylabel="Cumulative paid")
    left.legend(fontsize=8, loc="upper left")
    title(left, "The latest origins, and how they are carried on")

    right.plot(ladder.fitted, ladder.actual, ".", color=BLUE, markersize=4)
    diagonal(right)
    right.set(xlabel="Fitted", ylabel="Observed")
    title(right, "Past payments against chain ladder's pattern")
    for axis in (left.yaxis, right.xaxis, right.yaxis):
        axis.set_major_formatter(money)
    return figure


def available(reserve: ReserveRecord, ladder: ChainLadder | None) -> Iterator[tuple[str, Callable[[], Figure]]]:
    """Yield the name of each picture that a reserve and its chain ladder allow, with a function that draws it."""
    yield "distribution", partial(_distribution, reserve, ladder)
    yield "origins", partial(_origins, reserve, ladder)
    yield "cash-flows", partial(_cash_flows, reserve)
    if reserve.claims is not None and len(reserve.claims):
        yield "largest-claims", partial(_largest_claims, reserve)
    if ladder is not None:
        yield "development", partial(_development, reserve, ladder)
