"""Time and memory of ``jaxreserve check`` on files of payments, each in a new process."""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.scale import run_command
from benchmarks.tables import Tables, show

SIZES = [1_000_000, 5_000_000]
ROWS_PER_CLAIM = 2.19  # in the large-late scenario


def measured(sizes: list[int]) -> Tables:
    results = []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "claims.csv"
        for rows in sizes:
            run_command("simulate", "large-late", "--claims", str(round(rows / ROWS_PER_CLAIM)), "--out", str(file))
            with file.open("rb") as lines:
                size = {"rows": sum(1 for _ in lines) - 1, "MB": file.stat().st_size / 1e6}
            results.append(size | run_command("check", str(file)))
    return {"": pd.DataFrame(results)}


def tables(quick: bool) -> Tables:
    return measured([100_000] if quick else SIZES)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=SIZES)
    show(measured(parser.parse_args().rows))


if __name__ == "__main__":
    main()
