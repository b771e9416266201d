"""Pictures of a model's own tables. A table is known by its name and columns, whichever model made it."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator
from scipy import special

from jaxreserve.arrays import Floats
from jaxreserve.report.canvas import BLUE, GREY, ORANGE, PALE, diagonal, money, panels, plain, title

MOST_INTENSITIES = 12  # panels in one picture
MOST_EFFECTS = 24  # coefficients or correlations in one picture
MOST_BARS = 12  # types or patterns in one picture

_MOST_TICKS = 5  # on a log axis
_NARROW_RANGE = 30  # a log axis whose ends differ by less than this factor has ticks between the powers of ten
_DAYS_PER_YEAR = 365.25
_SIZES = "size"  # is in the names of the point process's hazards of amounts
# Begins the names of the parts for amounts and settlement times.
_REGRESSIONS = "log amount|severity|log days|log gb2|log closing hazard|log cumulative hazard"
# The terms of those parts that are no effect of a covariate.
_SHAPES = r"\(intercept\)|sigma|xi|(gb2|gamma|pareto|weibull|log-normal|log-logistic) \w+|log (spread|skew|life).*"


def _sparse_log_ticks(axis: Axis, low: float, high: float) -> None:
    """Mark a few round numbers. A log axis's own minor ticks take most of the time to draw."""
    powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    multiples = [1, 2, 5] if high < _NARROW_RANGE * low else [1]
    candidates = np.outer(10.0**powers, multiples).ravel()
    within = candidates[(candidates >= low) & (candidates <= high)]
    stride = len(within) // _MOST_TICKS + 1
    ticks = list(within[::stride]) if len(within) > 1 else [low, high]
    axis.set_major_locator(FixedLocator(ticks))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: money(float(f"{value:.2g}")))


def _step_edges(starts: Floats) -> Floats:
    """Add an end to the steps' starts. The last step has none of its own, and is drawn as wide as the one before."""
    last = starts[-1]
    width = last - starts[-2] if len(starts) > 1 else max(last, 1.0)
    return np.append(starts, last + width)


def _draw_intensity(axes: Axes, name: str, steps: pd.DataFrame) -> None:
    """Draw one step function with its band, over the raw rates. Only calendar time has a linear axis."""
    over_calendar_time = name == "occurrence"
    edges = _step_edges(steps["from"].to_numpy(float))
    if over_calendar_time:
        edges = (edges - edges[-1]) / _DAYS_PER_YEAR
        x_label = "Years from the valuation"
    else:
        first_positive = edges[edges > 0][0]
        edges = np.maximum(edges, first_positive / 2)  # a log axis cannot show zero
        x_label = "Amount" if _SIZES in name else "Days"

    axes.stairs(steps["q95"], edges, baseline=steps["q05"], fill=True, color=PALE)
    axes.stairs(steps["mean"], edges, baseline=None, color=BLUE)
    middles = (edges[:-1] + edges[1:]) / 2
    raw_rates = steps["raw"].where(steps["raw"] > 0).to_numpy()
    axes.plot(middles, raw_rates, ".", color=ORANGE, markersize=3)

    low = 0.7 * steps["q05"].min()
    high = 1.4 * steps["q95"].max()
    axes.set(yscale="log", ylim=(low, high), xlabel=x_label)
    _sparse_log_ticks(axes.yaxis, low, high)
    if not over_calendar_time:
        axes.set_xscale("log")
        _sparse_log_ticks(axes.xaxis, edges[0], edges[-1])
    title(axes, name, 32)


def _intensities(table: pd.DataFrame) -> Figure:
    """Draw the functions with most events, each along its own axis. A size's zones are drawn as one."""
    baselines = table[(table["factor"] == "") & (table["mean"] > 0)]
    component = baselines["component"].str.replace(r"_zone\d+$", "", regex=True)
    by_component = baselines.groupby(component, sort=False)
    events = by_component["events"].sum().nlargest(MOST_INTENSITIES)
    shown = {name: steps for name, steps in by_component if events.get(name, 0) > 0}
    figure, all_axes = panels(len(shown), 3, 2.0, down=0.62)
    for (name, steps), axes in zip(shown.items(), all_axes, strict=True):
        _draw_intensity(axes, name, steps)
    return figure


