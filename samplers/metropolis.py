"""Metropolis kernels for one block of a Gibbs sweep, and the steps that impute missing data.

A block's state is a ``Walker``, and its data whatever it is conditional on. Kernels only note how a step went:
the driver tunes them from that, and only during warm-up.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from samplers.distributions import streams
from samplers.kernel import Key
from samplers.optimize import Laplace, LogDensity


class Acceptance(NamedTuple):
    chance: Array
    nan_ratios: Array


def accept(key: Key, log_ratio: Array) -> tuple[Array, Acceptance]:
    """Whether to take each proposal. A ratio that is not a number rejects, and is counted."""
    failed = jnp.isnan(log_ratio)
    chance = jnp.where(failed, 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))
    return streams.uniform(key, chance.shape) < chance, Acceptance(chance.mean(), failed.sum().astype(float))


def select(taken: Array, new: Any, old: Any) -> Any:
    """``taken`` is one flag, or one for each place on the arrays' last axis."""
    return jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, old)


def pick(uniform: Array, log_weights: Array) -> Array:
    """An index on the first axis, with chances in proportion to the weights."""
    top = reduce(jnp.maximum, log_weights)
    top = lax.optimization_barrier(top) if len(log_weights) > 4 else top  # or it is found again for each weight
    weights = lax.optimization_barrier(jnp.exp(log_weights - top))
    running = list(accumulate(weights))
    target = uniform * running[-1]
    return lax.optimization_barrier(sum((own < target for own in running[:-1]), jnp.zeros(target.shape, jnp.int32)))


class Walker(NamedTuple):
    position: Any
    log_density: Any  # at the position, given the data of the last step
    centre: Any
    factor: Any  # a root of the proposals' covariance
    whitener: Any  # its inverse, as it was at the start
    log_step: Any
    surplus: Any  # the last step's chance of acceptance, less what its kernel aims for
    direction: Any  # of the last step, where the kernel learns its own covariance

    def adapted(self, step: Array) -> "Walker":
        """Robbins-Monro on the step size, and the rank-one rule of Vihola (2012) on the factor."""
        gain = (step + 4.0) ** -0.6
        stretch = jnp.sqrt(1 + jnp.minimum(len(self.direction) * gain, 0.9) * self.surplus) - 1
        return self._replace(
            log_step=jnp.clip(self.log_step + 1.5 * gain * self.surplus, -12.0, 1.0),
            factor=self.factor + stretch * jnp.outer(self.factor @ self.direction, self.direction),
        )


def walkers(start: Laplace | Any, chains: int, seed: Any = 0, spread: float = 1.0) -> Walker:
    """Starting points around a mode from ``find_mode``, or around any vector. Arrays lead with the chain."""
    if not isinstance(start, Laplace):
        start = Laplace(np.asarray(start, float), np.eye(len(start)), math.nan, False)
    size = start.factor.shape[1]
    noise = spread * np.random.default_rng(seed).standard_normal((chains, size))
    rest = (-np.inf, start.mode, start.factor, np.linalg.pinv(start.factor), 0.0, 0.0, np.zeros(size))
    return Walker(start.mode + noise @ start.factor.T, *(np.array([value] * chains) for value in rest))


def _noise(key: Key, size: int) -> Array:
    """Without the barrier, a product with a matrix draws it again for every row."""
    return lax.optimization_barrier(streams.normal(key, (size,)))


def _moves(key: Key, count: int, first: Any, move: Callable[[Key, Any, Array], Any]) -> tuple[Any, Acceptance]:
    """``move(key, state, opening)`` once to take the density where the chain stands, and then ``count`` times.

    The other blocks have moved since the last step, so no density is carried over from it.
    """
    state, infos = lax.scan(lambda s, n: move(streams.fold_in(key, n), s, n == 0), first, jnp.arange(count + 1))
    return state, Acceptance(infos.chance[1:].mean(), infos.nan_ratios[1:].sum())


@dataclass(frozen=True)
class RandomWalk:
    """Normal steps, whose covariance is learned in warm-up. For small or skewed blocks."""

    log_density: LogDensity
    moves: int = 1

    def __call__(self, key: Key, walker: Walker, data: Any) -> tuple[Walker, Acceptance]:
        size = len(walker.direction)

        def move(key: Key, walker: Walker, opening: Array) -> tuple[Walker, Acceptance]:
            step_key, accept_key = streams.split(key)
            noise = _noise(step_key, size)
            proposal = walker.position + ~opening * 2.38 / math.sqrt(size) * (walker.factor @ noise)
            value = self.log_density(proposal, data)
            taken, info = accept(accept_key, value - walker.log_density)
            walker = walker._replace(
                surplus=info.chance - (0.234 + 0.2 / size), direction=noise / jnp.linalg.norm(noise)
            )
            return select(taken | opening, walker._replace(position=proposal, log_density=value), walker), info

        return _moves(key, self.moves, walker, move)


