"""Runs on a Dask cluster. A task is a group of runs, which a worker treats as a batch of its own."""

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

from jaxreserve.batching import results
from jaxreserve.batching.local import run_here
from jaxreserve.batching.plan import Run
from jaxreserve.batching.results import Row
from jaxreserve.batching.settings import Options
from jaxreserve.errors import InputError
from jaxreserve.machine import keep_programs
from jaxreserve.storage.folder import writing
from jaxreserve.terminal import say

if TYPE_CHECKING:
    from distributed import Client

LARGEST_GROUP = 128  # runs in one task
GROUPS_PER_WORKER = 2  # more than one, so that a worker that finishes early can take another's
CONNECT_SECONDS = 15  # to wait for the scheduler
_KILLED_WORKERS = "Every worker that tried it died. It may need more memory than they have."


@contextmanager
def _marker_in(out: Path | None) -> Iterator[Path | None]:
    """Put a temporary folder in the output folder. A worker that can see it shares this machine's disk."""
    if out is None:
        yield None
        return
    with writing(out):
        marker = tempfile.TemporaryDirectory(prefix=".jaxreserve-", dir=out)
    with marker:
        yield Path(marker.name)


def _on_worker(runs: list[Run], options: Options, marker: Path | None) -> list[Row]:
    """Do one task, in a worker's process."""
    if marker is not None and not marker.exists():
        raise InputError(
            f"A worker cannot see {options.out}.\n"
            "Keep the books and the output folder on a disk that every worker has at the same path."
        )
    keep_programs()
    return run_here(runs, options)


def _groups(runs: list[Run], workers: int) -> Iterator[list[Run]]:
    """Divide the runs into tasks. A task has only one model, so that its runs can share programs."""
    size = min(math.ceil(len(runs) / (GROUPS_PER_WORKER * workers)), LARGEST_GROUP)
    for _, neighbours in groupby(runs, lambda run: run.config.model):
        same_model = list(neighbours)
        for first in range(0, len(same_model), size):
            yield same_model[first : first + size]


def _gather(
    client: "Client", runs: list[Run], options: Options, marker: Path | None, finished: Callable[[], None]
) -> list[Row]:
    """Submit the tasks, and wait. Dask retries a dead worker's task. If one kills several, its runs are tried alone."""
    from distributed import KilledWorker, as_completed  # Dask is an optional extra

    pending = as_completed(loop=client.loop)
    group_of_task: dict[object, list[Run]] = {}

    def submit(group: list[Run]) -> None:
        future = client.submit(_on_worker, group, options, marker, pure=False)
        group_of_task[future.key] = group
        pending.add(future)

    workers = max(len(client.nthreads()), 1)
    for group in _groups(runs, workers):
        submit(group)

    rows = {}
    for future in pending:
        group = group_of_task.pop(future.key)
        try:
            group_rows = future.result()
        except KilledWorker:
            if len(group) > 1:
                for run in group:
                    submit([run])
                continue
            group_rows = [results.failure(run, _KILLED_WORKERS) for run in group]
        for run, row in zip(group, group_rows, strict=True):
            rows[run.name] = row
            finished()
    return [rows[run.name] for run in runs]


def run_on_cluster(runs: list[Run], options: Options, finished: Callable[[], None]) -> list[Row]:
    """Make runs on the workers of a Dask scheduler. If it has none yet, wait for one.

    Args:
        runs: What to run, with the runs of each model next to one another.
        options: The batch's, with the scheduler's address.
        finished: Called once for each run, when its group comes back.

    Returns:
        A row for each run, in the same order. A run that fails has the reason in its row.

    Raises:
        InputError: Dask is not installed, the scheduler is out of reach, or a worker cannot see the output folder.
    """
    try:
        from distributed import Client  # Dask is an optional extra
        from distributed.client import FutureCancelledError
    except ImportError:
        raise InputError('A scheduler needs Dask. Install it with: pip install ".[dask]"') from None
    try:
        client = Client(options.scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {options.scheduler} ({error}).\n"
            "Give the address that it printed, such as tcp://127.0.0.1:8786."
        ) from None
    with client:
        if not client.nthreads():
            say(f"Waiting for a worker to join {options.scheduler}.")
            client.wait_for_workers(1)
        try:
            with _marker_in(options.out) as marker:
                return _gather(client, runs, options, marker, finished)
        except FutureCancelledError:
            raise InputError(
                "The scheduler was lost. Start it again, and the same command will go on from here."
            ) from None
