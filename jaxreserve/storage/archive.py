"""The stored format: a zip file with a JSON manifest, NumPy arrays and Arrow tables. Nothing in it is code."""

import json
import zipfile
from pathlib import Path
from typing import Any

from jaxreserve.errors import InputError
from jaxreserve.reserve.context import versions
from jaxreserve.storage.encoding import Encoder, build, decode
from jaxreserve.storage.migrations import FORMAT, migrated

MANIFEST = "jaxreserve.json"


def write_archive(path: Path, kind: str, content: object) -> None:
    """Write a file in the present format.

    Args:
        path: The file, which is replaced without a check.
        kind: ``fit`` or ``reserve``.
        content: Records, arrays, tables and plain values.

    Raises:
        InputError: A part of the content cannot be stored.
    """
    with zipfile.ZipFile(path, "w", compresslevel=1) as archive:
        tree = Encoder(archive).encode(content)
        manifest = {"format": FORMAT, "kind": kind, "versions": versions(), "content": tree}
        archive.writestr(MANIFEST, json.dumps(manifest, allow_nan=False), zipfile.ZIP_DEFLATED)


def is_archive(path: Path) -> bool:
    """Say whether a path is a stored fit or reserve, of any format."""
    try:
        with zipfile.ZipFile(path) as archive:
            return MANIFEST in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def damaged(path: Path, error: Exception) -> InputError:
    """Word the error that a damaged file gave, for the user."""
    return InputError(
        f"{path} is damaged, or is not a stored fit or reserve ({type(error).__name__}: {error}).\n"
        "Restore it from a copy, or run again."
    )


def read_archive(path: Path) -> tuple[str, Any]:
    """Read a file of the present format or of any earlier one.

    Returns:
        Its kind, and its content as the present format has it.

    Raises:
        InputError: The file is missing or damaged, or is from a newer release.
    """
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            manifest = json.loads(archive.read(MANIFEST))
            if manifest["format"] <= FORMAT:
                content = decode(manifest["content"], archive)
                content = migrated(manifest["kind"], content, manifest["format"])
                return manifest["kind"], build(content)
    except Exception as error:  # a damaged file can fail in any of the libraries that read it
        raise damaged(path, error) from None
    raise InputError(
        f"{path} has format {manifest['format']}, from a newer jaxreserve; this one reads up to format {FORMAT}.\n"
        "Upgrade jaxreserve to open it."
    )
