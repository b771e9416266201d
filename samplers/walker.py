"""The state of a block of fixed size: where it stands, how it proposes, and how warm-up tunes that."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from samplers.arguments import require_between, require_count, require_flag
from samplers.arrays import Floats
from samplers.constraints import Constrained, Constraints, FreePoint
from samplers.laplace import Laplace
from samplers.positions import Form, LogDensity, OfVector, Position, as_position, ravel
from samplers.roots import Root, left_inverse
from samplers.tuning import Tuning, first_tuning

Start: TypeAlias = Laplace | Constrained | FreePoint | Position

_GAIN_DELAY = 4.0  # steps; it tempers the first adaptations
_GAIN_DECAY = 0.6  # between 1/2 and 1, so that the gains have no finite sum but their squares do
_LARGEST_FACTOR_GAIN = 0.9  # under 1, so that the covariance stays positive definite
_STEP_GAIN = 1.5  # of the log step size, relative to the common gain
_SMALLEST_LOG_STEP = -12.0  # so that a chain that was stuck can recover
_LARGEST_LOG_STEP = 1.0  # so that the step does not grow for ever where every proposal is accepted
_MANY_PARAMETERS = 200  # beyond this, matrices cost more time and memory than most densities do


class Walker(NamedTuple):
    """The state of one block under ``RandomWalk``, ``Independence``, ``Langevin`` or ``NUTS``. See ``walkers``.

    Any of those kernels may share a walker, and a step of your own may replace its position or its proposals: no
    kernel trusts what was worked out before its step.

    The shapes are those that a kernel sees. Outside ``sample`` the arrays are NumPy's, and lead with the chain.
    ``size`` counts all the numbers of the position. Proposals have fewer ``axes`` where they keep to a subspace.

    Attributes:
        position: The block's parameters without constraints: a vector, or a pytree of arrays.
        log_density: Its value at the position, given the data of the last step.
        centre: The mean of independent proposals.
        factor: A root of the proposals' covariance, which is ``factor @ factor.T``. In a diagonal walker, a vector.
        whitener: The inverse of the factor.
        log_step: The log of the angle of one of ``Langevin``'s leaps.
        surplus: The last step's chance of acceptance, less what its kernel aims for. It tunes the factor if the step
            left a direction, and otherwise the log step.
        direction: The unit vector of the last step where the kernel learns its covariance, and otherwise zero.
        turn_surplus: ``Langevin``'s own surplus, which tunes the log step whatever other kernels have noted.
        lost: Whether the last step found no finite density where the chain stands.
        diagonal_tuning: The step size and the diagonal mass matrix of ``NUTS``.
        dense_tuning: Its step size and its dense mass matrix.
        constraints: Those of the ``Constrained`` density that the walker was made from, if it was.
    """

    position: Position
    log_density: Float[Array, ""]
    centre: Float[Array, "size"]
    factor: Root
    whitener: Float[Array, "axes size"] | Float[Array, "size"]
    log_step: Float[Array, ""]
    surplus: Float[Array, ""]
    direction: Float[Array, "axes"]
    turn_surplus: Float[Array, ""] | None = None
    lost: Bool[Array, ""] | None = None
    diagonal_tuning: Tuning | None = None
    dense_tuning: Tuning | None = None
    constraints: Constraints | None = None

    @property
    def vector(self) -> Float[Array, "size"]:
        """The position of one chain, as one vector."""
        return jnp.asarray(ravel(self.position), float)

    def parameters(self) -> PyTree:
        """Give the block's parameters, with any leading axes of chains and draws.

        Returns:
            The position. For a walker that was made from a ``Constrained`` density, a dictionary of the parameters on
            their natural scales. The arrays are NumPy's if the walker's are.
        """
        if self.constraints is None:
            return self.position
        if isinstance(self.position, jax.Array):
            return self.constraints.values(self.position)
        with jax.enable_x64():
            return jax.device_get(self.constraints.values(self.position))

    def moved(
        self, vector: Float[Array, "size"], log_density: Float[Array, ""], is_finite: Bool[Array, ""]
    ) -> "Walker":
        """Put one chain where a kernel's step has ended, and note whether the kernel can go on from there.

        Args:
            vector: The new position as one vector, shaped (size,).
            log_density: The log density there.
            is_finite: Whether the kernel found a finite density there. If not, the walker is marked as ``lost``, unless
                it goes without that field.

        Returns:
            The walker at the new position, which has the form of the old one. Its proposals are unchanged.
        """
        lost = None if self.lost is None else ~is_finite
        return self._replace(position=Form.of(self.position).unravel(vector), log_density=log_density, lost=lost)

    def recorded(self) -> "Walker":
        """Give what a draw keeps by default: nothing of ``NUTS``, and matrices only for a short plain vector.

        Returns:
            The walker with None for ``diagonal_tuning`` and ``dense_tuning``. Its ``factor`` and ``whitener`` are None
            too, unless the position is a vector of at most 200 numbers that has no constraints.
        """
        kept = self._replace(diagonal_tuning=None, dense_tuning=None)
        is_plain = self.constraints is None and Form.of(self.position).is_vector
        if is_plain and len(self.centre) <= _MANY_PARAMETERS:
            return kept
        return kept._replace(factor=None, whitener=None)  # type: ignore[arg-type]

    def lean(self) -> "Walker":
        """Drop what only ``NUTS``, a second kernel or a start outside the support needs, which speeds a small step.

        Returns:
            The walker with None for ``turn_surplus``, ``lost``, ``diagonal_tuning`` and ``dense_tuning``.
        """
        return self._replace(turn_surplus=None, lost=None, diagonal_tuning=None, dense_tuning=None)

    def _stretched(self, stretch: Float[Array, ""]) -> "Walker":
        """Lengthen the factor along the direction by this share, and keep the whitener its inverse."""
        if self.factor.ndim == 1:
            growth = 1 + stretch * self.direction**2
            return self._replace(factor=self.factor * growth, whitener=self.whitener / growth)
        factor = self.factor + stretch * jnp.outer(self.factor @ self.direction, self.direction)
        shrinkage = stretch / (1 + stretch)  # by the formula of Sherman and Morrison
        whitener = self.whitener - shrinkage * jnp.outer(self.direction, self.direction @ self.whitener)
        return self._replace(factor=factor, whitener=whitener)

    def _rescued(self) -> "Walker":
        """Bring a chain that is lost halfway back to the centre, about which the starts were scattered."""
        if self.lost is None:
            return self
        vector = jnp.where(self.lost, (self.vector + self.centre) / 2, self.vector)
        return self._replace(position=Form.of(self.position).unravel(vector), lost=jnp.zeros_like(self.lost))

    def adapted(self, step: Int[Array, ""]) -> "Walker":
        """Tune the proposals by how the last step went. ``sample`` calls this after each step of warm-up.

        The step size follows the Robbins-Monro rule. The factor follows the rank-one rule of Vihola (2012), "Robust
        adaptive Metropolis algorithm with coerced acceptance rate": it is stretched along the last step's direction
        if that step was easier to accept than the kernel aims for, and shrunk if it was harder. Each note is used
        once, so a kernel need not take part in every step.

        Args:
            step: The number of the step, from zero. Later steps change less.
        """
        gain = (step + _GAIN_DELAY) ** -_GAIN_DECAY
        factor_gain = jnp.minimum(len(self.direction) * gain, _LARGEST_FACTOR_GAIN)
        stretch = jnp.sqrt(1 + factor_gain * self.surplus) - 1

        step_surplus = jnp.where(self.direction.any(), 0.0, self.surplus)
        if self.turn_surplus is not None:
            step_surplus += self.turn_surplus
        log_step = self.log_step + _STEP_GAIN * gain * step_surplus

        notes = {"surplus": self.surplus, "direction": self.direction, "turn_surplus": self.turn_surplus}
        tuned = self._stretched(stretch)._replace(
            log_step=jnp.clip(log_step, _SMALLEST_LOG_STEP, _LARGEST_LOG_STEP),
            diagonal_tuning=self.diagonal_tuning and self.diagonal_tuning.marked(step),
            dense_tuning=self.dense_tuning and self.dense_tuning.marked(step),
            **jax.tree.map(jnp.zeros_like, notes),
        )
        return tuned._rescued()

    @classmethod
    def at(cls, position: Position | FreePoint, proposals: Start | None = None) -> "Walker":
        """Make the walker of a single chain, with no leading axis, as ``check_invariance`` wants it.

        Args:
            position: Where it stands. For a ``Constrained`` density, what its method ``at`` gives.
            proposals: Shapes the proposals, as the start of ``walkers`` does. By default they are standard normal.
                They must not depend on the position.
        """
        standing = _normal_of(position, diagonal=None)
        normal = standing._replace(mean=np.zeros_like(standing.mean))
        if proposals is not None:
            normal = _normal_of(proposals, diagonal=None)
        walker = _one_walker(normal)
        return walker._replace(position=standing.form.unravel(standing.mean), constraints=standing.constraints)


def density_of(log_density: LogDensity, walker: Walker) -> OfVector:
    """Check that a kernel was given one chain's walker, and give its density as one of the walker's vector.

    Raises:
        TypeError: If the state is not a walker.
        ValueError: If the walker's parts do not fit one another, or it was made for other constraints.
    """
    if not isinstance(walker, Walker):
        raise TypeError(
            f"This kernel's state must be a Walker, not a {type(walker).__name__}. Start from walkers(start, chains). "
            "If the walker is a field of the state, use block(field, kernel)."
        )
    if walker.factor is None:
        raise ValueError("This walker is a draw, which has no proposals. Go on from run.state, or use walkers(...).")
    if jnp.ndim(walker.centre) != 1:
        raise ValueError("A kernel takes the walker of one chain. Run it with sample, or map it with jax.vmap.")
    if walker.vector.shape != walker.centre.shape:
        raise ValueError(
            f"The walker's position has {walker.vector.size} numbers, but it was made for {walker.centre.size}. "
            "Make new walkers for a position of another size."
        )
    if isinstance(log_density, Constrained) and walker.constraints not in (None, log_density.constraints):
        raise ValueError(
            f"The walker was made for {walker.constraints}, but the density has {log_density.constraints}. "
            "Make the walkers from the density that the kernel uses."
        )
    return OfVector.of(log_density, walker.position)


class _Normal(NamedTuple):
    """A normal distribution of positions of some form."""

    mean: Float[np.ndarray, "size"]
    factor: Floats
    form: Form
    constraints: Constraints | None


def _factor_of(laplace: Laplace, size: int, diagonal: bool | None) -> Floats:
    """The root of an approximation's covariance, or only its standard deviations."""
    factor = np.asarray(laplace.factor, float)
    if factor.ndim != 2 or len(factor) != size or not np.isfinite(factor).all():
        raise ValueError(
            f"start.factor must be a finite matrix with a row for each of the {size} parameters, but has the shape "
            f"{factor.shape}, and {np.sum(~np.isfinite(factor))} entries that are not finite. Give a plain position."
        )
    if diagonal and factor.shape[1] < size:
        raise ValueError("start keeps to a subspace, which a diagonal walker cannot do. Leave diagonal out.")
    return np.linalg.norm(factor, axis=1) if diagonal else factor


