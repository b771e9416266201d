"""What a batch leaves: a folder for each finished run, and one table."""

import json
import os
import shutil
import tempfile
import threading
from contextlib import nullcontext, suppress
from pathlib import Path

import numpy as np
import pandas as pd

from jaxreserve.batching.plan import Run
from jaxreserve.errors import InputError
from jaxreserve.fitting.fit import Fit
from jaxreserve.report.tables import write_csv
from jaxreserve.reserve.statistics import as_row
from jaxreserve.results import run_folder
from jaxreserve.results.reserve import Reserve
from jaxreserve.storage.folder import Folder, writing
from jaxreserve.studies.scores import crps, pit

Row = dict[str, object]  # a run's values under the table's columns; those that it cannot give may be absent

ROW_FORMAT = 1  # of row.json
TABLE = "batch.csv"
_ROW = "row.json"
_FINISHED = "runs"
_UNFINISHED = "unfinished"

_LABELS = ["book", "segment", "valuation_date", "model", "seed"]
_COUNTS = ["claims", "open"]
_TOTAL = ["mean", "sd", "mcse", "q05", "q50", "q75", "q95", "q995", "tvar99"]
_FIGURES = ["paid_to_date", *_TOTAL, "rbns", "ibnr", "ibnr_count", "actual", "pit", "crps", "max_rhat", "min_ess"]
COLUMNS = [*_LABELS, *_COUNTS, *_FIGURES, "converged", "warnings", "error", "run"]

_drawing = threading.Lock()  # matplotlib's settings belong to the whole process


def _reserve_figures(reserve: Reserve, actual: float | None) -> dict[str, float]:
    """The total's figures, the means of its parts, and its scores if what really followed is known."""
    draws = reserve.draws()
    total = draws["total"].to_numpy()
    figures = as_row(total, reserve.provenance.exact_moments)
    for name in ("rbns", "ibnr"):
        if name in draws:
            figures[name] = float(draws[name].mean())
    if reserve.ibnr_count is not None:
        figures["ibnr_count"] = float(reserve.ibnr_count.mean())
    if actual is not None:
        figures["actual"] = actual
        figures["pit"] = float(pit(total, actual))
        figures["crps"] = float(crps(total, actual))
    return figures


def row_of(run: Run, reserve: Reserve, actual: float | None) -> Row:
    """Make the row of a run that succeeded.

    Args:
        run: What was run.
        reserve: Its result.
        actual: What was really paid afterwards, where that is known.

    Returns:
        Values that JSON can hold.
    """
    facts = reserve.context.facts
    row = run.labels
    row["valuation_date"] = facts["valuation_date"]
    row["model"] = run.label or reserve.provenance.model
    row["claims"] = facts["claims"]["reported"]
    row["open"] = facts["claims"]["open"]
    row["paid_to_date"] = facts["paid_to_date"]
    row.update(_reserve_figures(reserve, actual))
    for name, value in reserve.diagnostics.items():
        row[name] = None if value == np.inf else value
    row["warnings"] = " ".join(reserve.warnings)
    return row


def failure(run: Run, reason: str) -> Row:
    """Make the row of a run that failed. It is never stored, so the run is tried again next time."""
    return run.labels | {"error": reason}


def work_folder(out: Path, run: Run) -> Path:
    """Return where a run keeps its checkpoints, and its files until they are complete."""
    return out / _UNFINISHED / run.name


def stored_row(out: Path | None, run: Run) -> Row | None:
    """Read the row of a run that has finished.

    Returns:
        None if the run has no folder yet. If its folder cannot be read, a row of failure that says what to do.
    """
    if out is None:
        return None
    folder = out / _FINISHED / run.name
    if not folder.exists():
        return None
    try:
        stored = json.loads((folder / _ROW).read_text(encoding="utf-8"))
        if stored["format"] <= ROW_FORMAT:
            return dict(stored["row"])
        reason = f"{folder} is from a newer jaxreserve. Upgrade, or choose another folder."
    except (OSError, ValueError, KeyError, TypeError):
        reason = f"{folder / _ROW} is missing or damaged. Remove that run's folder, and it will be run again."
    return failure(run, reason)


def _write_row(row: Row, path: Path) -> None:
    """Write a row, and wait until it is on the disk."""
    with path.open("w", encoding="utf-8") as file:
        json.dump({"format": ROW_FORMAT, "row": row}, file, indent=2, allow_nan=False)
        file.flush()
        os.fsync(file.fileno())


def store(out: Path, run: Run, row: Row, reserve: Reserve, fit: Fit, with_report: bool) -> Row:
    """Store a run. Its folder appears whole, by one rename. If another process has finished it first, that one stands.

    Args:
        out: The batch's output folder.
        run: What was run.
        row: Its row, from ``row_of``.
        reserve: Its reserve.
        fit: Its fit.
        with_report: Also write its report and tables.

    Returns:
        The row, with the run's folder under ``run``.

    Raises:
        InputError: The files cannot be written.
    """
    work = work_folder(out, run)
    target = out / _FINISHED / run.name
    row = row | {"run": f"{_FINISHED}/{run.name}"}
    with writing(out):
        work.mkdir(parents=True, exist_ok=True)
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = Path(tempfile.mkdtemp(dir=work)) / "run"
        with _drawing if with_report else nullcontext():
            run_folder.write_run(partial, reserve, fit, with_report)
        run_folder.write_left_out(fit.book, partial, quietly=True)
        _write_row(row, partial / _ROW)
        if not target.exists():
            partial.rename(target)
    shutil.rmtree(work, ignore_errors=True)
    return row


def prepare(out: Path) -> None:
    """Check the output folder before the work is done.

    Raises:
        InputError: It is a file, cannot be written to, or has a foreign file in the way.
    """
    if out.is_file():
        raise InputError(f"{out} is a file. Give a folder for the batch's results.")
    Folder(out, "batch").check([TABLE])


def as_table(rows: list[Row]) -> pd.DataFrame:
    """Make the batch's table, whose figures have the same types whichever runs failed."""
    dtypes = dict.fromkeys(_FIGURES, "float") | dict.fromkeys(_COUNTS, "Int64") | {"converged": "boolean"}
    return pd.DataFrame(rows, columns=COLUMNS).astype(dtypes)


def write_table(out: Path, table: pd.DataFrame) -> None:
    """Write ``batch.csv``. An earlier one is replaced only once the new one is whole."""
    with Folder(out, "batch").replacing() as folder:
        write_csv(table, folder / TABLE)


def tidy(out: Path) -> None:
    """Remove the work that a process leaves if it is killed just after a run appears. Other runs keep checkpoints."""
    unfinished = out / _UNFINISHED
    for work in list(unfinished.glob("*")):
        if (out / _FINISHED / work.name).exists():
            shutil.rmtree(work, ignore_errors=True)
    with suppress(OSError):  # it stays unless it is empty
        unfinished.rmdir()
