"""A whole batch: plan it, pass over what is finished, run the rest, and write the table."""

import itertools
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import pandas as pd

from jaxreserve import jobs
from jaxreserve.batching import results
from jaxreserve.batching.books import Shelf
from jaxreserve.batching.cluster import run_on_cluster
from jaxreserve.batching.local import run_here
from jaxreserve.batching.plan import Run, plan
from jaxreserve.batching.results import Row
from jaxreserve.batching.settings import BatchSettings, Options, load_batch
from jaxreserve.machine import using
from jaxreserve.terminal import say
from samplers.progress import progress_bar


def batch(config: str | PathLike[str] | None = None, *, progress: bool = False, **settings: object) -> pd.DataFrame:
    """Run every book at every valuation date, with every model and seed.

    Each run has the figures that ``run`` gives with the same seed, whatever its place in the batch. With ``out``, each
    is stored there as it finishes, and calling again makes only those that have not.

    Args:
        config: A TOML file of the keys below. Keywords win over its values.
        progress: Show a progress bar on standard error.
        **settings: The batch's keys. ``books`` are paths, patterns, DataFrames, books, or dictionaries that name a
            ``path`` or a ``scenario``. ``models`` are names, objects, or dictionaries of a ``model`` and its settings.
            Either may be one entry, a list, or entries under labels. The others are ``valuation_dates``, ``seeds``,
            ``out``, ``reports``, ``memory`` (in GB), ``checkpoint_seconds``, ``device`` and ``scheduler``. Any other
            key or section is that of a run, and holds for all of them.

    Returns:
        A row for each run, in the order of the configuration, as in ``batch.csv``. It names the run, and has the
        figures of the total reserve, how the fit went, and the run's folder within ``out``. A run that fails has the
        reason under ``error``, and does not stop the others.

    Raises:
        InputError: There are no books, a setting is not valid, two books or two models have the same name, the device
            or the scheduler is missing, or ``out`` cannot be written to.
    """
    return run_batch(load_batch(config, settings), progress)


def _stored_rows(out: Path | None, runs: list[Run]) -> dict[str, Row]:
    """The rows of the runs that have a folder already, by the run's name."""
    rows = {run.name: results.stored_row(out, run) for run in runs}
    return {name: row for name, row in rows.items() if row}


def _write_missing_reports(out: Path, rows: Iterable[Row]) -> None:
    """Give a report to each run that was stored without one."""
    folders = [out / str(row["run"]) for row in rows if "run" in row]
    for folder in folders:
        if not (folder / "report.html").exists():
            jobs.report(folder, {})


def _make_runs(remaining: list[Run], total: int, options: Options, progress: bool) -> dict[str, Row]:
    """Make the runs that remain of so many in all, and return their rows by the run's name."""
    # Runs of one model and of like size go side by side, so that they can share a program.
    ordered = sorted(remaining, key=lambda run: (run.config.model or "", -run.book.size))
    execute = run_on_cluster if options.scheduler else run_here
    already_done = total - len(remaining)
    done = itertools.count(already_done + 1)
    with progress_bar("Running the batch" if progress else None) as show:
        show(already_done, total)
        if not ordered:
            return {}
        rows = execute(ordered, options, lambda: show(next(done), total))
    return {run.name: row for run, row in zip(ordered, rows, strict=True)}


def run_batch(settings: BatchSettings, progress: bool) -> pd.DataFrame:
    """Do what ``batch`` does, for settings that are loaded already."""
    options = settings.options
    out = options.out
    with using(None if options.scheduler else options.device):  # a missing device is named before any work is done
        runs = plan(settings, Shelf())
    if out:
        results.prepare(out)

    rows = _stored_rows(out, runs)
    if rows and progress:
        say(f"{len(rows):,} of {len(runs):,} runs are in {out} already.")
    if out and options.reports:
        _write_missing_reports(out, rows.values())
    remaining = [run for run in runs if run.name not in rows]
    rows |= _make_runs(remaining, len(runs), options, progress)

    table = results.as_table([rows[run.name] for run in runs])
    if out:
        results.write_table(out, table)
        results.tidy(out)
    return table
