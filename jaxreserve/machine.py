"""The device that a job runs on, and the user's cache of compiled programs."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Literal

from jaxreserve.errors import InputError
from jaxreserve.terminal import say
from samplers import use_cache
from samplers.devices import NoDevice, on_device

Device = Literal["cpu", "gpu"]
CACHE_VARIABLE = "JAXRESERVE_CACHE"
_CACHE_OFF = ("off", "0", "no", "false")  # the values of that variable that name no folder


@contextmanager
def using(device: Device | None) -> Iterator[None]:
    """Run a block's programs on one kind of device.

    Args:
        device: ``cpu`` or ``gpu``. With None JAX chooses, and takes a GPU if it has one.

    Raises:
        InputError: JAX finds no such device.
    """
    with ExitStack() as stack:
        try:
            stack.enter_context(on_device(device))
        except NoDevice:
            if device == "gpu":
                remedy = (
                    'For an NVIDIA GPU, install with pip install ".[cuda]" and check nvidia-smi; or use --device cpu.'
                )
            else:
                remedy = "Add cpu to JAX_PLATFORMS, or unset it."
            raise InputError(f"JAX finds no {str(device).upper()} on this machine.\n{remedy}") from None
        yield


def _default_cache_folder() -> Path:
    caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
    return Path(caches) / "jaxreserve"


@cache
def keep_programs() -> None:
    """Turn on the cache of compiled programs, or tell the user why it cannot be used.

    It changes JAX's settings for the whole process. So only jaxreserve's own processes call it: the command line, and
    a cluster's workers.
    """
    setting = os.environ.get(CACHE_VARIABLE, "")
    if setting.lower() in _CACHE_OFF:
        return
    try:
        folder = Path(setting).expanduser() if setting else _default_cache_folder()
        use_cache(folder, ("samplers", "jaxreserve"))
    except (OSError, RuntimeError) as error:
        cause = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) else error
        say(f"Compiled programs are not kept ({cause}). Set {CACHE_VARIABLE} to a folder of your own, or to off.")
