"""Runs on this machine: each fits in a thread of its own, and a pool samples those of like shape together."""

from collections.abc import Callable
from concurrent.futures import CancelledError

import numpy as np

from jaxreserve.batching import results
from jaxreserve.batching.books import Shelf
from jaxreserve.batching.plan import Run
from jaxreserve.batching.results import Row
from jaxreserve.batching.settings import Options
from jaxreserve.jobs import fit_and_simulate
from jaxreserve.machine import using
from jaxreserve.studies.running import failure_reason, require_finite
from samplers import Pool, checkpointing
from samplers.devices import cores, devices, on_cpu
from samplers.pool import CPU_LANES
from samplers.programs import in_threads

MOST_AT_ONCE = 256  # runs, and so threads
BYTES_PER_RUN = 3e7  # what a run holds for its draws while it waits for a program
BYTES_PER_ROW = 1000  # and for each row of its book, which it holds in several forms
_RUNS_PER_LANE = 3  # on a CPU, enough to keep every program's lanes full
_BYTES_PER_GB = 1e9


def _execute(run: Run, options: Options, shelf: Shelf) -> Row:
    """Make one run, and store it if the batch has an output folder."""
    shared_book, actual = run.view(shelf)
    book = shared_book.copy()  # no model can change the book that other runs see
    model, request = run.config.model_for(book)
    checkpoints = None
    if options.out:
        checkpoints = checkpointing(results.work_folder(options.out, run), options.checkpoint_seconds)
    fit, reserve = fit_and_simulate(run.config, book, model, request, while_fitting=checkpoints)
    require_finite(reserve)
    row = results.row_of(run, reserve, actual)
    if options.out is None:
        return row
    return results.store(options.out, run, row, reserve, fit, options.reports)


def _attempt(run: Run, options: Options, shelf: Shelf) -> Row:
    """Return a run's stored row, or else make the run. If that fails, the row says why."""
    try:
        return results.stored_row(options.out, run) or _execute(run, options, shelf)
    except CancelledError:
        raise
    except Exception as error:  # whatever it was, the other runs go on
        # Another process may have finished the same run meanwhile, and cleared its work away.
        return results.stored_row(options.out, run) or results.failure(run, failure_reason(error))


def _rows_of_largest_book(runs: list[Run], shelf: Shelf) -> int:
    try:
        largest = max((run.book for run in runs), key=lambda book: book.size)
        tables = shelf.load(largest).portfolio.tables
        return len(tables.claims) + len(tables.payments)
    except Exception:  # the run itself will say why
        return 0


def _runs_at_once(runs: list[Run], memory: float, shelf: Shelf) -> int:
    """Choose enough runs to keep every program's lanes full, as far as so many bytes of memory go."""
    affordable = memory / (BYTES_PER_RUN + BYTES_PER_ROW * _rows_of_largest_book(runs, shelf))
    wanted = MOST_AT_ONCE
    if on_cpu():
        lanes = CPU_LANES * max(cores(), len(devices()))
        wanted = min(_RUNS_PER_LANE * lanes, MOST_AT_ONCE)
    return int(np.clip(affordable, 1, wanted))


def run_here(runs: list[Run], options: Options, finished: Callable[[], None] = lambda: None) -> list[Row]:
    """Make runs side by side in this process.

    Args:
        runs: What to run. They start in this order.
        options: The batch's. Half of its memory is for the runs in hand, and half for the programs.
        finished: Called as each run ends, from that run's thread.

    Returns:
        A row for each run, in the same order. A run that fails has the reason in its row.

    Raises:
        InputError: The device that was asked for is missing.
    """
    shelf = Shelf()
    half_of_memory = options.memory * _BYTES_PER_GB / 2
    with using(options.device), Pool(half_of_memory) as pool:

        def run_in_pool(run: Run) -> Row:
            with pool.member():
                row = _attempt(run, options, shelf)
            finished()
            return row

        workers = _runs_at_once(runs, half_of_memory, shelf)
        return list(in_threads(run_in_pool, runs, workers, len(runs), on_leaving=pool.close))
