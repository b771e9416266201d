"""Which devices the programs run on. The choice follows a piece of work into the threads that it starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import jax

_kind: ContextVar[str | None] = ContextVar("kind", default=None)


class NoDevice(RuntimeError):
    """JAX has no device of the kind that was asked for."""


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def devices() -> list[Any]:
    return jax.local_devices(backend=_kind.get())


def on_cpu() -> bool:
    return bool(devices()[0].platform == "cpu")


@contextmanager
def jax_settings() -> Iterator[None]:
    """64-bit floats and the chosen device, which JAX keeps by thread."""
    with jax.enable_x64(), jax.default_device(devices()[0]) if _kind.get() else nullcontext():
        yield


@contextmanager
def on_device(kind: str | None) -> Iterator[None]:
    """Run on the ``"cpu"`` or the ``"gpu"``; or, with None, on whichever is chosen already."""
    if kind is None:
        yield
        return
    try:
        first = jax.local_devices(backend=kind)[0]
    except RuntimeError as error:
        raise NoDevice(str(error)) from None
    token = _kind.set(kind)
    try:
        with jax.default_device(first):
            yield
    finally:
        _kind.reset(token)
