"""The kinds of picture that the papers have. Each is drawn from one table, which is also the figure's CSV file."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter

from jaxreserve.arrays import Floats
from jaxreserve.report.canvas import BLUE, GREY, ORANGE, PALE, diagonal, money, panels, plain, title

COLOURS = (BLUE, "#4c9f70", "#b5446e", "#7d6bb3", "#c9a227", "#45b3c4", "#8c564b", "#999999")  # of series
MOST_PANELS = 16
DAYS = "days"  # these two axes of step functions are logarithmic
AMOUNT = "amount"

_BINS = 40
_SHOWN_RANGE = (0.001, 0.995)  # quantiles: a long tail would squeeze the rest of a histogram into one bar
_LEGEND_CHARACTERS = 120  # fit across a picture
_LEGEND_ROW = 0.2  # inches
_TALLEST_PEAK = 3  # times the upper quartile of a density's steps: a fixed fee would flatten all the rest
_MARK_STYLES = ("-", ":", "-.")


def _colours(labels: Iterable[object]) -> dict[object, str]:
    """Give each distinct label a colour, in order of appearance."""
    return {label: COLOURS[number % len(COLOURS)] for number, label in enumerate(dict.fromkeys(labels))}


def _panels(
    table: pd.DataFrame, by: str | None, columns: int, height: float, **margins: float
) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    """Start a picture with a headed panel for each value of a column, or one panel for the whole table."""
    groups = list(table.groupby(by, sort=False))[:MOST_PANELS] if by else [("", table)]
    figure, all_axes = panels(len(groups), columns, height, **margins)
    for (name, _), axes in zip(groups, all_axes, strict=True):
        title(axes, name, 100 // min(columns, len(groups)))
    return figure, [(axes, rows) for (_, rows), axes in zip(groups, all_axes, strict=True)]


def _legend(figure: Figure) -> Figure:
    """Make a picture taller, and name above its panels all that has a label in them."""
    handles: dict[str, Artist] = {}
    for axes in figure.axes:
        of_axes, labels = axes.get_legend_handles_labels()
        handles.update(zip(labels, of_axes, strict=True))
    if len(handles) < 2:
        return figure
    columns = min(len(handles), max(_LEGEND_CHARACTERS // (max(map(len, handles)) + 8), 1))
    width, height = figure.get_size_inches()
    taller = height + _LEGEND_ROW * (math.ceil(len(handles) / columns) + 0.5)
    figure.set_size_inches(width, taller)
    for axes in figure.axes:
        left, bottom, across, up = axes.get_position().bounds
        axes.set_position((left, bottom * height / taller, across, up * height / taller))
    figure.legend(list(handles.values()), list(handles), loc="upper center", ncols=columns, frameon=False, fontsize=8)
    return figure


def _label(text: object) -> str:
    """Word an entry of a legend. Matplotlib would pass over one that began with an underscore."""
    return " " + plain(text)


def _money_ticks(axes: Axes) -> None:
    axes.xaxis.set_major_formatter(money)
    axes.xaxis.set_major_locator(MaxNLocator(4))


def _bin_edges(rows: pd.DataFrame) -> Floats:
    """Span the bulk of every model's draws. Whole numbers get bins of whole widths, which do not beat against them."""
    bulk = rows.groupby("model")["value"].quantile(np.array(_SHOWN_RANGE))
    low = bulk.min()
    high = max(bulk.max(), low + 1)
    if (rows["value"] % 1 == 0).all():
        width = math.ceil((high - low) / _BINS)
        return np.arange(math.floor(low) - 0.5, high + width, width)
    return np.linspace(low, high, _BINS + 1)


