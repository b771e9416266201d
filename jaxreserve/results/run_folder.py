"""The files that a run writes to its output folder."""

from functools import partial
from importlib import import_module
from pathlib import Path
from threading import Thread
from typing import Protocol

from jaxreserve.errors import InputError
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.report import page
from jaxreserve.report.content import Content
from jaxreserve.report.tables import write_csv, write_workbook
from jaxreserve.reserve.record import ReserveRecord
from jaxreserve.reserve.summary import summary_of
from jaxreserve.storage.archive import is_archive, read_archive, write_archive
from jaxreserve.storage.files import FIT, RESERVE, run_folder, write_json
from jaxreserve.storage.folder import begins_as_ours, refuse_to_replace, write_file, writing
from jaxreserve.terminal import say
from samplers.programs import in_threads

_SLOW_IMPORTS = ("scipy.stats", "scipy.signal", "matplotlib.figure")
_RUN_FILES = ["summary.json", "claims.csv", "report.html", "report.xlsx", FIT, RESERVE, "tables/summary.csv"]


class Saveable(Protocol):
    """All that this layer needs of a fit."""

    def save(self, path: Path) -> None:
        """Store it in one file."""


def _import_slow_modules() -> None:
    for name in _SLOW_IMPORTS:
        import_module(name)


def prepare_run(out: Path) -> None:
    """Check the output folder before the work is done, and load beside the fit what the report will need.

    Raises:
        InputError: The folder cannot be written to, or has a foreign file in the way.
    """
    run_folder(out).check(_RUN_FILES)
    Thread(target=_import_slow_modules).start()


def write_left_out(book: Portfolio, out: Path | None, quietly: bool = False) -> None:
    """Write the rows that were left out of a book to ``left-out.csv``, or remove that file if none were.

    Args:
        book: The book as it was read.
        out: The output folder. With None, nothing is written.
        quietly: Do not tell the user where the file is.

    Raises:
        InputError: The file cannot be written, or a foreign one has its name.
    """
    if out is None:
        return
    path = out / "left-out.csv"
    with writing(out):
        if path.exists() and not begins_as_ours(path):
            raise refuse_to_replace(path)
        if not len(book.left_out):
            path.unlink(missing_ok=True)
            return
        write_file(path, partial(write_csv, book.left_out))
        if not quietly:
            say(f"The rows that were left out are in {path}")


def _write_report(reserve: ReserveRecord, folder: Path) -> None:
    content = Content(reserve)
    (folder / "report.html").write_text(page.render(content), encoding="utf-8")
    sheets = dict(content.tables)
    if reserve.claims is not None:
        sheets["claims"] = reserve.claims
        write_csv(reserve.claims, folder / "claims.csv")
    write_workbook(sheets, folder / "report.xlsx")
    (folder / "tables").mkdir()
    for name, table in content.tables.items():
        write_csv(table, folder / "tables" / f"{name}.csv")


def _store(reserve: ReserveRecord, fit: Saveable | None, folder: Path) -> None:
    write_json(summary_of(reserve), folder / "summary.json")
    write_archive(folder / RESERVE, "reserve", reserve)
    if fit is not None:
        fit.save(folder / FIT)


def _identity(reserve: ReserveRecord) -> tuple[object, ...]:
    return reserve.context.record["book"], reserve.provenance.model, reserve.provenance.settings


def _holds_run_of(folder: Path, reserve: ReserveRecord) -> bool:
    """Whether the folder's run is of the same book, model and settings."""
    if not (folder / RESERVE).exists():
        return True
    _, stored = read_archive(folder / RESERVE)
    return isinstance(stored, ReserveRecord) and _identity(stored) == _identity(reserve)


def write_run(out: Path, reserve: ReserveRecord, fit: Saveable | None, with_report: bool = True) -> None:
    """Write a run's files, all or none.

    Args:
        out: The output folder.
        reserve: The run's result.
        fit: The fit to store beside it. With None the folder keeps its own, which must be this reserve's.
        with_report: Also write the report, the workbook and the tables as CSV.

    Raises:
        InputError: The folder cannot be written to, holds another run's fit, or has a foreign file in the way.
    """
    target = run_folder(out)
    keep_fit = fit is None and is_archive(out / FIT)
    if keep_fit and not _holds_run_of(out, reserve):
        raise InputError(f"{out / FIT} is the fit of another run. Remove it, or choose another folder.")
    with target.replacing(keep=(FIT,) if keep_fit else ()) as folder:
        tasks = [partial(_store, reserve, fit, folder)]
        if with_report:
            tasks.append(partial(_write_report, reserve, folder))
        list(in_threads(lambda task: task(), tasks, workers=2))
