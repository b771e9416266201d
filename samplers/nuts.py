"""The No-U-Turn sampler, as a kernel for one block.

Momenta and slopes are along the columns of a root of the inverse mass matrix, where the mass is one. The chains of a
program build their trajectories in step, so they share the loops' counters; one that has finished idles.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from samplers.arguments import require_between, require_count, require_flag
from samplers.distributions import streams
from samplers.kernel import Key
from samplers.lanes import in_any_chain, packed_while, select, traced_once
from samplers.positions import LogDensity, require_density
from samplers.roots import Root, slopes, times
from samplers.tuning import learned, step_surplus
from samplers.walker import Walker, density_of

_DIVERGENCE = 1000.0  # the rise in energy at which a trajectory has left the true path, as in Stan
_DEEPEST = 30  # doublings, so that the leapfrogs can be counted in 32 bits


class Trajectory(NamedTuple):
    """The info of a step of ``NUTS``.

    Attributes:
        chance: The acceptance statistic: the mean, over the trajectory's points, of their Metropolis chances.
        nan_ratios: One if the density or its gradient was not a number on the way, or not finite at the start.
        divergences: One if the trajectory diverged. Then the draws may miss a region of high curvature.
        depth: How many times the trajectory was doubled.
        at_limit: One if it was ended by ``max_depth`` and not by a U-turn. That is slow, but not wrong.
        leapfrogs: Its steps, each of which took a gradient.
        step_size: The length of each.
        energy: The Hamiltonian at the point that was drawn.
    """

    chance: Float[Array, ""]
    nan_ratios: Float[Array, ""]
    divergences: Float[Array, ""]
    depth: Float[Array, ""]
    at_limit: Float[Array, ""]
    leapfrogs: Float[Array, ""]
    step_size: Float[Array, ""]
    energy: Float[Array, ""]


class _End(NamedTuple):
    """A point from which the trajectory can go on."""

    position: Float[Array, "size"]
    momentum: Float[Array, "axes"]
    slope: Float[Array, "axes"]


class _Draw(NamedTuple):
    """The point that is drawn from some part of the trajectory."""

    position: Float[Array, "size"]
    log_density: Float[Array, ""]
    energy: Float[Array, ""]


class _Span(NamedTuple):
    """The momenta of consecutive points: the first, the last and their sum."""

    first: Float[Array, "axes"]
    last: Float[Array, "axes"]
    total: Float[Array, "axes"]


class _Tally(NamedTuple):
    """Sums over the leapfrogs so far."""

    leapfrogs: Float[Array, ""]
    chances: Float[Array, ""]
    last_error: Float[Array, ""]  # of the energy, at the last of them


class _Subtree(NamedTuple):
    """One doubling, while it is built."""

    leaves: Int[Array, ""]
    end: _End
    draw: _Draw
    log_weight: Float[Array, ""]
    spans: Float[Array, "levels 3 axes"]  # at each level, a span of 2 ** level leaves that waits for its sibling
    valid: Bool[Array, ""]  # no part of it has turned or diverged
    tally: _Tally


class _Tree(NamedTuple):
    """The trajectory. Its momenta point from the back to the front."""

    doublings: Int[Array, ""]  # of the loop, which the chains share
    depth: Float[Array, ""]  # of this chain
    back: _End
    front: _End
    momentum_sum: Float[Array, "axes"]
    draw: _Draw
    log_weight: Float[Array, ""]
    growing: Bool[Array, ""]
    tally: _Tally


def _joined(left: _Span, right: _Span) -> tuple[_Span, Bool[Array, ""]]:
    """Join two spans, and say whether they still run straight.

    Besides the whole, each half is tried with the nearest point of the other, as in Stan. Without that, a trajectory
    on a nearly normal density may come full circle unnoticed.
    """
    whole = _Span(left.first, right.last, left.total + right.total)
    longer_left = _Span(left.first, right.first, left.total + right.first)
    longer_right = _Span(left.last, right.last, left.last + right.total)
    terms = [span.total * end for span in (whole, longer_left, longer_right) for end in (span.first, span.last)]
    return whole, jnp.stack(terms).sum(axis=1).min() > 0


def _is_sound(energy_error: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether a point has not diverged."""
    return jnp.isfinite(energy_error) & (energy_error < _DIVERGENCE)


def _reversed(tree: _Tree) -> _Tree:
    """The same trajectory, with time running the other way."""
    return tree._replace(
        back=tree.front._replace(momentum=-tree.front.momentum),
        front=tree.back._replace(momentum=-tree.back.momentum),
        momentum_sum=-tree.momentum_sum,
    )


