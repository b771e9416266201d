"""The normal approximation to a density."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from samplers.arrays import Floats
from samplers.constraints import Constraints
from samplers.positions import Form, Position, ravel


class Laplace(NamedTuple):
    """A normal approximation to a density, from its mode and the curvature there.

    Attributes:
        mode: The mean of the normal: a vector, or a pytree if the density's position is one.
        factor: A root of its covariance ``factor @ factor.T``, with a row for each number of the mode, in JAX's order.
        log_density: The log density at the mode.
        converged: Whether the density was level and concave where the search ended.
    """

    mode: Position
    factor: Floats
    log_density: float
    converged: bool

    @property
    def constraints(self) -> Constraints | None:
        """Those of the density, if it is ``Constrained``. The normal is then one of its free vector."""
        return None

    @property
    def sd(self) -> Position:
        """The marginal standard deviation of each parameter, in the form of the mode."""
        return Form.of(self.mode).unravel(np.linalg.norm(self.factor, axis=1))

    def draws(self, rng: np.random.Generator, count: int) -> Position:
        """Draw independent points from the normal, in the form of the mode and with a leading axis of ``count``.

        Args:
            rng: The source of the random numbers.
            count: How many points to draw.

        Returns:
            NumPy arrays shaped (count, ...). For a ``Constrained`` density they are free vectors.
        """
        noise = rng.standard_normal((count, self.factor.shape[1]))
        return Form.of(self.mode).unravel(ravel(self.mode) + noise @ self.factor.T)


class ConstrainedLaplace(Laplace):
    """The approximation to a ``Constrained`` density. It unpacks as any other, and hands its names on to walkers."""

    constraints: Constraints | None = None

    @classmethod
    def of(cls, laplace: Laplace, constraints: Constraints | None) -> "ConstrainedLaplace":
        """Attach constraints to an approximation.

        Args:
            laplace: The approximation to the density of the free vector.
            constraints: Those that take the free vector to named parameters, or None.

        Returns:
            A new approximation with the same four fields, which also holds the constraints.
        """
        named = cls(*laplace)
        named.constraints = constraints
        return named

    def _replace(self, **fields: PyTree) -> "ConstrainedLaplace":
        return self.of(super()._replace(**fields), self.constraints)
