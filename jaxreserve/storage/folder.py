"""Writes that are all or nothing, and that replace only what jaxreserve wrote."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxreserve.errors import InputError

# How files of these names begin when they are ours. They are checked even if listed, since users have such names too.
_BEGINNINGS = {
    "claims.csv": b"claim_id,origin,paid_to_date,",
    "left-out.csv": b"file,row,reason,amount left out",
    "summary.json": b'{"format":',
    "batch.csv": b"book,segment,valuation_date,model,seed,",
    "backtest.json": b'[{"model":',
}
_BEGINNING_BYTES = 200  # enough to hold any of those, however it is spaced


@contextmanager
def writing(place: Path) -> Iterator[None]:
    """Turn any failure of the file system within this block into a message that names the place.

    Raises:
        InputError: The block raised an ``OSError``.
    """
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {place}: {error.strerror or error}. Make room, or choose another place."
        ) from None


def _without_spaces(text: bytes) -> bytes:
    return b"".join(text.split())


def begins_as_ours(path: Path) -> bool:
    """Say whether a file begins as jaxreserve's file of that name does. Any file passes whose name has no such test."""
    expected = _BEGINNINGS.get(path.name, b"")
    with path.open("rb") as file:
        beginning = file.read(_BEGINNING_BYTES)
    return _without_spaces(beginning).startswith(_without_spaces(expected))


def refuse_to_replace(path: Path) -> InputError:
    """Make the error to raise when a file that jaxreserve did not write is in the way."""
    return InputError(f"{path} is not the output of an earlier run, and would be replaced. Choose another place.")


def _flush(path: Path) -> None:
    """Wait until a file is on the disk, so that no rename of it can get there first."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _files_under(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


def write_file(path: Path, write: Callable[[Path], object]) -> None:
    """Write one file under another name at first, so that a failure leaves any earlier file whole.

    Args:
        path: Where the file is to be. Its folder is made if need be.
        write: Writes the content to the path that it is given.

    Raises:
        InputError: The file cannot be written.
    """
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".jaxreserve-", dir=path.parent) as folder:
            unfinished = Path(folder) / path.name
            write(unfinished)
            _flush(unfinished)
            os.replace(unfinished, path)


class Folder:
    """The files of one kind of job in an output folder, which may hold other files too.

    They are written to a hidden folder. One rename marks that as complete, and they are then moved into place. If
    the process dies while moving them, whoever next opens the folder finishes the move. A hidden list says which files
    are the job's, and no other is ever replaced or removed.

    Attributes:
        path: The output folder.
    """

    def __init__(self, path: Path, kind: str, unlisted: tuple[str, ...] = ()) -> None:
        """Open the folder, and finish any move that was cut short.

        Args:
            path: The output folder, which need not exist yet.
            kind: The kind of job, such as ``run``. Each kind has a list of its own.
            unlisted: Files that count as the job's in a folder with no list, provided that the first of them is there.

        Raises:
            InputError: An unfinished move cannot be finished.
        """
        self.path = path
        self._unlisted = unlisted
        self._list = path / f".jaxreserve-{kind}.txt"
        self._partial = path / f".jaxreserve-{kind}-partial"
        self._ready = path / f".jaxreserve-{kind}-ready"
        if self._ready.is_dir():
            with writing(path):
                self._move_into_place()

    def _listed(self) -> list[str]:
        """The names of the job's files. A name that leads out of the folder is passed over."""
        if self._list.is_file():
            names = self._list.read_text(encoding="utf-8", errors="replace").splitlines()
            root = self.path.resolve()
            return [name for name in names if name and (self.path / name).resolve().is_relative_to(root)]
        if self._unlisted and (self.path / self._unlisted[0]).exists():
            return list(self._unlisted)
        return []

    def check(self, names: list[str]) -> None:
        """Make the folder, and make sure that these files may be written. Call it before the work, to fail early.

        Args:
            names: The files' paths within the folder.

        Raises:
            InputError: The folder cannot be made, or a file that is not the job's is in the way.
        """
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            listed = self._listed()
            for name in names:
                path = self.path / name
                if path.exists():
                    is_ours = name in listed and path.is_file() and begins_as_ours(path)
                    if not is_ours:
                        raise refuse_to_replace(path)
                elif path.parent.is_file():
                    raise refuse_to_replace(path.parent)

    @contextmanager
    def replacing(self, keep: tuple[str, ...] = ()) -> Iterator[Path]:
        """Replace the job's files with those that the block writes, all or none.

        Args:
            keep: Earlier files that are to stay. Any other that is not written again is removed.

        Yields:
            An empty folder to write the new files in.

        Raises:
            InputError: The files cannot be written, or one that is not the job's is in the way.
        """
        with writing(self.path):
            shutil.rmtree(self._partial, ignore_errors=True)
            self._partial.mkdir(parents=True)
            try:
                yield self._partial
                self._mark_ready(keep)
            finally:
                shutil.rmtree(self._partial, ignore_errors=True)
            self._move_into_place()

    def _mark_ready(self, keep: tuple[str, ...]) -> None:
        """List the new files, get them onto the disk, and make the one rename from which there is no way back."""
        files = _files_under(self._partial)
        names = [path.relative_to(self._partial).as_posix() for path in files]
        self.check(names)
        kept = [name for name in self._listed() if name in keep]
        new_list = self._partial / self._list.name
        new_list.write_text("".join(f"{name}\n" for name in names + kept), encoding="utf-8")
        for path in (*files, new_list):
            _flush(path)
        os.replace(self._partial, self._ready)

    def _move_into_place(self) -> None:
        """Move the ready files out. Their list goes last, so this can be repeated after a crash at any point."""
        new_list = self._ready / self._list.name
        if new_list.exists():
            self._remove_all_but(new_list.read_text(encoding="utf-8").splitlines())
            for path in _files_under(self._ready):
                if path != new_list:
                    target = self.path / path.relative_to(self._ready)
                    target.parent.mkdir(exist_ok=True)
                    os.replace(path, target)
            os.replace(new_list, self._list)
        shutil.rmtree(self._ready)

    def _remove_all_but(self, names: list[str]) -> None:
        """Remove the job's earlier files that are not among these."""
        for name in set(self._listed()) - set(names):
            with suppress(FileNotFoundError):
                if begins_as_ours(self.path / name):
                    (self.path / name).unlink()
