"""The state of a Metropolis block: where it stands, how it proposes, and how warm-up tunes that."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from samplers.arrays import Tensor
from samplers.optimize import Laplace

_GAIN_DELAY = 4.0  # steps; it tempers the first adaptations
_GAIN_DECAY = 0.6  # between 1/2 and 1, so that the gains have no finite sum but their squares do
_LARGEST_FACTOR_GAIN = 0.9  # under 1, so that the covariance stays positive definite
_STEP_GAIN = 1.5  # of the log step size, relative to the common gain
_SMALLEST_LOG_STEP = -12.0  # so that a chain that was stuck can recover
_LARGEST_LOG_STEP = 1.0  # so that the step does not grow for ever where every proposal is accepted


class Walker(NamedTuple):
    """The state of one block under ``RandomWalk``, ``Independence`` or ``Langevin``. Make it with ``walkers``.

    The shapes are those that a kernel sees. Outside ``sample`` the arrays are NumPy's, and lead with the chain.
    Proposals have fewer ``axes`` than the position has ``size`` where they keep to a subspace.

    Attributes:
        position: The block's parameters, as one vector without constraints.
        log_density: Its value at the position, given the data of the last step.
        centre: The mean of independent proposals.
        factor: A root of the proposals' covariance, which is ``factor @ factor.T``.
        whitener: The inverse of the factor, as it was at the start.
        log_step: The log of the angle of one of ``Langevin``'s leaps.
        surplus: The last step's chance of acceptance, less what its kernel aims for.
        direction: The unit vector of the last step where the kernel learns its covariance, and otherwise zero.
    """

    position: Float[Array, "size"]
    log_density: Float[Array, ""]
    centre: Float[Array, "size"]
    factor: Float[Array, "size axes"]
    whitener: Float[Array, "axes size"]
    log_step: Float[Array, ""]
    surplus: Float[Array, ""]
    direction: Float[Array, "axes"]

    def adapted(self, step: Int[Array, ""]) -> "Walker":
        """Tune the proposals by how the last step went. ``sample`` calls this after each step of warm-up.

        The step size follows the Robbins-Monro rule. The factor follows the rank-one rule of Vihola (2012), "Robust
        adaptive Metropolis algorithm with coerced acceptance rate": it is stretched along the last step's direction
        if that step was easier to accept than the kernel aims for, and shrunk if it was harder.

        Args:
            step: The number of the step, from zero. Later steps change less.
        """
        gain = (step + _GAIN_DELAY) ** -_GAIN_DECAY
        factor_gain = jnp.minimum(len(self.direction) * gain, _LARGEST_FACTOR_GAIN)
        stretch = jnp.sqrt(1 + factor_gain * self.surplus) - 1
        log_step = self.log_step + _STEP_GAIN * gain * self.surplus
        return self._replace(
            log_step=jnp.clip(log_step, _SMALLEST_LOG_STEP, _LARGEST_LOG_STEP),
            factor=self.factor + stretch * jnp.outer(self.factor @ self.direction, self.direction),
        )


def walkers(
    start: Laplace | Float[Tensor, "size"] | list[float],
    chains: int,
    seed: int | tuple[int, ...] | list[int] | np.random.SeedSequence | np.random.Generator = 0,
    spread: float = 1.0,
) -> Walker:
    """Scatter starting points for the chains of one Metropolis block.

    Args:
        start: A normal approximation from ``find_mode``, which also shapes the proposals. A plain vector stands for
            a normal with that mean and unit covariance.
        chains: How many starting points to make.
        seed: Seeds NumPy's generator, which scatters them.
        spread: How widely they are scattered, in standard deviations. With zero, all start at the mode.

    Returns:
        A walker of NumPy arrays that lead with the chain, as ``sample`` takes it.
    """
    if isinstance(start, Laplace):
        mode = start.mode
        factor = start.factor
    else:
        mode = np.asarray(start, float)
        factor = np.eye(len(start))
    axes = factor.shape[1]
    noise = spread * np.random.default_rng(seed).standard_normal((chains, axes))
    shared = {
        "log_density": -np.inf,
        "centre": mode,
        "factor": factor,
        "whitener": np.linalg.pinv(factor),
        "log_step": 0.0,
        "surplus": 0.0,
        "direction": np.zeros(axes),
    }
    by_chain = jax.tree.map(lambda value: np.array([value] * chains), shared)
    by_chain["position"] = mode + noise @ factor.T
    return Walker(**by_chain)
