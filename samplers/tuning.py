"""How warm-up tunes the step size and the mass matrix of ``NUTS``.

The length of warm-up is not known, so the tuning must be fit for use after every step. The mass is estimated anew at
the end of each window, and the windows double in length. The step size is carried over each change of mass, and then
settles by stochastic approximation, whose last value needs no averaging.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from samplers.arrays import Floats
from samplers.lanes import chain_by_chain, select, when
from samplers.roots import Root, left_inverse

_FIRST_WINDOW = 5  # steps; the windows then end at 10, 20, 40 and so on, well before the usual ends of warm-up
_LARGEST_FALL = 2.0  # of the log step size in one step
_LARGEST_LOG_STEP = 3.0  # so that the step does not grow for ever on a flat density
_LONGEST_NEW_STEP = 1.5  # after a change of mass; a leapfrog on a standard normal is unstable from 2
_CROSSINGS_KEPT = 0.25  # after a change of mass, which lets the step size move more freely again
_LARGEST_RESCALING = 100.0  # of one axis in one window, whose few draws may all lie far out in a tail
_DRAWS_PER_AXIS = 1.5  # that a window needs before it estimates correlations
_FEWEST_DRAWS = 20  # likewise, however few the axes
_SHRINKAGE = 0.1  # of correlations towards zero, times the square of the axes per draw


class Window(NamedTuple):
    """Running moments of the positions and the gradients, in that order, by Welford's method.

    Attributes:
        end: The number of warm-up steps after which the window closes.
        draws: The draws so far.
        mean: Their means.
        scatter: Their sums of products about the means, or for a diagonal mass only of squares.
    """

    end: Int[Array, ""]
    draws: Int[Array, ""]
    mean: Float[Array, "2 size"]
    scatter: Float[Array, "2 size size"] | Float[Array, "2 size"]

    def with_draw(self, draw: Float[Array, "2 size"]) -> "Window":
        """Add a position and its gradient."""
        draws = self.draws + 1
        deviation = draw - self.mean
        products = deviation**2 if self.scatter.ndim == 2 else deviation[:, :, None] * deviation[:, None, :]
        scatter = jnp.where(self.draws > 0, self.scatter + self.draws / draws * products, 0.0)
        return self._replace(draws=draws, mean=self.mean + deviation / draws, scatter=scatter)


class Tuning(NamedTuple):
    """What ``NUTS`` has learned of a block, with one form of mass matrix.

    Attributes:
        root: A root of the inverse of the mass matrix.
        log_step: The log of the step size.
        surplus: How far the last trajectory says that the log step size is too low.
        last_surplus: The one before.
        crossings: How often the surplus has changed its sign, which slows the step size down.
        due: The number of warm-up steps so far, if the last is still to be learned from, and otherwise zero.
        window: The draws from which the next mass matrix is estimated.
    """

    root: Root
    log_step: Float[Array, ""]
    surplus: Float[Array, ""]
    last_surplus: Float[Array, ""]
    crossings: Float[Array, ""]
    due: Int[Array, ""]
    window: Window

    def marked(self, step: Int[Array, ""]) -> "Tuning":
        """Note that a step was one of warm-up.

        The learning itself waits for the kernel's next step. That has the gradient, given the data as they then
        are, and a program without ``NUTS`` is spared the code.
        """
        return self._replace(due=jnp.asarray(step + 1, self.due.dtype))


def first_tuning(root: Floats) -> Tuning:
    """Make the tuning of one chain before warm-up, in NumPy, from a guess at a root of the covariance.

    Args:
        root: A matrix shaped (size, axes) for a dense mass matrix, or standard deviations shaped (size,) for a diagonal
            one.

    Returns:
        The tuning with that root, an empty first window, and a step size of ``axes ** -0.25``.
    """
    size = len(root)
    axes = max(root.shape[-1], 1)
    window = (_FIRST_WINDOW, 0, np.zeros((2, size)), np.zeros((2, *[size] * root.ndim)))
    log_step = -np.log(axes) / 4  # the step that keeps the error of the energy steady as the dimension grows
    return Tuning._make([root, log_step, 0.0, 0.0, 0.0, 0, Window._make(window)])


def step_surplus(chance: Float[Array, ""], target: float) -> Float[Array, ""]:
    """Give Newton's step for the log step size, taking rejections to grow as the square of the step size.

    Args:
        chance: The last step's chance of acceptance.
        target: The chance that is aimed for, which is below 1.

    Returns:
        The change in the log step size, which is positive if the chance was above the target.
    """
    return (chance - target) / (2 * (1 - target))


def _with_next_step_size(tuning: Tuning) -> Tuning:
    """A Robbins-Monro step, whose gain falls only when the surplus changes its sign (Kesten 1958)."""
    crossings = tuning.crossings + (tuning.surplus * tuning.last_surplus < 0)
    change = jnp.maximum(tuning.surplus / (1 + crossings), -_LARGEST_FALL)
    log_step = jnp.minimum(tuning.log_step + change, _LARGEST_LOG_STEP)
    return tuning._replace(log_step=log_step, last_surplus=tuning.surplus, crossings=crossings)


def _rescaling(of_positions: Float[Array, "axes"], of_slopes: Float[Array, "axes"]) -> Float[Array, "axes"]:
    """The scales that make two variances equal. An axis on which either stood still keeps its scale."""
    scale = (of_positions / of_slopes) ** 0.25
    is_known = jnp.isfinite(scale) & (scale > 0)
    return jnp.where(is_known, jnp.clip(scale, 1 / _LARGEST_RESCALING, _LARGEST_RESCALING), 1.0)


def _dense_rescaling(
    of_positions: Float[Array, "axes axes"], of_slopes: Float[Array, "axes axes"], draws: Int[Array, ""]
) -> Float[Array, "axes axes"]:
    """The change of axes that makes two covariances equal, or only their diagonals if the draws are too few."""
    axes = len(of_positions)
    scale = _rescaling(jnp.diag(of_positions), jnp.diag(of_slopes))
    shrinkage = _SHRINKAGE * (axes / draws) ** 2
    kept = 1 - shrinkage * (1 - jnp.eye(axes))
    positions = kept * of_positions / jnp.outer(scale, scale)
    slopes = kept * of_slopes * jnp.outer(scale, scale)

    # The geometric mean of the positions' covariance and the inverse of the slopes'.
    lower = jnp.linalg.cholesky(slopes)
    eigenvalues, eigenvectors = jnp.linalg.eigh(lower.T @ positions @ lower)
    root = solve_triangular(lower.T, eigenvectors * eigenvalues**0.25)
    has_enough = draws >= max(_DRAWS_PER_AXIS * axes, _FEWEST_DRAWS)
    is_known = has_enough & jnp.isfinite(root).all() & (eigenvalues > 0).all()
    return scale[:, None] * jnp.where(is_known, root, jnp.eye(axes))


def _with_next_mass(tuning: Tuning) -> Tuning:
    """Close the window, and choose the axes on which its positions and its gradients have the same covariance.

    Those axes bring the density nearest to a standard normal in Fisher divergence. For a normal density they are
    exact as soon as the draws span its space, however poorly the chain has mixed.
    """
    root = tuning.root
    window = tuning.window
    of_positions, of_gradients = window.scatter
    if root.ndim == 1:
        of_slopes = of_gradients * root**2
        change = _rescaling(of_positions / root**2, of_slopes)
        new_root = root * change
        of_new_slopes = of_slopes * change**2
    else:
        whitener = left_inverse(root)
        of_slopes = root.T @ of_gradients @ root
        change = _dense_rescaling(whitener @ of_positions @ whitener.T, of_slopes, window.draws)
        new_root = root @ change
        of_new_slopes = change.T @ of_slopes @ change

    # The variance of the energy's error goes as the step to the fourth, times the sum of the squared curvatures.
    easing = jnp.log(jnp.sum(of_slopes**2) / jnp.sum(of_new_slopes**2)) / 4
    log_step = tuning.log_step + jnp.where(jnp.isfinite(easing), easing, 0.0)
    return tuning._replace(
        root=new_root,
        log_step=jnp.minimum(log_step, np.log(_LONGEST_NEW_STEP)),
        crossings=_CROSSINGS_KEPT * tuning.crossings,
        window=window._replace(end=2 * tuning.due, draws=jnp.zeros_like(window.draws)),
    )


def _restarted(tuning: Tuning) -> Tuning:
    """Begin the windows again, for a new warm-up, whose data may be new."""
    window = tuning.window._replace(end=jnp.maximum(2 * tuning.due, _FIRST_WINDOW), draws=0 * tuning.window.draws)
    return tuning._replace(crossings=0 * tuning.crossings, window=window)


def learned(
    tuning: Tuning, position: Float[Array, "size"], gradient: Float[Array, "size"], is_finite: Bool[Array, ""]
) -> Tuning:
    """Learn from the last step if it was one of warm-up, and otherwise change nothing.

    Args:
        tuning: As the last step left it.
        position: Where the chain stands now.
        gradient: That of the log density there.
        is_finite: Whether the density and its gradient are finite there. If not, there is nothing to learn.
    """

    def learn(tuning: Tuning) -> Tuning:
        precedes_window = 2 * tuning.due <= tuning.window.end
        tuning = select(precedes_window, _restarted(tuning), tuning)
        window = tuning.window.with_draw(jnp.stack([position, gradient]))
        tuning = select(is_finite, _with_next_step_size(tuning)._replace(window=window), tuning)
        tuning = when(tuning.due >= window.end, chain_by_chain(_with_next_mass), tuning)
        return tuning._replace(due=jnp.zeros_like(tuning.due))

    return when(tuning.due > 0, learn, tuning)
