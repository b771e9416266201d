"""Runs on a Dask cluster. A task is a group of runs, which a worker treats as a batch of its own."""

import tempfile
from collections.abc import Callable
from itertools import groupby
from pathlib import Path
from typing import Any

from jaxreserve.batching import results
from jaxreserve.batching.local import run_here
from jaxreserve.batching.plan import Run
from jaxreserve.batching.results import Row
from jaxreserve.batching.settings import Options
from jaxreserve.errors import InputError
from jaxreserve.machine import keep_programs
from jaxreserve.storage.folder import writing
from jaxreserve.terminal import say

LARGEST_GROUP, GROUPS_PER_WORKER = 128, 2
CONNECT_SECONDS = 15


def _on_worker(runs: list[Run], options: Options, token: Path | None) -> list[Row]:
    if token is not None and not token.exists():
        raise InputError(
            f"A worker cannot see {options.out}.\n"
            "Keep the books and the output folder on a disk that every worker has at the same path."
        )
    keep_programs()
    return run_here(runs, options)


def _groups(runs: list[Run], workers: int) -> list[list[Run]]:
    size = min(-(-len(runs) // (GROUPS_PER_WORKER * workers)), LARGEST_GROUP)
    alike = [list(own) for _, own in groupby(runs, lambda run: run.config.model)]
    return [own[first : first + size] for own in alike for first in range(0, len(own), size)]


def _gather(
    client: Any, runs: list[Run], options: Options, token: Path | None, finished: Callable[[], None]
) -> list[Row]:
    """Dask retries a dead worker's task. If a group kills several, its runs are tried alone."""
    from distributed import KilledWorker, as_completed

    waiting, groups, rows = as_completed(loop=client.loop), dict[Any, list[Run]](), dict[str, Row]()

    def submit(group: list[Run]) -> None:
        future = client.submit(_on_worker, group, options, token, pure=False)
        groups[future.key] = group
        waiting.add(future)

    for group in _groups(runs, max(len(client.nthreads()), 1)):
        submit(group)
    for future in waiting:
        group = groups.pop(future.key)
        try:
            found = future.result()
        except KilledWorker:
            if len(group) > 1:
                for run in group:
                    submit([run])
                continue
            found = [
                results.failure(group[0], "Every worker that tried it died. It may need more memory than they have.")
            ]
        for run, row in zip(group, found, strict=True):
            rows[run.name] = row
            finished()
    return [rows[run.name] for run in runs]


def run_on_cluster(runs: list[Run], options: Options, finished: Callable[[], None]) -> list[Row]:
    try:
        from distributed import Client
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
            if options.out is None:
                return _gather(client, runs, options, None, finished)
            with writing(options.out):
                token = tempfile.TemporaryDirectory(prefix=".jaxreserve-", dir=options.out)
            with token:
                return _gather(client, runs, options, Path(token.name), finished)
        except FutureCancelledError:
            raise InputError(
                "The scheduler was lost. Start it again, and the same command will go on from here."
            ) from None