def distributions(table: pd.DataFrame, quantiles: Mapping[str, float], columns: int = 3) -> Figure:
    """Draw histograms of the table that ``run_off.stacked`` makes, with each mean and these named quantiles."""
    colours = _colours(table["model"])
    is_comparison = len(colours) > 1
    if table["part"].nunique() == 4:
        columns = 2
    figure, cells = _panels(table, "part", columns, 2.2, left=0.3, bottom=0.35, across=0.15, down=0.4)
    for axes, rows in cells:
        edges = _bin_edges(rows)
        for model, draws in rows.groupby("model", sort=False)["value"]:
            colour = colours[model]
            shares = np.histogram(draws, edges)[0] / len(draws)
            if is_comparison:
                axes.stairs(shares, edges, color=colour, linewidth=1.3, label=_label(model))
            else:
                axes.stairs(shares, edges, color=PALE, fill=True)
            axes.axvline(draws.mean(), color=colour, linestyle="--", linewidth=1)
            for level, style in zip(quantiles.values(), _MARK_STYLES, strict=False):
                axes.axvline(draws.quantile(level), color=colour, linestyle=style, linewidth=0.8)
        if rows["observed"].notna().any():
            axes.axvline(rows["observed"].iloc[0], color=ORANGE, linewidth=1.6, label="Observed")
        for name, style in zip(["Mean", *quantiles], ["--", *_MARK_STYLES], strict=False):
            axes.plot([], [], color=GREY if is_comparison else BLUE, linestyle=style, linewidth=1, label=name)
        axes.set(yticks=[])
        _money_ticks(axes)
    return _legend(figure)


def _step_edges(rows: pd.DataFrame, is_log: bool) -> Floats:
    """Give ends that can be drawn to a first step that begins at zero or never, and a last one that has no end."""
    edges = np.append(rows["from"], rows["to"].iloc[-1])
    drawable = np.isfinite(edges) & ((edges > 0) | (not is_log))
    inner = edges[drawable] if drawable.any() else np.ones(1)
    margin = max(np.ptp(inner) / len(inner), 1.0)
    ends = (inner[0] / 2, inner[-1] * 2) if is_log else (inner[0] - margin, inner[-1] + margin)
    return np.clip(edges, *ends)


def steps(table: pd.DataFrame, columns: int) -> Figure:
    """Draw a panel for each ``function`` along its ``axis``, with the ``mean``, band and ``raw`` rate of each curve."""
    figure, cells = _panels(table, "function", columns, 2.1, left=0.65, down=0.62)
    for axes, rows in cells:
        axis = rows["axis"].iloc[0]
        is_log = axis in (DAYS, AMOUNT)
        colours = _colours(rows["curve"])
        for name, curve in rows.groupby("curve", sort=False):
            edges = _step_edges(curve, is_log)
            colour = colours[name]
            axes.stairs(curve["q95"], edges, baseline=curve["q05"], fill=True, color=colour, alpha=0.25, linewidth=0)
            axes.stairs(curve["mean"], edges, baseline=None, color=colour, label=_label(name))
            axes.plot((edges[:-1] + edges[1:]) / 2, curve["raw"].to_numpy(), ".", color=ORANGE, markersize=3)
        if len(colours) > 1:
            axes.legend(frameon=False, fontsize=8)
        if is_log:
            axes.set_xscale("log")
            axes.xaxis.set_minor_locator(NullLocator())
            axes.xaxis.set_major_formatter(money)
        top = 1.25 * rows["q95"].max()
        if axis == AMOUNT:
            top = min(top, _TALLEST_PEAK * rows["q95"].quantile(0.75))
        axes.set(xlabel=plain(axis), ylim=(0, top))
    return figure


def paths(table: pd.DataFrame) -> Figure:
    """Draw what each claim has ``paid`` by the ``days`` since its report. A cross is a closing."""
    figure, cells = _panels(table, "claim", 2, 2.6)
    for axes, rows in cells:
        axes.step(rows["days"], rows["paid"], where="post", color=BLUE)
        closings = rows[rows["closed"] & ~rows["closed"].shift(fill_value=False)]
        axes.plot(closings["days"], closings["paid"], "x", color=ORANGE, markersize=8, markeredgewidth=2)
        axes.set(xlabel="Days since the report", ylabel="Paid")
        axes.yaxis.set_major_formatter(money)
    return figure


def curves(table: pd.DataFrame, x: str, y: str, series: str | None = None, panel: str | None = None) -> Figure:
    """Draw one column against another, with a line for each value of ``series``. The names label the axes."""
    figure, cells = _panels(table, panel, 2, 3.0)
    for axes, rows in cells:
        lines = rows.groupby(series, sort=False) if series else [("", rows)]
        colours = _colours(name for name, _ in lines)
        for name, line in lines:
            style = "--" if name in ("prior", "open") else "-"
            axes.plot(line[x], line[y], style, color=colours[name], linewidth=1.3, label=_label(name))
        axes.set(xlabel=x.replace("_", " ").capitalize(), ylabel=y.replace("_", " ").capitalize())
        axes.xaxis.set_major_locator(MaxNLocator(6))
        axes.yaxis.set_major_formatter(money)
        if series:
            axes.legend(frameon=False, fontsize=7)
    return figure


