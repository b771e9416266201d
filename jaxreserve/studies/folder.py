"""The files that a back-test writes to its output folder."""

from pathlib import Path

from jaxreserve.report.tables import write_csv, write_workbook
from jaxreserve.storage.files import write_json
from jaxreserve.storage.folder import Folder
from jaxreserve.studies.backtest import Backtest

_BACKTEST_TABLES = ("ranking", "scores", "details", "claims", "calibration")
_BACKTEST_FILES = ("backtest.json", *(f"backtest-{name}.csv" for name in _BACKTEST_TABLES))


def _backtest_folder(out: Path) -> Folder:
    return Folder(out, "backtest", _BACKTEST_FILES)


def prepare_backtest(out: Path) -> None:
    _backtest_folder(out).check([*_BACKTEST_FILES, "backtest-comparison.csv", "backtest.html", "backtest.xlsx"])


def write_backtest(out: Path, result: Backtest) -> None:
    from jaxreserve.studies.page import render  # slow to import

    with _backtest_folder(out).replacing() as folder:
        tables = result.tables()
        write_json(result.to_list(), folder / "backtest.json")
        (folder / "backtest.html").write_text(render(result), encoding="utf-8")
        write_workbook(tables, folder / "backtest.xlsx")
        for name in (*_BACKTEST_TABLES, "comparison"):
            write_csv(tables[name], folder / f"backtest-{name}.csv")
