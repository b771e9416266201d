"""Metropolis kernels for one block of a Gibbs sweep.

A block's state is a ``Walker``, and its data whatever it is conditional on. Kernels only note how a step went:
the driver tunes them from that, and only during warm-up.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from samplers.arguments import require_between, require_count, require_flag
from samplers.decisions import Acceptance as Acceptance
from samplers.decisions import accept as accept
from samplers.decisions import pick as pick
from samplers.distributions import streams
from samplers.impute import Impute as Impute
from samplers.kernel import Key
from samplers.lanes import chain_by_chain, select, when
from samplers.positions import LogDensity, OfVector, require_density
from samplers.roots import Root, left_inverse, slopes, times
from samplers.walker import Walker as Walker
from samplers.walker import density_of
from samplers.walker import walkers as walkers

# The best scale and acceptance rate of a random walk on a normal of many dimensions (Roberts, Gelman and Gilks 1997).
_WALK_SCALE = 2.38  # standard deviations, over the root of the dimension
_WALK_ACCEPTANCE = 0.234
_WALK_ACCEPTANCE_EXTRA = 0.2  # over the dimension: the best rate rises to about 0.44 in one dimension

_LANGEVIN_ACCEPTANCE = 0.7  # warm-up narrows the angle until this share of proposals is accepted
_SHORT_TURN_PERIOD = 8  # one turn in this many is shortened at random
_TINY_BLOCK = 4  # parameters; XLA makes one kernel of a loop this small, and fails at first on a barrier inside it
_WHITENING_ERROR = 1e-6  # in standard deviations; a whitener that errs by more is not the factor's inverse

_Tree = TypeVar("_Tree")
_Flag: TypeAlias = Bool[Array, ""]


class _Point(NamedTuple):
    """A position as a vector, and the log density there."""

    position: Float[Array, "size"]
    log_density: Float[Array, ""]


def _log_target_ratio(new: Float[Array, ""], old: Float[Array, ""]) -> Float[Array, ""]:
    """The difference of two log densities. An infinite density is a fault, which would hold a chain for ever."""
    return jnp.where(jnp.maximum(new, old) < jnp.inf, new - old, jnp.nan)


def _moved(walker: Walker, point: _Point) -> Walker:
    """The walker at the point where its step has ended."""
    return walker.moved(point.position, point.log_density, jnp.isfinite(point.log_density))


def _noise(key: Key, size: int) -> Float[Array, "size"]:
    """Standard normal numbers. Without the barrier, a product with a matrix draws them again for every row."""
    noise = streams.normal(key, (size,))
    return noise if size <= _TINY_BLOCK else lax.optimization_barrier(noise)


def _run_moves(
    key: Key, count: int, start: _Tree, move: Callable[[Key, _Tree, _Flag], tuple[_Tree, Acceptance]]
) -> tuple[_Tree, Acceptance]:
    """Call ``move(key, state, opening)`` once to take the density where the chain stands, and then ``count`` times.

    The other blocks have moved since the last step, so no density is carried over from it. The opening move proposes
    the present position and always takes it, which lets the density be compiled only once.
    """

    def numbered_move(state: _Tree, number: Int[Array, ""]) -> tuple[_Tree, Acceptance]:
        return move(streams.fold_in(key, number), state, number == 0)

    state, info = lax.scan(numbered_move, start, jnp.arange(count + 1))
    return state, Acceptance(chance=info.chance[1:].mean(), nan_ratios=info.nan_ratios[1:].sum())


class _Walk(NamedTuple):
    """Where a random walk stands, and how its last proposal went."""

    point: _Point
    chance: Float[Array, ""]
    noise: Float[Array, "axes"]


@dataclass(frozen=True)
class RandomWalk:
    """A kernel of normal steps, whose covariance is learned in warm-up. It suits small or skewed blocks.

    This is the robust adaptive Metropolis algorithm of Vihola (2012). It aims to accept ``0.234 + 0.2 / size`` of
    its proposals, where ``size`` is their dimension.

    Attributes:
        log_density: ``log_density(position, data)``, up to a constant.
        moves: Proposals in a step. A step takes the density once more than this.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If ``moves`` is less than 1.
    """

    log_density: LogDensity
    moves: int = 1

    def __post_init__(self) -> None:
        require_density(self.log_density)
        require_count("moves", self.moves, least=1)

    def __call__(self, key: Key, walker: Walker, data: PyTree) -> tuple[Walker, Acceptance]:
        """Take one step of one chain, given the data that the block is conditional on."""
        density = density_of(self.log_density, walker)
        size = len(walker.direction)

        def move(key: Key, walk: _Walk, opening: _Flag) -> tuple[_Walk, Acceptance]:
            noise_key, accept_key = streams.split(key)
            noise = _noise(noise_key, size)
            step_size = jnp.where(opening, 0.0, _WALK_SCALE) / math.sqrt(size)
            position = walk.point.position + step_size * times(walker.factor, noise)
            proposal = _Point(position, density(position, data))
            accepted, info = accept(accept_key, _log_target_ratio(proposal.log_density, walk.point.log_density))
            return _Walk(select(accepted | opening, proposal, walk.point), info.chance, noise), info

        start = _Walk(_Point(walker.vector, walker.log_density), chance=jnp.zeros(()), noise=jnp.zeros(size))
        walk, info = _run_moves(key, self.moves, start, move)
        target_chance = _WALK_ACCEPTANCE + _WALK_ACCEPTANCE_EXTRA / size
        noted = walker._replace(surplus=walk.chance - target_chance, direction=walk.noise / jnp.linalg.norm(walk.noise))
        return _moved(noted, walk.point), info


def _undoes(whitener: Root, factor: Root) -> _Flag:
    """Whether a whitener undoes a factor, tried on one vector whose entries have no simple relation."""
    probe = jnp.cos(jnp.arange(factor.shape[-1], dtype=float))
    error = times(whitener, times(factor, probe)) - probe
    return jnp.all(jnp.abs(error) < _WHITENING_ERROR)


@dataclass(frozen=True)
class Independence:
    """A kernel that proposes the whole block from its mode and curvature. It suits nearly normal blocks.

    This is the independence sampler of Tierney (1994). Proposals are normal, or now and then from a Student t with
    four degrees of freedom, so that a chain does not stick in a tail that is heavier than the normal's. It does
    not tune them, so start the walkers from ``find_mode``.

    Attributes:
        log_density: ``log_density(position, data)``, up to a constant.
        moves: Proposals in a step.
        heavy_share: The share of proposals that come from the t, strictly between 0 and 1.
        fixed_target: Has no effect. The density is taken afresh at each step, since a kernel cannot tell whether the
            data or the position have changed. With more ``moves``, that costs less for each.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If ``moves`` is less than 1, or ``heavy_share`` is not strictly between 0 and 1.
    """

    log_density: LogDensity
    moves: int = 1
    heavy_share: float = 0.02
    fixed_target: bool = False

    def __post_init__(self) -> None:
        require_density(self.log_density)
        require_count("moves", self.moves, least=1)
        require_between("heavy_share", self.heavy_share, 0, 1)
        require_flag("fixed_target", self.fixed_target)

    def _log_proposal(self, squares: Float[Array, ""], size: int) -> Float[Array, ""]:
        """The log density of the mixture, at a whitened point with this sum of squares."""
        normal = -squares / 2 - size / 2 * math.log(2 * math.pi)
        power = 2 + size / 2  # half of the dimension and the four degrees of freedom together
        student_constant = math.lgamma(power) - size / 2 * math.log(4 * math.pi)
        student = student_constant - power * jnp.log1p(squares / 4)
        return jnp.logaddexp(normal + math.log1p(-self.heavy_share), student + math.log(self.heavy_share))

    def _whitened_proposal(self, noise_key: Key, scale_key: Key, size: int) -> Float[Array, "size"]:
        """Draw from the mixture. A t is a normal over the root of a chi-squared per degree of freedom."""
        choice, first, second = streams.uniform(scale_key, (3,))
        # Minus twice the log of a product of two uniforms is chi-squared with four degrees of freedom.
        widening = jnp.where(choice < self.heavy_share, jnp.sqrt(-2 / jnp.log(first * second)), 1.0)
        return lax.optimization_barrier(_noise(noise_key, size) * widening)

    def _move(
        self, density: OfVector, walker: Walker, data: PyTree, key: Key, point: _Point, opening: _Flag
    ) -> tuple[_Point, Acceptance]:
        """Make one proposal from a point."""
        size = len(walker.direction)
        noise_key, scale_key, accept_key = streams.split(key, 3)
        noise = self._whitened_proposal(noise_key, scale_key, size)
        whitened = times(walker.whitener, point.position - walker.centre)
        if size == len(walker.centre):
            position = walker.centre + times(walker.factor, noise)
        else:  # another step may have moved the chain off the subspace through the centre
            position = point.position + times(walker.factor, noise - whitened)
        position = jnp.where(opening, point.position, position)
        proposal = _Point(position, density(position, data))

        log_reverse = self._log_proposal(whitened @ whitened, size)
        log_proposal_ratio = log_reverse - self._log_proposal(noise @ noise, size)
        log_target_ratio = _log_target_ratio(proposal.log_density, point.log_density)
        accepted, info = accept(accept_key, log_target_ratio + log_proposal_ratio)
        return select(accepted | opening, proposal, point), info

    def __call__(self, key: Key, walker: Walker, data: PyTree) -> tuple[Walker, Acceptance]:
        """Take one step of one chain, given the data that the block is conditional on."""
        density = density_of(self.log_density, walker)
        factor = jnp.asarray(walker.factor)

        def inverted(stale: Root) -> Root:
            whitener = chain_by_chain(left_inverse)(factor)
            return jnp.where(_undoes(whitener, factor), whitener, jnp.nan)  # a singular factor rejects, and is counted

        # Another step may have replaced the factor.
        walker = walker._replace(whitener=when(~_undoes(walker.whitener, factor), inverted, walker.whitener))
        start = _Point(walker.vector, walker.log_density)
        point, info = _run_moves(key, self.moves, start, partial(self._move, density, walker, data))
        return _moved(walker, point), info


@dataclass(frozen=True)
class TrustingIndependence(Independence):
    """``Independence`` at one evaluation of the density to a move, for a sweep that keeps the walker up to date.

    It believes the walker's ``log_density`` and ``whitener``. The draws are wrong unless every other step that changes
    the block's position, proposals or data corrects those too.
    """

    def __call__(self, key: Key, walker: Walker, data: PyTree) -> tuple[Walker, Acceptance]:
        """Take one step of one chain, given the data that the block is conditional on."""
        density = density_of(self.log_density, walker)

        def move(point: _Point, key: Key) -> tuple[_Point, Acceptance]:
            return self._move(density, walker, data, key, point, opening=jnp.array(False))

        point, info = lax.scan(move, _Point(walker.vector, walker.log_density), streams.split(key, self.moves))
        return _moved(walker, point), Acceptance(chance=info.chance.mean(), nan_ratios=info.nan_ratios.sum())


class _PhasePoint(NamedTuple):
    """A point of a leapfrog path. The slope and the momentum are along the columns of the walker's factor."""

    position: Float[Array, "size"]
    log_density: Float[Array, ""]
    slope: Float[Array, "axes"]
    momentum: Float[Array, "axes"]


