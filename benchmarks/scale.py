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

COMMAND = [sys.executable, "-m", "jaxreserve"]


def measure(file: Path, form: str) -> dict[str, Any]:
    out, start = file.parent / "out", time.perf_counter()
    arguments = ["run", str(file), "--out", str(out), "--set", f"point_process.form={form}"]
    process = subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        raise SystemExit(f"the run on {file} failed")
    summary = json.loads((out / "summary.json").read_text())
    gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return {
        "claims": summary["claims"]["reported"],
        "open": summary["claims"]["open"],
        "form": form,
        "seconds": seconds,
        "GB": gigabytes,
        **summary["seconds"],
        **summary["diagnostics"],
        "reserve": round(summary["reserve"]["total"]["mean"]),
    }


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
            subprocess.run(
                [*COMMAND, "simulate", options.scenario, "--claims", str(claims), "--out", str(file)], check=True
            )
            rows += [measure(file, form) for form in options.forms]
    print(pd.DataFrame(rows).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
