"""The pictures of a back-test."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxreserve.report.canvas import GREY, diagonal, money, panels, plain, title
from jaxreserve.studies.record import BacktestRecord
from jaxreserve.studies.statuses import STATUSES_AT_VALUATION

LATEST_DATES = 4  # the valuation dates that are shown by origin and by status
_LABEL_LENGTH = 24  # characters of a model's label
_PAID = "#dddddd"  # the colour of the bars of what was paid
_BAR_WIDTH = 0.8  # of the distance between bars
_LEGEND_COLUMNS = 5  # of a legend that lies under a whole picture
_COLOURS = 10  # in matplotlib's cycle


def _colours(result: BacktestRecord) -> dict[str, str]:
    """Give each model one colour for all pictures."""
    models = result.scores["model"].unique()
    return {model: f"C{number % _COLOURS}" for number, model in enumerate(models)}


def _legend(holder: Axes | Figure, lines: dict[str, Line2D], **placing: Any) -> None:
    """Name each model's line. The space keeps matplotlib from hiding a label that starts with an underscore."""
    labels = [" " + plain(model, _LABEL_LENGTH) for model in lines]
    holder.legend(lines.values(), labels, frameon=False, fontsize=7, **placing)


def _cases_with_ratios(result: BacktestRecord) -> pd.DataFrame:
    scores = result.scores
    return scores[scores["error"].isna() & (scores["actual"] > 0)]


def _ratios(result: BacktestRecord) -> Figure:
    """Draw each case's mean and 90% interval, as multiples of what was paid."""
    cases = _cases_with_ratios(result).sort_values("model", kind="stable")[::-1]
    actual = cases["actual"].to_numpy(float)
    ratio = {name: cases[name].to_numpy(float) / actual for name in ("mean", "q05", "q95")}
    colours = list(cases["model"].map(_colours(result)))
    labels = [f"{plain(case.model, _LABEL_LENGTH)}, {case.valuation_date}" for case in cases.itertuples()]
    rows = np.arange(len(cases))

    figure, (axes,) = panels(1, 1, 1.1 + 0.2 * len(cases), left=2.4, top=0.1)
    axes.hlines(rows, ratio["q05"], ratio["q95"], colors=colours)
    axes.scatter(ratio["mean"], rows, c=colours, s=16)
    axes.axvline(1, color=GREY, linestyle="--", linewidth=1)
    axes.set_yticks(rows, labels)
    axes.set(xlabel="Predicted over actual", ylim=(-0.6, len(cases) - 0.4))
    return figure


def _origins(result: BacktestRecord) -> Figure:
    """Draw what each origin paid, and each model's mean for it, in a panel for each of the latest dates."""
    by_origin = result.details[result.details["by"] == "origin"]
    dates = list(by_origin.groupby("valuation_date"))[-LATEST_DATES:]
    colours = _colours(result)
    figure, all_axes = panels(len(dates), 2, 2.8, bottom=0.35, down=0.35)
    for (date, details), axes in zip(dates, all_axes, strict=True):
        origins = details.drop_duplicates("label")
        axes.bar(origins["label"].astype(int), origins["actual"], color=_PAID)
        lines = {}
        for model, predicted in details.groupby("model", sort=False):
            years = predicted["label"].astype(int)
            (lines[model],) = axes.plot(years, predicted["mean"], ".-", color=colours[model], linewidth=1)
        axes.locator_params(axis="x", integer=True, nbins=6)
        axes.yaxis.set_major_formatter(money)
        _legend(axes, lines)
        title(axes, f"At {date}")
    return figure


def _status_panel(axes: Axes, rows: pd.DataFrame, colours: dict[str, str]) -> dict[str, Line2D]:
    """Draw one status: a bar of what was paid after each date, and across it each model's mean and 90% interval."""
    actual = rows.groupby("valuation_date")["actual"].first()
    axes.bar(range(len(actual)), actual, _BAR_WIDTH, color=_PAID)
    axes.set_xticks(range(len(actual)), [str(date) for date in actual.index], fontsize=7, rotation=20)
    axes.yaxis.set_major_formatter(money)
    if not rows[["actual", "mean"]].any(axis=None):
        axes.set(ylim=(0, 1), yticks=[0])  # nothing was paid or predicted, so there is no scale to show

    offsets = np.linspace(-_BAR_WIDTH / 2, _BAR_WIDTH / 2, rows["model"].nunique() + 2)[1:-1]
    lines = {}
    for offset, (model, predicted) in zip(offsets, rows.groupby("model", sort=False), strict=True):
        places = actual.index.get_indexer(predicted["valuation_date"]) + offset
        axes.vlines(places, predicted["q05"], predicted["q95"], color=colours[model], linewidth=1)
        (lines[model],) = axes.plot(places, predicted["mean"], "o", color=colours[model], markersize=3.5)
    return lines


def _statuses(result: BacktestRecord) -> Figure:
    """Draw the claims that were open, closed and unreported at the latest dates, in a panel for each status."""
    rows = result.by_status()
    latest = sorted(rows["valuation_date"].unique())[-LATEST_DATES:]
    rows = rows[rows["valuation_date"].isin(latest)]
    colours = _colours(result)
    figure, all_axes = panels(len(STATUSES_AT_VALUATION), 3, 3.2, left=0.6, bottom=0.9)
    lines: dict[str, Line2D] = {}
    for status, axes in zip(STATUSES_AT_VALUATION, all_axes, strict=True):
        lines |= _status_panel(axes, rows[rows["status"] == status], colours)
        title(axes, status.capitalize())
    _legend(figure, lines, loc="lower center", ncols=_LEGEND_COLUMNS)
    return figure


def _claims(result: BacktestRecord) -> Figure:
    """Draw open claims' outcomes against their predictions, and a histogram of their ranks that should be flat."""
    figure, (left, right) = panels(2, 2, 3.0, top=0.15)
    colours = _colours(result)
    lines = {}
    for model, tenths in result.calibration().groupby("model"):
        colour = colours[model]
        (lines[model],) = left.plot(tenths["mean"], tenths["actual"], ".-", color=colour, linewidth=1)
        ranks = result.claims.loc[result.claims["model"] == model, "pit"]
        right.hist(ranks, bins=10, range=(0, 1), density=True, histtype="step", color=colour)

    diagonal(left)
    left.set(xlabel="Predicted, per claim", ylabel="Paid, per claim")
    _legend(left, lines)
    left.xaxis.set_major_formatter(money)
    left.yaxis.set_major_formatter(money)
    right.axhline(1, color=GREY, linestyle="--", linewidth=1)
    right.set(xlabel="Rank among the claim's draws")
    return figure


def available(result: BacktestRecord) -> dict[str, Callable[[], Figure]]:
    """Return the pictures that have something to show, by name, each as a function that draws it."""
    pictures: dict[str, Callable[[], Figure]] = {}
    if len(_cases_with_ratios(result)):
        pictures["ratios"] = partial(_ratios, result)
    if len(result.details):
        pictures["origins"] = partial(_origins, result)
    if len(result.by_status()):
        pictures["statuses"] = partial(_statuses, result)
    if len(result.claims):
        pictures["claims"] = partial(_claims, result)
    return pictures
