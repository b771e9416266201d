"""A whole batch: plan it, pass over what is finished, run the rest, and write the table."""

import itertools
from os import PathLike
from typing import Any

import pandas as pd

from jaxreserve import jobs
from jaxreserve.batching import results
from jaxreserve.batching.books import Shelf
from jaxreserve.batching.cluster import run_on_cluster
from jaxreserve.batching.local import run_here
from jaxreserve.batching.plan import plan
from jaxreserve.batching.settings import BatchSettings, load_batch
from jaxreserve.machine import using
from jaxreserve.terminal import say
from samplers.progress import progress_bar


def batch(config: str | PathLike[str] | None = None, *, progress: bool = False, **settings: Any) -> pd.DataFrame:
    """Run every book at every date, with every model and seed, and return a row for each run.

    Keywords are keys of the configuration, such as ``books``, ``models``, ``valuation_dates``, ``seeds`` and ``out``.
    With ``out`` each run is stored there, and calling again does only those that have not finished.
    """
    return run_batch(load_batch(config, settings), progress)


def run_batch(settings: BatchSettings, progress: bool) -> pd.DataFrame:
    options = settings.options
    with using(None if options.scheduler else options.device):  # a missing device is named before any work is done
        runs = plan(settings, Shelf())
    if options.out:
        results.prepare(options.out)
    rows = {run.name: row for run in runs if (row := results.stored_row(options.out, run))}
    if rows and progress:
        say(f"{len(rows):,} of {len(runs):,} runs are in {options.out} already.")
    folders = [options.out / row["run"] for row in rows.values() if "run" in row] if options.out else []
    for folder in folders if options.reports else ():
        if not (folder / "report.html").exists():
            jobs.report(folder, {})
    # Runs of one model and of like size go side by side, so that they can share a program.
    left = sorted(
        (run for run in runs if run.name not in rows), key=lambda run: (run.config.model or "", -run.book.size)
    )
    with progress_bar("Running the batch" if progress else None) as show:
        done = itertools.count(len(rows) + 1)
        show(len(rows), len(runs))
        if left:
            found = (run_on_cluster if options.scheduler else run_here)(
                left, options, lambda: show(next(done), len(runs))
            )
            rows |= {run.name: row for run, row in zip(left, found, strict=True)}
    table = results.as_table([rows[run.name] for run in runs])
    if options.out:
        results.write_table(options.out, table)
        results.tidy(options.out)
    return table
