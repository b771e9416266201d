"""Names for programs of our own code, found without tracing them.

A package that sets ``__sealed__ = True`` promises that what its functions trace depends only on their arguments and on
what they reach by name: no file, clock or environment variable. A program of such code is named for all the code
and all the values that it can reach. So a constant or a function that has been patched gives another name, and
anything foreign or unknown gives none. Libraries are taken to be as they were installed.
"""

import dis
import enum
import sys
import threading
import types
from collections.abc import Hashable, Iterator, Mapping
from functools import cache, cached_property
from operator import is_
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from samplers.descriptions import (
    BOOKKEEPING,
    LIBRARIES,
    Body,
    Definition,
    Reader,
    Unsealed,
    home_of,
    is_sealed,
    package_of,
)
from samplers.traces import digest

# The settings of JAX that change what a function traces to.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)


class Seal(NamedTuple):
    """The name of a program that is made wholly of sealed code.

    Attributes:
        name: A digest that is the same in every process.
        packages: Those that its code comes from.
        local: What has a meaning in this process only: meshes of devices, and the fingerprints of replays.
    """

    name: str
    packages: frozenset[str]
    local: tuple[Hashable, ...]


class _Names(NamedTuple):
    """The names that some code looks up, with those of the functions within it."""

    in_module: tuple[str, ...]
    attributes: tuple[str, ...]


