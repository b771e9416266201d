"""Progress bars on standard error. Work that runs side by side shares one display."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import rich.progress
from rich.console import Console

Progress = Callable[[int, int], None]

_lock = threading.Lock()
_displays: list[rich.progress.Progress] = []  # the live display, if there is one


@contextmanager
def progress_bar(progress: Progress | str | None) -> Iterator[Progress]:
    """A function of (done, total): the caller's own, a bar with this label, or one that does nothing."""
    if not isinstance(progress, str):
        yield progress or (lambda done, total: None)
        return
    with _lock:
        if not _displays:
            console = Console(stderr=True)
            quiet = not (console.is_terminal or console.is_jupyter)
            _displays.append(
                rich.progress.Progress(console=console, transient=True, redirect_stdout=False, disable=quiet)
            )
            _displays[0].start()
        display = _displays[0]
        task = display.add_task(progress, total=None)
    try:
        yield lambda done, total: display.update(task, completed=done, total=total)
    finally:
        with _lock:
            display.remove_task(task)
            if not display.tasks:
                _displays.pop().live.stop()
