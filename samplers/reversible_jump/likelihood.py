"""What all likelihoods share: observations in cells, some of them missing, and perhaps a parameter that is learned."""

from collections.abc import Iterable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey
from jaxtyping import Array, Bool, Float, Int, PyTree
from numpy.typing import ArrayLike

from samplers.arrays import Floats, Numeric, Tensor
from samplers.distributions import checks
from samplers.kernel import Key
from samplers.reversible_jump.noise import LogNormal, Noise
from samplers.reversible_jump.sufficient import Family


def as_floats(name: str, value: ArrayLike) -> Tensor:
    """Turn an argument into 64-bit floats, with NaN where it is masked. On the host they are NumPy's.

    Args:
        name: The argument's name, for messages.
        value: A number or an array, which may be masked or traced.

    Returns:
        A NumPy copy of the same shape, or a JAX array if the value is traced.

    Raises:
        TypeError: If the value is not made of numbers, or is the prior of a learned parameter.
    """
    if isinstance(value, Noise):
        raise TypeError(f"{name} must be a number or an array. To learn it, leave it out, and pass its prior as noise.")
    if not checks.is_known(value):
        return jnp.asarray(value, float)
    try:
        return np.ma.filled(np.ma.array(value, float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers, with NaN where one is missing: {error}") from None


class Likelihood:
    """A log likelihood that is a sum over cells, each term of which depends on the function in its own cell.

    It is a pytree of the data as they were given. Every table is built anew in each step, so it can be made within a
    sweep from values that other blocks change.

    Attributes:
        cells: The number of cells.
        cell: Each observation's cell, or None if there is a row of observations for each cell.
    """

    cells: int
    cell: Int[Tensor, "observations"] | None

    level_is_log: ClassVar[bool] = True  # whether gamma priors on the exponential of a level make sense
    _static: ClassVar[tuple[str, ...]] = ("cells",)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[GetAttrKey, object]], tuple[PyTree, ...]]:
        """The attributes that hold arrays, and what is needed to put them back."""
        names = tuple(sorted(name for name in vars(self) if name not in self._static))
        static = tuple(getattr(self, name) for name in self._static)
        return [(GetAttrKey(name), getattr(self, name)) for name in names], (names, static)

    @classmethod
    def _unflatten(cls, outline: tuple[PyTree, ...], children: Iterable[object]) -> Self:
        """Put the attributes back without checking them, since JAX may have replaced them by anything."""
        names, static = outline
        likelihood = object.__new__(cls)
        vars(likelihood).update(zip((*names, *cls._static), (*children, *static), strict=True))
        return likelihood

    def _place(self, rows: int, cell: ArrayLike | None, cells: int | None) -> None:
        """Set the grid, for this many rows of observations."""
        if (cell is None) != (cells is None):
            raise ValueError("Give both cell and cells, or neither if there is a row of observations for each cell.")
        self.cells = rows if cells is None else cells
        checks.require_count("The number of cells", self.cells, least=1)
        self.cells = int(self.cells)
        self.cell = None
        if cell is not None:
            checks.require_shape("cell", cell, (rows,), "one for each row of observations")
            checks.require("cell", cell, checks.index_below(self.cells), "Cells are numbered from 0.")
            self.cell = np.asarray(cell, np.int32) if checks.is_known(cell) else jnp.asarray(cell, jnp.int32)

    def _by_cell(self, terms: Array) -> Float[Array, "cells"]:
        """Add up the observations' terms within each cell."""
        by_row = jnp.sum(terms, axis=tuple(range(1, terms.ndim)))
        return by_row if self.cell is None else jax.ops.segment_sum(by_row, self.cell, self.cells)

    def _by_row(self, values: Float[Tensor, "cells"]) -> Float[Array, "rows"]:
        """Give each row of observations the value in its cell."""
        checks.require_shape("values", values, (self.cells,), "one for each cell")
        return jnp.asarray(values) if self.cell is None else jnp.asarray(values)[self.cell]

    def log_cells(self, values: Float[Tensor, "cells"], noise: Numeric | None = None) -> Float[Array, "cells"]:
        """Return each cell's log likelihood, which is zero where nothing was observed.

        Args:
            values: The function in each cell, on the scale of its levels.
            noise: The value of the learned parameter, if there is one.
        """
        raise NotImplementedError

    def family(self, noise: Numeric | None) -> Family | None:
        """Return the sufficient statistics, or None if there are none.

        Args:
            noise: The current value of the learned parameter, or None if there is none.

        Returns:
            Each cell's two statistics, with the log likelihood in terms of them. It is None unless a subclass has such
            statistics, and moves then read every observation.
        """
        return None

    def guesses(self, noise: Numeric | None) -> Float[Array, "cells"]:
        """Return a level that suits each cell by itself, or NaN where there is none. They only guide proposals.

        Args:
            noise: The current value of the learned parameter, or None if there is none.

        Returns:
            The guesses on the scale of levels, shaped (cells,).
        """
        raise NotImplementedError

    def observations(self) -> Array:
        """Count the observations, roughly.

        Returns:
            The number of rows of observations, missing or not, as a scalar array.
        """
        return jnp.asarray(self.cells if self.cell is None else len(self.cell))

    def is_sound(self) -> Bool[Array, ""]:
        """Say, within a compiled program, whether the data would pass the constructor's checks.

        Returns:
            A scalar flag, which is false if an entry of ``cell`` is off the grid. The observations are not looked at.
        """
        return jnp.array(True) if self.cell is None else checks.obeys(self.cell, checks.index_below(self.cells))

    def check_noise(self, noise: Noise | None) -> None:
        """Raise an error unless ``noise`` is the learned parameter that this likelihood needs, or None for none.

        Args:
            noise: The state's learned parameter with its prior, or None.
        """
        raise NotImplementedError

    def default_noise(self) -> Noise | None:
        """Return a start and a weak prior for the learned parameter, from data on the host.

        Returns:
            None, unless a subclass learns a parameter and has a default prior for it.
        """
        return None

    def learn(self, key: Key, noise: Noise, values: Float[Array, "cells"]) -> Noise:
        """Update the learned parameter, given the function in each cell.

        Args:
            key: The random key.
            noise: The parameter's current value and its prior, which must be a ``LogNormal``.
            values: The function in each cell, on the scale of its levels, shaped (cells,).

        Returns:
            The record with its ``value`` after several random-walk Metropolis steps in its log.
        """
        assert isinstance(noise, LogNormal)
        return noise.learn(key, lambda value: jnp.sum(self.log_cells(values, value)), self.observations())

    def means(self, values: Floats) -> Floats:
        """Turn values on the scale of levels into means or chances.

        Args:
            values: Log means, of any shape, on the host.

        Returns:
            Their exponentials, in the same shape. For counts these are means per unit of exposure.
        """
        return np.exp(values)