@dataclass(frozen=True)
class Langevin:
    """A kernel that turns by an angle about the mode that a Newton step points to, with normal noise to match.

    For a normal target with the walker's covariance every proposal is accepted, wherever its mode has moved: so it
    suits blocks that depend on imputed values. A right angle gives an independent draw, and a wider one
    over-relaxes, which offsets the drag of data augmentation. Warm-up narrows the angle where it must.

    It is Hamiltonian Monte Carlo (Neal 2011, "MCMC using Hamiltonian dynamics"), with the leapfrog's kick and drift
    set to ``tan(angle / 2)`` and ``sin(angle)``, which make it exact for that normal.

    Attributes:
        log_density: ``log_density(position, data)``, up to a constant. JAX must be able to differentiate it.
        moves: Proposals in a step.
        widest: The largest angle of a whole turn, in radians.
        leaps: Leapfrog steps in a turn, each of which takes a gradient. With more, a wider angle is accepted.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If ``moves`` or ``leaps`` is less than 1, or ``widest`` is not positive.
    """

    log_density: LogDensity
    moves: int = 1
    widest: float = 2.1
    leaps: int = 1

    def __post_init__(self) -> None:
        require_density(self.log_density)
        require_count("moves", self.moves, least=1)
        require_count("leaps", self.leaps, least=1)
        if not (isinstance(self.widest, float) and self.widest == math.inf):  # which leaves the angle to warm-up
            require_between("widest", self.widest, 0)

    def _turn(
        self, density: OfVector, start: _PhasePoint, factor: Root, angle: Array, opening: _Flag, data: PyTree
    ) -> _PhasePoint:
        """Follow the path by leaps of this angle. The opening move makes one leap, of no length."""
        kick = jnp.tan(angle / 2)

        def leap(_: int | Array, point: _PhasePoint) -> _PhasePoint:
            momentum = point.momentum + kick * point.slope
            drift = jnp.where(opening, 0.0, jnp.sin(angle))
            position = point.position + drift * times(factor, lax.optimization_barrier(momentum))
            log_density, gradient = jax.value_and_grad(density)(position, data)
            slope = slopes(lax.optimization_barrier(gradient), factor)
            return _PhasePoint(position, log_density, slope, momentum=momentum + kick * slope)

        if self.leaps == 1:
            return leap(0, start)
        return lax.fori_loop(0, jnp.where(opening, 1, self.leaps), leap, start)

    def __call__(self, key: Key, walker: Walker, data: PyTree) -> tuple[Walker, Acceptance]:
        """Take one step of one chain, given the data that the block is conditional on."""
        density = density_of(self.log_density, walker)
        size = len(walker.direction)
        full_turn = jnp.minimum(self.leaps * jnp.exp(walker.log_step), self.widest)

        def move(key: Key, point: _PhasePoint, opening: _Flag) -> tuple[_PhasePoint, Acceptance]:
            noise_key, angle_key, accept_key = streams.split(key, 3)
            # A few short steps free a chain from where the target is steeper than its curvature says.
            shortening = jnp.minimum(_SHORT_TURN_PERIOD * streams.uniform(angle_key), 1.0)
            angle = full_turn * shortening / self.leaps
            start = point._replace(momentum=_noise(noise_key, size))
            end = self._turn(density, start, walker.factor, angle, opening, data)

            log_target_ratio = _log_target_ratio(end.log_density, start.log_density)
            log_momentum_ratio = (start.momentum @ start.momentum - end.momentum @ end.momentum) / 2
            accepted, info = accept(accept_key, log_target_ratio + log_momentum_ratio)
            return select(accepted | opening, end, point), info

        start = _PhasePoint(walker.vector, walker.log_density, slope=jnp.zeros(size), momentum=jnp.zeros(size))
        point, info = _run_moves(key, self.moves, start, move)
        is_finite = jnp.isfinite(point.log_density) & jnp.isfinite(point.slope).all()
        walker = walker.moved(point.position, point.log_density, is_finite)
        surplus = info.chance - _LANGEVIN_ACCEPTANCE
        if walker.turn_surplus is None:
            return walker._replace(surplus=surplus, direction=jnp.zeros(size)), info
        return walker._replace(turn_surplus=surplus), info
