"""A closing hazard that is piecewise constant in a file's age, times a factor for its covariates.

The steps lie on a grid of ages that widens geometrically up to the greatest age seen. The last level goes on for ever,
so every life has a finite mean. ``hazard_sampling`` fits it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.records import stored_as

CELLS = 40  # of the grid: over ten years of ages, each is about a quarter wider than the last
_DAYS_PER_YEAR = 365.25
_LARGEST_LOG = 50.0  # of a life or a cumulative hazard: beyond any that matters, and far from overflow


def cell_of(marks: Float[Tensor, "cells"], values: Float[Tensor, "..."]) -> Int[Tensor, "..."]:
    """Find the last of some ascending marks, the first of which is 0, that each value has reached."""
    return (values[..., None] >= marks[1:]).sum(axis=-1)


@stored_as("baseline hazard")
class Baseline(NamedTuple):
    """The hazard of a file whose covariates have no effect. Most methods take one draw, in NumPy or JAX.

    Attributes:
        edges: The age in days at which each cell begins.
        log_level: The log of the hazard in each cell, by the day.
    """

    edges: Float[Tensor, "*draws cells"]
    log_level: Float[Tensor, "*draws cells"]

    def _at_edges(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the edges, the hazard and the cumulative hazard at each, as arrays of the same kind as ``like``."""
        xp = like.__array_namespace__()
        edges = xp.asarray(self.edges)
        level = xp.exp(self.log_level)
        return edges, level, xp.cumulative_sum(level[:-1] * xp.diff(edges), include_initial=True)

    def cumulative(self, life: Float[Tensor, "..."]) -> Float[Tensor, "..."]:
        """Integrate the hazard over so many days."""
        edges, level, cumulative = self._at_edges(life)
        cell = cell_of(edges, life)
        return cumulative[cell] + level[cell] * (life - edges[cell])

    def life(self, cumulative: Float[Tensor, "..."]) -> Float[Tensor, "..."]:
        """Invert ``cumulative``."""
        edges, level, marks = self._at_edges(cumulative)
        cell = cell_of(marks, cumulative)
        return edges[cell] + (cumulative - marks[cell]) / level[cell]

    def log_cumulative(self, log_life: Float[Tensor, "..."]) -> Float[Tensor, "..."]:
        """Do as ``cumulative`` does, from logs to logs."""
        xp = log_life.__array_namespace__()
        return xp.log(self.cumulative(xp.exp(log_life)))

    def log_life(self, log_cumulative: Float[Tensor, "..."]) -> Float[Tensor, "..."]:
        """Invert ``log_cumulative``."""
        xp = log_cumulative.__array_namespace__()
        return xp.log(self.life(xp.exp(xp.clip(log_cumulative, -_LARGEST_LOG, _LARGEST_LOG))))

    def effective_parameters(self, closed_lives: Floats) -> float:
        """Count the parameters that many draws amount to: each cell's closings times the variance of its log level."""
        closings = np.bincount(cell_of(self.edges[0], closed_lives), minlength=CELLS)
        return float(closings @ self.log_level.var(axis=0))

    def table(self, greatest_age: float) -> pd.DataFrame:
        """Tabulate many draws up to an age: each cell's yearly hazard with a 90% interval, and the chance of a step."""
        log_level: Floats = np.asarray(self.log_level)
        yearly = np.exp(log_level) * _DAYS_PER_YEAR
        low, high = np.quantile(yearly, [0.05, 0.95], axis=0)
        steps = np.diff(log_level, prepend=log_level[:, :1]) != 0
        figures = {"hazard": yearly.mean(axis=0), "q05": low, "q95": high, "chance_of_step": steps.mean(axis=0)}
        table = pd.DataFrame({"from_day": self.edges[0]} | figures)
        return table[table["from_day"] <= greatest_age]


@stored_as("closing hazard")
class Hazard(NamedTuple):
    """Proportional hazards of closing. As fitted, every array leads with the draw; the other methods take one draw.

    Attributes:
        effects: Of the design's columns, on the log hazard. The intercept centres the others.
        baseline: The step function of the age.
    """

    effects: Float[Tensor, "*draws columns"]
    baseline: Baseline

    @property
    def mean(self) -> "Hazard":
        """The mean of the draws, on the log scale."""
        edges, log_level = self.baseline
        return Hazard(self.effects.mean(axis=0), Baseline(edges[0], log_level.mean(axis=0)))

    def log_likelihood(
        self, x: Float[Tensor, "columns files"], log_life: Float[Tensor, "files"]
    ) -> Float[Tensor, "files"]:
        """Return the terms of each life's log density that depend on the covariates."""
        xp = log_life.__array_namespace__()
        log_risk = self.effects @ x
        return log_risk - xp.exp(log_risk) * self.baseline.cumulative(xp.exp(log_life))

    def draw(
        self, uniform: Float[Tensor, "files"], x: Float[Tensor, "columns files"], log_age: Tensor | None = None
    ) -> Float[Tensor, "files"]:
        """Turn uniform numbers into log lives, in days. With ``log_age``, they are drawn beyond it."""
        xp = uniform.__array_namespace__()
        cumulative = -xp.log(uniform) * xp.exp(-(self.effects @ x))
        if log_age is not None:
            cumulative += self.baseline.cumulative(xp.exp(log_age))
        return self.baseline.log_life(xp.log(cumulative))
