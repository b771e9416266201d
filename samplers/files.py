"""Writing a file so that a crash leaves either the old one or the new."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO


def replace_file(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    """Write to a temporary file beside ``path``, and give it that name only once all of it is on disk.

    Args:
        path: The file to create or replace. Its folder must exist.
        write: Writes the contents to the open binary file that it is given.

    Raises:
        OSError: If the file cannot be written. Whatever was at ``path`` is then left as it was.
    """
    handle, temporary = tempfile.mkstemp(prefix=".partial-", dir=path.parent)
    try:
        with open(handle, "wb") as file:
            write(file)
            file.flush()
            os.fsync(handle)
        os.replace(temporary, path)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(temporary)
