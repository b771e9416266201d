"""Programs kept on disk from one process to the next.

JAX's own cache saves compiling, but finds a program only once it has been traced, which takes nearly as long. So the
traced program is kept too, under a name made of the source code, the static arguments and the shapes.
"""

import dataclasses
import hashlib
import json
import os
import platform
import sys
import types
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax

from samplers.devices import on_cpu
from samplers.files import replace_file

LARGEST_BYTES = 2**30


class _Store(NamedTuple):
    folder: Path
    packages: tuple[str, ...]
    code: str  # a digest of their source, and of the libraries' versions


_stores: list[_Store] = []  # the one in use, if any


class _Unknown(Exception):
    """A value whose meaning the source code does not settle."""


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _machine() -> str:
    """Compiled code suits one kind of processor, and a home folder may be shared by several."""
    features = [platform.machine()]
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        features.append(next((line for line in lines if line.startswith(("flags", "Features"))), ""))
    return _digest(features)[:8]


def _make_private(folder: Path) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    found = folder.stat()
    if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022):
        raise PermissionError(0, "other users can write to it", str(folder))


def _prune(folder: Path) -> None:
    with suppress(OSError):  # another process may be pruning too
        files, total = [(path.stat(), path) for path in folder.glob(f"jax-[0-9]*-{'[0-9a-f]' * 8}/*")], 0
        for found, path in sorted(files, key=lambda own: -own[0].st_mtime):
            if (total := total + found.st_size) > LARGEST_BYTES:
                path.unlink()


def use_cache(folder: str | os.PathLike[str], packages: Sequence[str] = ("samplers",)) -> None:
    """From now on, keep programs in this folder. It changes JAX's settings for the whole process.

    Whoever can write to the folder can run code as its user, so one that others can write to raises PermissionError.
    Tracing is saved only for programs that are made wholly of functions from ``packages``.
    """
    root = Path(folder)
    own = root / f"jax-{jax.__version__}-{_machine()}"
    _make_private(root)
    _make_private(own)
    _prune(root)
    sources = [path for name in packages for path in sorted(Path(import_module(name).__path__[0]).rglob("*.py"))]
    versions = [metadata.version(name) for name in ("jaxlib", "numpy", "optax", "scipy")]
    _stores[:] = [_Store(own, tuple(packages), _digest(versions, *map(Path.read_bytes, sources)))]
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(own))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if jax.config.values["jax_logging_level"] in (None, "NOTSET"):
        # XLA takes two tuning hints in what it loads for processor features, and logs an error for each.
        jax.config.update("jax_logging_level", "CRITICAL")


def _named(kind: Any, store: _Store) -> list[str]:
    if kind.__module__.partition(".")[0] not in store.packages:
        raise _Unknown
    return [kind.__module__, kind.__qualname__]


def _described(value: Any, store: _Store) -> Any:
    match value:
        case None | bool() | int() | float() | str():
            return value
        case tuple() | list():
            kind = type(value).__name__ if type(value) in (tuple, list) else _named(type(value), store)
            return [kind, *(_described(own, store) for own in value)]
        case dict():
            return _described(list(value.items()), store)
        case partial():
            return _described((value.func, value.args, value.keywords), store)
        case types.FunctionType():
            held = ([cell.cell_contents for cell in value.__closure__ or ()], value.__defaults__)
            place = (value.__code__.co_firstlineno, list(value.__code__.co_positions())[-2:])  # lambdas share a name
            return [_named(value, store), place, _described(held, store)]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [_named(type(value), store), _described(vars(value), store)]
    raise _Unknown


def _containers(structure: Any, store: _Store) -> list[Any]:
    """Their methods may be traced, so they too must be the packages' own."""
    kind = structure.node_data() and structure.node_data()[0]
    own = [] if kind is None or kind.__module__ == "builtins" else _named(kind, store)
    return [*own, *(name for child in structure.children() for name in _containers(child, store))]


def _outline(tree: Any, store: _Store) -> Any:
    """The containers of a result, as JSON."""
    if isinstance(tree, dict) and all(isinstance(key, str) for key in tree):
        return {"dict": {key: _outline(own, store) for key, own in tree.items()}}
    if isinstance(tree, tuple | list):
        kind = _named(type(tree), store) if hasattr(tree, "_fields") else type(tree).__name__
        return {"kind": kind, "items": [_outline(own, store) for own in tree]}
    if tree is None or isinstance(tree, jax.ShapeDtypeStruct):
        return None if tree is None else 0
    raise _Unknown


def _from_outline(node: Any) -> Any:
    match node:
        case {"dict": items}:
            return {key: _from_outline(own) for key, own in items.items()}
        case {"kind": [module, name], "items": items}:
            return getattr(sys.modules[module], name)._make(map(_from_outline, items))
        case {"kind": kind, "items": items}:
            return (list if kind == "list" else tuple)(map(_from_outline, items))
    return node


def _traced(store: _Store, path: Path, function: Callable[..., Any], args: tuple[Any, ...]) -> tuple[Any, Any]:
    """The program on flat arrays, and the structure of its result."""
    with suppress(Exception):  # whatever is missing or damaged is made again
        head, _, body = path.read_bytes().partition(b"\n")
        found = json.loads(head)
        if found["digest"] == _digest(body):
            return jax.export.deserialize(bytearray(body)), jax.tree.structure(_from_outline(found["result"]))
    (leaves, structure), results = jax.tree.flatten(args), []

    def flat(*arrays: Any) -> list[Any]:
        result = function(*jax.tree.unflatten(structure, arrays))
        results.append(jax.tree.map(lambda own: jax.ShapeDtypeStruct((), float), result))
        return jax.tree.leaves(result)

    program = jax.export.export(jax.jit(flat), platforms=[_platform()])(*leaves)
    with suppress(OSError, _Unknown):
        body = bytes(program.serialize())
        head = json.dumps({"digest": _digest(body), "result": _outline(results[0], store)}).encode()
        replace_file(path, lambda file: file.write(head + b"\n" + body))
    return program, jax.tree.structure(results[0])


def _platform() -> str:
    return "cpu" if on_cpu() else jax.export.default_export_platform()


def traceable(function: Callable[..., Any], static: tuple[Any, ...], args: tuple[Any, ...]) -> Callable[..., Any]:
    """``function`` with its static arguments; where there is a cache, as a call of the program kept there."""
    whole = partial(function, *static)
    if not _stores:
        return whole
    store, (leaves, structure) = _stores[0], jax.tree.flatten(args)
    try:
        shapes = (structure, _containers(structure, store))
        name = _digest(store.code, _platform(), _described(whole, store), shapes, list(map(jax.typeof, leaves)))
        program, result = _traced(store, store.folder / f"traced-{name}", whole, args)
    except _Unknown:
        return whole
    return lambda *own: result.unflatten(program.call(*jax.tree.leaves(own)))
