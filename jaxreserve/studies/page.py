"""A back-test's tables, pictures and page."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxreserve.report.page import cells, fill, image
from jaxreserve.report.plots import GREY, money, panels, plain, title

if TYPE_CHECKING:
    from jaxreserve.studies.backtest import Backtest

LATEST_DATES = 4


def _colours(result: "Backtest") -> dict[str, str]:
    return {model: f"C{number % 10}" for number, model in enumerate(result.scores["model"].unique())}


def _scored(result: "Backtest") -> pd.DataFrame:
    return result.scores[result.scores["error"].isna() & (result.scores["actual"] > 0)]


def _ratios(result: "Backtest") -> Figure:
    scores, colours = _scored(result).sort_values("model", kind="stable")[::-1], _colours(result)
    figure, (axes,) = panels(1, 1, 1.1 + 0.2 * len(scores), left=2.4, top=0.1)
    mean, low, high = (
        scores[name].to_numpy(float) / scores["actual"].to_numpy(float) for name in ("mean", "q05", "q95")
    )
    rows, own = np.arange(len(scores)), list(scores["model"].map(colours))
    axes.hlines(rows, low, high, colors=own)
    axes.scatter(mean, rows, c=own, s=16)
    axes.axvline(1, color=GREY, linestyle="--", linewidth=1)
    axes.set_yticks(rows, [f"{plain(row.model, 24)}, {row.valuation_date}" for row in scores.itertuples()])
    axes.set(xlabel="Predicted over actual", ylim=(-0.6, len(scores) - 0.4))
    return figure


def _origins(result: "Backtest") -> Figure:
    dates, colours = (
        list(result.details[result.details["by"] == "origin"].groupby("valuation_date"))[-LATEST_DATES:],
        _colours(result),
    )
    figure, axes = panels(len(dates), 2, 2.8, bottom=0.35, down=0.35)
    for (date, part), ax in zip(dates, axes, strict=True):
        actual = part.drop_duplicates("label")
        ax.bar(actual["label"].astype(int), actual["actual"], color="#dddddd")
        lines = {
            model: ax.plot(own["label"].astype(int), own["mean"], ".-", color=colours[model], linewidth=1)[0]
            for model, own in part.groupby("model", sort=False)
        }
        ax.locator_params(axis="x", integer=True, nbins=6)
        ax.yaxis.set_major_formatter(money)
        ax.legend(lines.values(), [" " + plain(model, 24) for model in lines], frameon=False, fontsize=7)
        title(ax, f"At {date}")
    return figure


def _claims(result: "Backtest") -> Figure:
    figure, (left, right) = panels(2, 2, 3.0, top=0.15)
    colours, lines = _colours(result), {}
    for model, own in result.calibration().groupby("model"):
        lines[model] = left.plot(own["mean"], own["actual"], ".-", color=colours[model], linewidth=1)[0]
        right.hist(
            result.claims["pit"][result.claims["model"] == model],
            bins=10,
            range=(0, 1),
            density=True,
            histtype="step",
            color=colours[model],
        )
    left.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=1)
    left.set(xlabel="Predicted, per claim", ylabel="Paid, per claim")
    left.legend(lines.values(), [" " + plain(model, 24) for model in lines], frameon=False, fontsize=7)
    for axis in (left.xaxis, left.yaxis):
        axis.set_major_formatter(money)
    right.axhline(1, color=GREY, linestyle="--", linewidth=1)
    right.set(xlabel="Rank among the claim's draws")
    return figure


def pictures(result: "Backtest") -> dict[str, Callable[[], Figure]]:
    """By name, not yet drawn."""
    every = {
        "ratios": (_ratios, _scored(result)),
        "origins": (_origins, result.details),
        "claims": (_claims, result.claims),
    }
    return {name: partial(draw, result) for name, (draw, table) in every.items() if len(table)}


def render(result: "Backtest") -> str:
    tables, size = result.tables(), float(result.scores["actual"].abs().max())
    by_coverage = cells(tables["comparison"], 0 if size >= 1e5 else 2)
    by_coverage["headings"][4:] = tables["comparison"].columns[4:]  # the models' own labels
    images = {name: image(draw()) for name, draw in pictures(result).items()}
    until = result.scores["until"].max()
    return fill(
        "backtest.html.jinja",
        size,
        tables=tables,
        pictures=images,
        warnings=result.notes(),
        until=until,
        by_coverage=by_coverage,
    )
