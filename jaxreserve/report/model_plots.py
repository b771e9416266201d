"""Pictures of a model's own tables."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from jaxreserve.report.plots import BLUE, GREY


def transforms(table: pd.DataFrame) -> Figure:
    margins = list(table.groupby("margin", sort=False))
    figure = Figure(figsize=(max(1.9 * len(margins), 4), 4.2), layout="constrained")
    for (name, own), (top, bottom) in zip(margins, figure.subplots(2, len(margins), squeeze=False).T, strict=True):
        top.hist(own["pit"], bins=10, range=(0, 1), density=True, color=BLUE)
        top.axhline(1, color=GREY, linestyle="--")
        top.set_title(name, fontsize=9, parse_math=False)
        expected = special.ndtri((np.arange(len(own)) + 0.5) / len(own))
        bottom.plot(expected, np.sort(own["normal_score"]), ".", color=BLUE, markersize=3)
        bottom.axline((0, 0), slope=1, color=GREY, linestyle="--")
    return figure
