"""Programs kept on disk from one process to the next.

JAX's own cache saves compiling, but finds a program only once it has been traced, which takes nearly as long. So the
traced program is kept too, under a name made of the source code, the static arguments and the shapes.
"""

import dataclasses
import hashlib
import json
import os
import platform
import stat
import sys
import types
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module, metadata
from pathlib import Path
from typing import NamedTuple

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from samplers.devices import on_cpu
from samplers.files import replace_file

LARGEST_BYTES = 2**30  # of all programs in the folder; beyond this, the oldest are deleted

_DIGEST_DIGITS = 32  # hexadecimal
_MACHINE_DIGITS = 8  # hexadecimal, in the name of a subfolder
_SHORTEST_COMPILE = 0.1  # seconds; a program that compiles faster is not worth a file
_LIBRARIES = ("jaxlib", "numpy", "optax", "scipy")  # beside JAX, those whose versions can change a traced program


class _Store(NamedTuple):
    """The folder of traced programs, and the code that they are valid for."""

    folder: Path
    packages: tuple[str, ...]
    code_digest: str  # of the packages' source, and of the libraries' versions


class _Trace(NamedTuple):
    """A traced program on flat lists of arrays, and the structure of its result."""

    program: jax.export.Exported
    result_structure: PyTreeDef


class _Uncacheable(Exception):
    """Raised for a value whose meaning the source code does not settle."""


_stores: list[_Store] = []  # the one in use, if any


def _digest(*parts: object) -> str:
    """A hash of values that their ``repr`` describes fully."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:_DIGEST_DIGITS]


def _machine_digest() -> str:
    """Name the kind of processor, since compiled code suits only one, and several may share a home folder."""
    features = [platform.machine()]
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        feature_lines = (line for line in lines if line.startswith(("flags", "Features")))
        features.append(next(feature_lines, ""))
    return _digest(features)[:_MACHINE_DIGITS]


def _code_digest(packages: Sequence[str]) -> str:
    """A hash of every source file of the packages, and of the libraries' versions."""
    sources = []
    for package in packages:
        root = Path(import_module(package).__path__[0])
        sources += [path.read_bytes() for path in sorted(root.rglob("*.py"))]
    versions = [metadata.version(library) for library in _LIBRARIES]
    return _digest(versions, *sources)


def _make_private(folder: Path) -> None:
    """Make a folder for this user alone, and refuse an existing one that others can write to."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if not hasattr(os, "getuid"):  # Windows has neither these owners nor these modes
        return
    others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if status.st_uid != os.getuid() or others_can_write:
        raise PermissionError(0, "other users can write to it", str(folder))


def _prune(root: Path) -> None:
    """Delete the oldest programs, of any version of JAX and any machine, until the rest fit in ``LARGEST_BYTES``."""
    any_machine = "[0-9a-f]" * _MACHINE_DIGITS
    with suppress(OSError):  # another process may be pruning too
        statuses = {path: path.stat() for path in root.glob(f"jax-[0-9]*-{any_machine}/*")}
        newest_first = sorted(statuses, key=lambda path: -statuses[path].st_mtime)
        total_bytes = 0
        for path in newest_first:
            total_bytes += statuses[path].st_size
            if total_bytes > LARGEST_BYTES:
                path.unlink()


def _configure_jax(folder: Path) -> None:
    """Turn on JAX's cache of compiled code, leaving alone whatever the user has set."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _SHORTEST_COMPILE)
    if jax.config.values["jax_logging_level"] in (None, "NOTSET"):
        # XLA takes two tuning hints in what it loads for processor features, and logs an error for each.
        jax.config.update("jax_logging_level", "CRITICAL")


def use_cache(folder: str | os.PathLike[str], packages: Sequence[str] = ("samplers",)) -> None:
    """From now on, keep programs on disk, so that later processes need neither trace nor compile them.

    It changes JAX's settings for the whole process: the folder of its compilation cache and its level of logging,
    where those are not set already. Each call deletes the oldest programs beyond 1 GiB.

    Args:
        folder: Where to keep them, in a subfolder for each version of JAX and kind of processor. It is made if need
            be, for this user alone.
        packages: Tracing is saved only for programs that are made wholly of functions from these packages. After any
            change to their source, every program is traced again.

    Raises:
        PermissionError: If another user owns the folder or can write to it. Whoever can write to it can run code as
            its user.
        OSError: If the folder cannot be made.
    """
    root = Path(folder)
    subfolder = root / f"jax-{jax.__version__}-{_machine_digest()}"
    _make_private(root)
    _make_private(subfolder)
    _prune(root)
    _stores[:] = [_Store(subfolder, tuple(packages), _code_digest(packages))]
    _configure_jax(subfolder)


def _qualified_name(definition: type | types.FunctionType, store: _Store) -> list[str]:
    """The module and name of a class or function, which must come from the packages whose source is hashed."""
    package, _, _ = definition.__module__.partition(".")
    if package not in store.packages:
        raise _Uncacheable
    return [definition.__module__, definition.__qualname__]


def _describe_function(function: types.FunctionType, store: _Store) -> list[object]:
    """Describe a function by where it is written, and by the values that it has captured."""
    code = function.__code__
    place = (code.co_firstlineno, list(code.co_positions())[-2:])  # lambdas share a name
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    return [_qualified_name(function, store), place, _describe((closure, function.__defaults__), store)]


