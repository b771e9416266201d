"""Saves and loads fits and reserves."""

from os import PathLike
from pathlib import Path
from typing import Any

from jaxreserve.errors import InputError
from jaxreserve.fitting.fit import Fit
from jaxreserve.models.registry import MODELS
from jaxreserve.reserve.reserve import Reserve
from jaxreserve.storage.archive import damaged, is_archive, read_archive, write_archive
from jaxreserve.storage.folder import Folder, refuse_to_replace, write_file

FIT, RESERVE = "fit.zip", "reserve.zip"


def write(value: Fit | Reserve, path: Path) -> None:
    if isinstance(value, Reserve):
        write_archive(path, "reserve", value)
    else:
        write_archive(
            path, "fit", {"provenance": value._provenance, "book": value._book, "estimates": value._estimates()}
        )


def save(value: Fit | Reserve, path: str | PathLike[str]) -> None:
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file, such as {path / 'reserve.zip'}.")
    if path.exists() and not is_archive(path):
        raise refuse_to_replace(path)
    write_file(path, lambda own: write(value, own))


def run_folder(path: Path) -> Folder:
    return Folder(path, "run", ("summary.json", "claims.csv", "report.html"))


def has_fit_of(folder: Path, reserve: Reserve) -> bool:
    """Whether the folder's run is of the same book, model and settings."""

    def identity(own: Reserve) -> tuple[Any, ...]:
        return own._context.record["book"], own._provenance.model, own._provenance.settings

    return not (folder / RESERVE).exists() or identity(load(folder)) == identity(reserve)


def load(path: str | PathLike[str]) -> Any:
    """A fit or a reserve from the file that its ``save`` wrote; or, from the folder of a run, its reserve."""
    path = Path(path)
    run_folder(path if path.is_dir() else path.parent)
    if path.is_dir() and not (path := path / RESERVE).exists():
        raise InputError(f"{path.parent} holds no stored run ({RESERVE}). Give the --out folder of jaxreserve run.")
    kind, content = read_archive(path)
    try:
        if kind == "reserve":
            content.draws()
            return content
        own = content["provenance"]
        return MODELS[own.model](**own.settings)._restore(content["book"], own, content["estimates"])
    except Exception as error:  # its parts do not fit together
        raise damaged(path, error) from None
