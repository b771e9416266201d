"""The mode of a log density, found with optax's L-BFGS, and the curvature there."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from samplers.arguments import require_between, require_count, require_function
from samplers.arrays import Floats
from samplers.constraints import Constrained, FreePoint
from samplers.lanes import select
from samplers.laplace import ConstrainedLaplace
from samplers.laplace import Laplace as Laplace
from samplers.positions import Form, OfVector, Position, as_position, ravel, require_density
from samplers.positions import LogDensity as LogDensity
from samplers.programs import compiled, cores, in_threads, size_in_bytes, stop_if_abandoned

_MEMORY = 15  # the most past steps that L-BFGS remembers
_SUFFICIENT_DECREASE = 1e-4  # Armijo's condition: the share of what the gradient promises that a step must gain
_ROUNDING = 1e-14  # relative to the loss: a rise this small may be rounding, and is forgiven
_BACKTRACK = 0.3  # what is left of a step that fails
_SHORTEST_STEP = 1e-12  # in units of the scale: a climb whose steps are this short has stalled

_NUDGE = 1e-4  # in standard deviations, for differences of the gradient
_SETTLED = 0.3  # a climb shorter than this many standard deviations leaves the curvature as it was
_LEVEL_SLOPE = 0.1  # per standard deviation: a slope under this counts as level, whatever the tolerance
_LEVEL_TOLERANCES = 100  # and so does one under this many times the tolerance
_FAR_FROM_NORMAL = 3.0  # the spread of the log density over the bulk at which no normal is worth fitting
_LEAST_CURVATURE = 1e-13  # relative to the largest, so that a flat direction has a finite variance
_TINY = 1e-300  # likewise, where every direction is flat
_LARGE_DATA = 2**24  # bytes: from here on, the differences are shared among the cores

_NO_START = (
    "find_mode could not begin: the log density or its gradient is not finite at the start. "
    "Start within the support, constrain the parameters, and check the data for NaN."
)


class Summit(NamedTuple):
    """Where a climb ended.

    Attributes:
        position: The best point that it reached.
        log_density: The log density there, or minus infinity if the start had no finite density and gradient.
        slope: The gradient there, along each column of the scale.
        evaluations: How many times the density and its gradient were taken.
    """

    position: Float[Array, "size"]
    log_density: Float[Array, ""]
    slope: Float[Array, "axes"]
    evaluations: Int[Array, ""]


class _Search(NamedTuple):
    """The best point so far, as an offset along the columns of the scale, and the step to try from it."""

    offset: Float[Array, "axes"]
    loss: Float[Array, ""]  # minus the log density
    gradient: Float[Array, "axes"]
    step: Float[Array, "axes"]
    memory: PyTree  # the state of L-BFGS
    evaluations: Int[Array, ""]


def _is_better(search: _Search, loss: Float[Array, ""], gradient: Float[Array, "axes"]) -> Bool[Array, ""]:
    """Whether the step that was tried, with this loss and gradient at its end, is finite and gains enough."""
    required_change = (_SUFFICIENT_DECREASE * search.gradient) @ search.step
    gains_enough = loss <= search.loss + required_change + _ROUNDING * jnp.abs(search.loss)
    return gains_enough & jnp.isfinite(loss) & jnp.isfinite(gradient).all()


def climb(
    log_density: LogDensity,
    start: Float[Array, "size"],
    scale: Float[Array, "size axes"],
    data: PyTree,
    most: int | Int[Array, ""],
    tolerance: float | Float[Array, ""],
) -> Summit:
    """Maximise a log density by L-BFGS with backtracking, inside a compiled program.

    One loop serves both the steps and their shortening. So the density is compiled once, and under ``vmap`` no
    problem waits for another's line search.

    Args:
        log_density: The function to maximise.
        start: Where to begin.
        scale: The climb moves along these columns. It is quickest when they are a root of the covariance.
        data: The second argument of the density.
        most: The most evaluations of the density. There is always one, so zero just measures the start.
        tolerance: The climb ends when the slope along no column is above this.
    """
    # Imported here because it is slow to import, and many commands never need it.
    import optax

    axes = scale.shape[1]
    lbfgs = optax.lbfgs(memory_size=min(_MEMORY, axes + 1), linesearch=None)
    loss_and_gradient = jax.value_and_grad(lambda offset: -log_density(start + scale @ offset, data))
    zero = jnp.zeros(axes)
    no_memory = lbfgs.init(zero)

    def try_step(search: _Search) -> _Search:
        offset = search.offset + search.step
        loss, gradient = loss_and_gradient(offset)
        better = _is_better(search, loss, gradient)

        # Where the loss curves the wrong way or L-BFGS points uphill, forget the past and follow the gradient.
        lbfgs_step, memory = lbfgs.update(gradient, search.memory, offset)
        convex = (gradient - search.gradient) @ search.step >= 0
        descends = lbfgs_step @ gradient < 0
        longer = 1 + 2 * jnp.linalg.norm(search.step)
        gradient_step = -gradient * longer / (1 + jnp.linalg.norm(gradient))
        step, memory = select(convex & descends, (lbfgs_step, memory), (gradient_step, no_memory))

        moved = search._replace(offset=offset, loss=loss, gradient=gradient, step=step, memory=memory)
        backtracked = search._replace(step=_BACKTRACK * search.step)
        return select(better, moved, backtracked)._replace(evaluations=search.evaluations + 1)

    def unfinished(search: _Search) -> Bool[Array, ""]:
        steep = jnp.abs(search.gradient).max() > tolerance
        moving = jnp.abs(search.step).max() > _SHORTEST_STEP
        return (search.evaluations == 0) | ((search.evaluations < most) & steep & moving)

    # The first step has no length, and improves on an infinite loss: it measures the start.
    search = _Search(
        offset=zero, loss=jnp.float64(jnp.inf), gradient=zero, step=zero, memory=no_memory, evaluations=jnp.int64(0)
    )
    search = lax.while_loop(unfinished, try_step, search)
    return Summit(
        position=start + scale @ search.offset,
        log_density=-search.loss,
        slope=-search.gradient,
        evaluations=search.evaluations,
    )


def inverse_root(curvature: Floats) -> Floats:
    """Turn a curvature into a root of a covariance: the symmetric square root of its inverse.

    Args:
        curvature: Minus a Hessian, which is made symmetric first. A direction that curves the wrong way is given the
            size of its curvature, and a flat one a large but finite variance.
    """
    symmetric = np.nan_to_num(curvature + curvature.T) / 2
    eigenvalues, eigenvectors = np.linalg.eigh(symmetric)
    sizes = np.abs(eigenvalues)
    sizes = np.maximum(sizes, _LEAST_CURVATURE * sizes.max() + _TINY)
    return (eigenvectors / np.sqrt(sizes)) @ eigenvectors.T


class _Climber:
    """``climb``, compiled for one density and its data. Its summits hold NumPy arrays. It needs 64-bit mode."""

    def __init__(self, log_density: LogDensity, start: Floats, scale: Floats, data: PyTree, tolerance: float) -> None:
        self._data = jax.device_put(data)
        self._tolerance = np.float64(tolerance)
        self._program = compiled(climb, (log_density,), start, scale, self._data, np.int64(0), self._tolerance).program

    def climb(self, start: Floats, scale: Floats, evaluations: int) -> Summit:
        """Climb for at most this many evaluations."""
        stop_if_abandoned()
        return jax.device_get(self._program(start, scale, self._data, np.int64(evaluations), self._tolerance))

    def measure(self, positions: Sequence[Floats], scale: Floats) -> list[Summit]:
        """Take the density and its slopes at each position, without waiting for one before starting the next."""
        rest = (scale, self._data, np.int64(0), self._tolerance)
        return jax.device_get([self._program(position, *rest) for position in positions])

    def curvature(self, summit: Summit, scale: Floats, block_sizes: Sequence[int]) -> Floats:
        """Find minus the Hessian along the columns of the scale, from forward differences of the gradient.

        The blocks are independent, so one gradient serves for a nudge to one parameter in each of them.
        """
        block = np.repeat(np.arange(len(block_sizes)), block_sizes)
        place_in_block = np.concatenate([np.arange(size) for size in block_sizes])
        nudged = place_in_block == np.arange(max(block_sizes))[:, None]
        positions = np.asarray(summit.position) + (_NUDGE * nudged) @ scale.T

        def slope_at(position: Floats) -> Array:
            return self.climb(position, scale, evaluations=0).slope

        if size_in_bytes(self._data) > _LARGE_DATA:
            slopes = np.array(list(in_threads(slope_at, positions, workers=cores())))
        else:
            slopes = np.array([slope_at(position) for position in positions])
        differences = (np.asarray(summit.slope) - slopes[place_in_block]) / _NUDGE
        same_block = block[:, None] == block
        return differences * same_block


def averaged(log_density: LogDensity, laplace: Laplace, data: PyTree) -> tuple[Laplace, float]:
    """Fit a normal to the bulk of a density, rather than to its mode.

    In many dimensions the bulk lies off the mode. Gradients at opposite points of it give its mean and curvature.

    Args:
        log_density: The density to approximate.
        laplace: Its approximation at the mode, which says where the bulk is.
        data: The second argument of the density.

    Returns:
        The new normal, and the standard deviation of the log density over those points, which would be zero if
        ``laplace`` were exact. With a spread under 1, most whole proposals are accepted. A density that is far from
        normal gets ``laplace`` back, with an infinite spread.
    """
    axes = laplace.factor.shape[1]
    # A standard normal's draws lie near a sphere whose radius is the root of the dimension.
    rotation, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((axes, axes)))
    points = np.sqrt(axes) * rotation
    mode = np.asarray(ravel(laplace.mode))
    positions = [mode + laplace.factor @ point for point in (*points, *-points)]
    with jax.enable_x64():
        climber = _Climber(OfVector.of(log_density, laplace.mode), mode, laplace.factor, data, tolerance=0.0)
        measured = climber.measure(positions, laplace.factor)
    log_densities = np.array([point.log_density for point in measured])
    slopes = np.array([point.slope for point in measured])
    if not (np.isfinite(slopes).all() and log_densities.std() < _FAR_FROM_NORMAL):
        return laplace, np.inf

    curvature = points.T @ (slopes[axes:] - slopes[:axes]) / (2 * axes)
    root = inverse_root(curvature)
    factor = laplace.factor @ root
    newton_step = factor @ root @ slopes.mean(axis=0)
    mean = Form.of(laplace.mode).unravel(mode + newton_step)
    return laplace._replace(mode=mean, factor=factor), float(log_densities.std())


def _first_position(log_density: LogDensity, start: Position | FreePoint) -> Position:
    """The position that a start stands for. Values by name, for a ``Constrained`` density, are on natural scales."""
    if isinstance(log_density, Constrained) and isinstance(start, dict):
        start = log_density.at(**start)
    if isinstance(start, Constrained):
        start = start.at()
    if isinstance(start, Laplace):
        start = start.mode
    return as_position(start.free_vector if isinstance(start, FreePoint) else start, finite=False)


def _checked_scale(scale: Floats, size: int) -> Floats:
    """The scale as a matrix of floats."""
    matrix = np.asarray(scale, float)
    if matrix.ndim != 2 or len(matrix) != size or matrix.shape[1] > size:
        raise ValueError(
            f"scale must be a matrix with {size} rows, one for each parameter, and no more columns, but its shape is "
            f"{matrix.shape}. For standard deviations, pass np.diag(sd)."
        )
    return matrix


def _checked_blocks(blocks: Sequence[int], axes: int) -> list[int]:
    """The sizes of the independent parts, which by default are one."""
    for size in blocks:
        require_count("Each size in blocks", size, least=0)
    if len(blocks) and sum(blocks) != axes:
        raise ValueError(f"blocks must add up to the {axes} columns of the scale, but they are {list(blocks)}.")
    return list(blocks) or [axes]


def _curvature_at(curvature: Callable[[Position], Floats], form: Form, vector: Floats) -> Floats:
    """Call the caller's own curvature, and check its shape."""
    matrix = curvature(form.unravel(vector))
    if np.shape(matrix) != (len(vector), len(vector)):
        raise ValueError(
            f"curvature must return minus the Hessian, a matrix of {len(vector)} rows and columns, "
            f"not one of shape {np.shape(matrix)}."
        )
    return matrix


