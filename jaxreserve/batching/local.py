"""Runs on this machine: each fits in a thread of its own, and a pool samples those of like shape together."""

from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import nullcontext

import numpy as np

from jaxreserve.batching import results
from jaxreserve.batching.books import Shelf
from jaxreserve.batching.plan import Run
from jaxreserve.batching.results import Row
from jaxreserve.batching.settings import Options
from jaxreserve.errors import InputError
from jaxreserve.fitting.model import fitted
from jaxreserve.machine import using
from samplers import Pool, checkpointing
from samplers.devices import cores, devices, on_cpu
from samplers.pool import CPU_LANES
from samplers.programs import in_threads

MOST_AT_ONCE = 256
# What a run holds while it waits for a program: its draws, and its book in several forms.
BYTES_PER_RUN, BYTES_PER_ROW = 3e7, 1000


def _execute(run: Run, options: Options, shelf: Shelf) -> Row:
    config, out, (book, actual) = run.config, options.out, run.view(shelf)
    model, request = config.model_for(book)
    with checkpointing(results.work_folder(out, run), options.checkpoint_seconds) if out else nullcontext():
        fit = fitted(model, book, config.seed)
    reserve = fit.simulate(config.draws, layer=request.layer, segment=request.segment).with_basis(**config.basis)
    if not np.isfinite(reserve.cube).all():
        raise InputError("Some of its draws are not finite.")
    row = results.row_of(run, reserve, actual)
    return row if out is None else results.store(out, run, row, reserve, fit, options.reports)


def _at_once(runs: list[Run], memory: float, shelf: Shelf) -> int:
    """Enough to keep every program's lanes full, as far as the memory goes."""
    try:
        tables = shelf.load(max((run.book for run in runs), key=lambda book: book.size)).whole.tables
        rows = len(tables.claims) + len(tables.payments)
    except Exception:  # the run itself will say why
        rows = 0
    wanted = 3 * CPU_LANES * max(cores(), len(devices())) if on_cpu() else MOST_AT_ONCE
    return int(np.clip(memory / (BYTES_PER_RUN + BYTES_PER_ROW * rows), 1, min(wanted, MOST_AT_ONCE)))


def run_here(runs: list[Run], options: Options, finished: Callable[[], None] = lambda: None) -> list[Row]:
    """Half of the memory is for the runs in hand, and half for the programs."""
    shelf, memory = Shelf(), options.memory * 1e9 / 2

    def attempt(run: Run) -> Row:
        with pool.member():
            try:
                row = results.stored_row(options.out, run) or _execute(run, options, shelf)
            except CancelledError:
                raise
            except Exception as error:  # whatever it was, the other runs go on
                reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
                # Another process may have finished the same run meanwhile, and cleared its work away.
                row = results.stored_row(options.out, run) or results.failure(run, reason)
        finished()
        return row

    with using(options.device), Pool(memory) as pool:
        return list(in_threads(attempt, runs, _at_once(runs, memory, shelf), len(runs), on_leaving=pool.close))
