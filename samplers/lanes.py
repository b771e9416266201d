"""Control flow that the chains of one program share."""

from collections.abc import Callable
from itertools import compress
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Bool

from samplers.devices import on_cpu
from samplers.positions import pieces

_FEW_CHAINS = 3  # up to this many, a product of a matrix with all their vectors is slower than one with each
_LARGE_CONSTANTS = 2**13  # numbers; from here on, a function is likely to spend its time on such products

_Tree = TypeVar("_Tree")


def select(condition: Bool[Array, "..."], if_true: _Tree, if_false: _Tree) -> _Tree:
    """Choose between two pytrees by one flag, or by one for each place on the arrays' last axis.

    Args:
        condition: The flags, which broadcast against every array.
        if_true: The pytree to take from where a flag is set.
        if_false: A pytree of the same structure, to take from elsewhere.

    Returns:
        A pytree of that structure, chosen element by element.
    """
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), if_true, if_false)


def in_any_chain(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Give the flag as it is, or under ``vmap`` one flag for all chains: whether any of theirs is set.

    A mapped loop or branch on each chain's own flag selects among copies of all that it carries, and takes both
    branches. One on this flag stays as it was written. Its body must then leave the chains alone that do not need it.
    """

    @jax.custom_batching.custom_vmap
    def shared(flag: Bool[Array, ""]) -> Bool[Array, ""]:
        return flag

    @shared.def_vmap
    def over_chains(chains: int, is_mapped: list[bool], flags: Bool[Array, "chains"]) -> tuple[Bool[Array, ""], bool]:
        return shared(flags.any()), False  # there may be another vmap around this one

    return shared(flag)


def when(condition: Bool[Array, ""], update: Callable[[_Tree], _Tree], value: _Tree) -> _Tree:
    """Update a value if a condition holds. Even under ``vmap``, the work is done only when some chain needs it.

    Args:
        condition: One chain's scalar flag.
        update: Takes the value to another of the same structure, shapes and types.
        value: A pytree of arrays.

    Returns:
        ``update(value)`` if the chain's own flag is set, and otherwise the value as it was.
    """
    return lax.cond(in_any_chain(condition), lambda: select(condition, update(value), value), lambda: value)


def chain_by_chain(function: Callable[[_Tree], _Tree]) -> Callable[[_Tree], _Tree]:
    """Have ``vmap`` loop over a function that factorises matrices. It must close over no traced value.

    On CPU a batch of factorisations waits for XLA's pool of threads from within it. Where programs run side by side
    and fill that pool, they wait for ever.
    """
    return jax.custom_batching.sequential_vmap(function)


def packed_while(unfinished: Callable[[_Tree], Bool[Array, ""]], body: Callable[[_Tree], _Tree], start: _Tree) -> _Tree:
    """``lax.while_loop``, with the float scalars and vectors of the carry laid end to end in one array.

    XLA copies each array of a carry by an operation of its own. On CPU it hands many such operations to other threads,
    which costs more than a small step does.
    """
    leaves, structure = jax.tree.flatten(start)
    is_packed = [jnp.result_type(leaf) == jnp.result_type(float) and jnp.ndim(leaf) < 2 for leaf in leaves]
    shapes = [jnp.shape(leaf) for leaf in compress(leaves, is_packed)]

    def pack(carry: _Tree) -> tuple[Array, list[Array]]:
        leaves = jax.tree.leaves(carry)
        others = [leaf for leaf, packed in zip(leaves, is_packed, strict=True) if not packed]
        return jnp.hstack(list(compress(leaves, is_packed))), others

    def unpack(carry: tuple[Array, list[Array]]) -> _Tree:
        vector, others = carry
        sources = {True: iter(pieces(vector, *shapes)), False: iter(others)}
        return jax.tree.unflatten(structure, [next(sources[packed]) for packed in is_packed])

    end = lax.while_loop(lambda carry: unfinished(unpack(carry)), lambda carry: pack(body(unpack(carry))), pack(start))
    return unpack(end)


def traced_once(function: Callable[[Array], _Tree], example: Array) -> Callable[[Array], _Tree]:
    """Trace a function of one array now, for several calls.

    Under ``vmap`` on CPU, a few chains take turns at it if it reads large arrays.
    """
    traced, result_shapes = jax.make_jaxpr(function, return_shape=True)(example)
    is_large = sum(jnp.size(constant) for constant in traced.consts) >= _LARGE_CONSTANTS

    def apply(argument: Array, *constants: Array) -> list[Array]:
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, constants))(argument)

    in_turns = jax.custom_batching.custom_vmap(apply)

    @in_turns.def_vmap
    def over_chains(chains: int, is_mapped: list[bool], *arrays: Array) -> tuple[list[Array], list[bool]]:
        def of_chain(chain: Array) -> list[Array]:
            return apply(*(array[chain] if mapped else array for array, mapped in zip(arrays, is_mapped, strict=True)))

        if chains <= _FEW_CHAINS:
            results = lax.map(of_chain, jnp.arange(chains))
        else:
            results = jax.vmap(apply, [0 if mapped else None for mapped in is_mapped])(*arrays)
        return results, [True] * len(results)

    chosen = in_turns if is_large and on_cpu() else apply
    structure = jax.tree.structure(result_shapes)
    return lambda argument: jax.tree.unflatten(structure, chosen(argument, *traced.consts))