def _describe(value: object, store: _Store) -> object:
    """Reduce a static argument to plain values, whose ``repr`` is the same in every process."""
    match value:
        case None | bool() | int() | float() | str():
            return value
        case tuple() | list():
            kind = type(value)
            name = kind.__name__ if kind in (tuple, list) else _qualified_name(kind, store)
            return [name, *(_describe(element, store) for element in value)]
        case dict():
            return _describe(list(value.items()), store)
        case partial():
            return _describe((value.func, value.args, value.keywords), store)
        case types.FunctionType():
            return _describe_function(value, store)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [_qualified_name(type(value), store), _describe(vars(value), store)]
    raise _Uncacheable


def _container_names(structure: PyTreeDef, store: _Store) -> list[str]:
    """Name the classes in a pytree. Their methods may be traced, so they too must come from the packages."""
    names = []
    node = structure.node_data()
    if node is not None:
        kind, _ = node
        if kind.__module__ != "builtins":
            names += _qualified_name(kind, store)
    for child in structure.children():
        names += _container_names(child, store)
    return names


def _platform() -> str:
    """The name by which ``jax.export`` knows the devices in use."""
    return "cpu" if on_cpu() else jax.export.default_export_platform()


def _trace_path(function: Callable[..., PyTree], args: tuple[PyTree, ...], store: _Store) -> Path:
    """The file of a program, named for all that its trace depends on."""
    leaves, structure = jax.tree.flatten(args)
    containers = (structure, _container_names(structure, store))
    array_types = [jax.typeof(leaf) for leaf in leaves]
    name = _digest(store.code_digest, _platform(), _describe(function, store), containers, array_types)
    return store.folder / f"traced-{name}"


def _outline(tree: object, store: _Store) -> object:
    """Write the containers of a result as JSON, with a zero for each array."""
    if tree is None:
        return None
    if isinstance(tree, jax.ShapeDtypeStruct):
        return 0
    if isinstance(tree, dict) and all(isinstance(key, str) for key in tree):
        return {"dict": {key: _outline(child, store) for key, child in tree.items()}}
    if isinstance(tree, tuple | list):
        is_named_tuple = hasattr(tree, "_fields")
        kind = _qualified_name(type(tree), store) if is_named_tuple else type(tree).__name__
        return {"kind": kind, "items": [_outline(child, store) for child in tree]}
    raise _Uncacheable


def _from_outline(node: object) -> PyTree:
    """Build the containers that ``_outline`` wrote."""
    match node:
        case {"dict": dict(children)}:
            return {key: _from_outline(child) for key, child in children.items()}
        case {"kind": [str(module), str(name)], "items": list(children)}:
            named_tuple = getattr(sys.modules[module], name)
            return named_tuple._make(map(_from_outline, children))
        case {"kind": kind, "items": list(children)}:
            container = list if kind == "list" else tuple
            return container(map(_from_outline, children))
    return node


def _read_trace(path: Path) -> _Trace | None:
    """Read a line of JSON and the serialised program after it, or give None if the file is missing or damaged."""
    with suppress(Exception):  # whatever went wrong, the program is traced again
        first_line, _, body = path.read_bytes().partition(b"\n")
        header = json.loads(first_line)
        if header["digest"] == _digest(body):
            program = jax.export.deserialize(bytearray(body))
            return _Trace(program, jax.tree.structure(_from_outline(header["result"])))
    return None


def _write_trace(path: Path, trace: _Trace, store: _Store) -> None:
    """Keep a trace for later processes, if its result can be outlined and the file can be written."""
    structure = trace.result_structure
    placeholders = [jax.ShapeDtypeStruct((), float)] * structure.num_leaves
    with suppress(OSError, _Uncacheable):
        body = bytes(trace.program.serialize())
        header = {"digest": _digest(body), "result": _outline(structure.unflatten(placeholders), store)}
        first_line = json.dumps(header).encode()
        replace_file(path, lambda file: file.write(first_line + b"\n" + body))


def _make_trace(function: Callable[..., PyTree], args: tuple[PyTree, ...]) -> _Trace:
    """Trace a function on flat arrays, since ``jax.export`` can serialise only the containers registered with it."""
    leaves, structure = jax.tree.flatten(args)
    result_structures = []

    def flat(*arrays: Array) -> list[Array]:
        result = function(*jax.tree.unflatten(structure, arrays))
        result_structures.append(jax.tree.structure(result))
        return jax.tree.leaves(result)

    program = jax.export.export(jax.jit(flat), platforms=[_platform()])(*leaves)
    return _Trace(program, result_structures[0])


def traceable(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], args: tuple[PyTree, ...]
) -> Callable[..., PyTree]:
    """Bind a function's static arguments, and make it quick to trace where there is a cache.

    Args:
        function: A pure function, to be called as ``function(*static, *args)``.
        static: Its first arguments, which are built into the program.
        args: Examples of its other arguments.

    Returns:
        A function of arguments like ``args``. After ``use_cache`` it calls the trace that is kept on disk, which is
        made now if need be. Without a cache, or for a program that cannot be named, it is the plain function.
    """
    bound = partial(function, *static)
    if not _stores:
        return bound
    store = _stores[0]
    try:
        path = _trace_path(bound, args, store)
    except _Uncacheable:
        return bound
    trace = _read_trace(path)
    if trace is None:
        trace = _make_trace(bound, args)
        _write_trace(path, trace, store)

    def call_trace(*arguments: PyTree) -> PyTree:
        results = trace.program.call(*jax.tree.leaves(arguments))
        return trace.result_structure.unflatten(results)

    return call_trace
