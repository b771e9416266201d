"""Metropolis kernels for one block of a Gibbs sweep, and the steps that impute missing data.

A block's state is a ``Walker``, and its data whatever it is conditional on. Kernels only note how a step went:
the driver tunes them from that, and only during warm-up.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from samplers.distributions import streams
from samplers.kernel import Key
from samplers.optimize import LogDensity
from samplers.walker import Walker as Walker
from samplers.walker import walkers as walkers

# The best scale and acceptance rate of a random walk on a normal of many dimensions (Roberts, Gelman and Gilks 1997).
_WALK_SCALE = 2.38  # standard deviations, over the root of the dimension
_WALK_ACCEPTANCE = 0.234
_WALK_ACCEPTANCE_EXTRA = 0.2  # over the dimension: the best rate rises to about 0.44 in one dimension

_LANGEVIN_ACCEPTANCE = 0.7  # warm-up narrows the angle until this share of proposals is accepted
_SHORT_TURN_PERIOD = 8  # one turn in this many is shortened at random
_FEW_WEIGHTS = 4  # up to this many, finding their maximum again for each costs less than a barrier

_Tree = TypeVar("_Tree")
_Flag: TypeAlias = Bool[Array, ""]


class Acceptance(NamedTuple):
    """The info of a Metropolis step.

    Attributes:
        chance: The probability of acceptance, averaged over the step's proposals.
        nan_ratios: How many proposals were rejected because their ratio was not a number.
    """

    chance: Float[Array, ""]
    nan_ratios: Float[Array, ""]


def accept(key: Key, log_ratio: Float[Array, "*proposals"]) -> tuple[Bool[Array, "*proposals"], Acceptance]:
    """Decide on proposals by the rule of Metropolis and Hastings (Hastings 1970).

    Args:
        key: A key that is used for nothing else.
        log_ratio: The log of each proposal's acceptance ratio. One that is not a number rejects, and is counted.

    Returns:
        Whether to take each proposal, decided independently, and the info for a kernel to return.
    """
    failed = jnp.isnan(log_ratio)
    chance = jnp.where(failed, 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))
    accepted = streams.uniform(key, chance.shape) < chance
    return accepted, Acceptance(chance=chance.mean(), nan_ratios=failed.sum().astype(float))


def pick(uniform: Float[Array, "*batch"], log_weights: Float[Array, "options *batch"]) -> Int[Array, "*batch"]:
    """Draw one of a few options, with chances in proportion to their weights.

    The sums over the options are written out, so the size of the program grows with their number.

    Args:
        uniform: A uniform number for each draw.
        log_weights: The logs of weights, which need not sum to one. Minus infinity rules an option out.

    Returns:
        Indices on the first axis of the weights.
    """
    largest = reduce(jnp.maximum, log_weights)
    if len(log_weights) > _FEW_WEIGHTS:
        largest = lax.optimization_barrier(largest)  # or it is found again for each weight
    weights = lax.optimization_barrier(jnp.exp(log_weights - largest))
    *running_sums, total = accumulate(weights)
    threshold = uniform * total
    index = jnp.zeros(threshold.shape, jnp.int32)
    for running_sum in running_sums:
        index += running_sum < threshold
    return lax.optimization_barrier(index)


def _select(accepted: Bool[Array, "..."], new: _Tree, old: _Tree) -> _Tree:
    """Choose between two pytrees by one flag, or by one for each place on the arrays' last axis."""
    return jax.tree.map(lambda new_leaf, old_leaf: jnp.where(accepted, new_leaf, old_leaf), new, old)


def _noise(key: Key, size: int) -> Float[Array, "size"]:
    """Standard normal numbers. Without the barrier, a product with a matrix draws them again for every row."""
    return lax.optimization_barrier(streams.normal(key, (size,)))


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