def _draw_closing_hazard(axes: Axes, steps: pd.DataFrame) -> None:
    """Draw the hazard of a claim with mean covariates, by its age."""
    edges = _step_edges(steps["from_day"].to_numpy()) / _DAYS_PER_YEAR
    axes.stairs(steps["q95"], edges, baseline=steps["q05"], fill=True, color=PALE)
    axes.stairs(steps["hazard"], edges, baseline=None, color=BLUE)
    axes.set(yscale="log", xlabel="Years since the report")
    _sparse_log_ticks(axes.yaxis, steps["q05"].min(), steps["q95"].max())
    title(axes, "Closings a year, per open claim")


def _draw_cost_by_life(axes: Axes, table: pd.DataFrame) -> None:
    """Draw each coverage's mean amount on closed claims, observed and fitted, by how long they ran."""
    for number, (name, bands) in enumerate(table.groupby("coverage")):
        axes.plot(bands["days"], bands["fitted"], color=f"C{number}", label=" " + plain(name, 24))
        axes.plot(bands["days"], bands["observed"], "o", color=f"C{number}", markersize=3.5)
    axes.set(xscale="log", yscale="log", xlabel="Days from report to closing")
    _sparse_log_ticks(axes.xaxis, *axes.get_xlim())
    _sparse_log_ticks(axes.yaxis, *axes.get_ylim())
    axes.legend(frameon=False, fontsize=7)
    title(axes, "Mean cost: observed (dots) and fitted")


def _lives(cost: pd.DataFrame, hazard: pd.DataFrame | None) -> Figure:
    """Draw how cost goes with a claim's life, beside any piecewise-constant closing hazard."""
    count = 1 if hazard is None else 2
    figure, all_axes = panels(count, count, 2.9)
    _draw_cost_by_life(all_axes[0], cost)
    if hazard is not None:
        _draw_closing_hazard(all_axes[1], hazard)
    return figure


def _clearest_effects(table: pd.DataFrame) -> pd.DataFrame:
    """Pick the covariates' effects that are most standard errors from zero, in the table's order reversed."""
    is_effect = table["part"].str.match(_REGRESSIONS) & ~table["term"].str.fullmatch(_SHAPES)
    effects = table[is_effect & (table["sd"] > 0)]
    z_scores = effects["estimate"].abs() / effects["sd"]
    clearest = z_scores.nlargest(MOST_EFFECTS).index
    return effects.loc[clearest.sort_values()[::-1]]


def _coefficients(table: pd.DataFrame) -> Figure:
    """Draw the clearest effects on amounts and settlement times."""
    effects = _clearest_effects(table)
    rows = np.arange(len(effects))
    period = effects["part"].str.extract(r"(, .*period \d+)", expand=False).fillna("")
    labels = effects["outcome"] + period + ": " + effects["term"]

    figure, (axes,) = panels(1, 1, 1 + 0.17 * len(effects), left=4.1, top=0.1)
    axes.hlines(rows, effects["q05"], effects["q95"], color=BLUE)
    axes.plot(effects["estimate"], rows, "o", color=BLUE, markersize=3)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(rows, [plain(label, 68) for label in labels])
    axes.set(xlabel="Effect on the log scale, with its 90% interval")
    return figure


def _correlations(table: pd.DataFrame) -> Figure:
    """Draw the copula's correlations."""
    pairs = table[table["part"] == "correlation"].head(MOST_EFFECTS)[::-1]
    rows = np.arange(len(pairs))
    labels = []
    for outcome, term in zip(pairs["outcome"], pairs["term"], strict=True):
        label = outcome if term == "gamma" else f"{outcome} and {term}"
        labels.append(plain(label, 52))
    lowest = min(pairs["q05"].min() - 0.05, 0)

    figure, (axes,) = panels(1, 1, 1.1 + 0.2 * len(pairs), left=3.2, top=0.1)
    axes.barh(rows, pairs["estimate"], color=PALE, tick_label=labels)
    axes.hlines(rows, pairs["q05"], pairs["q95"], color=BLUE)
    axes.set(xlabel="Correlation in the copula, with its 90% interval", xlim=(lowest, 1))
    return figure