def _normal_of(start: Start, diagonal: bool | None) -> _Normal:
    """The normal distribution that a start stands for."""
    if isinstance(start, Constrained):
        start = start.at()
    constraints = start.constraints if isinstance(start, Laplace | FreePoint) else None
    position = start.free_vector if isinstance(start, FreePoint) else start
    position = as_position(start.mode if isinstance(start, Laplace) else position)
    form = Form.of(position)
    mean = np.asarray(ravel(position))
    if isinstance(start, Laplace):
        return _Normal(mean, _factor_of(start, len(mean), diagonal), form, constraints)
    if diagonal is None:
        is_named = constraints is not None or not form.is_vector
        diagonal = is_named and len(mean) > _MANY_PARAMETERS
    return _Normal(mean, np.ones(len(mean)) if diagonal else np.eye(len(mean)), form, constraints)


def _one_walker(normal: _Normal) -> Walker:
    """The walker of one chain, at the mean of the normal that shapes its proposals."""
    factor = normal.factor
    is_dense = factor.ndim == 2
    spans_all = factor.shape[-1] == len(normal.mean)
    sd = np.linalg.norm(factor, axis=1) if is_dense else factor
    position = normal.form.unravel(normal.mean)
    diagonal_tuning = first_tuning(sd) if spans_all else None
    dense_tuning = first_tuning(factor) if is_dense else None
    fields: dict[str, PyTree] = {
        "position": position,
        "log_density": -np.inf,
        "centre": normal.mean,
        "factor": factor,
        "whitener": left_inverse(factor),
        "log_step": 0.0,
        "surplus": 0.0,
        "direction": np.zeros(factor.shape[-1]),
        "turn_surplus": 0.0,
        "lost": False,
        "diagonal_tuning": diagonal_tuning,
        "dense_tuning": dense_tuning,
    }
    return jax.tree.map(np.asarray, Walker(**fields, constraints=normal.constraints))


