"""Random decisions: whether to accept a proposal, and which of a few options to take."""

from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from samplers.distributions import streams
from samplers.kernel import Key

_FEW_WEIGHTS = 4  # up to this many, finding their maximum again for each costs less than a barrier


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

    Raises:
        TypeError: If the ratio is not made of real numbers, as when the arguments are swapped.
    """
    log_ratio = jnp.asarray(log_ratio)
    if not (jnp.issubdtype(log_ratio.dtype, jnp.floating) or jnp.issubdtype(log_ratio.dtype, jnp.signedinteger)):
        raise TypeError(f"log_ratio must be real numbers, not of type {log_ratio.dtype}. Call accept(key, log_ratio).")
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
