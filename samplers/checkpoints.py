"""A long run's progress on disk, so that it can go on after a crash and give the same draws."""

import hashlib
import os
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from samplers.files import replace_file

FORMAT = 1
FIRST_STINT = 2  # chunks, before their speed is known

_place: ContextVar[tuple[Path, float] | None] = ContextVar("place", default=None)


@contextmanager
def checkpointing(folder: str | os.PathLike[str], seconds: float = 60.0) -> Iterator[None]:
    """Within this, ``sample`` saves its progress in the folder about this often, and starts from what it finds there.

    A file is named for the run's data, starting points, seed and lengths. Empty the folder after changing a kernel.
    """
    token = _place.set((Path(folder), seconds))
    try:
        yield
    finally:
        _place.reset(token)


class Reached(NamedTuple):
    steps: int
    goal: int  # the step at which the draws are next diagnosed
    thin: int
    state: Any
    kept: list[Any]  # draws, in parts
    info: list[Any]  # likewise, summed over steps


class Checkpoint:
    def __init__(self, identity: Any, arrays: Any) -> None:
        self.path, self.seconds = None, np.inf
        if (place := _place.get()) is not None:
            digest = hashlib.sha256(repr(identity).encode())
            for leaf in jax.tree.leaves(arrays):
                digest.update(np.ascontiguousarray(leaf).tobytes())
            self.path, self.seconds = place[0] / f"chains-{digest.hexdigest()[:24]}.npz", place[1]
        self.started = self.saved = time.perf_counter()
        self.chunks = 0

    def stint(self, most: int) -> int:
        """How many chunks to run before looking at the clock again."""
        if self.path is None:
            return most
        if not self.chunks:
            return min(most, FIRST_STINT)
        return int(np.clip(self.seconds * self.chunks / (time.perf_counter() - self.started), 1, most))

    def passed(self, chunks: int, reached: Reached) -> None:
        self.chunks += chunks
        if self.path is None or time.perf_counter() - self.saved < self.seconds:
            return
        arrays: Any = {str(number): leaf for number, leaf in enumerate(jax.tree.leaves(reached[3:]))}
        numbers = np.array([*reached[:3], len(reached.kept), len(reached.info)])
        self.path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(self.path, lambda file: np.savez(file, format=FORMAT, numbers=numbers, **arrays))
        self.saved = time.perf_counter()

    def load(self, example: Callable[[], tuple[Any, Any, Any]]) -> Reached | None:
        """``example`` gives a state, draws and info of the right structure. A file that does not fit is passed over."""
        if self.path is None or not self.path.exists():
            return None
        state, draws, info = example()
        try:
            with np.load(self.path, allow_pickle=False) as file:
                if file["format"] != FORMAT:
                    return None
                steps, goal, thin, parts, sums = file["numbers"].tolist()
                structure = jax.tree.structure((state, [draws] * parts, [info] * sums))
                leaves = [file[str(number)] for number in range(len(file.files) - 2)]
            return Reached(steps, goal, thin, *jax.tree.unflatten(structure, leaves))
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None
