"""A likelihood of your own, from the log density of one cell's data."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree
from numpy.typing import ArrayLike

from samplers.arrays import Floats, Numeric, Tensor
from samplers.distributions import checks
from samplers.reversible_jump.likelihood import Likelihood, as_floats
from samplers.reversible_jump.noise import LogNormal, Noise
from samplers.reversible_jump.sufficient import gradient_of

_UNIT = 1e-20  # the search for a mode is even in arcsinh(level / _UNIT), and so suits data of any scale
_REACH = 100.0  # in that measure, which is a level of about 1e23
_BISECTIONS = 48  # leave a relative error of 1e-12
_SAFE_LEVEL = 0.5  # where the search turns if it finds no gradient: it is a valid chance, scale or log
_LEAST_FALL = 1e-6  # of the log likelihood on both sides of a point that counts as a mode


class _Bracket(NamedTuple):
    """The middle of the range that holds each mode, and a quarter of that range."""

    middle: Array
    quarter: Array


def find_modes(log_terms: Callable[[Array], Array], size: int) -> Float[Array, "size"]:
    """Find a mode of each of several terms in its own level, by bisection, or give NaN for a term that has none.

    Args:
        log_terms: Takes a vector of levels to a vector of log likelihoods, each of which depends on its own level
            alone. JAX must be able to differentiate it.
        size: The number of terms.

    Returns:
        The modes, shaped (size,). One is NaN if its term is not finite there, or does not fall on both sides.
    """

    def level_at(place: Array) -> Array:
        return _UNIT * jnp.sinh(place)

    def bisect(_: Array, bracket: _Bracket) -> _Bracket:
        level = level_at(bracket.middle)
        gradient = gradient_of(log_terms, level)
        rises = jnp.where(jnp.abs(gradient) > 0, gradient > 0, level < _SAFE_LEVEL)
        return _Bracket(bracket.middle + jnp.where(rises, bracket.quarter, -bracket.quarter), bracket.quarter / 2)

    end = lax.fori_loop(0, _BISECTIONS, bisect, _Bracket(jnp.zeros(size), jnp.asarray(_REACH / 2)))
    mode = level_at(end.middle)
    reach = 1 + jnp.abs(mode)
    before, top, after = jax.vmap(log_terms)(mode + jnp.array([[-1.0], [0.0], [1.0]]) * reach)
    is_flat = (before > top - _LEAST_FALL) | (after > top - _LEAST_FALL)
    return jnp.where(is_flat | ~jnp.isfinite(top), jnp.nan, mode)


def _is_array(part: object) -> bool:
    """A list of numbers is one array, and not a pytree of them."""
    return isinstance(part, list) and all(np.isscalar(entry) for entry in part)


def _as_array(part: ArrayLike) -> Tensor:
    """Integers and booleans keep their type, so that they can index and select."""
    array = np.array(part) if checks.is_known(part) else jnp.asarray(part)
    return array if array.dtype.kind in "biu" and not np.ma.isMaskedArray(part) else as_floats("data", part)


class CellLikelihood(Likelihood):
    """Any likelihood, given as the log density of one cell's data at a level.

    Proposals come from automatic derivatives, and are accepted or rejected by the density itself. So the posterior is
    exact whether or not the density is log-concave or smooth. Each move reads every observation.

    Args:
        log_density: ``log_density(data, level)``, in JAX, where ``data`` is one row of each array and ``level`` is a
            number. If it returns several terms, they are added. To learn a positive parameter, take it as a third
            argument, keep every term that depends on it, and pass a ``LogNormal`` as ``noise`` when starting.
        data: An array, or a tuple or dictionary of arrays, with a row for each cell. A term that is NaN because its
            data are NaN is missing.
        cell: Each row's cell, if there is not one row for each cell.
        cells: The number of cells, with ``cell``.

    Raises:
        TypeError: If ``log_density`` cannot be called.
        ValueError: If the arrays differ in their number of rows.
    """

    _static = ("cells", "log_density")

    def __init__(
        self,
        log_density: Callable[..., Array],
        data: PyTree,
        *,
        cell: ArrayLike | None = None,
        cells: int | None = None,
    ) -> None:
        if not callable(log_density):
            raise TypeError(f"log_density must be a function of (data, level), not a {type(log_density).__name__}.")
        self.log_density = log_density
        self.data = jax.tree.map(_as_array, data, is_leaf=_is_array)
        shapes = [leaf.shape for leaf in jax.tree.leaves(self.data)]
        if len({shape[:1] for shape in shapes}) != 1 or () in shapes:
            raise ValueError(f"Every array in data must have a row for each cell, but their shapes are {shapes}.")
        self._place(shapes[0][0], cell, cells)

    def _lacks_data(self, shape: tuple[int, ...]) -> Bool[Array, "rows ..."]:
        """Which terms have NaN for data. A term of several observations is missing only if they all are."""
        lacking = jnp.zeros(shape, bool)
        for leaf in jax.tree.leaves(self.data):
            is_nan = jnp.isnan(leaf)
            if leaf.shape != shape:
                by_row = jnp.all(is_nan, axis=tuple(range(1, leaf.ndim)))
                is_nan = jnp.expand_dims(by_row, range(1, len(shape)))
            lacking |= is_nan
        return lacking

    def log_cells(self, values: Float[Tensor, "cells"], noise: Numeric | None = None) -> Float[Array, "cells"]:
        """Return each cell's log likelihood, given the function there and the value of any learned parameter.

        Args:
            values: The level in each cell, shaped (cells,).
            noise: The value of the learned parameter, which ``log_density`` gets as its third argument. With None it is
                called with two.

        Returns:
            The sum of each cell's terms, shaped (cells,). Missing terms count as zero.

        Raises:
            ValueError: If ``values`` has another shape, or ``log_density`` gives a row more terms than it has data.
            RuntimeError: If JAX is not in 64-bit mode.
        """
        checks.require_64_bits()
        learned = () if noise is None else (noise,)
        terms = jax.vmap(lambda row, level: self.log_density(row, level, *learned))(self.data, self._by_row(values))
        most = max(leaf.size for leaf in jax.tree.leaves(self.data))
        if terms.size > most:
            raise ValueError(
                f"log_density returns the shape {terms.shape[1:]} for one row, which is more terms than that has data. "
                "It may read a whole column from outside: pass every array that varies by cell in data."
            )
        return self._by_cell(jnp.where(jnp.isnan(terms) & self._lacks_data(terms.shape), 0.0, terms))

    def guesses(self, noise: Numeric | None) -> Float[Array, "cells"]:
        """Return each cell's mode, or NaN where there is none.

        Args:
            noise: The current value of the learned parameter, or None if there is none.

        Returns:
            Levels, shaped (cells,), found by bisection on the gradient of each cell's log likelihood.
        """
        return find_modes(lambda values: self.log_cells(values, noise), self.cells)

    def observations(self) -> Array:
        """Count the observations as the entries of the largest array.

        Returns:
            That number, missing entries included, as a scalar array.
        """
        return jnp.asarray(max(leaf.size for leaf in jax.tree.leaves(self.data)))

    def check_noise(self, noise: Noise | None) -> None:
        """Raise a TypeError unless ``noise`` is None or a ``LogNormal``.

        Args:
            noise: The state's learned parameter with its prior, or None.

        Raises:
            TypeError: If it is anything else. Whether ``log_density`` takes a third argument is not checked.
        """
        if noise is not None:
            checks.require_kind("noise", noise, LogNormal, "Write LogNormal(value, median, spread).")

    def means(self, values: Floats) -> Floats:
        """Return the values as they are, since their meaning is the density's own.

        Args:
            values: Levels of any shape.

        Returns:
            The same array, on the scale on which ``log_density`` takes its level.
        """
        return values
