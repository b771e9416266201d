"""Which devices the programs run on. The choice follows a piece of work into the threads that it starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar

import jax

_kind: ContextVar[str | None] = ContextVar("kind", default=None)


class NoDevice(RuntimeError):
    """JAX has no device of the kind that was asked for."""


def cores() -> int:
    """Count the cores that this process may use.

    Returns:
        The size of the process's CPU affinity where the system tells it, and otherwise the machine's count, or 1.
    """
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def devices() -> list[jax.Device]:
    """List this process's devices of the kind that ``on_device`` chose, or else of JAX's default kind."""
    return jax.local_devices(backend=_kind.get())


def on_cpu() -> bool:
    """Say whether programs that are started here run on the CPU."""
    return bool(devices()[0].platform == "cpu")


@contextmanager
def jax_settings() -> Iterator[None]:
    """Enter 64-bit mode and the chosen device. JAX keeps both by thread, so every new thread needs this."""
    chosen_device = jax.default_device(devices()[0]) if _kind.get() else nullcontext()
    with jax.enable_x64(), chosen_device:
        yield


@contextmanager
def on_device(kind: str | None) -> Iterator[None]:
    """Run the programs within this context on one kind of device.

    Args:
        kind: ``"cpu"`` or ``"gpu"``, or None to keep whichever is chosen already.

    Raises:
        NoDevice: If JAX has no device of that kind.
    """
    if kind is None:
        yield
        return
    try:
        first_device = jax.local_devices(backend=kind)[0]
    except RuntimeError as error:
        raise NoDevice(str(error)) from None
    token = _kind.set(kind)
    try:
        with jax.default_device(first_device):
            yield
    finally:
        _kind.reset(token)
