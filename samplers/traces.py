"""What a function does now, found by tracing it: the only safe name for a program of code that is not our own.

A function may read a global, a closure's variable, an attribute or an array that has changed since its last call.
Its trace holds the values that it read, so two functions with the same trace are the same program.
"""

import hashlib
import itertools
import re
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

_DIGEST_DIGITS = 32  # hexadecimal
_CALLBACK = re.compile(r"custom_call @\w*callback")

# JAX keeps the trace of every jitted function and loop body, whatever has become of the globals that they read.
# It looks them up by this value too.
_occasion = jax.make_user_context(None)
_numbers = itertools.count()


def digest(*parts: object) -> str:
    """Hash values that their ``repr`` describes fully."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:_DIGEST_DIGITS]


def array_digest(array: np.ndarray | Array) -> str:
    """Hash an array's type, shape and contents.

    Args:
        array: A NumPy or JAX array, which is read on the host.

    Returns:
        Hexadecimal digits of a SHA-256 hash, as ``digest`` gives them.
    """
    values = np.asarray(array)
    return digest(str(values.dtype), values.shape, hashlib.sha256(values.tobytes()).digest())


def on_occasion(occasion: Hashable) -> AbstractContextManager[None]:
    """Give a context in which JAX reuses only the traces that it made on the same occasion."""
    return _occasion(occasion)


class Fingerprint(NamedTuple):
    """What tells a program from every other.

    Attributes:
        name: A digest that is the same in every process. It is None if the program calls back into Python, where it
            may do anything.
        local: What else must be equal within one process, such as the classes of the results.
    """

    name: str | None
    local: Hashable


class Trace(NamedTuple):
    """A function's operations and constants, at the moment when it was traced."""

    traced: jax.stages.Traced
    lowered: jax.stages.Lowered
    fingerprint: Fingerprint


def trace_afresh(function: Callable[..., PyTree], args: tuple[PyTree, ...]) -> Trace:
    """Trace a function, and every function that it calls, without relying on any earlier trace.

    Args:
        function: A pure function.
        args: Examples of its arguments, as arrays or their shapes.
    """
    # With unused arguments dropped, programs that read different ones would look alike.
    jitted = jax.jit(lambda *arrays: function(*arrays), keep_unused=True)
    with on_occasion(("afresh", next(_numbers))):
        traced = jitted.trace(*args)
    lowered = traced.lower()
    text = lowered.as_text()
    if _CALLBACK.search(text):
        return Trace(traced, lowered, Fingerprint(name=None, local=object()))

    # Where JAX passes large constants as hidden arguments, the text lacks their values.
    hidden_constants = getattr(lowered._lowering, "const_args", ())
    name = digest(text, [array_digest(constant) for constant in hidden_constants])
    structures = (lowered.in_tree, lowered.out_tree)
    return Trace(traced, lowered, Fingerprint(name, local=(structures, repr(structures))))


@dataclass(frozen=True, eq=False)
class Replay:
    """A function that repeats a trace, so that no later change to the traced code's variables can reach it.

    Attributes:
        operations: Maps the arrays of the arguments to those of the result.
        result_structure: The containers of the result.
        fingerprint: That of the trace.
    """

    operations: Callable[..., list[Array]]
    result_structure: PyTreeDef
    fingerprint: Fingerprint

    def __call__(self, *args: PyTree) -> PyTree:
        """Apply the operations to arguments of the shapes that were traced."""
        return self.result_structure.unflatten(self.operations(*jax.tree.leaves(args)))


def replay_of(trace: Trace) -> Replay:
    """Make the function that repeats a trace."""
    return Replay(jaxpr_as_fun(trace.traced.jaxpr), trace.lowered.out_tree, trace.fingerprint)
