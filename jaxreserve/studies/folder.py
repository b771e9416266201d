"""The files that a back-test writes to its output folder."""

from pathlib import Path

from jaxreserve.report.tables import write_csv, write_workbook
from jaxreserve.storage.files import write_json
from jaxreserve.storage.folder import Folder
from jaxreserve.studies import page
from jaxreserve.studies.record import BacktestRecord

_JSON = "backtest.json"
_PAGE = "backtest.html"
_WORKBOOK = "backtest.xlsx"
_CSV_FILES = {
    name: f"backtest-{name}.csv" for name in ("ranking", "scores", "details", "claims", "calibration", "comparison")
}
# What counts as a back-test's in a folder that has no list of its files.
_UNLISTED = (_JSON, *(file for name, file in _CSV_FILES.items() if name != "comparison"))


def _backtest_folder(out: Path) -> Folder:
    return Folder(out, "backtest", _UNLISTED)


def prepare_backtest(out: Path) -> None:
    """Check the output folder before the work is done.

    Raises:
        InputError: The folder cannot be written to, or has a foreign file in the way.
    """
    _backtest_folder(out).check([_JSON, *_CSV_FILES.values(), _PAGE, _WORKBOOK])


def write_backtest(out: Path, result: BacktestRecord) -> None:
    """Write a back-test's JSON, report, workbook and CSV files, all or none.

    Raises:
        InputError: The folder cannot be written to, or has a foreign file in the way.
    """
    with _backtest_folder(out).replacing() as folder:
        tables = result.tables()
        write_json(result.to_list(), folder / _JSON)
        (folder / _PAGE).write_text(page.render(result), encoding="utf-8")
        write_workbook(tables, folder / _WORKBOOK)
        for name, file in _CSV_FILES.items():
            write_csv(tables[name], folder / file)