@dataclass(frozen=True)
class RandomWalk:
    """A kernel of normal steps, whose covariance is learned in warm-up. It suits small or skewed blocks.

    This is the robust adaptive Metropolis algorithm of Vihola (2012). It aims to accept ``0.234 + 0.2 / size`` of
    its proposals, where ``size`` is their dimension.

    Attributes:
        log_density: ``log_density(position, data)``, up to a constant.
        moves: Proposals in a step. A step takes the density once more than this.
    """

    log_density: LogDensity
    moves: int = 1

    def __call__(self, key: Key, walker: Walker, data: PyTree) -> tuple[Walker, Acceptance]:
        """Take one step of one chain, given the data that the block is conditional on."""
        size = len(walker.direction)
        target_chance = _WALK_ACCEPTANCE + _WALK_ACCEPTANCE_EXTRA / size

        def move(key: Key, walker: Walker, opening: _Flag) -> tuple[Walker, Acceptance]:
            noise_key, accept_key = streams.split(key)
            noise = _noise(noise_key, size)
            step_size = jnp.where(opening, 0.0, _WALK_SCALE) / math.sqrt(size)
            proposal = walker.position + step_size * (walker.factor @ noise)
            log_density = self.log_density(proposal, data)
            accepted, info = accept(accept_key, log_density - walker.log_density)

            stayed = walker._replace(surplus=info.chance - target_chance, direction=noise / jnp.linalg.norm(noise))
            moved = stayed._replace(position=proposal, log_density=log_density)
            return _select(accepted | opening, moved, stayed), info

        return _run_moves(key, self.moves, walker, move)


@dataclass(frozen=True)
class Independence:
    """A kernel that proposes the whole block from its mode and curvature. It suits nearly normal blocks.

    This is the independence sampler of Tierney (1994). Proposals are normal, or now and then from a Student t with
    four degrees of freedom, so that a chain does not stick in a tail that is heavier than the normal's. They are
    never tuned, so start the walkers from ``find_mode``.

    Attributes:
        log_density: ``log_density(position, data)``, up to a constant.
        moves: Proposals in a step.
        heavy_share: The share of proposals that come from the t, strictly between 0 and 1.
        fixed_target: Says that the block's data never change, which saves taking the density where the chain stands
            at each step. It gives wrong draws if the block depends on any other.
    """

    log_density: LogDensity
    moves: int = 1
    heavy_share: float = 0.02
    fixed_target: bool = False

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

    def __call__(self, key: Key, walker: Walker, data: PyTree) -> tuple[Walker, Acceptance]:
        """Take one step of one chain, given the data that the block is conditional on."""
        size = len(walker.direction)

        def move(key: Key, walker: Walker, opening: _Flag) -> tuple[Walker, Acceptance]:
            noise_key, scale_key, accept_key = streams.split(key, 3)
            noise = self._whitened_proposal(noise_key, scale_key, size)
            proposal = jnp.where(opening, walker.position, walker.centre + walker.factor @ noise)
            log_density = self.log_density(proposal, data)

            whitened = walker.whitener @ (walker.position - walker.centre)
            log_reverse = self._log_proposal(whitened @ whitened, size)
            log_proposal_ratio = log_reverse - self._log_proposal(noise @ noise, size)
            log_target_ratio = log_density - walker.log_density
            accepted, info = accept(accept_key, log_target_ratio + log_proposal_ratio)
            moved = walker._replace(position=proposal, log_density=log_density)
            return _select(accepted | opening, moved, walker), info

        if not self.fixed_target:
            return _run_moves(key, self.moves, walker, move)

        def move_without_opening(walker: Walker, key: Key) -> tuple[Walker, Acceptance]:
            return move(key, walker, jnp.array(False))

        walker, info = lax.scan(move_without_opening, walker, streams.split(key, self.moves))
        return walker, Acceptance(chance=info.chance.mean(), nan_ratios=info.nan_ratios.sum())