def walkers(
    start: Start,
    chains: int,
    seed: int | tuple[int, ...] | list[int] | np.random.SeedSequence | np.random.Generator = 0,
    spread: float = 1.0,
    *,
    diagonal: bool | None = None,
) -> Walker:
    """Scatter starting points for the chains of one block.

    A chain that lands where the density is not finite is drawn back towards the start during warm-up.

    Args:
        start: A normal approximation from ``find_mode``, which also shapes the proposals. Or a plain position, which
            stands for a normal with that mean and unit covariance: a vector, or dictionaries and named tuples of
            arrays. Or a ``Constrained`` density, or a point from its method ``at``: then the walker's ``parameters``
            come by name and on their natural scales.
        chains: How many starting points to make.
        seed: Seeds NumPy's generator, which scatters them.
        spread: How widely they are scattered, in standard deviations. With zero, all start at the mode.
        diagonal: Whether the proposals go without correlations, which saves a large block the time and memory of
            matrices. By default they do only for a plain position with names and more than 200 numbers.

    Returns:
        A walker of NumPy arrays that lead with the chain, as ``sample`` takes it.

    Raises:
        TypeError: If ``start`` is not made of numbers, or another argument is of the wrong kind.
        ValueError: If ``start`` is empty, not finite or has a row for each chain, ``chains`` is less than 1, or
            ``spread`` is negative.
    """
    require_count("chains", chains, least=1)
    require_between("spread", spread, 0, closed=True)
    if diagonal is not None:
        require_flag("diagonal", diagonal)
    normal = _normal_of(start, diagonal)
    if not normal.mean.size and not isinstance(start, Laplace):
        raise ValueError(f"start holds no number: {start!r}. Give a vector, or a dict of arrays.")
    shape = normal.form.shapes[0]
    if jax.tree_util.treedef_is_leaf(normal.form.structure) and len(shape) > 1 and shape[0] == chains:
        raise ValueError(
            f"start has the shape {shape}, but must be the position of one chain. To place each chain yourself, write "
            "walkers(start[0], chains)._replace(position=start). For a parameter that is a matrix, put it in a dict."
        )

    factor = normal.factor
    noise = spread * np.random.default_rng(seed).standard_normal((chains, factor.shape[-1]))
    offsets = noise * factor if factor.ndim == 1 else noise @ factor.T
    by_chain = jax.tree.map(lambda value: np.array([value] * chains), _one_walker(normal))
    return by_chain._replace(position=normal.form.unravel(normal.mean + offsets))
