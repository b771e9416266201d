"""A long run's progress on disk, so that it can go on after a crash and give the same draws."""

import os
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from samplers.files import replace_file
from samplers.run_arguments import check_amount
from samplers.steps import Segment
from samplers.traces import array_digest, digest

FORMAT = 1  # of the file; one of any other format is passed over
FIRST_STINT = 2  # chunks, before their speed is known

_NAME_DIGITS = 24  # hexadecimal digits of the digest that names a file
_HEADER = ("format", "numbers")  # a file's other entries are the leaves of the run's pytrees, numbered from zero


class _Saving(NamedTuple):
    """Where runs are saved, and how many seconds apart."""

    folder: Path
    seconds: float


_saving: ContextVar[_Saving | None] = ContextVar("saving", default=None)


@contextmanager
def checkpointing(folder: str | os.PathLike[str], seconds: float = 60.0) -> Iterator[None]:
    """Have every ``sample`` within this context save its progress, and start from what was saved before.

    A run that is resumed gives the same draws as one that was never stopped. Its file is named for what its kernel
    and its record do, and for its data, starting points, seed and lengths, so any runs may share a folder. A damaged
    file is passed over, and files stay when their runs end. A kernel that calls back into Python cannot be told from
    another, so its runs are not saved, and warn of that.

    Args:
        folder: Where to keep the files, one for each run. It is made when the first is saved.
        seconds: About how long to run between saves. With zero, a run is saved after nearly every chunk.

    Raises:
        TypeError: If ``folder`` is not a path, or ``seconds`` not a number.
        ValueError: If ``folder`` is a file or lies within one, or ``seconds`` is negative.
    """
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a path, not {folder!r}.")
    path = Path(folder).absolute()
    nearest = next(filter(os.path.exists, (path, *path.parents)))
    if nearest.is_file():
        raise ValueError(f"folder must be a folder, but {nearest} is a file. Name a folder, which need not exist.")
    token = _saving.set(_Saving(path, check_amount("seconds", seconds, "seconds")))
    try:
        yield
    finally:
        _saving.reset(token)


class Reached(NamedTuple):
    """How far a run has come: all that it needs to go on.

    Attributes:
        steps: The steps that each chain has taken, with those of warm-up.
        goal: The step at which the draws are next diagnosed.
        thin: The steps from one draw to the next, at present.
        state: Where the chains stand.
        kept: The draws so far, in consecutive parts that are each shaped (chains, draws, ...).
        info: The steps' notes summed over the steps since warm-up, as the only entry; empty until there are some.
    """

    steps: int
    goal: int
    thin: int
    state: PyTree
    kept: list[PyTree]
    info: list[PyTree]


def _file_name(settings: tuple[object, ...], arrays: PyTree) -> str:
    """A name that only the same run would have."""
    name = digest(settings, [array_digest(leaf) for leaf in jax.tree.leaves(arrays)])
    return f"chains-{name[:_NAME_DIGITS]}.npz"


def _write(path: Path, reached: Reached) -> None:
    """Save the arrays without their structure, so that reading them needs no pickle."""
    leaves = jax.tree.leaves((reached.state, reached.kept, reached.info))
    arrays = {str(number): leaf for number, leaf in enumerate(leaves)}
    numbers = np.array([reached.steps, reached.goal, reached.thin, len(reached.kept), len(reached.info)])
    path.parent.mkdir(parents=True, exist_ok=True)
    replace_file(path, lambda file: np.savez(file, format=FORMAT, numbers=numbers, **arrays))


def _read(path: Path, example: Segment) -> Reached | None:
    """Put a file's arrays into the structure of the example, unless the file is of another format."""
    with np.load(path, allow_pickle=False) as file:
        if file["format"] != FORMAT:
            return None
        steps, goal, thin, kept_parts, info_parts = file["numbers"].tolist()
        leaf_count = len(file.files) - len(_HEADER)
        leaves = [file[str(number)] for number in range(leaf_count)]
    structure = jax.tree.structure((example.state, [example.draws] * kept_parts, [example.info] * info_parts))
    state, kept, info = jax.tree.unflatten(structure, leaves)
    return Reached(steps=steps, goal=goal, thin=thin, state=state, kept=kept, info=info)


class Checkpoint:
    """The file of one run, and the clock that says when to save it. Outside ``checkpointing`` it does nothing.

    Args:
        program: The name of what the run's loop does, or None if it has none.
        settings: The lengths of the run. Their ``repr`` goes into the file's name.
        arrays: The seeds, the starting points and the data, whose bytes go into the name too.
    """

    def __init__(self, program: str | None, settings: tuple[object, ...], arrays: PyTree) -> None:
        self._path: Path | None = None
        self._seconds = np.inf
        saving = _saving.get()
        if saving is not None and program is None:
            message = "This run is not checkpointed, since its kernel calls back into Python. Write it wholly in JAX."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        elif saving is not None:
            self._path = saving.folder / _file_name((program, *settings), arrays)
            self._seconds = saving.seconds
        self._started = time.perf_counter()
        self._last_saved = self._started
        self._chunks_run = 0

    def chunks_to_run(self, most: int) -> int:
        """Say how many chunks, from 1 to ``most``, to run before looking at the clock again.

        Args:
            most: The most chunks that the caller would run.

        Returns:
            About as many as fit between two saves at the pace so far. It is ``most`` if there is no file to save to,
            and at most ``FIRST_STINT`` before any chunk has run.
        """
        if self._path is None:
            return most
        if not self._chunks_run:
            return min(most, FIRST_STINT)
        elapsed = time.perf_counter() - self._started
        chunks_between_saves = self._seconds * self._chunks_run / elapsed
        return int(np.clip(chunks_between_saves, 1, most))

    def save_if_due(self, chunks: int, reached: Reached) -> None:
        """Note that so many more chunks have run, and save the run if the last save is long enough ago.

        Args:
            chunks: How many chunks have run since the last call.
            reached: The run so far, which is what is written.
        """
        self._chunks_run += chunks
        if self._path is None or time.perf_counter() - self._last_saved < self._seconds:
            return
        _write(self._path, reached)
        self._last_saved = time.perf_counter()

    def load(self, example: Callable[[], Segment]) -> Reached | None:
        """Read what an earlier process saved of this run.

        Args:
            example: Gives a state, draws and info of the right structure. It is called only if there is a file.

        Returns:
            How far the run had come, or None if there is no file, or one that is damaged or does not fit.
        """
        if self._path is None or not self._path.exists():
            return None
        segment = example()
        try:
            return _read(self._path, segment)
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None
