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


def run_command(*arguments: str) -> dict[str, float]:
    """The wall-clock seconds and peak memory of one ``jaxreserve`` command."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "jaxreserve", *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"jaxreserve {' '.join(arguments)} failed")
    return {
        "seconds": time.perf_counter() - start,
        "GB": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
    }


def measure(file: Path, form: str) -> dict[str, Any]:
    out = file.parent / "out"
    cost = run_command("run", str(file), "--out", str(out), "--set", f"point_process.form={form}")
    summary = json.loads((out / "summary.json").read_text())
    book = {"claims": summary["claims"]["reported"], "open": summary["claims"]["open"], "form": form}
    return (
        book
        | cost
        | summary["seconds"]
        | summary["diagnostics"]
        | {"reserve": round(summary["reserve"]["total"]["mean"])}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--claims", type=int, nargs="+", default=[20_000, 100_000, 1_000_000])
    parser.add_argument("--forms", nargs="+", default=["printed", "extended"])
    parser.add_argument("--scenario", default="large-late")
    options = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for claims in options.claims:
            file = Path(folder) / "claims.csv"
            run_command("simulate", options.scenario, "--claims", str(claims), "--out", str(file))
            rows += [measure(file, form) for form in options.forms]
    print(pd.DataFrame(rows).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
