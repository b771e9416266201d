"""The report's pictures."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from jaxreserve.reserve.reserve import Reserve

BLUE, GREY = "#2f6690", "#555555"


def _money(value: float, position: float) -> str:
    return EngFormatter(sep="")(value).replace("G", "bn").replace("M", "m") if abs(value) >= 1 else f"{value:g}"


def _axes(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7.5, 2.9), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def distribution(reserve: Reserve) -> Figure:
    total = reserve.draws()["total"].to_numpy()
    figure, axes = _axes("Still to be paid, up to the 99.8% quantile", "Draws")
    axes.hist(total[total <= np.quantile(total, 0.998)], bins=60, color=BLUE)
    axes.axvline(total.mean(), color="black", label="mean")
    for level, label in ((0.05, "5% and 95%"), (0.95, None)):
        axes.axvline(np.quantile(total, level), color=GREY, linestyle="--", label=label)
    axes.xaxis.set_major_formatter(_money)
    axes.legend(frameon=False)
    return figure


def origins(reserve: Reserve) -> Figure:
    table = reserve.summary("origin")
    figure, axes = _axes("Year of occurrence", "Mean and 90% interval")
    years = table.index.astype(int)
    axes.bar(years, table["mean"], color=BLUE)
    axes.vlines(years, table["q05"], table["q95"], color="black")
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(_money)
    return figure