def _counts(table: pd.DataFrame, label_column: str, count_column: str, x_label: str) -> Figure:
    """Draw the observed and the fitted counts of the commonest types or patterns."""
    commonest = table.nlargest(MOST_BARS, count_column)[::-1]
    rows = np.arange(len(commonest))
    labels = [plain(label, 64) for label in commonest[label_column]]

    figure, (axes,) = panels(1, 1, 1.1 + 0.2 * len(commonest), left=3.9, top=0.1)
    axes.barh(rows, commonest[count_column], color=PALE, tick_label=labels, label="Observed")
    axes.plot(commonest["predicted"], rows, "|", color=BLUE, markersize=10, markeredgewidth=2, label="Fitted")
    axes.set(xlabel=x_label)
    axes.legend(frameon=False, fontsize=8, loc="lower right")
    return figure


def transforms(table: pd.DataFrame) -> Figure:
    """Draw how well each margin of a copula fits.

    Args:
        table: A row per observation, with its ``margin``, its ``pit`` and that transform's ``normal_score``.

    Returns:
        For each margin, a histogram that should be flat, and normal scores that should lie on the line.
    """
    margins = list(table.groupby("margin", sort=False))
    figure, all_axes = panels(2 * len(margins), 4, 2.0, across=0.42, down=0.62, left=0.5)
    for (name, margin), left, right in zip(margins, all_axes[::2], all_axes[1::2], strict=True):
        left.hist(margin["pit"], bins=10, range=(0, 1), density=True, color=PALE, histtype="stepfilled")
        left.axhline(1, color=GREY, linestyle="--", linewidth=1)
        left.set(xlabel="PIT")
        title(left, name, 24)

        levels = (np.arange(len(margin)) + 0.5) / len(margin)
        right.plot(special.ndtri(levels), np.sort(margin["normal_score"]), ".", color=BLUE, markersize=3)
        diagonal(right)
        right.set(xlabel="Normal quantile")
        title(right, "its normal scores")
    return figure


def _traces(table: pd.DataFrame) -> Figure:
    """Draw the log density along each chain, in a panel for each block of the sampler."""
    blocks = list(table.groupby("block", sort=False))
    columns = 3 if len(blocks) == 3 else 2
    figure, all_axes = panels(len(blocks), columns, 1.9, bottom=0.3)
    for (name, block), axes in zip(blocks, all_axes, strict=True):
        by_chain = block.pivot(index="draw", columns="chain", values="log_density").to_numpy()
        axes.plot(by_chain - block["log_density"].mean(), linewidth=0.7)
        axes.set(xticks=[], xlabel="Along the chains")
        axes.yaxis.set_major_locator(MaxNLocator(4))
        title(axes, name)
    all_axes[0].set(ylabel="Log density, centred")
    return figure


def available(tables: dict[str, pd.DataFrame]) -> Iterator[tuple[str, Callable[[], Figure]]]:
    """Yield the name of each picture that a model's tables allow, with a function that draws it."""
    if "intensities" in tables:
        yield "intensities", partial(_intensities, tables["intensities"])
    if "coefficients" in tables:
        coefficients = tables["coefficients"]
        if len(_clearest_effects(coefficients)):
            yield "coefficients", partial(_coefficients, coefficients)
        if (coefficients["part"] == "correlation").any():
            yield "correlations", partial(_correlations, coefficients)
    if "cost-by-life" in tables:
        yield "lives", partial(_lives, tables["cost-by-life"], tables.get("closing-hazard"))
    if "patterns" in tables:
        yield "patterns", partial(_counts, tables["patterns"], "pattern", "claims", "Claims, in their first period")
    if "types" in tables:
        yield "types", partial(_counts, tables["types"], "type", "observed", "Claimants")
    if "pit" in tables:
        yield "pit", partial(transforms, tables["pit"])
    if "traces" in tables:
        yield "convergence", partial(_traces, tables["traces"])
