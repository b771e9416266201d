"""The pictures of any reserve."""

import io
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from jaxreserve.report.comparison import ChainLadder
from jaxreserve.reserve import figures
from jaxreserve.reserve.record import ReserveRecord

BLUE, PALE, ORANGE, GREY = "#2f6690", "#b9d3e6", "#d9730d", "#555555"
SHOWN_SHARE = 0.995  # of the reserve, in the years that the cash flows show


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def money(value: float, position: float = 0) -> str:
    return EngFormatter(sep="")(value).replace("G", "bn").replace("M", "m") if abs(value) >= 1 else f"{value:g}"


def plain(text: Any, longest: int = 48) -> str:
    """Users' text is not read as mathematics, nor left to crowd out the picture."""
    text = " ".join(str(text).split())
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def panels(count: int, columns: int, height: float, **spacing: float) -> tuple[Picture, list[Axes]]:
    """Laid out by fixed margins, in inches, which is several times as fast as measuring the text."""
    columns = min(columns, count)
    rows, margins = (
        -(-count // columns),
        {"left": 0.8, "bottom": 0.55, "top": 0.3, "across": 0.32, "down": 0.55} | spacing,
    )
    figure = Picture(figsize=(8, rows * height))
    sides = {
        "left": margins["left"] / 8,
        "right": 0.98,
        "bottom": margins["bottom"] / (rows * height),
        "top": 1 - margins["top"] / (rows * height),
    }
    grid = figure.add_gridspec(rows, columns, wspace=margins["across"], hspace=margins["down"], **sides)
    axes = [figure.add_subplot(grid[number]) for number in range(count)]
    for own in axes:
        own.spines[["top", "right"]].set_visible(False)
        own.tick_params(labelsize=8)
        for label in (own.xaxis.label, own.yaxis.label):
            label.set_fontsize(9)
    return figure, axes


def title(axes: Axes, text: Any, longest: int = 48) -> None:
    axes.set_title(plain(text, longest), fontsize=9, y=1.0)


def _one(x_label: str, y_label: str) -> tuple[Picture, Axes]:
    figure, (axes,) = panels(1, 1, 2.9, top=0.15)
    axes.set(xlabel=x_label, ylabel=y_label)
    return figure, axes


def _years(axes: Axes, legend: Literal["best", "upper left"] = "best") -> None:
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(money)
    axes.legend(frameon=False, fontsize=8, loc=legend)


def distribution(reserve: ReserveRecord, ladder: ChainLadder | None) -> Figure:
    total = reserve.draws()["total"].to_numpy()
    figure, axes = _one("Still to be paid, up to the 99.8% quantile", "Draws")
    shown = total[total <= np.quantile(total, 0.998)]
    axes.hist(shown, bins=60 if np.ptp(shown) > 1e-9 * np.abs(shown).max() else 1, color=PALE, histtype="stepfilled")
    axes.axvline(total.mean(), color=BLUE, label="Mean")
    for level, label in ((0.05, "5% and 95%"), (0.95, None)):
        axes.axvline(np.quantile(total, level), color=BLUE, linestyle="--", label=label)
    if ladder is not None:
        axes.axvline(ladder.mean, color=ORANGE, label="Chain ladder")
    axes.xaxis.set_major_formatter(money)
    axes.legend(frameon=False, fontsize=8)
    return figure


def origins(reserve: ReserveRecord, ladder: ChainLadder | None) -> Figure:
    table, summary = figures.position(reserve, "origin").iloc[:-1], reserve.summary("origin")
    figure, axes = _one("Year of occurrence", "Reserve, with its 90% interval")
    years, first = table.index.astype(int), table.get("rbns", table["reserve"])
    axes.bar(years, first, color=BLUE, label="Reported" if "rbns" in table else "Reserve")
    if "ibnr" in table:
        axes.bar(years, table["ibnr"], bottom=first, color=PALE, label="Unreported")
    axes.vlines(years, summary["q05"], summary["q95"], color="black", linewidth=1)
    if ladder is not None:
        axes.plot(years + 0.2, ladder.by_origin, "D", color=ORANGE, markersize=4, label="Chain ladder")
    if "case_reserve" in table:
        axes.plot(
            years - 0.2,
            table["case_reserve"],
            "s",
            color="white",
            markeredgecolor=GREY,
            markersize=4,
            label="Case reserves",
        )
    _years(axes, "upper left")  # the latest origins are the tallest
    return figure


def cash_flows(reserve: ReserveRecord) -> Figure:
    table = figures.cash_flows(reserve)
    table = table[table.index.str.fullmatch(r"-?\d+") & (table["cumulative_share"].shift(fill_value=0) < SHOWN_SHARE)]
    figure, axes = _one("Year of payment", "Payments")
    years, past = table.index.astype(int), reserve.context.known.get("year", pd.DataFrame({"paid": []}))["paid"]
    if len(past):
        axes.bar(past.index.astype(int), past, color="#bbbbbb", label="Paid")
    axes.bar(years, table["mean"], bottom=past.reindex(table.index, fill_value=0.0), color=PALE, label="To come")
    base = past.reindex(table.index, fill_value=0.0).to_numpy()
    axes.vlines(years, base + table["q05"], base + table["q95"], color=BLUE, linewidth=1, label="90% band")
    axes.vlines(years, base + table["q25"], base + table["q75"], color=BLUE, linewidth=3.5, label="50% band")
    _years(axes)
    return figure


def largest_claims(reserve: ReserveRecord) -> Figure:
    table = figures.largest_claims(reserve).iloc[::-1]
    figure, (axes,) = panels(1, 1, 1 + 0.17 * len(table), left=1.9, top=0.1)
    axes.barh(
        np.arange(len(table)), table["mean"], color=PALE, tick_label=[plain(own, 26) for own in table["claim_id"]]
    )
    axes.hlines(np.arange(len(table)), table["q05"], table["q95"], color=BLUE, linewidth=1)
    axes.set(xlabel="Still to be paid: mean and 90% interval")
    axes.xaxis.set_major_formatter(money)
    return figure


def development(reserve: ReserveRecord, ladder: ChainLadder) -> Figure:
    """Each origin's paid as it was observed and as the model carries it on; and chain ladder's fit to the past."""
    figure, (left, right) = panels(2, 2, 3.1)
    paid, ahead = (
        figures.position(reserve, "origin")["paid"].to_numpy()[:-1],
        reserve.cube.mean(axis=0).sum(axis=(0, 2)).cumsum(axis=1),
    )
    ends = reserve.context.ends
    shown = ends <= max(min(ends[np.argmax(ahead.sum(axis=0) >= 0.98 * ahead[:, -1].sum())], -ladder.times[0]), 1)
    for number in range(len(paid))[-10:]:
        last = number == len(paid) - 1
        left.plot(
            ladder.times,
            ladder.observed[number],
            color=GREY,
            linewidth=1,
            marker=".",
            markersize=3,
            label="Observed" if last else None,
        )
        future = np.append(0, ahead[number, shown]) + paid[number]
        left.plot(np.append(0, ends[shown]), future, color=BLUE, linewidth=1, label="This model" if last else None)
    left.set(xlabel="Years from the valuation", ylabel="Cumulative paid")
    left.legend(fontsize=8, loc="upper left")
    title(left, "The latest origins, and how they are carried on")
    right.plot(ladder.fitted, ladder.actual, ".", color=BLUE, markersize=4)
    right.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=1)
    right.set(xlabel="Fitted", ylabel="Observed")
    title(right, "Past payments against chain ladder's pattern")
    for axis in (left.yaxis, right.xaxis, right.yaxis):
        axis.set_major_formatter(money)
    return figure
