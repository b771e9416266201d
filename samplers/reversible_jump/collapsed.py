"""Moves of the jumps alone, for normal data with independent normal levels, which integrate out exactly.

Such a move proposes no level, so it costs less and is accepted more often. The levels are drawn once, after the moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from samplers.reversible_jump.levels import IndependentNormal
from samplers.reversible_jump.moves import REJECTED, rearrange
from samplers.reversible_jump.positions import Positions
from samplers.reversible_jump.step_function import StepFunction, take
from samplers.reversible_jump.sufficient import Quadratic, SummedTable

UNIFORMS_PER_MOVE = 4  # for the kind, the place, the length of a shift, and acceptance


class Conjugate(NamedTuple):
    """Normal data as running sums, with the prior that is conjugate to them."""

    table: SummedTable
    quadratic: Quadratic
    prior: IndependentNormal

    def _posterior(self, start: Array, end: Array) -> tuple[Array, Array]:
        """The information and the precision of a segment's level, less the prior's mean."""
        size = take(self.table.sizes, end) - take(self.table.sizes, start)
        total = take(self.table.totals, end) - take(self.table.totals, start)
        centre, precision = self.quadratic
        information = (total + size * (centre - self.prior.mean)) * precision
        return information, precision * jnp.maximum(size, 0.0) + self.prior.precision

    def log_marginal_ratio(self, left: Array, old_middle: Array, new_middle: Array, right: Array) -> Float[Array, ""]:
        """Return the log ratio of marginal likelihoods when the jump within a window moves.

        A middle at the right edge means no jump: the empty segment after it has a marginal likelihood of 1.
        """

        def fit_and_volume(middle: Array) -> tuple[Array, Array]:
            first_information, first_precision = self._posterior(left, middle)
            second_information, second_precision = self._posterior(middle, right)
            fit = first_information**2 / first_precision + second_information**2 / second_precision
            return fit, first_precision * second_precision

        old_fit, old_volume = fit_and_volume(old_middle)
        new_fit, new_volume = fit_and_volume(new_middle)
        return (new_fit - old_fit + jnp.log(old_volume / new_volume)) / 2

    def draw_levels(self, normal: Float[Array, "max_jumps+1"], edges: Array) -> Float[Array, "max_jumps+1"]:
        """Turn standard normal numbers into a draw of the levels, given the jumps.

        Args:
            normal: A standard normal number for each slot, shaped (max_jumps + 1,).
            edges: The function's edges, shaped (max_jumps + 2,).

        Returns:
            A level for each slot, from its full conditional. For padding that is the prior.
        """
        information, precision = self._posterior(edges[:-1], edges[1:])
        return self.prior.mean + information / precision + normal * lax.rsqrt(precision)


def move_jump(
    uniform: Float[Array, "4"], function: StepFunction, conjugate: Conjugate, positions: Positions
) -> tuple[StepFunction, Int[Array, ""]]:
    """Try one birth, death or shift, and give its outcome. The levels mean nothing until they are drawn again.

    Args:
        uniform: Four uniform numbers, for the kind of move, its place, the length of a shift, and acceptance.
        function: One chain's step function.
        conjugate: The data's running sums, and the prior on levels.
        positions: The prior on the number and positions of jumps.

    Returns:
        The function, with new jumps if the move was accepted, and the code of the outcome as ``moves`` defines it.
    """
    move = rearrange(uniform[:3], function, positions)
    log_ratio = conjugate.log_marginal_ratio(*move.window) + move.log_ratio
    outcome = move.decide(uniform[3], log_ratio)
    accepted = outcome > REJECTED
    n_jumps = function.n_jumps + jnp.where(accepted, move.change, 0)
    return function._replace(n_jumps=n_jumps, edges=move.applied(function.edges, accepted)), outcome