def _value_axis(axes: Axes, direction: str, value: str) -> None:
    """Label the axis of the bars' lengths, in percentages if they are shares."""
    axis = axes.xaxis if direction == "x" else axes.yaxis
    axis.set_label_text(value.replace("_", " ").capitalize())
    axis.set_major_formatter(PercentFormatter(1, decimals=0) if value.startswith("share") else money)


def stacks(table: pd.DataFrame, x: str, value: str, series: str, panel: str | None = None) -> Figure:
    """Draw a column at each whole number of ``x``, with a layer for each value of ``series``."""
    colours = _colours(table[series])
    figure, cells = _panels(table, panel, 2, 2.8)
    for axes, rows in cells:
        layers = rows.pivot(index=x, columns=series, values=value).fillna(0.0)
        bottom = np.zeros(len(layers))
        for name in filter(layers.columns.__contains__, colours):
            axes.bar(layers.index, layers[name], bottom=bottom, color=colours[name], label=_label(name))
            bottom = bottom + layers[name].to_numpy()
        axes.set(xlabel=x.replace("_", " ").capitalize())
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        _value_axis(axes, "y", value)
    return _legend(figure)


def bars(table: pd.DataFrame, label: str, value: str, series: str | None = None, panel: str | None = None) -> Figure:
    """Draw level bars, with a row for each ``label`` and in it a bar for each value of ``series``."""
    colours = _colours(table[series] if series else [""])
    most_rows = table.groupby(panel)[label].nunique().max() if panel else table[label].nunique()
    height = 1.1 + most_rows * (0.05 + 0.1 * len(colours))
    margins = {"left": 1.5, "across": 0.65, "down": 0.4} if panel else {"left": 2.8, "top": 0.1}
    figure, cells = _panels(table, panel, 2, height, **margins)
    thickness = 0.8 / len(colours)
    for axes, rows in cells:
        place, labels = pd.factorize(rows[label])
        for number, (name, colour) in enumerate(colours.items()):
            is_shown = (rows[series] == name).to_numpy() if series else np.ones(len(rows), bool)
            middles = place[is_shown] - 0.4 + (number + 0.5) * thickness
            axes.barh(middles, rows[value][is_shown], thickness, color=colour, label=_label(name))
        axes.set_yticks(range(len(labels)), [plain(text, 22 if panel else 44) for text in labels])
        axes.invert_yaxis()
        _value_axis(axes, "x", value)
    return _legend(figure)


def histograms(table: pd.DataFrame) -> Figure:
    """Draw the ``claims`` of each ``coverage`` whose amounts lie ``from`` one figure ``to`` the next."""
    figure, cells = _panels(table, "coverage", 2, 2.2)
    for axes, rows in cells:
        axes.stairs(rows["claims"], np.append(rows["from"], rows["to"].iloc[-1]), color=PALE, fill=True)
        axes.set(xlabel="Paid", ylabel="Claims")
        _money_ticks(axes)
    return figure


def counts_against_counts(table: pd.DataFrame) -> Figure:
    """Draw the ``predicted`` count of each group against the ``observed`` one, in a panel for each ``type``."""
    figure, cells = _panels(table, "type", 3, 2.1, left=0.6, down=0.62)
    for axes, rows in cells:
        axes.plot(rows["observed"], rows["predicted"], ".", color=BLUE, markersize=5)
        diagonal(axes)
        largest = 1.08 * max(rows["observed"].max(), rows["predicted"].max(), 1)
        limits = (-0.03 * largest, largest)
        axes.set(xlabel="Observed", ylabel="Predicted", xlim=limits, ylim=limits)
    return figure


def pairs(table: pd.DataFrame) -> Figure:
    """Draw joint draws of each ``pair`` of log amounts, with lines through the observed ones."""
    figure, cells = _panels(table, "pair", 3, 2.5, left=0.6, down=0.5)
    for axes, rows in cells:
        first = rows.iloc[0]
        axes.plot(rows["first_log_amount"], rows["second_log_amount"], ".", color=BLUE, markersize=2, alpha=0.6)
        axes.axvline(first["first_observed"], color=ORANGE, linewidth=1)
        axes.axhline(first["second_observed"], color=ORANGE, linewidth=1)
        axes.set(xlabel=plain(first["first"], 28), ylabel=plain(first["second"], 28))
        title(axes, f"Kendall's tau {first['kendall_tau']:.2f}")
    return figure
