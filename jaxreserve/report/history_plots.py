"""Pictures of what a book's history has shown: the functions of the calendar, and the track record of a blend."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxreserve.arrays import Floats
from jaxreserve.report.canvas import BLUE, GREY, ORANGE, PALE, money, panels, plain, title
from jaxreserve.report.findings import chance_in_words, changes_of, ratios_by_date, recognised, wording

BLEND = "blend"  # the name of the blend itself in its track record

_MEMBER_COLOURS = (ORANGE, "#3f9b6d", "#9467bd", "#c2474b", "#8c6d46", GREY)
_ROW_HEIGHT = 2.7  # inches, of a function with its chances and their labels
_CHANCE_BOX = (0, -0.46, 1, 0.32)  # where the chances lie, in shares of their function's panel
_LEAST_SPAN = (0.9, 1.1)  # of an axis of ratios, so that a flat line looks flat
_MOST_DATE_TICKS = 7  # years or months, along half the width
_MOST_FULL_DATES = 4  # likewise, of dates that are written out


def _places(dates: pd.Series) -> Floats:
    """Where dates lie along an axis. They are ISO text, or numbers of the file's own unit."""
    if pd.api.types.is_numeric_dtype(dates):
        return dates.to_numpy(float)
    return date2num(np.array(dates.tolist(), "datetime64[D]"))


def _mark_dates(axes: Axes, dates: pd.Series, time_unit: str | None) -> None:
    """Label an axis of ``_places``."""
    if pd.api.types.is_numeric_dtype(dates):
        axes.xaxis.set_major_locator(MaxNLocator(_MOST_DATE_TICKS, integer=True))
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.set_xlabel((time_unit or "time").capitalize(), fontsize=9)
        return
    locator = AutoDateLocator(minticks=2, maxticks=_MOST_DATE_TICKS)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _around_one(axes: Axes) -> None:
    """Draw the line at 1 on a panel of ratios, and leave room on either side of it."""
    axes.axhline(1, color=GREY, linestyle="--", linewidth=0.8, zorder=1.5)
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, _LEAST_SPAN[0]), max(high, _LEAST_SPAN[1]))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def _draw_chances(axes: Axes, path: pd.DataFrame, changes: pd.DataFrame) -> None:
    """Draw the chance that a change begins after each date, and mark the spans that probably hold one."""
    edges = _places(path["date"])
    axes.stairs(path["change_chance"].to_numpy()[:-1], edges, fill=True, color=BLUE)
    for first, last, chance in zip(_places(changes["from"]), _places(changes["to"]), changes["chance"], strict=True):
        end = min(edges[edges > last], default=last)
        axes.axvspan(first, end, color=ORANGE, alpha=0.2, linewidth=0, zorder=0)
        label = chance_in_words(chance).replace("over ", ">")
        axes.text((first + end) / 2, 1.02, label, ha="center", va="bottom", size=7, color=ORANGE)
    axes.set(ylim=(0, 1), yticks=[0, 1])
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_ylabel("Chance of\na change", fontsize=8, labelpad=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)


def _draw_level(axes: Axes, path: pd.DataFrame) -> None:
    """Draw a function with its band. A row's level holds from just after the date before, where any shift begins."""
    edges = _places(path["date"])
    axes.fill_between(edges, path["q05"], path["q95"], step="pre", color=PALE, linewidth=0)
    axes.step(edges, path["level"], where="pre", color=BLUE, linewidth=1.3)
    axes.margins(x=0.01)
    axes.set(ylabel="Today = 1")
    axes.tick_params(labelbottom=False, bottom=False)
    _around_one(axes)


def _calendar(tables: Mapping[str, pd.DataFrame], time_unit: str | None) -> Figure:
    """Draw each function of the calendar, over the chance that it changed at each date."""
    paths = list(tables["calendar"].groupby("function", sort=False))
    figure, all_axes = panels(len(paths), 2, _ROW_HEIGHT, bottom=1.2, down=0.85, across=0.28)
    for (function, path), axes in zip(paths, all_axes, strict=True):
        _draw_level(axes, path)
        name = wording(str(function)).name
        title(axes, name[:1].upper() + name[1:])
        beneath = axes.inset_axes(_CHANCE_BOX, sharex=axes)
        _draw_chances(beneath, path, changes_of(tables, str(function)))
        _mark_dates(beneath, path["date"], time_unit)
    return figure


def _draw_members(axes: Axes, members: pd.DataFrame, colours: Mapping[str, str]) -> None:
    """Draw each member's reserve as a bar, under its name and weight."""
    rows = -np.arange(len(members))
    axes.barh(rows, members["reserve"], height=0.4, color=[colours[name] for name in members["member"]])
    at_left_edge = axes.get_yaxis_transform()
    for row, name, weight in zip(rows, members["member"], members["weight"], strict=True):
        axes.text(0.02, row + 0.25, f"{plain(name, 32)}: weight {weight:.0%}", size=8, transform=at_left_edge)
    axes.set(yticks=[], ylim=(rows[-1] - 0.5, 0.7), xlabel="Still to be paid")
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(money)
    title(axes, "Each member's reserve today")


def _draw_record(axes: Axes, record: pd.DataFrame, colours: Mapping[str, str], time_unit: str | None) -> None:
    """Draw how each member's forecasts from earlier dates compare with what has been paid since."""
    ratios = ratios_by_date(record)
    dates = ratios.index.to_series()
    for name, ratio in ratios.items():
        width = 2.2 if name == BLEND else 1.0
        (line,) = axes.plot(
            _places(dates), ratio, "o-", color=colours[str(name)], linewidth=width, markersize=3 * width**0.5
        )
        if name == BLEND:
            axes.legend([line], ["The blend"], frameon=False, fontsize=8)
    marked = dates.iloc[:: -math.ceil(len(dates) / _MOST_FULL_DATES)]
    axes.set_xticks(_places(marked), [date if isinstance(date, str) else f"{round(date, 2):g}" for date in marked])
    axes.margins(x=0.1)
    axes.set(xlabel=f"{time_unit or 'date'} of the forecast".capitalize(), ylabel="Predicted over actual")
    _around_one(axes)
    title(axes, "Forecasts of what has been paid since")


def _blend(tables: Mapping[str, pd.DataFrame], time_unit: str | None) -> Figure:
    """Draw the members' track record, if there is one, beside their reserves and weights."""
    members = tables["members"]
    record = tables.get("track_record")
    names = dict.fromkeys([*members["member"], *([] if record is None else record["member"])])
    colours = dict(zip(names, cycle(_MEMBER_COLOURS), strict=False)) | {BLEND: BLUE}
    figure, all_axes = panels(1 if record is None else 2, 2, max(3.0, 1 + 0.45 * len(members)), across=0.15)
    _draw_members(all_axes[-1], members, colours)
    if record is not None:
        _draw_record(all_axes[0], record, colours, time_unit)
    return figure


def available(tables: Mapping[str, pd.DataFrame], time_unit: str | None) -> Iterator[tuple[str, Callable[[], Figure]]]:
    """Yield the name of each picture that a model's tables allow, with a function that draws it."""
    known = recognised(tables)
    if "calendar" in known:
        yield "calendar", partial(_calendar, known, time_unit)
    if "members" in known:
        yield "blend", partial(_blend, known, time_unit)
