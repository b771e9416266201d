"""Progress bars on standard error. Work that runs side by side shares one display."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

import rich.progress
from rich.console import Console

Progress: TypeAlias = Callable[[int, int], None]
"""``progress(done, total)``, which is called as the work goes on. The total may grow."""

_lock = threading.Lock()
_displays: list[rich.progress.Progress] = []  # the live display, if there is one


def _start_display() -> rich.progress.Progress:
    """Start a display, which stays blank unless a person can see it."""
    console = Console(stderr=True)
    interactive = console.is_terminal or console.is_jupyter
    display = rich.progress.Progress(console=console, transient=True, redirect_stdout=False, disable=not interactive)
    display.start()
    return display


@contextmanager
def progress_bar(progress: Progress | str | None) -> Iterator[Progress]:
    """Provide a function to report progress to, for as long as the context lasts.

    Args:
        progress: The label of a bar to show, the caller's function to use instead, or None to report nothing.

    Yields:
        A function of the work done and the work in all.
    """
    if not isinstance(progress, str):
        yield progress or (lambda done, total: None)
        return
    with _lock:
        if not _displays:
            _displays.append(_start_display())
        display = _displays[0]
        task = display.add_task(progress, total=None)
    try:
        yield lambda done, total: display.update(task, completed=done, total=total)
    finally:
        with _lock:
            display.remove_task(task)
            if not display.tasks:
                _displays.pop().live.stop()