def find_mode(
    log_density: LogDensity,
    start: Position | FreePoint,
    data: PyTree = None,
    *,
    scale: Floats | None = None,
    curvature: Callable[[Position], Floats] | None = None,
    blocks: Sequence[int] = (),
    tolerance: float = 1e-3,
    rounds: int = 4,
    evaluations: int = 150,
) -> Laplace:
    """Find the mode of a density, and the normal approximation there.

    It climbs by L-BFGS (Liu and Nocedal 1989), measures the curvature, and climbs again in coordinates that the
    curvature has whitened, until the mode stays put.

    Args:
        log_density: ``log_density(position, data)``, which JAX must be able to differentiate once.
        start: A position at which the density and its gradient are finite: a vector, or a pytree of arrays. For a
            ``Constrained`` density, its free vector, or a dictionary of any of its parameters on their natural scales.
        data: A pytree of arrays. With the same density, data of the same shapes reuse the compiled program.
        scale: A rough root of the covariance. With fewer columns than rows, the search keeps to their span.
        curvature: Gives minus the Hessian at a position. By default it is found from differences of the gradient.
        blocks: The sizes of independent parts of the position, which ``scale`` keeps apart too. The differences
            then take only as many gradients as the largest has parameters.
        tolerance: How near to the mode to come, in standard deviations.
        rounds: The most times that the curvature is measured.
        evaluations: The most evaluations of the density in each climb.

    Returns:
        The approximation, which ``walkers`` turns into starting points. A search that fails raises no error: it
        returns the best point that it reached, with ``converged`` false. One that cannot even begin, because the
        density or its gradient is not finite at the start, also gives a ``RuntimeWarning``.

    Raises:
        TypeError: If the density does not return a scalar, or an argument is of the wrong kind.
        ValueError: If ``scale``, ``blocks`` or the curvature does not fit the position, or a number is negative.
    """
    require_density(log_density)
    require_between("tolerance", tolerance, 0, closed=True)
    require_count("rounds", rounds, least=0)
    require_count("evaluations", evaluations, least=0)
    first = _first_position(log_density, start)
    form = Form.of(first)
    vector = np.asarray(ravel(first))
    if curvature is not None:
        require_function("curvature", curvature, "position")
    if scale is None:
        scale = np.eye(len(vector)) if curvature is None else inverse_root(_curvature_at(curvature, form, vector))
    scale = _checked_scale(scale, len(vector))
    block_sizes = _checked_blocks(blocks, axes=scale.shape[1])

    concave = False
    with jax.enable_x64():
        climber = _Climber(OfVector.of(log_density, first), vector, scale, data, tolerance)
        summit = climber.climb(vector, scale, evaluations)
        if not np.isfinite(summit.log_density):
            warnings.warn(_NO_START, RuntimeWarning, stacklevel=2)
        for _ in range(rounds):
            position = np.asarray(summit.position)
            if curvature is None:
                scaled_curvature = climber.curvature(summit, scale, block_sizes)
            else:
                scaled_curvature = scale.T @ _curvature_at(curvature, form, position) @ scale
            if not (np.isfinite(scaled_curvature).all() and scaled_curvature.any()):
                break
            concave = bool(np.linalg.eigvalsh(scaled_curvature + scaled_curvature.T)[0] > 0)
            scale = scale @ inverse_root(scaled_curvature)
            previous = summit
            summit = climber.climb(position, scale, evaluations)
            if concave and summit.log_density - previous.log_density < _SETTLED**2 / 2:
                break
    level_slope = max(_LEVEL_TOLERANCES * tolerance, _LEVEL_SLOPE)
    level = np.isfinite(summit.log_density) and np.abs(summit.slope).max() < level_slope
    laplace = Laplace(
        mode=form.unravel(np.asarray(summit.position)),
        factor=scale,
        log_density=float(summit.log_density),
        converged=bool(concave and level),
    )
    return ConstrainedLaplace.of(laplace, log_density.constraints) if isinstance(log_density, Constrained) else laplace
