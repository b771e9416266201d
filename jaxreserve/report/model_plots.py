"""Pictures of a model's own tables."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator
from scipy import special

from jaxreserve.report.plots import BLUE, GREY, ORANGE, PALE, money, panels, plain, title

MOST_INTENSITIES, MOST_EFFECTS, MOST_BARS = 12, 24, 12
_SIZES = "size"  # begins the names of the point process's hazards of amounts


def _sparse_logs(axis: object, low: float, high: float) -> None:
    """A few round ticks: a log axis's own minor ones take most of the time to draw."""
    powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    ticks = np.outer(10.0**powers, [1, 2, 5] if high < 30 * low else [1]).ravel()
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    axis.set_major_locator(FixedLocator(list(ticks[:: len(ticks) // 5 + 1] if len(ticks) > 1 else [low, high])))  # type: ignore[attr-defined]
    axis.set_minor_locator(NullLocator())  # type: ignore[attr-defined]
    axis.set_major_formatter(lambda value, _: money(float(f"{value:.2g}")))  # type: ignore[attr-defined]


def intensities(table: pd.DataFrame) -> Figure:
    """The functions with most events, each along its own axis. A size's zones are drawn as one."""
    own = table[(table["factor"] == "") & (table["mean"] > 0)]
    own = own.assign(
        component=own["component"].str.replace(r"_zone\d+$", "", regex=True), start=own["from"].astype(float)
    )
    kept = own.groupby("component", sort=False)["events"].sum().nlargest(MOST_INTENSITIES)
    groups = [(name, part) for name, part in own.groupby("component", sort=False) if kept.get(name, 0) > 0]
    figure, axes = panels(len(groups), 3, 2.0, down=0.62)
    for (name, part), ax in zip(groups, axes, strict=True):
        x, is_time = part["start"].to_numpy(), name == "occurrence"
        edges = np.append(x, x[-1] + (x[-1] - x[-2] if len(x) > 1 else max(x[-1], 1.0)))
        edges = (edges - edges[-1]) / 365.25 if is_time else np.maximum(edges, edges[edges > 0][0] / 2)
        ax.stairs(part["q95"], edges, baseline=part["q05"], fill=True, color=PALE)
        ax.stairs(part["mean"], edges, baseline=None, color=BLUE)
        raw = part["raw"].where(part["raw"] > 0).to_numpy()
        ax.plot((edges[:-1] + edges[1:]) / 2, raw, ".", color=ORANGE, markersize=3)
        low, high = 0.7 * part["q05"].min(), 1.4 * part["q95"].max()
        ax.set(
            yscale="log",
            ylim=(low, high),
            xlabel="Years from the valuation" if is_time else "Amount" if _SIZES in name else "Days",
        )
        _sparse_logs(ax.yaxis, low, high)
        if not is_time:
            ax.set_xscale("log")
            _sparse_logs(ax.xaxis, edges[0], edges[-1])
        title(ax, name, 32)
    return figure


def _effects(table: pd.DataFrame) -> pd.DataFrame:
    shapes = r"\(intercept\)|sigma|xi|(gb2|gamma|pareto|weibull|log-normal|log-logistic) \w+|log (spread|skew).*"
    own = table[
        table["part"].str.match("log amount|severity|log days|log gb2")
        & ~table["term"].str.fullmatch(shapes)
        & (table["sd"] > 0)
    ]
    return own.loc[(own["estimate"].abs() / own["sd"]).nlargest(MOST_EFFECTS).index.sort_values()[::-1]]


def coefficients(table: pd.DataFrame) -> Figure:
    """The clearest effects on amounts and settlement times."""
    own = _effects(table)
    figure, (axes,) = panels(1, 1, 1 + 0.17 * len(own), left=4.1, top=0.1)
    period = own["part"].str.extract(r"(, .*period \d+)")[0].fillna("")
    axes.hlines(np.arange(len(own)), own["q05"], own["q95"], color=BLUE)
    axes.plot(own["estimate"], np.arange(len(own)), "o", color=BLUE, markersize=3)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(np.arange(len(own)), [plain(label, 68) for label in own["outcome"] + period + ": " + own["term"]])
    axes.set(xlabel="Effect on the log scale, with its 90% interval")
    return figure


def correlations(table: pd.DataFrame) -> Figure:
    own = table[table["part"] == "correlation"].iloc[:MOST_EFFECTS][::-1]
    figure, (axes,) = panels(1, 1, 1.1 + 0.2 * len(own), left=3.2, top=0.1)
    labels = [
        plain(first if second == "gamma" else f"{first} and {second}", 52)
        for first, second in zip(own["outcome"], own["term"], strict=True)
    ]
    axes.barh(np.arange(len(own)), own["estimate"], color=PALE, tick_label=labels)
    axes.hlines(np.arange(len(own)), own["q05"], own["q95"], color=BLUE)
    axes.set(xlabel="Correlation in the copula, with its 90% interval", xlim=(min(own["q05"].min() - 0.05, 0), 1))
    return figure


def counts(table: pd.DataFrame, name: str, observed: str) -> Figure:
    """Of the commonest types or patterns, observed and fitted."""
    own = table.nlargest(MOST_BARS, observed)[::-1]
    figure, (axes,) = panels(1, 1, 1.1 + 0.2 * len(own), left=3.9, top=0.1)
    axes.barh(
        np.arange(len(own)),
        own[observed],
        color=PALE,
        tick_label=[plain(label, 64) for label in own[name]],
        label="Observed",
    )
    axes.plot(own["predicted"], np.arange(len(own)), "|", color=BLUE, markersize=10, markeredgewidth=2, label="Fitted")
    axes.set(xlabel="Claimants" if name == "type" else "Claims, in their first period")
    axes.legend(frameon=False, fontsize=8, loc="lower right")
    return figure


def transforms(table: pd.DataFrame) -> Figure:
    """For each margin a histogram that should be flat, and normal scores that should lie on the line."""
    margins = list(table.groupby("margin", sort=False))
    figure, axes = panels(2 * len(margins), 4, 2.0, across=0.42, down=0.62, left=0.5)
    for (name, own), left, right in zip(margins, axes[::2], axes[1::2], strict=True):
        left.hist(own["pit"], bins=10, range=(0, 1), density=True, color=PALE, histtype="stepfilled")
        left.axhline(1, color=GREY, linestyle="--", linewidth=1)
        left.set(xlabel="PIT")
        right.plot(
            special.ndtri((np.arange(len(own)) + 0.5) / len(own)),
            np.sort(own["normal_score"]),
            ".",
            color=BLUE,
            markersize=3,
        )
        right.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=1)
        right.set(xlabel="Normal quantile")
        title(left, name, 24)
        title(right, "its normal scores")
    return figure


def traces(table: pd.DataFrame) -> Figure:
    blocks = list(table.groupby("block", sort=False))
    figure, axes = panels(len(blocks), 3 if len(blocks) == 3 else 2, 1.9, bottom=0.3)
    for (name, own), ax in zip(blocks, axes, strict=True):
        ax.plot(
            own.pivot(index="draw", columns="chain", values="log_density").to_numpy() - own["log_density"].mean(),
            linewidth=0.7,
        )
        ax.set(xticks=[], xlabel="Along the chains")
        ax.yaxis.set_major_locator(MaxNLocator(4))
        title(ax, name)
    axes[0].set(ylabel="Log density, centred")
    return figure


def available(tables: dict[str, pd.DataFrame]) -> Iterator[tuple[str, Callable[[], Figure]]]:
    """The pictures that these tables allow, by name, not yet drawn."""
    if "intensities" in tables:
        yield "intensities", partial(intensities, tables["intensities"])
    if "coefficients" in tables:
        if len(_effects(tables["coefficients"])):
            yield "coefficients", partial(coefficients, tables["coefficients"])
        if (tables["coefficients"]["part"] == "correlation").any():
            yield "correlations", partial(correlations, tables["coefficients"])
    if "patterns" in tables:
        yield "patterns", partial(counts, tables["patterns"], "pattern", "claims")
    if "types" in tables:
        yield "types", partial(counts, tables["types"], "type", "observed")
    if "pit" in tables:
        yield "pit", partial(transforms, tables["pit"])
    if "traces" in tables:
        yield "convergence", partial(traces, tables["traces"])