class _Dynamics(NamedTuple):
    """All that is fixed along one trajectory."""

    density_and_gradient: Callable[[Array], tuple[Array, Array]]
    root: Root
    step_size: Float[Array, ""]
    first_energy: Float[Array, ""]
    max_depth: int

    def leapfrog(self, end: _End, moving: Bool[Array, ""]) -> tuple[_End, _Draw]:
        """Take one step. A chain that idles stays where it is, so that the density sees no wild position."""
        momentum = end.momentum + self.step_size / 2 * end.slope
        position = end.position + jnp.where(moving, self.step_size * times(self.root, momentum), 0.0)
        log_density, gradient = self.density_and_gradient(position)
        slope = slopes(gradient, self.root)
        momentum = momentum + self.step_size / 2 * slope
        energy = jnp.sum(momentum**2) / 2 - log_density
        return _End(position, momentum, slope), _Draw(position, log_density, energy)

    def add_leaf(self, key: Key, subtree: _Subtree) -> _Subtree:
        """Lengthen a subtree by one point, and test every span that this completes."""
        end, point = self.leapfrog(subtree.end, subtree.valid)
        error = point.energy - self.first_energy
        sound = _is_sound(error)
        chance = jnp.where(sound, jnp.exp(jnp.minimum(-error, 0.0)), 0.0)
        tally = _Tally(subtree.tally.leapfrogs + 1, subtree.tally.chances + chance, last_error=error)

        # Each point is drawn in proportion to its weight.
        log_weight = jnp.logaddexp(subtree.log_weight, -error)
        is_drawn = streams.uniform(streams.fold_in(key, subtree.leaves)) < jnp.exp(-error - log_weight)

        def join_level(level: Int[Array, ""], carry: tuple[Array, Array]) -> tuple[Array, Array]:
            right, valid = carry
            left = lax.dynamic_index_in_dim(subtree.spans, level, keepdims=False, allow_negative_indices=False)
            whole, straight = _joined(_Span(*left), _Span(*right))
            return jnp.stack(whole), valid & straight

        # As in binary counting, a leaf completes as many spans as its number has trailing ones.
        completed = lax.population_count(subtree.leaves ^ (subtree.leaves + 1)) - 1
        leaf = jnp.stack(_Span(end.momentum, end.momentum, end.momentum))
        span, valid = lax.fori_loop(0, completed, join_level, (leaf, subtree.valid & sound))
        spans = lax.dynamic_update_index_in_dim(subtree.spans, span, completed, 0, allow_negative_indices=False)
        return _Subtree(
            leaves=subtree.leaves + 1,
            end=end,
            draw=select(is_drawn, point, subtree.draw),
            log_weight=log_weight,
            spans=spans,
            valid=valid,
            tally=select(subtree.valid, tally, subtree.tally),
        )

    def double(self, key: Key, tree: _Tree) -> _Tree:
        """Add as many points again at one end of the trajectory, chosen at random."""
        choice_key, leaf_key = streams.split(streams.fold_in(key, tree.doublings))
        direction_uniform, draw_uniform = streams.uniform(choice_key, (2,))
        ends = select(direction_uniform < 0.5, _reversed(tree), tree)

        def unfinished(subtree: _Subtree) -> Bool[Array, ""]:
            return (subtree.leaves < 1 << tree.doublings) & in_any_chain(subtree.valid)

        subtree = _Subtree(
            leaves=jnp.int32(0),
            end=ends.front,
            draw=tree.draw,
            log_weight=jnp.array(-jnp.inf),
            spans=jnp.zeros((self.max_depth, len(_Span._fields), len(tree.momentum_sum))),
            valid=tree.growing,
            tally=tree.tally,
        )
        subtree = packed_while(unfinished, lambda subtree: self.add_leaf(leaf_key, subtree), subtree)

        old_span = _Span(ends.back.momentum, ends.front.momentum, ends.momentum_sum)
        new_span = _Span(*subtree.spans[tree.doublings])
        whole, straight = _joined(old_span, new_span)
        # The new half is favoured, which carries the draw further from the start.
        is_drawn = subtree.valid & (draw_uniform < jnp.exp(subtree.log_weight - tree.log_weight))
        return _Tree(
            doublings=tree.doublings + 1,
            depth=tree.depth + tree.growing,
            back=ends.back,
            front=subtree.end,
            momentum_sum=whole.total,
            draw=select(is_drawn, subtree.draw, tree.draw),
            log_weight=jnp.logaddexp(tree.log_weight, subtree.log_weight),
            growing=subtree.valid & straight,
            tally=subtree.tally,
        )

    def grow(self, key: Key, start: _End, log_density: Float[Array, ""], is_finite: Bool[Array, ""]) -> _Tree:
        """Double the trajectory from one point until it turns back, diverges or is as long as it may be."""

        def unfinished(tree: _Tree) -> Bool[Array, ""]:
            return (tree.doublings < self.max_depth) & in_any_chain(tree.growing)

        zero = jnp.zeros(())
        tree = _Tree(
            doublings=jnp.int32(0),
            depth=zero,
            back=start,
            front=start,
            momentum_sum=start.momentum,
            draw=_Draw(start.position, log_density, self.first_energy),
            log_weight=zero,
            growing=is_finite,
            tally=_Tally(leapfrogs=zero, chances=zero, last_error=zero),
        )
        return packed_while(unfinished, lambda tree: self.double(key, tree), tree)