@dataclass(frozen=True)
class Independence:
    """Whole-block proposals from the mode and curvature: normal, or now and then a wide Student t.

    ``fixed_target`` says that the block's data never change, which saves taking its density twice a step.
    """

    log_density: LogDensity
    moves: int = 1
    heavy_share: float = 0.02
    fixed_target: bool = False

    def _log_proposal(self, squares: Array, size: int) -> Array:
        normal = -squares / 2 - size / 2 * math.log(2 * math.pi)
        student = math.lgamma(2 + size / 2) - size / 2 * math.log(4 * math.pi) - (2 + size / 2) * jnp.log1p(squares / 4)
        return jnp.logaddexp(normal + math.log1p(-self.heavy_share), student + math.log(self.heavy_share))

    def __call__(self, key: Key, walker: Walker, data: Any) -> tuple[Walker, Acceptance]:
        size = len(walker.direction)

        def move(key: Key, walker: Walker, opening: Array) -> tuple[Walker, Acceptance]:
            noise_key, scale_key, accept_key = streams.split(key, 3)
            heavy, u, v = streams.uniform(scale_key, (3,))
            widening = jnp.where(heavy < self.heavy_share, jnp.sqrt(-2 / jnp.log(u * v)), 1.0)  # 4 degrees of freedom
            noise = lax.optimization_barrier(_noise(noise_key, size) * widening)
            proposal = jnp.where(opening, walker.position, walker.centre + walker.factor @ noise)
            value, standing = self.log_density(proposal, data), walker.whitener @ (walker.position - walker.centre)
            log_proposal_ratio = self._log_proposal(standing @ standing, size) - self._log_proposal(noise @ noise, size)
            taken, info = accept(accept_key, value - walker.log_density + log_proposal_ratio)
            return select(taken | opening, walker._replace(position=proposal, log_density=value), walker), info

        if not self.fixed_target:
            return _moves(key, self.moves, walker, move)
        walker, infos = lax.scan(lambda w, k: move(k, w, jnp.array(False)), walker, streams.split(key, self.moves))
        return walker, Acceptance(infos.chance.mean(), infos.nan_ratios.sum())


@dataclass(frozen=True)
class Langevin:
    """Turn by an angle about the mode that a Newton step points to, with normal noise to match.

    For a normal target with the walker's covariance every proposal is accepted, wherever its mode has moved: so it
    suits blocks that depend on imputed values. A right angle gives an independent draw, and a wider one
    over-relaxes, which offsets the drag of data augmentation. Warm-up narrows the angle where it must. The turn is
    made in ``leaps`` leapfrog steps, each of which takes a gradient: with more, a wider angle is accepted.
    """

    log_density: LogDensity
    moves: int = 1
    widest: float = 2.1
    leaps: int = 1

    def __call__(self, key: Key, walker: Walker, data: Any) -> tuple[Walker, Acceptance]:
        size, widest = len(walker.direction), jnp.minimum(self.leaps * jnp.exp(walker.log_step), self.widest)

        def move(key: Key, state: tuple[Walker, Array], opening: Array) -> tuple[tuple[Walker, Array], Acceptance]:
            (walker, slope), (noise_key, angle_key, accept_key) = state, streams.split(key, 3)
            # A few short steps free a chain from where the target is steeper than its curvature says.
            angle = widest * jnp.minimum(8 * streams.uniform(angle_key), 1.0) / self.leaps
            kick, noise = jnp.tan(angle / 2), _noise(noise_key, size)

            def leap(_: Any, path: tuple[Array, ...]) -> tuple[Array, ...]:
                position, _, slope, speed = path
                speed += kick * slope
                position += jnp.where(opening, 0.0, jnp.sin(angle)) * (walker.factor @ lax.optimization_barrier(speed))
                value, gradient = jax.value_and_grad(self.log_density)(position, data)
                slope = lax.optimization_barrier(gradient) @ walker.factor
                return position, value, slope, speed + kick * slope

            path: tuple[Array, ...] = (walker.position, walker.log_density, slope, noise)
            path = leap(0, path) if self.leaps == 1 else lax.fori_loop(0, jnp.where(opening, 1, self.leaps), leap, path)
            proposal, value, new_slope, speed = path
            taken, info = accept(accept_key, value - walker.log_density + (noise @ noise - speed @ speed) / 2)
            moved = (walker._replace(position=proposal, log_density=value), new_slope)
            return select(taken | opening, moved, state), info

        (walker, _), info = _moves(key, self.moves, (walker, jnp.zeros(size)), move)
        return walker._replace(surplus=info.chance - 0.7), info


@dataclass(frozen=True)
class Impute:
    """Data augmentation for many missing values that are independent given the other blocks.

    ``propose(key, data)`` draws them all from their prior, and ``log_likelihood(values, data)`` gives a term for
    each. Both run along the arrays' last axis, and each value is accepted or not by itself. Where a term is that of
    a group of values, ``spread`` takes a flag for each group to one for each value.
    """

    propose: Callable[[Key, Any], Any]
    log_likelihood: Callable[[Any, Any], Array]
    spread: Callable[[Array], Array] = lambda taken: taken

    def __call__(self, key: Key, values: Any, data: Any) -> tuple[Any, Acceptance]:
        propose_key, accept_key = streams.split(key)
        proposal = self.propose(propose_key, data)
        taken, info = accept(accept_key, self.log_likelihood(proposal, data) - self.log_likelihood(values, data))
        return select(self.spread(lax.optimization_barrier(taken)), proposal, values), info
