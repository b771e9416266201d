"""The files that a run and a back-test write."""

import json
from importlib import import_module
from pathlib import Path
from threading import Thread
from typing import Any

from jaxreserve.errors import InputError
from jaxreserve.fitting.fit import Fit
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.report import page
from jaxreserve.report.content import Content
from jaxreserve.report.tables import write_csv, write_workbook
from jaxreserve.reserve.reserve import Reserve
from jaxreserve.storage import runs
from jaxreserve.storage.archive import is_archive
from jaxreserve.storage.folder import Folder, begins_as_ours, refuse_to_replace, write_file, writing
from jaxreserve.studies.backtest import Backtest
from jaxreserve.terminal import say
from samplers.programs import in_threads

_SLOW_IMPORTS = ("scipy.stats", "scipy.signal", "matplotlib.figure")  # they can go on beside the fit
_RUN_FILES = ["summary.json", "claims.csv", "report.html", "report.xlsx", runs.FIT, runs.RESERVE, "tables/summary.csv"]
_BACKTEST_TABLES = ("ranking", "scores", "details", "claims", "calibration")
_BACKTEST_FILES = ("backtest.json", *(f"backtest-{name}.csv" for name in _BACKTEST_TABLES))


def _write_json(value: Any, path: Path) -> None:
    path.write_text(json.dumps(value, indent=2, allow_nan=False) + "\n")


def write_left_out(book: Portfolio, out: Path | None, quietly: bool = False) -> None:
    if out is None:
        return
    path = out / "left-out.csv"
    with writing(out):
        if path.exists() and not begins_as_ours(path):
            raise refuse_to_replace(path)
        if len(book.left_out):
            write_file(path, lambda own: write_csv(book.left_out, own))
            if not quietly:
                say(f"The rows that were left out are in {path}")
        else:
            path.unlink(missing_ok=True)


def prepare_run(out: Path) -> None:
    runs.run_folder(out).check(_RUN_FILES)
    Thread(target=lambda: [import_module(name) for name in _SLOW_IMPORTS]).start()


def _write_report(reserve: Reserve, folder: Path) -> None:
    content, claims = Content(reserve), {} if reserve.claims is None else {"claims": reserve.claims}
    (folder / "report.html").write_text(page.render(content), encoding="utf-8")
    write_workbook(content.tables | claims, folder / "report.xlsx")
    (folder / "tables").mkdir()
    for name, table in ({f"tables/{name}": table for name, table in content.tables.items()} | claims).items():
        write_csv(table, folder / f"{name}.csv")


def write_run(out: Path, reserve: Reserve, fit: Fit | None, with_report: bool = True) -> None:
    """Without a ``fit``, the folder keeps its own, which must be this reserve's."""
    keep_fit = fit is None and is_archive(out / runs.FIT)
    if keep_fit and not runs.has_fit_of(out, reserve):
        raise InputError(f"{out / runs.FIT} is the fit of another run. Remove it, or choose another folder.")
    with runs.run_folder(out).replacing(keep=(runs.FIT,) if keep_fit else ()) as folder:

        def store() -> None:
            _write_json(reserve.to_dict(), folder / "summary.json")
            runs.write(reserve, folder / runs.RESERVE)
            if fit is not None:
                runs.write(fit, folder / runs.FIT)

        list(in_threads(lambda task: task(), [store, lambda: _write_report(reserve, folder)][: 1 + with_report], 2))


def _backtest_folder(out: Path) -> Folder:
    return Folder(out, "backtest", _BACKTEST_FILES)


def prepare_backtest(out: Path) -> None:
    _backtest_folder(out).check([*_BACKTEST_FILES, "backtest-comparison.csv", "backtest.html", "backtest.xlsx"])


def write_backtest(out: Path, result: Backtest) -> None:
    from jaxreserve.studies.page import render  # slow to import

    with _backtest_folder(out).replacing() as folder:
        tables = result.tables()
        _write_json(result.to_list(), folder / "backtest.json")
        (folder / "backtest.html").write_text(render(result), encoding="utf-8")
        write_workbook(tables, folder / "backtest.xlsx")
        for name in (*_BACKTEST_TABLES, "comparison"):
            write_csv(tables[name], folder / f"backtest-{name}.csv")