def _info(tree: _Tree, step_size: Float[Array, ""], began: Bool[Array, ""]) -> Trajectory:
    """Report on a finished trajectory. One that could not begin counts as NaN."""
    tally = tree.tally
    met_nan = jnp.isnan(tally.last_error) | jnp.isneginf(tally.last_error) | ~began
    diverged = ~_is_sound(tally.last_error)
    chance = tally.chances / jnp.maximum(tally.leapfrogs, 1)
    return Trajectory(
        chance=chance,
        nan_ratios=met_nan.astype(float),
        divergences=diverged.astype(float),
        depth=tree.depth,
        at_limit=tree.growing.astype(float),
        leapfrogs=tally.leapfrogs,
        step_size=step_size,
        energy=tree.draw.energy,
    )


@dataclass(frozen=True)
class NUTS:
    """A kernel that follows the gradient until its path turns back. It suits blocks that are far from normal.

    This is the No-U-Turn sampler of Hoffman and Gelman (2014), with the multinomial draw and the generalised criterion
    of Betancourt (2017), "A conceptual introduction to Hamiltonian Monte Carlo". Warm-up tunes its step size and its
    mass matrix, so it can start from a plain position. Its info is a ``Trajectory``.

    Attributes:
        log_density: ``log_density(position, data)``, up to a constant. JAX must be able to differentiate it.
        dense: Whether the mass matrix learns the parameters' correlations as well as their scales. That needs a
            warm-up of at least six steps to a parameter. A walker that keeps to a subspace always has a dense one.
        target_acceptance: The mean acceptance statistic that warm-up aims for. Raise it to be rid of divergences.
        max_depth: The most times that a trajectory is doubled.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If ``target_acceptance`` is not strictly between 0 and 1, or ``max_depth`` not from 1 to 30.
    """

    log_density: LogDensity
    _: KW_ONLY
    dense: bool = False
    target_acceptance: float = 0.85
    max_depth: int = 10

    def __post_init__(self) -> None:
        require_density(self.log_density)
        require_flag("dense", self.dense)
        require_between("target_acceptance", self.target_acceptance, 0, 1)
        require_count("max_depth", self.max_depth, least=1, most=_DEEPEST)

    def _tuning_field(self, walker: Walker) -> str:
        """The field of the walker in which this kernel's tuning is kept."""
        if walker.dense_tuning is None and walker.diagonal_tuning is None:
            raise ValueError("NUTS needs a walker with its tuning. Start from walkers(...), or from a run's state.")
        if self.dense and walker.dense_tuning is None:
            raise ValueError("NUTS has dense=True, but its walker is diagonal. Use walkers(..., diagonal=False).")
        return "dense_tuning" if self.dense or walker.diagonal_tuning is None else "diagonal_tuning"

    def __call__(self, key: Key, walker: Walker, data: PyTree) -> tuple[Walker, Trajectory]:
        """Take one step of one chain, given the data that the block is conditional on."""
        density = density_of(self.log_density, walker)
        field = self._tuning_field(walker)
        position = walker.vector
        density_and_gradient = traced_once(jax.value_and_grad(lambda vector: density(vector, data)), position)

        # The other blocks have moved since the last step, so neither density nor gradient is carried over from it.
        log_density, gradient = density_and_gradient(position)
        is_finite = jnp.isfinite(log_density) & jnp.isfinite(gradient).all()
        tuning = learned(getattr(walker, field), position, gradient, is_finite)

        momentum_key, tree_key = streams.split(key)
        momentum = streams.normal(momentum_key, tuning.root.shape[-1:])
        energy = jnp.sum(momentum**2) / 2 - log_density
        dynamics = _Dynamics(density_and_gradient, tuning.root, jnp.exp(tuning.log_step), energy, self.max_depth)
        start = _End(position, momentum, slopes(gradient, tuning.root))
        tree = dynamics.grow(tree_key, start, log_density, is_finite)

        info = _info(tree, dynamics.step_size, is_finite)
        surplus = jnp.where(is_finite, step_surplus(info.chance, self.target_acceptance), 0.0)
        walker = walker.moved(tree.draw.position, tree.draw.log_density, is_finite)
        noted: dict[str, PyTree] = {field: tuning._replace(surplus=surplus)}
        return walker._replace(**noted), info
