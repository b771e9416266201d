"""The mode of a log density, found with optax's L-BFGS, and the curvature there."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray

from samplers.programs import compiled, cores, in_threads, size_in_bytes, stop_if_abandoned

LogDensity: TypeAlias = Callable[[Array, Any], Array]
"""``log_density(position, data)``, of a vector without constraints."""

_NUDGE = 1e-4  # in standard deviations, for differences of the gradient
_SETTLED = 0.3  # a climb shorter than this many standard deviations leaves the curvature as it was
_FAR_FROM_NORMAL = 3.0
_LARGE_DATA = 2**24  # bytes: from here on, the differences are shared among the cores


class Summit(NamedTuple):
    position: Any
    log_density: Any
    slope: Any  # along each column of the scale
    evaluations: Any


def climb(log_density: LogDensity, start: Array, scale: Array, data: Any, most: Any, tolerance: Any) -> Summit:
    """Climb along the columns of ``scale`` until no slope is above ``tolerance``, or for ``most`` evaluations.

    One loop serves both the steps and their halving. So the density is compiled once, and under ``vmap`` no
    problem waits for another's line search.
    """
    import optax  # slow to import

    lbfgs = optax.lbfgs(memory_size=min(15, scale.shape[1] + 1), linesearch=None)
    loss_and_gradient = jax.value_and_grad(lambda offset: -log_density(start + scale @ offset, data))
    zero = jnp.zeros(scale.shape[1])
    fresh = lbfgs.init(zero)

    def choose(first: Array, one: Any, other: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)

    def attempt(carry: Any) -> Any:
        (offset, loss, gradient, direction, memory), count = carry
        trial = offset + direction
        new_loss, new_gradient = loss_and_gradient(trial)
        enough = new_loss <= loss + 1e-4 * gradient @ direction + 1e-14 * jnp.abs(loss)
        better = enough & jnp.isfinite(new_loss) & jnp.isfinite(new_gradient).all()
        onward, remembered = lbfgs.update(new_gradient, memory, trial)
        sound = ((new_gradient - gradient) @ direction >= 0) & (onward @ new_gradient < 0)
        downhill = -new_gradient * (1 + 2 * jnp.linalg.norm(direction)) / (1 + jnp.linalg.norm(new_gradient))
        moved = (trial, new_loss, new_gradient, *choose(sound, (onward, remembered), (downhill, fresh)))
        return choose(better, moved, (offset, loss, gradient, 0.3 * direction, memory)), count + 1

    def unfinished(carry: Any) -> Array:
        (_, _, gradient, direction, _), count = carry
        steep = jnp.abs(gradient).max() > tolerance
        return (count == 0) | ((count < most) & steep & (jnp.abs(direction).max() > 1e-12))

    first = (zero, jnp.float64(jnp.inf), zero, zero, fresh)
    (offset, loss, gradient, _, _), count = lax.while_loop(unfinished, attempt, (first, jnp.int64(0)))
    return Summit(start + scale @ offset, -loss, -gradient, count)


class Laplace(NamedTuple):
    """A normal approximation, with covariance ``factor @ factor.T``."""

    mode: NDArray[np.float64]
    factor: NDArray[np.float64]
    log_density: float
    converged: bool

    @property
    def sd(self) -> NDArray[np.float64]:
        return np.linalg.norm(self.factor, axis=1)

    def draws(self, rng: np.random.Generator, count: int) -> NDArray[np.float64]:
        return self.mode + rng.standard_normal((count, self.factor.shape[1])) @ self.factor.T


def inverse_root(curvature: NDArray[np.float64]) -> NDArray[np.float64]:
    """The symmetric root of the inverse. A direction that curves the wrong way is given the size of its curvature."""
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature + curvature.T) / 2)
    values = np.maximum(np.abs(values), 1e-13 * np.abs(values).max() + 1e-300)
    return vectors / np.sqrt(values) @ vectors.T


def averaged(log_density: LogDensity, laplace: Laplace, data: Any) -> tuple[Laplace, float]:
    """The normal that fits over the bulk of the density, and the spread of the log density about the first one.

    In many dimensions the bulk lies off the mode. Gradients at opposite points of it give its mean and curvature.
    With a spread under 1, most whole proposals are accepted.
    """
    size = laplace.factor.shape[1]
    points = np.sqrt(size) * np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]
    with jax.enable_x64():
        rest = (laplace.factor, jax.device_put(data), np.int64(0), np.float64(0))
        program, _ = compiled(climb, (log_density,), laplace.mode, *rest)
        found = [program(laplace.mode + laplace.factor @ own, *rest) for own in (*points, *-points)]
        values, slopes = (np.array([getattr(own, name) for own in found]) for name in ("log_density", "slope"))
    if not (np.isfinite(slopes).all() and values.std() < _FAR_FROM_NORMAL):
        return laplace, np.inf
    root = inverse_root(points.T @ (slopes[size:] - slopes[:size]) / (2 * size))
    factor = laplace.factor @ root
    return laplace._replace(mode=laplace.mode + factor @ root @ slopes.mean(axis=0), factor=factor), float(values.std())


def find_mode(
    log_density: LogDensity,
    start: NDArray[np.float64],
    data: Any = None,
    *,
    scale: NDArray[np.float64] | None = None,
    curvature: Callable[[NDArray[np.float64]], NDArray[np.float64]] | None = None,
    blocks: Sequence[int] = (),
    tolerance: float = 1e-3,
    rounds: int = 4,
    evaluations: int = 150,
) -> Laplace:
    """Climb, measure the curvature, and climb again in its light until the mode stays put.

    Args:
        scale: A rough root of the covariance. With fewer columns than rows, the search keeps to their span.
        curvature: Minus the Hessian at a position. By default it is found from differences of the gradient.
        blocks: The sizes of independent parts of the position, which ``scale`` keeps apart too. The differences
            then take only as many gradients as the largest has parameters.
        tolerance: Of the mode, in standard deviations.
    """
    position = np.asarray(start, float)
    if scale is None:
        scale = np.eye(len(position)) if curvature is None else inverse_root(curvature(position))
    sizes = list(blocks) or [scale.shape[1]]
    block, rank = np.repeat(np.arange(len(sizes)), sizes), np.concatenate([np.arange(size) for size in sizes])
    with jax.enable_x64():
        data = jax.device_put(data)
        program, _ = compiled(climb, (log_density,), position, scale, data, np.int64(0), np.float64(0))

        def run(origin: NDArray[np.float64], axes: NDArray[np.float64], most: int) -> Summit:
            stop_if_abandoned()
            return jax.device_get(program(origin, axes, data, np.int64(most), np.float64(tolerance)))

        each: Any = partial(in_threads, workers=cores()) if size_in_bytes(data) > _LARGE_DATA else map
        top, concave = run(position, scale, evaluations), False
        for _ in range(rounds):
            if curvature is None:
                nudges = _NUDGE * (rank == np.arange(rank.max() + 1)[:, None]) @ scale.T
                probe = partial(run, axes=scale, most=0)
                slopes = np.array([own.slope for own in each(probe, top.position + nudges)])
                bend = (top.slope - slopes[rank]) / _NUDGE * (block[:, None] == block)
            else:
                bend = scale.T @ curvature(top.position) @ scale
            if not (np.isfinite(bend).all() and bend.any()):
                break
            concave, scale = bool(np.linalg.eigvalsh(bend + bend.T)[0] > 0), scale @ inverse_root(bend)
            before, top = top, run(top.position, scale, evaluations)
            if concave and top.log_density - before.log_density < _SETTLED**2 / 2:
                break
    level = np.isfinite(top.log_density) and np.abs(top.slope).max() < max(100 * tolerance, 0.1)
    return Laplace(top.position, scale, float(top.log_density), bool(concave and level))
