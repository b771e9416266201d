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


@contextmanager
def writing(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {place}: {error.strerror or error}. Make room, or choose another place."
        ) from None


def begins_as_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return b"".join(file.read(200).split()).startswith(b"".join(_BEGINNINGS.get(path.name, b"").split()))


def refuse_to_replace(path: Path) -> InputError:
    return InputError(f"{path} is not the output of an earlier run, and would be replaced. Choose another place.")


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def write_file(path: Path, write: Callable[[Path], object]) -> None:
    """Under another name at first, so that a failure leaves any earlier file whole."""
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".jaxreserve-", dir=path.parent) as folder:
            write(Path(folder) / path.name)
            _flush(Path(folder) / path.name)
            os.replace(Path(folder) / path.name, path)


class Folder:
    """The files of one kind of job in an output folder, which may hold other files too.

    They are written to a hidden folder. One rename marks that as complete, and they are then moved into place. If
    the process dies while moving them, whoever next opens the folder finishes the move.
    """

    def __init__(self, path: Path, kind: str, unlisted: tuple[str, ...] = ()) -> None:
        """``unlisted`` are files that are ours without a list of them, if the first is there."""
        self.path, self._unlisted = path, unlisted
        self._list, self._ready, self._partial = (
            path / f".jaxreserve-{kind}{end}" for end in (".txt", "-ready", "-partial")
        )
        if self._ready.is_dir():
            with writing(path):
                self._move()

    def _listed(self) -> list[str]:
        if not self._list.is_file():
            return list(self._unlisted) if self._unlisted and (self.path / self._unlisted[0]).exists() else []
        names = self._list.read_text(encoding="utf-8", errors="replace").splitlines()
        return [name for name in names if name and (self.path / name).resolve().is_relative_to(self.path.resolve())]

    def check(self, names: list[str]) -> None:
        """Before the work, rather than after it."""
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            ours = self._listed()
            for name in names:
                path = self.path / name
                if (
                    path.exists() and not (name in ours and path.is_file() and begins_as_ours(path))
                ) or path.parent.is_file():
                    raise refuse_to_replace(path if path.exists() else path.parent)

    @contextmanager
    def replacing(self, keep: tuple[str, ...] = ()) -> Iterator[Path]:
        """Yields where to write. The earlier files that are not written again, or named in ``keep``, are removed."""
        with writing(self.path):
            shutil.rmtree(self._partial, ignore_errors=True)
            self._partial.mkdir(parents=True)
            try:
                yield self._partial
                files = sorted(path for path in self._partial.rglob("*") if path.is_file())
                names = [path.relative_to(self._partial).as_posix() for path in files]
                self.check(names)
                kept = [name for name in self._listed() if name in keep]
                (self._partial / self._list.name).write_text(
                    "".join(f"{name}\n" for name in names + kept), encoding="utf-8"
                )
                for path in (*files, self._partial / self._list.name):
                    _flush(path)
                os.replace(self._partial, self._ready)
            finally:
                shutil.rmtree(self._partial, ignore_errors=True)
            self._move()

    def _move(self) -> None:
        new_list = self._ready / self._list.name
        if new_list.exists():
            names = new_list.read_text(encoding="utf-8").splitlines()
            for name in set(self._listed()) - set(names):
                with suppress(FileNotFoundError):
                    if begins_as_ours(self.path / name):
                        (self.path / name).unlink()
            for path in sorted(own for own in self._ready.rglob("*") if own.is_file() and own != new_list):
                target = self.path / path.relative_to(self._ready)
                target.parent.mkdir(exist_ok=True)
                os.replace(path, target)
            os.replace(new_list, self._list)
        shutil.rmtree(self._ready)
