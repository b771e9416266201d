"""Programs kept on disk from one process to the next.

JAX's own cache saves compiling, but finds a program only once it has been traced, which takes nearly as long. So the
traced program is kept too, under a name made of its seal, the source code and the shapes. Only sealed code can be
named like that. Any other is traced in every process, and JAX's cache then finds it by its trace.
"""

import json
import os
import platform
import stat
import sys
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module, metadata
from pathlib import Path
from typing import NamedTuple

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from samplers.descriptions import is_sealed
from samplers.devices import on_cpu
from samplers.files import replace_file
from samplers.seals import Seal, seal
from samplers.traces import digest

LARGEST_BYTES = 2**30  # of all programs in the folder; beyond this, the oldest are deleted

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
    """Raised for a result whose containers another process could not build again."""


_stores: list[_Store] = []  # the one in use, if any


def _machine_digest() -> str:
    """Name the kind of processor, since compiled code suits only one, and several may share a home folder."""
    features = [platform.machine()]
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        feature_lines = (line for line in lines if line.startswith(("flags", "Features")))
        features.append(next(feature_lines, ""))
    return digest(features)[:_MACHINE_DIGITS]


def _code_digest(packages: Sequence[str]) -> str:
    """A hash of every source file of the packages, and of the libraries' versions."""
    sources = []
    for package in packages:
        root = Path(import_module(package).__path__[0])
        sources += [path.read_bytes() for path in sorted(root.rglob("*.py"))]
    versions = [metadata.version(library) for library in _LIBRARIES]
    return digest(versions, *sources)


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
        packages: Tracing is saved only for programs that are made wholly of sealed code from these packages, as the
            engine's own is. A program with any other code is traced in every process, since that code may read
            anything, but it is not compiled again.

    Raises:
        TypeError: If ``packages`` is a single string.
        ModuleNotFoundError: If one of them cannot be imported.
        PermissionError: If another user owns the folder or can write to it. Whoever can write to it can run code as
            its user.
        OSError: If the folder cannot be made.
    """
    if isinstance(packages, str):
        raise TypeError(f"packages must be a sequence of names, not {packages!r}. Write packages=[{packages!r}].")
    sealed = tuple(package for package in packages if is_sealed(import_module(package).__name__))
    root = Path(folder)
    subfolder = root / f"jax-{jax.__version__}-{_machine_digest()}"
    _make_private(root)
    _make_private(subfolder)
    _prune(root)
    _stores[:] = [_Store(subfolder, sealed, _code_digest(sealed))]
    _configure_jax(subfolder)


def _qualified_name(kind: type, store: _Store) -> list[str]:
    """The module and name of a class, which must come from the packages whose source is hashed."""
    package, _, _ = kind.__module__.partition(".")
    if package not in store.packages:
        raise _Uncacheable
    return [kind.__module__, kind.__qualname__]


def _platform() -> str:
    """The name by which ``jax.export`` knows the devices in use."""
    return "cpu" if on_cpu() else jax.export.default_export_platform()


def _trace_path(own_seal: Seal, args: tuple[PyTree, ...], store: _Store) -> Path:
    """The file of a program, named for all that its trace depends on."""
    array_types = [jax.typeof(leaf) for leaf in jax.tree.leaves(args)]
    name = digest(store.code_digest, _platform(), own_seal.name, array_types)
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
        if header["digest"] == digest(body):
            program = jax.export.deserialize(bytearray(body))
            return _Trace(program, jax.tree.structure(_from_outline(header["result"])))
    return None


def _write_trace(path: Path, trace: _Trace, store: _Store) -> None:
    """Keep a trace for later processes, if its result can be outlined and the file can be written."""
    structure = trace.result_structure
    placeholders = [jax.ShapeDtypeStruct((), float)] * structure.num_leaves
    with suppress(OSError, _Uncacheable):
        body = bytes(trace.program.serialize())
        header = {"digest": digest(body), "result": _outline(structure.unflatten(placeholders), store)}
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
        made now if need be. Without a cache, or for a program that is not sealed, it is the plain function.
    """
    bound = partial(function, *static)
    if not _stores:
        return bound
    store = _stores[0]
    own_seal = seal((function, static), args)
    if own_seal is None or own_seal.local or not own_seal.packages.issubset(store.packages):
        return bound
    path = _trace_path(own_seal, args, store)
    trace = _read_trace(path)
    if trace is None:
        trace = _make_trace(bound, args)
        _write_trace(path, trace, store)

    def call_trace(*arguments: PyTree) -> PyTree:
        results = trace.program.call(*jax.tree.leaves(arguments))
        return trace.result_structure.unflatten(results)

    return call_trace
