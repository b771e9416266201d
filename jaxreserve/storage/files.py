"""Where stored fits and reserves lie, and how one is saved without harm to what is there."""

import json
from pathlib import Path

from jaxreserve.errors import InputError
from jaxreserve.storage.archive import is_archive, write_archive
from jaxreserve.storage.folder import Folder, refuse_to_replace, write_file

FIT = "fit.zip"
RESERVE = "reserve.zip"


def run_folder(path: Path) -> Folder:
    """Open a run's output folder. That finishes any move of its files which a crash cut short."""
    return Folder(path, "run", ("summary.json", "claims.csv", "report.html"))


def write_json(value: object, path: Path) -> None:
    """Write plain values as strict JSON, laid out for people."""
    path.write_text(json.dumps(value, indent=2, allow_nan=False) + "\n")


def save(path: Path, kind: str, content: object) -> None:
    """Store something in one file, which appears whole or not at all.

    Args:
        path: The file to write.
        kind: ``fit`` or ``reserve``.
        content: Records, arrays, tables and plain values.

    Raises:
        InputError: The path is a folder or a file that is no stored fit or reserve, or cannot be written.
    """
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file, such as {path / RESERVE}.")
    if path.exists() and not is_archive(path):
        raise refuse_to_replace(path)
    write_file(path, lambda unfinished: write_archive(unfinished, kind, content))


def locate(path: Path) -> Path:
    """Find the stored file that a user means: the one that they named, or the reserve in a run's folder.

    Raises:
        InputError: The path is a folder with no stored run.
    """
    run_folder(path if path.is_dir() else path.parent)
    if not path.is_dir():
        return path
    if not (path / RESERVE).exists():
        raise InputError(f"{path} holds no stored run ({RESERVE}). Give the --out folder of jaxreserve run.")
    return path / RESERVE
