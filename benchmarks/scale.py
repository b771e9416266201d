"""Time and memory of ``jaxreserve run``, from a file to its summary, each in a new process."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.tables import Tables, show

SIZES, FORMS = [20_000, 100_000, 1_000_000], ["printed", "extended"]


def run_command(*arguments: str) -> dict[str, float]:
    """The wall-clock seconds and peak memory of one ``jaxreserve`` command."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "jaxreserve", *arguments],
        stdout=subprocess.DEVNULL,
        env={"JAXRESERVE_CACHE": "off", **os.environ},
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"jaxreserve {' '.join(arguments)} failed")
    return {
        "seconds": time.perf_counter() - start,
        "GB": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
    }


def figures(cost: dict[str, float], summary: dict[str, Any]) -> dict[str, Any]:
    row = {"Claims": summary["claims"]["reported"], "Open": summary["claims"]["open"], "Whole, s": cost["seconds"]}
    row |= {name.capitalize(): seconds for name, seconds in summary["seconds"].items()}
    return row | {"Peak GB": cost["GB"], "Converged": summary["diagnostics"]["converged"]}


def measured(sizes: list[int], forms: list[str], scenario: str = "large-late") -> Tables:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        file, out = f"{folder}/claims.csv", Path(folder) / "out"
        for claims in sizes:
            run_command("simulate", scenario, "--claims", str(claims), "--out", file)
            for form in forms:
                settings = ["--model", "point-process", "--set", f"point_process.form={form}"]
                cost = run_command("run", file, "--out", str(out), *settings)
                rows.append({"Form": form} | figures(cost, json.loads((out / "summary.json").read_text())))
    return {"": pd.DataFrame(rows)}


def tables(quick: bool) -> Tables:
    return measured([5000], ["extended"]) if quick else measured(SIZES, FORMS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--claims", type=int, nargs="+", default=SIZES)
    parser.add_argument("--forms", nargs="+", default=FORMS)
    parser.add_argument("--scenario", default="large-late")
    options = parser.parse_args()
    show(measured(options.claims, options.forms, options.scenario))


if __name__ == "__main__":
    main()
