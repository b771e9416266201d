"""The state and the data of ``ChangePoints``, and what its draws say of each cell and edge."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from samplers.arrays import Floats, Numeric, Tensor
from samplers.distributions import checks
from samplers.reversible_jump.intensity import Intensity
from samplers.reversible_jump.levels import GammaAroundBase, IndependentGamma, LevelPrior, Normal, check_level_prior
from samplers.reversible_jump.likelihood import Likelihood
from samplers.reversible_jump.noise import Noise
from samplers.reversible_jump.positions import Positions, learned_jumps
from samplers.reversible_jump.step_function import StepFunction

DEFAULT_MAX_JUMPS = 30  # the room that the default prior on positions has
_EXPECTED_JUMPS = 2.0  # under that prior, whose tail is about geometric


@checks.learns("value")
class Intercept(NamedTuple):
    """Where a trend begins.

    Attributes:
        value: The trend in the first cell.
        prior: Its prior.
    """

    value: Numeric
    prior: Normal


def _levels_at_cells(function: StepFunction, cells: int) -> Float[Tensor, "... cells"]:
    """The level of each cell's segment, for functions with any leading axes. On the host it is NumPy's."""
    if checks.is_known(function):
        lengths = np.diff(np.asarray(function.edges))
        return np.repeat(np.asarray(function.log_level), lengths.ravel()).reshape(*lengths.shape[:-1], cells)
    passed = function.edges[..., 1:-1, None] <= jnp.arange(cells, dtype=jnp.int32)
    return jnp.take_along_axis(function.log_level, jnp.sum(passed, axis=-2, dtype=jnp.int32), axis=-1, mode="clip")


class Curve(NamedTuple):
    """The state of a chain of ``ChangePoints``: a step function, or a continuous trend whose slope is one.

    ``starting_curves`` makes one for each chain.

    Attributes:
        function: The jumps and the levels. Its ``log_level`` is on the likelihood's scale, which for normal data is no
            log. For a trend it holds the slopes: that of a cell is the rise from it to the next. So a jump at ``i``
            is a kink in cell ``i``, and the data say nothing of one in the last cell.
        prior: The prior on those levels or slopes, with the current hyperparameters.
        intercept: Where the trend begins, or None for a step function.
        noise: The likelihood's learned parameter with its prior, or None if it has none.
        grid: An empty array with a row for each cell. As a shape, their number is known when compiling.
    """

    function: StepFunction
    prior: LevelPrior
    intercept: Intercept | None
    noise: Noise | None
    grid: Bool[Tensor, "cells 0"]

    @classmethod
    def of(
        cls, function: StepFunction, prior: LevelPrior, intercept: Intercept | None = None, noise: Noise | None = None
    ) -> "Curve":
        """Make one chain's state by hand, from a function that ``step_function`` made and the other fields.

        Args:
            function: The jumps and the levels, or the slopes of a trend. Its last edge gives the number of cells.
            prior: The prior on those levels or slopes.
            intercept: Where a trend begins, or None for a step function.
            noise: The likelihood's learned parameter with its prior, or None if it has none.

        Returns:
            The state, with no leading axis of chains.

        Raises:
            TypeError: If the function, the prior or the intercept is of the wrong kind.
            ValueError: If the values fail ``check``.
        """
        checks.require_kind("function", function, StepFunction, "Make it with step_function.")
        curve = cls(function, prior, intercept, noise, np.zeros((int(function.edges[-1]), 0), bool))
        curve.check()
        return curve

    @property
    def cells(self) -> int:
        """The number of cells."""
        return int(self.grid.shape[-2])

    def check(self) -> None:
        """Check the kinds of the prior and the intercept, and whatever values are not traced.

        Raises:
            TypeError: If the prior lacks the methods of ``LevelPrior``, or the intercept is not an ``Intercept`` with a
                ``Normal`` prior.
            ValueError: If the function is malformed or does not end at the last cell, a built-in prior is out of range,
                or the intercept is not finite.
        """
        self.function.check()
        on_grid = checks.Rule(f"the number of cells, {self.cells}", lambda x: x == self.cells)
        checks.require("The function's last edge", self.function.edges[..., -1], on_grid)
        check_level_prior(self.prior)
        if self.intercept is not None:
            checks.require_kind("intercept", self.intercept, Intercept, "Write Intercept(value, Normal(...)).")
            checks.require_kind("The intercept's prior", self.intercept.prior, Normal, "Write Normal(mean, precision).")
            checks.require("The intercept", self.intercept.value, checks.FINITE)

    def at_cells(self) -> Float[Tensor, "... cells"]:
        """Return the function in every cell, on the scale of its levels.

        It serves one chain within a sweep, and draws on the host with any leading axes.

        Returns:
            An array shaped (..., cells), which is NumPy's on the host. A trend's value in a cell is its intercept plus
            the slopes of the cells before.
        """
        levels = _levels_at_cells(self.function, self.cells)
        if self.intercept is None:
            return levels
        xp = np if checks.is_known(self) else jnp
        return xp.asarray(self.intercept.value)[..., None] + xp.cumsum(levels, axis=-1) - levels


class _SeriesFields(NamedTuple):
    """The fields of ``Series``."""

    likelihood: Likelihood
    positions: Positions


@checks.checked
class Series(_SeriesFields):
    """The data of ``ChangePoints``.

    Attributes:
        likelihood: The observations and their distribution, such as ``NormalLikelihood(values)``.
        positions: The prior on the number and positions of jumps. By default all edges share a learned chance, under
            which about two jumps are expected and there is room for ``DEFAULT_MAX_JUMPS``.
    """

    __slots__ = ()

    def __new__(cls, likelihood: Likelihood, positions: Positions | None = None) -> "Series":
        """Fill in the default prior on positions."""
        if positions is None:
            _check_likelihood(likelihood)
            cells = likelihood.cells
            positions = learned_jumps(cells, min(cells - 1, DEFAULT_MAX_JUMPS), a=1.0, b=cells / _EXPECTED_JUMPS)
        return super().__new__(cls, likelihood, positions)

    def check(self) -> None:
        """Check that the fields are a likelihood and a prior on the same grid.

        Raises:
            TypeError: If ``likelihood`` is not a ``Likelihood``, or ``positions`` is not a ``Positions``.
            ValueError: If the positions were made for another number of cells.
        """
        _check_likelihood(self.likelihood)
        checks.require_kind("positions", self.positions, Positions, "Make them with learned_jumps, for example.")
        cells = self.likelihood.cells
        for size in self.positions.grid_sizes() - {cells}:
            raise ValueError(
                f"The positions have cells={size}, but the data have {cells}. Make them with cells={cells}."
            )


def _check_likelihood(likelihood: object) -> None:
    """An array alone does not say how it is distributed."""
    checks.require_kind("likelihood", likelihood, Likelihood, "Say what the data are, as in NormalLikelihood(values).")


def check_match(curve: Curve, series: Series) -> None:
    """Raise an error unless a state and its data, traced or not, are of one model on one grid.

    Args:
        curve: The state of one chain, or of several.
        series: The likelihood, and the prior on jumps.

    Raises:
        TypeError: If either, or a field of either, is of the wrong kind, or the state lacks the noise that the
            likelihood learns.
        ValueError: If a value is unsound, they differ in cells or ``max_jumps``, the state has noise that is not
            learned, or a gamma prior is put on slopes or on levels that are not logs of means.
    """
    checks.require_kind("state", curve, Curve, "Make it with starting_curves.")
    checks.require_kind("data", series, Series, "Write Series(likelihood).")
    curve.check()
    series.check()
    likelihood = series.likelihood
    if curve.cells != likelihood.cells:
        raise ValueError(
            f"The state has {curve.cells} cells, but its data have {likelihood.cells}. Start from these data."
        )
    series.positions.check_room(curve.function.log_level.shape[-1])
    likelihood.check_noise(curve.noise)
    is_trend = curve.intercept is not None
    if isinstance(curve.prior, IndependentGamma | GammaAroundBase) and (is_trend or not likelihood.level_is_log):
        levels = "slopes" if is_trend else f"the levels of a {type(likelihood).__name__}"
        raise ValueError(
            f"{type(curve.prior).__name__} is a prior on positive means, which {levels} are not. "
            "Use IndependentNormal or RandomWalk."
        )


class Changes(NamedTuple):
    """What draws say of each cell and edge.

    Attributes:
        values: Each draw's function in every cell, on the scale of its levels.
        change_chance: The share of draws with a change at each edge. Entry ``i`` is for a new level or slope that
            begins in cell ``i``, and entry 0 is zero.
        n_jumps: Each draw's number of jumps.
    """

    values: Float[np.ndarray, "chains draws cells"]
    change_chance: Floats
    n_jumps: Int[np.ndarray, "chains draws"]


def read_changes(draws: Curve | Intensity | StepFunction) -> Changes:
    """Read draws on the grid.

    Args:
        draws: The draws of one function, such as ``run.draws``, or the field of those that holds it.

    Returns:
        Each draw's function in every cell, the chance of a change at each edge, and each draw's number of jumps.

    Raises:
        TypeError: If these are not draws of a ``Curve``, an ``Intensity`` or a step function.
    """
    function = draws.function if isinstance(draws, Curve | Intensity) else draws
    checks.require_kind("draws", function, StepFunction, "Pass run.draws, or the field of it that holds the function.")
    edges = np.asarray(function.edges)
    cells = int(edges.max())
    if (edges[..., -1] != cells).any():
        raise ValueError("draws holds functions with different numbers of cells. Read them one at a time.")
    values = draws.at_cells() if isinstance(draws, Curve) else _levels_at_cells(function, cells)
    jumps = np.bincount(edges[..., 1:].ravel(), minlength=cells + 1)[:cells]
    n_jumps = np.asarray(function.n_jumps)
    return Changes(np.asarray(values), jumps / n_jumps.size, n_jumps)
