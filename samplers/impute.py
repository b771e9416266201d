"""The kernel that imputes missing data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from samplers.arguments import require_function
from samplers.decisions import Acceptance, accept
from samplers.distributions import streams
from samplers.kernel import Key
from samplers.lanes import select

_Tree = TypeVar("_Tree")


def _ungrouped(accepted: Bool[Array, "values"]) -> Bool[Array, "values"]:
    """Each value has a term, and so a decision, to itself."""
    return accepted


def _require_same_shapes(proposal: PyTree, values: PyTree) -> None:
    """Raise ValueError unless every value has a proposal to itself. One that was broadcast would tie them together."""
    proposed = jax.tree.map(jnp.shape, proposal)
    wanted = jax.tree.map(jnp.shape, values)
    if proposed != wanted:
        raise ValueError(f"propose must draw every value, in the shapes {wanted}, but it gave {proposed}.")


def _require_flag_for_each(accepted: Bool[Array, "..."], values: PyTree) -> None:
    """Raise ValueError unless the decisions broadcast to every array of values."""
    for array in jax.tree.leaves(values):
        lengths = zip(reversed(accepted.shape), reversed(array.shape), strict=False)
        if accepted.ndim > array.ndim or any(flags not in (1, length) for flags, length in lengths):
            raise ValueError(
                f"log_likelihood and spread give decisions of shape {accepted.shape}, for values of shape "
                f"{array.shape}. Give a term for each place on the values' last axis, or spread the groups over it."
            )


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

    Raises:
        TypeError: If an argument is not a function.
        ValueError: In a step, if the proposals or the terms do not have the shapes of the values.
    """

    propose: Callable[[Key, PyTree], PyTree]
    log_likelihood: Callable[[PyTree, PyTree], Float[Array, "groups"]]
    spread: Callable[[Bool[Array, "groups"]], Bool[Array, "values"]] = _ungrouped

    def __post_init__(self) -> None:
        require_function("propose", self.propose, "key, data")
        require_function("log_likelihood", self.log_likelihood, "values, data")
        require_function("spread", self.spread, "flags")

    def __call__(self, key: Key, values: _Tree, data: PyTree) -> tuple[_Tree, Acceptance]:
        """Propose all the values of one chain anew, and keep those that are accepted."""
        propose_key, accept_key = streams.split(key)
        proposal = self.propose(propose_key, data)
        _require_same_shapes(proposal, values)
        log_ratio = self.log_likelihood(proposal, data) - self.log_likelihood(values, data)
        accepted, info = accept(accept_key, log_ratio)
        accepted = self.spread(lax.optimization_barrier(accepted))
        _require_flag_for_each(accepted, values)
        return select(accepted, proposal, values), info