class _SlopedWalker(NamedTuple):
    """A walker, with the gradient of the log density along each column of its factor."""

    walker: Walker
    slope: Float[Array, "axes"]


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
    """

    log_density: LogDensity
    moves: int = 1
    widest: float = 2.1
    leaps: int = 1

    def _turn(
        self, start: _PhasePoint, factor: Float[Array, "size axes"], angle: Array, opening: _Flag, data: PyTree
    ) -> _PhasePoint:
        """Follow the path by leaps of this angle. The opening move makes one leap, of no length."""
        kick = jnp.tan(angle / 2)

        def leap(_: int | Array, point: _PhasePoint) -> _PhasePoint:
            momentum = point.momentum + kick * point.slope
            drift = jnp.where(opening, 0.0, jnp.sin(angle))
            position = point.position + drift * (factor @ lax.optimization_barrier(momentum))
            log_density, gradient = jax.value_and_grad(self.log_density)(position, data)
            slope = lax.optimization_barrier(gradient) @ factor
            return _PhasePoint(position, log_density, slope, momentum=momentum + kick * slope)

        if self.leaps == 1:
            return leap(0, start)
        return lax.fori_loop(0, jnp.where(opening, 1, self.leaps), leap, start)

    def __call__(self, key: Key, walker: Walker, data: PyTree) -> tuple[Walker, Acceptance]:
        """Take one step of one chain, given the data that the block is conditional on."""
        size = len(walker.direction)
        full_turn = jnp.minimum(self.leaps * jnp.exp(walker.log_step), self.widest)

        def move(key: Key, state: _SlopedWalker, opening: _Flag) -> tuple[_SlopedWalker, Acceptance]:
            walker = state.walker
            noise_key, angle_key, accept_key = streams.split(key, 3)
            # A few short steps free a chain from where the target is steeper than its curvature says.
            shortening = jnp.minimum(_SHORT_TURN_PERIOD * streams.uniform(angle_key), 1.0)
            angle = full_turn * shortening / self.leaps
            start = _PhasePoint(walker.position, walker.log_density, state.slope, momentum=_noise(noise_key, size))
            end = self._turn(start, walker.factor, angle, opening, data)

            log_target_ratio = end.log_density - start.log_density
            log_momentum_ratio = (start.momentum @ start.momentum - end.momentum @ end.momentum) / 2
            accepted, info = accept(accept_key, log_target_ratio + log_momentum_ratio)
            moved = walker._replace(position=end.position, log_density=end.log_density)
            return _select(accepted | opening, _SlopedWalker(moved, end.slope), state), info

        state, info = _run_moves(key, self.moves, _SlopedWalker(walker, jnp.zeros(size)), move)
        return state.walker._replace(surplus=info.chance - _LANGEVIN_ACCEPTANCE), info


def _ungrouped(accepted: Bool[Array, "values"]) -> Bool[Array, "values"]:
    """Each value has a term, and so a decision, to itself."""
    return accepted


@dataclass(frozen=True)
class Impute:
    """A kernel for many missing values that are independent given the other blocks.

    This is data augmentation (Tanner and Wong 1987) with proposals from the prior, so the acceptance ratio is that of
    the likelihoods. The state is a pytree of arrays with the values along their last axis, and each value is
    accepted or not by itself.

    Attributes:
        propose: ``propose(key, data)`` draws all the values from their prior.
        log_likelihood: ``log_likelihood(values, data)`` gives a term for each value, or for each group of values.
        spread: Where a term is that of a group, this takes a flag for each group to one for each value.
    """

    propose: Callable[[Key, PyTree], PyTree]
    log_likelihood: Callable[[PyTree, PyTree], Float[Array, "groups"]]
    spread: Callable[[Bool[Array, "groups"]], Bool[Array, "values"]] = _ungrouped

    def __call__(self, key: Key, values: _Tree, data: PyTree) -> tuple[_Tree, Acceptance]:
        """Propose all the values of one chain anew, and keep those that are accepted."""
        propose_key, accept_key = streams.split(key)
        proposal = self.propose(propose_key, data)
        log_ratio = self.log_likelihood(proposal, data) - self.log_likelihood(values, data)
        accepted, info = accept(accept_key, log_ratio)
        accepted = self.spread(lax.optimization_barrier(accepted))
        return _select(accepted, proposal, values), info