@cache
def _names_in(code: types.CodeType) -> _Names:
    """Tell the globals that some code reads from the attributes, which may be those of a module."""
    loads = (step for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    in_module = {step.argval for step in loads}
    attributes = set(code.co_names)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            in_module.update(_names_in(inner).in_module)
            attributes.update(_names_in(inner).attributes)
    return _Names(tuple(sorted(in_module)), tuple(sorted(attributes)))


def _is_generated(function: types.FunctionType) -> bool:
    """Whether Python wrote this method, for a named tuple, a dataclass or a protocol."""
    home = home_of(function)
    if is_sealed(home):
        return function.__code__.co_filename.startswith("<") or function.__name__ == "__annotate__"
    return home.startswith("namedtuple_") or package_of(home) in sys.stdlib_module_names


def _members(kind: type) -> Iterator[tuple[str, object]]:
    """The methods and constants that were written in a class, with properties as their functions."""
    if issubclass(kind, enum.Enum):
        yield from kind.__members__.items()
        return
    fields = getattr(kind, "_fields", ())
    for name, member in list(vars(kind).items()):
        match member:
            case classmethod() | staticmethod():
                member = member.__func__
            case property():
                member = member.fget
            case cached_property():
                member = member.func
        if isinstance(member, types.FunctionType):
            if not _is_generated(member):
                yield name, member
        elif name not in fields and not BOOKKEEPING.fullmatch(name):
            yield name, member


def _module_of(definition: Definition) -> str:
    """The name of the module that a class or some code comes from."""
    return definition.__module__ if isinstance(definition, type) else definition.module


class _Reach:
    """All the code and values that some definitions reach by name, and a quick check that none has changed since."""

    def __init__(self, roots: tuple[Definition, ...]) -> None:
        self._reader = Reader(definitions=dict.fromkeys(roots))
        self._namespaces: dict[object, tuple[Mapping[str, object], list[object]]] = {}  # by module or class
        self._mutables: dict[int, tuple[object, object]] = {}  # by identity, each with its description

        descriptions: list[object] = []
        while len(descriptions) < len(self._reader.definitions):
            unread = list(self._reader.definitions)[len(descriptions) :]
            descriptions += map(self._definition, unread)
        self._functions = {function: (function.__code__, function.__defaults__) for function in self._reader.functions}
        self.name = digest(descriptions)
        self.packages = frozenset(package_of(_module_of(definition)) for definition in self._reader.definitions)

    def _watch(self, owner: type | types.ModuleType) -> None:
        """Note what every name in a module or class stands for."""
        if owner not in self._namespaces:
            self._namespaces[owner] = (vars(owner), list(vars(owner).values()))

    def _value(self, value: object) -> object:
        """Describe a value, and keep the description if the value can change in place."""
        mutables_before = self._reader.mutables
        description = self._reader.describe(value)
        if self._reader.mutables > mutables_before:
            self._mutables[id(value)] = (value, description)
        return description

    def _globals(self, module: types.ModuleType, names: _Names, seen: tuple[object, ...] = ()) -> object:
        """Describe whichever of these names a module has, and likewise in the modules among them."""
        if not is_sealed(module.__name__):
            if package_of(module.__name__) not in LIBRARIES:
                raise Unsealed(module)
            return module.__name__
        self._watch(module)
        wanted = names.attributes if seen else names.in_module
        seen = (*seen, module)
        described = []
        for name in wanted:
            if name not in vars(module) or BOOKKEEPING.fullmatch(name):
                continue
            value = getattr(module, name)
            if not isinstance(value, types.ModuleType):
                described.append((name, self._value(value)))
            elif value not in seen:
                described.append((name, self._globals(value, names, seen)))
        return described

    def _definition(self, definition: Definition) -> object:
        """Describe the members of a class, or the globals of a function."""
        if isinstance(definition, Body):
            return self._globals(sys.modules[definition.module], _names_in(definition.code))
        self._watch(definition)
        bases = self._value(definition.__bases__)
        return [bases, *((name, self._value(member)) for name, member in _members(definition))]

    def is_current(self) -> bool:
        """Say whether everything is still as it was read."""
        for namespace, values in self._namespaces.values():
            now = list(namespace.values())
            if len(now) != len(values) or not all(map(is_, now, values)):
                return False
        for function, (code, defaults) in self._functions.items():
            if function.__code__ is not code or function.__defaults__ is not defaults:
                return False
        try:
            return all(Reader().describe(value) == described for value, described in self._mutables.values())
        except Unsealed:
            return False

    def clear_memos(self) -> None:
        """Forget the results that functions have kept, which may rest on what has changed."""
        for memo in self._reader.memos:
            memo.cache_clear()


class _Reaches:
    """What has been read so far, by the definitions that the reading began from."""

    def __init__(self) -> None:
        self._known: dict[tuple[Definition, ...], _Reach] = {}
        self._lock = threading.RLock()
        self._edition = 0

    def edition(self) -> int:
        """Drop what is out of date, and count the times that anything was."""
        with self._lock:
            for roots, reach in list(self._known.items()):
                if not reach.is_current():
                    reach.clear_memos()
                    del self._known[roots]
                    self._edition += 1
            return self._edition

    def of(self, roots: tuple[Definition, ...]) -> _Reach:
        """Give what these definitions reach at present."""
        with self._lock:
            if roots not in self._known or not self._known[roots].is_current():
                self.edition()
                self._known[roots] = _Reach(roots)
            return self._known[roots]


_reaches = _Reaches()


def edition() -> int:
    """Give a number that grows whenever sealed code has been patched, so that JAX's earlier traces are out of date."""
    return _reaches.edition()


def seal_or_raise(static: object, args: PyTree) -> Seal:
    """Do as ``seal``, but raise ``Unsealed`` with the value that stands in the way."""
    reader = Reader()
    description = (reader.describe(static), reader.structure(jax.tree.structure(args)))
    reach = _reaches.of(tuple(reader.definitions))
    settings = [getattr(jax.config, name, None) for name in _SETTINGS]
    return Seal(digest(description, reach.name, settings), reach.packages, tuple(reader.local))


def seal(static: object, args: PyTree) -> Seal | None:
    """Name a program without tracing it, if it is made wholly of sealed code.

    Args:
        static: The function, with whatever is built into the program.
        args: Its arguments. Their containers go into the name, but their arrays do not.

    Returns:
        The name, or None if only a trace can tell what the program does.
    """
    try:
        return seal_or_raise(static, args)
    except (Unsealed, RecursionError):  # the latter for a value that holds itself
        return None
