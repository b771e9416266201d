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


@contextmanager
def using(device: Device | None) -> Iterator[None]:
    """By default JAX chooses, and takes a GPU if it has one."""
    with ExitStack() as stack:
        try:
            stack.enter_context(on_device(device))
        except NoDevice:
            remedy = (
                'For an NVIDIA GPU, install with pip install ".[cuda]" and check nvidia-smi; or use --device cpu.'
                if device == "gpu"
                else "Add cpu to JAX_PLATFORMS, or unset it."
            )
            raise InputError(f"JAX finds no {str(device).upper()} on this machine.\n{remedy}") from None
        yield


@cache
def keep_programs() -> None:
    """Turn the cache on for this process. Only our own processes do: the command line, and a cluster's workers."""
    wish = os.environ.get(CACHE_VARIABLE, "")
    if wish.lower() in ("off", "0", "no", "false"):
        return
    try:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        use_cache(Path(wish).expanduser() if wish else Path(home) / "jaxreserve", ("samplers", "jaxreserve"))
    except (OSError, RuntimeError) as error:
        cause = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) else error
        say(f"Compiled programs are not kept ({cause}). Set {CACHE_VARIABLE} to a folder of your own, or to off.")
