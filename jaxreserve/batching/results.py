"""What a batch leaves: a folder for each finished run, and one table."""

import json
import os
import shutil
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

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

Row = dict[str, Any]

ROW_FORMAT = 1
TABLE, _ROW, _UNFINISHED = "batch.csv", "row.json", "unfinished"
_FIGURES = ["paid_to_date", "mean", "sd", "mcse", "q05", "q50", "q75", "q95", "q995", "tvar99", "rbns", "ibnr"]
_FIGURES += ["ibnr_count", "actual", "pit", "crps", "max_rhat", "min_ess"]
COLUMNS = ["book", "segment", "valuation_date", "model", "seed", "claims", "open", *_FIGURES]
COLUMNS += ["converged", "warnings", "error", "run"]

_drawing = threading.Lock()  # matplotlib's settings belong to the whole process


def row_of(run: Run, reserve: Reserve, actual: float | None) -> Row:
    facts, own, draws = reserve.context.facts, reserve.provenance, reserve.draws()
    total = draws["total"].to_numpy()
    row = run.labels | {"valuation_date": facts["valuation_date"], "model": run.label or own.model}
    row |= {
        "claims": facts["claims"]["reported"],
        "open": facts["claims"]["open"],
        "paid_to_date": facts["paid_to_date"],
    }
    row |= as_row(total, own.exact_moments) | {
        name: float(draws[name].mean()) for name in ("rbns", "ibnr") if name in draws
    }
    if reserve.ibnr_count is not None:
        row["ibnr_count"] = float(reserve.ibnr_count.mean())
    if actual is not None:
        row |= {"actual": actual, "pit": float(pit(total, actual)), "crps": float(crps(total, actual))}
    diagnostics = {key: None if value == np.inf else value for key, value in own.diagnostics.items()}
    return row | diagnostics | {"warnings": " ".join(reserve.warnings)}


def failure(run: Run, reason: str) -> Row:
    return run.labels | {"error": reason}


def work_folder(out: Path, run: Run) -> Path:
    """For its checkpoints, and its files until they are complete."""
    return out / _UNFINISHED / run.name


def stored_row(out: Path | None, run: Run) -> Row | None:
    """Of a run that has finished."""
    if out is None or not (folder := out / "runs" / run.name).exists():
        return None
    try:
        found = json.loads((folder / _ROW).read_text(encoding="utf-8"))
        if found["format"] <= ROW_FORMAT:
            return dict(found["row"])
        reason = f"{folder} is from a newer jaxreserve. Upgrade, or choose another folder."
    except (OSError, ValueError, KeyError, TypeError):
        reason = f"{folder / _ROW} is missing or damaged. Remove that run's folder, and it will be run again."
    return failure(run, reason)


def store(out: Path, run: Run, row: Row, reserve: Reserve, fit: Fit, with_report: bool) -> Row:
    """The run's folder appears whole, by one rename. If another process has finished it first, that one stands."""
    work, target, row = work_folder(out, run), out / "runs" / run.name, row | {"run": f"runs/{run.name}"}
    with writing(out):
        for folder in (work, target.parent):
            folder.mkdir(parents=True, exist_ok=True)
        partial = Path(tempfile.mkdtemp(dir=work)) / "run"
        if with_report:
            with _drawing:
                run_folder.write_run(partial, reserve, fit)
        else:
            run_folder.write_run(partial, reserve, fit, with_report=False)
        run_folder.write_left_out(fit.book, partial, quietly=True)
        with (partial / _ROW).open("w", encoding="utf-8") as file:
            json.dump({"format": ROW_FORMAT, "row": row}, file, indent=2, allow_nan=False)
            file.flush()
            os.fsync(file.fileno())
        if not target.exists():
            partial.rename(target)
    shutil.rmtree(work, ignore_errors=True)
    return row


def prepare(out: Path) -> None:
    if out.is_file():
        raise InputError(f"{out} is a file. Give a folder for the batch's results.")
    Folder(out, "batch").check([TABLE])


def as_table(rows: list[Row]) -> pd.DataFrame:
    kinds = dict.fromkeys(_FIGURES, "float") | dict.fromkeys(["claims", "open"], "Int64") | {"converged": "boolean"}
    return pd.DataFrame(rows, columns=COLUMNS).astype(kinds)


def write_table(out: Path, table: pd.DataFrame) -> None:
    with Folder(out, "batch").replacing() as folder:
        write_csv(table, folder / TABLE)


def tidy(out: Path) -> None:
    """A process killed just after a run appeared leaves that run's work behind. Other runs keep their checkpoints."""
    for work in list((out / _UNFINISHED).glob("*")):
        if (out / "runs" / work.name).exists():
            shutil.rmtree(work, ignore_errors=True)
    with suppress(OSError):  # unless it is empty
        (out / _UNFINISHED).rmdir()
