"""What all pictures share: their colours, their layout, and how they write amounts and users' text."""

import io
import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

BLUE = "#2f6690"  # the model's figures
PALE = "#b9d3e6"  # bars and bands
ORANGE = "#d9730d"  # what the model is compared with
GREY = "#555555"  # observations, and lines of reference

_WIDTH = 8  # inches
_LABEL_LENGTH = 48  # characters


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def money(value: float, position: float = 0) -> str:
    """Write an amount briefly, as in 1.5m. It serves as a formatter of ticks, which is also given their position."""
    if abs(value) >= 1:
        return EngFormatter(sep="")(value).replace("G", "bn").replace("M", "m")
    return f"{value:g}"


def plain(text: object, longest: int = _LABEL_LENGTH) -> str:
    """Make a label of users' text, which is neither read as mathematics nor left to crowd out the picture."""
    label = " ".join(str(text).split())
    if len(label) > longest:
        label = label[: longest - 1] + "…"
    return label.replace("$", r"\$")


def panels(
    count: int,
    columns: int,
    height: float,
    *,
    left: float = 0.8,
    bottom: float = 0.55,
    top: float = 0.3,
    across: float = 0.32,
    down: float = 0.55,
) -> tuple[Picture, list[Axes]]:
    """Start a picture. It is laid out by fixed margins, which is several times as fast as measuring the text.

    Args:
        count: The number of panels.
        columns: The most panels in a row.
        height: The height of a row, in inches.
        left: The left margin, in inches.
        bottom: The bottom margin, in inches.
        top: The top margin, in inches.
        across: The gap between columns, as a share of a panel's width.
        down: The gap between rows, as a share of a panel's height.

    Returns:
        The figure, and its panels row by row.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    full_height = rows * height
    figure = Picture(figsize=(_WIDTH, full_height))
    grid = figure.add_gridspec(
        rows,
        columns,
        wspace=across,
        hspace=down,
        left=left / _WIDTH,
        right=0.98,
        bottom=bottom / full_height,
        top=1 - top / full_height,
    )
    all_axes = [figure.add_subplot(grid[number]) for number in range(count)]
    for axes in all_axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        axes.xaxis.label.set_fontsize(9)
        axes.yaxis.label.set_fontsize(9)
    return figure, all_axes


def title(axes: Axes, text: object, longest: int = _LABEL_LENGTH) -> None:
    """Head a panel with text that may be the user's, cut to so many characters."""
    axes.set_title(plain(text, longest), fontsize=9, y=1.0)


def diagonal(axes: Axes) -> None:
    """Draw the dashed line on which the two axes are equal."""
    axes.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=1)
