"""Writing a file so that a crash leaves either the old one or the new."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO


def replace_file(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    handle, name = tempfile.mkstemp(prefix=".partial-", dir=path.parent)
    try:
        with open(handle, "wb") as file:
            write(file)
            file.flush()
            os.fsync(handle)
        os.replace(name, path)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(name)