class BuiltIn(Likelihood):
    """A likelihood of one array of observations, with others that broadcast against it.

    Attributes:
        observed: The observations, with NaN where one is missing.
    """

    observed: Float[Tensor, "rows ..."]

    _observed: ClassVar[tuple[str, checks.Rule]]  # the argument's name, and its rule
    _rules: ClassVar[dict[str, checks.Rule]]  # for the other arrays
    _learnable: ClassVar[str | None] = None  # the attribute that is learned where it is None
    _noise_kinds: ClassVar[tuple[type, ...]] = (LogNormal,)

    def _store(
        self, observed: ArrayLike, cell: ArrayLike | None, cells: int | None, **others: ArrayLike | None
    ) -> None:
        """Keep the arguments as attributes, and check them."""
        label, _ = self._observed
        self.observed = as_floats(label, observed)
        shape = self.observed.shape
        if len(shape) not in (1, 2):
            raise ValueError(f"{label} must have a number or a row for each cell, but has the shape {shape}.")
        self._place(shape[0], cell, cells)
        for name, given in others.items():
            value = None if given is None else as_floats(name, given)
            if value is not None and value.shape not in ((), shape[:1], shape, (shape[0], 1)[: len(shape)]):
                raise ValueError(
                    f"{name} must be one number, or match {label} {shape}, but has the shape {value.shape}."
                )
            is_by_row = value is not None and value.ndim == 1 and len(shape) == 2
            setattr(self, name, value[:, None] if value is not None and is_by_row else value)
        self._check_values()

    def _joint_rule(self) -> checks.Rule | None:
        """What the observations must be, given the other arrays."""
        return None

    def _unless_missing(self, rule: checks.Rule) -> checks.Rule:
        """The rule for the entries that belong to an observation."""
        return checks.Rule(rule.wanted, lambda x: rule.holds(x) | (self.observed != self.observed))

    def _check_values(self) -> None:
        """Raise an error for any known value that breaks its rule."""
        label, rule = self._observed
        checks.require(label, self.observed, rule.or_missing())
        for name, rule in self._rules.items():
            value = getattr(self, name)
            if value is not None and value.ndim == 0:
                checks.require(name, value, rule)
            elif value is not None and checks.is_known(self.observed):
                checks.require(name, value, self._unless_missing(rule))
        joint_rule = self._joint_rule() if checks.is_known(self) else None
        if joint_rule is not None:
            checks.require(label, self.observed, joint_rule.or_missing())

    def is_sound(self) -> Bool[Array, ""]:
        """Say, within a compiled program, whether the data would pass the constructor's checks.

        Returns:
            A scalar flag, which is false if an observation, an array that goes with it, or an entry of ``cell`` breaks
            its rule. Missing observations break none.
        """
        sound = super().is_sound()
        for rule in (self._observed[1], self._joint_rule()):
            if rule is not None:
                sound &= checks.obeys(self.observed, rule.or_missing())
        for name, rule in self._rules.items():
            if getattr(self, name) is not None:
                sound &= checks.obeys(getattr(self, name), self._unless_missing(rule))
        return sound

    def _present(self) -> Bool[Array, "rows ..."]:
        """Which observations count."""
        return ~jnp.isnan(self.observed)

    def _sum(self, terms: Numeric) -> Float[Array, "cells"]:
        """Add up, within each cell, the terms of the observations that count."""
        return self._by_cell(jnp.where(self._present(), terms, 0.0))

    def _parameter(self, noise: Numeric | None) -> Array:
        """The parameter that may be learned: its known value, or else the current one."""
        assert self._learnable is not None
        known = getattr(self, self._learnable)
        if known is None and noise is None:
            raise ValueError(f"The {self._learnable} is learned, so pass its value as noise.")
        return jnp.asarray(noise if known is None else known)

    def _log_density(self, level: Array, noise: Numeric | None) -> Array:
        """The log density of each observation."""
        raise NotImplementedError

    def log_cells(self, values: Float[Tensor, "cells"], noise: Numeric | None = None) -> Float[Array, "cells"]:
        """Return each cell's log likelihood, given the function there and the value of any learned parameter.

        Args:
            values: The function in each cell, on the scale of its levels, shaped (cells,).
            noise: The current value of the learned parameter, or None if there is none.

        Returns:
            The sum of the log densities of each cell's observations, constants included, shaped (cells,). It is zero
            where nothing was observed.

        Raises:
            ValueError: If ``values`` has another shape, or the likelihood learns a parameter and ``noise`` is None.
            RuntimeError: If JAX is not in 64-bit mode.
        """
        checks.require_64_bits()
        level = jnp.expand_dims(self._by_row(values), range(1, self.observed.ndim))
        return self._sum(self._log_density(level, noise))

    def guesses(self, noise: Numeric | None) -> Float[Array, "cells"]:
        """Return a level that suits each cell by itself.

        Args:
            noise: The current value of the learned parameter, or None if there is none.

        Returns:
            A level near the best for each cell's own observations, shaped (cells,). It is finite, but arbitrary, where
            a cell has none.

        Raises:
            ValueError: If the likelihood learns a parameter and ``noise`` is None.
        """
        family = self.family(noise)
        assert family is not None
        return family.rough_level(family.total, family.size)

    def observations(self) -> Array:
        """Count the observations that are not missing.

        Returns:
            Their number over all cells, as a scalar array.
        """
        return jnp.sum(self._present())

    def check_noise(self, noise: Noise | None) -> None:
        """Raise an error unless ``noise`` is the learned parameter that this likelihood needs, or None for none.

        Args:
            noise: The state's learned parameter with its prior, or None.

        Raises:
            ValueError: If it is given, but the likelihood has nothing to learn.
            TypeError: If the likelihood learns a parameter, and this is not a kind of prior that it takes.
        """
        name = type(self).__name__
        if self._learnable is None or getattr(self, self._learnable) is not None:
            if noise is not None:
                remedy = f", or leave out its {self._learnable}" if self._learnable else ""
                raise ValueError(f"This {name} has no parameter to learn, but noise is given. Leave it out{remedy}.")
        elif not isinstance(noise, self._noise_kinds):
            kinds = " or ".join(kind.__name__ for kind in self._noise_kinds)
            raise TypeError(f"This {name} learns its {self._learnable}, so noise must be a {kinds}, not {noise!r}.")
