"""Descriptions of our own functions, classes and values that are the same in every process. Seals are made of them."""

import enum
import re
import sys
import types
from collections.abc import Hashable
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import date, timedelta
from fractions import Fraction
from functools import cache, partial
from operator import attrgetter, itemgetter
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from samplers.traces import Replay, array_digest, digest

_THIRD_PARTY = frozenset({"jax", "jaxlib", "jaxtyping", "numpy", "optax", "pandas", "scipy"})
LIBRARIES = _THIRD_PARTY | sys.stdlib_module_names
_PLAIN = frozenset({type(None), type(...), bool, int, float, complex, str, bytes, range, date, timedelta, Fraction})
# Type annotations, which inner functions evaluate, and the like hold nothing that could be traced.
_INERT = (ContextVar, TypeVar, types.GenericAlias, types.UnionType, types.MemberDescriptorType)
_MEMO = type(cache(len))
BOOKKEEPING = re.compile(r"__\w+__|_abc_impl|_is_protocol")  # attributes that Python gives to classes


class Unsealed(Exception):
    """Raised for a value whose meaning sealed code does not settle."""


class Body(NamedTuple):
    """The code of a function, and the module in which it looks names up."""

    code: types.CodeType
    module: str


Definition: TypeAlias = Body | type


def package_of(module: str) -> str:
    """The top-level package of a module.

    Args:
        module: A module's dotted name.

    Returns:
        The part of the name before its first dot.
    """
    return module.partition(".")[0]


def is_sealed(module: str) -> bool:
    """Say whether the module of this name belongs to a sealed package.

    Args:
        module: A module's dotted name.

    Returns:
        True if its top-level package has been imported, and sets ``__sealed__`` to True.
    """
    return getattr(sys.modules.get(package_of(module)), "__sealed__", False) is True


def home_of(function: types.FunctionType) -> str:
    """The module in which a function was written. Its ``__module__`` may be copied from a function that it wraps.

    Args:
        function: A Python function.

    Returns:
        The ``__name__`` among its globals.
    """
    return str(function.__globals__.get("__name__"))


def _library_name(value: object) -> str:
    """The name under which a library offers this very object."""
    if isinstance(value, np.ufunc):
        return repr(value)
    module = str(getattr(value, "__module__", ""))
    name = str(getattr(value, "__name__", ""))
    is_library_class = isinstance(value, type) and package_of(module) in _THIRD_PARTY
    is_offered = package_of(module) in LIBRARIES and getattr(sys.modules.get(module), name, None) is value
    if is_library_class or is_offered:
        return f"{module}.{name}"
    raise Unsealed(value)


def _constant(value: object) -> object:
    """A constant of compiled Python, in a form whose ``repr`` is the same in every process."""
    if isinstance(value, types.CodeType):
        return _code_digest(value)
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value


@cache
def _code_digest(code: types.CodeType) -> str:
    """A hash of what a function's code does, wherever it stands in its file."""
    constants = [_constant(value) for value in code.co_consts]
    return digest(code.co_qualname, code.co_code, code.co_names, code.co_varnames, constants)


@dataclass
class Reader:
    """Reduces values to plain ones whose ``repr`` is the same in every process, and notes what it meets."""

    definitions: dict[Definition, None] = field(default_factory=dict)  # a set that keeps its order
    functions: list[types.FunctionType] = field(default_factory=list)
    memos: list = field(default_factory=list)  # functions under ``functools.cache``
    local: list[Hashable] = field(default_factory=list)
    mutables: int = 0  # how many of the values can change in place

    def describe(self, value: object) -> object:
        """Describe any value. Code and classes are only named, and noted in ``definitions``."""
        if type(value) in _PLAIN or isinstance(value, np.generic | np.dtype):
            return repr(value)
        match value:
            case enum.Enum():
                return [type(value).__qualname__, value.name, self.describe(value.value)]
            case tuple():
                return [self._class(type(value)), *map(self.describe, value)]
            case slice():
                return ["slice", self.describe((value.start, value.stop, value.step))]
            case re.Pattern():
                return ["pattern", value.pattern, value.flags]
            case itemgetter() | attrgetter():
                return self.describe(value.__reduce__())
            case types.FunctionType() if is_sealed(home_of(value)):
                return self._function(value)
            case types.FunctionType() if home_of(value) == "contextlib" and hasattr(value, "__wrapped__"):
                return ["context", self.describe(value.__wrapped__)]
            case types.FunctionType() if home_of(value).startswith("namedtuple_"):  # a constructor that Python wrote
                return [value.__qualname__, self.describe(value.__defaults__)]
            case type():
                return self._class(value)
            case types.MethodType():
                return self.describe((value.__func__, value.__self__))
            case Replay():
                self.local.append(value.fingerprint)
                return value.fingerprint.name
            case jax.sharding.Mesh():
                self.local.append(value)
                return "mesh"
        return self._changeable(value)

    def _changeable(self, value: object) -> object:
        """Describe a container, a wrapper of functions, or an instance."""
        contents: object
        if isinstance(value, _INERT) or type(value).__module__ == "typing":
            return type(value).__name__
        if isinstance(value, _MEMO):
            self.memos.append(value)
            return self.describe(value.__wrapped__)
        match value:
            case np.ndarray() | jax.Array() if np.issubdtype(value.dtype, np.number) or value.dtype == bool:
                contents = array_digest(value)
            case list():
                contents = tuple(value)
            case dict() | types.MappingProxyType():
                contents = tuple(value.items())
            case set() | frozenset():
                contents = tuple(sorted(value, key=repr))
            case partial():
                contents = (value.func, value.args, value.keywords)
            case jax.custom_jvp() | jax.custom_vjp() if is_sealed(value.__module__):
                contents = {name: part for name, part in vars(value).items() if not BOOKKEEPING.fullmatch(name)}
            case _ if is_sealed(type(value).__module__) and hasattr(value, "__dict__"):
                contents = vars(value)
            case _:
                return _library_name(value)
        self.mutables += 1
        return [self._class(type(value)), self.describe(contents)]

    def _class(self, kind: type) -> str:
        """Name a class."""
        if kind.__module__ == "builtins":
            return kind.__name__
        if not is_sealed(kind.__module__):
            return _library_name(kind)
        self.definitions[kind] = None
        return f"{kind.__module__}.{kind.__qualname__}"

    def _function(self, function: types.FunctionType) -> list[object]:
        """Describe a function by its code, and by the values that it has captured."""
        body = Body(function.__code__, home_of(function))
        self.definitions[body] = None
        self.functions.append(function)
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        captured = (cells or None, function.__defaults__, function.__kwdefaults__)
        return [body.module, _code_digest(body.code), self.describe(captured)]

    def structure(self, structure: PyTreeDef) -> object:
        """Describe the containers of a pytree, whose methods and static fields may be traced."""
        node = structure.node_data()
        if node is None:
            return None
        kind, static_fields = node
        return [self._class(kind), self.describe(static_fields), *map(self.structure, structure.children())]
